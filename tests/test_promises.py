"""What a release offered keeps working, and what it stored keeps opening."""

import copy
import functools
import inspect
import json
import pickle
import re
import subprocess
import sys
from pathlib import Path

import pytest

import gpubsm
from gpubsm._cli.main import main
from gpubsm.sklearn import SubsetSelector

RELEASED = Path(__file__).parent / "released"
every_release = pytest.mark.parametrize(
    "release", [RELEASED / "6fc1606", RELEASED / "a447b40"], ids=lambda path: path.name
)


def stored(release, name):
    data = (release / name).read_bytes()
    return json.loads(data) if name.endswith("json") else pickle.loads(data)


def within(old, new):
    """Later releases may add keys."""
    if isinstance(old, dict):
        return all(key in new and within(part, new[key]) for key, part in old.items())
    if isinstance(old, list):
        return len(old) == len(new) and all(map(within, old, new))
    return old == new


@every_release
def test_every_released_call_still_binds(release):
    for name, old in stored(release, "interface.json")["names"].items():
        found = functools.reduce(getattr, name.split("."), gpubsm)
        if old is not None:
            now = inspect.signature(found).parameters
            assert all(now[word].kind.name == kind for word, kind in old), name
            ordered = [word for word, kind in old if kind == "POSITIONAL_OR_KEYWORD"]
            assert list(now)[: len(ordered)] == ordered, name
            added = [now[word] for word in now.keys() - dict(old).keys() if word[0] != "_"]
            assert all(new.default is not new.empty for new in added), name


@every_release
def test_every_released_flag_exists(release, capsys):
    with pytest.raises(SystemExit):
        main(["solve", "--help"])
    flags = set(re.findall(r"--[a-z-]+", capsys.readouterr().out))
    assert flags >= set(stored(release, "interface.json")["flags"])


@every_release
def test_stored_results_open_whole(release):
    for name, rows in ("result", 2), ("frontier", 2):
        answer = stored(release, f"{name}.pkl")
        assert within(stored(release, f"{name}.json"), answer.to_dict())
        assert "146" in repr(answer)
        assert len(answer.to_frame()) == rows
        assert len(answer.plot().axes) == 2  # The curve and the map.
        assert pickle.loads(pickle.dumps(answer)).to_dict() == answer.to_dict()


@every_release
def test_a_stored_selector_opens_and_fits_again(release):
    selector = stored(release, "selector.pkl")
    assert selector.get_support().nonzero()[0].tolist() == [1, 3]
    assert "SubsetSelector" in repr(selector)
    assert len(selector.fit([[1, 0], [0, 1], [1, 1]]).indices_) == 2


@pytest.mark.parametrize(
    ("name", "summary"),
    [("distance", "total distance 5, proven optimal"), ("cheapest", "cost 5, proven least")],
)
def test_stored_distances_and_least_costs_open_whole(name, summary):
    result = stored(RELEASED / "a447b40", f"{name}.pkl")
    assert within(stored(RELEASED / "a447b40", f"{name}.json"), result.to_dict())
    assert repr(result).startswith(summary)
    assert len(result.to_frame()) == len(result.selected)
    assert result.plot().axes


def test_a_stored_stratified_selector_opens_and_fits_again():
    selector = stored(RELEASED / "a447b40", "stratified.pkl")
    assert selector.indices_.tolist() == [1, 2, 3, 0]
    assert "4 items" in repr(selector.result_)
    assert len(selector.fit([[1, 0], [0, 1], [1, 1]], [0, 1, 1]).indices_) == 3


@pytest.mark.parametrize(
    ("module", "name"),
    [
        ("graph_cut", "GraphCut"),
        ("facility", "FacilityLocation"),
        ("coverage", "Coverage"),
        ("concave", "FeatureBased"),
        ("log_determinant", "LogDeterminant"),
    ],
)
def test_a_stored_selector_finds_the_class_that_it_names(module, name):
    code = (
        f"import pickle; print(pickle.loads(b'cgpubsm.objectives.{module}\\n{name}\\n.').__name__)"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == name


def modules_named_in(data):
    return set(re.findall(rb"gpubsm[\w.]*(?=\n)", data))


def test_new_pickles_of_answers_name_no_private_module():
    curve = gpubsm.frontier(gpubsm.Coverage.from_points([[0, 0], [3, 4]], radius=1), [1, 2])
    selector = SubsetSelector(1).fit([[1, 0], [1, 1]])
    assert modules_named_in(pickle.dumps(curve, protocol=0)) == {b"gpubsm"}
    assert modules_named_in(pickle.dumps(selector, protocol=0)) == {b"gpubsm", b"gpubsm.sklearn"}
    for protocol in range(pickle.HIGHEST_PROTOCOL + 1):
        assert pickle.loads(pickle.dumps(curve, protocol)).to_dict() == curve.to_dict()
    assert copy.copy(curve).results is curve.results
    assert copy.deepcopy(curve).to_dict() == curve.to_dict()


@pytest.mark.parametrize("name", ["Result", "Stats", "Frontier"])
def test_the_loader_that_new_pickles_call_stays(name):
    data = f"cgpubsm\n_empty_instance\n(V{name}\ntR.".encode()
    assert type(pickle.loads(data)) is getattr(gpubsm, name)


class OwnStats(gpubsm.Stats):
    pass


def test_a_subclass_of_an_answer_pickles_as_itself():
    stats = OwnStats(evaluations=1, guesses_run=2, guesses_skipped=3, seconds=4.0)
    assert pickle.loads(pickle.dumps(stats)) == stats


@pytest.mark.parametrize(
    ("module", "name"),
    [
        ("concave", "FeatureBased"),
        ("concave", "Modular"),
        ("concave", "ProbabilisticCoverage"),
        ("concave", "SaturatedCoverage"),
        ("coverage", "Coverage"),
        ("facility", "FacilityLocation"),
        ("others", "GraphCut"),
        ("others", "LogDeterminant"),
        ("others", "SetFunction"),
    ],
)
def test_the_paths_by_which_a_new_selector_names_a_class_stay(module, name):
    """`SubsetSelector(objective=GraphCut)` pickles the class by its real module.

    If that module moves, keep this row and add its old name to `gpubsm._FORMER_MODULES`.
    """
    data = f"cgpubsm._objectives.{module}\n{name}\n.".encode()
    assert pickle.loads(data) is getattr(gpubsm, name)
