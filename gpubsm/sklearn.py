"""Subset selection as a scikit-learn estimator."""

from __future__ import annotations

import contextlib
import sys
from collections.abc import Callable, Mapping
from functools import partial
from types import FrameType
from typing import Any, ClassVar, Literal

import numpy as np

import gpubsm
from gpubsm._constraints.base import ConstraintsLike, listed_constraints
from gpubsm._matrices.ingest import is_sparse
from gpubsm._objectives.base import model_of, name_items
from gpubsm._solver.strata import Strata
from gpubsm._support.inputs import Labels, axis_labels, checked_choice, index_labels, is_pandas
from gpubsm._support.machine import optional_module, warn_caller
from gpubsm._support.types import (
    AlgorithmName,
    Array,
    BackendName,
    ConcaveName,
    DenseLike,
    Ints,
    ItemsLike,
    MatrixLike,
    SimilarityName,
    VectorLike,
)

optional_module("sklearn", "sklearn")  # If it is missing, this error says how to install it.

from sklearn import get_config  # noqa: E402
from sklearn.base import BaseEstimator  # noqa: E402
from sklearn.utils import check_random_state  # noqa: E402
from sklearn.utils.validation import check_consistent_length, check_is_fitted, validate_data  # noqa: E402

# scikit-learn routes metadata to `fit_resample` only in classes that are defined after this import.
with contextlib.suppress(ImportError):
    import imblearn  # noqa: F401

__all__ = ["SubsetSelector"]

_OBJECTIVES = ("facility-location", "feature-based", "coverage")
_ObjectiveName = Literal["facility-location", "feature-based", "coverage"]

_METADATA = ("sample_cost", "include", "constraints")

# A drawn seed is below this, the largest integer that `randint` takes on every platform.
_SEED_LIMIT = 2**31 - 1


