"""Maps of many unknowns, whose Jacobian comes from diffusion."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from noise import DATA_KEY, KEY
from noisy_models import beer, exact_beer, noisy, relative_error
from scipy import ndimage

import jaxmc
from jaxmc._jacobians import Allowance, DiffusionJacobian, Linear, Site
from jaxmc._jacobians.estimate import Estimate
from jaxmc._methods.conjugate_gradients import STEP, IterativeSystem
from jaxmc._methods.residuals import weigh
from jaxmc._methods.settings import Settings
from jaxmc._methods.subproblem import Limits
from jaxmc._problem import Data, Model, Problem, Unknowns
from jaxmc._reconstruction import running
from jaxmc._transport.devices import most_devices

pytestmark = pytest.mark.slow

SHAPE = 10, 8, 8
LAMP = jaxmc.Rectangle(corner=(0, 0, 0), edge1=(10, 0, 0), edge2=(0, 8, 0))
MUA = np.full(SHAPE, 0.03)
MUA[3:7, 2:6, 2:5] = 0.15


def blur(image):
    return (jnp.roll(image, 1, 0) + 2 * image + jnp.roll(image, -1, 0)) / 4


def test_a_blurred_noisy_image_of_unknown_gain_through_the_users_own_jit_and_scan():
    @jax.jit
    def forward(key, params, n_photons):
        volume = jaxmc.Volume(spacing=1.0, mua=params["mua"], mus=1.5, g=0.0, n=1.4)

        def image(row):
            key, side = row
            lamp = jaxmc.Rectangle(
                (0, 0, 8 * side), (10, 0, 0), (0, 8, 0), (0, 0, 1 - 2 * side)
            )
            return params["gain"] * blur(jaxmc.qpat(key, volume, lamp, n_photons // 2))

        return jax.lax.map(image, (jax.random.split(key), jnp.array([0.0, 1.0])))

    exact = np.asarray(forward(DATA_KEY, {"mua": MUA, "gain": 2.3}, 1_000_000))
    fit = jaxmc.reconstruct(
        *(KEY, forward, np.random.default_rng(0).normal(exact, 0.02 * exact)),
        *({"mua": np.full(SHAPE, 0.02), "gain": 1.0}, 6e5),
        noise=0.022 * exact,
        penalty=lambda params: jaxmc.total_variation(jnp.log(params["mua"])),
        strength="auto",
    )
    assert (fit.status, fit.method) == ("converged", "MatrixFree")
    assert relative_error(fit.params["mua"], MUA) < 0.1  # The start is 0.7 off.
    assert abs(fit.params["gain"] / 2.3 - 1) < 0.06 and 0.6 < fit.misfit < 1.2
    assert fit.standard_error["mua"].shape == SHAPE and fit.photons_used > 0.99 * 6e5


def test_a_dark_start_in_a_body_ends_as_a_clear_one_and_the_air_goes_unmentioned():
    air = np.zeros(SHAPE, bool)
    air[:2] = True

    def forward(key, mua, n_photons):
        volume = jaxmc.Volume(spacing=1.0, mua=mua, mus=1.5, g=0.0, outside=air)
        return jaxmc.qpat(key, volume, LAMP, n_photons)

    data = forward(DATA_KEY, MUA, 4e6)
    for start in 0.01, 0.2, 2.0:
        fit = jaxmc.reconstruct(
            KEY, forward, data, np.full(SHAPE, start), 1e6, mask=~air
        )
        assert relative_error(fit.params[~air], MUA[~air]) < 0.1
        assert np.isinf(fit.standard_error[air]).all()
        assert "params[0," not in fit.message and "no effect" not in fit.message


def test_a_clear_medium_ends_on_beers_law():
    """Its light only shades what lies behind, where diffusion would shade all round."""

    def forward(key, mua, n_photons):
        volume = jaxmc.Volume(spacing=1.0, mua=mua, mus=0.0, g=0.0)
        return jaxmc.qpat(key, volume, LAMP, n_photons)

    truth = 3 * MUA
    behind = np.exp(-np.cumsum(truth, 2))
    data = behind * np.expm1(truth) / 80
    fit = jaxmc.reconstruct(KEY, forward, data, np.full(SHAPE, 0.03), 4e6)
    # A column's count of photons is off by 0.5 %, which depth amplifies up to 6 times.
    assert fit.status == "converged" and relative_error(fit.params, truth) < 0.025


def smoothed(image):
    return (image + jnp.roll(image, 1, 0) / 3) * 0.75


def smoothed_outside_jax(image, shift=1):
    def function(image):
        weights = [0, 0.75, 0.25][::shift]
        return ndimage.convolve1d(np.asarray(image), weights, 0, mode="wrap")

    return jax.pure_callback(
        function, jax.ShapeDtypeStruct(image.shape, image.dtype), image
    )


@pytest.mark.parametrize(
    ("forwards", "backwards"),
    [
        (smoothed, lambda row: smoothed(row[::-1])[::-1]),
        (smoothed_outside_jax, lambda row: smoothed_outside_jax(row, -1)),
    ],
    ids=["in JAX", "outside JAX"],
)
def test_an_operator_with_a_custom_vjp_and_no_forward_mode(forwards, backwards):
    operator = jax.custom_vjp(lambda image: forwards(image))
    operator.defvjp(
        lambda image: (forwards(image), None), lambda _, row: (backwards(row),)
    )
    truth = np.random.default_rng(0).uniform(0.05, 0.3, (30, 20))
    forward = jax.jit(noisy(lambda mua: operator(beer(mua))))
    data = smoothed(jnp.asarray(exact_beer(truth), float))
    fit = jaxmc.reconstruct(KEY, forward, data, np.full(truth.shape, 0.1), 1e6)
    assert fit.status == "converged" and relative_error(fit.params, truth) < 0.01


@pytest.mark.parametrize(("side", "devices"), [(16, 8), (64, 4), (128, 1)])
def test_a_large_map_is_kept_on_few_cpu_devices(side, devices, monkeypatch):
    def run(*_):
        raise StopIteration(len(jax.local_devices()[: most_devices.value]))

    monkeypatch.setattr(running, "run_plainly", run)
    monkeypatch.setattr(jax, "local_devices", lambda: [None] * 8)
    monkeypatch.setattr(jax, "local_device_count", lambda: 8)
    ones = np.ones(side**3, np.float32)
    with pytest.raises(StopIteration, match=str(devices)):
        jaxmc.reconstruct(KEY, noisy(lambda x: x), ones, ones, 1e6)


def test_a_pool_from_beside_the_point_does_not_scale_the_jacobian():
    """The mean of earlier samples is carried by it, so it would count twice."""
    key, start = jax.random.key(0), jnp.full(600, 2.0)
    unknowns = Unknowns(start, None)
    model = Model(key, noisy(jnp.square, 0.0), unknowns)
    data = Data(model.outputs, start**2, noise=None, weights=None, mask=None)
    problem = Problem(model, unknowns, data, 1, penalty=None, strength=1.0, prior=None)
    site = Site(*[start] * 9, jnp.array(False))
    value = problem.predict(key, start, 1)
    site = site._replace(prediction=1.5 * value, latest=value)
    jacobian = DiffusionJacobian.of(problem)
    allowance = Allowance(*jnp.full(4, 100.0))
    linear, *_ = jacobian.linearize(
        problem, key, jacobian.init(problem), site, allowance
    )
    np.testing.assert_allclose(linear.push(start), 2 * value, rtol=1e-5)


def test_a_tiny_radius_does_not_hide_what_a_step_could_gain():
    """Or the step would pass for noise, and the radius could never grow again."""
    ones, same = jnp.ones(600), lambda x: x
    system = IterativeSystem(Linear(same, same), jnp.zeros_like, ones, STEP)
    found = system.solve(ones, 0 * ones, Limits(0 * ones, jnp.array(1e-3)))
    assert found.gain < 0.1 and float(found.whole) == pytest.approx(300)


def test_a_new_sample_is_no_worse_than_the_one_that_gave_the_weights():
    """Predictions of a third of their data, with noise of half their size."""
    random, values = np.random.default_rng(0), jnp.geomspace(1.0, 100.0, 4000)
    data = Data(values, values, noise=0.01 * values, weights=None, mask=None)

    def sample():
        means, draws = random.gamma(4, 1 / 4, 4000), random.normal(0, 0.5, (8, 4000))
        rows = (jnp.asarray(x * np.asarray(data.values) / 3) for x in (means, draws))
        return Estimate(*rows, jnp.ones(8), jnp.ones(()))

    first = sample()
    weights, is_near = weigh(data, first, jnp.ones(()), jnp.array(False), Settings())
    old, new = (float(weights.loss(data, x).value) for x in (first, sample()))
    assert not is_near and new == pytest.approx(old, rel=0.1)


def test_guided_fibers_find_an_absorber_in_a_block():
    """Across the block, a fiber sees one photon in 30,000."""
    truth = np.full((8, 8, 4), 0.03)
    truth[4:6, 2:4] = 0.15
    spots = [(x, y, 6) for x in (0, 24) for y in (5, 12, 19)]
    spots += [(y, x, z) for x, y, z in spots]
    beams = [jaxmc.Pencil(x, np.array([12, 12, 6]) - x) for x in spots[::2]]
    fibers = jaxmc.FiberDetector(np.add(spots, (0, 0, 1.0)), radius=1.5)

    def forward(key, mua, n):
        block = jaxmc.Volume(spacing=3.0, mua=mua, mus=1.0, g=0.0)
        light = jaxmc.simulate(key, block, beams, n, tallies=fibers, importance="auto")
        return light.tallies

    data = forward(DATA_KEY, truth, 1.5e6)
    fit = jaxmc.reconstruct(
        *(KEY, forward, data, np.full(truth.shape, 0.02), 1e6),
        noise=0.05 * data,
        penalty=lambda mua: jaxmc.total_variation(jnp.log(mua)),
        strength=3.0,
        method=jaxmc.MatrixFree(),
    )
    found = np.asarray(fit.params)
    assert found[truth > 0.03].mean() > 1.4 * np.median(found)
    assert relative_error(found, truth) < 0.92 * relative_error(0.03 + 0 * found, truth)
