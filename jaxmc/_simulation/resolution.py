"""Whether floats can resolve a scene where its source shines.

The walk measures from the nearest wall, so cells of any size are safe. A source and a
tally have only absolute positions, which grow coarse far from the origin.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._scene import Geometry
from .._scene.tallies import Tally
from .._transport.probe import Trial

# Rounding of this part of a scattering length adds 0.03 % to a step's variance.
_OF_A_STEP = 0.05
# And this part of a bin or a voxel moves its edge by 1 % at most.
_OF_A_BIN = 0.02
# In roundings. Light this wide hides steps that are lost.
_WIDE_LIGHT = 1000

_CURE = (
    "Use a Slab for a medium of infinite width, put the source nearer to the medium "
    "and to the origin, or set jax_enable_x64."
)
FAULTS = (
    "`source` starts in or beside a layer too thin for floats to resolve at that "
    "depth. Make the layer thicker, use EmittingVolume, or set jax_enable_x64.",
    "`source` is so far from the origin or the medium that floats cannot resolve "
    f"which cell it lights. {_CURE}",
    "`tallies` need positions or times that floats cannot resolve, so far from the "
    f"origin or the source. {_CURE}",
)


def _typical(mus: Array) -> Array:
    """The geometric mean where there is any, which no thin film dominates."""
    scatters = mus > 0
    mean = jnp.mean(jnp.log(jnp.where(scatters, mus, 1)), where=scatters)
    return jnp.where(scatters.any(), jnp.exp(mean), 0)


def is_in_doubt(trial: Trial, tallies: list[Tally]) -> bool:
    """Whether a concrete trial needs `is_resolved`, which costs a compilation."""
    rounding, distance = np.asarray(trial.rounding), np.asarray(trial.distance)
    is_exact = not rounding.any() and not distance.any()
    at_wall = np.any(np.asarray(trial.near_wall) & (rounding > 0))
    return not is_exact and bool(
        tallies or at_wall or distance.any() or np.asarray(trial.in_thin_layer).any()
    )


def is_resolved(
    trial: Trial, geometry: Geometry, tallies: list[Tally], mus: Array
) -> tuple[Array, ...]:
    """Whether each of `FAULTS` is absent. `trial` may have an axis of sources."""
    typical = _typical(jax.lax.stop_gradient(mus))

    def judge(trial: Trial) -> tuple[Array, ...]:
        return _judge(trial, geometry, tallies, typical)

    return jax.vmap(judge)(trial) if trial.reaches.ndim else judge(trial)


def _judge(
    trial: Trial, geometry: Geometry, tallies: list[Tally], mus: Array
) -> tuple[Array, ...]:
    rounding = trial.rounding
    loses_steps = (rounding * mus > _OF_A_STEP) & (
        trial.spread < _WIDE_LIGHT * rounding
    )
    astray = jnp.any(loses_steps & trial.near_wall)
    if len(geometry._axes) == 3:
        sides = jnp.stack([axis.widths for axis in geometry._axes])
        astray |= jnp.any(rounding > _OF_A_BIN * sides)

    blurred = jnp.array(False)
    for tally in tallies:
        for axes, length in tally._details(geometry):
            for i in axes:
                blurred |= loses_steps[i] | (rounding[i] > _OF_A_BIN * length)
        if tally._timed:
            blurred |= jnp.finfo(mus.dtype).eps * trial.distance * mus > _OF_A_STEP
    return ~trial.in_thin_layer, ~astray, ~blurred
