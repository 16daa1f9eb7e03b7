"""The kernels' source text, and every instance of them that the backend can ask for."""

import functools
import itertools
import re
from dataclasses import dataclass
from pathlib import Path

from gpubsm._matrices.metrics import DECLARED, DOT, Metric, metric_named
from gpubsm._models.curves import COVER, CURVES, RULES, Curve

OPTIONS = ("--std=c++17",)
SHARING_RUNS = 4  # How many runs share each entry that "step_rows4" loads.

_C_TYPES = {"float32": "float", "float64": "double", "uint8": "unsigned char", "int32": "int"}
FILTER_CELLS = {"float16": "Half", "float32": "float"}  # The C types of the filters' products.
_REALS = ("float32", "float64")
_COVER_ENTRIES = ("uint8", "int32", "float64")  # A float32 matrix is read by its bits, as int32.

_FILES = ("step.cu", "commit.cu", "similarity.cu", "sift.cu", "tile.cu", "filter.cu")
_INCLUDE = re.compile(r'#include "(.+)"\n')
_STRUCT_START = re.compile(r"^struct (\w+)", re.MULTILINE)
_FORMULA = re.compile(r"FORMULA\s+(\w+)\(")


@dataclass(frozen=True)
class Variant:
    """The greedy kernels of one rule, layout and dtype. They are compiled together."""

    rule: str
    sparse: bool
    entry: str  # The dtype of the matrix.
    real: str  # The dtype of states and arithmetic.

    @property
    def kernels(self) -> dict[str, str]:
        """The kernels' C++ name expressions, by their short names."""
        types = f"{_functor_of(self.rule)}, {self._layout}, {_C_TYPES[self.real]}"
        kernels = {"step_rows": f"step_rows<{types}, 1>"}
        if RULES[self.rule].update is None:  # It only serves bounds, which sweep a single state.
            return kernels

        kernels["step_rows4"] = f"step_rows<{types}, {SHARING_RUNS}>"
        for name in "begin", "commit", "refresh", "add", "pair_gains":
            kernels[name] = f"{name}<{types}>"
        if not self.sparse:
            kernels["step_tiles"] = f"step_tiles<{types}>"
        return kernels

    @property
    def _layout(self) -> str:
        if not self.sparse:
            return f"Dense<{_C_TYPES[self.entry]}>"
        if self.rule == COVER.name:
            return "Pattern"
        return f"Csr<{_C_TYPES[self.entry]}>"


@dataclass(frozen=True)
class SimilarityVariant:
    """The kernel that computes tiles of one metric in one dtype."""

    metric: str
    real: str

    @property
    def kernels(self) -> dict[str, str]:
        functor = metric_named(self.metric).cuda_functor
        real = _C_TYPES[self.real]
        return {"similarities": f"similarities<{real}, {real}, {functor}>"}


@dataclass(frozen=True)
class PassVariant:
    """The kernels of the passes over one metric's entries, for features of one dtype.

    A kernel's short name ends with the dtypes in which it filters and computes.
    """

    metric: str
    feature: str

    @classmethod
    def of(cls, metric: Metric, feature: str) -> "PassVariant":
        """Metrics with one functor share a variant. One without any uses that of the products."""
        functor = DOT.cuda_functor if metric.cuda_functor is None else metric.cuda_functor
        name = next(name for name, other in DECLARED.items() if other.cuda_functor == functor)
        return cls(name, feature)

    @classmethod
    def of_products(cls, feature: str) -> "PassVariant":
        return cls.of(DOT, feature)

    @property
    def reals(self) -> tuple[str, ...]:
        """The dtypes in which it computes entries. None is narrower than the features."""
        return _REALS[_REALS.index(self.feature) :]

    @property
    def kernels(self) -> dict[str, str]:
        metric = metric_named(self.metric)
        feature = _C_TYPES[self.feature]
        functor = metric.cuda_functor
        tile_functor = DOT.cuda_functor if metric.by_product else functor
        kernels = {}
        for cell, cell_type in FILTER_CELLS.items():
            kernels[f"unit_rows {cell}"] = f"unit_rows<{feature}, {cell_type}>"
            kernels[f"screen {cell}"] = f"screen<{cell_type}>"
            for real in self.reals:
                types = f"{feature}, {_C_TYPES[real]}, {cell_type}"
                kernels[f"recompute {cell} {real}"] = f"recompute<{types}, {functor}>"
        for real in self.reals:
            types = f"{feature}, {_C_TYPES[real]}"
            kernels[f"similarities {real}"] = f"similarities<{types}, {tile_functor}>"
            for name in "sift_tile", "collect", "keep_highest":
                kernels[f"{name} {real}"] = f"{name}<{_C_TYPES[real]}>"
        return kernels


