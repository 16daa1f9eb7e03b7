"""What the stages ask of a branch and bound."""

import math
from abc import abstractmethod

from gpubsm._search.stage import Method

# The tree's work between two rounds of local search, in stages. It grows with each round that finds
# nothing: doubling for "exact", steadily if a proof looks within reach, and otherwise barely.
_MOST_EXACT_PART = 64
_PROMISING_STEP = 0.2
_MOST_PROMISING_PART = 8
_DOUBTFUL_STEP = 0.02
_MOST_DOUBTFUL_PART = 1
_DOUBTFUL_STALLS = 4  # Up to so many rounds, a doubtful tree gets nothing.


class Branching(Method):
    """Grows a tree of sets, until it has ruled out every better one or found it."""

    @property
    @abstractmethod
    def promising(self) -> bool:
        """Whether a proof looks within reach."""

    @property
    @abstractmethod
    def exhausted(self) -> bool:
        """Whether more search is of no use, as only rounding separates the answer and its bound."""

    @abstractmethod
    def prove(self, work: float, insist: bool) -> None:
        """Go on for about this much work. Unless it `insist`s, it may give up on a slow tree."""

    @abstractmethod
    def prove_if_small(self) -> None:
        """Try for a proof before any local search, if the tree would find the best set sooner."""


def proof_part(n_stalls: int, promising: bool, exact: bool) -> float:
    """Return the tree's work before the next round, as a part of a stage's."""
    if exact:
        return min(1 << n_stalls, _MOST_EXACT_PART)
    if promising:
        return min(_PROMISING_STEP * n_stalls, _MOST_PROMISING_PART)
    if n_stalls > _DOUBTFUL_STALLS:
        return min(_DOUBTFUL_STEP * n_stalls, _MOST_DOUBTFUL_PART)
    return 0.0


def digits_of_sets(n_items: int, n_chosen: int) -> float:
    """Return the decimal digits of the number of sets that a tree would have to tell apart."""
    size = min(n_chosen, n_items // 2)
    ways = math.lgamma(n_items + 1) - math.lgamma(size + 1) - math.lgamma(n_items - size + 1)
    return ways / math.log(10)
