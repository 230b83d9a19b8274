"""MCX's command line, and the input that it makes of a file and its flags."""

import argparse
import math
import os
import sys
from pathlib import Path
from typing import Any

from .._formats.mcx import benchmarks
from .._formats.mcx.document import (
    REQUIRED,
    Section,
    Tree,
    merged,
    nested,
    note,
    parse,
    unsupported,
)
from .._formats.mcx.inp import parse_file
from .._formats.mcx.jdata import CODECS

_SWITCH: dict[str, Any] = {"type": int, "nargs": "?", "const": 1, "metavar": "0|1"}
_FORMAT_CODES = {
    "1": "byte",
    "2": "short",
    "4": "integer",
    "96": "asgn_float",
    "97": "svmc",
    "100": "muamus_float",
    "101": "mua_float",
}
# Each flag that overrules a key of the input.
_KEYS: dict[str, tuple[str, dict[str, Any], str]] = {
    "-n --photon": ("Session.Photons", {"type": float}, "how many photons"),
    "-s --session": ("Session.ID", {}, "the output's name, without its suffix"),
    "--root": ("Session.RootPath", {}, "the folder of the output and of named files"),
    "-b --reflect": ("Session.DoMismatch", _SWITCH, "reflect where the index changes"),
    "-B --bc": ("Session.BCFlags", {}, "_ r a m c for the faces -x -y -z +x +y +z"),
    "-V --specular": ("Session.DoSpecular", _SWITCH, "reflect and refract on entry"),
    "-O --outputtype": ("Session.OutputType", {}, "x: rate, f: fluence, e: energy"),
    "-F --outputformat": ("Session.OutputFormat", {}, "jnii, bnii, nii or mc2"),
    "-U --normalize": ("Session.DoNormalize", _SWITCH, "0 leaves the raw sums"),
    "-S --save2pt": ("Session.DoSaveVolume", _SWITCH, "0 writes no volume"),
    "-X --saveref": ("Session.DoSaveRef", _SWITCH, "escaping light, in label 0"),
    "-d --savedet": ("Session.DoPartialPath", _SWITCH, "0 keeps no detected photons"),
    "-w --savedetflag": ("Session.SaveDataMask", {}, "their fields, of dspmxvw"),
    "-x --saveexit": ("Session.DoSaveExit", _SWITCH, "adds x and v to those"),
    "-m --momentum": ("Session.DoDCS", _SWITCH, "adds m"),
    "-H --maxdetphoton": ("Session.MaxDetPhoton", {"type": float}, "the most to keep"),
    "-q --saveseed": ("Session.DoSaveSeed", _SWITCH, argparse.SUPPRESS),
    "-e --minenergy": (
        "Session.MinEnergy",
        {"type": float},
        "darker pixels are left out",
    ),
    "-D --debug": ("Session.DebugFlag", {}, "P shows the progress bar in a log too"),
    "-u --unitinmm": ("Domain.LengthUnit", {"type": float}, "a voxel's side in mm"),
    "-K --mediabyte": (
        "Domain.MediaFormat",
        {"type": lambda name: _FORMAT_CODES.get(name, name)},
        "the volume's format",
    ),
    "--srcid": ("Optode.Source.ID", {"type": int}, "0: merge, -1: each, k: the k-th"),
}
# These tune MCX's GPU code or its log.
_WITHOUT_EFFECT = (
    "-A --autopilot -t --thread -T --blocksize -W --workload -g --gategroup "
    "-p --printlen -l --log -I --printgpu -y --lang -R --skipradius "
    "--atomic --faststep --reflectin --maxvoidstep --maxjumpdebug --trajstokes"
)
# By their numbers.
_CODECS = ["zlib", "gzip", "base64", "lzip", "lzma", "lz4", "lz4hc"]
_REFUSED = {
    "-Y --replaydet": "replay",
    "--gscatter": "isotropic scattering after some collisions",
    "--internalsrc": "an internal source",
    "--dumpjson": "writing the input back",
    "-i --interactive": "answering questions for an input",
    "-N --net": "fetching an input",
}


def _name(flags: str) -> str:
    return flags.split()[-1].removeprefix("--")


def _codec(text: str) -> str:
    name = dict(enumerate(_CODECS)).get(int(text)) if text.isdecimal() else text.lower()
    if name not in _CODECS:
        raise argparse.ArgumentTypeError(f"{text!r} is none of {', '.join(_CODECS)}")
    return name