@dataclass(frozen=True)
class SiftVariant:
    """The kernel that keeps the entries above the floors, in one dtype."""

    real: str

    @property
    def kernels(self) -> dict[str, str]:
        return {"sift": f"sift<{_C_TYPES[self.real]}>"}


AnyVariant = Variant | SimilarityVariant | PassVariant | SiftVariant


@functools.cache
def source() -> str:
    """Return all kernels as one text.

    The headers are inlined, because CuPy's cache does not notice edits to them.
    """
    folder = _kernels_folder()
    seen: set[str] = set()

    def inlined(name: str) -> str:
        if name in seen:
            return ""
        seen.add(name)
        text = (folder / name).read_text(encoding="utf-8")
        text = text.replace("#pragma once\n", "")
        return _INCLUDE.sub(lambda include: inlined(include[1]), text)

    return "".join(inlined(name) for name in _FILES)


def _kernels_folder() -> Path:
    package = Path(__file__).parents[2]
    in_wheel = package / "_kernels"
    if in_wheel.is_dir():
        return in_wheel
    return package.parent / "kernels"  # An editable install reads the checkout's.


def missing_functor(curve: Curve) -> str | None:
    """Say what kernels/rules.cuh lacks to run this curve, or return None if it lacks nothing."""
    written = _formulas_by_struct(source())
    for functor, formulas in _needed_formulas(curve).items():
        if functor not in written:
            return (
                f"the curve {curve.name} has no functor {functor} in kernels/rules.cuh; "
                f"add one with {', '.join(formulas)}"
            )
        lacking = [formula for formula in formulas if formula not in written[functor]]
        if lacking:
            return f"the functor {functor} in kernels/rules.cuh lacks {', '.join(lacking)}"
    return None


def _needed_formulas(curve: Curve) -> dict[str, list[str]]:
    """Return the functors that a curve needs, each with its formulas."""
    needed = {curve.name: ["gain", "update"]}
    if _derives_tangent(curve):
        needed[curve.name].append("slope")
        # The functors' default would compile, and give a wrong bound.
        if curve.state is not Curve.state:
            needed[curve.name].append("state")
    elif curve.smooth:
        needed[curve.tangent.name] = ["gain"]
    return needed


@functools.cache
def _formulas_by_struct(code: str) -> dict[str, list[str]]:
    """Return for each struct the names of the formulas from its start to the next struct's."""
    _, *names_and_texts = _STRUCT_START.split(code)
    names = names_and_texts[0::2]
    texts = names_and_texts[1::2]
    return {name: _FORMULA.findall(text) for name, text in zip(names, texts, strict=True)}


def _derives_tangent(curve: Curve) -> bool:
    """Return whether the template `Tangent` makes the curve's tangent from its functor."""
    return curve.smooth and curve.lift is None


def _functor_of(rule: str) -> str:
    """Return the C++ type that computes the rule of this name."""
    for curve in CURVES.values():
        if _derives_tangent(curve) and curve.tangent.name == rule:
            return f"Tangent<{curve.name}>"
    return rule


def _greedy_variants(curve: Curve) -> list[Variant]:
    """Return the variants of a curve and of its tangent."""
    variants = []
    if curve is COVER:  # Its states are weights in float64, whatever the matrix holds.
        for entry in _COVER_ENTRIES:
            variants.append(Variant(rule=curve.name, sparse=False, entry=entry, real="float64"))
        variants.append(Variant(rule=curve.name, sparse=True, entry="float64", real="float64"))
        return variants

    rules = [curve, curve.tangent] if curve.smooth else [curve]
    for rule, sparse, real in itertools.product(rules, (False, True), _REALS):
        variants.append(Variant(rule=rule.name, sparse=sparse, entry=real, real=real))
    return variants


def all_variants() -> tuple[AnyVariant, ...]:
    """Return every variant that can be compiled. A curve without its functor has none."""
    variants: list[AnyVariant] = []
    for curve in CURVES.values():
        if missing_functor(curve) is None:
            variants += _greedy_variants(curve)
    metrics = [metric for metric in DECLARED.values() if metric.cuda_functor is not None]
    for metric, real in itertools.product(metrics, _REALS):
        if not metric.takes_lengths:
            variants.append(SimilarityVariant(metric.name, real))
        if PassVariant.of(metric, real) not in variants:
            variants.append(PassVariant.of(metric, real))
    variants += [SiftVariant(real) for real in _REALS]
    return tuple(variants)


VARIANTS = all_variants()  # Those of the curves that gpubsm itself declares.
