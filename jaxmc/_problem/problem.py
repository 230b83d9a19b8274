"""All that defines a fit, but for its key and its method."""

import math
from collections.abc import Callable, Collection
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree

from .._checks import FINITE, NONNEGATIVE, as_floats, as_shaped, require
from .._count import PhotonCount
from .._internals.jaxprs import with_free_numbers
from .._internals.tracing import is_traced
from .._losses import least_squares, poisson_loss
from .data import Data
from .model import Model
from .unknowns import Unknowns


class Problem:
    """What a method is given. A `point` is all the unknowns as one vector.

    Attributes:
        start: The point of `init`. `lower` and `upper` are its bounds.
        budget: The photons of the whole fit.
        photons: The same as arrays, so that another budget compiles nothing.
        strength: The factor on the penalty, and NaN where the method is to choose it.
    """

    def __init__(
        self,
        model: Model,
        unknowns: Unknowns,
        data: Data,
        budget: int,
        *,
        penalty: Callable[[PyTree], Array] | None,
        strength: Any,
        prior: Callable[[PyTree], PyTree] | None,
        monitor: Callable[[PyTree], dict[str, Array]] | None = None,
        stop_at_noise: bool = False,
    ) -> None:
        self.model, self.unknowns, self.data = model, unknowns, data
        self.start = unknowns.start
        self.lower, self.upper = unknowns.lower, unknowns.upper
        self.set_budget(budget)
        self._penalty, self._prior, self._monitor = penalty, prior, monitor
        self.has_penalty = penalty is not None
        self.stop_at_noise, self.is_exact = stop_at_noise, model.is_exact
        if stop_at_noise and not data.noise_is_known:
            raise ValueError("`stop_at_noise` needs the data's `noise`.")
        functions = {"penalty": penalty, "prior": prior, "monitor": monitor}
        for name, function in functions.items():
            if not (function is None or callable(function)):
                raise TypeError(f"`{name}` must be a function of the parameters.")
        self.chooses_strength = isinstance(strength, str)
        self.strength = self._checked_strength(strength)
        self._check_penalty()
        self.prior_size = self._checked_prior()
        self.watched = self._watched_shapes()

    def set_budget(self, budget: int) -> None:
        self.budget, self.photons = budget, PhotonCount.of(budget)

    def _checked_strength(self, strength: Any) -> Array:
        if not self.chooses_strength:
            number = as_shaped("strength", strength, ())
            require("strength", number, NONNEGATIVE)
            if not self.has_penalty and (is_traced(number) or np.asarray(number) != 1):
                raise ValueError("`strength` multiplies `penalty`, but there is none.")
            return number
        if strength != "auto":
            raise ValueError(
                f"`strength` must be a number or 'auto', not {strength!r}."
            )
        if not self.has_penalty:
            raise ValueError("`strength='auto'` needs a `penalty` to weigh.")
        if self.stop_at_noise:
            raise ValueError(
                "Give `strength='auto'` or `stop_at_noise`, not both: each decides how "
                "closely the data are fitted."
            )
        return as_shaped("strength", math.nan, ())

    def _check_penalty(self) -> None:
        if self._penalty is None:
            return
        value = jax.eval_shape(lambda point: self.penalty(point), self.start)
        if value.shape != ():
            raise ValueError(
                f"`penalty` must return a finite scalar, not the shape {value.shape}."
            )

    def _checked_prior(self) -> int:
        if self._prior is None:
            return 0
        leaves = jax.tree.leaves(self._prior(self.params(self.start)))
        if not leaves:
            raise ValueError("`prior` must return residuals, but returns nothing.")
        for leaf in leaves:
            require("prior(init)", as_floats("prior(init)", leaf), FINITE)
        return sum(map(np.size, leaves))

    def _watched_shapes(self) -> dict[str, tuple[int, ...]]:
        monitor = self._monitor or (lambda _: {})
        watched = eqx.filter_eval_shape(lambda x: monitor(self.params(x)), self.start)
        if not isinstance(watched, dict) or not all(
            isinstance(name, str) and isinstance(x, jax.ShapeDtypeStruct | int | float)
            for name, x in watched.items()
        ):
            raise TypeError(
                "`monitor` must return a dict of arrays, such as {'error': ...}."
            )
        return {name: getattr(x, "shape", ()) for name, x in watched.items()}

    def is_valid(self) -> Array:
        """Whether the traced arguments pass the checks that concrete ones get."""
        sound = self.chooses_strength | NONNEGATIVE.holds(self.strength)
        return self.unknowns.is_valid() & self.data.is_valid() & sound

    def params(self, point: Any) -> PyTree:
        """The pytree that `forward` takes."""
        return self.unknowns.params(point)

    def predict(
        self,
        key: PRNGKeyArray,
        point: Array,
        n_photons: Any,
        varied: Collection[int] | None = None,
    ) -> Array:
        """`forward` in the form of `data.values`, differentiable by `varied` leaves."""
        params = self.unknowns.params(point, varied)
        found = with_free_numbers(self.model.forward, key, params, n_photons)
        return self.data.flatten(found)

    def _call(self, function: Callable[[PyTree], Any], point: Array) -> Any:
        return with_free_numbers(function, self.params(point))

    def penalty(self, point: Array) -> Array:
        """The penalty at a strength of 1."""
        if self._penalty is None:
            return jnp.zeros(())
        return jnp.asarray(self._call(self._penalty, point), float)

    def prior(self, point: Array) -> Array:
        """The prior's residuals, in standard deviations."""
        if self._prior is None:
            return jnp.zeros(0)
        leaves = jax.tree.leaves(self._call(self._prior, point))
        return jnp.concatenate([jnp.asarray(x, float).ravel() for x in leaves])

    def regularization(self, point: Array) -> Array:
        """All of the objective but the data's loss."""
        return self.strength * self.penalty(point) + jnp.sum(self.prior(point) ** 2) / 2

    def data_loss(self, key: PRNGKeyArray, point: Array, n_photons: Any) -> Array:
        """`least_squares` with the user's weights, or `poisson_loss`."""
        data = self.data
        if data.poisson:
            return poisson_loss(key, self.predict, point, data.values, n_photons)

        def weighted(key: PRNGKeyArray, point: Array, n_photons: Any) -> Array:
            return self.predict(key, point, n_photons) * data.root

        return least_squares(key, weighted, point, data.values * data.root, n_photons)

    def loss(self, key: PRNGKeyArray, point: Array, n_photons: Any) -> Array:
        """An estimate of the whole objective, from `n_photons`."""
        return self.data_loss(key, point, n_photons) + self.regularization(point)

    def watch(self, point: Array) -> dict[str, Array]:
        return {} if self._monitor is None else self._call(self._monitor, point)
