"""`simulate` and `fluence`."""

from __future__ import annotations  # `help` then shows the short names

import dataclasses
from collections.abc import Sequence
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from .._checks import (
    as_key,
    as_photon_number,
    forbid_derivative,
    require_type,
)
from .._count import PhotonCount
from .._scene import AbstractSource, Medium
from .._scene.tallies import Tally
from .._transport.devices import call_jitted, planned_photons
from .._transport.walk import BOTTOM, CUT, MISSED, TOP, Conventions, Optics
from .light import Light, Status, report
from .replay import PathReplay
from .request import Request, Simulation, requested
from .rule import AbstractAdjoint
from .scene import Scene
from .strengths import at_unit_power

DEFAULT_ADJOINT = PathReplay()
MAX_STEPS = 1_000_000
Importance = Literal["auto"] | ArrayLike | None


def _simulate(
    key: PRNGKeyArray,
    scene: Scene,
    photons: tuple[PhotonCount, Array],
    adjoint: AbstractAdjoint,
) -> Light:
    """`photons` is each source's share, and how many sources get one more."""
    share, extra = photons
    if scene.sources is None:
        return _one_source(key, scene, share, adjoint)

    def one(index: Array) -> Light:
        count = share + (index < extra).astype(jnp.int32)
        return _one_source(*scene.member(key, index), count, adjoint)

    return jax.vmap(one)(jnp.arange(scene.sources, dtype=jnp.int32))


def _one_source(
    key: PRNGKeyArray, scene: Scene, count: PhotonCount, adjoint: AbstractAdjoint
) -> Light:
    if not adjoint._walks:
        scene = scene._replace(importance=None)
    optics, setup, status = scene.started(key, count)
    walk, tallies = setup.walk, setup.tallies.values()
    outputs = adjoint._transport(optics, setup)
    if setup.strengths is not None:
        outputs = adjoint._with_strengths(outputs, setup.through(optics))
        outputs = at_unit_power(outputs, setup.strengths)
    track, fates, specular, binned = outputs

    absorbed = jnp.sum(optics.mua * track)
    # What leaves does not depend on `track`, which is then skipped if nobody reads it.
    exits_broken = ~jnp.isfinite(specular + fates.sum())
    broken = exits_broken | ~jnp.isfinite(absorbed)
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
    inside = _spoiled((light.fluence, light.absorbed), broken)
    light = _spoiled(light, exits_broken if adjoint._walks else broken)
    return eqx.tree_at(lambda x: (x.fluence, x.absorbed), light, inside)


def _spoiled(tree: Any, broken: Array) -> Any:
    values, rest = eqx.partition(tree, eqx.is_inexact_array)
    spoiler = jnp.where(broken, jnp.nan, 1)
    return eqx.combine(
        jax.tree.map(lambda x: x * spoiler.astype(x.dtype), values), rest
    )


def _as_requested(
    request: Request, medium: Medium, optics: Optics, adjoint: AbstractAdjoint
) -> tuple[Optics, AbstractAdjoint]:
    if request.survey is not None:
        has_outside = getattr(medium, "outside", None) is not None
        request.survey.simulations.append(Simulation(adjoint, has_outside))
    scattering = optics.mus, optics.g
    if request.by_mua_alone:
        scattering = forbid_derivative(scattering, "Only mua was asked for.")
    return Optics(optics.mua, *scattering), request.adjoint or adjoint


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
    `mua`, `mus` and `g` and by a source's strengths. Bad input raises an error if it is
    concrete. If it is traced, values and gradients are NaN and `Light.status` says why.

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
        scene = Scene.of(medium, source, flat, max_steps, importance, conventions)
        optics, adjoint = _as_requested(request, medium, scene.optics, adjoint)
        adjoint._check(medium)
        number, extra = divmod(number, sources) if sources > 1 else (number, 0)
        number = adjoint._forward_photons(number)
        count = PhotonCount.of(number), jnp.asarray(extra).astype(jnp.int32)
        planned = planned_photons(number)
        walk = dataclasses.replace(scene.walk, fixed_photons=planned)
        scene = scene._replace(optics=optics, walk=walk)
        light = call_jitted(_simulate, planned, key, scene, count, adjoint)
    report(light.status, light.truncated, stacklevel=4)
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
