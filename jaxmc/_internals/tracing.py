"""What is being traced, and how to step out of a trace."""

from contextlib import AbstractContextManager, nullcontext
from typing import Any

import jax
import jax.extend.core as core
import jax.numpy as jnp

# XLA folds about a million numbers a second for each operation.
_MOST_TO_FOLD = 2**14


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_key(value: Any) -> bool:
    is_array = isinstance(value, jax.Array)
    return is_array and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)


def is_compiling() -> bool:
    """Whether the caller is inside `jit`, `scan` or the like."""
    return is_traced(jnp.add(0, 0))


def is_plain() -> bool:
    """Whether no transformation is under way. A tracer could hide in any closure."""
    here = core.get_opaque_trace_state()
    with eagerly():
        return here == core.get_opaque_trace_state()


def eagerly(unless: bool = False) -> AbstractContextManager[Any]:
    """Within it, concrete values are computed at once, even under `jit`."""
    return nullcontext() if unless else jax.core.eval_context()


def unfolded(tree: Any, *, traced: bool = False) -> Any:
    """Hides large constants from XLA, which would compute with them as it compiles.

    With `traced` it hides the traced arrays in their place, as a table that an atlas
    indexes under `jit` is a constant too.
    """

    def hide(leaf: Any) -> Any:
        is_large = isinstance(leaf, jax.Array) and leaf.size > _MOST_TO_FOLD
        hides = is_large and is_traced(leaf) == traced
        return jax.lax.optimization_barrier(leaf) if hides else leaf

    return jax.tree.map(hide, tree)
