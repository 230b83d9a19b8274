"""Derivatives that take no photons: the light responds as diffusion says."""

from .rule import Diffusion, DiffusionGuide

__all__ = ["Diffusion", "DiffusionGuide"]
