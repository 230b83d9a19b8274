"""The methods that a user can name, and the choice between them."""

import equinox as eqx

from .problem import Problem

# Each row of a Jacobian adds work to every step of every replayed photon.
_MOST_ROWS = 512
_MOST_ENTRIES = 2**22
# With this few unknowns, a Jacobian can come from differences instead.
MOST_DIFFERENCES = 8


class GaussNewton(eqx.Module):
    """Stochastic Gauss-Newton with the whole Jacobian, for small problems.

    Damped steps start with few photons, and the sample grows when a step drowns in
    noise. Most of the budget is then pooled into one prediction, from which the last
    step is taken. It has nothing to tune, and gives error bars.
    """


class MatrixFree(eqx.Module):
    """Damped steps that never form the Jacobian, for large problems.

    Random probes find out whether each cell's data depend mostly on that cell's
    unknowns, as in QPAT. If so, steps invert that part of the Jacobian. If not, they
    follow the gradient, scaled by a random sketch of the Gauss-Newton matrix. The
    sample grows as in `GaussNewton`, and the last iterates are averaged.
    """


def has_few_rows(problem: Problem) -> bool:
    rows = problem.data.count
    entries = rows * max(problem.unknowns.layout.size, problem.data.layout.size)
    return rows <= _MOST_ROWS and entries <= _MOST_ENTRIES


def default_method(problem: Problem) -> GaussNewton | MatrixFree:
    small = has_few_rows(problem) or problem.unknowns.layout.size <= MOST_DIFFERENCES
    return GaussNewton() if small else MatrixFree()
