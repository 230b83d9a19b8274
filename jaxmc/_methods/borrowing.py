"""The noise of faint predictions, from those of data of about the same size.

A prediction that few photons made is usually too low, and then its spread is too low as
well. Weights from that spread would favor the low ones, and so too clear a medium.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._jacobians.linear import ratio
from .._problem import Data

# Octaves under a leaf's largest datum. All that are fainter share the last.
_OCTAVES = 40
# The relative noise at which half is borrowed. A prediction's own spread biases it by
# about this share of its deviation.
_FAINT = 0.05
# A spread that is this many times its neighbors' is taken as real.
_OUTLIER = 3.0
# The data that the next brighter octave counts for, as the faintest are often alone.
_LENT = 4.0


def _among_alike(sizes: Array, values: Array) -> Array:
    """Each row's mean over the data within about an octave of each one's size."""
    is_sized = sizes > 0
    place = jnp.log2(sizes.max() / jnp.where(is_sized, sizes, sizes.max()))
    place = jnp.minimum(jnp.nan_to_num(place), _OCTAVES)
    low = place.astype(jnp.int32)
    above = place - low.astype(float)
    parts = [(low, 1 - above), (low + 1, above)]
    rows = jnp.where(is_sized[None], jnp.stack([jnp.ones_like(sizes), *values]), 0)
    sums = jnp.zeros((len(rows), _OCTAVES + 2))
    for index, share in parts:
        sums = sums.at[:, index].add(share[None] * rows)

    def lend(brighter: Array, own: Array) -> tuple[Array, Array]:
        both = own + _LENT * brighter
        return (ratio(both, both[:1]),) * 2

    means = jax.lax.scan(lend, jnp.zeros(len(rows)), sums.T)[1].T[1:]
    return sum((share[None] * means[:, i] for i, share in parts), jnp.zeros(()))


def borrowed(
    data: Data, modulus: Array, deviation: Array, unsure: Array
) -> tuple[Array, Array]:
    """The size and the deviation of each prediction, drawn toward those expected."""
    measured = data.modulus(data.values)
    relative = ratio(jnp.stack([modulus, deviation]), measured[None])
    means = [
        _among_alike(
            measured[leaf], jnp.stack([relative[0, leaf], relative[1, leaf] ** 2])
        )
        for leaf, _ in data.leaves
    ]
    level, variance = jnp.concatenate(means, 1)
    share = ratio(variance, variance + (_FAINT * level) ** 2)
    expected = jnp.maximum(jnp.sqrt(variance) * measured, deviation / _OUTLIER)
    # Past a relative noise of 1, most samples miss the photons that make the mean.
    expected *= 1 + ratio(variance, level**2)
    return (
        modulus + share * (level * measured - modulus),
        unsure + share * (expected - unsure),
    )
