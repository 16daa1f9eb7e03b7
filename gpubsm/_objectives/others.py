"""The objectives that are not sums over targets."""

from __future__ import annotations

from collections.abc import Callable

from gpubsm._matrices.ingest import on_host_if_gpu_is_full
from gpubsm._matrices.kernel import checked_kernel
from gpubsm._models.feature_determinant import FeatureDeterminantModel
from gpubsm._models.graph_cut import CutModel
from gpubsm._models.log_determinant import DeterminantModel
from gpubsm._models.set_function import FunctionModel
from gpubsm._objectives.base import BuiltIn, built
from gpubsm._support.inputs import axis_labels, checked_count
from gpubsm._support.types import KernelName, MatrixLike


class GraphCut(BuiltIn):
    """The similarity of the chosen items to all items, less a part of that among themselves.

        f(S) = sum_{i in S} sum_j a_ij - redundancy * sum_{i, j in S} a_ij

    Parameters
    ----------
    similarity : array-like or sparse matrix of shape (n_items, n_items)
        The symmetric similarities a_ij, from 0 up. A DataFrame's index names the items. A
        row-major float32 or float64 array is used in place, so leave it unchanged.
    redundancy : float, default 0.5
        How much similarity among the chosen items costs, from 0 to 0.5. Above that, f would not
        be monotone.

    Raises
    ------
    ValueError
        If the matrix is not symmetric, an entry is negative or not finite, or `redundancy` is out
        of range.

    References
    ----------
    H. Lin and J. Bilmes, "Multi-document summarization via budgeted maximization of submodular
    functions", NAACL 2010.

    Examples
    --------
    >>> import gpubsm
    >>> f = gpubsm.GraphCut([[0, 2, 1], [2, 0, 0], [1, 0, 0]])
    >>> f.value([0]), f.value([0, 1])
    (3.0, 3.0)
    """

    def __init__(self, similarity: MatrixLike, *, redundancy: float = 0.5) -> None:
        self._set_model(CutModel(similarity, redundancy))


class LogDeterminant(BuiltIn):
    """The log-determinant of the chosen items' kernel matrix, which rewards diversity.

        f(S) = log det(I + K_S)

    K_S holds the rows and columns of the items in S. This is twice the information that
    observations at S, with noise of variance 1, give about a Gaussian process with covariance K.
    `from_features` computes K from feature vectors as it is needed.

    Parameters
    ----------
    kernel : array-like or sparse matrix of shape (n_items, n_items)
        The symmetric, positive semidefinite matrix K. A DataFrame's index names the items. A
        sparse matrix is made dense.

    Raises
    ------
    ValueError
        If the kernel is not symmetric or not positive semidefinite, or an entry is not finite.

    Notes
    -----
    The first 1,024 items are tested for semidefiniteness at once, and all of them in the first
    `solve`, which takes n^3 / 3 operations. If the time limit or the memory does not allow that,
    or the kernel's rounding is as large as the identity, `solve` warns and withholds the
    certificate.

    References
    ----------
    N. Srinivas, A. Krause, S. Kakade and M. Seeger, "Gaussian process optimization in the bandit
    setting: no regret and experimental design", ICML 2010.

    Examples
    --------
    Items 0 and 1 are alike, so the second pick is item 2:

    >>> import gpubsm
    >>> f = gpubsm.LogDeterminant([[1.1, 0.9, 0], [0.9, 1, 0], [0, 0, 1]])
    >>> gpubsm.solve(f, budget=2).selected
    array([0, 2])
    """

    def __init__(self, kernel: MatrixLike) -> None:
        self._set_model(DeterminantModel(kernel))

    @classmethod
    def from_features(
        cls, x: MatrixLike, *, metric: KernelName = "dot", gamma: float | None = None
    ) -> LogDeterminant:
        """Build the log-determinant from feature vectors, without a table of the whole kernel.

        The kernel's entry for two items x and y is, by `metric`::

            "dot"       x.y
            "cosine"    x.y / (|x| |y|), and 0 for an all-zero row
            "tanimoto"  x.y / (|x|^2 + |y|^2 - x.y), and 0 for two all-zero rows
            "rbf"       exp(-gamma |x - y|^2)

        These kernels are positive semidefinite for any features, so nothing has to be checked.
        Unlike facility location's similarities, negative entries are kept.

        Parameters
        ----------
        x : array-like or sparse matrix of shape (n_items, n_features)
            The items' features, which are copied. A DataFrame's index names the items. A sparse
            matrix stays sparse, and a dense GPU array stays on the GPU. A Dask array is gathered,
            since each chosen item takes a pass over all rows.
        metric : {"dot", "cosine", "tanimoto", "rbf"}, default "dot"
            The kernel.
        gamma : float, optional
            The gamma of "rbf"; by default 1 / n_features.

        Returns
        -------
        LogDeterminant
            The objective.

        Raises
        ------
        ValueError
            If a feature is not finite, a row is too long or too short for float64 to square, or
            `metric` is not one of these.

        Notes
        -----
        Entries are computed in float64, whatever the dtype of `x`. Greedy takes about
        n k (n_features + k) operations to choose k of n items, and keeps k numbers for each item.

        Examples
        --------
        Items 0 and 1 lie on one line, so the second pick is item 2:

        >>> import gpubsm
        >>> f = gpubsm.LogDeterminant.from_features([[3, 0], [-2, 0], [0, 1]])
        >>> gpubsm.solve(f, budget=2).selected
        array([0, 2])
        """
        labels, _ = axis_labels(x)
        kernel = on_host_if_gpu_is_full(lambda rows: checked_kernel(rows, metric, gamma), x)
        return built(cls, FeatureDeterminantModel(kernel, labels))


class SetFunction(BuiltIn):
    """Any Python function of a set of items, as an objective.

    Calls are assumed to be costly. An item is evaluated only when it could win, and one `solve`
    remembers the answers, up to a million of them. The default algorithm builds its bound
    from the calls already made, and searches further only under a `time_limit`.

    Guarantees and certificates hold only if the function is monotone and submodular, which
    `check_objective` tests.

    Parameters
    ----------
    function : callable
        It takes a sorted list of positions and returns a finite number from 0 up, which may be
        above 0 for the empty list.
    n_items : int
        The number of items. They are numbered from 0.

    Attributes
    ----------
    calls : int
        How often the function has been called in this process.

    See Also
    --------
    Objective : The base class for an objective that evaluates many items at once.

    Examples
    --------
    >>> import gpubsm
    >>> words = ["cab", "bad", "fed"]
    >>> def letters(items):
    ...     return len({letter for item in items for letter in words[item]})
    >>> gpubsm.solve(gpubsm.SetFunction(letters, n_items=3), budget=2).selected
    array([0, 2])
    """

    def __init__(self, function: Callable[[list[int]], float], n_items: int) -> None:
        if not callable(function):
            raise ValueError(f"function is {function!r}; pass a function of a list of positions")
        self.calls = 0
        self._set_model(FunctionModel(function, checked_count(n_items, "n_items"), owner=self))
