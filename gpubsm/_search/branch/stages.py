"""The stages that try to prove the best set optimal, and the choice of their method."""

from dataclasses import dataclass

from gpubsm._search.branch.lagrangian import LagrangianBranching
from gpubsm._search.branch.marginal import MarginalBranching
from gpubsm._search.branch.method import Branching
from gpubsm._search.stage import Search, Stage, first_supported

METHODS: tuple[type[Branching], ...] = (LagrangianBranching, MarginalBranching)


def branching_method(search: Search) -> Branching:
    return first_supported(METHODS, search)


class ProveIfSmall(Stage):
    """Branch at once on a small problem. Each method has its own measure of what is small."""

    def supports(self, search: Search) -> bool:
        return search.is_open and not search.state.model.costly

    def run(self, search: Search) -> None:
        branching_method(search).prove_if_small()


@dataclass(frozen=True)
class Prove(Stage):
    """Branch for up to so many times a stage's work, while a proof looks within reach."""

    work: float

    def supports(self, search: Search) -> bool:
        if not search.is_open or search.state.model.costly:
            return False
        return branching_method(search).promising

    def run(self, search: Search) -> None:
        method = branching_method(search)
        method.prove(self.work * method.stage_work, insist=False)
