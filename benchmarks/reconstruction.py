"""Measures how well `reconstruct` recovers known media.

    python benchmarks/reconstruction.py qpat umot        # see --help for the others

Each fit prints a line as it ends. `--cores` calls `jaxmc.use_all_cores()`.
"""

import argparse
import json
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxmc
from jaxmc._commands.phantom import Phantom, load_phantom

DATA = Path(__file__).parents[1] / "tests" / "data"
MEDIA = [(4.0, 0.0), (4.0, 0.9), (40.0, 0.9)]
STARTS = {"qpat": (0.01, 0.2, 1.0), "umot": (0.01, 0.1, 1.0)}


def phantoms(options: Any) -> Iterator[tuple[str, Phantom]]:
    for mus, g in (MEDIA[index] for index in options.media):
        yield f"mus={mus:g} g={g:g}", load_phantom(mus=mus, g=g)


def run(
    label: str, error: Callable[[Any], Any], seed: int, *arguments: Any, **keywords: Any
) -> tuple[jaxmc.Fit, float]:
    began = time.perf_counter()
    key = jax.random.key(seed)
    fit = jaxmc.reconstruct(key, *arguments, progress=False, **keywords)
    seconds, found = time.perf_counter() - began, error(fit.params)
    shown = " ".join(f"{x:.3g}" for x in np.ravel(found))
    print(f"  {label} seed={seed}: {shown} ({fit.status}, {seconds:.0f} s)", flush=True)
    return fit, float(np.max(found))


def slab_fits(options: Any, kind: str, budget: float, starts: Any, seeds: Any) -> None:
    for name, phantom in phantoms(options):
        forward, data = jax.jit(model_of(phantom, kind)), data_of(phantom, kind)
        for start in starts:
            label, init = f"{kind} {budget:g} {name} from {start}", jnp.full(80, start)
            errors = [
                run(label, phantom.error, seed, forward, data, init, budget)[1]
                for seed in seeds
            ]
            print(f"{label}: median F_mua {np.median(errors):.2g}", flush=True)


def model_of(phantom: Phantom, kind: str) -> Callable[..., Any]:
    return lambda key, mua, n_photons: getattr(phantom, kind)(key, mua, n_photons)


def data_of(phantom: Phantom, kind: str) -> np.ndarray:
    return np.asarray(getattr(phantom, f"{kind}_data"))


def qpat(options: Any) -> None:
    """The nine QPAT cells at 2e6 photons."""
    slab_fits(options, "qpat", 2e6, STARTS["qpat"], options.seeds)


def umot(options: Any) -> None:
    """The nine UMOT cells at 2e7 photons."""
    slab_fits(options, "umot", 2e7, STARTS["umot"], options.seeds)


def umot_long(options: Any) -> None:
    """UMOT in each medium at 4e8 photons."""
    slab_fits(options, "umot", 4e8, [0.1], options.seeds[:1])


def adam(options: Any) -> None:
    """Adam with a cosine decay, tuned on the true error of each problem."""
    settings = {"qpat": (2e6, 0.2, (300, 3000)), "umot": (2e7, 0.1, (3000,))}
    for kind in options.kinds:
        budget, start, sizes = settings[kind]
        for name, phantom in phantoms(options):
            forward, data = jax.jit(model_of(phantom, kind)), data_of(phantom, kind)
            problem = forward, data, jnp.full(80, start), budget
            label = f"adam {kind} {name}"
            tried = {
                (rate, size): adam_fit(label, phantom, problem, rate, size, 0)
                for rate in (0.003, 0.01, 0.03)
                for size in sizes
            }
            best = min(tried, key=tried.__getitem__)
            again = [adam_fit(label, phantom, problem, *best, seed) for seed in (1, 2)]
            median = np.median([tried[best], *again])
            print(f"{label}: median F_mua {median:.2g} with {best}", flush=True)


def adam_fit(
    label: str, phantom: Phantom, problem: Any, rate: float, size: int, seed: int
) -> float:
    schedule = optax.cosine_decay_schedule(rate, int(problem[3] / (2 * size)))
    # Relative residuals, as the default method has.
    keywords = {"n_photons": size, "weights": problem[1] ** -2.0}
    label = f"{label} rate={rate} n={size}"
    method = optax.adam(schedule)
    return run(label, phantom.error, seed, *problem, method=method, **keywords)[1]


