"""Records and tables.

    python benchmarks/reuse.py reweighting cost correlation skin
    python benchmarks/reuse.py image --vts FILE
    python benchmarks/reuse.py pdms --iad FILE

Lengths are in mm. Run one at a time where it prints a time.
"""

import time
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import skin as two_layers
import spectra
from choosing import parser_of, run_chosen

import jaxmc

jaxmc.use_all_cores()
KEY, BEAM = jax.random.key(0), jaxmc.Pencil()


def seconds(function: Any) -> tuple[float, Any]:
    began = time.perf_counter()
    result = jax.block_until_ready(function())
    return time.perf_counter() - began, result


def report(table: jaxmc.Table, made: float, fit: jaxmc.Fit, fitted: float) -> None:
    good = (fit.status == "converged").sum()
    print(f"  {table} in {made:.0f} s; {good:,} converged in {fitted:.0f} s more")


def reweighting(options: Any) -> None:
    """Three layers under four rings, at ten times the recorded absorption."""
    mua, rings = jnp.array([0.2, 0.05, 0.1]), jaxmc.Reflectance(radii=[0, 1, 2, 4, 8])

    def slab(mua: Any) -> jaxmc.Slab:
        return jaxmc.Slab(thickness=[0.2, 1, 20], mua=mua, mus=[8, 5, 6], g=0.8, n=1.4)

    @jax.jit
    def direct(key: Any, n: Any) -> Any:
        def signal(mua: Any) -> Any:
            return (jaxmc.simulate(key, slab(mua), BEAM, n, tallies=rings).tallies,) * 2

        return jax.jacrev(signal, has_aux=True)(mua)

    def reused(record: jaxmc.Record) -> Any:
        return -record.mean_path(mua) * record.measure(mua)[:, None], record.measure(
            mua
        )

    record = jaxmc.record(KEY, slab(mua / 10), BEAM, 2e6, rings, capacity=2e6)
    found = reused(record), record.standard_error(reused)
    expected = jaxmc.mean_and_error(jax.random.key(1), direct, 2e6)
    for name, a, error, b, other in zip(
        ("slopes", "values"), *found, *expected, strict=True
    ):
        scores = np.abs(a - b) / np.hypot(error, other)
        print(
            f"  {name}: {np.sqrt(np.mean(scores**2)):.1f} errors off r.m.s., "
            f"{scores.max():.1f} at most; the median error is "
            f"{np.median(error / abs(a)):.2%}"
        )


