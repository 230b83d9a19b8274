"""The result of `reconstruct`, and its file."""

import dataclasses
import os
import textwrap
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from .archive import Arrays, damaged, read_archive, write_archive
from .trees import Layout, partition_unknowns


class History(dict[str, np.ndarray]):
    """NumPy arrays with one entry a step, read as `history["loss"]` or `.loss`."""

    def __getattr__(self, name: str) -> np.ndarray:
        if name not in self:
            raise AttributeError(f"The history has no {name!r}, only {list(self)}.")
        return self[name]

    def __repr__(self) -> str:
        return f"History({len(self['loss'])} steps of {', '.join(self)})"


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Fit:
    """What `reconstruct` found.

    Attributes:
        params: The fitted parameters, shaped like `init`.
        status: Why the fit stopped: `"converged"`, `"noise_level"`,
            `"budget_spent"`, `"far_from_data"`, `"diverged"` or `"interrupted"`.
        message: The same in a sentence.
        method: `"GaussNewton"`, `"MatrixFree"` or `"Optax"`.
        photons_used: Those of every forward and backward pass.
        history: A dict of NumPy arrays with one entry a step, whose keys are also
            attributes: `photons` so far, `loss`, `sample_size`, what the method
            adds, and what `monitor` returned.
        at_bounds: Booleans shaped like `params`: the unknowns that ended on a bound.
        covariance: Of the unknowns, in the order of `jax.tree.leaves(params)`, from
            the data's noise and the model's. None unless `GaussNewton` converged
            with at most 512 unknowns.
    """

    params: PyTree
    status: str
    message: str
    method: str
    photons_used: int
    history: History
    at_bounds: PyTree
    covariance: np.ndarray | None

    @property
    def standard_error(self) -> PyTree | None:
        """Error bars shaped like `params`, or None if there is no `covariance`."""
        if self.covariance is None:
            return None
        return Layout(self.at_bounds).unflatten(np.sqrt(np.diag(self.covariance)))

    def __repr__(self) -> str:
        flags = jax.tree.leaves(self.at_bounds)
        held, total = sum(int(x.sum()) for x in flags), sum(x.size for x in flags)
        losses = self.history["loss"]
        lines = [
            f"Fit({self.status}: {total:,} unknowns by {self.method}, "
            f"{len(losses):,} steps, {self.photons_used:,} photons)",
            *textwrap.wrap(self.message, 86),
        ]
        if len(losses):
            # One Optax step's loss is mostly noise.
            tail = len(losses) // 10 + 1 if self.method == "Optax" else 1
            last = losses[-tail:].mean()
            lines.append(f"The loss went from {losses[0]:.3g} to {last:.3g}.")
        if held:
            lines.append(f"{held:,} of the unknowns ended on a bound: see `at_bounds`.")
        return "\n  ".join(lines)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes an `.npz` file at exactly this path, atomically and without pickle."""
        write_archive(Path(path), *pack(self))

    @staticmethod
    def load(path: str | os.PathLike[str], *, like: PyTree = None) -> "Fit":
        """Reads a saved fit, or the fit so far from a checkpoint.

        Args:
            path: The file. A damaged or newer one raises `ValueError`.
            like: The fit's `init`, if that is not made of dicts, lists and tuples
                alone. A file holds no classes, so without it the `params` of an
                Equinox module come back as a dict of arrays by their paths.
        """
        header, groups = read_archive(Path(path))
        try:
            fit, layout = _unpack(header, groups), header["layout"]
        except (KeyError, IndexError, TypeError, ValueError) as error:
            raise damaged(Path(path), error) from None
        if like is None:
            return fit
        arrays, fixed = partition_unknowns(like)
        wanted = Layout(arrays)
        if _describe(wanted) != layout:
            raise ValueError(
                f"`like` has the arrays {_describe(wanted)}, but {path} has {layout}."
            )
        params = wanted.unflatten(jnp.asarray(groups["fit"]["params"]))
        return dataclasses.replace(
            fit,
            params=eqx.combine(params, fixed),
            at_bounds=wanted.unflatten(groups["fit"]["at_bounds"]),
        )


_PLAIN_FIELDS = ("status", "message", "method", "photons_used")


def pack(fit: Fit) -> tuple[dict[str, Any], dict[str, Arrays]]:
    params = eqx.filter(fit.params, eqx.is_inexact_array)
    layout = Layout(params)
    header = {name: getattr(fit, name) for name in _PLAIN_FIELDS}
    header["layout"] = _describe(layout)
    numbered = jax.tree.unflatten(layout.structure, range(len(layout.paths)))
    try:
        header["tree"] = _encode(numbered)
    except TypeError:
        header["tree"] = _encode({path: i for i, path in enumerate(layout.paths)})
    arrays = {
        name: np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)])
        for name, tree in (("params", params), ("at_bounds", fit.at_bounds))
    }
    if fit.covariance is not None:
        arrays["covariance"] = fit.covariance
    return header, {"fit": arrays, "history": fit.history}


def _unpack(header: dict[str, Any], groups: dict[str, Arrays]) -> Fit:
    layout = Layout([np.broadcast_to(0, shape) for _, shape in header["layout"]])
    arrays, tree = groups["fit"], header["tree"]
    return Fit(
        params=_decode(tree, layout.unflatten(jnp.asarray(arrays["params"]))),
        at_bounds=_decode(tree, layout.unflatten(arrays["at_bounds"])),
        covariance=arrays.get("covariance"),
        history=History(groups["history"]),
        **{name: header[name] for name in _PLAIN_FIELDS},
    )


def _describe(layout: Layout) -> list[Any]:
    return [[p, list(s)] for p, s in zip(layout.paths, layout.shapes, strict=True)]


def _encode(node: Any) -> Any:
    """JSON for a tree of built-in containers whose leaves are numbered."""
    if node is None or type(node) is int:
        return node
    if type(node) is dict and all(type(k) in (str, int, float) for k in node):
        return {"dict": [[key, _encode(child)] for key, child in node.items()]}
    if type(node) in (list, tuple):
        return {type(node).__name__: [_encode(child) for child in node]}
    raise TypeError(type(node))


def _decode(node: Any, leaves: list[Any]) -> PyTree:
    if not isinstance(node, dict):
        return None if node is None else leaves[node]
    ((kind, children),) = node.items()
    if kind == "dict":
        return {key: _decode(child, leaves) for key, child in children}
    return {"list": list, "tuple": tuple}[kind](_decode(c, leaves) for c in children)
