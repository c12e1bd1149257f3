"""`tune`, against known values, against trying every offer, and against replaying what it reports."""

import json
import re
import shlex
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import tvws_abm as tv
from tests.engines import run_fast
from tests.markets import references, scenario_data, typeable
from tvws_abm.experiments.tuning import screen, search
from tvws_abm.experiments.tuning.search import Posted

NEW = {"episodes": 1, "users.start": "unregistered"}
DOUBT = {"users.demand": (0.9, 1.1), "users.min_gain": (0, 2)}
SMALL = {
    "episodes": 1,
    "market": {"bandwidth": 18, "reservation_cost": 0.5},
    "users": {"types": [2, 5, 9], "counts": [5, 4, 3], "max_bandwidth": 3, "start": "unregistered"},
    "operator.fee.step": 1,
}


def small(**changes):
    return tv.Scenario(SMALL).replace(changes)


def words(result):
    return " ".join(str(result).split())


@pytest.fixture(autouse=True)
def fewer_markets(monkeypatch):
    """The same offers are tried on fewer markets. `in_doubt` is made before this, and has them all."""
    for name, markets, runs in (("ON_THE_SCREEN", (2, 32), 8000), ("BY_THE_ENGINES", (1, 4), 48)):
        effort = getattr(search, name)._replace(markets=markets, runs=runs, final_markets=markets[-1])
        monkeypatch.setattr(f"tvws_abm.experiments.tuning.tune.{name}", effort)
    monkeypatch.setattr("tvws_abm.experiments.tuning.comparison.CURVE_RUNS", 2)


@pytest.fixture
def brief(monkeypatch, fewer_markets):
    """A shorter search by the engines, for tests that are not about how good it is."""
    effort = search.BY_THE_ENGINES._replace(grid=(2, 3, 3), markets=(1, 2), runs=16, steps=(0.1,), final_markets=2)
    monkeypatch.setattr("tvws_abm.experiments.tuning.tune.BY_THE_ENGINES", effort._replace(points=4))


@settings(max_examples=60)
@given(
    references().filter(typeable),
    st.fixed_dictionaries(
        {
            "users.behavior": st.sampled_from(["strategic", "strategic", "fixed"]),
            "users.min_gain": st.sampled_from([0, 0.1, 1]),
            "users.type_error": st.sampled_from([0, 0, 0.3]),
            "users.start": st.sampled_from(["random", "unregistered"]),
            "users.register_share": st.just(0.5),
            "turnover": st.sampled_from([None, {"leave": 0.4}, {"leave": 1, "arrive": 0.5}]),
            "events": st.sampled_from([None, [{"episode": 2, "set": {"market.bandwidth": 7, "users.demand": 2}}]]),
        }
    ),
    st.integers(1, 24),
)
def test_the_screen_plays_offers_as_the_engine_does(reference, changes, twentieths):
    if changes["users.behavior"] == "fixed":
        changes["users.min_gain"] = 0
    scenario = tv.Scenario(scenario_data(reference, episodes=3)).replace(changes)
    cutoff = None if reference.complete else float(reference.types[-1] * twentieths / 20)
    offers = [Posted(float(reference.reserved), float(reference.fee), cutoff), Posted(6, 0, cutoff)]
    markets, rules = [screen.casts_of(scenario, seed) for seed in range(3)], scenario.timeline.at(1).pricing.market
    posted = [scenario.replace({"operator.prices": offer.prices()}) for offer in offers]
    rows = [[pd.DataFrame(run_fast(each, seed)) for seed in range(3)] for each in posted]
    for field in screen.FIELDS:
        expected = [[episodes[field].mean() for episodes in runs] for runs in rows]
        np.testing.assert_allclose(screen.play(offers, markets, rules, field), expected, atol=1e-9)


def test_a_sample_of_users_stands_for_a_large_market():
    scenario = tv.load_scenario("radio").replace(NEW | {"users.total": 20_000})
    offer, rules = Posted(30, 0.1, 5), scenario.timeline.at(1).pricing.market
    (row,) = run_fast(scenario.replace({"operator.prices": offer.prices()}), 0)
    for field in ("operator_utility", "mu0"):
        screened = screen.play([offer], [screen.casts_of(scenario, 0)], rules, field)
        assert screened.item() == pytest.approx(getattr(row, field), rel=0.06)


