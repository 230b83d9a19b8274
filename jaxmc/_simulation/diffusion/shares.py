"""How the bins of a tally share the light of the cells that feed them."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._internals.jaxprs import arguments_read
from ..._scene import (
    Absorption,
    Event,
    FaceImage,
    FiberDetector,
    Geometry,
    SpatialFrequencyReflectance,
)
from ..._scene.tallies import FACES, FibersOnSkin, Sees, Tally, TimeResolved
from ..._transport.walk import Walk
from .readings import Readings, is_striped, needs_table, steady_part, stripes_at
from .surface import grids, joined, skin_areas, split, tissue_of

# Bins times cells: 128 MB for each copy that the walk keeps.
_LARGEST_TABLE = 2**25


class Cells(NamedTuple):
    """What tallies read: light, or a change of it. A slab's is by sublayer."""

    track: Array
    absorbed: Array
    outflow: list[Array]


Reader = Callable[[Cells], Array]


def _looks_sideways(tally: Tally, geometry: Geometry) -> bool:
    """Whether the bin may depend on x or y."""
    if type(tally) is Absorption:
        return tally._radii is not None

    def find(position: Array, direction: Array, face: Array) -> Array:
        return jnp.asarray(tally.bin(Event(position, direction, face), geometry))

    program = jax.make_jaxpr(find)(jnp.zeros(3), jnp.zeros(3), jnp.int32(0))
    return arguments_read(program)[0]


def _obstacle(tally: Tally, job: Readings, walk: Walk) -> str | None:
    if isinstance(tally, TimeResolved):
        return "it solves for steady and modulated light, and not in time"
    if is_striped(tally) or tally._sees is Sees.TRACK:
        return None
    tally, is_slab = steady_part(tally), job.sublayers is not None
    if needs_table(tally) and len(tally._sums_shape) > 1:
        return "it gives each photon a weight of its own"
    if is_slab and (is_striped(tally) or _looks_sideways(tally, walk.geometry)):
        return "its bins depend on position, and a Slab has no lateral grid"
    bins, cells = math.prod(tally.shape), job.feeders(walk, tally)
    if needs_table(tally) and bins * cells > _LARGEST_TABLE:
        return (
            f"its {bins:,} bins times the {cells:,} cells that may feed them are "
            f"more than {_LARGEST_TABLE:,}"
        )
    return None


def require_derivative(tally: Tally, job: Readings, walk: Walk) -> None:
    """Raises for a tally whose derivative the grid cannot give."""
    if cause := _obstacle(tally, job, walk):
        raise NotImplementedError(
            f"Diffusion gives no derivative of this {type(tally).__name__}: {cause}. "
            "Use adjoint=PathReplay()."
        )


def by_table(tally: Tally, feeds: Array, whole: Array) -> Reader:
    """Each bin keeps the share that the walk gave it of each cell."""
    is_exit = tally._sees is Sees.EXIT
    shares = feeds.reshape(-1, len(whole)) / jnp.where(whole > 0, whole, 1)[None]

    def read(cells: Cells) -> Array:
        light = joined(cells.outflow) if is_exit else cells.absorbed.ravel()
        return jnp.matmul(shares, light, precision="highest")

    return read


def by_geometry(tally: Tally, geometry: Geometry) -> Reader:
    """For a tally that needs no table. It has no noise, but is only roughly scaled."""
    if tally._sees is Sees.TRACK:
        return lambda cells: cells.track.reshape(math.prod(geometry.shape), -1).sum(1)
    if isinstance(tally, FaceImage):
        return _by_pixel(tally, geometry)
    if isinstance(tally, SpatialFrequencyReflectance):
        return _by_stripe(tally, geometry)
    assert isinstance(tally, FiberDetector | FibersOnSkin)
    return _by_fiber(tally, geometry)


def calibrated(
    read: Reader, value: Array, outflow: Array, geometry: Geometry
) -> Reader:
    """Each bin changes by the same fraction as the part of the surface under it."""
    expected = read(Cells(outflow, outflow, split(outflow, geometry)))
    gain = jnp.where(expected > 0, value / expected, 1)
    return lambda cells: gain * read(cells)


