"""The step's elementary functions, against NumPy's."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc._physics.series import exp_of_minus, log, sine_of_pi_times


def test_log_of_every_uniform():
    uniforms = (np.arange(2**23) + 0.5) / 2**23
    found = jax.jit(log)(uniforms.astype(np.float32))
    assert np.abs(np.asarray(found) / np.log(uniforms) - 1).max() < 4e-7


def test_exp_is_exact_to_rounding_and_unbiased():
    sizes = np.geomspace(1e-8, 80, 500_000, dtype=np.float32)
    for x in (sizes, -sizes):
        error = np.asarray(jax.jit(exp_of_minus)(x)) / np.exp(-np.float64(x)) - 1
        assert (np.abs(error) < 2e-7 + 1e-7 * sizes).all()
        # A photon multiplies thousands of these.
        assert abs(error[(sizes > 1e-5) & (sizes < 0.1)].mean()) < 1e-9
    ends = exp_of_minus(jnp.array([0, 100, np.inf, np.nan]))
    np.testing.assert_array_equal(ends, [1, 0, 0, np.nan])


def test_sine():
    x = np.linspace(-0.5, 0.5, 10_001, dtype=np.float32)
    exact = np.sin(np.pi * np.float64(x))
    np.testing.assert_allclose(sine_of_pi_times(jnp.asarray(x)), exact, atol=4e-7)
