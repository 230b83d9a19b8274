"""The `jaxmc` command."""

import argparse
import contextlib
import gc
import os
import re
import sys
from collections.abc import Sequence
from typing import NoReturn

import jax

from .. import __version__
from .._internals.options import keep_loops_rolled
from .._transport.tuning import use_all_cores
from . import check, demo, mcml, mcx, paper
from .cache import use_compilation_cache

_BAD_INPUT, _INTERRUPTED, _PIPE_CLOSED = 2, 130, 141  # the last two as shells have them
_COMMANDS = {
    "check": (check, "test this machine's results against known answers"),
    "demo": (demo, "recover a slab's absorption from photoacoustic data"),
    "mcml": (mcml, "run an MCML input file (.mci) and write its outputs"),
    "mcx": (mcx, "run an MCX input file (.json or .inp) and write its outputs"),
    "paper": (paper, "rerun an experiment of Macdonald, Arridge and Powell (2020)"),
}
_OF_SMALL_RUNS = {"demo", "paper"}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(_BAD_INPUT, f"{self.prog}: {message}; see {self.prog} --help\n")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="jaxmc", description="Differentiable Monte Carlo light transport."
    )
    version = f"jaxmc {__version__}, jax {jax.__version__}"
    parser.add_argument("--version", action="version", version=version)
    commands = parser.add_subparsers(dest="command", title="commands")
    for name, (module, summary) in _COMMANDS.items():
        description = f"{summary[0].upper()}{summary[1:]}."
        module.add_arguments(
            commands.add_parser(name, help=summary, description=description)
        )
    return parser


def _one_line(error: Exception) -> str:
    if isinstance(error, OSError) and error.filename and error.strerror:
        return f"{error.filename}: {error.strerror}"
    return " ".join(str(error).splitlines()) or type(error).__name__


def main(argv: Sequence[str] | None = None) -> int:
    """Runs a command and returns its exit status."""
    parser = _parser()
    try:
        args = parser.parse_args(argv)
    except SystemExit as stop:
        return int(stop.code or 0)
    if args.command is None:
        parser.print_help(sys.stderr)
        return _BAD_INPUT
    if argv is None:
        gc.freeze()  # in our own process, spares a slow sweep of JAX's modules at exit
    name = f"{parser.prog} {args.command}"
    try:
        with contextlib.suppress(RuntimeError):  # JAX has already started
            use_all_cores()
            if args.command in _OF_SMALL_RUNS:
                keep_loops_rolled()
        use_compilation_cache()
        status = _COMMANDS[args.command][0].run(args)
        sys.stdout.flush()
    except BrokenPipeError:
        # Or Python's last flush would complain again.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _PIPE_CLOSED
    except (ValueError, OSError, MemoryError) as error:
        print(f"{name}: {_one_line(error)}", file=sys.stderr)
        return _BAD_INPUT
    except jax.errors.JaxRuntimeError as error:
        if not re.search("RESOURCE_EXHAUSTED|[Oo]ut of memory|bad_alloc", str(error)):
            raise
        print(f"{name}: out of memory: {str(error).splitlines()[0]}", file=sys.stderr)
        return _BAD_INPUT
    except KeyboardInterrupt:
        print(f"\n{name}: interrupted", file=sys.stderr)
        return _INTERRUPTED
    return status


def mcx_main() -> int:
    """`jaxmc mcx` as one executable, for programs that take the path of MCX."""
    sys.argv.insert(1, "mcx")
    return main()
