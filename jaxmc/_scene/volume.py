"""The voxel medium."""

from collections.abc import Iterator, Sequence
from typing import Any

import jax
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
    is_traced,
    require,
)
from .geometry import Axis, Geometry
from .media import (
    ANISOTROPY,
    HENYEY_GREENSTEIN,
    MOST_CELLS,
    Medium,
    as_shape,
    common_shape,
    scalar_if_uniform,
    shapes_of,
)
from .painting import now_unless_traced, paint
from .phase import AbstractPhaseFunction
from .skin import nearest


def _as_mask(outside: Any) -> Array:
    if getattr(outside, "dtype", None) != np.bool_:
        if is_traced(outside):
            raise TypeError(f"`outside` must hold booleans, not {outside.dtype}.")
        outside = np.asarray(as_floats("outside", outside))
        require("outside", outside, Rule(lambda x: x * x == x, "true or false"))
    with jax.ensure_compile_time_eval():
        return jnp.asarray(outside, bool)


def _blanked(field: Array, outside: Array | None, value: Array | float) -> Array:
    """Files hold all sorts of values outside the tissue, such as NaN or g = 1."""
    if outside is None or field.ndim == 0:
        return field
    with jax.ensure_compile_time_eval():
        return jnp.where(outside, value, field)


def _as_labels(outside: Any) -> np.ndarray:
    if is_traced(outside):
        raise TypeError("`outside` must be plain labels, not traced ones.")
    labels = np.asarray(outside)
    if labels.ndim > 1 or labels.dtype.kind not in "iuf" or (labels % 1 != 0).any():
        raise ValueError(
            "`outside` must be a label or a list of labels, such as 0, not "
            f"{labels.dtype} of shape {labels.shape}."
        )
    return labels.ravel()


class Volume(Medium):
    """A box of voxels, indexed `[x, y, z]`, with a corner at the origin.

    `mua`, `mus`, `g` and `n` are scalars or hold a value for each voxel.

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
        shape: The number of voxels along x, y and z. Needed only if all four
            properties are scalars.
        phase_function: The law of scattering.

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
    ) -> None:
        shapes = shapes_of(mua=mua, mus=mus, g=g, n=n)
        if shape is not None:
            shapes["shape"] = as_shape("shape", shape, 3)
        if outside is not None:
            shapes |= shapes_of(outside=outside)
            if len(shapes["outside"]) != 3:
                raise ValueError(
                    "`outside` must be a 3-D array of booleans, such as labels == 0, "
                    f"but has shape {shapes['outside']}."
                )
        common = common_shape(shapes, 3)
        if common is None:
            raise ValueError(
                "`shape` is needed when mua, mus, g and n are all scalars."
            )
        self.shape = common
        self.spacing = as_floats("spacing", spacing)
        self.n_outside = as_shaped("n_outside", n_outside, ())
        self.outside = mask = None if outside is None else _as_mask(outside)
        self.mua = _blanked(as_floats("mua", mua), mask, 0.0)
        self.mus = _blanked(as_floats("mus", mus), mask, 0.0)
        self.g = _blanked(as_floats("g", g), mask, 0.0)
        self.n = _blanked(as_floats("n", n), mask, 1.0)
        self.phase_function = phase_function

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
    ) -> "Volume":
        """Makes a volume from a segmentation and a table of tissues.

        `mua`, `mus`, `g` and `n` are the table's columns: scalars, or 1-D arrays in
        which entry `i` belongs to label `i`. Gradients reach the first three. Label 0
        is a tissue like any other, unless `outside` names it.

        Args:
            labels: Whole numbers from 0, indexed `[x, y, z]`.
            spacing: As for `Volume`, like `n_outside` and `phase_function`.
            outside: The label, or labels, of voxels that are not tissue. Their rows
                of the table are ignored: the index there is `n_outside`.
        """
        shape = common_shape(shapes_of(labels=labels), 3)
        if shape is None:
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
        unused = _as_labels(() if outside is None else outside)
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
            **voxels,
        )

    @property
    def size(self) -> Array:
        """The box's lengths along x, y and z."""
        return self.spacing * jnp.array(self.shape, float)

    def nearest_skin(self, position: Any) -> tuple[Array, Array]:
        """The nearest point of the surface, and the unit normal into the tissue there.

        The normal of curved skin is averaged over the steps of four voxels around.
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
        if is_traced((points, self.spacing, self.outside)):
            raise TypeError(
                "`nearest_skin` needs a `position`, `spacing` and `outside` that are "
                "not traced. Call it before jit or vmap."
            )
        require("position", points, FINITE)
        with jax.core.eval_context():
            mask = jnp.zeros(self.shape, bool) if self.outside is None else self.outside
            one = jnp.ones(())
            body = Geometry(self._axes(), one, one, one, mask.ravel().astype(jnp.int8))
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

    def _geometry(self) -> Geometry:
        mask = None if self.outside is None else self.outside.ravel().astype(jnp.int8)
        n = self._flat_index(self.outside)
        return Geometry(self._axes(), n, self.n_outside, self.n_outside, mask)

    __repr__ = Medium.__repr__
