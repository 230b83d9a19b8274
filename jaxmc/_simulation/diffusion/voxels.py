"""Diffusion through a volume, by finite volumes."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._scene import Geometry
from ..._scene.planes import Plane
from ..._transport.walk import Walk
from .coefficients import Drive, Response, surface_resistance, transport_coefficient
from .conjugate_gradients import solve
from .preconditioner import Layered
from .stencil import Stencil, end_of, pad_along
from .surface import is_bare, planes_of, tissue_of

# The eigenvectors of a longer axis cost more than the rest of a turn.
_LONGEST_TO_DIAGONALIZE = 256
# Of a cell or a face that smooth skin cuts. Less would slow the solve.
_LEAST_SHARE = 0.05


def _on_faces(halves: Array, axis: int) -> Array:
    return pad_along(halves, axis, 1, 0) + pad_along(halves, axis, 0, 1)


def _on_grid(field: Array, shape: tuple[int, ...]) -> Array:
    return field.reshape(shape) if field.ndim else jnp.broadcast_to(field, shape)


def _side(faces: Array, axis: int, high: int) -> Array:
    """Of each cell, the value on its low (0) or high (1) face."""
    return jax.lax.slice_in_dim(faces, high, high + faces.shape[axis] - 1, axis=axis)


def _in_box(geometry: Geometry, n: Array, halves: Array, axis: int) -> Array:
    """The resistance of each face across an axis, from that of each half cell."""
    outside = geometry.n_above if axis == 2 else geometry.n_below
    ends = []
    for end, beyond in ((0, outside), (-1, geometry.n_below)):
        inside = end_of(n, axis, end)
        ratio = (inside if geometry.n.ndim else geometry.n) / beyond
        ends.append(surface_resistance(ratio) / inside**2)
    before = jnp.concatenate([ends[0], halves], axis)
    return before + jnp.concatenate([halves, ends[1]], axis)


def _in_body(tissue: Array, skin: Array, halves: Array, axis: int) -> Array:
    """As `_in_box`. Each cell would have the resistance `skin` on a bare face."""
    touching = _on_faces(tissue.astype(float), axis)
    within, bare = (_on_faces(jnp.where(tissue, x, 0), axis) for x in (halves, skin))
    return jnp.where(touching == 0, jnp.inf, within + jnp.where(touching == 1, bare, 0))


def _apertures(planes: Plane, tissue: Array, axis: int) -> Array:
    """The share of each face across an axis that is tissue, by the cells beside it."""
    low, high = (planes.aperture(2 * axis + side) for side in (0, 1))
    total = pad_along(low, axis, 0, 1) + pad_along(high, axis, 1, 0)
    is_within = _on_faces(tissue.astype(float), axis) == 2
    return jnp.where(is_within, jnp.maximum(total / 2, _LEAST_SHARE), total)


def _filled(field: Array, tissue: Array, axis: int) -> Array:
    """Gives the cells outside the mean of the tissue in their plane, or else of all."""
    others = tuple(i for i in range(3) if i != axis)
    sums = jnp.where(tissue, field, 0).sum(others, keepdims=True)
    counts = tissue.sum(others, float, keepdims=True)
    means = jnp.where(counts > 0, sums / counts, sums.sum() / counts.sum())
    return jnp.where(tissue, field, means)


class Voxels(eqx.Module):
    """The equation for the level `track / (unit n^2)`, which is 0 outside.

    Attributes:
        sides: A voxel's, in that unit of length.
        drag_of_mua: The transport coefficient's derivative by `mua`.
        filled: Each cell's share of tissue, if there is an outside.
        cuts: Where the skin is smooth, each cell's conductance through its plane, and
            the face that this counts for.
        box: The stencil with tissue in every cell, which preconditions that of a body.
        order: The axes, with the one that the preconditioner treats exactly first.
    """

    unit: Array
    sides: Array
    n: Array
    drag_of_mua: Array
    tissue: Array | None
    filled: Array | None
    cuts: tuple[Array, Array] | None
    stencil: Stencil
    box: Stencil
    order: tuple[int, ...] = eqx.field(static=True)
    tolerance: float = eqx.field(static=True)

    def __init__(self, walk: Walk, tolerance: float) -> None:
        geometry, shape = walk.geometry, walk.geometry.shape
        sides = jnp.stack([axis.widths for axis in geometry._axes])
        self.unit, self.tolerance = sides.min(), tolerance
        self.sides, self.tissue = sides / self.unit, tissue_of(geometry)
        # Tissue is layered along z, so that is the axis to treat exactly if we may.
        longest = int(np.argmax(shape))
        exact = longest if shape[longest] > _LONGEST_TO_DIAGONALIZE else 2
        self.order = (exact, *(axis for axis in range(3) if axis != exact))

        # A black voxel's half has the resistance sqrt(3) of a black wall. If it grew
        # with mua, a darker voxel would absorb less.
        share = 1 / jnp.hypot(1, 3**0.5 / 2 * walk.optics.mua * sides.max())
        hindering = walk.optics._replace(mua=share * walk.optics.mua)
        self.drag_of_mua = share**3
        fields = geometry.n, walk.optics.mua, transport_coefficient(hindering)
        n, mua, transport = (self._everywhere(field, shape) for field in fields)
        # A clear cell's D is infinite. But light flies no further than the box's mean
        # chord, 4 V / S, and a D of that size already leaves the surface in control.
        chord = 2 / jnp.sum(self.unit / geometry.size)
        transport = jnp.maximum(transport * self.unit, 1 / (3 * chord))
        halves = [1.5 * side * transport / n**2 for side in self.sides]
        sink = mua * self.unit * n**2

        def stencil(resistances: list[Array]) -> Stencil:
            pairs = zip(self.sides, resistances, strict=True)
            return Stencil(sink, tuple(1 / (side * part) for side, part in pairs))

        box = body = stencil([_in_box(geometry, n, halves[i], i) for i in range(3)])
        self.filled = self.cuts = None
        if self.tissue is not None:
            self.filled = self.tissue.astype(float)
            ratio = (n if geometry.n.ndim else geometry.n) / geometry.n_below
            skin = surface_resistance(ratio) / n**2
            body = stencil(
                [_in_body(self.tissue, skin, halves[i], i) for i in range(3)]
            )
            if (planes := planes_of(geometry)) is not None:
                self.filled *= jnp.maximum(planes.filled, _LEAST_SHARE)
                body, self.cuts = self._cut(body, planes, skin, 3 * transport / n**2)
        self.n, self.box, self.stencil = n, box, body

    def _cut(
        self, steps: Stencil, planes: Plane, skin: Array, resistivity: Array
    ) -> tuple[Stencil, tuple[Array, Array]]:
        """The stencil of cut cells, from that of whole ones."""
        assert self.tissue is not None
        sides = list(self.sides)
        slopes = jnp.stack(list(map(jnp.divide, planes.normal, sides)))
        depth = -planes.height / jnp.where(
            planes.is_cut, jnp.linalg.norm(slopes, axis=0), 1
        )
        # The level at a center in the air is extrapolated, but not too far.
        leak = planes.area(sides) / jnp.maximum(skin + depth * resistivity, skin / 2)
        conductances = tuple(
            whole * _apertures(planes, self.tissue, axis)
            for axis, whole in enumerate(steps.conductances)
        )
        return Stencil(steps.sink * self._share + leak, conductances), (
            leak,
            planes.face(sides),
        )

    @property
    def _share(self) -> Array | float:
        """`filled`, but 1 outside."""
        if self.cuts is None or self.filled is None:
            return 1.0
        return jnp.where(self.filled > 0, self.filled, 1)

    def _everywhere(self, field: Array, shape: tuple[int, ...]) -> Array:
        if self.tissue is None or not field.ndim:
            return _on_grid(field, shape)
        return _filled(field.reshape(shape), self.tissue, self.order[0])

    def respond(
        self, drive: Drive, light: Array | None, wave: Array | None
    ) -> Response:
        """`light` weighs the error, as in `solve`. `wave` is 2 pi f / c."""
        # The flux along each axis that the drag would stop, if the level stayed.
        stopped = [
            conductance
            * _on_faces(
                1.5 * self.sides[axis] / self.n**2 / self._share * drive.drag[axis],
                axis,
            )
            for axis, conductance in enumerate(self.stencil.conductances)
        ]
        power = drive.power
        for axis, flux in enumerate(stopped):
            power += _side(flux, axis, 1) - _side(flux, axis, 0)
        level = self._solve(power, light, wave)
        return Response(
            self.unit * self.n**2 * self._share * level, self._outflow(level, stopped)
        )

    def leak(self, track: Array) -> list[Array]:
        """The power that diffuse light loses through each cell of the surface."""
        return self._outflow(track / (self.unit * self.n**2 * self._share), None)

    def beside_surface(self, field: Array) -> list[Array]:
        """A field of the voxels, on each of the surface's grids."""
        if self.tissue is not None:
            return [field] * 6
        return [end_of(field, axis, end) for axis in range(3) for end in (0, -1)]

    def _outflow(self, level: Array, stopped: list[Array] | None) -> list[Array]:
        def on_surface(faces: Array, face: int) -> Array:
            axis, high = divmod(face, 2)
            if self.tissue is None:
                return end_of(faces, axis, -high)
            return jnp.where(is_bare(self.tissue, face), _side(faces, axis, high), 0)

        outflow = []
        for face, beside in enumerate(self.beside_surface(level)):
            flux = on_surface(self.stencil.conductances[face // 2], face) * beside
            if stopped is not None:
                flux -= (2 * (face % 2) - 1) * on_surface(stopped[face // 2], face)
            if self.cuts is not None:
                flux += jnp.where(self.cuts[1] == face, self.cuts[0], 0) * level
            outflow.append(flux)
        return outflow

    def _solve(self, power: Array, light: Array | None, wave: Array | None) -> Array:
        stencil, box = self.stencil, self.box
        if wave is not None:
            loss = 1j * wave * self.unit * self.n**3
            sink = stencil.sink + loss * self._share
            whole = sink if self.cuts is None else box.sink + loss
            stencil, box = (
                Stencil(sink, stencil.conductances),
                Stencil(whole, box.conductances),
            )
        order = self.order
        stencil, inverse = stencil.transposed(order), Layered.of(box.transposed(order))
        power = power.transpose(order)
        light = None if light is None else light.transpose(order)
        if self.tissue is None:
            level = solve(stencil, inverse, power, light, self.tolerance)
        else:
            mask = self.tissue.astype(float).transpose(order)
            apply, precondition = (
                lambda x, f=f: mask * f(x) for f in (stencil, inverse)
            )
            # The last mask is the first of the transposed solve.
            level = mask * solve(
                apply, precondition, mask * power, light, self.tolerance
            )
        return level.transpose(np.argsort(order))
