"""Sources that shine equally in all directions."""

from collections.abc import Iterator
from typing import Any, ClassVar

import jax.numpy as jnp
from jaxtyping import Array

from ..._checks import FINITE, NONNEGATIVE, Rule, as_floats, as_shaped
from ..._physics.directions import isotropic
from ..discrete import Discrete
from ..geometry import ON_PLANE, Geometry, RoundAxis
from .base import SOME_LIGHT, AbstractSource, Emission


class IsotropicPoint(AbstractSource):
    """A point that shines equally in all directions.

    Args:
        position: The point.
    """

    n_uniforms: ClassVar[int] = 2
    position: Array

    def __init__(self, position: Any) -> None:
        self.position = as_shaped("position", position, (3,))

    def _rules(self) -> Iterator[tuple[str, Any, Rule]]:
        yield "position", self.position, FINITE

    def sample(self, uniforms: Array, geometry: Geometry) -> tuple[Array, Array]:
        return self.position, isotropic(uniforms[0], uniforms[1])

    def _round_axis(self, geometry: Geometry) -> RoundAxis | None:
        is_own = type(self) is IsotropicPoint
        return RoundAxis(self.position[:2], jnp.array(True)) if is_own else None


class EmittingVolume(AbstractSource):
    """Cells that glow, each uniformly and in all directions, scaled to unit power.

    In a slab the light starts on the z axis.

    Args:
        power: Each cell's relative power, in the medium's shape. For a density,
            multiply by the layers' thickness. It has derivatives, also where it is 0.
    """

    n_uniforms: ClassVar[int] = 8
    power: Array

    def __init__(self, power: Any) -> None:
        self.power = as_floats("power", power)

    def _rules(self) -> Iterator[tuple[str, Any, Rule]]:
        yield "power", self.power, NONNEGATIVE
        yield "power", self.power, SOME_LIGHT

    def _strength_fields(self) -> list[Array]:
        return [self.power]

    def _round_axis(self, geometry: Geometry) -> RoundAxis | None:
        is_own = type(self) is EmittingVolume
        return RoundAxis(jnp.zeros(2), jnp.array(True)) if is_own else None

    def _prepared(self, geometry: Geometry) -> AbstractSource:
        if self.power.shape != geometry.shape:
            raise ValueError(
                f"`power` has shape {self.power.shape}, but the medium has "
                f"{geometry.shape}."
            )
        return _Cells(Discrete.of(self.power))

    def sample(self, uniforms: Array, geometry: Geometry) -> tuple[Array, Array]:
        return self._prepared(geometry).sample(uniforms, geometry)


class _Cells(AbstractSource):
    n_uniforms: ClassVar[int] = 8
    cells: Discrete

    def sample(self, uniforms: Array, geometry: Geometry) -> tuple[Array, Array]:
        return self._emit(uniforms, geometry)[:2]

    def _emit(self, uniforms: Array, geometry: Geometry) -> Emission:
        ndim = len(geometry._axes)
        cell, across = self.cells.sample(uniforms[:ndim]), uniforms[3 : 3 + ndim]
        position = [jnp.zeros(())] * (3 - ndim)
        for axis, index, part in zip(geometry._axes, cell, across, strict=True):
            low, high = axis.edge(index), axis.edge(index + 1)
            # Off the walls, for a user's source that calls `sample` and passes it on.
            inner = low * (1 + 2 * ON_PLANE), high * (1 - 2 * ON_PLANE)
            position.append(jnp.clip(low + part * (high - low), *inner))
        direction = isotropic(uniforms[6], uniforms[7])
        place = jnp.stack(cell), across, geometry._flatten(cell)
        return Emission(jnp.stack(position), direction, None, *place)
