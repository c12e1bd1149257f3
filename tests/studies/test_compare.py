"""`compare` and the what-ifs, against sums done by hand and against runs of the agents."""

import html
import json
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import tvws_abm as tv
from tests.own_classes import Unchanged
from tests.processes import ROOT
from tests.tunings import (  # noqa: F401
    APART,
    CROWDED,
    RURAL,
    apart,
    assert_in_order,
    cautions,
    fewer_markets,
    lead,
    text,
    words,
)
from tvws_abm.results.books import PARTS
from tvws_abm.studies.tune.findings import Upset
from tvws_abm.studies.tune.sample import MarketSample
from tvws_abm.text.commands import as_a_flag
from tvws_abm.text.layout import as_text

# Nobody has a neighbor, and a plan gives 6 MHz: worth 54, 54, 48 and 18 in the city, and 30, 30, 12 and 6 elsewhere.
BOOKS = {"market.sharing": "buyers", "market.fixed_cost": 50, "market.customer_cost": 4, "currency": "$"}
BOOKS |= {"market.support": {"by": "region", "groups": {"rural": 5}}}
BROCHURE = {"reserved": 0, "fee": 0, "plan_price": 12}
BY_REGION = {"reserved": 0, "fee": 0, "cutoff": 8, "by": "region", "groups": {"rural": {"fee": 0, "plan_price": 6}}}
OFFERS = {"flat": {"reserved": 0, "fee": 0, "plan_price": 24}, "regional": BY_REGION}


def by_offer(table, column):
    return dict(zip(table["offer"], table[column], strict=True))


@pytest.fixture(scope="module")
def by_hand():
    market = apart(**BOOKS, **{"operator.prices": BROCHURE})
    what_if = [{"users.demand": 0.85}, {"market.fixed_cost": 200}]
    return tv.compare(market, OFFERS, require=[f"{RURAL}>=75%"], what_if=what_if, runs=20)


def test_the_tables_have_the_sums_of_each_offer(by_hand):
    assert by_offer(by_hand.offers, "mean") == {"flat": 60, "regional": 110, "current": 21}
    assert by_hand.accounts.to_numpy().tolist() == [
        ["flat", 0, 5 * 24, 10, 0, 0, 20, 50],
        ["regional", 0, 3 * 48 + 4 * 6, 20, 0, 0, 28, 50],
        ["current", 0, 7 * 12, 15, 0, 0, 28, 50],
    ]
    assert by_hand.effects.drop(columns="attribute").to_numpy().tolist() == [
        ["flat", "city", 4, 0, 3, 0.75, 72, 84],
        ["flat", "rural", 4, 0, 2, 0.5, 48, 12],
        ["regional", "city", 4, 0, 3, 0.75, 144, 12],
        ["regional", "rural", 4, 0, 4, 1, 24, 54],
        ["current", "city", 4, 0, 4, 1, 48, 126],
        ["current", "rural", 4, 0, 3, 0.75, 36, 36],
    ]
    assert by_hand.price_table.fillna(-1).to_numpy().tolist() == [
        ["flat", "", 0, 0, -1, 24],
        ["regional", "", 0, 0, 8, -1],
        ["regional", "rural", 0, 0, -1, 6],
        ["current", "", 0, 0, -1, 12],
    ]
    assert by_hand.what_if.iloc[:3].to_numpy().tolist() == [
        ["users.demand=0.85", "flat", 20, 60, 60, 60, 5 / 8, False],
        ["users.demand=0.85", "regional", 20, -29, -29, -29, 3 / 8, True],
        ["users.demand=0.85", "current", 20, 8, 8, 8, 6 / 8, False],
    ]


def test_only_the_listed_market_has_the_operators_forecast(by_hand):
    assert by_hand.runs["forecast_utility"].isna().all()
    assert by_hand.example.episodes["forecast_utility"].tolist() == [60]


def test_the_first_offer_stands_where_the_tuned_one_does(by_hand):
    assert (by_hand.recommended, by_hand.prices) == ("regional", OFFERS["flat"])
    assert by_hand.groups["paid"].tolist() == [72, 48]
    assert by_hand.sites["paid"].sum() == by_hand.example.users["paid"].sum() == 120


