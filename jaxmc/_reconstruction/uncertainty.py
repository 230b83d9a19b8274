"""Error bars, from the Gauss-Newton matrix."""

import numpy as np

from .misfit import Misfit
from .problem import Problem
from .sampler import Sample
from .step import Penalty

# Curvature under this fraction of the largest is single-precision rounding.
_FLAT = 1e-12


def covariance(
    problem: Problem,
    sample: Sample,
    jacobian: np.ndarray,
    penalty: Penalty,
    point: np.ndarray,
) -> np.ndarray:
    """Carries the data's noise and the Monte Carlo noise through the last step.

    An unknown that the data and the penalty leave open gets an infinite variance.
    """
    data, free = problem.data, problem.unknowns.lower < problem.unknowns.upper
    misfit = Misfit(data, sample, linear=True)
    weighted = jacobian * misfit.slope[data.used, None] * free[None]
    hessian = (weighted.T @ weighted + penalty.hessian(point)) * np.outer(free, free)
    inverse, undetermined = _pseudoinverse(hessian)
    response = weighted @ inverse
    errors = misfit.errors(sample)[:, data.used]

    variance = 1.0
    if not data.noise_is_known:
        # What the fit cannot absorb shows the data's noise, if there is room for it.
        def left_over(rows: np.ndarray) -> float:
            rest = rows - (rows @ response) @ weighted.T
            return float(np.mean(np.sum(rest**2, axis=1)))

        room = data.count - np.sum(response * weighted)
        residual = misfit.residual(sample.mean)[None, data.used]
        excess = max(left_over(residual) - left_over(errors), 0.0)
        variance = excess / room if room > 0.5 else 0.0

    moved = errors @ response
    result = variance * response.T @ response + moved.T @ moved / len(moved)
    open_ended = np.flatnonzero(undetermined & free)
    result[open_ended, open_ended] = np.inf
    return result


def _pseudoinverse(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Also returns which unknowns have a part in the null space."""
    root = np.sqrt(np.abs(np.diag(matrix)))
    root[root == 0] = 1.0
    units = np.outer(root, root)
    values, vectors = np.linalg.eigh(matrix / units)
    firm = values > _FLAT * values[-1]
    inverse = (vectors[:, firm] / values[None, firm]) @ vectors[:, firm].T / units
    return inverse, np.sum(vectors[:, ~firm] ** 2, axis=1) > 1e-6
