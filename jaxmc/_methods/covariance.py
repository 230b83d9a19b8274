"""How each kind of noise spreads to the unknowns, through an undamped step.

With H = A^T A + P, noise of covariance C in the residuals gives `H^-1 A^T C A H^-1`,
and the penalty, taken as a prior, `H^-1 P H^-1`. Everything is in scales.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from .._jacobians.linear import Product
from .._jacobians.numerics import choose, dot, norm, ratio, rounding, white
from .conjugate_gradients import NOISE, TIGHT, IterativeSystem
from .subproblem import Subproblem
from .svd import decomposed, root_of

# Solves for a map's bars, each of which is then known to 9 %. A large map gets the
# fewer, and 20 %, to keep their work to about that of a small one.
_MOST_DRAWS, _FEWEST_DRAWS, _DRAWN_ENTRIES = 64, 12, 2**16
# A map's unknowns that get a tight solve of their own.
_SCALARS = 8
# Of Lanczos's iteration. They give a root to a few percent of its largest value.
_TURNS = 24


class Spread(NamedTuple):
    """Attributes:
    parts: The covariances from our noise, the data's and the priors', the last two at
        a factor of 1. For a map, only their diagonals.
    is_open: Whether an unknown has a part in a direction that nothing fixes.
    remaining: The step to the minimum.
    left_over: The sum of squares of our noise that no unknown absorbs.
    room: The same of the data's.
    """

    parts: Array
    loose: Array
    is_open: Array
    remaining: Array
    rest: Array
    left_over: Array
    room: Array


class _Inverse(NamedTuple):
    """L with `L L^T = H^-1`, in which the columns that are `is_noise` are not firm."""

    root: Array
    is_noise: Array
    is_open: Array

    @property
    def matrix(self) -> Array:
        return dot(self.root, self.root.T)


def _inverse(
    matrix: Array, root: Array, errors: Array | None, free: Array, least: float = 0.0
) -> _Inverse:
    """Of `A^T A + R^T R`, less what the Jacobian's own `errors` add to it.

    Args:
        least: A singular value under this counts as zero, for columns of unit length.
    """
    stacked = jnp.where(free[None], jnp.concatenate([matrix, root]), 0)
    units = ratio(1, norm(stacked))
    _, values, right = decomposed(stacked * units[None])
    values = jnp.where(values < least, 0, values)
    inverse = units[:, None] * ratio(right.T, values[None])
    null = jnp.sum(right**2, 0, where=values[:, None] == 0)
    is_open, is_noise = free & (null > max(rounding() ** 0.5, least)), values < 0
    if errors is not None:
        # Errors in variables: noise makes up these shares of each direction's square.
        images = dot(errors, inverse).reshape(-1, len(inverse))
        shares, turn = jnp.linalg.eigh(jnp.nan_to_num(dot(images.T, images)))
        inverse = dot(inverse, turn)
        # Fieller: a slope within four of its own errors of zero bounds nothing. Few
        # draws may show less of that error than a datum's share.
        own = norm(jnp.sum(dot(matrix, inverse)[None] * dot(errors, inverse), 1))
        own = jnp.maximum(own, jnp.sqrt(jnp.abs(shares) / len(matrix)))
        is_noise = 4 * own > 1 - shares
        inverse /= jnp.sqrt(jnp.where(is_noise, 1, 1 - shares))[None]
    return _Inverse(inverse, is_noise, is_open)


def _parts(
    sub: Subproblem, matrix: Array, root: Array, inverse: Array
) -> tuple[Array, ...]:
    """The three covariances, and the products of `matrix` with our noise's steps."""
    response, size = dot(matrix, inverse), sub.problem.data.size
    ours, theirs = dot(sub.errors, response), sub.noise[:, None] * response
    priors = jnp.concatenate([response[size:], dot(root, inverse)])
    parts = jnp.stack([dot(x.T, x) for x in (ours, theirs, priors)])
    return parts, dot(ours, matrix.T), jnp.sum(theirs * sub.noise[:, None] * matrix)


def _unpenalized(
    parts: Array, found: _Inverse, alone: _Inverse, is_scalar: Array
) -> tuple[Array, Array]:
    """Widens the bars of the unknowns that the penalty leaves out to the data's own.

    A penalty on a map is no knowledge of a gain. What moves with them widens too.
    """
    inverse, eye = found.matrix, jnp.eye(len(is_scalar))
    variances = jnp.diag(inverse)
    is_open = is_scalar & alone.is_open
    extra = jnp.maximum(ratio(jnp.diag(alone.matrix), variances) - 1, 0)
    extra = jnp.where(is_scalar & ~is_open, extra, 0)
    moves = jnp.where(is_scalar[None], eye, ratio(inverse, variances[:, None]))
    more = jax.vmap(lambda x: dot(moves.T * (extra * jnp.diag(x))[None], moves))(parts)
    return parts + more, found.is_open | _moving_with(
        is_open, moves, variances, variances
    )


