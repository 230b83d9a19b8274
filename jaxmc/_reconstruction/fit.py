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

from .._archive import Arrays, Format, decode_tree, encode_tree
from .._problem import Layout, Unknowns

FORMAT = Format("fit", 3)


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
    """What `reconstruct` or `curve_fit` found.

    Attributes:
        params: The fitted parameters, shaped like `init`.
        status: Why the fit stopped: `"converged"`, `"noise_level"`,
            `"budget_spent"`, `"far_from_data"`, `"diverged"` or `"interrupted"`. Under
            `jit` it compares with these strings, and may be `"invalid"`.
        message: The same in words, with the unknowns that have infinite error bars.
        method: `"GaussNewton"`, `"MatrixFree"`, `"Optax"`, or the class of your own.
        photons_used: Those of every forward and backward pass.
        history: A dict of NumPy arrays with one entry a step, whose keys are also
            attributes: `photons` so far, `loss`, `sample_size`, what the method
            adds, and what `monitor` returned.
        at_bounds: Booleans shaped like `params`: the unknowns that ended on a bound.
        covariance: Of the unknowns, in the order of `jax.tree.leaves(params)`, from
            the data's noise and the model's. None unless there are error bars and at
            most 512 unknowns.
        misfit: The root mean square of the residuals at `params`, with our own noise
            taken out: in units of `noise` if that was given, else relative to the
            data. None if it is not known.
        strength: The factor on the penalty, as given or as chosen.
    """

    params: PyTree
    status: str
    message: str
    method: str
    photons_used: int
    history: History
    at_bounds: PyTree
    covariance: np.ndarray | None
    misfit: float | None = None
    strength: float = 1.0
    _errors: Any = None  # flat, for unknowns that are too many for a covariance

    @property
    def standard_error(self) -> PyTree | None:
        """Error bars shaped like `params`, or None if there are none.

        `GaussNewton` and `MatrixFree` give them when they spend their budget and end
        near the data. Under `jit`, a bar that is not known is NaN.
        """
        errors = self._errors
        if self.covariance is not None:
            errors = np.sqrt(np.diag(self.covariance))
        return None if errors is None else Layout(self.at_bounds).unflatten(errors)

    def __repr__(self) -> str:
        flags = jax.tree.leaves(self.at_bounds)
        held, total = sum(int(x.sum()) for x in flags), sum(x.size for x in flags)
        losses = self.history["loss"]
        photons = f", {self.photons_used:,} photons" if self.photons_used else ""
        lines = [
            f"Fit({self.status}: {total:,} unknowns by {self.method}, "
            f"{len(losses):,} steps{photons})",
            *textwrap.wrap(self.message, 86),
        ]
        if len(losses):
            # One Optax step's loss is mostly noise.
            tail = len(losses) // 10 + 1 if self.method == "Optax" else 1
            last = losses[-tail:].mean()
            misfit = (
                "" if self.misfit is None else f", and the misfit is {self.misfit:.3g}"
            )
            lines.append(f"The loss went from {losses[0]:.3g} to {last:.3g}{misfit}.")
        if held:
            lines.append(f"{held:,} of the unknowns ended on a bound: see `at_bounds`.")
        return "\n  ".join(lines)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes an `.npz` file at exactly this path, atomically and without pickle."""
        FORMAT.write(Path(path), *pack(self))

    @staticmethod
    def load(path: str | os.PathLike[str], *, like: PyTree = None) -> "Fit":
        """Reads a saved fit, or the fit so far from a checkpoint.

        Args:
            path: The file. A damaged or newer one raises `ValueError`.
            like: The fit's `init`, if that is not made of dicts, lists and tuples
                alone. A file holds no classes, so without it the `params` of an
                Equinox module come back as a dict of arrays by their paths.
        """
        _, header, groups = FORMAT.read(Path(path))
        try:
            fit, layout = unpack(header, groups), header["layout"]
        except (KeyError, IndexError, TypeError, ValueError) as error:
            raise FORMAT.damaged(Path(path), error) from None
        if like is None:
            return fit
        unknowns = Unknowns(like, None)
        if (wanted := _describe(unknowns.layout)) != layout:
            raise ValueError(
                f"`like` has the arrays {wanted}, but {path} has {layout}."
            )
        return unpack(header, groups, unknowns)


def covariance_of(numerics: Any, errors: Any, correlation: Any) -> Any:
    """By NumPy or JAX. An infinite bar shows on the diagonal alone."""
    finite = numerics.where(numerics.isinf(errors), 0, errors)
    products = correlation * numerics.outer(finite, finite)
    diagonal = numerics.eye(len(errors), dtype=bool)
    return numerics.where(diagonal, errors[None] ** 2, products)


_PLAIN_FIELDS = ("status", "message", "method", "photons_used")
_SINCE_VERSION_2 = ("misfit", "strength")


def pack(fit: Fit) -> tuple[dict[str, Any], dict[str, Arrays]]:
    params = eqx.filter(fit.params, eqx.is_inexact_array)
    layout = Layout(params)
    header = {name: getattr(fit, name) for name in _PLAIN_FIELDS + _SINCE_VERSION_2}
    header["layout"] = _describe(layout)
    header["tree"] = encode_tree(layout.structure)
    arrays = {
        name: np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)])
        for name, tree in (("params", params), ("at_bounds", fit.at_bounds))
    }
    if fit.covariance is not None:
        arrays["covariance"] = fit.covariance
    if fit._errors is not None:
        arrays["standard_error"] = fit._errors
    return header, {"fit": arrays, "history": fit.history}


def unpack(
    header: dict[str, Any], groups: dict[str, Arrays], like: Unknowns | None = None
) -> Fit:
    arrays = groups["fit"]
    point, held = jnp.asarray(arrays["params"]), arrays["at_bounds"]
    if like is None:
        layout = Layout([np.broadcast_to(0, shape) for _, shape in header["layout"]])
        params, held = (
            decode_tree(header["tree"], layout.unflatten(x)) for x in (point, held)
        )
    else:
        params, held = like.params(point), like.layout.unflatten(held)
    return Fit(
        params=params,
        at_bounds=held,
        covariance=arrays.get("covariance"),
        history=History(groups["history"]),
        _errors=arrays.get("standard_error"),
        **{name: header[name] for name in _PLAIN_FIELDS},
        **{name: header[name] for name in _SINCE_VERSION_2 if name in header},
    )


def _describe(layout: Layout) -> list[Any]:
    return [[p, list(s)] for p, s in zip(layout.paths, layout.shapes, strict=True)]
