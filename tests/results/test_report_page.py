"""report.html: what it says, that it agrees with the terminal and the tables, and how it prints."""

import html
import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import tvws_abm as tv
from tests.experiments.test_price_lists import APART, CROWDED, RURAL, apart
from tests.experiments.test_tuning import brief, fewer_markets, words  # noqa: F401
from tests.results import test_verdicts
from tests.viz.browser import NAME
from tests.viz.conftest import browser  # noqa: F401
from tvws_abm.results.page import Page
from tvws_abm.results.words import Money

CURRENT = {"operator.prices": {"reserved": 0, "fee": 0, "cutoff": 3}}


def source(tuned):
    return Page(tuned, Path("out")).html()


def text(tuned):
    body = source(tuned).partition("<body>")[2]
    return " ".join(html.unescape(re.sub(r"<[^>]*>", " ", re.sub(r"</?b\b[^>]*>", "", body))).split())


def assert_in_order(said, *parts):
    for part in parts:
        assert part in said
        said = said.partition(part)[2]


def test_it_says_what_to_charge_what_that_earns_who_pays_and_what_could_go_wrong():
    market = apart(**CURRENT, currency="$ a month")
    assert_in_order(
        text(tv.tune(market, by="region", require=[f"{RURAL}>=75%"], runs=4)),
        "Reserve nothing",
        "profit of $180.0 a month on average, and $180.0 a month in a bad market",
        "It serves 75.0% of the sites.",
        "Price of a plan, for each MHz ($ a month) city not on sale 8 rural not on sale 2",
        "whose region is “rural” is at least 75.0% on average. This holds. It is 75.0%.",
        "Recommended 180.0 180.0 180.0 0.0% 6.0 yes Current prices 108.0 108.0 108.0 0.0% 6.0 no",
        "Most profitable prices 204.0",
        "Against the current prices, it earns $72.00 ± 0.00 a month more",
        "What the requirements cost. Against the most profitable offer, it earns $24.00 ± 0.00 a month less",
        "city 4 0.0 3.0 75.0% 144.0 80% rural 4 0.0 3.0 75.0% 36.0 20% All 8 0.0 6.0 75.0% 180.0 100%",
        "One MHz is worth $1 to 9 a month to the 8 sites",
        # Only the two rural sites of type 5 still buy.
        "a fifth lower, it earns $24.00 a month on average, which is 87% less, and misses the requirement.",
        "is then 50.0%.",
        "The valuations were taken as exact",
        'python run.py tune out --by region --require "served[region=rural]>=0.75" --runs 4',
    )


def test_its_figures_are_those_of_the_runs_and_of_the_terminal():
    market = apart(**CROWDED)
    tuned = tv.tune(market, require=["served>=0.5"], runs=30)
    by_market = tuned.runs.query("offer == 'tuned'").groupby("seed", sort=False)
    profits = by_market["operator_utility"].mean()
    found = re.search(r"Recommended (\S+) (\S+) (\S+) ", text(tuned)).groups()
    assert list(map(float, found)) == pytest.approx([profits.mean(), *np.percentile(profits, [50, 5])], abs=0.051)
    assert re.search(rf"tuned .*? {found[0]} ± \S+ {found[2]} ", words(tuned))
    assert f"{(by_market['served'].mean() < 0.5).mean():.0%} of the markets miss it" in text(tuned)

    poorer = market.replace({"users.demand": 0.8, "operator.prices": tuned.prices})
    lower = np.mean([tv.run(poorer, seed=seed).episodes["operator_utility"].mean() for seed in profits.index])
    for said in (text(tuned), words(tuned)):
        assert float(re.search(r"a fifth lower, it earns (\S+)", said)[1]) == pytest.approx(lower, abs=0.06)


def test_lower_valuations_are_played_by_the_agents_too(brief):  # noqa: F811
    class Half(tv.Mechanism):
        def price(self, user, scheme):
            return super().price(user, scheme) / 2

    tuned = tv.tune(apart(), mechanism=Half(), runs=2, workers=1)
    poorer = apart(**{"users.demand": 0.8, "operator.prices": tuned.prices})
    lower = tv.run(poorer, mechanism=Half()).episodes["operator_utility"][0]
    assert float(re.search(r"a fifth lower, it earns (\S+)", text(tuned))[1]) == pytest.approx(lower, abs=0.06)
    assert_in_order(text(tuned), "the analyst's own rules (Half)", "It also needs your own code: Half.")


