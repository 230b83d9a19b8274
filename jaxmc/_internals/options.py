"""XLA's options. Only an outermost `jit`, or the whole process, may be given them."""

import functools
import os
from typing import Any

import jax

_NO_UNROLLING = "xla_cpu_disable_loop_unrolling"


@functools.cache
def quick_options() -> dict[str, Any]:
    """XLA's older CPU emitters, while it has them.

    They compile hundreds of small kernels in a third of the time.
    """
    options = {"xla_cpu_use_fusion_emitters": False}
    try:
        with jax.core.eval_context():
            jax.jit(lambda: 0, compiler_options=options).lower().compile()
    except jax.errors.JaxRuntimeError:
        return {}
    return options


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