def cost(options: Any) -> None:
    """Recording in eight regions, over a plain run with the same detector."""
    mua = np.linspace(0.01, 0.03, 8)
    slab = jaxmc.Slab(thickness=np.full(8, 2.0), mua=mua, mus=5.0, g=0.8, n=1.4)
    labels = np.broadcast_to(np.arange(40) // 5, (60, 60, 40))
    box = jaxmc.Volume.from_labels(labels, spacing=1.0, mua=mua, mus=1.0, g=0.0, n=1.4)
    fibers = jaxmc.FiberDetector([(40, 30, 0), (50, 30, 0)], radius=1.5)
    cases = {
        "a slab's whole reflectance": (slab, jaxmc.Reflectance(), None, None),
        "fibers on a volume": (box, fibers, labels, None),
        "the same, guided": (box, fibers, labels, "auto"),
    }
    for name, (medium, tally, regions, importance) in cases.items():
        scene = KEY, medium, BEAM, 1e6
        runs = (
            partial(
                jaxmc.record, *scene, tally, regions=regions, importance=importance
            ),
            partial(jaxmc.simulate, *scene, tallies=tally, importance=importance),
        )
        times = np.array([[seconds(run)[0] for run in runs] for _ in range(6)])[1:]
        ratio, plain = np.median([times[:, 0] / times[:, 1], times[:, 1]], 1)
        print(f"  {name}: {ratio:.2f} times {plain:.1f} s")


def correlation(options: Any) -> None:
    """At 15 mm in a half-space, beside correlation diffusion. Times are in seconds."""
    mua, reduced, n, flow = 0.01, 1.0, 1.4, 1e-6
    k, delays = 2 * np.pi * n / 785e-6, np.geomspace(1e-7, 1e-3, 41)
    tissue = jaxmc.Slab(thickness=1e8, mua=mua, mus=5 * reduced, g=0.8, n=n)
    fiber = jaxmc.FiberDetector((15, 0, 0), radius=0.5)
    record = jaxmc.record(KEY, tissue, BEAM, 3e6, fiber)

    # The fluence with an extrapolated boundary, and an effective reflection of 0.493.
    diffusivity, depth = 1 / (3 * reduced), 1 / reduced
    near, far = np.hypot(15, [depth, depth + 4 * diffusivity * 1.493 / 0.507])
    decay = np.sqrt(
        (mua + 2 * reduced * k**2 * flow * np.append(0, delays)) / diffusivity
    )
    fields = np.exp(-decay * near) / near - np.exp(-decay * far) / far
    theory = fields[1:] / fields[0]

    def g1(flow: Any) -> Any:
        squares = 6 * flow * delays[:, None]
        return record.correlation(mua, wavenumber=k, mean_square_displacement=squares)

    fit = jaxmc.curve_fit(g1, theory, flow / 5, noise=0.01)
    print(
        f"  {len(record):,} photons; g1 is at most "
        f"{np.abs(g1(flow) - theory).max():.3f} from theory, and a fit's "
        f"flow {fit.params / flow - 1:+.1%} off: {fit.status}"
    )


def image(options: Any) -> None:
    """10,000 pixels at two spatial frequencies."""
    frequencies = np.array([0.0, 0.2])
    tally = jaxmc.SpatialFrequencyReflectance(frequencies)

    def forward(key: Any, p: Any, n: Any) -> Any:
        tissue = jaxmc.Slab(thickness=1e8, mua=p[0], mus=p[1] / 0.2, g=0.8, n=1.4)
        return jaxmc.simulate(key, tissue, BEAM, n, tallies=tally).tallies

    truths = np.array([(a, s) for a in (0.01, 0.03, 0.1) for s in (0.7, 1.2, 2.0)])
    direct = jax.jit(forward)
    data = [direct(jax.random.key(i + 1), x, 2_000_000) for i, x in enumerate(truths)]
    if options.vts:
        other = np.load(options.vts)
        edges, rows = other["t_edges"], np.searchsorted(other["fx"], frequencies - 1e-6)
        for mua in 0.01, 0.03, 0.1:
            rate = mua * 299.792458 / 1.4
            data.append(
                other["r_of_fx_and_t"][rows].real
                @ -np.diff(np.exp(-rate * edges))
                / rate
            )
            truths = np.vstack([truths, (mua, 1.0)])
    pixels = np.resize(np.float32(data), (10_000, 2))
    jax.clear_caches()

    box = np.array([0.005, 0.5]), np.array([0.2, 3.0])
    made, table = seconds(lambda: jaxmc.tabulate(KEY, forward, *box, 5e6))

    def one(pixel: Any) -> jaxmc.Fit:
        return jaxmc.curve_fit(table, pixel, [0.02, 1.0], bounds=box, noise=0.002)

    fitted, fit = seconds(lambda: jax.jit(jax.vmap(one))(pixels))
    errors = 100 * np.abs(fit.params[: len(truths)] / truths - 1)
    report(table, made, fit, fitted)
    print(
        f"  mua and musp are at most {errors[:9].max(0).round(1)} % off for direct runs"
    )
    if options.vts:
        print(
            f"  and {errors[9:].max(0).round(1)} % for the Virtual Tissue Simulator's"
        )


def skin(options: Any) -> None:
    """The skin of `skin.py`, seen by fibers of 0.4 mm and NA 0.22 at 60 wavelengths."""
    probe = {"radius": 0.2, "numerical_aperture": 0.22}
    fibers = jaxmc.FiberDetector([(0.5, 0, 0), (1.0, 0, 0), (1.5, 0, 0)], **probe)

    def forward(key: Any, p: Any, n: Any) -> Any:
        mus = p[2] / (1 - two_layers.G)
        layers = jaxmc.Slab(
            thickness=[0.08, 50.0], mua=p[:2], mus=mus, g=two_layers.G, n=1.4
        )
        return jaxmc.simulate(
            key, layers, jaxmc.Fiber(**probe), n, tallies=fibers
        ).tallies

    box = [0.1, 0.005, 0.5], [8.0, 1.5, 5.0]
    made, table = seconds(lambda: jaxmc.tabulate(KEY, forward, *box, 2e7))
    print(f"  {table} in {made:.0f} s")

    @jax.jit
    def fit(data: Any) -> jaxmc.Fit:
        return jaxmc.curve_fit(
            lambda p: table(two_layers.optics(p[0]), p[1]),
            *(data, (two_layers.START, jnp.zeros(table.n_deviations))),
            bounds=((0, None), (two_layers.UPPER, None)),
            noise=0.02 * data,
            prior=lambda p: p[1],
        )

    truth, direct = two_layers.TRUTH, jax.jit(forward)
    rows = enumerate(two_layers.optics(truth))
    exact = np.stack([direct(jax.random.key(i + 1), x, 500_000) for i, x in rows])
    spectra = np.random.default_rng(0).normal(exact, 0.02 * exact, (21, *exact.shape))
    times, fits = zip(*(seconds(partial(fit, x)) for x in spectra), strict=True)
    bars = np.array([[x.standard_error[0][k] / truth[k] for k in truth] for x in fits])
    scores = (
        np.array([[x.params[0][k] / truth[k] - 1 for k in truth] for x in fits]) / bars
    )
    print(
        f"  {sum(x.status == 'converged' for x in fits)} of {len(fits)} converged, "
        f"each in {np.median(times[1:]):.3f} s after {times[0]:.0f} s of compilation\n"
        f"  {np.sqrt(np.mean(scores**2)):.1f} bars off r.m.s., "
        f"{np.abs(scores).max():.1f} at most; the bars of {list(truth)} are "
        f"{(100 * np.median(bars, 0)).round(1)} %"
    )


def pdms(options: Any) -> None:
    """The measurements of `spectra.py`, through one table over mua, musp and n."""
    rows = np.genfromtxt(options.iad, delimiter=",", names=True)
    lower, upper = {"mua": 0.01, "musp": 0.4}, {"mua": 0.2, "musp": 5.0}

    def forward(key: Any, p: Any, n_photons: Any) -> Any:
        return spectra.on_a_sphere(p[1], key, p[0], n_photons)

    made, table = seconds(
        lambda: jaxmc.tabulate(KEY, forward, (lower, 1.41), (upper, 1.45), 1e7)
    )

    def one(data: Any, n: Any) -> jaxmc.Fit:
        start = {"mua": 0.05, "musp": 1.0}
        return jaxmc.curve_fit(
            lambda p: table((p, n)), data, start, bounds=(lower, upper)
        )

    data = np.stack([rows["measured_reflectance"], rows["measured_transmittance"]], 1)
    fitted, fit = seconds(lambda: jax.jit(jax.vmap(one))(data, rows["n"]))
    report(table, made, fit, fitted)
    for name, found in fit.params.items():
        errors = np.abs(found / rows[f"iad_{name}_per_mm"] - 1)
        middle, largest = np.median(errors), errors.max()
        print(f"  {name} beside iad's: median {middle:.2%}, largest {largest:.2%}")


def main() -> None:
    parser = parser_of(reweighting, cost, correlation, image, skin, pdms)
    parser.add_argument(
        "--vts", type=Path, help="reflectance by spatial frequency and time"
    )
    parser.add_argument("--iad", type=Path, help="the table of `spectra.py measured`")
    options = parser.parse_args()
    if "pdms" in options.experiments and not options.iad:
        parser.error("`pdms` needs --iad")
    run_chosen(options)


if __name__ == "__main__":
    main()