@pytest.mark.parametrize(("_", "sentence", "cautious"), test_verdicts.CAUTIONS[:8] + test_verdicts.CAUTIONS[10:])
def test_every_caution_of_the_terminal_is_on_the_page(_, sentence, cautious, monkeypatch):
    def page_of(*arguments, **keywords):
        return text(test_verdicts.tuned(*arguments, **keywords))

    monkeypatch.setattr(test_verdicts, "report", page_of)
    assert sentence in cautious()


def test_a_missed_requirement_a_better_rival_and_a_warning_are_told():
    missing = test_verdicts.tuned(test_verdicts.BREAK_EVEN, operator_utility=(-5, 1, 1), welfare=(1, 9, 0))
    assert_in_order(
        text(missing),
        "These prices do not meet every requirement.",
        "The profit is at least 0.00 on average. This does not hold.",
        "Another offer does better by the goal than the recommended one: “Textbook",
    )
    close = test_verdicts.tuned(test_verdicts.BREAK_EVEN, operator_utility=(1 + 5 * test_verdicts.NOISE, 1, 1))
    assert "This holds, but that may be chance." in text(close)
    assert "Another offer" not in text(close)
    assert "About the inputs: nobody has a neighbor" in text(tv.tune(apart(), runs=2))
    cut = apart(**{"users.file": APART.assign(free=18), "users.columns.free_mhz": "free"})
    assert "More is free at 8 sites, up to 18 MHz, but it is not on sale." in text(tv.tune(cut, runs=2))


def test_without_a_list_it_speaks_of_users_and_has_no_map_and_no_symbols():
    tuned = tv.tune("distr4", runs=3)
    said = text(tuned)
    assert "<img" not in source(tuned)
    assert "Reserving 6 MHz costs the operator 25.76, and each plan costs it nothing." in said
    assert "an example from the research paper" in said
    assert "an example from the research paper" not in text(tv.tune(apart(), runs=2))
    assert_in_order(said, "Everybody 0", "All 100 99.0 1.0 100.0%", "10 to those who bought a plan", "it loses 25.76")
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
    assert cli(*shlex.split(command)[2:], "--workers", 1, "--out", "again").code == 0
    assert Path("again/runs.csv").read_bytes() == Path("first try/runs.csv").read_bytes()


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


def hardest_case():
    """Twelve groups with long names, every rival, several requirements and many cautions."""
    rng = np.random.default_rng(0)
    names = [NAME, "\u202eevil", *(f"The county of Saint Somebody upon the river, number {n}" for n in range(10))]
    sites = pd.DataFrame({"type": rng.integers(1, 9, 60), "region": names * 5, "free": rng.integers(0, 4, 60) * 6})
    sites = sites.assign(x=rng.uniform(0, 90, 60), y=rng.uniform(0, 90, 60), beds=range(60))
    keys = {"users.file": sites, "users.columns.free_mhz": "free", "market.range": 30, "name": NAME, "currency": "<b>"}
    keys["users.doubtful_rows"] = "keep"  # x and y are km, though they look like degrees
    market = apart(
        **keys, **CURRENT, **{"users.max_bandwidth": None, "market.reservation_cost": 1, "turnover.leave": 0.1}
    )
    return tv.tune(
        market, by="region", maximize="welfare", require=["served>=0.5", "fee<=20", "operator_utility>=9"], runs=4
    )


@pytest.mark.slow
def test_in_a_browser_it_needs_no_network_keeps_names_as_text_and_prints_on_three_pages(browser, tmp_path):  # noqa: F811
    address = (hardest_case().save(tmp_path / "out") / "report.html").as_uri()
    tab = browser.new_page(viewport={"width": 380, "height": 700})
    requests = []
    tab.on("request", lambda request: requests.append(request.url))
    tab.goto(address)
    assert [url for url in requests if not url.startswith("data:")] == [address]
    assert (tab.locator("script").count(), tab.locator("img").count()) == (0, 1)
    assert tab.locator("img").evaluate("image => image.naturalWidth") > 1000
    assert tab.locator("h1").inner_text().endswith(NAME)
    assert {NAME, r"\u202eevil", "The county of Saint Somebo… number 9"} <= set(
        tab.locator("#prices tbody th").all_inner_texts()
    )
    assert tab.evaluate("document.documentElement.scrollWidth") <= 380
    assert 1 < len(re.findall(rb"/Type\s*/Page\b", tab.pdf(prefer_css_page_size=True))) <= 3
