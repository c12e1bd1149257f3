"""report.html: what it says, that it agrees with the terminal and the tables, and how it prints."""

import html
import re
import shlex
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import tvws_abm as tv
from tests.tunings import (  # noqa: F401
    APART,
    CROWDED,
    MARKET,
    NOISE,
    RURAL,
    apart,
    assert_in_order,
    brief,
    fewer_markets,
    judged,
    service_with,
    source,
    text,
    words,
)
from tests.viz.browser import NAME
from tests.viz.conftest import browser  # noqa: F401
from tvws_abm.offers.goal import Goal
from tvws_abm.results.words import Money
from tvws_abm.studies.tune.page import Page
from tvws_abm.studies.tune.repeating import Typed

CURRENT = {"operator.prices": {"reserved": 0, "fee": 0, "cutoff": 3}}


def test_it_says_what_to_charge_what_that_earns_who_pays_and_what_could_go_wrong():
    market = apart(**CURRENT, currency="$ a month")
    assert_in_order(
        text(tv.tune(market, by="region", require=[f"{RURAL}>=75%"], runs=20)),
        "The profit is then $180 a month on average, and $180 a month in a bad market.",
        "The average is $72 a month higher than with the current prices, which is more than chance.",
        "before staff, equipment and licenses",
        "whose region is “rural” is at least 75% on average. This holds: it is 75.0%.",
        "What the requirements cost. Against the most profitable offer, profit is $24 a month lower",
        "With that offer, the share served of the sites whose region is “rural” is 50.0%.",
        "Prices ($ a month) Current prices Best found Textbook formula Plans only One price for all Most profitable",
        "city fee to register not on sale not on sale",
        "plan 3/MHz 8/MHz",
        "plan 3/MHz 2/MHz",
        "Profit on average 108 180",
        "as required no: 50.0% yes: 75.0%",
        "Under the offer that the search found, 1 group is worse off than under the current prices: city by $90 a",
        "rural (4 sites) share served 50.0% 75.0%",
        # Only the two rural sites of type 5 still buy.
        "If all valuations are a fifth lower, the profit is $24 a month.",
        "“rural” is 50.0%.",
        "One MHz is worth $1 to 9 a month to the 8 sites",
        "The valuations were taken as exact",
        'tvws-abm tune out --by region --require "served[region=rural]>=0.75" --runs 20',
    )


def test_its_figures_are_those_of_the_runs_and_of_the_terminal():
    market = apart(**CROWDED)
    tuned = tv.tune(market, require=["served>=0.5"], runs=30)
    by_market = tuned.runs.query("offer == 'tuned'").groupby("seed", sort=False)
    profits = by_market["operator_utility"].mean()
    for said in (text(tuned), words(tuned)):
        found = re.search(r"is then (\S+) on average, and (\S+) in a bad", said).groups()
        assert list(map(float, found)) == pytest.approx([profits.mean(), np.sort(profits)[1]], abs=0.51)
    assert f"{(by_market['served'].mean() < 0.5).mean():.0%} of the markets miss it" in text(tuned)

    poorer = market.replace({"users.demand": 0.8, "operator.prices": tuned.prices})
    lower = np.mean([tv.run(poorer, seed=seed).episodes["operator_utility"].mean() for seed in profits.index])
    for said in (text(tuned), words(tuned)):
        assert float(re.search(r"a fifth lower, the profit is (\S+)\. ", said)[1]) == pytest.approx(lower, abs=0.51)


def test_lower_valuations_are_played_by_the_agents_too(brief):  # noqa: F811
    class Half(tv.Mechanism):
        def price(self, user, scheme):
            return super().price(user, scheme) / 2

    tuned = tv.tune(apart(), mechanism=Half(), runs=2, workers=1)
    poorer = apart(**{"users.demand": 0.8, "operator.prices": tuned.prices})
    lower = tv.run(poorer, mechanism=Half()).episodes["operator_utility"][0]
    assert float(re.search(r"a fifth lower, the profit is (\S+)\. ", text(tuned))[1]) == pytest.approx(lower, abs=0.51)
    assert_in_order(text(tuned), "the analyst's own rules (Half)", "It also needs your own code: Half.")


def test_the_headline_has_the_goals_mean_and_its_bad_market():
    figures = np.arange(100) ** 2 - 100  # the fifth lowest is −84, and the median 2,301
    service = service_with(fees=4000)
    for_profit = text(judged(operator_utility=(figures, 0, 0), service=service))
    assert "The profit is then 3,184 on average, and -84 in a bad market." in for_profit
    assert "Profit on average 3,184 0 0 in a bad market -84 0 0 markets with a loss 10.0% 0.0% 0.0%" in for_profit
    assert_in_order(
        text(judged(Goal("net"), net=(figures, 0, 0), operator_utility=(3331, 0, 0), service=service)),
        "The net is then 3,183.5 on average, and -84.00 in a bad market.",
        "The operator's profit is 3,331.",
        "Net on average 3,183.5",
        "Profit on average 3,331 0 0 markets with a loss 0.0%",
    )


