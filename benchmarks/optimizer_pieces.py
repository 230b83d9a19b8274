"""What each Optax piece does for the phantom, with `least_squares` and path replay.

python benchmarks/optimizer_pieces.py pieces   # QPAT, every photon counted
python benchmarks/optimizer_pieces.py qpat     # Strategy 3, its tests uncounted
python benchmarks/optimizer_pieces.py umot     # likewise
"""

import argparse
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxmc
from jaxmc._commands.phantom import Phantom, load_phantom

Optimizer: TypeAlias = optax.GradientTransformation


def strategy_3(lipschitz: float, **options: Any) -> Optimizer:
    usual: dict[str, Any] = {
        "gamma": 10.0,
        "initial_sample_size": 100,
        "test_every": 100,
    }
    return jaxmc.adaptive_sgd(strategy=3, lipschitz=lipschitz, **(usual | options))


def prescribed(growth: float, step_size: optax.ScalarOrSchedule) -> Optimizer:
    sizes = jaxmc.geometric_sample_size(initial_sample_size=100, growth=growth)
    return optax.chain(sizes, optax.sgd(step_size))


def pieces() -> dict[str, Optimizer]:
    def decay(step: jax.Array) -> jax.Array:
        return 0.05 / (1 + step.astype(float) / 1000)

    return {
        "Strategy 3, L = 10": strategy_3(10),
        "Strategy 3, L = 1": strategy_3(1),
        "Strategy 3, L = 100": strategy_3(100),
        "Strategy 3, L estimated": jaxmc.estimate_lipschitz(strategy_3(1)),
        "step 0.05, fixed sample": prescribed(1, 0.05),
        "step 0.05, growth 1.001": prescribed(1.001, 0.05),
        "decaying step, fixed sample": prescribed(1, decay),
        "decaying step, growth 1.001": prescribed(1.001, decay),
    }


def descent(
    phantom: Phantom,
    modality: str,
    method: Optimizer,
    *,
    start: float = 0.2,
    budget: float = 2e6,
    charge_tests: bool = False,
) -> Callable:
    """Compiles a descent that maps a key to F_mua and the optimizer's state."""
    forward, data = getattr(phantom, modality), getattr(phantom, f"{modality}_data")
    optimizer = optax.chain(method, optax.keep_params_nonnegative())

    @jax.jit
    def grad_fn(key: jax.Array, mua: jax.Array, n_photons: jax.Array) -> jax.Array:
        gradient = jax.grad(jaxmc.least_squares, argnums=2)
        return gradient(key, forward, mua, data, n_photons)

    def after_next_step(state: optax.OptState) -> Any:
        spent = jaxmc.photons_spent(state, on="all" if charge_tests else "steps")
        return spent + 2 * jaxmc.sample_size(state)

    def step(carry: tuple) -> tuple:
        key, mua, state = carry
        key, step_key, test_key = jax.random.split(key, 3)
        grads = grad_fn(step_key, mua, jaxmc.sample_size(state))
        left = budget - after_next_step(state) if charge_tests else None
        updates, state = optimizer.update(
            grads, state, mua, key=test_key, grad_fn=grad_fn, photons_left=left
        )
        return key, mua + updates, state

    @jax.jit
    def run(key: jax.Array) -> tuple:
        mua = jnp.full_like(phantom.mua, start)
        carry = key, mua, optimizer.init(mua)
        _, mua, state = jax.lax.while_loop(
            lambda carry: after_next_step(carry[2]) <= budget, step, carry
        )
        return phantom.error(mua), state

    return run


def report(name: str, run: Callable, seeds: int) -> None:
    errors, states = zip(
        *(run(jax.random.key(seed)) for seed in range(seeds)), strict=True
    )
    steps = np.median([optax.tree.get(state, "steps_taken") for state in states])
    tests = np.median([int(jaxmc.photons_spent(s, on="tests")) for s in states])
    line = (
        f"{name:30} F_mua {np.median(errors):.1e} ({min(errors):.1e} to "
        f"{max(errors):.1e}), {steps:.0f} steps, {tests:.1e} photons in tests"
    )
    estimates = [optax.tree.get(state, "lipschitz") for state in states]
    if estimates[0] is not None:
        line += f", last L {min(estimates):.1f} to {max(estimates):.1f}"
    print(line, flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=["pieces", "qpat", "umot"])
    parser.add_argument("--seeds", type=int, default=3)
    args = parser.parse_args()
    jaxmc.use_all_cores()
    phantom = load_phantom()
    if args.table == "pieces":
        # The same reduced scattering as at mus = 40, in far fewer collisions.
        phantom = load_phantom(mus=4, g=0)
        for name, method in pieces().items():
            run = descent(phantom, "qpat", method, charge_tests=True)
            report(name, run, args.seeds)
    elif args.table == "qpat":
        run = descent(phantom, "qpat", strategy_3(10))
        report(f"from F_mua {phantom.error(0.2):.1e}:", run, args.seeds)
    else:
        method = strategy_3(50, gamma=15.0, initial_sample_size=500, repeats=50)
        run = descent(phantom, "umot", method, start=0.1, budget=2e7)
        report(f"from F_mua {phantom.error(0.1):.1e}:", run, args.seeds)


if __name__ == "__main__":
    main()
