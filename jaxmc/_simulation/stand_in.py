"""A rule with no walk, for a solver that only traces `forward` to learn about it."""

import math

import jax.numpy as jnp

from .._transport.walk import SPENT, Optics
from .rule import AbstractAdjoint, Outputs, Run


class StandIn(AbstractAdjoint):
    """Its outputs have the walk's shapes, and read the key and the optics as it does.

    Their values mean nothing, and no program that holds them is ever run. A walk takes
    a second to trace.
    """

    def _transport(self, optics: Optics, setup: Run) -> Outputs:
        value = sum(map(jnp.sum, optics)) * setup.forward_seed[0].astype(float)
        return Outputs(
            track=jnp.full(math.prod(setup.walk.geometry.shape), value),
            fates=jnp.full(SPENT, value),
            specular=jnp.asarray(value),
            tallies={
                name: jnp.full(tally._sums_shape, value)
                for name, tally in setup.tallies.items()
            },
        )
