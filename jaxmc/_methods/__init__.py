"""How a fit takes its steps."""

from .base import AbstractMethod, Losses, Outcome, Reason
from .gauss_newton import GaussNewton, MatrixFree, default_method
from .optax_method import OptaxMethod
from .precondition import precondition

__all__ = [
    "AbstractMethod",
    "GaussNewton",
    "Losses",
    "MatrixFree",
    "OptaxMethod",
    "Outcome",
    "Reason",
    "default_method",
    "precondition",
]
