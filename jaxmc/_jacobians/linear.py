"""What a method asks of a Jacobian."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from .._count import PhotonCount
from .._problem import Problem

# For one call: enough for a `forward` that shares them among several simulations,
# and few enough for an int32.
FEWEST_PHOTONS, MOST_PHOTONS = 16, 10**9


class Site(NamedTuple):
    """Where a model is linearized, and in what units.

    Attributes:
        point: The unknowns.
        scale: The change in each that counts as large.
        prediction: The best that there is at `point`.
        slope: The derivative of each weighted residual by its prediction.
        residual: The weighted residuals.
        level: What they would be if each datum were wrong by its own size.
        is_doubted: Whether the last step did worse than its Jacobian promised.
        grain: Multiplies the fewest photons that a call of `forward` may get.
    """

    point: Array
    scale: Array
    prediction: Array
    slope: Array
    residual: Array
    level: Array
    is_doubted: Array
    grain: Array


class Linear(NamedTuple):
    """The weighted residuals' Jacobian A by the unknowns.

    Attributes:
        push: Multiplies by A, and `pull` by its transpose.
        matrix: A itself, if it is at hand.
        errors: Matrices whose squares sum to its Monte Carlo variance, if known.
    """

    push: Callable[[Array], Array]
    pull: Callable[[Array], Array]
    matrix: Array | None = None
    errors: Array | None = None

    def scaled(self, scale: Array) -> "Linear":
        """The Jacobian by unknowns that are measured in units of `scale`."""
        return Linear(
            push=lambda step: self.push(scale * step),
            pull=lambda residual: scale * self.pull(residual),
            matrix=None if self.matrix is None else self.matrix * scale[None],
            errors=None if self.errors is None else self.errors * scale[None, None],
        )


class AbstractJacobian(eqx.Module):
    """Turns photons into a `Linear`, and carries a pytree `memory` between steps."""

    @abc.abstractmethod
    def init(self, problem: Problem) -> Any:
        """The first memory."""

    @abc.abstractmethod
    def fewest_photons(self, problem: Problem) -> int:
        """The least that one linearization costs."""

    @abc.abstractmethod
    def wanted_photons(
        self, problem: Problem, memory: Any, size: Array, is_pooling: Array
    ) -> Array:
        """What it would spend beside a prediction from `size` photons."""

    @abc.abstractmethod
    def linearize(
        self,
        problem: Problem,
        key: PRNGKeyArray,
        memory: Any,
        site: Site,
        photons: Array,
        most: Array,
    ) -> tuple[Linear, Any, PhotonCount]:
        """Spends `photons`, or in need up to `most`, and returns what it spent."""

    @abc.abstractmethod
    def reviewed(
        self, problem: Problem, memory: Any, site: Site, steps: Array, blur: Array
    ) -> Any:
        """The memory after the first of `steps`. The others are moves from noise.

        `blur` is the relative variance that the Jacobian's noise gave them, or NaN.
        """


def call_size(photons: Array, calls: int | Array) -> Array:
    """The `n_photons` of each of several calls that share `photons`."""
    size = jnp.floor(photons / jnp.asarray(calls, float))
    return jnp.clip(size, FEWEST_PHOTONS, MOST_PHOTONS).astype(jnp.int32)


def norm(array: Array, axis: int) -> Array:
    """The Euclidean norm of numbers whose squares may leave float32."""
    largest = jnp.max(jnp.abs(array), axis, keepdims=True)
    unit = jnp.where(largest > 0, largest, 1)
    return jnp.squeeze(unit, axis) * jnp.sqrt(jnp.sum((array / unit) ** 2, axis))


def ratio(numerator: Any, denominator: Array) -> Array:
    """Divides, and gives zero where the denominator is."""
    is_zero = denominator == 0
    return jnp.where(is_zero, 0, numerator / jnp.where(is_zero, 1, denominator))


def dot(left: Array, right: Array) -> Array:
    """A product in full precision, which a GPU would not give by default."""
    return jnp.matmul(left, right, precision=jax.lax.Precision.HIGHEST)
