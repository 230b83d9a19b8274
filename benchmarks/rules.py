"""What each rule of the solver is worth: the scoreboard of `fits.py` without it.

    python benchmarks/rules.py cheap --seeds 700 710
    python benchmarks/rules.py light --seeds 700 703

The settings are traced, so a kind compiles once for all rules.
"""

import collections
import math
import time
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from fit_kinds import KINDS
from fits import chosen, draw, judged, parser_of, solve, summary

from jaxmc._methods.levenberg_marquardt import LevenbergMarquardt
from jaxmc._methods.settings import Settings

# The value of each setting that switches its rule off.
OFF = {
    "far": math.inf,
    "knee": 0.0,
    "faint": math.inf,
    "scale_memory": 0.0,
    "own_size": 1e-20,
    "jitter": math.inf,
    "significance": math.inf,
    "first_radius": 1e6,
    "longest_move": 1e6,
    "toward_bound": 1.0,
    "correction": 0.0,
    "shaded": -math.inf,
    "norm_test": 0.0,
    "growth": 1.0,
    "pooling": 1e-20,
    "patience": 0.0,
    "differences": 0,
}


def with_settings(function: Any) -> Any:
    """Of `(settings, *arguments)`. `differences` shapes the program, so is static."""

    @partial(jax.jit, static_argnums=1)
    def traced(settings: Settings, differences: int, *arguments: Any) -> Any:
        changed = settings._replace(differences=differences)
        type.__setattr__(LevenbergMarquardt, "_settings", changed)
        return function(*arguments)

    def call(settings: Settings, *arguments: Any) -> Any:
        arrays = jax.tree.map(jnp.asarray, settings)
        return traced(arrays, settings.differences, *arguments)

    return call


def main() -> None:
    parser = parser_of(__doc__)
    parser.add_argument("--rules", nargs="+", choices=OFF, default=list(OFF))
    options = parser.parse_args()
    variants = {"all rules": Settings()}
    variants |= {f"no {x}": Settings(**{x: OFF[x]}) for x in options.rules}
    rows = collections.defaultdict(list)
    for name in chosen(options.kinds):
        cases = [draw(name, seed, options.data) for seed in range(*options.seeds)]
        fit, usable = with_settings(partial(solve, KINDS[name], [])), {}
        for label, settings in variants.items():
            if not (settings.differences or KINDS[name].has_light):
                settings = Settings()  # which is the same, and compiled
            found = []
            for case in cases:
                began = time.perf_counter()
                row = judged(case, fit(settings, case))
                found.append(row | {"seconds": time.perf_counter() - began})
            usable[label] = sum(row["verdict"] == "usable" for row in found)
            rows[label] += found
        changed = {k: x for k, x in usable.items() if x != usable["all rules"]}
        print(f"{name}: {usable['all rules']} usable; {changed}", flush=True)
    for label, found in rows.items():
        print(summary(label, found))


if __name__ == "__main__":
    main()
