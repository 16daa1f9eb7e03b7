"""Turn what callers pass into checked arrays, without changing or needlessly copying it."""

import math
import numbers
import sys
from collections import Counter
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpubsm._support.machine import optional_module, slices, warn_caller
from gpubsm._support.threads import ThreadPool
from gpubsm._support.types import Array, Floats, Ints

Labels = Sequence[Hashable] | None  # A `range` stands for pandas' default index.

_DLPACK_CUDA = (2, 13)
_SCAN_CELLS = 1 << 21


def on_device(array: Any) -> bool:
    cupy = sys.modules.get("cupy")
    return cupy is not None and isinstance(array, cupy.ndarray)


def is_gpu_tensor(data: Any) -> bool:
    return hasattr(data, "__dlpack_device__") and data.__dlpack_device__()[0] in _DLPACK_CUDA


def namespace(array: Any) -> Any:
    return sys.modules["cupy"] if on_device(array) else np


def to_host(array: Any) -> Array:
    host: Array = array.get() if on_device(array) else np.asarray(array)
    return host


def is_pandas(data: Any, kind: str) -> bool:
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(data, getattr(pandas, kind))


def index_labels(index: Any) -> Sequence[Hashable]:
    default = is_pandas(index, "RangeIndex") and (index.start, index.step) == (0, 1)
    return range(len(index)) if default else list(index)


def axis_labels(data: Any) -> tuple[Labels, Labels]:
    if is_pandas(data, "DataFrame"):
        return index_labels(data.index), index_labels(data.columns)
    return None, None


