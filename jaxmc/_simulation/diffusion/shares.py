"""How the bins of a tally share the change in the cells that feed them."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax.interpreters import partial_eval
from jaxtyping import Array

from ..._scene import Absorption, Event, FaceImage, Geometry
from ..._scene.tallies import FACES, Tally
from ..._transport.walk import Walk
from .readings import Readings, face_shapes

# Bins times cells: 128 MB for each copy that the walk keeps.
_LARGEST_TABLE = 2**25


def needs_table(tally: Tally) -> bool:
    """Whether the walk must find out which cells feed which bins."""
    return type(tally) is not FaceImage


def _looks_sideways(tally: Tally, geometry: Geometry) -> bool:
    """Whether the bin may depend on x or y."""
    if type(tally) is Absorption:
        return tally._radii is not None

    def find(position: Array, direction: Array, face: Array) -> Array:
        return jnp.asarray(tally.bin(Event(position, direction, face), geometry))

    program = jax.make_jaxpr(find)(jnp.zeros(3), jnp.zeros(3), jnp.int32(0))
    return partial_eval.dce_jaxpr(program.jaxpr, [True])[1][-3]


def require_derivative(job: Readings, walk: Walk) -> None:
    """Raises for a tally whose derivative the grid cannot give."""
    for name in job.tabled:
        tally = job.tallies[name]
        bins, cells = math.prod(tally.shape), job.feeders(walk, tally)
        if job.sublayers is not None and _looks_sideways(tally, walk.geometry):
            cause = "its bins depend on position, and a Slab has no lateral grid"
        elif bins * cells > _LARGEST_TABLE:
            cause = (
                f"its {bins:,} bins times the {cells:,} cells that may feed them are "
                f"more than {_LARGEST_TABLE:,}"
            )
        else:
            continue
        raise NotImplementedError(
            f"Diffusion gives no derivative of this {type(tally).__name__}: {cause}. "
            "Use adjoint=PathReplay()."
        )


def by_table(feeds: Array, whole: Array, change: Array) -> Array:
    """Each bin keeps its share `feeds / whole` of each cell, as the walk found it."""
    shares = feeds.reshape(-1, len(whole)) / jnp.where(whole > 0, whole, 1)[None]
    return jnp.matmul(shares, change, precision="highest")


def _overlap(pixels: int, cells: int) -> Array:
    """The fraction of each cell, by column, that lies in each pixel, by row."""
    edges = np.arange(pixels + 1)[:, None] * cells / pixels
    return jnp.asarray(np.diff(np.clip(edges - np.arange(cells), 0, 1), axis=0), float)


def by_overlap(
    tally: FaceImage, walk: Walk, image: Array, outflow: Array, change: list[Array]
) -> Array:
    """Each pixel changes by the same fraction as the part of the face under it."""
    face, grids = FACES.index(tally.face), face_shapes(walk.geometry.shape)
    start = sum(map(math.prod, grids[:face]))
    flux = outflow[start : start + math.prod(grids[face])].reshape(grids[face])
    rows, columns = map(_overlap, tally.pixels, grids[face])

    def under(field: Array) -> Array:
        return jnp.linalg.multi_dot([rows, field, columns.T], precision="highest")

    expected = under(flux).ravel()
    return jnp.where(expected > 0, image / expected, 1) * under(change[face]).ravel()
