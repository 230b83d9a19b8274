"""A model's linearization: by replay, by differences, or by diffusion."""

from .diffusion import DiffusionJacobian
from .linear import AbstractJacobian, Linear, Site
from .whole import WholeJacobian

__all__ = ["AbstractJacobian", "DiffusionJacobian", "Linear", "Site", "WholeJacobian"]
