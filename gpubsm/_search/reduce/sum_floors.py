"""The floors of all the terms of an objective."""

import numpy as np

from gpubsm._matrices.similarities import Similarities
from gpubsm._models.column_sum import ColumnSum, Term
from gpubsm._models.curves import MAX
from gpubsm._models.states import Workspace
from gpubsm._search.reduce.floors import Floors, Shortfall
from gpubsm._search.reduce.kept import KeptEntries
from gpubsm._support.threads import ThreadPool
from gpubsm._support.types import NO_ITEMS, Floats, Ints

BYTES_PER_ENTRY = 32  # With the copies that the search makes.


class SumFloors:
    """A `Floors` for each term, all of which hold the same items.

    Its methods do for all terms what those of `Floors` do for one. Targets go by their number in
    the whole sum.
    """

    def __init__(
        self, objective: ColumnSum, workspace: Workspace, thread_pool: ThreadPool, *, precise: bool
    ) -> None:
        """Passes run where the workspace says. If `precise`, entries are computed in float64."""
        self.objective = objective
        self.thread_pool = thread_pool
        self.each = []
        for term in objective.terms:
            matrix = workspace.passing(term.model.matrix)
            dtype = matrix.dtype
            if isinstance(matrix, Similarities) and (precise or matrix.measure.by_distance):
                dtype = np.dtype(np.float64)
            self.each.append(Floors(term.model, matrix, workspace.given, thread_pool, dtype))
        self.by_term = list(zip(objective.terms, self.each, strict=True))
        self.n_targets = objective.n_targets
        self.items = NO_ITEMS
        has_gpus = any(floors.matrix.n_gpus for floors in self.each)
        self._on_gpu = has_gpus or workspace.xp is not np

    @property
    def all_sparse(self) -> bool:
        return all(floors.matrix.sparse or floors.matrix.thin for floors in self.each)

    def of(self, term: Term) -> Floors:
        return next(floors for own, floors in self.by_term if own is term)

    def error(self, net_bound: float) -> float:
        """Return how far computed entries can move the net value of any set, given a bound on it.

        A distance problem has to add `distance_error`.
        """
        total = 0.0
        for (factor, model, _), floors in self.by_term:
            error = 0.0
            if not self.objective.distance:
                # A limit on the term's value, or on its total distance.
                most = model.ceiling if model.distance else min(model.ceiling, net_bound / factor)
                error = floors.matrix.computing_error(floors.dtype, model.weights, most)
            if self._on_gpu and floors.dtype == np.float32 and model.curve is MAX:
                flushed = float(np.finfo(np.float32).tiny)
                error += flushed * float(model.weights.sum())
            total += factor * error
        return total

    def distance_error(self, net_value: float) -> float:
        """Return the error of a distance problem, which is relative, at about this net value."""
        if not self.objective.distance:
            return 0.0
        (floors,) = self.each
        return floors.matrix.computing_error(floors.dtype, floors.model.weights, net_value)

    def value_of_floors(self) -> float:
        """Return what the terms with movable floors are worth when each target is at its floor."""
        value = 0.0
        for (factor, model, _), floors in self.by_term:
            if floors.movable:
                value += factor * model.value_at(floors.totals)
        return value

    @property
    def computed(self) -> list[Floors]:
        """Those of the terms whose entries are computed from features."""
        return [floors for floors in self.each if floors.matrix.computed]

    @property
    def kept(self) -> list[KeptEntries]:
        """What those terms draw on in place of a pass, if anything."""
        return [floors.kept for floors in self.each if floors.kept]

    def draw_on(self, kept: list[KeptEntries]) -> None:
        """Take the computed terms' entries from an earlier pass."""
        for floors, entries in zip(self.computed, kept, strict=True):
            if entries.dtype == floors.dtype:
                floors.kept = entries

    def start_at(self, totals: list[Floats]) -> None:
        """Take over each term's floors from another search of the same problem."""
        for floors, own_totals in zip(self.each, totals, strict=True):
            floors.totals = own_totals

    def release(self) -> None:
        self.items = NO_ITEMS
        for floors in self.each:
            floors.release()

    def estimate(self, items: Ints, n_chosen: int) -> None:
        for floors in self.each:
            floors.estimate(items, n_chosen)

    def lower(self, targets: Ints, chosen: Ints, rank: int) -> None:
        for term, floors in self.by_term:
            own = targets[(term.targets.start <= targets) & (targets < term.targets.stop)]
            if len(own):
                floors.lower(own - term.targets.start, chosen, rank)

    def shortfall(self, chosen: Ints) -> Shortfall:
        targets = [NO_ITEMS]
        loss = 0.0
        for term, floors in self.by_term:
            shortfall = floors.shortfall(chosen)
            targets.append(shortfall.targets + term.targets.start)
            loss += term.factor * shortfall.loss
        return Shortfall(targets=np.concatenate(targets), loss=loss)

    def entries_per_item(self, items: Ints) -> float:
        """An item's own value counts as an entry."""
        n_values = 1.0 if self.objective.modular else 0.0
        return n_values + sum(floors.entries_per_item(items) for floors in self.each)

    def bytes_to_hold(self, items: Ints) -> float:
        """Estimate the memory that a search on these items takes."""
        return BYTES_PER_ENTRY * len(items) * self.entries_per_item(items)

    def hold(self, items: Ints) -> None:
        self.items = NO_ITEMS  # In case a stop comes between two terms.
        for floors in self.each:
            floors.hold(items)
        self.items = items
