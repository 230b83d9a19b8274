"""Runs the `python` blocks of each page and docstring. Blocks marked `py` are not."""

import ast
import re
from pathlib import Path

import jax
import matplotlib
import pytest

import jaxmc

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parent.parent
BLOCK = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
IMPORTS = "import jax, jax.numpy as jnp, numpy as np, optax, jaxmc"


def examples():
    for path in sorted(ROOT.glob("jaxmc/**/*.py")):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.FunctionDef | ast.ClassDef):
                example = (ast.get_docstring(node) or "").partition("Example:\n")[2]
                if blocks := BLOCK.findall(re.sub(r"(?m)^    ", "", example)):
                    yield node.name, "\n".join([IMPORTS, *blocks])


def programs():
    for page in PAGES:
        if blocks := BLOCK.findall(page.read_text("utf-8")):
            yield page.name, "\n".join(blocks)
    yield from examples()


PROGRAMS = list(programs())


@pytest.mark.parametrize(("name", "code"), PROGRAMS, ids=[n for n, _ in PROGRAMS])
def test_code_runs(name, code, tmp_path, monkeypatch):
    matplotlib.use("agg")
    monkeypatch.chdir(tmp_path)
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        exec(compile(code, name, "exec"), {"__name__": __name__})


def test_the_api_page_lists_each_public_name():
    listed = re.findall(r"::: jaxmc\.(\w+)", (ROOT / "docs/api.md").read_text("utf-8"))
    assert sorted(listed) == sorted(jaxmc.__all__)


def test_the_main_functions_have_examples():
    main = {"simulate", "fluence", "qpat", "umot", "reconstruct", "least_squares"}
    assert main <= {name for name, _ in PROGRAMS}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files(page):
    for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text("utf-8")):
        assert (page.parent / target).exists(), target
