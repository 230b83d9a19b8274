"""Inverts 3D photoacoustic and UMOT data with default settings.

    python benchmarks/volumes.py plain blurred noisy limited_view
    python benchmarks/volumes.py gain scattering umot

Each prints the relative L2 error of mua, and its time over that of the bare walk of
its photons. Run one at a time, so that compilation is included.
"""

import resource
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from choosing import parser_of, run_chosen

import jaxmc

VOLUME = np.load(Path(__file__).parents[1] / "tests" / "data" / "volume_qpat.npz")
MUA, MUS, G = (VOLUME[name] for name in ("mua", "mus", "g"))
START = np.full(MUA.shape, 0.03)
# That of the references themselves, which is added to the noise in quadrature.
REFERENCE_ERROR = 0.02


def beams() -> list[jaxmc.Rectangle]:
    """Lamps over the top and the bottom."""
    x, y, z = np.diag([16, 16, 12])
    return [
        jaxmc.Rectangle(0 * x, x, y, z),
        jaxmc.Rectangle(z, x, y, -z),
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
        return jaxmc.umot(key, medium, *beams(), n_photons)

    run_noisy(options, forward, exact, 0.01 * exact, budget=2e7)


def main() -> None:
    parser = parser_of(plain, blurred, noisy, limited_view, gain, scattering, umot)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--strength", type=float, help="default: chosen by the fit")
    parser.add_argument(
        "--more", type=Path, help="stored fluences: bottom, one_mus_0 and one_mus_1"
    )
    options = parser.parse_args()
    options.strength = options.strength or "auto"
    jaxmc.use_all_cores()
    run_chosen(options)


if __name__ == "__main__":
    main()
