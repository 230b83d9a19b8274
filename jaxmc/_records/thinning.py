"""Keeps a fair sample of more photons than there is room for.

Photons fall into strata, by their bin and their launch's group. Each stratum keeps
those of lowest random priority, up to one level for all. So a faint bin loses none, the
groups stay independent, and the sample does not depend on the order of arrival.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from .job import BIN, LAUNCH, PRIORITY, SOURCE, WEIGHT, whole

# Of launches. Their spread gives a standard error to 13 %.
GROUPS = 32
LEAST_CAPACITY, MOST_CAPACITY = 4 * GROUPS, 2**24


def group_of(launch: Any) -> Any:
    """Launches come in pairs whose weights sum to 2."""
    return ((launch >> 1) % GROUPS).astype("int32")


class Strata(NamedTuple):
    """Its methods take rows in NumPy or JAX, as `xp` says.

    Attributes:
        bins: Of one source.
    """

    xp: Any
    sources: int
    bins: int
    capacity: int

    @property
    def _joined(self) -> int:
        """Neighboring bins that share strata, so that each has room for four."""
        return -(-self.sources * self.bins // (self.capacity // LEAST_CAPACITY))

    @property
    def size(self) -> int:
        return -(-self.sources * self.bins // self._joined) * GROUPS

    def _of(self, rows: Any) -> Any:
        """A row that is not in use gets `size`."""
        place = whole(rows[:, SOURCE]) * self.bins + whole(rows[:, BIN])
        stratum = (place // self._joined).astype("int32") * GROUPS
        stratum += group_of(whole(rows[:, LAUNCH]))
        return self.xp.where(rows[:, PRIORITY] > 0, stratum, self.size)

    def counts(self, rows: Any) -> Any:
        size = {"minlength" if self.xp is np else "length": self.size + 1}
        return self.xp.bincount(self._of(rows), **size)[:-1].astype(float)

    def _level(self, counts: Any) -> Any:
        """The most that each may keep, by bisection."""
        xp = self.xp
        level = xp.zeros(())
        for bit in reversed(range(self.capacity.bit_length())):
            fits = xp.minimum(counts, level + 2**bit).sum() <= self.capacity
            level = xp.where(fits, level + 2**bit, level)
        return level

    def thinned(self, rows: Any, counts: Any) -> Any:
        """The rows that stay. In JAX, rows that are not in use follow them.

        Args:
            counts: Of all that each stratum was ever offered.
        """
        xp, strata = self.xp, self._of(rows)
        order = xp.lexsort((rows[:, PRIORITY], strata))
        strata = strata[order]
        ranks = xp.arange(len(rows), dtype="int32") - xp.searchsorted(strata, strata)
        stays = (strata < self.size) & (ranks.astype(float) < self._level(counts))
        if xp is np:
            return rows[order[stays]]
        return _first(stays, rows[order])

    def weights(self, rows: Any, counts: Any) -> Any:
        """Of thinned rows, which stand for all of their strata."""
        factors = self.xp.maximum(counts / self._level(counts), 1)
        strata = self.xp.minimum(self._of(rows), self.size - 1)
        return rows[:, WEIGHT] * factors[strata]


def _first(flags: Any, rows: Any) -> Any:
    places = jnp.nonzero(flags, size=len(rows), fill_value=len(rows))[0]
    return rows.at[places].get(mode="fill", fill_value=0)


def in_use_first(rows: Any) -> Any:
    return _first(rows[:, PRIORITY] > 0, rows)
