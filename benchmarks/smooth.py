"""Smooth skin, beside exact surfaces and its own staircase.

python benchmarks/smooth.py balls tilted speed
"""

import time
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from choosing import parser_of, run_chosen

import jaxmc

# Radius, mua, mus, n and the beam's radius; then the absorbed and the specular power,
# from a separate program in C with an exact sphere.
BALLS = (
    ((10, 0.02, 1, 1.4, 8), (0.3203, 0.0327)),
    ((10, 0.01, 1, 1.0, 8), (0.1184, 0)),
    ((8, 0.05, 2, 1.33, 5), (0.3953, 0.0210)),
)


def skins(distance: np.ndarray) -> dict[str, dict[str, Any]]:
    return {
        "staircase": {"outside": distance > 0},
        "from a mask": {"outside": distance > 0, "smooth": True},
        "from a distance": {"signed_distance": distance},
    }


def ball(case: tuple[float, ...], shift: Any = 0.0) -> tuple[dict[str, Any], Any]:
    radius, mua, mus, n, beam = case
    side = int(2 * radius + 4)
    center = side / 2 + np.zeros(3) + shift
    points = np.moveaxis(np.indices((side,) * 3) + 0.5, 0, -1)
    media = {
        name: jaxmc.Volume(spacing=1.0, mua=mua, mus=mus, g=0.0, n=n, **skin)
        for name, skin in skins(
            np.linalg.norm(points - center, axis=-1) - radius
        ).items()
    }
    return media, jaxmc.Disk((*center[:2], 0), radius=beam)


def balls(options: Any) -> None:
    """The absorbed power, with the center on a corner, a center and anywhere."""
    for case, (absorbed, specular) in BALLS:
        print(f"  {case}, whose specular power is {specular}")
        scenes = [ball(case, shift) for shift in (0, 0.5, (0.1, 0.3, 0.7))]
        for name in scenes[0][0]:
            key = jax.random.key(0)
            found = [jaxmc.simulate(key, x[name], beam, 5e5) for x, beam in scenes]
            errors = (f"{x.absorbed / absorbed - 1:+.1%}" for x in found)
            print(f"    {name:16}", *errors, f"specular {found[0].specular:.4f}")


def tilted(options: Any) -> None:
    """A half-space's reflectance and three fibers, over those of a slab."""
    optics, apart = {"mua": 0.05, "mus": 1.0, "g": 0.0, "n": 1.4}, (3, 6, 9)

    def seen(medium: Any, beam: Any, tips: Any, key: Any, n: Any) -> Any:
        fibers = jaxmc.FiberDetector(tips, radius=1.5)
        light = jaxmc.simulate(key, medium, beam, n, tallies=fibers)
        return jnp.append(1 - light.absorbed - light.specular, light.tallies)

    def measured(*scene: Any) -> Any:
        return jaxmc.mean_and_error(jax.random.key(0), partial(seen, *scene), 4e6)

    slab = jaxmc.Slab(thickness=1e8, **optics)
    expected, _ = measured(slab, jaxmc.Pencil(), [(x, 0, 0) for x in apart])
    points, center = np.moveaxis(np.indices((60,) * 3) + 0.5, 0, -1), (30.2, 30, 25.1)
    for degrees in 20, 45:
        sine, cosine = np.sin(np.radians(degrees)), np.cos(np.radians(degrees))
        inward, along = np.array([sine, 0, cosine]), np.array([cosine, 0, -sine])
        tips = [center + x * along for x in apart]
        for name, skin in skins(-(points - center) @ inward).items():
            medium = jaxmc.Volume(spacing=1.0, **optics, **skin)
            beam = jaxmc.Pencil(center - 5 * inward, inward)
            found, error = measured(medium, beam, tips)
            pairs = zip(found / expected - 1, error / expected, strict=True)
            print(
                f"  {degrees}°, {name:16}", *(f"{x:+.1%} ± {e:.1%}" for x, e in pairs)
            )


def speed(options: Any) -> None:
    """The time of each ball from a mask, over that of its staircase."""
    for case, _ in BALLS:
        media, beam = ball(case)
        seconds = np.zeros((6, 2))
        for repeat, which in np.ndindex(seconds.shape):
            medium, began = list(media.values())[which], time.perf_counter()
            jaxmc.fluence(jax.random.key(0), medium, beam, 1e6).block_until_ready()
            seconds[repeat, which] = time.perf_counter() - began
        print(f"  {np.median(seconds[1:, 1] / seconds[1:, 0]):.2f} times")


def main() -> None:
    parser = parser_of(balls, tilted, speed)
    options = parser.parse_args()
    jaxmc.use_all_cores()
    run_chosen(options)


if __name__ == "__main__":
    main()
