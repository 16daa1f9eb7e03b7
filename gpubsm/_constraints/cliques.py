"""Cover pairs of conflicting items by cliques, of which a set can hold at most one item each.

Half of every item obeys all pairs, but not a clique of three. So cliques give tighter bounds
(Padberg, 1973), and fewer limits too.
"""

from typing import Any

import numpy as np

from gpubsm._support.types import Ints

# Beyond these, pairs stay as they are. Work is counted in the items of the sets that are compared.
_MOST_PAIRS = 400_000
_MOST_WORK = 2e7
_CLIQUE_WORK = 400  # Beside those, for each clique.
# So do many pairs that are spread too thinly to form many cliques.
_FEW_PAIRS = 20_000
_LEAST_PAIRS_PER_ITEM = 2


def clique_cover(pairs: Ints, n_items: int) -> Any:
    """Return a sparse array of (items, cliques), in which every pair shares some clique."""
    from scipy.sparse import csc_array

    cliques: list[list[int]] = []
    is_thin = _FEW_PAIRS < len(pairs) < _LEAST_PAIRS_PER_ITEM * len(np.unique(pairs))
    if len(pairs) <= _MOST_PAIRS and not is_thin:
        cliques, pairs = _grown_cliques(pairs)
    sizes = np.append([len(clique) for clique in cliques], np.full(len(pairs), 2)).astype(np.int64)
    in_cliques = np.array([item for clique in cliques for item in clique], np.int64)
    items = np.append(in_cliques, pairs)
    offsets = np.append(0, sizes.cumsum())
    return csc_array((np.ones(len(items), np.int64), items, offsets), (n_items, len(sizes)))


def _grown_cliques(pairs: Ints) -> tuple[list[list[int]], Ints]:
    """Grow a clique from each pair that none covers yet. Return those, and the pairs left over."""
    neighbours: dict[int, set[int]] = {}
    for first, second in pairs.tolist():
        neighbours.setdefault(first, set()).add(second)
        neighbours.setdefault(second, set()).add(first)
    uncovered = {item: others.copy() for item, others in neighbours.items()}

    cliques = []
    work = 0
    for item, others in uncovered.items():
        while others and work < _MOST_WORK:
            clique = [item]
            common = neighbours[item]
            while common:
                work += len(common)
                preferred = common & others  # Each of these covers a further pair.
                newcomer = min(preferred or common)
                clique.append(newcomer)
                common = common & neighbours[newcomer]
            for member in clique:
                uncovered[member].difference_update(clique)
            work += _CLIQUE_WORK + len(clique) ** 2
            cliques.append(clique)

    left = [(item, other) for item, others in uncovered.items() for other in others if item < other]
    return cliques, np.array(left, np.int64).reshape(-1, 2)
