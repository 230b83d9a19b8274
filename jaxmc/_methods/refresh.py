"""Measures the Gauss-Newton matrix of a model, for `precondition`."""

import copy
import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree

from .._count import PhotonCount
from .._jacobians import Allowance, DiffusionJacobian
from .._jacobians.estimate import Estimate
from .._jacobians.numerics import choose, ratio
from .._optimizers.sampling import is_float
from .._problem import Data, Forward, Model, Problem, Unknowns
from . import schedule
from .curvature import Sketch, Spectrum, curvature_of
from .dark_start import absorption
from .gauss_newton import default_method
from .large_maps import for_sketch
from .linearization import Pool, site_of, subproblem
from .residuals import Loss, weigh
from .svd import MOST_UNKNOWNS

# Of a refresh's photons. A prediction only shows the data's size and our noise.
_SHARE_OF_PREDICTION = 1 / 4


class Metric(NamedTuple):
    """What a refresh finds.

    Attributes:
        scale: The change in each unknown that counts as large, and zero before any.
        large: As in `Subproblem`.
        curvature: The damped matrix, in those scales.
        darkness: For the gradient's product with it, the share by which all maps of
            absorption are too high.
        least_sample: Under this size, a prediction is more noise than light.
    """

    scale: Array
    large: Array
    curvature: Spectrum | Sketch
    darkness: Array
    least_sample: Array


@dataclasses.dataclass(frozen=True, eq=False)
class Objective:
    """The arguments of `precondition` that describe the loss."""

    forward: Forward
    weights: PyTree
    penalty: Callable[[PyTree], Array] | None

    def problem(
        self, key: PRNGKeyArray, params: PyTree, start: Array, fit: Problem | None
    ) -> Problem:
        """A `fit` of `reconstruct` knows its own loss. Otherwise the data are ones."""
        if fit is not None:
            model = Model(key, self.forward, fit.unknowns)
            if model.outputs != fit.model.outputs:
                raise ValueError(
                    f"The `forward` of `precondition` returns {model.outputs}, but "
                    f"that of `reconstruct` returns {fit.model.outputs}."
                )
            problem = copy.copy(fit)
            problem.model = model
            return problem
        unknowns, complete = _unknowns(params, start)
        model = Model(key, lambda k, x, n: self.forward(k, complete(x), n), unknowns)
        ones = jax.tree.map(
            lambda x: np.ones(x.shape, complex if x.dtype.kind == "c" else float),
            model.outputs,
        )
        weights = 1.0 if self.weights is None else self.weights
        data = Data(model.outputs, ones, noise=None, weights=weights, mask=None)
        penalty = self.penalty
        return Problem(
            *(model, unknowns, data, 0),
            penalty=None if penalty is None else lambda x: penalty(complete(x)),
            strength=1.0,
            prior=None,
        )


def _unknowns(params: PyTree, start: Array) -> tuple[Unknowns, Callable[..., PyTree]]:
    """Also returns the function that restores the types and other leaves of `params`.

    A leaf that has no negative value, at the start or now, counts as bounded by 0.
    """
    floats, rest = eqx.partition(params, is_float)
    floats = jax.tree.map(jnp.asarray, floats)
    first = Unknowns(floats, None).layout.unflatten(start)
    lower = jax.tree.map(
        lambda x, y: jnp.where((x < 0).any() | (y < 0).any(), -jnp.inf, 0),
        first,
        floats,
    )

    def complete(arrays: PyTree) -> PyTree:
        typed = jax.tree.map(lambda x, like: x.astype(like.dtype), arrays, floats)
        return eqx.combine(typed, rest)

    return Unknowns(first, (lower, None)), complete


