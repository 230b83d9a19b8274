"""Forward models of two imaging methods, as plain compositions of `fluence`."""

from __future__ import annotations  # `help` then shows the short names

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from ._checks import FINITE, as_floats, as_key, halves, require, require_type
from ._scene import AbstractSource, Medium
from ._simulation.rule import AbstractAdjoint
from ._simulation.simulate import DEFAULT_ADJOINT, Importance, fluence


def _for_each_cell(name: str, value: Any, medium: Medium) -> Array:
    require_type("medium", medium, Medium, "a jaxmc.Slab or a jaxmc.Volume")
    value = as_floats(name, value)
    fits = all(a in (1, b) for a, b in zip(value.shape, medium.shape, strict=False))
    if value.ndim not in (0, len(medium.shape)) or not fits:
        raise ValueError(
            f"`{name}` must be a scalar or have the medium's shape {medium.shape}, but "
            f"has shape {value.shape}."
        )
    require(name, value, FINITE)
    return (
        medium._in_tissue(jnp.broadcast_to(value, medium.shape), 0)
        if value.ndim
        else value
    )


def qpat(
    key: PRNGKeyArray,
    medium: Medium,
    source: AbstractSource | Sequence[AbstractSource],
    n_photons: Any,
    *,
    grueneisen: Any = 1.0,
    adjoint: AbstractAdjoint = DEFAULT_ADJOINT,
    importance: Importance = None,
) -> Array:
    """The initial photoacoustic pressure in each cell: `grueneisen * mua * fluence`.

    With `adjoint=AdjointMC()` its gradient is the paper's Algorithm 2.

    Args:
        key: As for `simulate`, like `medium`, `source`, `n_photons`, `adjoint` and
            `importance`.
        grueneisen: A scalar, or a value for each cell.

    Example:
        ```python
        mua = jnp.array([0.02, 0.3, 0.05, 0.1])
        slab = jaxmc.Slab(thickness=0.5, mua=mua, mus=2.0, g=0.8, n=1.4)
        key, beam = jax.random.key(0), jaxmc.Pencil()
        pressure = jaxmc.qpat(key, slab, beam, 1e4, grueneisen=0.2)
        ```
    """
    key = as_key(key)
    grueneisen = _for_each_cell("grueneisen", grueneisen, medium)
    light = fluence(
        key, medium, source, n_photons, adjoint=adjoint, importance=importance
    )
    return jnp.broadcast_to(grueneisen * medium._optics()[0], light.shape) * light


def umot(
    key: PRNGKeyArray,
    medium: Medium,
    source: AbstractSource,
    detector: AbstractSource,
    n_photons: Any,
    *,
    focus: Any = 1.0,
    adjoint: AbstractAdjoint = DEFAULT_ADJOINT,
    importance: Importance = None,
) -> Array:
    """The ultrasound-modulated signal with the focus in each cell.

    It is `focus` times the fluences from the source and from the detector. With
    `adjoint=AdjointMC()` its gradient is the paper's Algorithm 3.

    Args:
        key: As for `simulate`, like `medium`, `source`, `adjoint` and `importance`.
        detector: The source that is the detector's reciprocal.
        n_photons: Shared between the two, so at least 2.
        focus: The efficiency of modulation: a scalar, or a value for each cell.

    Example:
        ```python
        mua = jnp.array([0.02, 0.3, 0.05, 0.1])
        slab = jaxmc.Slab(thickness=0.5, mua=mua, mus=2.0, g=0.8, n=1.4)
        key, beam = jax.random.key(0), jaxmc.Pencil()
        signal = jaxmc.umot(key, slab, source=beam, detector=beam, n_photons=1e4)
        ```
    """
    key = as_key(key)
    focus = _for_each_cell("focus", focus, medium)
    require_type("source", source, AbstractSource, "one source, such as Pencil()")
    require_type("detector", detector, AbstractSource, "a source such as Pencil()")
    first_key, second_key = jax.random.split(key)
    first, second = halves(n_photons)
    sent = fluence(
        first_key, medium, source, first, adjoint=adjoint, importance=importance
    )
    try:
        seen = fluence(
            second_key, medium, detector, second, adjoint=adjoint, importance=importance
        )
    except ValueError as error:  # all else has passed, so the fault is the detector's
        raise ValueError(f"`detector`, taken as a source: {error}") from None
    return focus * sent * seen
