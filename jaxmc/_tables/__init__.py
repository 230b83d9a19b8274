"""Smooth stand-ins for a model, from a regression over many cheap runs."""

from .table import Table
from .tabulating import tabulate

__all__ = ["Table", "tabulate"]
