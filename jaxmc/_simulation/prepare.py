"""Checks the arguments of a simulation, and puts them in the walk's form."""

import dataclasses
import functools
import math
import warnings
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._checks import (
    Rule,
    as_shaped,
    forbid_derivative,
    is_valid,
    require,
    require_type,
)
from .._internals.options import options_for_one_use
from .._internals.tracing import eagerly, is_traced
from .._scene import AbstractSource, Combined, Medium
from .._scene.geometry import Geometry
from .._scene.media import MOST_CELLS
from .._scene.sources.several import Several
from .._scene.tallies import Tally
from .._scene.tallies.fibers import stray_fiber
from .._transport.probe import Trial, try_rays
from .._transport.walk import Conventions, Walk
from .light import Status
from .resolution import FAULTS, is_in_doubt, is_resolved

Checks = dict[Status, Array | bool]

_STEPS = Rule(lambda steps: (steps >= 1) & (steps <= 2e9), "from 1 to 2e9")
# A cell of less optical depth than this is clear. Files often give air 1e-10, not 0.
_CLEAR = 1e-6
_A_SOURCE = "a source such as jaxmc.Pencil()"


def _fixed(name: str, tree: Any) -> Any:
    """`tree`, with an error that names any of its fields that JAX differentiates."""

    def guard(path: Any, leaf: Any) -> Any:
        return forbid_derivative(
            leaf,
            f"jaxmc has no derivative by `{name}{jax.tree_util.keystr(path)}`, only by "
            "mua, mus, g and a source's strengths. Use finite differences for it, or "
            "hold it fixed with jax.lax.stop_gradient.",
        )

    return jax.tree.map_with_path(guard, tree)


def held(tree: Any) -> Any:
    """With no derivative. What is concrete stays so."""
    return jax.tree.map(lambda x: jax.lax.stop_gradient(x) if is_traced(x) else x, tree)


def _fixed_but_for_strengths(name: str, source: AbstractSource) -> AbstractSource:
    if not (strengths := source._strength_fields()):
        return _fixed(name, source)
    where = type(source)._strength_fields
    rest = _fixed(name, eqx.tree_at(where, source, held(strengths)))
    return eqx.tree_at(where, rest, strengths)


def _now_if_concrete(function: Callable[..., Any], *arguments: Any) -> Any:
    """Evaluates at once if it can, even under `jit`, so that a fault can be raised."""
    with eagerly(unless=is_traced(arguments)):
        return function(*arguments)


@functools.cache
def _jitted(function: Callable[..., Any], *, alone: bool) -> Callable[..., Any]:
    options: Any = {"compiler_options": options_for_one_use()} if alone else {}
    return eqx.filter_jit(function, **options)


def _run_check(function: Callable[..., Any], *arguments: Any) -> Any:
    alone = not is_traced(arguments)
    return _now_if_concrete(_jitted(function, alone=alone), *arguments)


def _reflects(geometry: Geometry) -> bool:
    indices = (geometry.n, geometry.n_above, geometry.n_below)
    if is_traced(indices) or geometry.n.ndim:
        return True
    return len({np.asarray(n).item() for n in indices}) > 1


def _holds(flag: Array | bool, message: str) -> Array | bool:
    if is_traced(flag):
        return flag
    flags = np.asarray(flag)
    if flags.all():
        return True
    if flags.ndim:  # one for each source
        message = message.replace("`source`", f"`source[{np.argmin(flags)}]`")
    raise ValueError(message)


def _with_clear_cells(geometry: Geometry, medium: Medium) -> Geometry:
    """Marks the cells that a source may shine out of. With one index none matter."""
    if not geometry.n.ndim:
        return geometry
    extinction = jax.lax.stop_gradient(medium.mua + medium.mus)
    width = functools.reduce(jnp.maximum, (axis.widths for axis in geometry._axes))
    clear = jnp.broadcast_to(extinction * width < _CLEAR, geometry.shape).ravel()
    if geometry._outside is not None:
        clear &= geometry._outside == 0
    if not is_traced(clear) and not np.asarray(clear).any():
        return geometry
    return dataclasses.replace(geometry, _clear=clear.astype(jnp.int8))


def _require_room(name: str, what: str, numbers: int, sources: int) -> None:
    if not 1 <= numbers * sources <= MOST_CELLS:
        each = f" for each of {sources} sources" * (sources > 1)
        raise ValueError(
            f"`{name}`: {what}, which is {numbers:,} numbers{each}. A result must have "
            f"from 1 to {MOST_CELLS:,} in all: use fewer bins, gates or sources a call."
        )


