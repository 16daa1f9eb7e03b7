"""`Quota` and its arguments."""

from __future__ import annotations

import math
import numbers
from collections.abc import Hashable, Mapping
from typing import Any, SupportsFloat

import numpy as np

from gpubsm._constraints.aligned_quota import AlignedQuota, Groups
from gpubsm._constraints.base import Constraint, is_missing, item_name
from gpubsm._support.inputs import (
    Labels,
    aligned,
    checked_number,
    checked_vector,
    is_pandas,
    positions,
    series_labels,
    to_host,
)
from gpubsm._support.tolerances import MOST_VALUE
from gpubsm._support.types import NO_ITEMS, Array, BoundLike, ByLabel, Ints, VectorLike

_Bound = float | dict[Hashable, float]  # For all groups, or for each by its name.


class Quota(Constraint):
    """Bound the total amount that is chosen from each group of items.

        at_least <= sum_{i in S and in the group} amount_i <= at_most

    Pass it in the `constraints` of `solve`, `frontier`, `cheapest` or `SubsetSelector.fit`.

    Parameters
    ----------
    groups : array-like, Series or dict, optional
        The name of each item's group. A Series is aligned with the items' names, as costs are. A
        dict maps each group's name to its items, in any form that `include` takes. Those groups
        may overlap, and may leave items out. By default all items form one group.
    at_least, at_most : float, dict or Series, optional
        One bound for every group, or a bound for each group by its name. A group that is not named
        has no such bound. At least one of the two is needed.
    amounts : array-like, Series or dict, optional
        What each item adds to its groups, from 0 up; 1 by default. Whole amounts are compared
        exactly. Others get a relative slack of 1e-12, as costs do.

    Raises
    ------
    ValueError
        If there is no bound, or a bound is negative or contradicts the other. The groups and the
        amounts are checked by the call that gets the quota.

    See Also
    --------
    Conflicts : Pairs of items that must not both be chosen.

    Notes
    -----
    Included items count towards a quota. A lower bound is met even by items that add no value.

    Examples
    --------
    At most one item from each region:

    >>> import gpubsm
    >>> f = gpubsm.Modular({"a": 5, "b": 4, "c": 1})
    >>> one_each = gpubsm.Quota(["north", "north", "south"], at_most=1)
    >>> gpubsm.solve(f, budget=2, constraints=[one_each]).labels
    ['a', 'c']

    A second budget:

    >>> staff = gpubsm.Quota(amounts=[30, 20, 20], at_most=40)
    >>> gpubsm.solve(f, budget=2, constraints=[staff]).value
    5.0
    """

    def __init__(
        self,
        groups: VectorLike | None = None,
        *,
        at_least: BoundLike | None = None,
        at_most: BoundLike | None = None,
        amounts: VectorLike | None = None,
    ) -> None:
        if at_least is None and at_most is None:
            raise ValueError("a Quota needs a bound; pass at_least, at_most or both")
        self._groups = groups
        self._amounts = amounts
        self._at_least = _checked_bound(at_least, "at_least", 0, groups)
        self._at_most = _checked_bound(at_most, "at_most", math.inf, groups)
        self._groups_title = _title(groups)
        self._amounts_title = _title(amounts)
        _check_order(self._at_least, self._at_most)

    def _index(self) -> Labels:
        return series_labels(self._groups, "groups") or series_labels(self._amounts, "amounts")

    def _aligned(self, n_items: int, labels: Labels) -> AlignedQuota:
        groups = _checked_groups(self._groups, n_items, labels)
        amounts = None
        if self._amounts is not None:
            amounts = _checked_amounts(self._amounts, n_items, labels)
        return AlignedQuota(
            groups,
            at_least=_for_each_group(self._at_least, "at_least", 0, groups),
            at_most=_for_each_group(self._at_most, "at_most", math.inf, groups),
            amounts=amounts,
            groups_title=self._groups_title,
            amounts_title=self._amounts_title,
        )


def titled(quota: Quota, *, groups: str | None = None, amounts: str | None = None) -> Quota:
    """Name a quota's columns, as the names of pandas Series would."""
    quota._groups_title = groups
    quota._amounts_title = amounts
    return quota


def _title(column: Any) -> str | None:
    has_name = is_pandas(column, "Series") and column.name is not None
    return str(column.name) if has_name else None


def _checked_amounts(amounts: Any, n_items: int, labels: Labels) -> Array:
    checked = checked_vector(amounts, "amounts", n_items, labels, "item")
    with np.errstate(over="ignore"):
        if not checked.sum(dtype=np.float64) < MOST_VALUE:
            raise ValueError(f"amounts add up to more than {MOST_VALUE:g}; scale them down")
    return checked.astype(np.int64) if checked.dtype.kind == "b" else checked


