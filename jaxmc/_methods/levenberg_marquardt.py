"""Levenberg and Marquardt's method for a noisy model."""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from .._count import PhotonCount
from .._jacobians import AbstractJacobian, Site
from .._problem import Problem
from . import schedule
from .base import AbstractMethod, Losses, Outcome, Reason, first_of
from .discrepancy import Discrepancy, discrepancy
from .sample import SMALLEST_SAMPLE, Sample, draw
from .scales import typical_sizes
from .strength import first_strength, rebalanced
from .subproblem import AbstractSolver, Step, Subproblem
from .verdict import verdict
from .weighting import Loss, Weighting

# Two steps' worth is kept to evaluate the result, and a search needs a few.
_FEWEST_STEPS = 6
# Enough for 16,000 simulations. A model that is still NaN is so for another reason.
_COARSEST = 2.0**10


class Control(eqx.Module):
    """How the damping and the sample answer to a step. Nothing here has a unit.

    Attributes:
        first_damping: Over the mean curvature. A cautious start mends the overall
            level before the detail, which keeps too dark a start out of a long valley.
        relief: Divides the damping after a good step.
        backoff: Multiplies it after a step that went uphill. It exceeds `relief`, so
            that the two cannot cycle.
        fair_gain: The share of its promise that makes a step good, as is usual in
            trust regions.
        drowned: A step that gains under this many times what noise would is noise.
        settled: Under this many times, it is short enough for its ends to be pooled.
        linear_effect: Earlier samples fade once a step's `effects` pass this. They
            would hold the pool back where the linear model is a few per cent off.
    """

    first_damping: float = 10.0
    relief: float = 4.0
    backoff: float = 10.0
    fair_gain: float = 0.25
    drowned: float = 3.0
    settled: float = 30.0
    linear_effect: float = 0.2


class State(NamedTuple):
    """A fit between two steps.

    Attributes:
        step: The last one. The next prediction is made at its point.
        sample: The prediction from which it was taken, with `weighting` and `loss`.
        evaluated: The last point at which a prediction was made and accepted.
        size: Photons for the next prediction.
        is_pooling: Whether the search is over.
        is_settled: Whether the step was short enough to pool across.
        failures: Steps in a row that were taken back.
        grain: See `draw`.
        has_felt: Whether any derivative has yet been other than zero.
        jacobian: The Jacobian's memory, and `solver` the solver's.
    """

    step: Step
    sample: Sample
    weighting: Weighting
    loss: Loss
    evaluated: Array
    size: Array
    is_pooling: Array
    is_settled: Array
    failures: Array
    grain: Array
    has_felt: Array
    has_ended: Array
    jacobian: Any
    solver: Any
    outcome: Outcome


def _choose(condition: Array, chosen: Any, other: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, other)


def _finding_grain(state: State) -> Array:
    """The photons that `draw` takes beside its sample, if its first try serves."""
    return jnp.where(state.grain == 0, float(SMALLEST_SAMPLE), 0)