@pytest.mark.parametrize(
    ("name", "offer", "mean", "error", "losing"),
    [
        ("distr4", (24, 238, 5), 103, 2, 0.42),
        ("distr4", (0, 0, 4.2), 179, 1, 0),
        ("radio", (48, 53, 5), 180, 3, 0.15),
        ("radio", (60, 39, 100), 325, 1, 0),
        ("distr3", (54, 539, 4), -38, 8, 0.42),
        ("distr3", (18, 149, 3.2), 116, 1, None),
    ],
)
def test_known_offers_in_doubt(name, offer, mean, error, losing):
    scenario = tv.load_scenario(name).replace(
        NEW | {"users.type_error": 0.2, "operator.prices": Posted(*offer).prices()}
    )
    draws = np.random.default_rng(0).uniform([0.9, 0], [1.1, 2], (400, 2)).round(4).tolist()
    markets = (scenario.replace(dict(zip(DOUBT, values, strict=True))) for values in draws)
    profits = np.array([run_fast(market, seed)[0].operator_utility for seed, market in enumerate(markets)])
    assert abs(profits.mean() - mean) < error + 2.5 * stats.sem(profits)
    assert losing is None or (profits < 0).mean() == pytest.approx(losing, abs=0.06)


def test_it_finds_free_registration_and_says_why_that_wins():
    market = tv.load_scenario("distr4").replace(NEW)
    tuned = tv.tune(market, runs=20)
    offers = tuned.offers.set_index("offer")
    assert (tuned.prices["reserved"], tuned.prices["fee"], offers["mean"]["tuned"] > 0.98 * 513.6) == (6, 0, True)
    assert offers.loc["paper", ["reserved", "fee", "cutoff", "mean"]].round(2).tolist() == [24, 238, 5, 223.87]
    assert offers.loc["plans_only", ["reserved", "fee", "cutoff", "mean"]].tolist() == [0, 0, 5, 204]
    assert f"Registration runs at a loss of {3 * 6**1.2:.2f}." in words(tuned)
    assert f"is {offers['mean']['tuned'] - 204:.1f} above the best for plans only in each of these" in words(tuned)
    least = re.search(r"--set operator.fee.min=(\d+)", words(tuned))[1]
    without = tv.tune(market.replace({"operator.fee.min": least}), runs=20)
    assert ("at a loss" in words(without), "lose money" in words(without)) == (False, False)
    assert without.offers["mean"][0] >= offers["mean"]["paper"]


@pytest.fixture(scope="module")
def in_doubt():
    return tv.tune(tv.load_scenario("radio").replace(NEW | {"users.type_error": 0.2}), vary=DOUBT, runs=150)


def test_in_doubt_it_reserves_everything(in_doubt):
    tuned, paper, plans = in_doubt.offers.itertuples()
    assert (tuned.reserved, abs(tuned.fee - 39) <= 1, "cutoff" in in_doubt.prices) == (60, True, False)
    assert (paper.reserved, paper.fee, paper.cutoff) == (48, 53, 5)
    for offer, known in ((tuned, 325), (paper, 180), (plans, 179)):
        assert abs(offer.mean - known) < 1.5 * (offer.ci_high - offer.mean)


