"""Run an MCX input file (.json) and write its volume."""

import argparse
import math
import secrets
import time
from pathlib import Path
from typing import NamedTuple

import jax

from .. import __version__
from .._checks import MOST_PHOTONS
from .._formats.destinations import check_destination, open_atomically
from .._formats.limits import memory_limit
from .._formats.mcx import benchmarks
from .._formats.mcx.document import REQUIRED, Files, Section, note, unsupported
from .._formats.mcx.output import Wanted, read_wanted, write_fields, write_labels
from .._formats.mcx.run import McxRun, read_run
from .._formats.mcx.simulation import count_bins, photons_of_each, simulate_run
from .._formats.nifti.header import LONGEST_AXIS
from .._scene.media import MOST_CELLS
from .mcx_flags import add_arguments, input_file, parse_flag, read_input
from .reporting import photon_bar, plain_warnings

__all__ = ["add_arguments", "run"]

_SEEDS = 2**32
# The float64 sums of each device and their total; then a batch's result, and ours.
_BYTES_PER_BIN_AND_DEVICE, _BYTES_PER_BIN, _BYTES_PER_OUTPUT_BIN = 8, 20, 4
_DEBUG_FILES = {"R": 1, "M": 2, "T": 8}  # by letter and by bit
_DEBUG_PROGRESS = {"P": 4}


class _Plan(NamedTuple):
    run: McxRun
    wanted: Wanted
    seed: int
    shows_progress: bool
    output: Path | None
    mask: Path | None


def run(args: argparse.Namespace) -> int:
    """Checks the whole input, then simulates it and writes the volume."""
    if args.version or args.listgpu or args.bench == "":
        print(_information(args))
        return 0
    try:
        with plain_warnings():
            plan = _plan(args)
    except ValueError as error:
        name = input_file(args)
        raise ValueError(f"{name}: {error}" if name else str(error)) from None
    domain = plan.run.domain
    if plan.mask is not None and domain.labels is not None:
        with open_atomically(plan.mask, overwrite=True, binary=True) as file:
            suffix = plan.wanted.suffix
            write_labels(file, domain.labels, suffix, domain.spacing, args.zip)
        print(f"wrote {plan.mask}")
    if args.dumpmask != 1:
        _simulate(plan, args.zip)
    return 0


def _information(args: argparse.Namespace) -> str:
    if args.version:
        return f"jaxmc {__version__}, jax {jax.__version__}"
    if args.listgpu:
        return "\n".join(f"{d.id}: {d.device_kind}" for d in jax.local_devices())
    return "\n".join(benchmarks.NAMES)


def _plan(args: argparse.Namespace) -> _Plan:
    root = Section("", read_input(args))
    session = root.section("Session", {})
    wanted = read_wanted(session)
    if args.repeat == 0:
        raise ValueError("--repeat must not be 0")
    shapes = None
    if args.shapes is not None:
        shapes = Section("--shapes", parse_flag("--shapes", args.shapes))
        shapes = shapes.get("Shapes", REQUIRED)
    source_file = input_file(args)
    files = Files(Path(args.root or ""), (source_file or Path()).parent)
    mcx_run = read_run(root, files, z_fastest=bool(args.array), more_shapes=shapes)
    mcx_run = mcx_run._replace(
        n_photons=mcx_run.n_photons * max(args.repeat, 1),  # less only splits the work
        counts_approach=args.voidtime != 0,
    )
    inputs = [*files.used, *filter(None, [source_file])]

    output = mask = None
    if args.dumpmask:
        if mcx_run.domain.labels is None:
            raise unsupported("--dumpmask for a volume of floats")
        suffix = "jnii" if wanted.suffix == "jnii" else "nii"
        mask = _destination(wanted, f"_vol.{suffix}", inputs)
    if args.dumpmask != 1:
        if not 1 <= mcx_run.n_photons <= MOST_PHOTONS:
            raise ValueError(
                f"Session.Photons or -n must be from 1 to {MOST_PHOTONS:.0e}"
            )
        _check_size(mcx_run, wanted)
        if wanted.saved:
            output = _destination(wanted, f".{wanted.suffix}", inputs)
        if mcx_run.detects and session.whole("DoPartialPath", 0, 3, 1):
            note(
                "the input lists detectors, but no file of detected photons is "
                "written; jaxmc.read_mcx gives them as a tally"
            )
        if _debugs(session, _DEBUG_FILES):
            note("no file of trajectories or of random numbers is written (-D)")
    seed = math.floor(session.number("RNGSeed", -1))
    seed = seed % _SEEDS if seed > 0 else 1 + secrets.randbelow(2**31 - 1)
    return _Plan(mcx_run, wanted, seed, _debugs(session, _DEBUG_PROGRESS), output, mask)


def _debugs(session: Section, flags: dict[str, int]) -> bool:
    value = str(session.get("DebugFlag", "")).upper()
    if value.isdecimal():
        return bool(int(value) & sum(flags.values()))
    return bool(flags.keys() & set(value))


def _destination(wanted: Wanted, ending: str, inputs: list[Path]) -> Path:
    """As in MCX, an output may be anywhere, and replaces the one before it."""
    if wanted.folder.isprintable():
        Path(wanted.folder).mkdir(parents=True, exist_ok=True)
    name = str(Path(wanted.folder, wanted.name + ending))
    return check_destination(name, inputs=inputs, overwrite=True, allow_outside=True)


def _check_size(mcx_run: McxRun, wanted: Wanted) -> None:
    bins = count_bins(mcx_run) if wanted.saved else mcx_run.domain.outside.size
    outputs = len(mcx_run.lamps) if mcx_run.apart else 1
    if bins > MOST_CELLS:
        raise ValueError(
            f"the voxels times the gates are {bins:,}, but the limit is {MOST_CELLS:,}"
        )
    if wanted.suffix == "nii" and mcx_run.gates.number * outputs > LONGEST_AXIS:
        raise ValueError(f"a .nii file holds at most {LONGEST_AXIS:,} gates in all")
    each = _BYTES_PER_BIN + _BYTES_PER_BIN_AND_DEVICE * jax.local_device_count()
    needed = bins * (each * (1 + wanted.escaping) + _BYTES_PER_OUTPUT_BIN * outputs)
    if needed > memory_limit():
        raise ValueError(
            f"the output needs about {needed / 1e9:.3g} GB of memory, and "
            f"{memory_limit() / 1e9:.3g} GB can be used; use fewer gates or voxels"
        )


def _simulate(plan: _Plan, codec: str) -> None:
    mcx_run, wanted = plan.run, plan.wanted
    start = time.perf_counter()
    total = sum(photons_of_each(mcx_run))
    hidden = False if plan.shows_progress else None
    with plain_warnings(), photon_bar("Progress", total, hidden=hidden) as bar:
        result = simulate_run(plan.seed, mcx_run, wanted, on_batch=bar.update)
    seconds = time.perf_counter() - start
    print(f"simulated {result.n_photons} photons in {seconds:.1f} s, seed {plan.seed}")
    if plan.output is not None:
        with open_atomically(plan.output, overwrite=True, binary=True) as file:
            write_fields(
                file,
                result.fields,
                wanted,
                spacing=mcx_run.domain.spacing,
                seconds=mcx_run.gates.step * 1e-9,
                interleaved=mcx_run.share_photons,
                codec=codec,
                remark=f"Simulated by jaxmc with --seed {plan.seed}.",
            )
        print(f"wrote {plan.output}")
    for number, share in enumerate(result.absorbed, start=1):
        which = f"source #{number} " * mcx_run.share_photons
        print(f"{which}absorbed: {100 * share:.5f}%")
