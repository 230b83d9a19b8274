"""One damped step: the minimum of a quadratic model plus the penalty, within bounds.

This costs no photons, so it is solved well, on the host and in double precision.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .curvature import Gram, LocalJacobian, Quadratic, Solve, local_metric
from .problem import Problem

# Up to here, matrices over the unknowns are formed and factored.
FEW_UNKNOWNS = 512
_NEAR_BOUND = 1e-6


class Penalty:
    """The user's penalty and its derivatives, as functions of a vector."""

    def __init__(self, problem: Problem) -> None:
        self.is_zero = problem.penalty is None

        def value(point: Array) -> Array:
            assert problem.penalty is not None
            return jnp.asarray(problem.penalty(problem.unknowns.params(point)), float)

        def product(point: Array, vector: Array) -> Array:
            return jax.jvp(jax.grad(value), (point,), (vector,))[1]

        self.value = self._on_host(value)
        self.gradient = self._on_host(jax.grad(value))
        self.hessian = self._on_host(jax.hessian(value))
        self.product = self._on_host(product)

    def _on_host(self, function: Callable[..., Array]) -> Callable[..., np.ndarray]:
        if self.is_zero:
            return lambda *vectors: np.zeros(())
        jitted, dtype = jax.jit(function), jnp.result_type(float)
        return lambda *vectors: np.asarray(
            jitted(*(vector.astype(dtype) for vector in vectors)), np.float64
        )


class Subproblem:
    """Steps from `point`, damped in units of `scale`, that stay inside `box`."""

    def __init__(
        self,
        model: Quadratic,
        penalty: Penalty,
        point: np.ndarray,
        scale: np.ndarray,
        box: tuple[np.ndarray, np.ndarray],
    ) -> None:
        self._model, self._penalty = model, penalty
        self._point, self._scale = point, scale
        self._lower, self._upper = box[0] - point, box[1] - point
        # Damping is relative to this, so that it has no unit.
        diagonal = model.curvature.diagonal()
        self._metric = np.mean(diagonal * scale**2) / scale**2
        if isinstance(model.curvature, LocalJacobian):
            self._metric = local_metric(diagonal, scale)
        self._matrix = None
        if isinstance(model.curvature, Gram) and point.size <= FEW_UNKNOWNS:
            self._matrix = model.curvature.matrix()

    def length(self, step: np.ndarray) -> float:
        return float(np.sqrt(np.mean((step / self._scale) ** 2)))

    def data_gain(self, step: np.ndarray) -> float:
        """By how much the model expects the data's loss to fall."""
        model = self._model
        return -float(step @ (model.gradient + 0.5 * model.curvature.apply(step)))

    def gain(self, step: np.ndarray) -> float:
        before, after = (self._penalty.value(self._point + s) for s in (0.0, step))
        return self.data_gain(step) + float(before - after)

    def noise(self, damping: float) -> tuple[float, float]:
        """The length and the gain of the step that noise alone would cause."""
        here = np.zeros_like(self._point)
        free = self._free(here, self._slope(here, damping))
        solve = self._solver(here, damping, free, iterations=0)
        rows = self._model.noise[-16:]
        steps = np.array([solve(row) for row in rows])
        return self.length(steps), 0.5 * float(np.mean(np.sum(steps * rows, axis=1)))

    def solve(self, damping: float) -> np.ndarray:
        """Projected Newton iterations, with backtracking."""

        def cost(step: np.ndarray) -> float:
            return 0.5 * damping * (self._metric @ step**2) - self.gain(step)

        step, lowest = np.zeros_like(self._point), 0.0
        for _ in range(12 if self._matrix is None else 60):
            slope = self._slope(step, damping)
            free = self._free(step, slope)
            direction = -self._solver(step, damping, free, iterations=30)(slope)
            if direction @ slope > 0:  # The penalty is not convex here.
                direction = -direction
            for length in 0.5 ** np.arange(20):
                trial = np.clip(step + length * direction, self._lower, self._upper)
                if (found := cost(trial)) < lowest:
                    break
            else:
                break
            step, progress, lowest = trial, lowest - found, found
            if progress < (1e-3 if self._matrix is None else 1e-7) * -lowest:
                break
        # What `_free` held next to a bound is put on it.
        near = _NEAR_BOUND * self._scale
        step = np.where(step <= self._lower + near, self._lower, step)
        return np.where(step >= self._upper - near, self._upper, step)

    def _slope(self, step: np.ndarray, damping: float) -> np.ndarray:
        data = self._model.gradient + self._model.curvature.apply(step)
        penalty = self._penalty.gradient(self._point + step)
        return data + penalty + damping * self._metric * step

    def _free(self, step: np.ndarray, slope: np.ndarray) -> np.ndarray:
        near = _NEAR_BOUND * self._scale
        held_low = (step <= self._lower + near) & (slope > 0)
        held_high = (step >= self._upper - near) & (slope < 0)
        return ~(held_low | held_high) & (self._lower < self._upper)

    def _solver(
        self, step: np.ndarray, damping: float, free: np.ndarray, iterations: int
    ) -> Solve:
        point, shift = self._point + step, damping * self._metric
        if self._matrix is not None:
            matrix = self._matrix + np.diag(shift) + self._penalty.hessian(point)
            units = np.outer(self._scale[free], self._scale[free])
            inverse = np.zeros_like(matrix)
            block = np.ix_(free, free)
            inverse[block] = np.linalg.inv(matrix[block] * units) * units
            return lambda vector: inverse @ vector

        def apply(vector: np.ndarray) -> np.ndarray:
            data = self._model.curvature.apply(vector)
            return free * (data + shift * vector + self._penalty.product(point, vector))

        stiffness = 0.0
        if not self._penalty.is_zero:  # The mean of its Hessian's diagonal.
            probe = (
                np.random.default_rng(0).choice([-1.0, 1.0], point.size) * self._scale
            )
            stiffness = abs(np.mean(probe * self._penalty.product(point, probe)))
        rough = self._model.curvature.inverse(shift + stiffness / self._scale**2, free)
        if not iterations:
            return rough
        return lambda vector: _conjugate_gradients(
            apply, rough, free * vector, iterations
        )


def _conjugate_gradients(
    apply: Solve, precondition: Solve, residual: np.ndarray, iterations: int
) -> np.ndarray:
    solution = np.zeros_like(residual)
    direction = precondition(residual)
    first = size = residual @ direction
    for _ in range(iterations):
        image = apply(direction)
        if size <= 1e-6 * first or direction @ image <= 0:
            break
        length = size / (direction @ image)
        solution, residual = solution + length * direction, residual - length * image
        rough = precondition(residual)
        size, previous = residual @ rough, size
        direction = rough + size / previous * direction
    return solution
