"""`gpubsm demo`."""

from argparse import Namespace

import numpy as np

import gpubsm
from gpubsm._cli.solve import solve_and_report
from gpubsm._io.jobs import Job
from gpubsm._objectives.base import name_items

_SITES, _HOMES, _TOWNS, _RADIUS_KM = 3000, 8000, 30, 6


def run(options: Namespace) -> int:
    return solve_and_report(lambda _: _masts(), options, [])


def _masts() -> Job:
    """Homes gather around towns, where land for a mast costs more."""
    random = np.random.default_rng(0)
    towns = random.uniform(10, 90, (_TOWNS, 2))
    homes = towns[random.integers(_TOWNS, size=_HOMES)] + random.normal(0, 4, (_HOMES, 2))
    sites = random.uniform(0, 100, (_SITES, 2))
    to_town = np.linalg.norm(sites[:, None] - towns, axis=2).min(axis=1)
    costs = np.round(random.uniform(3, 7, _SITES) + 10 * np.exp(-to_town / 5))
    coverage = gpubsm.Coverage.from_points(sites, homes, radius=_RADIUS_KM)
    name_items(coverage, [f"site {number}" for number in range(_SITES)])
    description = (
        f"Placing masts: {_SITES:,} sites with costs, {_HOMES:,} homes, {_RADIUS_KM} km reach.\n"
        "The value is the number of homes covered."
    )
    return Job(coverage, costs, None, description)
