"""A Monte Carlo mean, made in batches whose spread shows its error."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .numerics import norm, ratio

# For one call: few enough for an int32.
MOST_PHOTONS = 10**9
# Each call waits for its last photon. This many give a spread to 18 %.
_MOST_BATCHES = 16


class Estimate(NamedTuple):
    """Attributes:
    mean: The estimate.
    draws: Independent draws of its error, scaled to one photon, newest first.
    shares: What each draw counts for. Unused rows have 0.
    photons: What the mean is worth.
    """

    mean: Array
    draws: Array
    shares: Array
    photons: Array

    @staticmethod
    def empty(shape: tuple[int, ...], rows: int) -> "Estimate":
        zeros = jnp.zeros((rows, *shape))
        return Estimate(jnp.zeros(shape), zeros, jnp.zeros(rows), jnp.zeros(()))

    @property
    def errors(self) -> Array:
        """Rows whose outer products sum to the covariance of `mean`."""
        factors = jnp.sqrt(ratio(self.shares, self.photons * self.shares.sum()))
        return jax.vmap(jnp.multiply)(factors, self.draws)

    @property
    def deviation(self) -> Array:
        return norm(self.errors)

    def faded(self, share: Array) -> "Estimate":
        """The same, counting for less in a pool."""
        return self._replace(shares=share * self.shares, photons=share * self.photons)

    def including(self, older: "Estimate") -> "Estimate":
        """Pools a fresh estimate with an older one."""
        photons = self.photons + older.photons
        # Rolled so that the oldest rows, which drop out, lie under the fresh ones.
        count, is_fresh = jnp.count_nonzero(self.shares), self.shares > 0
        draws = jnp.roll(older.draws, count, 0)
        change = ratio(older.photons, photons) * (older.mean - self.mean)
        return Estimate(
            mean=self.mean + jnp.where(older.photons > 0, change, 0),
            draws=jax.vmap(jnp.where)(is_fresh, self.draws, draws),
            shares=jnp.where(is_fresh, self.shares, jnp.roll(older.shares, count)),
            photons=photons,
        )


def split(photons: Array, fewest: int, efficient: Any) -> tuple[Array, Array]:
    """The number and size of batches. Past the `fewest`, each is `efficient`."""
    batches = jnp.clip(jnp.floor(photons / efficient), fewest, _MOST_BATCHES)
    batches = jnp.maximum(batches, jnp.ceil(photons / MOST_PHOTONS))
    return batches.astype(jnp.int32), call_size(photons / batches)


def call_size(photons: Array) -> Array:
    return jnp.clip(jnp.floor(photons), 1, MOST_PHOTONS).astype(jnp.int32)


def estimate(
    batch: Callable[[Array], Array], batches: Array, photons: Array, like: Estimate
) -> Estimate:
    """The mean of `batch(index)`, each of which is worth `photons`."""

    def add(index: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
        done, change = index.astype(float), batch(index) - sums[0]
        # Helmert's contrasts, which are uncorrelated. The first, 0, is replaced.
        contrast = change * jnp.sqrt(photons * done / (done + 1))
        row = jnp.maximum(index - 1, 0)
        draws = jax.lax.dynamic_update_index_in_dim(sums[1], contrast, row, 0)
        return sums[0] + change / (done + 1), draws

    zeros = jnp.zeros_like(like.mean), jnp.zeros_like(like.draws)
    mean, draws = jax.lax.fori_loop(jnp.int32(0), batches, add, zeros)
    shares = jnp.arange(len(draws), dtype=jnp.int32) < batches - 1
    return Estimate(mean, draws, shares.astype(float), photons * batches.astype(float))
