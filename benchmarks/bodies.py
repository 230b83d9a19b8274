"""A sphere in air beside MCX-CL, and the cost of compiling many sources.

python benchmarks/bodies.py [--mcx-cl-python PATH]
"""

import argparse
import os
import time

import jax
import numpy as np
import peers

import jaxmc

SIDE, RADIUS, BLOCK = 30, 12, 3
TISSUE = {"mua": 0.02, "mus": 2.0, "g": 0.5, "n": 1.37}
BEAM = (11.5, 17.5, 0.0)  # off the axis, and in the air
INSIDE = np.linalg.norm(np.indices((SIDE,) * 3) - (SIDE - 1) / 2, axis=0) <= RADIUS
REPEATS, PHOTONS, GATE = 20, 25_000, 1e-8

_MCX_CL = """
import json, numpy as np, pmcxcl
settings = json.load(open("in.json"))
settings["vol"] = np.asfortranarray(np.load("labels.npy"))
seeds = range(1, 1 + settings.pop("repeats"))
np.savez("out.npz", flux=[pmcxcl.run(settings | {"seed": s})["flux"] for s in seeds])
"""


def sphere() -> jaxmc.Volume:
    return jaxmc.Volume(spacing=1, outside=~INSIDE, **TISSUE)


def in_blocks(runs: np.ndarray) -> np.ndarray:
    blocks = runs.reshape(len(runs), *[SIDE // BLOCK, BLOCK] * 3).sum((2, 4, 6))
    return blocks.reshape(len(runs), -1)


def beside_mcx_cl(python: str) -> None:
    lights = [
        jaxmc.simulate(key, sphere(), jaxmc.Pencil(BEAM), PHOTONS)
        for key in jax.random.split(jax.random.key(0), REPEATS)
    ]
    # MCX leaves out the specular loss.
    ours = np.array([light.fluence / (1 - light.specular) for light in lights], float)
    settings = {
        "nphoton": PHOTONS,
        "repeats": REPEATS,
        "prop": [[0, 0, 1, 1], list(TISSUE.values())],
        "srcpos": BEAM,
        "srcdir": [0, 0, 1],
        **{"isreflect": 1, "isspecular": 0, "issrcfrom0": 1, "issavedet": 0},
        **{"tstart": 0, "tend": GATE, "tstep": GATE, "optlevel": 0},
    }
    flux = peers.run_pmcxcl(python, _MCX_CL, settings, np.uint8(INSIDE))["flux"]
    theirs = GATE * flux[..., 0].astype(float) * INSIDE
    for name, runs in (("jaxmc", ours), ("MCX-CL", theirs)):
        absorbed = 100 * TISSUE["mua"] * runs.sum((1, 2, 3))
        error = absorbed.std(ddof=1) / REPEATS**0.5
        print(f"{name} absorbs {absorbed.mean():.2f} ± {error:.2f} %")
    ours, theirs = in_blocks(ours), in_blocks(theirs)
    error = np.sqrt((ours.var(0, ddof=1) + theirs.var(0, ddof=1)) / REPEATS)
    scores = (ours.mean(0) - theirs.mean(0))[error > 0] / error[error > 0]
    print(
        f"{len(scores)} blocks of {BLOCK}³ voxels differ by "
        f"{np.sqrt(np.mean(scores**2)):.2f} standard errors r.m.s., and "
        f"{abs(scores).max():.1f} at most"
    )


def first_calls() -> None:
    """CPU seconds. The first row also loads the compiler, and is left out."""
    for count in (2, 1, 64):
        jax.clear_caches()
        beams = [jaxmc.Disk((13 + i / 16, 15, 0), radius=1) for i in range(count)]
        start = time.process_time()
        source = beams if count > 1 else beams[0]
        jaxmc.fluence(jax.random.key(0), sphere(), source, 64).block_until_ready()
        if count != 2:
            print(f"First call with {count} disks: {time.process_time() - start:.1f} s")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--mcx-cl-python", type=os.path.abspath, metavar="PATH")
    args = parser.parse_args()
    first_calls()
    if args.mcx_cl_python:
        beside_mcx_cl(args.mcx_cl_python)


if __name__ == "__main__":
    main()
