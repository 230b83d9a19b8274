"""`Table`: a polynomial that stands in for a model."""

from __future__ import annotations  # `help` then shows the short names

import dataclasses
import os
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from .._archive import Format, decode_tree, encode_tree
from .._checks import as_floats, as_shaped
from .._internals.tracing import is_traced
from .._problem.layout import Layout, is_numbers
from .chebyshev import basis, places_of

_FORMAT = Format("table", 1)


def as_tree(name: str, tree: PyTree) -> PyTree:
    """With arrays for leaves. A list of plain numbers is one."""
    return jax.tree.map_with_path(
        lambda path, x: as_floats(name + jax.tree_util.keystr(path), x),
        tree,
        is_leaf=is_numbers,
    )


class Table(eqx.Module):
    """A smooth stand-in for a model, with no noise. `jaxmc.tabulate` makes it.

    It is a pytree, and plain JAX, with derivatives of any order.

    Attributes:
        lower: The least parameters that it takes, and `upper` the greatest.
        error: Like the outputs: each one's relative error, as the root mean square over
            the range. For one of both signs it is relative to its mean size.
        degrees: The polynomial's, along each parameter that varies.
    """

    lower: PyTree
    upper: PyTree
    error: PyTree
    _coefficients: Array  # (terms, parts). A complex output has two parts.
    _draws: Array  # of their error
    _unit: Array
    _is_exponential: Array
    degrees: tuple[int, ...] = eqx.field(static=True)
    _varied: tuple[int, ...] = eqx.field(static=True)  # entries of the parameters
    _is_complex: tuple[bool, ...] = eqx.field(static=True)  # each leaf of the outputs

    def __call__(self, params: PyTree, deviations: ArrayLike | None = None) -> PyTree:
        """What `forward` gives on average. Out of range it raises, or if traced is NaN.

        Args:
            params: Like `lower`. Its arrays may have further first axes, which
                broadcast, and which the results then have.
            deviations: `n_deviations` numbers that shift the table by its own error, if
                each is a standard normal. To count that error in a fit, make them
                unknowns with themselves as their `prior`.
        """
        coefficients = self._coefficients
        if deviations is not None:
            shifts = as_shaped("deviations", deviations, (self.n_deviations,))
            coefficients += jnp.tensordot(shifts, self._draws, 1, precision="highest")
        values, _ = self._values(self._terms(params), coefficients)
        return self._as_outputs(values, jax.lax.complex)

    def standard_error(self, params: PyTree) -> PyTree:
        """That of `table(params)`. A complex number's holds both parts' in quadrature.

        Outputs and neighboring parameters share much of it.
        """
        terms = self._terms(params)
        _, slopes = self._values(terms, self._coefficients)
        draws = jnp.einsum("...t,dtp->...pd", terms, self._draws, precision="highest")
        errors = jnp.abs(slopes) * jnp.linalg.norm(draws, axis=-1)
        return self._as_outputs(errors, jnp.hypot)

    @property
    def n_deviations(self) -> int:
        """How many `deviations` it takes."""
        return len(self._draws)

    def __hash__(self) -> int:
        """So that `jax.jit` takes it."""
        return id(self)

    def __repr__(self) -> str:
        if is_traced(self) or not eqx.is_array(self._unit) or self._unit.ndim != 1:
            return eqx.tree_pformat(self)
        errors = 100 * np.concatenate(
            [np.ravel(x) for x in jax.tree.leaves(self.error)]
        )
        return (
            f"Table(degrees {self.degrees}, {errors.size:,} outputs, error "
            f"{np.median(errors):.2g} % in the median and {errors.max():.2g} % at most)"
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes an `.npz` file at exactly this path, atomically and without pickle."""
        header = {name: getattr(self, name) for name in _STATIC}
        groups = {"table": {name: np.asarray(getattr(self, name)) for name in _ARRAYS}}
        for name in _TREES:
            leaves, structure = jax.tree.flatten(getattr(self, name))
            header[name] = encode_tree(structure)
            groups[name] = {str(i): np.asarray(x) for i, x in enumerate(leaves)}
        _FORMAT.write(Path(path), header, groups)

    @staticmethod
    def load(
        path: str | os.PathLike[str], *, like: tuple[PyTree, PyTree] | None = None
    ) -> Table:
        """Reads what `save` wrote. A damaged or newer file raises `ValueError`.

        Args:
            path: The file.
            like: Examples of the parameters and the outputs, if either is not made of
                dicts, lists and tuples alone. A file holds no classes, so without it
                such a tree comes back as a dict of arrays by their paths.
        """
        _, header, groups = _FORMAT.read(Path(path))
        examples = dict(zip(_TREES, (like[0], *like), strict=True)) if like else {}
        try:
            fields = {name: tuple(header[name]) for name in _STATIC}
            arrays = {name: jnp.asarray(groups["table"][name]) for name in _ARRAYS}
            leaves = {x: list(map(jnp.asarray, groups[x].values())) for x in _TREES}
            trees = {name: decode_tree(header[name], leaves[name]) for name in _TREES}
        except (KeyError, IndexError, TypeError, ValueError) as error:
            raise _FORMAT.damaged(Path(path), error) from None
        for name, example in examples.items():
            structure = jax.tree.structure(example, is_leaf=is_numbers)
            if encode_tree(structure) != header[name]:
                raise ValueError(f"`like` has {structure}, which {path} does not hold.")
            trees[name] = jax.tree.unflatten(structure, leaves[name])
        return Table(**fields, **arrays, **trees)  # type: ignore[arg-type]

    def _terms(self, params: PyTree) -> Array:
        """The polynomials' values, which are NaN out of range."""
        layout = Layout(self.lower)
        point = _flattened(layout, as_tree("params", params))
        with jax.ensure_compile_time_eval():
            lower, upper = (
                jnp.broadcast_to(layout.flatten(x), point.shape)
                for x in (self.lower, self.upper)
            )
            is_inside = (point >= lower) & (point <= upper)
        if not is_traced(is_inside) and not np.all(is_inside):
            worst = np.unravel_index(np.argmin(is_inside), point.shape)
            raise ValueError(
                f"`params{layout.place(int(worst[-1]))}` is {point[worst]:g}, but the "
                f"table runs from {lower[worst]:g} to {upper[worst]:g}."
            )
        varied = np.array(self._varied, np.int32)
        places = places_of(jnp, *(x[..., varied] for x in (point, lower, upper)))
        spoiler = jnp.where(is_inside.all(-1, keepdims=True), 1, jnp.nan)
        return basis(jnp, places, self.degrees) * spoiler

    def _values(self, terms: Array, coefficients: Array) -> tuple[Array, Array]:
        """The outputs' parts, and their slopes by the polynomial."""
        sums = jnp.matmul(terms, coefficients, precision="highest")
        unit, is_exponential = (
            jnp.broadcast_to(x, sums.shape) for x in (self._unit, self._is_exponential)
        )
        slopes = unit * jnp.exp(jnp.where(is_exponential, sums, 0))
        return jnp.where(is_exponential, slopes, unit * sums), slopes

    def _as_outputs(self, parts: Array, join: Any) -> PyTree:
        return as_outputs(self.error, self._is_complex, parts, join)


def as_outputs(
    like: PyTree, is_complex: tuple[bool, ...], parts: Any, join: Any
) -> PyTree:
    """A complex leaf has its real parts and then its imaginary ones, to `join`."""
    examples, structure = jax.tree.flatten(like)
    leaves, start = [], 0
    for example, has_two in zip(examples, is_complex, strict=True):
        end, shape = (
            start + (1 + has_two) * example.size,
            parts.shape[:-1] + example.shape,
        )
        halves = [
            x.reshape(shape) for x in jnp.split(parts[..., start:end], 1 + has_two, -1)
        ]
        leaves.append(join(*halves) if has_two else halves[0])
        start = end
    return jax.tree.unflatten(structure, leaves)


def _flattened(layout: Layout, params: PyTree) -> Array:
    """With their entries along a last axis."""
    leaves, structure = jax.tree.flatten(params)
    if structure != layout.structure:  # type: ignore[operator]
        raise ValueError(
            f"`params` must have the structure {layout.structure}, but has {structure}."
        )
    batches = []
    for leaf, shape, path in zip(leaves, layout.shapes, layout.paths, strict=True):
        batches.append(leaf.shape[: max(leaf.ndim - len(shape), 0)])
        if batches[-1] + shape != leaf.shape:
            raise ValueError(
                f"`params{path}` must end in the shape {shape}, but has {leaf.shape}."
            )
    try:
        batch = np.broadcast_shapes(*batches)
    except ValueError:
        raise ValueError(
            f"`params` have the first axes {batches}, which do not broadcast."
        ) from None
    with jax.ensure_compile_time_eval():
        pairs = zip(leaves, layout.shapes, layout.slices, strict=True)
        rows = [
            jnp.broadcast_to(x, batch + shape).reshape(*batch, part.stop - part.start)
            for x, shape, part in pairs
        ]
        return jnp.concatenate(rows, -1)


_TREES = "lower", "upper", "error"
_STATIC = [x.name for x in dataclasses.fields(Table) if x.metadata.get("static")]
_ARRAYS = [
    x.name for x in dataclasses.fields(Table) if x.name not in (*_TREES, *_STATIC)
]
