"""Turn what callers pass into checked arrays, without changing or needlessly copying it.

A parameter called `name` is the argument's name as the caller knows it, for error messages.
"""

from __future__ import annotations

import math
import numbers
import sys
from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from gpubsm._support.machine import optional_module, slices, warn_caller
from gpubsm._support.threads import ThreadPool
from gpubsm._support.types import Array, ByLabel, Floats, Ints

# The names of the items or of the targets. A `range` stands for pandas' default index.
Labels = Sequence[Hashable] | None

# DLPack's device types for CUDA memory and for CUDA managed memory.
_DLPACK_CUDA = (2, 13)

# NumPy's `dtype.kind` of booleans, signed and unsigned integers, and floats.
_NUMERIC_KINDS = "biuf"

# The entries that one thread checks at a time: enough to hide the cost of starting a task.
_SCAN_CELLS = 1 << 21

# Fractional data nearly always shows in the first few entries, so the test for whole numbers
# starts with a short stretch. The stretches then grow, up to a size that keeps temporaries small.
_FIRST_STRETCH = 256
_STRETCH_GROWTH = 8
_LONGEST_STRETCH = 1 << 18

_DOWNLOAD_BYTES = 1 << 26


# Arrays of other libraries. A library that has not been imported cannot have made the caller's
# data, so these look in `sys.modules` and import nothing.


def on_device(array: Any) -> bool:
    """Return whether this is a CuPy array."""
    cupy = sys.modules.get("cupy")
    return cupy is not None and isinstance(array, cupy.ndarray)


def is_gpu_tensor(data: Any) -> bool:
    """Return whether this is an array of any library that lies on a CUDA device."""
    if not hasattr(data, "__dlpack_device__"):
        return False
    device_type = data.__dlpack_device__()[0]
    return device_type in _DLPACK_CUDA


def namespace(array: Any) -> Any:
    """Return the module whose functions work on the array: CuPy or NumPy."""
    return sys.modules["cupy"] if on_device(array) else np


def to_host(array: Any) -> Array:
    """Return a NumPy array, which is a copy if the data lies on the GPU."""
    return array.get() if on_device(array) else np.asarray(array)


def rows_on_host(array: Any, places: Ints) -> Array:
    """Return `array[places]` on the host, wherever the array lies."""
    if not on_device(array):
        return array.take(places, axis=0)
    try:
        return to_host(array.take(namespace(array).asarray(places), axis=0))
    except MemoryError:
        return downloaded_rows(array, places)


