"""Reads what a traced function does, without running it."""

from collections.abc import Iterator
from typing import Any


def nested_programs(program: Any) -> Iterator[Any]:
    """Yields a jaxpr, closed or not, and all that its equations call."""
    yield program
    for equation in program.eqns:
        for _, value in sorted(equation.params.items()):
            for inner in value if isinstance(value, tuple | list) else (value,):
                if hasattr(inner, "eqns"):
                    yield from nested_programs(inner)


def calls(program: Any, name: str) -> bool:
    """Whether a jitted function of this name is called anywhere in the program."""
    return any(
        equation.params.get("name") == name
        for inner in nested_programs(program)
        for equation in inner.eqns
    )
