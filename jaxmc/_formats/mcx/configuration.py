"""pmcx's dict of settings, as the JSON that would say the same."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from .document import Tree, merged, nested, note, parse, unsupported
from .domain import GivenVoxels

_KEYS = {
    "nphoton": "Session.Photons",
    "seed": "Session.RNGSeed",
    "isreflect": "Session.DoMismatch",
    "isspecular": "Session.DoSpecular",
    "bc": "Session.BCFlags",
    "isnormalized": "Session.DoNormalize",
    "issave2pt": "Session.DoSaveVolume",
    "issaveref": "Session.DoSaveRef",
    "minenergy": "Session.MinEnergy",
    "issavedet": "Session.DoPartialPath",
    "savedetflag": "Session.SaveDataMask",
    "maxdetphoton": "Session.MaxDetPhoton",
    "issaveexit": "Session.DoSaveExit",
    "ismomentum": "Session.DoDCS",
    "tstart": "Forward.T0",
    "tend": "Forward.T1",
    "tstep": "Forward.Dt",
    "prop": "Domain.Media",
    "issrcfrom0": "Domain.OriginType",
    "unitinmm": "Domain.LengthUnit",
    "steps": "Domain.Step",
    "srcpos": "Optode.Source.Pos",
    "srcdir": "Optode.Source.Dir",
    "srcparam1": "Optode.Source.Param1",
    "srcparam2": "Optode.Source.Param2",
    "srctype": "Optode.Source.Type",
    "srcnum": "Optode.Source.SrcNum",
    "srcid": "Optode.Source.ID",
}
# These are not copied as they are.
_OTHERS = {
    "srcpattern": "Optode.Source.Pattern",
    "detpos": "Optode.Detector",
    "outputtype": "Session.OutputType",
    "shapes": "Shapes",
}
# The caller reads the first five. cedalion adds `cuda`, and the rest tune MCX's kernel.
_KNOWN = (
    "vol respin voidtime gpuid debuglevel cuda session autopilot nthread nblocksize "
    "maxgate workload printnum sradius crop0 crop1 faststep maxvoidstep maxjumpdebug "
    "flog lang isref3 isrefint istrajstokes lambda srciquv"
)
_REFUSED = {
    "polprop": "polarized light",
    "invcdf": "a tabulated phase function",
    "angleinvcdf": "a tabulated launch angle",
    "omega": "a modulated source",
    "detphotons": "replay",
    "replaydet": "replay",
    "issaveseed": "saving seeds for replay",
    "detdir": "launching from the detectors",
    "dumpmask": "returning the mask",
    "internalsrc": "an internal source",
}
_QUANTITIES = {"flux": "x", "fluence": "f", "energy": "e"}
_FORMATS = {1: "mua_float", 2: "muamus_float", 4: "asgn_float"}
_SEED = 1648335518  # pmcx's default
_ALL_COLLISIONS = 1e9


def in_pmcx_words(message: str) -> str:
    message = message.replace(" or -n", "")
    for key, path in (_KEYS | _OTHERS).items():
        message = re.sub(rf"\b{re.escape(path)}\b", f"`{key}`", message)
    return message


def plain(key: str, value: Any) -> Any:
    """As JSON would hold it."""
    array = np.asarray(value)
    if array.dtype.kind == "S":
        array = array.astype(str)
    if array.dtype.kind not in "biufU":
        raise ValueError(f"`{key}` must be text or real numbers, not {value!r}")
    if key != "prop":
        array = array.squeeze()
    return array.astype(int).tolist() if array.dtype == bool else array.tolist()


def _refuse_what_we_lack(cfg: Mapping[str, Any]) -> None:
    known = {*_KEYS, *_OTHERS, *_KNOWN.split(), *_REFUSED, "gscatter"}
    for key in sorted(map(str, cfg.keys() - known)):
        note(f"the key `{key}` is unknown, and is ignored as pmcx would")
    for key, feature in _REFUSED.items():
        if key in cfg and (isinstance(cfg[key], dict) or np.any(cfg[key])):
            raise unsupported(f"{feature} (`{key}`)")
    if np.any(np.asarray(cfg.get("gscatter", _ALL_COLLISIONS)) < _ALL_COLLISIONS):
        raise unsupported("isotropic scattering after some collisions (`gscatter`)")
    if np.any(np.asarray(cfg.get("issavedet", 0)) == 3):
        raise unsupported("stopping once enough are detected (`issavedet` 3)")
    if np.size(cfg.get("seed", 0)) > 1:
        raise unsupported("replay (`seed` as an array)")
    if set(str(cfg.get("debuglevel", "")).upper()) & set("RMT"):
        raise unsupported("saving trajectories or random numbers (`debuglevel`)")
    for key in "nphoton", "vol", "prop", "tend", "srcpos", "srcdir":
        if key not in cfg:
            raise ValueError(f"`{key}` is missing")


def _volume(given: Any) -> Tree:
    voxels, kind = np.asarray(given), "integer"
    if voxels.ndim == 4 and voxels.dtype.kind == "f" and len(voxels) in _FORMATS:
        voxels, kind = np.moveaxis(voxels, 0, -1), _FORMATS[len(voxels)]
    elif voxels.ndim != 3 or voxels.dtype.kind not in "biuf":
        raise ValueError(
            "`vol` must be labels with three axes, or floats with a first axis of 1, 2 "
            f"or 4 properties, but is {voxels.dtype} of shape {voxels.shape}"
        )
    return {"shapes": GivenVoxels(voxels), "domain": {"mediaformat": kind}}


def _detectors(given: Any) -> list[Tree]:
    rows = np.atleast_2d(plain("detpos", given))
    if rows.size and (rows.ndim != 2 or rows.shape[1] != 4):
        raise ValueError(
            f"`detpos` must be rows of x, y, z and a radius, not {rows.shape}"
        )
    return [{"pos": row[:3], "r": row[3]} for row in rows.tolist() if row]


def as_input(cfg: Mapping[str, Any]) -> tuple[Tree, list[Any] | None]:
    """The input, and the shapes to paint over its volume."""
    _refuse_what_we_lack(cfg)
    values = {path: plain(key, cfg[key]) for key, path in _KEYS.items() if key in cfg}
    values.setdefault(_KEYS["seed"], _SEED)
    start, end = values.get(_KEYS["tstart"], 0), values[_KEYS["tend"]]
    if not values.get(_KEYS["tstep"]) and np.isreal([start, end]).all():
        values[_KEYS["tstep"]] = end - start
    if (
        quantity := str(plain("outputtype", cfg.get("outputtype", "flux"))).lower()
    ) not in _QUANTITIES:
        raise unsupported(
            f"the `outputtype` {quantity!r} (use flux, fluence or energy)"
        )
    values[_OTHERS["outputtype"]] = _QUANTITIES[quantity]
    values[_OTHERS["detpos"]] = _detectors(cfg.get("detpos", []))
    if "srcpattern" in cfg:
        pixels = np.asarray(cfg["srcpattern"], float).ravel("F")
        values[_OTHERS["srcpattern"]] = {"data": pixels.tolist()}
    tree = _volume(cfg["vol"])
    for path, value in values.items():
        tree = merged(tree, nested(path, value))
    if "shapes" not in cfg:
        return tree, None
    try:
        return tree, parse(str(plain("shapes", cfg["shapes"])).encode())["shapes"]
    except (ValueError, KeyError) as error:
        raise ValueError(
            f'`shapes` must be the text {{"Shapes": [...]}}: {error}'
        ) from None
