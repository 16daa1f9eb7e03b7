"""How `Quota` and `Conflicts` read their arguments, and what they refuse."""

import itertools
import math

import geopandas
import numpy as np
import pandas as pd
import pytest

import gpubsm
from gpubsm import Conflicts, Modular, Quota, by_label, solve
from gpubsm._constraints import cliques
from gpubsm.sklearn import SubsetSelector

NAMED = Modular({"a": 5, "b": 4, "c": 3, "d": 1})
UNNAMED = Modular([5, 4, 3, 1])


def chosen(f, *constraints, budget=2, **options):
    result = solve(f, budget, constraints=constraints, **options)
    return sorted(result.labels or result.selected.tolist())


def test_a_count_beside_a_budget(backend):
    count = Quota(at_most=2)
    result = solve(Modular([5, 3, 3, 3]), 4, [3, 1, 1, 1], constraints=[count], backend=backend)
    assert (result.value, result.status) == (8, "optimal")


def test_one_of_each_type(backend):
    f = gpubsm.Coverage.from_sets([{1, 2, 3}, {4, 5, 6}, {7}, {1}])
    one_each = Quota(["x", "x", "y", "y"], at_least=1, at_most=1)
    assert solve(f, 4, constraints=[one_each], backend=backend).value == 4


def test_places_that_are_exactly_far_enough_apart(backend):
    apart = Conflicts.within([[0], [1], [2], [3]], 2)
    assert solve(Modular([5, 6, 5, 1]), 2, constraints=[apart], backend=backend).value == 10


def test_exactly_k_takes_rows_that_add_nothing(backend):
    x = np.tile(np.eye(3), (4, 1))
    selector = SubsetSelector(12, backend=backend).fit(
        x, constraints=[Quota(at_least=6, at_most=6)]
    )
    assert len(set(selector.indices_)) == 6
    assert selector.gains_.tolist() == [4, 4, 4, 0, 0, 0]


@pytest.mark.parametrize(
    "groups",
    [
        ["x", "x", "y", "y"],
        np.array([7, 7, 8, 8]),
        [1, 1, "1", "1"],
        [(0, 1), (0, 1), (0, 2), (0, 2)],
        np.array(["2020", "2020", "2021", "2021"], "datetime64[ns]"),
        pd.Series({"d": "y", "a": "x", "c": "y", "b": "x", "extra": "z"}),
        pd.Series(list("yxyx"), list("dacb"), "category"),
        {"x": ["a", "b"], "y": {"c", "d"}},
        {"x": [0, 1]},
        {"x": [True, True, False, False], "none": []},
        {"x": by_label(["a", "b"])},
    ],
)
def test_forms_of_groups(groups):
    assert chosen(NAMED, Quota(groups, at_most=1)) == ["a", "c"]


@pytest.mark.parametrize("form", [dict, pd.Series])
def test_a_group_without_a_named_bound_is_free(form):
    groups = ["x", "x", "y", "y"]
    assert chosen(NAMED, Quota(groups, at_most=form({"y": 0}))) == ["a", "b"]
    assert chosen(NAMED, Quota(groups, at_least=form({"y": 2}))) == ["c", "d"]
    assert chosen(NAMED, Quota(groups, at_most=form({"x": 1, "y": math.inf}))) == ["a", "c"]


def test_the_first_series_names_items_that_have_no_names():
    groups = pd.Series({"a": "x", "b": "x", "c": "y", "d": "y"})
    amounts = pd.Series({"d": 1, "c": 9, "b": 1, "a": 1})
    assert chosen(UNNAMED, Quota(groups, amounts=amounts, at_most=1)) == ["a", "d"]


@pytest.mark.parametrize(
    ("amounts", "bound", "size"),
    [
        ([0.1, 0.2, 0.3, 0.3], 0.3, 2),
        ([0.1, 0.2, 0.3, 0.3], 0.3 - 1e-10, 1),
        ([2**58, 2**58 + 1, 2**60, 2**60], 2**59, 1),
        ([2**58, 2**58 + 1, 2**60, 2**60], 2**59 + 1, 2),
        ([1e-200, 1e-200, 1e200, 1e200], 2e-200, 2),
        ([1e-300, 0, 0.5, 0.5], 0, 1),
        ([True, True, True, False], 1.5, 2),
    ],
)
def test_amounts_are_compared_as_costs_are(amounts, bound, size):
    assert len(chosen(UNNAMED, Quota(amounts=amounts, at_most=bound), budget=4)) == size


