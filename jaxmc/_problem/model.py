"""What tracing the user's `forward` shows of it. This launches no photon."""

import functools
import re
import warnings
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray, PyTree

from .._internals.jaxprs import arguments_read, named_entries
from .._simulation import AdjointMC
from .._simulation.request import Request, Survey, requested
from .._simulation.stand_in import CELLS, WALKS, StandIn
from .unknowns import Unknowns

Forward = Callable[[PRNGKeyArray, PyTree, Array], PyTree]

# JAX raises all three for what it cannot differentiate.
NO_DERIVATIVE = (NotImplementedError, TypeError, ValueError)
# Its words for a rule that it lacks, as against a fault in one of the user's.
_NO_RULE = re.compile(
    "support JVP|cannot be differentiated|Reverse-mode differentiation"
)


class Model:
    """The user's `forward`.

    Attributes:
        is_exact: Whether it has no noise, and takes neither key nor photons.
        name: That of the user's argument.
        outputs: The shapes and types of what it returns.
        simulations: Its calls of `simulate`, as they are written.
        walks: How many they make, with each source, `vmap` and scan counted.
        cells: Those of all these walks.
        has_adjoint_photons: Whether the user chose `AdjointMC`, the one rule that a
            fit keeps. Each row of its Jacobian launches photons of its own.
        uses_key: Whether what it returns depends on its key.
    """

    def __init__(
        self,
        key: PRNGKeyArray,
        forward: Forward,
        unknowns: Unknowns,
        is_exact: bool = False,
    ) -> None:
        if not callable(forward):
            raise TypeError(
                "`forward` must be a function (key, params, n_photons), not "
                f"{type(forward).__name__}."
            )
        self.forward, self._unknowns, self.is_exact = forward, unknowns, is_exact
        self.name = "model" if is_exact else "forward"
        self.arguments = [
            jax.ShapeDtypeStruct(x.shape, x.dtype)
            for x in (key, unknowns.start, jnp.int32(0))
        ]
        survey = Survey()
        with requested(Request(StandIn(), survey=survey)):
            program, self.outputs = self._trace_in_order()
        self.simulations = survey.simulations
        self.has_adjoint_photons = any(
            isinstance(x.adjoint, AdjointMC) for x in self.simulations
        )
        self.walks, self.cells = (named_entries(program, x) for x in (WALKS, CELLS))
        leaves = jax.tree.leaves(self.outputs)
        if not leaves or not all(jnp.issubdtype(x.dtype, jnp.inexact) for x in leaves):
            raise TypeError(
                f"`{self.name}` must return floating-point arrays, not {self.outputs}."
            )
        self.uses_key = arguments_read(program)[0]
        self._findings: dict[Hashable, Any] = {}

    def _trace(self, forward: Forward) -> tuple[Any, PyTree]:
        return jax.make_jaxpr(
            lambda key, point, n: forward(key, self._unknowns.params(point), n),
            return_shape=True,
        )(*self.arguments)

    def _trace_in_order(self) -> tuple[Any, PyTree]:
        """Traces `forward`, and says so if it only works in another order."""
        f = self.forward
        orders: dict[str, Forward] = {
            "(params, key, n_photons)": lambda key, params, n: f(params, key, n),
            "(key, n_photons, params)": lambda key, params, n: f(key, n, params),
            "(params, n_photons, key)": lambda key, params, n: f(params, n, key),
        }
        try:
            return self._trace(f)
        except Exception as error:
            for order, swapped in () if self.is_exact else orders.items():
                try:
                    self._trace(swapped)
                except Exception:  # The user's code may raise anything.
                    continue
                raise TypeError(
                    "`forward` must take (key, params, n_photons), but its arguments "
                    f"seem to be swapped: it runs with {order}."
                ) from error
            raise

    def remember(self, question: Hashable, find: Callable[[], Any]) -> Any:
        """What `find` returns, which is asked only once, since tracing is slow."""
        if question not in self._findings:
            self._findings[question] = find()
        return self._findings[question]

    def differentiable(self, request: Request) -> tuple[int, ...]:
        """The leaves of the unknowns by which `forward` has a derivative."""

        def find() -> tuple[int, ...]:
            every = tuple(range(len(self._unknowns.layout.shapes)))
            if self._has_derivative(request, every):
                return every
            alone = every if len(every) > 1 else ()
            return tuple(i for i in alone if self._has_derivative(request, (i,)))

        return self.remember(request, find)

    def _has_derivative(self, request: Request, leaves: tuple[int, ...]) -> bool:
        def pull(key: PRNGKeyArray, point: Array, n: Array) -> PyTree:
            value, backward = jax.vjp(
                lambda x: self.forward(key, self._unknowns.params(x, leaves), n), point
            )
            return backward(value)

        try:
            with requested(request):
                jax.eval_shape(pull, *self.arguments)
        except NO_DERIVATIVE as error:
            if not (
                isinstance(error, NotImplementedError) or _NO_RULE.search(str(error))
            ):
                self.remember("fault", functools.partial(_report, error))
            return False
        return True


def _report(error: Exception) -> None:
    warnings.warn(
        "The derivative of `forward` failed, so the fit falls back on differences. If "
        f"it has a rule of your own, mend that. {type(error).__name__}: {error}",
        RuntimeWarning,
        stacklevel=2,
    )
