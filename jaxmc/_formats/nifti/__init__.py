"""NIfTI volumes: labels in, results out."""

from .header import nifti_header
from .labels import read_nifti

__all__ = ["nifti_header", "read_nifti"]
