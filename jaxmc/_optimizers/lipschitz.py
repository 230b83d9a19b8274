"""A running estimate of the Lipschitz constant, by power iteration on the Hessian."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, PRNGKeyArray, PyTree

from .._count import PhotonCount, gradient_cost
from .arguments import require, whole_number
from .sampling import GradFn, draw_gradient, run_if, scales
from .state import LipschitzState, sample_size

# Probes in the first round, which has no direction to start from.
_FIRST_PROBES = 12
# The most in a later round. Noise puts the curvature in a few parameters, which
# power iteration finds in two or three steps.
_LATER_PROBES = 4
# A later round ends once a probe adds less than this factor. Descent is stable up to
# steps of 2 / L, so what remains does no harm.
_SETTLED = 1.2
# A probe moves no parameter by more than this fraction of its scale. It is wide
# because a sampled gradient need not be smooth, even for one key.
_PROBE_WIDTH = 0.2
# The weight of a round that finds less than the estimate; one that finds more replaces
# it. Too small an L diverges, while too large an L is only slow.
_FALL = 0.3


def estimate_lipschitz(
    inner: optax.GradientTransformation, *, probe_every: int = 20
) -> optax.GradientTransformationExtraArgs:
    """Divides gradients by a running estimate of L, then hands them to `inner`.

    L is the largest eigenvalue of a sampled loss's Hessian, so `inner` takes its steps
    in units of 1 / L: use `adaptive_sgd(lipschitz=1.0, ...)` or `optax.sgd(1.0)`. With
    few photons for each parameter, this L is far above that of the exact loss.

    A probe is one step of power iteration. It draws two gradients at the current
    sample size, at points above `params` by up to a fifth of each, never below. The
    probes of a round share one key. Twelve precede the first step, and later rounds
    have two to four. `update` is called as for `adaptive_sgd`.

    While `photons_left` has allowed no probe, or probes draw only zero gradients, the
    gradient is scaled to zero. If the first round finds gradients but no finite
    curvature, it becomes NaN.

    Args:
        inner: An optimizer that carries a sample size.
        probe_every: Steps from one round of probes to the next.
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


class _Round(NamedTuple):
    """Power iteration on one sample's Hessian, so far."""

    probes: Array
    curvature: Array
    direction: PyTree
    settled: Array
    dark: Array
    spent: PhotonCount


def _probe(
    grad_fn: GradFn,
    key: PRNGKeyArray,
    params: PyTree,
    gradient: PyTree,
    state: LipschitzState,
    photons_left: PhotonCount,
) -> tuple[Array, PyTree, PhotonCount]:
    """Runs a round, as far as it fits. Returns L, its direction and their cost."""
    size = sample_size(state)
    cost = gradient_cost(size) * 2
    first = ~jnp.isfinite(state.lipschitz)
    everywhere = _polar(jax.tree.map(jnp.ones_like, state.stiffest_direction))[1]
    old = _choose(first, everywhere, state.stiffest_direction)
    # The last direction alone may point at a parameter that this sample never reaches.
    # A gradient leans toward all the stiff ones.
    new = _polar(_floats(gradient))[1]
    sign = jnp.copysign(1.0, optax.tree.vdot(old, new))
    start = _polar(optax.tree.add_scale(old, sign, new))[1]

    def more(carry: _Round) -> Array:
        wanted = jnp.where(first, _FIRST_PROBES, _LATER_PROBES)
        fits = carry.spent + cost <= photons_left
        return (carry.probes < wanted) & fits & ~carry.dark & (first | ~carry.settled)

    def probe(carry: _Round) -> _Round:
        # One key for the round: a step must be stable on its own sample's Hessian, and
        # fresh keys would find the mean Hessian, whose L can be far smaller.
        product, dark = _hessian_product(grad_fn, key, params, carry.direction, size)
        length, direction = _polar(product)
        usable = jnp.isfinite(length) & (length > 0)
        return _Round(
            probes=carry.probes + 1,
            curvature=jnp.where(usable, length, carry.curvature),
            direction=_choose(usable, direction, everywhere),
            settled=usable & (length < _SETTLED * carry.curvature),
            dark=dark,
            spent=carry.spent + cost,
        )

    no, nothing = jnp.asarray(False), jnp.zeros((), float)
    begun = _Round(jnp.int32(0), nothing, start, no, no, PhotonCount.of(0))
    found = jax.lax.while_loop(more, probe, begun)
    fallen = (1 - _FALL) * state.lipschitz + _FALL * found.curvature
    lipschitz = jnp.maximum(found.curvature, jnp.where(first, 0.0, fallen))
    # Darkness is no error: the estimate waits for light, or for a larger sample.
    unknown = jnp.where(found.dark, jnp.inf, jnp.nan)
    kept = jnp.where(first, unknown, state.lipschitz), state.stiffest_direction
    measured = found.curvature > 0
    lipschitz, direction = _choose(measured, (lipschitz, found.direction), kept)
    return lipschitz, direction, found.spent


def _hessian_product(
    grad_fn: GradFn, key: PRNGKeyArray, params: PyTree, direction: PyTree, size: Array
) -> tuple[PyTree, Array]:
    """A finite difference of two gradients with one key, and whether both are zero."""
    # One width for all, set by the parameter with the least room: a width for each
    # would turn the direction.
    relative = jax.tree.map(jnp.divide, direction, scales(params))
    width = _PROBE_WIDTH / _largest(relative)

    def add_end(difference: PyTree, sign: Array) -> tuple[PyTree, Array]:
        # One end rises by the direction's positive part and the other by its
        # negative part, so a coefficient at zero is never made negative.
        def moved(leaf: Array, d: Array) -> Array:
            return leaf + jnp.maximum(sign * width * d, 0).astype(jnp.result_type(leaf))

        end = jax.tree.map(moved, params, direction)
        gradient = _floats(draw_gradient(grad_fn, key, end, size))
        return optax.tree.add_scale(difference, sign, gradient), _largest(gradient) == 0

    # A loop, so that `grad_fn` is compiled once.
    zero = optax.tree.zeros_like(direction)
    difference, dark = jax.lax.scan(add_end, zero, jnp.array([1.0, -1.0]))
    return optax.tree.scale(1 / width, difference), dark.all()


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
