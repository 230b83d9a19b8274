"""How the Gauss-Newton methods weigh the distance from a prediction to the data."""

import numpy as np

from .problem import Observations
from .sampler import Sample

# A prediction under this fraction of its datum is compared linearly.
_LINEAR_BELOW = 0.03
# The relative error of a prediction that has no Monte Carlo noise.
_ROUNDING = 1e-6


class Misfit:
    """Weighted residuals, with the weights frozen at one sample.

    Far from the data, light is exponential in the unknowns, so the search compares
    logarithms (strictly asinh, which takes zero and either sign). They are biased by
    noise, so with `linear` the end of a fit compares the values themselves.

    Attributes:
        slope: The derivative of the residuals by the prediction, at the sample.
    """

    def __init__(self, data: Observations, sample: Sample, *, linear: bool) -> None:
        self._data, self._linear = data, linear
        self.floor_of_data = _floor_of_data(data)
        # The logarithm of a prediction that few photons made would be mostly noise.
        deviation, magnitude = _deviation(sample), np.abs(sample.mean)
        doubt = np.divide(
            deviation,
            magnitude,
            out=np.ones_like(deviation),
            where=deviation < magnitude,
        )
        self._floor = np.hypot(
            self.floor_of_data, np.maximum(deviation, doubt**2 * np.abs(data.values))
        )
        size = self.size(sample.mean)
        reference = self.size(data.values)
        if linear:
            # Weights from noisy data would favor the low ones; the cap limits outliers.
            reference = np.maximum(size, reference / 2)
        if data.poisson:
            # Reweighting by the model's own counts is Fisher scoring.
            counts = np.maximum(sample.mean, np.maximum(data.values / 10, 1e-3))
            root = 1 / np.sqrt(counts if linear else np.maximum(data.values, 1.0))
        else:
            root = 1 / reference if data.weights is None else np.sqrt(data.weights)
        if (
            data.weights is None
            and not data.poisson
            and data.count > 1.5 * sample.point.size
        ):
            # Where data are to spare, those that the model knows worst count less.
            variance = (deviation / size) ** 2
            missed = ((sample.mean - data.values) / np.maximum(size, reference)) ** 2
            typical = max(
                np.median(missed[data.used]), np.median(variance[data.used]) / 2
            )
            root = root / np.sqrt(1 + variance / typical) if typical else root
        self._unit = data.used * root * reference
        self.slope = self._unit / (reference if linear else size)
        self.rounding = 0.5 * np.sum((_ROUNDING * self._unit) ** 2)

    def size(self, values: np.ndarray) -> np.ndarray:
        """Magnitudes, kept above the level at which they stop meaning anything."""
        return np.hypot(values, self._floor)

    def residual(self, prediction: np.ndarray) -> np.ndarray:
        if self._linear:
            return self.slope * (prediction - self._data.values)
        return self._unit * (
            np.arcsinh(prediction / self._floor)
            - np.arcsinh(self._data.values / self._floor)
        )

    def errors(self, sample: Sample) -> np.ndarray:
        """Draws of the Monte Carlo error of `residual(sample.mean)`."""
        if self._linear:
            return sample.errors * self.slope[None]
        size = np.hypot(self.size(sample.mean), _deviation(sample))
        return sample.errors * (self._unit / size)[None]

    def loss(self, sample: Sample) -> tuple[float, float, float]:
        """Half the squared residual, less noise; that noise; and a standard error."""
        residual, errors = self.residual(sample.mean), self.errors(sample)
        noise = 0.5 * np.mean(np.sum(errors**2, axis=1))
        spread = np.sqrt(np.mean((errors @ residual) ** 2))
        return 0.5 * residual @ residual - noise, noise + self.rounding, spread

    @property
    def loss_of_all(self) -> float:
        """The loss if every datum were wrong by its own size."""
        return 0.5 * self._unit @ self._unit


def _deviation(sample: Sample) -> np.ndarray:
    return np.sqrt(np.mean(sample.errors**2, axis=0))


def _floor_of_data(data: Observations) -> np.ndarray:
    """For each datum, the size under which relative differences are not trusted."""
    floor = _LINEAR_BELOW * np.abs(data.values)
    if data.poisson:
        floor = np.hypot(floor, 1.0)
    elif data.noise_is_known and data.weights is not None:
        floor = np.hypot(floor, np.where(data.used, data.weights, 1.0) ** -0.5)
    for leaf in data.layout.leaves():
        values = data.values[leaf]
        extra = np.zeros(values.shape)
        if (values > 0).any() and (values < 0).any():
            # The rarer sign shows additive noise, or data that have no log scale.
            rarer = min(values[values > 0], values[values < 0], key=np.linalg.norm)
            extra += 3 * np.sqrt(np.mean(rarer**2))
        elif values.any():
            extra[values == 0] = np.min(np.abs(values[values != 0]))
        else:
            extra += np.max(np.abs(data.values)) or 1.0
        floor[leaf] = np.hypot(floor[leaf], extra)
    return floor
