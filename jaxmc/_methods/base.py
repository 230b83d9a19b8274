"""What the loop of `reconstruct` asks of a method."""

import abc
import enum
import math
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from .._count import PhotonCount
from .._problem import Problem

# Beyond these a fit is far from its data: `misfit` in units of the noise, where three
# is the usual bar for an outlier, or else relative to the data, where a fifth is more
# than a working instrument's noise.
_FAR_IN_NOISE, _FAR_IN_DATA = 3.0, 0.2
# Enough for their mean to be known to an eighth of their noise.
_LATEST_LOSSES = 64


class Reason(enum.IntEnum):
    """Why a fit ended."""

    SPENT = 0
    CONVERGED = enum.auto()
    NOISE_LEVEL = enum.auto()
    UNSETTLED = enum.auto()
    FAR = enum.auto()
    INEXACT = enum.auto()
    NO_DERIVATIVE = enum.auto()
    LOSS_ROSE = enum.auto()
    STEP_NOT_FINITE = enum.auto()
    DERIVATIVE_NOT_FINITE = enum.auto()
    PENALTY_NOT_FINITE = enum.auto()
    START_NOT_FINITE = enum.auto()
    INVALID = enum.auto()
    WORSE = enum.auto()


class Outcome(NamedTuple):
    """How a fit ended. What is not known is NaN.

    Attributes:
        reason: A `Reason`.
        errors: The standard error of each unknown.
        correlation: Between them, if they are few.
        is_amplified: Whether the data's noise would swamp the unknowns.
        is_unseen: For each unknown, whether it has no effect on the predictions.
        widening: The factor by which a misfit widened the data's noise in the bars.
    """

    reason: Array
    misfit: Array
    strength: Array
    errors: Array | None = None
    correlation: Array | None = None
    is_amplified: Any = False
    is_unseen: Any = False
    widening: Any = 1.0


class Losses(NamedTuple):
    """The first of the data's losses, and the latest, newest first."""

    first: Array
    latest: Array
    steps: Array

    @staticmethod
    def none() -> "Losses":
        return Losses(
            jnp.zeros(()), jnp.zeros(_LATEST_LOSSES), jnp.zeros((), jnp.int32)
        )

    def including(self, loss: Array) -> "Losses":
        latest = jnp.concatenate([loss[None], self.latest[:-1]])
        first = jnp.where(self.steps == 0, loss, self.first)
        return Losses(first, latest, self.steps + 1)

    def at_the_end(self) -> tuple[Array, Array]:
        """The mean over the last tenth of the steps, and what it surely exceeds."""
        count = jnp.maximum(self.steps // 10, jnp.clip(self.steps // 2, 1, 3))
        last = jnp.arange(_LATEST_LOSSES, dtype=jnp.int32) < count
        mean = jnp.mean(self.latest, where=last)
        error = jnp.std(self.latest, where=last) / jnp.sqrt(last.sum().astype(float))
        least = jnp.min(self.latest, where=last, initial=math.inf)
        return mean, jnp.fmax(mean - 2 * error, least)


class AbstractMethod(eqx.Module):
    """Subclass this to give `reconstruct` a method of your own.

    All four functions are traced, so they must be pure. `state` is any pytree of arrays
    that keeps its shapes and types. A point is all the unknowns as one vector.
    `problem` has:

    - `start`, `lower` and `upper`: the points of `init` and of the bounds;
    - `budget`: the photons of the whole fit;
    - `loss(key, point, n_photons)`: an estimate of the objective that `jax.grad` can
      differentiate. It costs `n_photons`, and with its gradient twice that;
    - `params(point)`: the pytree that `forward` takes.
    """

    # A plain call hears Ctrl-C and writes checkpoints after this many.
    _steps_per_call: ClassVar[int] = 1

    @abc.abstractmethod
    def init(self, problem: Problem) -> Any:
        """Returns the first state."""

    @abc.abstractmethod
    def cost(self, problem: Problem, state: Any) -> Any:
        """The photons that the next step needs. The fit ends when fewer are left."""

    @abc.abstractmethod
    def step(
        self, problem: Problem, key: PRNGKeyArray, state: Any, photons_left: PhotonCount
    ) -> tuple[Any, Any, dict[str, Array]]:
        """Returns the next state, the photons spent, and a row of the history.

        The row holds `"loss"`, and whatever else is worth keeping. `photons_left`
        compares with numbers, and its `rounded()` is a float.
        """

    @abc.abstractmethod
    def result(self, problem: Problem, state: Any) -> Array:
        """Returns the best point so far."""

    @property
    def _name(self) -> str:
        return type(self).__name__

    def _check(self, problem: Problem) -> None:
        """Raises if the method cannot take on this problem."""
        if problem.chooses_strength:
            raise ValueError(
                "`strength='auto'` needs `GaussNewton` or `MatrixFree` as the `method`."
            )
        if problem.stop_at_noise:
            raise ValueError(f"`stop_at_noise` is not known to {self._name}.")

    def _conclude(self, problem: Problem, state: Any, losses: Losses) -> Outcome:
        """Judges the fit by its last losses, as no photons are left to evaluate it."""
        data = problem.data
        reference = data.count
        if not data.noise_is_known:
            reference = jnp.sum((data.root * data.values) ** 2)
        mean, surely = losses.at_the_end()
        far = is_far(problem, 2 * surely, reference)
        finite = jnp.isfinite(self.result(problem, state)).all()
        reason = first_of(
            (~jnp.isfinite(losses.first), Reason.START_NOT_FINITE),
            (~finite | ~jnp.isfinite(mean), Reason.STEP_NOT_FINITE),
            (far & (surely > 2 * jnp.abs(losses.first)), Reason.LOSS_ROSE),
            (far, Reason.FAR),
            otherwise=Reason.SPENT,
        )
        misfit = jnp.sqrt(jnp.maximum(2 * mean, 0) / reference)
        return Outcome(reason, misfit, problem.strength)


def is_far(problem: Problem, squares: Array, reference: Array) -> Array:
    """Whether a sum of squared residuals is far more than `reference`, its unit."""
    data = problem.data
    if data.noise_is_known:
        return (
            squares > _FAR_IN_NOISE**2 * reference * 2 * data.loss_of_noise / data.count
        )
    return (reference > 0) & (squares > _FAR_IN_DATA**2 * reference)


def first_of(*cases: tuple[Any, Reason], otherwise: Any) -> Array:
    """The first reason whose condition holds."""
    reason = jnp.asarray(otherwise, jnp.int32)
    for holds, candidate in reversed(cases):
        reason = jnp.where(holds, int(candidate), reason)
    return reason
