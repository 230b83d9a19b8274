"""Light sources. Each has unit power."""

from .base import AbstractSource
from .beams import Cone, Disk, Fiber, GaussianBeam, Pencil, Ring
from .emitting import EmittingVolume, IsotropicPoint
from .sheets import Pattern, Rectangle, Slit

__all__ = [
    "AbstractSource",
    "Cone",
    "Disk",
    "EmittingVolume",
    "Fiber",
    "GaussianBeam",
    "IsotropicPoint",
    "Pattern",
    "Pencil",
    "Rectangle",
    "Ring",
    "Slit",
]