class SubsetSelector(BaseEstimator):
    """Choose the rows of X that are worth most under a budget.

    It has `fit_resample` and no `transform`, because scikit-learn's transformers must keep every
    row. Later releases open its pickles.

    It can be a step of an imbalanced-learn pipeline. With
    ``sklearn.set_config(enable_metadata_routing=True)``, the pipeline passes on `sample_cost`,
    `include` and `constraints`, all of which the selector requests by default.

    Parameters
    ----------
    budget : float, default 10
        The number of rows to choose, or if it is below 1, their share of all rows. So 1.0 is one
        row, and gives a warning. With `sample_cost`, it is the most that the chosen rows may cost.
    objective : {"facility-location", "feature-based", "coverage"} or callable
        What a set of rows is worth: `FacilityLocation` on the rows' similarities, which is the
        default, or `FeatureBased` or `Coverage` on X itself. A callable, such as `GraphCut`, takes
        X and returns an `Objective`.
    metric : {"cosine", "dot", "tanimoto", "rbf", "euclidean", "precomputed"}, default "cosine"
        The similarity for facility location, as in `FacilityLocation.from_features`. With
        "precomputed", X holds the similarities. Sparse and boolean features are passed on as they
        are.
    n_neighbors : int, optional
        For facility location on features, keep only each row's so many most similar rows.
    concave : {"sqrt", "log1p", "sigmoid"}, default "sqrt"
        The curve of feature-based selection, as in `FeatureBased`.
    algorithm : {"auto", "quick", "exact", "plain-greedy", "greedy", "greedy+"}, default "auto"
        The algorithm, as in `gpubsm.solve`.
    guesses : int, default 0
        Run a named algorithm from every set of this many rows, as in `gpubsm.solve`.
    epsilon : float, default 0
        Above 0, use thresholding, as in `gpubsm.solve`.
    time_limit : float, optional
        The seconds that the solver may take, for all classes together.
    gap : float, optional
        Stop once the certified ratio reaches 1 - gap, as in `gpubsm.solve`.
    backend : {"auto", "cuda", "cpu", "numpy"}, default "auto"
        Where to run, as in `gpubsm.solve`.
    memory_limit : int or float, optional
        The bytes of working memory, as in `gpubsm.solve`.
    random_state : int, RandomState or None, default 0
        The seed of the search. With a RandomState, each fit draws a new one from it. With None,
        each fit draws one from NumPy's global generator, which `np.random.seed` sets.
    stratify : bool, default False
        Split the budget in proportion to the classes of y, and let each class's rows represent
        that class. The value is the sum over the classes. What a class cannot spend is passed on
        to the others. The bound then covers every way of passing it on, so it is looser, and the
        status is seldom "optimal".

    Attributes
    ----------
    indices_ : ndarray of int
        The positions of the chosen rows, in the order taken.
    gains_ : ndarray of float
        Each chosen row's marginal gain.
    result_ : Result
        The whole result, with its certificate.
    n_features_in_ : int
        The number of columns of X.
    feature_names_in_ : ndarray of str
        The names of those columns, if X had names that are all strings.

    Examples
    --------
    >>> from gpubsm.sklearn import SubsetSelector
    >>> X = [[1, 0], [1, 0.1], [1, 0.2], [0, 1]]
    >>> SubsetSelector(budget=2).fit(X).indices_
    array([1, 3])
    """

    stratify = False  # For pickles that are older than the parameter.

    # Choosing without these would overspend or break a rule, so they need no request.
    __metadata_request__fit: ClassVar = dict.fromkeys(_METADATA, True)
    __metadata_request__fit_resample: ClassVar = dict.fromkeys(_METADATA, True)

    def __init__(
        self,
        budget: float = 10,
        *,
        objective: _ObjectiveName | Callable[[Any], gpubsm.Objective] = "facility-location",
        metric: SimilarityName | Literal["precomputed"] = "cosine",
        n_neighbors: int | None = None,
        concave: ConcaveName = "sqrt",
        algorithm: AlgorithmName = "auto",
        guesses: int = 0,
        epsilon: float = 0.0,
        time_limit: float | None = None,
        gap: float | None = None,
        backend: BackendName = "auto",
        memory_limit: float | None = None,
        random_state: int | np.random.RandomState | None = 0,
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
        self,
        X: MatrixLike,
        y: DenseLike | None = None,
        sample_cost: VectorLike | None = None,
        include: ItemsLike | None = (),
        constraints: ConstraintsLike = (),
    ) -> SubsetSelector:
        """Choose the rows.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_samples, n_features)
            The rows to choose from. A pandas Series may hold a vector for each row. The index of a
            DataFrame or a Series names the rows.
        y : array-like of shape (n_samples,), optional
            Each row's class. Only `stratify` uses it.
        sample_cost : array-like, Series or dict, optional
            The cost of each row, from 0 up; 1 by default.
        include : array-like or iterable, optional
            Rows that must be chosen, such as those that are labelled already: positions, a mask,
            labels that are strings, or ``by_label(labels)``. They come first, and use budget
            unless their `sample_cost` is 0.
        constraints : list of Quota or Conflicts, optional
            Further rules that the chosen rows must obey, as in `gpubsm.solve`. They do not combine
            with `stratify`.

        Returns
        -------
        SubsetSelector
            This selector, fitted.

        Raises
        ------
        ValueError
            If a parameter is out of range, the included rows cost more than the budget, the
            constraints cannot be met, or `stratify` is set and `y` lacks a row's class.

        Examples
        --------
        >>> from gpubsm.sklearn import SubsetSelector
        >>> X = [[1, 0], [1, 0.1], [1, 0.2], [0, 1]]
        >>> SubsetSelector(budget=2).fit(X, include=[0]).indices_
        array([0, 3])
        """
        data = self._checked_data(X)
        check_consistent_length(data, y)
        n_samples = data.shape[0]
        labels = _row_labels(X)
        budget = _number_of_rows(self.budget, n_samples) if sample_cost is None else self.budget
        options = self._solve_options()

        if self.stratify:
            if listed_constraints(constraints):
                raise ValueError(
                    "stratify=True solves each class alone, so it cannot keep to constraints; set "
                    "it to False, and bound the classes with a gpubsm.Quota on y"
                )
            strata = Strata(y, labels, budget, sample_cost, include)
            self.result_ = strata.solve(partial(self._class_objective, data), options)
        else:
            objective = self._objective(data)
            name_items(objective, labels or model_of(objective).labels)
            self.result_ = gpubsm.solve(
                objective, budget, sample_cost, include=include, constraints=constraints, **options
            )
        self.indices_ = self.result_.selected
        self.gains_ = self.result_.gains
        self._n_samples = n_samples
        return self

    def fit_resample(
        self,
        X: MatrixLike,
        y: DenseLike | None = None,
        sample_cost: VectorLike | None = None,
        include: ItemsLike | None = (),
        constraints: ConstraintsLike = (),
    ) -> tuple[Any, Any]:
        """Choose the rows, and return them in the order taken.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_samples, n_features)
            The rows to choose from.
        y : array-like of shape (n_samples,), optional
            Each row's class or target.
        sample_cost : array-like, Series or dict, optional
            The cost of each row, as in `fit`.
        include : array-like or iterable, optional
            Rows that must be chosen, as in `fit`.
        constraints : list of Quota or Conflicts, optional
            Further rules, as in `fit`.

        Returns
        -------
        X_chosen : ndarray, sparse matrix or DataFrame
            The chosen rows of X. A DataFrame stays one, and a sparse matrix stays sparse.
        y_chosen : ndarray, Series or None
            The same rows of y, or None without y.

        Examples
        --------
        >>> from gpubsm.sklearn import SubsetSelector
        >>> X, y = [[1, 0], [1, 0.1], [1, 0.2], [0, 1]], [0, 0, 0, 1]
        >>> X_chosen, y_chosen = SubsetSelector(budget=2).fit_resample(X, y)
        >>> X_chosen.tolist(), y_chosen.tolist()
        ([[1.0, 0.1], [0.0, 1.0]], [0, 1])
        """
        _refuse_dropped_metadata(caller=sys._getframe(1))
        self.fit(X, y, sample_cost, include, constraints)
        X_chosen = _take_rows(X, self.indices_)
        y_chosen = None if y is None else _take_rows(y, self.indices_)
        return X_chosen, y_chosen

    def get_support(self, indices: bool = False) -> Array:
        """Return a mask of the chosen rows, or their positions.

        Parameters
        ----------
        indices : bool, default False
            Return the positions, in the order taken, in place of a mask.

        Returns
        -------
        ndarray
            One boolean per row of X, or `indices_`.

        Raises
        ------
        sklearn.exceptions.NotFittedError
            If `fit` has not been called.

        Examples
        --------
        >>> from gpubsm.sklearn import SubsetSelector
        >>> SubsetSelector(budget=2).fit([[1, 0], [1, 0.1], [1, 0.2], [0, 1]]).get_support()
        array([False,  True, False,  True])
        """
        check_is_fitted(self)
        if indices:
            return self.indices_
        return np.isin(np.arange(self._n_samples), self.indices_)

    def get_metadata_routing(self) -> Any:
        """Return the metadata that the selector requests from a pipeline.

        Returns
        -------
        sklearn.utils.metadata_routing.MetadataRequest
            The requests. An alias that is set for `fit` holds for `fit_resample` too, unless that
            has a setting of its own.

        Examples
        --------
        >>> from gpubsm.sklearn import SubsetSelector
        >>> SubsetSelector().get_metadata_routing().fit.requests["sample_cost"]
        True
        """
        routing = super().get_metadata_routing()
        resampling = getattr(routing, "fit_resample", None)  # It comes with imbalanced-learn.
        if resampling is not None:
            for name, alias in routing.fit.requests.items():
                if isinstance(alias, str) and resampling.requests.get(name) is True:
                    resampling.add_request(param=name, alias=alias)
        return routing

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.input_tags.positive_only = self._takes_x_as_matrix()
        return tags

    def _takes_x_as_matrix(self) -> bool:
        """Say whether X itself is the matrix of a built-in objective, and so cannot be negative."""
        if self.objective == "facility-location":
            return self.metric == "precomputed"
        return self.objective in _OBJECTIVES

    def _checked_data(self, X: Any) -> Any:
        """Return X as an array or a CSR matrix."""
        if is_pandas(X, "Series") and len(X) and np.ndim(X.iloc[0]) == 1:
            X = _stacked(X)
        data = validate_data(self, X, accept_sparse="csr", dtype=self._kept_dtypes())
        is_used_in_part = self.stratify and self.metric == "precomputed"  # Within each class.
        if self._takes_x_as_matrix() and not is_used_in_part and data.min() < 0:
            row, column = np.unravel_index(data.argmin(), data.shape)
            # scikit-learn's checks look for the first words.
            raise ValueError(
                f"Negative values in data: X[{row}, {column}] is {data[row, column]:g}, and this "
                "objective takes none; clip them at 0 or shift them"
            )
        return data

    def _kept_dtypes(self) -> list[Any]:
        """Return the dtypes in which X is passed on. Any other is converted to the first."""
        dtypes: list[Any] = [np.float64, np.float32]
        if self.objective == "facility-location" and self.metric != "precomputed":
            dtypes += [np.bool_, np.uint8, np.int8, np.float16]  # These are never widened whole.
        return dtypes

    def _solve_options(self) -> dict[str, Any]:
        """Return the keywords for `gpubsm.solve`."""
        return {
            "algorithm": self.algorithm,
            "guesses": self.guesses,
            "epsilon": self.epsilon,
            "time_limit": self.time_limit,
            "gap": self.gap,
            "seed": _seed_from(self.random_state),
            "backend": self.backend,
            "memory_limit": self.memory_limit,
        }

    def _class_objective(self, data: Any, rows: Ints) -> gpubsm.Objective:
        """Return the objective in which the rows of one class represent that class."""
        of_class = data[rows]
        if self.metric == "precomputed" and data.shape[0] == data.shape[1]:
            of_class = of_class[:, rows]  # The columns are the same samples as the rows.
        return self._objective(of_class)

    def _objective(self, data: Any) -> gpubsm.Objective:
        """Return the objective whose items are the rows of `data`."""
        if callable(self.objective):
            return self.objective(data)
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


