"""Levenberg and Marquardt's method for a noisy model."""

import abc
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from .._count import PhotonCount
from .._jacobians import AbstractJacobian, Site
from .._jacobians.numerics import choose, ratio
from .._problem import Problem
from . import schedule
from .base import AbstractMethod, Losses, Outcome, Reason, first_of
from .covariance import by_sampling, by_svd
from .dark_start import absorption, is_too_dark
from .descent import Descent, descend
from .discrepancy import Discrepancy, discrepancy
from .linearization import site_of, subproblem, with_prior
from .noise import Response, respond, shown_variance
from .posterior import Ending, conclude, linearity_calls
from .residuals import Weights, weigh
from .scales import box, scales
from .search import Step, Test, by_chance
from .settings import Settings
from .state import State
from .strength import rebalanced
from .subproblem import AbstractSystem, Subproblem
from .svd import DirectSystem

# Two steps' worth is kept to evaluate the result, and a search needs a few.
_FEWEST_STEPS = 6
# Enough to share among thousands. A model that is still NaN is so for another reason.
_LARGEST_LEAST_CALL = 2**14
# Of the data's deviation. A model with no noise is fitted this closely.
_EXACT_TOLERANCE = 1e-3

Parts = tuple[AbstractJacobian, type[AbstractSystem]]


class _Local(NamedTuple):
    """The model about the present point."""

    weights: Weights
    is_near: Array
    site: Site
    sub: Subproblem


