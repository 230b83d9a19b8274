"""What `importance="auto"` gains, in CPU time to equal noise.

    python benchmarks/faint_light.py fibers forward_scattering gradient deep head bright
    python benchmarks/faint_light.py slab gates umot
    python benchmarks/faint_light.py peer --mcx-cl-python PATH

A cost is the CPU time of a launch, times its relative variance. A guided run's variance
comes from its batches, and its time holds the map's. A plain run would need hours to
show that of a far fiber. But there each photon scores once, so its mean squared weight
is the mean at twice the absorption, which a guided run gives. That leaves out the plain
walk's roulette, so it flatters the plain walk. Compilation is left out.
"""

import time
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import peers
import volumes
from cases import VOLUMES, phantom
from choosing import parser_of, run_chosen

import jaxmc

BEAM = jaxmc.Pencil((25.5, 30.5, 0))
DISTANCES = 10, 20, 30, 40
# From a separate program in C, with splitting.
POWERS = np.array([8.686e-4, 2.673e-5, 1.413e-6, 9.37e-8])
POWER_ERRORS = np.array([0.005, 0.005, 0.006, 0.008]) * POWERS
PATHS = np.array([52.7, 117.3, 184.4, 253.6])
MUA, BATCHES = 0.015, 40


class Runs(NamedTuple):
    """Batches, and the median CPU seconds of one."""

    values: np.ndarray
    seconds: float
    photons: int

    @property
    def mean(self) -> np.ndarray:
        return self.values.mean(0)

    @property
    def error(self) -> np.ndarray:
        return self.values.std(0, ddof=1) / len(self.values) ** 0.5

    @property
    def cost(self) -> np.ndarray:
        return self.seconds * self.values.var(0, ddof=1) / self.mean**2

    @property
    def microseconds(self) -> float:
        return 1e6 * self.seconds / self.photons


def in_turns(
    functions: list[Callable[..., Any]], photons: float, batches: int = BATCHES
) -> list[Runs]:
    """Batch by batch, so that a change in the machine's speed meets all alike."""
    compiled = [jax.jit(function) for function in functions]
    for function in compiled:
        jax.block_until_ready(function(jax.random.key(99), 1000))
    values: list[list[Any]] = [[] for _ in compiled]
    seconds = np.zeros((len(compiled), batches))
    for batch, key in enumerate(jax.random.split(jax.random.key(0), batches)):
        for i, function in enumerate(compiled):
            began = time.process_time()
            values[i].append(np.asarray(function(key, int(photons)), float))
            seconds[i, batch] = time.process_time() - began
    pairs = zip(values, np.median(seconds, 1), strict=True)
    return [Runs(np.array(x), float(each), int(photons)) for x, each in pairs]


def run(function: Callable[..., Any], photons: float, batches: int = BATCHES) -> Runs:
    return in_turns([function], photons, batches)[0]


def both_ways(
    model: Callable[..., Any], photons: float, batches: int = BATCHES
) -> list[Runs]:
    """`model(importance, key, n)`: guided, then plain."""
    return in_turns([partial(model, x) for x in ("auto", None)], photons, batches)


def block(mua: Any = MUA, mus: float = 1.0, g: float = 0.0) -> jaxmc.Volume:
    mua = jnp.broadcast_to(jnp.asarray(mua, float), (90, 60, 40))
    return jaxmc.Volume(spacing=1.0, mua=mua, mus=mus, g=g, n=1.4)


def layered_head(factor: float = 1.0) -> jaxmc.Volume:
    layers = np.repeat(np.arange(4), [10, 2, 4, 24])
    return jaxmc.Volume.from_labels(
        np.broadcast_to(layers, (80, 60, 40)),
        spacing=1.0,
        mua=factor * np.array([0.019, 0.004, 0.02, 0.08]),
        mus=[0.86, 0.001, 1, 4],
        g=0.0,
        n=1.37,
    )


def at(*distances: float) -> jaxmc.FiberDetector:
    return jaxmc.FiberDetector([(25.5 + x, 30.5, 0) for x in distances], radius=1.5)


def seen(
    medium: Any, tally: Any, importance: Any, key: Any, n: Any, beam: Any = BEAM
) -> Any:
    light = jaxmc.simulate(key, medium, beam, n, tallies=tally, importance=importance)
    return light.tallies


def gain_of_exits(medium: Callable[[float], Any], tally: Any, photons: float) -> Runs:
    """`medium` takes a factor on its absorption."""
    guided, plain = both_ways(partial(seen, medium(1.0), tally), photons)
    squares = run(partial(seen, medium(2.0), tally, "auto"), photons, 5).mean
    cost = plain.seconds / plain.photons * (squares / guided.mean**2 - 1)
    print(
        f"  gain {np.round(cost / guided.cost, 1)}; a launch takes "
        f"{guided.microseconds:.1f} us, and a plain one {plain.microseconds:.1f}"
    )
    return guided


