"""The result of a simulation."""

import enum
import warnings
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array

from .._internals.tracing import is_traced

# Ordinary glass traps a little grazing light.
_WORTH_A_WARNING = 1e-5


class Status(enum.IntEnum):
    """How a simulation went. From `MISSED` on, its values and gradients are NaN.

    All of those but `NOT_FINITE` arise only from traced arguments: concrete ones raise
    an error.
    """

    OK = 0
    TRUNCATED = 1
    """Some walks could not end. `Light.truncated` is the power that they carried."""
    MISSED = 2
    """No light from the source meets the medium."""
    INVALID_MEDIUM = 3
    INVALID_SOURCE = 4
    INVALID_TALLY = 5
    INVALID_N_PHOTONS = 6
    NOT_FINITE = 7
    """A source or phase function gave an impossible value, or a sum overflowed."""
    UNRESOLVED = 8
    """Floats cannot resolve the scene where the source shines."""
    INVALID_IMPORTANCE = 9


class Light(eqx.Module):
    """Where a source's unit power goes.

    The six fractions from `absorbed` to `truncated` sum to 1. With a list of sources,
    every field has a first axis for them.

    Attributes:
        fluence: Each cell's mean, in the medium's shape. A slab's is integrated over
            x and y, so it has no unit; a volume's is an inverse area.
        absorbed: In the whole medium.
        specular: Reflected where the source's light first meets the medium.
        reflectance: Left by the top face, or by skin that looks up, along -z.
        transmittance: Left by the bottom face, or by skin that looks down.
        side_loss: Left by faces that look sideways, or never met the medium.
        truncated: Still carried by walks that could not end.
        missed: The part of `side_loss` that never met the medium.
        status: A `Status`, as an integer array.
        tallies: The results of the `tallies` given to `simulate`, in their structure.
    """

    fluence: Array
    absorbed: Array
    specular: Array
    reflectance: Array
    transmittance: Array
    side_loss: Array
    truncated: Array
    missed: Array
    status: Array
    tallies: Any

    def __repr__(self) -> str:
        single = eqx.is_array(self.status) and self.status.shape == ()
        if not single or is_traced(self) or self.status.dtype != np.int32:
            return eqx.tree_pformat(self)
        names = "absorbed specular reflectance transmittance side_loss truncated"
        parts = [f"{name}={float(getattr(self, name)):.5g}" for name in names.split()]
        parts += [f"fluence.shape={self.fluence.shape}"]
        if self.tallies is not None:
            parts += [f"tallies={jax.tree.map(np.shape, self.tallies)}"]
        return f"Light({Status(int(self.status)).name}, {', '.join(parts)})"


def report(status: Array, truncated: Array, stacklevel: int = 3) -> None:
    """Speaks up if it can, as `fluence` and the models built on it show no status."""
    if is_traced(status):
        return
    if np.any(np.asarray(status) == Status.NOT_FINITE):
        message = (
            "The light is NaN: `source` or `phase_function` returned an impossible "
            "value, or a sum overflowed."
        )
    elif (
        not is_traced(truncated)
        and (most := np.max(np.asarray(truncated))) > _WORTH_A_WARNING
    ):
        message = (
            f"{most:.3g} of the power was truncated: it was trapped, "
            "or still walking after `max_steps`."
        )
    else:
        return
    warnings.warn(message, RuntimeWarning, stacklevel=stacklevel)
