"""Light sources. Each has unit power."""

from .angular import Lamp
from .base import AbstractSource
from .beams import Cone, Disk, Fiber, GaussianBeam, Pencil, Ring
from .combined import Combined
from .emitting import EmittingVolume, IsotropicPoint
from .sheets import Pattern, Rectangle, Slit

__all__ = [
    "AbstractSource",
    "Combined",
    "Cone",
    "Disk",
    "EmittingVolume",
    "Fiber",
    "GaussianBeam",
    "IsotropicPoint",
    "Lamp",
    "Pattern",
    "Pencil",
    "Rectangle",
    "Ring",
    "Slit",
]
