"""What is fitted to what: the arguments of `reconstruct`, checked and flattened."""

from .data import Data
from .layout import Layout
from .model import Forward, Model
from .problem import Problem
from .unknowns import Unknowns

__all__ = [
    "Data",
    "Forward",
    "Layout",
    "Model",
    "Problem",
    "Unknowns",
]