def _number_of_rows(budget: float, n_samples: int) -> float:
    """Return how many rows a budget without costs stands for. A float below 1 is a share."""
    if not isinstance(budget, float | np.floating):
        return budget
    if budget == 1:
        warn_caller(
            "budget=1.0 chooses one row, since only a budget below 1 is a share of the rows. Pass "
            f"1 for one row, or {n_samples} for all of them",
            UserWarning,
        )
    return max(1, round(budget * n_samples)) if 0 < budget < 1 else budget


def _row_labels(X: Any) -> Labels:
    return index_labels(X.index) if is_pandas(X, "Series") else axis_labels(X)[0]


def _stacked(vectors: Any) -> Array:
    """Return a Series of vectors as a matrix."""
    shape = np.shape(vectors.iloc[0])
    for label, vector in vectors.items():
        if np.shape(vector) != shape:
            raise ValueError(
                f"row {label!r} of X is not a vector of {shape[0]} numbers, as the first row is; "
                "fill it in or drop it"
            )
    return np.stack(vectors.tolist())


def _refuse_dropped_metadata(caller: FrameType) -> None:
    """Refuse to go on without the arguments that a pipeline was given for this step.

    Without metadata routing, imbalanced-learn files `step__sample_cost` under "fit" and passes
    nothing to `fit_resample`. Only the caller's own variables show that.
    """
    if caller.f_globals.get("__name__") != "imblearn.pipeline":
        return
    given = caller.f_locals.get("last_step_params") or caller.f_locals.get("params")
    if not isinstance(given, Mapping) or get_config()["enable_metadata_routing"]:
        return
    passed = given.get("fit_resample", {})
    stated = [name for name, value in given.get("fit", {}).items() if value is not None]
    dropped = [name for name in stated if name not in passed]
    if dropped:
        raise ValueError(
            f"imbalanced-learn's pipeline does not pass step__{dropped[0]} to a sampler; call "
            f"sklearn.set_config(enable_metadata_routing=True), and pass it {dropped[0]}= instead"
        )


def _seed_from(random_state: int | np.random.RandomState | None) -> int:
    """Return the seed that scikit-learn's `random_state` stands for."""
    if random_state is None or isinstance(random_state, np.random.RandomState):
        return int(check_random_state(random_state).randint(_SEED_LIMIT))
    return random_state


def _take_rows(data: Any, indices: Ints) -> Any:
    """Return some rows of the data, in a container of the same kind."""
    if is_pandas(data, "DataFrame") or is_pandas(data, "Series"):
        return data.iloc[indices]
    if is_sparse(data):
        return data.tocsr()[indices]
    return np.asarray(data)[indices]
