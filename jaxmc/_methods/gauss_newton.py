"""The methods that a user can name, and the choice between them."""

import functools

from .._jacobians import AbstractJacobian, DiffusionJacobian, WholeJacobian
from .._problem import Problem
from .direct import MOST_UNKNOWNS, DirectSolver
from .iterative import IterativeSolver
from .levenberg_marquardt import LevenbergMarquardt
from .subproblem import AbstractSolver

# A matrix that is formed column by column is worth its products up to here: 16 MB.
_MOST_ENTRIES = 2**22


class GaussNewton(LevenbergMarquardt):
    """Damped Gauss-Newton steps with the whole Jacobian, for small problems.

    It searches with few photons, then pools most of the budget into one prediction f
    at the point x, and steps to

        x - (A^T A + P + damping)^-1 (A^T r(f) + g).

    Here r is the weighted residual, A its Jacobian, and g and P the penalty's gradient
    and curvature. A comes from replay, and from differences for unknowns that have no
    derivative. There is nothing to tune.
    """

    def _parts(self, problem: Problem) -> tuple[AbstractJacobian, AbstractSolver]:
        if not WholeJacobian.is_possible(problem):
            raise ValueError(
                f"`method`: {problem.data.size:,} data are too many for `GaussNewton`, "
                "which keeps a number for each datum and each cell or unknown. Use "
                "`MatrixFree`."
            )
        is_small = problem.start.size <= MOST_UNKNOWNS
        return WholeJacobian.of(
            problem
        ), DirectSolver() if is_small else IterativeSolver()


class MatrixFree(LevenbergMarquardt):
    """`GaussNewton` for large problems, with a Jacobian that takes no photons.

    Each `simulate` in `forward` gets the derivative of `Diffusion`, and all else is
    differentiated exactly. Residuals still come from Monte Carlo, so a fit to exact
    data ends on the right answer. Replay corrects the Jacobian where diffusion is a
    poor guide. There is nothing to tune.
    """

    def _parts(self, problem: Problem) -> tuple[AbstractJacobian, AbstractSolver]:
        jacobian = problem.model.remember(
            "diffusion", functools.partial(DiffusionJacobian.of, problem)
        )
        size = problem.start.size
        if jacobian is not None:
            is_small = (
                size <= MOST_UNKNOWNS and size * problem.data.size <= _MOST_ENTRIES
            )
            return jacobian, DirectSolver() if is_small else IterativeSolver()
        if not WholeJacobian.is_possible(problem):
            raise ValueError(
                "`forward` has no derivative under `Diffusion`, which `MatrixFree` "
                "needs, and too many data for `GaussNewton`. To see why, take its "
                "gradient with `adjoint=jaxmc.Diffusion()`. Fit fewer data, such as "
                "a few frequencies in place of gates, or give an Optax `method`."
            )
        return GaussNewton()._parts(problem)


def default_method(problem: Problem) -> GaussNewton | MatrixFree:
    is_small = problem.start.size <= MOST_UNKNOWNS and WholeJacobian.is_cheap(problem)
    return GaussNewton() if is_small else MatrixFree()
