"""A coarse diffusion equation, whose solutions are right even where they are faint."""

import abc
import math

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._transport.guide import AbstractGrid
from ..._transport.walk import Optics
from ..diffusion.stencil import Stencil

# Of the brightest cell. No run could resolve light that is fainter.
FAINTEST = 1e-13
# Tissue takes about 100. A rougher map costs only noise.
_MOST_TURNS = 400
# In a clear layer D is infinite, but light crosses it in one flight.
_MOST_DIFFUSIVE = 10.0


def diffusivity(optics: Optics, weights: Array, size: Array) -> tuple[Array, Array]:
    """D in each cell, and whether the cell is too clear for that to hold.

    With 3 mua in place of mua, light would fade faster than any beam does.

    Args:
        weights: Of the cells, in the medium's mean.
        size: The medium's, which no flight exceeds.
    """
    resistivity = 3 * optics.mus * (1 - optics.g) + optics.mua
    mean = jnp.sum(weights * resistivity) / jnp.sum(weights + 0 * resistivity)
    least = jnp.maximum(mean / _MOST_DIFFUSIVE, 1 / size)
    return 1 / jnp.maximum(resistivity, least), resistivity < least


class Mesh(eqx.Module):
    """Finite volumes. Fields have three axes, and vectors a further first one.

    Attributes:
        volumes: Of the tissue in each cell.
        conductances: Of the faces across each axis. Those on the surface are zero.
        leaks: For some faces of `Event`, the conductance to the outside.
        centers: In the mesh's own coordinates, like `halves`, half of the sides.
        points: A place in each cell, in the medium's coordinates.
        is_clear: For each cell of the medium.
    """

    grid: AbstractGrid
    volumes: Array
    conductances: tuple[Array, ...]
    leaks: dict[int, Array]
    centers: Array
    halves: Array
    points: Array
    is_clear: Array

    @abc.abstractmethod
    def integral(self, field: Array) -> Array:
        """Of a scalar or a flat field of the medium, over the tissue in each cell."""

    @abc.abstractmethod
    def coordinates(self, position: Array) -> Array:
        """Its own, of a place in the medium."""

    def solve(self, sink: Array, power: Array) -> Array:
        """The fluence from a source, both scaled to a largest value of about 1.

        Jacobi's preconditioner mixes only neighbors. So the rounding of bright cells
        stays out of faint ones, as it would not with the transforms of `Diffusion`.
        """
        sink = sink + sum(self.leaks.values())
        diagonal = sink
        for axis, faces in enumerate(self.conductances):
            count = sink.shape[axis]
            for side in 0, 1:
                diagonal += jax.lax.slice_in_dim(faces, side, side + count, axis=axis)
        unit = diagonal.max()
        stencil = Stencil(sink / unit, tuple(x / unit for x in self.conductances))
        inverse = jnp.where(diagonal > 0, unit / diagonal, 0)
        # So large that the squares of the last residuals are still floats.
        right = jnp.where(diagonal > 0, power / power.max(), 0) / math.sqrt(FAINTEST)
        level, _ = jax.scipy.sparse.linalg.cg(
            stencil,
            right,
            0 * right,
            tol=FAINTEST,
            maxiter=_MOST_TURNS,
            M=lambda x: inverse * x,
        )
        return jnp.maximum(level / level.max(), FAINTEST)
