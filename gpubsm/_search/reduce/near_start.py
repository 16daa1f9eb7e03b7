"""What the search of the near pairs hands on to the one that certifies its answer."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

from gpubsm._support.types import Floats, Ints

if TYPE_CHECKING:
    from gpubsm._search.reduce.reduction import Multipliers


@dataclass(frozen=True, kw_only=True)
class NearStart:
    """Where that search stood at its end. Its answer is the state's leading set."""

    floors: list[Floats]  # Of each term.
    multipliers: Multipliers
    toll: float
    items: Ints  # Those of its last core.
    clusterings: list[Ints]
    densities: Floats  # Of each candidate, as last estimated.
