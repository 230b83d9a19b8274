"""What every tally is. Each bin holds a fraction of the source's power."""

import abc
import enum
import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._checks import Checked
from ..._internals.jaxprs import arguments_read
from ..geometry import Geometry, RoundAxis

FACES = ("-x", "+x", "-y", "+y", "top", "bottom")
TOP, BOTTOM = FACES.index("top"), FACES.index("bottom")


class Event(eqx.Module):
    """One photon leaving the medium, or being partly absorbed. jaxmc makes it.

    Attributes:
        position: Where, of shape (3,).
        direction: The unit direction of travel; after refraction, for an exit.
        face: For an exit, 0 to 5 for the faces -x, +x, -y, +y, top and bottom. On skin
            it is the one that looks most nearly the same way. For absorption, -1.
    """

    position: Array
    direction: Array
    face: Array
    _path: Array | None = None  # length times index, from the source
    _cell: Array | None = None  # flat


class Sees(enum.Enum):
    EXIT = enum.auto()  # the power that leaves
    ABSORPTION = enum.auto()  # mua times weighted track length
    TRACK = enum.auto()


class Detail(NamedTuple):
    """A length that a tally must resolve along some axes."""

    axes: tuple[int, ...]
    length: Array | float


class Tally(Checked):
    """What all tallies share."""

    @property
    @abc.abstractmethod
    def shape(self) -> tuple[int, ...]:
        """The shape of the result."""

    @abc.abstractmethod
    def bin(self, event: Event, geometry: Geometry) -> Array:
        """Returns the event's index in the flattened result, or -1 for none.

        An array of indices adds the power to each of them.
        """

    @property
    @abc.abstractmethod
    def _sees(self) -> Sees: ...

    @property
    def _timed(self) -> bool:
        """Whether it reads the optical path."""
        return False

    @property
    def _steady(self) -> "Tally":
        """Itself, without its time or frequency."""
        return self

    @property
    def _fibers(self) -> tuple[Array, Array] | None:
        """A row for each tip and its radius, if it is made of fibers."""
        return None

    def _reach(self, center: Array) -> Array | None:
        """On a slab, how far from this (x, y) it looks: NaN if that is not known.

        None if its bins do not depend on x and y.
        """
        return jnp.full((), jnp.nan)

    @property
    def _sums_shape(self) -> tuple[int, ...]:
        """What the walk adds up: the bins, and then channels if there are weights."""
        return (math.prod(self.shape),)

    def _bins(self, event: Event, geometry: Geometry) -> Array:
        """`bin`, with -1 for any index that is out of range."""
        index = jnp.asarray(self.bin(event, geometry))
        if not jnp.issubdtype(index.dtype, jnp.integer):
            raise TypeError(
                f"`{type(self).__name__}.bin` must return integers, not {index.dtype}."
            )
        inside = (index >= 0) & (index < self._sums_shape[0])
        return jnp.where(inside, index, -1).astype(jnp.int32)

    def _weights(self, event: Event, geometry: Geometry) -> Array | None:
        """The factor of the power in each channel."""
        return None

    def _shares(self, event: Event, geometry: Geometry) -> Array | None:
        """The factor of the power in each of the event's bins."""
        return None

    def _about(self, axis: RoundAxis) -> "Tally":
        """For light in a slab that may be the same all round a vertical axis."""
        return self

    def _as_seen(self, event: Event, chosen: Array) -> Event:
        """The event that one of its bins counted, which `chosen` marks."""
        return event

    def _finish(self, sums: Array, geometry: Geometry) -> Array:
        """The result, which is linear in the sums."""
        return sums.reshape(self.shape)

    def _prepared(self, geometry: Geometry) -> "Tally":
        """The tally fitted to a medium, once, outside the walk's loop."""
        return self

    def _check_against(self, geometry: Geometry) -> Array | bool:
        """Raises, or returns false if traced, where the tally cannot fit the medium."""
        return True

    def _details(self, geometry: Geometry) -> list[Detail]:
        """A user's tally has no known scale, and may not read the position at all."""

        def find(position: Array) -> Array:
            return self._bins(Event(position, jnp.ones(3), jnp.int32(TOP)), geometry)

        (reads,) = arguments_read(jax.make_jaxpr(find)(jnp.zeros(3)))
        return [Detail((0, 1, 2), math.inf)] if reads else []


class AbstractExitTally(Tally):
    """Subclass this to bin the light that leaves. Specular light is not included.

    Define the property `shape` and the method `bin(event, geometry)`. It returns
    the `Event`'s index in the flattened result, or -1 to leave it out.
    """

    @property
    def _sees(self) -> Sees:
        return Sees.EXIT


class AbstractAbsorptionTally(Tally):
    """Subclass this to bin absorbed power, with the methods of `AbstractExitTally`."""

    @property
    def _sees(self) -> Sees:
        return Sees.ABSORPTION
