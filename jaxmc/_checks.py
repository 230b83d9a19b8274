"""Input checks: an error when values are concrete, a flag when they are traced."""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from ._internals.tracing import is_key, is_traced


class Rule(NamedTuple):
    """A condition on values, written with operators that NumPy and JAX share."""

    holds: Callable[[Any], Any]
    demand: str


FINITE = Rule(lambda x: abs(x) < math.inf, "finite")
NONNEGATIVE = Rule(lambda x: (x >= 0) & (x < math.inf), "finite and not negative")
POSITIVE = Rule(lambda x: (x > 0) & (x < math.inf), "finite and positive")
DIRECTION = Rule(
    lambda x: (abs(x) < math.inf).all() & (x != 0).any(), "finite and not zero"
)
RISING = Rule(lambda x: x.size > 1 and (x[1:] > x[:-1]).all(), "two or more that rise")
_SWAPPED = "Are two arguments swapped? The key comes first."


def require(name: str, value: Any, rule: Rule) -> None:
    """Raises if `value` is concrete and breaks the rule."""
    if is_traced(value):
        return
    value = np.asarray(value)
    holds = np.asarray(rule.holds(value))
    if holds.all():
        return
    if holds.ndim == 0:
        raise ValueError(f"`{name}` must be {rule.demand}, but is {value}.")
    index = np.unravel_index(np.argmin(holds), holds.shape)
    place = ", ".join(map(str, index))
    raise ValueError(
        f"`{name}` must be {rule.demand}, but {name}[{place}] is {value[index]:g}."
    )


def require_type(name: str, value: Any, kind: Any, example: str) -> None:
    if not isinstance(value, kind):
        found = f"the class {value.__name__}" if isinstance(value, type) else None
        raise TypeError(
            f"`{name}` must be {example}, not {found or type(value).__name__}."
        )


class Checked(eqx.Module):
    """A module whose `_rules` are checked when it is made and when it is used."""

    def _rules(self) -> Iterator[tuple[str, Any, Rule]]:
        return iter(())

    def __check_init__(self) -> None:
        for name, value, rule in self._rules():
            require(name, value, rule)


def is_valid(module: Checked) -> Array | bool:
    """Whether the traced fields are valid. Raises for a concrete one that is not."""
    valid: Any = True
    for name, value, rule in module._rules():
        if is_traced(value):
            valid &= jnp.all(rule.holds(jax.lax.stop_gradient(value)))
        else:
            require(name, value, rule)  # again, as `eqx.tree_at` skips the constructor
    return valid


def as_floats(name: str, value: Any) -> Array:
    """Converts to JAX's default float. Concrete values stay so, even under `jit`."""
    if is_key(value):
        raise TypeError(
            f"`{name}` must hold real numbers, but is a JAX key. {_SWAPPED}"
        )
    try:
        array = jnp.asarray(value) if is_traced(value) else np.asarray(value)
    except (TypeError, ValueError) as error:
        raise ValueError(f"`{name}` is not an array of numbers: {error}") from None
    if array.dtype.kind not in "biuf" and array.dtype != jnp.bfloat16:
        raise TypeError(f"`{name}` must hold real numbers, not {array.dtype}.")
    if is_traced(array):
        return jnp.asarray(array, jnp.result_type(float))
    with jax.ensure_compile_time_eval(), np.errstate(over="ignore"):
        if isinstance(value, jax.Array) and value.dtype == jnp.result_type(float):
            return value.astype(value.dtype) if value.weak_type else value
        return jax.device_put(array.astype(jnp.result_type(float)))


def as_shaped(name: str, value: Any, shape: tuple[int, ...]) -> Array:
    array = as_floats(name, value)
    if array.shape != shape:
        wanted = f"have shape {shape}" if shape else "be a scalar"
        raise ValueError(f"`{name}` must {wanted}, but has shape {array.shape}.")
    return array


def as_row(name: str, value: Any) -> Array:
    array = as_floats(name, value)
    if array.ndim != 1 or not array.size:
        raise ValueError(
            f"`{name}` must be a 1-D array of one or more numbers, but has shape "
            f"{array.shape}."
        )
    return array


def as_key(key: Any) -> PRNGKeyArray:
    """Accepts one key, typed or old-style."""
    dtype, shape = getattr(key, "dtype", None), getattr(key, "shape", None)
    if is_key(key):
        if shape == ():
            return key
    elif dtype == np.uint32 and shape in ((2,), (4,)):
        return jax.random.wrap_key_data(key)
    found = type(key).__name__ if dtype is None else f"{dtype} of shape {shape}"
    are_keys = is_key(key) or dtype == np.uint32
    hint = "Use jax.vmap for several." if are_keys else _SWAPPED
    raise TypeError(
        f"`key` must be one JAX key, such as jax.random.key(0), not {found}. "
        + hint * (not isinstance(key, int))
    )


MOST_PHOTONS = 10**15


def as_photon_number(n_photons: Any, least: int = 1) -> Any:
    """A Python integer if concrete, and otherwise a traced scalar. Rounds down.

    A traced number that is out of range becomes zero, which a walk reports.
    """
    if np.shape(n_photons) != ():
        shape = np.shape(n_photons)
        raise ValueError(f"`n_photons` must be a scalar, but has shape {shape}.")
    if is_traced(n_photons):
        number = jax.lax.stop_gradient(n_photons)
        valid = (number >= least) & (number.astype(float) <= float(MOST_PHOTONS))
        return jnp.where(valid, jnp.floor(number), 0)
    number = np.asarray(n_photons).item()
    if isinstance(number, bool) or not isinstance(number, int | float):
        raise TypeError(f"`n_photons` must be a number, not {n_photons!r}.")
    if not least <= number <= MOST_PHOTONS:
        raise ValueError(
            f"`n_photons` must be from {least} to {MOST_PHOTONS:.0e}, but is {number}."
        )
    return math.floor(number)


def as_count(name: str, value: Any, least: int, most: float = MOST_PHOTONS) -> int:
    """A number of photons that must be known when a program is traced."""
    if is_traced(value):
        raise TypeError(f"`{name}` must be a plain number, not a traced one.")
    number = None if np.shape(value) else np.asarray(value).item()
    if isinstance(number, bool) or not isinstance(number, int | float):
        raise TypeError(f"`{name}` must be a number of photons, not {value!r}.")
    if not least <= number <= most:
        raise ValueError(f"`{name}` must be from {least} to {most:.0e}, not {number}.")
    return math.floor(number)


def halves(n_photons: Any) -> tuple[Any, Any]:
    """Shares photons between two runs."""
    number = as_photon_number(n_photons, least=2)
    half = number // 2
    return number - half, half


def forbid_derivative(tree: Any, message: str) -> Any:
    """Returns `tree`, and raises `message` if JAX differentiates it."""
    if not is_traced(tree):
        return tree

    @jax.custom_jvp
    def guard(leaves: list[Array]) -> list[Array]:
        return leaves

    def refuse(primals: Any, tangents: Any) -> Any:
        zero = jax.custom_derivatives.SymbolicZero
        if not all(isinstance(tangent, zero) for tangent in tangents[0]):
            raise NotImplementedError(message)
        return primals[0], tangents[0]

    guard.defjvp(refuse, symbolic_zeros=True)
    traced, rest = eqx.partition(
        tree, lambda leaf: is_traced(leaf) and eqx.is_inexact_array(leaf)
    )
    leaves, structure = jax.tree.flatten(traced)
    if not leaves:
        return tree
    return eqx.combine(jax.tree.unflatten(structure, guard(leaves)), rest)