def test_the_records_say_who_loses_and_what_each_case_upsets(by_hand):
    findings = by_hand.judgment.findings
    losses = {name: [(each.group, each.surplus.gain) for each in found] for name, found in findings.losses.items()}
    assert losses == {"flat": [(0, -42), (1, -24)], "regional": [(0, -114)]}
    lower, dearer = findings.upsets
    assert lower == Upset([("regional", "flat"), ("regional", "current")], [], beaten_by=[], turns_to_a_loss=True)
    assert dearer == Upset([], [], beaten_by=[], turns_to_a_loss=True)
    assert {name: gain.gain for name, gain in findings.gains.items()} == {"flat": 60 - 21, "regional": 110 - 21}


def test_both_reports_word_them(by_hand):
    for said in (words(by_hand), text(by_hand).replace("“", '"').replace("”", '"')):
        assert_in_order(
            said,
            '"regional" is the best offer of those that meet the requirements.',
            "The average is $89 higher than with the current prices, which is more than chance.",
            "The profit includes $20 of public support.",
            "If all valuations are 15% below those listed, the operator loses money.",
            "If the fixed cost is $200, the operator loses money.",
            'Under "regional", 1 group is worse off than under the current prices: city by $114.',
            'loses $29. The ranking changes, with "flat" and the current prices now ahead of "regional". All require',
            "If the fixed cost is $200, the operator loses $40. The ranking holds. All requirements hold.",
        )
        assert not re.search(r"B_R|μ|θ|\bDO\b|\bSU\b|utility|\bnan\b|None|plans have a flat price|before staff", said)
    assert_in_order(
        text(by_hand),
        "Prices ($) Current prices flat regional",
        "rural fee to register not on sale not on sale not on sale plan 12 flat 24 flat 6 flat",
        "gain over today – +39 +89",
        "as required yes: 75.0% no: 50.0% yes: 100.0%",
        "Income plans 84 120 168 public support 15 10 20 Costs serving customers 28 20 28 fixed cost 50 50 50",
        "Profit income less costs 21 60 110 without public support 6 50 90",
        "Customers on average 7 5 7 to break even 5 3 3",
        "city (4 sites) share served 100.0% 75.0% 75.0% they pay 48 72 144 their surplus 126 84 12",
    )
    assert len(str(by_hand).splitlines()) <= 30
    assert 'groups.csv, are for "flat", which was given first.' in words(by_hand)


def test_the_headline_says_if_fewer_are_served_than_today():
    compared = tv.compare(apart(**BOOKS, **{"operator.prices": BROCHURE}), {"flat": OFFERS["flat"]}, runs=2)
    assert "It serves 62.5% of the sites, against 87.5% with the current prices." in lead(compared)
    assert "given first" not in text(compared)


def test_a_what_if_gives_the_share_of_markets_with_a_loss():
    vary = {"market.fixed_cost": (50, 100)}
    compared = tv.compare(apart(**BOOKS), OFFERS, vary=vary, what_if={"market.customer_cost": 15}, runs=40)
    losing = (compared.runs.query("offer == 'regional'")["operator_utility"] < 7 * (15 - 4)).mean()
    assert 0 < losing < 0.5
    assert f"with a loss in {losing:.1%} of the markets" in text(compared)


def test_a_duty_and_support_are_weighed_on_one_page(tmp_path):
    supported = apart(**BOOKS)
    plain = supported.replace({"market.support": None})
    duty = tv.tune(plain, require=[f"{RURAL}>=75%"], runs=2)
    folders = [duty.save(tmp_path / "duty"), tv.tune(supported, runs=2).save(tmp_path / "support")]
    facts = cautions(tv.compare(supported, folders, runs=2))["other support"]
    assert facts == {"offers": ["duty"], "profits": {"duty": duty.offers["mean"][0]}}
    assert cautions(tv.compare(plain, folders, runs=2))["support left out"] == {"offers": ["support"]}


