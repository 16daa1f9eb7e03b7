"""Quotas, second budgets and conflicts, beside HiGHS on the same model."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from scipy.optimize import Bounds, LinearConstraint, milp

import gpubsm
from bench import cases
from bench.conftest import needs_data, record, seconds, timed, times
from bench.test_questions import WARM_UP_ROWS, questions
from gpubsm import Conflicts, Coverage, FacilityLocation, Quota
from gpubsm._matrices.points import great_circle_km
from gpubsm._objectives.base import model_of
from gpubsm._support.clock import Clock

N_SMALL = 20
HIGHS_SECONDS = 60
NEW_YORK_RADIUS_KM = 0.399555278  # That of the published cases.


def rows_of_groups(groups):
    return sp.csr_array(groups == np.unique(groups)[:, None]) * 1.0


def rows_of_pairs(pairs, n):
    rows = np.repeat(np.arange(len(pairs)), 2)
    return sp.csr_array((np.ones(pairs.size), (rows, pairs.ravel())), (len(pairs), n))


def by_highs(matrix, weights, limits, is_coverage=True):
    """Return HiGHS's items, and whether it proved them optimal. `limits` are (rows, low, high)."""
    n, m = matrix.shape
    if is_coverage:
        links = [[-1.0 * sp.csr_array(matrix.T), sp.eye_array(m)]]
        values = weights
        high = [np.zeros(m)]
    else:  # Each target is assigned to at most one open item.
        links = [[-sp.kron(sp.eye_array(n), np.ones((m, 1))), sp.eye_array(n * m)]]
        links.append([None, sp.kron(np.ones((1, n)), sp.eye_array(m))])
        values = (matrix * weights).ravel()
        high = [np.zeros(n * m), np.ones(m)]
    low = [np.full(len(part), -np.inf) for part in high]
    for rows, least, most in limits:
        links.append([sp.csr_array(rows), None])
        low.append(np.full(rows.shape[0], least))
        high.append(np.full(rows.shape[0], most))
    found = milp(
        -np.r_[np.zeros(n), values],
        constraints=LinearConstraint(sp.block_array(links), np.hstack(low), np.hstack(high)),
        integrality=np.r_[np.ones(n), np.zeros(len(values))],
        bounds=Bounds(0, 1),
        options={"time_limit": HIGHS_SECONDS, "mip_rel_gap": 0},
    )
    return [] if found.x is None else np.flatnonzero(found.x[:n] > 0.5), found.status == 0


