"""The exact inverse of a stencil whose coefficients are averaged over planes."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._internals.batching import vary_like
from .stencil import Stencil, end_of


def _typical(conductances: Array) -> Array:
    """Each plane's geometric mean, which a few clear cells do not run away with."""
    return jnp.exp(jnp.log(conductances).mean((1, 2)))


def _modes(conductances: Array, axis: int) -> tuple[Array, Array]:
    """Eigenvectors along an axis of the planes, and their eigenvalues in each plane."""
    count = conductances.shape[axis] - 1
    low, high = (_typical(end_of(conductances, axis, end)) for end in (0, -1))
    if count == 1:
        return jnp.ones((1, 1)), (low + high)[:, None]
    inner = _typical(jax.lax.slice_in_dim(conductances, 1, count, axis=axis))
    ends = [(end / inner).mean(keepdims=True) for end in (low, high)]
    links = jnp.concatenate([ends[0], jnp.ones(count - 1), ends[1]])
    beside = jnp.eye(count, k=1) + jnp.eye(count, k=-1)
    vectors = jnp.linalg.eigh(jnp.diag(links[:-1] + links[1:]) - beside)[1]
    # Rayleigh quotients, as sums of squares: positive, and with each plane's own ends.
    bending = (jnp.diff(vectors, axis=0) ** 2).sum(0)
    parts = [(inner, bending), (low, vectors[0] ** 2), (high, vectors[-1] ** 2)]
    return vectors, sum((jnp.outer(*part) for part in parts), start=jnp.zeros(()))


class Layered(eqx.Module):
    """Diagonalizes the last two axes, which leaves tridiagonals along the first.

    It is exact for a medium of uniform planes, up to the side faces' Robin terms.
    """

    across: Array  # eigenvectors along the second axis
    along: Array  # and the third
    links: Array  # conductances between planes
    inverse_pivots: Array

    @staticmethod
    def of(stencil: Stencil) -> "Layered":
        across, first = _modes(stencil.conductances[1], 1)
        along, second = _modes(stencil.conductances[2], 2)
        links = _typical(stencil.conductances[0])
        sink = stencil.sink.mean((1, 2), keepdims=True)
        sink = sink + first[:, :, None] + second[:, None, :]

        def eliminate(leak: Array, plane: tuple[Array, Array]) -> tuple[Array, Array]:
            leak, link = leak + plane[0], plane[1]
            return leak / (leak + link) * link, 1 / (leak + link)

        top = vary_like(jnp.full(sink.shape[1:], links[0], sink.dtype), sink)
        _, inverse_pivots = jax.lax.scan(eliminate, top, (sink, links[1:]))
        return Layered(across, along, links, inverse_pivots)

    def __call__(self, power: Array) -> Array:
        def turn(field: Array, across: Array, along: Array) -> Array:
            if jnp.iscomplexobj(field):  # half the work of a complex product
                parts = (turn(part, across, along) for part in (field.real, field.imag))
                return jax.lax.complex(*parts)
            field = jnp.einsum("ijk,kn->ijn", field, along, precision="highest")
            return jnp.einsum("ijn,jm->imn", field, across, precision="highest")

        def down(last: Array, plane: tuple[Array, ...]) -> tuple[Array, Array]:
            power, link, inverse = plane
            return ((power + link * last) * inverse,) * 2

        def up(last: Array, plane: tuple[Array, ...]) -> tuple[Array, Array]:
            level, link, inverse = plane
            return (level + link * inverse * last,) * 2

        modes = turn(power, self.across, self.along)
        none = jnp.zeros_like(modes[0])
        _, modes = jax.lax.scan(
            down, none, (modes, self.links[:-1], self.inverse_pivots)
        )
        _, modes = jax.lax.scan(
            up, none, (modes, self.links[1:], self.inverse_pivots), reverse=True
        )
        return turn(modes, self.across.T, self.along.T)
