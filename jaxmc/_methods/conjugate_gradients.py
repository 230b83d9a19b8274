"""The subproblem of many unknowns, by products with a matrix and its transpose."""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._jacobians import Linear
from .._jacobians.linear import Product
from .._jacobians.numerics import ratio
from .subproblem import AbstractSystem, Limits, Solution, Subproblem


class Accuracy(NamedTuple):
    """It stops at this share of the first gradient, or after so many turns."""

    tolerance: float
    turns: int


# Later steps go on from where one stops. Noise needs only its size.
STEP, NOISE, TIGHT = Accuracy(3e-3, 60), Accuracy(3e-2, 60), Accuracy(3e-4, 200)


class _Iterate(NamedTuple):
    turns: Array
    step: Array
    image: Array
    stiff: Array
    gain: Array
    whole: Array
    direction: Array
    descent: Array
    size: Array
    goal: Array
    has_ended: Array


class IterativeSystem(AbstractSystem):
    """Steihaug's step: conjugate gradients, which stop where they meet a limit.

    Lineax would take the product with A^T A as exact. Here each product holds an
    inexact solve, so the residual is kept among the data and pulled back afresh
    (CGLS), each step's length is a true minimum, and directions follow Polak and
    Ribiere's rule, which forgives such errors.

    Attributes:
        stiffness: The product with K.
        diagonal: About that of H, to precondition it; zero where an unknown is held.
        accuracy: Of a step.
    """

    linear: Linear
    stiffness: Product
    diagonal: Array
    accuracy: Accuracy
    passes: ClassVar[int] = 3
    draws: ClassVar[int] = 1

    @classmethod
    def prepared(cls, linear: Linear, size: int) -> Linear:
        return Linear(jax.jit(linear.push), jax.jit(linear.pull))

    @classmethod
    def relaxed(cls, sub: Subproblem, ours: Array, significance: float) -> Array:
        """It has no directions to test, so each gets the mean of all and none."""
        return sub.damping / 2

    @classmethod
    def of(
        cls, sub: Subproblem, curvature: Product | None, free: Array
    ) -> "IterativeSystem":
        def stiffness(step: Array) -> Array:
            return sub.damped(step) + (0 if curvature is None else curvature(step))

        diagonal = sub.norms**2 + sub.damping**2 + sub.stiffness
        # A prior's few rows make little of the gradient, yet may be all of a slope.
        tolerance = TIGHT.tolerance / 10 if sub.problem.prior_size else STEP.tolerance
        accuracy = STEP._replace(tolerance=tolerance)
        return cls(sub.linear, stiffness, jnp.where(free, diagonal, 0), accuracy)

    def solve(
        self,
        data: Array,
        direct: Array,
        limits: Limits | None = None,
        accuracy: Accuracy | None = None,
    ) -> Solution:
        tolerance, turns = accuracy or self.accuracy

        def turn(last: _Iterate) -> _Iterate:
            descent = self.linear.pull(data - last.image) + direct - last.stiff
            rough = ratio(descent, self.diagonal)
            size = jnp.sum(descent * rough)
            memory = ratio(size - jnp.sum(last.descent * rough), last.size)
            direction = rough + jnp.maximum(memory, 0) * last.direction
            image, stiff = self.linear.push(direction), self.stiffness(direction)
            # A penalty that is not convex must not turn the step uphill.
            curvature = jnp.sum(image**2) + jnp.abs(jnp.sum(direction * stiff))
            slope = jnp.sum(descent * direction)
            best = ratio(slope, curvature)
            share = jnp.ones(())
            if limits is not None:
                share = _allowed(limits, last, best * direction, best * slope / 2)
            length = share * best
            goal = jnp.where(last.turns == 0, tolerance**2 * size, last.goal)
            return _Iterate(
                turns=last.turns + 1,
                step=last.step + length * direction,
                image=last.image + length * image,
                stiff=last.stiff + length * stiff,
                gain=last.gain + length * (slope - length * curvature / 2),
                whole=last.gain + best * slope / 2,
                direction=direction,
                descent=descent,
                size=size,
                goal=goal,
                has_ended=~(size > goal) | (share < 1),
            )

        zeros, zero = jnp.zeros_like(direct), jnp.zeros(())
        first = _Iterate(
            *(jnp.int32(0), zeros, jnp.zeros_like(data), zeros, zero, zero, zeros),
            *(zeros, zero, zero, jnp.array(False)),
        )
        found = jax.lax.while_loop(
            lambda last: ~last.has_ended & (last.turns < turns), turn, first
        )
        return Solution(found.step, found.image, found.stiff, found.gain, found.whole)

    def solve_each(self, data: Array, direct: Array, radii: Array) -> Solution:
        def solve(job: tuple[Array, Array, Array]) -> Solution:
            return self.solve(*job[:2], Limits(0 * job[1], job[2]), NOISE)

        return jax.lax.map(solve, (data, direct, radii))


def _allowed(limits: Limits, last: _Iterate, move: Array, gain: Array) -> Array:
    """The share of a move to the minimum along a line that stays within the limits."""
    start, length = limits.origin + last.step, jnp.linalg.norm(move)
    along = jnp.sum(start * ratio(move, length))
    room = jnp.maximum(limits.radius**2 - jnp.sum(start**2), 0)
    by_radius = (jnp.sqrt(along**2 + room) - along) / length
    by_gain = 1 - jnp.sqrt(jnp.maximum(1 - (limits.gain - last.gain) / gain, 0))
    return jnp.maximum(jnp.fmin(jnp.fmin(by_radius, by_gain), 1), 0)
