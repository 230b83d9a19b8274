"""Diffusion against closed forms, adding-doubling, differences and its transpose."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from noise import KEY, SEED, SLAB
from scipy import integrate, sparse

import jaxmc
from jaxmc._simulation import DiffusionGuide
from jaxmc._simulation.diffusion import conjugate_gradients
from jaxmc._simulation.diffusion.coefficients import surface_resistance
from jaxmc._simulation.diffusion.denoise import denoise
from jaxmc._simulation.diffusion.preconditioner import Layered
from jaxmc._simulation.diffusion.stencil import Stencil
from jaxmc._simulation.request import Request, requested

pytestmark = pytest.mark.slow

DIFFUSION = jaxmc.Diffusion()


def distance(found, expected):
    found, expected = np.asarray(found, float), np.asarray(expected, float)
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)


def dot(first, second):
    pairs = zip(jax.tree.leaves(first), jax.tree.leaves(second), strict=True)
    return sum(np.vdot(np.asarray(a, float), np.asarray(b, float)) for a, b in pairs)


def like(tree):
    random = np.random.default_rng(SEED)
    return jax.tree.map(lambda x: jnp.asarray(random.random(x.shape), x.dtype), tree)


def floats(light):
    return eqx.filter(light, eqx.is_inexact_array)


class ByFace(jaxmc.AbstractExitTally):
    shape = (6,)

    def bin(self, event, geometry):
        return event.face


class Left(jaxmc.AbstractExitTally):
    shape = ()

    def bin(self, event, geometry):
        return jnp.where(event.position[0] < 0, 0, -1)


@pytest.mark.parametrize("ratio", [1 / 3, 0.75, 1.0, 1.01, 1.4, 3.0])
def test_surface_resistance_matches_adaptive_quadrature(ratio):
    def reflected(cosine, power):
        inside = np.arccos(cosine)
        if ratio * np.sin(inside) >= 1:
            return (power + 1) * cosine**power
        outside = np.arcsin(ratio * np.sin(inside))
        less, more = inside - outside, inside + outside
        both = (np.sin(less) / np.sin(more)) ** 2 + (np.tan(less) / np.tan(more)) ** 2
        return (power + 1) * cosine**power * both / 2

    kink = [np.sqrt(max(1 - ratio**-2, 0))]
    first, second = (integrate.quad(reflected, 0, 1, k, points=kink)[0] for k in (1, 2))
    expected = 2 * (1 + second) / (1 - first)
    assert surface_resistance(jnp.array(ratio)) == pytest.approx(expected, rel=1e-4)


def test_phantom_agrees_with_adding_doubling():
    @jax.jit
    @jax.grad
    def gradient(optics, n):
        slab = jaxmc.Slab(thickness=0.025, n=n, **optics)
        light = jaxmc.fluence(KEY, slab, jaxmc.Pencil(), 1e4, adjoint=DIFFUSION)
        return jnp.sum(jnp.array(SLAB["weights"]) * light)

    for case in (SLAB["cases"][0], SLAB["cases"][3]):
        optics = {name: jnp.full(80, case[name]) for name in ("mus", "g")}
        found = gradient(optics | {"mua": jnp.array(SLAB["mua"])}, case["n"])
        assert distance(found["mua"], case["gradient"]["mua"]) < 0.15
        # Light is not diffuse within a transport mean free path, or 10 layers.
        for name in ("mus", "g"):
            assert distance(found[name][10:], case["gradient"][name][10:]) < 0.2
    assert np.isnan(gradient(optics | {"mua": -jnp.ones(80)}, 1.0)["mus"]).all()


def test_half_space_agrees_with_chandrasekhar():
    def exact(mua, mus):
        def integrand(angle):
            return np.log(1 - albedo * angle / np.tan(angle))

        albedo = mus / (mua + mus)
        h = np.exp(-integrate.quad(integrand, 0, np.pi / 2)[0] / np.pi)
        return 1 - h * np.sqrt(1 - albedo)

    @jax.jit
    @jax.jacfwd
    def slopes(optics, unit):
        mua, mus = optics * unit
        slab = jaxmc.Slab(thickness=1e8, mua=mua, mus=mus, g=0)
        light = jaxmc.simulate(KEY, slab, jaxmc.Pencil(), 1e4, adjoint=DIFFUSION)
        return light.reflectance, light.absorbed

    by_mua = (exact(0.0201, 1) - exact(0.0199, 1)) / 2e-4
    for unit in (1.0, 1e3):
        reflected, absorbed = slopes(jnp.array([0.02, 1.0]), unit)
        assert reflected[0] / by_mua == pytest.approx(1, abs=0.06)
        # Only the albedo matters. Diffusion is about 15 % high by mus.
        assert reflected[1] / by_mua == pytest.approx(-0.02, rel=0.25)
        np.testing.assert_allclose(absorbed, -reflected, rtol=1e-4)


LAYERS = {
    "mua": jnp.array([0.0, 0.03, 0.01]),
    "mus": jnp.array([0.0, 2.0, 1.0]),
    "g": jnp.array(0.2),
}
VOXELS = {
    "mua": jnp.full((8, 6, 10), 0.02).at[2:4, 2:4, 6].set(0),
    "mus": jnp.full((8, 6, 10), 1.5).at[2:4, 2:4, 6].set(0),
    "g": jnp.array(0.1),
}


def layers(optics, adjoint=DIFFUSION, photons=2e4):
    slab = jaxmc.Slab(thickness=[1, 2, 6], n=[1.5, 1.4, 1.3], n_below=1.3, **optics)
    tallies = {
        "faces": ByFace(),
        "absorbed": jaxmc.Absorption(depths=[0, 2, 5, np.inf]),
        "angles": jaxmc.Reflectance(angles=[0, 0.5, 1.6]),
    }
    options = {"tallies": tallies, "adjoint": adjoint}
    return floats(jaxmc.simulate(KEY, slab, jaxmc.Pencil(), photons, **options))


def voxels(optics, adjoint=DIFFUSION, photons=5e4):
    n = np.broadcast_to(np.where(np.arange(10) < 4, 1.4, 1.3), (8, 6, 10))
    volume = jaxmc.Volume(spacing=(1, 1.2, 0.6), n=n, **optics)
    tallies = {
        "faces": ByFace(),
        "absorbed": jaxmc.Absorption(depths=[0, 2, 5, np.inf]),
        "image": jaxmc.FaceImage("+x", pixels=(2, 3)),
        "fibers": jaxmc.FiberDetector(
            [[6.0, 3.6, 0], [4.1, 3.5, 6]],
            radius=[0.3, 2.0],
            numerical_aperture=[1.0, 0.2],
        ),
    }
    options = {"tallies": tallies, "adjoint": adjoint}
    return floats(jaxmc.simulate(KEY, volume, jaxmc.Pencil(), photons, **options))


@pytest.fixture(scope="module", params=[(layers, LAYERS), (voxels, VOXELS)])
def linearized(request):
    model, optics = request.param
    light, push = jax.jit(lambda optics: jax.linearize(model, optics))(optics)
    pull = jax.jit(lambda push, light: jax.linear_transpose(push, optics)(light)[0])
    apply = jax.jit(lambda push, change: push(change))
    return model, optics, light, lambda x: apply(push, x), lambda y: pull(push, y)


def test_every_output_agrees_with_differences_of_the_walk(linearized):
    model, optics, light, push, _ = linearized
    replay = jax.jit(lambda optics: model(optics, jaxmc.PathReplay()))
    for mine, theirs in zip(
        *map(jax.tree.leaves, (light, replay(optics))), strict=True
    ):
        np.testing.assert_allclose(mine, theirs, rtol=1e-5)

    def difference(name, step):
        change = jax.tree.map(jnp.zeros_like, optics) | {name: step * optics[name]}
        high = replay(optics | {name: optics[name] + change[name]})
        low = replay(optics | {name: optics[name] - change[name]})
        return push(change), jax.tree.map(lambda a, b: (a - b) / 2, high, low)

    found, expected = difference("mua", 0.2)
    assert distance(found.fluence, expected.fluence) < 0.3  # clear cells included
    for part in ("absorbed", "reflectance", "transmittance"):
        assert distance(getattr(found, part), getattr(expected, part)) < 0.2, part
    for name, tally in found.tallies.items():
        limit = 0.6 if name == "fibers" else 0.25  # which few photons reach
        assert distance(tally, expected.tallies[name]) < limit, name
        assert (tally[light.tallies[name] > 0] != 0).all()
    found, expected = difference("mus", 0.3)
    assert distance(found.tallies["faces"], expected.tallies["faces"]) < 0.3


def test_power_is_conserved(linearized):
    _, optics, _, push, _ = linearized
    change = jax.device_get(push(like(optics)))
    shares = [change.reflectance, change.transmittance, change.side_loss]
    assert sum(shares) == pytest.approx(-change.absorbed, rel=1e-4)
    assert change.tallies["absorbed"].sum() == pytest.approx(change.absorbed, rel=1e-4)
    np.testing.assert_allclose(change.tallies["faces"][4:], shares[:2], rtol=1e-4)


def test_modes_are_transposes_at_any_scale(linearized):
    _, optics, light, push, pull = linearized
    change, worth = like(optics), like(light)
    expected = dot(push(change), worth)
    for scale in (1.0, 1e-20, 1e20):
        gradient = pull(jax.tree.map(lambda x, scale=scale: x * scale, worth))
        assert dot(gradient, change) / scale == pytest.approx(expected, rel=1e-4)
    assert dot(pull(jax.tree.map(jnp.zeros_like, worth)), change) == 0
    assert np.isnan(pull(jax.tree.map(lambda x: x * np.nan, worth))["mua"]).all()


def test_a_column_of_voxels_under_vmap_and_scan_in_any_unit_in_float64():
    def absorbed(mua, unit):
        volume = jaxmc.Volume(
            spacing=jnp.array([1e4, 1e4, 0.25]) / unit,
            shape=(1, 1, 24),
            mua=mua * unit,
            mus=2 * unit,
            g=0,
        )
        beam = jaxmc.Pencil()
        return jaxmc.simulate(KEY, volume, beam, 4e3, adjoint=DIFFUSION).absorbed

    def in_scan(mua, unit):
        return jax.lax.scan(lambda *_: (absorbed(mua, unit), None), 0.0, length=1)[0]

    with jax.enable_x64(True):
        slope = jax.jit(jax.vmap(jax.grad(in_scan)))
        found = slope(jnp.array([0.05, 0.05, -1]), jnp.array([1, 2.0**20, 1]))
    assert found.dtype == np.float64
    assert found[0] == pytest.approx(float(found[1]), rel=1e-3)
    assert found[0] == pytest.approx(3.30, rel=0.1)  # PathReplay, with 1e6 photons
    assert np.isnan(np.asarray(found)[2])


def test_the_solve_is_right_in_dim_cells():
    random = np.random.default_rng(SEED)
    shape = (40, 6, 5)
    faces = [np.add(shape, np.eye(3, dtype=int)[axis]) for axis in range(3)]
    conductances = [np.exp(random.normal(size=face) / 2) for face in faces]
    for axis in (1, 2):
        np.moveaxis(conductances[axis], axis, 0)[[0, -1]] *= 0.01
    sink = 0.2 * random.random(shape)
    matrix = sparse.diags_array(sink.ravel())
    for axis, conductance in enumerate(conductances):
        parts = [sparse.eye_array(count) for count in shape]
        parts[axis] = np.diff(np.eye(shape[axis] + 2), axis=0)[:, 1:-1]
        slope = sparse.kron(sparse.kron(*parts[:2], "csr"), parts[2], "csr")
        matrix += slope.T @ sparse.diags_array(conductance.ravel()) @ slope

    def exact(right):
        return sparse.linalg.spsolve(matrix.tocsc(), right.ravel()).reshape(shape)

    @jax.jit
    def solve(right):
        stencil = Stencil(jnp.array(sink), tuple(map(jnp.array, conductances)))
        inverse = Layered.of(stencil)
        return conjugate_gradients.solve(
            stencil, inverse, right, jnp.array(light), 1e-5
        )

    light = exact(1.0 * (np.indices(shape)[0] == 0))
    assert light.min() < 1e-5 * light.max()
    for size in (light, 1 / light):
        right = size * random.random(shape)
        np.testing.assert_allclose(solve(right), exact(right), rtol=1e-4)


@pytest.mark.parametrize(
    "tally",
    [
        jaxmc.Reflectance(radii=[0, 1]),
        jaxmc.Absorption(radii=[0, 1]),
        jaxmc.FiberDetector([1, 0, 0], radius=1),
        Left(),
        jaxmc.Absorption(depths=np.arange(2**20)),
    ],
)
def test_tallies_that_the_grid_cannot_give_are_refused(tally):
    def model(mua):
        slab = jaxmc.Slab(thickness=1, mua=mua, mus=1, g=0)
        options = {"tallies": tally, "adjoint": DIFFUSION}
        return jaxmc.simulate(KEY, slab, jaxmc.Pencil(), 10, **options).tallies.sum()

    jax.eval_shape(model, 0.1)
    with pytest.raises(NotImplementedError, match=r"(lateral|bins times).*PathReplay"):
        jax.eval_shape(jax.grad(model), 0.1)


@pytest.mark.parametrize("outer", [jax.jacfwd, jax.jacrev])
def test_other_derivatives_are_refused(outer):
    def model(mua, n=1.0):
        slab = jaxmc.Slab(thickness=1, mua=mua, mus=1, g=0, n=n)
        return jaxmc.fluence(KEY, slab, jaxmc.Pencil(), 10, adjoint=DIFFUSION)[0]

    with pytest.raises(NotImplementedError, match="no second derivative"):
        jax.eval_shape(outer(jax.grad(model)), 0.1)
    with pytest.raises(NotImplementedError, match=r"medium\.n"):
        jax.eval_shape(outer(model, 1), 0.1, 1.4)


@pytest.mark.parametrize("is_slab", [False, True])
def test_the_guide_lights_every_cell(is_slab):
    def model(mua):
        optics = {"mua": mua, "mus": 1, "g": 0}
        if is_slab:
            medium = jaxmc.Slab(thickness=[1] * 59 + [1e8], **optics)
        else:
            medium = jaxmc.Volume(spacing=1, shape=(15, 15, 24), **optics)
        return jaxmc.fluence(KEY, medium, jaxmc.Pencil(), 5e3)

    with requested(Request(adjoint=DiffusionGuide())):
        light, slope = jax.jit(lambda mua: jax.jvp(model, (mua,), (1.0,)))(0.1)
        if is_slab:  # the quicker to compile
            np.testing.assert_allclose(light, jax.jit(model)(0.1), rtol=1e-6)
    assert light.min() > 0
    assert (slope < 0).all()


def test_denoising_cuts_the_error_of_sparse_counts_and_keeps_a_beam():
    random = np.random.default_rng(SEED)
    truth = 20 * np.exp(-np.indices((24, 24, 24))[2] / 4)
    counts = jnp.asarray(random.poisson(truth), float)
    smooth = jax.jit(lambda counts: denoise(counts[None], counts, 1.0)[0][0])
    found = smooth(counts)
    assert np.std(found / truth) < np.std(counts / truth) / 3
    np.testing.assert_allclose((found / truth).mean((0, 1))[:-3], 1, atol=0.3)
    beam = np.asarray(smooth(jnp.zeros_like(counts).at[12, 12].set(1e4)))
    np.testing.assert_allclose(beam[12, 12], 1e4, rtol=0.01)
    assert 0 < beam.min() < beam[11, 12].max() < 3.01


def test_a_darker_voxel_never_absorbs_less():
    def absorbed(own):
        mua = jnp.full((5, 5, 5), 0.02).at[2, 2, 2].set(own)
        volume = jaxmc.Volume(spacing=1.0, mua=mua, mus=1.0, g=0.0)
        lamp, rule = jaxmc.Rectangle((0, 0, 0), (5, 0, 0), (0, 5, 0)), jaxmc.Diffusion()
        return jaxmc.qpat(jax.random.key(0), volume, lamp, 1e5, adjoint=rule)[2, 2, 2]

    assert (
        jax.jit(jax.vmap(jax.grad(absorbed)))(jnp.array([1.0, 4.0, 16.0])) > 0
    ).all()
