"""Levenberg-Marquardt for a noisy model: the loop of `GaussNewton` and `MatrixFree`.

A fit first searches with small samples, which grow whenever a step drowns in noise.
It then averages, with the rest of the budget. Nothing here has a unit: residuals are
relative to the data or their noise, steps to the unknowns, samples to the budget.
"""

from typing import Any, Literal, NamedTuple

import numpy as np
from jaxtyping import PRNGKeyArray

from .curvature import Quadratic
from .jacobian import STALE, WholeJacobian
from .linearize import Memory
from .methods import GaussNewton, MatrixFree
from .misfit import Misfit
from .probes import Probes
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
    """A fit between two steps.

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
        problem, sampler = self._problem, self._sampler
        sampler.begin(state.steps, state.spent)
        size, cost, is_last = self._plan(state)
        with np.errstate(invalid="ignore"):
            fresh = sampler.sample(state.trial, size, 8 if state.averaging else 4)
        state, verdict = self._judge(state, fresh)
        sample = state.sample
        misfit = Misfit(problem.data, sample, linear=state.averaging)
        if problem.stop_at_noise and self._is_within_noise(sample, is_last):
            state = state._replace(
                stopped="noise_level", trial=sample.point, averaged=0
            )
        else:
            with np.errstate(invalid="ignore"):
                model, memory = self._linearize(sample, misfit, cost, state.memory)
            state = state._replace(
                memory=memory, stopped="budget_spent" if is_last else ""
            )
            if np.isfinite(model.gradient + model.curvature.diagonal()).all():
                state = self._step(state, model, misfit, verdict)
            elif state.steps:
                state = state._replace(
                    stopped="diverged", trial=sample.point, averaged=0
                )
            else:
                raise ValueError("The derivative of `forward` at `init` is not finite.")
        state = state._replace(steps=state.steps + 1, spent=sampler.spent)
        row = problem.watch(problem.unknowns.params(self.estimate(state))) | {
            "photons": state.spent,
            "loss": misfit.loss(sample)[0] + self._penalty.value(sample.point),
            "sample_size": fresh.photons,
            "damping": state.damping,
        }
        return state, {name: np.asarray(value)[None] for name, value in row.items()}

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
            memory = state.memory
            if "local" in memory and damping > 1 and not state.settled:
                # Even short local steps go uphill, so turn to the true gradient.
                memory = {"tested_at": np.asarray(fresh.photons)}
            return state._replace(damping=damping, memory=memory), "failed"
        if gain + doubt < wanted:
            verdict: Verdict = "failed"
            damping = state.damping * 2
        else:
            verdict = "unclear" if gain < wanted else "good"
            haste = 2.5 if state.averaging and self._pools else 1.0
            damping = state.damping / (pace.relief * haste)
        pool = self._pools and state.averaging and state.settled
        sample = old.pooled(fresh) if pool else fresh
        return state._replace(sample=sample, damping=damping), verdict

    def _is_within_noise(self, sample: Sample, is_last: bool) -> bool:
        """Whether the loss is under the noise level, and not by a lucky sample."""
        data = self._problem.data
        loss, noise, spread = Misfit(data, sample, linear=True).loss(sample)
        margin = data.loss_of_noise - loss
        # After the last sample there is no better one to wait for.
        is_precise = spread <= (0.25 if is_last else 0.05) * data.loss_of_noise
        return margin >= (0 if is_precise else 2 * spread + noise)

    def _most_gain(self, sample: Sample, misfit: Misfit) -> float:
        """Creeps up on the noise level, since a step past it has fitted the noise."""
        data = self._problem.data
        if not self._problem.stop_at_noise:
            return np.inf
        exact = Misfit(data, sample, linear=True).loss(sample)[0]
        excess = 1 - 0.97 * data.loss_of_noise / max(exact, 1e-9)
        return np.clip(excess, 0.02, 0.9) * sum(misfit.loss(sample)[:2])

    def _step(
        self, state: State, model: Quadratic, misfit: Misfit, verdict: Verdict
    ) -> State:
        unknowns, sample, point = (
            self._problem.unknowns,
            state.sample,
            state.sample.point,
        )
        if not (diagonal := model.curvature.diagonal()).any():
            # No photon has felt the unknowns yet, and more of them may.
            stale = state.memory | STALE
            state = state._replace(
                trial=point, expected=0.0, settled=True, memory=stale
            )
            return self._resized(state, 2.0)

        pace = self._linearize.pace(state.memory)
        scale = typical_sizes(unknowns, point, diagonal / misfit.loss_of_all)
        box = step_box(unknowns, point, scale, may_touch=state.averaging)
        subproblem = Subproblem(model, self._penalty, point, scale, box)
        most_gain = self._most_gain(sample, misfit)
        step, damping = choose_step(subproblem, state.damping, pace.jitter, most_gain)
        gain = promise = subproblem.gain(step)
        jitter, noise_gain = subproblem.noise(damping)
        noise_gain += misfit.rounding
        if state.averaging and damping > 1:  # Stuck is not the same as settled.
            promise = subproblem.gain(
                choose_step(subproblem, 1e-2, pace.jitter, np.inf)[0]
            )
        blurred = False
        if isinstance(self._linearize, WholeJacobian):
            held = state.memory["photons"]
            memory, blur = self._linearize.reviewed(state.memory, sample, misfit, step)
            blurred = blur > 3
            # A Jacobian serves as far from its point as its own noise would reach.
            reach = 4 * jitter * float(np.sqrt(sample.photons / held))
            reach = min(reach, 0.2) + 0.1 * min(blur, 1)
            distance = subproblem.length(point + step - memory["point"])
            if distance > reach or (verdict == "failed" and blur < 1):
                memory = memory | STALE
            state = state._replace(memory=memory)

        loss = abs(misfit.loss(sample)[0]) + abs(float(self._penalty.value(point)))
        state = state._replace(
            trial=np.clip(rounded(point + step), unknowns.lower, unknowns.upper),
            damping=damping,
            expected=-np.inf if model.is_detour else gain,
            noise_gain=np.inf if model.is_detour else noise_gain,
            settled=bool(promise <= max(_MOVING * noise_gain, 0.05 * loss)),
            felt=True,
        )
        drowned = blurred or gain <= max(_DROWNED * noise_gain, 1e-4 * loss)
        growths = {"good": pace.growth, "unclear": 1.5, "failed": pace.after_failure}
        state = state if self._pools else self._averaged(state)
        return self._resized(state, 2.0 if drowned else growths[verdict])

    def _resized(self, state: State, growth: float) -> State:
        """Enlarges the sample. Averaging begins once it is large, or time is short."""
        budget, pace = self._problem.budget, self._linearize.pace(state.memory)
        largest = max(pace.largest * budget, _SMALLEST_SAMPLE)
        size = int(min(np.ceil(state.size * growth), largest))
        ready = state.settled and size >= pace.averaging * budget
        late = self._sampler.spent >= budget / 2
        return state._replace(size=size, averaging=state.averaging or ready or late)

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
        if far := distance_from_data(loss - 2 * spread, reference, data.noise_is_known):
            return Outcome(point, "far_from_data", far)
        if not state.settled:
            message = "The budget ran out before the steps were down to noise."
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
