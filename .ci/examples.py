"""Runs every example: the manual's pages, the docstrings and the notebooks.

Each gets a fresh process and an empty folder. Name some to run only those.
"""

import ast
import os
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
BLOCK = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
IMPORTS = "import jax, jax.numpy as jnp, numpy as np, optax, jaxmc"
NOTEBOOK = """
import nbclient, nbformat
nbclient.execute(nbformat.read({!r}, 4), timeout=1800)
"""


def docstring_examples() -> Iterator[str]:
    for path in sorted(ROOT.glob("jaxmc/**/*.py")):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.FunctionDef | ast.ClassDef):
                example = (ast.get_docstring(node) or "").partition("Example:\n")[2]
                if blocks := BLOCK.findall(re.sub(r"(?m)^    ", "", example)):
                    code = "\n".join([IMPORTS, *blocks])
                    yield f"exec(compile({code!r}, {node.name!r}, 'exec'), {{}})"


def programs() -> dict[str, str]:
    """The longest come first, so that the cores finish together."""
    notebooks = sorted(ROOT.glob("notebooks/*.ipynb"), reverse=True)
    found = {path.stem: NOTEBOOK.format(str(path)) for path in notebooks}
    found["docstrings"] = "\n".join(docstring_examples())
    for page in ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")):
        if blocks := BLOCK.findall(page.read_text("utf-8")):
            found[page.stem] = "\n".join(blocks)
    return found


def passes(name: str, code: str) -> bool:
    began = time.monotonic()
    # A notebook's kernel is found on the path.
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    with tempfile.TemporaryDirectory() as folder:
        done = subprocess.run(
            [sys.executable, "-c", code],
            cwd=folder,
            env=os.environ | {"MPLBACKEND": "agg", "PATH": path},
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
        )
    verdict = f"FAILED\n{done.stdout}" if done.returncode else "ran"
    print(f"{name}: {verdict} in {time.monotonic() - began:.0f} s", flush=True)
    return not done.returncode


def main() -> None:
    every = programs()
    names = sys.argv[1:] or list(every)
    if unknown := set(names) - set(every):
        sys.exit(f"No example {', '.join(unknown)}, only {', '.join(every)}.")
    with ThreadPoolExecutor(2) as threads:
        sys.exit(not all(list(threads.map(lambda x: passes(x, every[x]), names))))


if __name__ == "__main__":
    main()
