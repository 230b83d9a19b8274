"""The bar that counts the photons of a long call."""

import sys

from tqdm import tqdm


def progress_bar(total: int, initial: int, shown: bool | None) -> tqdm:
    """With `shown` None, it shows in a terminal or a notebook."""
    # The text bar needs no widgets, and a notebook shows it on standard output.
    in_notebook = "ipykernel" in sys.modules
    stream = sys.stdout if in_notebook else sys.stderr
    if shown is None:
        shown = in_notebook or (stream is not None and stream.isatty())
    return tqdm(
        total=total,
        initial=initial,
        unit=" photons",
        unit_scale=True,
        file=stream,
        mininterval=0.5,
        disable=not shown,
    )
