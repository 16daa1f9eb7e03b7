"""The command line's options about input."""

from dataclasses import dataclass, field

from gpubsm._support.clock import Clock


@dataclass
class Request:
    format: str | None = None
    objective: str | None = None
    item: str | None = None
    target: str | None = None
    value: str | None = None
    lat: str | None = None
    lon: str | None = None
    features: str | None = None
    targets: str | None = None
    radius: float | None = None
    threshold: float | None = None
    values_are: str | None = None
    penalty: float | None = None
    paths: bool = False
    symmetric: str | None = None
    metric: str | None = None
    neighbors: int | None = None
    concave: str | None = None
    caps: float | None = None
    costs: str | None = None
    weights: str | None = None
    header: str | None = None
    encoding: str | None = None
    decimal: str | None = None
    sheet: str | None = None
    set_names: str | None = None
    clock: Clock = field(default_factory=Clock)

    @property
    def about_distances(self) -> bool:
        return self.radius is not None or self.objective == "p-median"

    @property
    def allows_gaps(self) -> bool:
        """Whether a pair may lack its value, which then means no route or no similarity."""
        return self.about_distances or self.threshold is not None

    @property
    def titles(self) -> list[str]:
        """The column names that it mentions."""
        named = self.item, self.target, self.value, self.lat, self.lon, self.costs, self.weights
        return [name for name in named if name and not name.isdecimal()]
