"""`Record`: detected photons, and the signals that follow from them."""

from __future__ import annotations  # `help` then shows the short names

import dataclasses
import math
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from .._archive import Format
from .._checks import (
    FINITE,
    NONNEGATIVE,
    POSITIVE,
    Rule,
    as_floats,
    as_row,
    as_shaped,
    require,
)
from .._scene.bins import Bins
from .._simulation.light import Status
from .thinning import GROUPS, group_of

_FORMAT = Format("record", 1)
# Sums are split into up to so many, or float32 would drop the faint photons.
_MOST_COPIES, _ROOM_FOR_COPIES = 1024, 2**20
# Photons times delays or frequencies, at one time.
_AT_ONCE = 2**22


def _spoiler(name: str, value: Array, rule: Rule) -> Array:
    """1 for a good value. A bad one raises, or gives NaN if it is traced."""
    require(name, value, rule)
    return jnp.where(jnp.all(rule.holds(value)), 1, jnp.nan)


def _checked(name: str, value: Array, rule: Rule) -> Array:
    return value * _spoiler(name, value, rule)


def _dot(left: Array, right: Array) -> Array:
    return jnp.matmul(left, right, precision="highest")


class Record(eqx.Module):
    """The photons that a detector saw. `jaxmc.record` makes it.

    It is a pytree, and its methods are plain JAX. Their `mua` is one number, one for
    each region, or None for that of the walk. With a list of sources, their results
    have a first axis for those. `len` gives the number of rows.

    Attributes:
        source: For each photon, the number of its source.
        bin: Its index in the detector's flattened result, leaving out any frequencies.
            Where bins overlap it has one of them at random, and the weight of all. A
            record made under `jit` ends in rows with a bin of -1 and no weight.
        launch: The number of its launch, which split photons share.
        weight: Its share of the source's power, at the walk's absorption.
        position: Where it left, and `direction` which way.
        optical_path: Its sum of length times index. Over c, that is its time.
        path: Its length in each region.
        collisions: Their number in each region.
        momentum_transfer: In each region, its sum of 1 - cos(angle) over collisions.
        detected: How many the detector saw, before any thinning.
        truncated: As in `Light`, like `status`.
    """

    source: Array
    bin: Array
    launch: Array
    weight: Array
    position: Array
    direction: Array
    optical_path: Array
    path: Array
    collisions: Array
    momentum_transfer: Array
    detected: Array
    truncated: Array
    status: Array
    _depth: Array  # the sum of the walk's mua times length
    _channels: Array  # the detector's factors on the weight, if it has any
    _order: Array  # where the result's real and imaginary parts lie in the sums
    _sums_shape: tuple[int, ...] = eqx.field(static=True)

    def __len__(self) -> int:
        return len(self.weight)

    def __hash__(self) -> int:
        """So that `jax.jit` takes its methods."""
        return id(self)

    def __repr__(self) -> str:
        if not eqx.is_array(self.path) or self.path.ndim != 2:
            return eqx.tree_pformat(self)
        shape = self.status.shape + self._order.shape[1:]
        return f"Record({len(self):,} photons, {self.path.shape[1]} regions, {shape=})"

    def measure(self, mua: ArrayLike | None = None) -> Array:
        """The detector's result, as `simulate` would give it."""
        return self._summed(self._weights(mua)[:, None])[..., 0]

    def mean_path(self, mua: ArrayLike | None = None) -> Array:
        """Over the detected weight, with a last axis of regions. NaN with no light."""
        weights = self._weights(mua)[:, None]
        return self._mean(self._summed(weights * self.path), weights)

    def correlation(
        self,
        mua: ArrayLike | None = None,
        *,
        wavenumber: ArrayLike,
        mean_square_displacement: ArrayLike,
    ) -> Array:
        """The field's autocorrelation g1, with a last axis of delays.

        A photon's is `exp(-k^2 sum(squares * momentum_transfer) / 3)`, and g1 is their
        mean over the detected weight: NaN with no light.

        Args:
            mua: As for all methods.
            wavenumber: 2 pi n / wavelength: one number, or one for each region.
            mean_square_displacement: The scatterers', of shape (delays, regions).
        """
        name, regions = "mean_square_displacement", self.path.shape[1]
        squares = as_floats(name, mean_square_displacement)
        if squares.ndim != 2 or squares.shape[1] != regions or not squares.size:
            raise ValueError(
                f"`{name}` must have shape (delays, {regions}), for the regions, but "
                f"has {squares.shape}."
            )
        k = _checked("wavenumber", self._by_region("wavenumber", wavenumber), POSITIVE)
        rates = k[None] ** 2 * _checked(name, squares, NONNEGATIVE) / 3
        weights = self._weights(mua)

        def at(rate: Array) -> Array:
            return weights * jnp.exp(-_dot(self.momentum_transfer, rate))

        return self._mean(self._for_each(at, rates), weights[:, None])

    def time_resolved(
        self, mua: ArrayLike | None = None, *, edges: ArrayLike, c: ArrayLike
    ) -> Array:
        """As `TimeResolved` would give it, with a last axis of gates."""
        gates = Bins("edges", edges)
        times = self.optical_path / _checked("c", as_shaped("c", c, ()), POSITIVE)
        weights = self._weights(mua) + 0 * times
        for name, value, rule in gates.rules("edges", signed=True):
            weights *= _spoiler(name, value, rule)
        return self._summed(weights[:, None], jax.vmap(gates.find)(times), gates.count)

    def frequency_resolved(
        self, mua: ArrayLike | None = None, *, frequencies: ArrayLike, c: ArrayLike
    ) -> Array:
        """As `FrequencyResolved` would give it, with a last axis of frequencies."""
        rates = _checked("frequencies", as_row("frequencies", frequencies), FINITE)
        times = self.optical_path / _checked("c", as_shaped("c", c, ()), POSITIVE)
        weights = self._weights(mua)
        turns = -2 * math.pi * rates
        cosines = self._for_each(lambda x: weights * jnp.cos(x * times), turns)
        sines = self._for_each(lambda x: weights * jnp.sin(x * times), turns)
        if jnp.iscomplexobj(cosines):
            return cosines + 1j * sines
        return jax.lax.complex(cosines, sines)

    def standard_error(self, result: Callable[[Record], PyTree]) -> PyTree:
        """The Monte Carlo error of `result(record)`, such as of a mean path or a fit.

        It is the jackknife over 32 groups of launches, so it allows for split and
        thinned photons. A complex number's holds both parts' in quadrature.
        """
        if not callable(result):
            raise TypeError(
                "`result` must be a function of the record, such as "
                "lambda record: record.measure(mua)."
            )
        groups = group_of(self.launch)

        def without(group: Array) -> PyTree:
            weight = jnp.where(groups == group, 0, self.weight * GROUPS / (GROUPS - 1))
            return result(dataclasses.replace(self, weight=weight))

        def spread(values: Array) -> Array:
            sizes = jnp.abs(values - values.mean(0, keepdims=True))
            unit = sizes.max(0, keepdims=True)  # Faint light's square is no float.
            squares = (sizes / jnp.where(unit == 0, 1, unit)) ** 2
            return unit[0] * jnp.sqrt((GROUPS - 1) * squares.mean(0))

        numbers = jnp.arange(GROUPS, dtype=jnp.int32)
        return jax.tree.map(spread, jax.lax.map(without, numbers))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes an `.npz` file at exactly this path, atomically and without pickle."""
        arrays = {name: np.asarray(getattr(self, name)) for name in _ARRAYS}
        _FORMAT.write(Path(path), {"sums_shape": self._sums_shape}, {"record": arrays})

    @staticmethod
    def load(path: str | os.PathLike[str]) -> Record:
        """Reads what `save` wrote. A damaged or newer file raises `ValueError`."""
        _, header, groups = _FORMAT.read(Path(path))
        try:
            arrays = {name: jnp.asarray(groups["record"][name]) for name in _ARRAYS}
            return Record(**arrays, _sums_shape=tuple(header["sums_shape"]))
        except (KeyError, TypeError) as error:
            raise _FORMAT.damaged(Path(path), error) from None

    def _by_region(self, name: str, value: Any) -> Array:
        array, shape = as_floats(name, value), self.path.shape[1:]
        if array.shape not in ((), shape):
            raise ValueError(
                f"`{name}` must be a scalar or have shape {shape}, for the regions, "
                f"but has {array.shape}. Use jax.vmap for several."
            )
        return array if array.ndim else array[None].repeat(shape[0])

    def _weights(self, mua: Any) -> Array:
        if mua is None:
            return self.weight
        mua = _checked("mua", self._by_region("mua", mua), NONNEGATIVE)
        # As logarithms, since a faint weight's factor may be no float.
        has_weight = self.weight > 0
        logarithm = jnp.log(jnp.where(has_weight, self.weight, 1)) + self._depth
        return jnp.where(
            has_weight, jnp.exp(logarithm - _dot(self.path, mua)), 0 * mua[0]
        )

    def _summed(
        self, values: Array, gate: Array | None = None, gates: int = 1
    ) -> Array:
        """The detector's result for each column of `values`, or else in each gate."""
        bins, sources = self._sums_shape[0], self.status.size
        is_broken = (self.status >= int(Status.MISSED)).reshape(-1, 1, 1)
        index = jnp.where(self.bin >= 0, self.source * bins + self.bin, -1)
        if gate is not None:
            index = jnp.where((index >= 0) & (gate >= 0), index * gates + gate, -1)
        terms = values[:, None]
        if self._channels.shape[1]:
            terms = self._channels[..., None] * terms
        slots = sources * bins * gates
        room = _ROOM_FOR_COPIES // (slots * math.prod(terms.shape[1:]))
        copies = max(min(room, _MOST_COPIES, len(self) // _MOST_COPIES), 1)
        index = index * copies + jnp.arange(len(self), dtype=jnp.int32) % copies
        sums = jax.ops.segment_sum(terms, index, slots * copies)
        sums = sums.reshape(sources * bins, gates, copies, *terms.shape[1:]).sum(2)
        sums = sums.swapaxes(1, 2).reshape(sources, math.prod(self._sums_shape), -1)
        # A NaN must show even in a bin that no photon reached.
        sums *= jnp.where(is_broken | jnp.isnan(values).any(), jnp.nan, 1)
        parts = [sums[:, order] for order in self._order]
        found = jax.lax.complex(*parts) if len(parts) == 2 else parts[0]
        return found if self.status.ndim else found[0]

    def _for_each(self, weights: Callable[[Array], Array], cases: Array) -> Array:
        """The result with the `weights` of each case, which go last."""

        @jax.checkpoint
        def one(case: Array) -> Array:
            return self._summed(weights(case)[:, None])[..., 0]

        at_once = min(max(_AT_ONCE // max(len(self), 1), 1), len(cases))
        return jnp.moveaxis(jax.lax.map(one, cases, batch_size=at_once), 0, -1)

    def _mean(self, sums: Array, weights: Array) -> Array:
        total = self._summed(weights)
        # So that an empty bin spoils no derivative of the others.
        return jnp.where(total == 0, jnp.nan, sums / jnp.where(total == 0, 1, total))


_ARRAYS = [x.name for x in dataclasses.fields(Record) if x.name != "_sums_shape"]
