"""What a release offered keeps working, and what it stored keeps opening."""

import functools
import inspect
import json
import pickle
import re
import subprocess
import sys

import pytest

import gpubsm
from gpubsm._cli.main import main
from tests.conftest import DATA

RELEASES = sorted(path.parent for path in DATA.parent.glob("released/*/interface.json"))
ABSENT = pytest.param(None, marks=pytest.mark.skip("no released/ folder lies beside GPUBSM_DATA"))
every_release = pytest.mark.parametrize("release", RELEASES or [ABSENT], ids=lambda p: p and p.name)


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
