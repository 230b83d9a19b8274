"""Tallies: measurements that `simulate` makes on request."""

from .base import FACES, AbstractAbsorptionTally, AbstractExitTally, Event, Sees, Tally
from .fibers import FiberDetector, FibersOnSkin
from .interior import Absorption, Fluence
from .surface import FaceImage, Reflectance, SpatialFrequencyReflectance, Transmittance
from .timing import FrequencyResolved, TimeResolved

__all__ = [
    "FACES",
    "Absorption",
    "AbstractAbsorptionTally",
    "AbstractExitTally",
    "Event",
    "FaceImage",
    "FiberDetector",
    "FibersOnSkin",
    "Fluence",
    "FrequencyResolved",
    "Reflectance",
    "Sees",
    "SpatialFrequencyReflectance",
    "Tally",
    "TimeResolved",
    "Transmittance",
]