def test_the_table_and_the_report_follow_from_the_runs(in_doubt):
    report, profits = words(in_doubt), {}
    for offer in in_doubt.offers.itertuples():
        runs = in_doubt.runs[in_doubt.runs["offer"] == offer.offer]
        profits[offer.offer] = values = runs["operator_utility"].to_numpy()
        assert (runs["run"].tolist(), set(runs["fee"])) == (list(range(1, 151)), {offer.fee})
        interval = stats.t.interval(0.95, 149, values.mean(), stats.sem(values))
        expected = values.mean(), *interval, *np.percentile(values, [5, 95]), (values < 0).mean()
        means = runs[["operator_utility", "mean_user_utility", "welfare", "mu0"]].mean()
        assert offer[5:] == pytest.approx((*expected, *means))
        line = re.search(rf"{offer.mean:.1f} ± (\S+) (\S+) (\S+) (\S+)% (\S+) (\S+) (\S+)", report)
        printed = offer.ci_high - offer.mean, offer.p05, offer.p95, 100 * offer.loss_share, *means[1:]
        assert list(map(float, line.groups())) == pytest.approx(printed, abs=0.051)
    assert in_doubt.runs.groupby("run")[["seed", *DOUBT]].nunique().max().max() == 1
    for other, name in (("paper", "the paper's"), ("plans_only", "the best for plans only")):
        low, high = stats.ttest_rel(profits["tuned"], profits[other]).confidence_interval()
        assert f"is {(low + high) / 2:.1f} above {name} (95% interval {low:.1f} to {high:.1f}), which is more" in report


def test_a_row_replays_and_the_curve_goes_through_the_offer(in_doubt):
    row = in_doubt.runs.iloc[7]
    market = in_doubt.scenario.replace({"operator.prices": in_doubt.prices} | row[list(DOUBT)].to_dict())
    assert tv.run(market, seed=row["seed"]).episodes["operator_utility"][0] == row["operator_utility"]
    for offer in in_doubt.offers.itertuples():
        (point,) = in_doubt.fees.query(f"offer == '{offer.offer}' and fee == {offer.fee}").itertuples()
        profits = in_doubt.runs.query(f"offer == '{offer.offer}'")["operator_utility"][: point.runs]
        assert (point.mean, point.p05, point.p95) == pytest.approx((profits.mean(), *profits.quantile([0.05, 0.95])))


def test_the_figure_draws_the_tables(in_doubt):
    spread, cliff = in_doubt.figure().axes
    for line, (name, runs) in zip(spread.lines[::2], in_doubt.runs.groupby("offer", sort=False), strict=True):
        assert line.get_xdata()[1:].tolist() == sorted(runs["operator_utility"]), name
    for line, name in zip(cliff.lines[:4:2], ("tuned", "paper"), strict=True):
        curve = in_doubt.fees[in_doubt.fees["offer"] == name]
        assert line.get_xydata().tolist() == curve[["fee", "mean"]].to_numpy().tolist()


def test_the_printed_flag_replays_the_offer(cli):
    market = ("uncertain", "--set", "users.total=30")
    out = cli("tune", *market, "--runs", 200, "--out", "tuned").out
    flag = shlex.split(re.search(r'--set "operator.prices.*', out)[0])
    assert cli("batch", *market, *flag, "--runs", 1000, "--out", "replayed").code == 0
    results, replayed = tv.read_results("tuned"), tv.read_results("replayed")["summary"].iloc[0]
    tuned = results["offers"].iloc[0]
    assert tuned["ci_low"] < replayed["operator_utility_mean"] < tuned["ci_high"]
    assert (set(results), results["manifest"]["prices"]["fee"]) == (
        {"manifest", "offers", "runs", "fees"},
        tuned["fee"],
    )


def every_offer(scenario, cutoffs, value):
    """The best value of all offers on the grid, each played by the engine."""
    grid = scenario.timeline.at(1).pricing.grid
    prices = {(reserved, fee if reserved else 0) for reserved, fee in product(grid.bandwidths(), grid.fees())}
    offers = (Posted(*pair, cutoff).prices() for pair in prices for cutoff in cutoffs)
    return max(value(scenario.replace({"operator.prices": offer})) for offer in offers)


