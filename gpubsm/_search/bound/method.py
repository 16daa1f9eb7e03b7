"""What the stages ask of a way to bound the optimum."""

from abc import abstractmethod

from gpubsm._search.stage import Method, Search

_TIME_PART = 0.4  # Of the time left under a limit, so that improvement can follow.
_LATER_PART = 0.25  # Of a stage's work, for another go once the best set has improved.


class BoundMethod(Method):
    """Tightens the state's bound without branching."""

    @abstractmethod
    def tighten(self, work: float) -> None:
        """Go on from the last call, for about this much work."""

    @property
    def first_work(self) -> float:
        """The work of the first call."""
        return self.stage_work

    @abstractmethod
    def after_round(self, part: float, improved: bool, is_last: bool) -> None:
        """Follow a counted round of local search, which had this part of a stage's work."""

    @abstractmethod
    def after_extra_round(self, index: int) -> None:
        """Follow a round beyond the counted ones. They are numbered from 1."""


class FullProblemBound(BoundMethod):
    """Works on the full problem, where each call takes several sweeps and so has to be rare."""

    def __init__(self, search: Search) -> None:
        super().__init__(search)
        self.context = search.greedy_context()
        self._aimed_at = self.state.net_value

    @abstractmethod
    def _work_on_bound(self, work: float) -> None:
        """Do what `tighten` says."""

    def tighten(self, work: float) -> None:
        if self.state.satisfied:
            return
        self._aimed_at = self.state.net_value
        with self.clock.share(_TIME_PART):
            self.clock.begin("bound")
            self._work_on_bound(work)
        self.clock.check()

    def after_round(self, part: float, improved: bool, is_last: bool) -> None:
        if is_last and self.state.net_value > self._aimed_at:
            self.tighten(_LATER_PART * self.stage_work)

    def after_extra_round(self, index: int) -> None:
        if is_power_of_two(index) and not self.state.model.costly:
            self.tighten(index * _LATER_PART * self.stage_work)


def is_power_of_two(index: int) -> bool:
    return index.bit_count() == 1
