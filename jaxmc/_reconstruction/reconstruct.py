"""`reconstruct`: checks its arguments, and runs a method to the end of its budget."""

from __future__ import annotations  # `help` then shows the short names

import math
import os
import warnings
from collections.abc import Callable
from typing import Any, Literal

import optax
from jaxtyping import Array, PRNGKeyArray, PyTree

from .._checks import as_count, as_key
from .._methods import (
    AbstractMethod,
    OptaxMethod,
    default_method,
)
from .._problem import Data, Forward, Model, Problem, Unknowns
from .fit import Fit
from .running import run, without_debug_checks

_IGNORES_KEY = (
    "`forward` ignores its key. If it is random, each call repeats the same noise, "
    "which the fit cannot see, average or put in its error bars. Pass the key on to "
    "`simulate`. For a model with no noise, use `curve_fit`."
)


def reconstruct(
    key: PRNGKeyArray,
    forward: Forward,
    data: PyTree,
    init: PyTree,
    budget: float,
    *,
    method: AbstractMethod | optax.GradientTransformation | None = None,
    n_photons: float | None = None,
    bounds: tuple[PyTree, PyTree] | None = (0.0, math.inf),
    noise: PyTree | Literal["poisson"] = None,
    weights: PyTree = None,
    mask: PyTree = None,
    penalty: Callable[[PyTree], Array] | None = None,
    strength: float | Literal["auto"] = 1.0,
    prior: Callable[[PyTree], PyTree] | None = None,
    stop_at_noise: bool = False,
    monitor: Callable[[PyTree], dict[str, Array]] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
) -> Fit:
    """Finds the parameters at which `forward` gives `data`, within a photon budget.

    It minimizes

        0.5 * sum(weights * (forward - data)**2) + 0.5 * sum(prior(params)**2)
            + strength * penalty(params).

    With neither `noise` nor `weights`, `GaussNewton` and `MatrixFree` weigh each
    residual relative to the prediction, and other methods get the plain sum.

    In a plain call, Ctrl-C returns the fit so far, and a fit that diverges or ends far
    from its data says so with a warning. It also works under `jit` and `vmap`, where
    only `status` can say so.

    Args:
        key: The same key gives the same fit.
        forward: An unbiased model `forward(key, params, n_photons)` that returns a
            pytree of arrays, real or complex. `n_photons` is a traced integer.
        data: Shaped like what `forward` returns.
        init: Where to start: a pytree of arrays, or an Equinox module, whose
            floating-point arrays are fitted.
        budget: The most photons to launch. It is charged the `n_photons` of every
            call of `forward` and of every backward pass.
        method: `GaussNewton()`, `MatrixFree()`, an Optax optimizer or an
            `AbstractMethod`. By default, the first for up to 512 data and unknowns, or
            up to 8 unknowns, and otherwise the second.
        n_photons: For each gradient of an optimizer that carries no sample size.
        bounds: `(lower, upper)`, each a number, None or a pytree like `init`; or
            None, as log coefficients and networks need.
        noise: The data's standard deviation, as a number or a pytree like `data`;
            of each part, if they are complex. `"poisson"` fits counts by likelihood.
        weights: In place of `noise`, when only their proportions are known.
        mask: False where a datum is missing. It may be NaN there.
        penalty: A function of the parameters, such as `tikhonov` or
            `total_variation`.
        strength: Multiplies the penalty. `"auto"` chooses it from the data.
        prior: A function of the parameters that returns residuals in standard
            deviations, such as `lambda p: (p["mus"] - 3.3) / 0.8`. They count as data:
            `strength` does not scale them, and the error bars hold them.
        stop_at_noise: Stop once the residuals are as small as `noise` explains: the
            discrepancy principle.
        monitor: A JAX function of the parameters that returns a dict of arrays,
            which the history records after each step.
        checkpoint: A file in which to keep the fit as it runs. If it exists, the fit
            resumes from it, and ends as an unbroken one would.
        progress: Whether to show a bar. By default, in terminals and notebooks.

    Example:
        ```python
        def forward(key, mua, n_photons):
            slab = jaxmc.Slab(thickness=0.5, mua=mua, mus=2.0, g=0.8, n=1.4)
            return jaxmc.qpat(key, slab, jaxmc.Pencil(), n_photons)


        data = forward(jax.random.key(0), jnp.array([0.02, 0.3, 0.05, 0.1]), 1e6)
        fit = jaxmc.reconstruct(jax.random.key(1), forward, data, jnp.full(4, 0.1), 1e5)
        print(fit.status, fit.params, fit.standard_error)
        ```
    """
    with without_debug_checks():
        key, photons = as_key(key), as_count("budget", budget, 1)
        unknowns = Unknowns(init, bounds)
        model = Model(key, forward, unknowns)
        if not model.uses_key:
            warnings.warn(_IGNORES_KEY, RuntimeWarning, stacklevel=2)
        problem = Problem(
            model,
            unknowns,
            Data(
                model.outputs,
                data,
                noise=noise,
                weights=weights,
                mask=mask,
                rows_cost_photons=model.has_adjoint_photons,
            ),
            photons,
            penalty=penalty,
            strength=strength,
            prior=prior,
            monitor=monitor,
            stop_at_noise=bool(stop_at_noise),
        )
        chosen = _as_method(problem, method, n_photons)
        chosen._check(problem)
    return run(key, problem, chosen, checkpoint, progress)


def _as_method(problem: Problem, method: Any, n_photons: Any) -> AbstractMethod:
    if isinstance(method, optax.GradientTransformation):
        return OptaxMethod(method, n_photons)
    method = default_method(problem) if method is None else method
    if not isinstance(method, AbstractMethod):
        raise TypeError(
            "`method` must be None, jaxmc.GaussNewton(), jaxmc.MatrixFree(), an Optax "
            f"optimizer such as optax.adam(1e-2) or an AbstractMethod, not {method!r}."
        )
    if n_photons is not None:
        raise ValueError(
            f"`n_photons` is for Optax optimizers: {method._name} chooses its own "
            "sample sizes."
        )
    return method
