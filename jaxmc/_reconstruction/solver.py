"""What `reconstruct` asks of a method."""

from typing import Any, NamedTuple, Protocol

import numpy as np

# Beyond these a fit is far from its data: the root mean square of the residuals in
# units of the noise, or of the data themselves if the noise is not known.
FAR_IN_NOISE = 3.0
FAR_IN_DATA = 0.2

Rows = dict[str, np.ndarray]


class Outcome(NamedTuple):
    point: np.ndarray
    status: str
    message: str
    covariance: np.ndarray | None = None


class Solver(Protocol):
    """A fit as a chain of states, each of which is never changed once made.

    A state has `spent`, the photons so far, and `stopped`, which is empty until then.
    """

    name: str

    def start(self) -> Any: ...

    def program(self) -> Any:
        """The jaxpr of all that the user's functions bring to the fit."""

    def advance(self, state: Any) -> tuple[Any, Rows]:
        """Takes a few seconds' steps, and returns their rows of the history."""

    def estimate(self, state: Any) -> np.ndarray: ...

    def conclude(self, state: Any, history: Rows) -> Outcome: ...

    def to_arrays(self, state: Any) -> Rows: ...

    def from_arrays(self, arrays: Rows) -> Any: ...


def distance_from_data(
    loss: float, reference: float, noise_is_known: bool
) -> str | None:
    """Says how far a fit ended from its data, or None if that is near."""
    distance = np.sqrt(max(loss, 0.0) / reference) if reference > 0 else 0.0
    if noise_is_known:
        far, amount = distance > FAR_IN_NOISE, f"{distance:.3g} times their noise"
    else:
        far, amount = distance > FAR_IN_DATA, f"about {distance:.0%}"
    if not far:
        return None
    return (
        f"The budget is spent, and the model still misses the data by {amount}. "
        "Check `forward`, the units, `bounds` and `penalty`, or raise `budget`."
    )


REACHED_NOISE = "The model fits the data to within their noise."
