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
from .numerics import dot, norm

Product = Callable[[Array], Array]


class Linear(NamedTuple):
    """A matrix, by its products.

    Attributes:
        push: Multiplies by it, and `pull` by its transpose.
        matrix: Itself, if it is at hand.
        errors: Matrices whose squares sum to its Monte Carlo variance, if known.
    """

    push: Product
    pull: Product
    matrix: Array | None = None
    errors: Array | None = None

    @staticmethod
    def of(matrix: Array, errors: Array | None = None) -> "Linear":
        return Linear(
            lambda x: dot(matrix, x), lambda y: dot(y, matrix), matrix, errors
        )

    def scaled(self, rows: Array | float, columns: Array | float) -> "Linear":
        """Between two diagonal matrices."""
        if self.matrix is None:
            return Linear(
                lambda x: rows * self.push(columns * x),
                lambda y: columns * self.pull(rows * y),
            )

        def scale(matrix: Array) -> Array:
            return jnp.reshape(rows, (-1, 1)) * (matrix * jnp.reshape(columns, (1, -1)))

        errors = None if self.errors is None else jax.vmap(scale)(self.errors)
        return Linear.of(scale(self.matrix), errors)

    def plus(self, other: "Linear") -> "Linear":
        return Linear(
            lambda x: self.push(x) + other.push(x),
            lambda y: self.pull(y) + other.pull(y),
        )

    def probed(self, noise: Array, rows: Array, vector: Array) -> tuple[Array, Array]:
        """The norms of its columns under each set of factors on its rows, and a pull.

        Without the matrix, the norms are Hutchinson's estimates from rows of `noise`.
        """
        if self.matrix is not None:
            return norm(rows[..., None] * self.matrix[None], 1), self.pull(vector)
        probes, count = rows[:, None] * noise[None], len(noise)
        images = jax.lax.map(self.pull, jnp.concatenate([*probes, vector[None]]))
        norms = norm(images[:-1].reshape(len(rows), count, -1), 1) / count**0.5
        return norms, images[-1]


class Site(NamedTuple):
    """Where a model is linearized, and what matters there.

    Attributes:
        point: The unknowns.
        scale: The change in each that counts as large.
        prediction: The best that there is near `point`.
        deviation: Its own, smoothed over the data.
        latest: A prediction at `point` itself.
        knee: The size under which relative differences mean nothing.
        size: That of each prediction, with a floor of `knee`.
        slope: The derivative of each weighted residual by its prediction.
        residual: The weighted residuals.
        fell_short: Whether the last step did worse than its Jacobian promised.
    """

    point: Array
    scale: Array
    prediction: Array
    deviation: Array
    latest: Array
    knee: Array
    size: Array
    slope: Array
    residual: Array
    fell_short: Array


class Allowance(NamedTuple):
    """The photons of one linearization.

    Attributes:
        photons: What to spend, and in need up to `most`.
        least_call: No call of `forward` may get fewer.
        efficient_call: A smaller one mostly waits for its last photons.
    """

    photons: Array
    most: Array
    least_call: Array
    efficient_call: Array


class AbstractJacobian(eqx.Module):
    """Turns photons into the predictions' Jacobian, with a pytree `memory`."""

    @abc.abstractmethod
    def init(self, problem: Problem) -> Any:
        """The first memory."""

    @abc.abstractmethod
    def calls(self, problem: Problem) -> int:
        """The fewest passes that one linearization is charged."""

    @abc.abstractmethod
    def wanted(self, memory: Any, size: Array, pooled: Array) -> Array:
        """What it would spend beside a sample of `size`, in a pool of `pooled`."""

    @abc.abstractmethod
    def linearize(
        self,
        problem: Problem,
        key: PRNGKeyArray,
        memory: Any,
        site: Site,
        allowance: Allowance,
    ) -> tuple[Linear, Any, PhotonCount]:
        """Also returns the next memory, and the photons that it spent."""

    @abc.abstractmethod
    def reviewed(
        self, problem: Problem, memory: Any, site: Site, step: Array, jitter: Array
    ) -> Any:
        """The memory after `step`. The rows of `jitter` are moves from noise."""
