"""An Optax wrapper that turns gradients into damped Gauss-Newton steps."""

from __future__ import annotations  # `help` then shows the short names

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, PRNGKeyArray, PyTree

from .._count import PhotonCount
from .._optimizers import PreconditionState, photons_spent, sample_size
from .._optimizers.arguments import require
from .._optimizers.sampling import GradFn, draw_gradient, is_float, is_masked, run_if
from .._problem import Forward, Layout, Problem
from .curvature import no_curvature
from .refresh import Metric, Objective, refresh
from .scales import sizes
from .settings import Settings

# A refresh is due when the steps have grown by this factor. Parameters move quickly
# at first, and ever more slowly: 4,000 steps have 25 refreshes.
_REFRESH_GROWTH = 4 / 3
# Of the photons in the steps since the last refresh.
_REFRESH_SHARE = 0.03
# It has at least one sample's photons, and up to ten where that is under this many. A
# rougher Jacobian hides the weak directions in its noise.
_SMALL_REFRESH = 2048
# Running means are over about so many steps.
_REMEMBERED = 12
# A parameter that lies on a bound after this share of the steps is held there.
_HELD = 0.3
# Steps of length l jitter, and a curved model turns that into a bias of up to l^2 / 4.
# Their average has the noise l sqrt(sample / photons). So an adaptive sample is at
# least this times l^2 times the photons, to keep the bias to an eighth of the noise.
_LEAST_SAMPLE = 4.0
# But it need not pass this share of them. It then doubles in about 60 steps, which the
# parameters can follow.
_ENOUGH_SAMPLE = 1 / 100
# A start is too dark while its maps would fit best with this share less absorption.
_TOO_DARK = 0.3
# In large moves and in an unknown's own sizes, before the step size. Clipping more
# closely would bias the steps.
_LONGEST_MOVE = 3.0


class Memory(NamedTuple):
    """Attributes:
    start: The first parameters, as one vector.
    updates_done: So far, and `next_refresh` the number at which a refresh is due.
    refreshed_at: The steps' photons at the last refresh.
    step: The last one, and `jitter` the running mean square of its changes.
    damping: What it needed to be short enough.
    is_too_dark: Whether all steps so far have only lightened the start.
    on_bound: For each parameter, a running share of the steps that left it there.
    """

    metric: Metric
    start: Array
    updates_done: Array
    next_refresh: Array
    refreshed_at: PhotonCount
    step: Array
    jitter: Array
    damping: Array
    is_too_dark: Array
    on_bound: Array


