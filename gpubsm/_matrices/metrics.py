"""Every metric, declared once. The passes, the error limits and the CPU's kernel derive from these.

A metric's entry for two feature vectors is a formula of one sum over their features: their dot
product, or their squared distance. A new metric needs only a name, that sum and that formula.
Append it to this file. To run at full speed on a GPU, it also needs a functor in
kernels/metrics.cuh.

A formula takes `xp` first. That is NumPy, CuPy, or the emitter of the CPU backend, which compiles
the very same line. So it may use only arithmetic, comparisons and the functions of `_Compilable`.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from gpubsm._matrices.rounding import DecayRounding, DistanceRounding, Rounding
from gpubsm._support.tolerances import FORMULA_SLACK
from gpubsm._support.types import Floats

EARTH_RADIUS_KM = 6371.0088  # The mean radius.


# `declare` tries a formula out, to refuse one that the searches or the bounds would misread:
_TRIAL_SIZES = (0.01, 1.0, 100.0)  # with these values of gamma, and of the largest dot product;
_TRIAL_SQUARES = np.geomspace(1e-12, 1e12, 500)  # at these squared distances;
_TRIAL_PRODUCTS = np.linspace(-1, 1, 201)  # and at these parts of the largest dot product.
_TRIAL_TOLERANCE = 1e-9  # It overlooks faults below this part of the largest entry, as rounding.

DECLARED: dict[str, "Metric"] = {}


@dataclass(frozen=True, kw_only=True, eq=False)
class FeatureSum:
    """A sum with a term for each feature. A term is the product of the two `factors(x, y)`."""

    name: str
    factors: Callable[[Any, Any], tuple[Any, Any]]


def _difference_twice(x: Any, y: Any) -> tuple[Any, Any]:
    difference = x - y
    return difference, difference


DOT_PRODUCT = FeatureSum(name="dot product", factors=lambda x, y: (x, y))
SQUARED_DISTANCE = FeatureSum(name="squared distance", factors=_difference_twice)


def _the_product(xp: Any, product: Any, scale: Any) -> Any:
    return product


@dataclass(frozen=True, kw_only=True, eq=False)
class Metric:
    """How two feature vectors give an entry. A higher entry means that they are more alike.

    The entry must rise with a dot product, and fall with a squared distance. A formula of the dot
    product counts as 0 where it is negative.
    """

    name: str
    function_of: FeatureSum
    # `entry(xp, sum, scale)`. The scale is gamma, or a distance's constant, or the two squared
    # lengths together, or else unused.
    entry: Callable[[Any, Any, Any], Any]
    takes_gamma: bool = False  # It defaults to 1 / the number of features.
    normalized: bool = False  # Each row is first divided by its length.
    # The scale is |x|^2 + |y|^2, and the entry depends only on the dot product's ratio to that.
    takes_lengths: bool = False
    is_distance: bool = False  # The entry is the scale less a distance, as in a p-median problem.
    on_earth: bool = False  # Its rows are places on the unit sphere. Only `from_points` offers it.

    # `squared_reach(floors, scale)` inverts `entry` in NumPy: from that squared distance on, no
    # entry is above the floor. NaN means no limit. Without it, a pass computes every entry.
    squared_reach: Callable[[Floats, float], Floats] | None = None
    # `least_part(floors)` does that where it takes lengths: below that part of the two squared
    # lengths, no dot product gives an entry above the floor. A GPU's filter needs one of the two.
    least_part: Callable[[Floats], Floats] | None = None
    # `largest(span)` limits the size of all entries, given a limit on the distance or the dot
    # product. It defaults to the entry at a distance of 0, or at the highest product.
    largest: Callable[[float], float] | None = None

    # A relative error in the sum moves an entry by at most that part of so many largest entries.
    steepness: float = 1.0
    rounding: Rounding = field(default_factory=Rounding)

    compiled: bool = True  # False if the CPU's emitter cannot run `entry`. NumPy then does.
    # The number of its functor in kernels/metrics.cuh. Without one, array operations run `entry`.
    cuda_functor: int | None = None

    def __post_init__(self) -> None:
        """Refuse fields that do not go together."""
        if not self.by_product and not self.by_distance:
            raise self.fault("must be a function of DOT_PRODUCT or SQUARED_DISTANCE")
        if self.by_product and (self.is_distance or self.squared_reach):
            raise self.fault("has is_distance or squared_reach, which need SQUARED_DISTANCE")
        if self.by_distance and self.normalized:
            raise self.fault("has unit rows; write their squared distance as 2 - 2 * product")
        if self.is_distance and (self.takes_gamma or self.largest is None):
            raise self.fault("is a distance, so it needs `largest` and can take no gamma")
        if self.takes_lengths and (self.by_distance or self.takes_gamma or self.normalized):
            raise self.fault("takes lengths, so it needs DOT_PRODUCT, and no gamma or unit rows")
        if self.takes_lengths and self.compiled:
            raise self.fault("takes lengths, which the CPU's kernel lacks; declare compiled=False")
        if self.least_part and not self.takes_lengths:
            raise self.fault("has least_part, which needs takes_lengths")

    def fault(self, what: str) -> ValueError:
        return ValueError(f"the metric {self.name} {what}")

    @property
    def by_product(self) -> bool:
        return self.function_of is DOT_PRODUCT

    @property
    def by_distance(self) -> bool:
        return self.function_of is SQUARED_DISTANCE

    @property
    def is_plain_product(self) -> bool:
        """Whether the entry is the dot product itself, so that BLAS alone computes it."""
        return self.by_product and self.entry is _the_product

    def largest_entry(self, span: float, scale: float) -> float:
        """Return a limit on the size of all entries, if no distance or product exceeds `span`."""
        if self.largest is not None:
            return self.largest(span)
        most_alike = np.full(1, 0.0 if self.by_distance else span)
        if self.takes_lengths:
            scale = 2 * span
        return max(0.0, float(self.entry(np, most_alike, scale)[0]))


def declare(metric: Metric) -> Metric:
    """Check a metric, and make it known to `from_features` and to all backends."""
    if metric.name in DECLARED:
        raise metric.fault("is declared twice")
    for other in DECLARED.values():
        same_functor = metric.cuda_functor is not None and metric.cuda_functor == other.cuda_functor
        same_formula = metric.function_of is other.function_of and metric.entry is other.entry
        if same_functor and not same_formula:
            raise metric.fault(f"names the CUDA functor of {other.name}, which has another formula")
    if not metric.on_earth:  # The trials go far beyond the unit sphere.
        scales = _TRIAL_SIZES if metric.takes_gamma else [0.0]
        with np.errstate(all="ignore"):
            for scale in scales:
                _try_out(metric, scale)
    DECLARED[metric.name] = metric
    return metric


def metric_named(name: str) -> Metric:
    if name not in DECLARED:
        raise LookupError(f"the metric {name} is not declared in gpubsm/_matrices/metrics.py")
    return DECLARED[name]


def feature_metrics() -> dict[str, Metric]:
    """Return the metrics that `from_features` offers, by name."""
    return {name: metric for name, metric in DECLARED.items() if not metric.on_earth}


def compiled_metrics() -> list[str]:
    """Return the names of the metrics for which the CPU backend has a kernel."""
    return [name for name, metric in DECLARED.items() if metric.compiled]


class _Compilable:
    """The functions that the CPU's emitter has, for the arguments that it gets right."""

    sqrt = np.sqrt
    maximum = np.maximum
    minimum = np.minimum
    where = staticmethod(np.where)

    def exp(self, x: Floats) -> Floats:
        if np.max(x) > 0:
            raise ValueError("the compiled exp takes nothing above 0; declare compiled=False")
        return np.exp(x)

    def log1p(self, x: Floats) -> Floats:
        if np.min(x) < 0:
            raise ValueError("the compiled log1p takes nothing below 0; declare compiled=False")
        return np.log1p(x)

    def __getattr__(self, name: str) -> Any:
        raise AttributeError(f"the CPU's emitter has no {name}; declare compiled=False")


