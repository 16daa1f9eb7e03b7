"""The command line's options about input."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from gpubsm._io.numbers import is_numeric
from gpubsm._support.clock import Clock


@dataclass
class Request:
    """The flags that say how to read a file and which objective to build from it.

    Each field but `clock` holds the flag of the same name, or None if that was not given.
    """

    # How to read the file.
    format: str | None = None
    header: str | None = None  # "yes" or "no".
    encoding: str | None = None
    decimal: str | None = None  # The decimal mark, "." or ",".
    sheet: str | None = None  # An Excel sheet, a GIS layer or a member of an archive.
    set_names: str | None = None
    symmetric: str | None = None  # "yes" or "no".
    values_are: str | None = None  # "distances" or "similarities".

    # The titles of columns.
    item: str | None = None
    target: str | None = None
    value: str | None = None
    lat: str | None = None
    lon: str | None = None
    features: str | None = None  # Several titles, separated by commas.

    # What other columns or files add.
    targets: str | None = None  # A file.
    costs: str | None = None  # A column, FILE or FILE:COLUMN.
    weights: str | None = None  # A column, FILE or FILE:COLUMN.

    # The objective and its parameters.
    objective: str | None = None
    radius: float | None = None
    threshold: float | None = None
    penalty: float | str | None = None  # One distance, or a column, FILE or FILE:COLUMN.
    paths: bool = False
    metric: str | None = None
    neighbors: int | None = None
    concave: str | None = None
    caps: float | str | None = None  # One amount, or a column, FILE or FILE:COLUMN.

    # The constraints. The first three are lists of SOURCE=BOUND, with a source as for the costs.
    min_per: Sequence[str] = ()
    max_per: Sequence[str] = ()
    limit: Sequence[str] = ()
    count: str | None = None
    min_distance: float | None = None

    clock: Clock = field(default_factory=Clock)  # Reading counts against the time limit.

    @property
    def about_distances(self) -> bool:
        """Say whether the objective takes the file's values for distances."""
        return self.radius is not None or self.objective == "p-median"

    @property
    def about_features(self) -> bool:
        """Say whether a flag was given that applies only to feature vectors."""
        return bool(self.features or self.metric or self.neighbors)

    @property
    def allows_gaps(self) -> bool:
        """Say whether a pair may lack its value, which then means no route or no similarity."""
        return self.about_distances or self.threshold is not None

    @property
    def penalty_source(self) -> str | None:
        """Return where each target's penalty is, unless --penalty is absent or one number."""
        return self.penalty if isinstance(self.penalty, str) else None

    @property
    def caps_source(self) -> str | None:
        """Return where each target's cap is, unless --caps is absent or one number."""
        return self.caps if isinstance(self.caps, str) else None

    @property
    def constraint_sources(self) -> list[str]:
        """Return the columns or files that the constraints' flags name."""
        sources = []
        for text in [*self.min_per, *self.max_per, *self.limit]:
            source, _, bound = text.rpartition("=")
            sources += [source] if is_numeric(bound) else [source, bound]
        return [source.strip() for source in sources if source]

    @property
    def sources(self) -> list[str]:
        """Return all the columns or files that hold something for each item or each target."""
        named = [self.costs, self.weights, self.penalty_source, self.caps_source]
        return [source for source in named if source] + self.constraint_sources

    @property
    def titles(self) -> list[str]:
        """Return the column titles that the flags mention. A number may be just a position."""
        named = [self.item, self.target, self.value, self.lat, self.lon, *self.sources]
        return [name for name in named if name and not name.isdecimal()]
