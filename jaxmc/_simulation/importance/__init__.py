"""The map that guides a walk: the user's own, or one from the adjoint equation."""

from .guides import AUTO, as_importance, guide_of

__all__ = ["AUTO", "as_importance", "guide_of"]