def test_a_fractional_lower_bound_has_the_same_slack():
    amounts = [0.1, 0.7, 0.05, 0.05]  # In floats, the first two add up to less than 0.8.
    assert chosen(UNNAMED, Quota(amounts=amounts, at_least=0.8)) == [0, 1]
    with pytest.raises(ValueError, match="impossible"):
        chosen(UNNAMED, Quota(amounts=amounts, at_least=0.8 + 1e-10))


@pytest.mark.parametrize(
    "pairs",
    [
        [(0, 1)],
        [["b", "a"], ["a", "b"]],
        {frozenset("ab")},
        np.array([[1, 0]], np.uint8),
        np.array([["a", "b"]]),
        pd.DataFrame({"one": ["a"], "other": ["b"]}),
        by_label([("a", "b")]),
    ],
)
def test_forms_of_pairs(pairs):
    assert chosen(NAMED, Conflicts(pairs)) == ["a", "c"]


def test_pairs_of_labels_that_are_integers():
    f = Modular({3: 5, 2: 4, 1: 3, 0: 1})
    assert chosen(f, Conflicts(by_label([(3, 2)]))) == [1, 3]
    with pytest.warns(UserWarning, match="read as a position"):
        assert chosen(f, Conflicts([(3, 2)])) == [2, 3]


def test_one_constraint_or_none_need_no_list():
    assert solve(UNNAMED, 2, constraints=Quota(at_most=1)).value == 5
    assert solve(UNNAMED, 2, constraints=None).value == 9
    assert solve(UNNAMED, 2, constraints=Conflicts([])).value == 9


def pairs_of(conflicts, n):
    return {tuple(pair) for pair in conflicts._aligned(n, None).pairs.tolist()}


@pytest.mark.parametrize("width", [1, 2, 20])
def test_within_finds_the_pairs_that_are_closer(width):
    points = np.random.default_rng(width).integers(4, size=(40, width))
    squares = ((points[:, None] - points) ** 2).sum(axis=2)
    distance = {1: 2, 2: 2, 20: 7}[width]
    assert (squares == distance**2).any()
    expected = {tuple(pair) for pair in np.argwhere(np.triu(squares < distance**2, 1)).tolist()}
    assert pairs_of(Conflicts.within(points, distance), 40) == expected
    assert pairs_of(Conflicts.within(100 + points / 10, distance / 10), 40) == expected
    assert not pairs_of(Conflicts.within(points, 0), 40)


def test_within_on_the_earth():
    places = [[0, 179.5], [0, -179.5], [0, 0.5]]  # The first two are 111.2 km apart.
    assert pairs_of(Conflicts.within(places, 112, metric="haversine"), 3) == {(0, 1)}
    assert not pairs_of(Conflicts.within(places, 111, metric="haversine"), 3)
    assert len(pairs_of(Conflicts.within(places, 30_000, metric="haversine"), 3)) == 3
    layer = geopandas.GeoSeries.from_xy(*np.transpose(places)[::-1], crs="EPSG:4326")
    assert pairs_of(Conflicts.within(layer, 112), 3) == {(0, 1)}


def test_points_are_aligned_by_their_index():
    points = pd.DataFrame({"x": [9, 0, 0, 5, 0.5]}, ["d", "extra", "b", "c", "a"])
    assert chosen(NAMED, Conflicts.within(points, 1)) == ["a", "c"]


