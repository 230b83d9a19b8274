"""The input and output files of MCX (Fang and Boas, 2009)."""

from .scene import McxScene, read_mcx

__all__ = ["McxScene", "read_mcx"]
