"""The settings of each experiment, and the results that the paper prints for it.

From Macdonald, Arridge and Powell, J. Biomed. Opt. 25(8) 085002 (2020).
"""

from dataclasses import dataclass, replace
from typing import Literal, NamedTuple


class Published(NamedTuple):
    steps: int
    sampled_cost: float
    error: float


@dataclass(frozen=True, kw_only=True)
class Setup:
    """One descent. With no `strategy` it is the baseline: step 1/L, a fixed sample."""

    modality: Literal["qpat", "umot"]
    start: float
    lipschitz: float
    budget: int
    first_photons: int  # the paper's |S_1|, forward and adjoint photons together
    mus: float = 40.0
    g: float = 0.9
    strategy: Literal[1, 2, 3] | None = 3
    gamma: float = 10.0
    test_every: int = 10
    repeats: int = 100
    # The paper's baseline took "hundreds of iterations". Ours has the budget in these.
    baseline_steps: int = 400
    unbiased: bool = False
    preconditioned: bool = False
    published: Published | None = None

    @property
    def initial_sample_size(self) -> int:
        photons = self.first_photons
        if self.strategy is None:
            photons = max(photons, self.budget // self.baseline_steps)
        return photons // 2

    @property
    def label(self) -> str:
        method = f"strategy {self.strategy}, gamma {self.gamma:g}"
        method = method if self.strategy else "baseline"
        if self.preconditioned:
            method += ", preconditioned"
        elif self.unbiased:
            method += ", unbiased"
        return f"{method}, mus {self.mus:g}, g {self.g:g}, from {self.start:g}"


def preconditioned(setup: Setup) -> Setup:
    """The same problem and budget, with one set of settings for all problems."""
    return replace(
        setup,
        preconditioned=True,
        unbiased=True,
        lipschitz=2.0,
        gamma=2.0,
        first_photons=400,
        test_every=50,
        repeats=10,
    )


# The paper takes L = 2.5 for QPAT. Our phantom's L is 8.7, 2.0 and 6.6 in the three
# media, so that value is kept for the second alone.
_QPAT = Setup(
    modality="qpat", start=0.2, lipschitz=10.0, budget=2_000_000, first_photons=200
)
_UMOT = Setup(
    modality="umot", start=0.1, lipschitz=50.0, budget=400_000_000, first_photons=4000
)

# mus, g, starting mua, gamma, then the paper's steps, F_S and F_mua.
_TABLE_2 = (
    (40, 0.9, 0.01, 20, 10000, 2.35e-3, 3.26e-5),
    (40, 0.9, 0.2, 10, 4476, 4.20e-4, 7.65e-6),
    (40, 0.9, 1.0, 10, 6533, 3.38e-4, 1.01e-5),
    (4, 0.9, 0.01, 5, 3819, 5.30e-4, 2.3e-7),
    (4, 0.9, 0.2, 5, 2579, 9.31e-5, 3.56e-7),
    (4, 0.9, 1.0, 5, 2834, 1.06e-4, 2.19e-7),
    (4, 0.0, 0.01, 20, 10000, 4.01e-3, 8.36e-5),
    (4, 0.0, 0.2, 5, 2056, 1.39e-4, 3.44e-5),
    (4, 0.0, 1.0, 10, 10000, 2.92e-3, 8.72e-5),
)
_TABLE_3 = (
    (40, 0.9, 0.01, 15, 11412, 1.88e-3, 4.23e-5),
    (40, 0.9, 0.1, 10, 3495, 2.50e-4, 2.20e-5),
    (40, 0.9, 1.0, 10, 7823, 5.69e-4, 9.37e-5),
    (4, 0.9, 0.01, 15, 19017, 4.71e-3, 8.19e-5),
    (4, 0.9, 0.1, 15, 15813, 5.48e-3, 2.07e-5),
    (4, 0.9, 1.0, 15, 14249, 4.08e-3, 3.36e-5),
    (4, 0.0, 0.01, 15, 11594, 1.65e-3, 7.13e-5),
    (4, 0.0, 0.1, 15, 7304, 5.87e-4, 4.17e-5),
    (4, 0.0, 1.0, 15, 13981, 1.05e-3, 7.98e-5),
)


def _strategies(base: Setup) -> list[Setup]:
    # The paper's text gives these gammas for its first experiment only.
    return [
        replace(base, strategy=1, gamma=4.0),
        replace(base, strategy=2, gamma=20.0),
        replace(base, strategy=3, gamma=10.0),
    ]


def _cells(base: Setup, rows: tuple) -> list[Setup]:
    return [
        replace(base, mus=mus, g=g, start=mua, gamma=gamma, published=Published(*rest))
        for mus, g, mua, gamma, *rest in rows
    ]


EXPERIMENTS: dict[str, list[Setup]] = {
    "qpat": _strategies(_QPAT),
    "qpat-high-start": _strategies(replace(_QPAT, start=1.0)),
    "qpat-baseline": [replace(_QPAT, strategy=None, budget=40_000_000)],
    "table2": [
        *_cells(_QPAT, _TABLE_2[:3]),
        *_cells(replace(_QPAT, lipschitz=2.5), _TABLE_2[3:6]),
        *_cells(_QPAT, _TABLE_2[6:]),
    ],
    "umot": _strategies(_UMOT),
    "umot-baseline": [replace(_UMOT, strategy=None)],
    "table3": _cells(replace(_UMOT, test_every=50, repeats=50), _TABLE_3),
}
