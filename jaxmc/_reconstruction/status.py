"""A fit's status and message."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._internals.tracing import is_traced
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
    Reason.WORSE: (
        "diverged",
        "The fit ended further from its data than it began. " + _CHECK,
    ),
}
_STATUSES = [_ENDINGS[reason][0] for reason in Reason]
_WITHOUT_BUDGET = {
    "The budget is spent, and one more step would stay within the noise": (
        "One more step would change nothing that the data can tell"
    ),
    "The budget ran out before the steps were down to noise": "It did not settle",
    "The budget is spent, and the": "The",
    ", or raise `budget`": "",
    "`forward`": "`model`",
    ", or a simulation whose share of `n_photons` is under 1": "",
    ", and that photons reach the data": "",
    "too few photons reach them or ": "",
}
_AMPLIFIED = (
    "The data's noise is amplified past the values of the unknowns themselves. Give a "
    "`penalty`, or a stronger one."
)
_NO_EFFECT = (
    "These have no effect on the predictions, or only by jumps that have no slope"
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
    problem: Problem, outcome: Outcome, losses: np.ndarray, point: np.ndarray
) -> tuple[str, str]:
    """Raises `ValueError` if the fit could not even start."""
    reason = Reason(int(outcome.reason))
    status, template = _ENDINGS[reason]
    at_start = np.array_equal(point, problem.start) and "{where}" in template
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
    if outcome.errors is not None and not np.isnan(outcome.errors).any():
        message += _remarks(problem, outcome)
    if problem.is_exact:
        for words, others in _WITHOUT_BUDGET.items():
            message = message.replace(words, others)
    if status == "invalid" or at_start:
        raise ValueError(message)
    return status, message


def _remarks(problem: Problem, outcome: Outcome) -> str:
    """What the error bars need said."""
    layout, remarks = problem.unknowns.layout, []

    def names(flags: np.ndarray) -> str:
        places = np.flatnonzero(flags)
        listed = ", ".join(f"params{layout.place(i)}" for i in places[:_MOST_NAMES])
        more = len(places) - _MOST_NAMES
        return f"{listed} and {more:,} more" if more > 0 else listed

    is_open = np.isinf(np.asarray(outcome.errors)) & ~outcome.is_unseen
    is_unseen = np.array(outcome.is_unseen)
    if any(simulation.has_outside for simulation in problem.model.simulations):
        for leaf in layout.leaves():  # A map's unseen cells are then the air.
            is_unseen[leaf] &= leaf.stop - leaf.start <= _MOST_NAMES
    if outcome.widening > 1:
        remarks.append(
            "The stated noise does not explain the misfit, so the error bars take it "
            f"as {outcome.widening:.3g} times as large."
        )
    if is_open.any():
        remarks.append(
            "These have infinite error bars, as too few photons reach them or the data "
            f"leave them open: {names(is_open)}."
        )
    if is_unseen.any():
        remarks.append(f"{_NO_EFFECT}, so they were not fitted: {names(is_unseen)}.")
    remarks += [_AMPLIFIED] * bool(outcome.is_amplified)
    return "".join(f" {remark}" for remark in remarks)


def warnings_of(status: str, message: str) -> list[str]:
    """From a fit's own words, so that one from a checkpoint warns as well."""
    if status in ("diverged", "far_from_data", "interrupted"):
        return [f"{status}: {message}"]
    rest = message.removesuffix(f" {_AMPLIFIED}")
    _, no_effect, names = rest.partition(_NO_EFFECT)
    return [no_effect + names] * bool(no_effect) + [_AMPLIFIED] * (rest != message)
