"""Phase functions: how a scattering event turns a photon."""

import abc

import jax.numpy as jnp
from jaxtyping import Array

from .._checks import Checked


class AbstractPhaseFunction(Checked):
    """Subclass this to scatter by another law. The azimuth is always uniform."""

    @abc.abstractmethod
    def sample(self, uniform: Array, g: Array) -> Array:
        """Returns the cosine of one scattering angle.

        Args:
            uniform: A random scalar in (0, 1).
            g: The medium's `g` where the photon scatters.
        """

    def _cosine(self, uniform: Array, g: Array) -> Array:
        """`sample`, or NaN where that is no cosine, which the walk then reports."""
        cosine = jnp.asarray(self.sample(uniform, g), float)
        if cosine.shape != ():
            raise ValueError(
                f"`{type(self).__name__}.sample` must return a scalar, not shape "
                f"{cosine.shape}."
            )
        return jnp.where(jnp.abs(cosine) > 1.001, jnp.nan, cosine)

    def log_density(self, cosine: Array, g: Array) -> Array:
        """Returns the log of the density of `sample` over cosines in [-1, 1].

        Only a gradient by `g` needs it. The range of cosines that can occur must not
        depend on `g`.
        """
        raise NotImplementedError(
            f"A gradient by `g` needs {type(self).__name__}.log_density(cosine, g): "
            "define it, or hold `g` fixed."
        )


class HenyeyGreenstein(AbstractPhaseFunction):
    """The usual phase function of tissue. Its mean cosine is `g`."""

    def sample(self, uniform: Array, g: Array) -> Array:
        # The textbook inverse, factored so that nothing cancels near g = 0 or 1.
        spread = 1 - g + 2 * g * uniform
        return 1 - 2 * (1 - uniform) * (1 + g * uniform) * ((1 - g) / spread) ** 2

    def log_density(self, cosine: Array, g: Array) -> Array:
        distance = (1 - g) ** 2 + 2 * g * (1 - cosine)
        return jnp.log((1 - g) * (1 + g) / 2) - 1.5 * jnp.log(distance)
