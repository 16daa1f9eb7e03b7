"""Subset selection as a scikit-learn estimator."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

import gpubsm
from gpubsm._matrices.ingest import is_sparse
from gpubsm._objectives.base import model_of, name_items
from gpubsm._solver.strata import Strata
from gpubsm._support.inputs import axis_labels, checked_choice, is_pandas
from gpubsm._support.machine import optional_module

optional_module("sklearn", "sklearn")

from sklearn.base import BaseEstimator  # noqa: E402
from sklearn.utils.validation import check_consistent_length, check_is_fitted, validate_data  # noqa: E402

__all__ = ["SubsetSelector"]

_OBJECTIVES = ("facility-location", "feature-based", "coverage")


class SubsetSelector(BaseEstimator):
    """Choose the rows of X that are worth most under a budget.

    budget       a number of rows, a share of them if below 1, or the total of `sample_cost`
    objective    "facility-location", "feature-based", "coverage", or a function from X to an
                 Objective
    metric       for facility location: one of `from_features`' metrics, or "precomputed"
    n_neighbors  for facility location: use a sparse neighbour graph
    concave      for feature-based selection
    stratify     give each class of y its share of the budget, to represent its own rows

    The rest go to `gpubsm.solve`. After `fit` there are `result_`, `indices_` and `gains_`.
    """

    stratify = False  # For pickles that are older than the parameter.

    def __init__(
        self,
        budget: float = 10,
        *,
        objective: Any = "facility-location",
        metric: str = "cosine",
        n_neighbors: int | None = None,
        concave: str = "sqrt",
        algorithm: str = "auto",
        guesses: int = 0,
        epsilon: float = 0.0,
        time_limit: float | None = None,
        gap: float | None = None,
        backend: str = "auto",
        memory_limit: int | None = None,
        random_state: Any = 0,
        stratify: bool = False,
    ) -> None:
        self.budget = budget
        self.objective = objective
        self.metric = metric
        self.n_neighbors = n_neighbors
        self.concave = concave
        self.algorithm = algorithm
        self.guesses = guesses
        self.epsilon = epsilon
        self.time_limit = time_limit
        self.gap = gap
        self.backend = backend
        self.memory_limit = memory_limit
        self.random_state = random_state
        self.stratify = stratify

    def fit(
        self, X: Any, y: Any = None, sample_cost: Any = None, include: Any = ()
    ) -> SubsetSelector:
        """`y` matters only to `stratify`. Rows in `include` are chosen first, and use budget."""
        data = validate_data(self, X, accept_sparse="csr", dtype=[np.float64, np.float32])
        check_consistent_length(data, y)
        budget, labels = self.budget, axis_labels(X)[0]
        if sample_cost is None and isinstance(budget, float | np.floating) and 0 < budget < 1:
            budget = max(1, round(budget * data.shape[0]))
        seed = self.random_state
        if seed is None or isinstance(seed, np.random.RandomState):
            seed = int((seed or np.random.RandomState()).randint(2**31 - 1))
        names = "algorithm", "guesses", "epsilon", "time_limit", "gap", "backend", "memory_limit"
        options = {name: getattr(self, name) for name in names}
        if self.stratify:
            parts = Strata(y, labels, budget, sample_cost, include)
            self.result_ = parts.solve(
                partial(self._class_objective, data), {"seed": seed, **options}
            )
        else:
            objective = self._objective(data)
            name_items(objective, labels or model_of(objective).labels)
            self.result_ = gpubsm.solve(
                objective, budget, sample_cost, include=include, seed=seed, **options
            )
        self.indices_, self.gains_ = self.result_.selected, self.result_.gains
        self._n_samples = data.shape[0]
        return self

    def fit_resample(
        self, X: Any, y: Any = None, sample_cost: Any = None, include: Any = ()
    ) -> tuple[Any, Any]:
        """The chosen rows of X and of y (None without y), in the order taken."""
        self.fit(X, y, sample_cost, include)
        return _rows(X, self.indices_), None if y is None else _rows(y, self.indices_)

    def get_support(self, indices: bool = False) -> Any:
        """A mask of the chosen rows, or their positions."""
        check_is_fitted(self)
        return self.indices_ if indices else np.isin(np.arange(self._n_samples), self.indices_)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _class_objective(self, data: Any, rows: Any) -> gpubsm.Objective:
        square = self.metric == "precomputed" and data.shape[0] == data.shape[1]
        return self._objective(data[rows][:, rows] if square else data[rows])

    def _objective(self, data: Any) -> gpubsm.Objective:
        if callable(self.objective):
            built: gpubsm.Objective = self.objective(data)
            return built
        name = checked_choice(self.objective, "objective", _OBJECTIVES)
        if name == "feature-based":
            return gpubsm.FeatureBased(data, concave=self.concave)
        if name == "coverage":
            return gpubsm.Coverage(data)
        if self.metric == "precomputed":
            return gpubsm.FacilityLocation(data)
        return gpubsm.FacilityLocation.from_features(
            data, metric=self.metric, n_neighbors=self.n_neighbors
        )


def _rows(data: Any, indices: Any) -> Any:
    if is_pandas(data, "DataFrame") or is_pandas(data, "Series"):
        return data.iloc[indices]
    return (data.tocsr() if is_sparse(data) else np.asarray(data))[indices]
