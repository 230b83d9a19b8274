"""A plain call: the loop in short stretches, with progress, Ctrl-C and checkpoints."""

import functools
import os
import time
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from .._internals.programs import Program
from .._methods import AbstractMethod
from .._problem import Problem
from .._progress import progress_bar
from .._transport.idle_cores import mention_if_long
from . import loop
from .checkpoint import Checkpoint
from .fit import Fit, History, covariance_of
from .status import status_and_message

# About a second's walk, so that progress shows and Ctrl-C is heard.
_STRETCH_PHOTONS = 200_000
# A checkpoint follows every stretch, unless writing would take this much of the time.
_WRITING_SHARE = 0.02


class _Run(NamedTuple):
    """One name for all, so that Ctrl-C cannot come between a state and its rows."""

    carry: loop.Carry
    point: Any
    rows: list[dict[str, np.ndarray]]
    last: loop.Stretch | None = None

    @property
    def has_ended(self) -> bool:
        return self.last is not None and bool(self.last.has_ended)

    def after(self, stretch: loop.Stretch) -> "_Run":
        taken = int(stretch.carry.losses.steps - self.carry.losses.steps)
        # Copied, since a view would keep its whole buffer alive.
        rows = {
            name: np.array(np.asarray(x)[:taken]) for name, x in stretch.rows.items()
        }
        return _Run(stretch.carry, stretch.point, [*self.rows, rows], stretch)


def run_plainly(
    key: PRNGKeyArray,
    problem: Problem,
    method: AbstractMethod,
    checkpoint: str | os.PathLike[str] | None,
    progress: bool | None,
) -> Fit:
    if checkpoint is None:
        return _run(key, problem, method, None, progress)
    file = Checkpoint(checkpoint, key, problem, method)
    with file.held():
        return _run(key, problem, method, file, progress)


def _run(
    key: PRNGKeyArray,
    problem: Problem,
    method: AbstractMethod,
    file: Checkpoint | None,
    progress: bool | None,
) -> Fit:
    carry = _first_carry(problem, method)
    advance = Program(
        functools.partial(
            loop.advance,
            *(problem, method, key),
            rows=method._steps_per_call,
            pause_after=_STRETCH_PHOTONS,
        ),
        carry,
    )
    run = _Run(carry, np.asarray(problem.start), [])
    if file and (saved := file.resume(advance, carry)):
        if saved.fit.status != "interrupted":
            return saved.fit
        run = _Run(saved.carry, saved.point, [dict(saved.fit.history)])

    next_write, compiled_at = 0.0, None
    try:
        with progress_bar(problem.budget, int(run.carry.spent), progress) as bar:
            while not run.has_ended:
                run = run.after(advance(run.carry))
                compiled_at = compiled_at or time.monotonic()
                mention_if_long(compiled_at)
                for loss in run.rows[-1]["loss"][-1:]:
                    bar.set_postfix_str(f"loss {loss:.3g}", refresh=False)
                bar.update(int(run.carry.spent) - bar.n)
                if file and not run.has_ended and time.monotonic() >= next_write:
                    began = time.monotonic()
                    file.write(run.carry, _fit(problem, method, run))
                    next_write = began + (time.monotonic() - began) / _WRITING_SHARE
    except KeyboardInterrupt:
        pass
    fit = _fit(problem, method, run)
    if file and run.last is not None:
        file.write(run.carry, fit)
    return fit


def _first_carry(problem: Problem, method: AbstractMethod) -> loop.Carry:
    def begin() -> tuple[loop.Carry, Array, Array]:
        carry = loop.begin(problem, method)
        is_spent = loop.is_spent(problem, method, carry)
        return carry, is_spent, problem.penalty(problem.start)

    carry, is_spent, penalty = Program(begin)()
    if not np.isfinite(penalty):
        raise ValueError(
            f"`penalty` must return a finite scalar, not {penalty} at `init`."
        )
    if is_spent:
        cost = "its first step costs more, or nothing"
        raise ValueError(f"`budget` is {problem.budget}, but for this `method` {cost}.")
    return carry


def _history(stretches: list[dict[str, np.ndarray]]) -> History:
    history = History(photons=np.zeros(0), loss=np.zeros(0), sample_size=np.zeros(0))
    for name in stretches[-1] if stretches else ():
        history[name] = np.concatenate([rows[name] for rows in stretches])
    for name in ("photons", "sample_size"):
        history[name] = history[name].astype(np.int64)
    return history


def _fit(problem: Problem, method: AbstractMethod, run: _Run) -> Fit:
    history, spent = _history(run.rows), int(run.carry.spent)
    status = "interrupted"
    message = f"This is the fit after {spent / problem.budget:.0%} of its budget."
    misfit, errors, covariance = None, None, None
    strength = run.last.outcome.strength if run.last else problem.strength
    if run.last and run.has_ended:
        outcome = run.last.outcome
        status, message = status_and_message(
            problem, outcome, history["loss"], run.point
        )
        misfit = None if np.isnan(outcome.misfit) else float(outcome.misfit)
        if outcome.errors is not None and not np.isnan(outcome.errors).any():
            errors = np.asarray(outcome.errors, np.float64)
            if outcome.correlation is not None:
                covariance = covariance_of(np, errors, outcome.correlation)
    held = (run.point <= np.asarray(problem.lower)) | (
        run.point >= np.asarray(problem.upper)
    )
    layout = problem.unknowns.layout
    return Fit(
        params=problem.unknowns.combine(jax.device_put(layout.unflatten(run.point))),
        status=status,
        message=message,
        method=method._name,
        photons_used=spent,
        history=history,
        at_bounds=layout.unflatten(held),
        covariance=covariance,
        misfit=misfit,
        strength=float(strength),
        _errors=errors if covariance is None else None,
    )
