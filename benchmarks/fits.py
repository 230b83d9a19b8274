"""A scoreboard of `reconstruct`, on problems that are drawn at random.

    python benchmarks/fits.py cheap --seeds 700 710
    python benchmarks/fits.py light --seeds 700 703

A seed gives a kind of `fit_kinds.py` its truth, start, noise and units. Ten seeds in a
row share a grouping of the unknowns into arrays, and so compile once. A fit is

  usable  if it converged, all bars hold the truth within four, and each unknown that
          is determined has a bar of at most three times what the noise allows;
  false   if it converged over five bars from the truth.

The noise allows the linear bars at the truth, given the data's noise and that of one
prediction from the whole budget. A positive unknown is determined if that bar is under
a quarter of it, and a problem if all of its unknowns are.
"""

import argparse
import collections
import json
import time
import warnings
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from fit_kinds import KINDS, Kind

import jaxmc

# Budgets for the data, whose own Monte Carlo noise then adds 3 % to ours.
DATA_BUDGETS, BATCHES = 16, 64
# Of an unknown, for the central differences behind the allowed bars.
WIDTH = 0.12


class Reference(NamedTuple):
    """The model at the truth. Complex values are split into their parts."""

    exact: np.ndarray
    slopes: np.ndarray
    draws: np.ndarray  # whose outer products sum to the covariance at the whole budget


def parts(values: Any) -> np.ndarray:
    values = np.asarray(values)
    if np.iscomplexobj(values):
        return np.concatenate([values.real, values.imag], -1).astype(float)
    return values.astype(float)


def with_noise(kind: Kind, size: Any, style: Any) -> Callable[..., Any]:
    """A model without light, with the relative noise `size` at the whole budget.

    In style 0 each datum has its own, in 1 half is common to all, and in 2 it also
    changes with the unknowns, so that one key does not cancel it.
    """

    def forward(key: Any, x: Any, n_photons: Any) -> Any:
        exact, held = kind.model(x), jax.lax.stop_gradient(x.sum())
        word = jax.lax.bitcast_convert_type(held, jnp.uint32)
        key = jax.random.fold_in(key, jnp.where(style[0] == 2, word, 0))
        normal = jax.random.normal(key, (exact.size + 1,))
        normal = jnp.where(style == 0, normal[1:], (normal[1:] + normal[0]) / 2**0.5)
        return exact * (1 + size * jnp.sqrt(kind.budget / n_photons) * normal)

    return forward


def reference(kind: Kind, forward: Any, truth: np.ndarray) -> Reference:
    keys = jax.random.split(jax.random.key(zlib.crc32(truth.tobytes())), BATCHES + 1)
    size = int(kind.budget * DATA_BUDGETS / BATCHES)
    forward = jax.jit(forward)
    batches = np.stack([forward(key, truth, size) for key in keys[1:]])
    draws = parts(batches - batches.mean(0)) * (size / kind.budget / BATCHES) ** 0.5
    if not kind.has_light:
        slopes = parts(jax.jacfwd(kind.model)(truth).T).T
        return Reference(np.asarray(kind.model(truth)), slopes, draws)
    size = int(kind.budget * DATA_BUDGETS / (2 * len(truth)))
    columns = [
        parts(forward(keys[0], truth + h, size) - forward(keys[0], truth - h, size))
        for h in np.diag(WIDTH * truth)
    ]
    return Reference(batches.mean(0), np.stack(columns, 1) / (2 * WIDTH * truth), draws)


def kept(file: Path | None, find: Callable[[], Reference]) -> Reference:
    if file and file.exists():
        return Reference(**np.load(file))
    found = find()
    if file:
        file.parent.mkdir(parents=True, exist_ok=True)
        np.savez(file, **found._asdict())
    return found


