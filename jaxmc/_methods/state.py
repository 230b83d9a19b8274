"""What a Gauss-Newton fit carries from step to step."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from .._jacobians.estimate import Estimate
from .._jacobians.numerics import choose
from .._problem import Problem
from . import schedule
from .base import Outcome, Reason
from .dark_start import MOST_LIGHTENINGS
from .linearization import Pool
from .search import Step, Test
from .settings import Settings

# A failed step is shortened by this.
_BACKTRACK = 1 / 4


class State(NamedTuple):
    """`GaussNewton` or `MatrixFree` between two steps. Its fields are private."""

    step: Step  # from the last point that was evaluated and accepted
    pool: Pool
    first: Pool  # the sample at the start
    deviation: Array  # the factor on the data's noise that the residuals show
    strength: Array  # for the next step
    jacobian: Any  # its memory
    norms: Array  # behind the scales
    radius: Array
    size: Array  # the photons of the next sample
    least_call: Array
    was_refused: Array  # whether the last step was taken back
    lightenings: Array  # that a dark start may still get
    is_within_noise: Array  # whether noise would explain the step
    has_ended: Array
    outcome: Outcome

    @staticmethod
    def at_start(
        problem: Problem, jacobian: Any, has_covariance: bool, settings: Settings
    ) -> "State":
        start, size = problem.start, problem.data.size
        one, no, unknown = jnp.ones(()), jnp.array(False), jnp.full_like(start, jnp.nan)
        # Draws of the noise give its size to 4 %, or with many data to 18 %.
        rows = 1 if problem.is_exact else min(max(2**20 // size, 15), 256)
        return State(
            step=Step.to_stay(problem, start),
            pool=Pool(Estimate.empty((size,), rows), start),
            first=Pool(Estimate.empty((size,), min(rows, 3)), start),
            deviation=one * float(problem.data.is_relative),
            strength=problem.strength,
            jacobian=jacobian,
            norms=jnp.zeros_like(start),
            radius=settings.first_radius * jnp.sqrt(problem.data.count),
            size=schedule.first_sample(problem),
            least_call=one * schedule.least_call(problem),
            was_refused=no,
            lightenings=jnp.int32(MOST_LIGHTENINGS),
            is_within_noise=no,
            has_ended=no,
            outcome=Outcome(
                reason=jnp.int32(Reason.UNSETTLED),
                misfit=jnp.nan * one,
                strength=problem.strength,
                errors=unknown,
                correlation=jnp.diag(unknown) if has_covariance else None,
                is_amplified=no,
                is_unseen=jnp.zeros(start.size, bool),
                widening=one,
            ),
        )

    def resumed(self, point: Any, size: Any, strength: Any) -> "State":
        """A first state that goes on from what any release's checkpoint holds."""
        step = self.step._replace(start=point, end=point)
        return self._replace(
            step=step, size=size, strength=strength, lightenings=jnp.int32(0)
        )

    def arrived(self, test: Test, fresh: Estimate) -> "State":
        """At the end of its step, with the sample from there."""
        end, count = self.step.end, len(self.first.prediction.draws)
        share = jnp.where(test.is_poor & test.is_clear, 0, self.step.pooled_share)
        few = fresh._replace(draws=fresh.draws[:count], shares=fresh.shares[:count])
        return self._replace(
            step=self.step._replace(start=end),
            pool=Pool(fresh, end).including(self.pool, share),
            first=choose(self.pool.prediction.photons == 0, Pool(few, end), self.first),
        )

    def taken_back(self, settings: Settings) -> "State":
        return self._replace(
            step=self.step.shortened(jnp.asarray(_BACKTRACK)),
            radius=_BACKTRACK * self.step.length,
            size=settings.growth * self.size,
            was_refused=jnp.array(True),
            is_within_noise=jnp.array(False),
        )
