"""Optax transformations that choose how many photons a gradient gets.

They know nothing of light, and all keep one contract.

- `sample_size(state)` is the `n_photons` for the next gradient, an int32. A
  gradient costs `2 * n_photons`: a forward and a backward pass. Each `update`
  charges that, at the sample size it was entered with, to the steps' count.
- `update(grads, state, params, *, key, grad_fn, photons_left=None)` may call
  `grad_fn(key, params, n_photons)` for a variance test or a curvature probe, and
  charges those calls to the tests' count. Unknown extra arguments are ignored.
- `photons_left` is the most that this `update` may spend on tests and probes:
  the caller has already taken off the cost of `grads`. It is a number, a traced
  scalar or a `PhotonCount`. A test or probe that would not fit is skipped.
- `photons_spent(state, on="tests")` is the exact cost of all tests and probes so
  far, as a `PhotonCount`, traced or not. It is zero for any other Optax state.
- `precondition` may pass `_least_sample` to the optimizer that it wraps. A sample that
  adapts grows to that size at once, and a prescribed one ignores it.
- `find_states(state, SampleSizeState)` lists what carries a sample size anywhere
  in a chain; it is empty for a plain Optax optimizer.
- State holds no key, and keeps its shapes and types from `init` on.
"""

from .._count import PhotonCount as PhotonCount
from .adaptive import adapt_sample_size, adaptive_sgd
from .average import averaged_params, track_average
from .geometric import geometric_sample_size
from .lipschitz import estimate_lipschitz
from .state import AverageState as AverageState
from .state import LipschitzState as LipschitzState
from .state import PreconditionState as PreconditionState
from .state import SampleSizeState as SampleSizeState
from .state import find_states as find_states
from .state import photons_spent, sample_size

__all__ = [
    "adapt_sample_size",
    "adaptive_sgd",
    "averaged_params",
    "estimate_lipschitz",
    "geometric_sample_size",
    "photons_spent",
    "sample_size",
    "track_average",
]
