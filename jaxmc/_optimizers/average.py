"""An average of the late iterates, whose noise falls with every photon."""

from __future__ import annotations  # `help` then shows the short names

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, PyTree

from .sampling import is_float
from .state import AverageState, SampleSizeState, find_states

# In an average of power p, the iterates up to the time t of T weigh (t / T)**p. At the
# first, the noise is that of a plain mean over 89 % of the time. The others serve a
# descent that settled late, or a sample that grew while time counted steps.
_POWERS = (1.5, 3.0, 6.0, 12.0, 24.0, 48.0)
# To forget the start, the power may double three times. Each costs more noise than the
# last, so each needs more evidence: a gap that is this many times the next ones.
_EVIDENCE = (1.0, 3.0, 9.0)


def track_average() -> optax.GradientTransformationExtraArgs:
    """Keeps an average of the late iterates, which `averaged_params` reads.

    It changes no update, and comes last in a chain. An iterate weighs its photons times
    the square root of all photons up to it, so the start fades with no horizon to set.
    While the start shows above the noise, that root becomes a power of 2, 5 or 11.

    `update` needs `params`. The weights are exact if each call also gets the gradient's
    `n_photons=`, as in `reconstruct`. Otherwise they are about those of a sample that
    grew smoothly to the chain's last size, with the chain's photons in all.

    Example:
        ```python
        optimizer = optax.chain(optax.sgd(0.5), jaxmc.track_average())
        params = jnp.zeros(3)
        state = optimizer.init(params)
        for key in jax.random.split(jax.random.key(0), 100):
            grads = params - 1 + jax.random.normal(key, (3,))
            updates, state = optimizer.update(grads, state, params)
            params = optax.apply_updates(params, updates)
        print(params, jaxmc.averaged_params(state))  # the second is nearer to 1
        ```
    """

    def init(params: PyTree) -> AverageState:
        floats = eqx.filter(params, is_float)
        return AverageState(
            latest=_copied(params),
            offsets=jax.tree.map(
                lambda leaf: jnp.zeros((len(_POWERS), *jnp.shape(leaf))), floats
            ),
            elapsed=jnp.zeros(()),
            counts_photons=jnp.array(False),
        )

    def update(
        updates: PyTree,
        state: Any,
        params: PyTree = None,
        *,
        n_photons: Any = None,
        **ignored: Any,
    ) -> tuple[PyTree, AverageState]:
        if params is None:
            raise ValueError(
                "`track_average` needs `params`: call `update(grads, state, params)`."
            )
        tick = jnp.asarray(1 if n_photons is None else n_photons, float)
        elapsed = state.elapsed + tick
        shares = -jnp.expm1(jnp.array(_POWERS) * jnp.log1p(-tick / elapsed))
        latest = _copied(optax.apply_updates(params, updates))

        # Added to the averages themselves, a late share would be lost to rounding.
        def advanced(offsets: Array, old: Array, new: Array) -> Array:
            offsets += (old.astype(float) - new.astype(float))[None]
            return offsets - shares.reshape(-1, *[1] * new.ndim) * offsets

        ends = (eqx.filter(tree, is_float) for tree in (state.latest, latest))
        offsets = jax.tree.map(advanced, state.offsets, *ends)
        return updates, AverageState(
            latest, offsets, elapsed, jnp.array(n_photons is not None)
        )

    return optax.GradientTransformationExtraArgs(init, update)


def averaged_params(state: optax.OptState) -> PyTree:
    """Returns the average of the late iterates, shaped like the parameters.

    Args:
        state: State of an optimizer with `track_average` in its chain, or a batch of
            such states from `vmap`.

    Example:
        ```python
        optimizer = optax.chain(optax.sgd(0.5), jaxmc.track_average())
        state = optimizer.init(jnp.ones(3))
        print(jaxmc.averaged_params(state))  # the start, until a step is taken
        ```
    """
    found = find_states(state, AverageState)
    if len(found) != 1:
        raise ValueError(
            f"The optimizer's `state` carries {len(found)} averages. Its chain must "
            "end with one `track_average()`."
        )
    (average,), sized = found, find_states(state, SampleSizeState)
    if average.elapsed.ndim:
        return jax.vmap(averaged_params)((average, sized))
    floats, rest = eqx.partition(average.latest, is_float)
    powers = jnp.array(_POWERS)
    first = jnp.argmin(jnp.abs(jnp.log(powers / (powers[0] * _growth(average, sized)))))
    chosen = _first_settled(floats, average.offsets, first)

    def moved(latest: Array, offsets: Array) -> Array:
        return (latest.astype(float) + offsets[chosen]).astype(latest.dtype)

    return eqx.combine(jax.tree.map(moved, floats, average.offsets), rest)


def _copied(params: PyTree) -> PyTree:
    """With no weak type, which would compile a step again once it had changed."""
    return jax.tree.map(lambda leaf: jnp.array(leaf, jnp.result_type(leaf)), params)


def _growth(average: AverageState, sized: list[SampleSizeState]) -> Array:
    """The factor that turns a power of the photons into one of the average's time.

    A link of a chain cannot see the others, so that time may have counted steps.
    """
    if len(sized) != 1:
        return jnp.ones(())
    size, steps = sized[0].sample_size, sized[0].steps_taken
    mean = sized[0].step_photons.rounded() / (2 * steps.astype(float))
    return jnp.where(
        average.counts_photons | (steps == 0), 1, size.astype(float) / mean
    )


def _first_settled(latest: PyTree, offsets: PyTree, first: Array) -> Array:
    """From `first` on, an average that is no further from the next than later ones are.

    Noise widens these gaps as the power doubles, and a trace of the start narrows them.
    """

    def squared_gaps(leaf: Array, offsets: Array) -> Array:
        size = jnp.max(jnp.abs(leaf.astype(float)[None] + offsets), initial=0.0)
        relative = jnp.diff(offsets, axis=0, append=0.0) / jnp.where(size > 0, size, 1)
        return jnp.sum(relative**2, tuple(range(1, offsets.ndim)))

    leaves = jax.tree.leaves(jax.tree.map(squared_gaps, latest, offsets))
    gaps = sum(leaves, jnp.zeros(len(_POWERS)))
    gaps = jnp.take(gaps, first + jnp.arange(len(_EVIDENCE) + 2), mode="clip")
    is_settled = gaps[:-2] <= jnp.array(_EVIDENCE) * jnp.maximum(gaps[1:-1], gaps[2:])
    return jnp.minimum(
        first + jnp.argmax(jnp.append(is_settled, True)), len(_POWERS) - 1
    )
