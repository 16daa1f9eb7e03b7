"""Each cluster's fair share of a core.

The densest items of a bound crowd into a few poorly served places, and duplicates of one item can
fill a core by themselves. So items are also ranked within their own clusters.
"""

import numpy as np

from gpubsm._support.types import Floats, Ints, Mask


def standings(density: Floats, clusterings: list[Ints], is_chosen: Mask) -> Floats:
    """Return for each item the size of a fairly shared core that would just hold it.

    A clustering has each item's cluster, and an item goes by the one in which it stands best. Half
    of a core is shared equally, and half by the clusters' chosen items. An item with the same
    density as another of its cluster is taken for a duplicate, and gets infinity.
    """
    best = np.full(len(density), np.inf)
    for clusters in clusterings:
        sizes = np.bincount(clusters)
        n_chosen = np.bincount(clusters[is_chosen], minlength=len(sizes))
        shares = (1 / np.count_nonzero(sizes) + n_chosen / max(1, n_chosen.sum())) / 2

        order = np.lexsort((-density, clusters))
        own = clusters[order]
        is_new = np.ones(len(order), bool)
        is_new[1:] = (own[1:] != own[:-1]) | (density[order[1:]] != density[order[:-1]])
        order = order[is_new]
        own = own[is_new]
        ranks = np.arange(len(own)) - np.searchsorted(own, own)
        best[order] = np.minimum(best[order], (ranks + 0.5) / shares[own])
    return best
