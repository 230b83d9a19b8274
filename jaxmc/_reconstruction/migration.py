"""The stored state of a fit: its arrays by name, and the way back from any version."""

from typing import Any

import jax
import numpy as np

from .._archive import Arrays
from .._count import PhotonCount
from .._internals.programs import bits, like
from .._methods import Losses
from .._methods.state import State
from .._methods.svd import MOST_UNKNOWNS
from .._optimizers import PreconditionState
from .fit import Fit
from .loop import Carry

# The arrays of the memory of `precondition` in version 2: for few unknowns, and many.
_OLD_MEMORY = 17, 19


def by_name(carry: Carry) -> Arrays:
    pairs = jax.tree.leaves_with_path(carry)
    return {jax.tree_util.keystr(path): bits(leaf) for path, leaf in pairs}


def restored(
    version: int, first: Carry, fit: Fit, point: np.ndarray, state: Arrays
) -> Carry:
    """The carry that goes on from a checkpoint, shaped like that of a new fit.

    From earlier versions, a Gauss-Newton method keeps its point, sample size and
    strength, and `precondition` measures its matrix anew. All else is kept whole.
    """
    if version >= 3:
        if set(state) != set(by_name(first)):
            raise ValueError("its state does not fit this method")
        return _filled(first, [state[name] for name in by_name(first)])
    if isinstance(first.state, State):
        size = max(fit.history["sample_size"][-2:], default=first.state.size)
        strength = fit.strength if version > 1 else first.state.strength
        method = first.state.resumed(point, size, strength)
    else:
        arrays = [state[str(i)] for i in range(len(state))]
        # Version 1 began with the steps and photons, and 2 ended with five such counts.
        arrays = [*arrays[3:], arrays[0]] if version == 1 else arrays[:-5]
        method = _filled(first.state, _with_new_memory(first.state, arrays, point.size))
    history = fit.history.get("misfit", fit.history["loss"])
    latest = np.zeros_like(first.losses.latest)
    latest[: len(history)] = history[::-1][: len(latest)]
    losses = Losses(history[0], latest, np.asarray(len(history)))  # type: ignore[arg-type]
    carry = Carry(method, PhotonCount.of(fit.photons_used), losses)
    return _filled(first, list(map(bits, jax.tree.leaves(carry))))


def _with_new_memory(
    template: Any, arrays: list[np.ndarray], size: int
) -> list[np.ndarray]:
    found: list[np.ndarray] = []
    stored = list(arrays)

    def visit(node: Any) -> None:
        if not isinstance(node, PreconditionState):
            found.append(stored.pop(0))
            return
        del stored[: _OLD_MEMORY[size > MOST_UNKNOWNS]]
        found.extend(map(bits, jax.tree.leaves(node.memory)))
        within(node[1:])

    def within(tree: Any) -> None:
        for node in jax.tree.leaves(tree, lambda x: isinstance(x, PreconditionState)):
            visit(node)

    within(template)
    return found + stored


def _filled(template: Any, arrays: list[np.ndarray]) -> Any:
    """The pytree `template`, with `arrays` for its leaves."""
    leaves, structure = jax.tree.flatten(template)
    if [bits(x).shape for x in leaves] != [x.shape for x in arrays]:
        raise ValueError("its state does not fit this method")
    typed = (
        like(x, a.astype(bits(x).dtype)) for x, a in zip(leaves, arrays, strict=True)
    )
    return jax.tree.unflatten(structure, typed)
