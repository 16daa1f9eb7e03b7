"""The peers' lazy greedy, from the array in hand to the chosen items."""

import numpy as np
from scipy.sparse import csr_matrix

OTHERS = {
    "apricot": ("GraphCut", "Modular", "mixture"),
    "submodlib": ("GraphCut", "LogDeterminant"),
}


def apricot_greedy(name, matrix, costs, budget):
    import apricot

    if name == "D":
        model = apricot.FacilityLocationSelection(budget, metric="precomputed", optimizer="lazy")
    elif name == "S":
        model = apricot.MaxCoverageSelection(budget, optimizer="lazy")
        matrix = csr_matrix(matrix, dtype=np.float64)
    elif name == "F":
        model = apricot.FeatureBasedSelection(budget, concave_func="sqrt", optimizer="lazy")
    elif name == "Modular":
        model = apricot.CustomSelection(budget, np.sum, optimizer="lazy")
    elif name == "GraphCut":
        model = apricot.GraphCutSelection(budget, metric="precomputed", alpha=2, optimizer="lazy")
    else:
        parts = [
            apricot.FacilityLocationSelection(budget, metric="precomputed"),
            apricot.GraphCutSelection(budget, metric="precomputed", alpha=2),
        ]
        weights = np.array([2, 0.5])
        model = apricot.MixtureSelection(
            budget, parts, weights, metric="precomputed", optimizer="lazy"
        )
    return model.fit(matrix, sample_cost=costs).ranking


def submodlib_greedy(name, matrix, costs, budget):
    import submodlib

    n, width = matrix.shape
    if name == "D":
        function = submodlib.FacilityLocationFunction(n, "dense", separate_rep=False, sijs=matrix)
    elif name == "S":
        sets = [set(row.tolist()) for row in np.split(matrix.indices, matrix.indptr[1:-1])]
        function = submodlib.SetCoverFunction(n, sets, width)
    elif name == "F":
        from submodlib_cpp import FeatureBased

        function = submodlib.FeatureBasedFunction(
            n, matrix.tolist(), width, sparse=False, mode=FeatureBased.squareRoot
        )
    elif name == "GraphCut":
        function = submodlib.GraphCutFunction(n, "dense", 0.5, separate_rep=False, ggsijs=matrix)
    else:
        function = submodlib.LogDeterminantFunction(n, "dense", 1.0, sijs=matrix)
    picks = function.maximize(
        budget, "LazyGreedy", show_progress=False, costs=costs.tolist(), costSensitiveGreedy=True
    )
    return [item for item, _ in picks]
