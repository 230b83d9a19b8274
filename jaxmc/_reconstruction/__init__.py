"""Fits within a photon budget: the loops, their history and their files."""

from .driver import reconstruct
from .fit import Fit
from .methods import GaussNewton, MatrixFree

__all__ = ["Fit", "GaussNewton", "MatrixFree", "reconstruct"]
