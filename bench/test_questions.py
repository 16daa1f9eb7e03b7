"""Mixtures, prompts, near-duplicates and least costs, on the embedded questions."""

import functools
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import gpubsm
from bench import cases, memory
from bench.conftest import needs_data, record, seconds, timed, times
from bench.selection import WARM_UP_ROWS
from gpubsm import Coverage, FacilityLocation, FeatureBased, Modular

pytestmark = needs_data
every_size = pytest.mark.parametrize("rows", ["banking", "all"])

PROMPT_TOKENS = 150
N_QUERIES = 21


@functools.cache
def questions(rows):
    """Return the embeddings and the tokens."""
    data = np.load(cases.DATA / "texts" / "questions.npz")
    kept = data["source"] == 0 if rows == "banking" else slice(None)
    return data["vectors"][kept].astype(np.float32), data["tokens"][kept].astype(int)


def quality(x):
    return np.random.default_rng(0).random(len(x))


MIXTURES = {
    "alone": FacilityLocation.from_features,
    "quality": lambda x: FacilityLocation.from_features(x) + Modular(quality(x)),
    "two terms": lambda x: sum(map(FacilityLocation.from_features, np.hsplit(x, 2))),
    "features": lambda x: FacilityLocation.from_features(x) + FeatureBased(np.maximum(x, 0) / 127),
}


def in_products(call, x):
    """Return the time of `call(x)` after a warm-up, that time in products, and the result."""
    call(x[:WARM_UP_ROWS])
    before = memory.product(x)
    time, result = timed(lambda: call(x), rounds=1 if len(x) > 20_000 else 2)
    return time, 2 * time / (before + memory.product(x)), result


@every_size
@pytest.mark.parametrize("by_tokens", [False, True])
@pytest.mark.parametrize("part", [0.01, 0.1])
def test_mixtures(rows, by_tokens, part):
    x, tokens = questions(rows)

    def solve(kind, some):
        costs = tokens[: len(some)] if by_tokens else np.ones(len(some), int)
        return gpubsm.solve(MIXTURES[kind](some), round(part * costs.sum()), costs)

    cells = {}
    spent = {}
    is_slow = rows == "all" and (by_tokens or part > 0.01)
    for kind in ("alone", "quality") if is_slow else MIXTURES:
        spent[kind], products, result = in_products(functools.partial(solve, kind), x)
        assert result.certified_ratio >= 0.995
        time = (
            f"{products:.2f} products" if kind == "alone" else times(spent[kind] / spent["alone"])
        )
        cells[kind] = f"{time}, {result.certified_ratio:.4f}"
    budget = f"{part:.0%} of the {'tokens' if by_tokens else 'rows'}"
    record("Mixtures", rows=f"{len(x):,}", budget=budget, **cells)
    assert spent["quality"] <= 1.5 * spent["alone"]


def test_beside_apricot():
    import apricot

    x = questions("banking")[0][:4000]
    unit = x / np.linalg.norm(x, axis=1, keepdims=True)
    similarity = np.maximum(unit @ unit.T, 0).astype(float)
    # apricot gives all terms the same matrix, so its features are the similarities.
    objective = FacilityLocation(similarity) + 0.1 * FeatureBased(similarity)

    def by_apricot():
        parts = [
            apricot.FacilityLocationSelection(40, metric="precomputed"),
            apricot.FeatureBasedSelection(40, concave_func="sqrt"),
        ]
        options = {"metric": "precomputed", "optimizer": "lazy"}
        return apricot.MixtureSelection(40, parts, np.array([1, 0.1]), **options).fit(similarity)

    their_time, theirs = timed(by_apricot)
    row = {"apricot": f"{objective.value(theirs.ranking):,.1f} in {seconds(their_time)}"}
    for name, algorithm in ("Plain_Greedy", "plain-greedy"), ("the_default", "auto"):
        call = functools.partial(gpubsm.solve, objective, 40, algorithm=algorithm)
        time, ours = timed(call, rounds=2)
        row[name] = f"{ours.value:,.1f} in {seconds(time)}, {times(their_time / time)}"
    record("A mixture beside apricot's", **row, certified=f"{ours.certified_ratio:.4f}")


