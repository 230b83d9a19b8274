"""Fits within a photon budget: the loop, its result and its files."""

from .fit import Fit
from .reconstruct import reconstruct

__all__ = ["Fit", "reconstruct"]
