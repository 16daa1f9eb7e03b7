"""What the stages ask of a branch and bound."""

import math
from abc import abstractmethod

from gpubsm._search.stage import Method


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


def digits_of_sets(n_items: int, n_chosen: int) -> float:
    """Return the decimal digits of the number of sets that a tree would have to tell apart."""
    size = min(n_chosen, n_items // 2)
    ways = math.lgamma(n_items + 1) - math.lgamma(size + 1) - math.lgamma(n_items - size + 1)
    return ways / math.log(10)