def test_ten_markets_are_too_few_for_a_bad_one():
    tuned = judged(operator_utility=(100 + NOISE[:10], 0, 0))
    assert_in_order(text(tuned), "100.00 on average. The", "in a bad market – – –", "too few to tell")
    assert "100.00 – 0.0%" in words(tuned)


BUSINESS = {"market.sharing": "buyers", "currency": "$"}
SUPPORT = {"by": "region", "groups": {"rural": 20}}


@pytest.mark.parametrize(
    ("changes", "varied", "said", "not_said"),
    [
        ({"market.sharing": "buyers"}, [], "Those who buy nothing use none.", "still count"),
        (
            {},
            [],
            "All users share spectrum, in equal parts; terrain and power play no part. Those who buy nothing still",
            "use none",
        ),
        ({"market.range": 5, "users.area": 50}, [], "Only users within 5 km of each other share", "All users share"),
        ({}, [], "each is up to 10% higher or lower", "as exact"),
        (
            {"users.columns.type": "region", "users.type_of": {"city": 9, "town": 5, "rural": 2}},
            [],
            "(city 9; rural 2; town 5). These valuations",
            "as exact",
        ),
        ({}, ["users.type_error"], "differ between the simulated markets with users.type_error", "up to 10%"),
        ({"users.type_error": 0}, ["users.demand"], "markets with users.demand", "as exact"),
        ({"users.type_error": 0}, ["market.reservation_cost"], "They are taken as exact.", "They differ"),
        ({"users.demand": 1e6, "operator.fee.step": 1e6}, [], "worth 2,000,000 to 9,000,000 to the", "e+"),
        ({}, [], "each customer nothing, and the queries of a plan 1. It has no fixed cost.", "support of"),
        (BUSINESS | {"market.fixed_cost": 9, "market.customer_cost": 2}, [], "customer $2, and", "no fixed cost"),
        (BUSINESS | {"market.support": SUPPORT}, [], "public support of $20 (rural) or else $0.", "another service"),
        (BUSINESS | {"users.outside": 15}, [], "goes without gains $15 from another service", "No rival"),
        (BUSINESS, ["users.outside"], "users.outside from 1 to 2", "No rival"),
        ({"users.activity": 0.2}, [], "They move at once, each with a chance of 20%", "another service"),
        ({}, [], "may keep others out of a reserved band, and may price by group", "assumed:"),
    ],
)
def test_what_was_assumed(changes, varied, said, not_said):
    page = text(judged(study={"scenario": MARKET.replace(changes)}, varied=varied))
    assert said in page
    assert not_said not in page


def test_it_names_no_folder_of_the_analyst(tmp_path):
    typed = Typed("python run.py", code=[("--user", f"{tmp_path}/mine.py:Keen=2"), ("--reporter", "sub/mine.py:net")])
    said = text(replace(judged(), typed=typed), tmp_path / "advice")
    assert "python run.py tune advice --runs 20 --user mine.py:Keen=2 --reporter sub/mine.py:net" in said


def test_long_names_of_groups_stay_whole():
    names = [f"Government health centre, level {number} (rural areas)" for number in (2, 3)]
    tuned = tv.tune(apart(**{"users.file": APART.assign(region=np.repeat(names, 4))}), by="region", runs=2)
    for name in names:
        assert text(tuned).count(name) >= 2  # among the prices and among the groups
    assert "…" not in words(tuned)


def test_warnings_about_the_inputs_are_told():
    assert "About the inputs: nobody has a neighbor" in text(tv.tune(apart(), runs=2))
    cut = apart(**{"users.file": APART.assign(free=18), "users.columns.free_mhz": "free"})
    assert "More is free at 8 sites, up to 18 MHz, but it is not on sale." in text(tv.tune(cut, runs=2))


def test_without_a_list_it_speaks_of_users_and_has_no_map_and_no_symbols():
    tuned = tv.tune("distr4", runs=3)
    said = text(tuned)
    assert "<img" not in source(tuned)
    assert "Reserving 6 MHz costs the operator 26, each customer nothing" in said
    assert "Whatever the analyst did not state is as in the research paper" in said
    assert_in_order(said, "Everybody fee to register 0", "All (100 users) share served 100.0%", "operator loses 26")
    assert not re.search(r"\bsites?\b|B_R|μ|θ|utility|\bnan\b|None|\bDO\b", said)