@pytest.mark.parametrize(
    ("what_if", "require", "sentence", "beside_the_headline"),
    [
        (
            {"users.demand": 0.85},
            [],
            "ranking changes, with “flat” and 1 other offer now ahead of “regional”.",
            "listed, the operator loses money, and “flat” and 1 other offer would do better.",
        ),
        ({"market.customer_cost": 0, "market.support.groups.rural": 50}, [], "changes among the other offers", None),
        ({"users.demand": 0.85}, ["served>=0.6"], "the sites is 37.5%. With “current prices”", "a requirement fails"),
        ({"market.support": {"by": "region", "groups": {"city": 1}}}, [], "site is $1 (city) or else $0, the", None),
        ({"users.min_gain": 2}, [], "If users.min_gain is 2, nothing changes.", None),
        ({"market.fixed_cost": 60}, [], "If the fixed cost is $60, the profit is $100. The ranking holds.", None),
    ],
)
def test_what_a_what_if_does_to_the_ranking_and_the_requirements(what_if, require, sentence, beside_the_headline):
    offers = {"current prices": BROCHURE} | OFFERS
    compared = tv.compare(apart(**BOOKS), offers, what_if=what_if, require=require, runs=2)
    assert sentence in text(compared)
    assert beside_the_headline in lead(compared) if beside_the_headline else "If " not in lead(compared)


def test_without_current_prices_groups_are_held_against_the_first_offer_unless_one_has_that_name():
    market = apart(**BOOKS)
    assert tv.compare(market, OFFERS, runs=2).judgment.findings.baseline == "flat"
    assert tv.compare(market, OFFERS | {"Current": BROCHURE}, runs=2).judgment.findings.baseline == "current"
    cheaper = tv.compare(market, {"flat": OFFERS["flat"], "low": BROCHURE}, runs=2)
    assert "Under “low”, no group is measurably worse off than under “flat”." in text(cheaper)
    without_groups = tv.compare(apart(), {"low": tv.Offer(0, 0, cutoff=1), "high": tv.Offer(0, 0, cutoff=9)}, runs=2)
    assert "Under “high”, the sites together are 204 worse off than under “low”." in text(without_groups)


def test_groups_past_twelve_are_taken_together_and_a_column_of_names_makes_none():
    sites = pd.DataFrame(
        {"type": 5, "ward": [*"abcdefghijklmn", *"bcdefghijkl" * 2], "code": map("#{}".format, range(36))}
    )
    market = {"assume": "paper", "episodes": 1, "users.file": sites, "users.attributes": ["code", "ward"]}
    compared = tv.compare(market, {"low": tv.Offer(0, 0, cutoff=1)}, runs=2)
    assert compared.judgment.findings.study.groups == ("ward", tuple("bcdefghijkl"), 3)
    assert "3 others (3 sites) share served 100.0% they pay 5.00 their surplus 20.00 All (36 sites)" in text(compared)


FREE = APART.assign(channels=["21-23", "21, 30", "30-33", "21-24"] * 2, mast=[1, 2] * 4)
LIVELY = CROWDED | BOOKS | {"users.file": FREE, "users.columns.free_channels": "channels", "users.outside": 2}
LIVELY |= {"assume": "real", "market.bandwidth": None, "users.spread": 0.3}
MIXED = {
    "flat": {"reserved": 18, "fee": 9, "plan_price": 14},
    "regional": BY_REGION | {"reserved": 6, "fee": 20},
    "masts": {"reserved": 6, "fee": 0, "by": "mast", "groups": {1: {"fee": 9, "cutoff": 2}, 2: {"cutoff": 4}}},
}


def runs_of(market, prices, seeds):
    posted = market.replace({"operator.prices": prices})
    return [tv.run(posted, seed=seed) for seed in seeds]


