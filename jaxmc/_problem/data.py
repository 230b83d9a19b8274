"""The data, and what is known of their noise."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._checks import FINITE, NONNEGATIVE, POSITIVE, Rule, as_floats
from .._internals.tracing import is_traced
from .layout import Layout, as_doubles, numerics, rounded

_PRESENT = Rule(FINITE.holds, "finite (leave missing values out with `mask`)")
_COUNTS = Rule(NONNEGATIVE.holds, "counts, which are not negative")
_BOOLEAN = Rule(lambda x: (x == 0) | (x == 1), "true or false")
# So few get a dense Jacobian by default, which spare places must not cost them.
_FEW_DATA = 512
_LEAST_ROOM = 16


def _room(length: int, count: int) -> int:
    """`length`, halved while `count` fit, so that most masks give the same shapes."""
    while length // 2 >= max(count, _LEAST_ROOM):
        length //= 2
    return length


class Data:
    """The data as one real vector.

    A complex leaf gives its real parts, then its imaginary parts. Each leaf is divided
    by a power of two near its largest value, so that squares stay within float32
    whatever the user's units.

    Attributes:
        values: The data, and zero in those places of left-out data that remain.
        used: False in those places.
        root: The square roots of the weights; of plain ones, if none were given.
        is_relative: Whether neither `noise` nor `weights` was given.
        noise_is_known: Whether `root` is the inverse of the noise, or `poisson`.
        leaves: Each leaf's slice of the vector, and whether it is complex.
        given: The mask, the data and the weights before all this, for checkpoints.
    """

    def __init__(
        self,
        outputs: PyTree,
        data: PyTree,
        *,
        noise: PyTree,
        weights: PyTree,
        mask: PyTree,
        of: str = "forward",
        rows_cost_photons: bool = False,
    ) -> None:
        self._of = of
        if noise is not None and weights is not None:
            raise ValueError("Give `noise` or `weights`, not both.")
        if isinstance(noise, str) and noise != "poisson":
            raise ValueError(f"`noise` must be numbers or 'poisson', not {noise!r}.")
        self.layout = layout = Layout(outputs)
        self._complex = [x.dtype.kind == "c" for x in jax.tree.leaves(outputs)]
        self.poisson = isinstance(noise, str)
        self.noise_is_known = noise is not None
        self.is_relative = noise is None and weights is None
        if self.poisson and any(self._complex):
            raise ValueError("`noise='poisson'` is for counts, not for complex data.")

        flags = layout.spread("mask", mask, 1.0)
        layout.require("mask", flags, _BOOLEAN)
        real, imaginary, missing = self._parts(data)
        used = (flags == 1) & ~missing
        squares, root, used = self._weights(noise, weights, used)
        if not is_traced(used) and not used.any():
            raise ValueError(
                "`data` is empty, or `mask` and `weights` leave none of it."
            )
        real, imaginary = (
            numerics(x, used).where(used, x, 0) for x in (real, imaginary)
        )
        for part in (real, imaginary):
            layout.require("data", rounded(part), _PRESENT)
        if self.poisson:
            layout.require("data", real, _COUNTS)
        self.given = used, [real, *[imaginary] * any(self._complex)], squares

        self._keep(used, rows_cost_photons)
        values = self._kept(self._joined(real, imaginary))
        unit = self._units(values)
        self._unit = as_floats("data", unit)
        self.values = as_floats("data", values / unit)
        self.root = as_floats("weights", self._kept(self._joined(root, root)) * unit)
        self.used = self._kept(self._joined(used, used))
        self.size = len(self.values)

    def _parts(self, data: PyTree) -> tuple[Any, Any, np.ndarray]:
        """Real parts, imaginary parts, and where NumPy's masked arrays have none."""
        layout = self.layout
        real, imaginary, missing = [], [], []
        leaves = layout.match("data", data)
        for path, shape, is_complex, leaf in zip(
            layout.paths, layout.shapes, self._complex, leaves, strict=True
        ):
            name, parts = "data" + path, [leaf]
            if is_complex:
                array = numerics(leaf).asarray(leaf)
                if array.dtype.kind != "c":
                    raise TypeError(
                        f"`{name}` must be complex, as what `{self._of}` returns is, "
                        f"but holds {array.dtype}."
                    )
                parts = [array.real, array.imag]
            parts = [as_doubles(name, part) for part in parts]
            if parts[0].shape != shape:
                raise ValueError(
                    f"`{name}` has shape {parts[0].shape}, but `{self._of}` returns "
                    f"{shape}."
                )
            real.append(parts[0].ravel())
            imaginary.append(
                parts[1].ravel() if is_complex else np.zeros(shape).ravel()
            )
            missing.append(np.broadcast_to(np.ma.getmask(leaf), shape).ravel())
        if len(real) > 1 and hasattr(data, "shape"):
            raise ValueError(
                f"`data` is one array, but `{self._of}` returns {layout.structure}."
            )
        join = numerics(real).concatenate
        return join(real), join(imaginary), np.concatenate(missing)

    def _weights(self, noise: PyTree, weights: PyTree, used: Any) -> tuple[Any, ...]:
        """The weights if any were given, their roots, and which data they leave."""
        layout = self.layout
        if weights is not None:
            spread = layout.spread("weights", weights)
            squares = numerics(spread, used).where(used, spread, 0.0)
            layout.require("weights", squares, NONNEGATIVE)
            return squares, squares**0.5, used & (squares != 0)
        ones = used.astype(float)
        if noise is None or self.poisson:
            return None, ones, used
        spread = layout.spread("noise", noise)
        deviation = numerics(spread, used).where(used, spread, 1.0)
        layout.require("noise", deviation, POSITIVE)
        return ones / deviation**2, ones / deviation, used

    def _joined(self, real: Any, imaginary: Any) -> Any:
        parts = []
        for leaf, is_complex in zip(self.layout.slices, self._complex, strict=True):
            parts += [real[leaf], imaginary[leaf]] if is_complex else [real[leaf]]
        return numerics(parts).concatenate(parts)

    def _keep(self, used: Any, rows_cost_photons: bool) -> None:
        kept = np.ones(self.layout.size, bool) if is_traced(used) else used
        leaves = [kept[leaf] for leaf in self.layout.slices]
        counts = [int(x.sum()) for x in leaves]
        rooms = list(map(_room, map(len, leaves), counts))
        parts = [1 + is_complex for is_complex in self._complex]
        is_crowded = np.dot(counts, parts) <= _FEW_DATA < np.dot(rooms, parts)
        if is_crowded or rows_cost_photons:
            rooms = counts
        # Data that are left out fill the room that the others leave.
        pairs = zip(leaves, rooms, counts, strict=True)
        kept = np.concatenate([x | (np.cumsum(~x) <= n - k) for x, n, k in pairs])
        kept = self._joined(kept, kept)
        self._index = None if kept.all() else np.flatnonzero(kept).astype(np.int32)
        ends = np.cumsum([0, *np.multiply(rooms, parts)]).tolist()
        self.leaves = [
            (slice(start, end), is_complex)
            for start, end, is_complex in zip(
                ends, ends[1:], self._complex, strict=False
            )
            if end > start
        ]

    def _kept(self, vector: Any) -> Any:
        return vector if self._index is None else vector[self._index]

    def _units(self, values: Any) -> Any:
        xp, parts = numerics(values), []
        for leaf, _ in self.leaves:
            exponent = 0 if self.poisson else xp.frexp(abs(values[leaf]).max())[1]
            parts.append(xp.ldexp(xp.ones_like(values[leaf]), exponent))
        return xp.concatenate(parts)

    def flatten(self, prediction: PyTree) -> Array:
        """What `forward` returned, in the form of `values`."""
        parts = []
        for leaf, is_complex in zip(
            jax.tree.leaves(prediction), self._complex, strict=True
        ):
            parts += [jnp.real(leaf), jnp.imag(leaf)] if is_complex else [leaf]
        vector = self._kept(self.layout.flatten(parts)) / self._unit
        return jnp.where(self.used, vector, 0)

    def modulus(self, vector: Array) -> Array:
        """The absolute value of each datum, given to both parts of a complex one."""
        parts = []
        for leaf, is_complex in self.leaves:
            if is_complex:
                parts += [jnp.hypot(*jnp.split(vector[leaf], 2))] * 2
            else:
                parts.append(jnp.abs(vector[leaf]))
        return jnp.concatenate(parts)

    @property
    def is_complex(self) -> np.ndarray:
        return np.concatenate(
            [np.full(x.stop - x.start, flag) for x, flag in self.leaves]
        )

    @property
    def count(self) -> Array:
        return jnp.sum(self.used).astype(float)

    @property
    def loss_of_noise(self) -> Array:
        """Half of chi-square's mean plus one standard deviation."""
        return (self.count + jnp.sqrt(2 * self.count)) / 2

    def is_valid(self) -> Array:
        """The checks above, for values that are traced."""
        valid = jnp.isfinite(self.values) & jnp.isfinite(self.root)
        valid &= (self.root > 0) | ~self.used
        if self.poisson:
            valid &= self.values >= 0
        return valid.all() & (self.count > 0)
