"""The rules of the Gauss-Newton methods. None has a unit."""

from typing import NamedTuple


class Settings(NamedTuple):
    """`docs/solver.md` has the equations. `benchmarks/rules.py` switches each off.

    Attributes:
        far: The relative misfit past which logarithms are compared. A linear model of
            exp(x) is then 3 % off.
        knee: A prediction under this share of its datum is compared linearly, so that
            one which no photon reached is a few units off, and not infinitely many.
        faint: The relative noise at which half of a variance comes from the power law.
            A prediction's own spread would bias it by that share of its deviation.
        scale_memory: The share of its last norm that a column keeps. Moré keeps all,
            which would keep the noise of the first Jacobians for good.
        own_size: Whether an unknown's size limits its scale, as a near bound does.
        jitter: The most that our noise may move an unknown, as a share of a large move.
        significance: A slope of this many standard errors is not damped as noise.
        first_radius: Times the root of the number of data: about their relative change.
        longest_move: Of one unknown in one step, in its own sizes.
        toward_bound: The share of the way to a bound that a search may cover.
        correction: The share of a step's length within which a second-order correction
            may make up for it. With more, a step that did nothing could pass.
        shaded: A start is lightened while its data rise by less than this power of all
            absorption.
        patience: Whether small samples take no step that noise could gain by chance.
        norm_test: The sample doubles if a step gains under this many times what noise
            would, which is the paper's test.
        growth: Its factor otherwise, which bounds the steps to about 150.
        pooling: Earlier samples count half at this squared distance, in units of noise.
        differences: So few unknowns get them, if any changes the scattering.
    """

    far: float = 0.25
    knee: float = 0.03
    faint: float = 0.05
    scale_memory: float = 0.5
    own_size: float = 1.0
    jitter: float = 0.25
    significance: float = 2.0
    first_radius: float = 0.5
    longest_move: float = 1.0
    toward_bound: float = 0.75
    correction: float = 0.25
    shaded: float = 0.1
    norm_test: float = 3.0
    growth: float = 1.03
    pooling: float = 3.0
    differences: int = 8
    patience: float = 1.0
