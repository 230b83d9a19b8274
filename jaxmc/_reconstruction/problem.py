"""The arguments of `reconstruct`, checked and flattened."""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree

from .._checks import FINITE, MOST_PHOTONS, NONNEGATIVE, POSITIVE, Rule, is_traced
from .trees import Layout, as_doubles, partition_unknowns

Forward = Callable[[PRNGKeyArray, PyTree, Array], PyTree]

_PRESENT = Rule(FINITE.holds, "finite (leave missing values out with `mask`)")
_COUNTS = Rule(NONNEGATIVE.holds, "counts, which are not negative")
_BOOLEAN = Rule(lambda x: (x == 0) | (x == 1), "true or false")
_NUMBER = Rule(lambda x: x == x, "a number or infinite")


class Unknowns:
    """What is fitted: its place in the user's pytree, its start and its bounds."""

    def __init__(self, init: PyTree, bounds: Any) -> None:
        arrays, self._fixed = partition_unknowns(init)
        self.layout = Layout(arrays)
        if not self.layout.size:
            raise ValueError("`init` holds no floating-point array to fit.")
        self.start = np.asarray(self.layout.flatten(arrays), np.float64)
        self.layout.require("init", self.start, FINITE)
        self.lower, self.upper = self._checked_bounds(bounds)

    def _checked_bounds(self, bounds: Any) -> tuple[np.ndarray, np.ndarray]:
        bounds = (None, None) if bounds is None else bounds
        if not isinstance(bounds, tuple | list) or len(bounds) != 2:
            raise TypeError(f"`bounds` must be (lower, upper) or None, not {bounds!r}.")
        # Rounded as the unknowns are, so that one can lie exactly on its bound.
        lower = rounded(self.layout.spread("bounds[0]", bounds[0], -math.inf))
        upper = rounded(self.layout.spread("bounds[1]", bounds[1], math.inf))
        self.layout.require("bounds[0]", lower, _NUMBER)
        self.layout.require("bounds[1]", upper, _NUMBER)
        for index in np.flatnonzero(lower > upper)[:1]:
            raise ValueError(
                f"`bounds` of init{self.layout.place(index)} are the wrong way round: "
                f"({lower[index]:g}, {upper[index]:g})."
            )
        for index in np.flatnonzero((self.start < lower) | (self.start > upper))[:1]:
            raise ValueError(
                f"`init` is outside `bounds`: init{self.layout.place(index)} is "
                f"{self.start[index]:g}, not in [{lower[index]:g}, {upper[index]:g}]. "
                "For log coefficients and networks, pass `bounds=None`."
            )
        return lower, upper

    def params(self, vector: Any) -> PyTree:
        """The user's pytree, with these values for its unknowns."""
        return self.combine(self.layout.unflatten(jnp.asarray(vector, float)))

    def combine(self, arrays: PyTree) -> PyTree:
        return eqx.combine(arrays, self._fixed)


class Observations:
    """The data and what is known of their noise.

    Attributes:
        values: The data, and zero where they are left out.
        used: Which of them count.
        weights: Those of the squared residuals, or None if none were given.
        noise_is_known: Whether the weights are inverse variances, or `poisson`.
    """

    def __init__(
        self,
        layout: Layout,
        data: PyTree,
        *,
        noise: PyTree,
        weights: PyTree,
        mask: PyTree,
    ) -> None:
        if noise is not None and weights is not None:
            raise ValueError("Give `noise` or `weights`, not both.")
        if isinstance(noise, str) and noise != "poisson":
            raise ValueError(f"`noise` must be numbers or 'poisson', not {noise!r}.")
        self.layout = layout
        self.poisson = isinstance(noise, str)
        self.noise_is_known = noise is not None
        flags = layout.spread("mask", mask, 1.0)
        layout.require("mask", flags, _BOOLEAN)
        values, missing = self._flattened(data)
        self.used = (flags == 1) & ~missing

        self.weights = None
        if weights is not None:
            self.weights = np.where(self.used, layout.spread("weights", weights), 0.0)
            layout.require("weights", self.weights, NONNEGATIVE)
            self.used &= self.weights > 0
        elif noise is not None and not self.poisson:
            deviation = np.where(self.used, layout.spread("noise", noise), 1.0)
            layout.require("noise", deviation, POSITIVE)
            self.weights = self.used / deviation**2

        self.count = int(self.used.sum())
        if not self.count:
            raise ValueError(
                "`data` is empty, or `mask` and `weights` leave none of it."
            )
        self.values = np.where(self.used, values, 0.0)
        layout.require("data", rounded(self.values), _PRESENT)
        if self.poisson:
            layout.require("data", self.values, _COUNTS)

    def _flattened(self, data: PyTree) -> tuple[np.ndarray, np.ndarray]:
        layout = self.layout
        values, missing = [], []
        for path, shape, leaf in zip(
            layout.paths, layout.shapes, layout.match("data", data), strict=True
        ):
            array = as_doubles("data" + path, leaf)
            if array.shape != shape:
                raise ValueError(
                    f"`data{path}` has shape {array.shape}, but `forward` returns "
                    f"{shape}."
                )
            values.append(array.ravel())
            missing.append(np.broadcast_to(np.ma.getmask(leaf), shape).ravel())
        if len(values) > 1 and hasattr(data, "shape"):
            raise ValueError(
                f"`data` is one array, but `forward` returns {layout.structure}."
            )
        return np.concatenate(values), np.concatenate(missing)

    @property
    def loss_of_noise(self) -> float:
        """Half of chi-square's mean plus one standard deviation."""
        return (self.count + math.sqrt(2 * self.count)) / 2


