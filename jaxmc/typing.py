"""The types that public signatures name, for annotations and `isinstance`.

jaxmc makes their instances. Only what their docstrings describe is public.
"""

from ._count import PhotonCount
from ._formats.mcml.run import Layer
from ._methods.state import State
from ._problem import Forward, Problem
from ._reconstruction.fit import History
from ._scene import Medium
from ._scene.tallies import Tally
from ._simulation.rule import AbstractAdjoint

__all__ = [
    "AbstractAdjoint",
    "Forward",
    "History",
    "Layer",
    "Medium",
    "PhotonCount",
    "Problem",
    "State",
    "Tally",
]
