"""A fit's status and message."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._checks import is_traced
from .._methods import Outcome, Reason
from .._problem import Problem

_CHECK = "Check `forward`, the units, `bounds` and `penalty`, or raise `budget`."
_SMALLER = "Try a smaller step size, or `bounds`."
_ENDINGS = {
    Reason.SPENT: ("budget_spent", "The budget is spent."),
    Reason.CONVERGED: (
        "converged",
        "The budget is spent, and one more step would stay within the noise.",
    ),
    Reason.NOISE_LEVEL: (
        "noise_level",
        "The model fits the data to within their noise.",
    ),
    Reason.UNSETTLED: (
        "budget_spent",
        "The budget ran out before the steps were down to noise.",
    ),
    Reason.FAR: (
        "far_from_data",
        "The budget is spent, and the model still misses the data by {misfit}. "
        + _CHECK,
    ),
    Reason.INEXACT: (
        "far_from_data",
        "The model has an unknown for each datum, yet misses the data by {misfit}. "
        "If they are noisy, give `noise` and a `penalty`. If not, check `forward`, "
        "`init` and `bounds`.",
    ),
    Reason.NO_DERIVATIVE: (
        "far_from_data",
        "The derivative of `forward` is zero, so the fit could not move. Check that it "
        "depends on the parameters, and that photons reach the data.",
    ),
    Reason.LOSS_ROSE: ("diverged", "The loss rose from {first} to {last}. " + _SMALLER),
    Reason.STEP_NOT_FINITE: (
        "diverged",
        "The loss or a step was not finite. " + _SMALLER,
    ),
    Reason.DERIVATIVE_NOT_FINITE: (
        "diverged",
        "The derivative of `forward` is not finite at {where}.",
    ),
    Reason.PENALTY_NOT_FINITE: (
        "diverged",
        "A derivative of `penalty` is not finite at {where}. It needs two.",
    ),
    Reason.START_NOT_FINITE: (
        "invalid",
        "`forward` returns NaN or infinity at `init`. Under `jit`, that is how a "
        "medium with an invalid coefficient shows, or a simulation whose share of "
        "`n_photons` is under 1.",
    ),
    Reason.INVALID: ("invalid", "An argument is not valid."),
}
_STATUSES = [_ENDINGS[reason][0] for reason in Reason]
AMPLIFIED = (
    "The data's noise is amplified past the values of the unknowns themselves. Give a "
    "`penalty`, or a stronger one."
)
# More would bury the message.
_MOST_NAMES = 6


class TracedStatus(eqx.Module):
    """The status of a fit under `jit` or `vmap`. Compare it with a string."""

    _reason: Array

    def __eq__(self, other: object) -> Any:
        if not isinstance(other, str):
            return NotImplemented
        if other not in (*_STATUSES, "interrupted"):
            raise ValueError(
                f"No fit has the status {other!r}, only {sorted({*_STATUSES})}."
            )
        return jnp.array([status == other for status in _STATUSES])[self._reason]

    def __ne__(self, other: object) -> Any:
        return ~(self == other) if isinstance(other, str) else NotImplemented

    def __getitem__(self, index: Any) -> "TracedStatus":
        return TracedStatus(self._reason[index])

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.asarray(np.array(_STATUSES)[np.asarray(self._reason)], dtype)

    def __repr__(self) -> str:
        return "traced" if is_traced(self) else str(np.asarray(self))


def status_and_message(
    problem: Problem, outcome: Outcome, losses: np.ndarray
) -> tuple[str, str]:
    """Raises `ValueError` if the fit could not even start."""
    reason = Reason(int(outcome.reason))
    status, template = _ENDINGS[reason]
    at_start = len(losses) <= 1 and "{where}" in template
    misfit = (
        f"{100 * outcome.misfit:.2g} %"
        if outcome.misfit < 0.995
        else f"{100 * outcome.misfit:.0f} %"
    )
    if problem.data.noise_is_known:
        misfit = f"{outcome.misfit:.3g} times their noise"
    first, last = losses[[0, -1]] if len(losses) else (np.nan, np.nan)
    message = template.format(
        misfit=misfit,
        first=f"{first:.3g}",
        last=f"{last:.3g}",
        where="`init`" if at_start else "these parameters",
    )
    if status == "invalid" or at_start:
        raise ValueError(message)
    if outcome.errors is not None and len(
        open_ := np.flatnonzero(np.isinf(outcome.errors))
    ):
        layout = problem.unknowns.layout
        names = ", ".join(f"params{layout.place(i)}" for i in open_[:_MOST_NAMES])
        if len(open_) > _MOST_NAMES:
            names += f" and {len(open_) - _MOST_NAMES:,} more"
        message += (
            f" These have infinite error bars, as too few photons reach them or the "
            f"data leave them open: {names}."
        )
    return status, f"{message} {AMPLIFIED}" if outcome.is_amplified else message
