"""A prediction, made in batches whose spread shows its Monte Carlo noise."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from .._count import PhotonCount
from .._jacobians.linear import FEWEST_PHOTONS, MOST_PHOTONS, call_size
from .._problem import Problem

FEWEST_BATCHES = 4
# Each waits for its last photon. A pool of ten samples has a hundred draws from these.
_MOST_BATCHES = 12
SMALLEST_SAMPLE = FEWEST_BATCHES * FEWEST_PHOTONS
# A smaller batch spends most of its time waiting for its last photon.
_EFFICIENT_BATCH = 512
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
    problem: Problem,
    key: PRNGKeyArray,
    point: Array,
    photons: Array,
    grain: Array,
    coarsest: Array,
) -> tuple[Sample, PhotonCount, Array]:
    """A sample of about `photons`, its exact cost, and the grain.

    The grain multiplies the fewest photons of any call. A `forward` that shares them
    among many simulations is NaN with too few, so a grain of 0, which is not yet known,
    is first raised until the smallest sample is finite, or up to `coarsest`.
    """

    def attempt(loop: tuple) -> tuple:
        _, is_known, grain, _, spent = loop
        size = jnp.maximum(jnp.where(is_known, photons, 0), grain * SMALLEST_SAMPLE)
        sample, cost = _draw(
            problem, jax.random.fold_in(key, spent.low), point, size, grain
        )
        serves = is_known | jnp.isfinite(sample.mean).all() | (2 * grain > coarsest)
        return (
            ~is_known,
            serves,
            jnp.where(serves, grain, 2 * grain),
            sample,
            spent + cost,
        )

    empty, none = Sample.empty(problem, point), PhotonCount.of(0)
    first = jnp.array(True), grain > 0, jnp.maximum(grain, 1), empty, none
    _, _, grain, sample, spent = jax.lax.while_loop(
        lambda loop: loop[0], attempt, first
    )
    return sample, spent, grain


def _draw(
    problem: Problem, key: PRNGKeyArray, point: Array, photons: Array, grain: Array
) -> tuple[Sample, PhotonCount]:
    """A sample of at most `photons`, and its exact cost."""
    empty = Sample.empty(problem, point)
    rows = len(empty.scatter)
    # With many data the weights need all their draws from each sample.
    most = _MOST_BATCHES if rows == _MOST_DRAWS else _FEWEST_DRAWS + 1
    smallest = jnp.maximum(_EFFICIENT_BATCH, grain * FEWEST_PHOTONS)
    batches = jnp.clip(jnp.floor(photons / smallest), FEWEST_BATCHES, most)
    batches = jnp.maximum(batches, jnp.ceil(photons / MOST_PHOTONS)).astype(jnp.int32)
    size = call_size(photons, batches)

    def add(batch: Array, sums: tuple) -> tuple:
        mean, scatter, spent = sums
        done = batch.astype(float)
        change = problem.predict(jax.random.fold_in(key, batch), point, size) - mean
        # Helmert's contrasts, which are uncorrelated. The first, 0, is replaced.
        contrast = change * jnp.sqrt(size.astype(float) * done / (done + 1))
        row = jnp.maximum(batch - 1, 0)
        scatter = jax.lax.dynamic_update_index_in_dim(scatter, contrast, row, 0)
        return mean + change / (done + 1), scatter, spent + size

    first = empty.mean, empty.scatter, PhotonCount.of(0)
    mean, scatter, spent = jax.lax.fori_loop(jnp.int32(0), batches, add, first)
    draws = jnp.minimum(batches - 1, rows)
    return Sample(point, mean, scatter, draws, spent.rounded()), spent
