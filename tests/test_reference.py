"""Every public name is documented and typed, and its examples print what they say."""

import doctest
import inspect
import re
import subprocess
import sys
import typing
from dataclasses import fields

import pytest

import gpubsm
import gpubsm.sklearn
import gpubsm.theory
from gpubsm._cli.arguments import build_parser
from gpubsm._matrices.metrics import feature_metrics
from gpubsm._models.curves import concave_curves
from gpubsm._problem.options import ALGORITHMS, BACKENDS, Options
from gpubsm._solver.solve import SolveOptions
from gpubsm._support import types
from tests.conftest import ROOT

MODULES = {module.__name__: module for module in (gpubsm, gpubsm.theory, gpubsm.sklearn)}


def is_ours(member):
    """scikit-learn adds methods of its own to an estimator."""
    return inspect.getsourcefile(member).startswith(str(ROOT / "gpubsm"))


def public_members():
    """Return the public classes and functions, and the classes' own methods and properties."""
    members = {}
    for module in MODULES.values():
        for name in module.__all__:
            member = getattr(module, name)
            if callable(member):
                members[name] = member
    for class_name, kind in list(members.items()):
        if not inspect.isclass(kind):
            continue
        for name in kind.__dict__:
            member = getattr(kind, name)
            is_method = inspect.isfunction(member) or inspect.ismethod(member)
            if name[0] != "_" and (isinstance(member, property) or (is_method and is_ours(member))):
                members[f"{class_name}.{name}"] = member
    return members


MEMBERS = public_members()
CALLABLES = [name for name, member in MEMBERS.items() if callable(member)]
CLASSES = [name for name, member in MEMBERS.items() if inspect.isclass(member)]

# The example of `Objective` shows these together.
WRITTEN_BY_A_SUBCLASS = [
    "Objective.empty_state",
    "Objective.add",
    "Objective.marginal_gains",
    "Objective.state_values",
]


def section(member, title):
    """Return the text under one title of a NumPy-style docstring."""
    parts = re.split(r"(?m)^(\w[\w ]*)\n-{3,}\n", inspect.cleandoc(member.__doc__))
    return dict(zip(parts[1::2], parts[2::2], strict=True)).get(title, "")


def described(text):
    """Return the names in a section that have an indented description below them."""
    names = []
    for heading in re.findall(r"(?m)^(\S.*)\n    \S", text):
        names += heading.split(" : ")[0].lstrip("*").split(", ")
    return names


def parameters_of(member):
    names = inspect.signature(member).parameters
    return [name for name in names if name != "self" and name[0] != "_"]


def is_record(member):
    return hasattr(member, "__dataclass_fields__") or hasattr(member, "_fields")


def hints_of(member):
    if inspect.isclass(member) and not is_record(member):
        member = member.__init__
    return typing.get_type_hints(member)


def literals(alias):
    if typing.get_origin(alias) is typing.Literal:
        return set(typing.get_args(alias))
    return {choice for part in typing.get_args(alias) for choice in literals(part)}


def test_methods_builders_and_properties_are_among_the_members():
    assert {"solve", "Coverage.from_sets", "Frontier.values", "SubsetSelector.fit"} <= set(MEMBERS)


@pytest.mark.parametrize("name", MEMBERS)
def test_a_docstring_starts_with_a_summary(name):
    assert MEMBERS[name].__doc__.split("\n")[0].endswith(".")


@pytest.mark.parametrize("name", CALLABLES)
def test_every_parameter_is_described_in_order(name):
    member = MEMBERS[name]
    title = "Attributes" if is_record(member) else "Parameters"
    assert described(section(member, title)) == parameters_of(member)
    if not inspect.isclass(member):
        assert described(section(member, "Returns"))


@pytest.mark.parametrize("name", CALLABLES)
def test_every_parameter_has_a_real_type(name):
    hints = hints_of(MEMBERS[name])
    for parameter in parameters_of(MEMBERS[name]):
        hint = hints[parameter]
        assert hint is not typing.Any, parameter
        assert typing.Any not in typing.get_args(hint), parameter  # As in `Any | None`.


@pytest.mark.parametrize("name", [*MODULES, *CALLABLES])
def test_the_examples_print_what_they_say(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = (MODULES | MEMBERS)[name].__doc__
    examples = doctest.DocTestParser().get_doctest(text, {}, name, None, 0)
    failures = []
    outcome = doctest.DocTestRunner().run(examples, out=failures.append)
    assert not outcome.failed, "".join(failures)
    assert outcome.attempted or name in ("gpubsm.sklearn", *WRITTEN_BY_A_SUBCLASS)


@pytest.mark.parametrize("name", CLASSES)
def test_the_source_of_a_class_can_be_shown(name):
    assert f"class {name}" in inspect.getsource(MEMBERS[name])


@pytest.mark.parametrize("function", [gpubsm.frontier, gpubsm.cheapest])
def test_the_shared_options_are_those_of_solve(function):
    shared = typing.get_type_hints(SolveOptions)
    assert list(shared) == [option.name for option in fields(Options)]
    assert shared.items() <= typing.get_type_hints(gpubsm.solve).items()
    assert typing.get_type_hints(function)["options"] == typing.Unpack[SolveOptions]
    _, description = section(function, "Parameters").split("**options")
    assert all(f"`{name}`" in description for name in shared)


def test_the_typed_choices_are_declared():
    assert literals(types.AlgorithmName) <= set(ALGORITHMS)
    assert literals(types.BackendName) <= set(BACKENDS)
    assert {"sqrt"} <= literals(types.ConcaveName) <= set(concave_curves())
    assert {"cosine"} <= literals(types.SimilarityName) <= set(feature_metrics())


def test_the_command_line_offers_every_declared_choice():
    parser = build_parser()
    for flag, choices in {"concave": concave_curves(), "metric": feature_metrics()}.items():
        for choice in choices:
            options = parser.parse_args(["solve", "input.csv", f"--{flag}", choice])
            assert getattr(options, flag) == choice


def test_the_types_need_no_heavy_package():
    code = """
import inspect, sys, typing
import gpubsm, gpubsm.theory
for module in gpubsm, gpubsm.theory:
    for name in module.__all__:
        member = getattr(module, name)
        if callable(member):
            typing.get_type_hints(member)
        if inspect.isclass(member):
            for _, method in inspect.getmembers(member, inspect.isroutine):
                if (getattr(method, "__module__", None) or "").startswith("gpubsm"):
                    typing.get_type_hints(method)
heavy = {"cupy", "dask", "distributed", "matplotlib", "networkx", "numba", "pandas", "scipy"}
print(heavy & set(sys.modules))"""
    printed = subprocess.check_output([sys.executable, "-c", code], cwd=ROOT, text=True)
    assert printed.strip() == "set()"


@pytest.mark.slow
def test_mypy_takes_what_users_pass_and_refuses_mistakes():
    command = [sys.executable, "-m", "mypy", "--follow-imports=silent", "tests/typed_calls.py"]
    process = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert process.returncode == 0, process.stdout
