"""Budgeted submodular maximization, with a certificate for every answer.

Build an objective, such as `Coverage` or `FacilityLocation`, and pass it to `solve` for the best
items within a budget, to `frontier` for several budgets, or to `cheapest` for the least cost of a
goal. `Quota` and `Conflicts` add rules beside the budget.

The names in `__all__`, `gpubsm.theory` and `gpubsm.sklearn` are public. Everything else is private.

Examples
--------
>>> import gpubsm
>>> f = gpubsm.Coverage.from_sets({"north": [1, 2, 3], "centre": [3, 4], "south": [4, 5]})
>>> gpubsm.solve(f, budget=2)
value 5, proven optimal
2 items, cost 2 of 2: north, south
"""

import importlib as _importlib
import sys as _sys

from gpubsm._constraints.conflicts import Conflicts
from gpubsm._constraints.quota import Quota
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
from gpubsm._support.pickles import _empty_instance  # noqa: F401  (Stored pickles call it.)

__version__ = "0.2.0"

__all__ = [
    "Conflicts",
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
    "Quota",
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

# A pickled SubsetSelector may name an objective's class by a module that it once lived in. This
# module has all the classes, so it stands in for each of those.
_FORMER_MODULES = (
    "gpubsm.objectives",
    "gpubsm.objectives.concave",
    "gpubsm.objectives.coverage",
    "gpubsm.objectives.facility",
    "gpubsm.objectives.graph_cut",
    "gpubsm.objectives.log_determinant",
)
for _name in _FORMER_MODULES:
    _sys.modules[_name] = _sys.modules[__name__]


def __getattr__(name: str) -> object:
    """Import `gpubsm.theory` and `gpubsm.sklearn` on first use, as the latter is slow to load."""
    if name in ("theory", "sklearn"):
        return _importlib.import_module(f"gpubsm.{name}")
    raise AttributeError(f"module 'gpubsm' has no attribute {name!r}")
