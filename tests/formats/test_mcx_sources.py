"""The rays of each MCX source, against the moments that its definition gives."""

import math

import jax
import numpy as np
import pytest
from mcx_inputs import annotated, changed, save

import jaxmc

pytestmark = pytest.mark.usefixtures("in_a_folder")

COUNT = 20_000
PI = math.pi
PLANE = {"Param1": [4, 0, 0, 0], "Param2": [0, 2, 0, 0]}
TILTED = [0.6, 0, 0.8]
IMAGE = np.float32([[1, 0], [0, 0], [0, 3]])  # three pixels along x
PIXELS = {"Type": "pattern", "Param1": [3, 0, 0, 3], "Param2": [0, 2, 0, 2]}
# A source, a function of the offset p from Pos in voxels and of the direction d, and
# the function's mean.
CASES = {
    "cone": ({"Param1": [1]}, lambda p, d: d[2], (1 + math.cos(1)) / 2),
    "cone by angle": ({"Param1": [1, 1]}, lambda p, d: np.arccos(d[2]), 0.5),
    "arcsine": ({"Dir": TILTED}, lambda p, d: np.dot(TILTED, d) ** 2, 0.5),
    "zgaussian": ({"Param1": [0.3]}, lambda p, d: np.arccos(d[2]) ** 2, 0.09 * 2 / 3),
    "gaussian with diffraction": (
        {"Param1": [2, PI], "Dir": [0, 0, 1, 4]},  # so the Rayleigh range is 4
        lambda p, d: [p[0] ** 2 + p[1] ** 2, p[0] + 4 * d[0] / d[2]],
        [4, 0],
    ),
    "disk with a hole": ({"Param1": [2, 1]}, lambda p, d: (p**2).sum(0), 2.5),
    "disk by Lambert": (
        {"Dir": [*TILTED, "-_Inf_"]},
        lambda p, d: np.dot(TILTED, d),
        2 / 3,
    ),
    "ring": ({"Param1": [3, 3, 0, PI / 2]}, lambda p, d: p, [6 / PI, 6 / PI, 0]),
    "ring tilted": (
        {"Param1": [3, 3, 0, PI / 2], "Dir": TILTED},
        lambda p, d: p,
        np.multiply([0.8, 1, -0.6], 6 / PI),
    ),
    "planar diverging": (
        PLANE | {"Dir": [0, 0, 1, -5]},
        lambda p, d: [p[0], p[1], p[0] - 5 * d[0] / d[2]],
        [2, 1, 2],
    ),
    "planar isotropic": (PLANE | {"Dir": [0, 0, 1, "_NaN_"]}, lambda p, d: d**2, 1 / 3),
    "pencilarray": (
        {"Param1": [4, 0, 0, 3], "Param2": [0, 2, 0, 0]},
        lambda p, d: [p[0], p[0] ** 2, p[1]],
        [2, 20 / 3, 0],
    ),
    "slit": (
        {"Param1": [4], "Param2": [0.1, 0.3]},
        lambda p, d: [p[0], (d[1] / d[2]) ** 2, (d[0] / d[2]) ** 2],
        [2, 0.01, 0.09],
    ),
    "slit askew": (
        {"Param1": [4], "Param2": [0.1, 0.3], "Dir": TILTED},
        lambda p, d: [p[0], (0.8 * d[1] / d[2]) ** 2, (0.8 * d[0] / d[2] - 0.6) ** 2],
        [2, 0.01, 0.09],
    ),
    "line": ({"Param1": [0, 4]}, lambda p, d: [p[1], *d**2, d[2]], [2, 0.5, 0, 0.5, 0]),
    "line within an angle": (
        {"Param1": [4], "Param2": [1], "Dir": TILTED},
        lambda p, d: d,
        [0, 0, math.sin(1)],
    ),
    "pattern": (
        PIXELS | {"Pattern": {"Data": IMAGE.T.ravel().tolist()}},
        lambda p, d: p[:2],
        [2, 1.25],
    ),
    "fourier": (
        {"Param1": [1, 0, 0, 2.25], "Param2": [0, 1, 0, 1.4]},
        lambda p, d: np.sin(2 * PI * (2 * p[0] + p[1])),
        -0.3,
    ),
    "fourierx": (
        {"Param1": [1, 0, 0, 2], "Param2": [3, 1, 0.5, 0.2]},
        lambda p, d: [np.cos(2 * PI * (3 * p[0] + p[1] / 2)), p[1]],
        [-0.4, 1],
    ),
    "fourierx2d": (
        {"Param1": [1, 0, 0, 1], "Param2": [1, 2, 0, 0.25]},
        lambda p, d: np.sin(2 * PI * p[0]) * np.cos(4 * PI * p[1]),
        0.25,
    ),
}


def read(source):
    source = {"Pos": [0.5, 0.5, 0.5], "Dir": [0, 0, 1]} | source
    return jaxmc.read_mcx(save(changed(Source=source)))


@pytest.mark.parametrize("case", CASES)
def test_rays(case):
    spec, function, mean = CASES[case]
    (source,) = read({"Type": case.split()[0]} | spec).sources
    uniforms = np.random.default_rng(0).uniform(1e-7, 1, (COUNT, source.n_uniforms))
    geometry = jaxmc.Slab(thickness=1, mua=0, mus=0, g=0)._geometry()
    sample = jax.vmap(lambda source, u: source.sample(u, geometry), (None, 0))
    rays = jax.jit(sample)(source, np.float32(uniforms))
    position, direction = (np.float64(part).T for part in rays)
    direction /= np.linalg.norm(direction, axis=0)
    values = np.atleast_2d(function(2 * position - 0.5, direction))
    error = values.std(axis=1) / math.sqrt(COUNT)
    np.testing.assert_array_less(abs(values.mean(axis=1) - mean), 5 * error + 1e-5)


def test_patterns_that_share_photons():
    images = np.stack([IMAGE, IMAGE[::-1] * 2])
    flat = images.ravel("F")
    for pattern in ({"Data": save(flat.tobytes(), "p.bin")}, annotated(flat)):
        scene = read(PIXELS | {"SrcNum": 2, "Pattern": pattern})
        np.testing.assert_array_equal([s.image for s in scene.sources], images)
    with pytest.raises(ValueError, match="negative weights is not supported"):
        read(PIXELS | {"Pattern": annotated(-IMAGE)})
    with pytest.raises(ValueError, match="48 bytes, but 1 x 3 x 2 pixels"):
        read(PIXELS | {"Pattern": {"Data": "p.bin"}})
