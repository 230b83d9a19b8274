"""Checks the arguments of a simulation, and puts them in the walk's form."""

import contextlib
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array

from .._checks import Rule, as_shaped, forbid_derivative, is_traced, is_valid, require
from .._scene import AbstractAbsorptionTally, AbstractExitTally, AbstractSource, Medium
from .._scene.geometry import Geometry
from .._scene.media import MOST_CELLS
from .._scene.tallies import Tally
from .._transport.launch import can_reach
from .._transport.walk import Walk
from .light import Status

Checks = dict[Status, Array | bool]

_STEPS = Rule(lambda steps: (steps >= 1) & (steps <= 2e9), "from 1 to 2e9")


def require_type(name: str, value: Any, kind: Any, example: str) -> None:
    if not isinstance(value, kind):
        found = f"the class {value.__name__}" if isinstance(value, type) else None
        raise TypeError(
            f"`{name}` must be {example}, not {found or type(value).__name__}."
        )


def _fixed(name: str, tree: Any) -> Any:
    """`tree`, with an error that names any of its fields that JAX differentiates."""

    def guard(path: Any, leaf: Any) -> Any:
        return forbid_derivative(
            leaf,
            f"jaxmc has no derivative by `{name}{jax.tree_util.keystr(path)}`, only by "
            "mua, mus and g. Use finite differences for it, or hold it fixed with "
            "jax.lax.stop_gradient.",
        )

    return jax.tree.map_with_path(guard, tree)


def _now_if_concrete(function: Callable[..., Any], *arguments: Any) -> Any:
    """Evaluates at once if it can, even under `jit`, so that a fault can be raised."""
    concrete = not is_traced(arguments)
    with jax.core.eval_context() if concrete else contextlib.nullcontext():
        return function(*arguments)


def _reflects(geometry: Geometry) -> bool:
    indices = (geometry.n, geometry.n_above, geometry.n_below)
    if is_traced(indices) or geometry.n.ndim:
        return True
    return len({np.asarray(n).item() for n in indices}) > 1


def _holds(flag: Array | bool, message: str) -> Array | bool:
    if is_traced(flag):
        return flag
    if not np.asarray(flag):
        raise ValueError(message)
    return True


def _check_tally(tally: Tally, geometry: Geometry) -> Array | bool:
    kinds = AbstractExitTally | AbstractAbsorptionTally
    require_type("tallies", tally, kinds, "a pytree of tallies such as Reflectance()")
    if not 1 <= math.prod(tally.shape) <= MOST_CELLS:
        raise ValueError(
            f"`tallies`: a {type(tally).__name__} has shape {tally.shape}, but a tally "
            f"must have from 1 to {MOST_CELLS:,} bins."
        )
    return is_valid(tally) & _holds(
        _now_if_concrete(type(tally)._check_against, tally, geometry),
        f"`tallies`: each `position` of a {type(tally).__name__} must be on the "
        "medium's surface.",
    )


def prepare(
    medium: Medium, source: AbstractSource, tallies: list[Tally], max_steps: Any
) -> tuple[Walk, list[Tally], Checks]:
    """The walk without its optics, and what must hold of the traced arguments."""
    require_type("medium", medium, Medium, "a jaxmc.Slab or a jaxmc.Volume")
    require_type("source", source, AbstractSource, "a source such as jaxmc.Pencil()")
    checks: Checks = {
        Status.INVALID_MEDIUM: is_valid(medium),
        Status.INVALID_SOURCE: is_valid(source),
    }
    if is_traced(max_steps):
        raise TypeError("`max_steps` must be a plain number, not a traced one.")
    max_steps = as_shaped("max_steps", max_steps, ())
    require("max_steps", max_steps, _STEPS)

    frame = eqx.tree_at(lambda m: (m.mua, m.mus, m.g), medium, (None, None, None))
    frame, source = _fixed("medium", frame), _fixed("source", source)
    tallies = _fixed("tallies", tallies)
    with jax.ensure_compile_time_eval():
        geometry = frame._geometry()

    fits: Array | bool = True
    for tally in tallies:
        fits &= _check_tally(tally, geometry)
    checks[Status.INVALID_TALLY] = fits
    # The indices cannot make a beam miss, and would often hide that all else is known.
    box = geometry
    if is_traced((geometry.n, geometry.n_above, geometry.n_below)):
        one = as_shaped("n", 1.0, ())
        box = Geometry(geometry._axes, one, one, one)
    checks[Status.MISSED] = _holds(
        _now_if_concrete(can_reach, box, source),
        "`source` misses the medium: none of its light meets it. z runs into the "
        "medium from 0, and a volume has a corner at the origin.",
    )
    walk = Walk(
        geometry=geometry,
        optics=None,  # type: ignore[arg-type]
        phase_function=frame.phase_function,
        source=source,
        max_steps=max_steps,
        reflects=_reflects(geometry),
        lateral=len(geometry._axes) == 3 or bool(tallies),
    )
    return walk, tallies, checks
