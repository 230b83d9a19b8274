"""`jaxmc demo`: recovers the phantom's absorption from photoacoustic data."""

import argparse
import importlib.util
import io
import itertools
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

from .. import plot
from .._reconstruction import Fit, reconstruct
from .phantom import Phantom, load_phantom

_START = 0.1  # 1/cm, in every layer
_FIGURE = "jaxmc-demo"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declares the command's arguments."""
    parser.add_argument(
        "--budget", type=float, default=2e6, help="photons in all (default: 2e6)"
    )
    parser.add_argument("--seed", type=int, default=0, help="default: 0")
    parser.add_argument(
        "--no-figure", action="store_true", help="write nothing to the working folder"
    )


def run(args: argparse.Namespace) -> int:
    """Fits the phantom and reports on it. Returns 1 if the fit failed."""
    if not 0 <= args.seed < 2**32:
        raise ValueError(f"--seed must be from 0 to {2**32 - 1}, got {args.seed}")
    if not 1e4 <= args.budget <= 1e12:
        raise ValueError(f"--budget must be from 1e4 to 1e12, got {args.budget:g}")
    began = time.perf_counter()
    phantom = load_phantom()
    start = jnp.full_like(phantom.mua, _START)
    print(
        f"Recovering mua in {start.size} layers from noise-free photoacoustic data "
        f"that jaxmc did not make,\nstarting from {_START}/cm everywhere.",
        flush=True,
    )
    fit = reconstruct(
        jax.random.key(np.uint32(args.seed)),
        phantom.qpat,
        phantom.qpat_data,
        start,
        budget=args.budget,
        monitor=lambda mua: {"F_mua": phantom.error(mua)},
    )
    if fit.status == "interrupted":
        raise KeyboardInterrupt
    seconds = time.perf_counter() - began

    def relative_error(mua: jax.Array) -> float:
        return float(np.linalg.norm(mua - phantom.mua) / np.linalg.norm(phantom.mua))

    print(
        f"\nerror    {relative_error(fit.params):.2%} of mua (L2), "
        f"from {relative_error(start):.0%}\n"
        f"F_mua    {phantom.error(fit.params):.1e}, from {phantom.error(start):.1e}\n"
        f"photons  {fit.photons_used:,} in {len(fit.history['loss'])} steps\n"
        f"time     {seconds:.1f} s, compilation included\n"
        f"status   {fit.status}",
        flush=True,
    )
    if not args.no_figure:
        print(f"figure   {_figure_note(phantom, fit)}")
    return int(fit.status in ("diverged", "far_from_data"))


def _figure_note(phantom: Phantom, fit: Fit) -> str:
    if importlib.util.find_spec("matplotlib") is None:
        return "none; to get one, run `pip install matplotlib` and try again"
    image = _draw(phantom, fit)
    try:
        return str(_save_under_a_new_name(image).resolve())
    except OSError as error:
        return f"not saved in the working folder: {error.strerror}"


def _save_under_a_new_name(image: bytes) -> Path:
    path, numbers = Path(f"{_FIGURE}.png"), itertools.count(2)
    while True:
        try:
            with path.open("xb") as file:
                file.write(image)
            return path
        except FileExistsError:
            path = Path(f"{_FIGURE}-{next(numbers)}.png")


def _draw(phantom: Phantom, fit: Fit) -> bytes:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(12, 3.6), layout="constrained")
    data, profile, history = figure.subplots(1, 3)
    slab = phantom.slab(phantom.mua)
    plot.profile(slab, phantom.qpat_data, data, unit="cm", log=True)
    data.set(title="Photoacoustic data", ylabel="absorbed power (1/cm)")
    plot.profile(slab, slab.mua, profile, unit="cm", color="0.75", lw=4, label="true")
    plot.profile(slab, fit.params, profile, label="recovered")
    profile.set(title="Absorption", ylabel="mua (1/cm)")
    plot.history(fit, history, quantity="F_mua", marker=".")
    history.set(title="Error", ylabel="F_mua")
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=150)
    return image.getvalue()
