"""Simulates an MCX input, and normalizes the result as MCX does."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from ..._checks import as_floats
from ..._scene import AbstractSource, TimeResolved, Volume
from ..._simulation import Status
from ..._simulation.simulate import simulate_with
from ..._transport.walk import Conventions
from . import booking
from .document import note
from .output import Wanted
from .run import LIGHT_SPEED, McxRun, as_volume
from .tallies import VoxelEntered

_MOST_DRAWS = 1000  # for each photon that enters, as in MCX
_NEGLIGIBLE = 1e-4  # of the power


class Result(NamedTuple):
    fields: list[np.ndarray]  # [x, y, z, gate], for each output
    absorbed: list[float]  # the share, of all sources together or of each pattern
    n_photons: int  # that entered


class _Sums(NamedTuple):
    """Over photons of unit weight."""

    launched: Any
    entered: Any
    specular: Any
    absorbed: Any
    truncated: Any
    fluence: Any
    escaping: Any


def count_bins(run: McxRun) -> int:
    """The voxels of all gates, for one source."""
    return run.domain.outside.size * run.gates.number


def photons_of_each(run: McxRun) -> list[int]:
    if run.share_photons:
        return [math.ceil(run.n_photons * lamp.lit_share) for lamp in run.lamps]
    return [math.ceil(run.n_photons / len(run.lamps))] * len(run.lamps)


def _conventions(run: McxRun) -> Conventions:
    n = run.domain.properties["n"]
    # Fresnel's law costs time even where it has nothing to do.
    differ = bool(n.ndim or n != run.domain.n_outside)
    return Conventions(
        reflects_inside=run.mismatch and differ,
        reflecting_faces=tuple(kind == "r" and differ for kind in run.faces),
        mirror_faces=tuple(i for i, kind in enumerate(run.faces) if kind == "m"),
        cyclic_faces=tuple(i for i, kind in enumerate(run.faces) if kind == "c"),
        specular=run.specular and differ,
        n_of_approach=1.0 if run.counts_approach else 0.0,
        horizon=as_floats("Forward.T1", LIGHT_SPEED * run.gates.stop),
    )


def _tallies(run: McxRun, wanted: Wanted) -> list[Any]:
    edges = np.minimum(run.gates.edges, run.gates.stop)
    tallies = booking.tallies(edges if wanted.saved else edges[[0, -1]], LIGHT_SPEED)
    if wanted.saved and wanted.escaping:
        escaping = VoxelEntered(run.domain.outside.shape)
        tallies.append(TimeResolved(escaping, edges=edges, c=LIGHT_SPEED))
    return tallies


@eqx.filter_jit
def _simulate_batch(
    stream: np.ndarray,
    scene: tuple[Conventions, Volume, list[Any]],
    source: AbstractSource,
    size: np.ndarray,
) -> tuple[_Sums, jax.Array]:
    conventions, medium, tallies = scene
    seed, lamp, batch = stream
    key = jax.random.fold_in(jax.random.fold_in(jax.random.key(seed), lamp), batch)
    light = simulate_with(
        conventions,
        key,
        medium,
        source,
        size,
        tallies=tallies,
        adjoint=booking.Booking(),
    )
    absorbed, fluence, *escaping = light.tallies
    shares = _Sums(
        launched=1.0,
        entered=1 - light.missed,
        specular=light.specular,
        absorbed=absorbed,
        truncated=light.truncated,
        fluence=fluence,
        escaping=escaping[0] if escaping else 0.0,
    )
    return jax.tree.map(lambda x: x * size.astype(float), shares), light.status


def _simulate_lamp(
    run: McxRun, scene: Any, seed: int, lamp: int, on_batch: Callable[[int], object]
) -> _Sums:
    """Launches photons until enough have entered: MCX draws one that misses again."""
    wanted = photons_of_each(run)[lamp]
    # Set by the run alone, never by the clock, so that a seed gives one result.
    # A batch must be worth the cost of clearing and summing the grid.
    most = max(min(run.n_photons // 20, 2_000_000), 100_000, count_bins(run) // 50)
    sums: list[Any] = [0.0] * len(_Sums._fields)
    launched = entered = batch = 0
    while launched < _MOST_DRAWS * wanted + 2**24 * (entered == 0):
        # A batch that would only make up for the noise in the misses is not run.
        if wanted - entered <= math.sqrt(wanted) * (0 < entered < launched):
            break
        draws = min((launched + 1) / (entered + 1), _MOST_DRAWS)
        size = min(math.ceil(min(most, wanted - entered) * draws), 2**30)
        stream = np.array([seed, lamp, batch], np.uint32)
        source = run.lamps[lamp].source
        parts, status = _simulate_batch(stream, scene, source, np.array(size, np.int32))
        if int(status) >= Status.MISSED:
            raise _failure(run, lamp, Status(int(status)))
        for i, part in enumerate(map(np.asarray, parts)):
            sums[i] += part if part.ndim else float(part)
        newly = round(float(parts.entered))
        launched, entered, batch = launched + size, entered + newly, batch + 1
        on_batch(newly)
    if entered == 0:
        raise _failure(run, lamp, Status.MISSED)
    return _Sums(*sums)


def _failure(run: McxRun, lamp: int, status: Status) -> ValueError:
    name = f"source {lamp + 1}" if len(run.lamps) > 1 else "the source"
    if status == Status.MISSED:
        return ValueError(
            f"no light of {name} meets the tissue; check Pos, Dir and OriginType"
        )
    return ValueError(f"{name} gave no finite result ({status.name})")


def _field(run: McxRun, wanted: Wanted, sums: _Sums) -> np.ndarray:
    """MCX's raw sums, with lengths in voxels. It takes over the arrays of `sums`."""
    domain = run.domain
    shape = (*domain.outside.shape, -1)
    field = sums.fluence.reshape(shape).astype(np.float32, copy=False)
    field *= domain.spacing**2
    if wanted.quantity == "e":
        field *= domain.spacing * domain.properties["mua"][..., None]
    if wanted.escaping:
        escaping = sums.escaping.reshape(shape)
        field[domain.outside] = -escaping[domain.outside]
    return field