def _try_out(metric: Metric, scale: float) -> None:
    """Compute entries from the least alike vectors to the most alike, and check their course."""
    xp = _Compilable() if metric.compiled else np
    if metric.by_product:
        spans = [1.0] if metric.normalized else _TRIAL_SIZES
        for span in spans:
            if metric.takes_lengths:
                scale = 2 * span  # The least that allows such a product.
            entries = np.maximum(metric.entry(xp, span * _TRIAL_PRODUCTS, scale), 0)
            largest = metric.largest_entry(span, scale)
            _check_course(metric, entries, largest, relative_steps=np.diff(_TRIAL_PRODUCTS))
            if metric.least_part is not None:
                at_least_part = metric.entry(np, scale * metric.least_part(entries), scale)
                if not (at_least_part <= entries + _TRIAL_TOLERANCE * largest).all():
                    raise metric.fault("has entries above their floors below its least_part")
        return

    squares = _TRIAL_SQUARES[::-1]
    entries = metric.entry(xp, squares, scale)
    largest = metric.largest_entry(math.sqrt(squares[0]), scale)
    if metric.is_distance:
        shifts = metric.entry(xp, squares, largest) - entries
        if entries.max() > 0 or not np.allclose(shifts, largest):
            raise metric.fault("is a distance, so its entry must be the scale less that distance")
    elif entries.min() < 0:
        raise metric.fault("has negative entries; take xp.maximum with 0, or declare is_distance")
    _check_course(metric, entries, largest, relative_steps=-np.diff(np.log(squares)))

    if metric.squared_reach is not None:
        floors = entries[np.abs(entries) > _TRIAL_TOLERANCE * largest]
        at_reach = metric.entry(np, metric.squared_reach(floors, scale), scale)
        if not (at_reach <= floors + _TRIAL_TOLERANCE * largest).all():
            raise metric.fault("has entries above their floors beyond its squared_reach")


