"""Simulates an MCX input, and normalizes the result as MCX does."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..._checks import as_floats
from ..._count import PhotonCount
from ..._internals.options import for_plain_calls
from ..._records.job import PRIORITY, Recording
from ..._scene import AbstractSource, Fluence, TimeResolved, Volume
from ..._simulation import Status
from ..._simulation.scene import Scene
from ..._simulation.simulate import MAX_STEPS
from ..._transport.devices import totals
from ..._transport.walk import CUT, MISSED, Conventions
from .booking import Booking
from .detected import Collector, Detection, Photons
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
    entered: float  # their weight, as MCX would launch them
    normalizer: float  # the factor on the raw sums
    photons: Photons | None


class _Sums(NamedTuple):
    """Over photons of unit weight."""

    launched: Any
    entered: Any
    specular: Any
    absorbed: Any
    truncated: Any
    fluence: Any
    escaping: Any


def _count_bins(run: McxRun) -> int:
    """The voxels of all gates, for one source."""
    return run.domain.outside.size * run.gates.number


def photons_of_each(run: McxRun) -> list[int]:
    if run.share_photons:
        return [math.ceil(run.n_photons * lamp.lit_share) for lamp in run.lamps]
    return [math.ceil(run.n_photons / len(run.lamps))] * len(run.lamps)


def _conventions(run: McxRun, records: bool) -> Conventions:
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
        # Readers work out a photon's weight from its paths alone.
        roulette=not records,
        horizon=as_floats("Forward.T1", LIGHT_SPEED * run.gates.edges[-1]),
    )


def _tallies(run: McxRun, wanted: Wanted) -> list[Any]:
    edges = run.gates.edges if wanted.saved else run.gates.edges[[0, -1]]
    tallies = [TimeResolved(Fluence(), edges=edges, c=LIGHT_SPEED)]
    if wanted.saved and wanted.escaping:
        escaping = VoxelEntered(run.domain.outside.shape)
        tallies.append(TimeResolved(escaping, edges=edges, c=LIGHT_SPEED))
    return tallies


class _Setting(NamedTuple):
    conventions: Conventions
    medium: Volume
    tallies: list[Any]
    recording: Recording | None


@for_plain_calls(eqx.filter_jit)
def _simulate_batch(
    stream: np.ndarray, setting: _Setting, source: AbstractSource, size: np.ndarray
) -> tuple[_Sums, jax.Array, Any]:
    """Also its status, and any log of detected photons with their number."""
    conventions, medium, tallies, recording = setting
    seed, lamp, batch = stream
    key = jax.random.fold_in(jax.random.fold_in(jax.random.key(seed), lamp), batch)
    scene = Scene.of(medium, source, tallies, MAX_STEPS, None, conventions)
    optics, setup, status = scene.started(key, PhotonCount.of(size))
    exits = dict(setup.tallies)
    job = Booking(exits, 0, exits.pop(0), recording)  # type: ignore[arg-type]
    found = totals(job, setup.through(optics).walk, setup.forward_seed, setup.photons)
    sums = _Sums(
        launched=size.astype(float),
        entered=size.astype(float) - found["fates"][MISSED],
        specular=found["specular"][0],
        absorbed=found["absorbed"][0],
        truncated=found["fates"][CUT],
        fluence=found["stays"] / setup.walk.geometry._cell_volumes,
        escaping=found.get("1", 0.0),
    )
    is_sound = jnp.isfinite(sums.absorbed + sums.specular + found["fates"].sum())
    status = jnp.where(is_sound | (status != 0), status, int(Status.NOT_FINITE))
    return sums, status, recording and (found["rows"], found["totals"][0, 0])


def _simulate_lamp(
    run: McxRun,
    setting: _Setting,
    seed: int,
    lamp: int,
    kept: Collector | None,
    on_batch: Callable[[int], object],
) -> _Sums:
    """Launches photons until enough have entered: MCX draws one that misses again."""
    wanted = photons_of_each(run)[lamp]
    # Set by the run alone, never by the clock, so that a seed gives one result.
    # A batch must be worth the cost of clearing and summing the grid.
    most = max(min(run.n_photons // 20, 2_000_000), 100_000, _count_bins(run) // 50)
    sums: list[Any] = [0.0] * len(_Sums._fields)
    launched = entered = batch = 0
    # Of one batch, so that its detected photons fill at most half of the log.
    room = setting.recording.log.rows // 2 if setting.recording else 0
    longest = room
    while launched < _MOST_DRAWS * wanted + 2**24 * (entered == 0):
        # A batch that would only make up for the noise in the misses is not run.
        if wanted - entered <= math.sqrt(wanted) * (0 < entered < launched):
            break
        draws = min((launched + 1) / (entered + 1), _MOST_DRAWS)
        size = min(math.ceil(min(most, wanted - entered) * draws), 2**30)
        size = min(size, longest) if kept and kept.has_room(lamp) else size
        stream = np.array([seed, lamp, batch], np.uint32)
        source = run.lamps[lamp].source
        parts, status, log = _simulate_batch(
            stream, setting, source, np.array(size, np.int32)
        )
        if int(status) >= Status.MISSED:
            raise _failure(run, lamp, Status(int(status)))
        if kept:
            rows, seen = np.asarray(log[0]), round(float(log[1]))
            longest = max(size * room // (seen + 100), room)
            if kept.has_room(lamp) and np.count_nonzero(rows[:, PRIORITY]) < seen:
                longest = size // 2
                continue
            kept.add(lamp, rows, seen)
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
    detection: Detection | None = None,
    *,
    on_batch: Callable[[int], object] = lambda _: None,
) -> Result:
    """`on_batch` is told how many photons entered in each batch, as it ends."""
    conventions, kept = (
        _conventions(run, bool(detection)),
        detection and Collector(run, detection),
    )
    recording = detection and detection.recording(run)
    setting = _Setting(
        conventions, as_volume(run.domain), _tallies(run, wanted), recording
    )
    fields: list[np.ndarray] = []
    entering, absorbed, total = [], [], 0.0
    for number, lamp in enumerate(run.lamps):
        sums = _simulate_lamp(run, setting, seed, number, kept, on_batch)
        if kept:
            kept.trim()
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
    first = entering[0] / (1 if run.share_photons else run.outputs)
    factor = 1 / _divisor(run, wanted, first) if wanted.normalized else 1.0
    whole = float(run.n_photons if run.share_photons else entering[0])
    return Result(
        fields, shares, round(total), whole, factor, kept.photons() if kept else None
    )


def _divisor(run: McxRun, wanted: Wanted, weight: float) -> float:
    area, seconds = run.domain.spacing**2, run.gates.step * 1e-9
    return weight * {"x": area * seconds, "f": area, "e": 1}[wanted.quantity]


def _normalize(field: np.ndarray, run: McxRun, wanted: Wanted, weight: float) -> None:
    chosen = wanted.normalized == 1 or field > 0
    np.divide(field, _divisor(run, wanted, weight), out=field, where=chosen)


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
