"""The optics as diffusion sees them, and what a change of them drives."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._physics.fresnel import fresnel
from ..._transport.walk import Optics

# Enough for 1e-4 of the surface's resistance, at ratios of indices from 1/3 to 3.
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(16)


class Drive(NamedTuple):
    """The right-hand side `-(dA) phi`, integrated over each cell.

    Attributes:
        power: `-d(mua) phi`, the power that the cell gains.
        drag: `d(transport) J` along each axis. By Fick's law, `phi` must fall by three
            times as much to keep the current `J` up.
    """

    power: Array
    drag: tuple[Array, ...]


class Response(NamedTuple):
    """The change of the light.

    Attributes:
        track: Of the fluence, integrated over each cell.
        outflow: Of the power that leaves each cell of the surface's grids.
    """

    track: Array
    outflow: list[Array]


def transport_coefficient(optics: Optics) -> Array:
    """`1 / (3 D)`."""
    return optics.mua + optics.mus * (1 - optics.g)


def surface_resistance(ratio: Array) -> Array:
    """The fluence at a surface over the flux that leaves it: 2 if indices match.

    It is `2 (1 + R2) / (1 - R1)`, where `Rk` is Fresnel's reflectance averaged with
    the weight `cosine^k`, and `ratio` is the index inside over that outside.
    """
    shape = (-1,) + (1,) * ratio.ndim
    nodes = jnp.asarray((_NODES.reshape(shape) + 1) / 2, ratio.dtype)
    weights = jnp.asarray(_WEIGHTS.reshape(shape), ratio.dtype)
    ratio = ratio[None]
    critical = jnp.sqrt(jnp.maximum(1 - ratio**-2, 0))
    # Transmission rises from the critical angle as a square root, which this undoes.
    cosine = critical + (1 - critical) * nodes**2
    passed = (1 - fresnel(cosine, ratio)[0]) * (1 - critical) * nodes * weights
    first, second = (2 * cosine * passed).sum(0), (3 * cosine**2 * passed).sum(0)
    return 2 * (2 - second) / first
