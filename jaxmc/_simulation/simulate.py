"""`simulate` and `fluence`."""

from __future__ import annotations  # `help` then shows the short names

import dataclasses
import warnings
from collections.abc import Sequence
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from .._checks import (
    as_key,
    as_photon_number,
    forbid_derivative,
    is_traced,
    require_type,
)
from .._count import PhotonCount
from .._physics.streams import run_seeds
from .._scene import AbstractSource, Medium
from .._scene.sources.several import Several
from .._scene.tallies import Tally
from .._transport.batching import vary_like
from .._transport.devices import call_jitted, planned_photons
from .._transport.walk import BOTTOM, CUT, MISSED, TOP, Conventions, Optics, Walk
from .importance import as_importance, guide_of
from .light import Light, Status
from .prepare import Checks, prepare
from .replay import PathReplay
from .request import Request, Simulation, requested
from .rule import AbstractAdjoint, Run

DEFAULT_ADJOINT = PathReplay()
MAX_STEPS = 1_000_000
# Ordinary glass traps a little grazing light.
_WORTH_A_WARNING = 1e-5


Importance = Literal["auto"] | ArrayLike | None
# The last is the importance.
Scene = tuple[Optics, Walk, list[Tally], Any]


def _simulate(
    key: PRNGKeyArray,
    scene: Scene,
    photons: tuple[PhotonCount, Array],
    checks: Checks,
    adjoint: AbstractAdjoint,
) -> Light:
    """`photons` is each source's share, and how many sources get one more."""
    optics, walk, tallies, importance = scene
    (share, extra), sources = photons, walk.source
    if not isinstance(sources, Several):
        return _one_source(key, scene, share, checks, adjoint)

    def one(index: Array) -> Light:
        alone = dataclasses.replace(walk, source=sources.member(index))
        count = share + (index < extra).astype(jnp.int32)
        own = {k: v[index] if jnp.ndim(v) else v for k, v in checks.items()}  # type: ignore[index]
        own_key = jax.random.fold_in(key, index)
        own_map = importance[index] if np.ndim(importance) == 2 else importance
        return _one_source(
            own_key, (optics, alone, tallies, own_map), count, own, adjoint
        )

    return jax.vmap(one)(jnp.arange(len(sources), dtype=jnp.int32))


def _one_source(
    key: PRNGKeyArray,
    scene: Scene,
    count: PhotonCount,
    checks: Checks,
    adjoint: AbstractAdjoint,
) -> Light:
    optics, walk, tallies, importance = scene
    status = jnp.where(count < 1, int(Status.INVALID_N_PHOTONS), 0).astype(jnp.int32)
    # A miss comes last, as any other fault may cause it.
    for fault in sorted(checks, key=lambda fault: fault == Status.MISSED):
        holds = jnp.asarray(checks[fault]) | (status != 0)
        status = jnp.where(holds, status, int(fault))

    # With no photons nothing is walked, and every value and gradient is 0 / 0.
    count = count.only_if(status == 0)
    optics = Optics(*(field.ravel() if field.ndim else field for field in optics))
    if len(walk.geometry.shape) == 1 and (
        axis := walk.source._round_axis(walk.geometry)
    ):
        tallies = [tally._about(axis) for tally in tallies]
    if importance is not None and adjoint._walks:
        fixed = dataclasses.replace(walk, optics=jax.lax.stop_gradient(optics))
        walk = dataclasses.replace(walk, guide=guide_of(fixed, tallies, importance))
    setup = Run(walk, dict(enumerate(tallies)), count, *run_seeds(key))
    optics, setup = vary_like((optics, setup), (optics, setup))
    track, fates, specular, binned = adjoint._transport(optics, setup)

    absorbed = jnp.sum(optics.mua * track)
    broken = ~jnp.isfinite(absorbed + specular + fates.sum())
    ending = jnp.where(fates[CUT] > 0, int(Status.TRUNCATED), int(Status.OK))
    ending = jnp.where(broken, int(Status.NOT_FINITE), ending)
    light = Light(
        fluence=(track / walk.geometry._cell_volumes).reshape(walk.geometry.shape),
        absorbed=absorbed,
        specular=specular,
        reflectance=fates[TOP],
        transmittance=fates[BOTTOM],
        side_loss=fates[:TOP].sum() + fates[MISSED],
        truncated=fates[CUT],
        missed=fates[MISSED],
        status=jnp.where(status == 0, ending, status),
        tallies=[t._finish(binned[i], walk.geometry) for i, t in enumerate(tallies)],
    )
    values, rest = eqx.partition(light, eqx.is_inexact_array)
    spoiler = jnp.where(broken, jnp.nan, 1)
    return eqx.combine(
        jax.tree.map(lambda x: x * spoiler.astype(x.dtype), values), rest
    )


def _report(light: Light) -> None:
    """Speaks up if it can, as `fluence` and the models built on it show no status."""
    if is_traced(light.status):
        return
    if np.any(np.asarray(light.status) == Status.NOT_FINITE):
        message = (
            "The light is NaN: `source` or `phase_function` returned an impossible "
            "value, or a sum overflowed."
        )
    elif (
        not is_traced(light.truncated)
        and (most := np.max(np.asarray(light.truncated))) > _WORTH_A_WARNING
    ):
        message = (
            f"{most:.3g} of the power was truncated: it was trapped, "
            "or still walking after `max_steps`."
        )
    else:
        return
    warnings.warn(message, RuntimeWarning, stacklevel=4)


