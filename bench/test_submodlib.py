"""The expressions of docs/submodlib.md have submodlib's own values."""

import inspect

import numpy as np
import pytest

from bench.conftest import record
from tests.submodlib_table import (
    EXPRESSIONS,
    N_CONCEPTS,
    N_ITEMS,
    our_objective,
    random_input,
    random_sets,
)

submodlib = pytest.importorskip("submodlib")

FLOAT32_ERROR = 1e-6  # submodlib keeps its input in float32.
ETAS_AND_NUS = [(1.0, 1.0), (0.6, 1.5), (2.0, 0.4)]


def members(mask):
    return set(np.flatnonzero(mask).tolist())


def their_function(name, mode, data):
    """Build it from those of these arguments that it takes."""
    from submodlib_cpp import ConcaveOverModular

    arguments = {
        "n": N_ITEMS,
        "data_sijs": data.s,
        "num_queries": data.q.shape[1],
        "query_sijs": data.q,
        "num_privates": data.p.shape[1],
        "private_sijs": data.p,
        "magnificationEta": data.eta,
        "queryDiversityEta": data.eta,
        "privacyHardness": data.nu,
        "num_concepts": N_CONCEPTS,
        "cover_set": [members(row) for row in data.a],
        "probs": data.probs.tolist(),
        "concept_weights": data.w.tolist(),
        "query_concepts": members(data.asked),
        "private_concepts": members(data.private),
    }
    if mode:
        arguments["mode"] = getattr(ConcaveOverModular, mode)
    kind = getattr(submodlib, f"{name}Function")
    taken = inspect.signature(kind).parameters
    return kind(**{key: value for key, value in arguments.items() if key in taken})


@pytest.mark.parametrize(("name", "mode"), EXPRESSIONS)
def test_same_values(name, mode):
    ours = []
    theirs = []
    for seed, (eta, nu) in enumerate(ETAS_AND_NUS):
        data = random_input(seed, eta, nu)
        objective = our_objective((name, mode), data)
        function = their_function(name, mode, data)
        for items in random_sets(seed):
            ours.append(objective.value(items))
            theirs.append(function.evaluate(set(items)))
    difference = np.abs(np.subtract(ours, theirs)).max() / max(theirs)
    record(
        "submodlib's query and conditional objectives",
        function=f"{name} {mode}".strip(),
        sets=len(ours),
        largest_difference=f"{difference:.0e}",
    )
    assert difference < FLOAT32_ERROR
