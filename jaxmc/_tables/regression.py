"""Fits a polynomial to noisy runs, and judges it by leaving each out in turn.

An output of one sign is the exponential of its polynomial. That is fitted by
quasi-likelihood (Wedderburn 1974), since the logarithm of a run would be biased by its
noise, and has no value where no photon arrived. Arrays have a row for each output.
"""

from typing import NamedTuple

import numpy as np

from .chebyshev import basis, powers_of

# Draws of the table's error, which give it to 13 %.
DRAWS = 32
# No run counts as more exact than this share of itself.
_FINEST = 1e-4
# The inverse square of a coefficient that would be vast. It holds the polynomial where
# no photon arrived.
_RIDGE = 1e-3
_MOST_TURNS, _HIGHEST_DEGREE = 40, 40
# The degree is chosen on so many outputs.
_JUDGES = 8
# Products in one solve for all outputs: a few seconds.
_MOST_WORK = 1e11
# In standard errors. Noise seldom passes it in any of a thousand outputs.
_SIGNIFICANT = 4.0


class Runs(NamedTuple):
    """Attributes:
    means: Of two runs at each place, over the output's `unit`.
    variances: Of those means, from the two runs' difference.
    dispersions: A smooth fit to them, over the mean if that is exponential.
    unit: It has the output's sign.
    """

    means: np.ndarray
    variances: np.ndarray
    dispersions: np.ndarray
    is_exponential: np.ndarray
    unit: np.ndarray

    @staticmethod
    def of(places: np.ndarray, pairs: np.ndarray) -> "Runs":
        """`pairs` has the shape (2, outputs, places)."""
        rises, falls = ((sign * pairs > 0).any((0, 2))[:, None] for sign in (1, -1))
        size = np.abs(pairs).mean((0, 2))[:, None]
        unit = np.where(falls & ~rises, -size, size)
        first, second = pairs / np.where(size > 0, unit, 1)
        means, variances = (first + second) / 2, (first - second) ** 2 / 4
        is_exponential = rises ^ falls
        is_seen = ~is_exponential | (means > 0)
        ratios = variances / np.where(is_exponential & is_seen, means, 1)
        dispersions = _smoothed(places, ratios, is_seen & (ratios > 0))
        return Runs(means, variances, dispersions, is_exponential, unit)

    def some(self, rows: np.ndarray | slice) -> "Runs":
        return Runs(*(x[rows] for x in self))