def _as_requested(
    request: Request, medium: Medium, adjoint: AbstractAdjoint
) -> tuple[Optics, AbstractAdjoint]:
    if request.survey is not None:
        has_outside = getattr(medium, "outside", None) is not None
        request.survey.simulations.append(Simulation(adjoint, has_outside))
    scattering = medium.mus, medium.g
    if request.by_mua_alone:
        scattering = forbid_derivative(scattering, "Only mua was asked for.")
    return Optics(medium.mua, *scattering), request.adjoint or adjoint


def simulate(
    key: PRNGKeyArray,
    medium: Medium,
    source: AbstractSource | Sequence[AbstractSource],
    n_photons: Any,
    *,
    tallies: Any = None,
    adjoint: AbstractAdjoint = DEFAULT_ADJOINT,
    max_steps: float = MAX_STEPS,
    importance: Importance = None,
) -> Light:
    """Simulates the light of a source of unit power in a medium.

    It works under `jit` and `vmap`, and in forward and reverse mode by the medium's
    `mua`, `mus` and `g`. Bad input raises an error if it is concrete. If it is traced,
    values and gradients are NaN and `Light.status` says why.

    Args:
        key: A JAX key. The same key gives the same result.
        medium: A `Slab` or a `Volume`.
        source: Such as `Pencil()`, or a list of sources of any kinds. Those share
            `n_photons` equally, each has unit power, and every result gains a first
            axis for them.
        n_photons: How many to launch, rounded down. It may be traced, and changing it
            compiles nothing. A traced float32 is exact only up to 2^24.
        tallies: Further measurements: a tally such as `Reflectance`, or any pytree
            of them.
        adjoint: How gradients are estimated: `PathReplay()`, `AdjointMC()` or
            `Diffusion()`. `AdjointMC` has no forward mode.
        max_steps: The collisions and cell crossings after which a walk is cut, and
            its power counted in `Light.truncated`.
        importance: Splits photons where they count and thins them elsewhere, which
            changes the noise and the cost, but no mean. `"auto"` aims at equal relative
            noise in the tallies, or in the fluence if there are none. Or give a
            positive map of the cells, or one for each source. `n_photons` still counts
            launches.

    Returns:
        The fluence, and where the power went.

    Example:
        ```python
        mua = jnp.array([0.02, 0.3, 0.05, 0.1])
        slab = jaxmc.Slab(thickness=0.5, mua=mua, mus=2.0, g=0.8, n=1.4)
        light = jaxmc.simulate(jax.random.key(0), slab, jaxmc.Pencil(), 1e4)
        print(light.reflectance, light.transmittance, light.fluence)
        ```
    """
    options: dict[str, Any] = {
        "tallies": tallies,
        "adjoint": adjoint,
        "max_steps": max_steps,
        "importance": importance,
    }
    return simulate_with(Conventions(), key, medium, source, n_photons, **options)


def simulate_with(
    conventions: Conventions,
    key: PRNGKeyArray,
    medium: Medium,
    source: AbstractSource | Sequence[AbstractSource],
    n_photons: Any,
    *,
    tallies: Any = None,
    adjoint: AbstractAdjoint = DEFAULT_ADJOINT,
    max_steps: float = MAX_STEPS,
    importance: Importance = None,
) -> Light:
    """`simulate`, by the conventions of another program."""
    sources = max(len(source), 1) if isinstance(source, list | tuple) else 1
    key, number = as_key(key), as_photon_number(n_photons, least=sources)
    require_type("adjoint", adjoint, AbstractAdjoint, "PathReplay() or another rule")
    flat, structure = jax.tree.flatten(tallies, lambda x: isinstance(x, Tally))
    request = requested.value
    with requested(Request()):  # or each request would trace the walk again
        walk, flat, checks = prepare(medium, source, flat, max_steps, conventions)
        optics, adjoint = _as_requested(request, medium, adjoint)
        adjoint._check(medium)
        listed = sources if isinstance(source, list | tuple) else None
        guidance, valid = as_importance(importance, medium, listed)
        checks[Status.INVALID_IMPORTANCE] = valid
        number, extra = divmod(number, sources) if sources > 1 else (number, 0)
        number = adjoint._forward_photons(number)
        count = PhotonCount.of(number), jnp.asarray(extra).astype(jnp.int32)
        planned = planned_photons(number)
        scene = optics, dataclasses.replace(walk, fixed_photons=planned), flat, guidance
        light = call_jitted(_simulate, planned, key, scene, count, checks, adjoint)
    _report(light)
    results = jax.tree.unflatten(structure, light.tallies)
    return eqx.tree_at(lambda light: light.tallies, light, results)


def fluence(
    key: PRNGKeyArray,
    medium: Medium,
    source: AbstractSource | Sequence[AbstractSource],
    n_photons: Any,
    *,
    adjoint: AbstractAdjoint = DEFAULT_ADJOINT,
    max_steps: float = MAX_STEPS,
    importance: Importance = None,
) -> Array:
    """Each cell's mean fluence: `simulate(...).fluence`, with the same arguments.

    Example:
        ```python
        mua = jnp.array([0.02, 0.3, 0.05, 0.1])
        slab = jaxmc.Slab(thickness=0.5, mua=mua, mus=2.0, g=0.8, n=1.4)
        by_layer = jaxmc.fluence(jax.random.key(0), slab, jaxmc.Pencil(), 1e4)
        ```
    """
    return simulate(
        key,
        medium,
        source,
        n_photons,
        adjoint=adjoint,
        max_steps=max_steps,
        importance=importance,
    ).fluence
