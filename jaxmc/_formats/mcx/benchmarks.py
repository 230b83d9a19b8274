"""MCX's built-in scenes, which `--bench` names."""

from typing import Any

from ..text import quoted
from .document import Tree, unsupported

_AIR, _TISSUE = [0, 0, 1, 1], [0.005, 1, 0.01, 1.37]
_CUBE = {
    "size": 60,
    "media": [_AIR, _TISSUE, [0.002, 5, 0.9, 1]],
    "source": {"pos": [29, 29, 0]},
}
_SCENES: dict[str, dict[str, Any]] = {
    "cube60": _CUBE,
    "cube60b": _CUBE | {"mismatch": 1},
    "cube60planar": _CUBE
    | {
        "mismatch": 1,
        "source": {
            "type": "planar",
            "pos": [10, 10, -10],
            "param1": [40, 0, 0],
            "param2": [0, 40, 0],
        },
    },
    "cubesph60b": _CUBE
    | {"mismatch": 1, "shapes": [{"sphere": {"tag": 2, "o": [30] * 3, "r": 15}}]},
    "spherebox": {
        "size": 60,
        "media": [_AIR, [0.002, 1, 0.01, 1.37], [0.05, 5, 0.9, 1.37]],
        "source": {"pos": [29.5, 29.5, 0]},
        "shapes": [{"sphere": {"tag": 2, "o": [30] * 3, "r": 10}}],
        "times": (5e-9, 1e-10),
    },
    # Steven Jacques's example for mcxyz: water, blood, dermis and epidermis at 532 nm.
    "skinvessel": {
        "size": 200,
        "spacing": 0.005,
        "media": [
            [0, 0, 1, 1.37],
            [3.564e-5, 1, 1, 1.37],
            [23.05427, 9.398496, 0.9, 1.37],
            [0.04584958, 35.65406, 0.9, 1.37],
            [1.657237, 37.59398, 0.9, 1.37],
        ],
        "source": {"type": "disk", "pos": [100, 100, 20], "param1": [60]},
        "shapes": [
            {"zlayers": [[21, 32, 4], [33, 200, 3]]},
            {
                "cylinder": {
                    "tag": 2,
                    "c0": [0, 100.5, 100.5],
                    "c1": [200, 100.5, 100.5],
                    "r": 20,
                }
            },
        ],
        "times": (5e-8, 5e-8),
        "output": "f",
    },
}
NAMES = tuple(_SCENES)


def benchmark(name: str) -> Tree:
    """The input of a scene, without its detectors."""
    if (scene := _SCENES.get(name.lower())) is None:
        raise unsupported(f"the benchmark {quoted(name)} (try {', '.join(NAMES)})")
    stop, step = scene.get("times", (5e-9, 5e-9))
    grid = {"grid": {"tag": 1, "size": [scene["size"]] * 3}}
    return {
        "session": {
            "id": name.lower(),
            "photons": 1e6,
            "rngseed": 1,
            "domismatch": scene.get("mismatch", 0),
            "outputtype": scene.get("output", "x"),
        },
        "forward": {"t1": stop, "dt": step},
        "domain": {
            "origintype": 1,
            "lengthunit": scene.get("spacing", 1),
            "media": scene["media"],
        },
        "optode": {"source": scene["source"] | {"dir": [0, 0, 1]}},
        "shapes": [grid, *scene.get("shapes", [])],
    }
