"""Levenberg-Marquardt for a noisy model: the loop of `GaussNewton` and `MatrixFree`.

A fit first searches with small samples, which grow whenever a step drowns in noise.
It then averages, with the rest of the budget. Nothing here has a unit: residuals are
relative to the data or their noise, steps to the unknowns, samples to the budget.
"""

from typing import Any, Literal, NamedTuple

import numpy as np
from jaxtyping import PRNGKeyArray

from .curvature import Quadratic
from .linearize import Memory, Probes, WholeJacobian
from .methods import GaussNewton, MatrixFree
from .misfit import Misfit
from .problem import Problem, rounded
from .sampler import FEWEST_PHOTONS, Sample, Sampler
from .solver import REACHED_NOISE, Outcome, Rows, distance_from_data
from .step import FEW_UNKNOWNS, Penalty, Subproblem
from .trust import choose_step, step_box, typical_sizes
from .uncertainty import covariance

_SMALLEST_SAMPLE = 2 * FEWEST_PHOTONS
# A step is lost in noise if it gains less than this many times what noise would.
_DROWNED = 3.0
# Past this many times, the fit has moved on, and earlier samples are dropped.
_MOVING = 30.0


# Whether a step gained a fair part of what was expected; noise may leave it unclear.
Verdict = Literal["good", "unclear", "failed"]


class State(NamedTuple):
    """
    Attributes:
        size: Photons for the next prediction.
        sample: The prediction from which the last step was taken.
        trial: Where that step led, and where the next prediction is made.
        expected: The gain that the model expected of it.
        noise_gain: How much of that would have come from noise alone.
        settled: Whether that gain was little more than noise.
        felt: Whether any derivative has yet been other than zero.
        average: Of the iterates, weighted by `averaged` photons.
    """

    steps: int
    spent: int
    stopped: str
    size: int
    damping: float
    averaging: bool
    trial: np.ndarray
    expected: float
    noise_gain: float
    settled: bool
    felt: bool
    average: np.ndarray
    averaged: int
    sample: Sample
    memory: Memory


