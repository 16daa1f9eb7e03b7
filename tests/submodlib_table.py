"""The expressions of docs/submodlib.md, and random input under the names that they use."""

import re
from pathlib import Path
from types import SimpleNamespace

import numpy as np

import gpubsm

PAGE = Path(__file__).parents[1] / "docs" / "submodlib.md"
ROW = re.compile(r"^\| `([A-Z]\w+)`(?:, mode `(\w+)`)? \| `(.+)` \|$", re.MULTILINE)

# By submodlib's name of the function, and its mode or "".
EXPRESSIONS = {
    (name, mode): expression
    for name, mode, expression in ROW.findall(PAGE.read_text(encoding="utf-8"))
}

N_ITEMS = 14
N_CONCEPTS = 20


def random_input(seed, eta, nu):
    random = np.random.default_rng(seed)
    s = random.random((N_ITEMS, N_ITEMS))
    return SimpleNamespace(
        s=(s + s.T) / 2,
        q=random.random((N_ITEMS, 3)),
        p=random.random((N_ITEMS, 2)) / 2,
        eta=eta,
        nu=nu,
        a=random.random((N_ITEMS, N_CONCEPTS)) < 0.2,
        probs=random.random((N_ITEMS, N_CONCEPTS)) / 2,
        w=random.uniform(0.5, 3, N_CONCEPTS),
        asked=random.random(N_CONCEPTS) < 0.6,
        private=random.random(N_CONCEPTS) < 0.3,
    )


def random_sets(seed):
    """Return a set of each size, from the empty one up."""
    random = np.random.default_rng(seed)
    return [random.permutation(N_ITEMS)[:size].tolist() for size in range(N_ITEMS + 1)]


def our_objective(key, data):
    public = {name: getattr(gpubsm, name) for name in gpubsm.__all__}
    return eval(EXPRESSIONS[key], {"np": np} | public | vars(data))