def small_problem(kind, seed):
    """Return the arguments of `solve`, its constraints, and the arguments of `by_highs`."""
    random = np.random.default_rng(seed)
    n = int(random.integers(25, 61))
    weights = random.integers(1, 10, 2 * n)
    if kind == "coverage":
        matrix = random.random((n, 2 * n)) < 0.1
        f = Coverage(matrix, weights)
    else:
        offsets = random.random((n, 1, 2)) - random.random((2 * n, 2))
        matrix = np.exp(-4 * np.linalg.norm(offsets, axis=2))
        f = FacilityLocation(matrix, weights)
    size = n // 4
    costs = random.uniform(1, 10, n) if seed % 2 else np.ones(n)
    budget = size * costs.mean()
    groups = np.arange(n) % 4
    staff = random.uniform(0, 5, n)
    pairs = np.array([random.choice(n, 2, replace=False) for _ in range(n)])
    constraints = [
        Quota(groups, at_least=1, at_most=size // 3),
        Quota(amounts=staff, at_most=1.7 * size),
        Conflicts(pairs),
    ]
    limits = [
        (costs[None], 0, budget),
        (rows_of_groups(groups), 1, size // 3),
        (staff[None], 0, 1.7 * size),
        (rows_of_pairs(pairs, n), 0, 1),
    ]
    return (f, budget, costs), constraints, (matrix, weights, limits, kind == "coverage")


@pytest.mark.parametrize("kind", ["coverage", "facility location"])
def test_small_problems(kind):
    n_proven = 0
    ours = 0.0
    theirs = 0.0
    for seed in range(N_SMALL):
        arguments, constraints, model = small_problem(kind, seed)
        time, result = timed(partial(gpubsm.solve, *arguments, constraints=constraints), 2)
        highs_time, (items, is_proven) = timed(partial(by_highs, *model))
        value = arguments[0].value(items)
        assert value <= result.upper_bound * (1 + 1e-9)
        if is_proven and result.status == "optimal":
            assert result.value == pytest.approx(value)
        n_proven += result.status == "optimal"
        ours += time
        theirs += highs_time
    record(
        "Small problems under constraints",
        objective=kind,
        proven=f"{n_proven} of {N_SMALL}",
        gpubsm=seconds(ours),
        HiGHS=seconds(theirs),
        HiGHS_over_gpubsm=times(theirs / ours),
    )
    assert n_proven >= 0.95 * N_SMALL
    assert ours < theirs


@needs_data
@pytest.mark.parametrize(
    ("rows", "size", "bounds"),
    [("banking", 154, {"at_least": 2, "at_most": 2}), ("all", 1000, {"at_most": 5})],
)
def test_questions_by_topic(rows, size, bounds):
    x, _ = questions(rows)
    topics = np.load(cases.DATA / "texts" / "questions.npz")["topic"][: len(x)]

    def solve(n, *constraints):
        return gpubsm.solve(FacilityLocation.from_features(x[:n]), size, constraints=constraints)

    solve(WARM_UP_ROWS)
    solve(WARM_UP_ROWS, Quota(np.arange(WARM_UP_ROWS) % 50, at_most=3))
    rounds = 3 if rows == "banking" else 1
    free_time, free = timed(lambda: solve(len(x)), rounds)
    time, result = timed(lambda: solve(len(x), Quota(topics, **bounds)), rounds)
    record(
        "Questions by topic",
        rows=f"{len(x):,}",
        chosen=f"{len(result.selected):,}",
        quota=result.to_dict()["constraints"][0]["description"],
        time=seconds(time),
        over_no_quota=times(time / free_time),
        value=f"{result.value:,.0f} of {free.value:,.0f}",
        certified=f"{result.certified_ratio:.4f}",
    )
    assert time <= 2 * free_time
    assert result.certified_ratio >= 0.995


def beside_highs(name, points, people, radius, size, make_constraint, limit):
    def solve():
        f = Coverage.from_points(points, radius=radius, weights=people, metric="haversine")
        return f, gpubsm.solve(f, size, constraints=[make_constraint()])

    time, (f, result) = timed(solve, 2)
    matrix = model_of(f).matrix.prepared(Clock(), 0)
    covers = sp.csr_array((np.ones(matrix.n_cells), matrix.targets, matrix.offsets), matrix.shape)
    limits = [(np.ones((1, len(points))), 0, size), limit]
    highs_time, (items, is_proven) = timed(lambda: by_highs(covers, people, limits))
    record(
        "Sites under constraints",
        case=name,
        gpubsm=f"{result.value:,.0f}",
        certified=f"{result.certified_ratio:.4f}",
        time=seconds(time),
        HiGHS=f"{f.value(items):,.0f}" + ", proven" * is_proven,
        its_time=seconds(highs_time),
    )
    assert result.certified_ratio >= 0.98
    assert result.value >= f.value(items)


@needs_data
def test_new_york():
    table = pd.read_csv(cases.DATA / "covering" / "NewYork.csv")
    points = table[["latitude", "longitude"]].to_numpy()
    pairs = np.argwhere(np.triu(great_circle_km(points) < 0.6, 1))
    beside_highs(
        "New York, 50 sites at least 600 m apart",
        points,
        table["people"].to_numpy(),
        NEW_YORK_RADIUS_KM,
        50,
        lambda: Conflicts.within(points, 0.6, metric="haversine"),
        (rows_of_pairs(pairs, len(points)), 0, 1),
    )


@needs_data
def test_world_cities():
    points, people = cases.cities()
    lines = (cases.DATA / "places" / "cities15000.txt").read_text().splitlines()
    countries = np.array([line.split("\t")[8] for line in lines])
    beside_highs(
        "22,841 cities, 400 sites, at most 10 a country",
        points,
        people,
        200,
        400,
        lambda: Quota(countries, at_most=10),
        (rows_of_groups(countries), 0, 10),
    )
