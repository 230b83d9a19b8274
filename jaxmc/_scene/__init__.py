"""Media, sources and tallies: Equinox modules that check their inputs."""

from .geometry import Geometry
from .media import Medium as Medium
from .media import Slab
from .phase import AbstractPhaseFunction, HenyeyGreenstein
from .sources import (
    AbstractSource,
    Combined,
    Cone,
    Disk,
    EmittingVolume,
    Fiber,
    GaussianBeam,
    IsotropicPoint,
    Lamp,
    Pattern,
    Pencil,
    Rectangle,
    Ring,
    Slit,
)
from .tallies import (
    Absorption,
    AbstractAbsorptionTally,
    AbstractExitTally,
    Event,
    FaceImage,
    FiberDetector,
    Fluence,
    FrequencyResolved,
    Reflectance,
    SpatialFrequencyReflectance,
    TimeResolved,
    Transmittance,
)
from .volume import Volume

__all__ = [
    "Absorption",
    "AbstractAbsorptionTally",
    "AbstractExitTally",
    "AbstractPhaseFunction",
    "AbstractSource",
    "Combined",
    "Cone",
    "Disk",
    "EmittingVolume",
    "Event",
    "FaceImage",
    "Fiber",
    "FiberDetector",
    "Fluence",
    "FrequencyResolved",
    "GaussianBeam",
    "Geometry",
    "HenyeyGreenstein",
    "IsotropicPoint",
    "Lamp",
    "Pattern",
    "Pencil",
    "Rectangle",
    "Reflectance",
    "Ring",
    "Slab",
    "Slit",
    "SpatialFrequencyReflectance",
    "TimeResolved",
    "Transmittance",
    "Volume",
]