@pytest.mark.parametrize("own", [{}, {"mechanism": Unchanged()}], ids=["fast", "agents"])
def test_effects_accounts_and_what_ifs_are_those_of_the_agents_runs_with_the_same_seeds(own, monkeypatch):
    by_the_engines = []
    play = MarketSample.by_the_engines
    monkeypatch.setattr(MarketSample, "by_the_engines", lambda *given: by_the_engines.append(1) or play(*given))
    market = apart(**LIVELY, **{"operator.prices": MIXED["flat"] | {"fee": 12}})
    changes = [{"users.channels": "21-22"}, {"users.demand": 0.7, "market.range": 15}]
    compared = tv.compare(market, MIXED, what_if=changes, runs=3, workers=1, **own)
    assert bool(by_the_engines) == bool(own)
    assert "Only 12 MHz can then be reserved." in text(
        tv.compare(market, {"flat": MIXED["flat"]}, what_if=changes, runs=2)
    )
    seeds = compared.runs["seed"].unique().tolist()
    market = market.replace({"operator.prices": None, "users.attributes": ["region", "mast"]})
    what_if = compared.what_if.set_index(["case", "offer"])
    for name, prices in MIXED.items():
        runs = runs_of(market, prices, seeds)
        books = pd.concat(run.accounts for run in runs)[PARTS].mean()
        np.testing.assert_allclose(compared.accounts.set_index("offer").loc[name], books)
        users = pd.concat(run.users for run in runs)
        effects = compared.effects.query("offer == @name and attribute == 'region'")
        np.testing.assert_allclose(effects[["paid", "surplus"]], users.groupby("region")[["paid", "utility"]].sum() / 6)
        for case, change, band in zip(
            ("users.channels=21-22", "users.demand=0.7, market.range=15"), changes, (12, 24), strict=True
        ):
            runs = runs_of(market.replace(change), prices | {"reserved": min(prices["reserved"], band)}, seeds)
            profit = np.mean([run.episodes["operator_utility"].mean() for run in runs])
            served = np.mean(
                [(run.users["received_mhz"] >= 3).groupby(run.users["episode"]).mean().mean() for run in runs]
            )
            assert what_if.loc[(case, name), ["operator_utility", "served"]].tolist() == pytest.approx([profit, served])


def test_a_what_if_fixes_a_varied_key_and_leaves_the_others_their_draws():
    vary = {"market.fixed_cost": (0, 100), "market.customer_cost": (0, 9)}
    compared = tv.compare(apart(**BOOKS), OFFERS, vary=vary, what_if=[{"market.fixed_cost": 7}], runs=5)
    runs = compared.runs.query("offer == 'flat'")
    expected = (runs["operator_utility"] + runs["market.fixed_cost"] - 7).mean()
    assert compared.what_if["operator_utility"][0] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("changes", "vary", "case"),
    [
        ({}, None, "users.demand=0.8"),
        ({"users.demand": 1.5}, None, "users.demand=1.2"),
        ({}, [1.5, 1.5001], "users.demand*0.8"),
    ],
)
def test_the_default_what_if_takes_a_fifth_off_whatever_the_demand_is(changes, vary, case):
    market = apart(**BOOKS, **changes)
    offers = {"flat": tv.Offer(0, 0, plan_price=44)}
    what_if = tv.compare(market, offers, vary=vary and {"users.demand": vary}, runs=2).what_if
    buyers = 3 if changes or vary else 0
    assert what_if[["case", "operator_utility"]].to_numpy().tolist() == [[case, buyers * 40 - 50]]
    assert tv.compare(market, offers, what_if=[], runs=2).what_if.empty


def test_tune_takes_what_ifs_and_is_net_of_the_books():
    tuned = tv.tune(apart(**BOOKS), by="region", what_if=[{"market.customer_cost": 0}], runs=4)
    assert tuned.offers["mean"][0] == 3 * 48 + 2 * (30 + 5) - 5 * 4 - 50
    assert tuned.accounts.iloc[0].tolist() == ["tuned", 0, 204, 10, 0, 0, 20, 50]
    assert tuned.price_table["cutoff"][:3].tolist() == [8, 8, 5]
    assert tuned.what_if["operator_utility"][0] == tuned.offers["mean"][0] + 20
    losing = tv.tune(apart(**BOOKS | {"market.fixed_cost": 999}), runs=4)
    assert (losing.offers["loss_share"] == 1).all()
    assert "no profit" in cautions(losing)


def test_under_a_duty_groups_are_held_against_the_most_profitable_offer():
    tuned = tv.tune(apart(), by="region", require=[f"{RURAL}>=75%"], runs=2)
    findings = tuned.judgment.findings
    assert (findings.baseline, findings.losses) == ("unconstrained", {"tuned": []})
    assert len(as_text(tuned._report(), 120).splitlines()) <= 40


def test_a_menu_is_played_by_the_engines_and_has_its_lowest_type_as_the_cutoff():
    market = apart(**{"operator.policy": "optimize"})
    compared = tv.compare(market, {"menu": {"reserved": 0, "fee": 0}}, runs=101)
    assert compared.what_if["runs"][0] == 100
    posted = market.replace({"operator.prices": compared.prices})
    assert compared.price_table["cutoff"][0] == tv.run(posted).price_table["cutoff"][0] > 0
    lower = tv.run(posted.replace({"users.demand": 0.8})).episodes["operator_utility"][0]
    assert compared.what_if["operator_utility"][0] == pytest.approx(lower)


