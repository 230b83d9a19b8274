"""Quadratic models of the loss, from as few backward passes as will do."""

import math
from typing import NamedTuple

import numpy as np

from .curvature import Gram, Quadratic
from .locality import SMOOTH_ROWS, LocalProbe, shared_cells
from .misfit import Misfit
from .problem import Problem
from .sampler import FEWEST_PHOTONS, Sample, Sampler

# What a linearizer carries from step to step. It is saved in checkpoints.
Memory = dict[str, np.ndarray]

_LARGEST_JACOBIAN = 2**27
_SKETCH_ROWS = 6
_MOST_RETREATS = 3


class Pace(NamedTuple):
    """How fast a fit moves through its budget: rough models need more steps.

    Attributes:
        first: The first sample size, as a fraction of the budget.
        averaging: That at which averaging may begin, and `largest` likewise.
        growth: Of the sample size in a step that is well above the noise.
        after_failure: Its growth after a step that clearly fell short.
        relief: What the damping is divided by after a good step.
        jitter: The longest step, in typical sizes, that noise alone may cause.
        damping: At the start. A cautious one mends the overall level before the
            detail, which keeps a fit from too dark a start out of a long valley.
    """

    first: float
    averaging: float
    largest: float
    growth: float
    after_failure: float
    relief: float
    jitter: float
    damping: float


_EXACT = Pace(1 / 2000, 1 / 60, 1 / 12, 1.04, 1.3, 4.0, 0.1, 10.0)
_LOCAL = Pace(1 / 400, 1 / 60, 1 / 12, 1.04, 1.5, 4.0, 0.25, 0.1)
_SKETCHED = Pace(1 / 2000, 1 / 150, 1 / 50, 1.005, 1.005, 2.0, 0.1, 10.0)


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
        self, sample: Sample, misfit: Misfit, cost: int, memory: Memory
    ) -> tuple[Quadratic, Memory]:
        """Spends at most `cost`."""
        raise NotImplementedError

    def pace(self, memory: Memory) -> Pace:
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
    """One row for each datum. Passes are pooled until `memory["photons"]` is zeroed."""

    def __init__(self, problem: Problem, sampler: Sampler) -> None:
        super().__init__(problem, sampler)
        self.rows = problem.data.count
        columns = max(problem.unknowns.layout.size, problem.data.layout.size)
        if self.rows * columns > _LARGEST_JACOBIAN:
            raise ValueError(
                f"`method`: {self.rows:,} data and {problem.unknowns.layout.size:,} "
                "unknowns are too many for `GaussNewton`. Use `MatrixFree`."
            )

    def pace(self, memory: Memory) -> Pace:
        return _EXACT

    def cost(self, size: int, memory: Memory, averaging: bool) -> int:
        # A Jacobian's noise slows the fit but hardly moves its end, and its photons
        # are slow, so a large budget gives it a smaller share.
        budget = self._problem.budget
        most = min(budget / 100, 10 * math.sqrt(budget))
        if self._sampler.passes(self.rows) > 2:
            size, most = 4 * size, budget / 30
        enough = 2.5 * most if averaging else min(size, most) / 3
        if memory.get("photons", 0) >= enough:
            return 0
        return self._affordable(min(size, most))

    def __call__(
        self, sample: Sample, misfit: Misfit, cost: int, memory: Memory
    ) -> tuple[Quadratic, Memory]:
        used = self._problem.data.used
        if cost:
            rows = np.zeros((self.rows, used.size))
            rows[np.arange(self.rows), np.flatnonzero(used)] = 1.0
            jacobian = self._pull(sample, rows, cost)[1]
            point, photons = sample.point, cost + memory.get("photons", 0)
            if photons > cost:
                share = cost / photons
                jacobian = share * jacobian + (1 - share) * memory["jacobian"]
                point = share * point + (1 - share) * memory["point"]
            memory = {
                "jacobian": jacobian,
                "point": point,
                "photons": np.asarray(photons),
            }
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
        self._cells = shared_cells(problem.data.layout, problem.unknowns.layout)
        self.rows = 2 + _SKETCH_ROWS
        if self._cells is not None:
            self.rows = max(self.rows, 2 * len(self._cells[0]) + SMOOTH_ROWS)

    def cost(self, size: int, memory: Memory, averaging: bool) -> int:
        if averaging and "local" in memory:
            return self._affordable(size / 3)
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
