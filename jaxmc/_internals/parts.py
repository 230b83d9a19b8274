"""Compiles a long program in parts, side by side.

XLA spends half of a compilation on one core. Each part also keeps to one device, unless
it walks photons.
"""

import itertools
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.extend.core as core
from jax.interpreters import partial_eval

from .jaxprs import equations
from .options import quick_options

# About two seconds of compilation, against a tenth of a millisecond for each call.
_EQUATIONS_OF_A_PART = 2000


def compiled_in_parts(
    program: core.Jaxpr, gather: Callable[[Any], Any]
) -> Callable[[Sequence[Any]], list[Any]]:
    """A function of its constants and arguments.

    Args:
        gather: Takes an array off the several devices of one part, for the next.
    """
    program = program.replace(
        constvars=[],
        invars=[*program.constvars, *program.invars],
        debug_info=program.debug_info.with_unknown_names(),
    )
    everything = [True] * len(program.outvars)
    program, _ = partial_eval.dce_jaxpr(program, everything, instantiate=True)
    parts = _cut(program)
    with ThreadPoolExecutor(os.cpu_count()) as threads:
        # Lowering reads JAX's settings, which belong to this thread.
        jobs = [threads.submit(_lowered(part).compile) for part in parts]
    compiled = [job.result() for job in jobs]

    def run(leaves: Sequence[Any]) -> list[Any]:
        values: dict[Any, Any] = dict(zip(program.invars, leaves, strict=True))
        for part, function in zip(parts[:-1], compiled, strict=False):
            results = function(*(values[x] for x in part.invars))
            if any(len(x.sharding.device_set) > 1 for x in results[:1]):
                results = map(gather, results)
            values.update(zip(part.outvars, results, strict=True))
        return compiled[-1](*(values[x] for x in parts[-1].invars))

    return run


def _cut(program: core.Jaxpr) -> list[core.Jaxpr]:
    """Runs of its equations. The last gives its results."""
    sizes = [
        1 + sum(1 for x in core.jaxprs_in_params(e.params) for _ in equations(x))
        for e in program.eqns
    ]
    runs: list[list[core.JaxprEqn]] = [[]]
    filled = 0
    for equation, size in zip(program.eqns, sizes, strict=True):
        if filled >= _EQUATIONS_OF_A_PART:
            runs, filled = [*runs, []], 0
        runs[-1].append(equation)
        filled += size

    parts: list[core.Jaxpr] = []
    for run in reversed(runs):
        made = dict.fromkeys(x for equation in run for x in equation.outvars)
        needed = {x for part in parts for x in part.invars}
        results = [x for x in made if x in needed] if parts else program.outvars
        read = itertools.chain(*(equation.invars for equation in run), results)
        inputs = dict.fromkeys(
            x for x in read if not isinstance(x, core.Literal) and x not in made
        )
        parts.append(program.replace(invars=list(inputs), outvars=results, eqns=run))
    return parts[::-1]


def _lowered(part: core.Jaxpr) -> Any:
    types: list[Any] = [x.aval for x in part.invars]
    like = [
        jax.ShapeDtypeStruct(x.shape, x.dtype, weak_type=x.weak_type) for x in types
    ]
    return jax.jit(
        lambda *leaves: jax.core.eval_jaxpr(part, [], *leaves),
        compiler_options=quick_options(),
    ).lower(*like)
