"""On CUDA a new curve needs only its functor, and one without a functor harms nothing else."""

import dataclasses
import itertools

import numpy as np
import pytest

import gpubsm
from gpubsm._backends.cuda import sources
from gpubsm._backends.cuda.device import Device
from gpubsm._models import curves
from gpubsm._solver import selfcheck

FEATURES = np.random.default_rng(0).random((9, 5))
BUDGET = 3

# 1 - exp(-total). Its state is not its total, which its tangent must respect.
FADING = curves.Curve(
    name="Fading",
    fold=np.add,
    value=lambda xp, total, cap: -xp.expm1(-total),
    slope=lambda xp, total, cap: xp.exp(-total),
    curvature=lambda xp, total, cap: xp.exp(-total),
    state=lambda xp, total, cap: xp.exp(-total),
    gain=lambda xp, entry, left: -left * xp.expm1(-entry),
    update=lambda xp, entry, left: left * xp.exp(-entry),
)
FADING_STATE = "    FORMULA state(Real total) { return exponential(-total); }\n"
FADING_FUNCTOR = f"""
struct Fading : Weighted {{
    FORMULA gain(Real entry, Real left) {{ return -left * expm1(-entry); }}
    FORMULA update(Real entry, Real left) {{ return left * exponential(-entry); }}
    FORMULA slope(Real total) {{ return exponential(-total); }}
{FADING_STATE}}};
"""

# total / (2 + total), the usual kind of curve: its state is its total.
HALFWAY = curves.Curve(
    name="Halfway",
    fold=np.add,
    value=lambda xp, total, cap: total / (2 + total),
    slope=lambda xp, total, cap: 2 / (2 + total) / (2 + total),
    curvature=lambda xp, total, cap: 4 / (2 + total) / (2 + total) / (2 + total),
    gain=lambda xp, entry, total: 2 * entry / ((2 + total) * (2 + total + entry)),
    update=lambda xp, entry, total: total + entry,
)
HALFWAY_FUNCTOR = """
struct Halfway : Weighted {
    FORMULA gain(Real entry, Real total) { return 2 * entry / ((2 + total) * (2 + total + entry)); }
    FORMULA update(Real entry, Real total) { return total + entry; }
    FORMULA slope(Real total) { return 2 / ((2 + total) * (2 + total)); }
};
"""


@pytest.fixture
def declare(monkeypatch):
    """Return a function that declares a curve, and adds text to the kernels, for one test."""

    def declare_for_this_test(curve, functor=""):
        monkeypatch.setitem(curves.CURVES, curve.name, curve)
        for rule in curve, curve.tangent:
            monkeypatch.setitem(curves.RULES, rule.name, rule)
        code = sources.source() + functor
        monkeypatch.setattr(sources, "source", lambda: code)

    return declare_for_this_test


def test_the_curves_of_the_public_objectives_have_their_functors():
    rules = {variant.rule for variant in sources.VARIANTS if isinstance(variant, sources.Variant)}
    smooth = {"Chance", "Sqrt", "Log1p", "Sigmoid"}
    assert rules >= {"Max", "Cover", "Cap", *smooth, *(f"{name}Tangent" for name in smooth)}


@pytest.mark.cuda_sim
@pytest.mark.parametrize(
    ("curve", "functor"),
    [(HALFWAY, HALFWAY_FUNCTOR), (FADING, FADING_FUNCTOR)],
    ids=["Halfway", "Fading"],
)
def test_a_functor_is_all_that_a_new_curve_needs(gpu, declare, curve, functor):
    declare(curve, functor)
    for rule in curve, curve.tangent:
        variant = sources.Variant(rule=rule.name, sparse=False, entry="float64", real="float64")
        assert selfcheck.check(Device(), variant, (11, 37)) is None

    objective = gpubsm.FeatureBased(FEATURES, concave=curve.name.lower())
    result = gpubsm.solve(objective, BUDGET, algorithm="greedy+", backend="cuda")
    expected = gpubsm.solve(objective, BUDGET, algorithm="greedy+", backend="numpy")
    assert result.backend == "cuda"
    assert result.selected.tolist() == expected.selected.tolist()
    all_sets = itertools.combinations(range(len(FEATURES)), BUDGET)
    assert result.upper_bound >= max(objective.value(list(items)) for items in all_sets)


@pytest.mark.cuda_sim
@pytest.mark.parametrize("mixed", [False, True])
def test_a_curve_without_a_functor_stays_on_the_cpu(gpu, declare, monkeypatch, mixed):
    declare(HALFWAY)
    monkeypatch.setattr("gpubsm._solver.choice.gpu_wins", lambda *_: True)
    objective = gpubsm.FeatureBased(FEATURES, concave="halfway")
    if mixed:
        objective += gpubsm.FacilityLocation.from_features(FEATURES)
    cause = r"no functor Halfway in kernels/rules\.cuh; add one with gain, update, slope"

    with pytest.raises(RuntimeError, match=cause):
        gpubsm.solve(objective, BUDGET, algorithm="greedy", backend="cuda")
    with pytest.warns(RuntimeWarning, match=f"using the CPU.*{cause}"):
        result = gpubsm.solve(objective, BUDGET, algorithm="greedy")
    assert result.backend == "numpy"

    # The first-use check has passed, and other objectives still run on the GPU.
    other = gpubsm.FacilityLocation(FEATURES.astype(np.float32))
    assert gpubsm.solve(other, BUDGET, algorithm="greedy", backend="cuda").backend == "cuda"


def test_a_curve_without_a_functor_has_no_variants_for_doctor_to_check(declare):
    declare(HALFWAY)
    assert sources.all_variants() == sources.VARIANTS


@pytest.mark.parametrize(
    ("curve", "functor", "cause"),
    [
        (HALFWAY, "struct Halfway : Weighted {};\n", "lacks gain, update, slope"),
        (HALFWAY, HALFWAY_FUNCTOR.replace("slope", "inverse_slope"), "lacks slope"),
        (FADING, FADING_FUNCTOR.replace(FADING_STATE, ""), "lacks state"),
        (
            dataclasses.replace(curves.CHANCE, name="Fading"),
            FADING_FUNCTOR,
            "no functor FadingTangent",
        ),
    ],
    ids=["empty", "slope", "state", "lift"],
)
def test_an_incomplete_functor_is_named(declare, curve, functor, cause):
    declare(curve, functor)
    assert cause in sources.missing_functor(curve)
    assert sources.all_variants() == sources.VARIANTS
