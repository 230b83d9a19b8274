"""Compares the volumes of `jaxmc mcx` with MCX-CL's, voxel by voxel and gate by gate.

    python benchmarks/mcx_agreement.py PATH/TO/VENV/bin/python

That Python has pmcxcl and Intel's OpenCL. Each program runs each scene several times,
and the spread of the repeats gives the standard errors.
"""

import argparse
import contextlib
import io
import json
import tempfile
from pathlib import Path

import numpy as np
from peers import run_pmcxcl

from jaxmc._commands.main import main as jaxmc_command

_REPEATS = 16
_WELL_LIT = 0.1  # the relative standard error below which a bin is compared
_MCX_CL = """
import json, numpy as np, pmcxcl
settings = json.load(open("in.json"))
settings["vol"] = np.asfortranarray(np.load("labels.npy"))
seeds = range(1, settings.pop("repeats") + 1)
results = [pmcxcl.run(settings | {"seed": seed}) for seed in seeds]
np.savez("out.npz", runs=[r["flux"] - r.get("dref", 0) for r in results])
"""
_AIR = [0, 0, 1, 1]


def scenes() -> dict[str, dict]:
    """In the words of pmcxcl.

    Where a voxel is not 1 mm the clock starts at entry, since MCX-CL, unlike MCX,
    multiplies the time before entry by `unitinmm` twice.
    """
    x, y, z = np.ogrid[:22, :17, :13]
    body = ((x - 10) / 10) ** 2 + ((y - 8) / 7) ** 2 + ((z - 7) / 5) ** 2 < 1
    ball = (x - 8) ** 2 + (y - 9) ** 2 + (z - 6) ** 2 < 9
    cavity = (abs(x - 14) < 2) & (abs(y - 7) < 3) & (abs(z - 7) < 2)
    block = np.pad(np.ones((20, 15, 10), bool), ((1, 1), (0, 2), (3, 0)))
    tissues = [_AIR, [0.01, 2, 0.5, 1.37], [0.05, 6, 0.8, 1.55]]
    floats = np.broadcast_arrays(0.01 + 0.002 * x + 0.1 * ball, 3 + 0.25 * y + 0 * z)
    gates = {"tstart": 0, "tend": 0.6e-9, "tstep": 0.15e-9}
    common = gates | {"prop": tissues, "issrcfrom0": 1, "outputtype": "flux"}
    different = {
        "oblique pencil into a body": {
            "vol": body * (1 + ball),
            "srcpos": [4.2, 7.3, -3],
            "srcdir": [0.6, 0, 0.8],
            "isspecular": 1,
        },
        "disk, cavity, escaping light": {
            "vol": block * ~cavity * (1 + ball),
            "srctype": "disk",
            "srcpos": [12, 5, 1.5],
            "srcparam1": [6, 0, 0, 0],
            "issrcfrom0": 0,
            "issaveref": 1,
            "outputtype": "energy",
        },
        "slit on floats, no reflection": {
            "vol": np.stack(floats),  # unpadded, as this MCX-CL hangs on NaN
            "srctype": "slit",
            "srcpos": [3, 6.5, -0.5],
            "srcdir": [0, 0.6, 0.8],
            "srcparam1": [15, 0, 0, 0],
            "unitinmm": 0.5,
            "voidtime": 0,
            "isreflect": 0,
            "outputtype": "fluence",
            "tend": 0.3e-9,
            "tstep": 0.1e-9,
        },
        "fringes, two faces reflect": {
            "vol": 1 + ball,
            "srctype": "fourier",
            "srcpos": [1, 2, 0],
            "srcparam1": [20, 0, 0, 2.25],
            "srcparam2": [0, 13, 0, 1.25],
            "isreflect": 0,
            "bc": "aarraa",
            "tstart": 0.15e-9,
        },
        "focused Gaussian from the side": {
            "vol": block * (1 + ball),
            "srctype": "gaussian",
            "srcpos": [30, 8, 8],
            "srcdir": [-1, 0, 0, 20],
            "srcparam1": [5, 0, 0, 0],
            "unitinmm": 2,
            "voidtime": 0,
            "tend": 2e-9,  # at 1.5e-9, a rounding makes MCX-CL add a second pass
            "tstep": 0.5e-9,
        },
    }
    defaults = {"srctype": "pencil", "srcdir": [0, 0, 1], "unitinmm": 1, "isreflect": 1}
    return {name: defaults | common | scene for name, scene in different.items()}


