"""A stand-in for pmcx, the Python module of MCX: `from jaxmc import pmcx`.

It keeps pmcx's keys, defaults and results, with lengths in voxels and times in seconds.
"""

from __future__ import annotations  # `help` then shows the short names

import contextlib
import time
import warnings
from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np

from ._formats.mcx.configuration import as_input, in_pmcx_words, plain
from ._formats.mcx.detected import Detection, Photons, read_detection
from ._formats.mcx.document import Files, Section
from ._formats.mcx.gpus import gpu_numbers, only_on
from ._formats.mcx.output import Wanted, read_wanted
from ._formats.mcx.run import McxRun, read_run, read_seed, require_photons
from ._formats.mcx.simulation import simulate_run
from ._formats.mcx.sizes import check_size
from ._progress import progress_bar

__all__ = ["mcxlab", "run"]


def run(cfg: Mapping[str, Any] | None = None, /, **keywords: Any) -> dict[str, Any]:
    """Simulates as `pmcx.run` does, from a dict, keywords or both.

    A key that asks for what jaxmc lacks raises `ValueError`, and an unknown one warns.

    Returns:
        `flux`, of shape (x, y, z, gates), unless `issave2pt` is 0; `dref` with
        `issaveref`; `detp`, of shape (columns, photons), if any were detected; and
        `stat`.

    Example:
        ```python
        found = jaxmc.pmcx.run(
            nphoton=1e4,
            vol=np.ones((20, 20, 10), np.uint8),
            prop=[[0, 0, 1, 1], [0.01, 1, 0, 1.37]],
            srcpos=[10, 10, 1],
            srcdir=[0, 0, 1],
            detpos=[[14, 10, 1, 2]],
            tend=5e-9,
        )
        print(found["flux"].shape, found["detp"].shape, found["stat"])
        ```
    """
    return _simulated(_settings(cfg, keywords))[0]


def mcxlab(cfg: Mapping[str, Any] | None = None, /, **keywords: Any) -> dict[str, Any]:
    """As `run`, but `detp` is a dict of its fields, and patterns get a last axis."""
    found, mcx_run, photons = _simulated(settings := _settings(cfg, keywords))
    for name in {"flux", "dref"} & found.keys() if mcx_run.share_photons else ():
        shape = len(mcx_run.lamps), -1, *found[name].shape[1:]
        found[name] = np.moveaxis(found[name].reshape(shape, order="F"), 0, -1)
    if photons is not None and photons.saved:
        fields: dict[str, Any] = dict(photons.fields)
        if "detid" in fields:
            fields["detid"] = numbers = fields["detid"][:, 0].astype(int)
            if len(mcx_run.lamps) > 1:
                fields["detid"] = np.where(numbers < 0, numbers, numbers & 0xFFFF)
                fields["srcid"] = np.maximum(numbers >> 16, 0)
        fields |= {"prop": np.array(settings["prop"], float), "data": found["detp"]}
        found["detp"] = fields | {"unitinmm": mcx_run.domain.spacing}
    return found


def _settings(cfg: Any, keywords: dict[str, Any]) -> dict[str, Any]:
    if not isinstance(cfg, Mapping | None):
        raise TypeError(f"`cfg` must be a dict of settings, not {cfg!r}.")
    return {**(cfg or {}), **keywords}


@contextlib.contextmanager
def _in_pmcx_words() -> Iterator[None]:
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            yield
    except ValueError as error:
        raise ValueError(in_pmcx_words(str(error))) from None
    finally:
        for each in caught:
            warnings.warn(in_pmcx_words(str(each.message)), each.category, stacklevel=5)


def _read(cfg: dict[str, Any]) -> tuple[int, McxRun, Wanted, Detection | None]:
    tree, shapes = as_input(cfg)
    root = Section("", tree)
    session = root.section("Session")
    wanted = read_wanted(session)
    rest = Section(
        "", {k: plain(k, cfg[k]) for k in ("respin", "voidtime") if k in cfg}
    )
    found = read_run(root, Files(), partial(check_size, wanted), more_shapes=shapes)
    found = found._replace(
        n_photons=found.n_photons * max(rest.whole("respin", -1e9, 1e9, 1), 1),
        counts_approach=rest.switch("voidtime", True),
    )
    require_photons(found)
    check_size(wanted, found.domain.outside.shape, found.gates.number, found.outputs)
    return read_seed(session), found, wanted, read_detection(session, found)


def _simulated(cfg: dict[str, Any]) -> tuple[dict[str, Any], McxRun, Photons | None]:
    gpus = gpu_numbers("`gpuid`", plain("gpuid", cfg.get("gpuid", 0)))
    with only_on(gpus):
        with _in_pmcx_words():  # so that the input's warnings come before the walk
            seed, mcx_run, wanted, detection = _read(cfg)
        began, shows = (
            time.perf_counter(),
            "P" in str(cfg.get("debuglevel", "")).upper(),
        )
        with _in_pmcx_words(), progress_bar(mcx_run.n_photons, 0, shows) as bar:
            result = simulate_run(seed, mcx_run, wanted, detection, on_batch=bar.update)
    found: dict[str, Any] = {}
    if result.photons is not None and result.photons.saved:
        found["detp"] = result.photons.table.T
    if wanted.saved:
        found["flux"] = _as_one_array(mcx_run, result.fields)
        if wanted.escaping:
            found["dref"] = np.maximum(-found["flux"], 0)
            np.maximum(found["flux"], 0, out=found["flux"])
    found["stat"] = {
        "runtime": round(1000 * (time.perf_counter() - began)),
        "nphoton": mcx_run.n_photons,
        "energytot": result.entered,
        "energyabs": result.entered * float(np.mean(result.absorbed)),
        "normalizer": result.normalizer,
        "unitinmm": mcx_run.domain.spacing,
        "workload": [1.0],
    }
    return found, mcx_run, result.photons


def _as_one_array(mcx_run: McxRun, fields: list[np.ndarray]) -> np.ndarray:
    if mcx_run.share_photons:  # The patterns run fastest, within the first axis.
        return np.stack(fields, 1).reshape(-1, *fields[0].shape[1:])
    return fields[0] if len(fields) == 1 else np.stack(fields, -1)[..., None, :]