def _fit_tally(tally: Tally, box: Geometry, sources: int) -> tuple[Tally, Array | bool]:
    """The tally in the walk's form, and whether it is valid."""
    require_type("tallies", tally, Tally, "a pytree of tallies such as Reflectance()")
    valid, name = is_valid(tally), type(tally).__name__
    given: Any = tally
    tally = _now_if_concrete(type(tally)._prepared, given, box)
    numbers = math.prod(tally._sums_shape)
    _require_room("tallies", f"a {name} has shape {tally.shape}", numbers, sources)
    fits = _now_if_concrete(type(tally)._check_against, tally, box)
    if is_traced(fits):
        return tally, valid & fits
    if not fits:
        with eagerly():
            which = stray_fiber(given._steady, tally._steady, box)
        raise ValueError(
            f"`tallies`: each `position` of a {name} must be on the medium's surface, "
            f"but {which}. Volume.nearest_skin finds it."
        )
    return tally, valid


def _as_sources(source: Any) -> tuple[AbstractSource | Several, Array | bool]:
    """The source or sources, and whether each is valid."""
    if not isinstance(source, list | tuple):
        require_type("source", source, AbstractSource, _A_SOURCE)
        return _fixed_but_for_strengths("source", source), is_valid(source)
    if not source:
        raise ValueError("`source` is an empty list.")
    for i, member in enumerate(source):
        require_type(f"source[{i}]", member, AbstractSource, _A_SOURCE)
    valid = list(map(is_valid, source))
    several = Several(
        [_fixed_but_for_strengths(f"source[{i}]", x) for i, x in enumerate(source)]
    )
    return several, jnp.array(valid) if is_traced(valid) else True


def _try_each(box: Geometry, sources: Several) -> Trial:
    return jax.lax.map(
        lambda i: try_rays(box, sources.member(i)), jnp.arange(len(sources))
    )


def _check_aim(
    box: Geometry, source: AbstractSource | Several, tallies: list[Tally], mus: Array
) -> Checks:
    attempt: Any = _try_each if isinstance(source, Several) else try_rays
    trial = _run_check(attempt, box, held(source))
    reaches = _holds(
        trial.reaches,
        "`source` misses the medium: none of its light meets it. z runs into the "
        "medium from 0, and a volume has a corner at the origin.",
    )
    if isinstance(source, Combined) and not is_traced((box, source.sources)):
        each = _run_check(_try_each, box, Several(source.sources)).reaches
        for i in np.flatnonzero(~np.asarray(each)):
            message = f"`source.sources[{i}]` misses the medium, so its power is lost."
            warnings.warn(message, RuntimeWarning, stacklevel=7)
    resolved: Any = True
    if is_traced(trial) or is_in_doubt(trial, tallies):
        # A traced `mus` must not hide the faults that do not depend on it.
        for known in (np.zeros((), mus.dtype), mus) if is_traced(mus) else (mus,):
            sound = _run_check(is_resolved, trial, box, tallies, known)
            for flag, message in zip(sound, FAULTS, strict=True):
                resolved &= _holds(flag, message)
    return {Status.MISSED: reaches, Status.UNRESOLVED: resolved}


def prepare(
    medium: Medium,
    source: Any,
    tallies: list[Tally],
    max_steps: Any,
    conventions: Conventions,
) -> tuple[Walk, list[Tally], Checks]:
    """The walk without its optics, and what must hold of the traced arguments.

    For a list of sources the walk holds a `Several`, and a check may be one for each.
    """
    require_type("medium", medium, Medium, "a jaxmc.Slab or a jaxmc.Volume")
    checks: Checks = {Status.INVALID_MEDIUM: is_valid(medium)}
    source, checks[Status.INVALID_SOURCE] = _as_sources(source)
    sources = len(source) if isinstance(source, Several) else 1
    cells = math.prod(medium.shape)
    _require_room("source", f"the fluence has shape {medium.shape}", cells, sources)
    if is_traced(max_steps):
        raise TypeError("`max_steps` must be a plain number, not a traced one.")
    max_steps = as_shaped("max_steps", max_steps, ())
    require("max_steps", max_steps, _STEPS)

    frame = eqx.tree_at(lambda m: (m.mua, m.mus, m.g), medium, (None, None, None))
    frame, tallies = _fixed("medium", frame), list(_fixed("tallies", tallies))
    with jax.ensure_compile_time_eval():
        box = frame._geometry()
        geometry = _with_clear_cells(box, medium)
    # The indices cannot make a beam miss, and would often hide that all else is known.
    if is_traced((box.n, box.n_above, box.n_below)):
        one = as_shaped("n", 1.0, ())
        box = dataclasses.replace(box, n=one, n_above=one, n_below=one)

    checks[Status.INVALID_TALLY] = True
    for i, tally in enumerate(tallies):
        tallies[i], fits = _fit_tally(tally, box, sources)
        checks[Status.INVALID_TALLY] &= fits
    checks |= _check_aim(box, source, tallies, medium.mus)
    walk = Walk(
        geometry=geometry,
        optics=None,  # type: ignore[arg-type]
        phase_function=frame.phase_function,
        source=source,
        max_steps=max_steps,
        reflects=_reflects(geometry),
        lateral=len(geometry._axes) == 3 or bool(tallies),
        timed=conventions.horizon is not None or any(t._timed for t in tallies),
        conventions=conventions,
    )
    return walk, tallies, checks
