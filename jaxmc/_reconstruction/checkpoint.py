"""Saves a running fit, and resumes it only for the problem that it belongs to."""

import hashlib
import os
import tempfile
import warnings
from collections.abc import Iterable, Iterator
from importlib import metadata
from pathlib import Path
from typing import Any

import jax
import jax.extend.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from .archive import damaged, read_archive, write_archive
from .fit import Fit, pack
from .problem import Problem
from .programs import nested_programs
from .solver import Rows, Solver

_PROGRAM = "`forward`, `penalty` or optimizer"


class Checkpoint:
    def __init__(
        self,
        path: str | os.PathLike[str],
        key: PRNGKeyArray,
        problem: Problem,
        solver: Solver,
    ) -> None:
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f"`checkpoint` must be a path, not {path!r}.")
        self._path, self._solver = Path(path), solver
        try:  # Found out now, and not after an hour of photons.
            tempfile.TemporaryFile(dir=self._path.resolve().parent).close()
        except OSError as error:
            raise ValueError(
                f"`checkpoint` {path} cannot be written: {error}"
            ) from None
        if self._path.is_dir():
            raise ValueError(f"`checkpoint` must name a file, but {path} is a folder.")
        self._identity = _identify(key, problem, solver)

    def resume(self) -> tuple[Any, Rows] | None:
        """The saved state and history, or None if there is no file yet."""
        path = self._path
        if not path.exists():
            return None
        header, groups = read_archive(path)
        if "problem" not in header:
            raise ValueError(
                f"`checkpoint` {path} is a saved fit, which cannot be resumed. "
                "It was left as it is: name another file."
            )
        differing = [
            k for k, v in self._identity.items() if header["problem"].get(k) != v
        ]
        # The same functions trace to another program under other libraries.
        if differing == [_PROGRAM] and header.get("environment") != _environment():
            warnings.warn(
                f"{path} was written with other library versions or devices, so its "
                f"{_PROGRAM} could not be compared with these. Resuming.",
                RuntimeWarning,
                stacklevel=4,
            )
        elif differing:
            raise ValueError(
                f"`checkpoint` {path} belongs to another problem: it has a different "
                f"{differing[0]}. It was left as it is: name another file."
            )
        try:
            return self._solver.from_arrays(groups["state"]), groups["history"]
        except (KeyError, TypeError, ValueError) as error:
            raise damaged(path, error) from None

    def write(self, state: Any, fit: Fit) -> None:
        header, groups = pack(fit)
        header |= {"problem": self._identity, "environment": _environment()}
        groups["state"] = self._solver.to_arrays(state)
        try:
            write_archive(self._path, header, groups)
        except OSError as error:  # A full disk must not cost the fit itself.
            message = f"`checkpoint` {self._path} could not be written: {error}"
            warnings.warn(message, RuntimeWarning, stacklevel=4)


def _identify(key: PRNGKeyArray, problem: Problem, solver: Solver) -> dict[str, str]:
    data, unknowns = problem.data, problem.unknowns
    watched = problem.watch(unknowns.params(unknowns.start))
    parts: dict[str, Iterable[Any]] = {
        "precision": [jnp.result_type(float).name],
        "`key`": [key],
        "`mask`": [data.used, data.layout.shapes],
        "`data`": [data.values],
        "`noise` or `weights`": [data.weights, data.poisson, data.noise_is_known],
        "`init`": [unknowns.start, unknowns.layout.paths, unknowns.layout.shapes],
        "`bounds`": [unknowns.lower, unknowns.upper],
        "`budget`": [problem.budget],
        "`stop_at_noise`": [problem.stop_at_noise],
        "`monitor`": sorted((name, np.shape(x)) for name, x in watched.items()),
        "`method`": [solver.name],
        _PROGRAM: _ingredients(solver.program()),
    }
    return {name: _digest(values) for name, values in parts.items()}


def _ingredients(program: Any) -> Iterator[Any]:
    """A program's operations and constants, without names or addresses."""
    for inner in nested_programs(program):
        yield from getattr(inner, "consts", ())
        numbers: dict[Any, int] = {}
        for equation in inner.eqns:
            yield equation.primitive.name
            for name, value in sorted(equation.params.items()):
                if _is_number(value):
                    yield name, value
            for x in (*equation.invars, *equation.outvars):
                is_constant = isinstance(x, jax.extend.core.Literal)
                yield (
                    np.asarray(x.val)
                    if is_constant
                    else numbers.setdefault(x, len(numbers))
                )


def _is_number(value: Any) -> bool:
    if isinstance(value, tuple):
        return all(map(_is_number, value))
    return isinstance(value, int | float)


def _digest(values: Iterable[Any]) -> str:
    digest = hashlib.sha256()
    for value in values:
        if not hasattr(value, "dtype"):
            digest.update(repr(value).encode())
            continue
        if jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
            value = jax.random.key_data(value)
        digest.update(np.asarray(value).tobytes())
    return digest.hexdigest()


def _environment() -> list[str]:
    def version(package: str) -> str:
        try:
            return metadata.version(package)
        except metadata.PackageNotFoundError:
            return "unknown"

    packages = [version(name) for name in ("jaxmc", "jax", "optax", "equinox")]
    return [*packages, jax.default_backend(), str(jax.device_count())]
