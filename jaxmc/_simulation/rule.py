"""The differentiable core: what a rule is given, and what it returns."""

import abc
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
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
    # Of the source's elements, if it has any. They sum to 1, and hold its derivative.
    strengths: Array | None = None
    # With those, the function that gives another source's walk and tallies a guide.
    guiding: Any = None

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
    """A way to differentiate the light by the optics."""

    _walks: ClassVar[bool] = True

    def _check(self, medium: Medium) -> None:
        """Raises if the medium's concrete values rule this method out."""

    def _forward_photons(self, n_photons: Any) -> Any:
        """How many the forward run walks."""
        return n_photons

    @abc.abstractmethod
    def _transport(self, optics: Optics, setup: Run) -> Outputs:
        """The forward run, with this rule as its derivative by `optics`."""

    def _with_strengths(self, outputs: Outputs, setup: Run) -> Outputs:
        """Adds that by `setup.strengths`, unless `_transport` has."""
        return outputs


@eqx.filter_jit  # A value and a rule's forward pass then share one trace.
def walk_forward(setup: Run, job: Forward) -> tuple[Outputs, dict[Any, Array]]:
    """The outputs, and all of the job's sums."""
    sums = run(job, setup.walk, setup.forward_seed, setup.photons)
    tallies = {name: sums[str(name)] for name in setup.tallies}
    outputs = Outputs(sums["track"][:, 0], sums["fates"], sums["specular"][0], tallies)
    return outputs, sums
