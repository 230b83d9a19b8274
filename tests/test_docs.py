"""The manual's form. `.ci/examples.py` runs its code."""

import re
from pathlib import Path

import pytest

import jaxmc

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/*.md"))]


def test_the_api_page_lists_each_public_name():
    listed = re.findall(r"::: jaxmc\.(\w+)", (ROOT / "docs/api.md").read_text("utf-8"))
    assert sorted(listed) == sorted(jaxmc.__all__)


def test_the_main_functions_have_examples():
    for name in "simulate", "fluence", "qpat", "umot", "reconstruct", "least_squares":
        assert "```python" in getattr(jaxmc, name).__doc__.partition("Example:")[2]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_no_example_escapes_being_run(page):
    languages = re.findall(r"^ *```(.*)", page.read_text("utf-8"), re.MULTILINE)[::2]
    assert set(languages) <= {"python", "sh"}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_benchmarks_that_it_names_exist(page):
    for name in re.findall(r"benchmarks/\w+\.py", page.read_text("utf-8")):
        assert (ROOT / name).exists(), name


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files(page):
    for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text("utf-8")):
        assert (page.parent / target).exists(), target
