"""The input and output files of MCML (Wang, Jacques and Zheng, 1995)."""

from .mci import read_mci
from .mco import McmlOutput, read_mco
from .run import McmlRun

__all__ = ["McmlOutput", "McmlRun", "read_mci", "read_mco"]
