"""What every source is."""

import abc
from typing import ClassVar

from jaxtyping import Array

from ..._checks import Checked, Rule
from ..geometry import Geometry

DOWN = (0.0, 0.0, 1.0)
SOME_LIGHT = Rule(lambda power: (power > 0).any(), "above zero somewhere")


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

    def _anchor(self, geometry: Geometry) -> Array | None:
        """A point that settles for all photons whether they come from outside."""
        return None
