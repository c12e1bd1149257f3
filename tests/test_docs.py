"""The manual's examples run, its quoted output is real, its links lead somewhere, and its references are complete."""

import re
import shlex
from pathlib import Path

import pytest

import tvws_abm as tv
from tests.processes import ROOT
from tvws_abm.scenario.shipped import shipped_scenarios
from tvws_abm.scenario.validation import KEYS
from tvws_abm.simulation.episode import EpisodeRow

PAGES = {path.name: path for path in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))}


def text_of(page):
    return PAGES[page].read_text(encoding="utf-8")


@pytest.mark.parametrize("page", [page for page in PAGES if "```" in text_of(page)])
def test_examples(page, cli):
    Path("scenarios").symlink_to(ROOT / "scenarios")
    names, printed = {}, ""
    for kind, title, block in re.findall(r'(?ms)^```(\w+)(?: title="(.*?)")?\n(.*?)^```', text_of(page)):
        if title:
            Path(title).write_text(block, encoding="utf-8")
        elif kind == "python":
            exec(block, names)
        elif kind == "text":
            assert block in re.sub(r" +\n", "\n", printed)
        for command in re.findall(r"(?m)^python run\.py (?!viz|.*--scheduler)(.*)", block):
            code, printed, errors = cli(*shlex.split(command, comments=True))
            assert code == 0, errors


@pytest.mark.parametrize("page", PAGES)
def test_links(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", text_of(page)):
        path = PAGES[page].parent / target if target else PAGES[page]
        assert path.exists()
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", path.read_text(encoding="utf-8"))
            assert anchor in [heading.lower().replace(" ", "-") for heading in headings]


@pytest.mark.parametrize(
    ("page", "names"),
    [
        ("scenarios.md", [key for key in KEYS if not any(other.startswith(f"{key}.") for other in KEYS)]),
        ("scenarios.md", shipped_scenarios()),
        ("output.md", EpisodeRow._fields),
        ("api.md", tv.__all__),
    ],
)
def test_references_are_complete(page, names):
    assert not [name for name in names if not re.search(rf"`{name}[`(]", text_of(page))]


def test_every_public_name_loads():
    assert [getattr(tv, name).__name__ for name in tv.__all__] == tv.__all__
