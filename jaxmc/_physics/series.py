"""Elementary functions for the step, good to float32's precision.

XLA's own serve every argument, by long chains that the CPU must wait for. Its sine is
not vectorized at all.
"""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._internals.arithmetic import at_most

_LOG_2 = math.log(2)
_MANTISSA_BITS, _EXPONENT_BIAS = 23, 127
_ROOT_OF_HALF = int(np.float32(math.sqrt(0.5)).view(np.int32))

# Taylor's series of sin(pi x) / x in x**2, and of (exp(x) - 1) / x.
_SINE = [
    (-1) ** k * math.pi ** (2 * k + 1) / math.factorial(2 * k + 1) for k in range(6)
]
_EXP = [1 / math.factorial(k + 1) for k in range(7)]
# log(1 + x) / x, for 1 + x within a factor of sqrt(2) of 1.
_LOG: list[float] = (
    np.polynomial.Chebyshev.interpolate(
        lambda x: np.log1p(x) / x, 8, [math.sqrt(0.5) - 1, math.sqrt(2) - 1]
    )
    .convert(kind=np.polynomial.Polynomial)
    .coef.astype(float)
    .tolist()
)
# asin(x) / (pi x) in x**2, up to 1 / 2.
_ARCSINE: list[float] = (
    np.polynomial.Chebyshev.interpolate(
        lambda s: np.arcsin(np.sqrt(s)) / (math.pi * np.sqrt(s)), 8, [0, 0.5]
    )
    .convert(kind=np.polynomial.Polynomial)
    .coef.astype(float)
    .tolist()
)


def _polynomial(coefficients: Sequence[Array | float], x: Array) -> Array:
    """Estrin's scheme: terms are joined in pairs, which keeps the chain short."""
    if len(coefficients) == 1:
        return jnp.asarray(coefficients[0])
    evens, odds = coefficients[::2], coefficients[1::2]
    pairs = [even + odd * x for even, odd in zip(evens, odds, strict=False)]
    return _polynomial([*pairs, *evens[len(odds) :]], x * x)


def sine_of_pi_times(x: Array) -> Array:
    """For `x` from -1/2 to 1/2."""
    return x * _polynomial(_SINE, x * x)


def turns_of_haversine(x: Array) -> Array:
    """The angle, from 0 to half a turn, whose half has the squared sine `x`."""
    nearer = at_most(x, 1 - x)
    turns = jnp.sqrt(nearer) * _polynomial(_ARCSINE, nearer)
    return jnp.where(x < 0.5, turns, 0.5 - turns)


def log(x: Array) -> Array:
    """For `x` that is positive, finite and not subnormal."""
    if x.dtype != jnp.float32:
        return jnp.log(x)
    bits = jax.lax.bitcast_convert_type(x, jnp.int32)
    power = (bits - _ROOT_OF_HALF) >> _MANTISSA_BITS
    rest = jax.lax.bitcast_convert_type(bits - (power << _MANTISSA_BITS), x.dtype) - 1
    return rest * _polynomial(_LOG, rest) + power.astype(x.dtype) * _LOG_2


def exp_of_minus(x: Array) -> Array:
    """For `x` above -88, infinity included. It passes on a NaN."""
    if x.dtype != jnp.float32:
        return jnp.exp(-x)
    x = at_most(x, _EXPONENT_BIAS * _LOG_2)  # where the scale below is 0
    power = jnp.floor(0.5 - x * (1 / _LOG_2))
    rest = -x - power * _LOG_2
    bits = (power.astype(jnp.int32) + _EXPONENT_BIAS) << _MANTISSA_BITS
    scale = jax.lax.bitcast_convert_type(bits, x.dtype)
    # The 1 comes last, or rounding would lose the same small terms at every step.
    return scale * (1 + rest * _polynomial(_EXP, rest))
