"""Quadratic models of the loss, from as few backward passes as will do."""

import math

import numpy as np

from .curvature import Gram, LocalJacobian, Quadratic
from .misfit import Misfit
from .problem import Problem
from .sampler import FEWEST_PHOTONS, Sample, Sampler
from .trees import Layout

# What a linearizer carries from step to step. It is saved in checkpoints.
Memory = dict[str, np.ndarray]

_LARGEST_JACOBIAN = 2**27
_MOST_PER_CELL = 12
_SKETCH_ROWS = 13
_NOISE_ROWS = 2
_SMOOTH_ROWS = 3


class Linearizer:
    """Spends part of each step's photons on derivatives.

    Attributes:
        rows: The most cotangents in one backward pass.
    """

    rows: int

    def __init__(self, problem: Problem, sampler: Sampler) -> None:
        self._problem, self._sampler = problem, sampler

    def cost(self, size: int, memory: Memory, averaging: bool) -> int:
        """The photons to allow for derivatives beside a prediction of `size`."""
        raise NotImplementedError

    def __call__(
        self, sample: Sample, misfit: Misfit, cost: int, memory: Memory, keep: bool
    ) -> tuple[Quadratic, Memory]:
        """Spends at most `cost`. With `keep`, earlier derivatives are still good."""
        raise NotImplementedError

    def _affordable(self, cost: float) -> int:
        passes = self._sampler.passes(self.rows)
        return int(max(cost, FEWEST_PHOTONS * passes))

    def _pull(
        self, sample: Sample, rows: np.ndarray, cost: int
    ) -> tuple[np.ndarray, np.ndarray]:
        size = min(cost // self._sampler.passes(len(rows)), 10**9)
        return self._sampler.pull(sample.point, rows, size)


class WholeJacobian(Linearizer):
    """One row for each datum."""

    def __init__(self, problem: Problem, sampler: Sampler) -> None:
        super().__init__(problem, sampler)
        self.rows = problem.data.count
        columns = max(problem.unknowns.layout.size, problem.data.layout.size)
        if self.rows * columns > _LARGEST_JACOBIAN:
            raise ValueError(
                f"`method`: {self.rows:,} data and {problem.unknowns.layout.size:,} "
                "unknowns are too many for `GaussNewton`. Use `MatrixFree`."
            )

    def cost(self, size: int, memory: Memory, averaging: bool) -> int:
        # A Jacobian's noise slows the fit but hardly moves its end, and its photons
        # are slow, so a large budget gives it a smaller share.
        budget = self._problem.budget
        most = min(budget / 60, 16 * math.sqrt(budget))
        if self._sampler.passes(self.rows) > 2:
            size, most = 4 * size, budget / 30
        if averaging and memory.get("photons", 0) >= 2 * most:
            return 0
        return self._affordable(min(size, most))

    def __call__(
        self, sample: Sample, misfit: Misfit, cost: int, memory: Memory, keep: bool
    ) -> tuple[Quadratic, Memory]:
        used = self._problem.data.used
        if cost:
            rows = np.zeros((self.rows, used.size))
            rows[np.arange(self.rows), np.flatnonzero(used)] = 1.0
            jacobian = self._pull(sample, rows, cost)[1]
            photons = cost + (memory["photons"] if keep else 0)
            if keep:
                old = memory["jacobian"]
                jacobian = old + cost / photons * (jacobian - old)
            memory = {"jacobian": jacobian, "photons": np.asarray(photons)}
        elif not keep:
            memory = memory | {"photons": np.asarray(0)}
        weighted = memory["jacobian"] * misfit.slope[used, None]
        model = Quadratic(
            gradient=misfit.residual(sample.mean)[used] @ weighted,
            noise=misfit.errors(sample)[:, used] @ weighted,
            curvature=Gram(weighted, np.zeros(weighted.shape[1])),
        )
        return model, memory


class Probes(Linearizer):
    """A few rows: the Jacobian's local part if that is most of it, or a sketch."""

    def __init__(self, problem: Problem, sampler: Sampler) -> None:
        super().__init__(problem, sampler)
        self._cells = _shared_cells(problem.data.layout, problem.unknowns.layout)
        self.rows = 1 + _NOISE_ROWS + _SKETCH_ROWS
        if self._cells is not None:
            self.rows = max(self.rows, 2 * len(self._cells[0]) + _SMOOTH_ROWS)

    def cost(self, size: int, memory: Memory, averaging: bool) -> int:
        if averaging and memory.get("local", False):
            return self._affordable(size / 3)
        return self._affordable(size * (2 if self._is_test_due(size, memory) else 1))

    def _is_test_due(self, size: int, memory: Memory) -> bool:
        # Noise can hide locality, so a larger sample gets another try.
        if self._cells is None or memory.get("local", False):
            return False
        return bool(size >= 4 * memory.get("tested_at", 0))

    def __call__(
        self, sample: Sample, misfit: Misfit, cost: int, memory: Memory, keep: bool
    ) -> tuple[Quadratic, Memory]:
        if memory.get("local", False):
            return self._local(sample, misfit, cost)[0], memory
        testable = cost >= 2 * self._affordable(0)
        if testable and self._is_test_due(sample.photons, memory):
            cost //= 2
            model, disagreement = self._local(sample, misfit, cost)
            if disagreement < 0.3:
                return model, {"local": np.asarray(True)}
            memory = memory | {"tested_at": np.asarray(sample.photons)}
        return self._sketch(sample, misfit, cost, memory)

    def _local(
        self, sample: Sample, misfit: Misfit, cost: int
    ) -> tuple[Quadratic, float]:
        """Also returns how far two probes disagree, which is 0 if all is local."""
        assert self._cells is not None
        data_index, unknown_index = self._cells
        data = self._problem.data
        residual = misfit.residual(sample.mean)
        # Random signs cancel what comes from other cells.
        signs = self._sampler.generator().choice([-1.0, 1.0], (2, *data_index.shape))
        probes = np.zeros((2, len(data_index), residual.size))
        np.put_along_axis(probes, np.stack([data_index] * 2), signs, axis=2)
        # Shading by other cells matters most along smooth fields, so the Jacobian is
        # made exact along two of them, and along the residual for a true gradient.
        level = misfit.slope * misfit.size(sample.mean)
        smooth = [level, level * np.log(misfit.size(data.values)), residual]
        basis = np.linalg.qr(np.array(smooth).T)[0].T
        rows = np.concatenate([probes.reshape(-1, residual.size), basis])
        own, pulled = self._pull(sample, rows * misfit.slope[None], cost)

        pairs = pulled[: -len(basis)].reshape(2, len(data_index), -1)
        pairs = pairs[:, :, unknown_index] * signs[:, :, None]
        # A cell's derivative shares its noise with the same pass's prediction.
        factor = misfit.size(sample.mean) / misfit.size(own)
        factor[(own == 0) & (sample.mean != 0)] = 0.0
        blocks = pairs.mean(axis=0) * factor[data_index][:, None]
        local = LocalJacobian(blocks, *self._cells, basis[:0], pulled[:0])
        correction = pulled[-len(basis) :] - np.array([local.pull(b) for b in basis])
        jacobian = local._replace(basis=basis, correction=correction)
        noise = np.array([local.pull(row) for row in misfit.errors(sample)[-3:]])

        apart = np.linalg.norm(pairs[0] - pairs[1], axis=0)
        together = np.linalg.norm(pairs[0] + pairs[1], axis=0)
        disagreement = max(
            np.median(a[t > 0] / t[t > 0]) if (t > 0).any() else np.inf
            for a, t in zip(apart, together, strict=True)
        )
        return Quadratic(jacobian.pull(residual), noise, jacobian), float(disagreement)

    def _sketch(
        self, sample: Sample, misfit: Misfit, cost: int, memory: Memory
    ) -> tuple[Quadratic, Memory]:
        residual = misfit.residual(sample.mean)
        signs = self._sampler.generator().choice(
            [-1.0, 1.0], (_SKETCH_ROWS, residual.size)
        )
        errors = np.resize(misfit.errors(sample), (_NOISE_ROWS, residual.size))
        rows = np.concatenate([residual[None], errors, signs])
        pulled = self._pull(sample, rows * misfit.slope[None], cost)[1]
        sketch = pulled[-_SKETCH_ROWS:]
        kept = int(np.clip(2**23 // sketch.shape[1], _SKETCH_ROWS, 8 * _SKETCH_ROWS))
        sketch = np.concatenate([memory.get("sketch", sketch[:0]), sketch])[-kept:]
        model = Quadratic(pulled[0], pulled[1 : 1 + _NOISE_ROWS], _shrunk(sketch))
        return model, memory | {"sketch": sketch}


def _shrunk(sketch: np.ndarray) -> Gram:
    """The rows' covariance, drawn towards its diagonal as Ledoit and Wolf would."""
    count = len(sketch)
    diagonal = np.mean(sketch**2, axis=0)
    unit = sketch / np.sqrt(np.where(diagonal > 0, diagonal, 1.0))[None]
    inner = unit @ unit.T
    off_diagonal = np.sum(inner**2) / count**2 - np.count_nonzero(diagonal)
    squares = (np.sum(np.diag(inner) ** 2) - np.sum(unit**4)) / count
    variance = (squares - off_diagonal) / (count - 1)
    share = np.clip(variance / off_diagonal, 0.0, 1.0) if off_diagonal > 0 else 1.0
    return Gram(sketch * np.sqrt((1 - share) / count), share * diagonal)


def _shared_cells(
    data: Layout, unknowns: Layout
) -> tuple[np.ndarray, np.ndarray] | None:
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
    if layout.size > _MOST_PER_CELL * cells:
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
