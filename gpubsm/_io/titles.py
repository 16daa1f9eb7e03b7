"""What the titles of columns say of them."""

import functools
import re
import unicodedata

ITEM = ("item", "name", "id", "label", "site", "city", "node")
EDGE_ENDS = (
    ("source", "target"),
    ("from", "to"),
    ("src", "dst"),
    ("node1", "node2"),
    ("u", "v"),
    ("FromNodeId", "ToNodeId"),
)
TOTALS = ("total", "totals", "sum", "grandtotal")
# Two of these in a row make it the header.
KNOWN = (
    *ITEM,
    *sum(EDGE_ENDS, ()),
    *("latitude", "lat", "longitude", "lon", "lng", "long", "value", "cost", "weight"),
)

_KINDS = {
    "latitude": "lat latitude intptlat",
    "longitude": "lon lng long longitude intptlon intptlong",
    "x": "x xcoord coordx xpos posx easting eastings",
    "y": "y ycoord coordy ypos posy northing northings",
    "z": "z zcoord coordz",
    "code": "id ids idx index code key uid uuid fid objectid geoid zip zipcode fips unnamed rownum",
    "distance": "dist distance distances travel time duration minutes min mins seconds secs hours "
    "miles km kms meters metres length delay latency impact cost impedance drivetime traveltime",
    "similarity": "similarity similarities identity pident correlation correlations affinity",
    # These name a similarity unless the title also names a distance, as sim_time does.
    "likeness": "sim cosine cos jaccard tanimoto dice corr pearson spearman ani ident bitscore",
    "origin": "from origin source src start",
    "destination": "to destination dest dst end",
    "role": "store customer client user facility depot warehouse sensor school student product "
    "doc document set element tag site item target node vertex source parent child actor movie "
    "author paper gene term word location town shop follower friend test",
}
_WORDS = {kind: frozenset(words.split()) for kind, words in _KINDS.items()}
_PLAIN_AXES = {"coord", "coordinate", "pos", "position", "point", "centroid", "center", "centre"}
_PLAIN_AXES |= {"loc", "location", "utm", "m", "km", "ft", "mm", "meters", "metres", "site", "proj"}


@functools.lru_cache(1 << 14)
def folded(name: str) -> str:
    """Headers match in any letter case, and with spaces for underscores."""
    return "".join(unicodedata.normalize("NFKC", name).casefold().replace("_", " ").split())


@functools.lru_cache(1 << 14)
def words(title: str) -> tuple[str, ...]:
    """Of snake_case, camelCase and plain titles."""
    return tuple(word.lower() for word in re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+|\d+", title))


def says(title: str, kind: str) -> bool:
    found = set(words(title))
    if kind in "xyz":  # Not x1, which is a feature.
        return bool(found & _WORDS[kind]) and not found - _WORDS[kind] - _PLAIN_AXES
    if kind == "distance" and re.search("dist(?!rict|inct)|travel|minutes|miles", folded(title)):
        return True
    return bool(found & _WORDS[kind])


def says_similarity(title: str) -> bool:
    if says(title, "similarity"):
        return not re.search("dist|dissim", folded(title))
    return says(title, "likeness") and not says(title, "distance") and "dissim" not in folded(title)


def says_distance(title: str) -> bool:
    """Say whether the title names a distance, which min_similarity does not."""
    return says(title, "distance") and not says_similarity(title)


def stem(title: str) -> str:
    """Without its number, as in f0, f1 or node_1, node_2."""
    return re.sub(r"\d+", "#", folded(title))
