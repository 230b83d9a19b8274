"""A walk that leaves the CPU's one function is still right, but far slower."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from noise import KEY

import jaxmc

pytestmark = pytest.mark.slow

MUA = np.linspace(0.1, 0.5, 6**3, dtype=np.float32).reshape(6, 6, 6)
AIR = np.linalg.norm(np.indices(MUA.shape) - 2.5, axis=0) > 2.7
BEAM = jaxmc.Pencil((3, 3, 0))
FIBER = jaxmc.FiberDetector((4, 3, 0), radius=0.5)
GATES = jaxmc.TimeResolved(jaxmc.Fluence(), edges=[0, 1, 2], c=3.0)


def light(mua, source=BEAM, tallies=None, importance=None, **medium):
    volume = jaxmc.Volume(spacing=1, mua=mua, mus=mua, g=0.5, **medium)
    return jaxmc.simulate(
        KEY, volume, source, 1000, tallies=tallies, importance=importance
    )


def image(mua):
    source, camera = jaxmc.EmittingVolume(MUA), jaxmc.FaceImage(pixels=(2, 2))
    return light(mua, source, camera, n=1 + MUA).tallies


def recorded(mua):
    volume = jaxmc.Volume(spacing=1, mua=mua, mus=1, g=0.5)
    return jaxmc.record(KEY, volume, BEAM, 1000, FIBER, regions=AIR).weight


@pytest.mark.parametrize(
    ("run", "walks"),
    [
        (jax.jacrev(image), 2),
        (lambda x: jax.jvp(lambda y: light(y, tallies=GATES).tallies, (x,), (x,)), 2),
        (lambda x: light(x, outside=AIR, smooth=True, n=1.4).fluence, 1),
        (lambda x: light(x, tallies=FIBER, importance=MUA).tallies, 1),
        (recorded, 1),
    ],
    ids=["replay", "forward mode", "smooth skin", "guided", "record"],
)
def test_each_kind_of_walk_is_one_function(run, walks):
    program = jax.jit(run).lower(MUA).as_text()
    assert program.count("xla_cpu_small_call") == walks


def test_xla_makes_one_kernel_of_a_walk_however_large_its_grid(tmp_path):
    """By itself it does that only for loops under a size."""
    mua = jax.ShapeDtypeStruct((512, 512, 512), np.float32)
    total = jax.jit(jax.value_and_grad(lambda x: light(x).absorbed))
    dump = {"xla_dump_to": str(tmp_path), "xla_dump_emitter_re": "llvm"}
    program = total.lower(mua).compile(dump).as_text()
    assert " while(" not in program.partition("\nENTRY")[2]
    kernels = [path.read_text() for path in tmp_path.glob("*ir-with-opt.ll")]
    walks = [code for code in kernels if re.search(r"define .*one_function", code)]
    assert walks and all(re.search(r"fmul.* <\d+ x float>", code) for code in walks)


def test_the_switch_gives_the_same_light_in_parts(monkeypatch):
    def run():
        program = jax.jit(lambda x: light(x).fluence).lower(MUA)
        return "xla_cpu_small_call" in program.as_text(), program.compile()(MUA)

    is_whole, expected = run()
    monkeypatch.setenv("JAXMC_ONE_FUNCTION", "0")
    is_still_whole, found = run()
    assert is_whole and not is_still_whole
    np.testing.assert_allclose(found, expected, atol=1e-2 * expected.max())
    monkeypatch.setenv("JAXMC_ONE_FUNCTION", "off")
    with pytest.raises(ValueError, match="JAXMC_ONE_FUNCTION must be 0 or 1"):
        run()


@pytest.mark.parametrize("mode", [lambda f: f, jax.jacfwd], ids=["value", "forward"])
def test_a_fluence_that_nobody_reads_is_not_added_up(mode):
    def sums(read):
        run = mode(lambda x: read(light(x * MUA, tallies=FIBER)))
        return f"tensor<{MUA.size + 1}xf64>" in jax.jit(run).lower(1.0).as_text()

    assert sums(lambda found: found.fluence) and not sums(lambda found: found.tallies)


def test_detectors_alone_still_show_a_broken_walk():
    class Broken(jaxmc.AbstractPhaseFunction):
        def sample(self, uniform, g):
            return jax.numpy.where(uniform < 0.01, np.nan, 2 * uniform - 1)

    run = jax.jit(lambda x: light(x, tallies=FIBER, phase_function=Broken()).tallies)
    assert np.isnan(run(MUA))


def test_tables_that_an_atlas_indexes_are_hidden_from_constant_folding():
    labels = jnp.arange(26**3).reshape(26, 26, 26) % 3
    table = jnp.array([1.0, 2.0, 3.0])

    def total(mua):
        volume = jaxmc.Volume(
            spacing=1, mua=mua[labels], mus=table[labels], g=0, outside=labels == 0
        )
        return jnp.sum(volume.mua * volume.mus)

    assert jax.jit(total).lower(table).as_text().count("optimization_barrier") == 3
    expected = np.bincount(labels.ravel()) * np.array([0, 2, 3])
    for derivative in jax.jacrev, jax.jacfwd:
        np.testing.assert_allclose(jax.jit(derivative(total))(table), expected)
