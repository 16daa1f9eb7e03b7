"""`gpubsm demo`: solve a built-in problem of placing radio masts."""

from argparse import Namespace

import numpy as np

import gpubsm
from gpubsm._cli.solve import solve_and_report
from gpubsm._io.jobs import Job
from gpubsm._objectives.base import name_items

# The problem is large enough to be no toy, and is still solved in seconds.
_N_SITES = 3000
_N_HOMES = 8000
_N_TOWNS = 30
_RADIUS_KM = 6

# The region is a square, and the towns keep away from its edges.
_REGION_KM = (0, 100)
_TOWN_REGION_KM = (10, 90)

# The standard deviation of a home's position around its town.
_TOWN_SPREAD_KM = 4

# A site costs a random base amount, and a premium that falls with its distance from a town.
_BASE_COST_RANGE = (3, 7)
_TOWN_PREMIUM = 10
_PREMIUM_DECAY_KM = 5


def run(options: Namespace) -> int:
    """Run the command, and return its exit status."""
    return solve_and_report(lambda clock: _masts(), options, inputs=[])


def _masts() -> Job:
    """Return the problem. Homes gather around towns, where land for a mast costs more."""
    random = np.random.default_rng(0)
    towns = random.uniform(*_TOWN_REGION_KM, size=(_N_TOWNS, 2))
    home_towns = random.integers(_N_TOWNS, size=_N_HOMES)
    homes = towns[home_towns] + random.normal(0, _TOWN_SPREAD_KM, size=(_N_HOMES, 2))
    sites = random.uniform(*_REGION_KM, size=(_N_SITES, 2))

    to_nearest_town = np.linalg.norm(sites[:, None] - towns, axis=2).min(axis=1)
    premiums = _TOWN_PREMIUM * np.exp(-to_nearest_town / _PREMIUM_DECAY_KM)
    costs = np.round(random.uniform(*_BASE_COST_RANGE, size=_N_SITES) + premiums)

    coverage = gpubsm.Coverage.from_points(sites, homes, radius=_RADIUS_KM)
    name_items(coverage, [f"site {number}" for number in range(_N_SITES)])
    description = (
        f"Placing masts: {_N_SITES:,} sites with costs, {_N_HOMES:,} homes, "
        f"{_RADIUS_KM} km reach.\n"
        "The value is the number of homes covered."
    )
    return Job(objective=coverage, costs=costs, budget=None, description=description)
