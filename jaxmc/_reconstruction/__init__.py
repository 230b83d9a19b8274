"""Fits within a photon budget: the loop, its result and its files."""

from .curve_fit import curve_fit
from .fit import Fit
from .reconstruct import reconstruct

__all__ = ["Fit", "curve_fit", "reconstruct"]
