"""Runs each simulation that comes with MCX through `jaxmc mcx`, with fewer photons.

    python benchmarks/mcx_examples.py PATH/TO/mcx/example

It works in a copy of that folder, and prints each absorbed share or refusal.
"""

import argparse
import contextlib
import io
import re
import shutil
import tempfile
from pathlib import Path

from jaxmc._commands.main import main as jaxmc_command


def run(path: Path, n_photons: float) -> tuple[bool, str]:
    out, err = io.StringIO(), io.StringIO()
    with (
        contextlib.chdir(path.parent),
        contextlib.redirect_stdout(out),
        contextlib.redirect_stderr(err),
    ):
        status = jaxmc_command(["mcx", "-f", path.name, "-n", str(n_photons)])
    shares = [line for line in out.getvalue().splitlines() if "absorbed" in line]
    remarks = re.findall(r"(?:warning|jaxmc mcx): (?!.*detectors).*", err.getvalue())
    return status == 0, "; ".join(shares + remarks)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("examples", type=Path, help="MCX's folder `example`")
    parser.add_argument("--photons", type=float, default=1e4)
    args = parser.parse_args()
    ran = []
    with tempfile.TemporaryDirectory() as name:
        folder = Path(shutil.copytree(args.examples, Path(name, "example")))
        # The inputs of srctest name this file, which MCX does not ship beside them.
        shutil.copy(folder / "benchmark/cubic60.json", folder / "srctest")
        for path in sorted(folder.glob("*/*.json")):
            if b'"Optode"' in path.read_bytes():
                succeeded, said = run(path, args.photons)
                ran.append(succeeded)
                print(f"{path.relative_to(folder)}: {said}", flush=True)
    print(f"{sum(ran)} of {len(ran)} ran")


if __name__ == "__main__":
    main()
