"""Forward models of imaging methods, losses and penalties."""

from .loss import least_squares
from .modalities import qpat, umot

__all__ = ["least_squares", "qpat", "umot"]
