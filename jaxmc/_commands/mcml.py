"""Run an MCML input file (.mci) and write its output files (.mco)."""

import argparse
import secrets
import sys
import time
from pathlib import Path

import jax

from .._formats.destinations import check_destination, open_atomically
from .._formats.limits import memory_limit
from .._formats.mcml.conventions import grid_resolves_layers
from .._formats.mcml.mci import read_numbered_runs
from .._formats.mcml.mco import write_mco
from .._formats.mcml.run import McmlRun
from .._formats.mcml.simulation import count_bins, simulate_run
from .reporting import photon_bar, plain_warnings, warn

_SEEDS = 2**32
_NEGLIGIBLE = 1e-5  # of the power; a glass slide can trap about 1e-6 at grazing angles
_BYTES_PER_BIN = 64
_BYTES_PER_BIN_AND_DEVICE = 32
_MOST_BINS = 2**31 - 1  # JAX indexes with 32 bits


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declares the command's arguments."""
    parser.add_argument("file", type=Path, metavar="FILE.mci", help="the input file")
    parser.add_argument(
        "--seed",
        type=int,
        help="repeat a result (default: a fresh seed, recorded in each output)",
    )
    parser.add_argument(
        "--overwrite", action="store_true", help="replace outputs that exist"
    )
    parser.add_argument(
        "--allow-outside",
        action="store_true",
        help="let the file name outputs outside the working folder",
    )
    parser.add_argument(
        "--quiet", action="store_true", help="print only warnings and errors"
    )


def run(args: argparse.Namespace) -> int:
    """Checks the whole file, then simulates and writes each run in turn."""
    seed = secrets.randbelow(_SEEDS) if args.seed is None else args.seed
    if not 0 <= seed < _SEEDS:
        raise ValueError(f"--seed must be from 0 to {_SEEDS - 1}, got {seed}")
    for number, (path, mcml_run) in enumerate(_plan(args).items(), start=1):
        _run_one(mcml_run, path, seed, number, args)
    return 0


def _plan(args: argparse.Namespace) -> dict[Path, McmlRun]:
    """Each output's path and its run, once all are known to be possible."""
    with plain_warnings():
        runs = read_numbered_runs(args.file)

    if any(mcml_run.version == 2 for mcml_run, _ in runs):
        warn(
            f"{args.file} is of version 2, but its outputs have the layout of version "
            "1, in which unscattered light is not kept apart"
        )

    plan = {}
    first_use: dict[str, int] = {}
    for mcml_run, lines in runs:
        line = lines.grid
        try:
            _check_memory(mcml_run)
            line = lines.output
            path = check_destination(
                mcml_run.output,
                inputs=[args.file],
                overwrite=args.overwrite,
                allow_outside=args.allow_outside,
            )
            # Names that differ only in case are one file on macOS and Windows.
            name = str(path) if sys.platform == "linux" else str(path).casefold()
            if first_use.setdefault(name, line) != line:
                raise ValueError(f"line {first_use[name]} names the same output")
        except (ValueError, OSError) as error:
            raise ValueError(f"{args.file}, line {line}: {error}") from None
        plan[path] = mcml_run
    return plan


def _check_memory(mcml_run: McmlRun) -> None:
    bins = count_bins(mcml_run)
    per_bin = _BYTES_PER_BIN + _BYTES_PER_BIN_AND_DEVICE * jax.local_device_count()
    available = min(memory_limit(), _MOST_BINS * per_bin)
    if bins * per_bin > available:
        raise ValueError(
            f"the grid's {bins:.3g} bins need about {bins * per_bin / 1e9:.3g} GB of "
            f"memory, and {available / 1e9:.3g} GB can be used; use fewer bins"
        )


def _run_one(
    mcml_run: McmlRun, path: Path, seed: int, number: int, args: argparse.Namespace
) -> None:
    name = mcml_run.output
    start = time.perf_counter()
    key = jax.random.fold_in(jax.random.key(seed), number)
    with photon_bar(name, mcml_run.n_photons, hidden=args.quiet or None) as bar:
        output, truncated = simulate_run(key, mcml_run, on_batch=bar.update)

    remark = f"Simulated by jaxmc: run {number} with --seed {seed}."
    if truncated > 0:
        remark += f" Truncated: {truncated:.3G} of the power."
    if truncated > _NEGLIGIBLE:
        warn(
            f"{name}: {truncated:.3g} of the power is in no section, as its photons "
            "did not end their walks; is a thick layer almost free of absorption?"
        )
    if not grid_resolves_layers(mcml_run):
        warn(
            f"{name}: A_l is approximate, as in MCML, because a depth bin spans two "
            "layers; make dz divide the thicknesses and the grid reach the last layer"
        )
    with open_atomically(path, overwrite=args.overwrite) as file:
        write_mco(file, output, remark=remark)
    if not args.quiet:
        print(
            f"{name}: specular {output.specular:.4g}, "
            f"diffuse reflectance {output.reflectance:.4g}, "
            f"absorbed {output.absorbed:.4g}, "
            f"transmitted {output.transmittance:.4g} "
            f"({mcml_run.n_photons:,} photons, {time.perf_counter() - start:.1f} s)"
        )
