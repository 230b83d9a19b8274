"""Diffusion through a slab's sublayers, solved directly."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._internals.batching import vary_like
from ..._transport.walk import Walk
from .coefficients import Drive, Response, surface_resistance, transport_coefficient

_Pair = tuple[Array, Array]


def _on_faces(halves: Array) -> Array:
    return jnp.pad(halves, (1, 0)) + jnp.pad(halves, (0, 1))


def _solve(sink: Array, resistance: Array, power: Array, drop: Array) -> _Pair:
    """The level `u` in each cell and the flux `F` through each face, such that

        sink[i] u[i] + F[i + 1] - F[i] = power[i]
        u[i - 1] - u[i] - resistance[i] F[i] = drop[i]

    with `u = 0` outside. Keeping `F` lets a clear layer have no resistance at all,
    and makes every pivot a sum of positive terms, which float32 cannot spoil.
    """

    def apply(unknowns: _Pair) -> _Pair:
        level, flux = unknowns
        fall = -jnp.diff(jnp.pad(level, 1))
        return sink * level + jnp.diff(flux), fall - resistance * flux

    # All that lies above a face passes it the flux `supply - leak * u`.
    def eliminate(leak: Array, cell: _Pair) -> tuple[Array, _Pair]:
        leak = leak + cell[0]
        passed = 1 / (1 + leak * cell[1])
        return leak * passed, (leak, passed)

    first = vary_like(1 / resistance[0], (sink, resistance))
    pivots = jax.lax.scan(eliminate, first, (sink, resistance[1:]))
    leak, passed = pivots[1]

    def recur(value: Array, terms: _Pair) -> _Pair:
        value = terms[0] * (value + terms[1])
        return value, value

    def solve(_: object, right: _Pair) -> _Pair:
        power, drop = right
        top = vary_like(-drop[0] * first, right)
        _, supply = jax.lax.scan(recur, top, (passed, power - leak * drop[1:]))
        supply = jnp.concatenate([top[None], supply])
        rise = drop[1:] + resistance[1:] * (supply[:-1] + power)
        _, level = jax.lax.scan(recur, 0 * top, (passed, rise), reverse=True)
        leaks = jnp.concatenate([first[None], leak * passed])
        return level, supply - leaks * jnp.pad(level, (0, 1))

    return jax.lax.custom_linear_solve(apply, (power, drop), solve, symmetric=True)


def respond_in_slab(
    walk: Walk, widths: Array, drive: Drive, loss: Array | float = 0.0
) -> Response:
    """`widths`, the drive and the response's track have a row for each layer.

    `loss` is added to each layer's `mua`, and may be complex.
    """
    geometry = walk.geometry
    n = jnp.broadcast_to(geometry.n, geometry.shape)
    squared = n[:, None] ** 2
    transport = jnp.reshape(transport_coefficient(walk.optics), (-1, 1))
    top = surface_resistance(n[0] / geometry.n_above) / n[0] ** 2
    bottom = surface_resistance(n[-1] / geometry.n_below) / n[-1] ** 2
    halves = (1.5 * transport * widths / squared).ravel()
    resistance = jnp.append(top, halves) + jnp.append(halves, bottom)
    sink = jnp.reshape(walk.optics.mua + loss, (-1, 1)) * squared * widths
    resistance = resistance.astype(sink.dtype)
    drop = _on_faces((1.5 / squared * drive.drag[0]).ravel())
    level, flux = _solve(sink.ravel(), resistance, drive.power.ravel(), drop)
    track = squared * widths * level.reshape(widths.shape)
    return Response(track, [-flux[:1], flux[-1:]])


def respond_in_stripes(
    walk: Walk, widths: Array, drive: Drive, wavenumber: Array
) -> Response:
    """For the light that varies along x as cos(k x), which loses D k^2 more.

    The drag has a second component, that along x, for the part that varies as the sine.
    """
    # In a clear layer D is infinite, but no flight leaves a stripe faster than k.
    transport = jnp.maximum(transport_coefficient(walk.optics), abs(wavenumber) / 3)
    reach = jnp.where(wavenumber == 0, 0, wavenumber / transport)
    power = drive.power + jnp.reshape(reach, (-1, 1)) * drive.drag[1]
    return respond_in_slab(
        walk, widths, Drive(power, drive.drag[:1]), wavenumber * reach / 3
    )
