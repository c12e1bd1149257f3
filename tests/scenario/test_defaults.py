"""Which market a scenario means if it says little. All lists are synthetic."""

import re
import shlex
from pathlib import Path

import pandas as pd
import pytest

import tvws_abm as tv

SITES = """name,kind,region,latitude,longitude,type,free_channels,free_mhz
mill,farm,rural,44.50,-69.00,3,21-30,60
barn,farm,rural,44.52,-69.02,3,"21, 22",12
school,school,town,44.90,-69.60,8,21-24,24
clinic,school,town,44.91,-69.61,6,21-32,72
quay,farm,town,44.92,-69.60,4,none,0
"""
LEAST = {"users.file": "sites.csv", "market.range": 15, "users.max_bandwidth": 12}
TABLE = {"users": {"types": [2, 9], "counts": [6, 2]}}
KEYS = ["assume", "market.bandwidth", "market.sharing", "market.reservation_cost", "users.start", "users.served_mhz"]
KEYS += ["users.spread", "users.type_error", "operator.policy"]


@pytest.fixture(autouse=True)
def sites(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("sites.csv").write_text(SITES)


def values(scenario):
    data = pd.json_normalize(scenario.to_dict()).iloc[0]
    return [data.get(key) for key in KEYS]


def listed(text, **keys):
    Path("list.csv").write_text(text)
    return tv.Scenario({"users.file": "list.csv"} | keys)


def test_each_kind_of_market_has_its_defaults():
    assert values(tv.Scenario(TABLE)) == ["paper", 60, None, 3, "random", None, 0, 0, "optimize"]
    assert values(tv.Scenario(LEAST)) == ["real", 72, "buyers", 0, "unregistered", 1, 0, 0, "simulate"]
    kinds = tv.Scenario(LEAST | {"users.columns.type": "kind", "users.type_of": {"farm": 3, "school": 7}})
    assert values(kinds) == ["real", 72, "buyers", 0, "unregistered", 1, 0.5, 0, "simulate"]
    paper = tv.Scenario(LEAST | {"assume": "paper"})
    assert values(paper) == ["paper", 60, None, 3, "random", None, 0, 0, "simulate"]
    assert paper.to_dict()["users"]["places"][0] == ["type", "count", "latitude", "longitude"]


def test_tune_takes_any_market_for_a_real_one_in_doubt_unless_it_says_otherwise():
    market = tv.Scenario(TABLE | {"episodes": 1, "users.max_bandwidth": 6})
    real = tv.tune(market, runs=4, workers=1)
    assert values(real.scenario) == ["real", 60, "buyers", 0, "unregistered", 1, 0, 0.2, "simulate"]
    assert values(tv.tune(market.replace({"assume": "paper"}), runs=4, workers=1).scenario) == values(market)


def test_a_stated_key_always_holds():
    stated = ["real", 48, "unregistered", 2, "random", 0, 0.1, 0.05, "fixed"]
    assert values(tv.Scenario(LEAST | dict(zip(KEYS, stated, strict=True)))) == stated


@pytest.mark.parametrize(
    ("text", "keys", "kind"),
    [
        ("name,type,count,height\nA,2,3,10\n", {}, "paper"),
        ("type,lat,lon\n2,44.5,-69.1\n", {}, "real"),
        ("type,x (km),y (km)\n2,1,2\n", {}, "real"),
        ("type,WKT\n2,POINT (-69.1 44.5)\n", {}, "real"),
        ("type,lat,lon\n2,44.5,-69.1\n", {"users.columns.latitude": "none"}, "paper"),
        ("type,county\n2,A\n", {"users.columns.zone": "county"}, "real"),
        ("type,Free channels\n2,21-23\n", {}, "real"),
        ("type,Channels\n2,21-23\n", {}, "real"),
        ("name\nA\n", {"users.type_of": 4}, "real"),
    ],
)
def test_a_list_with_coordinates_zones_free_channels_or_kinds_is_real(text, keys, kind):
    assert listed(text, **keys).to_dict()["assume"] == kind


@pytest.mark.parametrize("command", [["run"], ["batch", "--runs", "2"], ["tune"], ["viz", "--no-open"]])
def test_one_refusal_names_all_that_is_missing(cli, command):
    Path("mine.yaml").write_text("users:\n  file: sites.csv\n")
    code, out, err = cli(*command, "mine.yaml")
    assert (code, out) == (2, "")
    assert "mine.yaml: a real market must state market.range and users.max_bandwidth." in err
    assert not Path("results").exists() or not any(Path("results").iterdir())


def test_the_refusals_lines_and_its_flags_both_answer_it(cli):
    Path("sites.csv").write_text(SITES.replace("free_channels,free_mhz", "TV channels,other"))
    Path("mine.yaml").write_text("episodes: 1\nusers:\n  file: sites.csv\n")
    _, *to_paste, flags, _ = cli("mine.yaml").err.partition("Error: ")[2].splitlines()[:6]
    assert cli("mine.yaml", *shlex.split(flags.removeprefix("Or give ")), "--out", "flags").code == 0
    Path("mine.yaml").write_text(Path("mine.yaml").read_text() + "\n".join(to_paste))
    pasted = tv.load_scenario("mine.yaml")
    assert pasted == tv.load_scenario("flags")
    assert (pasted.spec.market.range, pasted.spec.users.max_bandwidth, pasted.spec.market.bandwidth) == (15, 12, 72)


def test_a_heading_in_the_refusal_stays_text(cli):
    Path("list.csv").write_text('type,"\x1b[31m $(x) channels"\n2,21-23\n')
    err = cli("distr4", "--set", "users.file=list.csv").err
    assert "users.columns.free_channels" in err
    assert "\x1b" not in err


def test_unlimited_answers_and_is_stored():
    scenario = tv.Scenario(LEAST | {"market.range": "Unlimited", "users.max_bandwidth": "unlimited", "episodes": 1})
    result = tv.run(scenario)
    assert "neighbor_count" not in result.users
    assert result.users["received_mhz"].max() > 12
    pd.testing.assert_frame_equal(tv.run(result.save("out")).episodes, result.episodes)
    with pytest.raises(tv.InputError, match="must be a number or unlimited, not 'none'"):
        scenario.replace({"market.range": "none"})


def test_a_sweep_or_a_later_change_may_give_what_is_missing():
    bare = tv.Scenario({"users.file": "sites.csv", "users.max_bandwidth": 12, "episodes": 1})
    assert bare.replace({"market.range": 15}) == tv.Scenario(LEAST | {"episodes": 1})
    assert len(tv.batch(bare, 1, sweep={"market.range": [1, "unlimited"]}, workers=1).runs) == 2
    with pytest.raises(tv.InputError, match=r"must state market\.range\."):
        tv.batch(bare, 1, sweep={"market.range": [1, None]}, workers=1)
    with pytest.raises(tv.InputError, match=r"events .*market\.range: must be stated in a real market"):
        tv.Scenario(LEAST | {"events": [{"episode": 2, "set": {"market.range": None}}]})


def test_free_channels_and_free_mhz_must_agree_unless_one_is_chosen():
    Path("sites.csv").write_text(SITES.replace("21-24,24", "21-24,30"))
    with pytest.raises(tv.InputError, match=r"sites\.csv, line 4: .* has 4 channels of 6 MHz, but 'free_mhz' has 30"):
        tv.Scenario(LEAST)
    for role, free in (("free_channels", 24), ("free_mhz", 30)):
        users = tv.run(LEAST | {f"users.columns.{role}": role, "episodes": 1}).users
        assert users.set_index("name")["free_mhz"]["school"] == free


def test_a_heading_that_looks_like_free_channels_must_be_answered():
    scenario = listed("type,Available MHz\n2,18\n", **{"users.max_bandwidth": 6})
    with pytest.raises(tv.InputError, match=r"must state users\.columns\.free_mhz\."):
        tv.run(scenario)
    assert scenario.replace({"users.columns.free_mhz": "Available MHz"}).spec.market.bandwidth == 18
    assert tv.run(scenario.replace({"users.columns.free_mhz": "none"})).scenario.spec.market.bandwidth == 60


def test_the_band_follows_an_events_list_and_so_does_the_stored_scenario():
    Path("later.csv").write_text(SITES.replace("21-32,72", "21-36,96"))
    events = [{"episode": 2, "set": {"users.file": "later.csv"}}, {"episode": 3, "set": {"market": None}}]
    scenario = tv.Scenario(LEAST | {"market.range": None, "users.columns.latitude": "none", "events": events})
    for each in (scenario, tv.Scenario(scenario.to_dict())):
        assert [regime.pricing.market.bandwidth for regime in each.timeline.regimes] == [72, 96, 96]
        assert [regime.pricing.market.reservation_cost for regime in each.timeline.regimes] == [0, 0, 0]


def test_a_list_over_a_shipped_scenario_drops_its_assume_and_over_ones_own_does_not():
    shipped = tv.load_scenario("distr4")
    assert shipped.replace(LEAST).spec.assume == "real"
    assert shipped.replace(LEAST | {"assume": "paper"}).spec.assume == "paper"
    Path("mine.yaml").write_text(shipped.to_yaml())
    assert tv.load_scenario("mine.yaml").replace(LEAST).spec.assume == "paper"
    assert tv.load_scenario("convergence").replace(LEAST).timeline.at(1).total == 5


@pytest.mark.parametrize(
    "keys",
    [
        {"information": "complete"},
        {"users.behavior": "fixed"},
        {"operator.policy": "learn"},
        {"users.rule": "farsighted"},
    ],
)
def test_what_only_the_papers_market_has_is_refused_with_the_line_that_mends_it(keys):
    market = TABLE | {"episodes": 1, "users.max_bandwidth": 6} | keys
    with pytest.raises(tv.InputError, match="For the paper's market, state `assume: paper`"):
        tv.run(market | {"assume": "real"})
    assert len(tv.run(market | {"assume": "paper"}).episodes) == 1


def test_each_report_says_once_what_it_assumed():
    scenario = tv.Scenario(LEAST | {"episodes": 1, "market.reservation_cost": 1})
    for report in map(str, (scenario, tv.run(scenario), tv.batch(scenario, 2), tv.tune(scenario, runs=4, workers=1))):
        (line,) = re.findall(r"Defaults: .*", report)
        assert line.startswith("Defaults: a real market's (assume: real), so ")
        assert "market.bandwidth=72" in line
        assert "reservation_cost" not in line
    assert "Defaults: the paper's (assume: paper).\n" in str(tv.solve("distr4"))


def test_the_page_says_what_was_assumed():
    page = (tv.tune(LEAST | {"users.start": "random"}, runs=4, workers=1).save("out") / "report.html").read_text()
    (assumed,) = re.findall("not stated, but assumed: (.*?)<", page)
    assert assumed.split("; ") == [
        "72 MHz are on sale",
        "reserving costs nothing",
        "only buyers use spectrum",
        "1 MHz counts as being served",
        "each listed valuation may be 20% off.",
    ]
    assert not re.search("taken as exact|who buy nothing as sharing|example from the research|About the inputs", page)


def test_the_flags_that_tune_prints_give_its_market(cli):
    Path("mine.yaml").write_text("episodes: 1\nusers: {types: [2, 9], counts: [6, 2]}\n")
    out = cli("tune", "mine.yaml", "--set", "users.max_bandwidth=6", "--runs", 4, "--seed", 3, "--out", "tuned").out
    flags = shlex.split(re.search(r"To post it in run, batch or viz: (.*)", out)[1])
    assert cli("run", "mine.yaml", *flags, "--out", "posted").code == 0
    prices = tv.read_results("tuned")["manifest"]["prices"]
    assert tv.load_scenario("posted") == tv.load_scenario("tuned").replace({"operator.prices": prices})


def test_a_scenario_keeps_the_list_that_it_has_read_until_that_is_named_again():
    scenario = tv.Scenario(LEAST)
    Path("sites.csv").write_text(SITES.replace("mill,farm,rural,44.50,-69.00,3,", "mill,farm,rural,44.50,-69.00,9,"))
    assert scenario.replace({"episodes": 5}).spec.users.types == [3, 4, 6, 8]
    assert scenario.replace({"users.file": "sites.csv"}).spec.users.types == [3, 4, 6, 8, 9]


KINDS = {
    "assume": "paper",
    "episodes": 2,
    "users": {"file": "kinds.csv", "columns": {"type": "kind"}, "type_of": {"hospital": 9, "clinic": 4}},
    "operator.prices": {"reserved": 0, "fee": 0, "cutoff": 2},
    "events": [{"episode": 2, "set": {"users.type_of.hospital": 12}}],
}


def test_a_sweep_reaches_the_list_that_an_event_reads():
    Path("kinds.csv").write_text("name,kind\nA,hospital\nB,clinic\n")
    runs = tv.batch(KINDS, 1, sweep={"users.type_of.clinic": [1, 8]}, workers=1).runs
    # Each has 30 MHz, and buys if its θ is at least 2.
    assert runs.query("episode == 2")["welfare"].tolist() == [30 * 12, 30 * (12 + 8)]


@pytest.mark.parametrize("engine", ["fast", "mesa"])
def test_after_an_event_the_market_is_its_list(engine):
    later = SITES.replace("21-30,60", "21,6").replace("quay,farm,town,44.92", "dock,farm,town,44.95")
    Path("later.csv").write_text(later + "pier,farm,rural,45.5,-69.0,3,21-23,18\n")
    keys = LEAST | {"episodes": 2, "operator.prices": {"reserved": 0, "fee": 0, "cutoff": 2}, "turnover.leave": 0.5}
    changing = tv.Scenario(keys | {"events": [{"episode": 2, "set": {"users.file": "later.csv"}}]})
    written_so = tv.run(keys | {"users.file": "later.csv", "episodes": 1})
    runs = tv.batch(changing, 5, engine=engine).runs.query("episode == 2")
    assert runs["welfare"].tolist() == pytest.approx([written_so.episodes["welfare"][0]] * 5)
    first, second = (users for _, users in tv.run(changing).users.groupby("episode"))
    assert sorted(second["latitude"]) == sorted(written_so.users["latitude"])
    assert set(first["name"][first["user"].isin(second["user"])]) == {"barn", "school", "clinic"}


def test_prices_by_group_reach_an_events_list():
    Path("now.csv").write_text("name,type,region\nA,9,city\nB,2,rural\n")
    Path("later.csv").write_text("name,type,count,region\nA,9,1,city\nB,2,1,rural\nNew,9,5,rural\n")
    events = [{"episode": 2, "set": {"users.file": "later.csv"}}]
    growing = {"assume": "paper", "episodes": 2, "market.bandwidth": 6, "users.file": "now.csv", "events": events}
    groups = tv.tune(growing, by="region", runs=4, workers=1).groups
    assert groups.set_index("value")["users"].to_dict() == {"city": 1, "rural": (1 + 6) / 2}
