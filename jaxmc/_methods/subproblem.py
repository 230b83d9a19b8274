"""The linearized problem that a step solves. It takes no photons."""

import abc
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._jacobians import Linear
from .._jacobians.linear import Product
from .._jacobians.numerics import dot, rounding
from .._losses.penalties import lagged
from .._problem import Problem


class Penalty(NamedTuple):
    """A penalty near a point, with its strength, as a function of a step in scales.

    Attributes:
        pull: Its gradient.
        curvature: The product with its curvature P, and None if there is no penalty.
    """

    pull: Array
    curvature: Product | None

    @staticmethod
    def near(
        problem: Problem, point: Array, scale: Array, strength: Array
    ) -> "Penalty":
        here = jnp.zeros_like(point)
        if not problem.has_penalty:
            return Penalty(here, None)
        gradient = jax.grad(lambda u: strength * problem.penalty(point + scale * u))
        with lagged(True):
            _, curvature = jax.linearize(gradient, here)
        return Penalty(gradient(here), curvature)


class Subproblem(NamedTuple):
    """Minimize, over steps u that are measured in scales,

        |r + A u|^2 / 2 + strength * penalty(point + scale * u) + |F u|^2 / 2.

    The rows of r and A are the data's, then the prior's.

    Attributes:
        large: The step of each unknown that changes it, or all data, by their size.
        linear: A, and `norms` those of its columns.
        residual: r.
        errors: Rows whose outer products sum to the Monte Carlo covariance of r.
        noise: The data's deviation in r; if it is not known, up to a factor.
        penalty: At u = 0, and `stiffness` about the diagonal of its curvature.
        gradient: Of the whole objective there.
        damping: F, or its diagonal. It keeps our noise from moving the unknowns far.
    """

    problem: Problem
    point: Array
    scale: Array
    large: Array
    linear: Linear
    norms: Array
    residual: Array
    errors: Array
    noise: Array
    strength: Array
    penalty: Penalty
    stiffness: Array
    gradient: Array
    damping: Array

    def moved(self, step: Array) -> Array:
        """The point after a step. One that rounding keeps off a bound is put on it."""
        lower, upper, move = self.problem.lower, self.problem.upper, self.scale * step
        point, near = self.point + move, rounding() * jnp.abs(move)
        point = jnp.where(point <= lower + near, lower, point)
        return jnp.where(point >= upper - near, upper, point)

    def damped(self, step: Array) -> Array:
        """The product with `F^T F`."""
        if self.damping.ndim == 1:
            return self.damping**2 * step
        return dot(dot(self.damping, step), self.damping)

    @property
    def is_free(self) -> Array:
        """False for an unknown that the gradient presses against its bound."""
        is_held = (self.point <= self.problem.lower) & (self.gradient >= 0)
        return ~(is_held | (self.point >= self.problem.upper) & (self.gradient <= 0))


class Limits(NamedTuple):
    """On an increment d: `|origin + d| <= radius`, and a gain of at most `gain`."""

    origin: Array
    radius: Array
    gain: Array | float = jnp.inf


class Solution(NamedTuple):
    """Attributes:
    step: The increment d, `image` its product with A, and `stiff` that with K.
    gain: By how much it lowers the quadratic.
    whole: The same without limits, or as much of that as is known.
    """

    step: Array
    image: Array
    stiff: Array
    gain: Array
    whole: Array


class AbstractSystem(eqx.Module):
    """Minimizes `|A d - data|^2 / 2 + d^T K d / 2 - direct . d` over the free unknowns.

    K is the penalty's curvature and the damping, and `H = A^T A + K`.

    Attributes:
        passes: The most solves for one step, as bounds and a penalty need several.
        draws: Of noise, for each step's statistics.
    """

    passes: eqx.AbstractClassVar[int]
    draws: eqx.AbstractClassVar[int]

    @classmethod
    @abc.abstractmethod
    def prepared(cls, linear: Linear, size: int) -> Linear:
        """The Jacobian of `size` unknowns, in the form that it works on."""

    @classmethod
    @abc.abstractmethod
    def relaxed(cls, sub: Subproblem, ours: Array, significance: float) -> Array:
        """The damping, less that of any direction whose slope stands clear of noise.

        Args:
            sub: With a diagonal damping.
            ours: Our smoothed deviation in each residual.
        """

    @classmethod
    @abc.abstractmethod
    def of(
        cls, sub: Subproblem, curvature: Product | None, free: Array
    ) -> "AbstractSystem":
        """The system with this curvature of the penalty."""

    @abc.abstractmethod
    def solve(
        self, data: Array, direct: Array, limits: Limits | None = None
    ) -> Solution:
        """Never uphill, and within the limits."""

    @abc.abstractmethod
    def solve_each(self, data: Array, direct: Array, radii: Array) -> Solution:
        """For rows of each, and only as closely as noise needs."""