def downloaded_rows(array: Any, places: Ints) -> Array:
    """Return `array[places]` on the host. That takes no memory on the GPU, which may be full."""
    rows = np.empty((len(places), *array.shape[1:]), array.dtype)
    for block in slices(len(array), _DOWNLOAD_BYTES * len(array) // max(1, array.nbytes)):
        inside = np.flatnonzero((block.start <= places) & (places < block.stop))
        if len(inside):
            first = int(places[inside].min())
            last = int(places[inside].max())
            rows[inside] = array[first : last + 1].get()[places[inside] - first]
    return rows


def is_pandas(data: Any, kind: str) -> bool:
    """Return whether the data is an instance of the pandas class named `kind`."""
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(data, getattr(pandas, kind))


def index_labels(index: Any) -> Sequence[Hashable]:
    """Return the labels of a pandas index: a list, or a `range` for the default index."""
    is_default = is_pandas(index, "RangeIndex") and index.start == 0 and index.step == 1
    return range(len(index)) if is_default else list(index)


def axis_labels(data: Any) -> tuple[Labels, Labels]:
    """Return the labels of a matrix's rows and columns. Only a DataFrame has any."""
    if is_pandas(data, "DataFrame"):
        return index_labels(data.index), index_labels(data.columns)
    return None, None


# Arrays of numbers.


def is_bfloat16(dtype: Any) -> bool:
    """Return whether this is the bfloat16 of NumPy's ml_dtypes, of JAX or of PyTorch."""
    return str(dtype).removeprefix("torch.") == "bfloat16"


def numeric_array(data: Any, name: str, *, widens: bool = True) -> Any:
    """Return the data as a NumPy or CuPy array of booleans, integers or floats.

    bfloat16 becomes float32 if it `widens`, and always on a GPU.
    """
    if not isinstance(data, np.ndarray) and hasattr(data, "__dlpack_device__"):
        data = _from_dlpack(data)
    if np.ma.is_masked(data):
        place = _subscript(np.argwhere(data.mask)[0])
        raise ValueError(f"{name}{place} is masked; choose a value for it with .filled()")
    if is_pandas(data, "DataFrame") and len(data):
        _check_columns(data, name)
    try:
        array = data if on_device(data) else np.asarray(data)
        if array.dtype.kind == "O" and not any(isinstance(cell, str) for cell in array.flat):
            array = _objects_as_floats(array)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a rectangular array of numbers: {error}") from None
    if is_bfloat16(array.dtype):
        return array.astype(np.float32) if widens or on_device(array) else array
    if array.dtype.kind not in _NUMERIC_KINDS:
        raise ValueError(f"{name} holds {array.dtype} values; convert them to real numbers")
    return array


def _from_dlpack(data: Any) -> Any:
    """Return a NumPy or CuPy view of another library's array."""
    if hasattr(data, "detach"):  # PyTorch does not export a tensor that tracks gradients.
        data = data.detach()
    if on_device(data):
        return data
    if is_bfloat16(getattr(data, "dtype", None)):
        return _from_bfloat16(data)
    if is_gpu_tensor(data):
        return optional_module("cupy", "cuda12").from_dlpack(data)
    return np.from_dlpack(data)


def _from_bfloat16(data: Any) -> Any:
    """Do the same for bfloat16, which NumPy and CuPy cannot take through DLPack."""
    is_torch = not isinstance(data.dtype, np.dtype)
    if is_gpu_tensor(data):
        return _from_dlpack(data.float() if is_torch else data.astype(np.float32))
    if not is_torch:
        return np.asarray(data)
    from ml_dtypes import bfloat16

    return np.from_dlpack(data.view(sys.modules["torch"].int16)).view(bfloat16)


def _check_columns(frame: Any, name: str) -> None:
    """Refuse a DataFrame with a column that is not numeric."""
    for column, dtype in frame.dtypes.items():
        if dtype.kind not in _NUMERIC_KINDS:
            raise ValueError(
                f"{name} column {column!r} is not numeric; drop it or make it the index"
            )


def _objects_as_floats(array: Array) -> Floats:
    """Convert an array of Python objects. What is no number, such as None, becomes NaN."""
    is_number = np.vectorize(lambda cell: isinstance(cell, numbers.Number), otypes=[bool])
    return np.where(is_number(array), array, np.nan).astype(np.float64)


def check_entries(
    array: Any,
    name: str,
    *,
    most: float = math.inf,
    signed: bool = False,
    locate: Callable[[int], Any] | None = None,
) -> float:
    """Refuse NaN, infinity and entries out of range, and return the largest entry.

    The range is from 0 to `most`, and has no lower end if `signed`. Where the array holds the
    entries of a sparse matrix, `locate` turns an index into it into the position in the matrix.
    """
    if array.size == 0:
        return 0.0
    if not signed:
        largest = _largest_if_plain(array)
        if largest is not None and largest <= most:
            return largest
    with np.errstate(invalid="ignore"):  # bfloat16 warns of NaN.
        smallest = float(array.min())
        largest = float(array.max())
    finite = math.isfinite(smallest) and math.isfinite(largest)
    if finite and (signed or smallest >= 0) and largest <= most:
        return largest

    with np.errstate(invalid="ignore"):
        bad = ~namespace(array).isfinite(array) | (array > most)
        if not signed:
            bad |= array < 0
    first_bad = int(bad.argmax())
    position = np.unravel_index(first_bad, array.shape)
    value = float(array[position])
    if locate:
        position = locate(first_bad)
    raise ValueError(f"{name}{_subscript(position)} is {_complaint(value, most)}")


def _complaint(value: float, most: float) -> str:
    """Return a bad entry as text, followed by the advice on it."""
    if not math.isfinite(value):
        advice = "values must be finite, so replace or drop it"
    elif value < 0:
        advice = "values must not be negative, so clip them at 0 or shift them"
    else:
        advice = f"probabilities are at most {most:g}, so rescale or clip them"
    shown = "NaN" if math.isnan(value) else f"{value:.12g}"
    return f"{shown}; {advice}"


def _largest_if_plain(array: Any) -> float | None:
    """Return the largest entry if one read shows that all are finite and not negative, or None.

    Read as unsigned integers, the bits of such floats keep their order, and those of NaN, infinity
    and negative numbers sort above them all. So one maximum does the whole check.
    """
    if on_device(array) or array.dtype not in (np.float32, np.float64):
        return None
    if not array.flags.c_contiguous:
        return None
    bits = array.reshape(-1).view(f"u{array.itemsize}")
    parts = [bits[part] for part in slices(bits.size, _SCAN_CELLS)]
    largest_bits = max(ThreadPool().map(np.max, parts, bits.size))
    largest = float(largest_bits.view(array.dtype))
    return largest if is_plain(largest) else None


def is_plain(number: float) -> bool:
    """Return whether the number is finite and has no sign bit, which -0.0 has."""
    return math.isfinite(number) and math.copysign(1, number) > 0


def _subscript(position: Any) -> str:
    """Return a position as text, such as "[2, 5]". That of a scalar is empty."""
    if not len(position):
        return ""
    return str([int(index) for index in position])


def all_whole(array: Any) -> bool:
    """Return whether every entry is a whole number."""
    if array.dtype.kind != "f":
        return True
    xp = namespace(array)
    entries = array.reshape(-1)
    start = 0
    length = _FIRST_STRETCH
    while start < entries.size:
        stretch = entries[start : start + length]
        if not bool((xp.floor(stretch) == stretch).all()):
            return False
        start += length
        length = min(length * _STRETCH_GROWTH, _LONGEST_STRETCH)
    return True


# One number per item or per target. `noun` is "item" or "target", for error messages.


def aligned(data: Any, name: str, labels: Labels, noun: str) -> Any:
    """Put a Series or a mapping in the order of `labels`. Anything else is in order already."""
    if isinstance(data, Mapping):
        keys = list(data)
        values = np.array(list(data.values()))
        if labels is None:  # The keys must then be positions.
            labels = range(len(keys))
    elif is_pandas(data, "Series"):
        keys = list(data.index)
        values = data.to_numpy()
    else:
        return data
    return values[order_by_labels(keys, name, labels, noun)]


def order_by_labels(keys: list[Hashable], name: str, labels: Labels, noun: str) -> Any:
    """Return the index that puts data with these keys in the order of `labels`."""
    if labels is None:
        _check_not_shuffled(keys, name, noun)
        return slice(None)
    if keys == list(labels):
        return slice(None)

    _check_unique(keys, name)
    _check_unique(labels, f"the objective's {noun}s")
    position_of = {key: position for position, key in enumerate(keys)}
    for label in labels:
        if label not in position_of:
            raise ValueError(
                f"{name} has no entry for the {noun} {label!r}; add one, or pass a plain array"
            )
    return [position_of[label] for label in labels]


def series_labels(data: Any, name: str) -> Labels:
    """Return the labels that a Series gives to items that have none. Other data gives None."""
    if not is_pandas(data, "Series"):
        return None
    _check_not_shuffled(list(data.index), name, "item")
    return index_labels(data.index)


def _check_not_shuffled(index: list[Hashable], name: str, noun: str) -> None:
    """Refuse an index that holds the positions in another order, as it can be read in two ways."""
    in_order = list(range(len(index)))
    if index != in_order and set(index) == set(in_order):
        raise ValueError(
            f"{name} has a shuffled index, but the {noun}s have no names to match it with; "
            f"pass {name}.sort_index() to go by index or {name}.to_numpy() to go by order"
        )


def _check_unique(labels: Sequence[Hashable], owner: str) -> None:
    counts = Counter(labels)
    if len(counts) < len(labels):
        label, count = counts.most_common(1)[0]
        raise ValueError(f"{label!r} appears {count} times in {owner}; make the names unique")


def checked_vector(data: Any, name: str, length: int, labels: Labels, noun: str) -> Array:
    """Return one non-negative number per item or target, in the dtype that it came in."""
    in_order = aligned(data, name, labels, noun)
    array = to_host(numeric_array(in_order, name))
    if array.shape != (length,):
        raise ValueError(
            f"{name} has shape {array.shape}, but there are {length} {noun}s; "
            f"pass one number per {noun} (rows are items, columns are targets)"
        )
    check_entries(array, name)
    return array


def per_target(data: Any, name: str, length: int, labels: Labels) -> Floats:
    """Return one non-negative float64 per target."""
    return checked_vector(data, name, length, labels, "target").astype(np.float64)


# Single values.


def checked_number(value: Any, name: str, below: float = math.inf) -> float:
    """Return the value as a float, which must be at least 0 and less than `below`."""
    try:
        number = math.nan if isinstance(value, str | bytes) else float(value)
    except (TypeError, ValueError, OverflowError):
        number = math.nan
    if 0 <= number < below:
        return number
    allowed = "a finite number from 0 up" if math.isinf(below) else f"a number in [0, {below:g})"
    raise ValueError(f"{name} is {value!r}; pass {allowed}")


def checked_count(value: Any, name: str, least: int = 0) -> int:
    """Return the value as an int. It must be of an integer type, and at least `least`."""
    if not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"{name} is {value!r}; pass a whole number from {least} up")
    return int(value)


