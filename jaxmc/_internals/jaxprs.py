"""Reads and rewrites traced programs."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import jax.extend.core as core
import jax.numpy as jnp
from jax.interpreters import partial_eval

from .tracing import eagerly


def equations(program: Any, repeats: int = 1) -> Iterator[tuple[core.JaxprEqn, int]]:
    """Each equation at any depth, and how often the scans around it repeat it."""
    for equation in program.eqns:
        yield equation, repeats
        length = equation.params["length"] if equation.primitive.name == "scan" else 1
        for inner in core.jaxprs_in_params(equation.params):
            yield from equations(inner, repeats * length)


def _rewritten(value: Any, change: Callable[[core.JaxprEqn], Any]) -> Any:
    """A program with each equation replaced by what `change` gives, unless None.

    It is the same object if nothing changed.
    """
    if type(value) is tuple:
        parts = tuple(_rewritten(x, change) for x in value)
        return value if _are_same(parts, value) else parts
    if not hasattr(value, "eqns"):
        return value

    def within(equation: core.JaxprEqn) -> core.JaxprEqn:
        params = {k: _rewritten(x, change) for k, x in equation.params.items()}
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


def called(program: Any, constants: Any, *arguments: Any) -> list[Any]:
    """The results of a closed jaxpr, with these in place of its own constants."""
    return jax.core.eval_jaxpr(program.jaxpr, constants, *jax.tree.leaves(arguments))


def as_function(program: Any) -> Callable[..., list[Any]]:
    return core.jaxpr_as_fun(program)


def opened(function: Any, *example: Any) -> tuple[Any, list[Any], Any]:
    """A jaxpr that first takes what `function` closes over; that; the results' tree."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*example)
    constants = list(closed.consts)
    program = jax.make_jaxpr(partial(called, closed))(constants, *example)
    return program, constants, jax.tree.structure(shapes)


def set_pruning(primitive: Any, rule: Callable[[Any, Any], Any]) -> None:
    """Gives it a rule for dead code, of its used results and its equation.

    A later jax passes another argument between those two.
    """
    partial_eval.dce_rules[primitive] = lambda used, *rest: rule(used, rest[-1])


def arguments_read(program: Any) -> list[bool]:
    """For each flat argument, whether a result depends on it."""
    wanted = [True] * len(program.out_avals)
    return partial_eval.dce_jaxpr(program.jaxpr, wanted)[1][-len(program.in_avals) :]


def named_entries(program: Any, name: str) -> int:
    """The size of all arrays that `checkpoint_name` gave this name, scans counted."""
    found: Any = equations(program)
    return sum(
        repeats * math.prod(equation.outvars[0].aval.shape)
        for equation, repeats in found
        if equation.primitive.name == "name" and equation.params["name"] == name
    )


def lacks_forward_mode(program: Any) -> bool:
    """Whether it holds the tangent of a `custom_vjp`, which JAX cannot lower."""
    return any(x.primitive.name == "custom_lin" for x, _ in equations(program))


def with_callbacks_in_turn(program: Any) -> Any:
    """Under `vmap`, a callback that says nothing else then takes members in turn."""

    def change(equation: core.JaxprEqn) -> core.JaxprEqn | None:
        if equation.params.get("vmap_method", "") is not None:
            return None
        return equation.replace(params=equation.params | {"vmap_method": "sequential"})

    return _rewritten(program, change)


def with_custom_vjps(program: Any, replace: Callable[[Any], Any]) -> Any:
    """Each `custom_vjp` becomes what `replace` makes of its plain function."""

    def change(equation: core.JaxprEqn) -> core.JaxprEqn | None:
        if equation.primitive.name == "custom_jvp_call":
            return equation  # What lies under it is never differentiated.
        if equation.primitive.name != "custom_vjp_call":
            return None
        function = replace(as_function(equation.params["call_jaxpr"]))
        shapes = [x.aval for x in equation.invars]
        (call,) = jax.make_jaxpr(jax.jit(function))(*shapes).eqns
        return equation.replace(primitive=call.primitive, params=call.params)

    return _rewritten(program, change)


def with_free_numbers(function: Callable[..., Any], *arguments: Any) -> Any:
    """Calls it with its plain floats as arrays, which a `Program` takes as arguments.

    JAX would write them into the program, and so another value would compile again.
    Those inside a `jit`, a loop or a `cond` stay as they are.
    """
    closed, shapes = jax.make_jaxpr(lambda: function(*arguments), return_shape=True)()
    program, numbers = closed.jaxpr, {}

    def free(x: Any) -> Any:
        if not isinstance(x, core.Literal) or jnp.result_type(x.val).kind != "f":
            return x
        numbers[name := core.Var(x.aval)] = x.val
        return name

    changed = [x.replace(invars=list(map(free, x.invars))) for x in program.eqns]
    program = program.replace(constvars=[*program.constvars, *numbers], eqns=changed)
    with eagerly():
        arrays = jax.device_put(list(numbers.values()))
    results = jax.core.eval_jaxpr(program, [*closed.consts, *arrays])
    return jax.tree.unflatten(jax.tree.structure(shapes), results)
