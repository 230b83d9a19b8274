"""The walk that notes each detected photon's way through the regions, as one row."""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._internals.arithmetic import once
from .._physics.streams import Purpose, side_uniform
from .._scene.geometry import look_up
from .._scene.tallies import Tally
from .._transport.forward import exit_hits
from .._transport.job import Deposits, Job
from .._transport.log import Rows
from .._transport.step import Flight, step
from .._transport.sums import Deposit
from .._transport.walk import CUT, IN_TISSUE, Optics, Photon, Walk

# A row's columns. An integer takes two, since a float32 holds only 24 bits. Then come
# three for each region, and the tally's channels.
PRIORITY, WEIGHT, DEPTH, OPTICAL_PATH = range(4)
BIN, LAUNCH, SOURCE = slice(4, 6), slice(6, 8), slice(8, 10)
POSITION, DIRECTION, FIXED_COLUMNS = slice(10, 13), slice(13, 16), 16
# Of one stretch's log, which then takes 16 MB and a few percent of the time.
_LOGGED_NUMBERS = 2**22
# LLVM leaves a shorter row unvectorized, so fewer regions have a scalar each.
_SHORTEST_ROW = 32


def _in_two(number: Array) -> Array:
    number = number.astype(jnp.uint32)
    return jnp.stack([number >> 16, number & 0xFFFF]).astype(float)


def whole(columns: Any) -> Any:
    """The integers in a pair of columns, by NumPy or JAX."""
    high, low = (columns[:, i].astype("int32").astype("uint32") for i in range(2))
    return high << 16 | low


class _Memory(NamedTuple):
    # The path, collisions and momentum transfer, each as one row or as scalars.
    regions: tuple[tuple[Array, ...], ...]
    depth: Array  # the sum of mua times path
    launch: Array


class Recording(Job):
    """Attributes:
    labels: Each cell's region, flat.
    source: The number of the source.
    """

    detector: Tally
    labels: Array
    source: Array
    regions: int = eqx.field(static=True)

    @property
    def log(self) -> Rows:
        _, *channels = self.detector._sums_shape
        columns = FIXED_COLUMNS + 3 * self.regions + sum(channels)
        return Rows(2 ** int(math.log2(max(_LOGGED_NUMBERS // columns, 2))), columns)

    def shapes(self, walk: Walk) -> dict[Any, tuple[int, ...]]:
        return {"rows": self.log, "totals": (1, 3)}

    def begin(self, walk: Walk, photon: Photon, specular: Array) -> _Memory:
        # A guided walk copies its memory to a stack, which is quicker by rows.
        is_row = self.regions >= _SHORTEST_ROW or walk.guide is not None
        zeros = tuple(map(jnp.zeros, [self.regions] if is_row else [()] * self.regions))
        return _Memory((zeros,) * 3, jnp.zeros(()), jnp.uint32(0))

    def labeled(self, memory: _Memory, number: Array, element: Array) -> _Memory:
        return memory._replace(launch=number)

    def advance(
        self, walk: Walk, photon: Photon, memory: _Memory
    ) -> tuple[Photon, _Memory, Deposits]:
        cell = walk.flat_cell(photon)
        optics = walk.optics_at(cell)
        moved, flight = step(walk, photon, optics)
        return moved, self.after(photon, flight, cell, optics, memory), {}

    def after(
        self,
        photon: Photon,
        flight: Flight,
        cell: Array,
        optics: Optics,
        memory: _Memory,
    ) -> _Memory:
        """The memory, once the photon has made this flight."""
        length = flight.decay.length
        if photon.passage is not None:
            length = jnp.where(photon.passage.phase == IN_TISSUE, length, 0)
        turn = jnp.where(flight.scattered, 1 - flight.cosine, 0)
        amounts = map(once, (length, flight.scattered.astype(float), turn))
        here = once(look_up(self.labels, cell))

        def added(totals: tuple[Array, ...], amount: Array) -> tuple[Array, ...]:
            numbers = np.arange(self.regions, dtype=np.int32)
            pairs = zip(totals, numbers.reshape(-1, *totals[0].shape), strict=True)
            return tuple(x + jnp.where(which == here, amount, 0) for x, which in pairs)

        regions = tuple(map(added, memory.regions, amounts))
        depth = memory.depth + optics.mua * length
        return _Memory(regions, depth, memory.launch)

    def settle(
        self, walk: Walk, photon: Photon, fate: Array, memory: _Memory
    ) -> tuple[_Memory, Deposits]:
        bins, channels, shares = exit_hits({0: self.detector}, walk, photon, fate)[0]
        shares = jnp.where(bins >= 0, 1.0 if shares is None else shares, 0).ravel()
        chosen = _one_of(shares, side_uniform(photon.stream, Purpose.BIN))
        index = jnp.sum(jnp.where(chosen, bins.ravel(), 0), dtype=jnp.int32)
        weight = photon.weight * shares.sum()
        event = self.detector._steady._as_seen(walk.event(photon, fate), chosen)
        # The priority is above zero, which marks a row that is in use.
        priority = 1 + side_uniform(photon.stream, Purpose.THINNING)
        row = [
            jnp.stack([priority, weight, memory.depth, photon.path]),  # type: ignore[list-item]
            *map(_in_two, (index, memory.launch, self.source)),
            *(event.position, event.direction, *map(jnp.hstack, memory.regions)),
            *([] if channels is None else [channels]),
        ]
        is_seen = weight > 0
        truncated = jnp.where(fate == CUT, photon.weight, 0)
        broken = jnp.isnan(photon.weight) & (fate >= 0)
        totals = jnp.stack([is_seen.astype(float), truncated, broken.astype(float)])
        return memory, {
            "rows": Deposit(jnp.where(is_seen, 0, -1), tuple(row)),
            "totals": Deposit(None, totals),
        }


def _one_of(shares: Array, uniform: Array) -> Array:
    """Marks one, with a chance in proportion to its share."""
    if shares.size == 1:
        return shares > 0
    ends, numbers = jnp.cumsum(shares), jnp.arange(shares.size, dtype=jnp.int32)
    may_be = (shares > 0) & (ends >= uniform * ends[-1])
    return numbers == jnp.min(jnp.where(may_be, numbers, shares.size))
