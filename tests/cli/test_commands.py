"""The commands, their output, and the package as it is installed."""

import csv
import json
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

from bench import cases
from gpubsm import Coverage, solve
from gpubsm._cli.main import main
from tests.conftest import ROOT

STORES = ["Store_11", "Store_12", "Store_15", "Store_2"]


def as_json(capsys, *arguments):
    assert main([*map(str, arguments), "--json"]) == 0
    return json.loads(capsys.readouterr().out)


def python(code, **options):
    return subprocess.check_output([sys.executable, "-c", code], text=True, **options).strip()


def test_san_francisco(data, capsys):
    path = data / "places" / "SF_network_distance_candidateStore_16_censusTract_205_new.csv"
    flags = [
        "--item",
        "name",
        "--target",
        "DestinationName",
        "--value",
        "distance",
        "--budget",
        "4",
    ]
    covering = as_json(capsys, "solve", path, *flags, "--weights", "demand", "--radius", 5000)
    assert (covering["value"], sorted(covering["labels"])) == (875_247, STORES)
    median = as_json(
        capsys, "solve", path, *flags, "--weights", "demand", "--objective", "p-median"
    )
    assert (round(median["total_distance"], 2), sorted(median["labels"])) == (
        2_848_268_129.71,
        STORES,
    )


@pytest.mark.slow
@pytest.mark.parametrize("case", cases.listed(), ids=lambda case: case["file"])
def test_the_default_on_public_cases(case):
    incidence, weights, costs = cases.load(case)
    result = solve(Coverage(incidence, weights), int(case["budget"]), costs)
    assert result.value >= float(case["value"])
    assert float(case["value"]) <= result.upper_bound <= 1.01 * float(case["lp_bound"])
    assert result.backend == "cpu"


@pytest.fixture
def pairs(tmp_path):
    path = tmp_path / "pairs.csv"
    path.write_text("item,target\n=A1,x\n=A1,y\nb,z\n")
    return path


def test_the_report(pairs, capsys):
    assert main(["solve", str(pairs), "--budget", "2"]) == 0
    assert capsys.readouterr().out.split("\n")[3:9] == [
        "name  cost  gain  total cost  total value",
        "=A1      1     2           1            2",
        "b        1     1           2            3",
        "",
        "value 3, proven optimal",
        "2 items, cost 2 of 2",
    ]


def test_output_files(pairs, capsys):
    table, document, picture = (pairs.with_name(f"out.{end}") for end in ("csv", "json", "png"))
    as_json(capsys, "solve", pairs, "--budget", 2, "-o", table, "--plot", picture)
    assert [row["name"] for row in csv.DictReader(table.read_text().splitlines())] == ["'=A1", "b"]
    assert picture.read_bytes().startswith(b"\x89PNG")
    printed = as_json(capsys, "solve", pairs, "--budget", "1,2", "-o", document)
    assert json.loads(document.read_text()) == printed
    assert (printed["format_version"], [part["value"] for part in printed["results"]]) == (
        1,
        [2, 3],
    )


def test_a_failed_write_loses_nothing(pairs, capsys, monkeypatch):
    def full_disk(path, data):
        path.write_text("half")
        raise OSError("No space left on device")

    old = pairs.with_name("out.csv")
    old.write_text("earlier")
    monkeypatch.setattr(Path, "write_bytes", full_disk)
    assert main(["solve", str(pairs), "--budget", "2", "-o", str(old)]) == 2
    assert "proven optimal" in capsys.readouterr().out
    assert (old.read_text(), len(list(pairs.parent.iterdir()))) == ("earlier", 2)
    assert main(["solve", str(pairs), "--budget", "2", "-o", str(pairs)]) == 2
    assert "that is an input file" in capsys.readouterr().err


def test_demo_and_doctor(capsys):
    result = as_json(capsys, "demo")
    assert result["certified_ratio"] > 0.98
    assert result["selected"] == as_json(capsys, "demo")["selected"]
    assert main(["doctor", "--no-compile"]) == 0
    assert [line.split()[0] for line in capsys.readouterr().out.split("\n")[:3]] == [
        "numpy",
        "cpu",
        "cuda",
    ]


def test_nothing_heavy_is_imported_for_help_or_a_tiny_problem():
    code = """
import contextlib, io, sys, gpubsm
from gpubsm._cli.main import main
with contextlib.suppress(SystemExit), contextlib.redirect_stdout(io.StringIO()):
    main(["--help"])
gpubsm.solve(gpubsm.Coverage([[1, 0], [1, 1]]), 1)
assert gpubsm.theory.GUARANTEES
print({"numba", "cupy", "pandas", "matplotlib", "scipy", "sklearn"} & set(sys.modules))"""
    assert python(code) == "set()"


def test_without_numba():
    code = """
import sys; sys.modules["numba"] = None
import gpubsm, numpy, pytest
f = gpubsm.FacilityLocation(numpy.eye(3000))
with pytest.raises(RuntimeError, match="Numba cannot be imported"):
    gpubsm.solve(f, 1, backend="cpu")
with pytest.warns(RuntimeWarning, match="slower NumPy"):
    print(gpubsm.solve(f, 2).backend)"""
    assert python(code) == "numpy"


def test_a_wheel_works_outside_the_checkout(tmp_path):
    build = [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path]
    subprocess.run(build, cwd=ROOT, check=True, capture_output=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(tmp_path)
        assert "gpubsm/py.typed" in wheel.namelist()
    code = "from gpubsm._backends.cuda import sources as s\n"
    code += "print(s.__file__, 'step_tiles' in s.source())"
    assert python(code, cwd=tmp_path) == f"{tmp_path}/gpubsm/_backends/cuda/sources.py True"
