"""Least-cost covers, conservation targets, maximal covering, determinants and large p-medians."""

import csv
import gzip
import multiprocessing
import runpy

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.io import loadmat
from scipy.optimize import Bounds, LinearConstraint, milp
from scipy.spatial import KDTree

import gpubsm
from bench import cases
from bench.conftest import needs_data, record, seconds, timed

pytestmark = needs_data

LIMIT = 10  # In seconds.
BEST_COSTS = {
    "scpnre2.txt": 30,
    "scpnrf5.txt": 13,
    "scpnrg3.txt": 166,
    "scpnrh1.txt": 63,
    "scpclr12.txt": 23,
    "scpcyc08.txt": 342,
    "rail507": 174,
    "rail516": 182,
}
WASHINGTON_BUDGET = 8748.49


@pytest.fixture(scope="module", autouse=True)
def warm():
    amounts = np.random.default_rng(0).random((400, 300))
    amounts *= amounts < 0.05
    pattern = gpubsm.Coverage(amounts > 0)
    for objective in pattern, gpubsm.SaturatedCoverage(amounts, caps=0.1):
        gpubsm.cheapest(objective)
        gpubsm.cheapest(objective, algorithm="greedy", backend="cpu")
        gpubsm.solve(objective, 20)
    gpubsm.solve(gpubsm.FacilityLocation(amounts), 20)


@pytest.fixture
def generators():
    path = cases.DATA.parent / "tools" / "covers.py"
    if not path.exists():
        pytest.skip("the generators are not beside the public instances")
    return runpy.run_path(str(path))


def rows_of(name):
    return list(csv.DictReader((cases.DATA / name).read_text().splitlines()))


def cft_cost(incidence, costs, limit):
    """The time of handing the rows to CFT is not counted."""
    import pycft

    solver = pycft.SetCoverSolver()
    for row, cost in zip(np.split(incidence.indices, incidence.indptr[1:-1]), costs, strict=True):
        solver.add_set(row.tolist(), float(cost))
    solver.solve(time_limit=limit, verbose=0)
    return solver.get_cost()


def _highs_cost(amounts, caps, costs, limit):
    rows = LinearConstraint(sp.csr_array(amounts.T, dtype=float), lb=caps)
    options = {"time_limit": limit, "mip_rel_gap": 0}
    spent, found = timed(
        lambda: milp(costs, constraints=rows, integrality=1, bounds=Bounds(0, 1), options=options)
    )
    return f"{'none' if found.x is None else f'{found.fun:,.0f}'} in {seconds(spent)}"


