"""A whole fit as one loop, for calls under `jit` or `vmap`."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from .._checks import forbid_derivative
from .._count import PhotonCount
from .._internals.jaxprs import called
from .._internals.tracing import is_traced
from .._methods import AbstractMethod
from .._problem import Problem
from . import loop
from .fit import Fit, History, covariance_of
from .status import TracedStatus

# More than the Gauss-Newton methods take, but for vast budgets.
_ROWS = 256
_NO_DERIVATIVE = (
    "jaxmc has no derivative through a fit. Hold its arguments fixed with "
    "jax.lax.stop_gradient."
)


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class TracedFit(Fit):
    """A `Fit` of arrays, which `jit` and `vmap` can return."""

    def __repr__(self) -> str:
        return f"Fit({self.status!r}, by {self.method} under jit or vmap)"

    @property
    def standard_error(self) -> Any:
        errors, leaves, start = self._errors, [], 0
        assert errors is not None
        batch = errors.shape[:-1]
        for flags in jax.tree.leaves(self.at_bounds):
            end = start + flags[(0,) * len(batch)].size
            leaves.append(errors[..., start:end].reshape(flags.shape))
            start = end
        return jax.tree.unflatten(jax.tree.structure(self.at_bounds), leaves)

    def save(self, path: Any) -> None:
        raise TypeError(
            "A fit from under `jit` or `vmap` cannot be saved as one. Save its arrays, "
            "or call `reconstruct` plainly."
        )


_STATIC = ("message", "method")
jax.tree_util.register_dataclass(
    TracedFit,
    [field.name for field in dataclasses.fields(Fit) if field.name not in _STATIC],
    _STATIC,
)


class _TracedHistory(History):
    """A history that JAX takes for a pytree."""


def _columns(history: History) -> tuple[list[Any], tuple[str, ...]]:
    return list(history.values()), tuple(history)


jax.tree_util.register_pytree_node(
    _TracedHistory,
    _columns,
    lambda names, columns: _TracedHistory(zip(names, columns, strict=True)),
)


def run_traced(key: PRNGKeyArray, problem: Problem, method: AbstractMethod) -> Fit:
    def whole() -> loop.Stretch:
        end = loop.advance(
            problem, method, key, loop.begin(problem, method), rows=_ROWS
        )
        return end._replace(carry=end.carry._replace(state=None))

    end = _called_on_its_tracers(whole)
    outcome, status = end.outcome, TracedStatus(end.outcome.reason)
    point = jnp.where(status == "invalid", jnp.nan, end.point)
    errors = jnp.full_like(point, jnp.nan) if outcome.errors is None else outcome.errors
    covariance = None
    if outcome.correlation is not None:
        covariance = covariance_of(jnp, errors, outcome.correlation)
    held = (point <= problem.lower) | (point >= problem.upper)
    history = {
        name: column.rounded() if isinstance(column, PhotonCount) else column
        for name, column in end.rows.items()
    }
    return TracedFit(
        params=problem.params(point),
        status=status,  # type: ignore[arg-type]
        message="A fit under `jit` or `vmap` has no message: see its `status`.",
        method=method._name,
        photons_used=end.carry.spent,  # type: ignore[arg-type]
        history=_TracedHistory(history),
        at_bounds=problem.unknowns.layout.unflatten(held),
        covariance=covariance,
        misfit=outcome.misfit,  # type: ignore[arg-type]
        strength=outcome.strength,  # type: ignore[arg-type]
        _errors=errors,
    )


def takes_turns() -> bool:
    """Whether the fits of a `vmap` run one after another.

    On a CPU one walk already fills the cores, and side by side all fits would wait for
    the slowest at every call.
    """
    return jax.default_backend() == "cpu"


def _called_on_its_tracers(function: Callable[[], Any]) -> Any:
    """Calls a closure with the tracers that it holds as its arguments."""
    traced, shapes = jax.make_jaxpr(function, return_shape=True)()

    def run(tracers: list[Any]) -> list[Any]:
        given = iter(tracers)
        constants = [next(given) if is_traced(x) else x for x in traced.consts]
        return called(traced, constants)

    tracers = forbid_derivative(
        [x for x in traced.consts if is_traced(x)], _NO_DERIVATIVE
    )
    call = jax.custom_batching.sequential_vmap(run) if takes_turns() else run
    return jax.tree.unflatten(jax.tree.structure(shapes), call(tracers))
