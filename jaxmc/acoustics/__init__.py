"""Sound from an initial pressure, in a uniform medium with no loss.

Use one unit of length and one of time throughout, such as mm, µs and MHz.
"""

from ._arrays import gaussian_response, linear_array, planar_array, ring_array
from ._back_projection import back_project
from ._pressure import pressure

__all__ = [
    "back_project",
    "gaussian_response",
    "linear_array",
    "planar_array",
    "pressure",
    "ring_array",
]
