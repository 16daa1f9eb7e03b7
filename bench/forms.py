"""Every objective and mixture in every input form, on seeded data of about 10,000 items."""

import functools

import numpy as np
from scipy.spatial.distance import cdist

import gpubsm
from bench import workloads
from gpubsm import Coverage, FacilityLocation, FeatureBased
from tests.cases import RootOfSums

N_ITEMS = 10_000


@functools.cache
def similarities():
    matrix = workloads.blobs(N_ITEMS)
    return np.maximum(matrix, matrix.T)


@functools.cache
def embeddings():
    return workloads.embeddings(N_ITEMS)


@functools.cache
def places():
    """Towns of uneven size in the unit square."""
    random = np.random.default_rng(0)
    odds = 1 / np.arange(1, 61)
    town = random.choice(60, N_ITEMS, p=odds / odds.sum())
    return random.random((60, 2))[town] + 0.03 * random.standard_normal((N_ITEMS, 2))


@functools.cache
def distances():
    return cdist(places(), places()).astype(np.float32)


@functools.cache
def dense_amounts():
    return np.random.default_rng(0).gamma(0.3, size=(N_ITEMS, 256)).astype(np.float32)


@functools.cache
def sparse_amounts():
    matrix = workloads.random_cover(N_ITEMS)
    matrix.data = np.random.default_rng(0).random(matrix.nnz, np.float32)
    return matrix


def quality():
    return gpubsm.Modular(np.random.default_rng(0).random(N_ITEMS))


def sets():
    matrix = sparse_amounts()
    return [set(row.tolist()) for row in np.split(matrix.indices, matrix.indptr[1:-1])]


def function():
    """The root of a sum. It is quick, so that the grid times gpubsm and not the function."""
    amounts = np.random.default_rng(0).random(N_ITEMS).tolist()

    def root_of_sum(items):
        return sum(map(amounts.__getitem__, items)) ** 0.5

    return gpubsm.SetFunction(root_of_sum, N_ITEMS)


def chunked_embeddings():
    import dask.array

    return dask.array.from_array(embeddings(), chunks=(2500, -1))


def from_features(**options):
    return lambda: FacilityLocation.from_features(embeddings() / 8, **options)


def feature_based(amounts, concave):
    return lambda: FeatureBased(amounts(), concave=concave)


FORMS = {
    "facility, dense": lambda: FacilityLocation(similarities()),
    "facility, sparse": lambda: FacilityLocation(sparse_amounts()),
    "facility, distances": lambda: FacilityLocation.from_distances(distances()),
    "facility, points": lambda: FacilityLocation.from_points(places()),
    "facility, degrees": lambda: FacilityLocation.from_points(40 * places(), metric="haversine"),
    "facility, cosine": from_features(),
    "facility, dot": from_features(metric="dot"),
    "facility, rbf": from_features(metric="rbf"),
    "facility, euclidean": from_features(metric="euclidean"),
    "facility, neighbours": from_features(n_neighbors=20),
    "facility, Dask array": lambda: FacilityLocation.from_features(chunked_embeddings()),
    "coverage, dense": lambda: Coverage(distances() < 0.005),
    "coverage, sparse": lambda: Coverage(sparse_amounts()),
    "coverage, sets": lambda: Coverage.from_sets(sets()),
    "coverage, graph": lambda: Coverage.from_graph(
        np.random.default_rng(0).integers(N_ITEMS, size=(4 * N_ITEMS, 2))
    ),
    "coverage, distances": lambda: Coverage.from_distances(distances(), radius=0.01),
    "coverage, points": lambda: Coverage.from_points(places(), radius=0.01),
    "coverage, wide points": lambda: Coverage.from_points(embeddings(), radius=70),
    "probabilistic, dense": lambda: gpubsm.ProbabilisticCoverage(np.tanh(dense_amounts() / 100)),
    "probabilistic, sparse": lambda: gpubsm.ProbabilisticCoverage(sparse_amounts()),
    "sqrt, dense": feature_based(dense_amounts, "sqrt"),
    "sqrt, sparse": feature_based(sparse_amounts, "sqrt"),
    "log1p, dense": feature_based(dense_amounts, "log1p"),
    "log1p, sparse": feature_based(sparse_amounts, "log1p"),
    "sigmoid, dense": feature_based(dense_amounts, "sigmoid"),
    "sigmoid, sparse": feature_based(sparse_amounts, "sigmoid"),
    "saturated, dense": lambda: gpubsm.SaturatedCoverage(dense_amounts(), caps=np.arange(256) * 4),
    "saturated, sparse": lambda: gpubsm.SaturatedCoverage(sparse_amounts(), caps=1.5),
    "modular": quality,
    "cut, dense": lambda: gpubsm.GraphCut(similarities()),
    "cut, sparse": lambda: gpubsm.GraphCut(sparse_amounts() + sparse_amounts().T),
    "determinant": lambda: gpubsm.LogDeterminant(similarities()),
    "cosine + modular": lambda: from_features()() + quality(),
    "dense facility + cut": lambda: (
        FacilityLocation(similarities()) + 1e-3 * gpubsm.GraphCut(similarities())
    ),
    "sparse coverage + sqrt": lambda: Coverage(sparse_amounts()) + FeatureBased(dense_amounts()),
    "function": function,
    "subclass": lambda: RootOfSums(dense_amounts()),
}
