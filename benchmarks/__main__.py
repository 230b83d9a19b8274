"""Lists the benchmarks, or runs the commands at the head of each one that is named.

    python benchmarks
    python benchmarks smooth sound
    python benchmarks all

A command with a word in capitals needs a file or another simulator, and is skipped.
All of them take hours. Run them on an idle machine.
"""

import argparse
import ast
import re
import shlex
import subprocess
import sys
from pathlib import Path

FOLDER = Path(__file__).parent


def benchmarks() -> dict[str, tuple[str, list[str]]]:
    """The first line of each, and its commands."""
    found = {}
    for path in sorted(FOLDER.glob("[!_]*.py")):
        text = ast.get_docstring(ast.parse(path.read_text("utf-8"))) or ""
        if commands := re.findall(r"^ *(\S*python benchmarks/.*)", text, re.MULTILINE):
            found[path.stem] = text.splitlines()[0], commands
    return found


def main() -> None:
    known = benchmarks()
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("names", nargs="*")
    names = parser.parse_args().names
    if unknown := set(names) - {"all", *known}:
        parser.error(f"no such benchmark: {', '.join(unknown)}")
    failed = []
    for name, (title, commands) in known.items():
        if not names:
            print(f"{name}: {title}", *commands, sep="\n    ")
        for command in commands if {name, "all"} & set(names) else ():
            if re.search(r"\b[A-Z]{4,}\b", command):
                print(f"skipped: {command}", flush=True)
                continue
            print(command, flush=True)
            words = [sys.executable, *shlex.split(command)[1:]]
            if subprocess.run(words, cwd=FOLDER.parent).returncode:
                failed.append(f"failed: {command}")
    sys.exit("\n".join(failed) or 0)


main()
