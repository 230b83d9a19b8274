"""Losses and penalties."""

from .likelihood import poisson_loss
from .loss import least_squares
from .penalties import tikhonov, total_variation

__all__ = [
    "least_squares",
    "poisson_loss",
    "tikhonov",
    "total_variation",
]
