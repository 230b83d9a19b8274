"""Times `jaxmc mcx` against umcx on MCX's cube60b, both as whole processes.

    python benchmarks/mcx_command.py PATH/TO/umcx

Both use every core, read one input file, and write its volume. A cold run starts with
an empty compilation cache. Python's bytecode is cached, as it is after `pip install`.
"""

import argparse
import json
import os
import platform
import re
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from mcml_command import environment

_CUBE_60B = {
    "Session": {"ID": "out", "RNGSeed": 1, "DoMismatch": True, "DoPartialPath": False},
    "Forward": {"T0": 0, "T1": 5e-9, "Dt": 5e-9},
    "Domain": {
        "Dim": [60, 60, 60],
        "OriginType": 1,
        "Media": [
            {"mua": 0, "mus": 0, "g": 1, "n": 1},
            {"mua": 0.005, "mus": 1, "g": 0.01, "n": 1.37},
        ],
    },
    "Optode": {"Source": {"Type": "pencil", "Pos": [29, 29, 0], "Dir": [0, 0, 1]}},
    "Shapes": [{"Grid": {"Tag": 1, "Size": [60, 60, 60]}}],
}


def time_process(command: list[str], folder: Path) -> tuple[float, float]:
    """The seconds that a command takes, and the absorbed percentage that it prints."""
    start = time.perf_counter()
    said = subprocess.check_output(
        command, cwd=folder, env=environment(folder), text=True
    )
    seconds = time.perf_counter() - start
    return seconds, float(re.findall(r"absorbed:?\s*([\d.]+)", said)[-1])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("umcx", help="a ready umcx program")
    parser.add_argument("--photons", type=float, nargs="+", default=[1e6, 1e7])
    parser.add_argument("--repeats", type=int, default=3, help="the median is printed")
    args = parser.parse_args()
    if (umcx := shutil.which(args.umcx)) is None:
        parser.error(f"{args.umcx} is not a program")
    ours = [sys.executable, "-m", "jaxmc", "mcx"]

    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "in.json").write_text(json.dumps(_CUBE_60B))
        subprocess.run([*ours, "-v"], cwd=folder, env=environment(folder), check=True)
        print(f"Python {platform.python_version()}, {os.cpu_count()} cores")
        print(
            "    photons  umcx (s)  cold (s)  warm (s)  absorbed, umcx  and jaxmc (%)"
        )
        for n_photons in map(int, args.photons):
            flags, results = ["-f", "in.json", "-n", str(n_photons)], []
            # In turns, so that a change in the machine's load falls on each.
            for _ in range(args.repeats):
                shutil.rmtree(folder / "cache", ignore_errors=True)
                programs = [os.path.abspath(umcx)], ours, ours
                results.append([time_process([*p, *flags], folder) for p in programs])
            theirs, cold, warm = (
                statistics.median(seconds for seconds, _ in column)
                for column in zip(*results, strict=True)
            )
            (_, their_share), _, (_, our_share) = results[0]
            print(
                f"{n_photons:11,} {theirs:9.1f} {cold:9.1f} {warm:9.1f} "
                f"{their_share:15.2f} {our_share:14.2f}"
            )


if __name__ == "__main__":
    main()
