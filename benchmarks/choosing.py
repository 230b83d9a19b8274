"""The command line of a benchmark whose experiments are named functions."""

import argparse
from collections.abc import Callable
from typing import Any


def parser_of(*experiments: Callable[[Any], None]) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        description="\n".join(f"{f.__name__}: {f.__doc__}" for f in experiments),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    functions = {f.__name__: f for f in experiments}
    parser.add_argument("experiments", nargs="+", choices=functions)
    parser.set_defaults(functions=functions)
    return parser


def run_chosen(options: argparse.Namespace) -> None:
    for name in options.experiments:
        print(name, flush=True)
        options.functions[name](options)
