"""What the stages ask of a local search."""

from abc import abstractmethod
from typing import NamedTuple

from gpubsm._search.stage import Method

CHAINS = 2  # In a counted round. It is fixed, so that the answer does not depend on the machine.

_FIRST_EXTRA_PART = 0.4
_ROUNDS_PER_GROWTH = 8


class Round(NamedTuple):
    """One round of simulated annealing (Kirkpatrick, Gelatt and Vecchi, 1983) from the best set."""

    part: float  # Of a stage's work.
    breadth: int  # A factor on the number of items that it tries.
    temperature: float  # At first, as a part of what a chosen item is worth.
    explores: bool = False  # A chain answers with what it finds, even if its start was better.


class LocalSearch(Method):
    """Looks for better sets near the best one. Easy cases end after the short first rounds."""

    rounds: tuple[Round, ...]  # The counted ones.

    @abstractmethod
    def run_round(self, plan: Round) -> None:
        """Run a counted round, and offer what it finds."""

    @abstractmethod
    def extra_round(self, index: int) -> None:
        """Run a round beyond the counted ones. They are numbered from 1, and vary."""

    def round_pays(self, index: int, closed: float) -> bool:
        """Say whether a round is worth its work, if the last closed this part of the gap."""
        return True


def extra_part(index: int) -> float:
    """Return an extra round's part of a stage. Longer rounds cool more slowly, and find more."""
    return _FIRST_EXTRA_PART * (1 + index // _ROUNDS_PER_GROWTH)
