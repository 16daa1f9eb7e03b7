"""Write the names of the chosen sites on a map, so that none hides another."""

import functools
from typing import Any

from gpubsm._support.machine import printable, warn_caller
from gpubsm._support.types import Floats

_DEFAULT_FONT = "DejaVu Sans"  # It comes with matplotlib.

# A name is cut after so many characters, so that it leaves space for the others.
_LONGEST_NAME = 40

# The pixels that stay free around the centre of a site's marker, and around a name.
_SITE_MARGIN = 4
_NAME_MARGIN = 2

# The places that a name tries: at each offset from its site in points, each direction (x, y).
_OFFSETS = (5, 16, 30, 50)
_DIRECTIONS = ((1, 1), (-1, 1), (0, 1), (1, -1), (-1, -1), (0, -1), (1, 0), (-1, 0))

# For each direction, the edge of the name that faces its site.
_HORIZONTAL_ALIGNMENT = {1: "left", 0: "center", -1: "right"}
_VERTICAL_ALIGNMENT = {1: "bottom", 0: "center", -1: "top"}


def label_sites(axes: Any, sites: Floats, labels: list[Any]) -> None:
    """Put each name in the nearest place that covers no other name and no site, if there is one."""
    from matplotlib.transforms import Bbox

    axes.figure.draw_without_rendering()  # The layout decides the sites' pixels.
    pixels = axes.transData.transform(sites)
    taken = [Bbox([pixel - _SITE_MARGIN, pixel + _SITE_MARGIN]) for pixel in pixels]
    n_without_font = 0
    for rank, (label, site) in enumerate(zip(labels, sites, strict=True), start=1):
        name = printable(label)[:_LONGEST_NAME]
        font = _font_for(name)
        if font is None:
            name = f"#{rank}"
            font = _DEFAULT_FONT
            n_without_font += 1
        box = _place_name(axes, site, name, font, taken)
        if box is not None:
            taken.append(box)
    if n_without_font:
        warn_caller(
            f"no installed font has the letters of {n_without_font} names, "
            "so the map numbers them in the order taken",
            UserWarning,
        )


def _place_name(axes: Any, site: Floats, name: str, font: str, taken: list[Any]) -> Any:
    """Write a name clear of the boxes in `taken`, and return its box, or None if it cannot be."""
    frame = axes.get_window_extent()
    text = axes.annotate(
        name,
        xy=site,
        xytext=(0, 0),
        textcoords="offset points",
        zorder=4,
        fontsize=8,
        family=font,
        parse_math=False,
        bbox={"boxstyle": "round,pad=0.12", "color": "white", "alpha": 0.8, "linewidth": 0},
        in_layout=False,
    )
    for offset in _OFFSETS:
        for x, y in _DIRECTIONS:
            position = (offset * x, offset * y)
            text.set(position=position, ha=_HORIZONTAL_ALIGNMENT[x], va=_VERTICAL_ALIGNMENT[y])
            box = text.get_window_extent().padded(_NAME_MARGIN)
            inside = all(frame.contains(*corner) for corner in box.get_points())
            if inside and not box.count_overlaps(taken):
                if offset > _OFFSETS[0]:
                    _draw_pointer(axes, site, position)
                return box
    text.remove()
    return None


def _draw_pointer(axes: Any, site: Floats, position: tuple[int, int]) -> None:
    """Draw a thin line from a site to a name that is not right beside it."""
    line = {"arrowstyle": "-", "linewidth": 0.5}
    axes.annotate("", xy=site, xytext=position, textcoords="offset points", arrowprops=line)


def _font_for(text: str) -> str | None:
    """Return an installed font that has all the letters of the text, the default one if it does."""
    from matplotlib import font_manager

    wanted = {ord(letter) for letter in text}
    fonts = sorted(font_manager.fontManager.ttflist, key=lambda font: font.name != _DEFAULT_FONT)
    for font in fonts:
        # The font "Last Resort" has every letter, but only as a placeholder.
        usable = font.style == "normal" and "Last Resort" not in font.name
        if usable and wanted <= _letters(font.fname):
            return font.name
    return None


@functools.cache
def _letters(path: str) -> frozenset[int]:
    """Return the code points in a font file. One that cannot be read has none."""
    from matplotlib.ft2font import FT2Font

    try:
        return frozenset(FT2Font(path).get_charmap())
    except (OSError, RuntimeError):
        return frozenset()
