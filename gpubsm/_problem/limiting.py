"""Turn the caller's constraints into the limits of one problem."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gpubsm._constraints.base import AlignedConstraint, listed_constraints
from gpubsm._models.limits import Limits
from gpubsm._support.inputs import Labels
from gpubsm._support.types import Ints, Mask


def aligned_constraints(
    constraints: Any, n_items: int, labels: Labels
) -> tuple[list[AlignedConstraint], Labels]:
    """Check the argument `constraints`, and return it with the items' labels.

    Items without labels get those of the first pandas column, so that the others align with it.
    """
    listed = listed_constraints(constraints)
    for constraint in listed:
        if labels is None:
            labels = constraint._index()
            if labels is not None and len(labels) != n_items:
                labels = None  # The constraint itself says what is wrong with its length.
    return [constraint._aligned(n_items, labels) for constraint in listed], labels


def limits_beside(
    include: Ints, constraints: Sequence[AlignedConstraint], eligible: Mask
) -> tuple[Limits | None, Mask]:
    """Return the limits on what joins the included items, and the eligible items that can.

    No other item has any amounts in those limits.
    """
    if not constraints:
        return None, eligible
    from scipy.sparse import hstack

    parts = [constraint.inequalities for constraint in constraints]
    amounts = hstack([part.amounts for part in parts], format="csr", dtype=np.int64)
    capacities = np.concatenate([part.capacities for part in parts])
    capacities -= amounts[include].sum(axis=0)
    sources = np.repeat(np.arange(len(parts)), [len(part.capacities) for part in parts])

    owners = np.repeat(np.arange(len(eligible)), np.diff(amounts.indptr))
    too_large = amounts.data > np.maximum(capacities, 0)[amounts.indices]
    can_join = eligible.copy()
    can_join[owners[too_large]] = False
    amounts.data = np.where(can_join[owners], amounts.data, 0)
    amounts.eliminate_zeros()
    return Limits.of(amounts, capacities, sources), can_join
