"""Quadratic models of a large problem, from a few rows of its Jacobian."""

import numpy as np

from .curvature import Gram, Quadratic
from .linearize import Linearizer, Memory, Pace
from .locality import SMOOTH_ROWS, LocalProbe, shared_cells
from .misfit import Misfit
from .problem import Problem
from .sampler import Sample, Sampler

_SKETCH_ROWS = 6
_MOST_RETREATS = 3
_LOCAL = Pace(
    first=1 / 400,
    averaging=1 / 60,
    largest=1 / 12,
    growth=1.04,
    after_failure=1.5,
    relief=4.0,
    jitter=0.25,
    damping=0.1,
)
_SKETCHED = Pace(
    first=1 / 2000,
    averaging=1 / 150,
    largest=1 / 50,
    growth=1.005,
    after_failure=1.005,
    relief=2.0,
    jitter=0.1,
    damping=10.0,
)


class Probes(Linearizer):
    """A few rows: the Jacobian's local part if that is most of it, or a sketch."""

    def __init__(self, problem: Problem, sampler: Sampler) -> None:
        super().__init__(problem, sampler)
        self._cells = shared_cells(problem.data.layout, problem.unknowns.layout)
        self.rows = 2 + _SKETCH_ROWS
        if self._cells is not None:
            self.rows = max(self.rows, 2 * len(self._cells[0]) + SMOOTH_ROWS)

    def cost(self, size: int, memory: Memory, averaging: bool) -> int:
        if averaging and "local" in memory:
            return 2 * self._affordable(size / 6)
        return 2 * self._affordable(size / 2) * (1 + self._is_test_due(size, memory))

    def pace(self, memory: Memory) -> Pace:
        untested = self._cells is not None and "tested_at" not in memory
        return _LOCAL if untested or "local" in memory else _SKETCHED

    def _is_test_due(self, size: int, memory: Memory) -> bool:
        # Noise can hide locality, so a larger sample gets another try.
        if self._cells is None or "local" in memory:
            return False
        return bool(size >= 4 * memory.get("tested_at", 0))

    def __call__(
        self, sample: Sample, misfit: Misfit, cost: int, memory: Memory
    ) -> tuple[Quadratic, Memory]:
        known = "local" in memory
        testable = cost >= 4 * self._affordable(0)
        if not known and not (testable and self._is_test_due(sample.photons, memory)):
            return self._sketch(sample, misfit, cost, memory)
        assert self._cells is not None
        cost = cost if known else cost // 2
        probe = LocalProbe(self._problem, self._cells, sample, misfit)
        signs = probe.signs(self._sampler.generator())
        found = probe.read(signs, *self._pull(sample, probe.rows(signs), cost))
        retreats = int(memory.get("retreats", 0))
        if found.retreat is not None and not known and retreats < _MOST_RETREATS:
            return found.retreat, memory | {"retreats": np.asarray(retreats + 1)}
        if known or found.is_local:
            return found.model, {"local": np.asarray(True)}
        memory = memory | {"tested_at": np.asarray(sample.photons)}
        return self._sketch(sample, misfit, cost, memory)

    def _sketch(
        self, sample: Sample, misfit: Misfit, cost: int, memory: Memory
    ) -> tuple[Quadratic, Memory]:
        residual = misfit.residual(sample.mean)
        shape = (2, _SKETCH_ROWS, residual.size)
        signs = self._sampler.generator().choice([-1.0, 1.0], shape)
        errors = np.resize(misfit.errors(sample), (2, 1, residual.size))
        rows = np.concatenate([np.tile(residual, (2, 1, 1)), errors, signs], axis=1)
        # Two passes, whose difference shows the gradient's own noise.
        pulled = np.array(
            [
                self._pull(sample, half * misfit.slope[None], cost // 2)[1]
                for half in rows
            ]
        )
        noise = pulled[:, 1] + (pulled[:1, 0] - pulled[1:, 0]) / 2
        sketch = np.concatenate(pulled[:, 2:])
        kept = int(np.clip(2**23 // sketch.shape[1], len(sketch), 8 * len(sketch)))
        sketch = np.concatenate([memory.get("sketch", sketch[:0]), sketch])[-kept:]
        model = Quadratic(pulled[:, 0].mean(axis=0), noise, _shrunk(sketch))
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
