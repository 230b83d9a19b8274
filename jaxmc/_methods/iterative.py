"""The subproblem of many unknowns, by conjugate gradients."""

from collections.abc import Callable
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from .._jacobians.linear import dot, ratio
from .._problem import Problem
from . import retreat
from .conjugate_gradients import NormalEquations
from .subproblem import (
    AbstractSolver,
    Pace,
    Review,
    Step,
    Subproblem,
    data_variance,
    variance_for_strength,
)

# The right-hand sides of a step, in order. The rest are draws for the error bars.
_STEP, _OURS, _THEIRS, _PENALTY, _DRAWS = range(5)
# Scales follow positive unknowns closely, so that a step is nearly one in logarithms.
_PULL_TO_LEVEL = 0.02


class Memory(NamedTuple):
    """What one step hands to the next.

    Attributes:
        data: A running estimate of the diagonal of A^T A.
        penalty: Likewise of the penalty's curvature.
        retreats: How many may still be made: none, once a step has been taken.
    """

    data: Array
    penalty: Array
    retreats: Array


class _Solutions(NamedTuple):
    """Of the right-hand sides up to `_DRAWS`, and sums over the rest.

    Attributes:
        steps: The solutions.
        gains: Twice what each would gain.
        fitted: The product of each one's image with its data.
        left_over: The square of what its image leaves of them.
        variance: Of the draws.
    """

    steps: Array
    gains: Array
    fitted: Array
    left_over: Array
    variance: Array