class Problem(eqx.Module):
    """All that defines a fit, but for its key and method."""

    forward: Forward
    unknowns: Unknowns
    data: Observations
    budget: int
    penalty: Callable[[PyTree], Array] | None
    monitor: Callable[[PyTree], dict[str, Array]] | None
    stop_at_noise: bool

    def __check_init__(self) -> None:
        if self.stop_at_noise and not self.data.noise_is_known:
            raise ValueError("`stop_at_noise` needs the data's `noise`.")
        for name in ("penalty", "monitor"):
            if not (getattr(self, name) is None or callable(getattr(self, name))):
                raise TypeError(f"`{name}` must be a function of the parameters.")
        params = self.unknowns.params(self.unknowns.start)
        if self.penalty is not None:
            value = self.penalty(params)
            if np.shape(value) != () or not np.isfinite(value):
                raise ValueError(
                    f"`penalty` must return a finite scalar, not {value} at `init`."
                )
        watched = self.watch(params)
        if not isinstance(watched, dict) or not all(
            isinstance(name, str) and (eqx.is_array_like(x))
            for name, x in watched.items()
        ):
            raise TypeError(
                "`monitor` must return a dict of arrays, such as {'error': ...}."
            )

    def predict(self, key: PRNGKeyArray, params: PyTree, n_photons: Any) -> Array:
        """`forward` as a vector, with zeros where the data are left out."""
        prediction = self.data.layout.flatten(self.forward(key, params, n_photons))
        if self.data.used.all():
            return prediction
        return jnp.where(self.data.used, prediction, 0.0)

    def watch(self, params: PyTree) -> dict[str, Array]:
        return {} if self.monitor is None else self.monitor(params)


def output_layout(key: PRNGKeyArray, forward: Forward, unknowns: Unknowns) -> Layout:
    """Traces `forward`, which launches no photon, for the shapes of the data."""
    if not callable(forward):
        raise TypeError("`forward` must be a function (key, params, n_photons).")
    shapes = jax.eval_shape(
        lambda key, vector, n: forward(key, unknowns.params(vector), n),
        *(key, rounded(unknowns.start), jnp.int32(0)),
    )
    leaves = jax.tree.leaves(shapes)
    if not leaves or not all(jnp.issubdtype(x.dtype, jnp.floating) for x in leaves):
        raise TypeError(f"`forward` must return floating-point arrays, not {shapes}.")
    return Layout(shapes)


def as_count(name: str, value: Any, least: int, most: float = MOST_PHOTONS) -> int:
    number = None if is_traced(value) or np.shape(value) else np.asarray(value).item()
    if isinstance(number, bool) or not isinstance(number, int | float):
        raise TypeError(f"`{name}` must be a number of photons, not {value!r}.")
    if not least <= number <= most:
        raise ValueError(f"`{name}` must be from {least} to {most:.0e}, not {number}.")
    return math.floor(number)


def rounded(vector: np.ndarray) -> np.ndarray:
    """The float64 values that JAX's default float can hold."""
    with np.errstate(over="ignore"):
        return vector.astype(jnp.result_type(float)).astype(np.float64)
