"""Detected photons: how they are collected, and what follows from them."""

from .recorded import Record
from .recording import record

__all__ = ["Record", "record"]