def _overlap(pixels: int, cells: int) -> Array:
    """The fraction of each cell, by column, that lies in each pixel, by row."""
    edges = np.arange(pixels + 1)[:, None] * cells / pixels
    return jnp.asarray(np.diff(np.clip(edges - np.arange(cells), 0, 1), axis=0), float)


def _by_pixel(tally: FaceImage, geometry: Geometry) -> Reader:
    face = FACES.index(tally.face)
    grid = [count for axis, count in enumerate(geometry.shape) if axis != face // 2]
    rows, columns = map(_overlap, tally.pixels, grid)

    def read(cells: Cells) -> Array:
        parts = [rows, cells.outflow[face].sum(face // 2), columns.T]
        return jnp.linalg.multi_dot(parts, precision="highest").ravel()

    return read


def _by_stripe(tally: SpatialFrequencyReflectance, geometry: Geometry) -> Reader:
    width, count = geometry._axes[0].widths, geometry.shape[0]
    cosine, _ = stripes_at(
        tally, (jnp.arange(count, dtype=float) + 0.5) * width, geometry
    )
    means = cosine * jnp.sinc(tally.frequencies * width)[:, None]  # over each cell

    def read(cells: Cells) -> Array:
        top = cells.outflow[FACES.index("top")]
        return jnp.matmul(means, top.sum((1, 2)), precision="highest")

    return read


def _by_fiber(tally: FiberDetector | FibersOnSkin, geometry: Geometry) -> Reader:
    """A square of the core's area stands for it, which separates the three axes."""
    if isinstance(tally, FibersOnSkin):
        fibers, tips, outward = tally.fibers, tally.tips, tally.outward.reshape(-1, 3)
    else:
        fibers, tips = tally, tally.position
        faces = tally._faces(geometry).reshape(-1, 1)
        normal = faces // 2 == jnp.arange(3, dtype=jnp.int32)[None]
        outward = jnp.where(normal, jnp.where(faces % 2 == 1, 1.0, -1.0), 0)
    sides = jnp.stack([axis.widths for axis in geometry._axes])
    tips = tips.reshape(-1, 3) / sides[None]
    radius = jnp.broadcast_to(fibers.radius, fibers.shape).reshape(-1, 1)
    half = math.sqrt(math.pi) / 2 * radius / sides[None]

    def shares(face: int, axis: int, count: int) -> Array:
        """Of each cell along an axis, for each fiber."""
        low = jnp.arange(count, dtype=float)[None] - tips[:, axis, None]
        reach = half[:, axis, None]
        if axis != face // 2:
            return jnp.clip(low + 1, -reach, reach) - jnp.clip(low, -reach, reach)
        faces_it = (2 * (face % 2) - 1) * outward[:, axis, None] > 0
        is_near = (geometry._outside is None) | (abs(low + face % 2) < reach + 0.5)
        return (faces_it & is_near).astype(float)

    factors = [
        [shares(face, axis, count) for axis, count in enumerate(grid)]
        for face, grid in enumerate(grids(geometry))
    ]

    def under(outflow: list[Array]) -> Array:
        parts = [
            jnp.einsum("fi,fj,fk,ijk->f", *three, flux, precision="highest")
            for three, flux in zip(factors, outflow, strict=True)
        ]
        return sum(parts[1:], start=parts[0])

    # The cone's share of light that leaves by Lambert's law.
    gain = jnp.minimum(fibers.numerical_aperture / geometry.n_above, 1).ravel() ** 2
    if (tissue := tissue_of(geometry)) is not None:
        # On steps, the square covers more of the skin than the core does.
        areas = [sides.prod() * x for x in skin_areas(geometry, tissue)]
        steps = abs(outward).sum(1) if geometry._planes is None else 1
        gain *= math.pi * radius[:, 0] ** 2 * steps / under(areas)
    return lambda cells: gain * under(cells.outflow)
