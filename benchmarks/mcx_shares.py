"""Runs the scenes whose absorbed share MCX's own tests check, through `jaxmc mcx`.

    python benchmarks/mcx_shares.py

Those tests, in `test/testmcx.sh` of MCX 2025.10, check the percentage's whole part.
"""

import argparse
import contextlib
import io
import json

from jaxmc._commands.main import main as jaxmc_command


def _with(source: dict, **sections: dict) -> list[str]:
    return ["-j", json.dumps({"Optode": {"Source": source}, **sections})]


_NEARLY_CLEAR = {"Media": [[0, 0, 1, 1], [0.001, 0.001, 0, 1]]}
_PENCILS = {"Type": "pencilarray", "Param1": [40, 0, 0, 4], "Param2": [0, 20, 0, 2]}
# Each name starts with the benchmark and its flags. Then come a change of its input,
# MCX's percentage, and the share of the photons, which is small where walks are long.
_SCENES = {
    "cube60": ([], "17", 1),
    "cube60b": ([], "27", 1),
    "cube60 -b 1": ([], "27", 1),
    "cube60 -b 0 -B aarraa": ([], "27", 1),
    "cube60 --bc cccccc": ([], "99", 0.01),
    "spherebox": ([], "10 or 11", 1),
    "cube60, isotropic": (_with({"Type": "isotropic", "Pos": [29] * 3}), "88", 0.1),
    "cube60, a cone": (
        _with({"Type": "cone", "Param1": [0.5]}, Domain=_NEARLY_CLEAR),
        "6",
        1,
    ),
    "cube60planar": ([], "25", 1),
    "cube60planar, fringes": (
        _with({"Type": "fourier", "Param1": [40, 0, 0, 2]}),
        "25",
        1,
    ),
    "cube60planar, pencils": (_with(_PENCILS), "23", 1),
    "skinvessel": ([], "39", 0.3),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--photons", type=float, default=2e5)
    args = parser.parse_args()
    for name, (change, expected, share) in _SCENES.items():
        flags = ["-Q", *name.partition(",")[0].split(), *change]
        flags += ["-S", "0", "-n", str(share * args.photons)]
        with contextlib.redirect_stdout(io.StringIO()) as said:
            assert jaxmc_command(["mcx", *flags]) == 0
        ours = said.getvalue().split()[-1]
        print(f"{name:24} MCX {expected:9} jaxmc {ours}", flush=True)


if __name__ == "__main__":
    main()