@pytest.mark.parametrize("work", [0, 3000, math.inf])
def test_cliques_cover_the_pairs_and_no_others(work, monkeypatch):
    monkeypatch.setattr(cliques, "_MOST_WORK", work)
    random = np.random.default_rng(0)
    pairs = np.array(
        [pair for pair in itertools.combinations(range(20), 2) if random.random() < 0.5]
    )
    members = cliques.clique_cover(pairs, 20).toarray()
    assert np.array_equal(np.argwhere(np.triu(members @ members.T, 1)), pairs)
    assert (members.shape[1] < len(pairs)) == (work > 0)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Quota([0, 0, 1, 1]), "needs a bound"),
        (lambda: Quota(at_most=-1), "at_most is -1"),
        (lambda: Quota(at_least=math.inf), "at_least is inf"),
        (lambda: Quota(at_most=math.nan), "at_most is nan"),
        (lambda: Quota(at_least=3, at_most=2), "at_least is 3, and at_most is 2"),
        (lambda: Quota(list("xxyy"), at_least={"y": 3}, at_most=2), "3 for the group 'y'"),
        (lambda: Quota(list("xxyy"), at_most=[1, 2]), "a dict by the groups' names"),
        (lambda: Quota(at_most={"x": 1}), "the Quota has none"),
        (lambda: Quota([1, 1, 2, 2], at_most={"1": 1}), "'1', which no item is in"),
        (lambda: Quota(list("xxy"), at_most=1), "each of the 4 items"),
        (lambda: Quota("xxyy", at_most=1), "each of the 4 items"),
        (lambda: Quota(["x", None, "y", "y"], at_most=1), "no name for item 'b'"),
        (lambda: Quota([1, 1, math.nan, 2], at_most=1), "no name for item 'c'"),
        (lambda: Quota(pd.Series([1, 1, 2, None], list("abcd"), "Int64"), at_most=1), "item 'd'"),
        (lambda: Quota(np.eye(4), at_most=1), "groups holds lists"),
        (lambda: Quota({0: 1, 1: 1, 2: 0, 3: 0}, at_most=1), "maps each group to a list"),
        (lambda: Quota({"x": ["e"]}, at_most=1), "names 'e', which matches 0 items"),
        (lambda: Quota(pd.Series({"a": "x"}), at_most=1), "no entry for the item 'b'"),
        (lambda: Quota(amounts=[1, -1, 1, 1], at_most=1), r"amounts\[1\] is -1"),
        (lambda: Quota(amounts=[2**62] * 4, at_most=2**62), "scale them"),
        (lambda: Conflicts([0, 1]), r"pairs\[0\] is 0"),
        (lambda: Conflicts([(0, 1, 2)]), "a list of pairs"),
        (lambda: Conflicts(np.eye(2) == 0), "for a square matrix"),
        (lambda: Conflicts([(0, 1), (2, 2)]), r"pairs\[1\] pairs an item with itself"),
        (lambda: Conflicts([(0, 4)]), r"pairs\[0\] is \[0, 4\], and positions go from 0 to 3"),
        (lambda: Conflicts([([0], [1])]), r"pairs\[0\] holds \[0\]"),
        (lambda: Conflicts(pd.DataFrame([("a", None)], dtype="string")), "holds <NA>"),
        (lambda: Conflicts(by_label(pd.DataFrame({"one": [1], "other": [2]}))), "to_numpy"),
        (lambda: Conflicts([("a", "e")]), "names 'e', which matches 0 items"),
        (lambda: Conflicts.within(range(4), 1e-200), "too small to measure"),
        (lambda: Conflicts.within([0, 1, 2, math.nan], 1), r"points\[3, 0\] is NaN"),
        (lambda: Quota(amounts=[1e308] * 4, at_least=1), "scale them down"),
        (lambda: Conflicts([(0, 1.5)]), "whole-number"),
        (lambda: Conflicts([("a", 1)]), "all strings"),
        (lambda: Conflicts.within([0, 1, 2], 1), "3 points for 4 items"),
        (lambda: Conflicts.within([0, 1, 2, 3], -1), "distance is -1"),
    ],
)
def test_bad_arguments(make, message):
    with pytest.raises(ValueError, match=message):
        chosen(NAMED, make())


def test_a_shuffled_index_is_refused_where_the_items_have_no_names():
    shuffled = pd.Series([0, 0, 1, 1], [3, 1, 0, 2])
    for constraint in Quota(shuffled, at_most=1), Conflicts.within(shuffled, 1):
        with pytest.raises(ValueError, match="shuffled index"):
            chosen(UNNAMED, constraint)


def test_only_constraints_are_taken():
    with pytest.raises(TypeError, match="constraints holds a dict"):
        solve(NAMED, 2, constraints={"x": 1})


def test_the_selector_aligns_a_column_and_refuses_to_stratify():
    x = pd.DataFrame(np.eye(4), list("abcd"))
    quota = Quota(pd.Series({"d": 1, "c": 0, "b": 0, "a": 0}), at_least={1: 1})
    rows, _ = SubsetSelector(1).fit_resample(x, constraints=[quota])
    assert list(rows.index) == ["d"]
    with pytest.raises(ValueError, match="cannot keep to constraints"):
        SubsetSelector(2, stratify=True).fit(x, [0, 0, 1, 1], constraints=[quota])
