"""Run an MCX input file and write its volume and detected photons."""

import argparse
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jax

from .. import __version__
from .._formats.destinations import check_destination, open_atomically
from .._formats.mcx import benchmarks
from .._formats.mcx.detected import Detection, read_detection
from .._formats.mcx.document import Files, Section, note, unsupported
from .._formats.mcx.gpus import gpu_numbers, only_on, show_only
from .._formats.mcx.histories import write_jdt, write_mch
from .._formats.mcx.output import (
    Wanted,
    holds_a_scan,
    read_wanted,
    write_fields,
    write_labels,
)
from .._formats.mcx.run import McxRun, read_run, read_seed, require_photons
from .._formats.mcx.simulation import photons_of_each, simulate_run
from .._formats.mcx.sizes import check_size
from .mcx_flags import add_arguments, codec_of, input_file, read_input
from .reporting import photon_bar, plain_warnings

__all__ = ["add_arguments", "run"]

_DEBUG_FILES = {"R": 1, "M": 2, "T": 8}  # by letter and by bit
_DEBUG_PROGRESS = {"P": 4}


class _Plan(NamedTuple):
    run: McxRun
    wanted: Wanted
    seed: int
    shows_progress: bool
    output: Path | None
    mask: Path | None
    detection: Detection | None
    histories: list[Path]
    codec: str


def run(args: argparse.Namespace) -> int:
    """Checks the whole input, then simulates it and writes the volume."""
    if args.version or args.listgpu or args.bench == "":
        print(_information(args))
        return 0
    if gpus := gpu_numbers("-G", args.gpu):
        show_only(gpus)
    try:
        with plain_warnings():
            plan = _plan(args)
    except ValueError as error:
        name = input_file(args)
        raise ValueError(f"{name}: {error}" if name else str(error)) from None
    if plan.mask is not None:
        suffix = plan.wanted.suffix if plan.wanted.is_jdata else "nii"
        _write(plan.mask, write_labels, plan.run.domain, suffix, plan.codec)
    if args.dumpmask != 1:
        with only_on(gpus):
            _simulate(plan)
    return 0


def _write(path: Path, writer: Callable[..., None], *what: Any, **how: Any) -> None:
    with open_atomically(path, overwrite=True, binary=True) as file:
        writer(file, *what, **how)
    print(f"wrote {path}")


def _information(args: argparse.Namespace) -> str:
    if args.version:
        return f"jaxmc {__version__}, jax {jax.__version__}"
    if args.listgpu:
        return "\n".join(f"{d.id}: {d.device_kind}" for d in jax.local_devices())
    return "\n".join(benchmarks.NAMES)


def _plan(args: argparse.Namespace) -> _Plan:
    tree, shapes = read_input(args)
    root = Section("", tree)
    session = root.section("Session", {})
    wanted = read_wanted(session)
    if args.repeat == 0:
        raise ValueError("--repeat must not be 0")
    source_file, runs = input_file(args), args.dumpmask != 1
    beside = (source_file or Path()).parent
    files = Files(Path(args.root or ""), beside)
    check = partial(check_size, wanted._replace(saved=wanted.saved and runs))
    mcx_run = read_run(
        root, files, check, z_fastest=bool(args.array), more_shapes=shapes
    )
    mcx_run = mcx_run._replace(
        n_photons=mcx_run.n_photons * max(args.repeat, 1),  # less only splits the work
        counts_approach=args.voidtime != 0,
    )
    destination = partial(
        _destination, wanted, [*files.used, *filter(None, [source_file])], beside
    )

    output = mask = detection = None
    histories = []
    if args.dumpmask:
        if mcx_run.domain.labels is None:
            raise unsupported("--dumpmask for a volume of floats")
        mask = destination(f"_vol.{wanted.suffix if wanted.is_jdata else 'nii'}")
    if runs:
        require_photons(mcx_run)
        check(mcx_run.domain.outside.shape, mcx_run.gates.number, mcx_run.outputs)
        if wanted.saved:
            output = destination(f".{wanted.suffix}")
        if detection := read_detection(session, mcx_run):
            # Earlier versions of MCX had the second name, which SIMPA reads.
            endings = ("_detp.jdt", "_detp.jdat") if wanted.is_jdata else (".mch",)
            histories = list(map(destination, endings))
        if _debugs(session, _DEBUG_FILES):
            note("no file of trajectories or of random numbers is written (-D)")
    seed, shows = read_seed(session), _debugs(session, _DEBUG_PROGRESS)
    files_wanted = output, mask, detection, histories, codec_of(args)
    return _Plan(mcx_run, wanted, seed, shows, *files_wanted)


def _debugs(session: Section, flags: dict[str, int]) -> bool:
    value = str(session.get("DebugFlag", "")).upper()
    if value.isdecimal():
        return bool(int(value) & sum(flags.values()))
    return bool(flags.keys() & set(value))


def _destination(wanted: Wanted, inputs: list[Path], beside: Path, ending: str) -> Path:
    """As in MCX, an output may be anywhere, and replaces the one before it.

    But an input that someone sent must not cost a scan elsewhere on the disk.
    """
    if wanted.folder.isprintable():
        Path(wanted.folder).mkdir(parents=True, exist_ok=True)
    name = str(Path(wanted.folder, wanted.name + ending))
    path = check_destination(name, inputs=inputs, overwrite=True, allow_outside=True)
    is_near = any(path.is_relative_to(x.resolve()) for x in (Path(), beside))
    if ending.endswith("nii") and not is_near and path.exists() and holds_a_scan(path):
        raise ValueError(
            f"the output {path} exists, is no earlier simulation's, and is outside the "
            "working folder and the input's; move it, or use another name"
        )
    return path


def _simulate(plan: _Plan) -> None:
    mcx_run, wanted = plan.run, plan.wanted
    start = time.perf_counter()
    total = sum(photons_of_each(mcx_run))
    hidden = False if plan.shows_progress else None
    with plain_warnings(), photon_bar("Progress", total, hidden=hidden) as bar:
        result = simulate_run(
            plan.seed, mcx_run, wanted, plan.detection, on_batch=bar.update
        )
    seconds = time.perf_counter() - start
    print(f"simulated {result.n_photons} photons in {seconds:.1f} s, seed {plan.seed}")
    if plan.output is not None:
        _write(
            *(plan.output, write_fields, result.fields, wanted),
            domain=mcx_run.domain,
            seconds=mcx_run.gates.step * 1e-9,
            interleaved=mcx_run.share_photons,
            codec=plan.codec,
            remark=f"Simulated by jaxmc with --seed {plan.seed}.",
        )
    if result.photons is not None:
        print(f"detected {result.photons.detected} photons")
        writer = partial(write_jdt, codec=plan.codec) if wanted.is_jdata else write_mch
        for path in plan.histories:
            _write(path, writer, mcx_run, plan.detection, result)
    for number, share in enumerate(result.absorbed, start=1):
        which = f"source #{number} " * mcx_run.share_photons
        print(f"{which}absorbed: {100 * share:.5f}%")
