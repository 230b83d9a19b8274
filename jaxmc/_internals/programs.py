"""Tells traced programs apart, and compiles each only once.

`jax.jit` knows a function by its identity. It would compile again for a new closure,
and miss a change to a global that an old one reads. Here a function is traced afresh
each time, and known by what it does.
"""

import functools
import hashlib
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import jax
import jax.extend.core as core
import numpy as np

from .jaxprs import equations
from .parts import compiled_in_parts
from .tracing import is_key

# Each takes tens of megabytes, and a notebook seldom turns between more.
_MOST_PROGRAMS = 16
# Once all derivatives are taken, these only call the program that they hold.
_RULES = {"custom_jvp_call", "custom_vjp_call", "custom_vmap_call"}

_compiled: dict[Hashable, Any] = {}  # the one last used is last


class Program:
    """A function of pytrees of arrays, whose results come back as NumPy arrays.

    The arrays that it closes over become arguments, so other data compile nothing.
    """

    def __init__(self, function: Callable[..., Any], *arguments: Any) -> None:
        self._traced, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
        self._structure = jax.tree.structure(shapes)
        # Constants are arguments.
        _, *operations = _ingredients(self._traced.jaxpr, _itself, {})
        self._identity = tuple(operations)
        self._constants = jax.device_put(list(map(_to_host, self._traced.consts)))

    @functools.cached_property
    def _run(self) -> Callable[[list[Any]], list[Any]]:
        run = _compiled.pop(self._identity, None)
        run = _compiled[self._identity] = run or compiled_in_parts(
            self._traced.jaxpr, _to_host
        )
        if len(_compiled) > _MOST_PROGRAMS:
            del _compiled[next(iter(_compiled))]
        return run

    def __call__(self, *arguments: Any) -> Any:
        results = self._run([*self._constants, *jax.tree.leaves(arguments)])
        return jax.tree.unflatten(self._structure, map(_to_host, results))

    def leaves_jax(self) -> bool:
        """Whether results come from a callback, whose code the digest cannot see."""
        return any(
            x.primitive.name.endswith(("callback", "ffi_call")) and x.outvars
            for x, _ in equations(self._traced)
        )

    def digest(self) -> str:
        """The same in any process that has the same libraries and devices."""
        ingredients = _ingredients(self._traced, _if_a_number, {})
        return hashlib.sha256(repr(tuple(ingredients)).encode()).hexdigest()


def bits(leaf: Any) -> np.ndarray:
    return np.asarray(jax.random.key_data(leaf) if is_key(leaf) else leaf)


def like(template: Any, array: Any) -> Any:
    """Undoes `bits`."""
    if is_key(template):
        return jax.random.wrap_key_data(array, impl=jax.random.key_impl(template))
    return array


def _to_host(leaf: Any) -> Any:
    return like(leaf, bits(leaf))


def _itself(value: Any) -> Any:
    try:
        hash(value)
    except TypeError:
        return object()  # equal to nothing
    return type(value), value


def _if_a_number(value: Any) -> Hashable:
    return value if isinstance(value, int | float) else None


def _ingredients(
    program: Any, opaque: Callable[[Any], Hashable], known: dict[int, Hashable]
) -> Iterator[Hashable]:
    """A program's constants, then its operations, without names or addresses.

    Args:
        opaque: What stands for a parameter that is neither a program nor an array.
        known: The inner programs so far, which are often called many times.
    """

    def describe(value: Any) -> Hashable:
        if hasattr(value, "eqns"):
            if id(value) not in known:
                known[id(value)] = tuple(_ingredients(value, opaque, known))
            return known[id(value)]
        if isinstance(value, tuple | list):
            return tuple(map(describe, value))
        if isinstance(value, np.ndarray | np.generic | jax.Array):
            array = bits(value)
            return (
                array.dtype.name,
                array.shape,
                hashlib.sha256(array.tobytes()).digest(),
            )
        return opaque(value)

    numbers: dict[Any, int] = {}

    def name(x: Any) -> Hashable:
        if isinstance(x, core.Literal):
            return describe(np.asarray(x.val)), opaque(x.aval)
        return numbers.setdefault(x, len(numbers))

    yield describe(list(getattr(program, "consts", ())))
    program = getattr(program, "jaxpr", program)
    yield tuple(
        (name(x), opaque(x.aval)) for x in (*program.constvars, *program.invars)
    )
    for equation in program.eqns:
        only_calls = equation.primitive.name in _RULES
        yield equation.primitive.name
        for key, value in sorted(equation.params.items()):
            if not only_calls or hasattr(value, "eqns"):
                yield key, describe(value)
        yield tuple(map(name, (*equation.invars, *equation.outvars)))
    yield tuple(map(name, program.outvars))
