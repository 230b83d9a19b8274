"""`jaxmc.pmcx.run` beside pmcxcl's, with the same settings.

    python benchmarks/stand_in.py PATH/TO/pmcxcl/bin/python

Each program runs a scene in 12 parts, whose spread gives the errors. z is a difference
in standard errors: noise alone gives a root mean square of 1.05.
"""

import argparse
from typing import Any

import numpy as np
import peers

import jaxmc

PARTS = 12
_MCX_CL = """
import json, numpy as np, pmcxcl
settings, found = json.load(open("in.json")), {}
settings["vol"] = np.asfortranarray(np.load("labels.npy"))
if "srcpattern" in settings:
    settings["srcpattern"] = np.asfortranarray(settings["srcpattern"], np.float32)
for seed in range(1, settings.pop("parts") + 1):
    result = pmcxcl.run(settings | {"seed": seed, "optlevel": 0})
    found |= {f"{name} {seed}": result[name] for name in ("flux", "detp")}
np.savez("out.npz", **found)
"""
_SHARED: dict[str, Any] = {
    "nphoton": 100_000,
    "prop": [[0, 0, 1, 1], [0.02, 1.5, 0.3, 1.37], [0.06, 3, 0.6, 1.45]],
    **{
        "tstart": 0,
        "tend": 4e-10,
        "tstep": 2e-10,
        "issrcfrom0": 1,
        "srcdir": [0, 0, 1],
    },
}


def scenes() -> dict[str, tuple[np.ndarray, dict[str, Any]]]:
    x, y, z = np.indices((20, 18, 14)) + 0.5
    radius = np.sqrt((x - 10) ** 2 + (y - 9) ** 2 + (z - 9) ** 2)
    layers, head = 1 + (z > 3), (radius < 8).astype(int) + (radius < 5)
    on_ball = {"srctype": "disk", "srcparam1": [2, 0, 0, 0], "srcpos": [10, 9, 0.5]}
    on_ball |= {"detpos": [[15, 9, 3, 2], [10, 17, 9, 3]]}
    pattern = np.zeros((3, 4, 2))
    pattern[0, 1, 0] = pattern[2, 3, 1] = 1
    return {
        "layers of 0.8 mm, from the corner (1, 1, 1)": (
            layers,
            {"unitinmm": 0.8, "issrcfrom0": 0, "srcpos": [8.5, 10.5, 1]}
            | {"detpos": [[12, 10, 1, 1.5], [16, 10, 1, 2]]},
        ),
        "a disk in the air over a box with a sphere in it": (
            np.where((z > 3) & (x > 2), 1 + (radius < 4), 0),
            on_ball,
        ),
        # MCX-CL 0.4.0 misses some photons that leave a reflecting staircase.
        "the same on a ball": (head, on_ball),
        "a buried pattern3d, no reflection": (
            layers,
            {"srctype": "pattern3d", "srcparam1": [3, 4, 2, 0], "srcpos": [8, 7, 4]}
            | {"srcpattern": pattern.tolist(), "isreflect": 0}
            | {"detpos": [[6, 9, 0, 2], [20, 9, 6, 3]]},
        ),
    }


def readings(flux: np.ndarray, detp: np.ndarray, settings: dict[str, Any]) -> list[Any]:
    """The flux in blocks of 2^3 voxels, each detector's weight, and its mean paths."""
    paths = detp[1:].T * settings.get("unitinmm", 1)
    weights = np.exp(-paths @ np.array(settings["prop"])[1:, 0])
    seen = weights * (detp[0] == np.array([[1], [2]]))
    blocks = flux.reshape(10, 2, 9, 2, 7, 2, -1).sum((1, 3, 5))
    return [blocks, seen.sum(1), seen @ paths / seen.sum(1, keepdims=True)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("python", help="that of an environment with pmcxcl")
    python, seeds = parser.parse_args().python, range(1, PARTS + 1)
    jaxmc.use_all_cores()
    for name, (labels, own) in scenes().items():
        settings, labels = _SHARED | own, labels.astype(np.uint8)
        found = peers.run_pmcxcl(python, _MCX_CL, settings | {"parts": PARTS}, labels)
        theirs = [
            readings(found[f"flux {i}"], found[f"detp {i}"], settings) for i in seeds
        ]
        runs = (jaxmc.pmcx.run(settings, vol=labels, seed=seed) for seed in seeds)
        ours = [readings(run["flux"], run["detp"], settings) for run in runs]
        print(name)
        for i, what in enumerate(("flux", "weights", "mean paths")):
            a, b = (
                np.array([run[i] for run in each], float) for each in (ours, theirs)
            )
            used = (a > 0).all(0) & (b > 0).all(0)
            errors = np.sqrt((a.var(0, ddof=1) + b.var(0, ddof=1)) / PARTS)[used]
            scores = (a.mean(0) - b.mean(0))[used] / errors
            print(
                f"  {what}: z is {np.sqrt(np.mean(scores**2)):.2f} r.m.s. and "
                f"{np.abs(scores).max():.1f} at most, of {used.sum()}; the sums' "
                f"ratio is {a.sum() / b.sum():.4f}",
                flush=True,
            )


if __name__ == "__main__":
    main()
