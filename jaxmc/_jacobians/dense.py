"""A Jacobian that is measured entry by entry, and pooled from step to step."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from .._count import PhotonCount
from .._problem import Problem
from .._simulation import PathReplay
from .._simulation.replay import OwnPathReplay
from .._simulation.request import Request, requested
from .._simulation.stand_in import StandIn
from .differences import LARGEST_CHANGE, Differences
from .estimate import Estimate, estimate, split
from .linear import AbstractJacobian, Allowance, Linear, Site
from .modes import for_each, has_forward_mode
from .numerics import dot, norm, ratio

# Each row or column adds work to every step of every photon.
MOST_ROWS = 512
# The walk keeps a number for each row or column and each cell, a few times over: 1 GB.
_MOST_ENTRIES = 2**26
# So few unknowns are always cheap, if only by differences.
FEW_UNKNOWNS = 8
# Its photons over the least that would keep the bars' squares smallest, since it also
# sets how fast a fit converges. They are at most so many times the prediction's.
_EFFORT, _MOST = 6.0, 2.0
# The least variance of one photon's Jacobian. A few photons miss what rare ones add.
_LEAST_VARIANCE = 25.0
# Enough for the first guess of a width to be wrong by a factor of 1e7.
_MOST_TRIES = 8
# Of that guess. An unknown that changes nothing would otherwise be moved ever further.
_WIDEST = LARGEST_CHANGE ** (_MOST_TRIES + 2)


class Memory(NamedTuple):
    """Attributes:
    pool: The estimate of the columns.
    variance: The relative variance of its products, for one photon.
    widths: Of the differences, and `shares` each one's part of their photons.
    """

    pool: Estimate
    variance: Array
    widths: Array
    shares: Array


class DenseJacobian(AbstractJacobian):
    """Columns from the model's own derivative, or from differences.

    Attributes:
        derived: The leaves of the unknowns that get the derivative.
        differenced: Those that get differences. Other columns are zero.
        is_forward: Whether that comes by columns, and not by rows.
    """

    derived: tuple[int, ...]
    differenced: tuple[int, ...]
    is_forward: bool = False

    @staticmethod
    def of(problem: Problem, differences: int) -> "DenseJacobian | None":
        """None if it would not fit in memory.

        Args:
            differences: So few unknowns all get them if any changes the scattering,
                whose derivative is noisier.
        """
        layout, model, rows = problem.unknowns.layout, problem.model, problem.data.size
        every = tuple(range(len(layout.shapes)))
        rule = None if problem.model.has_adjoint_photons else StandIn()
        derived = model.differentiable(Request(rule))
        if layout.size <= differences and model.simulations:
            plain = model.differentiable(Request(rule, by_mua_alone=True))
            derived = derived if plain == every else ()
        columns = len(layout.indices(derived))
        with requested(Request(rule)):
            is_forward = (
                rule is not None
                and 0 < columns <= rows
                and has_forward_mode(
                    lambda key, x, n: problem.predict(key, x, n, derived),
                    model.arguments,
                )
            )
        lanes = columns if is_forward or not columns else rows
        is_few = layout.size <= FEW_UNKNOWNS
        if _entries(problem, lanes) > 2 * _MOST_ENTRIES or (
            is_few and not has_few_lanes(problem, lanes)
        ):
            return DenseJacobian((), every) if is_few else None
        rest = tuple(i for i in every if i not in derived)
        require_few_differences(problem, rest)
        return DenseJacobian(derived, rest, is_forward)

    def _differences(self, problem: Problem) -> Differences:
        return Differences(problem.unknowns.layout.indices(self.differenced))

    def _columns(self, problem: Problem) -> np.ndarray:
        return problem.unknowns.layout.indices(self.derived + self.differenced)

    def _passes(self, problem: Problem) -> int:
        """Of one batch. Under `AdjointMC` each row launches its own photons."""
        if problem.model.has_adjoint_photons:
            passes = 1 + problem.data.size
        else:
            passes = 1 if self.is_forward and not problem.model.simulations else 2
        return bool(self.derived) * passes + 2 * len(self._differences(problem).columns)

    def _fewest_batches(self, problem: Problem) -> int:
        return 1 if problem.is_exact else 2

    def calls(self, problem: Problem) -> int:
        return self._fewest_batches(problem) * self._passes(problem)

    def init(self, problem: Problem) -> Memory:
        shape = problem.data.size, len(self._columns(problem))
        rows = 1 if problem.is_exact else min(max(2**21 // math.prod(shape), 3), 32)
        widths = self._differences(problem).first_widths(problem)
        return Memory(
            Estimate.empty(shape, rows), jnp.zeros(()), widths, 0 * widths + 1
        )

    def wanted(self, memory: Memory, size: Array, pooled: Array) -> Array:
        # A bar's square goes as (1 + variance / these photons) / the pool's photons.
        variance = jnp.maximum(memory.variance, _LEAST_VARIANCE)
        needed = jnp.minimum(_EFFORT * jnp.sqrt(variance * pooled), _MOST * pooled)
        lacking = needed - memory.pool.photons
        return jnp.where(lacking > needed / 3, jnp.minimum(lacking, _MOST * size), 0)

    def linearize(
        self,
        problem: Problem,
        key: PRNGKeyArray,
        memory: Memory,
        site: Site,
        allowance: Allowance,
    ) -> tuple[Linear, Memory, PhotonCount]:
        memory, spent = jax.lax.cond(
            allowance.photons > 0,
            lambda: self._measured(problem, key, memory, site, allowance),
            lambda: (memory, PhotonCount.of(0)),
        )
        columns, pool = self._columns(problem), memory.pool
        if len(columns) == site.point.size:
            order = np.argsort(columns)
            return (
                Linear.of(pool.mean[:, order], pool.errors[..., order]),
                memory,
                spent,
            )
        linear = Linear(
            lambda x: dot(pool.mean, x[columns]),
            lambda y: jnp.zeros_like(site.point).at[columns].set(dot(y, pool.mean)),
        )
        return linear, memory, spent

    def _measured(
        self,
        problem: Problem,
        key: PRNGKeyArray,
        memory: Memory,
        site: Site,
        allowance: Allowance,
    ) -> tuple[Memory, PhotonCount]:
        """A width that proves wrong is tried again, while the photons allow."""
        differences, passes = self._differences(problem), self._passes(problem)
        fewest, pool = self._fewest_batches(problem), memory.pool
        batches, size = split(
            allowance.photons / passes, fewest, allowance.efficient_call
        )
        batches = jnp.int32(1) if problem.is_exact else batches
        sizes = differences.allotted(size, allowance.least_call, memory.shares)
        cost = PhotonCount.of(size) * (passes - 2 * len(sizes))
        cost = jax.lax.scan(lambda cost, x: (cost + x + x, None), cost, sizes)[0]
        cost = cost.times(batches)
        count = pool.mean.shape[1] - len(differences.columns)
        shape = problem.data.size, count + 2 * len(differences.columns)

        def attempt(loop: tuple) -> tuple:
            tries, _, widths, _, spent = loop
            offsets = differences.offsets(problem, site.point, widths)

            def batch(index: Array) -> Array:
                own, parts = jax.random.fold_in(key, index), []
                if self.derived:
                    parts.append(self._derivative(problem, own, site.point, size))
                if self.differenced:
                    parts.append(
                        differences.ends(problem, own, site.point, offsets, sizes)
                    )
                return jnp.concatenate(parts, 1)

            like = Estimate.empty(shape, len(pool.draws))
            found = estimate(batch, batches, size.astype(float) * passes, like)
            if not self.differenced:
                return tries + 1, jnp.array(False), widths, found, spent + cost
            ends = found._replace(
                mean=found.mean[:, count:], draws=found.draws[..., count:]
            )
            slopes, factor = differences.slopes(problem, ends, site, offsets)
            fresh = found._replace(
                mean=jnp.concatenate([found.mean[:, :count], slopes.mean], 1),
                draws=jnp.concatenate([found.draws[..., :count], slopes.draws], 2),
            )
            # Only the first guess is worth more tries for being too narrow.
            is_narrow = (factor == LARGEST_CHANGE) & (jnp.abs(offsets[0]) > widths / 2)
            is_wrong = (is_narrow & ~pool.mean.any()) | (factor == 1 / LARGEST_CHANGE)
            widest = differences.first_widths(problem) * _WIDEST
            widths = jnp.minimum(jnp.abs(offsets[0]) * factor, widest)
            return tries + 1, is_wrong.any(), widths, fresh, spent + cost

        def goes_on(loop: tuple) -> Array:
            is_affordable = (loop[4] + cost).rounded() <= allowance.most
            return (loop[0] == 0) | (loop[1] & is_affordable & (loop[0] < _MOST_TRIES))

        first = jnp.int32(0), jnp.array(True), memory.widths, pool, PhotonCount.of(0)
        _, _, widths, fresh, spent = jax.lax.while_loop(goes_on, attempt, first)
        noise = norm(site.slope[:, None] * fresh.deviation[:, count:])
        noise *= jnp.sqrt(sizes.astype(float)) * site.scale[differences.columns]
        shares = (memory.shares + jnp.nan_to_num(ratio(noise, noise.mean()))) / 2
        return Memory(fresh.including(pool), memory.variance, widths, shares), spent

    def _derivative(
        self, problem: Problem, key: PRNGKeyArray, point: Array, n_photons: Array
    ) -> Array:
        columns = problem.unknowns.layout.indices(self.derived)

        def predict(values: Array) -> Array:
            moved = point.at[columns].set(values)
            return problem.predict(key, moved, n_photons, self.derived)

        if self.is_forward:
            with requested(Request(PathReplay())):
                _, push = jax.linearize(predict, point[columns])
            return for_each(push, jnp.eye(len(columns))).T
        with requested(
            Request(None if problem.model.has_adjoint_photons else OwnPathReplay())
        ):
            _, pull = jax.vjp(predict, point[columns])
        return for_each(lambda row: pull(row)[0], jnp.eye(problem.data.size))

    def reviewed(
        self, problem: Problem, memory: Memory, site: Site, step: Array, jitter: Array
    ) -> Memory:
        columns, pool = self._columns(problem), memory.pool
        moves, weights = jitter[:, columns].T, site.slope[:, None]
        found = jnp.sum((weights * dot(pool.mean, moves)) ** 2, 0)
        noise = jnp.sum((weights[None] * dot(pool.errors, moves)) ** 2, (0, 1))
        relative = jnp.minimum(jnp.max(ratio(noise, found)), 1)
        # Slopes change by about as much as the data do, or an unknown's own size.
        change = jnp.max((dot(pool.mean, step[columns]) / site.size) ** 2)
        change += jnp.mean(ratio(step, site.scale + jnp.abs(site.point))[columns] ** 2)
        # If no photon has felt the unknowns, new ones may.
        kept = jnp.where(pool.mean.any(), ratio(relative, relative + change), 0)
        return memory._replace(pool=pool.faded(kept), variance=relative * pool.photons)


def _entries(problem: Problem, lanes: int) -> int:
    layouts = problem.unknowns.layout, problem.data.layout
    return lanes * max(problem.model.cells, *(layout.size for layout in layouts))


def has_few_lanes(problem: Problem, lanes: int) -> bool:
    """Whether so many rows or columns are cheap to carry through the walk."""
    return lanes <= MOST_ROWS and _entries(problem, lanes) <= _MOST_ENTRIES


def require_few_differences(problem: Problem, leaves: tuple[int, ...]) -> None:
    layout = problem.unknowns.layout
    count = len(layout.indices(leaves))
    if count > max(FEW_UNKNOWNS, min(MOST_ROWS, _MOST_ENTRIES // problem.data.size)):
        names = ", ".join(f"init{layout.paths[i]}" for i in leaves)
        raise ValueError(
            f"`forward` has no derivative by {names}, whose {count:,} unknowns are "
            "too many for differences. If only some of them have none, such as a "
            "thickness or an index, give those an array of their own."
        )
