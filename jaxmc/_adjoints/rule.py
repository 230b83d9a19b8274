"""The differentiable core: a forward run whose VJP an adjoint supplies."""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._count import PhotonCount
from .._scene import Medium
from .._scene.tallies import Tally
from .._transport.devices import run
from .._transport.forward import Forward
from .._transport.walk import Optics, Walk


class Run(NamedTuple):
    """Everything but the optics, which `walk` holds as `None`."""

    walk: Walk
    tallies: dict[int, Tally]
    photons: PhotonCount
    forward_seed: Array
    # The backward pass has its own photons: a cotangent depends on the forward ones.
    backward_seed: Array

    def through(self, optics: Optics) -> "Run":
        walk = eqx.tree_at(
            lambda w: w.optics, self.walk, optics, is_leaf=lambda x: x is None
        )
        return self._replace(walk=walk)


class Outputs(NamedTuple):
    """Flat, and for a source of unit power. As a cotangent, zeros are `None`."""

    track: Any
    fates: Any  # the power that each fate but the last took
    specular: Any
    tallies: dict[int, Any]


class AbstractAdjoint(eqx.Module):
    """A way to pull a cotangent of the light back to the optics."""

    @property
    def _order(self) -> int:
        """The highest angular moment that the forward run must keep for it."""
        return 0

    def _check(self, medium: Medium) -> None:
        """Raises if the medium's concrete values rule this method out."""

    @abc.abstractmethod
    def _pull_back(
        self, setup: Run, moments: Array, cotangent: Outputs, wanted: list[str]
    ) -> dict[str, Array]:
        """The gradient in every cell, for each field of `Optics` in `wanted`."""


def _forward(setup: Run, order: int) -> tuple[Outputs, Array]:
    job = Forward(setup.tallies, order)
    sums = run(job, setup.walk, setup.forward_seed, setup.photons)
    tallies = {name: sums[str(name)] for name in setup.tallies}
    outputs = Outputs(sums["track"][:, 0], sums["fates"], sums["specular"][0], tallies)
    return outputs, sums["track"]


@eqx.filter_custom_vjp
def transport(optics: Optics, setup: Run, adjoint: AbstractAdjoint) -> Outputs:
    return _forward(setup.through(optics), 0)[0]


@transport.def_fwd
def _transport_fwd(
    perturbed: Optics, optics: Optics, setup: Run, adjoint: AbstractAdjoint
) -> tuple[Outputs, Array]:
    return _forward(setup.through(optics), adjoint._order)


@transport.def_bwd
def _transport_bwd(
    moments: Array,
    cotangent: Outputs,
    perturbed: Optics,
    optics: Optics,
    setup: Run,
    adjoint: AbstractAdjoint,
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