@pytest.mark.parametrize(
    ("changes", "field"),
    [
        ({"operator.fee.min": 10}, "operator_utility"),
        ({"market.query_cost": 0.03, "users.max_bandwidth": 2}, "welfare"),
        ({"information": "complete", "market.reservation_cost": 0.1, "market.query_cost": 0.05}, "operator_utility"),
        ({"users.behavior": "fixed", "users.register_share": 0.5}, "operator_utility"),
        ({"users.order": "random", "operator.fee.min": 10}, "operator_utility"),
    ],
)
def test_the_search_agrees_with_trying_every_offer(changes, field):
    scenario = small(**changes)
    cutoffs = [None] if "information" in changes else [*np.arange(1, 9.1, 0.5), 100]
    tuned = tv.tune(scenario, maximize=field, runs=8)
    seeds = tuned.runs["seed"].unique().tolist()
    best = every_offer(
        scenario, cutoffs, lambda market: np.mean([getattr(run_fast(market, s)[0], field) for s in seeds])
    )
    assert tuned.offers["mean"][0] >= best - 1e-9
    assert tuned.offers["mean"][0] == pytest.approx(best, rel=0.02)  # only a cutoff between those tried can do better


def with_bonus(bonus):
    class Keen(tv.SecondaryUser):
        def utility(self, scheme):
            return super().utility(scheme) + (bonus if scheme is tv.Scheme.REGISTERED else 0)

    return Keen


def test_users_with_a_bonus_get_a_higher_fee_and_the_report_says_that_they_lose_money():
    market = small(**{"users.types": [9], "users.counts": [6], "operator.fee.max": 80, "market.query_cost": 1})
    plain, keen = tv.tune(market, runs=4), tv.tune(market, runs=4, user=with_bonus(20))
    assert (plain.prices, keen.prices) == ({"reserved": 18, "fee": 26}, {"reserved": 18, "fee": 46})
    assert "lose money" not in words(plain)
    assert f"together they pay {6 * (46 - 27)}.0 more in fees" in words(keen)


def test_a_gain_that_varies_between_markets_gets_an_interval_and_no_gain_gets_none():
    market = tv.Scenario({"episodes": 1, "users": {"types": [2, 5, 9], "counts": [5, 4, 3], "type_error": 0.2}})
    assert "above the paper's (95% interval" in words(tv.tune(market, percentile=5, runs=20))
    unprofitable = market.replace({"market.reservation_cost": 1000, "market.query_cost": 1000})
    assert "just as well as the paper's in every market" in words(tv.tune(unprofitable, runs=20))


def test_the_highest_fee_follows_the_varied_markets(caplog, tmp_path):
    market = tv.Scenario({"episodes": 1, "users": {"types": [9], "counts": [1]}, "market.query_cost": 100})
    tuned = tv.tune(market, vary={"users.demand": [2, 3]}, runs=10)
    assert tuned.prices["fee"] > 9 * 60
    tv.load_scenario(tuned.save(tmp_path))
    assert "was tuned with --vary" in caplog.text


def test_a_cautious_operator_gets_a_better_percentile_and_a_worse_mean():
    market = small(**{"users.type_error": 0.4, "operator.fee.min": 5})
    bold, cautious = (tv.tune(market, percentile=percentile, runs=200) for percentile in (None, 5))
    assert cautious.offers["p05"][0] > bold.offers["p05"][0]
    assert cautious.offers["mean"][0] < bold.offers["mean"][0]
    gain = cautious.offers["p05"][0] - cautious.offers["p05"][1]
    assert re.search(rf"Its percentile 5 is {gain:.1f}\d? above the paper's", words(cautious))


def test_a_cautious_offer_does_not_sit_where_its_percentile_falls_off_the_cliff(monkeypatch):
    # The one user pays with the chance (72 − fee) / 24, so the best 20th percentile in truth is at a fee of 52.8.
    effort = search.ON_THE_SCREEN._replace(grid=(2, 10, 3), runs=16_000, steps=(0.04, 0.01))
    monkeypatch.setattr("tvws_abm.experiments.tuning.tune.ON_THE_SCREEN", effort)
    users = {"types": [10], "counts": [1], "type_error": 0.2}
    market = {"episodes": 1, "users": users, "market": {"bandwidth": 6, "reservation_cost": 0, "query_cost": 1}}
    for seed in range(3):
        assert 51 < tv.tune(market, percentile=20, runs=2, seed=seed).prices["fee"] < 52.5