class LevenbergMarquardt(AbstractMethod):
    """A trust region for noisy least squares, over any Jacobian and any algebra.

    Each step samples the model at the end of the last one, tests that, pools the
    sample with those nearby, and solves the linearized problem. The sample doubles
    whenever noise would explain the step. The last sample only judges the result.
    """

    _settings: ClassVar[Settings] = Settings()

    @abc.abstractmethod
    def _parts(self, problem: Problem) -> Parts:
        """The Jacobian and the algebra for this problem."""

    def _calls(self, problem: Problem) -> int:
        """The fewest of a step."""
        batches = 1 if problem.is_exact else schedule.FEWEST_BATCHES
        return (
            batches + self._parts(problem)[0].calls(problem) + linearity_calls(problem)
        )

    def _check(self, problem: Problem) -> None:
        least = _FEWEST_STEPS * self._calls(problem) * schedule.least_call(problem)
        if problem.budget < least:
            raise ValueError(
                f"`budget` is {problem.budget}, but {self._name} needs {least} for a "
                "few steps."
            )

    def init(self, problem: Problem) -> State:
        jacobian, system = self._parts(problem)
        memory = jacobian.init(problem)
        return State.at_start(problem, memory, system is DirectSystem, self._settings)

    def cost(self, problem: Problem, state: State) -> Array:
        least = state.least_call * self._calls(problem)
        return jnp.where(state.has_ended, jnp.inf, least)

    def result(self, problem: Problem, state: State) -> Array:
        return jnp.where(state.has_ended, state.step.start, state.step.end)

    def _conclude(self, problem: Problem, state: State, losses: Losses) -> Outcome:
        return state.outcome

    def step(
        self,
        problem: Problem,
        key: PRNGKeyArray,
        state: State,
        photons_left: PhotonCount,
    ) -> tuple[State, PhotonCount, dict[str, Array]]:
        settings, keys = self._settings, jax.random.split(key, 4)
        plan, pool = self._plan(problem, state, photons_left), state.pool.prediction
        fresh, spent = schedule.sample(problem, keys[0], state.step.end, plan, pool)
        raw = Test.of(problem, state.step, pool.photons, fresh, settings)
        is_first, corrects = pool.photons == 0, raw.may_be_corrected(settings)
        arrives = raw.is_accepted | is_first | (corrects & ~plan.is_last)
        here = choose(arrives, state.arrived(raw, fresh), state)

        share_left = photons_left.rounded() / problem.photons.rounded()
        # Older samples count for what the last step's linear model made of them.
        older = 1 - fresh.photons / here.pool.prediction.photons
        latest = fresh.mean - older * ratio(raw.surprise, raw.step.weights.root)
        latest = jnp.where(arrives, jnp.where(older > 0, latest, fresh.mean), pool.mean)
        local, here, more = self._linearized(
            problem, keys[1], here, latest, raw, plan, share_left
        )
        test, response = self._corrected(keys[2], local, raw, corrects & arrives)
        radius = test.next_radius(here.radius)
        # Beside a valley, the linear model is good only for the way back.
        back = jnp.where(raw.is_poor, settings.correction * state.step.length, 0)
        limit = jnp.where(corrects & (back > 0), jnp.minimum(back, radius), radius)
        level = discrepancy(problem, here.pool.prediction, local.sub, plan.is_last)
        limit = jnp.where(plan.is_last, jnp.inf, limit)
        descent = self._descent(here, local, limit, level)
        onward = self._onward(
            here._replace(radius=radius), local, descent, response, share_left
        )
        onward = self._ended(keys[3], onward, local.sub, descent, level, plan.is_last)

        tests = PhotonCount.of(state.least_call * linearity_calls(problem))
        spent += more + tests.only_if(plan.is_last & ~level.is_reached)

        goes_back = ~test.is_accepted & ~plan.is_last & ~is_first
        new = choose(goes_back, state.taken_back(settings), onward)
        # A model that shares its photons in a way of its own is NaN with too few.
        larger = 4 * state.least_call
        cost = _FEWEST_STEPS * self._calls(problem) * larger
        may_grow = (larger <= _LARGEST_LEAST_CALL) & (photons_left - spent >= cost)
        is_finite = jnp.isfinite(local.sub.residual.sum() + local.sub.norms.sum())
        tries_again = may_grow & ~is_finite & ~goes_back & (not problem.is_exact)
        new = choose(tries_again, state._replace(least_call=larger), new)

        curvature = jnp.sum(descent.image**2)
        row = {
            "loss": new.step.loss.value + new.step.others,
            "sample_size": fresh.photons,
            "damping": ratio(
                -jnp.sum(local.sub.gradient * descent.step) - curvature, curvature
            ),
        }
        if problem.chooses_strength:
            row["strength"] = new.step.strength
        return new, spent, row

    def _plan(self, problem: Problem, state: State, left: PhotonCount) -> schedule.Plan:
        jacobian = self._parts(problem)[0]
        calls = jacobian.calls(problem)
        left -= state.least_call * linearity_calls(problem)
        if problem.is_exact:
            is_there = state.is_within_noise & state.step.weights.is_linear.all()
            return schedule.exact_plan(left, calls, is_there)
        kept = state.step.pooled_share * state.pool.prediction.photons
        wanted = jacobian.wanted(state.jacobian, state.size, state.size + kept)
        return schedule.plan(problem, left, state.size, wanted, calls, state.least_call)

    def _linearized(
        self,
        problem: Problem,
        key: PRNGKeyArray,
        state: State,
        latest: Array,
        test: Test,
        plan: schedule.Plan,
        share_left: Array,
    ) -> tuple[_Local, State, PhotonCount]:
        (jacobian, system), settings = self._parts(problem), self._settings
        point, prediction, keys = (
            state.step.start,
            state.pool.prediction,
            jax.random.split(key),
        )
        is_late = (
            (share_left < 1 / 2)
            | plan.is_last
            | (state.is_within_noise & problem.is_exact)
        )
        weights, is_near = weigh(
            problem.data, prediction, state.deviation, is_late, settings
        )
        scale = scales(problem, point, state.norms, settings)
        fell_short = test.is_poor | state.was_refused
        site = site_of(problem, point, scale, prediction.mean, weights, fell_short)
        linear, memory, spent = jacobian.linearize(
            problem,
            keys[0],
            state.jacobian,
            site._replace(latest=latest),
            plan.jacobian,
        )
        # A product with zero costs no solve.
        maps = jnp.where(state.lightenings > 0, absorption(problem, point), 0)
        sub, norms, shading = subproblem(
            *(keys[1], problem, site, system.prepared(linear, point.size), state.pool),
            *(weights, (state.norms, state.strength), maps, settings),
        )
        if not problem.is_exact:
            ours = with_prior(problem, weights.ours)
            sub = sub._replace(damping=system.relaxed(sub, ours, settings.significance))
        size = jnp.maximum(state.size, plan.sample)
        slopes = jnp.sign(site.prediction) * shading / site.size
        is_dark = is_too_dark(slopes, weights.level, site.residual, settings)
        left = jnp.where(is_dark & ~is_late, state.lightenings - 1, -1)
        state = state._replace(
            jacobian=memory, norms=norms, size=size, lightenings=left
        )
        return _Local(weights, is_near, site, sub), state, spent

    def _corrected(
        self, key: PRNGKeyArray, local: _Local, test: Test, corrects: Array
    ) -> tuple[Test, Response]:
        """The test with what a correction would gain, and the response to noise."""
        sub, site, problem = local.sub, local.site, local.sub.problem
        units = ratio(site.slope, test.step.weights.slope(site.prediction))
        surprise = with_prior(problem, jnp.where(corrects, units * test.surprise, 0))
        radius = self._settings.correction * test.step.length
        response, back = respond(key, self._parts(problem)[1], sub, surprise, radius)
        image = ratio(back.image[: problem.data.size], units)
        corrected = test.corrected(problem, sub.moved(back.step), image)
        return test._replace(
            gain=jnp.where(corrects, corrected.gain, test.gain)
        ), response

    def _descent(
        self, state: State, local: _Local, radius: Array, level: Discrepancy
    ) -> Descent:
        sub, problem = local.sub, local.sub.problem
        is_sure = problem.is_exact | schedule.is_large(
            problem, state.pool.prediction.photons
        )
        limits = box(
            problem, sub.point, sub.scale, local.is_near & is_sure, self._settings
        )
        return descend(self._parts(problem)[1], sub, limits, radius, level.most_gain)

    def _onward(
        self,
        state: State,
        local: _Local,
        descent: Descent,
        response: Response,
        share_left: Array,
    ) -> State:
        """With the step that was found, and the sample and strength to follow it."""
        sub, weights, settings = local.sub, local.weights, self._settings
        problem = sub.problem
        rest = (sub.residual + descent.image)[: problem.data.size]
        variance = shown_variance(
            sub, jnp.sum(rest**2) - response.left_over, response.room
        )
        noise_gain = response.gain + weights.loss_of_rounding
        noise_gain += (
            float(problem.is_exact) * (_EXACT_TOLERANCE * weights.prior) ** 2 / 2
        )
        step = Step.of(sub, descent, state.pool, weights, noise_gain, settings)
        # Early on, a step that may be all noise could only spoil a good start.
        chance = settings.patience * by_chance(problem)
        waits = (descent.whole <= chance * response.gain) & (not problem.is_exact)
        waits &= ~schedule.is_large(problem, state.pool.prediction.photons)
        step = choose(waits, step.shortened(jnp.zeros(())), step)
        lighter = sub.point - settings.toward_bound * absorption(problem, sub.point)
        lightens = state.lightenings >= 0
        step = choose(lightens, step.untested(lighter), step)
        is_within_noise = (descent.whole <= settings.norm_test * noise_gain) & ~lightens
        size = jnp.where(is_within_noise, 2, settings.growth) * state.size

        jitter = jnp.concatenate([response.ours, jnp.sqrt(variance) * response.theirs])
        memory = self._parts(problem)[0].reviewed(
            *(problem, state.jacobian, local.site._replace(scale=sub.scale)),
            *(step.end - step.start, jitter * sub.scale[None]),
        )
        strength = sub.strength
        if problem.chooses_strength:
            # A step that is held back says nothing of it, and the last need it at rest.
            adapts = ~descent.is_limited & ~lightens & (share_left > 1 / 4)
            changed = rebalanced(problem, strength, response, variance)
            strength = jnp.where(adapts, changed, strength)
        is_stuck = descent.is_limited & (descent.gain <= 0)
        return state._replace(
            step=step,
            deviation=jnp.sqrt(variance),
            strength=strength,
            jacobian=memory,
            radius=jnp.where(is_stuck, state.radius / 4, state.radius),
            size=jnp.minimum(size, schedule.largest_sample(problem)),
            was_refused=jnp.array(False),
            is_within_noise=is_within_noise,
        )

    def _ended(
        self,
        key: PRNGKeyArray,
        state: State,
        sub: Subproblem,
        descent: Descent,
        level: Discrepancy,
        is_last: Array,
    ) -> State:
        """Ends the fit, if this step was its last or it cannot go on."""
        step = state.step
        is_finite = jnp.isfinite(descent.whole + step.noise_gain)
        early = first_of(
            (~jnp.isfinite(state.pool.prediction.mean).all(), Reason.START_NOT_FINITE),
            (level.is_reached, Reason.NOISE_LEVEL),
            (~jnp.isfinite(sub.norms).all(), Reason.DERIVATIVE_NOT_FINITE),
            (~is_finite & sub.problem.has_penalty, Reason.PENALTY_NOT_FINITE),
            (~is_finite, Reason.DERIVATIVE_NOT_FINITE),
            otherwise=Reason.UNSETTLED,
        )
        goes_on = early == Reason.UNSETTLED
        misfit = jnp.where(level.is_reached, level.misfit, jnp.nan)
        unjudged = state.outcome._replace(
            reason=early, misfit=misfit, strength=sub.strength
        )

        def posterior() -> Outcome:
            undamped = sub._replace(damping=0 * sub.scale)
            is_dense = sub.linear.matrix is not None
            spread = by_svd(undamped) if is_dense else by_sampling(key, undamped)
            size = state.least_call.astype(jnp.int32)
            ending = Ending(
                *(step.weights, state.first, descent.gain, step.noise_gain),
                lambda point: sub.problem.predict(key, point, size),
            )
            return conclude(undamped, spread, ending)

        start = jnp.where(level.is_reached, state.pool.center, step.start)
        return state._replace(
            step=step._replace(start=start),
            has_ended=is_last | ~goes_on,
            outcome=jax.lax.cond(is_last & goes_on, posterior, lambda: unjudged),
        )
