"""What the commands that run other programs' files print as they work."""

import contextlib
import sys
import warnings
from collections.abc import Iterator

from tqdm import tqdm


def warn(message: str) -> None:
    print(f"warning: {message}", file=sys.stderr)


@contextlib.contextmanager
def plain_warnings() -> Iterator[None]:
    """Prints Python's warnings as lines of ours, without their place in the source."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        yield
    for message in dict.fromkeys(str(warning.message) for warning in caught):
        warn(message)


def photon_bar(name: str, total: int, *, hidden: bool | None) -> tqdm:
    """A progress bar. If `hidden` is None, it shows only on a terminal."""
    return tqdm(
        desc=name,
        total=total,
        unit=" photons",
        unit_scale=True,
        leave=False,
        disable=hidden,
    )
