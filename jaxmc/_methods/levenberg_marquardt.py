"""Levenberg and Marquardt's method for a noisy model."""

import abc

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from .._count import PhotonCount
from .._jacobians import AbstractJacobian, Site
from .._problem import Problem
from . import schedule
from .base import AbstractMethod, Losses, Outcome, Reason, first_of
from .control import Control, State, choose
from .discrepancy import Discrepancy, discrepancy
from .passes import solve_in_passes
from .sample import SMALLEST_SAMPLE, Sample, draw
from .scales import typical_sizes
from .strength import first_strength, rebalanced
from .subproblem import AbstractSolver, Step, Subproblem
from .verdict import verdict
from .weighting import Loss, Weighting

_CONTROL = Control()
# Two steps' worth is kept to evaluate the result, and a search needs a few.
_FEWEST_STEPS = 6
# Enough for 16,000 simulations. A model that is still NaN is so for another reason.
_COARSEST = 2.0**10


def _finding_grain(state: State) -> Array:
    """The photons that `draw` takes beside its sample, if its first try serves."""
    return jnp.where(state.grain == 0, float(SMALLEST_SAMPLE), 0)


def _adapts(problem: Problem, state: State, left: PhotonCount) -> Array:
    """Whether the strength may change.

    A heavily damped step says nothing of it, and the last steps need it at rest.
    """
    is_early = left.rounded() > problem.photons.rounded() / 4
    return (state.step.damping < 1) & is_early & problem.chooses_strength


class LevenbergMarquardt(AbstractMethod):
    """Damped Gauss-Newton steps, over any Jacobian and any solver.

    A fit searches with small samples, which grow when a step drowns in noise. It then
    pools its samples: their mean f at their mean point x gives the next point,

        x - (A^T A + P + damping)^-1 (A^T r(f) + g),

    for the weighted residual r, its Jacobian A, and the penalty's gradient g and
    curvature P. So nearly every photon counts toward the result. The last step is not
    taken: it evaluates the point before it, and judges that.
    """

    @abc.abstractmethod
    def _parts(self, problem: Problem) -> tuple[AbstractJacobian, AbstractSolver]:
        """The Jacobian and the solver for this problem."""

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
        damping = jnp.asarray(_CONTROL.first_damping, float)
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
        is_accepted, is_good, damping = _CONTROL.judge(problem, state, fresh)
        state = _CONTROL.weigh(problem, solver, state, fresh, is_accepted, plan.is_last)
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
        adapts = _adapts(problem, state, photons_left)
        step, review, kept = solve_in_passes(
            solver, keys[3], sub, (state.step, state.solver), adapts
        )
        step = step._replace(noise_gain=step.noise_gain + weighting.loss_of_rounding)

        # A lucky sample could refuse every step, so after two its point is tried again.
        stay = step._replace(point=sample.point, gain=0 * step.gain)
        step = choose(state.failures >= 2, stay, step)
        moves = jnp.stack([step.point - sample.point, step.jitter])
        state = state._replace(
            step=step,
            grain=grain,
            has_felt=state.has_felt | moves.any() | ~site.residual.any(),
            jacobian=jacobian.reviewed(problem, memory, site, moves, step.blur),
            solver=kept,
        )
        evaluated = choose(is_accepted, fresh, sample)
        outcome = verdict(problem, weighting, sample, evaluated, review, step.strength)
        state = self._ended(state, outcome, noise_level, is_first, plan.is_last)
        row = {
            "loss": state.loss.value + step.strength * problem.penalty(sample.point),
            "sample_size": fresh.photons,
            "damping": step.damping,
        }
        if problem.chooses_strength:
            row["strength"] = step.strength
        return (
            _CONTROL.resized(problem, solver, state, photons_left - spent),
            spent,
            row,
        )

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
            outcome=choose(is_last & goes_on, outcome, unjudged),
        )

    def _strength(
        self, problem: Problem, key: PRNGKeyArray, state: State, left: PhotonCount
    ) -> Array:
        step = state.step
        if not problem.chooses_strength:
            return step.strength
        changed = rebalanced(step.strength, step.imbalance)
        strength = jnp.where(_adapts(problem, state, left), changed, step.strength)
        first = first_strength(problem, key, state.sample.point, step.scale, state.loss)
        return jnp.where(strength > 0, strength, first)