def _moving_with(is_open: Array, moves: Array, own: Array, others: Array) -> Array:
    """Those whose correlation with an open unknown is more than rounding."""
    squares = moves**2 * own[:, None] > rounding() * others[None]
    return jnp.any(squares & is_open[:, None], 0)


def by_svd(sub: Subproblem) -> Spread:
    problem, zeros = sub.problem, jnp.zeros_like(sub.point)
    matrix, errors, free = (
        sub.linear.matrix,
        sub.linear.errors,
        problem.lower < problem.upper,
    )
    assert matrix is not None
    root = root_of(sub.penalty.curvature, zeros.size)
    gradient = sub.gradient
    cases = [(1, free), (1, sub.is_free), (0, free)][: 2 + problem.has_penalty]
    inverses = jax.lax.map(
        lambda case: _inverse(matrix, case[0] * root, errors, case[1]),
        (jnp.array([x for x, _ in cases], float), jnp.stack([x for _, x in cases])),
    )
    found, bounded, *alone = (_Inverse(*x) for x in zip(*inverses, strict=True))
    parts, images, fitted = _parts(sub, matrix, root, found.matrix)
    is_open = found.is_open
    if alone:
        parts, is_open = _unpenalized(parts, found, alone[0], ~root.any(0))
    loose = jnp.where(found.is_noise[None], found.root, 0).T
    firm = jnp.where(bounded.is_noise[None], 0, bounded.root)
    left_over = jnp.sum((sub.errors - images)[:, : problem.data.size] ** 2)
    remaining = -dot(firm, dot(gradient, firm))
    return Spread(
        parts,
        loose,
        is_open,
        remaining,
        sub.residual + dot(matrix, remaining),
        left_over,
        jnp.sum(sub.noise**2) - fitted,
    )


