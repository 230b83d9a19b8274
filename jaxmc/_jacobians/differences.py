"""Columns of a Jacobian by central differences, with common random numbers."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from .._problem import Problem
from .estimate import Estimate, call_size
from .linear import Site
from .numerics import norm, ratio, rounding

# The largest relative change of the data, or of the unknown, across half a width. For
# exp(x) it leaves the slope 4 % off.
_LARGEST_RESPONSE = 0.5
# A width changes by at most this in one try, as the rule holds only near it.
LARGEST_CHANGE = 8.0


class Differences(NamedTuple):
    """`(f(x + s) - f(x + t)) / (s - t)`, with one key, so that much noise cancels.

    The offsets are h and -h, or less toward a near bound. Light is nearly exponential,
    so the logarithms of real data are differenced. The width h balances the noise
    against the bias, whatever the size of x.

    Attributes:
        columns: The unknowns' places in the point.
    """

    columns: np.ndarray

    def first_widths(self, problem: Problem) -> Array:
        """A guess, which the first measurement corrects."""
        size = jnp.abs(problem.start[self.columns])
        return jnp.where(size > 0, size, 1) / LARGEST_CHANGE

    def offsets(self, problem: Problem, point: Array, widths: Array) -> Array:
        """The rows s and t."""
        x = point[self.columns]
        # Half way, since a bound itself, such as a thickness of 0, may be invalid.
        below = (x - problem.lower[self.columns]) / 2
        above = (problem.upper[self.columns] - x) / 2
        widths = jnp.maximum(widths, 2 * rounding() * jnp.abs(x))
        step = jnp.minimum(widths, jnp.maximum(below, above))
        back = jnp.minimum(step, jnp.minimum(below, above))
        offsets = jnp.where(above >= below, 1, -1)[None] * jnp.stack([step, -back])
        moved = jax.lax.optimization_barrier(x[None] + offsets)  # as it is rounded
        return moved - x[None]

    def allotted(self, size: Array, least: Array, shares: Array) -> Array:
        """Neyman's allocation: the photons of each column's calls, `size` on average.

        One that only weighs the same paths has next to no noise, and needs few.
        """
        spare = jnp.maximum(size.astype(float) - least, 0) * (1 - rounding())
        shares = shares + 1 / LARGEST_CHANGE  # Its noise may not have shown yet.
        return call_size(least + spare * shares / shares.mean())

    def ends(
        self,
        problem: Problem,
        key: PRNGKeyArray,
        point: Array,
        offsets: Array,
        n_photons: Array,
    ) -> Array:
        """A column of predictions for each s, then for each t."""

        def predict(call: tuple[Array, Array, Array]) -> Array:
            return problem.predict(key, point.at[call[0]].add(call[1]), call[2])

        calls = np.tile(self.columns, 2), offsets.ravel(), jnp.tile(n_photons, 2)
        return jax.lax.map(predict, calls).T

    def slopes(
        self, problem: Problem, ends: Estimate, site: Site, offsets: Array
    ) -> tuple[Estimate, Array]:
        """From the mean of `ends`, with the factor on each width for the next time."""
        is_complex, knee = problem.data.is_complex[:, None], site.knee[:, None]

        def straightened(values: Array) -> Array:
            curved = site.size[:, None] * jnp.arcsinh(values / knee)
            return jnp.where(is_complex, values, curved)

        def halved(values: Array) -> Array:
            return jnp.subtract(*jnp.split(straightened(values), 2, 1)) / 2

        change, push = jax.linearize(halved, ends.mean)
        changes = ends._replace(mean=change, draws=jax.vmap(push)(ends.draws))
        halves = (offsets[0] - offsets[1]) / 2
        slopes = ends._replace(
            mean=ratio(change, halves[None]),
            draws=ratio(changes.draws, halves[None, None]),
        )

        def relative(columns: Array) -> Array:
            return norm(site.slope[:, None] * columns) / norm(site.slope * site.size)

        response, noise = relative(change), relative(changes.deviation) + rounding()
        x, start = (jnp.abs(x[self.columns]) for x in (site.point, problem.start))
        # Where the prediction is all noise, no response says nothing of the width.
        ours = relative(site.deviation[:, None])
        has_own = (start > 0) & ((response > rounding()) | (ours > _LARGEST_RESPONSE))
        own = jnp.where(has_own, jnp.abs(halves) / jnp.maximum(x, start), 0)
        # A relative change r leaves a bias of about r^2, which should equal the noise.
        wanted = jnp.minimum(
            jnp.sqrt(noise / response),
            _LARGEST_RESPONSE,
        )
        sure = jnp.sqrt(jnp.maximum(response**2 - 4 * noise**2, 0))
        factor = (wanted / jnp.maximum(sure, own)) ** (2 / 3)
        factor = jnp.minimum(factor, jnp.maximum(_LARGEST_RESPONSE / response, 1))
        # A step over the whole of a peak shows only against the prediction. A point at
        # which the model is not valid, such as g = 1, was too far away as well.
        away = relative(ends.mean - site.prediction[:, None])
        away -= 3 * jnp.hypot(ours, relative(ends.deviation))
        is_past = (away.reshape(2, -1).min(0) > _LARGEST_RESPONSE) | ~jnp.isfinite(
            response
        )
        return slopes, jnp.clip(
            jnp.where(is_past, 0, factor), 1 / LARGEST_CHANGE, LARGEST_CHANGE
        )
