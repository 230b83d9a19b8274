"""How the Gauss-Newton methods weigh the distance from a prediction to the data."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from .._jacobians.linear import ratio
from .._problem import Data
from .borrowing import borrowed
from .sample import Sample

# A prediction under this fraction of its datum is compared linearly, so that one
# which no photon reached is a few units off, and not infinitely many.
_LINEAR_BELOW = 0.03
# With fewer data than this and none to spare, none is given up as too noisy.
_FEW_DATA = 512


def rounding() -> float:
    """The relative error of a prediction that has no Monte Carlo noise."""
    return 8 * float(jnp.finfo(jnp.result_type(float)).eps)


class Loss(NamedTuple):
    """Half the squared residual less our noise, that noise, and a standard error."""

    value: Array
    noise: Array
    error: Array


class Weighting(NamedTuple):
    """Weighted residuals, with the weights frozen at one sample.

    Far from the data d, light is exponential in the unknowns, so a search compares

        level * (asinh(f / knee) - asinh(d / knee)),

    a logarithm that takes zero and either sign. Noise biases that, so the end of a fit
    compares the values themselves, as `root * (f - d)`.

    Attributes:
        root: The square roots of the weights.
        level: The residual of a datum that is wrong by its own size.
        noise: The weighted deviation of the data, or its unit if it is not known.
    """

    root: Array
    level: Array
    knee: Array
    noise: Array
    is_linear: Array

    @staticmethod
    def of(
        data: Data,
        sample: Sample,
        *,
        is_linear: Array,
        photons: Array,
        unknowns: int,
        borrows: bool,
    ) -> "Weighting":
        """Our own noise counts as that which `photons` would leave.

        If it `borrows`, the noise of a faint prediction comes from others like it.
        """
        is_linear = is_linear | data.is_complex  # whose parts have no logarithms
        deviation, modulus = sample.deviation, data.modulus(sample.mean)
        measured = data.modulus(data.values)
        # A prediction that few photons made says little about its own size.
        doubt = jnp.where(deviation < modulus, ratio(deviation, modulus), 1)
        unsure = jnp.maximum(deviation, doubt**2 * measured)
        if borrows:
            modulus, unsure = borrowed(data, modulus, deviation, unsure)
        floor = jnp.hypot(_floor(data), unsure)
        size, reference = jnp.hypot(modulus, floor), jnp.hypot(measured, floor)
        # Weights from noisy data would favor the low ones; the cap limits outliers.
        reference = jnp.where(is_linear, jnp.maximum(size, reference / 2), reference)
        ours = unsure * jnp.where(is_linear, 1, reference / size)
        ours *= jnp.sqrt(sample.photons / photons)

        root = data.root
        if data.poisson:
            counts = expected_counts(data, sample)
            root /= jnp.sqrt(jnp.where(is_linear, counts, jnp.maximum(data.values, 1)))
        if data.is_relative:
            root = jnp.where(data.used, 1 / reference, 0)
        noise = jnp.where(data.used, jnp.ones_like(root), 0)
        if data.noise_is_known:
            noise /= jnp.hypot(1, ours * root)
        elif data.is_relative and (data.size > unknowns or data.size > _FEW_DATA):
            missed = (sample.mean - data.values) / jnp.maximum(size, reference)
            # Not the data that are dark on both sides, such as those outside a body.
            lit = data.used & (modulus + measured > 0)
            typical = jnp.maximum(_typical(missed, lit), _typical(ours * root, lit))
            noise /= jnp.hypot(1, ours * root / typical)
        root *= noise

        return Weighting(root, root * reference, floor, noise, is_linear)

    def slope(self, prediction: Array) -> Array:
        """The derivative of `residual`."""
        curved = self.level / jnp.hypot(prediction, self.knee)
        return jnp.where(self.is_linear, self.root, curved)

    def residual(self, data: Data, prediction: Array) -> Array:
        both = jnp.arcsinh(jnp.stack([prediction, data.values]) / self.knee[None])
        curved = self.level * (both[0] - both[1])
        return jnp.where(self.is_linear, self.root * (prediction - data.values), curved)

    def errors(self, sample: Sample) -> Array:
        """`sample.errors`, as errors of the residual."""
        return (
            sample.errors * self.slope(jnp.hypot(sample.mean, sample.deviation))[None]
        )

    def loss(self, data: Data, sample: Sample) -> Loss:
        return loss_of(self.residual(data, sample.mean), self.errors(sample))

    @property
    def loss_of_rounding(self) -> Array:
        return 0.5 * jnp.sum((rounding() * self.level) ** 2)


def expected_counts(data: Data, sample: Sample) -> Array:
    """The variance of counts. Reweighting by the model's own is Fisher scoring.

    The floors keep a count that the model rules out from outweighing all the others.
    """
    return jnp.maximum(sample.mean, jnp.maximum(data.values / 10, 1e-3))


def loss_of(residual: Array, errors: Array) -> Loss:
    noise = 0.5 * jnp.sum(errors**2)
    error = jnp.linalg.norm(jnp.sum(errors * residual[None], 1))
    return Loss(0.5 * jnp.sum(residual**2) - noise, noise, error)


def _typical(relative: Array, counted: Array) -> Array:
    """The geometric mean of magnitudes, which a few large ones do not move."""
    logarithms = jnp.log(jnp.maximum(jnp.abs(relative), rounding()))
    return jnp.exp(ratio(jnp.sum(logarithms, where=counted), counted.sum(dtype=float)))


def _floor(data: Data) -> Array:
    """For each datum, the size under which relative differences are not trusted."""
    modulus, parts = data.modulus(data.values), []
    for leaf, is_complex in data.leaves:
        values, sizes = data.values[leaf], modulus[leaf]
        # A zero counts as the leaf's smallest datum, or if all are zero as its unit.
        smallest = jnp.min(jnp.where(sizes > 0, sizes, 1))
        part = jnp.where(sizes == 0, smallest, 0)
        if not is_complex:
            # The rarer sign shows additive noise, of which three deviations are no
            # signal, or else data that have no logarithmic scale.
            signs = jnp.stack([values > 0, values < 0])
            squares = jnp.sum(jnp.where(signs, values[None] ** 2, 0), 1)
            power = ratio(squares, signs.sum(1).astype(float))
            rarer = jnp.where(squares[0] < squares[1], power[0], power[1])
            part = jnp.hypot(part, 3 * jnp.sqrt(rarer))
        parts.append(part)
    floor = jnp.hypot(_LINEAR_BELOW * modulus, jnp.concatenate(parts))
    if data.noise_is_known:
        floor = jnp.hypot(floor, ratio(1, data.root))
    return floor
