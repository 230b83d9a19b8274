"""An error for what is concrete, a status and NaN for what is traced."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from noise import KEY

import jaxmc
from jaxmc import Status

OPTICS = {"mua": [0.1, 0.2], "mus": 1.0, "g": 0.5}
PENCIL = jaxmc.Pencil()


def slab(**change):
    return jaxmc.Slab(**{"thickness": 1.0, **OPTICS, **change})


def volume(**change):
    return jaxmc.Volume(**{"spacing": 1, **OPTICS, "mua": np.ones((2, 3, 4)), **change})


def run(medium=None, source=PENCIL, n_photons=10, key=KEY, **options):
    medium = slab() if medium is None else medium
    return jaxmc.simulate(key, medium, source, n_photons, **options)


HUGE = np.broadcast_to(np.float32(1), (1024, 1024, 1024))
REFUSALS = [
    (lambda: slab(mua=[0.1, -1]), r"`mua` must be .* not negative, but mua\[1\] is -1"),
    (lambda: slab(mus=np.nan), "`mus` must be finite"),
    (lambda: slab(g=1), "`g` must be strictly between -1 and 1"),
    (lambda: slab(n=0), "`n` must be finite and positive"),
    (lambda: slab(thickness=np.inf), "`thickness` .*1e8 makes a half-space"),
    (lambda: slab(mus=[1, 2, 3]), r"`mus` has shape \(3,\), but `mua` has \(2,\)"),
    (lambda: slab(mua="thick"), "`mua` must hold real numbers"),
    (lambda: volume(mua=np.ones((2, 2))), "`mua` must be a scalar or a 3-D array"),
    (lambda: volume(mua=1), "`shape` is needed"),
    (lambda: volume(spacing=(1, 1)), "`spacing` must be a scalar or three numbers"),
    (lambda: volume(mua=HUGE), "`mua` has shape .* at most 268,435,456 cells"),
    (
        lambda: jaxmc.Volume.from_labels(np.full((1, 1, 1), 2), spacing=1, **OPTICS),
        "`labels` must be a row of the table",
    ),
    (lambda: jaxmc.Pencil(direction=(0, 0, 0)), "`direction` must be .* not zero"),
    (lambda: jaxmc.Pencil(position=(0, 0)), r"`position` must have shape \(3,\)"),
    (lambda: jaxmc.Disk(radius=-1), "`radius`"),
    (lambda: jaxmc.EmittingVolume([0, 0]), "`power` must be above zero somewhere"),
    (lambda: jaxmc.Reflectance(radii=[1, 0]), "`radii` must be bin edges that rise"),
    (lambda: jaxmc.Reflectance(angles=[0, 45, 90]), "`angles` must be in radians"),
    (lambda: jaxmc.AdjointMC(order=-1), "`order` must be an integer"),
    (lambda: run(n_photons=0), "`n_photons` must be from 1"),
    (lambda: run(n_photons=np.nan), "`n_photons` must be from 1"),
    (lambda: run(n_photons=[1, 2]), "`n_photons` must be a scalar"),
    (lambda: run(key=0), "`key` must be one JAX key"),
    (lambda: run(max_steps=0), "`max_steps` must be from 1"),
    (lambda: run(source=jaxmc.Pencil), "`source` must be .* not the class Pencil"),
    (lambda: run(medium=PENCIL), "`medium` must be a jaxmc.Slab"),
    (lambda: run(adjoint="replay"), "`adjoint` must be PathReplay"),
    (lambda: run(tallies=[PENCIL, 3]), "`tallies` must be a pytree of tallies"),
    (lambda: run(tallies=jaxmc.FaceImage(pixels=(2, 2))), "needs a Volume"),
    (
        lambda: run(tallies=jaxmc.FiberDetector((0, 0, 1), radius=1)),
        "`position`.*surface",
    ),
    (lambda: run(source=jaxmc.EmittingVolume([1, 2, 3])), "`power` has shape"),
    (lambda: run(source=jaxmc.Pencil(direction=(0, 0, -1))), "`source` misses"),
    (lambda: run(source=jaxmc.Pencil(direction=(1, 0, 0))), "`source` misses"),
    (lambda: run(volume(), jaxmc.Pencil((9, 1, 0))), "`source` misses"),
    (lambda: run(eqx.tree_at(lambda m: m.mus, slab(), -1.0)), "`mus` must be finite"),
    (lambda: run(slab(thickness=1e8), adjoint=jaxmc.AdjointMC()), "needs thin cells"),
    (lambda: jaxmc.qpat(KEY, slab(), PENCIL, 10, grueneisen=[1, 2, 3]), "`grueneisen`"),
]


@pytest.mark.parametrize(("call", "message"), REFUSALS, ids=[m for _, m in REFUSALS])
def test_concrete_faults_raise(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def test_a_fixed_beam_that_misses_raises_under_jit_too():
    away = jaxmc.Pencil(direction=(0, 0, -1))
    with pytest.raises(ValueError, match=r"`detector`.*misses"):
        jax.eval_shape(lambda a: jaxmc.umot(KEY, slab(mua=a), PENCIL, away, 10), 0.1)


GOOD = {
    "mua": 0.1,
    "mus": 1,
    "g": 0,
    "n": 1.3,
    "dz": 1,
    "z": 1,
    "photons": 10,
    "tip": 0,
}


@jax.jit
def traced_run(values):
    def measure(mua):
        light = run(
            slab(
                mua=mua,
                thickness=values["dz"],
                **{k: values[k] for k in ("mus", "g", "n")},
            ),
            jaxmc.Pencil(direction=(0, 0, values["z"])),
            values["photons"],
            tallies=jaxmc.FiberDetector((0, 0, values["tip"]), radius=1),
        )
        return light.fluence.sum(), light

    return jax.grad(measure, has_aux=True)(values["mua"])


@pytest.mark.parametrize(
    ("change", "status"),
    [
        ({}, Status.OK),
        ({"mua": -0.1}, Status.INVALID_MEDIUM),
        ({"mua": np.nan}, Status.INVALID_MEDIUM),
        ({"mus": np.inf}, Status.INVALID_MEDIUM),
        ({"g": 1}, Status.INVALID_MEDIUM),
        ({"n": -1}, Status.INVALID_MEDIUM),
        ({"dz": 0}, Status.INVALID_MEDIUM),
        ({"z": 0}, Status.INVALID_SOURCE),
        ({"z": -1}, Status.MISSED),
        ({"tip": 0.5}, Status.INVALID_TALLY),
        ({"photons": 0}, Status.INVALID_N_PHOTONS),
        ({"photons": np.inf}, Status.INVALID_N_PHOTONS),
    ],
)
def test_traced_faults_give_a_status_and_nan(change, status):
    gradient, light = traced_run(jax.tree.map(np.float32, GOOD | change))
    assert light.status == status
    values = [gradient, *jax.tree.leaves(eqx.filter(light, eqx.is_inexact_array))]
    assert all((np.isnan(value) == (status != Status.OK)).all() for value in values)


def test_a_broken_source_is_not_a_plausible_number():
    class Broken(jaxmc.AbstractSource):
        def sample(self, uniforms, geometry):
            return jnp.zeros(3).at[0].set(jnp.log(uniforms[0] - 0.1)), jnp.ones(3)

    with pytest.warns(RuntimeWarning, match="impossible value"):
        light = run(source=Broken(), n_photons=1000)
    assert light.status == Status.NOT_FINITE and np.isnan(light.fluence).all()


def test_a_phase_function_that_returns_angles_is_not_a_plausible_number():
    class Angles(jaxmc.AbstractPhaseFunction):
        def sample(self, uniform, g):
            return jnp.pi * uniform

    with pytest.warns(RuntimeWarning, match="impossible value"):
        assert np.isnan(run(slab(phase_function=Angles()), n_photons=100).absorbed)


def absorbed(*arguments, **options):
    return run(*arguments, **options).absorbed


ADJOINT = {"adjoint": jaxmc.AdjointMC()}
MISSING = [
    (lambda x: absorbed(slab(n=1 + x)), "`medium.n`"),
    (lambda x: absorbed(slab(n_above=1 + x)), "`medium.n_above`"),
    (lambda x: absorbed(slab(thickness=x)), "`medium.thickness`"),
    (lambda x: absorbed(volume(spacing=x)), "`medium.spacing`"),
    (lambda x: absorbed(source=jaxmc.Pencil((0, 0, x))), "`source.position`"),
    (lambda x: absorbed(source=jaxmc.Disk(radius=x)), "`source.radius`"),
    (lambda x: absorbed(tallies=jaxmc.Reflectance(radii=[0, x])), "`tallies.*radii"),
    (lambda x: absorbed(slab(mus=x), **ADJOINT), "no derivative by `mus`.*PathReplay"),
    (lambda x: absorbed(slab(g=x), **ADJOINT), "no derivative by `g`.*PathReplay"),
    (lambda x: run(slab(mua=x), **ADJOINT).reflectance, "not `reflectance`"),
    (jax.grad(lambda x: absorbed(slab(mua=x))), "no second derivative"),
    (lambda x: jax.hessian(lambda y: absorbed(slab(mua=y)))(x), "no second derivative"),
]


@pytest.mark.parametrize(("function", "message"), MISSING, ids=[m for _, m in MISSING])
def test_a_missing_derivative_is_an_error(function, message):
    with pytest.raises(NotImplementedError, match=message):
        jax.eval_shape(jax.grad(jax.jit(function)), 0.5)


def test_everyday_types_just_work():
    expected = run(slab(mua=jnp.array([1.0, 2.0])), n_photons=1000).fluence
    for mua, n_photons, key in [
        ([1, 2], 1e3, KEY),
        (np.array([1.0, 2.0]), np.int64(1000), jax.random.key_data(KEY)),
        ((1, 2.0), jnp.array(1000.7), KEY),
    ]:
        found = run(slab(mua=mua), n_photons=n_photons, key=key).fluence
        np.testing.assert_array_equal(found, expected)


def test_x64_just_works():
    def transmittance(mua):
        return run(slab(thickness=5, mua=mua, mus=0), n_photons=1000).transmittance

    def in_a_volume(mua):
        medium = volume(mua=mua, n=np.linspace(1, 2, 24).reshape(2, 3, 4))
        return absorbed(medium, jaxmc.Disk(radius=0.5), adjoint=jaxmc.AdjointMC(1))

    with jax.enable_x64():
        value, gradient = jax.value_and_grad(transmittance)(0.2)
        shape = jax.eval_shape(jax.grad(in_a_volume), jnp.ones((2, 3, 4)))
    assert value.dtype == gradient.dtype == shape.dtype == np.float64
    np.testing.assert_allclose((value, gradient), np.exp(-1) * np.array([1, -5]), 1e-12)
