"""A rule with no walk, for a solver that only traces `forward` to learn about it."""

import math
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.ad_checkpoint import checkpoint_name

from .._transport.walk import SPENT, Optics
from .rule import AbstractAdjoint, Outputs, Run

# Names in the traced program, on a number for each walk and on one for each cell.
WALKS, CELLS = "jaxmc_walks", "jaxmc_cells"


class StandIn(AbstractAdjoint):
    """Its outputs have the walk's shapes, and read the key and the optics as it does.

    Their values mean nothing, and no program that holds them is ever run. A walk takes
    a second to trace.
    """

    _walks: ClassVar[bool] = False

    def _transport(self, optics: Optics, setup: Run) -> Outputs:
        # It reads all, so that a `vmap` over any part shows in its shape.
        arrays = filter(eqx.is_array, jax.tree.leaves((optics, setup)))
        value = sum((jnp.real(x).astype(float).sum() for x in arrays), jnp.zeros(()))
        value = checkpoint_name(value, WALKS)
        cells = math.prod(setup.walk.geometry.shape)
        return Outputs(
            track=checkpoint_name(jnp.full(cells, value), CELLS),
            fates=jnp.full(SPENT, value),
            specular=jnp.asarray(value),
            tallies={
                name: jnp.full(tally._sums_shape, value)
                for name, tally in setup.tallies.items()
            },
        )
