"""Preconditioned and averaged Optax chains, with one set of settings.

    python benchmarks/chains.py table2 volume

Every photon is counted. Each figure is a median over the seeds, with its range.
"""

import argparse
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxmc
from jaxmc._commands.paper.descent import descend
from jaxmc._commands.paper.experiments import EXPERIMENTS, Setup, preconditioned

VOLUME = np.load(Path(__file__).parents[1] / "tests" / "data" / "volume_qpat.npz")
TABLE_2 = [preconditioned(setup) for setup in EXPERIMENTS["table2"]]


def spread(values: Sequence[Any], form: str) -> str:
    return f"{np.median(values):{form}} ({min(values):{form}} to {max(values):{form}})"


def report(setup: Setup, keys: list[jax.Array]) -> None:
    runs = [descend(key, setup, lambda *_: None).history for key in keys]
    print(
        f"{setup.label}: F_mua {spread([run['error'][-1] for run in runs], '.1e')}, "
        f"{np.median([len(run['error']) for run in runs]):.0f} steps, last n_photons "
        f"{np.median([run['photons'][-1] for run in runs]) / 2:.0f}",
        flush=True,
    )


def table2(keys: list[jax.Array]) -> None:
    for setup in TABLE_2:
        report(setup, keys)


def absorbed(key: jax.Array, mua: Any, n_photons: Any) -> jax.Array:
    x, y, z = np.diag([16.0, 16.0, 12.0])
    medium = jaxmc.Volume(spacing=0.5, mua=mua, mus=VOLUME["mus"], g=VOLUME["g"])
    return jaxmc.qpat(key, medium, jaxmc.Rectangle(0 * x, x, y, z), n_photons)


def strategy_3(lipschitz: float) -> optax.GradientTransformation:
    return jaxmc.adaptive_sgd(
        strategy=3,
        lipschitz=lipschitz,
        gamma=2.0,
        initial_sample_size=200,
        test_every=50,
        repeats=10,
    )


def descend_volume(key: jax.Array, method: Any, weights: Any, budget: float) -> tuple:
    """A `scan`. Returns the errors of the average and the iterate, and the state."""
    optimizer = optax.chain(
        method, optax.keep_params_nonnegative(), jaxmc.track_average()
    )

    @jax.jit
    def grad_fn(key: jax.Array, mua: jax.Array, n_photons: jax.Array) -> jax.Array:
        gradient = jax.grad(jaxmc.least_squares, argnums=2)
        return gradient(key, absorbed, mua, VOLUME["absorbed"], n_photons, weights)

    def after_next_gradient(state: optax.OptState) -> Any:
        return jaxmc.photons_spent(state) + 2 * jaxmc.sample_size(state)

    def step(key: jax.Array, mua: jax.Array, state: optax.OptState) -> tuple:
        step_key, test_key = jax.random.split(key)
        grads = grad_fn(step_key, mua, jaxmc.sample_size(state))
        left = budget - after_next_gradient(state)
        updates, state = optimizer.update(
            grads, state, mua, key=test_key, grad_fn=grad_fn, photons_left=left
        )
        return mua + updates, state

    def step_if_it_fits(carry: tuple, key: jax.Array) -> tuple:
        fits = after_next_gradient(carry[1]) <= budget
        return jax.lax.cond(fits, lambda: step(key, *carry), lambda: carry), None

    def error(mua: jax.Array) -> jax.Array:
        return jnp.linalg.norm(mua - VOLUME["mua"]) / np.linalg.norm(VOLUME["mua"])

    mua, keys = jnp.full(VOLUME["mua"].shape, 0.03, float), jax.random.split(key, 5000)
    mua, state = jax.lax.scan(step_if_it_fits, (mua, optimizer.init(mua)), keys)[0]
    return error(jaxmc.averaged_params(state)), error(mua), state


def report_volume(run: Callable, keys: list[jax.Array]) -> None:
    averages, lasts = [], []
    for key in keys:
        average, last, state = run(key)
        averages.append(float(average))
        lasts.append(float(last))
        print(
            f"  {averages[-1]:.1%} after {optax.tree.get(state, 'steps_taken')} steps "
            f"and {int(jaxmc.photons_spent(state)):,} photons",
            flush=True,
        )
    print(f"average {spread(averages, '.1%')}, last iterate {spread(lasts, '.1%')}")


def volume(keys: list[jax.Array]) -> None:
    """Relative L2 error of mua, from MCX-CL's absorbed power. It starts near 90 %."""

    @jax.jit
    def run(key: jax.Array, weights: jax.Array) -> tuple:
        method = jaxmc.precondition(strategy_3(2.0), absorbed, weights=weights)
        return descend_volume(key, method, weights, 2e7)

    for power, some in (1, keys), (0, keys[:1]), (2, keys[:1]):
        print(f"weights 1 / data**{power}")
        report_volume(partial(run, weights=VOLUME["absorbed"] ** -power), some)


def main() -> None:
    cases = {case.__name__: case for case in (table2, volume)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="+", choices=cases)
    parser.add_argument("--seeds", type=int, default=3)
    args = parser.parse_args()
    jaxmc.use_all_cores()
    for name in args.cases:
        cases[name]([jax.random.key(seed) for seed in range(args.seeds)])


if __name__ == "__main__":
    main()
