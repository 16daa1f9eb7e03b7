"""Values and proofs on the public cases, beside FasterPAM and HiGHS."""

import time

import numpy as np
import pytest

import gpubsm
from bench import cases
from bench.conftest import needs_data, record, seconds, timed, times

HIGHS_SECONDS = 60


@pytest.fixture(scope="module", autouse=True)
def warm():
    matrix = np.random.default_rng(0).random((3000, 300))
    for objective in gpubsm.FacilityLocation(matrix), gpubsm.Coverage(matrix < 0.02):
        gpubsm.solve(objective, 20, backend="cpu")


@needs_data
@pytest.mark.parametrize("case", cases.listed(), ids=lambda case: case["file"])
def test_coverage(case):
    incidence, weights, costs = instance = cases.load(case)
    budget, reference = int(case["budget"]), float(case["value"])
    objective = gpubsm.Coverage(incidence, weights)
    greedy = gpubsm.solve(objective, budget, costs, algorithm="greedy")
    spent, default = timed(lambda: gpubsm.solve(objective, budget, costs))
    highs = objective.value(cases.highs_items(*instance, budget, 5))
    assert default.upper_bound >= max(reference, highs)
    record(
        "Budgeted coverage",
        case=case["file"].split("/")[1].removesuffix(".txt"),
        greedy=f"{greedy.value / reference:.4f}",
        default=f"{default.value / reference:.4f}",
        certified="proven" if default.status == "optimal" else f"{default.certified_ratio:.4f}",
        time=seconds(spent),
        HiGHS_in_5_s=f"{highs / reference:.4f}",
    )


def fasterpam(distances, sites, allowed):
    """The best of as many restarts as fit the time."""
    import kmedoids

    end, best, seed = time.perf_counter() + allowed, np.inf, 0
    while not seed or time.perf_counter() < end:
        best = min(best, kmedoids.fasterpam(distances, sites, random_state=seed, n_cpu=1).loss)
        seed += 1
    return best


@needs_data
def test_p_medians():
    ours = theirs = 0.0
    for case, distances in cases.medians():
        sites, known = int(case["sites"]), float(case["total_distance"])

        def solve(distances=distances, sites=sites, **options):
            return gpubsm.solve(gpubsm.FacilityLocation.from_distances(distances), sites, **options)

        def above(total, known=known):
            return f"{total / known - 1:.2%}"

        spent, result = timed(solve)
        row = {"sites": sites, "default": above(result.total_distance), "time": seconds(spent)}
        row["FasterPAM_in_that_time"] = above(fasterpam(distances, sites, spent))
        if case["kind"] == "optimal":
            assert result.total_distance == result.distance_bound == known
            highs, total = timed(lambda: cases.highs_median(distances, sites, HIGHS_SECONDS))  # noqa: B023
            ours, theirs = ours + spent, theirs + min(highs, HIGHS_SECONDS)
            outcome = seconds(highs) if total else f"over {HIGHS_SECONDS} s"
            record("OR-Library's p-medians", file=case["file"][:-4], **row, proof_by_HiGHS=outcome)
        else:
            row["proven_within"] = f"{result.total_distance / result.distance_bound - 1:.2%}"
            record("fl1400", **row, in_5_s=above(solve(time_limit=5).total_distance))
    total = f"{seconds(theirs)}, {times(theirs / ours)}"
    record("OR-Library's p-medians", file="all", time=seconds(ours), proof_by_HiGHS=total)


def small(kind, n_items, seed):
    random, shape = np.random.default_rng(seed), (n_items, n_items + 1)
    if kind == "facility location":
        return gpubsm.FacilityLocation(random.random(shape))
    if kind == "coverage":
        return gpubsm.Coverage(random.random(shape) < 0.15, random.random(shape[1]))
    return gpubsm.ProbabilisticCoverage(random.random(shape) * (random.random(shape) < 0.1))


@pytest.mark.parametrize(("n_items", "size"), [(50, 5), (100, 5), (60, 10)])
@pytest.mark.parametrize("kind", ["facility location", "coverage", "probabilistic coverage"])
def test_small_problems(kind, n_items, size):
    default, greedy, proven = [], [], 0
    for seed in range(10):
        costs = np.random.default_rng(seed).uniform(0.8, 1.4, n_items) if seed % 2 else None
        call = small(kind, n_items, seed), size, costs
        spent, result = timed(lambda: gpubsm.solve(*call), 2)  # noqa: B023
        greedy.append(timed(lambda: gpubsm.solve(*call, algorithm="greedy+"), 2)[0])  # noqa: B023
        default, proven = [*default, spent], proven + (result.status == "optimal")
    record(
        "Small random problems",
        objective=kind,
        items=n_items,
        chosen=size,
        proven=f"{proven} of 10",
        median=seconds(np.median(default)),
        slowest=seconds(max(default)),
        over_Greedy_plus=times(np.median(default) / np.median(greedy)),
    )


@needs_data
@pytest.mark.parametrize(
    ("name", "share"), [("scp41.txt", 1), ("scp41.txt", 0.9), ("scpa1.txt", 1), ("scpa1.txt", 0.9)]
)
def test_least_cost(name, share):
    incidence, _, costs = cases.load({"file": f"orlib/{name}"})
    spent, result = timed(lambda: gpubsm.cheapest(gpubsm.Coverage(incidence), costs, share=share))
    highs, cost = timed(lambda: cases.highs_cover(incidence, costs, share, HIGHS_SECONDS))
    assert result.cost_bound <= cost + 1e-6
    record(
        "Least cost",
        file=name.removesuffix(".txt"),
        share=f"{share:.0%}",
        cost=f"{result.cost:g}",
        bound=f"{result.cost_bound:g}",
        time=seconds(spent),
        HiGHS=f"{cost:.0f} in {seconds(highs)}",
    )