def precondition(
    inner: optax.GradientTransformation,
    forward: Forward,
    *,
    weights: PyTree = None,
    penalty: Callable[[PyTree], Array] | None = None,
) -> optax.GradientTransformationExtraArgs:
    """Hands `inner` each gradient g of `least_squares` as a Gauss-Newton step,

        (J^T W J + P + damping)^-1 g.

    J is the Jacobian of `forward`, W the weights and P the penalty's curvature. L is
    then about 1 for any problem, and the variance tests of `inner` see such steps too.
    The damping keeps a step to the parameters' size, and its noise to a quarter of it.
    While noise keeps steps that long, a sample that adapts is made to grow.

    The matrix comes from the Jacobians of `reconstruct`. It is refreshed whenever the
    steps have grown by a third, with photons that `photons_spent` counts as tests.
    Past 512 parameters, it is kept as a diagonal and a few extreme directions.

    `update` needs `params` and `key=`, and passes `grad_fn=` on. Until `photons_left=`
    has allowed a first refresh, the gradient is scaled to zero.

    Args:
        inner: An optimizer that carries a sample size.
        forward: The model, `forward(key, params, n_photons)`.
        weights: Those given to `least_squares`. For a volume's QPAT use `1 / data`:
            `1 / data**2` drowns bright voxels in the noise of dim ones.
        penalty: A function of the parameters that the loss adds, with its strength.
            `reconstruct` supplies its own weights and penalty in place of these two.

    Example:
        ```python
        def forward(key, mua, n_photons):
            slab = jaxmc.Slab(thickness=0.5, mua=mua, mus=2.0, g=0.8, n=1.4)
            return jaxmc.qpat(key, slab, jaxmc.Pencil(), n_photons)

        inner = jaxmc.adaptive_sgd(
            strategy=3, lipschitz=2.0, gamma=2.0, initial_sample_size=200,
            test_every=50, repeats=10,
        )
        optimizer = optax.chain(
            jaxmc.precondition(inner, forward),
            optax.keep_params_nonnegative(),
            jaxmc.track_average(),
        )  # for a loop of your own, or the `method` of `reconstruct`
        state = optimizer.init(jnp.full(4, 0.1))
        ```
    """
    if not isinstance(inner, optax.GradientTransformation):
        raise TypeError(f"`inner` must be an Optax optimizer, not {inner!r}.")
    if not callable(forward):
        raise TypeError("`forward` must be a function (key, params, n_photons).")
    if not (penalty is None or callable(penalty)):
        raise TypeError("`penalty` must be a function of the parameters.")
    wrapped = optax.with_extra_args_support(inner)
    objective = Objective(forward, weights, penalty)

    def init(params: PyTree) -> PreconditionState:
        inner_state = wrapped.init(params)
        sample_size(inner_state)  # Refuses an optimizer that has none.
        return PreconditionState(_first_memory(params), PhotonCount.of(0), inner_state)

    def update(
        updates: PyTree,
        state: Any,
        params: PyTree = None,
        *,
        key: Any = None,
        grad_fn: GradFn | None = None,
        photons_left: Any = None,
        _fit: Problem | None = None,
        **extra: Any,
    ) -> tuple[PyTree, PreconditionState]:
        require("precondition", params=params, key=key)
        if any(map(is_masked, jax.tree.leaves(params, is_leaf=is_masked))):
            raise ValueError(
                "`precondition` needs all the parameters, so it cannot be within "
                "`optax.partition` or `optax.masked`. Hold the others inside `forward`."
            )
        refresh_key, inner_key = jax.random.split(key)
        left = PhotonCount.of(jnp.inf if photons_left is None else photons_left)
        size, so_far = sample_size(state), photons_spent(state, on="steps")
        is_due = state.memory.updates_done >= state.memory.next_refresh
        memory, spent = run_if(
            is_due | (so_far > state.memory.refreshed_at * 2),
            _refreshed,
            *(objective, _fit, refresh_key, params, state.memory, size, so_far, left),
            otherwise=(state.memory, PhotonCount.of(0)),
        )
        bounds = (0.0, 0.0) if _fit is None else (_fit.lower, _fit.upper)
        updates, memory = _step(updates, params, memory, bounds)
        share = jnp.minimum(_LEAST_SAMPLE * memory.jitter, _ENOUGH_SAMPLE)
        updates, inner_state = wrapped.update(
            updates,
            state.inner_state,
            params,
            key=inner_key,
            grad_fn=grad_fn and _Preconditioned(grad_fn, memory.metric, memory.damping),
            photons_left=left - spent,
            _least_sample=jnp.maximum(
                share * so_far.rounded(), memory.metric.least_sample
            ),
            **extra,
        )
        photons = state.refresh_photons + spent
        return updates, PreconditionState(memory, photons, inner_state)

    return optax.GradientTransformationExtraArgs(init, update)


def _flat(tree: PyTree) -> tuple[Array, Layout]:
    floats = jax.tree.map(jnp.asarray, eqx.filter(tree, is_float))
    layout = Layout(floats)
    if not layout.size:
        raise ValueError("`params` holds no floating-point array to precondition.")
    return layout.flatten(floats), layout


def _shaped_like(tree: PyTree, vector: Array) -> PyTree:
    floats, rest = eqx.partition(tree, is_float)
    parts = _flat(tree)[1].unflatten(vector)
    typed = jax.tree.map(lambda x, like: x.astype(jnp.result_type(like)), parts, floats)
    return eqx.combine(typed, rest)


def _first_memory(params: PyTree) -> Memory:
    start = jnp.array(_flat(params)[0])  # A copy, so that a caller may donate both.
    zero = jnp.zeros(())
    return Memory(
        metric=Metric(
            0 * start, jnp.ones_like(start), no_curvature(start.size), 0 * start, zero
        ),
        start=start,
        updates_done=jnp.zeros((), jnp.int32),
        next_refresh=jnp.zeros((), jnp.int32),
        refreshed_at=PhotonCount.of(0),
        step=jnp.zeros(start.size),
        jitter=jnp.zeros(()),
        damping=jnp.zeros(()),
        is_too_dark=jnp.array(True),
        on_bound=jnp.zeros(start.size),
    )


