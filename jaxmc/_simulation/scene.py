"""The checked arguments of a run, and from them the walk of one source."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from .._count import PhotonCount
from .._internals.batching import vary_like
from .._physics.streams import run_seeds
from .._scene import Medium
from .._scene.sources.several import Several
from .._scene.tallies import Tally
from .._transport.walk import Conventions, Optics, Walk
from .importance import as_importance, guide_of
from .light import Status
from .prepare import Checks, held, prepare
from .rule import Run


class Scene(NamedTuple):
    """`walk` lacks its optics, and may hold several sources."""

    optics: Optics
    walk: Walk
    tallies: list[Tally]
    importance: Any
    checks: Checks

    @staticmethod
    def of(
        medium: Medium,
        source: Any,
        tallies: list[Tally],
        max_steps: Any,
        importance: Any,
        conventions: Conventions,
    ) -> "Scene":
        walk, tallies, checks = prepare(medium, source, tallies, max_steps, conventions)
        listed = len(source) if isinstance(source, list | tuple) else None
        importance, valid = as_importance(importance, medium, listed)
        optics = Optics(*medium._optics())
        checks[Status.INVALID_IMPORTANCE] = valid
        return Scene(optics, walk, tallies, importance, checks)

    @property
    def sources(self) -> int | None:
        """How many there are, if they came as a list."""
        source = self.walk.source
        return len(source) if isinstance(source, Several) else None

    def member(self, key: PRNGKeyArray, index: Array) -> tuple[PRNGKeyArray, "Scene"]:
        """The key and the scene of one of them."""
        source, importance = self.walk.source, self.importance
        if not isinstance(source, Several):
            return key, self
        return jax.random.fold_in(key, index), self._replace(
            walk=dataclasses.replace(self.walk, source=source.member(index)),
            importance=importance[index] if np.ndim(importance) == 2 else importance,
            checks={k: v[index] if jnp.ndim(v) else v for k, v in self.checks.items()},  # type: ignore[index]
        )

    def started(
        self, key: PRNGKeyArray, count: PhotonCount
    ) -> tuple[Optics, Run, Array]:
        """For one source: flat optics, the run, and its status so far."""
        optics, walk, tallies, importance, checks = self
        status = jnp.where(count < 1, int(Status.INVALID_N_PHOTONS), 0).astype(
            jnp.int32
        )
        # A miss comes last, as any other fault may cause it.
        for fault in sorted(checks, key=lambda fault: fault == Status.MISSED):
            holds = jnp.asarray(checks[fault]) | (status != 0)
            status = jnp.where(holds, status, int(fault))

        # With no photons nothing is walked, and every value and gradient is 0 / 0.
        count = count.only_if(status == 0)
        optics = Optics(*(field.ravel() if field.ndim else field for field in optics))
        strengths = None
        if walk.source._strength_fields():
            strengths = walk.source._strengths()
            strengths /= jax.lax.stop_gradient(strengths.sum())
            walk = dataclasses.replace(walk, source=held(walk.source))
        is_slab = len(walk.geometry.shape) == 1
        if is_slab and (axis := walk.source._round_axis(walk.geometry)):
            tallies = [tally._about(axis) for tally in tallies]
        if importance is not None:
            fixed = dataclasses.replace(walk, optics=jax.lax.stop_gradient(optics))
            walk = dataclasses.replace(walk, guide=guide_of(fixed, tallies, importance))
        setup = Run(walk, dict(enumerate(tallies)), count, *run_seeds(key), strengths)
        if importance is not None and strengths is not None:
            setup = setup._replace(guiding=eqx.Partial(guide_of, importance=importance))
        optics, setup = vary_like((optics, setup), (optics, setup))
        return optics, setup, status
