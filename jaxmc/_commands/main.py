"""The `jaxmc` command."""

import argparse
import contextlib
import gc
import os
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

import jax

from .. import __version__
from .._transport import use_all_cores
from . import demo, mcml, paper

_BAD_INPUT, _INTERRUPTED, _PIPE_CLOSED = 2, 130, 141  # the last two as shells have them
_COMMANDS = {
    "demo": (demo, "recover a slab's absorption from photoacoustic data"),
    "mcml": (mcml, "run an MCML input file (.mci) and write its outputs"),
    "paper": (paper, "rerun an experiment of Macdonald, Arridge and Powell (2020)"),
}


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


def _user_cache_folder() -> Path:
    if sys.platform == "win32":
        return Path(os.environ.get("LOCALAPPDATA") or Path.home() / "AppData/Local")
    if os.path.isabs(chosen := os.environ.get("XDG_CACHE_HOME", "")):
        return Path(chosen)
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")


def _use_compilation_cache() -> None:
    """Keeps compiled programs between runs, where the user has no other wish."""
    config: Any = jax.config
    if not config.jax_enable_compilation_cache:
        return
    if config.jax_compilation_cache_dir is None:
        try:
            folder = _user_cache_folder() / "jaxmc"
            # Private, as JAX runs whatever it finds there.
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        except (OSError, RuntimeError):  # the latter if there is no home folder
            return
        if not os.access(folder, os.R_OK | os.W_OK | os.X_OK):
            return
        config.update("jax_compilation_cache_dir", str(folder))
    # JAX would skip programs that compile in under a second, and those add up.
    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        config.update("jax_persistent_cache_min_compile_time_secs", 0)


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
        _use_compilation_cache()
        status = _COMMANDS[args.command][0].run(args)
        sys.stdout.flush()
    except BrokenPipeError:
        # Or Python's last flush would complain again.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _PIPE_CLOSED
    except (ValueError, OSError, MemoryError) as error:
        print(f"{name}: {_one_line(error)}", file=sys.stderr)
        return _BAD_INPUT
    except KeyboardInterrupt:
        print(f"\n{name}: interrupted", file=sys.stderr)
        return _INTERRUPTED
    return status