def test_the_command_on_the_page_repeats_the_tuning(cli, brief):  # noqa: F811
    APART.to_csv("sites.csv", index=False)
    Path("mine.py").write_text("def plans(model):\n    return model.rows[-1].buyers\n")
    market = ("distr4", "--set", "users.file=sites.csv", "--set", "episodes=1", "--seed", 5, "--by", "region")
    market += ("--set", "assume=paper")
    goal = ("--reporter", "mine.py:plans", "--require", "plans>=2", "--maximize", "welfare", "--percentile", 25)
    doubt = ("--vary", "users.demand=0.9:1.1", "--vary", "market.sharing=buyers,unregistered")
    out = cli("tune", *market, *goal, *doubt, "--runs", 3, "--workers", 1, "--out", "first try").out
    assert f"The page to hand over: {Path('first try/report.html')}" in out
    command = html.unescape(re.search('"command">(.*?)<', Path("first try/report.html").read_text("utf-8"))[1])
    assert "Read sites.csv: 8 rows" in Path("first try/report.html").read_text("utf-8")
    assert cli(*shlex.split(command)[1:], "--workers", 1, "--out", "again").code == 0
    assert Path("again/runs.csv").read_bytes() == Path("first try/runs.csv").read_bytes()


def test_if_a_kind_is_varied_the_command_names_the_scenario_with_its_list(cli, monkeypatch):
    monkeypatch.setattr("sys.argv", ["run.py"])
    Path("kinds.csv").write_text("name,kind\nA,hospital\nB,clinic\n")
    Path("mine.yaml").write_text("users: {file: kinds.csv, columns: {type: kind}, type_of: {hospital: 9, clinic: 4}}")
    market = ("mine.yaml", "--set", "assume=paper", "--set", "episodes=1", "--seed", 3)
    assert cli("tune", *market, "--vary", "users.type_of.clinic=3:5", "--runs", 2, "--out", "first").code == 0
    command = re.search('"command">python run.py (.*?)<', Path("first/report.html").read_text("utf-8"))[1]
    assert cli(*shlex.split(html.unescape(command)), "--out", "again").code == 0
    assert Path("again/runs.csv").read_bytes() == Path("first/runs.csv").read_bytes()


@pytest.mark.parametrize("is_a_table", [False, True])
def test_after_a_call_from_python_with_a_varied_kind_the_command_repeats_it_too(cli, is_a_table):
    sites = pd.DataFrame({"name": ["A", "B"], "kind": ["hospital", "clinic"]})
    sites.to_csv("kinds.csv", index=False)
    users = {"file": sites if is_a_table else Path("kinds.csv").absolute(), "columns": {"type": "kind"}}
    market = tv.Scenario({"assume": "paper", "users": users | {"type_of": {"hospital": 9, "clinic": 4}}})
    tv.tune(market.replace({"episodes": 1}), vary={"users.type_of.clinic": (3, 5)}, runs=2, seed=3).save("first")
    page = Path("first/report.html").read_text("utf-8")
    assert ("It also needs your table of sites, as list.csv in that folder." in page) == is_a_table
    assert str(Path.cwd()) not in page + Path("first/scenario.json").read_text("utf-8")
    if is_a_table:
        Path("kinds.csv").rename("first/list.csv")
    command = re.search('"command">tvws-abm (.*?)<', page)[1]
    assert cli(*shlex.split(html.unescape(command)), "--out", "again").code == 0
    assert Path("again/runs.csv").read_bytes() == Path("first/runs.csv").read_bytes()