def codec_of(args: argparse.Namespace) -> str:
    if args.zip in CODECS:
        return args.zip
    note(f"arrays are packed by zlib, and not {args.zip}; readers take either")
    return "zlib"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declares the command's arguments."""
    parser.allow_abbrev = False
    parser.usage = "%(prog)s -f FILE.json [flags]"
    parser.epilog = f"These are accepted, and have no effect: {_WITHOUT_EFFECT}"
    add = parser.add_argument
    add(
        "-f",
        "--input",
        nargs="?",
        const="-",
        help="a .json or .inp, JSON text, or stdin",
    )
    add("-Q", "--bench", nargs="?", const="", help=", ".join(benchmarks.NAMES))
    add("-j", "--json", help="JSON whose keys replace the input's")
    add("-P", "--shapes", help='{"Shapes": [...]}, painted over the volume')
    for flags, (_, options, meaning) in _KEYS.items():
        add(*flags.split(), **options, help=meaning)
    add("-E", "--seed", help="repeats a result; 0 or less draws a fresh seed")
    add("-r", "--repeat", type=int, default=1, help="multiplies the photons")
    add("-z", "--srcfrom0", **_SWITCH, help="the grid's corner is 0, and not 1")
    add("-a", "--array", **_SWITCH, help="a binary volume has z fastest, and not x")
    add("-Z", "--zip", type=_codec, default="zlib", help=f"one of {', '.join(CODECS)}")
    add(
        "-G",
        "--gpu",
        nargs="?",
        const=0,
        default=0,
        help="a GPU from 1, or a mask: 1101",
    )
    add("-M", "--dumpmask", **_SWITCH, help="write the labels and stop; 2 also runs")
    add("-L", "--listgpu", action="store_true", help="list the devices and stop")
    add("-v", "--version", action="store_true", help="print the version and stop")
    add("-k", "--voidtime", **_SWITCH, help="0 starts the clock at entry")
    add(*_WITHOUT_EFFECT.split(), nargs="?", dest="unused", help=argparse.SUPPRESS)
    for flags in _REFUSED:
        add(*flags.split(), nargs="?", const="1", help=argparse.SUPPRESS)


def input_file(args: argparse.Namespace) -> Path | None:
    is_file = args.input not in (None, "-") and not args.input.lstrip().startswith("{")
    return Path(args.input) if is_file else None


def parse_flag(flag: str, text: str) -> Tree:
    try:
        return parse(os.fsencode(text))
    except ValueError as error:
        raise ValueError(f"{flag}: {error}") from None


def read_input(args: argparse.Namespace) -> tuple[Tree, list[Any] | None]:
    """The input with what the flags change in it, and the shapes to paint over it."""
    for flags, feature in _REFUSED.items():
        value = getattr(args, _name(flags))
        if value is not None and (flags, value) != ("--internalsrc", "0"):
            raise unsupported(f"{feature} (--{_name(flags)})")
    changes = {key: getattr(args, _name(flags)) for flags, (key, *_) in _KEYS.items()}
    changes["Session.RNGSeed"] = None if args.seed is None else _seed(args.seed)
    changes["Domain.OriginType"] = args.srcfrom0 or None  # 0 undoes nothing in MCX

    tree = _read_main_input(args)
    shapes = []
    if args.json is not None:
        more = parse_flag("--json", args.json)
        _tell_of_kept_unit(tree, more)
        if _has_file(more) or isinstance(more.get("shapes"), dict):  # a new volume
            tree = merged(tree, {"shapes": [], "domain": {"volumefile": ""}})
        has_volume = tree.get("shapes") or _has_file(merged(tree, more))
        if isinstance(more.get("shapes"), list) and has_volume:
            shapes += more.pop("shapes")
        tree = merged(tree, more)
    if args.shapes is not None:
        flag = Section("--shapes", parse_flag("--shapes", args.shapes))
        if not isinstance(flag.get("Shapes", REQUIRED), list):
            raise flag.error("Shapes", "a list")
        shapes += flag.get("Shapes")
    for path, value in changes.items():
        if value is not None:
            tree = merged(tree, nested(path, value))
    return tree, shapes or None


def _has_file(tree: Tree) -> bool:
    domain = tree.get("domain")
    return isinstance(domain, dict) and bool(domain.get("volumefile"))


def _seed(text: str) -> float:
    try:
        seed = float(text)
    except ValueError:
        seed = math.nan
    if not math.isfinite(seed):
        raise unsupported("replay of a file of photons (--seed with a name)")
    return seed


def _read_main_input(args: argparse.Namespace) -> Tree:
    if (args.input is None) == (args.bench is None):
        raise ValueError("give either -f FILE.json or --bench NAME; see --help")
    if args.bench is not None:
        return benchmarks.benchmark(args.bench)
    if (path := input_file(args)) is None:
        if args.input == "-":
            return parse(sys.stdin.buffer.read())
        return parse_flag("-f", args.input)
    return parse_file(path.read_bytes(), path)


def _tell_of_kept_unit(tree: Tree, more: Tree) -> None:
    old, new = tree.get("domain"), more.get("domain")
    if not (isinstance(old, dict) and isinstance(new, dict)):
        return
    if old.get("lengthunit", 1) != 1 and "lengthunit" not in new:
        note("the input's LengthUnit is kept, where MCX's --json would reset it to 1")
