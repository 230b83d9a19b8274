"""`reconstruct`: runs a method to the end of its budget."""

import math
import os
import sys
import time
import warnings
from collections.abc import Callable
from typing import Any, Literal

import numpy as np
import optax
from jaxtyping import Array, PRNGKeyArray, PyTree
from tqdm import tqdm

from .._checks import as_key, is_compiling, is_traced
from .checkpoint import Checkpoint
from .descent import Descent
from .fit import Fit, History
from .methods import GaussNewton, MatrixFree, default_method
from .optax_loop import OptaxLoop
from .problem import (
    Forward,
    Observations,
    Problem,
    Unknowns,
    as_count,
    output_layout,
    rounded,
)
from .solver import Outcome, Rows, Solver

_OWN_COLUMNS = {
    *("photons", "loss", "sample_size", "damping", "misfit"),
    *("test_photons", "step_size", "v_total", "v_parallel"),
}
# A checkpoint follows every step, unless writing would take this much of the time.
_WRITING_SHARE = 0.02


def reconstruct(
    key: PRNGKeyArray,
    forward: Forward,
    data: PyTree,
    init: PyTree,
    budget: float,
    *,
    method: GaussNewton | MatrixFree | optax.GradientTransformation | None = None,
    n_photons: float | None = None,
    bounds: tuple[PyTree, PyTree] | None = (0.0, math.inf),
    noise: PyTree | Literal["poisson"] = None,
    weights: PyTree = None,
    mask: PyTree = None,
    penalty: Callable[[PyTree], Array] | None = None,
    stop_at_noise: bool = False,
    monitor: Callable[[PyTree], dict[str, Array]] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
) -> Fit:
    """Finds the parameters at which `forward` gives `data`, within a photon budget.

    It minimizes `0.5 * sum(weights * (forward - data)**2) + penalty(params)`. With
    neither `noise` nor `weights`, `GaussNewton` and `MatrixFree` weigh each residual
    relative to the prediction, and an Optax optimizer gets the plain sum.

    Ctrl-C returns the fit so far. A fit that diverges, or ends far from its data,
    says so in its `status` and with a warning.

    Args:
        key: The same key gives the same fit.
        forward: An unbiased model `forward(key, params, n_photons)` that returns a
            pytree of arrays. It is jitted, and `n_photons` is a traced integer.
        data: Shaped like what `forward` returns.
        init: Where to start: a pytree of arrays, or an Equinox module, whose
            floating-point arrays are fitted.
        budget: The most photons to launch. It is charged the `n_photons` of every
            call of `forward` and of every backward pass.
        method: `GaussNewton()`, `MatrixFree()` or an Optax optimizer. By default,
            the first for up to 512 data or 8 unknowns, and otherwise the second.
        n_photons: For each gradient of an optimizer that carries no sample size.
        bounds: `(lower, upper)`, each a number, None or a pytree like `init`; or
            None, as log coefficients and networks need.
        noise: The data's standard deviation, as a number or a pytree like `data`.
            `"poisson"` fits counts by their likelihood.
        weights: In place of `noise`, when only their proportions are known.
        mask: False where a datum is missing. It may be NaN there.
        penalty: A function of the parameters, such as a multiple of `tikhonov` or
            `total_variation`.
        stop_at_noise: Stop once the residuals are as small as `noise` explains: the
            discrepancy principle.
        monitor: A JAX function of the parameters that returns a dict of arrays,
            which the history records after each step.
        checkpoint: A file in which to keep the fit as it runs. If it exists, the fit
            resumes from it, and ends as an unbroken one would.
        progress: Whether to show a bar. By default, in terminals and notebooks.
    """
    if is_compiling() or is_traced(key):
        raise TypeError(
            "`reconstruct` runs on the host and cannot be put under `jit` or `vmap`. "
            "Write that loop with Optax."
        )
    key = as_key(key)
    photons = as_count("budget", budget, 1)
    unknowns = Unknowns(init, bounds)
    layout = output_layout(key, forward, unknowns)
    observed = Observations(layout, data, noise=noise, weights=weights, mask=mask)
    problem = Problem(
        forward, unknowns, observed, photons, penalty, monitor, bool(stop_at_noise)
    )
    if taken := _OWN_COLUMNS & set(problem.watch(unknowns.params(unknowns.start))):
        raise ValueError(f"`monitor` returns {sorted(taken)}, which the history keeps.")
    solver = _solver(key, problem, method, n_photons)
    file = None if checkpoint is None else Checkpoint(checkpoint, key, problem, solver)
    fit = _run(problem, solver, file, progress)
    if fit.status in ("diverged", "far_from_data", "interrupted"):
        warnings.warn(f"{fit.status}: {fit.message}", RuntimeWarning, stacklevel=2)
    return fit


