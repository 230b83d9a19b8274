"""Photoacoustics in one plane of a cylinder in water, lit as by an MSOT inVision.

    python benchmarks/planes.py rods coarse scattering
    python benchmarks/planes.py materials --planes FILE

The planes of ten materials were simulated with SIMPA and MCX by Janek Gröhl and others
(BohndiekLab/end_to_end_phantom_QPAT). Lengths are in mm.
"""

import time
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from choosing import parser_of, run_chosen
from scipy import ndimage

import jaxmc

SIDE, RADIUS, G = 30.0, 13.75, 0.7
# Along the cylinder, where only the light varies. The plane is this thick.
LENGTH, THICKNESS = 42.0, 2.0
# Each has a radius of 2: x and z from the axis, and mua.
RODS = (-6, -3, 0.05), (5, -5, 0.1), (1, 6, 0.2)
BACKGROUND, MUS = 0.01, 3.0


def slits() -> jaxmc.Combined:
    """Five pairs. Their spread is not recorded, and was fitted on T.5.5."""
    found, center = [], np.array([SIDE, LENGTH, SIDE]) / 2
    for angle in np.radians(np.arange(5) * 72):
        outward = np.array([np.sin(angle), 0, np.cos(angle)])
        half = 6.12 * np.cross(outward, (0, 1, 0))
        for side in np.array([(0, 1, 0), (0, -1, 0)]):
            middle, aim = (
                center + 37.025 * outward + 12.37 * side,
                -outward - 0.404 * side,
            )
            found.append(
                jaxmc.Slit(middle - half, middle + half, aim, spread=(0.064, 0.105))
            )
    return jaxmc.Combined(found)


def distances(pixel: float, x: float = 0, z: float = 0) -> np.ndarray:
    """Of the pixels from a point."""
    centers = np.arange(pixel / 2, SIDE, pixel) - SIDE / 2
    return np.hypot(centers[:, None] - x, centers[None] - z)


def plane(
    key: Any,
    mua: Any,
    mus: Any,
    n_photons: Any,
    pixel: float,
    cuts: int = 1,
    **body: Any,
) -> Any:
    """The initial pressure. `cuts` is how many voxels thick the plane is."""
    skin, along = distances(pixel) - RADIUS, THICKNESS / cuts
    shape = len(skin), round(LENGTH / along), len(skin)
    cylinder = jaxmc.Volume(
        spacing=(pixel, along, pixel),
        shape=shape,
        mua=mua[:, None] if jnp.ndim(mua) else mua,
        mus=mus,
        g=G,
        **body or {"n": 1.4, "n_outside": 1.33, "signed_distance": skin[:, None]},
    )
    first = (shape[1] - cuts) // 2
    return jaxmc.qpat(key, cylinder, slits(), n_photons)[:, first : first + cuts].mean(
        1
    )


def coarsened(image: np.ndarray, factor: int) -> np.ndarray:
    count = len(image) // factor
    return image.reshape(count, factor, count, factor).mean((1, 3))


