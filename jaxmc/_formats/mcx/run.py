"""All that an MCX input says of the light."""

import math
import secrets
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._checks import MOST_PHOTONS
from ..._scene import Volume
from .document import Files, Section, unsupported
from .domain import Domain, read_domain
from .sources import Emitter, read_lamps

LIGHT_SPEED = 299.792458  # mm/ns
_SESSION_KEYS = (
    "ID RootPath Photons RNGSeed DoMismatch DoSpecular BCFlags DoNormalize "
    "DoSaveVolume DoSaveRef OutputType OutputFormat MinEnergy DoPartialPath "
    "SaveDataMask MaxDetPhoton DoSaveExit DoSaveSeed DoDCS DoAutoThread DebugFlag"
)
_MOST_GATES = 2**20  # float32 holds the edges of this many to a sixteenth of one
_OUR_ORDER_OF_FACES = (0, 3, 1, 4, 2, 5)  # MCX's is -x, -y, -z, +x, +y, +z


class Gates(NamedTuple):
    """In ns. Photons end with the last."""

    start: float
    step: float
    number: int

    @property
    def edges(self) -> np.ndarray:
        return self.start + self.step * np.arange(self.number + 1)


class McxRun(NamedTuple):
    domain: Domain
    lamps: list[Emitter]
    share_photons: bool  # the lamps are one source's patterns
    apart: bool  # each lamp has its own output
    n_photons: int
    gates: Gates
    mismatch: bool  # Fresnel's law inside the box
    specular: bool  # and on entry
    faces: str  # r, a, m or c for each of -x, +x, -y, +y, -z, +z
    counts_approach: bool  # whether the clock runs before entry
    detectors: np.ndarray  # rows of a center and a radius, in mm
    detecting_faces: tuple[int, ...]

    @property
    def detects(self) -> bool:
        return bool(len(self.detectors) or self.detecting_faces)

    @property
    def outputs(self) -> int:
        return len(self.lamps) if self.apart else 1


def read_run(
    root: Section,
    files: Files,
    check: Callable[[Sequence[int], int], None] = lambda shape, gates: None,
    **volume_flags: Any,
) -> McxRun:
    """Refuses what it can before it reads the volume, whose shape `check` then sees."""
    session, optode = root.section("Session", {}), root.section("Optode")
    session.expect(_SESSION_KEYS)
    optode.expect("Source Detector")
    if not 0 <= (photons := session.number("Photons", 0)) <= MOST_PHOTONS:
        raise session.error("Photons", f"from 1 to {MOST_PHOTONS:.0e}")
    mismatch = session.switch("DoMismatch", True)
    faces, detecting_faces = _read_faces(session, mismatch)
    gates = _read_gates(root.section("Forward"))
    domain = read_domain(
        root, files, lambda shape: check(shape, gates.number), **volume_flags
    )

    source = optode.section("Source")
    lamps, share_photons = read_lamps(
        source, domain, files, session.number("MinEnergy", 0)
    )
    if source.number("ID", 0) == -2:
        raise unsupported("launching from the detectors (Optode.Source.ID -2)")
    several = len(lamps) > 1 and not share_photons
    chosen = source.whole("ID", -1, len(lamps) if several else 1, 0)
    detectors = _read_detectors(optode, domain)
    return McxRun(
        domain=domain,
        lamps=[lamps[chosen - 1]] if several and chosen > 0 else lamps,
        share_photons=share_photons,
        apart=share_photons or (several and chosen < 0),
        n_photons=int(photons),
        gates=gates,
        mismatch=mismatch,
        specular=session.switch("DoSpecular", False),
        faces=faces,
        counts_approach=True,
        detectors=detectors,
        detecting_faces=detecting_faces,
    )


def require_photons(run: McxRun) -> None:
    if not 1 <= run.n_photons <= MOST_PHOTONS:
        raise ValueError(f"Session.Photons or -n must be from 1 to {MOST_PHOTONS:.0e}")


def read_seed(session: Section) -> int:
    """One at or below 0 is drawn afresh."""
    seed = math.floor(session.number("RNGSeed", -1))
    return seed % 2**32 if seed > 0 else 1 + secrets.randbelow(2**31 - 1)


def _read_faces(session: Section, mismatch: bool) -> tuple[str, tuple[int, ...]]:
    flags = session.text("BCFlags", "").lower()
    kinds, detecting = flags[:6].ljust(6, "_"), flags[6:]
    if set(kinds) - set("_ramc") or set(detecting) - set("01") or len(detecting) > 6:
        raise session.error("BCFlags", "six of _ r a m c, then up to six of 0 and 1")
    kinds = kinds.replace("_", "r" if mismatch else "a")
    faces = (
        i
        for i, theirs in enumerate(_OUR_ORDER_OF_FACES)
        if detecting[theirs:][:1] == "1"
    )
    return "".join(kinds[i] for i in _OUR_ORDER_OF_FACES), tuple(faces)


def _read_gates(forward: Section) -> Gates:
    forward.expect("T0 T1 Dt")
    start = 1e9 * forward.number("T0", 0)
    stop, step = 1e9 * forward.number("T1"), 1e9 * forward.number("Dt")
    if stop <= max(start, 0):
        raise forward.error("T1", "positive, and later than T0")
    if not (step > 0 and 0.5 <= (stop - start) / step <= _MOST_GATES):
        raise forward.error("Dt", f"such that T1 - T0 holds 1 to {_MOST_GATES:,} gates")
    return Gates(start, step, math.floor((stop - start) / step + 0.5))


def _read_detectors(optode: Section, domain: Domain) -> np.ndarray:
    listed = optode.get("Detector") or []
    rows = []
    # MATLAB saves a list of one as that one.
    for number, tree in enumerate(listed if isinstance(listed, list) else [listed]):
        detector = Section(optode.path(f"Detector[{number}]"), tree)
        if (radius := detector.number("R")) < 0:
            raise detector.error("R", "positive")
        rows.append([*(detector.numbers("Pos", 3) - domain.origin), radius])
    return domain.spacing * np.reshape(rows, (-1, 4))


def as_volume(domain: Domain, **changes: Any) -> Volume:
    fields: dict[str, Any] = {
        "spacing": domain.spacing,
        "shape": domain.outside.shape,
        "n_outside": domain.n_outside,
        "outside": domain.outside if domain.outside.any() else None,
    }
    fields |= domain.properties
    return Volume(**fields | changes)
