"""What a photon's light is worth under a cotangent."""

import jax.numpy as jnp
from jaxtyping import Array

from .._scene.geometry import look_up
from .._scene.tallies import Sees, Tally
from .._transport.forward import Hit, exit_hits
from .._transport.walk import SPENT, Photon, Walk
from .rule import Outputs


def tallies_read(tallies: dict[int, Tally], outputs: Outputs) -> dict[int, Tally]:
    return {k: x for k, x in tallies.items() if outputs.tallies[k] is not None}


def worth_of_hits(
    tallies: dict[int, Tally], cotangent: Outputs, hits: dict[int, Hit], sees: Sees
) -> Array | None:
    """The score for a unit of what some tallies see, if there are any."""
    scores = []
    for name, (bins, weights, shares) in hits.items():
        if tallies[name]._sees is sees:
            own = cotangent.tallies[name]
            if weights is None:
                found = look_up(own, bins)
            else:
                rows = own.at[bins].get(mode="clip")
                found = (rows * jnp.broadcast_to(weights, rows.shape)).sum(-1)
            found = found if shares is None else shares * found
            scores.append(jnp.where(bins >= 0, found, 0).sum())
    return sum(scores[1:], start=scores[0]) if scores else None


def worth_of_fate(
    tallies: dict[int, Tally],
    cotangent: Outputs,
    walk: Walk,
    photon: Photon,
    fate: Array,
) -> Array:
    """The score for a unit of the weight that a photon ends with."""
    hits = exit_hits(tallies, walk, photon, fate)
    worth = worth_of_hits(tallies, cotangent, hits, Sees.EXIT)
    worth = jnp.zeros(()) if worth is None else worth
    if cotangent.fates is None:
        return worth
    counted = (fate >= 0) & (fate < SPENT)
    return worth + jnp.where(counted, look_up(cotangent.fates, fate), 0)