def checked_choice(value: Any, name: str, choices: Sequence[str]) -> str:
    """Return the value, which must be one of the choices."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} is {value!r}; choose from {', '.join(map(repr, choices))}")
    return value


# Sets of items.


def by_label(labels: Hashable | Iterable[Hashable]) -> ByLabel:
    """Name items by their labels, where bare integers would be read as positions.

    Parameters
    ----------
    labels : hashable or iterable of hashables
        One label or several. The labels of the items come from a DataFrame's index, a dict's keys
        or a graph's nodes. Put a single label that is a tuple in a list.

    Returns
    -------
    ByLabel
        An argument for `include`, `exclude`, or the `items` of an objective's methods. The call
        that gets it raises `ValueError` unless each label belongs to exactly one item.

    Examples
    --------
    >>> import gpubsm
    >>> f = gpubsm.Modular({101: 3, 102: 1, 103: 2})
    >>> gpubsm.solve(f, budget=2, include=gpubsm.by_label(102)).labels
    [102, 101]
    """
    if isinstance(labels, str) or not np.iterable(labels):
        return ByLabel(names=(labels,))
    return ByLabel(names=tuple(labels))


def positions(items: Any, name: str, n_items: int, labels: Labels, warn: bool = False) -> Ints:
    """Return distinct row positions, in the order given, from positions, a mask or labels.

    With `warn`, it warns of a position that is also the label of another item.
    """
    if isinstance(items, ByLabel):
        known = range(n_items) if labels is None else labels
        return _distinct(_positions_of(items.names, name, known))

    array = _items_as_array(items, name, n_items, labels)
    if array.size == 0:
        return np.empty(0, np.int64)
    if array.dtype.kind == "b" or _is_mask(array, n_items):
        if array.shape != (n_items,):
            raise ValueError(f"{name} is a mask of shape {array.shape}; give it {n_items} entries")
        return np.flatnonzero(array)
    if array.dtype.kind in "UO" and labels is not None:  # Strings, or other Python objects.
        return _distinct(_positions_of(array.tolist(), name, labels))

    _check_positions(array, name, n_items, labels)
    if warn and isinstance(labels, list):
        warn_if_also_a_label(array, name, labels)
    return _distinct(array)


def _items_as_array(items: Any, name: str, n_items: int, labels: Labels) -> Array:
    """Return any collection of items, or a single item, as a NumPy array."""
    if items is None:
        items = ()
    elif is_pandas(items, "Series"):
        if items.dtype.kind == "b" or _is_mask(items, n_items):
            items = aligned(items, name, labels, "item").astype(bool)
    elif isinstance(items, set | frozenset):
        # A set has no order of its own. Numbers go before strings, as the two do not compare.
        items = sorted(items, key=lambda item: (isinstance(item, str), item))
    elif not isinstance(items, str) and not hasattr(items, "shape") and np.iterable(items):
        items = list(items)
    return np.atleast_1d(to_host(items))


def _is_mask(items: Any, n_items: int) -> bool:
    """Return whether numbers are a mask: one 0 or 1 per item."""
    array = np.asarray(items)
    if array.shape != (n_items,) or array.dtype.kind not in "iuf":
        return False
    if not ((array == 0) | (array == 1)).all():
        return False
    # Only [0], [0, 1] and [1, 0] make sense as positions too, and they are read as positions.
    return n_items > 2 or sorted(array.tolist()) != list(range(n_items))


def _check_positions(array: Array, name: str, n_items: int, labels: Labels) -> None:
    """Refuse anything but a flat array of integers that are rows of the objective."""
    if array.dtype.kind not in "iu" or array.ndim != 1:
        raise ValueError(
            f"{name} starts with {array.tolist()[0]!r}; pass a flat list of whole-number "
            "positions or a boolean mask"
        )
    outside = np.flatnonzero((array < 0) | (array >= n_items))
    if len(outside):
        first = outside[0]
        message = f"{name}[{first}] is {array[first]}; positions go from 0 to {n_items - 1}"
        if isinstance(labels, list):
            message += f"; {_advice_on_labels(name)}"
        raise ValueError(message)


def warn_if_also_a_label(
    array: Array, name: str, labels: list[Hashable], takes_mask: bool = True
) -> None:
    """Warn of the first position that is also the label of another item."""
    known = set(labels)
    ambiguous = [item for item in array.tolist() if item in known and labels[item] != item]
    if ambiguous:
        item = ambiguous[0]
        by_mask = (
            ". Pass a boolean mask to go by position without this warning" if takes_mask else ""
        )
        warn_caller(
            f"{name} holds {item}, which is read as a position: the item labelled "
            f"{labels[item]!r}, not the one labelled {item}{by_mask}; {_advice_on_labels(name)}",
            UserWarning,
        )


def _advice_on_labels(name: str) -> str:
    return f"for labels, pass {name}=gpubsm.by_label([...])"


def _distinct(array: Array) -> Ints:
    """Return the first occurrence of each entry, in their order."""
    _, first_occurrences = np.unique(array, return_index=True)
    return array[np.sort(first_occurrences)].astype(np.int64)


def _positions_of(wanted: Sequence[Hashable], name: str, labels: Sequence[Hashable]) -> Ints:
    """Return the position of each wanted label, which must belong to exactly one item."""
    counts = Counter(labels)
    for label in wanted:
        if counts[label] != 1:
            raise ValueError(
                f"{name} names {label!r}, which matches {counts[label]} items; name exactly one"
            )
    position_of = {label: position for position, label in enumerate(labels)}
    return np.array([position_of[label] for label in wanted], np.int64)
