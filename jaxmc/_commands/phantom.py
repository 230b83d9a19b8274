"""The layered phantom, with noise-free data whose origin `phantom.json` states."""

import json
from importlib import resources
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from .._imaging import qpat, umot
from .._scene import Pencil, Slab


class Phantom(eqx.Module):
    """80 layers, 2 cm in all, with the true `mua` and exact data. Units are cm.

    `qpat` and `umot` are the `forward` functions that go with the data.
    """

    thickness: Array
    mua: Array
    mus: Array
    g: Array
    n: float = eqx.field(static=True)
    qpat_data: Array
    umot_data: Array

    @property
    def depths(self) -> Array:
        """The layers' centers."""
        return jnp.cumsum(self.thickness) - self.thickness / 2

    def slab(self, mua: ArrayLike) -> Slab:
        return Slab(thickness=self.thickness, mua=mua, mus=self.mus, g=self.g, n=self.n)

    def qpat(self, key: PRNGKeyArray, mua: Array, n_photons: Any, **kw: Any) -> Array:
        return qpat(key, self.slab(mua), Pencil(), n_photons, **kw)

    def umot(self, key: PRNGKeyArray, mua: Array, n_photons: Any, **kw: Any) -> Array:
        detector = Pencil(position=(0, 0, 3), direction=(0, 0, -1))  # from below
        return umot(key, self.slab(mua), Pencil(), detector, n_photons, **kw)

    def error(self, mua: ArrayLike) -> Array:
        """The paper's F_mua: half the squared error, integrated over depth."""
        return 0.5 * jnp.sum((mua - self.mua) ** 2 * self.thickness)


def load_phantom(*, mus: float = 40.0, g: float = 0.9, n: float = 1.0) -> Phantom:
    """Loads one of the four media for which there is data."""
    text = resources.files(__package__).joinpath("phantom.json").read_text("utf-8")
    table = json.loads(text)
    cases = {(case["mus"], case["g"], case["n"]): case for case in table["cases"]}
    if (mus, g, n) not in cases:
        raise ValueError(f"(mus, g, n) must be one of {list(cases)}, not {mus, g, n}.")
    mua = jnp.array(table["mua"])
    top = jnp.array(cases[mus, g, n]["fluence_lit_from_top"])
    bottom = jnp.array(cases[mus, g, n]["fluence_lit_from_bottom"])
    return Phantom(
        thickness=jnp.full(mua.shape, table["thickness"], float),
        mua=mua,
        mus=jnp.asarray(mus, float),
        g=jnp.asarray(g, float),
        n=float(n),
        qpat_data=mua * top,
        umot_data=top * bottom,
    )
