"""What all media share, and the layered one."""

import math
import operator
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._checks import NONNEGATIVE, POSITIVE, Checked, Rule, as_floats, as_shaped
from .._internals.tracing import is_traced
from .geometry import Axis, Geometry
from .phase import AbstractPhaseFunction, HenyeyGreenstein

MOST_CELLS = 2**28
# Past this, float32 positions cannot tell a cell from its walls.
MOST_CELLS_ALONG_AN_AXIS = 2**14

ANISOTROPY = Rule(lambda g: abs(g) < 1, "strictly between -1 and 1")
_THICKNESS = Rule(POSITIVE.holds, "finite and positive (1e8 makes a half-space)")
HENYEY_GREENSTEIN = HenyeyGreenstein()


def common_shape(fields: dict[str, Any], ndim: int) -> tuple[int, ...] | None:
    """The shape of the fields that are not scalars, if there are any."""
    shapes = {name: shape for name, shape in fields.items() if shape != ()}
    if not shapes:
        return None
    first, common = next(iter(shapes.items()))
    for name, shape in shapes.items():
        if len(shape) != ndim or min(shape) < 1:
            raise ValueError(
                f"`{name}` must be a scalar or a {ndim}-D array with a value for each "
                f"cell, but has shape {shape}."
            )
        if shape != common:
            raise ValueError(f"`{name}` has shape {shape}, but `{first}` has {common}.")
    if math.prod(common) > MOST_CELLS or max(common) > MOST_CELLS_ALONG_AN_AXIS:
        raise ValueError(
            f"`{first}` has shape {common}, but a medium may have at most "
            f"{MOST_CELLS:,} cells, and {MOST_CELLS_ALONG_AN_AXIS:,} along an axis."
        )
    return common


def shapes_of(**fields: Any) -> dict[str, tuple[int, ...]]:
    # Read before any copy is made, so that a huge array is refused at once.
    return {
        name: value.shape if hasattr(value, "shape") else as_floats(name, value).shape
        for name, value in fields.items()
    }


def scalar_if_uniform(field: Array, ignored: Any = None) -> Array:
    """Spares the walk a look-up. Values where `ignored` is true may differ."""
    if is_traced((field, ignored)) or field.ndim == 0:
        return field
    values = np.asarray(field)
    if ignored is not None:
        values = values[~np.asarray(ignored)]
    first = values.flat[0]
    return as_floats("field", first) if (values == first).all() else field


def _describe(field: Any) -> str:
    if is_traced(field) or not eqx.is_array(field):
        return "traced" if is_traced(field) else repr(field)
    low, high = np.min(np.asarray(field)), np.max(np.asarray(field))
    return f"{low:.4g}" if low == high else f"{low:.4g}..{high:.4g}"


class Medium(Checked):
    """What `Slab` and `Volume` share."""

    mua: Array
    mus: Array
    g: Array
    n: Array
    phase_function: AbstractPhaseFunction
    shape: tuple[int, ...] = eqx.field(static=True)

    def _rules(self) -> Iterator[tuple[str, Any, Rule]]:
        if not isinstance(self.phase_function, AbstractPhaseFunction):
            raise TypeError(
                "`phase_function` must be an instance of jaxmc.AbstractPhaseFunction, "
                f"not {self.phase_function!r}."
            )
        fields = shapes_of(mua=self.mua, mus=self.mus, g=self.g, n=self.n)
        common_shape({"medium": self.shape, **fields}, len(self.shape))
        yield "mua", self.mua, NONNEGATIVE
        yield "mus", self.mus, NONNEGATIVE
        yield "g", self.g, ANISOTROPY
        yield "n", self.n, POSITIVE

    def _layout(self) -> dict[str, Array]:
        """The fields, besides `n`, that `_geometry` is made of."""
        raise NotImplementedError

    def _geometry(self) -> Geometry:
        raise NotImplementedError

    def _in_tissue(self, field: Array, blank: float) -> Array:
        """A field of the cells, freed of what it held outside: NaN, say, or g = 1."""
        return field

    def _optics(self) -> tuple[Array, ...]:
        """`mua`, `mus` and `g`, as the walk must see them."""
        return self.mua, self.mus, self.g

    def _flat_index(self, ignored: Any = None) -> Array:
        n = scalar_if_uniform(self.n, ignored)
        return n.ravel() if n.ndim else n

    def __repr__(self) -> str:
        fields = {"mua": self.mua, "mus": self.mus, "g": self.g, "n": self.n}
        parts = [f"{k}={_describe(v)}" for k, v in (fields | self._layout()).items()]
        parts += ["smooth=True"] * getattr(self, "smooth", False)
        if not isinstance(self.phase_function, HenyeyGreenstein):
            parts.append(f"phase_function={type(self.phase_function).__name__}")
        return f"{type(self).__name__}(shape={self.shape}, {', '.join(parts)})"


