"""The manual's examples print what the manual says."""

import re
import shlex

import pytest

from gpubsm._cli.main import main
from tests.conftest import ROOT

PAGES = [
    "README.md",
    "docs/concepts.md",
    "docs/examples.md",
    "docs/scikit-learn.md",
    "docs/python.md",
    "docs/constraints.md",
    "docs/custom-objectives.md",
    "docs/submodlib.md",
]
EXAMPLE = re.compile(r"```(python|sh)\n((?:(?!```).)*)```\n(?:```text\n(.*?)```)?", re.DOTALL)
LINK = re.compile(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)")


def printed(language, code, capsys, names):
    if language == "python":
        exec(code, names)
    else:
        assert main(shlex.split(code)[1:]) == 0
    return re.sub(r"(?m)^\w+ backend, .* s\n", "", capsys.readouterr().out).rstrip() + "\n"


@pytest.mark.parametrize("page", PAGES)
def test_examples(page, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    examples = EXAMPLE.findall((ROOT / page).read_text(encoding="utf-8"))
    assert any(expected for _, _, expected in examples)
    for language, code, expected in examples:
        if language == "python" or expected:
            assert printed(language, code, capsys, {}) == (expected or "\n")


def anchors(page):
    """Return the anchors that GitHub makes of a page's headings."""
    headings = re.findall(r"(?m)^#+ (.*)", page.read_text(encoding="utf-8"))
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


@pytest.mark.parametrize(
    "page", [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))], ids=lambda p: p.name
)
def test_links_lead_somewhere(page):
    for file, anchor in LINK.findall(page.read_text(encoding="utf-8")):
        target = page.parent / file if file else page
        assert target.exists()
        assert not anchor or anchor in anchors(target)


def test_the_subclass_example_runs_on_every_backend(backend, capsys):
    page = (ROOT / "docs/custom-objectives.md").read_text(encoding="utf-8")
    language, code, expected = EXAMPLE.findall(page)[0]
    code = code.replace("budget=4", f"budget=4, backend={backend!r}")
    assert printed(language, code, capsys, {}) == expected
