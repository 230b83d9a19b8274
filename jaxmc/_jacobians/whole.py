"""A Jacobian that is measured entry by entry, and pooled from step to step."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from .._count import PhotonCount
from .._problem import Problem
from .._simulation import AdjointMC
from .._simulation.replay import OwnPathReplay
from .._simulation.request import Request, requested
from .._simulation.stand_in import StandIn
from .differences import Differences
from .linear import (
    FEWEST_PHOTONS,
    AbstractJacobian,
    Linear,
    Site,
    call_size,
    dot,
    ratio,
)

# Each row adds work to every step of every replayed photon.
_MOST_ROWS = 512
# Replay keeps a number for each row and cell, a few times over: 1 GB at this limit.
_MOST_ROW_CELLS = 2**26
# Each costs two calls, and with more they would lose to replay even by mus.
FEW_UNKNOWNS = 8
# Independent repeats, whose spread shows the Jacobian's noise.
_GROUPS = 4
# The relative variance of its product with a step. A rough Jacobian only slows a
# search, but error bars are as wrong as it is.
_VARIANCE_IN_SEARCH, _VARIANCE_IN_POOL = 0.05, 0.005


class Memory(NamedTuple):
    """Attributes:
    groups: Each group's pooled estimate, shaped (groups, data, columns).
    photons: What they are worth at the present point.
    variance: Their relative variance for one photon, and zero before any.
    widths: Of the differences.
    """

    groups: Array
    photons: Array
    variance: Array
    widths: Array


class WholeJacobian(AbstractJacobian):
    """Columns from a backward pass with a row for each datum, or from differences.

    Attributes:
        replayed: The leaves of the unknowns that get the backward pass.
        differenced: Those that get differences. Other columns are zero.
    """

    replayed: tuple[int, ...]
    differenced: tuple[int, ...]

    @staticmethod
    def by_differences(
        problem: Problem, leaves: tuple[int, ...], replayed: tuple[int, ...] = ()
    ) -> "WholeJacobian":
        layout = problem.unknowns.layout
        count = len(layout.indices(leaves))
        if count > max(
            FEW_UNKNOWNS, min(_MOST_ROWS, _MOST_ROW_CELLS // problem.data.size)
        ):
            names = ", ".join(f"init{layout.paths[i]}" for i in leaves)
            raise ValueError(
                f"`forward` has no derivative by {names}, whose {count:,} unknowns are "
                "too many for differences. If only some of them have none, such as a "
                "thickness or an index, give those an array of their own."
            )
        return WholeJacobian(replayed, leaves)

    @staticmethod
    def of(problem: Problem) -> "WholeJacobian":
        """Replays what has a derivative, unless differences are clearly better.

        They are for a few unknowns that change the scattering, whose replayed
        derivatives are noisy, and for a few unknowns with many data.
        """
        layout, model = problem.unknowns.layout, problem.model

        def others(leaves: tuple[int, ...]) -> tuple[int, ...]:
            return tuple(i for i in range(len(layout.shapes)) if i not in leaves)

        if layout.size <= FEW_UNKNOWNS and not has_few_rows(problem):
            return WholeJacobian((), others(()))
        rule = _rule(problem) and StandIn()  # Replay can differentiate all that it can.
        replayed = model.differentiable(Request(rule, by_mua_alone=True))
        possible = model.differentiable(Request(rule))
        if len(layout.indices(others(replayed))) > FEW_UNKNOWNS:
            replayed = possible
        elif replayed != possible and len(layout.indices(replayed)) == 1:
            replayed = ()  # One more column costs the same, and compiles no replay.
        return WholeJacobian.by_differences(problem, others(replayed), replayed)

    @staticmethod
    def is_cheap(problem: Problem) -> bool:
        return has_few_rows(problem) or problem.unknowns.layout.size <= FEW_UNKNOWNS

    @staticmethod
    def is_possible(problem: Problem) -> bool:
        """Whether it fits in about 2 GB."""
        few = problem.unknowns.layout.size <= FEW_UNKNOWNS
        return few or _row_cells(problem) <= 2 * _MOST_ROW_CELLS

    def _differences(self, problem: Problem) -> Differences:
        return Differences(problem.unknowns.layout.indices(self.differenced), _GROUPS)

    def _columns(self, problem: Problem) -> np.ndarray:
        return problem.unknowns.layout.indices(self.replayed + self.differenced)

    def _replay_calls(self, problem: Problem) -> int:
        """A forward pass, and a backward one: for each row, if rows share nothing."""
        shared = _rule(problem) is not None
        return bool(self.replayed) * _GROUPS * (2 if shared else 1 + problem.data.size)

    def _calls(self, problem: Problem) -> int:
        differences = bool(self.differenced) * self._differences(problem).calls
        return self._replay_calls(problem) + differences

    def init(self, problem: Problem) -> Memory:
        shape = _GROUPS, problem.data.size, len(self._columns(problem))
        widths = self._differences(problem).first_widths(problem)
        return Memory(jnp.zeros(shape), jnp.zeros(()), jnp.zeros(()), widths)

    def fewest_photons(self, problem: Problem) -> int:
        return FEWEST_PHOTONS * self._calls(problem)

    def wanted_photons(
        self, problem: Problem, memory: Memory, size: Array, is_pooling: Array
    ) -> Array:
        goal = jnp.where(is_pooling, _VARIANCE_IN_POOL, _VARIANCE_IN_SEARCH)
        # The spread of a few photons misses what rare ones would add, so it grows with
        # the sample: by the square root, as replayed rows are slow.
        least = jnp.minimum(size, 30 * jnp.sqrt(size))
        needed = jnp.maximum(memory.variance / goal, least)
        # Only a Jacobian too rough to step with may compete with the prediction.
        is_rough = memory.variance > _VARIANCE_IN_SEARCH * memory.photons
        most = size * jnp.where(is_pooling, jnp.where(is_rough, 1 / 2, 1 / 8), 2)
        wanted = jnp.minimum(needed - memory.photons, most)
        wanted = jnp.maximum(wanted, self.fewest_photons(problem))
        return jnp.where(memory.photons >= needed / 1.5, 0, wanted)

    def linearize(
        self,
        problem: Problem,
        key: PRNGKeyArray,
        memory: Memory,
        site: Site,
        photons: Array,
        most: Array,
    ) -> tuple[Linear, Memory, PhotonCount]:
        memory, spent = jax.lax.cond(
            photons > 0,
            lambda: self._measured(problem, key, memory, site, photons, most),
            lambda: (memory, PhotonCount.of(0)),
        )
        columns, size = self._columns(problem), site.point.size
        groups = memory.groups * site.slope[None, :, None]
        matrix = groups.mean(0)
        errors = (groups - matrix[None]) / (_GROUPS * (_GROUPS - 1)) ** 0.5

        def pull(residual: Array) -> Array:
            return jnp.zeros(size).at[columns].set(dot(residual, matrix))

        linear = Linear(lambda step: dot(matrix, step[columns]), pull)
        if len(columns) == size:
            order = np.argsort(columns)
            linear = linear._replace(matrix=matrix[:, order], errors=errors[..., order])
        return linear, memory, spent

    def _measured(
        self,
        problem: Problem,
        key: PRNGKeyArray,
        memory: Memory,
        site: Site,
        photons: Array,
        most: Array,
    ) -> tuple[Memory, PhotonCount]:
        n_photons = call_size(photons, self._calls(problem))
        spent = PhotonCount.of(n_photons) * self._replay_calls(problem)
        parts, widths = [], memory.widths
        if self.replayed:
            parts.append(self._replay(problem, key, site.point, n_photons))
        if self.differenced:
            columns, widths, more = self._differences(problem).measure(
                *(problem, key, site, widths, n_photons, most - spent.rounded()),
                is_first=~memory.groups.any(),
            )
            parts.append(columns)
            spent += more
        new = n_photons.astype(float) * self._calls(problem)
        share = new / (new + memory.photons)
        groups = (1 - share) * memory.groups + share * jnp.concatenate(parts, 2)
        return Memory(groups, new + memory.photons, memory.variance, widths), spent

    def _replay(
        self, problem: Problem, key: PRNGKeyArray, point: Array, n_photons: Array
    ) -> Array:
        columns = problem.unknowns.layout.indices(self.replayed)

        def rows(group: Array) -> Array:
            own = jax.random.fold_in(key, group)
            predict = jax.jacrev(problem.predict, argnums=1)
            with requested(Request(_rule(problem))):
                return predict(own, point, n_photons, self.replayed)[:, columns]

        # Differences have the groups' first keys.
        return jax.lax.map(rows, jnp.arange(_GROUPS, 2 * _GROUPS, dtype=jnp.int32))

    def reviewed(
        self,
        problem: Problem,
        memory: Memory,
        site: Site,
        steps: Array,
        blur: Array,
    ) -> Memory:
        moves = steps[:, self._columns(problem)]
        images = dot(memory.groups, moves.T) * site.slope[None, :, None]
        found = jnp.sum(images.mean(0) ** 2, 0)
        noise = jnp.sum(images.var(0, ddof=1), 0) / _GROUPS
        # Noise adds to an image, so a bad Jacobian is worse than it looks.
        relative = jnp.max(ratio(noise, jnp.maximum(found - noise, found / 4)))
        relative = jnp.where(jnp.isnan(blur), relative, blur)
        # Light is a product of the unknowns' effects, so its slopes change by about
        # as much as those effects, even if they cancel.
        effects = memory.groups.mean(0) * site.slope[:, None] * moves[:1]
        change = jnp.sum(effects**2) / jnp.sum(site.level**2)
        stale = change / jnp.maximum(relative, _VARIANCE_IN_POOL)
        # If no photon has felt the unknowns, new ones may.
        photons = jnp.where(memory.groups.any(), memory.photons / (1 + stale), 0)
        return memory._replace(photons=photons, variance=relative * memory.photons)


def _rule(problem: Problem) -> OwnPathReplay | None:
    """None keeps the user's own, if that is the paper's."""
    rules = (simulation.adjoint for simulation in problem.model.simulations)
    return None if any(isinstance(x, AdjointMC) for x in rules) else OwnPathReplay()


def _row_cells(problem: Problem) -> int:
    cells = sum(simulation.cells for simulation in problem.model.simulations)
    layouts = problem.unknowns.layout, problem.data.layout
    return problem.data.size * max(cells, *(layout.size for layout in layouts))


def has_few_rows(problem: Problem) -> bool:
    return problem.data.size <= _MOST_ROWS and _row_cells(problem) <= _MOST_ROW_CELLS
