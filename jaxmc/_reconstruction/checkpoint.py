"""Saves a running fit, and resumes it only for the problem that it belongs to."""

import contextlib
import hashlib
import os
import tempfile
import warnings
from collections.abc import Iterable, Iterator
from importlib import metadata
from pathlib import Path
from typing import Any, NamedTuple

import filelock
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from .._internals.programs import Program, bits
from .._methods import AbstractMethod
from .._problem import Problem
from .fit import FORMAT, Fit, pack, unpack
from .loop import Carry
from .migration import by_name, restored

_PROGRAM = "`forward`, `penalty` or optimizer"


class Saved(NamedTuple):
    fit: Fit
    carry: Carry
    point: np.ndarray


class Checkpoint:
    def __init__(
        self,
        path: str | os.PathLike[str],
        key: PRNGKeyArray,
        problem: Problem,
        method: AbstractMethod,
    ) -> None:
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f"`checkpoint` must be a path, not {path!r}.")
        self._path, self._problem = Path(path), problem
        try:  # Found out now, and not after an hour of photons.
            tempfile.TemporaryFile(dir=self._path.resolve().parent).close()
        except OSError as error:
            raise ValueError(
                f"`checkpoint` {path} cannot be written: {error}"
            ) from None
        if self._path.is_dir():
            raise ValueError(f"`checkpoint` must name a file, but {path} is a folder.")
        self._identity = _identify(key, problem, method)

    @contextlib.contextmanager
    def held(self) -> Iterator[None]:
        """Keeps other runs off the file. The system frees the lock if this one dies."""
        path = self._path.resolve()
        lock = filelock.FileLock(path.with_name(f".{path.name}.lock"))
        try:
            lock.acquire(timeout=0)
        except filelock.Timeout:
            raise ValueError(
                f"`checkpoint` {self._path} is in use by another fit that is running. "
                "Wait for that one, or name another file."
            ) from None
        except (NotImplementedError, OSError) as error:  # Some clusters have no locks.
            message = f"`checkpoint` {self._path} cannot be locked against other fits"
            warnings.warn(f"{message}: {error}", RuntimeWarning, stacklevel=6)
        try:
            yield
        finally:
            if lock.is_locked:
                with contextlib.suppress(OSError):
                    os.unlink(lock.lock_file)
            lock.release()

    def resume(self, program: Program, first: Carry) -> Saved | None:
        """What the file holds, or None if there is none yet.

        Args:
            program: The fit's steps, which stand for the user's functions.
            first: The carry of a new fit.
        """
        path = self._path
        self._identity[_PROGRAM] = program.digest()
        if not path.exists():
            return None
        version, header, groups = FORMAT.read(path)
        if "problem" not in header:
            raise ValueError(
                f"`checkpoint` {path} is a saved fit, which cannot be resumed. "
                "It was left as it is: name another file."
            )
        self._require_same_problem(version, header, program.leaves_jax())
        try:
            point = groups["fit"]["params"]
            fit = unpack(header, groups, self._problem.unknowns)
            if fit.status == "interrupted":
                first = restored(version, first, fit, point, groups["state"])
        except (IndexError, KeyError, TypeError, ValueError) as error:
            raise FORMAT.damaged(path, error) from None
        return Saved(fit, first, point)

    def _require_same_problem(
        self, version: int, header: dict[str, Any], leaves_jax: bool
    ) -> None:
        saved, here = dict(header["problem"]), self._identity
        if version == 1:
            saved["`adjoint`"], saved["`strength`"] = here["`adjoint`"], _digest([1.0])
            # Its default for few data and many unknowns was the other of these two.
            names = [_digest([name]) for name in ("GaussNewton", "MatrixFree")]
            if [saved.get("`method`"), here["`method`"]] == names:
                saved["`method`"] = here["`method`"]
        differing = [name for name in here | saved if saved.get(name) != here.get(name)]
        # The same functions trace to another program under other libraries.
        elsewhere = (
            version < FORMAT.version or header.get("environment") != _environment()
        )
        if differing == [_PROGRAM] and elsewhere:
            warnings.warn(
                f"{self._path} was written with other library versions or devices, so "
                f"its {_PROGRAM} could not be compared with these. Resuming.",
                RuntimeWarning,
                stacklevel=7,
            )
        elif differing:
            raise ValueError(
                f"`checkpoint` {self._path} belongs to another problem: it has a "
                f"different {differing[0]}. It was left as it is: name another file."
            )
        elif leaves_jax:
            warnings.warn(
                f"{self._path} could not be compared with the functions outside JAX "
                f"that this {_PROGRAM} calls. Resuming: if they have changed, name "
                "another file.",
                RuntimeWarning,
                stacklevel=7,
            )

    def write(self, carry: Carry, fit: Fit) -> None:
        header, groups = pack(fit)
        header |= {"problem": self._identity, "environment": _environment()}
        if fit.status == "interrupted":
            groups["state"] = by_name(carry)
        try:
            FORMAT.write(self._path, header, groups)
        except OSError as error:  # A full disk must not cost the fit itself.
            message = f"`checkpoint` {self._path} could not be written: {error}"
            warnings.warn(message, RuntimeWarning, stacklevel=6)


def _identify(
    key: PRNGKeyArray, problem: Problem, method: AbstractMethod
) -> dict[str, str]:
    """Stored files hold these digests, so none may change its recipe."""
    data, layout = problem.data, problem.unknowns.layout
    used, values, weights = data.given
    start, lower, upper = (
        np.asarray(x, np.float64) for x in (problem.start, problem.lower, problem.upper)
    )
    parts: dict[str, Iterable[Any]] = {
        "precision": [jnp.result_type(float).name],
        "`key`": [key],
        "`mask`": [used, data.layout.shapes],
        "`data`": values,
        "`noise` or `weights`": [weights, data.poisson, data.noise_is_known],
        "`init`": [start, layout.paths, layout.shapes],
        "`bounds`": [lower, upper],
        "`budget`": [problem.budget],
        "`stop_at_noise`": [problem.stop_at_noise],
        "`monitor`": sorted(problem.watched.items()),
        "`method`": [method._name],
        "`strength`": [float(problem.strength)],
        "`adjoint`": [call.adjoint for call in problem.model.simulations],
    }
    if problem.prior_size:
        parts["`prior`"] = [problem.prior_size]
    return {name: _digest(values) for name, values in parts.items()}


def _digest(values: Iterable[Any]) -> str:
    digest = hashlib.sha256()
    for value in values:
        is_array = hasattr(value, "dtype")
        digest.update(bits(value).tobytes() if is_array else repr(value).encode())
    return digest.hexdigest()


def _environment() -> list[str]:
    def version(package: str) -> str:
        try:
            return metadata.version(package)
        except metadata.PackageNotFoundError:
            return "unknown"

    packages = [version(name) for name in ("jaxmc", "jax", "optax", "equinox")]
    return [*packages, jax.default_backend(), str(jax.device_count())]
