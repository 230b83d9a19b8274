"""Measures the Gauss-Newton matrix of a model, for `precondition`."""

import copy
import dataclasses
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree

from .._count import PhotonCount
from .._jacobians import AbstractJacobian, DiffusionJacobian, Site
from .._jacobians.linear import FEWEST_PHOTONS, norm, ratio
from .._losses.penalties import lagged
from .._optimizers.sampling import is_float
from .._problem import Data, Forward, Model, Problem, Unknowns
from .curvature import Product, Sketch, Spectrum, curvature_of, some_rows
from .gauss_newton import default_method
from .retreat import darkness
from .sample import SMALLEST_SAMPLE, Sample, draw
from .scales import typical_sizes
from .weighting import expected_counts

# Of a refresh's photons. A prediction only shows the data's size and our noise.
_SHARE_OF_PREDICTION = 1 / 4
# A noisy iterate may dip near 0, and must not take its scale along.
_PULL_TO_LEVEL = 0.5


class Metric(NamedTuple):
    """What a refresh finds.

    Attributes:
        scale: The change in each unknown that counts as large.
        curvature: The matrix, in those scales.
        held: The unknowns that it cuts loose from the others.
        darkness: The maps of absorption, and zero elsewhere.
        dimming: The curvature along `darkness`.
        least_sample: Under this size, a prediction is more noise than light.
        grain: Multiplies the fewest photons of a call, and is 0 before any refresh.
    """

    scale: Array
    curvature: Spectrum | Sketch
    held: Array
    darkness: Array
    dimming: Array
    least_sample: Array
    grain: Array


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
            model = _model(key, self.forward, fit.unknowns)
            if model.outputs != fit.model.outputs:
                raise ValueError(
                    f"The `forward` of `precondition` returns {model.outputs}, but "
                    f"that of `reconstruct` returns {fit.model.outputs}."
                )
            problem = copy.copy(fit)
            problem.model = model
            return problem
        unknowns, complete = _unknowns(params, start)
        model = _model(key, lambda k, x, n: self.forward(k, complete(x), n), unknowns)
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
            monitor=None,
            stop_at_noise=False,
        )


def _model(key: PRNGKeyArray, forward: Forward, unknowns: Unknowns) -> Model:
    with warnings.catch_warnings():  # A Jacobian may well come from an exact model.
        warnings.filterwarnings("ignore", "`forward` ignores its key")
        return Model(key, forward, unknowns)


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
        size: The optimizer's sample size, half of which is enough for `forward`.
    """
    problem = objective.problem(key, params, start, fit)
    jacobian = default_method(problem)._parts(problem)[0]
    point = problem.unknowns.layout.flatten(eqx.filter(params, is_float))
    # Finding the grain takes up to two more of the smallest samples.
    fewest = 3 * SMALLEST_SAMPLE + jacobian.fewest_photons(problem)
    # Half, so that rounding cannot overdraw them and a step may still follow.
    most = photons_left.rounded() / 2

    def measure() -> tuple[Metric, PhotonCount]:
        keys, photons = jax.random.split(key, 4), jnp.minimum(wanted, most / 2)
        coarsest = jnp.minimum(size.astype(float) / FEWEST_PHOTONS, most / fewest)
        sample, spent, grain = draw(
            *(problem, keys[0], point, _SHARE_OF_PREDICTION * photons),
            *(old.grain, coarsest),
        )
        site = _site(problem, sample, old.scale, grain)
        photons = jnp.maximum(
            photons - spent.rounded(), grain * jacobian.fewest_photons(problem)
        )
        linear, _, more = jacobian.linearize(
            problem, keys[1], _memory(problem, jacobian), site, photons, most
        )
        rows = some_rows(keys[2], linear, (problem.data.size, point.size))
        reach = norm(site.level, 0) / norm(rows, 0)
        scale = typical_sizes(problem, point, reach, old.scale, _PULL_TO_LEVEL)
        scale = jnp.where(scale > 0, scale, old.scale)  # In the dark, none is found.
        dark = darkness(problem, point) if problem.model.simulations else 0 * point
        dimming = jnp.sum(linear.push(dark) ** 2)
        linear, rows = linear.scaled(scale), rows * scale[None]
        penalty = _penalty_curvature(problem, point, scale)
        curvature = curvature_of(keys[3], linear, rows, penalty, held)
        new = Metric(
            scale,
            curvature,
            held,
            dark,
            dimming,
            _least_sample(problem, sample, site),
            grain,
        )
        # The first must show its fault. A later one can do without the new matrix.
        sound = jnp.stack([jnp.isfinite(x).all() for x in jax.tree.leaves(new)]).all()
        keeps = ~sound & (old.grain > 0)
        return jax.tree.map(lambda *x: jnp.where(keeps, *x), old, new), spent + more

    fits = jnp.maximum(old.grain, 1) * fewest <= most
    return jax.lax.cond(fits, measure, lambda: (old, PhotonCount.of(0)))


def _site(problem: Problem, sample: Sample, scale: Array, grain: Array) -> Site:
    data = problem.data
    slope = data.root
    if data.poisson:
        slope /= jnp.sqrt(expected_counts(data, sample))
    return Site(
        point=sample.point,
        scale=scale,
        # None is quieter than the Jacobian's own.
        prediction=jnp.full(data.size, jnp.nan),
        slope=slope,
        residual=jnp.zeros(data.size),
        level=slope * data.modulus(sample.mean),
        is_doubted=jnp.array(False),
        grain=grain,
    )


def _memory(problem: Problem, jacobian: AbstractJacobian) -> Any:
    memory = jacobian.init(problem)
    if isinstance(jacobian, DiffusionJacobian):
        # Its probe mends the gradient, which the optimizer has from elsewhere.
        return memory._replace(is_poor=jnp.array(False))
    return memory


def _penalty_curvature(problem: Problem, point: Array, scale: Array) -> Product | None:
    if not problem.has_penalty:
        return None
    gradient = jax.grad(
        lambda step: problem.strength * problem.penalty(point + scale * step)
    )
    with lagged(True):
        return jax.linearize(gradient, jnp.zeros_like(point))[1]


def _least_sample(problem: Problem, sample: Sample, site: Site) -> Array:
    """The size at which each half predicts with a relative variance of 1 / 2."""
    if not problem.model.simulations:
        return jnp.zeros(())
    noise = ratio(norm(sample.deviation * site.slope, 0), norm(site.level, 0)) ** 2
    return 4 * sample.photons * noise / jnp.maximum(1 - noise, noise / 8)
