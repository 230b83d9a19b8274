"""Beams that converge on a point of their axis, or diverge from one."""

from collections.abc import Iterator
from typing import Any

from jaxtyping import Array

from ..._checks import Rule, as_shaped
from ..._physics.directions import normalize

_FOCAL_LENGTH = Rule(
    lambda length: abs(length) > 0, "above or below zero (None is a collimated beam)"
)


def as_focus(focus: Any) -> Array | None:
    return None if focus is None else as_shaped("focus", focus, ())


def focus_rules(focus: Array | None) -> Iterator[tuple[str, Any, Rule]]:
    if focus is not None:
        yield "focus", focus, _FOCAL_LENGTH


def focused(direction: Array, offset: Array, focus: Array | None) -> Array:
    """The direction of the ray that starts at `offset` from the source's center."""
    return direction if focus is None else normalize(direction) - offset / focus