def _solver(key: PRNGKeyArray, problem: Problem, method: Any, n_photons: Any) -> Solver:
    method = default_method(problem) if method is None else method
    if isinstance(method, GaussNewton | MatrixFree):
        if n_photons is not None:
            raise ValueError(
                f"`n_photons` is for Optax optimizers: {type(method).__name__} "
                "chooses its own sample sizes."
            )
        return Descent(key, problem, method)
    if not isinstance(method, optax.GradientTransformation):
        raise TypeError(
            "`method` must be None, jaxmc.GaussNewton(), jaxmc.MatrixFree() or an "
            f"Optax optimizer such as optax.adam(1e-2), not {method!r}."
        )
    return OptaxLoop(key, problem, method, n_photons)


def _run(
    problem: Problem, solver: Solver, file: Checkpoint | None, progress: bool | None
) -> Fit:
    saved = file.resume() if file else None
    # One name for both, so that Ctrl-C cannot come between a state and its rows.
    now: tuple[Any, list[Rows]] = (
        (saved[0], [saved[1]]) if saved else (solver.start(), [])
    )
    next_write = 0.0
    try:
        with _progress_bar(problem.budget, now[0].spent, progress) as bar:
            while not now[0].stopped:
                state, rows = solver.advance(now[0])
                now = (state, [*now[1], rows])
                bar.set_postfix_str(f"loss {rows['loss'][-1]:.3g}", refresh=False)
                bar.update(state.spent - bar.n)
                if file and not state.stopped and time.monotonic() >= next_write:
                    began = time.monotonic()
                    file.write(state, _fit(problem, solver, *now))
                    next_write = began + (time.monotonic() - began) / _WRITING_SHARE
    except KeyboardInterrupt:
        pass
    fit = _fit(problem, solver, *now)
    if file and now[1] and not (saved and saved[0].stopped):
        file.write(now[0], fit)
    return fit


def _fit(problem: Problem, solver: Solver, state: Any, stretches: list[Rows]) -> Fit:
    history = History(
        photons=np.zeros(0, np.int64),
        loss=np.zeros(0),
        sample_size=np.zeros(0, np.int64),
    )
    for name in stretches[-1] if stretches else ():
        history[name] = np.concatenate([rows[name] for rows in stretches])
    history["sample_size"] = history["sample_size"].astype(np.int64)
    if state.stopped:
        outcome = solver.conclude(state, history)
    else:
        message = (
            f"This is the fit after {state.spent / problem.budget:.0%} of its budget."
        )
        outcome = Outcome(solver.estimate(state), "interrupted", message)
    unknowns, point = problem.unknowns, rounded(outcome.point)
    held = (point <= unknowns.lower) | (point >= unknowns.upper)
    return Fit(
        params=unknowns.params(point),
        status=outcome.status,
        message=outcome.message,
        method=solver.name,
        photons_used=state.spent,
        history=history,
        at_bounds=unknowns.layout.unflatten(held),
        covariance=outcome.covariance,
    )


def _progress_bar(total: int, initial: int, shown: bool | None) -> tqdm:
    # The text bar needs no widgets, and a notebook shows it on standard output.
    in_notebook = "ipykernel" in sys.modules
    stream = sys.stdout if in_notebook else sys.stderr
    if shown is None:
        shown = in_notebook or (stream is not None and stream.isatty())
    return tqdm(
        total=total,
        initial=initial,
        unit=" photons",
        unit_scale=True,
        file=stream,
        mininterval=0.5,
        disable=not shown,
    )
