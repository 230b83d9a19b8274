"""What `precondition` measures anew for a matrix that it can only sketch."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from .._jacobians import Site
from .._jacobians.numerics import ratio
from .curvature import sketch_rows
from .linearization import with_prior
from .settings import Settings
from .subproblem import Subproblem


def for_sketch(
    key: PRNGKeyArray, sub: Subproblem, site: Site, maps: Array, settings: Settings
) -> Subproblem:
    """With closer norms, and with large moves that suit the `maps` of absorption."""
    relative = ratio(1, site.slope * site.size)
    rows = jnp.stack([relative, relative * site.deviation / site.size])
    rows = with_prior(sub.problem, rows)
    # The norm that comes out furthest too low shortens all steps. Signs are exact for
    # a column that one datum dominates.
    shape = sketch_rows(maps.size), sub.residual.size
    (norms, effect, noise), _ = sub.linear.probed(
        jax.random.rademacher(key, shape, float),
        jnp.concatenate([jnp.ones_like(rows[:1]), rows]),
        sub.residual,
    )
    large = _large_moves(sub, maps, effect, ratio(noise, effect) ** 2, settings.jitter)
    damping = sub.damping * ratio(sub.large, large)
    return sub._replace(norms=norms, large=large, damping=damping)


def _large_moves(
    sub: Subproblem, maps: Array, effect: Array, variance: Array, jitter: float
) -> Array:
    """Ties those of a map's cells to its mean, as no trust region checks these steps.

    Args:
        effect: Of each unknown on the logarithms of the data.
        variance: The share of those data's squared size that is our noise.
    """
    is_seen, mean = effect > 0, jnp.zeros_like(maps)
    for leaf in sub.problem.unknowns.layout.leaves():
        total = jnp.sum(maps[leaf], where=is_seen[leaf])
        mean = mean.at[leaf].set(ratio(total, jnp.sum(is_seen[leaf], dtype=float)))
    size = jnp.maximum(maps, mean) / sub.scale
    # A cell that hardly changes its data, as in UMOT, would jitter by many times its
    # size. One whose data are mostly noise only seems to be such a cell.
    most = jnp.where(variance < 1, ratio(size, 1 - variance), jnp.inf)
    # A cell near 0 would be slow to return. It may jitter by the mean, if its own data
    # tell its value.
    doubt = ratio(variance, jnp.minimum(effect * size, 1) ** 2)
    least = mean / (sub.scale * (jitter + doubt))
    large = jnp.maximum(jnp.minimum(sub.large, most), least)
    return jnp.where(is_seen & (mean > 0), large, sub.large)
