"""How a solver reaches the simulations inside a `forward` that it cannot see."""

import dataclasses
from typing import NamedTuple

import jax

from .rule import AbstractAdjoint


class Simulation(NamedTuple):
    """One call of `simulate`, as a `Survey` notes it."""

    adjoint: AbstractAdjoint
    has_outside: bool


@dataclasses.dataclass(eq=False)
class Survey:
    """Collects the calls of `simulate`. Each is unique, so no `jit` can skip them."""

    simulations: list[Simulation] = dataclasses.field(default_factory=list)


class Request(NamedTuple):
    """What a solver asks of every `simulate` that is traced.

    Attributes:
        adjoint: A rule that replaces the caller's.
        by_mua_alone: Whether a derivative by `mus` or `g` is to raise an error.
        survey: Where to note the call.
    """

    adjoint: AbstractAdjoint | None = None
    by_mua_alone: bool = False
    survey: Survey | None = None


# Part of the key of every `jit`, so it passes through the user's own.
requested = jax.make_user_context(Request())
