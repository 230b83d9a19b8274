"""A Gauss-Newton matrix in a form that is cheap to keep, to damp and to invert.

Everything here is measured in the unknowns' scales.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from .._jacobians import Linear
from .._jacobians.linear import dot, norm, ratio
from .direct import MOST_UNKNOWNS

Product = Callable[[Array], Array]

# A sketch keeps about 2 MB, which a step reads in under a millisecond. With fewer rows
# than the least, the diagonal that they also give would be over a third off.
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
        """`damping` is that of each unknown, then that of each soft direction."""
        damping, soft_damping = jnp.split(damping, [self.diagonal.size])
        unit = ratio(1, jnp.sqrt(self.diagonal + damping))
        root = self.root * unit[None]
        factor = jax.scipy.linalg.cho_factor(jnp.eye(len(root)) + dot(root, root.T))

        def product(x: Array) -> Array:
            stiff = jax.scipy.linalg.cho_solve(factor, dot(root, unit * x))
            soft = self.soft.inverse(soft_damping)(x)
            return unit * (unit * x - dot(stiff, root)) + soft

        return product


def no_curvature(size: int) -> Spectrum | Sketch:
    if size <= MOST_UNKNOWNS:
        return Spectrum(jnp.eye(size), jnp.zeros(size))
    shape = _rows(size), size
    soft = Spectrum(jnp.zeros(shape), jnp.zeros(shape[0]))
    return Sketch(jnp.zeros(shape), jnp.zeros(size), soft)


def some_rows(key: PRNGKeyArray, linear: Linear, shape: tuple[int, int]) -> Array:
    """Rows whose squares sum to the diagonal of A^T A: exactly, or on average."""
    data, size = shape
    if linear.matrix is not None and size <= MOST_UNKNOWNS:
        return linear.matrix
    signs = jax.random.rademacher(key, (_rows(size), data), float)
    return jax.lax.map(linear.pull, signs) / len(signs) ** 0.5


def curvature_of(
    key: PRNGKeyArray, linear: Linear, rows: Array, penalty: Product | None, held: Array
) -> Spectrum | Sketch:
    """A^T A and the penalty's curvature, given `some_rows` of A.

    Unknowns that are `held` on a bound are cut loose from all others. Otherwise a
    clipped step would come to rest away from the minimum (Bertsekas 1982).
    """
    if held.size > MOST_UNKNOWNS:
        return _sketch(key, linear, rows, penalty, held)
    parts = [] if penalty is None else [_root(penalty, held.size)]
    if linear.matrix is None:
        parts.append(_root(lambda x: linear.pull(linear.push(x)), held.size))
    else:
        parts.append(linear.matrix)
    if linear.errors is not None:  # Noise must not make a direction look flat.
        parts.extend(linear.errors)
    root = jnp.concatenate(parts)
    # Under this, the gradient's own rounding would steer the step.
    rounding = jnp.finfo(root.dtype).eps * jnp.sum(root**2, 0)
    root, diagonal = _cut_loose(root, rounding, held)
    stacked = jnp.concatenate([root, jnp.diag(jnp.sqrt(diagonal))])
    _, values, vectors = jnp.linalg.svd(jnp.nan_to_num(stacked), full_matrices=False)
    return Spectrum(vectors, jnp.where(jnp.isfinite(stacked).all(), values**2, jnp.nan))


def _rows(size: int) -> int:
    return min(max(_SKETCH_ENTRIES // size, _FEWEST_ROWS), _MOST_ROWS)


def _root(product: Product, size: int) -> Array:
    """Where a matrix is not convex, the magnitude keeps the step downhill."""
    matrix = jax.lax.map(product, jnp.eye(size))
    values, vectors = jnp.linalg.eigh(jnp.nan_to_num(matrix))
    root = jnp.sqrt(jnp.abs(values))[:, None] * vectors.T
    return jnp.where(jnp.isfinite(matrix), root, jnp.nan)


def _cut_loose(root: Array, diagonal: Array, held: Array) -> tuple[Array, Array]:
    """Held columns leave the root, for Gershgorin's bound on the diagonal."""
    columns = jnp.where(held[None], jnp.abs(root), 0)
    return jnp.where(held[None], 0, root), diagonal + dot(columns.sum(1), columns)


def _sketch(
    key: PRNGKeyArray, linear: Linear, rows: Array, penalty: Product | None, held: Array
) -> Sketch:
    signs = jax.random.rademacher(key, rows.shape, float)
    diagonal = jnp.sum(rows**2, 0)
    if penalty is not None:
        diagonal += jnp.sqrt(jnp.mean(jax.lax.map(penalty, signs) ** 2, 0))
    unit = ratio(1, jnp.sqrt(diagonal))
    linear = linear.scaled(unit)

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

    remainder = jnp.linalg.norm(jax.lax.fori_loop(0, _TURNS, turn, signs[0]))
    least = _LEAST_REMAINDER * jnp.max(jnp.sum(root**2, 1))
    bound = jnp.maximum(remainder, least)
    images, basis = dot(root, basis.T), basis * unit[None]
    within = dot(images.T, images)
    if penalty is not None:
        within += dot(basis, jax.lax.map(penalty, basis).T)
    return Sketch(
        *_cut_loose(root * jnp.sqrt(diagonal)[None], bound * diagonal, held),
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
