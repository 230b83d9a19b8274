"""The mesh of a slab: rings about the source, which widen away from it."""

import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._scene.geometry import Axis, look_up
from ..._transport.guide import Rings
from ..._transport.walk import BOTTOM, TOP, Walk
from ..diffusion.coefficients import surface_resistance
from .mesh import FAINTEST, Mesh, diffusivity

# Along the radius and the depth. Light then fades by about e across a cell.
_CELLS = 32
# In diffusion lengths.
_DEEPEST = -math.log(FAINTEST)
# Cells are as fine for each factor of e in distance as for this many diffusion lengths.
_NEAR = 3.0
# The inverse hyperbolic sines of distances, in steps of a tenth, out to 2e8.
_TRIALS = np.arange(-200, 201) / 10
# Transport mean free paths from the axis, for a tally whose own reach is not known.
_USUAL_REACH = 50.0


def _edges(places: Array, stretched: Array) -> Array:
    """Even in `stretched`, which rises with `places`."""
    return jnp.interp(
        jnp.linspace(stretched[0], stretched[-1], _CELLS + 1), stretched, places
    )


class RingMesh(Mesh):
    """Its axes are the radius, one of a single cell, and z.

    With no lateral tally there is one ring, and its area is that of a unit disk.
    """

    layers: Axis
    areas: Array
    depths: Array
    grid: Rings

    def __init__(self, walk: Walk, source: Array, reach: Array | None) -> None:
        """Args:
        source: The middle of where its light enters.
        reach: From there to the furthest light that is wanted, or NaN if that is not
            known. With None, there is one ring.
        """
        geometry, optics = walk.geometry, walk.optics
        self.layers = layers = geometry._axes[0]
        widths = jnp.broadcast_to(layers.widths, geometry.shape)
        spread, self.is_clear = diffusivity(optics, widths, layers.length)
        home = layers.cell_at(source[2], jnp.ones(()))
        near = jnp.minimum(3 * look_up(spread, home), layers.length)

        trials = jnp.asarray(_TRIALS, float)
        places = jnp.clip(source[2] + near * jnp.sinh(trials), 0, layers.length)
        fading = jnp.sqrt(optics.mua / spread)
        optical = self._down_to(places, fading) - self._down_to(source[2], fading)
        ends = jnp.interp(jnp.array([-_DEEPEST, _DEEPEST]), optical, places)
        places = jnp.clip(places, ends[0], ends[1])
        stretched = self._down_to(places, fading)
        stretched += _NEAR * jnp.arcsinh((places - source[2]) / near)
        self.depths = z = (
            _edges(places, stretched)
            .at[jnp.array([0, -1])]
            .set(places[jnp.array([0, -1])])
        )

        if reach is None:
            r = jnp.arange(2, dtype=float) * near
        else:
            reach = jnp.where(jnp.isnan(reach), _USUAL_REACH * near, reach)
            reach = 1.5 * reach + 10 * near  # Light comes back from beyond a detector.
            places = jnp.minimum(near * jnp.sinh(trials[len(trials) // 2 :]), reach)
            r = _edges(
                places, _DEEPEST * places / reach + _NEAR * jnp.arcsinh(places / near)
            )
        self.grid = Rings(source[:2], r[1:-1], z[1:-1])
        self.areas = math.pi * jnp.diff(r**2).reshape(-1, 1, 1)
        self.volumes = self.integral(jnp.ones(()))

        radii, middles = (r[1:] + r[:-1]) / 2, (z[1:] + z[:-1]) / 2
        shape = self.volumes.shape

        def vectors(radial: Array, downward: Array) -> Array:
            parts = radial.reshape(-1, 1, 1), jnp.zeros(()), downward.reshape(1, 1, -1)
            return jnp.stack([jnp.broadcast_to(x, shape) for x in parts])

        self.centers = vectors(radii, middles)
        self.halves = vectors(jnp.diff(r) / 2, jnp.diff(z) / 2)
        # The golden angle spreads them evenly round the axis.
        angles = math.pi * (3 - 5**0.5) * np.arange(math.prod(shape)).reshape(shape)
        x, y = (
            self.centers[0] * jnp.asarray(f(angles), float) for f in (np.cos, np.sin)
        )
        self.points = jnp.stack([source[0] + x, source[1] + y, self.centers[2]])

        sideways = jnp.diff(self._down_to(z, spread))
        walls = jnp.pad(2 * math.pi * r[1:-1] / jnp.diff(radii), 1)
        resistances = jnp.diff(
            self._down_to(jnp.concatenate([z[:1], middles, z[-1:]]), 1 / spread)
        )
        self.conductances = (
            jnp.outer(walls, sideways)[:, None],
            jnp.zeros((shape[0], 2, shape[2])),
            self.areas * jnp.pad(1 / resistances[1:-1], 1)[None, None],
        )
        n, self.leaks = jnp.broadcast_to(geometry.n, geometry.shape), {}
        for face, end, outside in (
            (TOP, 0, geometry.n_above),
            (BOTTOM, -1, geometry.n_below),
        ):
            leak = 1 / (surface_resistance(n[end] / outside) + resistances[end])
            self.leaks[face] = (
                jnp.zeros(shape).at[..., end].set(self.areas[..., 0] * leak)
            )

    def _down_to(self, depths: Array, field: Array) -> Array:
        """The integral of a field of the layers, from the top."""
        layers = self.layers
        amounts = jnp.broadcast_to(field * layers.widths, (layers.count,))
        above = jnp.pad(jnp.cumsum(amounts), (1, 0))
        layer = layers.cell_at(depths, jnp.ones(()))
        return above[layer] + look_up(field, layer) * (depths - layers.edge(layer))

    def integral(self, field: Array) -> Array:
        planes = jnp.diff(self._down_to(self.depths, field))
        return self.areas * jnp.maximum(planes, 0)[None, None]

    def coordinates(self, position: Array) -> Array:
        radius = jnp.linalg.norm(position[:2] - self.grid.center)
        return jnp.stack([radius, 0 * radius, position[2]])
