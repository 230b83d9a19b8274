"""Diffusion on bodies, with lists of sources, and for light that varies as a wave."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from noise import KEY

import jaxmc
from jaxmc._jacobians import DenseJacobian, DiffusionJacobian
from jaxmc._simulation import DiffusionGuide

pytestmark = pytest.mark.slow

DIFFUSION, C = jaxmc.Diffusion(), 299.792458
POINTS = np.moveaxis(np.indices((12, 10, 8)) + 0.5, 0, -1) * 1.5
AIR = np.linalg.norm(POINTS - [9, 7.5, 11], axis=-1) > 10


def distance(found, expected):
    found, expected = np.asarray(found), np.asarray(expected)
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)


def modulated(tally):
    return jaxmc.FrequencyResolved(tally, frequencies=[0, 1.5], c=C)


def with_slope(model):
    run = jax.jit(lambda point, step: jax.jvp(model, (point,), (step,)))
    return lambda point, step: jax.device_get(run(point, jnp.asarray(step, float)))


def slope_and_difference(run, point, step):
    """The mean slope by Simpson's rule. The three runs share their photons."""
    ends = run(point + step, step), run(point - step, step)
    (high, first), (low, second) = ends
    _, middle = run(point, step)
    return (
        jax.tree.map(lambda a, b, c: (a + 4 * b + c) / 6, first, middle, second),
        jax.tree.map(lambda a, b: (a - b) / 2, high, low),
    )


def test_stripes_and_modulation_in_a_slab():
    tallies = {
        "stripes": jaxmc.SpatialFrequencyReflectance([0, 0.02, -0.05], center=(3, 0)),
        "wave": modulated(jaxmc.Reflectance()),
        "inside": modulated(jaxmc.Fluence()),
    }

    def model(optics):
        slab = jaxmc.Slab(thickness=[2, 8], mua=optics[0], mus=optics[1], g=0, n=1.4)
        options = {"tallies": tallies, "adjoint": DIFFUSION}
        return jaxmc.simulate(
            KEY, slab, jaxmc.Pencil((3, 0, 0)), 3e4, **options
        ).tallies

    run, point = with_slope(model), np.array([[0.02, 0.04], [1.5, 1.5]], np.float32)
    by_mua = slope_and_difference(run, point, point * np.float32([[0.1], [0]]))
    by_mus = slope_and_difference(run, point, point * np.float32([[0], [0.4]]))
    for name in tallies:
        assert distance(by_mua[0][name], by_mua[1][name]) < 0.08, name
    np.testing.assert_allclose(by_mua[0]["stripes"], by_mua[1]["stripes"], rtol=0.15)
    for name in ("stripes", "wave"):
        np.testing.assert_allclose(by_mus[0][name], by_mus[1][name], rtol=0.3)


def dome(mua):
    return jaxmc.Volume(spacing=1.5, mua=mua, mus=1.0, g=0.0, n=1.4, outside=AIR)


@pytest.mark.parametrize("rule", [DIFFUSION, DiffusionGuide()], ids=["rule", "guide"])
def test_two_sources_on_a_body(rule):
    body = dome(0.02)
    beams = list(map(jaxmc.Pencil, *body.nearest_skin([[4, 7, 0], [11, 9, 0]])))
    tips, _ = body.nearest_skin([[8, 4, 0], [17, 7, 3]])
    tallies = {
        "fibers": modulated(jaxmc.FiberDetector(tips, radius=2.0)),
        "inside": modulated(jaxmc.Fluence()),
        "image": jaxmc.FaceImage("top", pixels=(3, 2)),
        "stripes": jaxmc.SpatialFrequencyReflectance([0, 0.04]),
    }
    if rule is not DIFFUSION:  # A fit's fibers take another way: a solve for each.
        tallies = {"fibers": tallies["fibers"]}

    def model(mua):
        light = jaxmc.simulate(
            KEY, dome(mua), beams, 2e4, tallies=tallies, adjoint=rule
        )
        shares = light.reflectance, light.transmittance, light.side_loss
        return light.tallies | {"fluence": light.fluence, "shares": jnp.stack(shares)}

    run, point = with_slope(model), np.full(AIR.shape, 0.02, np.float32)
    deep = np.float32(0.005) * (POINTS[..., 2] > 4) * ~AIR
    found, expected = slope_and_difference(run, point, deep)
    _, by_air = run(point, AIR)
    for name, slope in found.items():
        # Few photons reach a fiber.
        assert distance(slope, expected[name]) < (0.3 if name == "fibers" else 0.2), (
            name
        )
        assert not by_air[name].any(), name
    assert not found["fluence"][:, AIR].any()


GATES = jaxmc.TimeResolved(jaxmc.Reflectance(), edges=[0, 0.1, 0.2], c=C)


@pytest.mark.parametrize(
    ("tally", "cause"),
    [
        (GATES, "TimeResolved.*not in time"),
        (modulated(jaxmc.SpatialFrequencyReflectance([0.1])), "lateral grid"),
    ],
)
def test_what_it_cannot_give_is_refused(tally, cause):
    def model(mua):
        slab = jaxmc.Slab(thickness=1, mua=mua, mus=1, g=0)
        options = {"tallies": tally, "adjoint": DIFFUSION}
        return jaxmc.simulate(KEY, slab, jaxmc.Pencil(), 10, **options).tallies

    with pytest.raises(NotImplementedError, match=f"{cause}.*PathReplay"):
        jax.eval_shape(jax.jacfwd(model), 0.1)


@pytest.mark.parametrize(
    ("tally", "kind"), [(GATES, DenseJacobian), (GATES.tally, DiffusionJacobian)]
)
def test_a_map_with_a_gain_gets_replay_if_it_is_seen_in_gates(tally, kind):
    class Stops(jaxmc.MatrixFree):
        def init(self, problem):
            jacobian, _ = self._parts(problem)
            raise StopIteration(jacobian)

    def forward(key, params, n_photons):
        light = jaxmc.simulate(
            key, dome(params["mua"]), jaxmc.Pencil(), n_photons, tallies=tally
        )
        return params["gain"] * light.tallies

    init = {"gain": 1.0, "mua": np.full(AIR.shape, 0.02)}
    with pytest.raises(StopIteration) as stop:
        jaxmc.reconstruct(KEY, forward, np.ones(tally.shape), init, 1e5, method=Stops())
    jacobian = stop.value.value
    assert type(jacobian) is kind
    assert (jacobian.derived if kind is DenseJacobian else jacobian.guided) == (0, 1)