# The bounds. `absent` is the bound that means none.


def _checked_bound(bound: Any, name: str, absent: float, groups: Any) -> _Bound:
    if not isinstance(bound, Mapping) and not is_pandas(bound, "Series"):
        return _checked_figure(bound, name, absent)
    if groups is None:
        raise ValueError(f"{name} names groups, but the Quota has none; pass groups, or one number")
    by_group = {
        group: _checked_figure(figure, f"{name}[{group!r}]", absent)
        for group, figure in bound.items()
    }
    if len(by_group) < len(bound):
        raise ValueError(f"{name} names a group more than once; give each group one bound")
    return by_group


def _checked_figure(figure: SupportsFloat | None, name: str, absent: float) -> float:
    """Return one bound. An integer stays one, as a float would round a large one."""
    if figure is None or (isinstance(figure, numbers.Real) and figure == absent):
        return absent
    if isinstance(figure, list | tuple) or np.ndim(figure):  # type: ignore[arg-type]
        raise ValueError(f"{name} is a list; pass one number, or a dict by the groups' names")
    number = checked_number(figure, name)
    return int(figure) if isinstance(figure, numbers.Integral) else number


def _check_order(at_least: _Bound, at_most: _Bound) -> None:
    named = [group for bound in (at_least, at_most) if isinstance(bound, dict) for group in bound]
    for group in named or [None]:
        least = _for_group(at_least, group, 0)
        most = _for_group(at_most, group, math.inf)
        if least > most:
            where = f" for the group {group!r}" if named else ""
            raise ValueError(
                f"at_least is {least:.12g}{where}, and at_most is {most:.12g}; raise at_most or "
                "lower at_least"
            )


def _for_group(bound: _Bound, group: Hashable, absent: float) -> float:
    return bound.get(group, absent) if isinstance(bound, dict) else bound


def _for_each_group(bound: _Bound, name: str, absent: float, groups: Groups) -> list[float]:
    known = set(groups.names)
    for group in bound if isinstance(bound, dict) else ():
        if group not in known:
            raise ValueError(
                f"{name} names the group {group!r}, which no item is in; check its spelling and "
                "its type, or drop it"
            )
    return [_for_group(bound, group, absent) for group in groups.names]


# The groups.


def _checked_groups(groups: Any, n_items: int, labels: Labels) -> Groups:
    if groups is None:
        return Groups.of([None], np.zeros(n_items, np.int64), np.arange(n_items), n_items)
    if isinstance(groups, Mapping):
        return _from_members(groups, n_items, labels)
    return _from_column(groups, n_items, labels)


def _from_members(groups: Mapping[Hashable, Any], n_items: int, labels: Labels) -> Groups:
    members: list[Ints] = []
    for name, items in groups.items():
        if isinstance(items, str) or not (np.iterable(items) or isinstance(items, ByLabel)):
            raise ValueError(
                f"groups[{name!r}] is {items!r}, but a dict maps each group to a list of its "
                "items; to name each item's group, pass a list or a Series"
            )
        members.append(positions(items, f"groups[{name!r}]", n_items, labels, warn=True))
    numbers = np.repeat(np.arange(len(members)), [len(items) for items in members])
    return Groups.of(list(groups), numbers, np.concatenate([NO_ITEMS, *members]), n_items)


def _from_column(groups: Any, n_items: int, labels: Labels) -> Groups:
    column = aligned(groups, "groups", labels, "item")
    if not isinstance(column, list | tuple):  # NumPy would turn a list's numbers into strings.
        column = to_host(column)
        column = list(column) if column.dtype.kind in "mM" else column.tolist()
    if not isinstance(column, list | tuple) or len(column) != n_items:
        raise ValueError(f"groups must name a group for each of the {n_items} items; pass a column")

    number_of: dict[Hashable, int] = {}
    try:
        numbers = [number_of.setdefault(name, len(number_of)) for name in column]
    except TypeError:
        raise ValueError(
            "groups holds lists; pass one name for each item, or a dict from each group's name to "
            "its items"
        ) from None
    for name, number in number_of.items():
        if is_missing(name):
            item = item_name(numbers.index(number), labels)
            raise ValueError(
                f"groups has no name for item {item}; fill it in, or pass a dict from each "
                "group's name to its items, which may leave some out"
            )
    return Groups.of(list(number_of), np.array(numbers, np.int64), np.arange(n_items), n_items)
