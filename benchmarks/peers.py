"""Runs other simulators. Each returns photons a second, and the results of repeats."""

import json
import os
import re
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
from cases import Voxels

import jaxmc

Measured = tuple[float, np.ndarray]
_GATE = 5e-9  # seconds, as in MCX's own benchmarks


def _write_mci(path: Path, slab: jaxmc.Slab, runs: int, n_photons: int) -> None:
    fields = np.broadcast_arrays(slab.n, slab.mua, slab.mus, slab.g, slab.thickness)
    layers = "\n".join(
        " ".join(f"{x:.7g}" for x in row) for row in np.transpose(fields)
    )
    grid = f"{float(slab.edges[1]):.7g} 1e4\n{slab.shape[0]} 1 1\n{slab.shape[0]}"
    text = f"1.0\n{runs}\n" + "".join(
        f"{path.stem}{run}.mco A\n{n_photons}\n{grid}\n1\n{layers}\n1\n"
        for run in range(runs)
    )
    path.write_text(text)


def mcml(program: str, slab: jaxmc.Slab, n_photons: int, repeats: int) -> Measured:
    """One copy on each core. It seeds by the clock, so the repeats share a process."""
    copies = len(os.sched_getaffinity(0))
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)

        def start(stem: str, runs: int, count: int) -> subprocess.Popen:
            _write_mci(folder / f"{stem}.mci", slab, runs, count)
            command = [program, f"{stem}.mci"]
            return subprocess.Popen(command, cwd=folder, stdout=subprocess.DEVNULL)

        begun = time.perf_counter()
        for process in [start(f"t{i}_", 1, n_photons // copies) for i in range(copies)]:
            process.wait()
        rate = n_photons / (time.perf_counter() - begun)
        if repeats:
            start("v", repeats, n_photons // repeats).wait()
        outputs = [jaxmc.read_mco(folder / f"v{run}.mco") for run in range(repeats)]
    return rate, np.array([output.A_z for output in outputs])


def _mcx_source(case: Voxels) -> tuple[str, list, list, list]:
    """The type, position and two edges, in voxels."""
    if case.beam:
        return "pencil", [*case.beam, 0], [0] * 4, [0] * 4
    x, y, _ = case.labels.shape
    return "planar", [0, 0, 0], [x, 0, 0, 0], [0, y, 0, 0]


def _read_bnii(path: Path, shape: tuple[int, ...]) -> np.ndarray:
    """The voxels are the last thing in the file."""
    values = np.frombuffer(path.read_bytes()[-4 * np.prod(shape) :], "<f4")
    return values.reshape(shape)


def _shapes(labels: np.ndarray) -> dict | list:
    if not labels.any():
        return [{"Grid": {"Tag": 1, "Size": labels.shape}}]
    return {"_ArraySize_": labels.shape, "_ArrayData_": (labels + 1).ravel().tolist()}


def umcx(program: str, case: Voxels, n_photons: int, repeats: int) -> Measured:
    """Its own clock is used, which leaves out reading and writing."""
    kind, position, edge1, edge2 = _mcx_source(case)
    rows = [(0, 0, 1, 1), *case.table.tolist()]
    source = {"Type": kind, "Pos": position, "Dir": [0, 0, 1]}
    settings = {
        "Session": {"ID": "out", "DoMismatch": case.reflects, "DoPartialPath": False},
        "Forward": {"T0": 0, "T1": _GATE, "Dt": _GATE},
        "Domain": {
            "Media": [
                dict(zip(("mua", "mus", "g", "n"), r, strict=True)) for r in rows
            ],
            "Dim": case.labels.shape,
            "LengthUnit": case.spacing,
        },
        "Optode": {"Source": source | {"Param1": edge1, "Param2": edge2}},
        "Shapes": _shapes(case.labels),
    }
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "in.json").write_text(json.dumps(settings))

        def run(seed: int, count: int) -> tuple[float, np.ndarray]:
            command = [program, "-f", "in.json", "-n", str(count), "-E", str(seed)]
            said = subprocess.check_output(command, cwd=folder, text=True)
            rate = 1e3 * float(re.findall(r"speed ([\d.]+) photon/ms", said)[0])
            return rate, _read_bnii(folder / "out.bnii", case.labels.shape)

        runs = [run(2 + i, n_photons // repeats)[1] for i in range(repeats)]
        return run(1, n_photons)[0], np.array(runs)


# Runs in the Python that has pmcxcl. Its own clock leaves out building the kernel.
_MCX_CL = """
import json, numpy as np, pmcxcl
settings = json.load(open("in.json"))
settings["vol"] = np.asfortranarray(np.load("labels.npy"))
def run(seed, count):
    result = pmcxcl.run(settings | {"seed": seed, "nphoton": count})
    return 1e3 * count / result["stat"]["runtime"], result["flux"].squeeze()
count, repeats = settings.pop("nphoton"), settings.pop("repeats")
runs = [run(2 + i, count // repeats)[1] for i in range(repeats)]
np.savez("out.npz", rate=run(1, count)[0], runs=runs)
"""


def mcx_cl(python: str, case: Voxels, n_photons: int, repeats: int) -> Measured:
    """`python` belongs to a virtual environment with pmcxcl and Intel's OpenCL."""
    kind, position, edge1, edge2 = _mcx_source(case)
    settings = {
        "nphoton": n_photons,
        "repeats": repeats,
        "prop": [[0, 0, 1, 1], *case.table.tolist()],
        "unitinmm": case.spacing,
        "isreflect": int(case.reflects),
        "issrcfrom0": 1,
        "issavedet": 0,
        "srctype": kind,
        "srcpos": position,
        "srcdir": [0, 0, 1],
        "srcparam1": edge1,
        "srcparam2": edge2,
        **{"tstart": 0, "tend": _GATE, "tstep": _GATE / case.gates},
    }
    output = run_pmcxcl(python, _MCX_CL, settings, np.uint8(case.labels + 1))
    return float(output["rate"]), output["runs"]


def run_pmcxcl(python: str, script: str, settings: dict, voxels: np.ndarray) -> dict:
    """The arrays of `out.npz`, from a script that reads `in.json` and `labels.npy`."""
    libraries = Path(python).parent.parent / "lib"
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "in.json").write_text(json.dumps(settings))
        np.save(folder / "labels.npy", voxels)
        environment = dict(os.environ)
        if (libraries / "libintelocl.so").exists():
            (folder / "intel.icd").write_text(str(libraries / "libintelocl.so"))
            environment |= {"OCL_ICD_VENDORS": name, "LD_LIBRARY_PATH": str(libraries)}
        subprocess.run(
            [python, "-c", script],
            cwd=folder,
            env=environment,
            stdout=subprocess.DEVNULL,
            check=True,
        )
        with np.load(folder / "out.npz") as output:
            return dict(output)
