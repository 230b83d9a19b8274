"""Any tally, resolved in time or by the frequency of modulation."""

import math
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._checks import FINITE, POSITIVE, Rule, as_row, as_shaped, require_type
from ..._physics.directions import turned_by
from ..bins import Bins
from ..geometry import Geometry, RoundAxis
from .base import Detail, Event, Sees, Tally


class _Resolved(Tally):
    tally: Tally
    c: Array

    def _wrap(self, tally: Tally, c: Any) -> None:
        require_type("tally", tally, Tally, "one tally, such as Fluence()")
        if tally._timed:
            raise ValueError("`tally` is already resolved in time or frequency.")
        self.tally, self.c = tally, as_shaped("c", c, ())

    def _rules(self) -> Iterator[tuple[str, Any, Rule]]:
        yield from self.tally._rules()
        yield "c", self.c, POSITIVE

    @property
    def _sees(self) -> Sees:
        return self.tally._sees

    @property
    def _timed(self) -> bool:
        return True

    @property
    def _steady(self) -> Tally:
        return self.tally

    def _time(self, event: Event) -> Array:
        assert event._path is not None
        return event._path / self.c

    def _prepared(self, geometry: Geometry) -> Tally:
        fitted = self.tally._prepared(geometry)
        return self if fitted is self.tally else eqx.tree_at(_inner, self, fitted)

    def _about(self, axis: RoundAxis) -> Tally:
        return eqx.tree_at(_inner, self, self.tally._about(axis))

    def _shares(self, event: Event, geometry: Geometry) -> Array | None:
        return self.tally._shares(event, geometry)

    def _check_against(self, geometry: Geometry) -> Array | bool:
        return self.tally._check_against(geometry)

    def _details(self, geometry: Geometry) -> list[Detail]:
        return self.tally._details(geometry)

    def _finish_each(self, sums: Array, axis: int, geometry: Geometry) -> Array:
        """The inner tally's result for each index along `axis`, which goes last."""
        return jax.vmap(lambda one: self.tally._finish(one, geometry), axis, -1)(sums)


def _inner(resolved: _Resolved) -> Tally:
    return resolved.tally


class TimeResolved(_Resolved):
    """A tally's response to a pulse at time 0, with a last axis of gates.

    A gate holds the power that arrives in it: divide by its width for a rate. The
    clock starts where a photon leaves its source.

    Args:
        tally: Any tally, your own included, or `Fluence()`.
        edges: The gates' edges. The last may be infinite.
        c: The speed of light in a vacuum, in your units: 299.792458 for mm and ns.
    """

    _gates: Bins

    def __init__(self, tally: Tally, *, edges: Any, c: Any) -> None:
        self._wrap(tally, c)
        self._gates = Bins("edges", edges)

    @property
    def edges(self) -> Array:
        """The gates' edges."""
        return self._gates.edges

    def _rules(self) -> Iterator[tuple[str, Any, Rule]]:
        yield from super()._rules()
        yield from self._gates.rules("edges", signed=True)

    @property
    def shape(self) -> tuple[int, ...]:
        return (*self.tally.shape, self._gates.count)

    @property
    def _sums_shape(self) -> tuple[int, ...]:
        bins, *channels = self.tally._sums_shape
        return (bins * self._gates.count, *channels)

    def bin(self, event: Event, geometry: Geometry) -> Array:
        index = self.tally._bins(event, geometry)
        gate = self._gates.find(self._time(event))
        joint = index * self._gates.count + gate
        if self._sees is Sees.TRACK:
            # A photon changes its cell far more often than its gate, so each gate's
            # cells lie together in memory.
            joint = gate * self.tally._sums_shape[0] + index
        return jnp.where((index >= 0) & (gate >= 0), joint, -1)

    def _weights(self, event: Event, geometry: Geometry) -> Array | None:
        return self.tally._weights(event, geometry)

    def _finish(self, sums: Array, geometry: Geometry) -> Array:
        if self._sees is Sees.TRACK:
            return self._finish_each(sums.reshape(self._gates.count, -1), 0, geometry)
        by_gate = sums.reshape(-1, self._gates.count, *sums.shape[1:])
        return self._finish_each(by_gate, 1, geometry)


class FrequencyResolved(_Resolved):
    """A tally's complex response to modulated light, with a last axis of frequencies.

    Each holds the sum of power times exp(-2 pi i f t). So `abs` is the amplitude,
    and `angle` is minus the phase lag.

    Args:
        tally: Any tally, your own included, or `Fluence()`.
        frequencies: A 1-D array, in cycles for each unit of time: GHz with ns.
        c: The speed of light in a vacuum, in your units: 299.792458 for mm and ns.
    """

    frequencies: Array

    def __init__(self, tally: Tally, *, frequencies: Any, c: Any) -> None:
        self._wrap(tally, c)
        self.frequencies = as_row("frequencies", frequencies)

    def _rules(self) -> Iterator[tuple[str, Any, Rule]]:
        yield from super()._rules()
        yield "frequencies", self.frequencies, FINITE

    @property
    def shape(self) -> tuple[int, ...]:
        return (*self.tally.shape, *self.frequencies.shape)

    @property
    def _sums_shape(self) -> tuple[int, ...]:
        """Channels are the inner tally's, then real and imaginary, then frequencies."""
        bins, *channels = self.tally._sums_shape
        return (bins, math.prod(channels) * 2 * len(self.frequencies))

    def bin(self, event: Event, geometry: Geometry) -> Array:
        return self.tally._bins(event, geometry)

    def _phasors(self, event: Event) -> Array:
        """The real part at each frequency, then the imaginary."""
        return jnp.concatenate(turned_by(-self.frequencies * self._time(event)))

    def _weights(self, event: Event, geometry: Geometry) -> Array:
        phasor = self._phasors(event)
        inner = self.tally._weights(event, geometry)
        return phasor if inner is None else jnp.outer(inner, phasor).ravel()

    def _finish(self, sums: Array, geometry: Geometry) -> Array:
        parts = sums.reshape(*self.tally._sums_shape, 2, len(self.frequencies))
        real, imaginary = (
            self._finish_each(parts[..., part, :], -1, geometry) for part in range(2)
        )
        return jax.lax.complex(real, imaginary)
