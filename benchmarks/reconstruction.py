"""How well `reconstruct` recovers the absorption of slabs.

python benchmarks/reconstruction.py qpat dark_layers --cores
python benchmarks/reconstruction.py umot --seeds 0 --cores
"""

import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from choosing import parser_of, run_chosen

import jaxmc
from jaxmc._commands.phantom import Phantom, load_phantom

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


def main() -> None:
    parser = parser_of(qpat, umot, dark_layers)
    parser.add_argument(
        "--media", type=int, nargs="+", default=[0, 1, 2], help=f"indices into {MEDIA}"
    )
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    parser.add_argument("--budget", type=float, default=1e5, help="for dark_layers")
    parser.add_argument("--fits", type=int, default=200, help="for dark_layers")
    parser.add_argument("--cores", action="store_true", help="use all cores")
    options = parser.parse_args()
    if options.cores:
        jaxmc.use_all_cores()
    run_chosen(options)


if __name__ == "__main__":
    main()
