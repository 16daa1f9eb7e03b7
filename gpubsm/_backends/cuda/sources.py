"""The kernels' source text, and every instance of them that the backend can ask for."""

import functools
import re
from dataclasses import dataclass
from pathlib import Path

from gpubsm._models.curves import COVER, RULES

OPTIONS = ("--std=c++17",)

_C_TYPES = {"float32": "float", "float64": "double", "uint8": "unsigned char", "int32": "int"}
_METRICS = {"cosine": 0, "dot": 0, "rbf": 1, "euclidean": 2}
_REALS = ("float32", "float64")


@dataclass(frozen=True)
class Variant:
    """The greedy kernels of one rule, layout and dtype. They are compiled together."""

    rule: str
    sparse: bool
    entry: str
    real: str

    @property
    def kernels(self) -> dict[str, str]:
        """C++ name expressions by short name."""
        layout = f"{'Csr' if self.sparse else 'Dense'}<{_C_TYPES[self.entry]}>"
        layout = "Pattern" if self.sparse and self.rule == COVER.name else layout
        types = f"{self.rule}, {layout}, {_C_TYPES[self.real]}"
        kernels = {"step_rows": f"step_rows<{types}, 1>"}
        if RULES[self.rule].update is not None:
            kernels["step_rows4"] = f"step_rows<{types}, 4>"
            names = ["begin", "commit", "refresh", "add", "pair_gains"] + ["step_tiles"] * (
                not self.sparse
            )
            kernels |= {name: f"{name}<{types}>" for name in names}
        return kernels


@dataclass(frozen=True)
class SimilarityVariant:
    metric: str
    real: str

    @property
    def kernels(self) -> dict[str, str]:
        return {"similarities": f"similarities<{_C_TYPES[self.real]}, {_METRICS[self.metric]}>"}


@dataclass(frozen=True)
class SiftVariant:
    real: str

    @property
    def kernels(self) -> dict[str, str]:
        return {"sift": f"sift<{_C_TYPES[self.real]}>"}


AnyVariant = Variant | SimilarityVariant | SiftVariant

VARIANTS: tuple[AnyVariant, ...] = (
    *(
        Variant(rule, sparse, real, real)
        for rule in RULES
        if rule != COVER.name
        for sparse in (False, True)
        for real in _REALS
    ),
    *(Variant(COVER.name, False, entry, "float64") for entry in ("uint8", "int32", "float64")),
    Variant(COVER.name, True, "float64", "float64"),
    *(SimilarityVariant(metric, real) for metric in _METRICS for real in _REALS),
    *map(SiftVariant, _REALS),
)


@functools.cache
def source() -> str:
    """One text with the headers inlined, because CuPy's cache does not notice edits to headers."""
    package = Path(__file__).parents[2]
    folder = package / "_kernels"  # In a wheel. An editable install has the checkout's.
    folder = folder if folder.is_dir() else package.parent / "kernels"
    seen: set[str] = set()

    def inlined(name: str) -> str:
        if name in seen:
            return ""
        seen.add(name)
        text = (folder / name).read_text(encoding="utf-8").replace("#pragma once\n", "")
        return re.sub(r'#include "(.+)"\n', lambda match: inlined(match[1]), text)

    return "".join(map(inlined, ("step.cu", "commit.cu", "similarity.cu", "sift.cu")))