def measured(kind: Kind, exact: Any, level: float, rng: Any) -> tuple[Any, Any]:
    """Noisy data, and the deviation of each part."""
    if kind.noise == "poisson":
        return rng.poisson(exact).astype(float), np.sqrt(exact)
    noise = level * abs(exact)
    if kind.noise == "absolute":
        noise = np.full_like(noise, level * abs(exact).max())
    data = exact + noise * rng.normal(size=exact.shape)
    if np.iscomplexobj(exact):
        data = data + 1j * noise * rng.normal(size=exact.shape)
    return data, noise


def allowed_bars(model: Reference, noise: np.ndarray) -> np.ndarray:
    noise = np.resize(noise, len(model.slopes))
    root = (noise**2 + np.sum(model.draws**2, 0)) ** -0.5
    matrix = root[:, None] * model.slopes
    norms = np.linalg.norm(matrix, axis=0)
    response = np.linalg.pinv(matrix / norms, 1e-5) * root / norms[:, None]
    both = np.concatenate([response * noise, response @ model.draws.T], 1)
    return np.linalg.norm(both, axis=1)


def grouping(name: str, seed: int, size: int) -> list[int]:
    """Where to cut the unknowns: nowhere, at one place, or at the last eight."""
    rng = np.random.default_rng([zlib.crc32(name.encode()), seed // 10])
    choices = [], [rng.integers(1, size)], range(max(size - 8, 1), size)
    return list(choices[rng.integers(3)])


class Case(NamedTuple):
    """A problem that was drawn, in the kind's own units.

    Attributes:
        ours: For a kind without light, the size and the style of its noise.
        units: The user's, for each unknown; and `unit` for the data.
    """

    key: Any
    truth: np.ndarray
    start: np.ndarray
    data: np.ndarray
    noise: np.ndarray
    ours: tuple[Any, Any]
    units: np.ndarray
    unit: np.ndarray
    allowed: np.ndarray
    is_determined: np.ndarray


def model_of(kind: Kind, ours: tuple[Any, Any]) -> Callable[..., Any]:
    return kind.model if kind.has_light else with_noise(kind, *ours)


def draw(name: str, seed: int, folder: Path | None) -> Case:
    kind, rng = KINDS[name], np.random.default_rng([seed, zlib.crc32(name.encode())])
    low, high = np.array(kind.ranges, float).T
    is_positive, count = low > 0, len(low)
    shares = rng.uniform(size=(2, count))
    truth = np.where(
        is_positive, low * abs(high / low) ** shares[0], low + (high - low) * shares[0]
    ).astype(np.float32)
    start = np.where(
        is_positive,
        truth * kind.spread ** (2 * shares[1] - 1),
        low + (high - low) * shares[1],
    )
    start = np.minimum(kind.start(start), 0.95 * np.asarray(kind.upper))
    level, share = 10 ** rng.uniform(-2.7, -1.5), 10 ** rng.uniform(-1.3, 0.3)
    style = 0 if kind.has_light else rng.integers(3)
    ours = jnp.array([level * share]), jnp.array([style])
    file = folder / f"{name}_{seed}.npz" if folder else None
    at_truth = kept(file, lambda: reference(kind, model_of(kind, ours), truth))
    data, noise = measured(kind, at_truth.exact, level, rng)
    allowed = allowed_bars(at_truth, noise)
    is_determined = ~is_positive | (allowed < truth / 4)
    is_determined[list(kind.open)] = False
    units = (10 ** rng.uniform(-4, 4, count)).astype(np.float32)
    unit = np.float32([1 if kind.noise == "poisson" else 10 ** rng.uniform(-8, 8)])
    key = jax.random.key(seed)
    return Case(
        key, truth, start, data, noise, ours, units, unit, allowed, is_determined
    )


def solve(kind: Kind, cuts: list[int], case: Case) -> jaxmc.Fit:
    """It works under `jit` too."""
    model, lowest = model_of(kind, case.ours), np.array(kind.ranges)[:, 0]

    def grouped(vector: Any) -> tuple[Any, ...]:
        return tuple(jnp.split(vector * case.units, cuts))

    def forward(key: Any, params: Any, n_photons: Any) -> Any:
        return case.unit * model(key, jnp.concatenate(params) / case.units, n_photons)

    stated = {"poisson": "poisson", "unstated": None}
    return jaxmc.reconstruct(
        *(case.key, forward, case.unit * case.data, grouped(case.start), kind.budget),
        noise=stated.get(kind.noise, case.unit * case.noise),
        bounds=(
            grouped(np.where(lowest > 0, 0, -np.inf)),
            grouped(np.broadcast_to(kind.upper, len(lowest))),
        ),
        progress=False,
    )


def judged(case: Case, fit: jaxmc.Fit) -> dict[str, Any]:
    unknown = [np.full(len(case.truth), np.nan)]
    bars = np.concatenate(fit.standard_error or unknown) / case.units
    with np.errstate(divide="ignore", invalid="ignore"):
        scores = (np.concatenate(fit.params) / case.units - case.truth) / bars
    widths, worst = (bars / case.allowed)[case.is_determined], float(abs(scores).max())
    verdict = str(np.asarray(fit.status))
    if verdict == "converged":
        verdict = "usable" if (widths <= 3).all() else "wide"
        verdict = "false" if not worst <= 5 else "off" if worst > 4 else verdict
    return {
        "verdict": verdict,
        "is_determined": bool(case.is_determined.all()),
        "scores": scores[case.is_determined & np.isfinite(bars)].tolist(),
        "worst": worst,
        "width": float(widths.max(initial=0)),
        "steps": int(np.count_nonzero(fit.history["photons"])),
    }


def trial(name: str, seed: int, folder: Path | None) -> dict[str, Any]:
    case, began = draw(name, seed, folder), time.perf_counter()
    fit = solve(KINDS[name], grouping(name, seed, len(case.truth)), case)
    seconds = time.perf_counter() - began
    return {"kind": name, "seed": seed, **judged(case, fit), "seconds": seconds}


def summary(label: str, rows: list[dict[str, Any]]) -> str:
    """Each converged fit counts once in the spread, however many unknowns it has."""
    good = [row["verdict"] == "usable" for row in rows if row["is_determined"]]
    rest = [row["verdict"] == "usable" for row in rows if not row["is_determined"]]
    squares = [
        np.mean(np.square(row["scores"]))
        for row in rows
        if row["scores"] and row["verdict"] in ("usable", "wide", "off", "false")
    ]
    failures = collections.Counter(
        r["verdict"] for r in rows if r["verdict"] != "usable"
    )
    return (
        f"{label:26} usable {sum(good)}/{len(good)}, undetermined {sum(rest)}/"
        f"{len(rest)}, error over bar {np.sqrt(np.mean(squares or [np.nan])):.2f}, "
        f"{np.median([row['steps'] for row in rows]):.0f} steps, "
        f"{np.median([row['seconds'] for row in rows]):.1f} s {dict(failures) or ''}"
    )


def parser_of(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("kinds", nargs="*", help="names, `light` or `cheap`")
    parser.add_argument("--seeds", type=int, nargs=2, default=[0, 10], help="a range")
    parser.add_argument("--data", type=Path, help="a folder to keep the data in")
    return parser


def chosen(words: list[str]) -> list[str]:
    return [
        name
        for name, kind in KINDS.items()
        if not words or {name, "light" if kind.has_light else "cheap"} & set(words)
    ]


def main() -> None:
    parser = parser_of(__doc__)
    parser.add_argument("--rows", type=Path, help="a file to add each fit's line to")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    rows = []
    for name in chosen(options.kinds):
        found = [trial(name, s, options.data) for s in range(*options.seeds)]
        print(summary(name, found), flush=True)
        rows += found
        if options.rows:
            with options.rows.open("a") as file:
                file.writelines(json.dumps(row) + "\n" for row in found)
    print(summary("all", rows))


if __name__ == "__main__":
    main()
