"""The light and its gradients, beside adding-doubling and MCX.

python benchmarks/accuracy.py
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from cases import DATA, SLAB, VOLUMES, phantom

import jaxmc

REPEATS = 40
ORDERS = (0, 1, 2, 4, 8, 16)


def repeat(function: Callable[[jax.Array], Any]) -> tuple[np.ndarray, np.ndarray]:
    """The mean and its standard error."""
    keys = jax.random.split(jax.random.key(0), REPEATS)
    runs = np.array([function(key) for key in keys], np.float64)
    return runs.mean(0), runs.std(0, ddof=1) / REPEATS**0.5


def profile_error(found: tuple, expected: Any) -> str:
    """The relative L2 error, and in brackets the part that noise should cause."""
    mean, error = found
    size = np.linalg.norm(expected) / 100
    off, noise = np.linalg.norm(mean - expected), np.linalg.norm(error)
    return f"{off / size:.2f} % ({noise / size:.2f})"


def slab_case(index: int) -> None:
    case, medium = SLAB["cases"][index], phantom(case=index)
    print(f"phantom with mus = {case['mus']}, g = {case['g']}, n = {case['n']}")
    for side, source in [
        ("top", jaxmc.Pencil((0, 0, 0), (0, 0, 1))),
        ("bottom", jaxmc.Pencil((0, 0, 2), (0, 0, -1))),
    ]:
        found = repeat(lambda key, s=source: jaxmc.fluence(key, medium, s, 5e4))
        print(
            f"  from the {side}:",
            profile_error(found, case[f"fluence_lit_from_{side}"]),
        )

    def totals(key: jax.Array) -> tuple:
        light = jaxmc.simulate(key, medium, jaxmc.Pencil(), 5e4)
        return light.reflectance, light.transmittance

    for name, mean, error in zip(
        ("reflectance", "transmittance"), *repeat(totals), strict=True
    ):
        print(f"  {name} {mean:.5f} ± {error:.5f}, against {case[name]:.5f}")

    def measure(optics: tuple, key: jax.Array, n_photons: float, **options: Any) -> Any:
        varied = eqx.tree_at(
            lambda m: (m.mua, m.mus, m.g)[: len(optics)], medium, optics
        )
        light = jaxmc.fluence(key, varied, jaxmc.Pencil(), n_photons, **options)
        return jnp.sum(jnp.array(SLAB["weights"]) * light)

    optics = tuple(jnp.full(80, x) for x in (medium.mua, medium.mus, medium.g))
    means, errors = repeat(lambda key: jax.grad(measure)(optics, key, 1e5))
    for name, *found in zip(("mua", "mus", "g"), means, errors, strict=True):
        print(f"  PathReplay by {name}:", profile_error(found, case["gradient"][name]))
    for order in ORDERS:
        adjoint = jaxmc.AdjointMC(order)
        found = repeat(
            lambda key, a=adjoint: jax.grad(measure)(optics[:1], key, 1e4, adjoint=a)[0]
        )
        print(f"  AdjointMC({order}):", profile_error(found, case["gradient"]["mua"]))


def published_slabs() -> None:
    thin = jaxmc.Slab(thickness=0.02, mua=10, mus=90, g=0.75)
    deep = jaxmc.Slab(thickness=1e8, mua=10, mus=90, g=0, n=1.5)
    for name, medium in [("van de Hulst 1980", thin), ("Giovanelli 1955", deep)]:

        def totals(key: jax.Array, medium: jaxmc.Slab = medium) -> tuple:
            light = jaxmc.simulate(key, medium, jaxmc.Pencil(), 2.5e5)
            return light.specular + light.reflectance, light.transmittance

        (r, t), (dr, dt) = repeat(totals)
        print(f"{name}: reflected {r:.5f} ± {dr:.5f}, transmitted {t:.5f} ± {dt:.5f}")


def volume_case(name: str) -> None:
    medium, source = VOLUMES[name].medium(), VOLUMES[name].source()
    if name == "volume_qpat":
        mean, error = repeat(lambda key: jaxmc.qpat(key, medium, source, 2.5e5))
        with np.load(DATA / "volume_qpat.npz") as mcx:
            z = (mean - mcx["absorbed"]) / np.hypot(error, mcx["standard_error"])
        print(f"{name}: z has mean {z.mean():.2f} and deviation {z.std():.2f}")
        return

    def absorbed(key: jax.Array) -> jax.Array:
        light = jaxmc.simulate(key, medium, source, 5e4)
        return 100 * light.absorbed / (1 - light.specular)

    print("{}: absorbed {:.2f} ± {:.2f} %".format(name, *repeat(absorbed)))


if __name__ == "__main__":
    jaxmc.use_all_cores()
    published_slabs()
    for name in VOLUMES:
        volume_case(name)
    for index in range(len(SLAB["cases"])):
        slab_case(index)
