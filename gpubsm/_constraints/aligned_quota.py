"""A quota on one objective's items: its inequalities, its checks and its report."""

from __future__ import annotations

import math
from collections.abc import Hashable
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from gpubsm._constraints.base import AlignedConstraint, Inequalities
from gpubsm._constraints.integer_amounts import integer_inequalities
from gpubsm._support.inputs import all_whole
from gpubsm._support.tolerances import BUDGET_SLACK, GATE_AMOUNT_SLACK
from gpubsm._support.types import Array, Ints


class Groups(NamedTuple):
    """The groups of a quota."""

    names: list[Hashable]  # A quota on all items has one group, whose name is None.
    members: Any  # A boolean CSR array of (groups, items).

    @classmethod
    def of(cls, names: list[Hashable], numbers: Ints, items: Ints, n_items: int) -> Groups:
        """Return the groups in which each of `items` belongs to the group of that number."""
        from scipy.sparse import csr_array

        marks = np.ones(len(items), bool)
        return cls(names, csr_array((marks, (numbers, items)), (len(names), n_items)))


class AlignedQuota(AlignedConstraint):
    """Each group has both bounds, which are 0 and infinity where none was given."""

    def __init__(
        self,
        groups: Groups,
        *,
        at_least: list[float],
        at_most: list[float],
        amounts: Array | None,
        groups_title: str | None,
        amounts_title: str | None,
    ) -> None:
        self.names = groups.names
        self.members = groups.members
        self.at_least = at_least
        self.at_most = at_most
        self.amounts = np.ones(self.members.shape[1], np.int64) if amounts is None else amounts
        self.groups_title = None if self.names == [None] else groups_title or "group"
        self.amounts_title = None if amounts is None else amounts_title or "amount"
        self.has_lower_bound = any(at_least)
        self.description = self._describe()
        self._by_item = self.members.T.tocsr()
        self._is_whole = all_whole(self.amounts)
        self.inequalities = self._both_inequalities()

    def excess(self, items: Ints) -> str | None:
        for group, use in enumerate(self._uses(items)):
            most = self.at_most[group]
            if use > most and self._is_beyond(use, most):
                return f"{self._phrase(use, group)}, where at most {most:,.12g} may be chosen"
        return None

    def shortage(self, items: Ints) -> str | None:
        for group, use in enumerate(self._uses(items)):
            least = self.at_least[group]
            if use < least and self._is_beyond(use, least):
                return f"{self._phrase(use, group)}, where at least {least:,.12g} must be chosen"
        return None

    def report(self, selected: Ints, others: Ints) -> dict[str, Any]:
        smallest_chosen = self._smallest_amounts(selected)
        smallest_other = self._smallest_amounts(others)
        groups = []
        for group, use in enumerate(self._uses(selected)):
            least = self.at_least[group]
            most = self.at_most[group]
            # A bound is reached once no further item would fit, or no chosen one could go.
            with_one_more = use + smallest_other[group]
            has_more = with_one_more < math.inf
            next_is_too_much = has_more and with_one_more > most * (1 + BUDGET_SLACK)
            is_full = use >= most or next_is_too_much
            is_bare = least > 0 and use - smallest_chosen[group] < least * (1 - BUDGET_SLACK)
            groups.append(
                {
                    "group": self.names[group],
                    "use": use,
                    "at_least": least or None,
                    "at_most": most if most < math.inf else None,
                    "at_limit": bool(is_full or is_bare),
                }
            )
        rows = self._by_item[selected]
        return {
            "kind": "quota",
            "description": self.description,
            "groups_title": self.groups_title,
            "amounts_title": self.amounts_title,
            "groups": groups,
            "selected_groups": [
                row.tolist() for row in np.split(rows.indices, rows.indptr[1:])[:-1]
            ],
            "selected_amounts": self.amounts[selected].tolist(),
        }

    def _both_inequalities(self) -> Inequalities:
        from scipy.sparse import hstack

        upper = self._inequalities_for(self.at_most, is_lower=False)
        lower = self._inequalities_for(self.at_least, is_lower=True)
        return Inequalities(
            amounts=hstack([upper.amounts, lower.amounts]),
            capacities=np.append(upper.capacities, lower.capacities),
        )

    def _inequalities_for(self, bounds: list[float], is_lower: bool) -> Inequalities:
        absent = 0 if is_lower else math.inf
        groups = [group for group, bound in enumerate(bounds) if bound != absent]
        members = self.members[np.array(groups, np.int64)]
        return integer_inequalities(
            members, self.amounts, [bounds[group] for group in groups], is_lower
        )

    def _uses(self, items: Ints) -> list[float]:
        """Return each group's total amount. That of whole amounts is exact."""
        rows = self._by_item[items]
        amounts = np.repeat(self.amounts[items], np.diff(rows.indptr))
        by_group: list[list[float]] = [[] for _ in self.names]
        for group, amount in zip(rows.indices.tolist(), amounts.tolist(), strict=True):
            by_group[group].append(int(amount) if self._is_whole else amount)
        return [sum(part) if self._is_whole else math.fsum(part) for part in by_group]

    def _is_beyond(self, use: float, bound: float) -> bool:
        """Say whether a use on the wrong side of a bound is further from it than the slack."""
        distance = abs(Fraction(use) - Fraction(bound))
        is_exact = self._is_whole and self.amounts.dtype.kind != "f"
        return distance > GATE_AMOUNT_SLACK * bound or (is_exact and distance >= 1)

    def _smallest_amounts(self, items: Ints) -> list[float]:
        """Return each group's least amount above 0 among these items, or infinity."""
        items = items[self.amounts[items] > 0]
        rows = self._by_item[items]
        smallest = np.full(len(self.names), np.inf)
        np.minimum.at(smallest, rows.indices, np.repeat(self.amounts[items], np.diff(rows.indptr)))
        return list(smallest.tolist())

    # Words for messages.

    def _phrase(self, use: float, group: int) -> str:
        """Return words such as "3 items in region 'north'"."""
        figure = f"{use:,.12g}"
        if self.amounts_title:
            return f"a total {self.amounts_title} of {figure}{self._place(group)}"
        return f"{figure} {'item' if use == 1 else 'items'}{self._place(group)}"

    def _place(self, group: int) -> str:
        return f" in {self.groups_title} {self.names[group]!r}" if self.groups_title else ""

    def _describe(self) -> str:
        ranges = set(zip(self.at_least, self.at_most, strict=True))
        if len(ranges) != 1:
            total = f" on the total {self.amounts_title}" if self.amounts_title else ""
            return f"the quota{total} for each {self.groups_title}"
        text = _range_in_words(*ranges.pop())
        if self.amounts_title:
            text = f"a total {self.amounts_title} of {text}"
        elif not self.groups_title:
            text = f"a count of {text}"
        if len(self.names) == 1:
            return text + self._place(0)
        by_what = "" if self.groups_title == "group" else f" by {self.groups_title}"
        return f"{text} in each of {len(self.names):,} groups{by_what}"


def _range_in_words(at_least: float, at_most: float) -> str:
    """Return words such as "at most 3" or "exactly 2"."""
    if at_most == math.inf:
        return f"at least {at_least:,.12g}"
    if not at_least:
        return f"at most {at_most:,.12g}"
    if at_least == at_most:
        return f"exactly {at_most:,.12g}"
    return f"{at_least:,.12g} to {at_most:,.12g}"
