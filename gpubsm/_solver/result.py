"""What `solve` returns."""

from __future__ import annotations

import math
from collections.abc import Hashable
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from gpubsm._support.machine import optional_module
from gpubsm._support.types import Floats, Ints

FORMAT_VERSION = 1
_NAMES_SHOWN = 10


@dataclass(frozen=True)
class Stats:
    """`evaluations` counts the (state, item) gains computed."""

    __module__ = "gpubsm"  # Pickles then outlive any move of this file.

    evaluations: int
    guesses_run: int
    guesses_skipped: int
    seconds: float


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """The chosen items and a certificate: no feasible set is worth more than `upper_bound`."""

    __module__ = "gpubsm"

    selected: Ints
    gains: Floats
    labels: list[Hashable] | None
    value: float
    cost: float
    upper_bound: float
    certified_ratio: float
    guarantee: float
    status: str
    backend: str
    stats: Stats
    _budget: float
    _costs: Floats  # Of the selected items.
    _coordinates: Any = field(default=None)

    def __repr__(self) -> str:
        names = self._names()
        shown = ", ".join(map(str, names[:_NAMES_SHOWN])) + ", ..." * (len(names) > _NAMES_SHOWN)
        return f"{self._verdict()}\n{self._spending()}{': ' * bool(names)}{shown}"

    def to_dict(self) -> dict[str, Any]:
        """Plain data for JSON. `upper_bound` is None where there is no certificate."""
        return {
            "format_version": FORMAT_VERSION,
            "selected": self.selected.tolist(),
            "gains": self.gains.tolist(),
            "labels": None if self.labels is None else [_plain(name) for name in self.labels],
            "value": self.value,
            "cost": self.cost,
            "budget": self._budget,
            "upper_bound": self.upper_bound if math.isfinite(self.upper_bound) else None,
            "certified_ratio": self.certified_ratio,
            "guarantee": self.guarantee,
            "status": self.status,
            "backend": self.backend,
            "stats": asdict(self.stats),
        }

    def to_frame(self) -> Any:
        """A DataFrame with one row per chosen item, in the order taken."""
        return optional_module("pandas", "tables").DataFrame(self._table())

    def plot(self, path: Any = None) -> Any:
        """A matplotlib Figure of value against spend, and any sites' map; saved to `path`."""
        from gpubsm._solver.plot import plot_result

        return plot_result(self, path)

    def _names(self) -> list[Any]:
        return self.selected.tolist() if self.labels is None else self.labels

    def _table(self) -> dict[str, Any]:
        # f of the empty set may be above 0.
        offset = self.value - self.gains.sum()
        return {
            "item": self.selected,
            "name": self._names(),
            "cost": self._costs,
            "gain": self.gains,
            "total_cost": self._costs.cumsum(),
            "total_value": self.gains.cumsum() + (offset if offset > 1e-9 * self.value else 0.0),
        }

    def _spending(self) -> str:
        count = len(self.selected)
        return (
            f"{count} item{'s' * (count != 1)}, cost {number(self.cost)} of {number(self._budget)}"
        )

    def _verdict(self) -> str:
        verdict = f"value {number(self.value)}, "
        if self.status == "optimal":
            return verdict + "proven optimal"
        if math.isinf(self.upper_bound):
            verdict += "no certificate"
        else:
            verdict += (
                f"at least {percent(self.certified_ratio)} of the optimum "
                f"(upper bound {number(self.upper_bound)})"
            )
        notes = {"time-limit": "; stopped at the time limit", "interrupted": "; interrupted"}
        return verdict + notes.get(self.status, "")


def number(value: float) -> str:
    if value == round(value, 0) and abs(value) < 1e15:
        return f"{value:.0f}"
    return f"{value:.2f}" if 1e4 <= abs(value) < 1e15 else f"{value:.6g}"


def percent(ratio: float) -> str:
    """Rounded down, because it follows "at least"."""
    return f"{math.floor(ratio * 1000) / 10:.1f}%"


def _plain(label: Any) -> Any:
    label = label.item() if isinstance(label, np.generic) else label
    if isinstance(label, tuple):
        return [_plain(part) for part in label]
    finite = isinstance(label, float) and math.isfinite(label)
    return label if finite or isinstance(label, str | int) else str(label)


def text_table(columns: dict[str, Any]) -> str:
    """Names and words align left, numbers right."""
    texts = []
    for title, values in columns.items():
        cells = [title.replace("_", " ")]
        cells += [value if isinstance(value, str) else number(value) for value in values]
        width = max(map(len, cells))
        left = title in ("name", "status")
        texts.append([cell.ljust(width) if left else cell.rjust(width) for cell in cells])
    return "\n".join("  ".join(row).rstrip() for row in zip(*texts, strict=True))