def pack_prompts(n_passages):
    """Return the median times, ours and by hand, and our lowest certified ratio."""
    x, tokens = questions("all")
    unit = x / np.linalg.norm(x, axis=1, keepdims=True)

    def as_mixture(near, relevance):
        objective = FacilityLocation.from_features(x[near]) + Modular(relevance)
        return gpubsm.solve(objective, PROMPT_TOKENS, tokens[near])

    def by_hand(near, relevance):
        stacked = np.hstack([np.maximum(unit[near] @ unit[near].T, 0), np.diag(relevance)])
        return gpubsm.solve(FacilityLocation(stacked), PROMPT_TOKENS, tokens[near])

    figures = []
    for query in np.random.default_rng(0).choice(len(x), N_QUERIES):
        cosines = unit @ unit[query]
        near = np.argsort(-cosines)[1 : n_passages + 1]
        our_time, ours = timed(functools.partial(as_mixture, near, cosines[near]))
        time_by_hand, _ = timed(functools.partial(by_hand, near, cosines[near]))
        figures.append((our_time, time_by_hand, ours.certified_ratio))
    return *np.median(figures, axis=0)[:2], np.min(figures, axis=0)[2]


@pytest.mark.parametrize("n_passages", [50, 200, 1000])
def test_packing_a_prompt(monkeypatch, n_passages):
    for name in "GPUBSM_NUM_THREADS", "OPENBLAS_NUM_THREADS":
        monkeypatch.setenv(name, "1")
    command = [sys.executable, "-m", "bench.test_questions", str(n_passages)]
    output = subprocess.check_output(command, cwd=Path(__file__).parents[1])
    ours, by_hand, certified = map(float, output.split())
    assert certified >= 0.995
    record(
        "Packing a prompt",
        passages=f"{n_passages:,}",
        median=seconds(ours),
        stacked_by_hand=seconds(by_hand),
        ratio=times(ours / by_hand),
        lowest_certified=f"{certified:.4f}",
    )
    assert ours <= 1.8 * by_hand


GOALS = {
    "every row within 0.8": lambda x: gpubsm.cheapest(Coverage.from_features(x, threshold=0.8)),
    "90% of the value": lambda x: gpubsm.cheapest(FacilityLocation.from_features(x), share=0.9),
}


@every_size
@pytest.mark.parametrize(("goal", "most_products"), list(zip(GOALS, [2, 4], strict=True)))
def test_fewest_rows(rows, goal, most_products):
    x, _ = questions(rows)
    time, products, result = in_products(GOALS[goal], x)
    record(
        "The fewest rows",
        rows=f"{len(x):,}",
        goal=goal,
        kept=f"{result.cost:,.0f}",
        bound=f"{result.cost_bound:,.0f}",
        time=seconds(time),
        products=f"{products:.2f}",
    )
    assert result.cost <= 1.01 * result.cost_bound
    assert products <= most_products


def test_a_frontier():
    x, _ = questions("banking")
    objective = MIXTURES["quality"](x)
    budgets = [50, 100, 200, 400, 800]
    gpubsm.frontier(MIXTURES["quality"](x[:WARM_UP_ROWS]), budgets)
    together, curve = timed(lambda: gpubsm.frontier(objective, budgets))
    apart, _ = timed(lambda: [gpubsm.solve(objective, budget) for budget in budgets])
    record(
        "A frontier of five budgets",
        time=seconds(together),
        products=f"{together / memory.product(x):.2f}",
        five_calls_of_solve=seconds(apart),
        lowest_certified=f"{min(result.certified_ratio for result in curve):.4f}",
    )


if __name__ == "__main__":
    print(*pack_prompts(int(sys.argv[1])))
