"""Forward models of imaging methods, losses and penalties."""

from .likelihood import poisson_loss
from .loss import least_squares
from .modalities import qpat, umot
from .penalties import tikhonov, total_variation

__all__ = [
    "least_squares",
    "poisson_loss",
    "qpat",
    "tikhonov",
    "total_variation",
    "umot",
]