class LevenbergMarquardt(AbstractMethod):
    """Damped Gauss-Newton steps, over any Jacobian and any solver.

    A fit searches with small samples, which grow when a step drowns in noise. It then
    pools its samples: their mean f at their mean point x gives the next point,

        x - (A^T A + P + damping)^-1 (A^T r(f) + g),

    for the weighted residual r, its Jacobian A, and the penalty's gradient g and
    curvature P. So nearly every photon counts towards the result. The last step is not
    taken: it evaluates the point before it, and judges that.
    """

    @abc.abstractmethod
    def _parts(self, problem: Problem) -> tuple[AbstractJacobian, AbstractSolver]:
        """The Jacobian and the solver for this problem."""

    @property
    def _control(self) -> Control:
        return Control()

    def _check(self, problem: Problem) -> None:
        least = _FEWEST_STEPS * self._least_step(problem)
        if problem.budget < least:
            raise ValueError(
                f"`budget` is {problem.budget}, but {self._name} needs {least} for a "
                "few steps."
            )

    def _least_step(self, problem: Problem) -> int:
        return SMALLEST_SAMPLE + self._parts(problem)[0].fewest_photons(problem)

    def init(self, problem: Problem) -> State:
        jacobian, solver = self._parts(problem)
        start, zero, no = problem.start, jnp.zeros(()), jnp.array(False)
        unknown, ones = jnp.full_like(start, jnp.nan), jnp.ones(problem.data.size)
        scale = typical_sizes(
            problem, start, jnp.full_like(start, jnp.inf), jnp.ones_like(start), 0.5
        )
        damping = jnp.asarray(self._control.first_damping, float)
        size = problem.photons.rounded() * solver.pace.first
        return State(
            step=Step.none(start, scale, damping, problem.strength, ones),
            sample=Sample.empty(problem, start),
            weighting=Weighting(ones, ones, ones, ones, ones < 0),
            loss=Loss(zero, zero, zero),
            evaluated=start,
            size=jnp.clip(size, SMALLEST_SAMPLE, schedule.largest_sample(problem)),
            is_pooling=no,
            is_settled=no,
            failures=jnp.int32(0),
            grain=zero,
            has_felt=no,
            has_ended=no,
            jacobian=jacobian.init(problem),
            solver=solver.init(problem),
            outcome=Outcome(
                reason=jnp.int32(Reason.UNSETTLED),
                misfit=jnp.asarray(jnp.nan, float),
                strength=problem.strength,
                errors=unknown,
                correlation=None if solver.is_for_maps else jnp.diag(unknown),
                is_amplified=no,
            ),
        )

    def cost(self, problem: Problem, state: State) -> Array:
        least = jnp.maximum(state.grain, 1) * self._least_step(problem)
        return jnp.where(state.has_ended, jnp.inf, least + _finding_grain(state))

    def result(self, problem: Problem, state: State) -> Array:
        return jnp.where(state.has_ended, state.evaluated, state.step.point)

    def _conclude(self, problem: Problem, state: State, losses: Losses) -> Outcome:
        return state.outcome

    def step(
        self,
        problem: Problem,
        key: PRNGKeyArray,
        state: State,
        photons_left: PhotonCount,
    ) -> tuple[State, PhotonCount, dict[str, Array]]:
        jacobian, solver = self._parts(problem)
        keys = jax.random.split(key, 4)
        plan, fresh, spent, grain = self._predict(problem, keys[0], state, photons_left)
        is_first = state.sample.photons == 0
        is_accepted, is_good, damping = self._judge(problem, state, fresh)
        state = self._weigh(problem, solver, state, fresh, is_accepted, plan.is_last)
        sample, weighting = state.sample, state.weighting

        site = Site(
            point=sample.point,
            scale=state.step.scale,
            prediction=sample.mean,
            slope=weighting.slope(sample.mean),
            residual=weighting.residual(problem.data, sample.mean),
            level=weighting.level,
            is_doubted=~is_good,
            grain=grain,
        )
        linear, memory, more = jacobian.linearize(
            problem, keys[1], state.jacobian, site, plan.jacobian, plan.most
        )
        spent += more
        noise_level = discrepancy(problem, sample, state.loss, plan.is_last)
        sub = Subproblem(
            problem=problem,
            site=site,
            linear=linear,
            errors=weighting.errors(sample),
            noise=weighting.noise,
            trial=state.evaluated,
            strength=self._strength(problem, keys[2], state, photons_left),
            damping=damping,
            most_gain=noise_level.most_gain,
            is_pooling=state.is_pooling | plan.is_last,
            is_last=plan.is_last,
        )
        step, review, kept = solver.solve(keys[3], sub, state.solver)
        step = step._replace(noise_gain=step.noise_gain + weighting.loss_of_rounding)

        # A lucky sample could refuse every step, so after two its point is tried again.
        stay = step._replace(point=sample.point, gain=0 * step.gain)
        step = _choose(state.failures >= 2, stay, step)
        moves = jnp.stack([step.point - sample.point, step.jitter])
        state = state._replace(
            step=step,
            grain=grain,
            has_felt=state.has_felt | moves.any() | ~site.residual.any(),
            jacobian=jacobian.reviewed(problem, memory, site, moves, step.blur),
            solver=kept,
        )
        evaluated = _choose(is_accepted, fresh, sample)
        outcome = verdict(problem, weighting, sample, evaluated, review, step.strength)
        state = self._ended(state, outcome, noise_level, is_first, plan.is_last)
        row = {
            "loss": state.loss.value + step.strength * problem.penalty(sample.point),
            "sample_size": fresh.photons,
            "damping": step.damping,
        }
        if problem.chooses_strength:
            row["strength"] = step.strength
        return self._resized(problem, solver, state, photons_left - spent), spent, row

    def _predict(
        self, problem: Problem, key: PRNGKeyArray, state: State, left: PhotonCount
    ) -> tuple[schedule.Plan, Sample, PhotonCount, Array]:
        """Plans a step's photons, and spends those of its prediction."""
        jacobian = self._parts(problem)[0]
        wanted = jacobian.wanted_photons(
            problem, state.jacobian, state.size, state.is_pooling
        )
        fewest, grain = jacobian.fewest_photons(problem), jnp.maximum(state.grain, 1)
        left -= _finding_grain(state)
        plan = schedule.plan(problem, left, state.size, wanted, fewest, grain)
        affordable = left.rounded() / (_FEWEST_STEPS * self._least_step(problem))
        coarsest = jnp.minimum(affordable, _COARSEST)
        fresh, spent, grain = draw(
            problem, key, state.step.point, plan.sample, state.grain, coarsest
        )
        least = jnp.where(plan.jacobian > 0, grain * fewest, 0)
        return (
            plan._replace(jacobian=jnp.maximum(plan.jacobian, least)),
            fresh,
            spent,
            grain,
        )

    def _ended(
        self,
        state: State,
        outcome: Outcome,
        noise_level: Discrepancy,
        is_first: Array,
        is_last: Array,
    ) -> State:
        """Ends the fit, if this step was its last or it cannot go on."""
        step = state.step
        is_finite = jnp.isfinite(step.gain + step.noise_gain + step.point.sum())
        early = first_of(
            (
                is_first & ~jnp.isfinite(state.sample.mean).all(),
                Reason.START_NOT_FINITE,
            ),
            (noise_level.is_reached, Reason.NOISE_LEVEL),
            (~step.penalty_is_finite, Reason.PENALTY_NOT_FINITE),
            (~is_finite, Reason.DERIVATIVE_NOT_FINITE),
            (is_last & ~state.has_felt, Reason.NO_DERIVATIVE),
            otherwise=Reason.UNSETTLED,
        )
        goes_on = early == Reason.UNSETTLED
        unjudged = state.outcome._replace(
            reason=early,
            misfit=jnp.where(
                noise_level.is_reached, noise_level.misfit, outcome.misfit
            ),
            strength=step.strength,
        )
        return state._replace(
            evaluated=jnp.where(
                noise_level.is_reached, state.sample.point, state.evaluated
            ),
            has_ended=is_last | ~goes_on,
            outcome=_choose(is_last & goes_on, outcome, unjudged),
        )

    def _judge(
        self, problem: Problem, state: State, fresh: Sample
    ) -> tuple[Array, Array, Array]:
        """Whether the last step stands, whether it was good, and the next damping."""
        control, step, before = self._control, state.step, state.loss
        after = state.weighting.loss(problem.data, fresh)
        penalties = jax.vmap(problem.penalty)(
            jnp.stack([state.sample.point, fresh.point])
        )
        gain = (
            before.value - after.value + step.strength * (penalties[0] - penalties[1])
        )
        # Where the trial is far the noisier, its own noise must not excuse it.
        excuse = 1 + 10 * state.sample.photons / fresh.photons
        noise = before.noise + jnp.minimum(after.noise, excuse * before.noise)
        error = before.error + jnp.minimum(after.error, excuse * before.error)
        # What noise may add to a gain: through the step itself, by chance, and through
        # the noise that was taken out of each loss, which is known to about a fifth.
        doubt = control.drowned * (step.noise_gain - step.jacobian_gain)
        doubt += noise / 5 + 2 * error
        # A noisy Jacobian excuses no more than the loss that it set out from.
        doubt += jnp.minimum(
            control.drowned * step.jacobian_gain, jnp.abs(before.value)
        )
        doubt += (
            8
            * jnp.finfo(doubt.dtype).eps
            * (jnp.abs(before.value) + step.strength * jnp.abs(penalties[0]))
        )
        # Along a curved valley a good step lands beside it, and the next one is short.
        # That excuses no datum by more than a quarter of itself.
        beside = state.weighting.level * jnp.minimum(step.effects**2, 1 / 4)
        astray = jnp.sum(beside**2) / 2
        doubt += jnp.maximum(astray - step.gain / 4, 0)
        has_stayed = (state.sample.photons == 0) | (
            jnp.isfinite(gain) & ((state.failures >= 2) | step.is_detour)
        )
        is_accepted = has_stayed | (gain >= -doubt)
        is_good = has_stayed | (
            is_accepted & (gain + doubt >= control.fair_gain * step.gain)
        )
        factor = jnp.where(is_accepted, 2, control.backoff)
        factor = jnp.where(
            is_good, jnp.where(has_stayed, 1, 1 / control.relief), factor
        )
        damping = jnp.maximum(
            step.damping * factor, jnp.where(is_accepted, 0, step.stiffness)
        )
        # Beyond the cap no step moves a float32.
        return is_accepted, is_good, jnp.minimum(damping, 1e8)

    def _weigh(
        self,
        problem: Problem,
        solver: AbstractSolver,
        state: State,
        fresh: Sample,
        is_accepted: Array,
        is_last: Array,
    ) -> State:
        """Takes in the new sample, and weighs the residuals anew."""
        pools = state.is_pooling & (state.is_settled | is_last)
        level = state.weighting.level
        effect = jnp.linalg.norm(level * state.step.effects) / jnp.linalg.norm(level)
        kept = 1 / (1 + (effect / self._control.linear_effect) ** 4)
        older = state.sample._replace(
            photons=jnp.where(pools, state.sample.photons * kept, 0),
            scatter=jnp.where(pools, state.sample.scatter, 0),
            draws=jnp.where(pools, state.sample.draws, 0),
        )
        sample = fresh.including(older)
        # The last sample is small, and its rare large draws would spoil the weights.
        sample = _choose(
            is_last & pools,
            sample._replace(scatter=older.scatter, draws=older.draws),
            sample,
        )
        sample = _choose(is_accepted, sample, state.sample)
        weighting = Weighting.of(
            problem.data,
            sample,
            is_linear=state.is_pooling | is_last,
            photons=sample.photons if solver.is_for_maps else problem.photons.rounded(),
            unknowns=problem.start.size,
        )
        return state._replace(
            sample=sample,
            weighting=weighting,
            loss=weighting.loss(problem.data, sample),
            failures=jnp.where(is_accepted, 0, state.failures + 1),
            evaluated=jnp.where(is_accepted, fresh.point, state.evaluated),
        )

    def _strength(
        self, problem: Problem, key: PRNGKeyArray, state: State, left: PhotonCount
    ) -> Array:
        step = state.step
        if not problem.chooses_strength:
            return step.strength
        # A heavily damped step says nothing of it, and the last steps need it at rest.
        is_open = (step.damping < 1) & (left.rounded() > problem.photons.rounded() / 4)
        strength = jnp.where(
            is_open, rebalanced(step.strength, step.imbalance), step.strength
        )
        first = first_strength(problem, key, state.sample.point, step.scale, state.loss)
        return jnp.where(strength > 0, strength, first)

    def _resized(
        self, problem: Problem, solver: AbstractSolver, state: State, left: PhotonCount
    ) -> State:
        """Enlarges the sample. Pooling begins once it is large, or time is short."""
        control, pace, step = self._control, solver.pace, state.step
        budget = problem.photons.rounded()
        # A penalty keeps a map from fitting our noise, which still hides curvature.
        noise = jnp.maximum(
            step.noise_gain, state.loss.noise if solver.is_for_maps else 0
        )
        # The Jacobian's noise grows with the residual, so it says little of distance.
        slack = (control.settled - control.drowned) * step.jacobian_gain
        is_settled = step.gain <= control.settled * noise - slack
        is_drowned = step.gain <= control.drowned * step.noise_gain
        size = jnp.ceil(state.size * jnp.where(is_drowned, pace.haste, pace.growth))
        largest = schedule.largest_sample(problem)
        is_large = size >= jnp.minimum(pace.pooling * budget, largest)
        is_pooling = (
            state.is_pooling | (is_settled & is_large) | (left.rounded() < budget / 2)
        )
        size = jnp.where(
            is_pooling & is_settled, jnp.maximum(size, pace.pooled * budget), size
        )
        return state._replace(
            size=jnp.minimum(size, largest),
            is_pooling=is_pooling,
            is_settled=is_settled,
        )
