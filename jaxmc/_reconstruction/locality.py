"""Finds the part of a Jacobian that ties each cell's data to that cell's unknowns."""

import math
from typing import NamedTuple

import numpy as np

from .curvature import Gram, LocalJacobian, Quadratic, local_metric
from .misfit import Misfit
from .problem import Problem
from .sampler import Sample
from .trees import Layout
from .trust import typical_sizes

SMOOTH_ROWS = 3
_MOST_PER_CELL = 12
_FEWEST_CELLS = 32  # With fewer, probes could agree by chance.
# Two probes of a local Jacobian differ by less than this, in most cells.
_AGREEMENT = 0.3
# Shading is heavy once it undoes this much of a uniform change.
_HEAVY_SHADING = 0.35
# If the relative residuals also pass _FAR, the unknowns retreat by this fraction.
_FAR = 0.5
_RETREAT = 0.7

# Where each cell's data, and its unknowns, lie in their vectors: (per cell, cells).
Cells = tuple[np.ndarray, np.ndarray]


class Reading(NamedTuple):
    """What one backward pass showed.

    Attributes:
        is_local: Whether the local part is most of the Jacobian.
        model: From that part, corrected along a few smooth fields.
        retreat: A model whose step lightens the shading, if that should come first.
            Under heavy shading, local steps would feed starved cells until they go
            black. From a clear medium they converge.
    """

    is_local: bool
    model: Quadratic
    retreat: Quadratic | None


class LocalProbe:
    """The cotangents that show the local part, and how to read their gradients."""

    def __init__(
        self, problem: Problem, cells: Cells, sample: Sample, misfit: Misfit
    ) -> None:
        self._problem, self._cells = problem, cells
        self._sample, self._misfit = sample, misfit
        self._residual = misfit.residual(sample.mean)
        # Shading by other cells matters most along smooth fields. The logarithm of
        # the data stands for depth.
        self._level = level = np.copysign(
            misfit.slope * misfit.size(sample.mean), sample.mean
        )
        depth = level * np.log(misfit.size(problem.data.values))
        self._basis = np.linalg.qr(np.array([level, depth, self._residual]).T)[0].T

    def signs(self, generator: np.random.Generator) -> np.ndarray:
        """Two sets of random signs, which cancel what comes from other cells."""
        return generator.choice([-1.0, 1.0], (2, *self._cells[0].shape))

    def rows(self, signs: np.ndarray) -> np.ndarray:
        probes = np.zeros((*signs.shape[:2], self._residual.size))
        np.put_along_axis(probes, np.stack([self._cells[0]] * 2), signs, axis=2)
        rows = np.concatenate([*probes, self._basis])
        return rows * self._misfit.slope[None]

    def read(self, signs: np.ndarray, value: np.ndarray, pulled: np.ndarray) -> Reading:
        """Takes the pass's prediction, and the gradients of `rows(signs)`."""
        sample, misfit, basis = self._sample, self._misfit, self._basis
        data_index, unknown_index = self._cells
        pairs = pulled[: -len(basis)].reshape(2, len(data_index), -1)
        pairs = pairs[:, :, unknown_index] * signs[:, :, None]
        # A cell's derivative shares its noise with the same pass's prediction.
        factor = misfit.size(sample.mean) / np.hypot(value, misfit.floor_of_data)
        factor[(value == 0) & (sample.mean != 0)] = 0.0
        blocks = pairs.mean(axis=0) * factor[data_index][:, None]
        local = LocalJacobian(blocks, *self._cells, basis[:0], pulled[:0])

        # The correction is fitted along as many directions as it has rows. Along
        # all, a step would seize on the noise of single cells.
        diagonal = local.diagonal()
        sensitivity = diagonal / misfit.loss_of_all
        scale = typical_sizes(self._problem.unknowns, sample.point, sensitivity)
        own = np.array([local.pull(row) for row in basis])
        directions = (own / local_metric(diagonal, scale)[None]).T
        true, assumed = pulled[-len(basis) :] @ directions, own @ directions
        mixing = (true - assumed) @ np.linalg.pinv(assumed) if _finite(true) else true
        jacobian = local._replace(basis=basis, correction=mixing @ own)

        errors = misfit.errors(sample)[-3:]
        noise = np.array([local.pull(row) for row in errors])
        model = Quadratic(jacobian.pull(self._residual), noise, jacobian)
        retreat = None
        shaded = true[0, 0] < (1 - _HEAVY_SHADING) * assumed[0, 0]
        if (
            shaded
            and _agree(pairs, 1.0)
            and self._residual @ self._residual > _FAR**2 * 2 * misfit.loss_of_all
        ):
            retreat = self._retreat(local.pull(self._level), scale)
        return Reading(_agree(pairs, _AGREEMENT), model, retreat)

    def _retreat(self, brightening: np.ndarray, scale: np.ndarray) -> Quadratic:
        """A model whose step dims all cells alike, as single ones are too noisy."""
        index = self._cells[1]
        typical = np.median((brightening * scale)[index], axis=1, keepdims=True)
        gradient = np.empty_like(scale)
        gradient[index] = _RETREAT * typical / (np.max(np.abs(typical)) or 1.0)
        curvature = Gram(np.zeros((0, scale.size)), scale**-2)
        return Quadratic(gradient / scale, 0 * scale[None], curvature, is_detour=True)


def _finite(array: np.ndarray) -> bool:
    return bool(np.isfinite(array).all())


def _agree(pairs: np.ndarray, tolerance: float) -> bool:
    apart = np.linalg.norm(pairs[0] - pairs[1], axis=0)
    together = np.linalg.norm(pairs[0] + pairs[1], axis=0)
    felt = (apart > 0) | (together > 0)
    agreeing = apart < tolerance * together
    return bool((agreeing.sum(axis=1) > 0.7 * felt.sum(axis=1)).all())


def shared_cells(data: Layout, unknowns: Layout) -> Cells | None:
    """Finds a grid that every leaf has as its first or last axes, and indexes it."""
    shape = max(unknowns.shapes, key=math.prod)
    grids = [part for k in range(len(shape)) for part in (shape[k:], shape[: k + 1])]
    for grid in sorted(grids, key=math.prod, reverse=True):
        first, second = _index_by_cell(data, grid), _index_by_cell(unknowns, grid)
        if first is not None and second is not None:
            return first, second
    return None


def _index_by_cell(layout: Layout, grid: tuple[int, ...]) -> np.ndarray | None:
    cells, parts = math.prod(grid), []
    if cells < _FEWEST_CELLS or layout.size > _MOST_PER_CELL * cells:
        return None
    for shape, leaf in zip(layout.shapes, layout.slices, strict=True):
        index = np.arange(leaf.start, leaf.stop)
        if shape[-len(grid) :] == grid or shape == (cells,):
            parts.append(index.reshape(-1, cells))
        elif shape[: len(grid)] == grid:
            parts.append(index.reshape(cells, -1).T)
        else:
            return None
    return np.concatenate(parts)
