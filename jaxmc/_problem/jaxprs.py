"""Reads and rewrites traced programs."""

from collections.abc import Callable, Iterator
from typing import Any

import jax.extend.core as core


def equations(program: Any, repeats: int = 1) -> Iterator[tuple[core.JaxprEqn, int]]:
    """Each equation at any depth, and how often the scans around it repeat it."""
    for equation in program.eqns:
        yield equation, repeats
        length = equation.params["length"] if equation.primitive.name == "scan" else 1
        for inner in core.jaxprs_in_params(equation.params):
            yield from equations(inner, repeats * length)


def rewritten(value: Any, change: Callable[[core.JaxprEqn], Any]) -> Any:
    """A program with each equation replaced by what `change` gives, unless None.

    It is the same object if nothing changed.
    """
    if type(value) is tuple:
        parts = tuple(rewritten(x, change) for x in value)
        return value if _are_same(parts, value) else parts
    if not hasattr(value, "eqns"):
        return value

    def within(equation: core.JaxprEqn) -> core.JaxprEqn:
        params = {k: rewritten(x, change) for k, x in equation.params.items()}
        is_same = _are_same(params.values(), equation.params.values())
        return equation if is_same else equation.replace(params=params)

    program = getattr(value, "jaxpr", value)
    new = [change(equation) or within(equation) for equation in program.eqns]
    if _are_same(new, program.eqns):
        return value
    if program is value or not hasattr(value, "consts"):
        return program.replace(eqns=new)
    return core.ClosedJaxpr(program.replace(eqns=new), value.consts)


def _are_same(first: Any, second: Any) -> bool:
    return all(a is b for a, b in zip(first, second, strict=True))
