"""The methods that a user can name, and the choice between them."""

import functools

from .._jacobians import DenseJacobian, DiffusionJacobian
from .._jacobians.dense import FEW_UNKNOWNS, has_few_lanes
from .._problem import Problem
from .conjugate_gradients import IterativeSystem
from .levenberg_marquardt import LevenbergMarquardt, Parts
from .svd import MOST_UNKNOWNS, DirectSystem

# A matrix that is formed column by column is worth its products up to here: 16 MB.
_MOST_ENTRIES = 2**22


class GaussNewton(LevenbergMarquardt):
    """Levenberg-Marquardt steps with the whole Jacobian, for small problems.

    It searches with few photons, then pools most of the budget into one prediction.
    The Jacobian comes from forward mode or replay, and from differences for unknowns
    that have no derivative. There is nothing to tune.
    """

    def _parts(self, problem: Problem) -> Parts:
        refusal = (
            f"`method`: {problem.data.size:,} data and {problem.start.size:,} unknowns "
            "are too many for `GaussNewton`, which keeps a number for each cell and "
            "each datum or unknown. Use `MatrixFree`."
        )
        return _dense_parts(problem, self._settings.differences, refusal)


class MatrixFree(LevenbergMarquardt):
    """`GaussNewton` for large problems, with a Jacobian that takes few photons.

    Each `simulate` in `forward` gets the derivative of `Diffusion`, and all else is
    differentiated exactly. Residuals still come from Monte Carlo, so a fit to exact
    data ends on the right answer. Replay corrects the Jacobian where diffusion is a
    poor guide. There is nothing to tune.
    """

    def _parts(self, problem: Problem) -> Parts:
        find = functools.partial(DiffusionJacobian.of, problem)
        if (jacobian := problem.model.remember("diffusion", find)) is not None:
            size = problem.start.size
            is_small = (
                size <= MOST_UNKNOWNS and size * problem.data.size <= _MOST_ENTRIES
            )
            return jacobian, DirectSystem if is_small else IterativeSystem
        refusal = (
            "`forward` has no derivative under `Diffusion`, which `MatrixFree` needs, "
            "and too many data for `GaussNewton`. To see why, take its gradient with "
            "`adjoint=jaxmc.Diffusion()`. Fit fewer data, such as a few frequencies in "
            "place of gates, or give an Optax `method`."
        )
        return _dense_parts(problem, self._settings.differences, refusal)


def _dense_parts(problem: Problem, differences: int, refusal: str) -> Parts:
    find = functools.partial(DenseJacobian.of, problem, differences)
    if (jacobian := problem.model.remember("dense", find)) is None:
        raise ValueError(refusal)
    is_small = problem.start.size <= MOST_UNKNOWNS
    return jacobian, DirectSystem if is_small else IterativeSystem


def default_method(problem: Problem) -> GaussNewton | MatrixFree:
    size = problem.start.size
    is_small = size <= MOST_UNKNOWNS and has_few_lanes(problem, problem.data.size)
    return GaussNewton() if is_small or size <= FEW_UNKNOWNS else MatrixFree()
