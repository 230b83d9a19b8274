"""The paper's gradient: forward radiance times that of photons from the cotangent."""

import dataclasses
import math
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._internals.tracing import is_traced
from .._scene import EmittingVolume, Medium
from .._scene.geometry import look_up
from .._transport.devices import run
from .._transport.forward import Forward, moment_degrees
from .._transport.job import Deposits
from .._transport.sums import Deposit
from .._transport.walk import Optics, Photon, Walk
from .photon_rule import AbstractPhotonRule
from .rule import Outputs, Run

_HIGHEST_ORDER = 64
_MOST_MOMENTS = 2**30  # over all cells
# In mean free paths. A product of means says nothing of a cell like a half-space.
_THICKEST_CELL = 1e3


class _Signed(Forward):
    """The forward job, with each photon's track times a factor of its first cell."""

    factors: Array

    def begin(self, walk: Walk, photon: Photon, specular: Array) -> Array:
        # It takes the place of the specular weight: these photons start inside.
        return look_up(self.factors, walk.flat_cell(photon))

    def advance(
        self, walk: Walk, photon: Photon, memory: Array
    ) -> tuple[Photon, Array, Deposits]:
        moved, _, deposits = super().advance(walk, photon, memory)
        cell, track = deposits["track"]
        return moved, memory, {"track": Deposit(cell, memory * track)}


@eqx.filter_jit
def _adjoint_track(setup: Run, worth: Array, order: int) -> Array:
    """Moments of track length from isotropic sources of signed power `worth`."""
    geometry = setup.walk.geometry
    if geometry._outside is not None:
        worth = jnp.where(geometry._outside == 1, 0, worth)
    power = jnp.abs(worth)
    lit = jnp.where(power.max() > 0, power, 1).reshape(geometry.shape)
    walk = dataclasses.replace(
        setup.walk, source=EmittingVolume(lit), timed=False, guide=None
    )
    job = _Signed({}, order, jnp.sign(worth) * geometry.n**2)
    track = run(job, walk, setup.backward_seed, setup.photons)["track"]
    # Reciprocity holds for radiance over the squared index.
    return track * jnp.reshape(power.sum() / geometry.n**2, (-1, 1))


class AdjointMC(AbstractPhotonRule):
    """The paper's gradient of the fluence by `mua`, from adjoint photons.

    It is biased: it takes the radiance as uniform within a cell, and cuts its angular
    series at `order`. Use `PathReplay` for `mus`, `g` and light that leaves.

    Attributes:
        order: The highest degree of the series. 0 is the paper's product of fluences.
            A layer keeps `order + 1` moments, and a voxel the square of that.
    """

    order: int = eqx.field(static=True, default=0)
    _reads_moments: ClassVar[bool] = True

    def __check_init__(self) -> None:
        whole = isinstance(self.order, int | np.integer)
        if not whole or not 0 <= self.order <= _HIGHEST_ORDER:
            raise ValueError(
                f"`order` must be an integer from 0 to {_HIGHEST_ORDER}, not "
                f"{self.order!r}."
            )

    @property
    def _order(self) -> int:
        return int(self.order)

    def _check(self, medium: Medium) -> None:
        is_slab = len(medium.shape) == 1
        count = math.prod(medium.shape) * (self._order + 1) ** (1 if is_slab else 2)
        if count > _MOST_MOMENTS:
            raise ValueError(
                f"`order` {self.order} needs {count:,} moments in this medium, but the "
                f"most is {_MOST_MOMENTS:,}. Lower it, or use PathReplay."
            )
        widths = medium._layout()["thickness" if is_slab else "spacing"]
        if is_traced(widths):
            return
        known = [np.asarray(f) for f in (medium.mua, medium.mus) if not is_traced(f)]
        width = np.asarray(widths) if is_slab else np.max(np.asarray(widths))
        if (depth := np.max(sum(known) * width)) > _THICKEST_CELL:
            raise ValueError(
                f"`adjoint`: AdjointMC needs thin cells, but one is {depth:.3g} mean "
                "free paths thick. Split it, or use PathReplay."
            )

    def _require(self, wanted: list[str]) -> None:
        for name in wanted:
            if name != "mua":
                raise NotImplementedError(
                    f"AdjointMC gives no derivative by `{name}`. Use "
                    f"adjoint=PathReplay(), or hold `{name}` fixed."
                )

    def _push_forward(self, setup: Run, change: Optics, like: Outputs) -> Outputs:
        raise TypeError("AdjointMC has no forward mode. Use adjoint=PathReplay().")

    def _pull_back(
        self, setup: Run, moments: Array, cotangent: Outputs, wanted: list[str]
    ) -> dict[str, Array]:
        if jax.tree.leaves((cotangent.fates, cotangent.tallies)):
            raise NotImplementedError(
                "AdjointMC differentiates `fluence` and `absorbed`, but not "
                "`reflectance`, `transmittance`, `side_loss`, `truncated` or "
                "`tallies`. Use adjoint=PathReplay()."
            )
        walk = setup.walk
        # A sliver of tissue has too few photons for a product of its means.
        volumes = walk.geometry._cell_volumes * jnp.maximum(walk.geometry._filled, 0.05)
        adjoint = _adjoint_track(setup, cotangent.track * volumes, self._order)
        # The adjoint photons travel against the light that they stand for.
        factors = [(2 * d + 1) * (-1) ** d for d in moment_degrees(walk, self._order)]
        product = (moments * adjoint * jnp.array([factors], float)).sum(1)
        extinction = walk.optics.mua + walk.optics.mus
        depths = [(extinction * axis.widths).max() for axis in walk.geometry._axes]
        too_thick = jnp.stack(depths).max() > _THICKEST_CELL
        return {"mua": jnp.where(too_thick, jnp.nan, -product / volumes)}
