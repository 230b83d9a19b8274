"""How far one step may go."""

import numpy as np

from .problem import Unknowns
from .step import Subproblem

_LEAST_DAMPING = 1e-11
# In units of an unknown's typical size: any one's step, and the root mean square.
_LONGEST_MOVE = 4.0
_LONGEST_STEP = 2.5
# While searching, a step covers at most this much of the way to a bound.
_TOWARDS_BOUND = 0.75


def typical_sizes(
    unknowns: Unknowns, point: np.ndarray, sensitivity: np.ndarray
) -> np.ndarray:
    """The change in each unknown that counts as large.

    Args:
        sensitivity: For each unknown, the relative loss from a unit change in it.
    """
    sizes = np.empty_like(point)
    for leaf in unknowns.layout.leaves():
        now, start = np.abs(point[leaf]), np.abs(unknowns.start[leaf])
        # For values that say nothing of their scale: what would change the data wholly.
        felt = 1 / np.sqrt(max(np.sum(sensitivity[leaf]), 1.0))
        if (unknowns.lower[leaf] < 0).any():
            sizes[leaf] = np.maximum(now, max(np.sqrt(np.mean(now**2)), felt))
            continue
        # A leaf may mix quantities, such as mua and mus, so `init` gives the pattern.
        pattern = np.where(start > 0, start, start.mean() or 1.0)
        level = max(np.mean(now / pattern), 1e-2 * start.any()) or felt
        sizes[leaf] = (now + level * pattern) / 2
    width = unknowns.upper - unknowns.lower
    return np.where(width > 0, np.minimum(sizes, width), sizes)


def step_box(
    unknowns: Unknowns, point: np.ndarray, scale: np.ndarray, *, may_touch: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The lowest and highest values that a step may give."""
    share = 1.0 if may_touch else _TOWARDS_BOUND
    down = np.minimum(share * (point - unknowns.lower), _LONGEST_MOVE * scale)
    up = np.minimum(share * (unknowns.upper - point), _LONGEST_MOVE * scale)
    return point - down, point + up


def choose_step(
    subproblem: Subproblem, damping: float, most_noise: float, most_gain: float
) -> tuple[np.ndarray, float]:
    """Raises the damping until the step is safe, and returns both.

    Args:
        most_noise: The longest step that Monte Carlo noise alone may cause.
        most_gain: The most by which the data's loss may be expected to fall.
    """
    damping = max(damping, _LEAST_DAMPING)
    for _ in range(60):
        if subproblem.noise(damping)[0] <= most_noise:
            break
        damping *= 2

    def is_safe(step: np.ndarray) -> bool:
        short = subproblem.length(step) <= _LONGEST_STEP
        return short and subproblem.data_gain(step) <= most_gain

    step, unsafe = subproblem.solve(damping), None
    for _ in range(30):
        if is_safe(step):
            break
        unsafe, damping = damping, 4 * damping
        step = subproblem.solve(damping)
    if unsafe is not None and np.isfinite(most_gain):
        for _ in range(4):
            middle = float(np.sqrt(unsafe * damping))
            if is_safe(longer := subproblem.solve(middle)):
                step, damping = longer, middle
            else:
                unsafe = middle
    return step, damping