class IterativeSolver(AbstractSolver):
    """One Newton step from the last trial, with products by A and its transpose alone.

    Damping spares each leaf's mean, so scalars and a map's overall level are mended
    before its detail. A search multiplies positive unknowns by exp(step), in which
    an unknown gain trades against absorption along a straight line.

    Attributes:
        pace: Steps are slow, so about twelve on a fifth of the budget, then six large.
        most_turns: Of conjugate gradients. Later steps go on from where these stop.
        tolerance: The share of the gradient at which they stop early.
        probes: Random vectors for the diagonals, which are averaged over steps too.
        draws: Solves with noise for data. Each error bar is known to 1 / sqrt(2 draws).
        longest_step: The root mean square of a leaf's step, and half that of any one
            unknown's: a factor of e.
        most_jitter: In scales. Some of so many unknowns will move four times as far.
    """

    pace: Pace = Pace(
        first=1 / 160, growth=1.12, haste=1.12, pooling=1 / 50, pooled=1 / 8
    )
    most_turns: int = 60
    tolerance: float = 3e-3
    probes: int = 4
    draws: int = 16
    longest_step: float = 1.0
    most_jitter: float = 0.25
    is_for_maps: ClassVar[bool] = True

    def init(self, problem: Problem) -> Memory:
        zeros = jnp.zeros_like(problem.start)
        return Memory(zeros, zeros, jnp.int32(retreat.MOST_RETREATS))

    def solve(
        self, key: PRNGKeyArray, sub: Subproblem, memory: Memory
    ) -> tuple[Step, Review, Memory]:
        problem, site = sub.problem, sub.site
        probe_key, noise_key = jax.random.split(key)
        darkness = retreat.darkness(problem, site.point)
        images = jax.lax.map(
            sub.linear.push, jnp.stack([sub.trial - site.point, darkness])
        )
        residual = site.residual + images[0]
        retreats = (
            (memory.retreats > 0)
            & retreat.is_too_dark(site, images[1])
            & ~sub.is_pooling
        )
        gradient, squares = self._probe(probe_key, sub, residual)
        scale = sub.scales(jnp.sqrt(squares), _PULL_TO_LEVEL)
        linear, change = sub.linear.scaled(scale), scale / site.scale
        taken = (sub.trial - site.point) / scale
        pull, curvature = sub.penalty_near(scale, taken)
        stiffness = self._stiffness(probe_key, sub, curvature)
        memory = Memory(
            data=_running(memory.data, squares * change**2),
            penalty=_running(memory.penalty, stiffness),
            retreats=jnp.where(retreats, memory.retreats - 1, 0),
        )
        strength = sub.strength

        # At this floor, our own noise moves no direction by over `most_jitter`.
        floor = (
            jnp.sum(sub.errors**2) / problem.data.count / (2 * self.most_jitter) ** 2
        )
        unit = _typical_curvature(problem, memory.data)
        damping = jnp.maximum(jnp.where(sub.is_last, 0, sub.damping * unit), floor)
        # Only an unknown that is already by a bound may touch it, and not under a
        # penalty, whose logarithm would not survive a 0.
        by_lower = site.point - problem.lower < scale / 4
        by_upper = problem.upper - site.point < scale / 4
        lower, upper = sub.box(scale, (by_lower | by_upper) & (not problem.has_penalty))
        gradient = gradient * change + strength * pull
        held = (sub.trial <= problem.lower) & (gradient > 0)
        held |= (sub.trial >= problem.upper) & (gradient < 0)
        held |= problem.lower == problem.upper
        equations = NormalEquations(
            linear=linear,
            stiffness=lambda u: strength * curvature(u) + damping * _detail(problem, u),
            diagonal=memory.data + strength * memory.penalty + damping,
            held=held,
            lower=jnp.where(by_lower, jnp.minimum(lower - taken, 0), -jnp.inf),
            upper=jnp.where(by_upper, jnp.maximum(upper - taken, 0), jnp.inf),
        )
        slope = strength * pull + damping * _detail(problem, taken)
        prior = _Prior(curvature, strength, memory.penalty, damping)
        found = self._solutions(
            noise_key, sub, equations, (residual, slope), strength * pull, prior
        )

        step = self._shortened(
            sub, taken + found.steps[_STEP], found.gains[_STEP], memory.data
        )
        is_logarithm = ~sub.is_pooling & (problem.lower >= 0)
        straight = jnp.clip(step, lower, upper)
        curved = jnp.clip(jnp.expm1(step), lower, None)
        curved = jnp.minimum(
            curved, jnp.where(jnp.isfinite(problem.upper), upper, jnp.inf)
        )
        point = sub.moved(scale, jnp.where(is_logarithm, curved, straight))
        image = linear.push(jnp.where(is_logarithm, jnp.log1p(curved), straight))
        gain = -jnp.sum(image * (site.residual + image / 2))
        gain += strength * (problem.penalty(site.point) - problem.penalty(point))

        drawn = (
            found.steps[_OURS]
            + jnp.sqrt(variance_for_strength(sub, *_excess(sub, found)))
            * found.steps[_THEIRS]
        )
        roughness = strength * jnp.sum(drawn * curvature(drawn))
        result = Step(
            point=jnp.where(retreats, retreat.retreated(site.point, darkness), point),
            scale=scale,
            damping=jnp.where(sub.is_last, floor / unit, sub.damping),
            stiffness=ratio(2 * jnp.abs(gain), jnp.sum(step**2)) / unit,
            gain=gain,
            noise_gain=found.gains[_OURS] / 2,
            jacobian_gain=jnp.zeros(()),
            jitter=scale * found.steps[_OURS],
            blur=jnp.asarray(jnp.nan, float),
            effects=jnp.zeros_like(residual),
            strength=strength,
            imbalance=roughness / found.gains[_PENALTY],
            is_detour=retreats,
            penalty_is_finite=jnp.isfinite(pull + stiffness).all(),
        )
        return result, self._review(sub, scale, residual, found, memory), memory

    def _probe(
        self, key: PRNGKeyArray, sub: Subproblem, residual: Array
    ) -> tuple[Array, Array]:
        """The data's gradient, and the squared norms of A's columns, in old scales."""
        site = sub.site

        def add(index: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
            signs = _signs(jax.random.fold_in(key, index), site.residual)
            is_last = index == self.probes
            row = site.scale * sub.linear.pull(jnp.where(is_last, residual, signs))
            return row, sums[1] + jnp.where(is_last, 0, row**2 / self.probes)

        zeros = jnp.zeros_like(site.point)
        return jax.lax.fori_loop(0, self.probes + 1, add, (zeros, zeros))

    def _stiffness(
        self, key: PRNGKeyArray, sub: Subproblem, curvature: Callable[[Array], Array]
    ) -> Array:
        """Nearly the diagonal of the penalty's curvature: its rows' norms."""
        zeros = jnp.zeros_like(sub.trial)
        if not sub.problem.has_penalty:
            return zeros

        def add(index: Array, squares: Array) -> Array:
            return (
                squares + curvature(_signs(jax.random.fold_in(key, index), zeros)) ** 2
            )

        count = 4 * self.probes  # They take no solve.
        return jnp.sqrt(jax.lax.fori_loop(count, 2 * count, add, zeros) / count)

    def _solutions(
        self,
        key: PRNGKeyArray,
        sub: Subproblem,
        equations: NormalEquations,
        gradient: tuple[Array, Array],
        pull: Array,
        prior: "_Prior",
    ) -> _Solutions:
        """Solves for each right-hand side in turn, so that one loop is compiled."""

        def solve(job: Array, found: _Solutions) -> _Solutions:
            keys = jax.random.split(jax.random.fold_in(key, job), 3)
            ours = dot(_signs(keys[0], sub.errors[:, 0]), sub.errors)
            theirs = _signs(keys[1], sub.noise) * sub.noise
            deviation = jnp.sqrt(_variance(sub, found))
            data = jnp.select(
                [job == _STEP, job == _OURS, job == _THEIRS, job == _PENALTY],
                [-gradient[0], ours, theirs, jnp.zeros_like(ours)],
                ours + deviation * theirs,
            )
            direct = jnp.select(
                [job == _STEP, job == _PENALTY, job >= _DRAWS],
                [-gradient[1], pull, prior.draw(_signs(keys[2], pull), deviation)],
                jnp.zeros_like(pull),
            )
            # Noise needs only its size, not its last digit.
            tolerance = self.tolerance * jnp.where(job == _STEP, 1, 10)
            step, image, gain = equations.solve(
                data, direct, self.most_turns, tolerance, is_limited=job == _STEP
            )
            new = step, gain, jnp.sum(image * data), jnp.sum((data - image) ** 2)
            row = jnp.minimum(job, _DRAWS)
            kept = (
                jax.lax.dynamic_update_index_in_dim(old, value, row, 0)
                for old, value in zip(found, new, strict=False)
            )
            squares = jnp.where(job >= _DRAWS, step**2 / self.draws, 0)
            return _Solutions(*kept, found.variance + squares)  # type: ignore[call-arg]

        each = jnp.zeros(_DRAWS + 1)
        empty = _Solutions(
            jnp.outer(each, pull), each, each, each, jnp.zeros_like(pull)
        )
        usual = _DRAWS if sub.problem.chooses_strength else _THEIRS
        jobs = jnp.where(sub.is_last, _DRAWS + self.draws, usual).astype(jnp.int32)
        return jax.lax.fori_loop(jnp.int32(0), jobs, solve, empty)

    def _shortened(
        self, sub: Subproblem, step: Array, gain: Array, diagonal: Array
    ) -> Array:
        """Shortens the whole step, as clipping each unknown would bend it."""
        leaves = sub.problem.unknowns.layout.leaves()
        most = 2 * self.longest_step
        # A few wild cells must not hold back the rest.
        lengths = [
            _mean_of_seen(
                jnp.minimum(step[leaf] ** 2, most**2 * step[leaf].size ** 0.5),
                diagonal[leaf],
            )
            for leaf in leaves
        ]
        factor = self.longest_step / jnp.sqrt(jnp.max(jnp.stack(lengths)))
        greed = 1 - jnp.sqrt(jnp.maximum(1 - 2 * sub.most_gain / gain, 0))
        return jnp.clip(jnp.fmin(factor, greed) * step, -most, most)

    def _review(
        self,
        sub: Subproblem,
        scale: Array,
        residual: Array,
        found: _Solutions,
        diagonals: Memory,
    ) -> Review:
        problem = sub.problem
        is_free = problem.lower < problem.upper
        remaining, errors = found.steps[_STEP], jnp.sqrt(found.variance)
        rounding = 8 * jnp.finfo(scale.dtype).eps
        scores = (remaining / jnp.maximum(errors, 10 * rounding)) ** 2
        # A map's step must be smaller than its bars. A scalar's is a single draw.
        within = [
            _mean_of_seen(scores[leaf], diagonals.data[leaf])
            <= 1 + 8 / scores[leaf].size ** 0.5
            for leaf in problem.unknowns.layout.leaves()
        ]
        theirs = jnp.sqrt(_variance(sub, found)) * found.steps[_THEIRS]
        # An unknown on a bound was left out of the draws, and has the bar that it would
        # have if all the others were known.
        noise = jnp.sum(sub.errors**2) + _variance(sub, found) * jnp.sum(sub.noise**2)
        alone = jnp.sqrt(noise / problem.data.count / diagonals.data)
        errors = jnp.hypot(jnp.where(errors > 0, errors, alone), remaining)
        errors = jnp.where(diagonals.data > 0, errors, jnp.inf)
        return Review(
            residual=residual,
            left_over=found.left_over[_OURS],
            is_stationary=jnp.stack(within).all(),
            errors=jnp.where(is_free, scale * errors, 0),
            correlation=None,
            # One draw is enough to tell, if it swamps a hundredth of so many.
            is_amplified=_mean_of_seen(jnp.abs(theirs) > 1, diagonals.data) > 0.01,
        )


class _Prior(NamedTuple):
    """The penalty and the damping, which stand in where the data say little."""

    curvature: Callable[[Array], Array]
    strength: Array
    diagonal: Array
    damping: Array

    def draw(self, signs: Array, deviation: Array) -> Array:
        """Noise as in a posterior. Where only damping holds, it moves by one scale."""
        penalty = self.curvature(ratio(signs, jnp.sqrt(self.diagonal)))
        return deviation * jnp.sqrt(self.strength) * penalty + self.damping * signs


def _excess(sub: Subproblem, found: _Solutions) -> tuple[Array, Array]:
    """Of the squared residual over our noise, and the room that the fit leaves."""
    room = jnp.sum(sub.noise**2) - found.fitted[_THEIRS]
    if sub.problem.data.size <= sub.trial.size and not sub.problem.has_penalty:
        room = jnp.zeros(())
    return found.left_over[_STEP] - found.left_over[_OURS], room


def _variance(sub: Subproblem, found: _Solutions) -> Array:
    return data_variance(sub, *_excess(sub, found))


def _running(old: Array, new: Array) -> Array:
    return jnp.where(old > 0, (old + new) / 2, new)


def _mean_of_seen(values: Array, diagonal: Array) -> Array:
    """Over the unknowns that some datum depends on, unlike the air around a body."""
    is_seen = diagonal != 0
    return ratio(jnp.sum(values, where=is_seen, dtype=float), is_seen.sum(dtype=float))


def _signs(key: PRNGKeyArray, like: Array) -> Array:
    return jax.random.rademacher(key, like.shape, like.dtype)


def _detail(problem: Problem, step: Array) -> Array:
    """The step less each leaf's mean, which counts only as one unknown would."""
    leaves = (step[leaf] for leaf in problem.unknowns.layout.leaves())
    return jnp.concatenate([x - (1 - 1 / x.size) * x.mean() for x in leaves])


def _typical_curvature(problem: Problem, diagonal: Array) -> Array:
    """The mean over the largest leaf. A scalar's is that of a whole map."""
    leaf = max(
        problem.unknowns.layout.leaves(), key=lambda leaf: leaf.stop - leaf.start
    )
    mean = _mean_of_seen(diagonal[leaf], diagonal[leaf])
    return jnp.where(mean > 0, mean, 1)
