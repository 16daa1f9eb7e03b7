"""What the titles of columns say of them."""

import functools
import re
import unicodedata
from itertools import chain

# Titles of a column that names the items. The first that a table has is used.
ITEM = ("item", "name", "id", "label", "site", "city", "node")
# Titles of the two columns of an edge list.
EDGE_ENDS = (
    ("source", "target"),
    ("from", "to"),
    ("src", "dst"),
    ("node1", "node2"),
    ("u", "v"),
    ("FromNodeId", "ToNodeId"),
)
LATITUDE = ("latitude", "lat")
LONGITUDE = ("longitude", "lon", "lng", "long")
# Names of a row or column that sums up the others.
TOTALS = ("total", "totals", "sum", "grandtotal")
# Two of these in a row make it the header.
KNOWN = (*ITEM, *chain.from_iterable(EDGE_ENDS), *LATITUDE, *LONGITUDE, "value", "cost", "weight")

# The kinds of column that `says` knows, each with the words that mark it in a title.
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
    # Things that serve or are served, and so could be items or targets.
    "role": "store customer client user facility depot warehouse sensor school student product "
    "doc document set element tag site item target node vertex source parent child actor movie "
    "author paper gene term word location town shop follower friend test",
    # Those of them that clearly serve, and those that are clearly served.
    "server": "site sites item items facility facilities depot depots warehouse warehouses store "
    "stores sensor sensors station stations hub hubs plant plants clinic clinics hospital "
    "hospitals school schools candidate candidates",
    "served": "client clients customer customers user users student students patient patients "
    "demand home homes household households resident residents",
    # Words that may stand beside x, y or z in the title of a coordinate.
    "coordinate": "coord coordinate pos position point centroid center centre loc location utm "
    "m km ft mm meters metres site proj",
}
_WORDS = {kind: frozenset(listed.split()) for kind, listed in _KINDS.items()}
# These mark a distance even inside a longer word, as in roaddist.
_DISTANCE_IN_WORD = re.compile("dist(?!rict|inct)|travel|minutes|miles")
# A run of capitals, a word that may start with a capital, or a number.
_WORD = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+|\d+")
_CACHED_TITLES = 1 << 14  # Each title is looked at many times, and a matrix has thousands.


@functools.lru_cache(_CACHED_TITLES)
def folded(name: str) -> str:
    """Return the form in which titles are compared: without case, spaces or underscores."""
    lowered = unicodedata.normalize("NFKC", name).casefold()
    return "".join(lowered.replace("_", " ").split())


@functools.lru_cache(_CACHED_TITLES)
def words(title: str) -> tuple[str, ...]:
    """Split a snake_case, camelCase or plain title into words in lower case."""
    return tuple(word.lower() for word in _WORD.findall(title))


def says(title: str, kind: str) -> bool:
    """Say whether the title marks its column as one of this kind, which is a key of `_KINDS`."""
    found = set(words(title))
    has_word = not found.isdisjoint(_WORDS[kind])
    if kind in ("x", "y", "z"):
        # Any other word rules out a coordinate: x1 is a feature.
        return has_word and found <= _WORDS[kind] | _WORDS["coordinate"]
    if kind == "distance" and _DISTANCE_IN_WORD.search(folded(title)):
        return True
    return has_word


def says_similarity(title: str) -> bool:
    """Say whether the title names a similarity, which cosine_distance does not."""
    if "dissim" in folded(title):
        return False
    if says(title, "similarity"):
        return "dist" not in folded(title)
    return says(title, "likeness") and not says(title, "distance")


def says_distance(title: str) -> bool:
    """Say whether the title names a distance, which min_similarity does not."""
    return says(title, "distance") and not says_similarity(title)


def stem(title: str) -> str:
    """Return the title with its numbers masked, so that node_1 and node_2 have one stem."""
    return re.sub(r"\d+", "#", folded(title))
