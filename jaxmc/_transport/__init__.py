"""One photon walk, shared by every medium, the forward run and both adjoints."""

from .tuning import use_all_cores

__all__ = ["use_all_cores"]
