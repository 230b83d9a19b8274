"""A Gauss-Newton matrix in a form that is cheap to keep, to damp and to invert.

Everything here is measured in the unknowns' scales.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from .._jacobians.linear import Product
from .._jacobians.numerics import dot, norm, ratio, rounding, white
from .subproblem import Subproblem
from .svd import MOST_UNKNOWNS, decomposed, root_of

# A sketch keeps about 2 MB, which a step reads in under a millisecond.
_SKETCH_ENTRIES, _FEWEST_ROWS, _MOST_ROWS = 2**19, 16, 64
# Of power iteration. They find an eigenvalue among a million to within a factor of 2.
_TURNS = 10
# Woodbury's formula subtracts, and keeps three digits of single precision at this.
_LEAST_REMAINDER = 1e-4
# A direction is soft under this share of the bound. It counts as no softer than the
# second, since a Jacobian by diffusion is wrong by about the root of that.
_SOFT, _SOFTEST = 1 / 2, 1 / 30


class Spectrum(NamedTuple):
    """Unit vectors, and the curvature along each."""

    vectors: Array
    values: Array

    def inverse(self, damping: Array) -> Product:
        return lambda x: dot(
            ratio(dot(self.vectors, x), self.values + damping), self.vectors
        )


class Sketch(NamedTuple):
    """`root^T root + diag(diagonal)`: the stiffest directions, and a bound on the rest.

    Both are found for the matrix over its own diagonal. The bound is far too high for
    a few `soft` directions, such as the level of an absorber that shades itself, so
    their steps are added to its own.
    """

    root: Array
    diagonal: Array
    soft: Spectrum

    def inverse(self, damping: Array) -> Product:
        unit = ratio(1, jnp.sqrt(self.diagonal + damping))
        root = self.root * unit[None]
        factor = jax.scipy.linalg.cho_factor(jnp.eye(len(root)) + dot(root, root.T))

        def product(x: Array) -> Array:
            stiff = jax.scipy.linalg.cho_solve(factor, dot(root, unit * x))
            soft = self.soft.inverse(damping)(x)
            return unit * (unit * x - dot(stiff, root)) + soft

        return product


def no_curvature(size: int) -> Spectrum | Sketch:
    if size <= MOST_UNKNOWNS:
        return Spectrum(jnp.eye(size), jnp.zeros(size))
    shape = sketch_rows(size), size
    soft = Spectrum(jnp.zeros(shape), jnp.zeros(shape[0]))
    return Sketch(jnp.zeros(shape), jnp.zeros(size), soft)


def curvature_of(key: PRNGKeyArray, sub: Subproblem, held: Array) -> Spectrum | Sketch:
    """`A^T A + P + F^T F`.

    Unknowns that are `held` on a bound are cut loose from all others. Otherwise a
    clipped step would come to rest away from the minimum (Bertsekas 1982).
    """
    if held.size > MOST_UNKNOWNS:
        return _sketch(key, sub, held)
    matrix, errors = sub.linear.matrix, sub.linear.errors
    if matrix is None:
        matrix = root_of(lambda x: sub.linear.pull(sub.linear.push(x)), held.size)
    parts = [matrix, root_of(sub.penalty.curvature, held.size)]
    # Noise must not make a direction look flat, nor rounding steer a step.
    root = jnp.concatenate(parts if errors is None else [*parts, *errors])
    diagonal = sub.damping**2 + rounding() * jnp.sum(root**2, 0) / 8
    root, diagonal = _cut_loose(root, diagonal, held)
    _, values, vectors = decomposed(
        jnp.concatenate([root, jnp.diag(jnp.sqrt(diagonal))])
    )
    return Spectrum(vectors, values**2)


def sketch_rows(size: int) -> int:
    return min(max(_SKETCH_ENTRIES // size, _FEWEST_ROWS), _MOST_ROWS)


def _cut_loose(root: Array, diagonal: Array, held: Array) -> tuple[Array, Array]:
    """Held columns leave the root, for Gershgorin's bound on the diagonal."""
    columns = jnp.where(held[None], jnp.abs(root), 0)
    return jnp.where(held[None], 0, root), diagonal + dot(columns.sum(1), columns)


def _sketch(key: PRNGKeyArray, sub: Subproblem, held: Array) -> Sketch:
    rows = jnp.zeros((sketch_rows(held.size), held.size))
    penalty = sub.penalty.curvature
    diagonal = sub.norms**2 + sub.stiffness
    unit = ratio(1, jnp.sqrt(diagonal))
    linear = sub.linear.scaled(1.0, unit)

    def extend(index: Array, bases: tuple[Array, ...]) -> tuple[Array, ...]:
        """A turn of Golub and Kahan's iteration. The root is `left` times A."""
        right, left, root, latest = bases
        right = right.at[index].set(_beyond(right, latest))
        left = left.at[index].set(_beyond(left, linear.push(right[index])))
        latest = linear.pull(left[index])
        return right, left, root.at[index].set(latest), latest

    data = jax.eval_shape(linear.push, unit).size
    empty = jnp.zeros_like(rows), jnp.zeros((len(rows), data)), jnp.zeros_like(rows)
    # A change of each unknown by its scale: the stiffest and softest ones are smooth.
    first = jnp.sqrt(diagonal)
    basis, _, root, _ = jax.lax.fori_loop(0, len(rows), extend, (*empty, first))

    def turn(_: Array, vector: Array) -> Array:
        vector = ratio(vector, jnp.linalg.norm(vector))
        image = linear.pull(linear.push(vector)) - dot(dot(root, vector), root)
        return image if penalty is None else image + unit * penalty(unit * vector)

    remainder = jnp.linalg.norm(
        jax.lax.fori_loop(0, _TURNS, turn, white(key, held.size))
    )
    least = _LEAST_REMAINDER * jnp.max(jnp.sum(root**2, 1))
    bound = jnp.maximum(remainder, least)
    images, basis = dot(root, basis.T), basis * unit[None]
    within = dot(images.T, images)
    within += dot(basis, (basis * sub.damping[None] ** 2).T)
    if penalty is not None:
        within += dot(basis, jax.lax.map(penalty, basis).T)
    rest = bound * diagonal + sub.damping**2
    return Sketch(
        *_cut_loose(root * jnp.sqrt(diagonal)[None], rest, held),
        _soft_directions(jnp.where(held[None], 0, basis), within, bound),
    )


def _soft_directions(basis: Array, within: Array, bound: Array) -> Spectrum:
    """The Ritz pairs of the matrix `within` a basis, for what `bound` omits."""
    values, mixes = jnp.linalg.eigh(jnp.nan_to_num(within))
    vectors, shares = dot(mixes.T, basis), jnp.maximum(ratio(values, bound), _SOFTEST)
    lengths = jnp.where(shares < _SOFT, norm(vectors, 1), 0)
    values = ratio(bound * shares, (1 - shares) * lengths**2)
    return Spectrum(ratio(vectors, lengths[:, None]), values)


def _beyond(basis: Array, vector: Array) -> Array:
    """The unit vector that extends orthonormal rows, or zero if only rounding would."""
    rest = vector
    for _ in range(2):  # The second pass takes out the rounding of the first.
        rest -= dot(dot(basis, rest), basis)
    length = norm(rest, 0)
    return jnp.where(length > 1e-3 * norm(vector, 0), ratio(rest, length), 0)
