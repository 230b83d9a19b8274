"""How the Gauss-Newton methods weigh the distance from a prediction to the data."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from .._jacobians.estimate import Estimate
from .._jacobians.numerics import dot, norm, ratio, rounding
from .._problem import Data
from .settings import Settings


class Loss(NamedTuple):
    """Half the squared residual less our noise, that noise, and a standard error."""

    value: Array
    noise: Array
    error: Array

    @staticmethod
    def of(residual: Array, errors: Array) -> "Loss":
        noise = jnp.sum(errors**2) / 2
        return Loss(
            jnp.sum(residual**2) / 2 - noise,
            noise,
            jnp.linalg.norm(dot(errors, residual)),
        )


class Weights(NamedTuple):
    """The weights of the residuals, frozen at one prediction.

    Far from the data d, light is exponential in the unknowns, so a fit compares

        root * unit * (asinh(f / knee) - asinh(d / knee)),

    a logarithm that takes zero and either sign. Noise biases that, so near the data it
    compares `root * (f - d)`.

    Attributes:
        root: The square roots of the weights.
        unit: The size of each datum.
        noise: The data's weighted deviation; if it is not known, up to a factor.
        ours: Our own weighted deviation, smoothed over the data.
        prior: The weight of the prior's residuals: the data's typical deviation.
    """

    root: Array
    unit: Array
    knee: Array
    noise: Array
    ours: Array
    prior: Array
    is_linear: Array

    @property
    def level(self) -> Array:
        """The residual of a datum that is wrong by its own size."""
        return self.root * self.unit

    def slope(self, prediction: Array) -> Array:
        """The derivative of `residual`."""
        curved = self.level / jnp.hypot(prediction, self.knee)
        return jnp.where(self.is_linear, self.root, curved)

    def residual(self, data: Data, prediction: Array) -> Array:
        both = jnp.arcsinh(jnp.stack([prediction, data.values]) / self.knee[None])
        curved = self.level * (both[0] - both[1])
        return jnp.where(self.is_linear, self.root * (prediction - data.values), curved)

    def errors(self, sample: Estimate) -> Array:
        """`sample.errors`, as errors of the residual."""
        return (
            sample.errors * self.slope(jnp.hypot(sample.mean, sample.deviation))[None]
        )

    def loss(self, data: Data, sample: Estimate) -> Loss:
        return Loss.of(self.residual(data, sample.mean), self.errors(sample))

    @property
    def loss_of_rounding(self) -> Array:
        return jnp.sum((rounding() * self.level) ** 2) / 2


def weigh(
    data: Data, pool: Estimate, deviation: Array, is_late: Array, settings: Settings
) -> tuple[Weights, Array]:
    """The weights, and whether the prediction is near the data or it `is_late`.

    Args:
        deviation: The factor on the data's noise that the residuals last showed.
    """
    measured = data.modulus(data.values)
    floor = jnp.hypot(settings.knee * measured, _additive_floor(data))
    sizes = jnp.hypot(measured, floor)
    smoothed, share = _smoothed(data, pool, sizes, settings.faint)
    knee = jnp.hypot(floor, smoothed)
    size, datum = (jnp.hypot(x, knee) for x in (data.modulus(pool.mean), measured))
    # Or a prediction that is near its datum by luck would outweigh the others, and
    # every new sample would seem worse than this one.
    steady = size ** (1 - share) * _laws(data, sizes, size) ** share

    def weights(is_linear: Array) -> Weights:
        # Weights from noisy data would favor the low ones; the cap limits outliers.
        unit = jnp.where(is_linear, jnp.maximum(size, datum / 2), datum)
        ours = smoothed * jnp.where(is_linear, 1, datum / steady)
        root, noise = data.root, data.used.astype(float)
        if data.poisson:
            counts = expected_counts(data, pool.mean)
            root /= jnp.sqrt(jnp.where(is_linear, counts, jnp.maximum(data.values, 1)))
        if data.noise_is_known:
            noise /= jnp.hypot(1, ours * root)
        elif data.is_relative:
            root = noise / unit
            typical = jnp.hypot(deviation, _geometric_mean(ours * root))
            noise /= jnp.hypot(1, ratio(ours * root, typical))
        root *= noise
        spread = jnp.stack([deviation * noise, ours * root, rounding() * root * unit])
        prior = (
            1 if data.noise_is_known else norm(spread.ravel()) / jnp.sqrt(data.count)
        )
        return Weights(
            root, unit, knee, noise, ours * root, jnp.asarray(prior, float), is_linear
        )

    linear = weights(jnp.ones(data.size, bool))
    noise = data.count if data.noise_is_known else jnp.sum(linear.ours**2)
    excess = jnp.sum(linear.residual(data, pool.mean) ** 2) - noise
    is_near = is_late | (excess <= jnp.sum((settings.far * linear.level) ** 2))
    return weights(is_near | data.is_complex), is_near  # whose parts have no logarithms


def expected_counts(data: Data, prediction: Array) -> Array:
    """The variance of counts. Reweighting by the model's own is Fisher scoring.

    The floors keep a count that the model rules out from outweighing all the others.
    """
    return jnp.maximum(prediction, jnp.maximum(data.values / 10, 1e-3))


def shown_noise(data: Data) -> Array:
    """In each real leaf, the root mean square of the data of the rarer sign.

    They show additive noise, or else that the leaf has no logarithmic scale.
    """
    parts = []
    for leaf, is_complex in data.leaves:
        values = data.values[leaf]
        signs = jnp.stack([values > 0, values < 0])
        squares = jnp.sum(jnp.where(signs, values[None] ** 2, 0), 1)
        power = ratio(squares, signs.sum(1).astype(float))[jnp.argmin(squares)]
        parts.append(jnp.full_like(values, 0 if is_complex else jnp.sqrt(power)))
    return jnp.concatenate(parts)


def _additive_floor(data: Data) -> Array:
    """For each datum, the size under which relative differences mean nothing."""
    sizes = data.modulus(data.values)
    # A zero counts as its leaf's smallest datum, or if all are zero as its unit.
    zeros = [
        jnp.where(x == 0, jnp.min(jnp.where(x > 0, x, 1)), 0)
        for x in (sizes[leaf] for leaf, _ in data.leaves)
    ]
    floor = jnp.hypot(jnp.concatenate(zeros), 3 * shown_noise(data))
    return jnp.hypot(floor, ratio(1, data.root)) if data.noise_is_known else floor


def _smoothed(
    data: Data, pool: Estimate, sizes: Array, faint: float
) -> tuple[Array, Array]:
    """Our deviation, drawn toward a power law of the data's `sizes`; and by what share.

    A prediction that few photons made is usually too low, and its spread with it.
    Weights from that spread would favor the low ones, and so too clear a medium.
    """
    own = pool.deviation
    law = _laws(data, sizes, own)
    noisy = (law / sizes) ** 2
    share = jnp.maximum(ratio(noisy, noisy + faint**2), 1 / (1 + pool.shares.sum() / 4))
    # A spread of three times the law's is taken as real.
    blend = jnp.maximum(own ** (1 - share) * law**share, own / 3)
    # Where no photon arrived, the prediction may be wrong by the whole datum.
    missed = jnp.where(own.any(), data.modulus(data.values - pool.mean), 0)
    unseen = jnp.maximum(law, jnp.where(law > 0, missed, 0))
    return jnp.where(own == 0, unseen, blend), share


def _laws(data: Data, sizes: Array, values: Array) -> Array:
    return jnp.concatenate([_power_law(sizes[x], values[x]) for x, _ in data.leaves])


def _power_law(sizes: Array, deviations: Array) -> Array:
    """Its exponent leans to the 1 / 2 of counting, as by one pair of data."""
    is_seen = deviations > 0
    x, y = jnp.log(sizes), jnp.log(jnp.where(is_seen, deviations, 1))
    count = is_seen.sum(dtype=float)
    x -= ratio(jnp.sum(x, where=is_seen), count)
    exponent = (jnp.sum(x * y, where=is_seen) + 1 / 2) / (
        jnp.sum(x**2, where=is_seen) + 1
    )
    shape = jnp.exp(exponent * x)
    return shape * ratio(norm(deviations / shape), jnp.sqrt(count))


def _geometric_mean(values: Array) -> Array:
    """Of those that are not zero. A few large ones do not move it."""
    counts = values > 0
    total = jnp.sum(jnp.log(jnp.where(counts, values, 1)))
    return jnp.where(counts.any(), jnp.exp(ratio(total, counts.sum(dtype=float))), 0)