def highs_least_cost(amounts, caps, costs, limit):
    """Its best cost and its time. It can overrun by minutes, so it has a process of its own."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        try:
            return pool.apply_async(_highs_cost, (amounts, caps, costs, limit)).get(limit + LIMIT)
        except multiprocessing.TimeoutError:
            return f"none in {limit + LIMIT} s"


@pytest.mark.parametrize("name", BEST_COSTS)
def test_hard_covers(name):
    incidence, _, costs = cases.load({"file": f"orlib/{name}"})
    spent, default = timed(lambda: gpubsm.cheapest(gpubsm.Coverage(incidence), costs))
    limited = gpubsm.cheapest(gpubsm.Coverage(incidence), costs, time_limit=LIMIT)
    by_cft = cft_cost(incidence, costs, spent)
    record(
        "Hard covers",
        file=name.removesuffix(".txt"),
        best_known=BEST_COSTS[name],
        default=f"{default.cost:g}",
        time=seconds(spent),
        CFT_in_that_time=f"{by_cft:g}",
        in_10_s=f"{limited.cost:g}",
        bound=f"{limited.cost_bound:g}",
        CFT_in_10_s=f"{cft_cost(incidence, costs, LIMIT):g}",
        HiGHS=highs_least_cost(incidence, 1, costs, LIMIT),
    )
    assert default.cost <= by_cft
    assert limited.cost == BEST_COSTS[name]


@pytest.mark.parametrize("name", ["rail516", "rail507"])
def test_any_order_of_the_items(name):
    incidence, _, costs = cases.load({"file": f"orlib/{name}"})
    results = []
    for seed in range(10):
        order = np.random.default_rng(seed).permutation(len(costs))
        objective = gpubsm.Coverage(incidence[order])
        results.append(gpubsm.cheapest(objective, costs[order], time_limit=LIMIT))
    n_best = sum(result.cost == BEST_COSTS[name] for result in results)
    record(
        "Random orders of the items",
        file=name,
        best_known=f"{n_best} of 10",
        proven=sum(result.status == "optimal" for result in results),
        slowest=seconds(max(result.stats.seconds for result in results)),
    )
    assert n_best == 10 or name == "rail507"


def neighbourhoods(name):
    with gzip.open(cases.DATA / "graphs" / name, "rt") as file:
        ends = np.loadtxt(file, int, comments=("c", "p")) - 1
    edges = sp.coo_array((np.ones(len(ends)), ends.T), (ends.max() + 1,) * 2)
    return sp.csr_array(edges + edges.T + sp.eye_array(edges.shape[0]) > 0)


@pytest.mark.parametrize(
    ("name", "best", "limit"),
    [("corpus", 4014, None), ("probes", 137, None), ("ds_heuristic_087", 75_806, 30)],
)
def test_large_covers(generators, name, best, limit):
    incidence = neighbourhoods(f"{name}.gr.gz") if limit else generators[name]()
    costs = np.ones(incidence.shape[0])
    spent, result = timed(lambda: gpubsm.cheapest(gpubsm.Coverage(incidence), time_limit=limit))
    fits_cft = incidence.shape[1] < 2**16  # pycft refuses higher numbers of targets.
    record(
        "Large covers",
        problem=name,
        best_known=f"{best:,}",
        cost=f"{result.cost:,.0f}",
        bound=f"{result.cost_bound:,.0f}",
        time=seconds(spent),
        CFT=f"{cft_cost(incidence, costs, LIMIT):,.0f}" if fits_cft else "refused",
        HiGHS=highs_least_cost(incidence, 1, costs, limit or LIMIT),
    )
    assert result.cost <= 1.002 * best if limit else result.status == "optimal"


def washington():
    arrays = np.load(cases.DATA / "conservation" / "washington.npz")
    amounts = arrays["amounts"]
    return amounts, 0.2 * amounts.sum(axis=0, dtype=float), arrays["cost"].astype(float)


@pytest.mark.parametrize(
    ("name", "limit", "widest_gap"),
    [("Washington", None, 0.015), ("Washington", 20, 0.01), ("units", None, 1e-4)],
)
def test_the_least_cost_of_amounts(generators, name, limit, widest_gap):
    amounts, caps, costs = washington() if name == "Washington" else generators[name]()
    spent, result = timed(
        lambda: gpubsm.cheapest(
            gpubsm.SaturatedCoverage(amounts, 1 / caps, caps=caps), costs, time_limit=limit
        )
    )
    gap = result.cost / result.cost_bound - 1
    record(
        "The least cost of amounts",
        problem=name,
        time_limit=limit or "",
        cost=f"{result.cost:,.0f}",
        bound=f"{result.cost_bound:,.0f}",
        gap=f"{100 * gap:.2g}%",
        time=seconds(spent),
        HiGHS=highs_least_cost(amounts, caps, costs, limit or LIMIT),
    )
    assert gap <= widest_gap


def test_washington_within_a_budget():
    amounts, caps, costs = washington()
    objective = gpubsm.SaturatedCoverage(amounts, 1 / caps, caps=caps)
    spent, result = timed(lambda: gpubsm.solve(objective, WASHINGTON_BUDGET, costs))
    parts = sp.csr_array(amounts / caps)
    highs_seconds, items = timed(
        lambda: cases.highs_items(parts, np.ones(len(caps)), costs, WASHINGTON_BUDGET, 2 * LIMIT)
    )
    record(
        "Washington within a budget",
        shortfall=f"{len(caps) - result.value:.3f}",
        bound=f"{len(caps) - result.upper_bound:.3f}",
        time=seconds(spent),
        HiGHS=f"{len(caps) - objective.value(items):.3f} in {seconds(highs_seconds)}",
    )
    assert len(caps) - result.value <= 4.40


@pytest.mark.parametrize(("radius", "n_chosen"), [(0.1, 20), (0.15, 10), (0.2, 10)])
def test_a_million_customers(radius, n_chosen):
    random = np.random.default_rng(0)
    sites, customers = random.random((100, 2)), random.random((1_000_000, 2))
    spent, result = timed(
        lambda: gpubsm.solve(gpubsm.Coverage.from_points(sites, customers, radius=radius), n_chosen)
    )
    record(
        "A million customers",
        radius=radius,
        chosen=n_chosen,
        status=result.status,
        time=seconds(spent),
    )
    assert result.status == "optimal"


@pytest.mark.parametrize("number", range(12))
def test_maximal_covering(number):
    case = rows_of("covering/cases.csv")[number]
    table = np.loadtxt(cases.DATA / "covering" / case["file"], delimiter=",", skiprows=1)
    places, people = table[:, :2], table[:, 2]
    sites, radius, published = int(case["sites"]), float(case["radius_km"]), float(case["value"])
    objective = gpubsm.Coverage.from_points(
        places, radius=radius, metric="haversine", weights=people
    )
    spent, default = timed(lambda: gpubsm.solve(objective, sites))
    limited = gpubsm.solve(objective, sites, time_limit=LIMIT)
    record(
        "Maximal covering",
        file=case["file"].removesuffix(".csv"),
        sites=sites,
        default=f"{1 - default.value / published:.3%}",
        time=seconds(spent),
        in_10_s=f"{1 - limited.value / published:.3%}",
        certified=f"{limited.certified_ratio:.4f}",
    )
    assert limited.upper_bound >= published


@pytest.mark.parametrize(
    ("size", "n_chosen", "published"), [(90, 40, 0.96), (124, 20, 1.33), (124, 60, 3.99)]
)
def test_determinant_gaps(size, n_chosen, published):
    covariance = loadmat(cases.DATA / "designs" / f"data{size}.mat")["C"]
    kernel = covariance / np.linalg.eigvalsh(covariance)[0] - np.eye(size)
    spent, result = timed(lambda: gpubsm.solve(gpubsm.LogDeterminant(kernel), n_chosen), rounds=2)
    gap = result.upper_bound - result.value
    record(
        "Maximum-entropy sampling",
        matrix=f"data{size}",
        chosen=n_chosen,
        gap=f"{gap:.2f}",
        published=published,
        time=seconds(spent),
    )
    assert gap <= 1.3 * published


@pytest.mark.parametrize("name", ["pmed36.txt", "pmed40.txt"])
def test_five_sites(name):
    distances = cases.graph_distances(name)
    spent, result = timed(
        lambda: gpubsm.solve(gpubsm.FacilityLocation.from_distances(distances), 5)
    )
    record(
        "Five sites",
        graph=name.removesuffix(".txt"),
        total_distance=f"{result.total_distance:,.0f}",
        status=result.status,
        time=seconds(spent),
    )
    assert result.status == "optimal"


@pytest.mark.parametrize("number", range(17))
def test_usa13509(number):
    """The published optima are for distances that are rounded down, so answers are rescored."""
    case = rows_of("pmedian/large-cases.csv")[number]
    points = cases.tsplib_points(case["file"])
    spent, result = timed(
        lambda: gpubsm.solve(gpubsm.FacilityLocation.from_points(points), int(case["sites"]))
    )
    distances, _ = KDTree(points[result.selected]).query(points)
    excess = np.floor(distances).sum() / float(case["total_distance"]) - 1
    record(
        "usa13509",
        sites=f"{int(case['sites']):,}",
        above_the_optimum=f"{excess:.2%}",
        proven_within=f"{result.total_distance / result.distance_bound - 1:.2%}",
        time=seconds(spent),
        published_proof=f"{float(case['published_seconds']):,.0f} s",
    )
    assert excess >= 0
