"""The stage that bounds the optimum, and the choice of its method."""

from gpubsm._search.bound.array_descent import ArrayDescent
from gpubsm._search.bound.charges import descend_within_limits, tighten_within_limits
from gpubsm._search.bound.lagrangian import LagrangianBound
from gpubsm._search.bound.method import BoundMethod
from gpubsm._search.bound.prefixes import PrefixBound
from gpubsm._search.stage import Search, Stage, first_supported, method_of

METHODS: tuple[type[BoundMethod], ...] = (LagrangianBound, ArrayDescent, PrefixBound)


def bound_method(search: Search) -> BoundMethod:
    return first_supported(METHODS, search)


class ChargeLimits(Stage):
    """Make greedy's bounds heed the limits, and so learn what each limit is worth."""

    def supports(self, search: Search) -> bool:
        if not (search.problem.limits and search.greedy_finished and search.is_open):
            return False
        return not LagrangianBound.supports(search)  # That finds its own multipliers.

    def run(self, search: Search) -> None:
        search.clock.begin("bound")
        overestimates = search.greedy_context().overestimates
        if not tighten_within_limits(search.state, overestimates):
            for overestimate in overestimates:
                descend_within_limits(search.state, overestimate)


class Bound(Stage):
    """Tighten the bound. That also shows which items are promising, and which are hopeless."""

    def supports(self, search: Search) -> bool:
        return search.is_open

    def run(self, search: Search) -> None:
        method = bound_method(search)
        method.tighten(method.first_work)


class BoundOtherBudgets(Stage):
    """Leave the root's bound as `state.linear`, which also says what other budgets can reach."""

    def supports(self, search: Search) -> bool:
        bound = search.find(LagrangianBound)
        return bound is not None and bound.root.is_complete  # Otherwise its sweeps have done so.

    def run(self, search: Search) -> None:
        method_of(LagrangianBound, search).bound_all_items()