def by_sampling(key: PRNGKeyArray, sub: Subproblem) -> Spread:
    """Solves with noise for data give the cells' bars, with the scalars held.

    Such solves would stop before they reach a flat direction, such as a gain against
    the map's level. So each scalar gets a tight one, which eliminates the cells.
    """
    problem, zeros, size = sub.problem, jnp.zeros_like(sub.point), sub.problem.data.size
    pull, curvature = sub.penalty
    places, is_scalar = _scalars(sub)
    is_cell = (problem.lower < problem.upper).at[places].min(~is_scalar)
    unit = jnp.sqrt(IterativeSystem.of(sub, curvature, is_cell).diagonal)
    draws = min(
        max(_DRAWN_ENTRIES // max(size, zeros.size), _FEWEST_DRAWS), _MOST_DRAWS
    )
    counts = {
        "ours": draws,
        "theirs": draws,
        "priors": draws * (problem.has_penalty or problem.prior_size > 0),
        "resolution": 4,
        "scalars": _SCALARS,
        "unpenalized": _SCALARS * problem.has_penalty,
        "remaining": 1,
    }
    kinds = np.repeat(list(counts), list(counts.values()))

    def solve(
        job: tuple[Array, Array, dict[str, Array]],
    ) -> tuple[Array, Array, Array, Array]:
        """All share one loop, or each would compile the products anew."""
        number, index, asks = job
        noise = white(
            jax.random.fold_in(key, number),
            len(sub.errors) + sub.noise.size + zeros.size,
        )
        ours, rows, cells = jnp.split(
            noise, np.cumsum([len(sub.errors), sub.noise.size])
        )
        is_prior = jnp.arange(rows.size, dtype=jnp.int32) >= size
        data = jnp.select(
            [asks[x] for x in ("ours", "theirs", "priors", "remaining")],
            [
                dot(ours, sub.errors),
                rows * sub.noise,
                jnp.where(is_prior, rows, 0),
                -sub.residual,
            ],
            0.0,
        )
        direct = jnp.where(asks["remaining"], -pull, 0)
        if curvature is not None:
            direct = jax.lax.cond(
                asks["priors"],
                lambda: _root_times(cells, curvature, sub.stiffness),
                lambda: direct,
            )
        is_own = (asks["scalars"] | asks["unpenalized"]) & is_scalar[index]
        start = jnp.where(
            asks["resolution"],
            ratio(cells, unit),
            zeros.at[places[index]].set(is_own.astype(float)),
        )
        factor = jnp.where(asks["unpenalized"], 0.0, 1.0)
        system = IterativeSystem.of(
            sub._replace(stiffness=factor * sub.stiffness),
            curvature and (lambda x: factor * curvature(x)),
            jnp.where(asks["remaining"], sub.is_free, is_cell),
        )
        is_draw = asks["ours"] | asks["theirs"] | asks["priors"]
        image, stiff = sub.linear.push(start), system.stiffness(start)
        found = system.solve(
            data - image, direct - stiff, None, choose(is_draw, NOISE, TIGHT)
        )
        step = start + found.step
        return step, image + found.image, stiff + found.stiff, data

    indices = np.concatenate([np.arange(n) % _SCALARS for n in counts.values()]).astype(
        np.int32
    )
    jobs = (
        np.arange(len(kinds), dtype=np.int32),
        indices,
        {x: kinds == x for x in counts},
    )
    edges = np.cumsum(list(counts.values()))[:-1]
    steps, images, stiff, data = (
        dict(zip(counts, jnp.split(x, edges), strict=True))
        for x in jax.lax.map(solve, jobs)
    )

    def reduced(kind: str) -> tuple[Array, _Inverse]:
        """The system in the scalars' moves, with the cells following."""
        root = root_of(lambda x: dot(dot(x, steps[kind]), stiff[kind].T), _SCALARS)
        # What is left of a column that the cells can mimic is the solve's own error.
        left = norm(jnp.concatenate([images[kind].T, root]))
        is_null = is_scalar & (left < 10 * TIGHT.tolerance * sub.norms[places])
        # But not if it is mostly the prior's.
        is_null &= norm(images[kind][:, size:], 1) <= left / 2
        found = _inverse(
            images[kind].T, root, None, is_scalar & ~is_null, TIGHT.tolerance
        )
        return root, found._replace(is_open=found.is_open | is_null)

    root, found = reduced("scalars")
    parts, is_loose = (
        _parts(sub, images["scalars"].T, root, found.matrix)[0],
        found.is_open,
    )
    if problem.has_penalty:
        alone = reduced("unpenalized")[1]
        parts, is_loose = _unpenalized(parts, found, alone, sub.stiffness[places] == 0)
    moves = steps["scalars"]
    variances = jnp.stack(
        [jnp.sum(steps[x] ** 2, 0) / draws for x in ("ours", "theirs", "priors")]
    )
    variances += jax.vmap(lambda part: jnp.sum(moves * dot(part, moves), 0))(parts)
    is_open = _moving_with(
        is_loose, moves, ratio(1, sub.norms[places] ** 2), ratio(1e-3, unit**2)
    )
    # What a solve cannot recover of a random change from its data is not fixed.
    is_open |= jnp.mean((steps["resolution"] * unit[None]) ** 2, 0) > 0.01
    rests = {x: (data[x] - images[x])[:, :size] for x in ("ours", "theirs")}
    return Spread(
        parts=variances,
        loose=0 * zeros[None],
        is_open=is_open,
        remaining=steps["remaining"][0],
        rest=sub.residual + images["remaining"][0],
        left_over=jnp.sum(rests["ours"] ** 2) / draws,
        room=jnp.sum(rests["theirs"] * data["theirs"][:, :size]) / draws,
    )


def _scalars(sub: Subproblem) -> tuple[Array, Array]:
    """The places of the unknowns that act on many data, and which are in use."""
    layout = sub.problem.unknowns.layout
    effects = sub.norms * jnp.abs(sub.point) / sub.scale
    shares = ratio(effects, norm(effects)) ** 2
    for leaf in layout.leaves():
        shares = shares.at[leaf].add(float(leaf.stop - leaf.start <= _SCALARS))
    is_able = (sub.norms > 0) & (sub.problem.lower < sub.problem.upper)
    shares, places = jax.lax.top_k(jnp.where(is_able, shares, 0), _SCALARS)
    return places, shares > 1 / (4 * _SCALARS)


def _root_times(first: Array, curvature: Product, diagonal: Array) -> Array:
    """Noise whose covariance is that matrix, by Lanczos's iteration."""
    unit = ratio(1, jnp.sqrt(diagonal))

    def turn(last: tuple, _: None) -> tuple[tuple, tuple]:
        before, vector, coupling = last
        image = unit * curvature(unit * vector) - coupling * before
        own = jnp.sum(image * vector)
        image -= own * vector
        return (vector, ratio(image, norm(image)), norm(image)), (vector, own, coupling)

    start = 0 * first, first / norm(first), jnp.zeros(())
    _, (basis, own, coupling) = jax.lax.scan(turn, start, length=_TURNS)
    beside = jnp.diag(coupling[1:], 1)
    values, vectors = jnp.linalg.eigh(jnp.nan_to_num(jnp.diag(own) + beside + beside.T))
    mix = dot(vectors, jnp.sqrt(jnp.abs(values)) * vectors[0])
    return jnp.sqrt(diagonal) * norm(first) * dot(mix, basis)
