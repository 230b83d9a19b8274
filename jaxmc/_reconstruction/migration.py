"""Turns the stored state of a fit back into a carry, from any format version."""

from typing import Any

import jax
import numpy as np

from .._count import PhotonCount
from .._methods import Losses
from .archive import Arrays
from .fit import Fit
from .loop import Carry
from .programs import bits, like


def restored(template: Any, arrays: list[np.ndarray]) -> Any:
    """The pytree `template`, with `arrays` for its leaves."""
    leaves, structure = jax.tree.flatten(template)
    if [bits(x).shape for x in leaves] != [x.shape for x in arrays]:
        raise ValueError("its state does not fit this method")
    typed = (
        like(x, a.astype(bits(x).dtype)) for x, a in zip(leaves, arrays, strict=True)
    )
    return jax.tree.unflatten(structure, typed)


def carry_from_version_1(
    first: Carry, fit: Fit, point: np.ndarray, state: Arrays
) -> Carry:
    """An Optax state is kept whole. The others keep their point, damping and size."""
    if fit.method == "Optax":
        # The steps and the two words of the photons came first.
        steps, _, _, *rest = (state[str(i)] for i in range(len(state)))
        method = restored(first.state, [*rest, steps])
    else:
        step = first.state.step._replace(point=point, damping=state["damping"])
        method = first.state._replace(step=step, size=state["size"])
    history = fit.history.get("misfit", fit.history["loss"])
    latest = np.zeros_like(first.losses.latest)
    latest[: len(history)] = history[::-1][: len(latest)]
    losses = Losses(history[0], latest, np.asarray(len(history)))  # type: ignore[arg-type]
    carry = Carry(method, PhotonCount.of(fit.photons_used), losses)
    return restored(first, list(map(bits, jax.tree.leaves(carry))))
