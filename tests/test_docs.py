"""The manual's examples run, its quoted output is real, its links lead somewhere, and its references are complete."""

import doctest
import inspect
import pkgutil
import re
import shlex
from pathlib import Path

import numpy as np
import pytest

import tvws_abm as tv
from tests.processes import ROOT
from tvws_abm.cli.commands import cli as program
from tvws_abm.market.episode import EpisodeRow
from tvws_abm.scenario import shipped_scenarios
from tvws_abm.scenario.schema import KEYS

PAGES = {path.name: path for path in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))}


def text_of(page):
    return PAGES[page].read_text(encoding="utf-8")


def blocks_of(page):
    """A page's blocks, each with its kind, any title, its text, and whether it is marked as slow.

    Output that is quoted is as slow as the block that prints it.
    """
    is_slow = False
    for kind, title, mark, block in re.findall(r'(?ms)^```(\w+)(?: title="(.*?)")?( slow)?\n(.*?)^```', text_of(page)):
        if kind != "text":
            is_slow = bool(mark)
        yield kind, title, block, is_slow


def with_examples():
    """Each page that has examples, without its slow blocks. A page that has such blocks comes once more, whole."""
    for page in PAGES:
        marks = [is_slow for *_, is_slow in blocks_of(page)]
        if not all(marks):
            yield pytest.param(page, False, id=page)
        if any(marks):
            yield pytest.param(page, True, id=f"{page}, whole", marks=pytest.mark.slow)


def test_every_block_is_found():
    for page in PAGES:
        assert 2 * len(list(blocks_of(page))) == len(re.findall(r"(?m)^```", text_of(page))), page


@pytest.mark.parametrize(("page", "is_whole"), list(with_examples()))
def test_examples(page, is_whole, cli):
    Path("scenarios").symlink_to(ROOT / "scenarios")
    names, printed = {"__name__": "__main__"}, ""
    for kind, title, block, is_slow in blocks_of(page):
        if is_slow and not is_whole:
            continue
        if title:
            Path(title).write_text(block, encoding="utf-8")
        if kind == "python":
            exec(block, names)
        elif kind == "text":
            assert block in re.sub(r" +\n", "\n", printed)
        for command in re.findall(r"(?m)^python run\.py (?!viz|.*--scheduler)(.*)", block):
            code, printed, errors = cli(*shlex.split(command, comments=True))
            assert code == 0, errors
            assert "could not be made" not in errors
    if page == "beyond.md" and is_whole:
        fields = ["users.max_bandwidth", "reserved", "fee", "mu0", "forecast_utility", "operator_utility"]
        for row in tv.read_results("limits")["runs"][fields].to_numpy():
            assert "| {:g} | {:g} | {:g} | {:g} | {:.2f} | {:.2f} |".format(*row) in text_of(page)
        check_the_searches_of_beyond()


def check_the_searches_of_beyond():
    """A later search may find other offers, so their profits are held only to a hundredth or two."""

    def profits(folder):
        return tv.read_results(folder)["offers"].set_index("offer")["mean"]

    table = text_of("beyond.md").partition("| Market | Hybrid |")[2].partition("\n\n")[0]
    quoted = [[float(cell.replace(",", "")) for cell in row.split("|")[2:-1]] for row in table.splitlines()[2:]]
    found = []
    for market in ("crowd", "spread", "sites"):
        hybrid, papers, plans = profits(market)[["tuned", "paper", "plans_only"]]
        found.append([hybrid, profits(f"{market}-fees")["tuned"], plans, papers])
    for offer in ("one_price", "tuned"):
        schemes = [profits(folder)[offer] for folder in ("list", "list-fees", "list-plans")]
        found.append([*schemes, profits("list")["paper"]])
    np.testing.assert_allclose(quoted, found, rtol=0.015, atol=1)
    assert profits("free")[["tuned", "paper"]].round().tolist() == [513, 224]
    cliff = tv.read_results("cliff")["offers"]
    assert cliff["mean"].tolist() == pytest.approx([179, 101, 178], rel=0.01)
    assert round(cliff["loss_share"][1], 2) == 0.43


@pytest.mark.slow
def test_the_tables_on_users_who_move_at_once(cli):
    section = text_of("beyond.md").partition("## Users who move at once")[2].partition("\n## ")[0]
    for command in re.findall(r"(?m)^python run\.py (.*)", section):
        assert cli(*shlex.split(command)).code == 0
    growth, herds = (tv.read_results(folder)["summary"] for folder in ("growth", "herds"))
    for summary, column, form in ((growth, "slots_mean", "{:,.0f}"), (herds, "settled_share", "{:.0%}")):
        for users, rows in summary.groupby("users.total"):
            assert f"| N = {users:,} | {' | '.join(map(form.format, rows[column]))} |" in section
    assert (growth["settled_share"] == 1).all()
    assert (growth["slots_ci_high"] < 1.07 * growth["slots_mean"]).all()
    added = growth.set_index(["users.total", "users.activity"])["slots_mean"].unstack().drop(columns="null").diff()
    assert (added * added.columns.astype(float)).dropna().stack().between(3, 4).all()
    assert herds["mu0_mean"].min() >= 20
    cycles = herds.loc[herds["users.activity"] == 1, ["cycle_share", "cycle_mu0_low", "cycle_mu0_high"]]
    assert cycles.to_numpy().tolist() == [[1, 0, users] for users in (100, 1000, 10_000)]


@pytest.mark.parametrize("page", PAGES)
def test_links(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", text_of(page)):
        path = PAGES[page].parent / target if target else PAGES[page]
        assert path.exists()
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", path.read_text(encoding="utf-8"))
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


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


def test_the_changelog_and_the_citation_have_this_version():
    assert f"\n## {tv.__version__}\n" in (ROOT / "CHANGELOG.md").read_text(encoding="utf-8")
    assert f"\nversion: {tv.__version__}\n" in (ROOT / "CITATION.cff").read_text(encoding="utf-8")


def test_every_public_name_loads():
    assert [getattr(tv, name).__name__ for name in tv.__all__] == tv.__all__


@pytest.mark.parametrize("name", [name for name in tv.__all__ if not name.endswith("Error")])
def test_a_public_name_has_an_example_that_runs(name, cli):
    (examples,) = doctest.DocTestFinder(recurse=False).find(getattr(tv, name), globs={"tv": tv})
    assert examples.examples
    assert doctest.DocTestRunner().run(examples).failed == 0
    if inspect.isfunction(function := getattr(tv, name)):
        assert not [argument for argument in inspect.signature(function).parameters if argument not in function.__doc__]


def test_the_table_from_the_paper_to_the_code_names_what_exists():
    table = text_of("development.md").partition("## From the paper")[2].partition("\n## ")[0]
    assert all(pkgutil.resolve_name(f"tvws_abm.{name}") for name in re.findall(r"`(\w+\.[\w.]+)`", table))
    assert all(f"({number})" in table for number in range(1, 19))


@pytest.mark.parametrize("command", [[], *([name] for name in program.commands)])
def test_help_has_examples_and_lists_the_shipped_scenarios(cli, command):
    out = cli(*command, "--help").out
    assert "Examples:" in out
    assert command == ["reproduce"] or all(name in out for name in shipped_scenarios())
    flags = set(re.findall(r"--\w[\w-]+", out)) - {"--help", "--version"}
    assert not [flag for flag in flags if f"`{flag}" not in text_of("commands.md")]
