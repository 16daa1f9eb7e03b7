"""The constraints that the flags ask for."""

import math
import re
import unicodedata
from collections.abc import Sequence
from pathlib import Path

import gpubsm
from gpubsm._constraints.base import Constraint
from gpubsm._constraints.quota import titled
from gpubsm._io.data import Data
from gpubsm._io.joins import read_groups, read_item_amounts
from gpubsm._io.request import Request
from gpubsm._matrices.points import Places

_NUMBER = r"\d+(?:\.\d+)?(?:[eE][+-]?\d+)?|\.\d+"
_RANGE = re.compile(rf"({_NUMBER})?\s*\.\.\s*({_NUMBER})?")


def read_constraints(data: Data, request: Request) -> list[Constraint]:
    """Return the constraints, with their groups and amounts read from columns or other files."""
    constraints: list[Constraint] = [*_group_quotas(data, request)]
    for source, text in _by_source(request.limit, "--limit", "staff=40").items():
        at_least, at_most = _range(text, f"--limit {source}={text}", one_is_exact=False)
        amounts = read_item_amounts(source, "--limit", data, request)
        quota = gpubsm.Quota(amounts=amounts, at_least=at_least, at_most=at_most)
        constraints.append(titled(quota, amounts=_title(source)))
    if request.count is not None:
        at_least, at_most = _range(request.count, f"--count {request.count}", one_is_exact=True)
        constraints.append(gpubsm.Quota(at_least=at_least, at_most=at_most))
    if request.min_distance is not None:
        constraints.append(_spacing(request.min_distance, data))
    return constraints


def _group_quotas(data: Data, request: Request) -> list[gpubsm.Quota]:
    """Return one quota for each source of groups, with the bounds of both flags."""
    lower = _by_source(request.min_per, "--min-per", "region=1")
    upper = _by_source(request.max_per, "--max-per", "region=3")
    quotas = []
    for source in lower | upper:
        groups = read_groups(source, "--min-per" if source in lower else "--max-per", data, request)
        _note_groups_alike(groups, data.notes)
        at_least = _group_bound(lower.get(source), "--min-per", groups, data, request)
        at_most = _group_bound(upper.get(source), "--max-per", groups, data, request)
        quota = gpubsm.Quota(groups, at_least=at_least, at_most=at_most)
        quotas.append(titled(quota, groups=_title(source)))
    return quotas


def _note_groups_alike(groups: list[str], notes: list[str]) -> None:
    """Point out two names that may be meant as one group, which would then get two quotas."""
    first_spellings: dict[str, str] = {}
    for name in dict.fromkeys(groups):
        plain = unicodedata.normalize("NFKC", name).casefold().rstrip(".")
        first = first_spellings.setdefault(plain, name)
        if first != name:
            notes.append(
                f"groups that are spelled alike count as two, such as {first!r} and {name!r}"
            )
            return


def _group_bound(
    text: str | None, flag: str, groups: list[str], data: Data, request: Request
) -> float | dict[str, float] | None:
    """Return one number, or each group's own from a column in which its items agree."""
    if text is None:
        return None
    if re.fullmatch(_NUMBER, text):
        return _number(text)
    if re.match(r"[-+.\d]", text) and not Path(text.rsplit(":", 1)[0]).exists():
        raise ValueError(f"{flag} has the bound {text!r}; pass one number from 0 up, or a column")
    bounds: dict[str, float] = {}
    figures = read_item_amounts(text, flag, data, request).tolist()
    for group, figure in zip(groups, figures, strict=True):
        if bounds.setdefault(group, figure) != figure:
            raise ValueError(
                f"{flag}: {text!r} gives the group {group!r} both {bounds[group]:g} and "
                f"{figure:g}; give all the items of a group the same bound"
            )
    return bounds


def _spacing(distance: float, data: Data) -> gpubsm.Conflicts:
    if not 0 <= distance < math.inf:
        raise ValueError(f"--min-distance is {distance:g}; pass a distance from 0 up")
    if not data.has_coordinates:
        raise ValueError(
            "--min-distance needs the sites' coordinates, which this file does not have; pass a "
            "table of places, and their targets with --targets"
        )
    points = data.array
    if data.is_layer:  # Its index would be taken for the items' names.
        points = Places(points, None, "haversine" if data.on_earth else "euclidean").sites
    distance *= data.km_per_unit or 1
    if data.on_earth:
        return gpubsm.Conflicts.within(points, distance, metric="haversine")
    return gpubsm.Conflicts.within(points, distance)


def _by_source(texts: Sequence[str], flag: str, example: str) -> dict[str, str]:
    """Split each of a flag's values into its source and its bound."""
    bounds: dict[str, str] = {}
    for text in texts:
        source, _, bound = (part.strip() for part in text.rpartition("="))
        if not source or not bound:
            raise ValueError(f"{flag} {text}: pass a column and a bound, such as {flag} {example}")
        if source in bounds:
            raise ValueError(f"{flag} is given twice for {source!r}; keep one")
        bounds[source] = bound
    return bounds


def _range(text: str, shown: str, one_is_exact: bool) -> tuple[float | None, float | None]:
    """Return the bounds in A..B, where either may be left out. One number is the most."""
    text = text.strip()
    if re.fullmatch(_NUMBER, text):
        return _number(text) if one_is_exact else None, _number(text)
    match = _RANGE.fullmatch(text)
    if not match or not any(match.groups()) or "..." in text:
        raise ValueError(
            f"{shown}: pass a number without separators, or a range such as 5..10, 5.. or ..10"
        )
    at_least, at_most = (_number(end) if end else None for end in match.groups())
    if at_least is not None and at_most is not None and at_least > at_most:
        raise ValueError(f"{shown}: the range is empty; put the smaller number first")
    return at_least, at_most


def _number(text: str) -> float:
    """A whole number stays an int, as a float would round a large one."""
    return int(text) if text.isdecimal() else float(text)


def _title(source: str) -> str:
    """Return the column that a source names, or else its file's name without the suffix."""
    path = Path(source)
    return path.stem if path.is_file() else source.rsplit(":", 1)[-1]
