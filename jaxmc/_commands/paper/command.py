"""The command's options, its printed table and its files."""

import argparse
import importlib.util
import json
import math
import sys
from collections.abc import Callable
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import jax
import numpy as np
from tqdm import tqdm

from .descent import Outcome, descend
from .experiments import EXPERIMENTS, Setup, preconditioned

_OVERRIDES = ("budget", "lipschitz", "gamma", "test_every", "repeats")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("experiment", choices=EXPERIMENTS)
    add(
        "--only",
        type=int,
        nargs="+",
        metavar="N",
        help="run only these descents: strategies 1 to 3, or cells 1 to 9 by rows",
    )
    add("--seed", type=_whole(0, 2**32 - 1), default=0, help="default: 0")
    add(
        "--budget",
        type=_whole(1, 10**11),
        help="photons for the steps of each descent; tests are extra, but for "
        "--preconditioned",
    )
    add("--lipschitz", type=_positive, help="the constant L in the step size")
    add("--gamma", type=_positive, help="the largest V that passes a test")
    add("--test-every", type=_whole(1, 10**9), help="steps from one test to the next")
    add("--repeats", type=_whole(2, 10**4), help="gradients in a test")
    add(
        "--preconditioned",
        action="store_true",
        help="take Gauss-Newton steps on the unbiased loss and average them, with one "
        "set of settings and the tests charged to the budget",
    )
    add(
        "--unbiased",
        action="store_true",
        help="multiply two independent residuals, where the paper squares one",
    )
    add(
        "--output",
        type=Path,
        default=Path("jaxmc-paper"),
        help="folder for results and figures (default: %(default)s)",
    )
    add("--overwrite", action="store_true", help="replace earlier results")


def run(args: argparse.Namespace) -> int:
    """Runs an experiment. Returns 0, 1 if a descent diverged, or 2 for bad options."""
    figure_path = args.output / f"{args.experiment}.png"
    try:
        setups = _chosen_setups(args)
        paths = {n: args.output / f"{args.experiment}-{n}.npz" for n in setups}
        for path in (*paths.values(), figure_path):
            if path.exists() and not args.overwrite:
                raise ValueError(f"{path} exists: pass --overwrite or another --output")
        args.output.mkdir(parents=True, exist_ok=True)
    except (ValueError, OSError) as error:
        print(f"jaxmc paper: {error}", file=sys.stderr)
        return 2

    print("The phantom is a stand-in: the paper shows its own only in a figure.")
    outcomes = []
    for number, setup in setups.items():
        print(f"\n{number}. {setup.label}, L {setup.lipschitz:g}", flush=True)
        outcomes.append(_descend_with_progress(args.seed, setup))
        _save(paths[number], outcomes[-1], args.seed)
        print(_summary(outcomes[-1]), flush=True)
    if importlib.util.find_spec("matplotlib"):
        from .figure import save_figure

        save_figure(figure_path, outcomes)
        print(f"\nResults and the figure are in {args.output}")
    else:
        print(f"\nResults are in {args.output}; install matplotlib for a figure.")
    return int(any(_diverged(outcome) for outcome in outcomes))


def _chosen_setups(args: argparse.Namespace) -> dict[int, Setup]:
    setups = dict(enumerate(EXPERIMENTS[args.experiment], start=1))
    changes = {x: getattr(args, x) for x in _OVERRIDES if getattr(args, x) is not None}
    chosen = {}
    for number in args.only or setups:
        if number not in setups:
            raise ValueError(f"--only takes 1 to {len(setups)} here, not {number}")
        setup = replace(setups[number], unbiased=args.unbiased)
        setup = preconditioned(setup) if args.preconditioned else setup
        setup = chosen[number] = replace(setup, **changes)
        if setup.budget < setup.first_photons:
            raise ValueError(f"--budget is less than a step, {setup.first_photons}")
    return chosen


def _descend_with_progress(seed: int, setup: Setup) -> Outcome:
    with tqdm(
        total=setup.budget, unit=" photons", unit_scale=True, leave=False, disable=None
    ) as bar:

        def report(photons: int, error: float) -> None:
            bar.set_postfix_str(f"F_mua {error:.2e}", refresh=False)
            bar.update(photons - bar.n)

        return descend(jax.random.key(np.uint32(seed)), setup, report)


def _diverged(outcome: Outcome) -> bool:
    first = outcome.phantom.error(outcome.setup.start)
    return not outcome.history["error"][-1] <= first


def _summary(outcome: Outcome) -> str:
    def line(who: str, steps: int, cost: float, error: float) -> str:
        return f"   {who}  {steps:6d} steps  F_S {cost:.2e}  F_mua {error:.2e}"

    costs, errors = outcome.history["sampled_cost"], outcome.history["error"]
    lines = [line("jaxmc", len(errors), costs[-1], errors[-1])]
    if outcome.setup.published:
        lines.append(line("paper", *outcome.setup.published))
    lines.append(
        f"   photons: {outcome.step_photons:,} in steps, "
        f"{outcome.step_photons + outcome.test_photons:,} with the tests; "
        f"last |S| {outcome.history['photons'][-1]:,.0f}"
    )
    if _diverged(outcome):
        lines.append("   This descent ended further from the truth than it began.")
    return "\n".join(lines)


def _save(path: Path, outcome: Outcome, seed: int) -> None:
    arrays: dict[str, Any] = {
        "settings": json.dumps({**asdict(outcome.setup), "seed": seed}),
        "mua": outcome.mua,
        "modeled_data": outcome.modeled_data,
        "step_photons": outcome.step_photons,
        "test_photons": outcome.test_photons,
        **outcome.history,
    }
    np.savez(path, **arrays)


def _float_or_nan(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return math.nan


def _whole(least: int, most: int) -> Callable[[str], int]:
    def parse(text: str) -> int:
        number = _float_or_nan(text)
        if not (least <= number <= most and number.is_integer()):
            raise argparse.ArgumentTypeError(
                f"must be a whole number from {least} to {most:,}, not {text}"
            )
        return int(number)

    return parse


def _positive(text: str) -> float:
    number = _float_or_nan(text)
    if not 0 < number < math.inf:
        raise argparse.ArgumentTypeError(f"must be a positive number, not {text}")
    return number
