"""`tabulate`: runs a model all over a box of its parameters."""

from __future__ import annotations  # `help` then shows the short names

import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray, PyTree

from .._checks import FINITE, as_count, as_key
from .._internals.options import quick_options
from .._internals.tracing import is_compiling, is_traced
from .._problem import Forward, Layout, Model, Unknowns
from .._progress import progress_bar
from .chebyshev import basis, values_at
from .regression import DRAWS, Regression, Runs, best_degrees, regression
from .table import Table, as_outputs, as_tree

# Past it, a thousand places hold only the lowest degrees.
_MOST_PARAMETERS = 8
# For one parameter, and four times as many for each further one.
_FEWEST_PLACES, _MOST_PLACES = 64, 1024
# A smaller run mostly waits for its last photon, and a larger is no int32.
_SMALL_RUN, _LARGEST_RUN = 256, 2e9
# Over all places: 256 MB.
_MOST_NUMBERS = 2**24


def tabulate(
    key: PRNGKeyArray,
    forward: Forward,
    lower: PyTree,
    upper: PyTree,
    budget: float,
    *,
    progress: bool | None = None,
) -> Table:
    """A smooth, differentiable stand-in for a model of a few parameters.

    It runs the model at up to 1,024 places, and fits a polynomial whose degrees it
    chooses on held-out runs. It warns if the table's error is more than noise.

    Args:
        key: Each run gets a key from it.
        forward: `forward(key, params, n_photons)`, as for `reconstruct`. It needs no
            derivative, so a parameter may be a thickness or an index.
        lower: The least parameters: a pytree of up to 8 numbers, and best under 6.
            **Keep coefficients above zero,** as the table then follows their
            logarithms.
        upper: The greatest. A parameter with no range is held fixed.
        budget: The photons of all runs together.
        progress: Whether to show a bar. By default it does in a terminal or a notebook.

    Example:
        ```python
        def forward(key, mua, n_photons):
            slab = jaxmc.Slab(thickness=1.0, mua=mua, mus=2.0, g=0.5, n=1.4)
            return jaxmc.simulate(key, slab, jaxmc.Pencil(), n_photons).reflectance

        table = jaxmc.tabulate(jax.random.key(0), forward, 0.01, 1.0, 2e5)
        print(table, table(0.1), table.standard_error(0.1))
        ```
    """
    if is_compiling() or is_traced((key, lower, upper)):
        raise TypeError(
            "`tabulate` is for plain calls, not for `jit`, `vmap` or `grad`. The table "
            "that it returns works under them."
        )
    key, lower = as_key(key), as_tree("lower", lower)
    layout, low, high = _box(lower, upper)
    varied = np.flatnonzero(low < high)
    count, photons = _shares(as_count("budget", budget, 1), len(varied))
    model = Model(key, forward, Unknowns(lower, None))
    leaves = jax.tree.leaves(model.outputs)
    is_complex = tuple(x.dtype.kind == "c" for x in leaves)
    size = sum(x.size * (1 + two) for x, two in zip(leaves, is_complex, strict=True))
    if not 1 <= size * count <= _MOST_NUMBERS:
        raise ValueError(
            f"`forward` returns {size:,} numbers, but a table of these parameters "
            f"takes from 1 to {_MOST_NUMBERS // count:,}."
        )
    if model.simulations and not model.uses_key:
        raise ValueError(
            "`forward` ignores its key, so each run would repeat the same noise. Pass "
            "the key on to `simulate`."
        )

    random = np.random.default_rng(np.asarray(jax.random.bits(key, (4,), jnp.uint32)))
    places = _places(random, len(varied), count)
    points = np.tile(low, (count, 1))
    points[:, varied] = values_at(places, low[varied], high[varied])
    pairs = _run_all(key, forward, layout, points, photons, progress)
    runs = Runs.of(places, pairs)
    degrees = best_degrees(places, runs)
    design, signs = basis(np, places, degrees), random.choice([-1, 1], (DRAWS, count))
    each = [regression(design, runs.some(slice(i, i + 1)), signs) for i in range(size)]
    found = Regression(*(np.stack(x, -1) for x in zip(*each, strict=True)))
    if found.misfit.any():
        warnings.warn(
            f"{np.count_nonzero(found.misfit):,} of the table's {size:,} outputs miss "
            f"held-out runs by more than their noise, and by up to "
            f"{found.misfit.max():.2%}. Its errors count that. Narrow the range, keep "
            "`lower` above zero, or split the range where `forward` has a kink.",
            RuntimeWarning,
            stacklevel=2,
        )
    return Table(
        lower=lower,
        upper=layout.unflatten(jnp.asarray(high, float)),
        error=as_outputs(
            model.outputs, is_complex, jnp.asarray(found.error), jnp.hypot
        ),
        _coefficients=jnp.asarray(found.coefficients),
        _draws=jnp.asarray(found.draws),
        _unit=jnp.asarray(runs.unit[:, 0]),
        _is_exponential=jnp.asarray(runs.is_exponential[:, 0]),
        degrees=degrees,
        _varied=tuple(varied.tolist()),
        _is_complex=is_complex,
    )