def refresh(
    objective: Objective,
    fit: Problem | None,
    key: PRNGKeyArray,
    params: PyTree,
    start: Array,
    old: Metric,
    held: Array,
    size: Array,
    wanted: Array,
    photons_left: PhotonCount,
) -> tuple[Metric, PhotonCount]:
    """Spends about `wanted` photons, and none if the fewest are not left.

    Args:
        held: The unknowns to cut loose from the others.
        size: The optimizer's sample size, half of which is enough for `forward`.
    """
    problem = objective.problem(key, params, start, fit)
    method = default_method(problem)
    (jacobian, system), settings = method._parts(problem), method._settings
    point = problem.unknowns.layout.flatten(eqx.filter(params, is_float))
    size, calls = size.astype(float), jacobian.calls(problem)
    least = jnp.clip(jnp.floor(size / 2), 1, 4 * schedule.least_call(problem))
    # Half, so that rounding cannot overdraw them and a step may still follow.
    most = photons_left.rounded() / 2

    def measure() -> tuple[Metric, PhotonCount]:
        keys, photons = jax.random.split(key, 5), jnp.minimum(wanted, most / 2)
        own = jnp.maximum(
            _SHARE_OF_PREDICTION * photons, schedule.FEWEST_BATCHES * least
        )
        rest = jnp.maximum(photons - own, calls * least)
        allowance = Allowance(rest, most - own, least, jnp.maximum(photons, least))
        plan = schedule.Plan(own, allowance, jnp.array(False))
        like = Estimate.empty((problem.data.size,), schedule.FEWEST_BATCHES - 1)
        sample, spent = schedule.sample(problem, keys[0], point, plan, like)
        # The loss has plain weights, and the noise of the optimizer's own sample.
        plain = copy.copy(problem)
        plain.data = data = copy.copy(problem.data)
        data.is_relative = data.noise_is_known = False
        data.values = data.values if fit else _as_data(data, sample)
        noisy = sample._replace(photons=size)
        weights, _ = weigh(data, noisy, jnp.zeros(()), jnp.array(True), settings)
        weights = weights._replace(prior=jnp.ones(()))
        scale = jnp.where(old.scale > 0, old.scale, 1)
        site = site_of(plain, point, scale, sample.mean, weights, jnp.array(False))
        memory = jacobian.init(plain)
        if isinstance(jacobian, DiffusionJacobian):
            # Its probe mends the gradient, which the optimizer has from elsewhere.
            memory = memory._replace(is_poor=jnp.array(False))
        linear, _, more = jacobian.linearize(plain, keys[1], memory, site, allowance)
        maps = absorption(problem, point)
        sub, _, shading = subproblem(
            *(keys[2], plain, site, system.prepared(linear, point.size)),
            *(Pool(noisy, point), weights, (0 * point, problem.strength)),
            *(maps, settings),
        )
        if point.size > MOST_UNKNOWNS:
            sub = for_sketch(keys[4], sub, site, maps, settings)
        ours = weights.ours if fit else weights.root * noisy.deviation
        # A small sample's own noise must not pass for light.
        light = Loss.of(weights.root * sample.mean, weights.root[None] * sample.errors)
        noise = jnp.sum(ours**2) / 2
        relative = ratio(noise, jnp.maximum(light.value, noise / 8))
        # Each half of that sample then predicts with a relative variance of 1 / 2.
        enough = (4 if problem.model.simulations else 0) * size * relative
        darkness = ratio(maps, jnp.sum((site.slope * shading) ** 2))
        curvature = curvature_of(keys[3], sub, held)
        new = Metric(sub.scale, sub.large, curvature, darkness, enough)
        # The first must show its fault. A later one can do without the new matrix.
        sound = jnp.stack([jnp.isfinite(x).all() for x in jax.tree.leaves(new)]).all()
        return choose(~sound & old.scale.any(), old, new), spent + more

    fits = method._calls(problem) * least <= most / 2
    return jax.lax.cond(fits, measure, lambda: (old, PhotonCount.of(0)))


def _as_data(data: Data, sample: Estimate) -> Array:
    """A stand-in for their sizes. One that no photon made has about one photon's."""
    parts = []
    for leaf, _ in data.leaves:
        mean, deviation = sample.mean[leaf], sample.deviation[leaf]
        one = jnp.sum(deviation * ratio(deviation, jnp.abs(mean).sum()))
        parts.append(jnp.where(jnp.abs(mean) < one, one, mean))
    return jnp.concatenate(parts)
