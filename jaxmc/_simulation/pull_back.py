"""Rules that launch photons in the backward pass, and so have no forward mode."""

import abc
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._transport.forward import Forward
from .._transport.walk import Optics
from .rule import AbstractAdjoint, Outputs, Run, walk_forward


class AbstractPullBack(AbstractAdjoint):
    """A way to pull a cotangent of the light back to the optics."""

    @property
    def _order(self) -> int:
        """The highest angular moment that the forward run must keep for it."""
        return 0

    @abc.abstractmethod
    def _pull_back(
        self, setup: Run, moments: Array, cotangent: Outputs, wanted: list[str]
    ) -> dict[str, Array]:
        """The gradient in every cell, for each field of `Optics` in `wanted`."""

    def _transport(self, optics: Optics, setup: Run) -> Outputs:
        return _transport(optics, setup, self)


def _forward(setup: Run, order: int) -> tuple[Outputs, Array]:
    outputs, sums = walk_forward(setup, Forward(setup.tallies, order))
    return outputs, sums["track"]


@eqx.filter_custom_vjp
def _transport(optics: Optics, setup: Run, adjoint: AbstractPullBack) -> Outputs:
    return _forward(setup.through(optics), 0)[0]


@_transport.def_fwd
def _transport_fwd(
    perturbed: Optics, optics: Optics, setup: Run, adjoint: AbstractPullBack
) -> tuple[Outputs, Array]:
    return _forward(setup.through(optics), adjoint._order)


@_transport.def_bwd
def _transport_bwd(
    moments: Array,
    cotangent: Outputs,
    perturbed: Optics,
    optics: Optics,
    setup: Run,
    adjoint: AbstractPullBack,
) -> Optics:
    cotangent = cotangent._replace(specular=None)  # the optics do not change it
    wanted = [name for name, flag in perturbed._asdict().items() if flag]
    given = jax.tree.leaves(cotangent)
    if not given or not wanted:
        return Optics(None, None, None)  # type: ignore[arg-type]
    gradients = adjoint._pull_back(setup.through(optics), moments, cotangent, wanted)
    # A NaN must show even if no photon came by the bin that holds it.
    finite = jnp.stack([jnp.isfinite(leaf).all() for leaf in given]).all()

    def like_field(name: str, field: Array) -> Any:
        if name not in gradients:
            return None
        gradient = jnp.where(finite, gradients[name], jnp.nan)
        return gradient if field.ndim else gradient.sum()

    return Optics(*map(like_field, Optics._fields, optics))