def simulate_run(
    seed: int,
    run: McxRun,
    wanted: Wanted,
    *,
    on_batch: Callable[[int], object] = lambda _: None,
) -> Result:
    """`on_batch` is told how many photons entered in each batch, as it ends."""
    scene = _conventions(run), as_volume(run.domain), _tallies(run, wanted)
    fields: list[np.ndarray] = []
    entering, absorbed, total = [], [], 0.0
    for number, lamp in enumerate(run.lamps):
        sums = _simulate_lamp(run, scene, seed, number, on_batch)
        _tell_of_losses(run, wanted, sums, lamp.image is not None)
        # What each of our photons stands for, of the weight that MCX would launch.
        weight = lamp.power(run.share_photons) * run.n_photons / sums.entered
        weight /= 1 if run.share_photons else len(run.lamps)
        entering.append(weight * (sums.entered - sums.specular))
        absorbed.append(weight * sums.absorbed)
        total += sums.entered
        if wanted.saved:
            field = _field(run, wanted, sums)
            field *= weight
            if run.apart or not fields:
                fields.append(field)
            else:
                fields[0] += field
    if not run.share_photons:
        entering, absorbed = [sum(entering)], [sum(absorbed)]
    if wanted.normalized:
        for number, field in enumerate(fields):
            # Sources that are kept apart are scaled up by their number.
            whole = entering[number] if run.share_photons else entering[0] / len(fields)
            _normalize(field, run, wanted, whole)
    shares = [part / whole for part, whole in zip(absorbed, entering, strict=True)]
    return Result(fields, shares, round(total))


def _normalize(field: np.ndarray, run: McxRun, wanted: Wanted, weight: float) -> None:
    area, seconds = run.domain.spacing**2, run.gates.step * 1e-9
    divisor = weight * {"x": area * seconds, "f": area, "e": 1}[wanted.quantity]
    np.divide(field, divisor, out=field, where=wanted.normalized == 1 or field > 0)


def _tell_of_losses(run: McxRun, wanted: Wanted, sums: _Sums, is_image: bool) -> None:
    if (truncated := sums.truncated / sums.entered) > _NEGLIGIBLE:
        note(f"{truncated:.2g} of the power was trapped, or cut after a million steps")
    missed = 1 - sums.entered / sums.launched
    if (
        is_image
        and missed > _NEGLIGIBLE
        and (len(run.lamps) > 1 or not wanted.normalized)
    ):
        note(
            "part of a pattern misses the tissue. Its weight is taken from the whole "
            "image, so its scale may differ from MCX's"
        )
