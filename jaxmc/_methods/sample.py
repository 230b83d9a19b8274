"""A prediction, made in batches whose spread shows its Monte Carlo noise."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from .._count import PhotonCount
from .._jacobians.linear import FEWEST_PHOTONS, MOST_PHOTONS, call_size
from .._problem import Problem

FEWEST_BATCHES, _MOST_BATCHES = 4, 32
SMALLEST_SAMPLE = FEWEST_BATCHES * FEWEST_PHOTONS
# A smaller batch spends most of its time waiting for its last photon.
_EFFICIENT_BATCH = 128
# Draws of the noise give its size to 18 % and to 4 %. Many data get the fewer, to keep
# a state to about 4 MB for as long as they can.
_FEWEST_DRAWS, _MOST_DRAWS, _DRAWN_ENTRIES = 15, 256, 2**20


class Sample(NamedTuple):
    """An estimate of the model's prediction at one point.

    Attributes:
        point: The unknowns.
        mean: The estimate.
        scatter: Independent draws of its error, scaled to one photon, then zeros.
        draws: How many rows of `scatter` are draws.
        photons: How many went into it.
    """

    point: Array
    mean: Array
    scatter: Array
    draws: Array
    photons: Array

    @staticmethod
    def empty(problem: Problem, point: Array) -> "Sample":
        size = problem.data.size
        rows = min(max(_DRAWN_ENTRIES // size, _FEWEST_DRAWS), _MOST_DRAWS)
        none = jnp.zeros((), jnp.int32)
        return Sample(
            point, jnp.zeros(size), jnp.zeros((rows, size)), none, jnp.zeros(())
        )

    @property
    def errors(self) -> Array:
        """Rows whose outer products sum to the covariance of `mean`."""
        return self.scatter / jnp.sqrt(self.photons * self.draws.astype(float))

    @property
    def deviation(self) -> Array:
        return jnp.sqrt(jnp.sum(self.errors**2, 0))

    def including(self, older: "Sample") -> "Sample":
        """Nearby samples average to one at their mean point, to second order."""
        photons = self.photons + older.photons
        share = older.photons / photons
        rows = jnp.arange(len(self.scatter), dtype=jnp.int32)
        earlier = older.scatter[jnp.maximum(rows - self.draws, 0)]
        return Sample(
            point=self.point + share * (older.point - self.point),
            mean=self.mean + share * (older.mean - self.mean),
            scatter=jnp.where((rows < self.draws)[:, None], self.scatter, earlier),
            draws=jnp.minimum(self.draws + older.draws, len(rows)),
            photons=photons,
        )


def draw(
    problem: Problem, key: PRNGKeyArray, point: Array, photons: Array
) -> tuple[Sample, PhotonCount]:
    """A sample of at most `photons`, and its exact cost."""
    empty = Sample.empty(problem, point)
    rows = len(empty.scatter)
    most = min(_MOST_BATCHES, rows + 1)
    batches = jnp.clip(jnp.floor(photons / _EFFICIENT_BATCH), FEWEST_BATCHES, most)
    batches = jnp.maximum(batches, jnp.ceil(photons / MOST_PHOTONS)).astype(jnp.int32)
    size = call_size(photons, batches)

    def add(batch: Array, sums: tuple) -> tuple:
        mean, scatter, spent = sums
        done = batch.astype(float)
        change = problem.predict(jax.random.fold_in(key, batch), point, size) - mean
        # Helmert's contrasts, which are uncorrelated. The first is zero, and is replaced.
        contrast = change * jnp.sqrt(size.astype(float) * done / (done + 1))
        row = jnp.maximum(batch - 1, 0)
        scatter = jax.lax.dynamic_update_index_in_dim(scatter, contrast, row, 0)
        return mean + change / (done + 1), scatter, spent + size

    first = empty.mean, empty.scatter, PhotonCount.of(0)
    mean, scatter, spent = jax.lax.fori_loop(jnp.int32(0), batches, add, first)
    draws = jnp.minimum(batches - 1, rows)
    return Sample(point, mean, scatter, draws, spent.rounded()), spent