def noise(options: Any) -> None:
    """Data with 5 % noise: the plain fit, the discrepancy stop and both penalties."""
    phantom = load_phantom(mus=4.0, g=0.0)
    widths = phantom.thickness
    remedies: dict[str, dict[str, Any]] = {
        "plain": {},
        "stop_at_noise": {"stop_at_noise": True},
        "tikhonov": {"penalty": lambda mua: 30 * jaxmc.tikhonov(mua, widths)},
        "total_variation": {
            "penalty": lambda mua: 30 * jaxmc.total_variation(mua, widths)
        },
    }
    for kind in STARTS:
        forward, exact = jax.jit(model_of(phantom, kind)), data_of(phantom, kind)
        for name, keywords in remedies.items():
            errors = []
            for seed in range(3):
                data = np.random.default_rng(seed).normal(exact, 0.05 * exact)
                problem = forward, data, jnp.full(80, 0.1), 1e6
                label = f"{kind} {name}"
                keywords["noise"] = 0.05 * data
                errors.append(run(label, phantom.error, seed, *problem, **keywords)[1])
            print(f"{kind} {name}: median F_mua {np.median(errors):.2g}", flush=True)


def coverage(options: Any) -> None:
    """How often the truth lies within one and two error bars, in QPAT."""
    phantom = load_phantom(mus=4.0, g=0.0)
    forward, exact = jax.jit(model_of(phantom, "qpat")), data_of(phantom, "qpat")
    for level in (0.0, 0.01):
        scores = []
        for seed in range(15):
            data = np.random.default_rng(seed).normal(exact, level * exact)
            problem = forward, data, jnp.full(80, 0.2), 2e5
            stated = level * exact if level else None
            fit, _ = run(f"noise={level}", phantom.error, seed, *problem, noise=stated)
            scores.append(np.abs(fit.params - phantom.mua) / fit.standard_error)
        one, two = (np.mean(np.array(scores) < bars) for bars in (1, 2))
        print(f"noise={level}: {one:.0%} within one bar, {two:.0%} within two")


def dark_layers(options: Any) -> None:
    """200 fits of ten layers, the last of which few photons reach, at `--budget`."""
    truth = jnp.array([0.1, 0.2, 0.1, 0.3, 0.1, 0.2, 0.1, 0.3, 0.1, 0.2])

    def forward(key: Any, mua: Any, n_photons: Any) -> Any:
        slab = jaxmc.Slab(thickness=0.5, mua=mua, mus=10.0, g=0.5, n=1.4)
        return jaxmc.qpat(key, slab, jaxmc.Pencil(), n_photons)

    # The fits take the data as exact, so these must be far better than any fit.
    data = forward(jax.random.key(1), truth, 15 * options.budget)
    problem = forward, data, jnp.full(10, 0.01), options.budget
    keys = jax.random.split(jax.random.key(2), options.fits)
    fit = jax.jit(jax.vmap(lambda key: jaxmc.reconstruct(key, *problem)))(keys)
    bars = np.asarray(fit.standard_error)
    first = [f(100 * bars[:, :4] / truth[:4], 0) for f in (np.median, np.max)]
    scores = np.abs(fit.params - truth)[np.isfinite(bars)] / bars[np.isfinite(bars)]
    print(
        f"{np.mean(fit.status == 'converged'):.1%} converged, and "
        f"{np.isnan(bars).any(1).sum()} have no bars\n"
        f"{np.mean(scores < 2):.1%} of the finite bars hold the truth within two, and "
        f"the worst is {scores.max():.1f} off\n"
        f"median and largest bars of the first four layers, in %: {np.round(first, 1)}"
        f"\n{np.mean((bars[:, :4] < 0.05 * truth[:4]).all(1)):.0%} have all under 5 %\n"
        f"finite bars by layer: {np.isfinite(bars).sum(0)}"
    )


def thickness(options: Any) -> None:
    """Thickness and mua from one slab's reflectance and transmittance."""

    def forward(key: Any, params: Any, n_photons: Any) -> Any:
        slab = jaxmc.Slab(mus=10.0, g=0.8, n=1.4, **params)
        light = jaxmc.simulate(key, slab, jaxmc.Pencil(), n_photons)
        return jnp.stack([light.reflectance, light.transmittance])

    truth = {"thickness": 1.3, "mua": 0.1}
    data = forward(jax.random.key(100), truth, 2e7)
    for seed in options.seeds:
        problem = forward, data, {"thickness": 0.5, "mua": 0.3}, 2e6
        run("thickness, mua", relative_errors(truth), seed, *problem)


def relative_errors(truth: dict[str, Any]) -> Callable[[Any], Any]:
    return lambda found: [
        np.linalg.norm(found[name] - value) / np.linalg.norm(value)
        for name, value in truth.items()
    ]


