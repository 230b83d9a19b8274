"""Rules whose derivatives walk photons: one walk pushes forward, another pulls back."""

import abc
from typing import Any, ClassVar

import equinox as eqx
import jax
from jaxtyping import Array

from .._internals.linear_map import linear_map, spoiled_by
from .._transport.devices import on_devices_of_run
from .._transport.forward import Forward
from .._transport.walk import Optics
from .rule import AbstractAdjoint, Outputs, Run, walk_forward
from .strengths import by_photons


class AbstractPhotonRule(AbstractAdjoint):
    """The light's derivative by the optics, in both modes."""

    _reads_moments: ClassVar[bool] = False

    @property
    def _order(self) -> int:
        """The highest angular moment that the forward run must keep for it."""
        return 0

    def _require(self, wanted: list[str]) -> None:
        """Raises if it has no derivative by one of these fields of `Optics`."""

    @abc.abstractmethod
    def _push_forward(self, setup: Run, change: Optics, like: Outputs) -> Outputs:
        """The change of each output that is not None in `like`."""

    @abc.abstractmethod
    def _pull_back(
        self, setup: Run, moments: Array, cotangent: Outputs, wanted: list[str]
    ) -> dict[str, Array]:
        """The gradient in every cell, for each field of `Optics` in `wanted`."""

    def _transport(self, optics: Optics, setup: Run) -> Outputs:
        return _transport(optics, setup, rule=self)

    def _with_strengths(self, outputs: Outputs, setup: Run) -> Outputs:
        return by_photons(outputs, setup, setup.backward_seed)


def changed_fields(change: Optics) -> list[str]:
    return [name for name, field in change._asdict().items() if field is not None]


@eqx.filter_custom_jvp
def _transport(optics: Optics, setup: Run, *, rule: AbstractPhotonRule) -> Outputs:
    return walk_forward(setup.through(optics), Forward(setup.tallies, 0))[0]


@_transport.def_jvp
def _transport_jvp(
    primals: tuple[Optics, Run],
    tangents: tuple[Optics, Run],
    *,
    rule: AbstractPhotonRule,
) -> tuple[Outputs, Outputs]:
    setup, change = primals[1].through(primals[0]), tangents[0]
    outputs, sums = walk_forward(setup, Forward(setup.tallies, rule._order))
    if not changed_fields(change):
        return outputs, jax.tree.map(lambda _: None, outputs)
    rule._require(changed_fields(change))
    like = outputs._replace(specular=None)  # the optics do not change it
    change = on_devices_of_run(setup.walk, change)
    moments = sums["track"] if rule._reads_moments else None
    return outputs, linear_map(_push, _pull, change, like, (rule, setup, moments))


def _push(change: Optics, like: Outputs, rest: Any) -> Outputs:
    rule, setup, _ = rest
    return spoiled_by(change, rule._push_forward(setup, change, like))


def _pull(cotangent: Outputs, like: Optics, rest: Any) -> Optics:
    rule, setup, moments = rest
    gradients = rule._pull_back(setup, moments, cotangent, changed_fields(like))
    found = {
        name: gradient if getattr(like, name).ndim else gradient.sum()
        for name, gradient in gradients.items()
    }
    return like._replace(**spoiled_by(cotangent, found))
