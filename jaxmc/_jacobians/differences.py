"""Columns of a Jacobian by differences, for unknowns with no derivative."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from .._count import PhotonCount
from .._problem import Problem
from .linear import Site, ratio

# The quadratic term over the linear one. For exp(x) it leaves the slope 1 % off.
_BEND = 0.12
# Of the data's size. An odd function has no bend, and this stops it saturating.
_RESPONSE = 0.3
# Of the data's size. A change under this that is lost in noise was far too narrow.
_FAINT = 1e-3
# A width changes by at most this in one try, as the rules hold only near it.
_LARGEST_CHANGE = 8.0
# Enough for a first guess to be wrong by a factor of 1e7.
_MOST_TRIES = 8
# An unknown that changes nothing would otherwise be moved ever further.
_WIDEST = 1e9


class Differences(NamedTuple):
    """The slope at 0 of a parabola through `f(x)`, `f(x + s)` and `f(x + t)`.

    The offsets are -h and h, or near a bound h and 2 h away from it. All points of a
    group share a key, so that much of their noise cancels. The width h is as large as
    the model's bend and response allow, whatever the size of x.

    Attributes:
        columns: The unknowns' places in the point.
        groups: Independent repeats, whose spread tells bend from noise.
    """

    columns: np.ndarray
    groups: int

    @property
    def calls(self) -> int:
        return self.groups * (2 * len(self.columns) + 1)

    def first_widths(self, problem: Problem) -> Array:
        """A guess, which the first measurement corrects."""
        size = jnp.abs(problem.start[self.columns])
        return _BEND * jnp.where(size > 0, size, 1)

    def measure(
        self,
        problem: Problem,
        key: PRNGKeyArray,
        site: Site,
        widths: Array,
        n_photons: Array,
        most: Array,
        is_first: Array,
    ) -> tuple[Array, Array, PhotonCount]:
        """Each group's columns, the next widths, and the photons spent.

        A width that proves wrong is tried again, while `most` photons allow.
        """
        cost = n_photons.astype(float) * self.calls

        def again(loop: tuple) -> Array:
            tries, wrong = loop[:2]
            affordable = (tries + 1).astype(float) * cost <= most
            return (tries == 0) | (wrong & affordable & (tries < _MOST_TRIES))

        def attempt(loop: tuple) -> tuple:
            tries, _, _, widths, spent = loop
            widths, offsets = self._offsets(problem, site.point, widths)
            changes = self._changes(problem, key, site.point, offsets, n_photons)
            s, t = offsets[:, None, :, None]
            near, far = ratio(changes[:, 0], s), ratio(changes[:, 1], t)
            slopes = near - ratio(s, t - s) * (far - near)
            bends = ratio(widths[None, :, None], t - s) * (far - near)
            weights = widths[None, :, None] * site.slope[None, None]
            room = ratio(site.scale[self.columns], widths)
            factor, is_faint = _correction(
                slopes * weights, bends * weights, site.level, room
            )
            wrong = jnp.any((factor < 0.5) | (is_faint & is_first & (widths > 0)))
            widths = jnp.minimum(widths * factor, _WIDEST * self.first_widths(problem))
            spent += PhotonCount.of(n_photons) * self.calls
            return tries + 1, wrong, jnp.swapaxes(slopes, 1, 2), widths, spent

        empty = jnp.zeros((self.groups, problem.data.size, len(self.columns)))
        first = jnp.int32(0), jnp.array(True), empty, widths, PhotonCount.of(0)
        return jax.lax.while_loop(again, attempt, first)[2:]

    def _offsets(
        self, problem: Problem, point: Array, widths: Array
    ) -> tuple[Array, Array]:
        x = point[self.columns]
        # Half way, since a bound itself, such as a thickness of 0, may be invalid.
        below = (x - problem.lower[self.columns]) / 2
        above = (problem.upper[self.columns] - x) / 2
        widths = jnp.maximum(widths, 16 * jnp.finfo(x.dtype).eps * jnp.abs(x))
        # One side's slope is four times as noisy, so a narrower central one is as good.
        is_central = widths <= 4 * jnp.minimum(below, above)
        room = jnp.where(
            is_central, jnp.minimum(below, above), jnp.fmax(below, above) / 2
        )
        widths = jnp.minimum(widths, room)
        step = jnp.where(above >= below, widths, -widths)
        offsets = jnp.stack([step, jnp.where(is_central, -step, 2 * step)])
        moved = jax.lax.optimization_barrier(x[None] + offsets)  # as it is rounded
        return widths, moved - x[None]

    def _changes(
        self,
        problem: Problem,
        key: PRNGKeyArray,
        point: Array,
        offsets: Array,
        n_photons: Array,
    ) -> Array:
        """`f(x + offset) - f(x)`, shaped (groups, 2, columns, data)."""
        points = 2 * len(self.columns) + 1
        places = jnp.asarray(
            np.concatenate([[0], self.columns, self.columns]), jnp.int32
        )
        moves = jnp.concatenate([jnp.zeros(1), offsets.ravel()])

        def predict(call: Array) -> Array:
            group, index = jnp.divmod(call, points)
            here = jnp.arange(point.size, dtype=jnp.int32) == places[index]
            moved = jnp.where(here, point + moves[index], point)
            return problem.predict(jax.random.fold_in(key, group), moved, n_photons)

        values = jax.lax.map(predict, jnp.arange(self.calls, dtype=jnp.int32))
        values = values.reshape(self.groups, points, -1)
        return (values[:, 1:] - values[:, :1]).reshape(self.groups, *offsets.shape, -1)


def _correction(
    linear: Array, quadratic: Array, level: Array, room: Array
) -> tuple[Array, Array]:
    """The factor on each width, and whether it changed next to nothing.

    Args:
        linear: Each group's weighted change over a width, and `quadratic` its bend.
        room: The factor that would make a width its unknown's scale.
    """
    whole = jnp.sum(level**2)
    rounding = (4 * jnp.finfo(level.dtype).eps) ** 2 * whole

    def power(groups: Array) -> tuple[Array, Array, Array]:
        """Of the mean: as found, of its noise, and what stands clear of that."""
        found = jnp.sum(groups.mean(0) ** 2, 1) + rounding
        variances = groups.var(0, ddof=1) / len(groups)
        noise = variances.sum(1) + rounding
        chance = 3 * (jnp.linalg.norm(variances, axis=1) + rounding)
        return found, noise, jnp.maximum(found - noise - chance, 0)

    response, noise, sure_response = power(linear)
    bend, bend_noise, sure_bend = power(quadratic)
    is_faint = (response + bend < _FAINT**2 * whole) & (sure_response + sure_bend == 0)
    # Wider if the bend is small even with its noise. Noise over a tenth of the slope
    # may hide the bend, so that widens only up to the scale.
    wider = jnp.maximum(_BEND * jnp.sqrt(response / bend), 1)
    is_noisy = 100 * noise > response
    wider = jnp.where(is_noisy, jnp.minimum(2, room), wider)
    wider = jnp.where(is_faint, _LARGEST_CHANGE, wider)
    straight = _BEND * jnp.sqrt(response / sure_bend)
    # Four groups often show a bend by chance, which must not leave only noise.
    straight = jnp.where(bend > 25 * bend_noise, straight, jnp.maximum(straight, 0.7))
    allowed = jnp.minimum(
        straight,
        jnp.maximum(
            _RESPONSE * jnp.sqrt(whole / response),
            jnp.minimum(_RESPONSE * jnp.sqrt(whole / sure_response), 1),
        ),
    )
    narrowest = 1 / _LARGEST_CHANGE
    factor = jnp.clip(jnp.minimum(wider, allowed), narrowest, _LARGEST_CHANGE)
    # A point at which the model is not valid, such as g = 1, was too far away.
    return jnp.where(jnp.isfinite(response + bend), factor, narrowest), is_faint
