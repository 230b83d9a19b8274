"""What a run records."""

import abc
from typing import Any, ClassVar

import equinox as eqx
from jaxtyping import Array

from .sums import Deposit
from .walk import Photon, Walk

Deposits = dict[Any, Deposit]


class Job(eqx.Module):
    """What a run records. Its methods see one photon, and that lane's `memory`."""

    laps: ClassVar[int] = 1  # how many times each photon is walked

    @abc.abstractmethod
    def shapes(self, walk: Walk) -> dict[Any, tuple[int, ...]]:
        """Each sum's bins and channels, under the name that its deposits have."""

    @abc.abstractmethod
    def begin(self, walk: Walk, photon: Photon, specular: Array) -> Any:
        """The memory of a new photon."""

    def labeled(self, memory: Any, number: Array, element: Array) -> Any:
        """That memory, told the low word of its number, and its source's element."""
        return memory

    @abc.abstractmethod
    def advance(
        self, walk: Walk, photon: Photon, memory: Any
    ) -> tuple[Photon, Any, Deposits]:
        """Takes one step."""

    def settle(
        self, walk: Walk, photon: Photon, fate: Array, memory: Any
    ) -> tuple[Any, Deposits]:
        """Follows each block. If a lap has ended, the memory starts the next."""
        return memory, {}

    def needs_lap(self, memory: Any) -> Array | bool:
        """Whether the next lap could add anything, after one has ended."""
        return True

    def inherited(self, memory: Any) -> Any:
        """That of each copy of a photon that splits."""
        return memory

    def joined(self, memory: Any, copy: Any) -> Any:
        """That of a first lap of two at its split, with what a copy went on to find."""
        return memory