def as_input(scene: dict, folder: Path) -> dict:
    """The same scene in the words of the command, with its volume in `folder`."""
    floats = scene["vol"].ndim == 4
    voxels = scene["vol"].astype("f4" if floats else "u1")
    (folder / "volume.bin").write_bytes(voxels.tobytes("F"))
    return {
        "Session": {
            "ID": str(folder / "out"),
            "OutputFormat": "mc2",
            "OutputType": {"flux": "x"}.get(scene["outputtype"], scene["outputtype"]),
            "DoMismatch": scene["isreflect"],
            "DoSpecular": scene.get("isspecular", 0),
            "DoSaveRef": scene.get("issaveref", 0),
            "BCFlags": scene.get("bc", ""),
        },
        "Forward": {"T0": scene["tstart"], "T1": scene["tend"], "Dt": scene["tstep"]},
        "Domain": {
            "VolumeFile": str(folder / "volume.bin"),
            "Dim": voxels.shape[-3:],
            "MediaFormat": "muamus_float" if floats else "byte",
            "Media": scene["prop"],
            "LengthUnit": scene["unitinmm"],
            "OriginType": scene["issrcfrom0"],
        },
        "Optode": {
            "Source": {
                key: scene.get(f"src{key.lower()}", [])
                for key in ("Type", "Pos", "Dir", "Param1", "Param2")
            }
        },
    }


def ours(scene: dict, n_photons: int) -> np.ndarray:
    runs = []
    with tempfile.TemporaryDirectory() as name:
        text = json.dumps(as_input(scene, Path(name)))
        for seed in range(1, _REPEATS + 1):
            flags = ["-f", text, "-n", str(n_photons), "-E", str(seed)]
            flags += ["-k", str(scene.get("voidtime", 1))]
            with contextlib.redirect_stdout(io.StringIO()):
                assert jaxmc_command(["mcx", *flags]) == 0
            flat = np.fromfile(Path(name, "out.mc2"), "<f4")
            runs.append(flat.reshape((*scene["vol"].shape[-3:], -1), order="F"))
    return np.array(runs, float)


def theirs(python: str, scene: dict, n_photons: int) -> np.ndarray:
    settings = scene | {"nphoton": n_photons, "repeats": _REPEATS, "issavedet": 0}
    settings["optlevel"] = 0  # its fast exp reads low in weak absorbers
    voxels = settings.pop("vol")
    voxels = voxels.astype("f4" if voxels.ndim == 4 else "u1")
    return run_pmcxcl(python, _MCX_CL, settings, voxels)["runs"].astype(float)


def compare(first: np.ndarray, second: np.ndarray) -> str:
    means = first.mean(axis=0), second.mean(axis=0)
    error = np.sqrt((first.var(axis=0, ddof=1) + second.var(axis=0, ddof=1)) / _REPEATS)
    lit = (error < _WELL_LIT * abs(sum(means))) & (error > 0)
    z = (means[0] - means[1])[lit] / error[lit]
    sums = [abs(runs).sum(axis=(1, 2, 3)) for runs in (first, second)]
    ratios = sums[0].mean(axis=0) / sums[1].mean(axis=0)
    variances = sum(x.var(axis=0, ddof=1) / x.mean(axis=0) ** 2 for x in sums)
    errors = ratios * np.sqrt(variances / _REPEATS)
    return (
        f"{lit.sum():6} {np.sqrt(np.mean(z**2)):6.2f} {abs(z).max():6.1f}  "
        + " ".join(f"{r:.4f}±{e:.4f}" for r, e in zip(ratios, errors, strict=True))
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("python", help="a Python with pmcxcl")
    parser.add_argument("--photons", type=float, default=1e6, help="for each scene")
    args = parser.parse_args()
    each = int(args.photons) // _REPEATS
    print(f"{'scene':32}  bins  rms z  worst  each gate's sum, jaxmc / MCX-CL")
    for name, scene in scenes().items():
        runs = ours(scene, each), theirs(args.python, scene, each)
        print(f"{name:32}{compare(*runs)}", flush=True)


if __name__ == "__main__":
    main()
