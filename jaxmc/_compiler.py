"""Options that shorten XLA's compilation. Only an outermost `jit` may be given them."""

import functools
from typing import Any

import jax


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
