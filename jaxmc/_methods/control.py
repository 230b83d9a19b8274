"""What a Gauss-Newton fit makes of a step: keep it or not, pool, damp and grow."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._count import PhotonCount
from .._problem import Problem
from . import schedule
from .base import Outcome
from .sample import Sample
from .subproblem import AbstractSolver, Step
from .weighting import Loss, Weighting


class State(NamedTuple):
    """`GaussNewton` or `MatrixFree` between two steps. Its fields are private.

    Attributes:
        step: The last one. The next prediction is made at its point.
        sample: The prediction from which it was taken, with `weighting` and `loss`.
        evaluated: The last point at which a prediction was made and accepted.
        size: Photons for the next prediction.
        is_pooling: Whether the search is over.
        is_settled: Whether the step was short enough to pool across.
        failures: Steps in a row that were taken back.
        grain: See `draw`.
        has_felt: Whether any derivative has yet been other than zero.
        jacobian: The Jacobian's memory, and `solver` the solver's.
    """

    step: Step
    sample: Sample
    weighting: Weighting
    loss: Loss
    evaluated: Array
    size: Array
    is_pooling: Array
    is_settled: Array
    failures: Array
    grain: Array
    has_felt: Array
    has_ended: Array
    jacobian: Any
    solver: Any
    outcome: Outcome


def choose(condition: Array, chosen: Any, other: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, other)


class Control(eqx.Module):
    """How the damping and the sample answer to a step. Nothing here has a unit.

    Attributes:
        first_damping: Over the mean curvature. A cautious start mends the overall
            level before the detail, which keeps too dark a start out of a long valley.
        relief: Divides the damping after a good step.
        backoff: Multiplies it after a step that went uphill. It exceeds `relief`, so
            that the two cannot cycle.
        fair_gain: The share of its promise that makes a step good, as is usual in
            trust regions.
        drowned: A step that gains under this many times what noise would is noise.
        settled: Under this many times, it is short enough for its ends to be pooled.
        linear_effect: Earlier samples fade once a step's `effects` pass this. They
            would hold the pool back where the linear model is a few percent off.
    """

    first_damping: float = 10.0
    relief: float = 4.0
    backoff: float = 10.0
    fair_gain: float = 0.25
    drowned: float = 3.0
    settled: float = 30.0
    linear_effect: float = 0.2

    def judge(
        self, problem: Problem, state: State, fresh: Sample
    ) -> tuple[Array, Array, Array]:
        """Whether the last step stands, whether it was good, and the next damping."""
        step, before = state.step, state.loss
        after = state.weighting.loss(problem.data, fresh)
        penalties = jax.vmap(problem.penalty)(
            jnp.stack([state.sample.point, fresh.point])
        )
        gain = (
            before.value - after.value + step.strength * (penalties[0] - penalties[1])
        )
        # Where the trial is far the noisier, its own noise must not excuse it.
        excuse = 1 + 10 * state.sample.photons / fresh.photons
        noise = before.noise + jnp.minimum(after.noise, excuse * before.noise)
        error = before.error + jnp.minimum(after.error, excuse * before.error)
        # What noise may add to a gain: through the step itself, by chance, and through
        # the noise that was taken out of each loss, which is known to about a fifth.
        doubt = self.drowned * (step.noise_gain - step.jacobian_gain)
        doubt += noise / 5 + 2 * error
        # A noisy Jacobian excuses no more than the loss that it set out from.
        doubt += jnp.minimum(self.drowned * step.jacobian_gain, jnp.abs(before.value))
        doubt += (
            8
            * jnp.finfo(doubt.dtype).eps
            * (jnp.abs(before.value) + step.strength * jnp.abs(penalties[0]))
        )
        # Along a curved valley a good step lands beside it, and the next one is short.
        # That excuses no datum by more than a quarter of itself.
        beside = state.weighting.level * jnp.minimum(step.effects**2, 1 / 4)
        astray = jnp.sum(beside**2) / 2
        doubt += jnp.maximum(astray - step.gain / 4, 0)
        has_stayed = (state.sample.photons == 0) | (
            jnp.isfinite(gain) & ((state.failures >= 2) | step.is_detour)
        )
        is_accepted = has_stayed | (gain >= -doubt)
        is_good = has_stayed | (
            is_accepted & (gain + doubt >= self.fair_gain * step.gain)
        )
        factor = jnp.where(is_accepted, 2, self.backoff)
        factor = jnp.where(is_good, jnp.where(has_stayed, 1, 1 / self.relief), factor)
        damping = jnp.maximum(
            step.damping * factor, jnp.where(is_accepted, 0, step.stiffness)
        )
        # Beyond the cap no step moves a float32.
        return is_accepted, is_good, jnp.minimum(damping, 1e8)

    def weigh(
        self,
        problem: Problem,
        solver: AbstractSolver,
        state: State,
        fresh: Sample,
        is_accepted: Array,
        is_last: Array,
    ) -> State:
        """Takes in the new sample, and weighs the residuals anew."""
        pools = state.is_pooling & (state.is_settled | is_last)
        level = state.weighting.level
        effect = jnp.linalg.norm(level * state.step.effects) / jnp.linalg.norm(level)
        kept = 1 / (1 + (effect / self.linear_effect) ** 4)
        older = state.sample._replace(
            photons=jnp.where(pools, state.sample.photons * kept, 0),
            scatter=jnp.where(pools, state.sample.scatter, 0),
            draws=jnp.where(pools, state.sample.draws, 0),
        )
        sample = fresh.including(older)
        # The last sample is small, and its rare large draws would spoil the weights.
        sample = choose(
            is_last & pools,
            sample._replace(scatter=older.scatter, draws=older.draws),
            sample,
        )
        sample = choose(is_accepted, sample, state.sample)
        weighting = Weighting.of(
            problem.data,
            sample,
            is_linear=state.is_pooling | is_last,
            photons=sample.photons if solver.is_for_maps else problem.photons.rounded(),
            unknowns=problem.start.size,
            borrows=solver.is_for_maps,
        )
        return state._replace(
            sample=sample,
            weighting=weighting,
            loss=weighting.loss(problem.data, sample),
            failures=jnp.where(is_accepted, 0, state.failures + 1),
            evaluated=jnp.where(is_accepted, fresh.point, state.evaluated),
        )

    def resized(
        self, problem: Problem, solver: AbstractSolver, state: State, left: PhotonCount
    ) -> State:
        """Enlarges the sample. Pooling begins once it is large, or time is short."""
        pace, step = solver.pace, state.step
        budget = problem.photons.rounded()
        # A penalty keeps a map from fitting our noise, which still hides curvature.
        noise = jnp.maximum(
            step.noise_gain, state.loss.noise if solver.is_for_maps else 0
        )
        # The Jacobian's noise grows with the residual, so it says little of distance.
        slack = (self.settled - self.drowned) * step.jacobian_gain
        is_settled = step.gain <= self.settled * noise - slack
        is_drowned = step.gain <= self.drowned * step.noise_gain
        size = jnp.ceil(state.size * jnp.where(is_drowned, pace.haste, pace.growth))
        largest = schedule.largest_sample(problem)
        is_large = size >= jnp.minimum(pace.pooling * budget, largest)
        is_pooling = (
            state.is_pooling | (is_settled & is_large) | (left.rounded() < budget / 2)
        )
        size = jnp.where(
            is_pooling & is_settled, jnp.maximum(size, pace.pooled * budget), size
        )
        return state._replace(
            size=jnp.minimum(size, largest),
            is_pooling=is_pooling,
            is_settled=is_settled,
        )