def numeric_array(data: Any, name: str) -> Any:
    """A NumPy or CuPy array of booleans, integers or floats."""
    if not isinstance(data, np.ndarray) and hasattr(data, "__dlpack_device__"):
        data = data.detach() if hasattr(data, "detach") else data
        if not on_device(data) and is_gpu_tensor(data):
            data = optional_module("cupy", "cuda12").from_dlpack(data)
        elif not on_device(data):
            data = np.from_dlpack(data)
    if np.ma.is_masked(data):
        place = _subscript(np.argwhere(data.mask)[0])
        raise ValueError(f"{name}{place} is masked; choose a value for it with .filled()")
    if is_pandas(data, "DataFrame") and any(kind.kind not in "biuf" for kind in data.dtypes):
        column = next(key for key, kind in data.dtypes.items() if kind.kind not in "biuf")
        if len(data):
            raise ValueError(
                f"{name} column {column!r} is not numeric; drop it or make it the index"
            )
    try:
        array = data if on_device(data) else np.asarray(data)
        if array.dtype.kind == "O" and not any(isinstance(cell, str) for cell in array.flat):
            missing = np.vectorize(lambda cell: not isinstance(cell, numbers.Number), otypes=[bool])
            array = np.where(missing(array), np.nan, array).astype(np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a rectangular array of numbers: {error}") from None
    if array.dtype.kind not in "biuf":
        raise ValueError(f"{name} holds {array.dtype} values; convert them to real numbers")
    return array


def check_entries(
    array: Any,
    name: str,
    *,
    most: float = math.inf,
    signed: bool = False,
    locate: Callable[[int], Any] | None = None,
) -> float:
    """Refuse NaN, infinity and entries out of range. Returns the largest entry."""
    if array.size == 0:
        return 0.0
    largest = None if signed else _largest_if_plain(array)
    if largest is not None and largest <= most:
        return largest
    smallest, largest = float(array.min()), float(array.max())
    finite = math.isfinite(smallest) and math.isfinite(largest)
    if finite and (signed or smallest >= 0) and largest <= most:
        return largest
    xp = namespace(array)
    bad = ~xp.isfinite(array) | (array > most)
    flat = int((bad if signed else bad | (array < 0)).argmax())
    position = np.unravel_index(flat, array.shape)
    value = float(array[position])
    if not math.isfinite(value):
        advice = "values must be finite, so replace or drop it"
    elif value < 0:
        advice = "values must not be negative, so clip them at 0 or shift them"
    else:
        advice = f"probabilities are at most {most:g}, so rescale or clip them"
    shown = "NaN" if math.isnan(value) else f"{value:.12g}"
    raise ValueError(
        f"{name}{_subscript(locate(flat) if locate else position)} is {shown}; {advice}"
    )


def _largest_if_plain(array: Any) -> float | None:
    """One read of a float array: as unsigned bits, NaN, infinity and negatives sort on top."""
    if on_device(array) or array.dtype not in (np.float32, np.float64):
        return None
    if not array.flags.c_contiguous:
        return None
    bits = array.reshape(-1).view(f"u{array.itemsize}")
    tops = ThreadPool().map(
        np.max, [bits[part] for part in slices(bits.size, _SCAN_CELLS)], bits.size
    )
    return top if is_plain(top := float(max(tops).view(array.dtype))) else None


def is_plain(number: float) -> bool:
    """Finite, and without a sign bit."""
    return math.isfinite(number) and math.copysign(1, number) > 0


def _subscript(position: Any) -> str:
    return f"[{', '.join(str(int(index)) for index in position)}]" if len(position) else ""


def aligned(data: Any, name: str, labels: Labels, noun: str) -> Any:
    """Put a Series or a mapping in the order of `labels`. Anything else is in order already."""
    if isinstance(data, Mapping):
        keys, values = list(data), np.array(list(data.values()))
        labels = range(len(keys)) if labels is None else labels
    elif is_pandas(data, "Series"):
        keys, values = list(data.index), data.to_numpy()
    else:
        return data
    if labels is None:
        if keys != list(range(len(keys))) and set(keys) == set(range(len(keys))):
            raise ValueError(
                f"{name} has a shuffled index, but the {noun}s have no names to match it with; "
                f"pass {name}.sort_index() to go by index or {name}.to_numpy() to go by order"
            )
        return values
    if keys == list(labels):
        return values
    for owner, names in ((name, keys), (f"the objective's {noun}s", labels)):
        for key, count in Counter(names).most_common(1):
            if count > 1:
                raise ValueError(f"{key!r} appears {count} times in {owner}; make the names unique")
    place = {key: position for position, key in enumerate(keys)}
    for label in labels:
        if label not in place:
            raise ValueError(
                f"{name} has no entry for the {noun} {label!r}; add one, or pass a plain array"
            )
    return values[[place[label] for label in labels]]


def checked_vector(data: Any, name: str, length: int, labels: Labels, noun: str) -> Array:
    """One non-negative number per item or target, in the dtype that it came in."""
    array = to_host(numeric_array(aligned(data, name, labels, noun), name))
    if array.shape != (length,):
        raise ValueError(
            f"{name} has shape {array.shape}, but there are {length} {noun}s; "
            f"pass one number per {noun} (rows are items, columns are targets)"
        )
    check_entries(array, name)
    return array


def per_target(data: Any, name: str, length: int, labels: Labels) -> Floats:
    return checked_vector(data, name, length, labels, "target").astype(np.float64)


def checked_number(value: Any, name: str, below: float = math.inf) -> float:
    try:
        number = math.nan if isinstance(value, str | bytes) else float(value)
    except (TypeError, ValueError, OverflowError):
        number = math.nan
    if not 0 <= number < below:
        allowed = (
            "a finite number from 0 up" if math.isinf(below) else f"a number in [0, {below:g})"
        )
        raise ValueError(f"{name} is {value!r}; pass {allowed}")
    return number


def checked_count(value: Any, name: str, least: int = 0) -> int:
    if not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"{name} is {value!r}; pass a whole number from {least} up")
    return int(value)


