"""`jaxmc paper`: the experiments of Macdonald, Arridge and Powell (2020)."""

from .command import add_arguments, run

__all__ = ["add_arguments", "run"]
