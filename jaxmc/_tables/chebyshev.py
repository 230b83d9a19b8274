"""Products of Chebyshev polynomials, over a box. `xp` is NumPy or JAX."""

from typing import Any

import numpy as np


def powers_of(degrees: tuple[int, ...]) -> np.ndarray:
    """A row for each product whose powers, as shares of `degrees`, sum to at most 1."""
    rows: list[tuple[tuple[int, ...], float]] = [((), 0.0)]
    for degree in degrees:
        rows = [
            ((*row, power), share)
            for row, used in rows
            for power in range(degree + 1)
            if (share := used + power / max(degree, 1)) <= 1 + 1e-9
        ]
    return np.array([row for row, _ in rows], np.int32)


def basis(xp: Any, places: Any, degrees: tuple[int, ...]) -> Any:
    """Their values along a last axis, at places from -1 to 1 along theirs."""
    powers, product = powers_of(degrees), 1
    for axis, degree in enumerate(degrees):
        x = places[..., axis]
        values = [xp.ones_like(x), x]
        while len(values) <= degree:
            values.append(2 * x * values[-1] - values[-2])
        product = product * xp.stack(values, -1)[..., powers[:, axis]]
    return product


def _stretched(xp: Any, values: Any, lower: Any) -> Any:
    """Light follows the logarithm of a coefficient more smoothly than its value."""
    is_positive = lower > 0
    ratio = xp.where(is_positive, values / xp.where(is_positive, lower, 1), 1)
    return xp.where(is_positive, xp.log(ratio), values)


def places_of(xp: Any, values: Any, lower: Any, upper: Any) -> Any:
    """From -1 to 1 over the box, and 0 where it has no width."""
    x, low, high = (_stretched(xp, v, lower) for v in (values, lower, upper))
    return ((x - low) - (high - x)) / xp.where(high > low, high - low, 1)


def values_at(places: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """Undoes `places_of`."""
    low, high = (_stretched(np, v, lower) for v in (lower, upper))
    x = low + (places + 1) / 2 * (high - low)
    values = np.where(lower > 0, lower * np.exp(np.where(lower > 0, x, 0)), x)
    return np.clip(values, lower, upper)
