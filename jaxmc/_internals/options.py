"""XLA's options. Only an outermost `jit`, or the whole process, may be given them."""

import functools
import os
from collections.abc import Callable
from typing import Any

import jax

from .tracing import eagerly

_NO_UNROLLING = "xla_cpu_disable_loop_unrolling"


@functools.cache
def _known(**options: Any) -> dict[str, Any]:
    """Nothing, if this XLA would refuse them."""
    try:
        with eagerly():
            jax.jit(lambda: 0, compiler_options=options).lower().compile()
    except jax.errors.JaxRuntimeError:
        return {}
    return options


def quick_options() -> dict[str, Any]:
    """For a program that JAX runs on a CPU, which then compiles and runs sooner."""
    if jax.default_backend() != "cpu":
        return {}
    # The older emitters compile hundreds of small kernels in a third of the time.
    options = _known(xla_cpu_use_fusion_emitters=False)
    # Where the CPU has such vectors, they take a quarter off a walk.
    options = options | _known(xla_cpu_prefer_vector_width=512)
    if jax.config.values["jax_disable_most_optimizations"]:
        return options
    # Higher levels compile for longer, and run a walk or a solve no faster.
    return options | {"xla_backend_optimization_level": 1}


def for_plain_calls(jit: Callable[..., Any]) -> Callable[..., Any]:
    """A decorator like `jit`, which adds the quick options at the first call."""

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        jitted = functools.cache(
            lambda: jit(function, compiler_options=quick_options())
        )
        return lambda *arguments: jitted()(*arguments)

    return decorate


def options_for_one_use() -> dict[str, Any]:
    """For a program that is over sooner than LLVM would have optimized it."""
    return quick_options() | {"xla_backend_optimization_level": 0}


def loops_stay_rolled() -> bool:
    """Whether XLA was told not to unroll loops."""
    return _NO_UNROLLING in os.environ.get("XLA_FLAGS", "")


def keep_loops_rolled() -> None:
    """Speeds up small runs and compiling. It must come before JAX starts.

    It slows some other programs severalfold, so it is only for a process of our own.
    """
    flags, option = os.environ.get("XLA_FLAGS", ""), "--xla_backend_extra_options"
    # XLA aborts on a flag that it does not know, and a later one may drop this.
    if jax.__version_info__ < (0, 13) and option not in flags:
        os.environ["XLA_FLAGS"] = f"{flags} {option}={_NO_UNROLLING}"
