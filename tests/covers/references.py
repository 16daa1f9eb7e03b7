"""Covering programs by HiGHS, in their usual form."""

import numpy as np
import scipy.sparse as sp
from scipy.optimize import Bounds, LinearConstraint, milp


def _solved(entries, caps, objective, last_row, lowest, highest, whole):
    """The variables are the items, and then what each target gets up to its cap."""
    n_items, n_targets = entries.shape
    served = sp.hstack([sp.csr_array(entries.T, dtype=float), -sp.eye_array(n_targets)])
    return milp(
        objective,
        constraints=[LinearConstraint(served, lb=0), LinearConstraint(last_row, lowest, highest)],
        integrality=np.r_[np.full(n_items, whole), np.zeros(n_targets)],
        bounds=Bounds(0, np.r_[np.ones(n_items), np.broadcast_to(caps, n_targets)]),
        options={"mip_rel_gap": 0},
    ).fun


def least_cost_by_highs(entries, costs, caps=1, share=1, whole=True):
    n_items, n_targets = entries.shape
    goal = share * np.minimum(entries.sum(axis=0), caps).sum() * (1 - 1e-12)
    value = np.r_[np.zeros(n_items), np.ones(n_targets)]
    return _solved(entries, caps, np.r_[costs, np.zeros(n_targets)], value, goal, np.inf, whole)


def best_value_by_highs(entries, costs, budget, caps=1, weights=1, whole=True):
    n_items, n_targets = entries.shape
    value = np.r_[np.zeros(n_items), np.broadcast_to(weights, n_targets)]
    return -_solved(entries, caps, -value, np.r_[costs, np.zeros(n_targets)], 0, budget, whole)
