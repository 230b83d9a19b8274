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
from .linear import (
    FEWEST_PHOTONS,
    AbstractJacobian,
    Linear,
    Site,
    call_size,
    dot,
    ratio,
)
from .modes import Mode, both_products, mode_of
from .whole import FEW_UNKNOWNS, WholeJacobian

_GUIDED = Request(adjoint=DiffusionGuide())
_REPLAYED = Request(adjoint=PathReplay())
_ANY_RULE = Request(adjoint=StandIn())
# Of the prediction's photons. Noise in a Jacobian slows a fit but hardly moves its
# end, so pooled predictions give up less.
_SHARE_IN_SEARCH, _SHARE_IN_POOL = 1 / 4, 1 / 12
# Two forward and two backward passes: their product is free of their noise.
_PROBE_CALLS = 4
# Earlier residuals along which a poor guide is corrected too, as in a Krylov method.
_REMEMBERED = 2
# A gradient that is wrong by more than this share of itself gains too little a step.
_POOR = 0.35


class Memory(NamedTuple):
    """Attributes:
    is_poor: Whether replay has contradicted diffusion, or not yet been asked.
    residuals: The latest ones.
    columns: The memory of the differences.
    """

    is_poor: Array
    residuals: Array
    columns: Any


class DiffusionJacobian(AbstractJacobian):
    """The Jacobian B of `forward` with `Diffusion` for the rule of each `simulate`.

    All else in `forward` is differentiated exactly. At the start, and after a step
    that fell short, a replayed probe measures the true Jacobian A along orthonormal
    rows Q, which span the residual, the data and earlier residuals. While the two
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
    columns: WholeJacobian | None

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
        with requested(_GUIDED):
            mode = mode_of(
                lambda key, point, n: problem.predict(key, point, n, guided),
                problem.model.arguments,
            )
        return DiffusionJacobian(
            guided, mode, WholeJacobian.by_differences(problem, rest) if rest else None
        )

    def _calls(self, problem: Problem) -> int:
        return self.mode.passes + _PROBE_CALLS * bool(problem.model.simulations)

    def init(self, problem: Problem) -> Memory:
        has_light = bool(problem.model.simulations)
        residuals = jnp.zeros((_REMEMBERED * has_light, problem.data.size))
        columns = self.columns and self.columns.init(problem)
        return Memory(jnp.array(has_light), residuals, columns)

    def fewest_photons(self, problem: Problem) -> int:
        columns = self.columns.fewest_photons(problem) if self.columns else 0
        return FEWEST_PHOTONS * self._calls(problem) + columns

    def _shares(self, memory: Memory) -> Array:
        """How many parts the photons are cut into: a pass, a probe, differences."""
        return 1 + memory.is_poor.astype(float) + 2 * bool(self.columns)

    def wanted_photons(
        self, problem: Problem, memory: Memory, size: Array, is_pooling: Array
    ) -> Array:
        share = jnp.where(is_pooling, _SHARE_IN_POOL, _SHARE_IN_SEARCH)
        wanted = self._shares(memory) * share * size
        return jnp.maximum(wanted, self.fewest_photons(problem))

    def linearize(
        self,
        problem: Problem,
        key: PRNGKeyArray,
        memory: Memory,
        site: Site,
        photons: Array,
        most: Array,
    ) -> tuple[Linear, Memory, PhotonCount]:
        keys = jax.random.split(key, 3)
        has_light = bool(problem.model.simulations)
        memory = memory._replace(is_poor=memory.is_poor | (site.is_doubted & has_light))
        # Each call gets its fewest photons first, so no part can crowd out another.
        part = (photons - site.grain * self.fewest_photons(problem)) / self._shares(
            memory
        )
        fewest = site.grain * FEWEST_PHOTONS
        n_photons = call_size(part + fewest * self.mode.passes, self.mode.passes)
        with requested(_GUIDED):
            value, push, pull = both_products(
                lambda point: problem.predict(keys[0], point, n_photons, self.guided),
                *(site.point, self.mode),
            )
        slope = site.slope * _brightening(problem, site.prediction, value)
        linear = Linear(lambda step: slope * push(step), lambda row: pull(slope * row))
        spent = PhotonCount.of(n_photons) * self.mode.passes
        if has_light:
            n_photons = call_size(part + fewest * _PROBE_CALLS, _PROBE_CALLS)
            spent += (PhotonCount.of(n_photons) * _PROBE_CALLS).only_if(memory.is_poor)
            linear, memory = self._probed(
                problem, keys[1], memory, site, linear, n_photons
            )
        if self.columns:
            own = 2 * part + site.grain * self.columns.fewest_photons(problem)
            columns, kept, more = self.columns.linearize(
                problem, keys[2], memory.columns, site, own, most - spent.rounded()
            )
            linear, spent = _sum(linear, columns), spent + more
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
        directions = jnp.concatenate(
            [site.residual[None], site.level[None], memory.residuals]
        )

        def probe() -> tuple[Array, Array, Array]:
            rows = _orthonormal(directions)

            def replay(key: PRNGKeyArray) -> Array:
                with requested(_REPLAYED):
                    _, pull = jax.vjp(
                        lambda x: problem.predict(key, x, n_photons, self.guided),
                        site.point,
                    )
                return jax.vmap(pull)(rows * site.slope[None])[0]

            true = jax.lax.map(replay, jax.random.split(key)) * site.scale[None, None]
            assumed = jax.lax.map(linear.pull, rows) * site.scale[None]
            correction, is_poor = _compare(problem, true, assumed)
            return rows, ratio(correction, site.scale[None]), is_poor

        nothing = jnp.zeros((len(directions), site.point.size))
        rows, correction, is_poor = jax.lax.cond(
            memory.is_poor, probe, lambda: (0 * directions, nothing, jnp.array(False))
        )
        update = Linear(
            lambda step: dot(dot(correction, step), rows),
            lambda residual: dot(dot(rows, residual), correction),
        )
        residuals = jnp.concatenate([site.residual[None], memory.residuals[:-1]])
        return _sum(linear, update), Memory(is_poor, residuals, memory.columns)

    def reviewed(
        self,
        problem: Problem,
        memory: Memory,
        site: Site,
        steps: Array,
        blur: Array,
    ) -> Memory:
        if self.columns is None:
            return memory
        kept = self.columns.reviewed(problem, memory.columns, site, steps, blur)
        return memory._replace(columns=kept)


def _brightening(problem: Problem, prediction: Array, value: Array) -> Array:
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


def _sum(first: Linear, second: Linear) -> Linear:
    return Linear(
        lambda step: first.push(step) + second.push(step),
        lambda residual: first.pull(residual) + second.pull(residual),
    )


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
