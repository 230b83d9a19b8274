"""Times `jaxmc mcml` against the MCML program, both as whole processes.

    python benchmarks/mcml_command.py PATH/TO/mcml FILE.mci

MCML uses one core, and jaxmc all of them. Outputs and caches go to a temporary
folder. Python's bytecode is cached, as it is after `pip install`.
"""

import argparse
import os
import platform
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import jaxmc


def write_input(path: Path, runs: list[jaxmc.McmlRun], n_photons: int | None) -> None:
    """Writes the runs in a form that MCML reads, with outputs in the same folder."""
    rows: list[tuple] = [(1.0,), (len(runs),)]
    for number, run in enumerate(runs):
        rows += [(f"{number}.mco", "A"), (n_photons or run.n_photons,)]
        rows += [(run.dz, run.dr), (run.nz, run.nr, run.na), (len(run.layers),)]
        rows += [(run.n_above,), *run.layers, (run.n_below,)]
    path.write_text("".join(" ".join(map(str, row)) + "\n" for row in rows))


def environment(folder: Path) -> dict[str, str]:
    variables = os.environ | {
        "JAX_COMPILATION_CACHE_DIR": str(folder / "cache"),
        "PYTHONPYCACHEPREFIX": str(folder / "bytecode"),
    }
    variables.pop("PYTHONDONTWRITEBYTECODE", None)
    return variables


def time_process(command: list[str], folder: Path) -> tuple[float, float]:
    """The seconds that a command takes, and its first run's diffuse reflectance."""
    for old in folder.glob("*.mco"):
        old.unlink()
    start = time.perf_counter()
    subprocess.run(
        command,
        cwd=folder,
        env=environment(folder),
        stdin=subprocess.DEVNULL,
        stdout=subprocess.DEVNULL,
        check=True,
    )
    return time.perf_counter() - start, jaxmc.read_mco(folder / "0.mco").reflectance


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("mcml", help="a ready MCML program")
    parser.add_argument("file", type=Path, help="an .mci file")
    parser.add_argument("--photons", type=float, default=1e7, help="for the long run")
    parser.add_argument("--repeats", type=int, default=3, help="the median is printed")
    args = parser.parse_args()
    if (mcml := shutil.which(args.mcml)) is None:
        parser.error(f"{args.mcml} is not a program")
    runs = jaxmc.read_mci(args.file)
    theirs = [os.path.abspath(mcml), "input.mci"]
    ours = [sys.executable, "-m", "jaxmc", "mcml", "--quiet", "input.mci"]

    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        version = [sys.executable, "-m", "jaxmc", "--version"]
        subprocess.run(version, cwd=folder, env=environment(folder), check=True)
        print(f"Python {platform.python_version()}, {os.cpu_count()} cores")
        write_input(folder / "input.mci", runs, None)
        print(f"jaxmc with an empty cache: {time_process(ours, folder)[0]:.2f} s")
        print("    photons  MCML (s)  jaxmc (s)  jaxmc/MCML  Rd, MCML  Rd, jaxmc")
        for n_photons in (None, int(args.photons)):
            write_input(folder / "input.mci", runs, n_photons)
            # In turns, so that a change in the machine's load falls on both.
            results = [
                (*time_process(theirs, folder), *time_process(ours, folder))
                for _ in range(args.repeats)
            ]
            mcml_s, mcml_rd, jaxmc_s, jaxmc_rd = (
                statistics.median(column) for column in zip(*results, strict=True)
            )
            total = sum(n_photons or run.n_photons for run in runs)
            print(
                f"{total:11,} {mcml_s:9.2f} {jaxmc_s:10.2f} {jaxmc_s / mcml_s:11.2f} "
                f"{mcml_rd:9.4f} {jaxmc_rd:10.4f}"
            )


if __name__ == "__main__":
    main()