class Slab(Medium):
    """Layers of infinite width, stacked along z from 0.

    The first five arguments are scalars or hold a value for each layer.

    Args:
        thickness: In any length unit. A last layer of 1e8 makes a half-space.
        mua: Absorption coefficient, in the inverse of that unit.
        mus: Scattering coefficient, likewise. Not the reduced one.
        g: Anisotropy, between -1 and 1.
        n: Refractive index.
        n_above: Index of the space z < 0.
        n_below: Index of the space under the last layer.
        phase_function: The law of scattering.

    Example:
        ```python
        skin = jaxmc.Slab(thickness=[0.1, 1e8], mua=[0.5, 0.02], mus=10, g=0.8, n=1.4)
        ```
    """

    thickness: Array
    n_above: Array
    n_below: Array

    def __init__(
        self,
        *,
        thickness: Any,
        mua: Any,
        mus: Any,
        g: Any,
        n: Any = 1.0,
        n_above: Any = 1.0,
        n_below: Any = 1.0,
        phase_function: AbstractPhaseFunction = HENYEY_GREENSTEIN,
    ) -> None:
        shapes = shapes_of(thickness=thickness, mua=mua, mus=mus, g=g, n=n)
        self.shape = common_shape(shapes, 1) or (1,)
        self.thickness = as_floats("thickness", thickness)
        self.mua, self.mus = as_floats("mua", mua), as_floats("mus", mus)
        self.g, self.n = as_floats("g", g), as_floats("n", n)
        self.n_above = as_shaped("n_above", n_above, ())
        self.n_below = as_shaped("n_below", n_below, ())
        self.phase_function = phase_function

    @property
    def edges(self) -> Array:
        """The depths of the layers' faces, from 0: one more than there are layers."""
        return jnp.pad(jnp.cumsum(jnp.broadcast_to(self.thickness, self.shape)), (1, 0))

    def _rules(self) -> Iterator[tuple[str, Any, Rule]]:
        yield from super()._rules()
        common_shape({"medium": self.shape, **shapes_of(thickness=self.thickness)}, 1)
        yield "thickness", self.thickness, _THICKNESS
        yield "n_above", self.n_above, POSITIVE
        yield "n_below", self.n_below, POSITIVE

    def _layout(self) -> dict[str, Array]:
        return {
            "thickness": self.thickness,
            "n_above": self.n_above,
            "n_below": self.n_below,
        }

    def _geometry(self) -> Geometry:
        axis = Axis(scalar_if_uniform(self.thickness), self.shape[0])
        return Geometry((axis,), self._flat_index(), self.n_above, self.n_below)

    __repr__ = Medium.__repr__


def as_shape(name: str, shape: Any, ndim: int) -> tuple[int, ...]:
    try:
        counts = tuple(map(operator.index, shape))
    except TypeError:
        counts = ()
    if len(counts) != ndim or min(counts) < 1:
        raise ValueError(f"`{name}` must be {ndim} positive integers, not {shape!r}.")
    return counts
