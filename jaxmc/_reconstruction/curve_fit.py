"""`curve_fit`: the solver of `reconstruct`, for a model with no noise."""

from __future__ import annotations  # `help` then shows the short names

import dataclasses
import math
from collections.abc import Callable
from typing import Literal

import jax
from jaxtyping import Array, PyTree

from .._methods import default_method
from .._problem import Data, Model, Problem, Unknowns
from .fit import Fit
from .running import run, without_debug_checks

# NIST's hardest regressions take up to 200.
_MOST_STEPS = 500


def curve_fit(
    model: Callable[[PyTree], PyTree],
    data: PyTree,
    init: PyTree,
    *,
    bounds: tuple[PyTree, PyTree] | None = (0.0, math.inf),
    noise: PyTree | Literal["poisson"] = None,
    weights: PyTree = None,
    mask: PyTree = None,
    penalty: Callable[[PyTree], Array] | None = None,
    strength: float | Literal["auto"] = 1.0,
    prior: Callable[[PyTree], PyTree] | None = None,
) -> Fit:
    """Finds the parameters at which `model(params)`, which has no noise, gives `data`.

    It is `reconstruct` with no key and no budget, and its other arguments mean the
    same. So **the unknowns are not negative** unless you give `bounds`, and with
    neither `noise` nor `weights` the residuals are relative. It works under `jit` and
    `vmap`. A fit that has not settled in 500 steps ends as `budget_spent`.

    Example:
        ```python
        times = jnp.linspace(0, 2, 20)
        fit = jaxmc.curve_fit(
            lambda p: p["gain"] * jnp.exp(-p["rate"] * times),
            3 * jnp.exp(-1.5 * times),
            {"gain": 1.0, "rate": 1.0},
            noise=0.01,
        )
        print(fit.status, fit.params, fit.standard_error)
        ```
    """
    if not callable(model):
        raise TypeError(
            f"`model` must be a function of the parameters, not {type(model).__name__}."
        )
    with without_debug_checks():
        key, unknowns = jax.random.key(0), Unknowns(init, bounds)
        traced = Model(key, lambda key, p, n: model(p), unknowns, is_exact=True)
        problem = Problem(
            traced,
            unknowns,
            Data(
                traced.outputs,
                data,
                noise=noise,
                weights=weights,
                mask=mask,
                of="model",
            ),
            budget=0,
            penalty=penalty,
            strength=strength,
            prior=prior,
        )
        method = default_method(problem)
        problem.set_budget(_MOST_STEPS * method._calls(problem))
    fit = run(key, problem, method, None, False)
    # The budget counted calls of the model.
    history = {
        k: 0 * x if k in ("photons", "sample_size") else x
        for k, x in fit.history.items()
    }
    return dataclasses.replace(
        fit, photons_used=fit.photons_used * 0, history=type(fit.history)(history)
    )
