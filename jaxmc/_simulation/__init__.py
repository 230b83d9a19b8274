"""The simulation's entry points, and the rules that differentiate them."""

from .adjoint_mc import AdjointMC
from .diffusion import Diffusion, DiffusionGuide
from .light import Light, Status
from .replay import PathReplay
from .simulate import fluence, simulate

__all__ = [
    "AdjointMC",
    "Diffusion",
    "DiffusionGuide",
    "Light",
    "PathReplay",
    "Status",
    "fluence",
    "simulate",
]
