"""A scoreboard of `reconstruct`, on problems that are drawn at random.

    python benchmarks/fits.py [KIND ...] --seeds 0 10 --data FOLDER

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
from jaxmc._methods.levenberg_marquardt import LevenbergMarquardt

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


def trial(
    name: str, seed: int, folder: Path | None, method: Any = None
) -> dict[str, Any]:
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
    upper = np.broadcast_to(kind.upper, count)
    start = np.minimum(kind.start(start), 0.95 * upper)
    level, ours = 10 ** rng.uniform(-2.7, -1.5), 10 ** rng.uniform(-1.3, 0.3)
    model = kind.model
    if not kind.has_light:
        model = with_noise(
            kind, jnp.array([level * ours]), jnp.array([rng.integers(3)])
        )
    file = folder / f"{name}_{seed}.npz" if folder else None
    at_truth = kept(file, lambda: reference(kind, model, truth))
    data, noise = measured(kind, at_truth.exact, level, rng)
    allowed = allowed_bars(at_truth, noise)
    is_determined = ~is_positive | (allowed < truth / 4)
    is_determined[list(kind.open)] = False

    units = (10 ** rng.uniform(-4, 4, count)).astype(np.float32)
    unit = np.float32([1 if kind.noise == "poisson" else 10 ** rng.uniform(-8, 8)])
    cuts = grouping(name, seed, count)

    def grouped(vector: np.ndarray) -> tuple[np.ndarray, ...]:
        return tuple(np.split(vector * units, cuts))

    def forward(key: Any, params: Any, n_photons: Any) -> Any:
        return unit * model(key, jnp.concatenate(params) / units, n_photons)

    stated = {"poisson": "poisson", "unstated": None}.get(kind.noise, unit * noise)
    began = time.perf_counter()
    fit = jaxmc.reconstruct(
        *(jax.random.key(seed), forward, unit * data, grouped(start), kind.budget),
        noise=stated,
        bounds=(grouped(np.where(is_positive, 0, -np.inf)), grouped(upper)),
        method=method,
        progress=False,
    )
    bars = np.concatenate(fit.standard_error or [np.full(count, np.nan)]) / units
    with np.errstate(divide="ignore", invalid="ignore"):
        scores = (np.concatenate(fit.params) / units - truth) / bars
    widths, worst = (bars / allowed)[is_determined], float(abs(scores).max())
    verdict = fit.status
    if fit.status == "converged":
        verdict = "usable" if (widths <= 3).all() else "wide"
        verdict = "false" if not worst <= 5 else "off" if worst > 4 else verdict
    return {
        "kind": name,
        "seed": seed,
        "verdict": verdict,
        "is_determined": bool(is_determined.all()),
        "scores": scores[is_determined & np.isfinite(bars)].tolist(),
        "worst": worst,
        "width": float(widths.max(initial=0)),
        "steps": len(fit.history["loss"]),
        "seconds": time.perf_counter() - began,
    }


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


def change_settings(words: list[str]) -> None:
    """Of the solver, to see what a rule is worth."""
    old = LevenbergMarquardt._settings
    pairs = (word.split("=") for word in words)
    new = old._replace(**{k: type(getattr(old, k))(v) for k, v in pairs})
    type.__setattr__(LevenbergMarquardt, "_settings", new)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("kinds", nargs="*", help="names, `light` or `cheap`")
    parser.add_argument("--seeds", type=int, nargs=2, default=[0, 10], help="a range")
    parser.add_argument("--data", type=Path, help="a folder to keep the data in")
    parser.add_argument("--rows", type=Path, help="a file to add each fit's line to")
    parser.add_argument("--set", nargs="+", default=[], help="such as far=inf")
    options = parser.parse_args()
    change_settings(options.set)
    warnings.simplefilter("ignore")
    rows = []
    for name, kind in KINDS.items():
        group = "light" if kind.has_light else "cheap"
        if options.kinds and not {name, group} & set(options.kinds):
            continue
        found = [trial(name, s, options.data) for s in range(*options.seeds)]
        print(summary(name, found), flush=True)
        rows += found
        if options.rows:
            with options.rows.open("a") as file:
                file.writelines(json.dumps(row) + "\n" for row in found)
    print(summary("all", rows))


if __name__ == "__main__":
    main()
