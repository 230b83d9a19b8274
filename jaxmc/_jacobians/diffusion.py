"""A Jacobian in which light responds by diffusion. Its products take no photons."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from .._count import PhotonCount
from .._problem import Problem
from .._simulation import DiffusionGuide, PathReplay
from .._simulation.request import Request, requested
from .._simulation.stand_in import StandIn
from .dense import FEW_UNKNOWNS, DenseJacobian, require_few_differences
from .estimate import call_size
from .linear import AbstractJacobian, Allowance, Linear, Site
from .modes import Mode, for_each, linearized, mode_of
from .numerics import dot, ratio

_GUIDED = Request(adjoint=DiffusionGuide())
_REPLAYED = Request(adjoint=PathReplay())
_ANY_RULE = Request(adjoint=StandIn())
# Of the prediction's photons. Noise in a Jacobian slows a fit but hardly moves its end.
_SHARE = 1 / 8
# Two forward and two backward passes: their product is free of their noise.
_PROBE_CALLS = 4
# A gradient that is wrong by more than this share of itself gains too little a step.
_POOR = 0.35


class Memory(NamedTuple):
    """Attributes:
    is_poor: Whether replay has contradicted diffusion, or not yet been asked.
    columns: The memory of the differences.
    """

    is_poor: Array
    columns: Any


class DiffusionJacobian(AbstractJacobian):
    """The Jacobian B of `forward` with `Diffusion` for the rule of each `simulate`.

    All else in `forward` is differentiated exactly. At the start, and after a step
    that fell short, a replayed probe measures the true Jacobian A along orthonormal
    rows Q, which span the residual and the data. While the two
    disagree, as in thin or clear media, each step probes and uses

        B + Q^T Q (A - B),

    whose gradient is the true one (the adjoint Broyden update of Schlenkrich,
    Griewank and Walther).

    Attributes:
        guided: The leaves of the unknowns that have such a derivative.
        mode: How `forward` gives both of its products.
        columns: Differences for the other leaves, if there are any.
    """

    guided: tuple[int, ...]
    mode: Mode
    columns: DenseJacobian | None

    @staticmethod
    def of(problem: Problem) -> "DiffusionJacobian | None":
        """None if the rule has no derivative at all, or lacks many that replay has."""
        model, layout = problem.model, problem.unknowns.layout
        guided = model.differentiable(_GUIDED)
        rest = tuple(i for i in range(len(layout.shapes)) if i not in guided)
        if not guided:
            return None
        if len(layout.indices(rest)) > FEW_UNKNOWNS:
            possible = model.differentiable(_ANY_RULE)
            lacking = tuple(i for i in rest if i in possible)
            if len(layout.indices(lacking)) > FEW_UNKNOWNS:
                return None
        require_few_differences(problem, rest)
        with requested(_GUIDED):
            mode = mode_of(
                lambda key, x, n: problem.predict(key, x, n, guided), model.arguments
            )
        return DiffusionJacobian(
            guided, mode, DenseJacobian((), rest) if rest else None
        )

    def init(self, problem: Problem) -> Memory:
        has_light = bool(problem.model.simulations)
        columns = self.columns and self.columns.init(problem)
        return Memory(jnp.array(has_light), columns)

    def calls(self, problem: Problem) -> int:
        columns = self.columns.calls(problem) if self.columns else 0
        probe = _PROBE_CALLS * bool(problem.model.simulations)
        return self.mode.passes + probe + columns

    def _parts(self, memory: Memory) -> Array:
        """How many parts the photons are cut into: a pass, a probe, differences."""
        return 1 + memory.is_poor.astype(float) + 2 * bool(self.columns)

    def wanted(self, memory: Memory, size: Array, pooled: Array) -> Array:
        return self._parts(memory) * _SHARE * size

    def linearize(
        self,
        problem: Problem,
        key: PRNGKeyArray,
        memory: Memory,
        site: Site,
        allowance: Allowance,
    ) -> tuple[Linear, Memory, PhotonCount]:
        keys, least = jax.random.split(key, 3), allowance.least_call
        has_light = bool(problem.model.simulations)
        memory = memory._replace(is_poor=memory.is_poor | (site.fell_short & has_light))
        # Each call gets its fewest photons first, so no part can crowd out another.
        part = (allowance.photons - least * self.calls(problem)) / self._parts(memory)
        n_photons = call_size(least + part / self.mode.passes)
        with requested(_GUIDED):
            value, linear = linearized(
                lambda point: problem.predict(keys[0], point, n_photons, self.guided),
                *(site.point, self.mode),
            )
        linear = linear.scaled(_row_factors(problem, site.latest, value), 1.0)
        spent = PhotonCount.of(n_photons) * self.mode.passes
        if has_light:
            n_photons = call_size(least + part / _PROBE_CALLS)
            spent += (PhotonCount.of(n_photons) * _PROBE_CALLS).only_if(memory.is_poor)
            linear, memory = self._probed(
                problem, keys[1], memory, site, linear, n_photons
            )
        if self.columns:
            own = allowance._replace(
                photons=2 * part + least * self.columns.calls(problem),
                most=allowance.most - spent.rounded(),
            )
            columns, kept, more = self.columns.linearize(
                problem, keys[2], memory.columns, site, own
            )
            linear, spent = linear.plus(columns), spent + more
            memory = memory._replace(columns=kept)
        return linear, memory, spent

    def _probed(
        self,
        problem: Problem,
        key: PRNGKeyArray,
        memory: Memory,
        site: Site,
        linear: Linear,
        n_photons: Array,
    ) -> tuple[Linear, Memory]:
        level = site.slope * site.size
        directions = jnp.stack([site.residual, level])

        def probe() -> tuple[Array, Array, Array]:
            rows = _orthonormal(directions)

            def replay(key: PRNGKeyArray) -> Array:
                with requested(_REPLAYED):
                    _, pull = jax.vjp(
                        lambda x: problem.predict(key, x, n_photons, self.guided),
                        site.point,
                    )
                return for_each(lambda row: pull(row * site.slope)[0], rows)

            true = jax.lax.map(replay, jax.random.split(key)) * site.scale[None, None]
            assumed = jax.lax.map(linear.scaled(site.slope, site.scale).pull, rows)
            correction, is_poor = _compare(problem, true, assumed)
            return rows, ratio(correction, site.scale[None]), is_poor

        nothing = jnp.zeros((len(directions), site.point.size))
        rows, correction, is_poor = jax.lax.cond(
            memory.is_poor, probe, lambda: (0 * directions, nothing, jnp.array(False))
        )
        update = Linear(
            lambda step: dot(dot(correction, step), rows),
            lambda residual: dot(dot(rows, residual), correction),
        ).scaled(ratio(1, site.slope), 1.0)
        return linear.plus(update), Memory(is_poor, memory.columns)

    def reviewed(
        self, problem: Problem, memory: Memory, site: Site, step: Array, jitter: Array
    ) -> Memory:
        if self.columns is None:
            return memory
        kept = self.columns.reviewed(problem, memory.columns, site, step, jitter)
        return memory._replace(columns=kept)


def _row_factors(problem: Problem, prediction: Array, value: Array) -> Array:
    """A factor for each row, which takes out the noise that it shares with `value`.

    `prediction` has far more photons. Data of both signs have no such ratio, and one
    past 2 is itself mostly noise.
    """
    factors = ratio(prediction, value)
    parts = [
        jnp.where((factors[leaf] >= 0).all() & (value[leaf] != 0), factors[leaf], 1)
        for leaf, _ in problem.data.leaves
    ]
    return jnp.clip(jnp.concatenate(parts), 1 / 2, 2)


def _orthonormal(directions: Array) -> Array:
    """Rows that span the same space. One that adds nothing to it becomes zero."""
    rows: list[Array] = []
    for direction in directions:
        rest = direction
        for row in rows:
            rest -= jnp.sum(rest * row) * row
        length = jnp.linalg.norm(rest)
        # What is left of a repeated direction is rounding.
        is_new = length > 1e-3 * jnp.linalg.norm(direction)
        rows.append(jnp.where(is_new, ratio(rest, length), 0))
    return jnp.stack(rows)


def _compare(problem: Problem, true: Array, assumed: Array) -> tuple[Array, Array]:
    """The correction to the rows `assumed`, and whether they needed one.

    Each leaf is judged alone, as one scalar's entry may outweigh a whole map's.
    """
    parts, verdicts = [], []
    for leaf in problem.unknowns.layout.leaves():
        first, second = true[:, :, leaf] - assumed[None, :, leaf]
        mean, products = (first + second) / 2, first * second
        error = products.sum(1)
        sure_error = error - 2 * jnp.linalg.norm(products, axis=1)  # standard errors
        size = jnp.sum(assumed[:, leaf] ** 2, 1)
        verdicts.append(jnp.any(sure_error > _POOR**2 * size))
        # Wiener's factor, which leaves out a correction that is mostly noise.
        trust = jnp.clip(ratio(error, jnp.sum(mean**2, 1)), 0, 1)
        parts.append(jnp.where(verdicts[-1], trust[:, None] * mean, 0))
    return jnp.concatenate(parts, 1), jnp.stack(verdicts).any()
