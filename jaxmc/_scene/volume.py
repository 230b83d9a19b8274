"""The voxel medium."""

import dataclasses
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._checks import (
    FINITE,
    NONNEGATIVE,
    POSITIVE,
    Rule,
    as_floats,
    as_shaped,
    require,
)
from .._internals.painting import now_unless_traced, paint
from .._internals.tracing import eagerly, is_traced, unfolded
from .geometry import Axis, Geometry
from .media import (
    ANISOTROPY,
    HENYEY_GREENSTEIN,
    MOST_CELLS,
    Medium,
    common_shape,
    scalar_if_uniform,
    shapes_of,
)
from .phase import AbstractPhaseFunction
from .planes import VOID
from .skin import nearest
from .smoothing import Skin
from .voxels import (
    as_distance,
    as_labels,
    as_mask,
    in_tissue,
    may_hold_air,
    require_same_skin,
    skin_of,
    spread,
    voxels_of,
)


class Volume(Medium):
    """A box of voxels, indexed `[x, y, z]`, with a corner at the origin.

    `mua`, `mus`, `g` and `n` are scalars or hold a value for each voxel. An axis of
    length 1 is broadcast, so `mua[:, None]` with `shape` extrudes a plane along y.

    Args:
        spacing: A voxel's side, or its three sides, in any length unit.
        mua: Absorption coefficient, in the inverse of that unit.
        mus: Scattering coefficient, likewise. Not the reduced one.
        g: Anisotropy, between -1 and 1.
        n: Refractive index.
        n_outside: Index of the space around the box, and of the voxels `outside`.
        outside: A boolean array, true in voxels that are not tissue. Their faces are
            the surface: sources enter there, exit tallies see light there, and light
            that leaves ends. Their properties are ignored, and their fluence is 0.
        shape: The number of voxels along x, y and z, if the arrays do not show it.
        phase_function: The law of scattering.
        smooth: Whether the skin is a smooth surface through the voxels, as a curved
            body needs. Voxels `outside` that it cuts take the properties of the nearest
            tissue, and a cut voxel's fluence counts its air as dark.
        signed_distance: Each voxel's center's from the skin, positive outside. It
            makes the skin smooth, more exactly than a mask, and stands for `outside`.

    Example:
        ```python
        mua = np.full((20, 20, 10), 0.01)
        mua[8:12, :, 4:6] = 0.4  # a vessel along y
        tissue = jaxmc.Volume(spacing=0.5, mua=mua, mus=10, g=0.9, n=1.4)
        ```
    """

    spacing: Array
    n_outside: Array
    outside: Array | None
    smooth: bool = eqx.field(static=True)
    _skin: Skin | None

    def __init__(
        self,
        *,
        spacing: Any,
        mua: Any,
        mus: Any,
        g: Any,
        n: Any = 1.0,
        n_outside: Any = 1.0,
        shape: Sequence[int] | None = None,
        outside: Any = None,
        phase_function: AbstractPhaseFunction = HENYEY_GREENSTEIN,
        smooth: bool = False,
        signed_distance: Any = None,
    ) -> None:
        if not isinstance(smooth, bool | np.bool_):
            raise TypeError(
                f"`smooth` must be True or False, not {type(smooth).__name__}. An "
                "array of distances goes in `signed_distance`."
            )
        mua, mus, g, n, outside, signed_distance = unfolded(
            (mua, mus, g, n, outside, signed_distance), traced=True
        )
        shapes = shapes_of(mua=mua, mus=mus, g=g, n=n)
        if outside is not None:
            shapes |= shapes_of(outside=outside)
            if len(shapes["outside"]) != 3 and not (shapes["outside"] and shape):
                raise ValueError(
                    "`outside` must be a 3-D array of booleans, such as labels == 0, "
                    f"but has shape {shapes['outside']}."
                )
        if signed_distance is not None:
            shapes |= shapes_of(signed_distance=signed_distance)
        common = voxels_of(shapes, shape)
        if common is None:
            raise ValueError(
                "`shape` is needed when mua, mus, g and n are all scalars."
            )
        self.shape = common
        self.spacing = as_floats("spacing", spacing)
        self.n_outside = as_shaped("n_outside", n_outside, ())
        self.smooth = bool(smooth) or signed_distance is not None
        mask = None if outside is None else spread(as_mask(outside), common)
        distance = None
        if signed_distance is not None:
            distance = as_distance(signed_distance, common)
            with now_unless_traced(distance):
                mask = distance > 0 if mask is None else mask
        self.outside = mask
        self._skin = (
            skin_of(mask, distance) if self.smooth and mask is not None else None
        )
        if self._skin is not None and distance is not None and outside is not None:
            require_same_skin(mask, self._skin, distance)  # type: ignore[arg-type]
        fields = {"mua": mua, "mus": mus, "g": g, "n": n}
        self.mua, self.mus, self.g, self.n = (
            in_tissue(spread(as_floats(name, x), common), mask, self._skin, name == "n")
            for name, x in fields.items()
        )
        self.phase_function = phase_function
        if self.smooth and mask is None and may_hold_air(self.mus, self.n):
            message = (
                "`smooth` acts only on the skin of voxels `outside`, and none are."
            )
            warnings.warn(message, stacklevel=3)

    @classmethod
    def from_labels(
        cls,
        labels: Any,
        *,
        spacing: Any,
        mua: Any,
        mus: Any,
        g: Any,
        n: Any = 1.0,
        n_outside: Any = 1.0,
        outside: Any = None,
        phase_function: AbstractPhaseFunction = HENYEY_GREENSTEIN,
        shape: Sequence[int] | None = None,
        smooth: bool = False,
        signed_distance: Any = None,
    ) -> "Volume":
        """Makes a volume from a segmentation and a table of tissues.

        `mua`, `mus`, `g` and `n` are the table's columns: scalars, or 1-D arrays in
        which entry `i` belongs to label `i`. Gradients reach the first three. Label 0
        is a tissue like any other, unless `outside` names it.

        Args:
            labels: Whole numbers from 0, indexed `[x, y, z]`.
            spacing: As for `Volume`, like `n_outside` and the last four.
            outside: The label, or labels, of voxels that are not tissue. Their rows
                of the table are ignored: the index there is `n_outside`.
        """
        shape = voxels_of(shapes_of(labels=labels), shape)
        if shape is None or not np.ndim(labels):
            raise ValueError("`labels` must be a 3-D array, not a scalar.")
        columns = {"mua": mua, "mus": mus, "g": g, "n": n}
        table = {name: as_floats(name, column) for name, column in columns.items()}
        (tissues,) = common_shape(shapes_of(**table), 1) or (MOST_CELLS,)
        rules = {
            "mua": NONNEGATIVE,
            "mus": NONNEGATIVE,
            "g": ANISOTROPY,
            "n": POSITIVE,
        }
        unused = as_labels(() if outside is None else outside)
        known = Rule(
            lambda label: (label >= 0) & (label < tissues) & (label % 1 == 0),
            f"a row of the table, from 0 to {tissues - 1}",
        )
        require("outside", unused, known)
        for name, rule in rules.items():
            column = table[name]
            ignored = np.isin(np.arange(column.size), unused) & (column.ndim > 0)
            ignored = ignored.reshape(column.shape)
            if not is_traced(column):  # 0.5 is a valid value of each
                require(name, np.where(ignored, 0.5, np.asarray(column)), rule)
            if not ignored.all():
                table[name] = scalar_if_uniform(column, ignored)
        labels = as_floats("labels", labels)
        require("labels", labels, known)
        with now_unless_traced(labels):
            rows = jnp.where(known.holds(labels), labels, tissues).astype(jnp.int32)
            voxels: dict[str, Any] = {}
            if outside is not None:
                voxels["outside"] = jnp.isin(rows, unused.astype(np.int32))
        for name, column in table.items():
            voxels[name] = paint(column, rows) if column.ndim else column
        return cls(
            spacing=spacing,
            n_outside=n_outside,
            shape=shape,
            phase_function=phase_function,
            smooth=smooth,
            signed_distance=signed_distance,
            **voxels,
        )

    @property
    def size(self) -> Array:
        """The box's lengths along x, y and z."""
        return self.spacing * jnp.array(self.shape, float)

    def nearest_skin(self, position: Any) -> tuple[Array, Array]:
        """The nearest point of the surface, and the unit normal into the tissue there.

        Unless it is `smooth`, the normal is averaged over the steps four voxels around.
        So `Pencil(*volume.nearest_skin(point))` shines straight in.

        Args:
            position: A point, or an array of shape (points, 3). It cannot be traced,
                nor can `spacing` or `outside`.

        Returns:
            Positions and directions, each in the shape of `position`.
        """
        points = as_floats("position", position)
        if points.ndim not in (1, 2) or points.shape[-1] != 3 or not points.size:
            raise ValueError(
                f"`position` must have shape (3,) or (points, 3), not {points.shape}."
            )
        if is_traced((points, self.spacing, self.outside, self._skin)):
            raise TypeError(
                "`nearest_skin` needs a `position`, `spacing` and `outside` that are "
                "not traced. Call it before jit or vmap."
            )
        require("position", points, FINITE)
        with eagerly():
            one, none = jnp.ones(()), jnp.zeros(self.shape, jnp.int8).ravel()
            body = self._with_skin(Geometry(self._axes(), one, one, one, none))
            found, inward = nearest(body, np.asarray(points).reshape(-1, 3))
            return found.reshape(points.shape), inward.reshape(points.shape)

    def _rules(self) -> Iterator[tuple[str, Any, Rule]]:
        yield from super()._rules()
        if np.shape(self.spacing) not in ((), (3,)):
            raise ValueError(
                "`spacing` must be a scalar or three numbers, but has shape "
                f"{np.shape(self.spacing)}."
            )
        yield "spacing", self.spacing, POSITIVE
        yield "n_outside", self.n_outside, POSITIVE
        if self.outside is not None:
            if self.outside.shape != self.shape or self.outside.dtype != bool:
                raise ValueError(f"`outside` must be booleans of shape {self.shape}.")
            if not is_traced(self.outside) and np.asarray(self.outside).all():
                raise ValueError(
                    "`outside` is true in every voxel: there is no tissue."
                )

    def _layout(self) -> dict[str, Array]:
        layout = {"spacing": self.spacing, "n_outside": self.n_outside}
        return layout if self.outside is None else layout | {"outside": self.outside}

    def _axes(self) -> tuple[Axis, ...]:
        sides = tuple(self.spacing) if self.spacing.ndim else (self.spacing,) * 3
        return tuple(map(Axis, sides, self.shape))

    def _in_tissue(self, field: Array, blank: float) -> Array:
        return in_tissue(field, self.outside, self._skin, blank)

    def _optics(self) -> tuple[Array, ...]:
        fields = super()._optics()
        # Again, as `eqx.tree_at` skips the constructor.
        return (
            fields
            if self._skin is None
            else tuple(self._in_tissue(x, 0) for x in fields)
        )

    def _with_skin(self, box: Geometry) -> Geometry:
        if self.outside is None:
            return box
        planes = None if self._skin is None else self._skin.words.ravel()
        void = self.outside.ravel() if planes is None else planes == VOID
        return dataclasses.replace(box, _outside=void.astype(jnp.int8), _planes=planes)

    def _geometry(self) -> Geometry:
        n = self._flat_index(self.outside)
        return self._with_skin(
            Geometry(self._axes(), n, self.n_outside, self.n_outside)
        )

    __repr__ = Medium.__repr__
