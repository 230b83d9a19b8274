"""Fills in a fluence from few photons, where they left it ragged or empty."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

# The flights that the neighbors' estimate counts for. Three cut the noise of a cell
# that expects one by three quarters, and move a cell with 300 by at most 1 %.
_BORROWED = 3.0


def _blur(fields: Array, reach: Array | int) -> Array:
    """Weights 1/4, 1/2, 1/4 at `reach` cells apart, along all axes but the first."""
    for axis, count in enumerate(fields.shape[1:], start=1):
        blurred = fields / 2
        for shift in (-reach, reach):
            # Mirrored at the faces, which keeps the sum.
            index = (jnp.arange(count, dtype=jnp.int32) + shift) % (2 * count)
            index = jnp.minimum(index, 2 * count - 1 - index)
            blurred += jnp.take(fields, index, axis, mode="clip") / 4
        fields = blurred
    return fields


def _ratio(top: Array, bottom: Array, otherwise: Array | float) -> Array:
    return jnp.where((bottom > 0) & (top != 0), top / bottom, otherwise)


def denoise(
    tracks: Array, squares: Array, photons: Array, tissue: Array | None = None
) -> tuple[Array, Array]:
    """The track length in each cell, and how far the cell's own value was trusted.

    The first of `tracks` is the steady one. The rest, such as the parts of modulated
    light, are blended as it is. A cell lends and borrows by its share of `tissue`.

    From the widest blur to none, each estimate `own` is blended with the last:

        trust * own + (1 - trust) * wider,    trust = flights / (flights + 3)

    `flights` is the number that `wider` expects within the blur. That is the posterior
    mean of a Poisson count, so a dark cell beside a beam gains at most three flights.
    One flight's worth is `squares / track`, the mean deposit nearby: about a cell's
    width near the source, and less where photons have lost weight.
    """
    track = tracks[0]
    reaches = 2 ** np.arange(max(track.shape).bit_length() - 1 or 1)
    # The cells that each blur averages in effect: 1.5 times its base, along an axis.
    spans = np.minimum(1.5 * reaches[:, None], track.shape).prod(1)
    spans[0] = 1

    def widen(fields: Array, reach: Array) -> tuple[Array, tuple[Array, ...]]:
        wider = _blur(fields, reach)
        filled = jnp.ones(()) if tissue is None else fields[-1]
        own = _ratio(fields[: len(tracks)], jnp.broadcast_to(filled, tracks.shape), 0)
        return wider, (own, _ratio(wider[len(tracks)], wider[0], 0), filled)

    def narrow(
        last: tuple[Array, Array, Array], level: tuple[Array, ...]
    ) -> tuple[tuple[Array, Array, Array], None]:
        (wider, flight, _), (own, deposit, filled, span) = last, level
        flight = jnp.where(deposit > 0, deposit, flight)
        flights = wider[0] / flight * (span * filled) * photons
        trust, borrowed = (
            flights / (flights + _BORROWED),
            _BORROWED / (flights + _BORROWED),
        )
        return (trust[None] * own + borrowed[None] * wider, flight, trust), None

    masks = [] if tissue is None else [tissue[None]]
    fields = jnp.concatenate([tracks, squares[None], *masks])
    _, levels = jax.lax.scan(widen, fields, jnp.asarray(reaches, jnp.int32))
    zeros = jnp.zeros_like(track)
    means = tracks.mean(range(1, tracks.ndim), keepdims=True) + zeros[None]
    start = means, _ratio(squares.sum(), track.sum(), 1) + zeros, zeros
    last, _ = jax.lax.scan(
        narrow, start, (*levels, jnp.asarray(spans, float)), reverse=True
    )
    return math.prod(masks, start=last[0]), last[2]


def denoise_current(current: Array, raw: Array, track: Array, trust: Array) -> Array:
    """What a cell borrowed of `track` flows as the light around it does."""
    parts = current.reshape(-1, *raw.shape)
    near = _blur(jnp.concatenate([raw[None], parts]), 1)
    heading = _ratio(near[1:], near[:1], 0)
    blended = trust[None] * parts + (track - trust * raw)[None] * heading
    return blended.reshape(current.shape)