def fit_rods(options: Any, pixel: float, mus: float | None = None) -> None:
    """With `mus`, that is an unknown whose prior is 25 % wide."""
    truth = np.full(distances(0.25).shape, BACKGROUND)
    for x, z, mua in RODS:
        truth[distances(0.25, x, z) < 2] = mua
    file = options.data and options.data / "rods.npy"
    if file and file.exists():
        fine = np.load(file)
    else:
        fine = np.asarray(plane(jax.random.key(100), truth, MUS, 3e7, 0.25, cuts=2))
        if file:
            np.save(file, fine)
    clean, water = coarsened(fine, round(pixel / 0.25)), distances(pixel) > RADIUS
    noise = np.hypot(0.02 * clean, 0.002 * clean.max())
    data = np.random.default_rng(options.seed).normal(clean, noise)

    began = time.perf_counter()
    fit = jaxmc.reconstruct(
        jax.random.key(options.seed),
        lambda key, p, n: plane(key, p["mua"], p.get("mus", MUS), n, pixel),
        data,
        {"mua": np.full(data.shape, 0.02)} | ({} if mus is None else {"mus": mus}),
        options.budget,
        noise=noise,
        prior=None if mus is None else lambda p: (p["mus"] - mus) / (0.25 * mus),
        penalty=lambda p: jaxmc.total_variation(jnp.log(p["mua"]), outside=water),
        strength="auto",
    )
    print(
        f"  {fit.status}, misfit {fit.misfit:.2f}, {time.perf_counter() - began:.0f} s"
    )
    found, bars = (np.asarray(x["mua"]) for x in (fit.params, fit.standard_error))
    for x, z, mua in RODS:
        within = distances(pixel, x, z) < 2 - pixel * 0.75
        scores = np.abs(found - mua)[within] / bars[within]
        print(
            f"  the rod of {mua}: {found[within].mean() / mua - 1:+.1%}; its pixels "
            f"are {np.median(scores):.1f} bars off in the median, and "
            f"{scores.max():.1f} at most"
        )
    if mus is not None:
        print(
            f"  mus {fit.params['mus']:.2f} ± {fit.standard_error['mus']:.2f} for {MUS}"
        )


def rods(options: Any) -> None:
    """Three rods at 0.5 mm, from data at 0.25 mm."""
    fit_rods(options, 0.5)


def coarse(options: Any) -> None:
    """The same at 1 mm."""
    fit_rods(options, 1.0)


def scattering(options: Any) -> None:
    """At 0.5 mm, with a prior on mus that is 25 % too high, and then too low."""
    for factor in 1.25, 0.75:
        fit_rods(options, 0.5, factor * MUS)


def materials(options: Any) -> None:
    """Finds the gain on T.5.5, then mua and mus of the other nine from one start."""
    stored = np.load(options.planes)
    names = list(stored["name"])
    # The outline is that of the clearest image, whose water is far the darkest part.
    water = stored["p0"][0] < stored["p0"][0, 30, 30] / 4
    used = ndimage.binary_erosion(~water, iterations=2)  # The rim depends on the skin.

    def model(key: Any, p: Any, n_photons: Any) -> Any:
        skin = {"outside": water[:, None], "smooth": not options.staircase}
        return plane(key, p[0], p[1], n_photons, 0.5, **skin)[used]

    truths, known = np.stack([stored["mua"], stored["mus"]], 1), names.index("T.5.5")
    ours = model(jax.random.key(100), truths[known], 4e6)
    gain = stored["p0"][known][used].sum() / float(ours.sum())
    errors = []
    for name, truth, image in zip(names, truths, stored["p0"], strict=True):
        if name == names[known]:
            continue
        data = image[used] / gain
        noise = np.hypot(0.02 * data, 0.002 * data.max())
        key = jax.random.key(options.seed)
        fit = jaxmc.reconstruct(
            key, model, data, np.array([0.03, 3.0]), 2e6, noise=noise
        )
        errors.append(np.asarray(fit.params) / truth - 1)
        print(f"  {name:7}", *(f"{x:+.1%}" for x in errors[-1]), fit.status, flush=True)
    sizes = 100 * np.abs(errors)
    print(
        f"  median {np.median(sizes, 0).round(1)} %, largest {sizes.max(0).round(1)} %"
    )


def main() -> None:
    parser = parser_of(rods, coarse, scattering, materials)
    parser.add_argument("--planes", type=Path, help="the file of the ten materials")
    parser.add_argument("--staircase", action="store_true", help="for the materials")
    parser.add_argument("--data", type=Path, help="a folder to keep the rods' data in")
    parser.add_argument("--budget", type=float, default=1e7, help="of the rods' fits")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    if "materials" in options.experiments and not options.planes:
        parser.error("`materials` needs --planes")
    jaxmc.use_all_cores()
    run_chosen(options)


if __name__ == "__main__":
    main()
