"""Inverts 3D photoacoustic and UMOT data with default settings.

    python benchmarks/volumes.py plain blurred noisy limited_view
    python benchmarks/volumes.py gain scattering umot     # see --help for the others

Each prints the relative L2 error of mua, and its time over that of the bare walk of
its photons. Run one at a time, so that compilation is included.
"""

import argparse
import resource
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxmc

VOLUME = np.load(Path(__file__).parents[1] / "tests" / "data" / "volume_qpat.npz")
MUA, MUS, G = (VOLUME[name] for name in ("mua", "mus", "g"))
START = np.full(MUA.shape, 0.03)
# That of the references themselves, which is added to the noise in quadrature.
REFERENCE_ERROR = 0.02


def beams(size: tuple[float, float, float] = (16, 16, 12)) -> list[jaxmc.Rectangle]:
    """Lamps over the top, the bottom and two opposite sides."""
    x, y, z = np.diag(size)
    return [
        jaxmc.Rectangle(0 * x, x, y, z),
        jaxmc.Rectangle(z, x, y, -z),
        jaxmc.Rectangle(0 * x, y, z, x),
        jaxmc.Rectangle(x, y, z, -x),
    ]


def absorbed(key: Any, mua: Any, n_photons: Any, lamps: int = 1, mus: Any = MUS) -> Any:
    medium = jaxmc.Volume(spacing=0.5, mua=mua, mus=mus, g=G)
    pairs = zip(jax.random.split(key, lamps), beams(), strict=False)
    images = [jaxmc.qpat(key, medium, beam, n_photons // lamps) for key, beam in pairs]
    return images[0] if lamps == 1 else jnp.stack(images)


def fluences(options: Any, *names: str) -> np.ndarray:
    """From `--more`, or else simulated with 3e7 photons each."""
    if options.more:
        return np.stack([np.load(options.more)[name] for name in names])
    settings = {"bottom": (MUS, 1), "one_mus_0": (5.0, 0), "one_mus_1": (5.0, 1)}

    def simulated(mus: Any, lamp: int) -> Any:
        medium = jaxmc.Volume(spacing=0.5, mua=MUA, mus=mus, g=G)
        return jaxmc.fluence(jax.random.key(100 + lamp), medium, beams()[lamp], 3e7)

    return np.stack([simulated(*settings[name]) for name in names])


def error(found: Any, truth: Any = MUA) -> float:
    return float(np.linalg.norm(found - truth) / np.linalg.norm(truth))


def run(
    options: Any,
    forward: Callable[..., Any],
    data: Any,
    init: Any,
    budget: float = 4e6,
    truth: Any = MUA,
    **keywords: Any,
) -> jaxmc.Fit:
    """`truth` is shaped like `init`, and is where the bare walk is timed."""
    jax.clear_caches()
    key, began = jax.random.key(options.seed), time.perf_counter()
    fit = jaxmc.reconstruct(key, forward, data, init, budget, **keywords)
    seconds = time.perf_counter() - began
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    walk = jax.jit(forward)
    jax.block_until_ready(walk(key, truth, 1000))
    began = time.perf_counter()
    jax.block_until_ready(walk(key, truth, int(budget / 8)))
    bare = 8 * (time.perf_counter() - began)
    errors = jax.tree.map(lambda *pair: f"{error(*pair):.1%}", fit.params, truth)
    print(
        f"  error {errors}, {fit.status}, misfit {fit.misfit:.3g}, strength "
        f"{fit.strength:.3g}, {len(fit.history.loss)} steps, {seconds:.0f} s or "
        f"{seconds / bare:.1f} bare walks, {memory:.1f} GB",
        flush=True,
    )
    return fit


def run_noisy(
    options: Any,
    forward: Callable[..., Any],
    exact: Any,
    added: Any,
    init: Any = START,
    **keywords: Any,
) -> jaxmc.Fit:
    """Adds noise, and fits with the total variation of log mua."""
    generator = np.random.default_rng(options.seed)
    data = exact + added * generator.normal(size=exact.shape)
    if np.iscomplexobj(exact):
        data = data + 1j * added * generator.normal(size=exact.shape)

    def penalty(params: Any) -> Any:
        mua = params["mua"] if isinstance(params, dict) else params
        return jaxmc.total_variation(jnp.log(mua))

    keywords = {"penalty": penalty, "strength": options.strength} | keywords
    keywords.setdefault("noise", np.hypot(added, REFERENCE_ERROR * np.abs(exact)))
    return run(options, forward, data, init, **keywords)


def plain(options: Any) -> None:
    """MCX-CL's absorbed power, as it is."""
    run(options, absorbed, VOLUME["absorbed"], START)


def starts(options: Any) -> None:
    """The same from mua = 0.001 and 0.3, and from 0.03 with 2e7 photons."""
    for start, budget in (0.001, 4e6), (0.3, 4e6), (0.03, 2e7):
        run(options, absorbed, VOLUME["absorbed"], np.full(MUA.shape, start), budget)


def coverage(options: Any) -> None:
    """How often the truth lies within a bar, given the data's own standard error."""
    noise = VOLUME["standard_error"]
    fit = run(options, absorbed, VOLUME["absorbed"], START, noise=noise)
    within = np.mean(np.abs(fit.params - MUA) < fit.standard_error)
    print(f"  {within:.0%} of the voxels are within one bar")


def blur(image: Any) -> Any:
    """By a Gaussian of one voxel."""
    for axis, count in enumerate(image.shape):
        kernel = np.exp(-0.5 * np.subtract.outer(*[np.arange(count)] * 2) ** 2)
        kernel /= kernel.sum(1, keepdims=True)
        image = jnp.moveaxis(jnp.tensordot(kernel, image, (1, axis)), 0, axis)
    return image


def blurred(options: Any) -> None:
    """Blurred by a Gaussian of one voxel, with 1 % noise."""
    exact = np.asarray(blur(VOLUME["absorbed"]))
    run_noisy(options, lambda *given: blur(absorbed(*given)), exact, 0.01 * exact)


def noisy(options: Any) -> None:
    """With added noise of 2 % of the largest value."""
    exact = VOLUME["absorbed"]
    run_noisy(options, absorbed, exact, 0.02 * exact.max())


def limited_view(options: Any) -> None:
    """Its Fourier transform within 60 degrees of z, with 0.05 % noise."""
    x, y, z = np.meshgrid(*map(np.fft.fftfreq, MUA.shape), indexing="ij")
    seen = np.abs(z) >= np.cos(np.radians(60)) * np.sqrt(x**2 + y**2 + z**2)
    exact = np.fft.fftn(VOLUME["absorbed"])[seen]
    added = 5e-4 * np.abs(exact).max()
    # Each voxel's own error is spread evenly over the frequencies and their two parts.
    own = REFERENCE_ERROR * np.linalg.norm(VOLUME["absorbed"]) / 2**0.5

    def forward(*given: Any) -> Any:
        return jnp.fft.fftn(absorbed(*given))[seen]

    run_noisy(options, forward, exact, added, noise=np.hypot(added, own))


def gain(options: Any) -> None:
    """Both beams, times an unknown 2.3, with 1 % noise."""
    exact = 2.3 * np.stack([VOLUME["absorbed"], MUA * fluences(options, "bottom")[0]])

    def forward(key: Any, params: Any, n_photons: Any) -> Any:
        return params["gain"] * absorbed(key, params["mua"], n_photons, lamps=2)

    init, truth = {"mua": START, "gain": 1.0}, {"mua": MUA, "gain": 2.3}
    run_noisy(options, forward, exact, 0.01 * exact, init, truth=truth)


def scattering(options: Any) -> None:
    """Both beams and one unknown mus, started at twice the truth, with 1 % noise."""
    exact = MUA * fluences(options, "one_mus_0", "one_mus_1")

    def forward(key: Any, params: Any, n_photons: Any) -> Any:
        return absorbed(key, params["mua"], n_photons, lamps=2, mus=params["mus"])

    init, truth = {"mua": START, "mus": 10.0}, {"mua": MUA, "mus": 5.0}
    run_noisy(options, forward, exact, 0.01 * exact, init, truth=truth)


def umot(options: Any) -> None:
    """The top beam's fluence times the bottom one's, with 1 % noise; 2e7 photons."""
    exact = VOLUME["absorbed"] / MUA * fluences(options, "bottom")[0]

    def forward(key: Any, mua: Any, n_photons: Any) -> Any:
        medium = jaxmc.Volume(spacing=0.5, mua=mua, mus=MUS, g=G)
        return jaxmc.umot(key, medium, *beams()[:2], n_photons)

    run_noisy(options, forward, exact, 0.01 * exact, budget=2e7)


def two_maps(options: Any) -> None:
    """Maps of mua and mus from four beams, with 1 % noise; 2e7 photons."""

    def forward(key: Any, params: Any, n_photons: Any) -> Any:
        return absorbed(key, params["mua"], n_photons, lamps=4, mus=params["mus"])

    def penalty(params: Any) -> Any:
        return sum(jaxmc.total_variation(jnp.log(x)) for x in params.values())

    truth, init = (
        {"mua": MUA, "mus": MUS},
        {"mua": START, "mus": 0 * START + MUS.mean()},
    )
    print(f"  mus starts {error(init['mus'], MUS):.1%} off")
    exact = np.asarray(forward(jax.random.key(100), truth, 40_000_000))
    keywords = {"budget": 2e7, "truth": truth, "penalty": penalty}
    run_noisy(options, forward, exact, 0.01 * exact, init, **keywords)


def oxygenation(options: Any) -> None:
    """Blood and its oxygenation from five wavelengths, with 1 % noise; 1e7 photons."""
    # Round figures for whole blood from 700 to 900 nm, in 1/mm.
    red = jnp.array([0.16, 0.28, 0.44, 0.57, 0.64])
    blue = jnp.array([0.96, 0.75, 0.41, 0.37, 0.41])
    is_vessel = MUA.max() == MUA
    truth = {"blood": MUA / 0.5, "oxygenation": np.where(is_vessel, 0.95, 0.6)}

    def forward(key: Any, params: Any, n_photons: Any) -> Any:
        def image(row: Any) -> Any:
            key, red, blue = row
            mua = params["blood"] * (blue + params["oxygenation"] * (red - blue))
            return absorbed(key, mua, n_photons // 5)

        return jax.lax.map(image, (jax.random.split(key, 5), red, blue))

    def penalty(params: Any) -> Any:
        fields = jnp.log(params["blood"]), params["oxygenation"]
        return sum(map(jaxmc.total_variation, fields))

    exact = np.asarray(forward(jax.random.key(100), truth, 40_000_000))
    init = {"blood": 2 * START, "oxygenation": 0 * START + 0.5}
    bounds = 0, {"blood": None, "oxygenation": 1}
    keywords = {"budget": 1e7, "truth": truth, "penalty": penalty, "bounds": bounds}
    fit = run_noisy(options, forward, exact, 0.01 * exact, init, **keywords)
    print(f"  {fit.params['oxygenation'][is_vessel].mean():.1%} in the vessel, of 95 %")


def cube(options: Any) -> None:
    """A cube of `--side` voxels along 16 mm. Run it alone, for its memory."""
    side = options.side
    x, y, z = (np.indices((side,) * 3, np.float32) + 0.5) * 16 / side
    truth = np.where((x - 8) ** 2 + (z - 4) ** 2 < 2**2, 0.2, 0.02).astype(np.float32)
    del x, y, z

    def forward(key: Any, mua: Any, n_photons: Any) -> Any:
        medium = jaxmc.Volume(spacing=16 / side, mua=mua, mus=2.0, g=0.8)
        return jaxmc.qpat(key, medium, beams((16, 16, 16))[0], n_photons)

    budget = 4e6 * side / 32
    data = np.asarray(forward(jax.random.key(100), truth, budget))
    run(options, forward, data, np.full_like(truth, 0.03), budget, truth)


def main() -> None:
    every = (plain, starts, coverage, blurred, noisy, limited_view, gain, scattering)
    experiments = {f.__name__: f for f in (*every, umot, two_maps, oxygenation, cube)}
    parser = argparse.ArgumentParser(
        description="\n".join(f"{k}: {f.__doc__}" for k, f in experiments.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("experiments", nargs="+", choices=experiments)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--side", type=int, default=32, help="for cube")
    parser.add_argument("--strength", type=float, help="default: chosen by the fit")
    parser.add_argument(
        "--more", type=Path, help="stored fluences: bottom, one_mus_0 and one_mus_1"
    )
    options = parser.parse_args()
    options.strength = options.strength or "auto"
    jaxmc.use_all_cores()
    for name in options.experiments:
        print(name, flush=True)
        experiments[name](options)


if __name__ == "__main__":
    main()
