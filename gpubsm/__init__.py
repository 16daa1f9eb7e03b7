"""Budgeted submodular maximization, with a certificate for every answer.

The names below, `gpubsm.theory` and `gpubsm.sklearn` are public. Everything else is private.
"""

import importlib as _importlib
import sys as _sys

from gpubsm._objectives.base import Objective
from gpubsm._objectives.check import ObjectiveCheck, check_objective
from gpubsm._objectives.concave import (
    FeatureBased,
    Modular,
    ProbabilisticCoverage,
    SaturatedCoverage,
)
from gpubsm._objectives.coverage import Coverage
from gpubsm._objectives.facility import FacilityLocation
from gpubsm._objectives.others import GraphCut, LogDeterminant, SetFunction
from gpubsm._solver.cheapest import cheapest
from gpubsm._solver.frontier import Frontier, frontier
from gpubsm._solver.result import Result, Stats
from gpubsm._solver.solve import solve
from gpubsm._support.clock import Progress
from gpubsm._support.inputs import by_label

__version__ = "0.1.0"

__all__ = [
    "Coverage",
    "FacilityLocation",
    "FeatureBased",
    "Frontier",
    "GraphCut",
    "LogDeterminant",
    "Modular",
    "Objective",
    "ObjectiveCheck",
    "ProbabilisticCoverage",
    "Progress",
    "Result",
    "SaturatedCoverage",
    "SetFunction",
    "Stats",
    "by_label",
    "cheapest",
    "check_objective",
    "frontier",
    "solve",
]


# Pickles name a class by its module, so this lets the private files move.
for _name in __all__:
    if isinstance(globals()[_name], type):
        globals()[_name].__module__ = __name__

# A pickled SubsetSelector of release 0.1.0 may name an objective's class by its module.
for _name in "", ".concave", ".coverage", ".facility", ".graph_cut", ".log_determinant":
    _sys.modules[f"gpubsm.objectives{_name}"] = _sys.modules[__name__]


def __getattr__(name: str) -> object:
    if name in ("theory", "sklearn"):
        return _importlib.import_module(f"gpubsm.{name}")
    raise AttributeError(f"module 'gpubsm' has no attribute {name!r}")
