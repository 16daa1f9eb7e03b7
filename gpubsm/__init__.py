"""Budgeted submodular maximization, with a certificate for every answer.

The names below, `gpubsm.theory` and `gpubsm.sklearn` are public. Everything else is private.
"""

import importlib as _importlib

from gpubsm._clock import Progress
from gpubsm._frontier import Frontier, frontier
from gpubsm._inputs import by_label
from gpubsm._result import Result, Stats
from gpubsm._solve import solve
from gpubsm.objectives.base import Objective
from gpubsm.objectives.check import ObjectiveCheck, check_objective
from gpubsm.objectives.concave import (
    FeatureBased,
    Modular,
    ProbabilisticCoverage,
    SaturatedCoverage,
)
from gpubsm.objectives.coverage import Coverage
from gpubsm.objectives.facility import FacilityLocation
from gpubsm.objectives.graph_cut import GraphCut
from gpubsm.objectives.log_determinant import LogDeterminant
from gpubsm.objectives.set_function import SetFunction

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
    "check_objective",
    "frontier",
    "solve",
]


def __getattr__(name: str) -> object:
    if name in ("theory", "sklearn"):
        return _importlib.import_module(f"gpubsm.{name}")
    raise AttributeError(f"module 'gpubsm' has no attribute {name!r}")
