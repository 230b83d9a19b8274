"""The only calls of `forward` that the Gauss-Newton methods make, and their cost."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from .problem import Problem
from .programs import calls

# Enough for a `forward` that shares its photons among several simulations.
FEWEST_PHOTONS = 16
# Ctrl-C is heard only between calls.
_LONGEST_CALL = 2_000_000
_MOST_NOISE_ENTRIES = 2**18


class Sample(NamedTuple):
    """An estimate of the model's prediction at one point.

    Attributes:
        point: The unknowns.
        mean: The estimate.
        scatter: Independent draws of the estimate's error, scaled to one photon.
        photons: How many went into it.
    """

    point: np.ndarray
    mean: np.ndarray
    scatter: np.ndarray
    photons: int

    @property
    def errors(self) -> np.ndarray:
        """Rows that are distributed as the error of `mean`."""
        return self.scatter / np.sqrt(self.photons)

    def pooled(self, other: "Sample") -> "Sample":
        """Nearby samples average to one at their mean point, to second order."""
        share = other.photons / (self.photons + other.photons)
        return Sample(
            point=self.point + share * (other.point - self.point),
            mean=self.mean + share * (other.mean - self.mean),
            scatter=_latest(np.concatenate([self.scatter, other.scatter])),
            photons=self.photons + other.photons,
        )


def _latest(scatter: np.ndarray) -> np.ndarray:
    return scatter[-int(np.clip(_MOST_NOISE_ENTRIES // scatter.shape[1], 3, 256)) :]


class Sampler:
    """Runs the model and its backward pass. `spent` counts the photons of both."""

    def __init__(self, key: PRNGKeyArray, problem: Problem) -> None:
        self._key, self._problem = key, problem
        self._step = self._calls = self.spent = 0

        def predict(key: PRNGKeyArray, point: Array, n: Array) -> Array:
            return problem.predict(key, problem.unknowns.params(point), n)

        def pull(
            key: PRNGKeyArray, point: Array, n: Array, rows: Array
        ) -> tuple[Array, Array]:
            value, backward = jax.vjp(lambda x: predict(key, x, n), point)
            return value, jax.vmap(backward)(rows)[0]

        self._predict, self._pull = jax.jit(predict), jax.jit(pull)
        self._rows_share_photons: bool | None = None

    def begin(self, step: int, spent: int) -> None:
        """Makes what follows depend on the step's number alone, as resuming needs."""
        self._step, self._calls, self.spent = step, 0, spent

    @property
    def left(self) -> int:
        return self._problem.budget - self.spent

    def generator(self) -> np.random.Generator:
        """Random numbers for the host, from the fit's key."""
        words = np.asarray(jax.random.key_data(self._key)).tolist()
        return np.random.default_rng([*words, self._step])

    def sample(self, point: np.ndarray, photons: int, batches: int) -> Sample:
        """Predicts the data in batches, whose spread shows the noise."""
        batches = min(batches, photons // FEWEST_PHOTONS)
        batches = max(batches, -(-photons // _LONGEST_CALL))
        size = photons // batches
        mean = np.zeros(self._problem.data.layout.size)
        scatter = np.zeros((0, mean.size))
        for done in range(batches):
            self._charge(size)
            batch = self._predict(*self._arguments(point, size))
            change = np.asarray(batch, np.float64) - mean
            mean = mean + change / (done + 1)
            if done:  # Helmert's contrasts, which are uncorrelated.
                contrast = change * np.sqrt(size * done / (done + 1))
                scatter = _latest(np.vstack([scatter, contrast]))
        return Sample(point, mean, scatter, size * batches)

    def sample_alike(self, points: np.ndarray, n_photons: int) -> np.ndarray:
        """Predicts at each point with one key, so that their differences are quiet."""
        self._charge(n_photons * len(points))
        values = [self._predict(*self._arguments(x, n_photons)) for x in points]
        return np.array(values, np.float64)

    def passes(self, rows: int) -> int:
        """How many times `pull` is charged its `n_photons`."""
        if self._rows_share_photons is None:
            problem = self._problem
            cotangents = jax.ShapeDtypeStruct(
                (rows, problem.data.layout.size), jnp.result_type(float)
            )
            arguments = self._arguments(problem.unknowns.start, 0)
            program = self._pull.trace(*arguments, cotangents).jaxpr
            self._rows_share_photons = not calls(program, "launch_adjoint_photons")
        return 2 if self._rows_share_photons else 1 + rows

    def pull(
        self, point: np.ndarray, rows: np.ndarray, n_photons: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Returns a prediction, and `rows` times the Jacobian."""
        self._charge(n_photons * self.passes(len(rows)))
        # Rows go in at unit size, so that no weight overflows single precision.
        size = np.max(np.abs(rows), axis=1, keepdims=True)
        size[size == 0] = 1.0
        value, pulled = self._pull(
            *self._arguments(point, n_photons), jnp.asarray(rows / size, float)
        )
        return np.asarray(value, np.float64), np.asarray(pulled, np.float64) * size

    def program(self) -> Any:
        """The jaxpr of the model and the penalty."""
        problem = self._problem

        def both(key: PRNGKeyArray, point: Array, n: Array) -> Any:
            params = problem.unknowns.params(point)
            penalty = problem.penalty and problem.penalty(params)
            return self._predict(key, point, n), penalty

        return jax.make_jaxpr(both)(*self._arguments(problem.unknowns.start, 0))

    def _charge(self, photons: int) -> None:
        if photons > self.left:
            raise RuntimeError("jaxmc planned to pass the budget. Please report this.")
        self.spent += photons
        self._calls += 1

    def _arguments(self, point: np.ndarray, n_photons: int) -> tuple[Any, ...]:
        key = jax.random.fold_in(jax.random.fold_in(self._key, self._step), self._calls)
        floats = point.astype(jnp.result_type(float))
        return key, floats, np.int32(n_photons)
