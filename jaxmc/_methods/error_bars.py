"""Error bars of a few unknowns, and whether a fit has come to rest within them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._jacobians.linear import dot, norm, ratio
from .subproblem import Review, Subproblem, data_variance

# A normal draw passes this many deviations once in 16,000, so a hundred unknowns
# seldom hold one.
_RARE = 4.0


class _Spread(NamedTuple):
    """How noise spreads to the unknowns.

    Attributes:
        sources: Rows whose outer products sum to the covariance.
        ours: Each unknown's deviation from our noise, and `theirs` from the data's.
        rounding: Likewise from rounding.
        noise: The data's deviation.
        left_over: The sum of squares of our noise that no unknown absorbs.
        is_open: Whether an unknown has a part in the null space.
    """

    sources: Array
    ours: Array
    theirs: Array
    rounding: Array
    noise: Array
    left_over: Array
    is_open: Array


def review(sub: Subproblem, scale: Array, step: Array, root: Array) -> Review:
    """Carries each kind of noise through an undamped step.

    With H = A^T A + R^T R, where R^T R is the prior's curvature, the covariance is

        H^-1 (A^T (S + C) A + R^T R + G) H^-1,

    for the data's noise S, our own in the prediction C, and ours in the gradient from
    the Jacobian, G. What remains of `step` is added. No prior makes a bar finite if
    the data leave its unknown open.

    Args:
        sub: The subproblem, with its matrix in units of `scale`.
        step: Its undamped solution.
        root: R.
    """
    problem, site = sub.problem, sub.site
    assert sub.linear.matrix is not None
    is_free = problem.lower < problem.upper
    matrix = jnp.where(is_free[None], sub.linear.matrix, 0)
    root = jnp.where(is_free[None], root, 0)
    taken = (sub.trial - site.point) / scale
    remaining = step - taken
    rest = site.residual + dot(matrix, step)

    both = jax.vmap(lambda root: _spread(sub, matrix, root, rest))(
        jnp.stack([root, jnp.zeros_like(root)])
    )
    found, alone = (jax.tree.map(lambda x, i=i: x[i], both) for i in (0, 1))
    # A penalty is the user's knowledge, but the solver's own prior is not.
    known = found if problem.has_penalty else alone
    sources = jnp.concatenate([found.sources, remaining[None]])
    errors = norm(sources, 0)
    units = ratio(sources, errors[None])
    linear = jnp.stack([errors, known.theirs, norm(known.sources, 0)])
    widening = jax.vmap(lambda bars: _widening(sub, matrix, bars, known.noise))(linear)
    is_open = (alone.is_open & is_free) | jnp.isinf(widening[2])
    errors = jnp.where(is_open, jnp.inf, errors * widening[0])

    # A step that the data's noise explains changes nothing that can be told apart,
    # but it is no accident, so it must be well inside that noise.
    allowed = _RARE * (known.ours + known.rounding) + known.theirs / 2
    size = jnp.maximum(1, jnp.abs(sub.trial) / scale)
    is_swamped = (known.theirs * widening[1] > size) & (known.theirs > known.ours)
    return Review(
        residual=site.residual + dot(matrix, taken),
        left_over=found.left_over,
        is_stationary=jnp.all((jnp.abs(remaining) <= allowed) | known.is_open),
        errors=scale * errors,
        correlation=dot(units.T, units),
        is_amplified=jnp.any(is_swamped & ~known.is_open),
    )


def _spread(sub: Subproblem, matrix: Array, root: Array, rest: Array) -> _Spread:
    """`rest` is the residual that the step leaves."""
    inverse_root, is_open, basis = _inverse_root(matrix, root, sub.linear.errors)

    def solved(rows: Array) -> Array:
        return dot(dot(rows, inverse_root), inverse_root.T)

    response = solved(matrix)
    ours = dot(sub.errors, response)
    if sub.linear.errors is not None:
        ours = jnp.concatenate([ours, solved(dot(rest, sub.linear.errors))])
    # What the unknowns cannot absorb shows the data's noise.
    left_over = jnp.sum((sub.errors - dot(dot(sub.errors, basis), basis.T)) ** 2)
    room = jnp.sum(sub.noise**2 * (1 - jnp.sum(basis**2, 1)))
    is_square = sub.problem.data.count <= jnp.sum(~is_open).astype(float)
    room = jnp.where(is_square & (not sub.problem.has_penalty), 0, room)
    deviation = jnp.sqrt(data_variance(sub, jnp.sum(rest**2) - left_over, room))
    theirs = response * (deviation * sub.noise)[:, None]
    # A penalty is weighed against the data's noise, and the level against one scale.
    prior = solved(root * deviation if sub.problem.has_penalty else dot(root.T, root))
    eps = jnp.finfo(matrix.dtype).eps
    return _Spread(
        sources=jnp.concatenate([ours, theirs, prior]),
        ours=norm(ours, 0),
        theirs=norm(theirs, 0),
        rounding=8 * eps * norm(response * sub.site.level[:, None], 0),
        noise=deviation * sub.noise,
        left_over=left_over,
        is_open=is_open,
    )


def _inverse_root(
    matrix: Array, root: Array, errors: Array | None
) -> tuple[Array, Array, Array]:
    """L with L L^T = H^-1, the unknowns that H leaves open, and the basis A L."""
    stacked = jnp.nan_to_num(jnp.concatenate([matrix, root]))
    units = ratio(1, norm(stacked, 0))
    left, values, right = jnp.linalg.svd(stacked * units[None], full_matrices=False)
    eps = float(jnp.finfo(values.dtype).eps)
    is_firm = values > 4 * eps * len(values) ** 0.5 * values[0]  # else rounding
    basis = jnp.where(is_firm[None], left[: len(matrix)], 0)
    directions, squares = units[:, None] * right.T, values**2
    if errors is not None:
        # A Jacobian's noise adds to each squared singular value, and would make a
        # direction that the data cannot see look firm. Such a one gets ten times its
        # bar. Noise within the span of the other directions only turns it.
        images = dot(errors, directions)
        within = dot(basis.T, images)
        outside = jnp.sum((images - dot(basis, within)) ** 2, (0, 1))
        own = jnp.sum(jnp.diagonal(within, 0, 1, 2) ** 2, 0)
        squares = jnp.maximum(squares - outside - own, squares / 100)
    inverse_root = directions * jnp.where(is_firm, ratio(1, jnp.sqrt(squares)), 0)[None]
    in_null_space = jnp.sum(right**2, 0, where=~is_firm[:, None])
    return inverse_root, in_null_space > eps**0.5, basis


def _widening(sub: Subproblem, matrix: Array, errors: Array, noise: Array) -> Array:
    """The factor on linear bars, where the model cannot be linear across them.

    If an unknown's bar alone would change a datum by the share e of its size, beyond
    that datum's noise, other unknowns must cancel it. Light is a product of their
    effects, so they do only while e is small: under dark layers, a fit that is k bars
    too low finds its bar too small by the factor 1 - k e. The bar is divided by
    1 - (4 e)^2, which covers that for any likely k, and is infinite from e = 1/4.
    """
    beyond = jnp.abs(matrix) * errors[None] - noise[:, None]
    effect = jnp.max(ratio(beyond, sub.site.level[:, None]), 0, initial=0)
    return jnp.where(_RARE * effect < 1, 1 / (1 - (_RARE * effect) ** 2), jnp.inf)
