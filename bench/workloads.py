"""The seeded benchmark workloads. Each returns a matrix, costs and a budget."""

import numpy as np
from scipy.sparse import csr_array


def costs(n, seed=1):
    return np.random.default_rng(seed).uniform(1, 10, n)


def blob_points(n, dimensions=32, seed=0):
    random = np.random.default_rng(seed)
    centres = random.standard_normal((50, dimensions))
    points = centres[random.integers(50, size=n)] + random.standard_normal((n, dimensions))
    return points.astype(np.float32)


def blobs(n, seed=0):
    points = blob_points(n, seed=seed)
    norms = (points**2).sum(axis=1)
    similarity = np.empty((n, n), np.float32)
    for low in range(0, n, 256):  # In strips, so that building sets no memory peak.
        rows = slice(low, low + 256)
        squared = norms[rows, None] + norms - 2 * points[rows] @ points.T
        similarity[rows] = np.exp(-np.maximum(squared, 0) / 64)
    return similarity


def random_cover(n, low=5, high=59, seed=0):
    random = np.random.default_rng(seed)
    offsets = np.concatenate([[0], random.integers(low, high + 1, n).cumsum()]).astype(np.int32)
    targets = random.integers(n, size=offsets[-1], dtype=np.int32)
    matrix = csr_array((np.ones(len(targets), np.float32), targets, offsets), shape=(n, n))
    matrix.sum_duplicates()
    matrix.data[:] = 1
    return matrix


def workload(name):
    if name == "D":
        return blobs(10_000), costs(10_000), 200
    if name == "S":
        return random_cover(30_000), costs(30_000), 1000
    features = np.random.default_rng(0).gamma(0.3, size=(100_000, 128)).astype(np.float32)
    return features, costs(100_000), 1000


def embeddings(n, seed=0):
    """E(n), like sentence embeddings."""
    random = np.random.default_rng(seed)
    odds = 1 / np.arange(1, 201)
    centres = random.standard_normal((200, 48))[random.choice(200, n, p=odds / odds.sum())]
    points = (centres + random.standard_normal((n, 48))) / np.arange(1, 49) ** 0.3
    x = points.astype(np.float32) @ random.standard_normal((48, 384), np.float32)
    for low in range(0, n, 4096):
        x[low : low + 4096] += 1.5 * random.standard_normal(x[low : low + 4096].shape, np.float32)
    x += 2 * random.standard_normal(384, np.float32)
    return x
