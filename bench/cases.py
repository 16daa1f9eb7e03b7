"""The public coverage cases of `cases.csv`, and HiGHS on them."""

import csv
import os
from pathlib import Path

import numpy as np
import scipy.sparse as sp
from scipy.optimize import Bounds, LinearConstraint, milp
from scipy.sparse.csgraph import shortest_path
from scipy.spatial.distance import cdist

from gpubsm._io.files import open_file
from gpubsm._io.request import Request
from gpubsm._matrices.points import great_circle_km

DATA = Path(os.environ.get("GPUBSM_DATA", Path(__file__).parents[2] / "shared" / "data"))


def listed():
    if not DATA.is_dir():
        return []
    return list(csv.DictReader((DATA / "cases.csv").read_text().splitlines()))


def load(case):
    """The incidence matrix, the weights and the costs."""
    path = DATA / case["file"]
    content = open_file(path, Request())
    if path.parent.name == "graphs":
        nodes, ends = np.unique(
            np.array([content.numbers(0), content.numbers(1)], np.int64), return_inverse=True
        )
        edges = sp.coo_array(
            (np.ones(ends.size // 2), tuple(ends.reshape(2, -1))), (len(nodes),) * 2
        )
        incidence = sp.csr_array((edges + edges.T + sp.eye_array(len(nodes))) > 0)
        return incidence, np.ones(len(nodes)), 9 + np.diff(incidence.indptr)
    if path.parent.name == "places":
        people, *place = (content.numbers(column, signed=True) for column in (2, 3, 4))
        near = great_circle_km(np.column_stack(place)) <= float(case["radius_km"])
        return sp.csr_array(near), people, 1 + people // 100_000
    weights = np.ones(content.incidence.shape[1]) if content.weights is None else content.weights
    return sp.csr_array(content.incidence), weights, content.costs


def highs_items(incidence, weights, costs, budget, seconds):
    n_items, n_targets = incidence.shape
    rows = sp.block_array(
        [[-1.0 * incidence.T, sp.eye_array(n_targets)], [costs[None] * 1.0, None]]
    )
    found = milp(
        -np.r_[np.zeros(n_items), weights],
        constraints=LinearConstraint(rows, ub=np.r_[np.zeros(n_targets), budget]),
        integrality=np.r_[np.ones(n_items), np.zeros(n_targets)],
        bounds=Bounds(0, 1),
        options={"time_limit": seconds, "mip_rel_gap": 0},
    )
    return [] if found.x is None else np.flatnonzero(found.x[:n_items] > 0.5)


def tsplib_points(name):
    lines = (DATA / "pmedian" / name).read_text().splitlines()
    rows = [line.split() for line in lines if line.strip()]
    return np.array([row[1:] for row in rows if row[0].isdigit()], float)


def graph_distances(name):
    """The shortest paths in one of OR-Library's graphs."""
    lines = (DATA / "pmedian" / name).read_text().splitlines()
    graph = np.zeros((int(lines[0].split()[0]),) * 2)
    for u, v, length in np.array(" ".join(lines[1:]).split(), int).reshape(-1, 3):
        graph[u - 1, v - 1] = graph[v - 1, u - 1] = length
    return shortest_path(sp.csr_array(graph))


def medians():
    """The rows of the p-median table, each with its distance matrix."""
    for case in csv.DictReader((DATA / "pmedian" / "cases.csv").read_text().splitlines()):
        if case["file"].endswith(".tsp"):
            points = tsplib_points(case["file"])
            yield case, cdist(points, points)
        else:
            yield case, graph_distances(case["file"])


def cities(stride=1):
    """Latitudes and longitudes, and populations."""
    lines = (DATA / "places" / "cities15000.txt").read_text().splitlines()[::stride]
    table = np.array([[line.split("\t")[column] for column in (4, 5, 14)] for line in lines], float)
    return table[:, :2], table[:, 2]


def highs_median(distances, sites, seconds):
    """The least total distance if it is proven in time, by the usual program."""
    n = len(distances)
    eye, ones = sp.eye_array(n), np.ones((1, n))
    rows = [[-sp.kron(eye, ones.T), sp.eye_array(n * n)], [None, sp.kron(ones, eye)], [ones, None]]
    highest = np.r_[np.zeros(n * n), np.ones(n), sites]
    found = milp(
        np.r_[np.zeros(n), distances.ravel()],
        constraints=LinearConstraint(
            sp.block_array(rows), np.where(highest > 0, highest, -np.inf), highest
        ),
        integrality=np.r_[np.ones(n), np.zeros(n * n)],
        bounds=Bounds(0, 1),
        options={"time_limit": seconds, "mip_rel_gap": 0},
    )
    return found.fun if found.status == 0 else None


def highs_cover(incidence, costs, share, seconds):
    n_items, n_targets = incidence.shape
    rows = sp.block_array(
        [[1.0 * incidence.T, -sp.eye_array(n_targets)], [None, np.ones((1, n_targets))]]
    )
    found = milp(
        np.r_[costs, np.zeros(n_targets)],
        constraints=LinearConstraint(rows, np.r_[np.zeros(n_targets), share * n_targets]),
        integrality=np.r_[np.ones(n_items), np.zeros(n_targets)],
        bounds=Bounds(0, 1),
        options={"time_limit": seconds, "mip_rel_gap": 0},
    )
    return np.inf if found.x is None else found.fun
