"""Runs a problem plainly or traced, and says what a user must not miss."""

import contextlib
import os
import warnings
from collections.abc import Iterator

import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from .._internals.tracing import is_plain
from .._methods import AbstractMethod, GaussNewton, MatrixFree
from .._problem import Problem
from .._transport.devices import most_devices
from .fit import Fit
from .host import run_plainly
from .status import warnings_of
from .traced import run_traced

# The solver keeps about 1.4 kB for each datum or unknown, on each device.
_MOST_ON_ALL_DEVICES = 2**20


@contextlib.contextmanager
def without_debug_checks() -> Iterator[None]:
    """A fit tries points where the model is NaN, and has infinite bounds and bars."""
    with jax.debug_nans(False), jax.debug_infs(False):
        yield


def run(
    key: PRNGKeyArray,
    problem: Problem,
    method: AbstractMethod,
    checkpoint: str | os.PathLike[str] | None,
    progress: bool | None,
) -> Fit:
    if not is_plain():
        for name, value in (("checkpoint", checkpoint), ("progress", progress)):
            if value:
                raise ValueError(
                    f"`{name}` is for plain calls, not for `jit` or `vmap`."
                )
        with without_debug_checks():
            return run_traced(key, problem, method)
    try:
        with without_debug_checks(), most_devices(_devices_that_fit(problem, method)):
            fit = run_plainly(key, problem, method, checkpoint, progress)
    except ValueError as error:
        if jax.config.jax_debug_nans and "NaN" in str(error):  # type: ignore[attr-defined]
            problem.predict(key, problem.start, jnp.int32(2**14))  # JAX shows where.
        raise
    for message in warnings_of(fit.status, fit.message):
        warnings.warn(message, RuntimeWarning, stacklevel=3)
    return fit


def _devices_that_fit(problem: Problem, method: AbstractMethod) -> int | None:
    """Each device repeats all but the walk, and those of a CPU share one memory."""
    allowed = _MOST_ON_ALL_DEVICES // max(problem.data.size, problem.start.size)
    is_heavy = isinstance(method, GaussNewton | MatrixFree)
    if (
        is_heavy
        and jax.default_backend() == "cpu"
        and allowed < jax.local_device_count()
    ):
        return max(allowed, 1)
    return None