def _normal(design: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The matrix of the normal equations, for each output."""
    ridge = _RIDGE * np.eye(design.shape[1])
    return np.stack([(design.T * w) @ design + ridge for w in weights])


def _solved(design: np.ndarray, weights: np.ndarray, targets: np.ndarray) -> np.ndarray:
    right = ((weights * targets) @ design)[..., None]
    return np.linalg.solve(_normal(design, weights), right)[..., 0]


def _smoothed(
    places: np.ndarray, squares: np.ndarray, counts: np.ndarray
) -> np.ndarray:
    """The exponential of a quadratic, with the mean of `squares` where they count."""
    design, weights = basis(np, places, (2,) * places.shape[1]), counts.astype(float)
    logs = np.log(np.where(counts, squares, 1))
    level = np.sum(logs, 1, keepdims=True) / np.maximum(
        weights.sum(1, keepdims=True), 1
    )
    fitted = level + _solved(design, weights, logs - level) @ design.T
    # A few points say nothing of the far side of the box.
    least = np.min(fitted, 1, where=counts, initial=np.inf, keepdims=True)
    most = np.max(logs, 1, where=counts, initial=-np.inf, keepdims=True)
    has_any = counts.any(1, keepdims=True)
    shape = np.exp(np.where(has_any, np.clip(fitted, least, most), 0))
    factor = np.sum(weights * squares / shape, 1) / np.maximum(weights.sum(1), 1)
    return shape * factor[:, None]


class _Linearized(NamedTuple):
    """Least squares about a polynomial's values, in their units."""

    values: np.ndarray
    residuals: np.ndarray
    weights: np.ndarray
    noise: np.ndarray  # each run's own variance, times its weight

    @staticmethod
    def about(values: np.ndarray, runs: Runs) -> "_Linearized":
        slope = np.where(runs.is_exponential, np.exp(np.clip(values, -200, 200)), 1)
        found = np.where(runs.is_exponential, slope, values)
        weights = 1 / (runs.dispersions / slope + _FINEST**2)
        noise = weights * (runs.variances / slope**2 + _FINEST**2)
        return _Linearized(values, (runs.means - found) / slope, weights, noise)


def _fitted(design: np.ndarray, runs: Runs) -> tuple[np.ndarray, _Linearized]:
    """The coefficients, by reweighted least squares."""
    floor = np.min(runs.means, 1, where=runs.means > 0, initial=1, keepdims=True)
    start = np.where(
        runs.is_exponential, np.log(np.maximum(runs.means, floor)), runs.means
    )
    coefficients = _solved(design, np.ones_like(start) / _FINEST, start)
    for _ in range(_MOST_TURNS):
        here = _Linearized.about(coefficients @ design.T, runs)
        step = (
            _solved(design, here.weights, here.values + here.residuals) - coefficients
        )
        change = step @ design.T
        # An exponential is linear over a factor of e or so.
        longest = np.abs(change).max(1, keepdims=True) * runs.is_exponential
        coefficients = coefficients + step / np.maximum(longest / 2, 1)
        if np.max(np.sum(here.weights * change**2, 1)) < 0.01:  # of the noise's squares
            break
    return coefficients, _Linearized.about(coefficients @ design.T, runs)


def _responses(
    design: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For one output: the coefficients' slopes by each run, and each run's leverage."""
    slopes = np.linalg.inv(_normal(design, weights[None])[0]) @ (design.T * weights)
    return slopes, np.minimum(np.sum(design.T * slopes, 0), 0.99)


def _held_out(design: np.ndarray, here: _Linearized) -> float:
    """The mean logarithm of each output's squared error at runs that are left out."""
    scores = []
    for targets, weights in zip(
        here.values + here.residuals, here.weights, strict=True
    ):
        slopes, leverages = _responses(design, weights)
        errors = (targets - design @ (slopes @ targets)) / (1 - leverages)
        scores.append(np.log(np.mean(weights * (errors**2 + _FINEST**2))))
    return float(np.mean(scores))


def best_degrees(places: np.ndarray, runs: Runs) -> tuple[int, ...]:
    """Raises that of one axis or of all, while held-out runs are met better."""
    (count, axes), outputs = places.shape, len(runs.means)
    most_terms = min(count / 2, (_MOST_WORK / (outputs * count)) ** 0.5)
    lit = np.flatnonzero(runs.unit) if runs.unit.any() else np.zeros(1, int)
    judges = runs.some(
        lit[np.unique(np.linspace(0, len(lit) - 1, _JUDGES).astype(int))]
    )
    # By two as well, since one more power may add nothing to an even function.
    rises = np.vstack([np.eye(axes, dtype=int), np.ones(axes, int)])
    rises, degrees = (
        np.unique(np.vstack([0 * rises, rises, 2 * rises]), axis=0),
        (1,) * axes,
    )
    while True:
        _, here = _fitted(basis(np, places, degrees), judges)
        trials = [tuple((degrees + rise).tolist()) for rise in rises]
        scores = {
            trial: _held_out(basis(np, places, trial), here)
            for trial in trials
            if trial == degrees
            or (max(trial) <= _HIGHEST_DEGREE and len(powers_of(trial)) <= most_terms)
        }
        if (best := min(scores, key=scores.__getitem__)) == degrees:
            return degrees
        degrees = best


class Regression(NamedTuple):
    """Attributes:
    draws: Of the coefficients' error, whose outer products sum to its covariance.
    error: The polynomial's, as the root mean square over the places.
    misfit: The part of that which is more than noise, if it is the larger part.
    """

    coefficients: np.ndarray
    draws: np.ndarray
    error: np.ndarray
    misfit: np.ndarray


def regression(design: np.ndarray, runs: Runs, signs: np.ndarray) -> Regression:
    """For one output. The draws are a wild bootstrap, with the same `signs` for all."""
    coefficients, here = _fitted(design, runs)
    (count, terms), (_, residuals, weights, noise) = design.shape, (x[0] for x in here)
    slopes, leverages = _responses(design, weights)
    residuals = residuals / np.sqrt(1 - leverages)
    squares = weights * residuals**2
    excess = np.mean(squares - noise)
    if excess < _SIGNIFICANT * np.std(squares - noise) / count**0.5:
        excess = 0.0
    # More runs average noise away, but not a misfit.
    gain = 1 + excess * (count / terms - 1) / max(squares.mean(), np.finfo(float).tiny)
    draws = (signs * residuals) @ slopes.T * np.sqrt(gain / len(signs))
    error = np.sqrt(np.sum((draws @ design.T) ** 2) / count)
    return Regression(coefficients[0], draws, error, error * (gain > 2))