HERD = {
    "assume": "real",
    "episodes": 1,
    "market": {"bandwidth": 24, "reservation_cost": 1, "reservation_exponent": 1, "fixed_cost": 7},
    "users": {"types": [5], "counts": [8], "max_bandwidth": 12, "activity": 1, "type_error": 0, "outside": 0.5},
}


@pytest.mark.parametrize("own", [{}, {"reporters": {"one": lambda model: 1}}], ids=["fast", "agents"])
def test_users_who_herd_count_as_buying_nothing_and_runs_csv_keeps_its_empty_cells(own, tmp_path):
    # At the first offer all register at once, and then all leave. The second has nothing to swing between.
    offers = {"herd": tv.Offer(12, 20, cutoff=9), "calm": tv.Offer(0, 0, cutoff=1)}
    compared = tv.compare(HERD, offers, require=["served>=0.5"], runs=3, workers=1, **own)
    herd = compared.offers.iloc[0]
    assert herd[["mean", "loss_share", "welfare", "mu0", "served"]].tolist() == [-19, 1, -19 + 8 * 0.5, 0, 0]
    assert compared.accounts.iloc[0].tolist() == ["herd", 0, 0, 0, 12, 0, 0, 7]
    assert compared.what_if[["operator_utility", "served"]].iloc[0].tolist() == [-19, 0]
    assert compared.recommended == "calm"
    assert cautions(compared)["herd"] == {"share": 0, "by_offer": {"herd": 1}}
    assert "cut off" not in cautions(tv.compare(HERD, {"herd": offers["herd"]}, runs=2))
    runs = tv.read_results(compared.save(tmp_path))["runs"]
    assert runs["operator_utility"].isna().tolist() == [True] * 3 + [False] * 3


def test_a_what_if_says_if_users_then_herd():
    calm = tv.Scenario(HERD).replace({"users.activity": None})
    compared = tv.compare(calm, {"fees": tv.Offer(12, 20, cutoff=9)}, what_if={"users.activity": 1}, runs=2)
    assert "loses 19.00. In 100.0% of these markets, users move as a herd and count as buying" in words(compared)


def test_a_better_offer_that_comes_to_meet_the_requirements_overtakes_the_recommended_one():
    offers = {"low": BROCHURE, "flat": OFFERS["flat"]}
    compared = tv.compare(apart(**BOOKS), offers, require=["served>=0.7"], what_if={"users.demand": 2}, runs=2)
    assert compared.recommended == "low"
    assert compared.judgment.findings.upsets == [Upset([("low", "flat")], [], ["flat"], turns_to_a_loss=False)]


def test_it_is_no_upset_if_the_recommended_offer_passes_one_that_misses_the_requirements():
    offers = {"low": BROCHURE, "flat": OFFERS["flat"]}
    compared = tv.compare(apart(**BOOKS), offers, require=["served>=0.7"], what_if={"users.demand": 0.4}, runs=2)
    assert compared.offers["mean"].is_monotonic_increasing
    assert compared.what_if["operator_utility"].is_monotonic_decreasing
    assert not compared.judgment.findings.upsets[0].overtaken


def test_tune_counts_a_herd_in_some_markets_in_its_means():
    market = tv.Scenario(HERD).replace({"operator.prices": {"reserved": 12, "fee": 20, "cutoff": 9}})
    tuned = tv.tune(market, vary={"users.activity": [0.2, 1]}, runs=12)
    profits = tuned.runs.query("offer == 'current'")["operator_utility"]
    assert 0 < cautions(tuned)["herd"]["by_offer"]["current"] == profits.isna().mean() < 1
    assert by_offer(tuned.offers, "mean")["current"] == pytest.approx(profits.fillna(-19).mean())
    assert tuned.offers["mean"][0] > 0


