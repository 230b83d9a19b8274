"""Media, sources and tallies: Equinox modules that check their inputs."""

from .geometry import Geometry
from .media import Medium as Medium
from .media import Slab, Volume
from .phase import AbstractPhaseFunction, HenyeyGreenstein
from .sources import (
    AbstractSource,
    Disk,
    EmittingVolume,
    Fiber,
    GaussianBeam,
    IsotropicPoint,
    Pattern,
    Pencil,
    Rectangle,
)
from .tallies import (
    Absorption,
    AbstractAbsorptionTally,
    AbstractExitTally,
    Event,
    FaceImage,
    FiberDetector,
    Reflectance,
    Transmittance,
)

__all__ = [
    "Absorption",
    "AbstractAbsorptionTally",
    "AbstractExitTally",
    "AbstractPhaseFunction",
    "AbstractSource",
    "Disk",
    "EmittingVolume",
    "Event",
    "FaceImage",
    "Fiber",
    "FiberDetector",
    "GaussianBeam",
    "Geometry",
    "HenyeyGreenstein",
    "IsotropicPoint",
    "Pattern",
    "Pencil",
    "Rectangle",
    "Reflectance",
    "Slab",
    "Transmittance",
    "Volume",
]
