"""What a problem asks of a constraint."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterable, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from gpubsm._support.inputs import Labels
from gpubsm._support.types import Ints


class Inequalities(NamedTuple):
    """Whole amounts that may add up to at most their capacities. Lower bounds are negated."""

    amounts: Any  # A SciPy sparse array of (items, inequalities).
    capacities: Ints


class AlignedConstraint(ABC):
    """A constraint whose items are known by their positions in one objective.

    Only its `inequalities` are rounded. Its methods go by the caller's own numbers.
    """

    description: str  # Such as "at most 2 in each of 5 groups".
    has_lower_bound = False
    inequalities: Inequalities  # The constraint as the search sees it.

    @abstractmethod
    def excess(self, items: Ints) -> str | None:
        """Describe an upper bound that these items break, if there is one."""

    def shortage(self, items: Ints) -> str | None:
        """Describe a lower bound that these items miss, if there is one."""
        return None

    @abstractmethod
    def report(self, selected: Ints, others: Ints) -> dict[str, Any]:
        """Return plain data on how a set uses it. The `others` were allowed, but not chosen."""


class Constraint(ABC):
    """The base of `Quota` and `Conflicts`. It may serve any number of calls."""

    @abstractmethod
    def _index(self) -> Labels:
        """Return the labels that its pandas data gives the items, if it has any."""

    @abstractmethod
    def _aligned(self, n_items: int, labels: Labels) -> AlignedConstraint:
        """Check it against an objective's items."""


ConstraintsLike: TypeAlias = Constraint | Iterable[Constraint] | None


def listed_constraints(constraints: Any) -> list[Constraint]:
    """Return the argument `constraints` as a list."""
    if constraints is None:
        return []
    is_collection = np.iterable(constraints) and not isinstance(constraints, str | dict)
    listed = list(constraints) if is_collection else [constraints]
    for constraint in listed:
        if not isinstance(constraint, Constraint):
            raise TypeError(
                f"constraints holds a {type(constraint).__name__}; pass a list of gpubsm.Quota and "
                "gpubsm.Conflicts"
            )
    return listed


def item_name(item: int, labels: Sequence[Hashable] | None) -> str:
    """Return an item's label or position, for a message."""
    return repr(item if labels is None else labels[item])


def is_missing(name: Any) -> bool:
    """Say whether a name is None, or a marker such as NaN that does not equal itself."""
    try:
        return name is None or bool(name != name)
    except TypeError:  # pandas' NA has no truth value.
        return True
