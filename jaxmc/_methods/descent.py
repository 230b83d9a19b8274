"""A step within a radius and a box, which never raises the subproblem's objective."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._jacobians.numerics import choose
from .subproblem import AbstractSystem, Limits, Penalty, Subproblem

# A pass whose quadratic was right to this share of the gain is the last.
_AGREEMENT = 0.1
# The shares of a pass that are tried, down to 1 / 128 and none.
_SHARES = *(0.5**i for i in range(8)), 0.0


class Descent(NamedTuple):
    """Attributes:
    step: u, and `image` its product with A.
    gain: By how much it lowers the objective.
    whole: The gain that the radius may have kept it from, or else its own.
    is_limited: Whether the radius did.
    """

    step: Array
    image: Array
    gain: Array
    whole: Array
    is_limited: Array


class _Pass(NamedTuple):
    number: Array
    goes_on: Array
    free: Array
    last: Descent
    best: Descent


def descend(
    system: type[AbstractSystem],
    sub: Subproblem,
    box: tuple[Array, Array],
    radius: Array,
    most_gain: Array,
) -> Descent:
    """Newton's method with an active set, on the true penalty.

    Each pass holds the unknowns that those before had to clip, and lets the others
    make up for it. That may go uphill, so the best point on the way is kept.
    """

    def objective(ends: tuple[Array, Array]) -> Array:
        step, image = ends
        value = jnp.sum(image * (sub.residual + image / 2))
        value += sub.strength * sub.problem.penalty(sub.moved(step))
        return value + jnp.sum(step * sub.damped(step)) / 2

    def one_pass(done: _Pass) -> _Pass:
        last, best = done.last, done.best
        penalty = Penalty.near(
            sub.problem, sub.moved(last.step), sub.scale, sub.strength
        )
        found = system.of(sub, penalty.curvature, done.free).solve(
            -(sub.residual + last.image),
            -(penalty.pull + sub.damped(last.step)),
            Limits(last.step, radius, most_gain - last.gain),
        )
        wanted = last.step + found.step
        step = jnp.clip(wanted, *box)
        image = sub.linear.push(step)

        def toward(share: Array) -> tuple[Array, Array]:
            ends = (best.step, step), (best.image, image)
            a, b = (jnp.where(share > 0, y - (1 - share) * (y - x), x) for x, y in ends)
            return a, b

        values = jax.lax.map(lambda x: objective(toward(x)), jnp.array(_SHARES))
        gains = best.gain + (values[-1] - values)
        index = jnp.argmax(jnp.where(jnp.isnan(gains), -jnp.inf, gains))
        best = Descent(
            *toward(jnp.array(_SHARES)[index]),
            gain=gains[index],
            whole=choose(done.number == 0, found.whole, best.whole),
            is_limited=best.is_limited | (jnp.linalg.norm(wanted) > 0.99 * radius),
        )
        was_wrong = jnp.abs(last.gain + found.gain - gains[0]) > _AGREEMENT * best.gain
        return _Pass(
            number=done.number + 1,
            goes_on=was_wrong & jnp.isfinite(gains[0]),
            free=done.free & (step == wanted),
            last=last._replace(step=step, image=image, gain=gains[0]),
            best=best,
        )

    zero, no = jnp.zeros(()), jnp.array(False)
    start = Descent(0 * sub.scale, jnp.zeros_like(sub.residual), zero, zero, no)
    best = jax.lax.while_loop(
        lambda done: done.goes_on & (done.number < system.passes),
        one_pass,
        _Pass(jnp.int32(0), ~no, sub.is_free, start, start),
    ).best
    # A fault in a derivative must show.
    keeps = best.is_limited | ~jnp.isfinite(best.whole)
    return best._replace(whole=jnp.where(keeps, best.whole, best.gain))