def checked_choice(value: Any, name: str, choices: Sequence[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} is {value!r}; choose from {', '.join(map(repr, choices))}")
    return value


@dataclass(frozen=True)
class _ByLabel:
    names: tuple[Hashable, ...]


def by_label(labels: Any) -> Any:
    """Items by their labels, for `include`, `exclude` or `value`. Bare integers are positions."""
    single = isinstance(labels, str) or not np.iterable(labels)
    return _ByLabel((labels,) if single else tuple(labels))


def positions(items: Any, name: str, n_items: int, labels: Labels, warn: bool = False) -> Ints:
    """Distinct row positions, in the order given, from positions, a mask or names.

    With `warn`, it warns of a position that is also the label of another item.
    """
    if isinstance(items, _ByLabel):
        known = range(n_items) if labels is None else labels
        return _distinct(_positions_of(list(items.names), name, known))
    if is_pandas(items, "Series") and (items.dtype.kind == "b" or _is_mask(items, n_items)):
        items = aligned(items, name, labels, "item").astype(bool)
    if items is None:
        items = ()
    elif isinstance(items, set | frozenset):
        items = sorted(items, key=lambda item: (isinstance(item, str), item))
    elif not isinstance(items, str) and not hasattr(items, "shape") and np.iterable(items):
        items = list(items)
    array = np.atleast_1d(to_host(items))
    if array.size == 0:
        return np.empty(0, np.int64)
    if array.dtype.kind == "b" or _is_mask(array, n_items):
        if array.shape != (n_items,):
            raise ValueError(f"{name} is a mask of shape {array.shape}; give it {n_items} entries")
        return np.flatnonzero(array)
    if array.dtype.kind in "UO" and labels is not None:
        return _distinct(_positions_of(array.tolist(), name, labels))
    if array.dtype.kind not in "iu" or array.ndim != 1:
        raise ValueError(
            f"{name} starts with {array.tolist()[0]!r}; pass a flat list of whole-number "
            "positions or a boolean mask"
        )
    advice = f"for labels, pass {name}=gpubsm.by_label([...])"
    for at in np.flatnonzero((array < 0) | (array >= n_items))[:1]:
        raise ValueError(
            f"{name}[{at}] is {array[at]}; positions go from 0 to {n_items - 1}"
            + f"; {advice}" * isinstance(labels, list)
        )
    if warn and isinstance(labels, list):
        taken = set(labels)
        for item in [item for item in array.tolist() if item in taken and labels[item] != item][:1]:
            warn_caller(
                f"{name} holds {item}, which is read as a position: the item labelled "
                f"{labels[item]!r}, not the one labelled {item}. Pass a boolean mask to go by "
                f"position without this warning; {advice}",
                UserWarning,
            )
    return _distinct(array)


def _is_mask(items: Any, n_items: int) -> bool:
    """One 0 or 1 per item. Only [0] and [0, 1] in either order make sense as positions too."""
    array = np.asarray(items)
    if array.shape != (n_items,) or array.dtype.kind not in "iuf":
        return False
    binary = bool(((array == 0) | (array == 1)).all())
    return binary and (n_items > 2 or sorted(array.tolist()) != list(range(n_items)))


def _distinct(array: Array) -> Ints:
    return array[np.sort(np.unique(array, return_index=True)[1])].astype(np.int64)


def _positions_of(names: list[Any], name: str, labels: Sequence[Hashable]) -> Ints:
    counts = Counter(labels)
    place = {label: position for position, label in enumerate(labels)}
    for key in names:
        if counts[key] != 1:
            raise ValueError(
                f"{name} names {key!r}, which matches {counts[key]} items; name exactly one"
            )
    return np.array([place[key] for key in names], np.int64)


def all_whole(array: Any) -> bool:
    if array.dtype.kind != "f":
        return True
    flat, xp = array.reshape(-1), namespace(array)
    low, size = 0, 256  # Fractional data nearly always shows in the first few entries.
    while low < flat.size:
        part = flat[low : low + size]
        if not bool((xp.floor(part) == part).all()):
            return False
        low, size = low + size, min(size * 8, 1 << 18)
    return True
