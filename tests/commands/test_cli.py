"""The `jaxmc` command: its errors, its cache, and the demo."""

import os
import re
import subprocess
import sys
from pathlib import Path

import jax
import pytest

import jaxmc
from jaxmc._commands import cache, check, demo
from jaxmc._commands import main as cli

GLASS = "1.0\n1\nglass.mco A\n100\n0.1 0.1\n1 1 1\n1\n1\n1.5 0 0 0 0.1\n1\n"
PROCESS_WIDE = ("use_all_cores", "keep_loops_rolled", "use_compilation_cache")


@pytest.fixture(autouse=True)
def folder(in_a_folder, tmp_path, monkeypatch):
    """An empty working folder, and a `main` that leaves this process as it is."""
    for name in PROCESS_WIDE:
        monkeypatch.setattr(cli, name, lambda: None)
    return tmp_path


def test_version_and_help(capsys):
    assert cli.main(["--version"]) == 0
    assert capsys.readouterr().out.startswith(f"jaxmc {jaxmc.__version__}")
    assert cli.main([]) == 2
    assert "{check,demo," in capsys.readouterr().err
    for command in cli._COMMANDS:
        assert cli.main([command, "--help"]) == 0
        assert f"usage: jaxmc {command}" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("mmc", "jaxmc: .*invalid choice"),
        ("mcml", "jaxmc mcml: .*FILE.mci"),
        ("mcml absent.mci", "jaxmc mcml: absent.mci: No such file"),
        ("mcml .", r"jaxmc mcml: \.: "),
        ("mcml comma.mci", "jaxmc mcml: comma.mci, line 9: .*decimal points"),
        ("demo --seed -1", "jaxmc demo: --seed must be"),
        ("demo --budget nan", "jaxmc demo: --budget must be"),
        ("paper nothing", "jaxmc paper: .*invalid choice"),
    ],
)
def test_bad_input_gets_one_line(capsys, line, message):
    Path("comma.mci").write_text(GLASS.replace("1.5", "1,5"))
    assert cli.main(line.split()) == 2
    out, err = capsys.readouterr()
    assert re.fullmatch(f"{message}.*\n", err) and not out


def test_ctrl_c(monkeypatch, capsys):
    def interrupted(args):
        raise KeyboardInterrupt

    monkeypatch.setattr(demo, "run", interrupted)
    assert cli.main(["demo"]) == 130
    assert capsys.readouterr().err.strip() == "jaxmc demo: interrupted"


def test_it_carries_on_if_jax_has_started(monkeypatch, capsys):
    jax.devices()
    monkeypatch.setattr(cli, "use_all_cores", jaxmc.use_all_cores)
    monkeypatch.setattr(os, "environ", dict(os.environ))
    Path("in.mci").write_text(GLASS)
    assert cli.main(["mcml", "--quiet", "in.mci"]) == 0
    assert capsys.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("variables", "cached_in"),
    [
        ({"XDG_CACHE_HOME": "home"}, {"home/jaxmc"}),
        ({"XDG_CACHE_HOME": "home", "JAX_COMPILATION_CACHE_DIR": "own"}, {"own"}),
        ({"XDG_CACHE_HOME": "in.mci/unwritable"}, set()),
    ],
)
def test_the_cache_of_a_whole_process(folder, variables, cached_in):
    Path("in.mci").write_text(GLASS)
    environment = {k: v for k, v in os.environ.items() if not k.startswith("JAX_")}
    environment |= {name: str(folder / path) for name, path in variables.items()}
    stale = [Path(place, "stale-cache") for place in cached_in]
    for path in stale:
        path.parent.mkdir(parents=True)
        with path.open("wb") as file:
            file.truncate(cache._MOST_BYTES)
    command = [sys.executable, "-m", "jaxmc", "mcml", "in.mci"]
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert done.returncode == 0 and done.stdout.startswith("glass.mco: specular 0.07")
    assert "cache" not in done.stderr
    assert {path.parent.as_posix() for path in Path().rglob("jit*-cache")} == cached_in
    # Only our own folder is trimmed.
    assert any(path.exists() for path in stale) == (cached_in == {"own"})


def test_the_cache_drops_what_was_used_longest_ago(folder):
    used_at = {"old-cache": 1, "read-cache": 2, "middle-cache": 3, "new-cache": 4}
    for name, second in (used_at | {"notes": 0}).items():
        Path(name).write_bytes(bytes(100))
        os.utime(name, (5 if name == "read-cache" else second, second))
    cache.trim(folder, most_bytes=400)
    assert len(os.listdir()) == 5
    cache.trim(folder, most_bytes=299)
    assert set(os.listdir()) == {"read-cache", "new-cache", "notes"}


def test_check_passes_right_results_and_no_others(monkeypatch, capsys):
    monkeypatch.setattr(check, "_SECONDS", 0)
    assert cli.main(["check"]) == 0
    out = capsys.readouterr().out
    assert out.count(" ok\n") == 7 and f"jax {jax.__version__}" in out
    assert re.search(r"1 x cpu.*[\d,]+ photons a second.*all 7 right", out, re.S)

    title, (problem, answers) = next(iter(check.PROBLEMS.items()))
    for factor in (1.0001, float("nan")):

        def spoiled(*arguments, factor=factor):
            first, second = problem(*arguments)
            return [first * factor, second]

        monkeypatch.setattr(check, "PROBLEMS", {title: (spoiled, answers)})
        assert cli.main(["check"]) == 1
        assert "1 of 2 WRONG" in capsys.readouterr().out


def test_demo(monkeypatch, capsys):
    def remembered(*args, **kwargs):
        if not fits:
            fits.append(jaxmc.reconstruct(*args, **kwargs))
        return fits[0]

    fits = []
    monkeypatch.setattr(demo, "reconstruct", remembered)
    Path("jaxmc-demo.png").write_text("precious")
    assert cli.main(["demo", "--budget", "2e5"]) == 0
    out = capsys.readouterr().out
    assert float(re.search(r"error +([\d.]+)%", out)[1]) < 5
    assert f"photons  {fits[0].photons_used:,}" in out and fits[0].photons_used <= 2e5
    assert out.endswith(f"{Path('jaxmc-demo-2.png').resolve()}\n")
    assert Path("jaxmc-demo-2.png").read_bytes().startswith(b"\x89PNG")
    assert Path("jaxmc-demo.png").read_text() == "precious"

    monkeypatch.setitem(sys.modules, "matplotlib", None)
    assert cli.main(["demo"]) == 0
    assert "pip install matplotlib" in capsys.readouterr().out
    assert len(os.listdir()) == 2
