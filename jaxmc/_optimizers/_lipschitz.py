"""A running estimate of the Lipschitz constant, by power iteration on the Hessian."""

from typing import Any

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, PRNGKeyArray, PyTree

from .._count import PhotonCount, gradient_cost
from ._arguments import require, whole_number
from ._sampling import GradFn, draw_gradient, run_if
from ._state import LipschitzState, sample_size

# Power iterations before the first step; later ones come one at a time.
_FIRST_PROBES = 12
# A probe moves no parameter by more than this fraction of the largest. It is wide
# because a sampled gradient need not be smooth, even for one key.
_PROBE_WIDTH = 0.2
# The weight of the newest probe in the running mean.
_NEWEST_WEIGHT = 0.3


def estimate_lipschitz(
    inner: optax.GradientTransformation, *, probe_every: int = 20
) -> optax.GradientTransformationExtraArgs:
    """Divides gradients by a running estimate of L, then hands them to `inner`.

    L is the largest eigenvalue of the loss's Hessian, so `inner` takes its steps in
    units of 1 / L: use `adaptive_sgd(lipschitz=1.0, ...)` or `optax.sgd(1.0)`.

    A probe is one step of power iteration. It draws two gradients with one key, at
    the current sample size and at points a little above `params`, never below.
    Twelve probes precede the first step. `update` is called as for `adaptive_sgd`.
    While `photons_left` has allowed no probe, the gradient is scaled to zero; if the
    first probes find no finite curvature, it becomes NaN.

    Args:
        inner: An optimizer that carries a sample size.
        probe_every: Steps from one probe to the next.
    """
    probe_every = whole_number("probe_every", probe_every, 1)
    wrapped = optax.with_extra_args_support(inner)

    def init(params: PyTree) -> LipschitzState:
        inner_state = wrapped.init(params)
        sample_size(inner_state)  # Refuses an optimizer that has none.
        return LipschitzState(
            steps_to_probe=jnp.zeros((), jnp.int32),
            lipschitz=jnp.asarray(jnp.inf, float),
            stiffest_direction=jax.tree.map(
                lambda leaf: jnp.zeros(jnp.shape(leaf), float), params
            ),
            probe_photons=PhotonCount.of(0),
            inner_state=inner_state,
        )

    def update(
        updates: PyTree,
        state: Any,
        params: PyTree = None,
        *,
        key: Any = None,
        grad_fn: GradFn | None = None,
        photons_left: Any = None,
        **extra: Any,
    ) -> tuple[PyTree, LipschitzState]:
        require("estimate_lipschitz", params=params, key=key, grad_fn=grad_fn)
        probe_key, inner_key = jax.random.split(key)
        left = PhotonCount.of(jnp.inf if photons_left is None else photons_left)
        size = sample_size(state)
        due = (state.steps_to_probe == 0) | ~jnp.isfinite(state.lipschitz)
        lipschitz, direction, spent = run_if(
            due & (gradient_cost(size) * 2 <= left),
            _probe,
            *(grad_fn, probe_key, params, updates, state, left),
            otherwise=(state.lipschitz, state.stiffest_direction, PhotonCount.of(0)),
        )
        updates, inner_state = wrapped.update(
            jax.tree.map(lambda g: g / lipschitz.astype(jnp.result_type(g)), updates),
            state.inner_state,
            params,
            key=inner_key,
            grad_fn=grad_fn,
            photons_left=left - spent,
            **extra,
        )
        return updates, LipschitzState(
            steps_to_probe=(state.steps_to_probe - 1) % probe_every,
            lipschitz=lipschitz,
            stiffest_direction=direction,
            probe_photons=state.probe_photons + spent,
            inner_state=inner_state,
        )

    return optax.GradientTransformationExtraArgs(init, update)


def _probe(
    grad_fn: GradFn,
    key: PRNGKeyArray,
    params: PyTree,
    gradient: PyTree,
    state: LipschitzState,
    photons_left: PhotonCount,
) -> tuple[Array, PyTree, PhotonCount]:
    """Runs the probes that are due and fit. Returns L, its direction and their cost."""
    size = sample_size(state)
    cost = gradient_cost(size) * 2
    first = ~jnp.isfinite(state.lipschitz)
    # A gradient leans towards the stiff directions, which makes it a good start.
    start = _choose(first, _polar(_floats(gradient))[1], state.stiffest_direction)
    start = _choose(_largest(start) > 0, start, jax.tree.map(jnp.ones_like, start))

    def more(carry: Any) -> Array:
        index, _, _, spent = carry
        wanted = jnp.where(first, _FIRST_PROBES, 1)
        return (index < wanted) & (spent + cost <= photons_left)

    def probe(carry: Any) -> Any:
        index, lipschitz, direction, spent = carry
        probe_key = jax.random.fold_in(key, index)
        product = _hessian_product(grad_fn, probe_key, params, direction, size)
        # Early probes replace the estimate, to converge; later ones average its noise.
        replace = jnp.isnan(lipschitz) | (first & (index < _FIRST_PROBES - 3))
        weight = jnp.where(replace, 1.0, _NEWEST_WEIGHT)
        kept = jnp.where(replace, 0.0, (1 - weight) * lipschitz)
        # Negative curvature flips the product, which must not cancel the mean.
        weight = jnp.copysign(weight, optax.tree.vdot(direction, product))
        found = _polar(
            jax.tree.map(lambda d, p: kept * d + weight * p, direction, product)
        )
        usable = jnp.isfinite(found[0]) & (found[0] > 0)
        return index + 1, *_choose(usable, found, (lipschitz, direction)), spent + cost

    lipschitz = jnp.where(first, jnp.nan, state.lipschitz)
    carry = (0, lipschitz, _polar(start)[1], PhotonCount.of(0))
    return jax.lax.while_loop(more, probe, carry)[1:]


def _hessian_product(
    grad_fn: GradFn, key: PRNGKeyArray, params: PyTree, direction: PyTree, size: Array
) -> PyTree:
    """A finite difference of two gradients that share their random numbers."""
    scale = _largest(_floats(params))
    width = _PROBE_WIDTH * jnp.where(scale > 0, scale, 1.0) / _largest(direction)

    def add_end(difference: PyTree, sign: Array) -> tuple[PyTree, None]:
        # One end rises by the direction's positive part and the other by its
        # negative part, so a coefficient at zero is never made negative.
        def moved(leaf: Array, d: Array) -> Array:
            return leaf + jnp.maximum(sign * width * d, 0).astype(jnp.result_type(leaf))

        end = jax.tree.map(moved, params, direction)
        gradient = _floats(draw_gradient(grad_fn, key, end, size))
        return optax.tree.add_scale(difference, sign / width, gradient), None

    # A loop, so that `grad_fn` is compiled once.
    zero = optax.tree.zeros_like(direction)
    return jax.lax.scan(add_end, zero, jnp.array([1.0, -1.0]))[0]


def _floats(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, float), tree)


def _largest(tree: PyTree) -> Array:
    leaves = jax.tree.leaves(tree)
    return jnp.max(jnp.array([jnp.max(jnp.abs(x), initial=0.0) for x in leaves]))


def _polar(tree: PyTree) -> tuple[Array, PyTree]:
    """Length and direction, without squaring numbers that may be tiny or huge."""
    largest = _largest(tree)
    scaled = optax.tree.scale(1 / jnp.where(largest > 0, largest, 1.0), tree)
    length = jnp.maximum(optax.tree.norm(scaled), 1.0)
    return largest * length, optax.tree.scale(1 / length, scaled)


def _choose(condition: Array, chosen: PyTree, other: PyTree) -> PyTree:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, other)
