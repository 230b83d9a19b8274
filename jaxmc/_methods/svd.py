"""The subproblem of a few unknowns, by the singular value decomposition."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._jacobians import Linear
from .._jacobians.linear import Product
from .._jacobians.numerics import dot, norm, ratio, rounding
from .subproblem import AbstractSystem, Limits, Solution, Subproblem

# A decomposition then takes about a tenth of a second.
MOST_UNKNOWNS = 512
# Of the logarithm of the damping, which they find to a thousandth.
_BISECTIONS = 18


def root_of(curvature: Product | None, size: int) -> Array:
    """R with `R^T R` that matrix. If it is not convex, a step stays downhill."""
    if curvature is None:
        return jnp.zeros((0, size))
    matrix = jax.vmap(curvature)(jnp.eye(size))
    unit = jnp.sqrt(jnp.abs(jnp.diag(matrix)))  # so that each unknown keeps its digits
    values, vectors = jnp.linalg.eigh(
        jnp.nan_to_num(ratio(ratio(matrix, unit[None]), unit[:, None]))
    )
    root = jnp.sqrt(jnp.abs(values))[:, None] * vectors.T * unit[None]
    return jnp.where(jnp.isfinite(matrix), root, jnp.nan)


def decomposed(matrix: Array) -> tuple[Array, Array, Array]:
    """U, S and a square V^T. Singular values that are only rounding become zero."""
    rows, size = matrix.shape
    padded = jnp.pad(jnp.nan_to_num(matrix), ((0, max(size - rows, 0)), (0, 0)))
    left, values, right = jnp.linalg.svd(padded, full_matrices=False)
    is_firm = values > rounding() * size**0.5 * values[0] / 2
    values = jnp.where(
        jnp.isfinite(matrix).all(), jnp.where(is_firm, values, 0), jnp.nan
    )
    return left[:rows], values, right


class DirectSystem(AbstractSystem):
    """Moré's step: Levenberg's damping is the least that keeps it within its limits."""

    matrix: Array
    root: Array
    left: Array
    values: Array
    right: Array
    free: Array
    passes: ClassVar[int] = 8
    draws: ClassVar[int] = 32

    @classmethod
    def prepared(cls, linear: Linear, size: int) -> Linear:
        if linear.matrix is not None:
            return linear
        return Linear.of(jax.lax.map(linear.push, jnp.eye(size)).T)

    @classmethod
    def relaxed(cls, sub: Subproblem, ours: Array, significance: float) -> Array:
        matrix, errors = sub.linear.matrix, sub.linear.errors
        assert matrix is not None
        root = root_of(sub.penalty.curvature, sub.point.size)
        unit = jnp.maximum(sub.damping, rounding() * sub.norms)
        right = decomposed(ratio(jnp.concatenate([matrix, root]), unit[None]))[2]
        directions = ratio(right, unit[None]).T
        images = dot(matrix, directions)
        noise = jnp.maximum(norm(dot(sub.errors, images)), norm(ours[:, None] * images))
        if errors is not None:
            noise = jnp.hypot(noise, norm(dot(dot(sub.residual, errors), directions)))
        slopes = dot(sub.gradient, directions)
        is_clear = jnp.abs(slopes) > significance * noise
        return jnp.where(is_clear[:, None], 0, right * sub.damping[None])

    @classmethod
    def of(
        cls, sub: Subproblem, curvature: Product | None, free: Array
    ) -> "DirectSystem":
        matrix = sub.linear.matrix
        assert matrix is not None
        damping = sub.damping if sub.damping.ndim == 2 else jnp.diag(sub.damping)
        root = jnp.concatenate([root_of(curvature, free.size), damping])
        stacked = jnp.where(free[None], jnp.concatenate([matrix, root]), 0)
        left, values, right = decomposed(stacked)
        return cls(matrix, root, left[: len(matrix)], values, right, free)

    def solve(
        self, data: Array, direct: Array, limits: Limits | None = None
    ) -> Solution:
        values, squares = self.values, self.values**2
        slope = values * dot(data, self.left)
        slope += jnp.where(
            values == 0, 0, dot(self.right, jnp.where(self.free, direct, 0))
        )
        step = ratio(slope, squares)
        whole = jnp.sum(slope * step) / 2
        if limits is not None:
            step = self._limited(slope, limits)
        gain = jnp.sum(step * (slope - squares * step / 2))
        step = jnp.where(self.free, dot(step, self.right), 0)
        stiff = dot(dot(self.root, step), self.root)
        return Solution(step, dot(self.matrix, step), stiff, gain, whole)

    def _limited(self, slope: Array, limits: Limits) -> Array:
        squares = self.values**2
        origin = dot(self.right, jnp.where(self.free, limits.origin, 0))
        held = jnp.sum(limits.origin**2, where=~self.free)

        def at(damping: Array) -> tuple[Array, Array]:
            step = ratio(slope - damping * origin, squares + damping)
            is_short = jnp.sum((origin + step) ** 2) + held <= limits.radius**2
            gain = jnp.sum(step * (slope - squares * step / 2))
            return step, is_short & (gain <= limits.gain)

        def halve(_: Array, ends: Array) -> Array:
            middle = ends.mean()
            serves = at(squares[0] * jnp.exp(middle))[1]
            return jnp.where(serves, ends.at[1].set(middle), ends.at[0].set(middle))

        # From far under the least singular value, to a step that is only rounding.
        ends = jnp.log(rounding()) * jnp.array([3.0, -3.0])
        ends = jax.lax.fori_loop(0, _BISECTIONS, halve, ends)
        step, serves = at(jnp.zeros(()))
        return jnp.where(serves, step, at(squares[0] * jnp.exp(ends[1]))[0])

    def solve_each(self, data: Array, direct: Array, radii: Array) -> Solution:
        def solve(data: Array, direct: Array, radius: Array) -> Solution:
            return self.solve(data, direct, Limits(0 * direct, radius))

        return jax.vmap(solve)(data, direct, radii)
