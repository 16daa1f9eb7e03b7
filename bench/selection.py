"""Choose among large embeddings: by our two stages, by k-means and at random."""

import numpy as np

import gpubsm
from bench import cases, workloads

WARM_UP_ROWS = 3300  # Enough to start from floors, so that the same code is loaded.
FAISS_ROUNDS = 25  # Its default.
FAISS_ROUNDS_IF_HUGE = 5  # The default would take a quarter of a product, or over 15 minutes.
HUGE_ROWS = 500_000


def rows_of(data):
    """Return the embeddings and their tokens, for "questions" or for a number of rows of E(n)."""
    if data != "questions":
        return workloads.embeddings(data), None
    arrays = np.load(cases.DATA / "texts" / "questions.npz")
    return arrays["vectors"].astype(np.float32), arrays["tokens"].astype(int)


def unit_rows(x):
    return x / np.sqrt(np.einsum("ij,ij->i", x, x))[:, None]


def within_budget(rows, budget, costs):
    return rows[costs[rows].cumsum() <= budget]


def by_k_means(x, budget, costs):
    """The row nearest to each of faiss's centres. It has as many as the mean cost pays for."""
    import faiss

    unit = unit_rows(x)
    rounds = FAISS_ROUNDS_IF_HUGE if len(x) >= HUGE_ROWS else FAISS_ROUNDS
    n_centres = round(budget / costs.mean())
    means = faiss.Kmeans(
        x.shape[1], n_centres, niter=rounds, spherical=True, min_points_per_centroid=1
    )
    means.train(unit)
    _, nearest = faiss.knn(means.centroids, unit, 1, metric=faiss.METRIC_INNER_PRODUCT)
    rows = np.random.default_rng(0).permutation(np.unique(nearest))
    return within_budget(rows, budget, costs)


def at_random(x, budget, costs):
    return within_budget(np.random.default_rng(0).permutation(len(x)), budget, costs)


PEERS = {"k-means": by_k_means, "random": at_random}


def solved(x, budget, costs=None, **options):
    return gpubsm.solve(gpubsm.FacilityLocation.from_features(x), budget, costs, **options)


def warm_up(x):
    solved(x[:WARM_UP_ROWS], 30, algorithm="quick")
    solved(x[:WARM_UP_ROWS], 100, gap=0.005)