def fibers(options: Any) -> None:
    """One fiber at 30 mm, then four at once, with their powers and mean paths."""
    gain_of_exits(lambda x: block(x * MUA), at(30), 1e5)
    found = gain_of_exits(lambda x: block(x * MUA), at(*DISTANCES), 1e5)
    scores = (found.mean - POWERS) / np.hypot(found.error, POWER_ERRORS)
    print(f"  powers {found.mean}, which are {scores.round(1)} errors off")

    def both(key: Any, n: Any) -> Any:
        def power(mua: Any) -> Any:
            return seen(block(mua), at(*DISTANCES), "auto", key, n)

        return jnp.stack(jax.jvp(power, (MUA,), (1.0,)))

    pairs = run(both, 5e4, 20)
    paths = -pairs.mean[1] / pairs.mean[0]
    errors = np.std(-pairs.values[:, 1] / pairs.values[:, 0], 0, ddof=1) / 20**0.5
    print(f"  mean paths {paths.round(1)} +- {errors.round(1)}, against {PATHS}")


def forward_scattering(options: Any) -> None:
    """The fiber at 30 mm, with mus 10 and g 0.9."""
    gain_of_exits(lambda x: block(x * MUA, 10.0, 0.9), at(30), 2.5e4)


def head(options: Any) -> None:
    """The fiber at 30 mm, on a layered head with 2 mm of clear fluid."""
    print(f"  power {gain_of_exits(layered_head, at(30), 1e5).mean}")


def gradient(options: Any) -> None:
    """That of the fiber at 30 mm by mua in ten layers of 4 mm, in both modes.

    A plain photon adds -l w to a layer's, for its path l there. The mean of l^2 w^2 is
    the second derivative at twice the absorption, which comes from differences.
    """

    def power(importance: Any, key: Any, n: Any, mua: Any) -> Any:
        return seen(block(jnp.repeat(mua, 4)), at(30), importance, key, n)[0]

    mua = jnp.full(10, MUA)

    def slopes(mode: Any, importance: Any, key: Any, n: Any) -> Any:
        return mode(partial(power, importance, key, n))(mua)

    @jax.jit
    def slope_in(layer: Any, change: Any) -> Any:
        along = jax.nn.one_hot(layer, 10)
        function = partial(power, "auto", jax.random.key(1), 500_000)
        return jax.jvp(function, (2 * mua + change * along,), (along,))[1]

    squares = (
        np.array([slope_in(i, 0.01) - slope_in(i, -0.01) for i in range(6)]) / 0.02
    )
    for mode, share in (jax.grad, 1 / 2), (jax.jacfwd, 1):
        guided, plain = both_ways(partial(slopes, mode), 1e5)
        variance = (squares - guided.mean[:6] ** 2) / (share * plain.photons)
        own = guided.values.var(0, ddof=1)[:6] * guided.seconds
        gains = plain.seconds * variance / own
        whole = plain.seconds * variance.sum() / own.sum()
        print(f"  {mode.__name__}: gain {whole:.0f}; in six layers {gains.round()}")


