"""A finer grid for a slab, whose layers may be far thicker than light diffuses."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from ..._scene.geometry import look_up
from ..._transport.walk import Photon, Walk
from .coefficients import transport_coefficient

# In diffusion lengths. Light from a face is 6e-6 as bright there, so one sublayer
# will do for all that lies deeper.
_REACH = 12
# Sublayers in each half of a layer. 32 grow by a sixth each in a half-space of
# tissue. Many layers are mostly thin ones, and share a total that bounds the cost.
_FEWEST, _MOST, _TOTAL = 8, 32, 1024


class Sublayers(eqx.Module):
    """Edges at `scale * (exp(k * growth) - 1)` from each face of each layer.

    They are even in a thin layer. In a thick one they resolve the mean free path at
    the faces, and the diffusion length further in.
    """

    thickness: Array
    scale: Array
    growth: Array
    half: int = eqx.field(static=True)

    def __init__(self, walk: Walk) -> None:
        (axis,) = walk.geometry._axes
        self.half = min(max(_TOTAL // axis.count, _FEWEST), _MOST)
        self.thickness = jnp.broadcast_to(axis.widths, (axis.count,))
        transport = transport_coefficient(walk.optics)
        length = 1 / (jnp.sqrt(3 * walk.optics.mua) * jnp.sqrt(transport))
        reach = jnp.minimum(self.thickness / 2, _REACH * length)
        self.scale = jnp.minimum(1 / transport, self.thickness)
        self.growth = jnp.log1p(reach / self.scale) / self.half

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.thickness), 2 * self.half

    @property
    def widths(self) -> Array:
        steps = jnp.arange(self.half, dtype=float)[None]
        edges = self.scale[:, None] * jnp.expm1(steps * self.growth[:, None])
        widths = jnp.diff(edges, append=self.thickness[:, None] / 2)
        return jnp.concatenate([widths, widths[:, ::-1]], 1)

    def find(self, photon: Photon, ahead: Array) -> Array:
        """The flat index of the sublayer that lies `ahead` of the photon."""
        layer, offset = photon.cell[0], photon.offset[-1]
        thickness = look_up(self.thickness, layer)
        moved = offset + ahead * photon.direction[-1]
        above = jnp.where(offset < 0, thickness + moved, moved)
        below = jnp.where(offset < 0, -moved, thickness - moved)
        depth = jnp.maximum(jnp.minimum(above, below), 0) / look_up(self.scale, layer)
        steps = jnp.log(1 + depth) / look_up(self.growth, layer)
        step = jnp.clip(steps, 0, self.half - 1).astype(jnp.int32)
        within = jnp.where(above < below, step, 2 * self.half - 1 - step)
        return layer * (2 * self.half) + within
