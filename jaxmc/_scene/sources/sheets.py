"""Sources that shine from a parallelogram or a line."""

from collections.abc import Iterator
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._checks import DIRECTION, FINITE, NONNEGATIVE, Rule, as_floats, as_shaped
from ..._physics.directions import normalize, on_circle
from ..discrete import Discrete
from ..geometry import Geometry
from .base import DOWN, SOME_LIGHT, AbstractSource, Emission
from .focus import as_focus, focus_rules, focused

# Below this sine, rounding would decide which way is across the slit.
_NOT_PARALLEL = Rule(
    lambda sine: sine > 1e-4,
    "above zero: a slit needs a length, and cannot shine along itself",
)


class _Sheet(AbstractSource):
    corner: Array
    edge1: Array
    edge2: Array
    direction: Array
    focus: Array | None

    def _span(
        self, corner: Any, edge1: Any, edge2: Any, direction: Any, focus: Any
    ) -> None:
        self.corner = as_shaped("corner", corner, (3,))
        self.edge1 = as_shaped("edge1", edge1, (3,))
        self.edge2 = as_shaped("edge2", edge2, (3,))
        self.direction = as_shaped("direction", direction, (3,))
        self.focus = as_focus(focus)

    def _rules(self) -> Iterator[tuple[str, Any, Rule]]:
        yield "corner", self.corner, FINITE
        yield "edge1", self.edge1, FINITE
        yield "edge2", self.edge2, FINITE
        yield "direction", self.direction, DIRECTION
        yield from focus_rules(self.focus)

    def _ray(self, along1: Array, along2: Array) -> tuple[Array, Array]:
        position = self.corner + along1 * self.edge1 + along2 * self.edge2
        offset = (along1 - 0.5) * self.edge1 + (along2 - 0.5) * self.edge2
        return position, focused(self.direction, offset, self.focus)


class Rectangle(_Sheet):
    """A beam that is uniform over a rectangle or any parallelogram.

    Args:
        corner: One corner.
        edge1: The vector from there along one side.
        edge2: The vector along the other.
        direction: Where the light goes.
        focus: How far from the center, along `direction`, the rays meet, or would
            without refraction. If negative, they diverge from that far behind. None
            is a collimated beam.
    """

    n_uniforms: ClassVar[int] = 2

    def __init__(
        self,
        corner: Any,
        edge1: Any,
        edge2: Any,
        direction: Any = DOWN,
        *,
        focus: Any = None,
    ) -> None:
        self._span(corner, edge1, edge2, direction, focus)

    def sample(self, uniforms: Array, geometry: Geometry) -> tuple[Array, Array]:
        return self._ray(uniforms[0], uniforms[1])


class Pattern(_Sheet):
    """An image projected from a rectangle, scaled to unit power.

    Args:
        corner: The outer corner of pixel `[0, 0]`.
        edge1: The side along which the image's first index runs.
        edge2: The side along which its second runs.
        direction: Where the light goes.
        image: The pixels' relative power, a 2-D array. It has derivatives, also where
            it is 0.
        focus: As for a `Rectangle`.
    """

    image: Array

    def __init__(
        self,
        corner: Any,
        edge1: Any,
        edge2: Any,
        direction: Any = DOWN,
        *,
        image: Any,
        focus: Any = None,
    ) -> None:
        self._span(corner, edge1, edge2, direction, focus)
        self.image = as_floats("image", image)
        if self.image.ndim != 2:
            raise ValueError(f"`image` must be 2-D, but has shape {self.image.shape}.")

    def _rules(self) -> Iterator[tuple[str, Any, Rule]]:
        yield from super()._rules()
        yield "image", self.image, NONNEGATIVE
        yield "image", self.image, SOME_LIGHT

    def _strength_fields(self) -> list[Array]:
        return [self.image]

    def _prepared(self, geometry: Geometry) -> AbstractSource:
        return _Pixels(self, Discrete.of(self.image))

    def sample(self, uniforms: Array, geometry: Geometry) -> tuple[Array, Array]:
        return self._prepared(geometry).sample(uniforms, geometry)


class _Pixels(AbstractSource):
    pattern: Pattern
    pixels: Discrete

    def sample(self, uniforms: Array, geometry: Geometry) -> tuple[Array, Array]:
        return self._emit(uniforms, geometry)[:2]

    def _emit(self, uniforms: Array, geometry: Geometry) -> Emission:
        row, column = self.pixels.sample(uniforms[:2])
        rows, columns = self.pattern.image.shape
        ray = self.pattern._ray(
            (row.astype(float) + uniforms[2]) / rows,
            (column.astype(float) + uniforms[3]) / columns,
        )
        return Emission(*ray, element=row * columns + column)


class Slit(AbstractSource):
    """A line that shines uniformly along its length, with a Gaussian spread.

    Args:
        start: One end.
        end: The other.
        direction: Where the light goes. It must not be along the slit.
        spread: The standard deviation of the tangent of a ray's angle to `direction`,
            which for a small spread is the angle in radians. A pair gives it across
            the slit and along it; one number is both.
        focus: How far from the center, along `direction`, the rays meet, or would
            without refraction. If negative, they diverge from that far behind. None
            is a collimated beam.
    """

    n_uniforms: ClassVar[int] = 3
    start: Array
    end: Array
    direction: Array
    spread: Array
    focus: Array | None

    def __init__(
        self,
        start: Any,
        end: Any,
        direction: Any = DOWN,
        *,
        spread: Any = 0.0,
        focus: Any = None,
    ) -> None:
        self.start = as_shaped("start", start, (3,))
        self.end = as_shaped("end", end, (3,))
        self.direction = as_shaped("direction", direction, (3,))
        spread = as_floats("spread", spread)
        if spread.shape not in ((), (2,)):
            raise ValueError(
                f"`spread` must be a number or a pair, but has shape {spread.shape}."
            )
        with jax.ensure_compile_time_eval():
            self.spread = jnp.broadcast_to(spread, (2,))
        self.focus = as_focus(focus)

    def _rules(self) -> Iterator[tuple[str, Any, Rule]]:
        yield "start", self.start, FINITE
        yield "end", self.end, FINITE
        yield "direction", self.direction, DIRECTION
        yield "spread", self.spread, NONNEGATIVE
        yield from focus_rules(self.focus)
        with jax.ensure_compile_time_eval():
            sine = jnp.nan_to_num(jnp.linalg.norm(self._sideways()))
        yield "cross(direction, end - start)", sine, _NOT_PARALLEL

    def _sideways(self) -> Array:
        return jnp.cross(normalize(self.direction), normalize(self.end - self.start))

    def sample(self, uniforms: Array, geometry: Geometry) -> tuple[Array, Array]:
        edge, across = self.end - self.start, normalize(self._sideways())
        axis = focused(self.direction, (uniforms[0] - 0.5) * edge, self.focus)
        axis = normalize(axis)
        # Two normal deviates, by Box and Muller's method.
        size = jnp.sqrt(-2 * jnp.log(uniforms[1]))
        first, second = on_circle(uniforms[2])
        along = jnp.cross(across, axis)
        tilt = self.spread[0] * first * across + self.spread[1] * second * along
        return self.start + uniforms[0] * edge, axis + size * tilt