def test_a_seed_repeats_it_with_any_workers(brief):
    market, shares = small(**{"users.type_error": 0.2}), []
    options = {"vary": {"users.min_gain": (0, 2)}, "user": with_bonus(2), "runs": 6}
    one, two = tv.tune(market, workers=1, progress=shares.append, **options), tv.tune(market, workers=2, **options)
    for table in ("offers", "runs", "fees"):
        pd.testing.assert_frame_equal(getattr(one, table), getattr(two, table))
    assert not set(tv.tune(market, seed=1, **options).runs["seed"]) & set(one.runs["seed"])
    assert (shares == sorted(shares), shares[-1]) == (True, pytest.approx(1))


def test_the_search_never_sees_the_reported_markets(brief):
    seen = []

    class Watched(tv.SecondaryUser):
        def __init__(self, model, *args):
            super().__init__(model, *args)
            seen.append(model.source.seed)

    fresh = set(tv.tune(small(), user=Watched, runs=5, workers=1).runs["seed"])
    is_fresh = [seed in fresh for seed in seen]
    assert (is_fresh == sorted(is_fresh), len(set(seen) - fresh)) == (True, 2)


def test_an_offer_keeps_to_what_every_episode_and_market_allows(caplog):
    events = [{"episode": 2, "set": {"operator.fee.max": 8.5}}]
    market = small(episodes=2, events=events, **{"market.reservation_cost": 0, "market.query_cost": 1})
    tuned = tv.tune(market, vary={"market.bandwidth": (13, 20)}, runs=5)
    assert (tuned.prices["reserved"] <= 12, tuned.prices["fee"]) == (True, 8)
    assert ("is cut to the 12" in caplog.text, "not allowed in every episode" in caplog.text) == (True, True)
    assert "The fee is the highest that operator.fee.max allows." in words(tuned)


@pytest.mark.parametrize(
    ("changes", "arguments", "message"),
    [
        ({}, {"maximize": "profit"}, "maximize: must be one of .*operator_utility.*not 'profit'"),
        ({}, {"percentile": 0.05}, "is in percent"),
        ({}, {"percentile": 101}, "percentile: must be at most 100"),
        ({}, {"reporters": {"mean": len}}, "mean: is a column of offers.csv"),
        ({}, {"runs": 1}, "runs: must be a whole number of at least 2"),
        ({}, {"vary": {"operator.fee.max": (5, 9)}}, "operator.fee.max: cannot be varied in tune"),
        ({"events": [{"episode": 2, "set": {"operator.prices": {"reserved": 6, "fee": 1}}}]}, {}, "would replace"),
        ({"users.total": 10**8}, {}, "limit of 20,000,000"),
    ],
)
def test_what_cannot_be_tuned_is_refused(changes, arguments, message):
    with pytest.raises(tv.InputError, match=message):
        tv.tune(small(**changes), **arguments)


def test_a_failing_class_is_named_with_its_seed_and_offer():
    broken = type("Broken", (tv.SecondaryUser,), {"step": lambda self: 1 / 0})
    with pytest.raises(tv.RunError, match=r"A run failed, with seed \d+ and operator.prices=.*ZeroDivisionError"):
        tv.tune(small(), user=broken)


REPORTER = "def near_four(model):\n    return -abs(model.mu0 - 4)\n"


def test_a_reporter_can_be_maximized(cli):
    Path("mine.py").write_text(REPORTER)
    Path("small.yaml").write_text(small().to_yaml())
    flags = ("--reporter", "mine.py:near_four", "--maximize", "near_four", "--runs", 4, "--json", "--out", "out")
    printed = json.loads(cli("tune", "small.yaml", *flags).out)
    tuned, _, plans = printed["offers"]
    assert (tuned["mu0"], tuned["mean"], tuned["near_four"], plans["mean"]) == (4, 0, 0, -4)
    assert printed["prices"]["fee"] == tuned["fee"]
    runs = tv.read_results("out")["runs"]
    assert runs["near_four"].tolist() == [-abs(mu0 - 4) for mu0 in runs["mu0"]]