def two_sides(options: Any) -> None:
    """mua and mus of 10 layers from QPAT with two beams: their relative L2 errors."""
    layers = np.arange(10)
    truth = {
        "mua": np.where(abs(layers - 3.5) < 1, 1.0, 0.4),
        "mus": np.where(abs(layers - 6) < 2, 16.0, 10.0),
    }
    beams = jaxmc.Pencil(), jaxmc.Pencil(position=(0, 0, 1), direction=(0, 0, -1))

    def forward(key: Any, params: Any, n_photons: Any) -> Any:
        slab = jaxmc.Slab(thickness=jnp.full(10, 0.1), g=0.5, **params)
        return [
            jaxmc.qpat(key, slab, beam, n_photons // 2)
            for key, beam in zip(jax.random.split(key), beams, strict=True)
        ]

    data = forward(jax.random.key(100), truth, 20_000_000)
    init = {"mua": np.full(10, 0.2), "mus": np.full(10, 7.0)}
    run("mua, mus", relative_errors(truth), 0, forward, data, init, 1e7)


def oxygenation(options: Any) -> None:
    """Blood and its oxygenation in 20 layers from three wavelengths, with 1 % noise."""
    # Round figures for whole blood near 760, 800 and 850 nm, in 1/cm.
    oxygenated, deoxygenated = jnp.array([3.1, 4.4, 5.7]), jnp.array([8.3, 4.1, 3.7])
    layers = np.arange(20)
    artery, vein = abs(layers - 5) < 2, abs(layers - 13) < 2
    truth = {
        "blood": np.where(artery | vein, 0.3, 0.04),
        "oxygenation": np.select([artery, vein], [0.97, 0.6], 0.75),
    }

    def forward(key: Any, params: Any, n_photons: Any) -> Any:
        def image(key: Any, red: Any, blue: Any, mus: Any) -> Any:
            mua = params["blood"] * (blue + params["oxygenation"] * (red - blue))
            slab = jaxmc.Slab(thickness=jnp.full(20, 0.05), mua=mua, mus=mus, g=0.5)
            return jaxmc.qpat(key, slab, jaxmc.Pencil(), n_photons // 3)

        keys, mus = jax.random.split(key, 3), jnp.array([22.0, 20.0, 18.0])
        return jax.vmap(image)(keys, oxygenated, deoxygenated, mus)

    exact = np.asarray(forward(jax.random.key(100), truth, 6_000_000))
    data = np.random.default_rng(0).normal(exact, 0.01 * exact)
    init = {"blood": np.full(20, 0.1), "oxygenation": np.full(20, 0.5)}
    problem = forward, data, init, 2e6
    error = relative_errors(truth)
    run("blood, oxygenation", error, 0, *problem, bounds=(0, 1), noise=0.01 * data)


def half_space(options: Any) -> None:
    """mua and mus from MCML's radial reflectance: their relative errors."""
    case = json.loads((DATA / "half_space_reflectance.json").read_text())
    rings = jaxmc.Reflectance(radii=case["radii"])

    def forward(key: Any, params: Any, n_photons: Any) -> Any:
        slab = jaxmc.Slab(thickness=1e8, g=case["g"], n=case["n"], **params)
        light = jaxmc.simulate(key, slab, jaxmc.Pencil(), n_photons, tallies=rings)
        return light.tallies

    error = relative_errors({name: case[name] for name in ("mua", "mus")})
    for seed, (mua, mus) in enumerate([(0.3, 100.0), (3.0, 20.0), (0.5, 30.0)]):
        problem = forward, case["reflectance"], {"mua": mua, "mus": mus}, 1e6
        run(f"mua, mus from {mua}, {mus}", error, seed, *problem)


def main() -> None:
    every = (qpat, umot, umot_long, adam, noise, coverage, dark_layers, thickness)
    experiments = {f.__name__: f for f in (*every, two_sides, oxygenation, half_space)}
    parser = argparse.ArgumentParser(
        description="\n".join(f"{k}: {f.__doc__}" for k, f in experiments.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("experiments", nargs="+", choices=experiments)
    parser.add_argument("--cores", action="store_true", help="use all cores")
    parser.add_argument(
        "--media", type=int, nargs="+", default=[0, 1, 2], help=f"indices into {MEDIA}"
    )
    parser.add_argument("--kinds", nargs="+", default=list(STARTS), help="for adam")
    parser.add_argument(
        "--seeds", type=int, nargs="+", default=[0, 1, 2], help="for the cells"
    )
    parser.add_argument("--budget", type=float, default=1e5, help="for dark_layers")
    parser.add_argument("--fits", type=int, default=200, help="for dark_layers")
    options = parser.parse_args()
    if options.cores:
        jaxmc.use_all_cores()
    for name in options.experiments:
        experiments[name](options)


if __name__ == "__main__":
    main()