@pytest.fixture
def files(cli):
    FREE.to_csv("sites.csv", index=False)
    Path("mine.yaml").write_text("episodes: 1\nmarket.range: 1\nusers: {file: sites.csv, max_bandwidth: 6}\n")
    Path("mine.yaml").write_text(Path("mine.yaml").read_text() + "users.columns.free_channels: channels\n")
    Path("offers.yaml").write_text("Last-Year's $5: {reserved: 6, fee: 20, plan_price: 29}\n")


NAMES = ["007", "=1+1", "tuned", "paper", "_<b>$x$ {0}", "a\x1bb", "null"]


def test_names_stay_text_and_the_command_on_the_page_repeats_it(cli, files):
    Path("more.json").write_text(json.dumps({name: BROCHURE | {"plan_price": n} for n, name in enumerate(NAMES)}))
    flags = ("--what-if", "users.channels=21-22", "--what-if", "{users.demand: 70%, users.outside: 3}", "--by", "mast")
    code, out, _ = cli("compare", "mine.yaml", "offers.yaml", "more.json", *flags, "--runs", 2, "--out", "$it's")
    assert code == 0
    results = tv.read_results("$it's")
    assert set(results) - {"manifest", "runs", "users", "groups", "sites"} == {
        "offers",
        "effects",
        "accounts",
        "prices",
        "what_if",
    }
    for table in ("offers", "runs", "effects", "accounts", "prices", "what_if"):
        assert results[table]["offer"].unique().tolist() == ["Last-Year's $5", *NAMES]
    assert results["manifest"]["what_if"] == ["users.channels=21-22", "users.demand=0.7, users.outside=3"]
    assert "\n'=1+1," in Path("$it's/accounts.csv").read_text("utf-8")
    page = Path("$it's/report.html").read_text("utf-8")
    assert not re.search("\x1b|_<b>|Textbook|Best found", page + out.replace("_<b>", ""))
    command = html.unescape(re.search('"command">(.*?)<', page)[1])
    again = json.loads(cli(*shlex.split(command)[1:], "--json", "--out", "again").out)
    assert again["recommended"] == results["manifest"]["recommended"]
    for table in ("runs", "what_if", "effects"):
        assert Path(f"again/{table}.csv").read_bytes() == Path(f"$it's/{table}.csv").read_bytes()


def test_tables_that_were_saved_again_still_open(by_hand, tmp_path):
    folder = by_hand.save(tmp_path)
    before = tv.read_results(folder)
    for name in ("effects", "accounts", "prices", "what_if"):
        (folder / f"{name}.csv").write_text((folder / f"{name}.csv").read_text("utf-8") + "\n", "utf-8")
        pd.testing.assert_frame_equal(tv.read_results(folder)[name], before[name])


def test_the_figure_has_each_offer_under_its_own_name():
    compared = tv.compare(apart(**BOOKS), {"_a $b$": BROCHURE, "tuned": BY_REGION}, runs=2)
    legend = [entry.get_text().lstrip("\N{ZERO WIDTH SPACE}") for entry in compared.figure().legends[0].texts]
    assert legend == [r"_a \$b\$: plans at 12", "tuned: prices by group"]


@pytest.mark.parametrize("release", ["format3", "format4", "format5"])
def test_a_folder_of_tune_of_any_format_is_an_offer_under_its_name(release):
    folder = ROOT / "tests/results" / release / "tune"
    compared = tv.compare(folder, f"{folder}/", runs=2)
    assert compared.offers["offer"][0] == "tune"
    assert compared.prices == tv.read_results(folder)["manifest"]["prices"]


NINE = "".join(f"n{n}: {{reserved: 0, fee: 0, cutoff: 1}}\n" for n in range(9))


