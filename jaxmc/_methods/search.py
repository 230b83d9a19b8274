"""The trust region: a step, its test, and the next radius."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from .._jacobians.estimate import Estimate
from .._jacobians.numerics import dot, ratio, rounding
from .._problem import Problem
from .descent import Descent
from .linearization import Pool
from .residuals import Loss, Weights
from .settings import Settings
from .subproblem import Subproblem


def by_chance(problem: Problem) -> float:
    """Noise seldom gains over this many times its mean: three deviations more."""
    return 1 + 3 * (2 / problem.start.size) ** 0.5


class Step(NamedTuple):
    """A step that awaits its test.

    Attributes:
        start: Where it begins, and `end` where it leads.
        length: In scales.
        weights: Those with which it was found, like `strength`.
        residual: The data's at the start, and `loss` their loss.
        others: The rest of the objective there.
        image: Its change to `residual`, by the linear model.
        promise: By how much that model expects the objective to fall.
        noise_gain: What our noise alone would have promised.
        drift: The squared error of carrying the pool to its end, over the pool's noise.
    """

    start: Array
    end: Array
    length: Array
    weights: Weights
    strength: Array
    residual: Array
    loss: Loss
    others: Array
    image: Array
    promise: Array
    noise_gain: Array
    drift: Array

    @staticmethod
    def to_stay(problem: Problem, point: Array) -> "Step":
        zero, ones = jnp.zeros(()), jnp.ones(problem.data.size)
        weights = Weights(ones, ones, ones, ones, ones, zero, ones < 0)
        loss = Loss(zero, zero, zero)
        return Step(
            point, point, zero, weights, zero, ones, loss, zero, ones, zero, zero, zero
        )

    @staticmethod
    def of(
        sub: Subproblem,
        descent: Descent,
        pool: Pool,
        weights: Weights,
        noise_gain: Array,
        settings: Settings,
    ) -> "Step":
        data, end = sub.problem.data, sub.moved(descent.step)
        residual, image = sub.residual[: data.size], descent.image[: data.size]
        carried = residual + image - weights.residual(data, pool.prediction.mean)
        drift = jnp.sum(carried**2) / settings.pooling
        if sub.linear.errors is not None:
            drift += jnp.sum(
                dot(sub.linear.errors, (end - pool.center) / sub.scale) ** 2
            )
        step = Step(
            start=sub.point,
            end=end,
            length=jnp.linalg.norm(descent.step),
            weights=weights,
            strength=sub.strength,
            residual=residual,
            loss=Loss.of(residual, sub.errors[:, : data.size]),
            others=jnp.zeros(()),
            image=image,
            promise=descent.gain,
            noise_gain=noise_gain,
            drift=ratio(drift / 2, by_chance(sub.problem) * noise_gain),
        )
        return step._replace(others=step.others_at(sub.problem, sub.point))

    def others_at(self, problem: Problem, point: Array) -> Array:
        prior = jnp.sum((self.weights.prior * problem.prior(point)) ** 2) / 2
        return prior + self.strength * problem.penalty(point)

    def shortened(self, share: Array) -> "Step":
        curved = share * (1 - share) * jnp.sum(self.image**2) / 2
        return self._replace(
            end=self.start + share * (self.end - self.start),
            length=share * self.length,
            image=share * self.image,
            promise=share * self.promise + curved,
            drift=share**2 * self.drift,
        )

    def untested(self, end: Array) -> "Step":
        """A move that is accepted whatever it gains, and leaves the pool behind."""
        return self.shortened(jnp.zeros(()))._replace(
            end=end, drift=self.drift + jnp.inf
        )

    @property
    def pooled_share(self) -> Array:
        """What earlier samples count for at its end. Logarithms pool none."""
        return jnp.where(self.weights.is_linear.all(), 1 / (1 + self.drift**4), 0)


class Test(NamedTuple):
    """The test of a step, with Sun and Nocedal's allowance for noise.

    Attributes:
        residual: The data's at its end, and `others` the rest of the objective.
        gain: By how much the objective fell.
        allowance: What noise may have taken from that.
        is_clear: Whether it promised more than noise would.
    """

    step: Step
    residual: Array
    others: Array
    gain: Array
    allowance: Array
    is_clear: Array

    @staticmethod
    def of(
        problem: Problem, step: Step, pooled: Array, fresh: Estimate, settings: Settings
    ) -> "Test":
        """`pooled` are the photons behind the loss at its start."""
        start, end = step.loss, step.weights.loss(problem.data, fresh)
        others = step.others_at(problem, step.end)
        # A wild trial's own noise must not excuse it.
        error = jnp.minimum(
            end.error, 3 * jnp.sqrt(pooled / fresh.photons) * start.error
        )
        # The start was fitted to the pool's noise, which lowered its loss by two gains.
        allowance = (2 + settings.norm_test) * step.noise_gain
        allowance += 2 * jnp.hypot(start.error, error)
        terms = jnp.abs(step.residual) * (step.weights.level + jnp.abs(step.residual))
        allowance += rounding() * (
            jnp.linalg.norm(terms) + jnp.abs(start.value) + jnp.abs(others)
        )
        return Test(
            step=step,
            residual=step.weights.residual(problem.data, fresh.mean),
            others=others,
            gain=start.value - end.value + (step.others - others),
            allowance=allowance,
            is_clear=step.promise > settings.norm_test * step.noise_gain,
        )

    @property
    def surprise(self) -> Array:
        """What the linear model did not foresee."""
        return self.residual - self.step.residual - self.step.image

    @property
    def is_accepted(self) -> Array:
        """A refusal costs the sample, so chance must seldom cause one."""
        stays = (self.step.length == 0) & jnp.isfinite(self.gain)
        return stays | (self.gain > -2 * self.allowance)

    def reaches(self, share: float) -> Array:
        """Whether it may have gained this share of its promise."""
        return self.gain + self.allowance > share * self.step.promise

    @property
    def is_poor(self) -> Array:
        return ~self.reaches(1 / 4) & (self.step.length > 0)

    def may_be_corrected(self, settings: Settings) -> Array:
        """A good step along a curved valley lands beside it, and needs one."""
        level, step = self.step.weights.level, self.step
        is_slight = jnp.linalg.norm(self.surprise) < settings.far * jnp.linalg.norm(
            level
        )
        falls_short = (self.gain < step.promise / 2) & (settings.correction > 0)
        return self.is_clear & is_slight & falls_short

    def corrected(self, problem: Problem, point: Array, image: Array) -> "Test":
        """With what a second-order correction to `point` would gain (Fletcher 1982)."""
        gain = self.others - self.step.others_at(problem, point)
        gain -= jnp.sum(image * (self.residual + image / 2))
        return self._replace(gain=self.gain + jnp.fmax(gain, 0))

    def next_radius(self, radius: Array) -> Array:
        length = self.step.length
        radius = jnp.where(self.reaches(1 / 2), jnp.maximum(radius, 2 * length), radius)
        return jnp.where(self.is_poor, length / 2, radius)
