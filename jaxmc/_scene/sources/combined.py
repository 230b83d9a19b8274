"""Sources that shine together, as one."""

from collections.abc import Iterator, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._checks import NONNEGATIVE, Rule, as_floats, require_type
from ..discrete import Discrete
from ..geometry import Geometry, look_up
from .base import SOME_LIGHT, AbstractSource, Emission, evened
from .several import Several, one_emission


class Combined(AbstractSource):
    """Sources that fire together, scaled to unit power in all.

    It gives one result at the cost of one source, where a list gives one for each.

    Args:
        sources: Of any kinds.
        powers: Their relative powers, which are equal by default. They have
            derivatives, also where one is zero.

    Example:
        ```python
        fibers = [jaxmc.Pencil((x, 5, 0)) for x in (3, 7)]
        tissue = jaxmc.Volume(spacing=1, shape=(10, 10, 5), mua=0.1, mus=2, g=0)
        both = jaxmc.Combined(fibers, powers=[1, 3])
        fluence = jaxmc.fluence(jax.random.key(0), tissue, both, 1e4)
        ```
    """

    sources: tuple[AbstractSource, ...]
    powers: Array

    def __init__(self, sources: Sequence[AbstractSource], powers: Any = None) -> None:
        require_type("sources", sources, list | tuple, "a list of sources")
        if not sources:
            raise ValueError("`sources` is an empty list.")
        for i, source in enumerate(sources):
            require_type(f"sources[{i}]", source, AbstractSource, "a source")
        self.sources = tuple(sources)
        self.powers = as_floats(
            "powers", np.ones(len(sources)) if powers is None else powers
        )
        if self.powers.shape != (len(sources),):
            raise ValueError(
                f"`powers` must hold a number for each of the {len(sources)} sources, "
                f"but has shape {self.powers.shape}."
            )

    def _rules(self) -> Iterator[tuple[str, Any, Rule]]:
        yield "powers", self.powers, NONNEGATIVE
        yield "powers", self.powers, SOME_LIGHT
        for i, source in enumerate(self.sources):
            for name, value, rule in source._rules():
                yield f"sources[{i}].{name}", value, rule

    def _strength_fields(self) -> list[Array]:
        return [self.powers, *(x for s in self.sources for x in s._strength_fields())]

    def _strengths(self) -> Array:
        if len(self._strength_fields()) == 1:
            return self.powers
        parts = [source._strengths() for source in self.sources]
        return jnp.concatenate(
            [self.powers[i] * x / x.sum() for i, x in enumerate(parts)]
        )

    def _evened(self) -> AbstractSource:
        new = tuple(source._evened() for source in self.sources), evened(self.powers)
        return eqx.tree_at(lambda x: (x.sources, x.powers), self, new)

    def _prepared(self, geometry: Geometry) -> AbstractSource:
        sizes = [source._elements for source in self.sources]
        return _Mixture(
            Several(self.sources, geometry),
            Discrete.of(self.powers),
            jnp.asarray(np.cumsum([0, *sizes[:-1]]), jnp.int32),
        )

    def sample(self, uniforms: Array, geometry: Geometry) -> tuple[Array, Array]:
        return self._prepared(geometry).sample(uniforms, geometry)

    @property
    def _draws(self) -> int:
        return 1 + max(source._draws for source in self.sources)

    @property
    def n_uniforms(self) -> int:  # type: ignore[override]
        """How many random numbers `sample` takes."""
        return self._draws


class _Mixture(AbstractSource):
    members: Several
    chances: Discrete
    firsts: Array  # each member's first element

    @property
    def _draws(self) -> int:
        return 1 + max(eqx.combine(*kind)._draws for kind in self.members.kinds)

    def sample(self, uniforms: Array, geometry: Geometry) -> tuple[Array, Array]:
        return self._emit(uniforms, geometry)[:2]

    def _emit(self, uniforms: Array, geometry: Geometry) -> Emission:
        (index,) = self.chances.sample(uniforms[:1])
        options, which = self.members.options(index)
        found = one_emission(options, which, uniforms[1:], geometry)
        return found._replace(element=look_up(self.firsts, index) + found.element)
