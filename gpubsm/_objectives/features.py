"""What the builders from feature vectors share."""

from typing import Any

from gpubsm._matrices.ingest import is_dask
from gpubsm._matrices.similarities import Similarities
from gpubsm._matrices.sparse_similarities import SparseSimilarities, stays_sparse
from gpubsm._support.inputs import is_gpu_tensor, is_pandas


def in_column_order(targets: Any, x: Any) -> Any:
    """Return the targets with their columns in the order of x's, if both name the same columns."""
    both_frames = is_pandas(x, "DataFrame") and is_pandas(targets, "DataFrame")
    if both_frames and set(x.columns) == set(targets.columns):
        return targets[x.columns]
    return targets


def similarities_class(x: Any, targets: Any) -> type[Similarities]:
    """Return the class that computes similarities where the features lie, so that they stay."""
    if is_dask(x) or is_dask(targets):
        from gpubsm._matrices.chunked import Chunked

        return Chunked
    if stays_sparse(x) or stays_sparse(targets):
        return SparseSimilarities
    if is_gpu_tensor(x) or is_gpu_tensor(targets):
        from gpubsm._backends.cuda.features import DeviceSimilarities

        return DeviceSimilarities
    return Similarities