def test_a_page_that_fails_leaves_the_tables(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(Page, "html", None)
    assert "offers" in tv.read_results(tv.tune(apart(), runs=2).save(tmp_path))
    assert "report.html could not be made" in caplog.text


@pytest.mark.parametrize(
    ("currency", "written"),
    [
        (None, "-5"),
        ("$", "-$5"),
        ("US$ a month", "-US$5 a month"),
        ("€/year", "-€5/year"),
        ("CHF", "-5 CHF"),
        ("$k", "-5 $k"),
    ],
)
def test_an_amount_carries_its_currency(currency, written):
    assert Money(currency)("-5") == written


def test_figures_carry_the_currency_as_text():
    market = apart(currency="$ or $", **{"operator.prices": {"reserved": 6, "fee": 1}})
    tuned = tv.tune(market, runs=2)
    assert tuned.figure().axes[0].get_xlabel() == r"Profit (\$ or \$)"
    assert tv.run(market).map_figure().get_suptitle().endswith(r"a fee of \$1 or \$")
    for result in (tv.run(market), tv.solve(market.replace({"market.range": None})), tv.batch(market, 2)):
        assert result.figure().get_suptitle().endswith(r"Money is in \$ or \$")
    assert tv.run(market, reporters={"currency": lambda model: 1}).episodes["currency"][0] == 1


COUNTIES = [NAME, "\u202eevil", *(f"The county of Saint Somebody upon the river, number {n}" for n in range(10))]


def hard_market():
    """Twelve groups with long names, all parts of the books, and many cautions."""
    rng = np.random.default_rng(0)
    sites = pd.DataFrame({"type": rng.integers(1, 9, 60), "region": COUNTIES * 5, "free": rng.integers(0, 4, 60) * 6})
    sites = sites.assign(x=rng.uniform(0, 90, 60), y=rng.uniform(0, 90, 60), beds=range(60))
    keys = {"users.file": sites, "users.columns.free_mhz": "free", "market.range": 30, "name": NAME, "currency": "<b>"}
    keys["users.doubtful_rows"] = "keep"  # x and y are km, though they look like degrees
    keys |= {"users.max_bandwidth": None, "turnover.leave": 0.1, "market.sharing": "buyers", "users.outside": 1}
    costs = {"reservation_cost": 1, "query_cost": 0.001, "fixed_cost": 300, "customer_cost": 1, "support": 2}
    return apart(**keys, **CURRENT, market=costs)


REQUIRED = ["served>=0.5", "fee<=20", "operator_utility>=9"]


def hardest_tuning():
    return tv.tune(hard_market(), by="region", maximize="welfare", require=REQUIRED, runs=4)


def comparison(offers, what_ifs):
    def offer(n):
        groups = {county: {"fee": 10 + n + at, "cutoff": 3.125 + n / 8 + at / 4} for at, county in enumerate(COUNTIES)}
        return {"reserved": 6, "fee": 9, "plan_price": 20, "by": "region", "groups": groups}

    named = {f"Proposal {n} of the finance committee" if n else NAME: offer(n) for n in range(offers)}
    cases = [{"users.demand": 0.9 - n / 10, "market.fixed_cost": 400} for n in range(what_ifs)]
    return tv.compare(hard_market(), named, require=REQUIRED, what_if=cases, runs=4)


def test_the_terminals_report_of_eight_offers_and_eight_what_ifs_is_short():
    assert len(str(comparison(8, 8)).splitlines()) <= 45


@pytest.mark.slow
@pytest.mark.parametrize("case", ["tune", (8, 8), (2, 1), (4, 3)], ids=str)
def test_in_a_browser_it_needs_no_network_keeps_names_as_text_fits_a_phone_and_prints_on_three_pages(
    browser,  # noqa: F811
    tmp_path,
    case,
):
    result = hardest_tuning() if case == "tune" else comparison(*case)
    address = (result.save(tmp_path / "out") / "report.html").as_uri()
    tab = browser.new_page(viewport={"width": 375, "height": 700})
    requests = []
    tab.on("request", lambda request: requests.append(request.url))
    tab.goto(address)
    assert [url for url in requests if not url.startswith("data:")] == [address]
    assert tab.locator("script, img:not(figure > img)").count() == 0
    assert tab.locator("h1").inner_text().endswith(NAME)
    assert {NAME, r"\u202eevil", COUNTIES[-1]} <= set(tab.locator("#prices tbody th").all_inner_texts())
    assert case == "tune" or NAME in tab.locator("#prices thead th").all_text_contents()
    assert tab.evaluate("document.documentElement.scrollWidth") <= 375
    shows = (
        "cell => cell.offsetWidth && cell.getBoundingClientRect().right <= 375 && cell.scrollWidth <= cell.offsetWidth"
    )
    assert tab.locator("td").evaluate_all(f"cells => cells.every({shows})")
    assert 1 < sheets(tab) <= 3


def sheets(tab):
    return len(re.findall(rb"/Type\s*/Page\b", tab.pdf(prefer_css_page_size=True)))


@pytest.mark.slow
def test_the_rows_for_all_never_stand_alone_on_a_sheet(browser):  # noqa: F811
    # Columns break as sheets do, and unlike those they can be measured. The table is pushed over a column's end.
    tab = browser.new_page()
    tab.set_content(source(tv.compare(apart(), {"low": tv.Offer(0, 0, cutoff=2)}, by="region", runs=2)))
    tab.emulate_media(media="print")
    columns = tab.evaluate(
        """() => {
            const table = document.querySelector("#groups"), above = document.createElement("div");
            document.body.replaceChildren(above, table);
            document.body.style.cssText = "height: 400px; columns: 2; column-fill: auto";
            return Array.from({length: 100}, (_, step) => {
                above.style.height = `${4 * step}px`;
                return [...table.tBodies].map(rows => rows.getBoundingClientRect().left > 100);
            });
        }"""
    )
    assert [False, True, True] in columns
    assert [False, False, True] not in columns
