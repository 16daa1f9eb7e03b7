"""Instances with enough items to need a tree, and enough targets to need floors."""

import numpy as np
import pytest
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st

import gpubsm
from bench.workloads import blobs
from tests.cases import COLUMNWISE, OTHERS, make_case, reducing
from tests.properties.test_answers import FUZZ

pytestmark = pytest.mark.timeout(0 if FUZZ else 200)


def examples(count):
    return settings(
        max_examples=max(count, FUZZ * count // 400),
        derandomize=not FUZZ,
        deadline=None,
        database=None,
        suppress_health_check=list(HealthCheck),
        phases=[Phase.generate],
    )


@pytest.mark.parametrize("backend", ["numpy", "cpu"])
@pytest.mark.parametrize("kind", COLUMNWISE + OTHERS)
def test_exact_equals_brute_force(tree_alone, kind, backend):
    @examples(50 if (kind, backend) in [("facility", "cpu"), ("coverage", "cpu")] else 8)
    @given(st.integers(0, 2**32), st.booleans())
    def holds(seed, as_if_large):
        case = make_case((kind, False, "float64"), seed, n=13, width=16, ties=seed % 5 == 0)
        with reducing(as_if_large):
            result = case.solve(algorithm="exact", backend=backend)
        assert result.value == pytest.approx(case.optimum(), rel=1e-10)
        assert result.status == "optimal"

    holds()


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_guesses_that_share_their_work_keep_the_papers_value(dtype):
    @examples(8)
    @given(st.integers(0, 2**32), st.sampled_from(["plain-greedy", "greedy+"]), st.booleans())
    def holds(seed, algorithm, prune):
        random = np.random.default_rng(seed)
        guesses = 1 + seed % 2
        matrix = blobs(200, seed)[: 30 if guesses == 2 else 100].astype(dtype)
        costs = random.uniform(1, 10, len(matrix)) ** random.choice([0, 1, 2])
        f = gpubsm.FacilityLocation(matrix, random.uniform(1, 2, 200))
        call = {"algorithm": algorithm, "guesses": guesses, "include": [0] * (seed % 3 == 0)}
        budget = np.sort(costs)[: random.integers(3, 25)].sum() + costs[0]
        plain = gpubsm.solve(f, budget, costs, backend="numpy", lazy=False, prune=False, **call)
        with reducing():
            memory = random.choice([2**30, 300_000])  # With less, not all rows are kept short.
            shared = gpubsm.solve(
                f, budget, costs, backend="cpu", prune=prune, memory_limit=memory, **call
            )
        assert shared.value == pytest.approx(plain.value, rel=1e-6)

    holds()