class Descent:
    def __init__(
        self, key: PRNGKeyArray, problem: Problem, method: GaussNewton | MatrixFree
    ) -> None:
        self.name = type(method).__name__
        self._problem = problem
        self._sampler = Sampler(key, problem)
        self._penalty = Penalty(problem)
        # An exact Jacobian can carry pooled predictions to any nearby point. A rough
        # one cannot, so then the iterates are averaged instead.
        self._pools = isinstance(method, GaussNewton)
        kind = WholeJacobian if self._pools else Probes
        self._linearize = kind(problem, self._sampler)

    def start(self) -> State:
        budget, start = self._problem.budget, self._problem.unknowns.start
        least = 4 * (
            _SMALLEST_SAMPLE + self._linearize.cost(_SMALLEST_SAMPLE, {}, False)
        )
        if budget < least:
            raise ValueError(
                f"`budget` is {budget}, but {self.name} needs {least} for a few steps."
            )
        empty = np.zeros(0)
        return State(
            steps=0,
            spent=0,
            stopped="",
            size=max(int(budget * self._linearize.pace({}).first), _SMALLEST_SAMPLE),
            damping=self._linearize.pace({}).damping,
            averaging=False,
            trial=start,
            expected=0.0,
            noise_gain=0.0,
            settled=False,
            felt=False,
            average=start,
            averaged=0,
            sample=Sample(start, empty, empty, 0),
            memory={},
        )

    def program(self) -> Any:
        return self._sampler.program()

    def advance(self, state: State) -> tuple[State, Rows]:
        sampler = self._sampler
        sampler.begin(state.steps, state.spent)
        size, cost, is_last = self._plan(state)
        with np.errstate(invalid="ignore"):
            fresh = sampler.sample(state.trial, size, 8 if state.averaging else 4)
        state, verdict = self._judge(state, fresh)
        misfit = Misfit(self._problem.data, state.sample, linear=state.averaging)
        loss = misfit.loss(state.sample)[0]
        point = state.sample.point

        target = (
            self._problem.data.loss_of_noise if self._problem.stop_at_noise else None
        )
        if target is not None and self._is_within_noise(state.sample, target):
            state = state._replace(stopped="noise_level", trial=point, averaged=0)
        else:
            with np.errstate(invalid="ignore"):
                model, memory = self._linearize(
                    state.sample, misfit, cost, state.memory
                )
            state = state._replace(memory=memory)
            if np.isfinite(model.gradient + model.curvature.diagonal()).all():
                state = self._step(state, model, misfit, verdict)
                state = state._replace(stopped="budget_spent" if is_last else "")
            elif state.steps:
                state = state._replace(stopped="diverged", trial=point, averaged=0)
            else:
                raise ValueError("The derivative of `forward` at `init` is not finite.")
        state = state._replace(steps=state.steps + 1, spent=sampler.spent)
        row = {
            "photons": state.spent,
            "loss": loss + self._penalty.value(point),
            "sample_size": fresh.photons,
            "damping": state.damping,
        }
        watched = self._problem.watch(
            self._problem.unknowns.params(self.estimate(state))
        )
        return state, {k: np.asarray(v)[None] for k, v in (watched | row).items()}

    def _plan(self, state: State) -> tuple[int, int, bool]:
        """Photons for the prediction and the derivatives, and if they are the last."""
        left = self._sampler.left
        cost = self._linearize.cost(state.size, state.memory, state.averaging)
        least = self._linearize.cost(_SMALLEST_SAMPLE, {}, False)
        step = state.size + cost
        if left - step >= max(step // 2, _SMALLEST_SAMPLE + least):
            return state.size, cost, False
        cost = cost and min(max(cost * left // step, least), left - _SMALLEST_SAMPLE)
        return left - cost, cost, True

    def _judge(self, state: State, fresh: Sample) -> tuple[State, Verdict]:
        """Accepts or rejects the last step, and moves the damping to match."""
        finite = np.isfinite(fresh.mean).all()
        if not state.steps:
            if not finite:
                raise ValueError(
                    "`forward` returns NaN or infinity at `init`. Under `jit`, that is "
                    "how a medium with an invalid coefficient shows."
                )
            return state._replace(sample=fresh), "good"
        old, gain, doubt = state.sample, -np.inf, 0.0
        if finite:
            misfit = Misfit(self._problem.data, old, linear=state.averaging)
            before, after = np.array(misfit.loss(old)), np.array(misfit.loss(fresh))
            before[0] += self._penalty.value(old.point)
            after[0] += self._penalty.value(fresh.point)
            gain = before[0] - after[0]
            # Where the trial is the noisier, its own noise must not excuse it.
            excuse = 1 + 10 * old.photons / fresh.photons
            _, noise, spread = before + np.minimum(after, excuse * before)
            doubt = 3 * state.noise_gain + 0.2 * noise + 2 * spread
        pace = self._linearize.pace(state.memory)
        wanted = state.expected / 4
        if not gain >= -doubt:
            damping = min(state.damping * pace.relief * 2.5, 1e8)
            return state._replace(damping=damping), "failed"
        if gain + doubt < wanted:
            damping, verdict = state.damping * 2, "failed"
        else:
            relief = pace.relief * (2.5 if state.averaging and self._pools else 1)
            damping, verdict = (
                state.damping / relief,
                "unclear" if gain < wanted else "good",
            )
        pool = self._pools and state.averaging and state.settled
        sample = old.pooled(fresh) if pool else fresh
        return state._replace(sample=sample, damping=damping), verdict

    def _is_within_noise(self, sample: Sample, target: float) -> bool:
        loss, _, spread = Misfit(self._problem.data, sample, linear=True).loss(sample)
        return loss <= target and spread <= 0.05 * target

    def _step(
        self, state: State, model: Quadratic, misfit: Misfit, verdict: Verdict
    ) -> State:
        problem, point = self._problem, state.sample.point
        loss, noise, _ = misfit.loss(state.sample)
        diagonal, pace = model.curvature.diagonal(), self._linearize.pace(state.memory)
        step, damping, gain, noise_gain = 0 * point, state.damping, 0.0, 0.0
        if not diagonal.any():  # No photon has felt the unknowns yet.
            state = state._replace(memory=state.memory | {"photons": np.asarray(0)})
        else:
            scale = typical_sizes(
                problem.unknowns, point, diagonal / misfit.loss_of_all
            )
            box = step_box(problem.unknowns, point, scale, may_touch=state.averaging)
            subproblem = Subproblem(model, self._penalty, point, scale, box)
            most_gain = np.inf
            if problem.stop_at_noise:
                # Creep up on the noise level: a step past it has fitted the noise.
                exact = Misfit(problem.data, state.sample, linear=True).loss(
                    state.sample
                )
                excess = max(
                    1 - 0.97 * problem.data.loss_of_noise / max(exact[0], 1e-9), 0.02
                )
                most_gain = min(excess, 0.9) * (loss + noise)
            step, damping = choose_step(
                subproblem, state.damping, pace.jitter, most_gain
            )
            gain = subproblem.gain(step)
            jitter, noise_gain = subproblem.noise(damping)
            noise_gain += misfit.rounding
            if self._pools:
                # A Jacobian serves as far from its point as its own noise would reach.
                memory = state.memory
                reach = jitter * np.sqrt(state.sample.photons / memory["photons"])
                distance = subproblem.length(point + step - memory["point"])
                if verdict == "failed" or distance > min(4 * reach, 0.2):
                    state = state._replace(memory=memory | {"photons": np.asarray(0)})
        trial = np.clip(
            rounded(point + step), problem.unknowns.lower, problem.unknowns.upper
        )

        loss = abs(loss) + abs(float(self._penalty.value(point)))
        drowned = gain <= max(_DROWNED * noise_gain, 1e-4 * loss)
        settled = gain <= max(_MOVING * noise_gain, 0.05 * loss)
        growths = {"good": pace.growth, "unclear": 1.5, "failed": pace.after_failure}
        growth = 2.0 if drowned else growths[verdict]
        largest = max(pace.largest * problem.budget, _SMALLEST_SAMPLE)
        size = int(min(np.ceil(state.size * growth), largest))
        averaging = (
            state.averaging
            or (size >= pace.averaging * problem.budget and settled)
            or self._sampler.spent >= problem.budget / 2
        )
        state = state._replace(
            trial=trial,
            damping=damping,
            expected=-np.inf if model.is_detour else gain,
            noise_gain=np.inf if model.is_detour else noise_gain,
            settled=bool(settled),
            felt=state.felt or bool(diagonal.any()),
            size=size,
        )
        if not self._pools:
            state = self._averaged(state)
        return state._replace(averaging=bool(averaging))

    def _averaged(self, state: State) -> State:
        warm = self._sampler.spent >= self._problem.budget / 4
        if not (warm and state.averaging and state.settled):
            return state._replace(averaged=0)
        total = state.averaged + state.sample.photons
        old = state.average if state.averaged else state.trial
        average = old + state.sample.photons / total * (state.trial - old)
        return state._replace(average=average, averaged=total)

    def estimate(self, state: State) -> np.ndarray:
        return state.average if state.averaged else state.trial

    def conclude(self, state: State, history: Rows) -> Outcome:
        data, point = self._problem.data, self.estimate(state)
        if state.stopped == "noise_level":
            return Outcome(point, state.stopped, REACHED_NOISE)
        if state.stopped == "diverged":
            message = "The derivative of `forward` is not finite at these parameters."
            return Outcome(point, state.stopped, message)
        if not state.felt:
            message = (
                "The derivative of `forward` is zero, so the fit could not move. Check "
                "that it depends on the parameters, and that photons reach the data."
            )
            return Outcome(point, "far_from_data", message)
        misfit = Misfit(data, state.sample, linear=data.noise_is_known)
        loss, _, spread = misfit.loss(state.sample)
        reference = data.loss_of_noise if data.noise_is_known else misfit.loss_of_all
        if message := distance_from_data(
            loss - 2 * spread, reference, data.noise_is_known
        ):
            return Outcome(point, "far_from_data", message)
        if not state.settled:
            message = "The budget ran out while the fit was still improving."
            return Outcome(point, "budget_spent", message)
        matrix = None
        if self._pools and point.size <= FEW_UNKNOWNS:
            matrix = covariance(
                self._problem,
                state.sample,
                state.memory["jacobian"],
                self._penalty,
                point,
            )
        message = "The budget is spent, and the last steps were down to noise."
        return Outcome(point, "converged", message, matrix)

    def to_arrays(self, state: State) -> Rows:
        fields = state._asdict()
        sample, memory = fields.pop("sample")._asdict(), fields.pop("memory")
        fields |= {f"sample.{name}": value for name, value in sample.items()}
        fields |= {f"memory.{name}": value for name, value in memory.items()}
        return {name: np.asarray(value) for name, value in fields.items()}

    def from_arrays(self, arrays: Rows) -> State:
        groups: dict[str, dict] = {"": {}, "sample": {}, "memory": {}}
        for path, array in arrays.items():
            group, _, name = path.rpartition(".")
            groups[group][name] = (
                array if array.ndim or group == "memory" else array.item()
            )
        sample = Sample(**groups["sample"])
        return State(**groups[""], sample=sample, memory=groups["memory"])
