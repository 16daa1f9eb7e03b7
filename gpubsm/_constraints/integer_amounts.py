"""Turn a quota's amounts and bounds into integers, so that rounding never decides what obeys it."""

import math
from fractions import Fraction
from typing import Any

import numpy as np

from gpubsm._constraints.base import Inequalities
from gpubsm._support.inputs import all_whole
from gpubsm._support.tolerances import BUDGET_SLACK, EXACT_BUDGET_SLACK
from gpubsm._support.types import Array, Floats, Ints

_BITS = 62  # The total of a group's amounts stays below two to this power, so no sum overflows.


def integer_inequalities(
    members: Any, amounts: Array, bounds: list[float], is_lower: bool
) -> Inequalities:
    """Return one inequality for each row of `members`, a CSR array of (groups, items).

    Whole amounts stay as they are. Others are scaled up, and rounded to the safe side.
    """
    from scipy.sparse import csr_array

    groups = np.repeat(np.arange(len(bounds)), np.diff(members.indptr))
    entries = amounts[members.indices]
    # An amount that is far beyond its bound breaks or meets it alone, whatever its size.
    clipped = np.minimum(entries.astype(np.float64), _ample(np.array(bounds, np.float64))[groups])
    totals = np.bincount(groups, clipped, len(bounds)).astype(np.float64)

    if all_whole(amounts) and totals.max(initial=0) < 2**_BITS:
        integers = np.where(clipped < entries, np.ceil(clipped), 0).astype(np.int64)
        integers[clipped >= entries] = entries[clipped >= entries]
        whole_bounds = {bound: _whole_bound(bound, is_lower) for bound in set(bounds)}
        limits = np.array([whole_bounds[bound] for bound in bounds], np.int64)
    elif amounts.dtype.kind == "f" and np.isfinite(totals).all():
        integers, limits = _scaled(clipped, groups, totals, np.array(bounds, np.float64), is_lower)
    else:
        raise ValueError(
            f"a group's amounts add up to {totals.max():.3g}; to compare exactly, scale them and "
            f"their bounds below 2**{_BITS}"
        )

    sign = -1 if is_lower else 1
    by_group = csr_array(
        (sign * integers, members.indices, members.indptr), members.shape, copy=True
    )
    by_group.eliminate_zeros()
    return Inequalities(amounts=by_group.T, capacities=sign * limits)


def _ample(bounds: Floats) -> Floats:
    """Return an amount for each bound that exceeds it by more than any slack."""
    with np.errstate(over="ignore"):
        return np.where(bounds > 0, 2 * bounds, 1.0)


def _whole_bound(bound: float, is_lower: bool) -> int:
    """Round a bound on whole amounts. A fractional one gets the slack of a budget."""
    exact = Fraction(min(bound, 2**_BITS))
    if is_lower:
        return max(math.ceil(exact * (1 - EXACT_BUDGET_SLACK)), math.floor(exact))
    return min(math.floor(exact * (1 + EXACT_BUDGET_SLACK)), math.ceil(exact))


def _scaled(
    entries: Floats, groups: Ints, totals: Floats, bounds: Floats, is_lower: bool
) -> tuple[Ints, Ints]:
    """Scale each group so that its total and its bound just fit."""
    _, exponents = np.frexp(np.maximum(totals, bounds))
    scales = _BITS - exponents
    scaled_entries = np.ldexp(entries, scales[groups])
    scaled_bounds = np.ldexp(bounds, scales)
    if is_lower:
        integers = np.floor(scaled_entries)
        limits = np.ceil(scaled_bounds * (1 - BUDGET_SLACK))
    else:
        integers = np.maximum(np.ceil(scaled_entries), entries > 0)
        limits = np.floor(scaled_bounds * (1 + BUDGET_SLACK))
    return integers.astype(np.int64), limits.astype(np.int64)