@pytest.mark.parametrize(
    ("offers", "flags", "message"),
    [
        ("A: {reserved: 7, fee: 1}", [], "bad.yaml, line 1: 'A': reserved: must be whole channels of 6 MHz"),
        ("A: {reserved: 60, fee: 1}", [], "'A': reserved: is 60 MHz, more than market.bandwidth"),
        ("# title\nMy B:\n  reserved: 6\n  fee: -1", [], "bad.yaml, line 4: 'My B': fee: must be"),
        ("A: {fee: 1}", ["--set", "operator.prices={reserved: 6, fee: 2}"], "'A': reserved: is required"),
        ("A: {reserved: 6, fee: 1, cutof: 2}", [], "'A': cutof: is not a known key. Did you mean cutoff?"),
        ("A: {reserved: 6, fee: 1, cutoff: 2, plan_price: 3}", [], "'A': plan_price: contradicts the cutoff"),
        ("A: {reserved: 6, fee: 1, by: region, groups: {farm: {fee: 1}}}", [], "'A': groups.farm: no user has that"),
        ("A: {reserved: 6, fee: 1, by: county, groups: {x: {fee: 1}}}", [], "bad.yaml, line 1: 'A': .*'county'"),
        ("reserved: 6\nfee: 1", [], "line 1: 'reserved': must be a name with a set of prices"),
        ("A:", [], "'A': must be a name with a set of prices"),
        ("# none", [], "bad.yaml: has no offers"),
        ("A: {reserved: 6, fee: 1}\na: {reserved: 6, fee: 2}", [], "line 2: a: is given twice"),
        ("last year's $5: {reserved: 6, fee: 1}", [], "is also the name of an offer in offers.yaml"),
        ("current: {reserved: 6, fee: 1}", ["--set", "operator.prices={reserved: 6, fee: 2}"], "scenario's own"),
        (f"{'x' * 61}: {{reserved: 6, fee: 1}}", [], "from 1 to 60 characters"),
        (NINE, [], "line 8: 'n7': passes the limit of 8 offers"),
        (None, ["."], "is not a results folder of tune or compare"),
        (None, ["nothing.yaml"], "nothing.yaml: there is no such file"),
        (None, ["--set", "market.sharing=unregistered"], "offers.yaml, line 1: .*plan_price: needs `market.sharing"),
        (None, ["--vary", "market.sharing=buyers,unregistered"], "vary: the offer .*plan_price: needs"),
        (None, ["--what-if", "market.sharing=unregistered"], "what_if: 'market.sharing=unregistered': the offer"),
        (None, ["--what-if", "users.demnd=1"], "what_if: users.demnd: is not a known key"),
        (None, ["--what-if", "users.demand=-1"], "what_if: users.demand: must be"),
        (None, ["--what-if", "users.demand"], "--what-if: must be KEY=VALUE"),
        (None, ["--what-if", "seed=1"], "what_if: seed: cannot change in a what-if"),
        (None, ["--what-if", "operator.prices={reserved: 6, fee: 1}"], "cannot change in a what-if"),
        (None, ["--what-if", "users.demand=0.7", "--what-if", "users.demand=70%"], "is given twice"),
        (None, [word for n in range(9) for word in ("--what-if", f"users.outside={n}")], "pass the limit of 8"),
        (None, ["--maximize", "welfare"], "No such option"),
    ],
)
def test_what_is_wrong_is_refused_before_any_play(cli, files, monkeypatch, offers, flags, message):
    monkeypatch.setattr(MarketSample, "play", None)
    if offers is not None:
        Path("bad.yaml").write_text(offers)
        flags = ["bad.yaml", *flags]
    code, _, err = cli("compare", "mine.yaml", "offers.yaml", *flags, "--runs", 9)
    assert code == 2
    assert re.search(message, err)


def test_tune_refuses_a_what_if_before_it_searches(monkeypatch):
    monkeypatch.setattr(MarketSample, "in_the_loop", None)
    with pytest.raises(tv.InputError, match=r"what_if: market\.range: must be"):
        tv.tune(apart(), what_if=[{"market.range": "far"}])


ARGUMENTS = ["served[region=O'Brien $x]>=1", "a=$b", "$it's", "a=’$’ `x`", "a=“b” c", "a='' $", "-x", "a=it's"]


@pytest.mark.parametrize("shell", [("sh", "-c"), ("pwsh", "-NoProfile", "-Command")], ids=lambda shell: shell[0])
def test_a_printed_flag_reaches_the_program_as_one_value(shell, tmp_path):
    if not shutil.which(shell[0]):
        pytest.skip(f"{shell[0]} is not installed")
    (tmp_path / "show.py").write_text("import json, sys; print(json.dumps(sys.argv[1:]))")
    command = " ".join([sys.executable, "show.py", *(as_a_flag("--by", value) for value in ARGUMENTS)])
    received = json.loads(subprocess.check_output([*shell, command], cwd=tmp_path))
    assert [word.removeprefix("--by=") for word in received if word != "--by"] == ARGUMENTS