def gain_in_cells(model: Callable[..., Any], photons: float) -> tuple[Runs, Runs]:
    """`model(importance, key, n)`. It prints the gain in the mean relative variance."""
    guided, plain = both_ways(model, photons, BATCHES // 2)
    costs = [x.seconds * x.values.var(0) / guided.mean**2 for x in (plain, guided)]
    deepest = [x[..., -x.shape[-1] // 6 :].mean() for x in costs]
    print(
        f"  gain {costs[0].mean() / costs[1].mean():.2f}, and in the last sixth "
        f"{deepest[0] / deepest[1]:.2f}; a launch takes {guided.microseconds:.1f} us, "
        f"and a plain one {plain.microseconds:.1f}"
    )
    return guided, plain


def deep(options: Any) -> None:
    """The fluence down to 30 mm, under a square beam of 12 mm."""
    medium = jaxmc.Volume(
        spacing=0.5, mua=np.full((48, 48, 60), 0.03), mus=1, g=0, n=1.4
    )
    beam = jaxmc.Rectangle((6, 6, 0), (12, 0, 0), (0, 12, 0))
    gain_in_cells(
        lambda x, key, n: jaxmc.fluence(key, medium, beam, n, importance=x), 2e5
    )


def bright(options: Any) -> None:
    """The absorbed and the reflected power of cube60, under the map of its fluence."""
    case = VOLUMES["cube60"]

    def totals(importance: Any, key: Any, n: Any) -> Any:
        light = jaxmc.simulate(
            key, case.medium(), case.source(), n, importance=importance
        )
        return jnp.stack([light.absorbed, light.reflectance])

    # The variance needs many batches, and the time one that is large beside the map's.
    pairs = zip(both_ways(totals, 500, 1000), both_ways(totals, 5e5, 5), strict=True)
    costs = [large.microseconds * small.values.var(0) for small, large in pairs]
    print(f"  {np.round(costs[0] / costs[1], 2)} times dearer")


def slab(options: Any) -> None:
    """The four fibers on a half-space, where symmetry helps the plain walk too."""
    tips = [(x, 0, 0) for x in DISTANCES]
    tally = jaxmc.FiberDetector(tips, radius=1.5)

    def medium(importance: Any, key: Any, n: Any) -> Any:
        tissue = jaxmc.Slab(thickness=1e8, mua=MUA, mus=1.0, g=0.0, n=1.4)
        return seen(tissue, tally, importance, key, n, jaxmc.Pencil())

    guided, plain = both_ways(medium, 1e5)
    scores = (guided.mean - POWERS) / np.hypot(guided.error, POWER_ERRORS)
    print(
        f"  gain {np.round(plain.cost / guided.cost, 1)}; {scores.round(1)} errors off"
    )


def gates(options: Any) -> None:
    """Eight gates to 4 ns, of the fiber at 30 mm on a half-space."""
    fiber = jaxmc.FiberDetector((30, 0, 0), radius=1.5)
    tally = jaxmc.TimeResolved(fiber, edges=np.linspace(0, 4, 9), c=299.792458)
    tissue = jaxmc.Slab(thickness=1e8, mua=MUA, mus=1.0, g=0.0, n=1.4)
    guided, plain = both_ways(partial(seen, tissue, tally, beam=jaxmc.Pencil()), 1e5)
    print(f"  gain {np.round(plain.cost / guided.cost, 1)}")


def umot(options: Any) -> None:
    """The signal in the phantom's slab, and then in the volume of `volumes.py`."""
    beams = jaxmc.Pencil(), jaxmc.Pencil((0, 0, 2), (0, 0, -1))
    gain_in_cells(
        lambda x, key, n: jaxmc.umot(key, phantom(), *beams, n, importance=x), 5e4
    )
    medium = jaxmc.Volume(spacing=0.5, mua=volumes.MUA, mus=volumes.MUS, g=volumes.G)
    lamps = volumes.beams()
    gain_in_cells(
        lambda x, key, n: jaxmc.umot(key, medium, *lamps, n, importance=x), 2e5
    )


_MCX_CL = """
import json, time, numpy as np, pmcxcl
settings = json.load(open("in.json"))
settings["vol"] = np.asfortranarray(np.load("labels.npy"))
pmcxcl.run(settings | {"nphoton": 1000})
seconds = []
for count in 1000, settings["nphoton"]:
    began = time.process_time()
    found = pmcxcl.run(settings | {"nphoton": count})
    seconds.append(time.process_time() - began)
np.savez("out.npz", seconds=seconds[1] - seconds[0], paths=found["detp"][-1])
"""


def peer(options: Any) -> None:
    """The fiber at 30 mm, beside MCX-CL's detected photons."""
    count = 20_000_000
    settings = {
        "nphoton": count,
        "prop": [[0, 0, 1, 1], [MUA, 1, 0, 1.4]],
        **{"isreflect": 1, "issrcfrom0": 1, "issavedet": 1, "issave2pt": 0},
        **{"srcpos": [25.5, 30.5, 0], "srcdir": [0, 0, 1], "savedetflag": "dp"},
        **{"detpos": [[55.5, 30.5, 0, 1.5]], "tstart": 0, "tend": 5e-9, "tstep": 5e-9},
    }
    labels = np.ones((90, 60, 40), np.uint8)
    found = peers.run_pmcxcl(options.mcx_cl_python, _MCX_CL, settings, labels)
    weights = (1 - 1 / 36) * np.exp(-MUA * found["paths"])  # less the specular part
    variance = np.sum(weights**2) / weights.sum() ** 2
    ours = run(partial(seen, block(), at(30), "auto"), 2e5)
    print(
        f"  MCX-CL: {weights.sum() / count:.3g} +- {variance**0.5:.0%} from "
        f"{len(weights)} photons in {found['seconds']:.0f} CPU s\n"
        f"  jaxmc: {ours.mean[0]:.3g} +- {ours.error[0] / ours.mean[0]:.1%} in "
        f"{BATCHES * ours.seconds:.0f} CPU s, a lead of "
        f"{found['seconds'] * variance / ours.cost[0]:.0f}"
    )


def main() -> None:
    parser = parser_of(
        fibers,
        forward_scattering,
        gradient,
        deep,
        head,
        bright,
        slab,
        gates,
        umot,
        peer,
    )
    parser.add_argument("--mcx-cl-python", help="that of an environment with pmcxcl")
    options = parser.parse_args()
    run_chosen(options)


if __name__ == "__main__":
    main()
