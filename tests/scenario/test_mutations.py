"""Whatever is thrown at the readers, they give a scenario or a clear error."""

import re

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.engines import run_fast
from tvws_abm import InputError, Scenario, load_scenario, solve
from tvws_abm.cli.flags import load_with_flags
from tvws_abm.scenario import shipped_scenarios
from tvws_abm.scenario.loading import traits_of
from tvws_abm.scenario.schema import KEYS

WORDS = """0 1 -1 2 0.5 6 1e15 1e-15 1e400 1e9999 9999999999999999999999 .nan null ~ true x é ²
[] {} [1] [[1]] [1,2] {a:1} *a &a ! !!set << ? | > %YAML learn fixed random complete algorithm4"""
MARKS = ("", " ", "\n", "\t", ":", ": ", "- ", ",", ";", '"', "'", "#", "\0", "\x1b", "\u2028", '"\\ud800"', "---\n")
TOKENS = st.sampled_from([*WORDS.split(), *MARKS, "{episode: 2}", "{min: 3}"])
EDITS = st.lists(
    st.tuples(st.integers(0, 2000), st.integers(0, 2), TOKENS | st.sampled_from(KEYS)), min_size=1, max_size=3
)


def mutated(text, edits):
    pieces = re.findall(r"[\w.]+|\W", re.sub("#.*", "", text))
    for at, removed, token in edits:
        at %= len(pieces)
        pieces[at : at + removed] = [token]
    return "".join(pieces)


def check(load):
    try:
        scenario = load()
    except InputError as error:
        assert re.search(r"\.yaml|\.csv|--set", str(error))
        assert len(str(error)) < 1000
        return
    assert Scenario(scenario.to_dict()) == scenario
    rows, columns = scenario.timeline.at(1).pricing.grid.shape
    if rows * columns < 10**5:
        if traits_of(scenario).is_papers_market:
            solve(scenario)
        if scenario.timeline.peak_users() < 1000 and scenario.spec.episodes < 10:
            assert len(run_fast(scenario, 0)) == scenario.spec.episodes


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("mutations")


@given(name=st.sampled_from(["distr4", "changing", "fixed"]), edits=EDITS)
def test_mutated_scenarios(folder, name, edits):
    (folder / "market.yaml").write_text(mutated(shipped_scenarios()[name].read_text(), edits), encoding="utf-8")
    check(lambda: load_scenario(folder / "market.yaml"))


@given(edits=EDITS, text=st.sampled_from(["name,valuation,snr_db,count\na,1.5,10,2\nb,2,3,1\n", "type;count\n1,5;2\n"]))
def test_mutated_device_lists(folder, edits, text):
    (folder / "list.csv").write_text(mutated(text, edits), encoding="utf-8")
    check(lambda: load_scenario({"users": {"file": folder / "list.csv"}}))


@given(st.lists(st.tuples(st.sampled_from(KEYS) | TOKENS, TOKENS | st.text(max_size=5)), min_size=1, max_size=3))
def test_set_values(changes):
    check(lambda: load_with_flags("distr4", tuple(f"{key}={value}" for key, value in changes), None))
