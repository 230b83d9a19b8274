"""Detected photons as MCX lists them, from the rows of a record."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from ..._records import job
from ..._records.recording import MOST_REGIONS
from .document import Section, note
from .run import McxRun
from .tallies import detectors_of

# In the order of their bits and columns.
_LETTERS, _FIELDS = "dspmxvw", ("detid", "nscat", "ppath", "mom", "p", "v", "w0")
_BY_MEDIUM = set("spm")


class Detection(NamedTuple):
    """Attributes:
    letters: Those of the fields to keep, in their order.
    most: The most photons to keep.
    """

    letters: str
    most: int

    @property
    def flag(self) -> int:
        return sum(1 << _LETTERS.index(letter) for letter in self.letters)

    def recording(self, run: McxRun) -> job.Recording:
        labels, regions = jnp.int32(0), 1
        if _BY_MEDIUM & set(self.letters) and run.domain.labels is not None:
            labels = jnp.asarray(run.domain.labels.ravel().astype(np.int32) - 1)
            regions = len(run.domain.media) - 1
        return job.Recording(detectors_of(run), labels, jnp.int32(0), regions)


def read_detection(session: Section, run: McxRun) -> Detection | None:
    """None if no photons are to be kept."""
    if not (session.whole("DoPartialPath", 0, 3, 1) and run.detects):
        return None
    if session.get("DoPartialPath") == 3:
        note("all photons are launched, even once enough are detected (-d 3)")
    mask = str(session.get("SaveDataMask", "")).lower().removesuffix(".0")
    letters = set(mask)
    if mask.isdecimal():
        letters = {x for bit, x in enumerate(_LETTERS) if int(mask) >> bit & 1}
    elif letters - set(_LETTERS + "i"):
        raise session.error(
            "SaveDataMask", f"a number, or some of the letters {_LETTERS}"
        )
    letters = letters - {"i"} or set("dp")  # Unpolarized light has no Stokes vector.
    letters |= set("xv" * session.switch("DoSaveExit", False))
    letters |= set("m" * session.switch("DoDCS", False))
    if session.switch("DoSaveSeed", False):
        note("no seeds are saved (Session.DoSaveSeed), as there is no replay")
    if run.domain.labels is None:
        letters -= _BY_MEDIUM
    if run.share_photons:
        _none_kept("several patterns")
        return None
    if letters & _BY_MEDIUM and len(run.domain.media) - 1 > MOST_REGIONS:
        _none_kept(f"paths in over {MOST_REGIONS} media")
        return None
    most = session.whole("MaxDetPhoton", 0, 2**32 - 1, 10**6)
    return (
        Detection("".join(x for x in _LETTERS if x in letters), most)
        if letters
        else None
    )


def _none_kept(what: str) -> None:
    note(f"no detected photons are kept, as that is not supported for {what}")


class Photons(NamedTuple):
    """Attributes:
    fields: Each is (photons, columns), with lengths in voxels.
    detected: How many there were, of which these may be a share.
    """

    fields: dict[str, np.ndarray]
    detected: int

    @property
    def saved(self) -> int:
        return len(next(iter(self.fields.values())))

    @property
    def table(self) -> np.ndarray:
        """All as float32. The collisions keep the bits of their integers."""
        parts = (
            x.view(np.float32) if name == "nscat" else x.astype(np.float32)
            for name, x in self.fields.items()
        )
        return np.hstack(list(parts))


class Collector:
    """Keeps the same share of each source's photons: those that it launched first."""

    def __init__(self, run: McxRun, detection: Detection) -> None:
        self._run, self._detection = run, detection
        self._pieces: list[list[dict[str, np.ndarray]]] = [[] for _ in run.lamps]
        self._seen = np.zeros(len(run.lamps), np.int64)

    def has_room(self, lamp: int) -> bool:
        return not self._pieces[lamp] or self._seen[lamp] < self._detection.most

    def add(self, lamp: int, log: np.ndarray, seen: int) -> None:
        if self.has_room(lamp):
            rows = log[log[:, job.PRIORITY] > 0]
            order = np.argsort(job.whole(rows[:, job.LAUNCH]))
            self._pieces[lamp].append(self._fields(rows[order], lamp))
        self._seen[lamp] += seen

    def trim(self) -> None:
        share = min(self._detection.most / max(self._seen.sum(), 1), 1)
        for lamp, pieces in enumerate(self._pieces):
            if pieces:
                count = int(share * self._seen[lamp] + 1e-6)
                pieces[:] = [{k: x[:count].copy() for k, x in _joined(pieces).items()}]

    def photons(self) -> Photons:
        self.trim()
        fields = _joined([piece for pieces in self._pieces for piece in pieces])
        found = Photons(fields, int(self._seen.sum()))
        if found.saved < found.detected:
            note(
                f"{found.detected:,} photons were detected, and {found.saved:,} are "
                "kept. Raise Session.MaxDetPhoton for more"
            )
        return found

    def _fields(self, rows: np.ndarray, lamp: int) -> dict[str, np.ndarray]:
        run, spacing = self._run, np.float32(self._run.domain.spacing)
        paths, collisions, turns = np.split(rows[:, job.FIXED_COLUMNS :], 3, 1)
        number = job.whole(rows[:, job.BIN]).astype(np.int32)[:, None] + 1
        on_a_face = number > len(run.detectors)
        number |= (lamp + 1 << 16) * (len(run.lamps) > 1)
        weight = np.full(len(rows), run.lamps[lamp].power(False))
        if run.specular:  # MCX notes the weight that enters.
            left = np.log(rows[:, job.WEIGHT].astype(float)) + rows[:, job.DEPTH]
            weight *= np.exp(left)
        values = (
            *(np.where(on_a_face, -1, number), collisions.astype(np.uint32)),
            *(paths / spacing, turns, rows[:, job.POSITION] / spacing),
            *(rows[:, job.DIRECTION], weight[:, None].astype(np.float32)),
        )
        each = zip(_LETTERS, _FIELDS, values, strict=True)
        return {
            name: x for letter, name, x in each if letter in self._detection.letters
        }


def _joined(pieces: list[dict[str, np.ndarray]]) -> dict[str, np.ndarray]:
    return {name: np.concatenate([x[name] for x in pieces]) for name in pieces[0]}
