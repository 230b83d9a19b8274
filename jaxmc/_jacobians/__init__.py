"""A model's linearization: by forward mode, replay, differences or diffusion."""

from .dense import DenseJacobian
from .diffusion import DiffusionJacobian
from .linear import AbstractJacobian, Allowance, Linear, Site

__all__ = [
    "AbstractJacobian",
    "Allowance",
    "DenseJacobian",
    "DiffusionJacobian",
    "Linear",
    "Site",
]
