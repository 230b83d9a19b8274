"""What every source is."""

import abc
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from ..._checks import Checked, Rule
from ..geometry import Geometry, RoundAxis

DOWN = (0.0, 0.0, 1.0)
SOME_LIGHT = Rule(lambda power: (power > 0).any(), "above zero somewhere")


class Emission(NamedTuple):
    """One photon as its source gives it."""

    position: Array
    direction: Array
    # A point that settles for all of a beam's photons whether they come from outside.
    anchor: Array | None = None
    # For each axis, the cell (or -1) and the fraction of the way across it. They are
    # exact where float32 cannot tell the position from a wall.
    cell: Array | None = None
    across: Array | None = None
    element: Array | int = 0  # its index in the source's `_strengths`


def evened(strengths: Array) -> Array:
    """Half as they are, and half equal."""
    return strengths / strengths.sum() + 1 / strengths.size


class AbstractSource(Checked):
    """Subclass this to add a source.

    Attributes:
        n_uniforms: How many random numbers `sample` gets. Set it on the class.
    """

    n_uniforms: ClassVar[int] = 4

    @abc.abstractmethod
    def sample(self, uniforms: Array, geometry: Geometry) -> tuple[Array, Array]:
        """Returns one photon's position and direction, each of shape (3,).

        A photon that starts on or outside the surface shines from outside. The
        direction need not be a unit vector.

        Args:
            uniforms: `n_uniforms` independent random numbers in (0, 1).
            geometry: The medium's size and indices.
        """

    def _prepared(self, geometry: Geometry) -> "AbstractSource":
        """The source with any tables built, once, outside the walk's loop."""
        return self

    def _strength_fields(self) -> list[Array]:
        """Those in which its light is linear, but for the scaling to unit power."""
        return []

    def _strengths(self) -> Array:
        """The relative power of each of its elements, flat."""
        fields = self._strength_fields()
        return fields[0].ravel() if fields else jnp.ones(1)

    @property
    def _elements(self) -> int:
        return eqx.filter_eval_shape(type(self)._strengths, self).size

    def _evened(self) -> "AbstractSource":
        """With some power in each element."""
        return eqx.tree_at(type(self)._strength_fields, self, replace_fn=evened)

    def _anchor(self, geometry: Geometry) -> Array | None:
        return None

    def _round_axis(self, geometry: Geometry) -> RoundAxis | None:
        """On a slab. A user's subclass has none, as it may sample in any way."""
        return None

    @property
    def _draws(self) -> int:
        return self.n_uniforms

    def _emit(self, uniforms: Array, geometry: Geometry) -> Emission:
        sample = self.sample(uniforms, geometry)
        position, direction = (jnp.asarray(part, float) for part in sample)
        if position.shape != (3,) or direction.shape != (3,):
            raise ValueError(
                f"`{type(self).__name__}.sample` must return a position and a "
                f"direction of shape (3,), not {position.shape} and {direction.shape}."
            )
        return Emission(position, direction, self._anchor(geometry))
