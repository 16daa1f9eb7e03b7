"""Large embeddings: "quick" and the default, beside faiss's k-means and a random choice."""

from pathlib import Path

import numpy as np
import pytest

import gpubsm
from bench import cases, memory, selection
from bench.conftest import gigabytes, largest, needs_data, record, seconds, timed, times

NAMES = {"auto": "the default", "quick": '`"quick"`', "k-means": "k-means", "random": "at random"}
LIMITS_IN_PRODUCTS = [0.02, 0.035, 0.05, 0.1, 0.2, 0.5, 1]
PLOT = Path(__file__).parents[1] / "docs" / "time-limits.png"
HELD_OUT_PART = 0.2
N_SPLITS = 3


def title_of(data):
    return "the questions" if data == "questions" else f"E({data:,})"


def compare(data, part, by_tokens=False, methods=tuple(NAMES)):
    """Record a row for each method, and return their figures. The first is the reference."""
    found = {}
    for method in methods:
        figures = found[method] = memory.in_new_process(
            "chosen_rows", data, part, by_tokens, method
        )
        ratio = figures.get("certified_ratio") if method == "auto" else None
        record(
            "The two stages",
            rows=title_of(data),
            budget=f"{100 * part:g}%" + (" of the tokens" if by_tokens else ""),
            method=NAMES[method],
            chosen=f"{figures['items']:,}",
            value=f"{figures['value']:,.0f}",
            behind=f"{1 - figures['value'] / found[methods[0]]['value']:.2%}",
            certified=f"{ratio:.4f}" if ratio else "",
            time=seconds(figures["seconds"]),
            products=f"{figures['products']:.3f}",
            peak_memory=gigabytes(figures["peak"]),
        )
    return found


@needs_data
@pytest.mark.parametrize(
    ("part", "by_tokens", "most_behind"),
    [(0.001, False, 0.01), (0.01, False, 0.003), (0.1, False, 0.003), (0.01, True, 0.003)],
)
def test_questions(part, by_tokens, most_behind):
    found = compare("questions", part, by_tokens)
    assert found["quick"]["value"] >= (1 - most_behind) * found["auto"]["value"]
    assert found["quick"]["value"] > found["k-means"]["value"]
    assert found["quick"]["products"] <= 0.4


def test_130_000_rows():
    found = compare(130_000, 0.01)
    assert found["quick"]["value"] >= 0.997 * found["auto"]["value"]
    assert found["quick"]["products"] <= 0.25
    assert found["auto"]["products"] <= 1.1
    assert found["auto"]["certified_ratio"] >= 0.9981


@largest
def test_300_000_rows():
    found = compare(300_000, 0.01, methods=["auto"])
    assert found["auto"]["products"] <= 1.1
    assert found["auto"]["certified_ratio"] >= 0.9982


@largest
def test_a_million_rows():
    tenth = compare(100_000, 0.01, methods=["quick"])["quick"]
    found = compare(1_000_000, 0.01, methods=["quick", "k-means", "random"])
    whole = found["quick"]
    record(
        "From 100,000 rows to a million",
        time=times(whole["seconds"] / tenth["seconds"]),
        peak_memory=times(whole["peak"] / tenth["peak"]),
    )
    assert whole["value"] > found["k-means"]["value"]
    assert whole["products"] <= 0.05
    assert whole["peak"] <= 8e9


def plot_time_limits(axes, data):
    """Draw the default's value against its time, with 1% of the rows chosen."""
    x, _ = selection.rows_of(data)
    budget = round(len(x) / 100)
    selection.warm_up(x)
    product = memory.product(x)
    objective = gpubsm.FacilityLocation.from_features(x)
    results = []
    for limit in LIMITS_IN_PRODUCTS:
        result = gpubsm.solve(objective, budget, time_limit=limit * product)
        assert len(result.selected) == budget
        results.append(result)
        record(
            "Time limits",
            rows=title_of(data),
            limit=f"{limit:g}",
            taken=f"{result.stats.seconds / product:.3f}",
            value=f"{result.value:,.0f}",
            certified=f"{result.certified_ratio:.4f}",
        )
    axes.plot(LIMITS_IN_PRODUCTS, [result.value for result in results], "o-", label="the default")

    costs = np.ones(len(x), int)
    time, rows = timed(lambda: selection.by_k_means(x, budget, costs))
    axes.plot(time / product, objective.value(rows), "s", label="k-means, at its own time")
    at_random = objective.value(selection.at_random(x, budget, costs))
    axes.axhline(at_random, color="grey", linestyle=":", label="at random")
    axes.set(
        xscale="log", xlabel="time limit, in products", title=f"{budget:,} of {title_of(data)}"
    )
    ticks = [0.02, 0.05, 0.1, 0.2, 0.5, 1]
    axes.set_xticks(ticks, map(str, ticks))


@needs_data
def test_time_limits():
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 3.4), layout="constrained")
    left, right = figure.subplots(1, 2)
    plot_time_limits(left, "questions")
    plot_time_limits(right, 130_000)
    left.set_ylabel("value")
    right.legend()
    figure.savefig(PLOT, dpi=90)


@needs_data
@pytest.mark.parametrize("chosen", [300, 1000, 3000])
def test_a_classifier(chosen):
    """Each held-out question gets the topic of its nearest chosen one."""
    arrays = np.load(cases.DATA / "texts" / "questions.npz")
    x = selection.unit_rows(arrays["vectors"].astype(np.float32))
    pairs = np.rec.fromarrays([arrays["source"], arrays["topic"]])
    topics = np.unique(pairs, return_inverse=True)[1]
    methods = selection.PEERS | {
        "quick": lambda rows, *_: selection.solved(rows, chosen, algorithm="quick").selected
    }
    accuracies = {method: [] for method in ("quick", "k-means", "random")}
    for seed in range(N_SPLITS):
        order = np.random.default_rng(seed).permutation(len(x))
        held_out, pool = np.split(order, [round(HELD_OUT_PART * len(x))])
        for method, scores in accuracies.items():
            rows = pool[methods[method](x[pool], chosen, np.ones(len(pool), int))]
            nearest = rows[(x[held_out] @ x[rows].T).argmax(axis=1)]
            scores.append(np.mean(topics[nearest] == topics[held_out]))
    cells = {
        NAMES[method]: f"{np.mean(scores):.1%} ({min(scores):.1%} to {max(scores):.1%})"
        for method, scores in accuracies.items()
    }
    record("A nearest-neighbour classifier", chosen=f"{chosen:,}", **cells)
    assert np.mean(accuracies["quick"]) > np.mean(accuracies["random"])
