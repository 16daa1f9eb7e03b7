"""The computed matrices of a model, whose passes a cluster or a GPU can take over."""

from collections.abc import Callable

from gpubsm._matrices.layouts import Deferred, Matrix
from gpubsm._matrices.similarities import Similarities
from gpubsm._models.model import Model


def passed_over(matrix: Matrix) -> Similarities | None:
    """Return the computed similarities that a matrix is, or that it is built from."""
    source = matrix.source if isinstance(matrix, Deferred) else matrix
    return source if isinstance(source, Similarities) else None


def passes_ahead(model: Model) -> list[Similarities]:
    """Return the computed similarities over which solving the model will take a pass."""
    sources = (passed_over(matrix) for matrix in model.matrices if _has_pass_ahead(matrix))
    return [source for source in sources if source is not None]


def with_passes_on_host(model: Model) -> Model:
    """Return the model without any features on a GPU."""
    return with_passes_moved(model, lambda matrix, _: matrix.hosted())


def with_passes_moved(model: Model, move: Callable[[Similarities, int], Matrix]) -> Model:
    """Return the model on `move(similarities, index)`, where the index is in `model.matrices`."""
    if not passes_ahead(model):
        return model
    moved: dict[int, Matrix] = {}  # By identity, since two terms can share one matrix.
    for index, matrix in enumerate(model.matrices):
        similarities = passed_over(matrix)
        if similarities and _has_pass_ahead(matrix) and id(matrix) not in moved:
            other = move(similarities, index)
            moved[id(matrix)] = matrix.with_source(other) if isinstance(matrix, Deferred) else other
    return model.changed(lambda matrix: moved.get(id(matrix), matrix))


def _has_pass_ahead(matrix: Matrix) -> bool:
    is_built = isinstance(matrix, Deferred) and matrix.is_built
    return passed_over(matrix) is not None and not is_built
