"""How far the step sizes of a `jaxmc paper` descent would get without any noise.

    python benchmarks/paper_steps.py jaxmc-paper/table3-2.npz

The model is linearized at the truth, for the stand-in phantom and for a smooth bump.
"""

import argparse
import json
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxmc
from jaxmc._commands.phantom import load_phantom

JACOBIAN_PHOTONS = 600_000


def report(path: Path) -> None:
    descent = np.load(path)
    settings = json.loads(str(descent["settings"]))
    phantom = load_phantom(mus=settings["mus"], g=settings["g"])
    model = getattr(phantom, settings["modality"])
    jacobian = jax.jit(jax.jacrev(model, 1), static_argnums=2)
    steps = descent["step_size"].astype(float)
    bump = 0.1 + 0.2 * jnp.exp(-(((phantom.depths - 1) / 0.4) ** 2))

    print(f"{path}: F_mua {descent['error'][-1]:.1e}. Without noise:")
    for name, truth in {"the stand-in": phantom.mua, "a smooth bump": bump}.items():
        slopes = np.asarray(jacobian(jax.random.key(0), truth, JACOBIAN_PHOTONS), float)
        _, singular, modes = np.linalg.svd(slopes)
        kept = np.prod(1 - steps[:, None] * singular**2, axis=0)
        left = modes.T @ (kept * (modes @ (settings["start"] - np.asarray(truth))))
        print(
            f"  {name}: F_mua {phantom.error(phantom.mua + left):.1e}; "
            f"the Jacobian's condition number is {singular[0] / singular[-1]:.0f}"
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("descents", nargs="+", type=Path, metavar="FILE.npz")
    args = parser.parse_args()
    jaxmc.use_all_cores()
    for path in args.descents:
        report(path)


if __name__ == "__main__":
    main()