def _refreshed(
    objective: Objective,
    fit: Problem | None,
    key: PRNGKeyArray,
    params: PyTree,
    memory: Memory,
    size: Array,
    so_far: PhotonCount,
    photons_left: PhotonCount,
) -> tuple[Memory, PhotonCount]:
    since = (so_far - memory.refreshed_at).rounded()
    one = size.astype(float)
    wanted = jnp.maximum(
        _REFRESH_SHARE * since, jnp.clip(_SMALL_REFRESH, one, 10 * one)
    )
    wanted = jnp.maximum(wanted, memory.metric.least_sample)
    metric, spent = refresh(
        *(objective, fit, key, params, memory.start, memory.metric),
        *(memory.on_bound > _HELD, size, wanted, photons_left),
    )
    later = jnp.floor(_REFRESH_GROWTH * memory.updates_done.astype(float)) + 1
    next_refresh = jnp.where(spent > 0, later.astype(jnp.int32), memory.next_refresh)
    refreshed_at = memory.refreshed_at + (so_far - memory.refreshed_at).only_if(
        spent > 0
    )
    return memory._replace(
        metric=metric, next_refresh=next_refresh, refreshed_at=refreshed_at
    ), spent


def _solve(metric: Metric, damping: Array, gradient: Array) -> Array:
    """The step for a flat gradient, in large moves. It is zero before any refresh."""
    step = metric.curvature.inverse(damping)(metric.scale * gradient) / metric.large
    # A rare photon's gradient must not throw an unknown far.
    return jnp.clip(step, -_LONGEST_MOVE, _LONGEST_MOVE)


@eqx.filter_jit
def _step(
    updates: PyTree, params: PyTree, memory: Memory, bounds: tuple[Any, Any]
) -> tuple[PyTree, Memory]:
    """The preconditioned gradient, with its damping raised until it is short."""
    metric, gradient, point = memory.metric, _flat(updates)[0], _flat(params)[0]
    is_free = memory.on_bound <= _HELD

    def attempt(damping: Array) -> tuple[Array, Array]:
        return _solve(metric, damping, gradient), damping

    def is_long(tried: tuple[Array, Array]) -> Array:
        return (jnp.mean(tried[0] ** 2, where=is_free) > 1) & (tried[1] > 0)

    # A damping of 0 could not be raised.
    tiny = jnp.finfo(point.dtype).eps ** 2 * jnp.max(jnp.abs(metric.scale * gradient))
    first = attempt(jnp.fmax(memory.damping / 4, tiny))
    step, damping = jax.lax.while_loop(is_long, lambda x: attempt(4 * x[1]), first)
    on_bound = ((point == bounds[0]) | (point == bounds[1])).astype(float)
    # From differences, so that a steady descent is not noise.
    jitter = jnp.mean((step - memory.step) ** 2) / 2
    # In the dark, least squares makes shades of the first cells, which stay black.
    is_too_dark = memory.is_too_dark & (jnp.sum(metric.darkness * gradient) > _TOO_DARK)
    lightening = jnp.where(metric.darkness > 0, Settings().toward_bound * point, 0)
    # A cell that little light reaches has a vast scale, and could blacken in one step.
    most = _LONGEST_MOVE * sizes(point, memory.start)
    move = jnp.clip(metric.scale * metric.large * step, -most, most)
    move = jnp.where(is_too_dark, lightening, move)
    memory = memory._replace(
        updates_done=optax.safe_increment(memory.updates_done),  # type: ignore[arg-type]
        step=step,
        jitter=memory.jitter + (jitter - memory.jitter) / _REMEMBERED,
        damping=damping,
        # The first sample may have been too small to tell.
        is_too_dark=is_too_dark | ~memory.step.any(),
        on_bound=memory.on_bound + (on_bound - memory.on_bound) / _REMEMBERED,
    )
    return _shaped_like(updates, move), memory


class _Preconditioned(eqx.Module):
    """A `grad_fn` for `inner`. As a pytree, it lets an eager descent compile once."""

    grad_fn: GradFn
    metric: Metric
    damping: Array

    def __call__(self, key: PRNGKeyArray, params: PyTree, n_photons: Array) -> PyTree:
        gradient = draw_gradient(self.grad_fn, key, params, n_photons)
        metric, step = (
            self.metric,
            _solve(self.metric, self.damping, _flat(gradient)[0]),
        )
        return _shaped_like(gradient, metric.scale * metric.large * step)
