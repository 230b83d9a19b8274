"""The mesh of a volume: blocks of its voxels."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._scene import Geometry
from ..._transport.guide import Blocks
from ..._transport.walk import Walk
from ..diffusion.coefficients import surface_resistance
from ..diffusion.stencil import pad_along
from .mesh import Mesh, diffusivity

# A solve then takes a hundredth of a second.
_MOST_BLOCKS = 2**15


def _factors(shape: tuple[int, ...]) -> tuple[int, ...]:
    factors = np.ones(3, int)
    while (counts := -(-np.array(shape) // factors)).prod() > _MOST_BLOCKS:
        # The finest axis, of those that are not down to a few blocks.
        factors[np.argmin(np.where(counts > 8, factors, np.inf))] += 1
    return tuple(map(int, factors))


class BlockMesh(Mesh):
    geometry: Geometry
    grid: Blocks

    def __init__(self, walk: Walk) -> None:
        self.geometry = geometry = walk.geometry
        self.grid = Blocks(_factors(geometry.shape))
        voxel = jnp.stack([axis.widths for axis in geometry._axes])
        sides = voxel * jnp.array(self.grid.factors, float)
        self.volumes = self.integral(jnp.ones(()))
        shape, column = self.volumes.shape, sides.reshape(3, 1, 1, 1)
        self.centers = (jnp.indices(shape, float) + 0.5) * column
        self.halves = jnp.broadcast_to(column / 2, self.centers.shape)
        self.points = jnp.minimum(
            self.centers, (geometry.size - voxel / 2).reshape(3, 1, 1, 1)
        )

        tissue = (
            1.0 if geometry._outside is None else 1 - geometry._outside.astype(float)
        )
        spread, self.is_clear = diffusivity(
            walk.optics, jnp.asarray(tissue), geometry.size.max()
        )
        spread, filled = (
            self.integral(spread) / sides.prod(),
            self.volumes / sides.prod(),
        )
        n = self.integral(geometry.n).sum() / self.volumes.sum()
        surface = surface_resistance(n / geometry.n_below)
        conductances, self.leaks = [], {}
        for axis, side in enumerate(sides):
            area, half = sides.prod() / side, side / 2 / spread
            faces = jnp.pad(
                half,
                [(i == axis,) * 2 for i in range(3)] * np.ones((3, 2), int),
                constant_values=jnp.inf,
            )
            count = shape[axis]
            low, high = (
                jax.lax.slice_in_dim(faces, i, i + count + 1, axis=axis) for i in (0, 1)
            )
            conductances.append(area / (low + high))
            padded = pad_along(filled, axis, 1, 1)
            for upper in 0, 1:
                beyond = jax.lax.slice_in_dim(
                    padded, 2 * upper, 2 * upper + count, axis=axis
                )
                leak = area * (filled - beyond) / (surface + half * filled**2)
                self.leaks[2 * axis + upper] = jnp.where(filled > beyond, leak, 0)
        self.conductances = tuple(conductances)

    def integral(self, field: Array) -> Array:
        geometry, factors = self.geometry, self.grid.factors
        spare = [-count % k for count, k in zip(geometry.shape, factors, strict=True)]
        if geometry._outside is not None:
            field = jnp.where(geometry._outside == 1, 0, field)
        if field.ndim:
            field = jnp.pad(field.reshape(geometry.shape), [(0, x) for x in spare])
            pairs = zip(field.shape, factors, strict=True)
            split = [n for count, k in pairs for n in (count // k, k)]
            return field.reshape(split).sum((1, 3, 5)) * geometry._cell_volumes
        x, y, z = (
            jnp.minimum(count - jnp.arange(0, count, k, float), k)
            for count, k in zip(geometry.shape, factors, strict=True)
        )
        return field * geometry._cell_volumes * jnp.einsum("i,j,k->ijk", x, y, z)

    def coordinates(self, position: Array) -> Array:
        return position
