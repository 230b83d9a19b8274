"""Quadratic models of a small problem, from its whole Jacobian."""

import math

import numpy as np

from .curvature import Gram, Quadratic
from .linearize import Linearizer, Memory, Pace
from .methods import MOST_DIFFERENCES, has_few_rows
from .misfit import Misfit
from .problem import Problem
from .sampler import FEWEST_PHOTONS, Sample, Sampler
from .trust import step_box, typical_sizes

_LARGEST_JACOBIAN = 2**27
# The relative variance to aim for in a Jacobian's product with a step.
_JACOBIAN_VARIANCE = 0.1
# In typical sizes. Wide, so that a difference stands above the noise.
_DIFFERENCE_WIDTH = 0.15
_EXACT = Pace(
    first=1 / 2000,
    averaging=1 / 60,
    largest=1 / 12,
    growth=1.04,
    after_failure=1.3,
    relief=4.0,
    jitter=0.1,
    damping=10.0,
)
STALE: Memory = {"photons": np.asarray(0)}


class WholeJacobian(Linearizer):
    """A backward pass with a row for each datum, pooled with earlier ones that hold.

    With very few unknowns, central differences take over if that pass is too noisy,
    as it is by mus in thick tissue, or would have too many rows.
    """

    def __init__(self, problem: Problem, sampler: Sampler) -> None:
        super().__init__(problem, sampler)
        self.rows, self._columns = problem.data.count, problem.unknowns.layout.size
        self._may_differ = self._columns <= MOST_DIFFERENCES
        self._must_differ = self._may_differ and not has_few_rows(problem)
        entries = self.rows * max(self._columns, problem.data.layout.size)
        if entries > _LARGEST_JACOBIAN and not self._must_differ:
            raise ValueError(
                f"`method`: {self.rows:,} data and {self._columns:,} unknowns are too "
                "many for `GaussNewton`. Use `MatrixFree`."
            )

    def _affordable(self, cost: float) -> int:
        least = 2 * self._columns * FEWEST_PHOTONS * self._may_differ
        return int(max(cost if self._must_differ else super()._affordable(cost), least))

    def _differs(self, memory: Memory) -> bool:
        return self._must_differ or bool(memory.get("differs", False))

    def pace(self, memory: Memory) -> Pace:
        return _EXACT

    def cost(self, size: int, memory: Memory, averaging: bool) -> int:
        # A Jacobian's noise slows the fit but hardly moves its end, and its photons
        # are slow, so a large budget gives it a smaller share.
        budget = self._problem.budget
        most = min(budget / 100, 10 * math.sqrt(budget))
        if self._differs(memory) or self._sampler.passes(self.rows) > 2:
            size, most = 4 * size, budget / 30
        usual, held = min(size, most), int(memory.get("photons", 0))
        # A noisy one, as by mus, gets more.
        wanted = min(
            float(memory.get("wanted", 0)), budget / 4 if averaging else 2 * size
        )
        if held >= max(2.5 * most if averaging else usual / 3, wanted / 1.5):
            return 0
        return 2 * self._affordable(max(usual, min(wanted - held, 2 * size)) / 2)

    def __call__(
        self, sample: Sample, misfit: Misfit, cost: int, memory: Memory
    ) -> tuple[Quadratic, Memory]:
        used = self._problem.data.used
        if cost:
            memory = self._measured(sample, misfit, cost, memory)
        weighted = memory["jacobian"] * misfit.slope[used, None]
        model = Quadratic(
            gradient=misfit.residual(sample.mean)[used] @ weighted,
            noise=misfit.errors(sample)[:, used] @ weighted,
            curvature=Gram(weighted, np.zeros(weighted.shape[1])),
        )
        return model, memory

    def _measured(
        self, sample: Sample, misfit: Misfit, cost: int, memory: Memory
    ) -> Memory:
        used = self._problem.data.used
        measure = self._by_differences if self._differs(memory) else self._by_rows
        if 4 * memory.get("wanted", np.inf) < cost:  # Its noise is known to be small.
            jacobian = measure(sample, cost, memory)
        else:
            first, second = (measure(sample, cost // 2, memory) for _ in range(2))
            jacobian = (first + second) / 2
            error = (first - second) / 2 / misfit.size(sample.mean)[used, None]
            memory = memory | {"relative_error": error * math.sqrt(cost)}
        point, photons = sample.point, cost + memory.get("photons", 0)
        if photons > cost:
            share = cost / photons
            jacobian = share * jacobian + (1 - share) * memory["jacobian"]
            point = share * point + (1 - share) * memory["point"]
        found = {"jacobian": jacobian, "point": point, "photons": np.asarray(photons)}
        return memory | found

    def _by_rows(self, sample: Sample, cost: int, memory: Memory) -> np.ndarray:
        used = self._problem.data.used
        rows = np.zeros((self.rows, used.size))
        rows[np.arange(self.rows), np.flatnonzero(used)] = 1.0
        return self._pull(sample, rows, cost)[1]

    def _by_differences(self, sample: Sample, cost: int, memory: Memory) -> np.ndarray:
        unknowns, point = self._problem.unknowns, sample.point
        scale = typical_sizes(unknowns, point, np.zeros(point.size))
        width = _DIFFERENCE_WIDTH * np.minimum(scale, np.abs(point) + scale / 10)
        lower, upper = step_box(unknowns, point, scale, may_touch=False)
        ends = np.maximum(point - width, lower), np.minimum(point + width, upper)
        columns = np.zeros((point.size, sample.mean.size))
        size = min(cost // (2 * point.size), 10**9)
        for index in np.flatnonzero(ends[0] < ends[1]):
            pair = np.where(np.arange(point.size)[None] == index, ends, point[None])
            values = self._sampler.sample_alike(pair, size)
            # An end may be invalid, as g over 1 is. The center then stands for it.
            valid = np.isfinite(values).all(axis=1)
            values[~valid], pair[~valid] = sample.mean, point
            with np.errstate(invalid="ignore"):
                columns[index] = (values[1] - values[0]) / np.diff(pair[:, index])
        return columns.T[self._problem.data.used]

    def reviewed(
        self, memory: Memory, sample: Sample, misfit: Misfit, step: np.ndarray
    ) -> tuple[Memory, float]:
        """Notes how many photons the Jacobian needs to be trusted along `step`.

        Also returns by what factor it falls short of them.
        """
        used = self._problem.data.used
        slope, size = misfit.slope[used], misfit.size(sample.mean)[used]
        image = np.sum((slope * (memory["jacobian"] @ step)) ** 2)
        if not image:
            return memory, 0.0
        error = np.sum((slope * size * (memory["relative_error"] @ step)) ** 2)
        # Noise adds to the image, so a bad Jacobian is worse than it looks.
        signal = max(image - error / memory["photons"], image / 4)
        wanted = np.asarray(error / signal / _JACOBIAN_VARIANCE)
        blur = float(wanted / memory["photons"])
        if blur > 3 and self._may_differ and not self._differs(memory):
            kept = {name: memory[name] for name in ("jacobian", "point")}
            return kept | STALE | {"differs": np.asarray(True)}, 0.0
        return memory | {"wanted": wanted}, blur