def _box(lower: PyTree, upper: PyTree) -> tuple[Layout, np.ndarray, np.ndarray]:
    layout = Layout(lower)
    if not layout.size:
        raise ValueError("`lower` holds no numbers.")
    low = layout.spread("lower", lower)
    high = layout.spread("upper", as_tree("upper", upper))
    layout.require("lower", low, FINITE)
    layout.require("upper", high, FINITE)
    if (high < low).any():
        place = layout.place(int(np.argmax(high < low)))
        raise ValueError(f"`upper{place}` is under `lower{place}`.")
    if not 1 <= (varied := np.count_nonzero(low < high)) <= _MOST_PARAMETERS:
        raise ValueError(
            f"`lower` and `upper` differ in {varied} parameters, but a table takes "
            f"from 1 to {_MOST_PARAMETERS}."
        )
    return layout, low, high


def _shares(budget: int, axes: int) -> tuple[int, int]:
    """The number of places, and the photons of each of their two runs."""
    count = min(_FEWEST_PLACES * 4 ** (axes - 1), _MOST_PLACES)
    while budget < 2 * count * _SMALL_RUN and count >= _FEWEST_PLACES * axes:
        count //= 2
    if not 2 * count * _SMALL_RUN / 4 <= budget <= 2 * count * _LARGEST_RUN:
        raise ValueError(
            f"`budget` is {budget:,}, but a table of {axes} parameters takes from "
            f"{count * _SMALL_RUN // 2:,} to {2 * count * _LARGEST_RUN:.0e}."
        )
    return count, budget // (2 * count)


def _places(random: np.random.Generator, axes: int, count: int) -> np.ndarray:
    """Sobol's points, crowded toward the ends as Chebyshev's are."""
    from scipy.stats import qmc  # which takes half a second to import

    return -np.cos(np.pi * qmc.Sobol(axes, seed=random).random(count))


def _run_all(
    key: PRNGKeyArray,
    forward: Forward,
    layout: Layout,
    points: np.ndarray,
    photons: int,
    progress: bool | None,
) -> np.ndarray:
    """The outputs' parts, of the shape (2, parts, places)."""

    def run(key: PRNGKeyArray, number: Any, point: Any, photons: Any) -> Any:
        outputs = forward(
            jax.random.fold_in(key, number), layout.unflatten(point), photons
        )
        halves = (
            (x.real, x.imag) if jnp.iscomplexobj(x) else (x,)
            for x in jax.tree.leaves(outputs)
        )
        return jnp.concatenate(
            [jnp.ravel(x).astype(float) for xs in halves for x in xs]
        )

    compiled: Callable[..., Any] = jax.jit(run, compiler_options=quick_options())
    points, results = points.astype(jnp.result_type(float)), []
    with progress_bar(2 * len(points) * photons, 0, progress) as bar:
        for number, point in enumerate(np.repeat(points, 2, 0)):
            found = np.asarray(
                compiled(key, np.int32(number), point, np.int32(photons))
            )
            if not np.isfinite(found).all():
                params = jax.tree.map(np.ndarray.tolist, layout.unflatten(point))
                # With plain numbers, a simulation says what is wrong with them.
                forward(key, layout.unflatten(jnp.asarray(point)), jnp.int32(photons))
                raise ValueError(
                    f"`forward` is not finite at {params}, with {photons:,} photons. "
                    "Check `lower`, `upper` and `budget`."
                )
            results.append(found)
            bar.update(photons)
    return np.array(results, np.float64).reshape(len(points), 2, -1).transpose(1, 2, 0)