def _check_course(metric: Metric, entries: Floats, largest: float, relative_steps: Floats) -> None:
    """Check that the entries rise, and no further or faster than the declaration says."""
    tolerance = _TRIAL_TOLERANCE * largest
    rises = np.diff(entries)
    if not np.isfinite(entries).all() or not math.isfinite(largest):
        raise metric.fault("has entries that are not finite")
    if rises.min() < -tolerance:
        raise metric.fault("must rise with the dot product, or fall with the squared distance")
    if np.abs(entries).max() > largest + tolerance:
        raise metric.fault("has entries beyond its `largest`")
    if (rises > metric.steepness * largest * relative_steps + tolerance).any():
        raise metric.fault("magnifies rounding errors more than its `steepness` says")


def arc_km(xp: Any, chord: Any) -> Any:
    """Return the distance on the Earth of two places whose unit vectors are `chord` apart."""
    return 2 * EARTH_RADIUS_KM * xp.arcsin(xp.minimum(chord / 2, 1))


def _squared_chord(floors: Floats, scale: float) -> Floats:
    angles = np.minimum(-floors / EARTH_RADIUS_KM, np.pi)
    return np.square(2 * np.sin(angles / 2))


def _longest_arc(chord: float) -> float:
    return 2 * EARTH_RADIUS_KM * math.asin(min(chord / 2, 1)) * (1 + FORMULA_SLACK)


def _shared_part(xp: Any, product: Any, lengths: Any) -> Any:
    # Only two rows of zeros have a divisor of 0, and only rounding can give a result above 1.
    divisor = xp.maximum(lengths - product, xp.finfo(product.dtype).tiny)
    return xp.minimum(product / divisor, 1)


# max(0, x.y / (|x| |y|)), and 0 for a row of zeros.
COSINE = declare(
    Metric(
        name="cosine", function_of=DOT_PRODUCT, entry=_the_product, normalized=True, cuda_functor=0
    )
)

# max(0, x.y)
DOT = declare(Metric(name="dot", function_of=DOT_PRODUCT, entry=_the_product, cuda_functor=0))

# max(0, x.y / (|x|^2 + |y|^2 - x.y)), and 0 for two rows of zeros. For bits it is Jaccard's index.
TANIMOTO = declare(
    Metric(
        name="tanimoto",
        function_of=DOT_PRODUCT,
        entry=_shared_part,
        takes_lengths=True,
        least_part=lambda floors: floors / (1 + floors),
        # With p = x.y and s = |x|^2 + |y|^2, the entry moves by (s dp - p ds) / (s - p)^2. Both p
        # and |x| |y| are at most s / 2, so an error in either sum is at most doubled.
        steepness=4,
        compiled=False,
        cuda_functor=3,
    )
)

# exp(-gamma |x - y|^2)
RBF = declare(
    Metric(
        name="rbf",
        function_of=SQUARED_DISTANCE,
        entry=lambda xp, square, gamma: xp.exp(-gamma * square),
        takes_gamma=True,
        squared_reach=lambda floors, gamma: (FORMULA_SLACK - np.log(floors)) / gamma,
        rounding=DecayRounding(),
        cuda_functor=1,
    )
)

# scale - |x - y|. The scale is 0, except in a graph of neighbours, whose entries must be positive.
EUCLIDEAN = declare(
    Metric(
        name="euclidean",
        function_of=SQUARED_DISTANCE,
        entry=lambda xp, square, scale: scale - xp.sqrt(square),
        is_distance=True,
        squared_reach=lambda floors, scale: np.square(scale * (1 + FORMULA_SLACK) - floors),
        largest=lambda span: span,
        rounding=DistanceRounding(),
        cuda_functor=2,
    )
)

# -2 R asin(|x - y| / 2) for unit vectors: the great-circle distance in km, negated.
HAVERSINE = declare(
    Metric(
        name="haversine",
        function_of=SQUARED_DISTANCE,
        entry=lambda xp, square, scale: -arc_km(xp, xp.sqrt(square)),
        is_distance=True,
        on_earth=True,
        squared_reach=_squared_chord,
        largest=_longest_arc,
        rounding=DistanceRounding(),
        compiled=False,
    )
)
