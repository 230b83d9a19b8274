"""What turns photons into a quadratic model of the loss."""

from typing import NamedTuple

import numpy as np

from .curvature import Quadratic
from .misfit import Misfit
from .problem import Problem
from .sampler import FEWEST_PHOTONS, Sample, Sampler

# What a linearizer carries from step to step. It is saved in checkpoints.
Memory = dict[str, np.ndarray]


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
