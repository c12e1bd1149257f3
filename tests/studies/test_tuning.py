"""`tune`, against known values, against trying every offer, and against replaying what it reports."""

# ruff: noqa: F811

import json
import re
import shlex
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import tvws_abm as tv
from tests.engines import run_fast
from tests.tunings import brief, cautions, fewer_markets, words  # noqa: F401
from tvws_abm.market import population
from tvws_abm.market.doubt import draw_market
from tvws_abm.offers import playing
from tvws_abm.offers.goal import Goal
from tvws_abm.offers.race import FEWEST_MARKETS
from tvws_abm.scenario.prices import PostedOffer
from tvws_abm.simulation.own.classes import OwnClasses
from tvws_abm.studies.batch.runner import Runner
from tvws_abm.studies.tune import searching
from tvws_abm.studies.tune.goals import read_goal
from tvws_abm.studies.tune.probes import fee_headroom
from tvws_abm.studies.tune.sample import MarketSample
from tvws_abm.studies.tune.searching import FINE

PAPER = {"assume": "paper", "episodes": 1}
NEW = PAPER | {"users.start": "unregistered"}
DOUBT = {"users.demand": (0.9, 1.1), "users.min_gain": (0, 2)}
SMALL = {
    "assume": "paper",
    "episodes": 1,
    "market": {"bandwidth": 18, "reservation_cost": 0.5},
    "users": {"types": [2, 5, 9], "counts": [5, 4, 3], "max_bandwidth": 3, "start": "unregistered"},
    "operator.fee.step": 1,
}


def small(**changes):
    return tv.Scenario(SMALL).replace(changes)


@pytest.fixture
def full_size(monkeypatch, fewer_markets):
    monkeypatch.setattr(searching, "FINE", FINE)
    monkeypatch.setattr("tvws_abm.offers.race.FEWEST_MARKETS", FEWEST_MARKETS)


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
    scenario = tv.load_scenario(name).replace(NEW | {"users.type_error": 0.2})
    draws = np.random.default_rng(0).uniform([0.9, 0], [1.1, 2], (400, 2)).round(4).tolist()
    markets = (scenario.replace(dict(zip(DOUBT, values, strict=True))) for values in draws)
    runs = (playing.run_arrays(draw_market(market, seed)) for seed, market in enumerate(markets))
    profits = playing.play([PostedOffer(*offer)], runs)[0, :, 0]
    assert abs(profits.mean() - mean) < error + 2.5 * stats.sem(profits)
    assert losing is None or (profits < 0).mean() == pytest.approx(losing, abs=0.06)


def test_it_finds_free_registration_and_says_why_that_wins():
    market = tv.load_scenario("distr4").replace(NEW)
    tuned = tv.tune(market, runs=20)
    offers = tuned.offers.set_index("offer")
    assert tuned.prices["reserved"] == 6
    assert tuned.prices["fee"] == 0
    assert offers["mean"]["tuned"] > 0.98 * 513.6
    assert offers.loc["paper", ["reserved", "fee", "cutoff", "mean"]].round(2).tolist() == [24, 238, 5, 223.87]
    assert offers.loc["plans_only", ["reserved", "fee", "cutoff", "mean"]].tolist() == [0, 0, 5, 204]
    assert f"Registration runs at a loss of {3 * 6**1.2:.0f}." in words(tuned)
    least = re.search(r"--set operator.fee.min=(\d+)", words(tuned))[1]
    without = tv.tune(market.replace({"operator.fee.min": least}), runs=20)
    assert "at a loss" not in words(without)
    assert "lose money" not in words(without)
    assert without.offers["mean"][0] >= offers["mean"]["paper"]


@pytest.fixture(scope="module")
def in_doubt():
    market = tv.load_scenario("radio").replace(NEW | {"users.type_error": 0.2})
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(searching, "FINE", FINE._replace(grid=(6, 8, 4), most_markets=16, most_plays=1000))
        return tv.tune(market, vary=DOUBT, runs=150, workers=1)


@pytest.mark.slow
def test_in_doubt_it_reserves_everything(full_size):
    market = tv.load_scenario("radio").replace(NEW | {"users.type_error": 0.2})
    in_doubt = tv.tune(market, vary=DOUBT, runs=150, workers=1)
    assert cautions(in_doubt)["counting decides"]["profit"] == pytest.approx(422, rel=0.04)
    tuned, paper, plans = in_doubt.offers.itertuples()
    assert tuned.reserved == 60
    assert abs(tuned.fee - 39) <= 1
    assert "cutoff" not in in_doubt.prices
    assert (paper.reserved, paper.fee, paper.cutoff) == (48, 53, 5)
    for offer, known in ((tuned, 325), (paper, 180), (plans, 179)):
        assert abs(offer.mean - known) < 1.5 * (offer.ci_high - offer.mean)


def test_the_table_and_the_report_follow_from_the_runs(in_doubt):
    report, profits = words(in_doubt), {}
    for offer in in_doubt.offers.itertuples():
        runs = in_doubt.runs[in_doubt.runs["offer"] == offer.offer]
        profits[offer.offer] = values = runs["operator_utility"].to_numpy()
        assert runs["run"].tolist() == list(range(1, 151))
        assert set(runs["fee"]) == {offer.fee}
        interval = stats.t.interval(0.95, 149, values.mean(), stats.sem(values))
        expected = values.mean(), *interval, *np.sort(values)[[7, 142]], (values < 0).mean()
        means = runs[["operator_utility", "mean_user_utility", "welfare", "mu0"]].mean()
        assert offer[5:] == pytest.approx((*expected, *means))
        assert f" {offer.mean:.0f} {offer.p05:.0f} {offer.loss_share:.1%} " in report
    assert in_doubt.runs.groupby("run")[["seed", *DOUBT]].nunique().max().max() == 1
    for each in in_doubt.to_dict()["comparisons"]:
        interval = stats.ttest_rel(profits["tuned"], profits[each["offer"]]).confidence_interval()
        assert (each["ci_low"], each["ci_high"]) == pytest.approx(interval)


def test_a_row_replays_and_the_curve_goes_through_the_offer(in_doubt):
    row = in_doubt.runs.iloc[7]
    market = in_doubt.scenario.replace({"operator.prices": in_doubt.prices} | row[list(DOUBT)].to_dict())
    assert tv.run(market, seed=row["seed"]).episodes["operator_utility"][0] == row["operator_utility"]
    for offer in in_doubt.offers.itertuples():
        (point,) = in_doubt.fees.query(f"offer == '{offer.offer}' and fee == {offer.fee}").itertuples()
        assert (point.mean, point.p05, point.p95) == pytest.approx((offer.mean, offer.p05, offer.p95))
    lower = in_doubt.fees.query("offer == 'tuned'").iloc[5]
    markets = in_doubt.runs.query("offer == 'tuned'")[[*DOUBT, "seed"]].to_dict("records")
    cheaper = in_doubt.scenario.replace({"operator.prices": in_doubt.prices | {"fee": lower["fee"]}})
    profits = [run_fast(cheaper.replace(market), market["seed"])[0].operator_utility for market in markets]
    assert lower["mean"] == pytest.approx(np.mean(profits))


def test_the_figure_draws_the_tables(in_doubt):
    spread, cliff = in_doubt.figure().axes
    for line, (name, runs) in zip(spread.lines[::2], in_doubt.runs.groupby("offer", sort=False), strict=True):
        assert line.get_xdata()[1:].tolist() == sorted(runs["operator_utility"]), name
    for line, name in zip(cliff.lines[:4:2], ("tuned", "paper"), strict=True):
        curve = in_doubt.fees[in_doubt.fees["offer"] == name]
        assert line.get_xydata().tolist() == curve[["fee", "mean"]].to_numpy().tolist()


@pytest.mark.slow
def test_the_printed_flag_replays_the_offer(cli):
    market = ("uncertain", "--set", "assume=paper", "--set", "users.total=30")
    out = cli("tune", *market, "--runs", 60, "--workers", 1, "--out", "tuned").out
    flag = shlex.split(re.search(r'--set "operator.prices.*', out)[0])
    assert cli("batch", *market, *flag, "--runs", 400, "--workers", 1, "--out", "replayed").code == 0
    results, replayed = tv.read_results("tuned"), tv.read_results("replayed")["summary"].iloc[0]
    tuned = results["offers"].iloc[0]
    assert tuned["ci_low"] < replayed["operator_utility_mean"] < tuned["ci_high"]
    assert set(results) == {"manifest", "offers", "runs", "fees", "users", "accounts", "prices", "what_if"}
    assert results["manifest"]["prices"]["fee"] == tuned["fee"]


def every_offer(scenario, cutoffs, seeds):
    """The means of all offers on the grid in these markets. test_playing.py holds their plays to the agents."""
    grid = scenario.timeline.at(1).pricing.grid
    prices = {(reserved, fee if reserved else 0) for reserved, fee in product(grid.bandwidths(), grid.fees())}
    offers = [PostedOffer(*pair, cutoff) for pair in prices for cutoff in cutoffs]
    played = playing.play(offers, (playing.run_arrays(draw_market(scenario, seed)) for seed in seeds))
    return pd.DataFrame(played.mean(axis=1), columns=playing.FIELDS)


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
    best = every_offer(scenario, cutoffs, seeds)[field].max()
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
    assert plain.prices == {"reserved": 18, "fee": 26}
    assert keen.prices == {"reserved": 18, "fee": 46}
    assert "users lose" not in cautions(plain)
    assert cautions(keen)["users lose"]["loss"] == pytest.approx(6 * (46 - 27))


def test_a_gain_that_varies_between_markets_gets_an_interval_and_no_gain_gets_none():
    market = tv.Scenario(PAPER | {"users": {"types": [2, 5, 9], "counts": [5, 4, 3], "type_error": 0.2}})
    against_the_paper = tv.tune(market, runs=40).to_dict()["comparisons"][0]
    assert 0 < against_the_paper["ci_low"] < against_the_paper["ci_high"]
    unprofitable = market.replace({"market.reservation_cost": 1000, "market.query_cost": 1000})
    assert tv.tune(unprofitable, runs=20).to_dict()["comparisons"][0]["verdict"] == "equal"


def test_the_highest_fee_follows_the_varied_markets(caplog, tmp_path):
    market = tv.Scenario(PAPER | {"users": {"types": [9], "counts": [1]}, "market.query_cost": 100})
    tuned = tv.tune(market, vary={"users.demand": [2, 3]}, runs=10)
    assert tuned.prices["fee"] > 9 * 60
    tv.load_scenario(tuned.save(tmp_path))
    assert "was tuned with --vary" in caplog.text


@pytest.mark.slow
def test_a_cautious_operator_gets_a_better_percentile_and_a_worse_mean(full_size):
    market = small(**{"users.type_error": 0.4, "operator.fee.min": 5})
    bold, cautious = (tv.tune(market, percentile=percentile, runs=100) for percentile in (None, 5))
    assert cautious.offers["p05"][0] > bold.offers["p05"][0]
    assert cautious.offers["mean"][0] < bold.offers["mean"][0]
    gain = cautious.offers["p05"][0] - cautious.offers["p05"][1]
    assert cautious.to_dict()["comparisons"][0]["difference"] == pytest.approx(gain)


@pytest.mark.slow
def test_a_cautious_offer_does_not_sit_where_its_percentile_falls_off_the_cliff(full_size):
    # The one user pays with the chance (72 − fee) / 24, so the best 20th percentile in truth is at a fee of 52.8.
    users = {"types": [10], "counts": [1], "type_error": 0.2}
    market = PAPER | {"users": users, "market": {"bandwidth": 6, "reservation_cost": 0, "query_cost": 1}}
    for seed in range(3):
        assert 51 < tv.tune(market, percentile=20, runs=2, seed=seed).prices["fee"] < 52.5


@pytest.mark.slow
def test_a_seed_repeats_it_with_any_workers(brief):
    market, shares = small(**{"users.type_error": 0.2}), []
    options = {"vary": {"users.min_gain": (0, 2)}, "user": with_bonus(2), "runs": 6}
    one, two = tv.tune(market, workers=1, progress=shares.append, **options), tv.tune(market, workers=2, **options)
    for table in ("offers", "runs", "fees"):
        pd.testing.assert_frame_equal(getattr(one, table), getattr(two, table))
    assert not set(tv.tune(market, seed=1, **options).runs["seed"]) & set(one.runs["seed"])
    assert shares == sorted(shares)
    assert shares[-1] == pytest.approx(1)


def test_the_search_never_sees_the_reported_markets(brief):
    seen = []

    class Watched(tv.SecondaryUser):
        def __init__(self, model, *args):
            super().__init__(model, *args)
            seen.append(model.source.seed)

    fresh = set(tv.tune(small(), user=Watched, runs=5, workers=1).runs["seed"])
    seen = [seed for seed in seen if seed != small().seed]  # that of the example
    is_fresh = [seed in fresh for seed in seen]
    assert is_fresh == sorted(is_fresh)
    assert len(set(seen) - fresh) == 2


def test_an_offer_keeps_to_what_every_episode_and_market_allows(caplog):
    events = [{"episode": 2, "set": {"operator.fee.max": 8.5}}]
    market = small(episodes=2, events=events, **{"market.reservation_cost": 0, "market.query_cost": 1})
    tuned = tv.tune(market, vary={"market.bandwidth": (13, 20)}, runs=5)
    assert tuned.prices["reserved"] <= 12
    assert tuned.prices["fee"] == 8
    assert "is cut to the 12" in caplog.text
    assert "not allowed in every episode" in caplog.text
    assert "highest fee" in cautions(tuned)
    assert not tuned.judgment.findings.verdicts.outcomes["paper"].is_allowed


@pytest.mark.parametrize(
    ("changes", "arguments", "message"),
    [
        ({}, {"maximize": "profit"}, "maximize: must be .* one of .*operator_utility.*not 'profit'"),
        ({}, {"percentile": 0.05}, "for 5%, give 5"),
        ({}, {"percentile": 101}, "percentile: must be at most 100"),
        ({}, {"reporters": {"mean": len}}, "mean: is a column of offers.csv"),
        ({}, {"runs": 1}, "runs: must be a whole number of at least 2"),
        ({}, {"vary": {"operator.fee.max": (5, 9)}}, "operator.fee.max: cannot be varied in tune"),
        ({"events": [{"episode": 2, "set": {"operator.prices": {"reserved": 6, "fee": 1}}}]}, {}, "would replace"),
        ({"users.total": 10**8}, {}, "limit of 20,000,000"),
        ({"episodes": 12}, {"runs": 30_000}, "runs: 30,000 runs × 12 episodes pass the limit of 333,333 in tune"),
        ({"episodes": 100_000}, {}, "episodes: pass the limit of 900 in tune"),
        ({"users.types": 30_000, "users.shares": "uniform"}, {}, "× 30,000 types pass the limit"),
        ({"users.types": [1, 2, 9e14], "operator.fee.step": None}, {}, "users.types: are so high"),
        ({}, {"maximize": "welfare", "minimize": "regret"}, "minimize: contradicts maximize"),
        ({}, {"minimize": "loss"}, "minimize: must be .* one of"),
        ({}, {"require": ["welfare>0"]}, "require: must be FIELD>=X or FIELD<=X.*put it in quotes"),
        (
            {},
            {"require": ["profit>=0"]},
            "require: must be served, .*a reporter .*--reporter.*The profit is operator_utility",
        ),
        ({}, {"require": "buyers>=50%"}, "require: buyers: is not a share, so it cannot be '50%'"),
        ({}, {"require": "fee<=5 %"}, "require: fee: is not a share"),
        ({}, {"require": "welfare>=much"}, "require: welfare: must be a finite number"),
        ({"market.sharing": "buyers"}, {"minimize": "regret"}, "regret: is known only in the paper's market"),
    ],
)
def test_what_cannot_be_tuned_is_refused(changes, arguments, message):
    with pytest.raises(tv.InputError, match=message):
        tv.tune(small(**changes), **arguments)


def test_a_failing_class_is_named_with_its_seed_and_offer():
    broken = type("Broken", (tv.SecondaryUser,), {"step": lambda self: 1 / 0})
    with pytest.raises(tv.RunError, match=r"^A run failed: ZeroDivisionError.* It had seed \d+ and operator.prices="):
        tv.tune(small(), user=broken)


REPORTER = "def near_four(model):\n    return -abs(model.mu0 - 4)\n"


def test_a_reporter_can_be_maximized(cli):
    Path("mine.py").write_text(REPORTER)
    Path("small.yaml").write_text(small().to_yaml())
    flags = ("--reporter", "mine.py:near_four", "--maximize", "near_four", "--runs", 4, "--json", "--out", "out")
    printed = json.loads(cli("tune", "small.yaml", *flags).out)
    tuned, _, plans, _ = printed["offers"]
    assert tuned["mu0"] == 4
    assert tuned["mean"] == tuned["near_four"] == 0
    assert plans["mean"] == -4
    assert printed["prices"]["fee"] == tuned["fee"]
    assert "exact valuations" in [caution["kind"] for caution in printed["cautions"]]
    runs = tv.read_results("out")["runs"]
    assert runs["near_four"].tolist() == [-abs(mu0 - 4) for mu0 in runs["mu0"]]


def test_it_says_what_plans_alone_would_earn_among_buyers(in_doubt):
    assert cautions(in_doubt)["counting decides"]["profit"] == pytest.approx(422, rel=0.1)


SPREAD = {"users.area": 100, "market.range": 20}
BUYERS = {"market.sharing": "buyers"}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "changes", "known"),
    [
        ("distr4", BUYERS, (0, 0, 10)),
        ("distr4", SPREAD, (60, 418, None)),
        ("uncertain", BUYERS, (0, 0, 7.746)),
        ("uncertain", SPREAD, (12, 26, 4.275)),
        ("uncertain", SPREAD | BUYERS, (6, 25, 4.251)),
    ],
)
def test_it_reaches_the_best_known_offers_in_other_markets(name, changes, known, full_size):
    market = tv.load_scenario(name).replace(NEW | changes)
    prices = tv.tune(market, runs=2, workers=1).prices
    offers = [PostedOffer(prices["reserved"], prices["fee"], prices.get("cutoff")), PostedOffer(*known)]
    ours, theirs = playing.play(offers, (playing.run_arrays(draw_market(market, seed)) for seed in range(300)))[
        :, :, 0
    ].mean(axis=1)
    assert ours >= 0.99 * theirs


def profit(model):
    return model.rows[-1].operator_utility


@pytest.mark.slow
@pytest.mark.parametrize(
    "own",
    [
        {"user": with_bonus(0)},
        {"mechanism": type("Same", (tv.Mechanism,), {})()},
        {"reporters": {"profit": profit}, "maximize": "profit"},
    ],
)
def test_classes_that_change_nothing_earn_what_the_loop_finds_even_without_its_hints(own, monkeypatch):
    market = small(**{"operator.fee.min": 10})
    best = tv.tune(market, runs=4).offers["mean"][0]
    monkeypatch.setattr(searching.Searcher, "_roughly", lambda *_: None)
    assert tv.tune(market, runs=4, workers=1, **own).offers["mean"][0] >= 0.97 * best


def test_a_cutoff_far_below_the_types_is_found():
    class Modest(tv.Mechanism):
        def value(self, user, mhz):
            return user.theta * mhz / 8

    market = small(**{"market.reservation_cost": 100, "users.types": [8], "users.counts": [6]})
    assert tv.tune(market, mechanism=Modest(), runs=2, workers=1).prices["cutoff"] == pytest.approx(1, rel=0.02)


@pytest.mark.parametrize(
    ("goal", "meets"),
    [
        ({"maximize": "welfare", "require": ["operator_utility>=70"]}, lambda row: row.operator_utility >= 70),
        ({"require": ["mean_user_utility ≥ 3", "fee<=12"]}, lambda row: row.mean_user_utility >= 3 and row.fee <= 12),
        ({"minimize": "mean_user_utility", "require": "buyers>=7"}, lambda row: row.buyers >= 7),
    ],
)
def test_requirements_agree_with_trying_every_offer(goal, meets):
    market = small()
    field, sign = goal.get("minimize") or goal.get("maximize", "operator_utility"), -1 if "minimize" in goal else 1
    tuned = tv.tune(market, runs=8, **goal)
    means = every_offer(market, [2, 5, 9], tuned.runs["seed"].unique().tolist())
    assert sign * tuned.offers["mean"][0] >= (sign * means[field][means.apply(meets, axis=1)]).max() - 1e-9
    assert tuned.requirements.query("offer == 'tuned'")["holds"].all()
    assert "No offer" not in str(tuned)


def test_a_requirement_that_nothing_meets_is_told_first_with_the_nearest_offer(cli):
    Path("small.yaml").write_text(small().to_yaml())
    flags = ("--maximize", "welfare", "--require", "operator_utility>=1000", "--runs", 4)
    printed = cli("tune", "small.yaml", *flags, "--out", "out").out
    assert printed.startswith("No offer was found that meets all requirements.")
    results = tv.read_results("out")
    assert results["manifest"]["prices"] == tv.tune(small(), runs=4).prices
    assert results["manifest"]["require"] == ["operator_utility>=1000"]
    assert results["requirements"]["holds"].tolist() == [False] * 4
    assert json.loads(cli("tune", "small.yaml", *flags, "--json").out)["requirements"][0]["holds"] is False


def rural_served(model):
    rural = [user for user in model.users if user.attributes["region"] == "rural"]
    return np.mean([model.mechanism.choice(user) != "neither" for user in rural])


def test_a_regulator_gets_the_rural_sites_served_and_an_account_of_who_is(tmp_path):
    sites = pd.DataFrame({"type": [9, 7, 2], "count": [3, 3, 4], "x": [0, 1, 3], "y": 0})
    sites["region"] = ["town", "town", "rural"]
    users = {"file": sites, "attributes": ["region"], "type_error": 0.01, "start": "unregistered"}
    market = tv.Scenario(PAPER | {"users": users, "market": {"range": 2, "sharing": "buyers", "bandwidth": 12}})
    assert rural_served_at(tv.tune(market, runs=2)) == 0
    tuned = tv.tune(market, require=["rural_served>=50%"], reporters={"rural_served": rural_served}, runs=4, workers=1)
    assert rural_served_at(tuned) >= 0.5
    assert "the rural_served is at least 0.5 on average. This holds" in str(tuned)
    listed = tv.run(market.replace({"operator.prices": tuned.prices, "users.type_error": 0}))
    pd.testing.assert_frame_equal(tuned.example.users, listed.users)
    pd.testing.assert_frame_equal(tv.read_results(tuned.save(tmp_path))["users"], listed.users)
    assert (tmp_path / "map.png").exists()
    assert len(str(tuned).splitlines()) <= 37


def rural_served_at(tuned):
    return (tuned.example.users.query("region == 'rural'")["choice"] != "neither").mean()


def test_one_device_that_pays_all_is_told_with_the_cliff_beside_it():
    tuned = tv.tune(PAPER | {"users": {"types": [1, 50], "counts": [20, 1]}, "operator.fee.min": 100}, runs=2)
    higher = tuned.example.scenario.replace({"operator.prices.fee": tuned.prices["fee"] + 10})
    assert cautions(tuned)["one payer without a limit"] == {"share": 1}
    assert "highest fee" not in cautions(tuned)
    assert f"the first higher fee to lower the profit is {tuned.prices['fee'] + 10:,}:" in str(tuned)
    assert f"to {tv.run(higher).episodes['operator_utility'][0]:,.0f}." in str(tuned)


def test_a_reporter_that_is_undefined_for_some_offers_is_left_out_and_told():
    def registered_theta(model):
        thetas = [user.theta for user in model.users if user.scheme is tv.Scheme.REGISTERED]
        return np.mean(thetas) if thetas else None

    tuned = tv.tune(small(), reporters={"theta": registered_theta}, runs=3)
    assert tuned.offers["theta"].isna().tolist() == [False, False, True]
    assert cautions(tuned)["undefined"] == {"field": "theta", "by_offer": {"plans_only": 1}}


def test_the_fee_panel_shows_the_goal_and_the_tables_figures():
    tuned = tv.tune(small(), maximize="mu0", runs=4)
    _, panel = tuned.figure().axes
    assert panel.get_ylabel().startswith("Registered users")
    assert panel.lines[0].get_ydata().max() == 12
    assert panel.lines[1].get_xydata().tolist() == [[tuned.prices["fee"], tuned.offers["mean"][0]]]


def test_the_curve_of_fees_joins_only_points_from_the_same_markets(brief):
    tuned = tv.tune(small(), maximize="mu0", user=with_bonus(0), runs=5)
    _, panel = tuned.figure().axes
    curve, offer = panel.lines[:2]
    assert "of 2 markets\n(● is the offer, in all 5)" in panel.get_title()
    assert tuned.prices["fee"] not in curve.get_xdata()
    assert offer.get_xydata().tolist() == [[tuned.prices["fee"], tuned.offers["mean"][0]]]


def test_fees_that_miss_a_requirement_are_marked():
    tuned = tv.tune(small(), maximize="welfare", require="fee<=5", runs=4)
    fees = tuned.fees.query("offer != 'plans_only'")
    assert fees["holds"].tolist() == (fees["fee"] <= 5).tolist()
    crosses = tuned.figure().axes[1].lines[-2]
    assert crosses.get_xdata().tolist() == fees["fee"][fees["fee"] > 5].tolist()
    assert "misses a requirement" in tuned.figure().legends[0].texts[1].get_text()


def test_a_share_may_be_required_in_percent():
    goal = read_goal(None, None, None, ["settled>=95%", "mine<=50%"], reporters=["mine"])
    assert [requirement.bound for requirement in goal.requirements] == [0.95, 0.5]


def test_only_a_very_large_market_gets_a_rough_search():
    profit = Goal("operator_utility")
    scopes = [searching.scope_in_the_loop(small(**{"users.total": users}), profit) for users in (200_000, 200_001)]
    assert scopes == [searching.FINE, searching.ROUGH]
    assert searching.FINE != searching.ROUGH


def test_workers_start_once_the_engines_have_played_for_a_while(brief, monkeypatch):
    started = []
    monkeypatch.setattr(Runner, "start", lambda self, most: started.append(most))
    tv.tune(small(), runs=2)
    assert not started
    monkeypatch.setattr("tvws_abm.studies.tune.sample.WORTH_WORKERS_SECONDS", 0)
    tv.tune(small(), user=with_bonus(1), runs=2)
    assert started[0] > 1


KEEN_SIX = {"users.types": [9], "users.counts": [6], "market.query_cost": 1}


@pytest.mark.parametrize("user", [None, with_bonus(0)])
def test_the_room_above_the_fee_is_found_in_the_listed_market(user):
    market = small(**KEEN_SIX)
    offer = PostedOffer(18, 20, None)
    own = OwnClasses.of(None, user)
    headroom = fee_headroom(market, offer, 1, np.inf, own, in_the_loop=user is None)
    assert (headroom.highest_fee, headroom.next_fee) == (26, 27)
    assert headroom.profit == pytest.approx(6 * 20 - 0.5 * 18**1.2)
    capped = fee_headroom(market, offer, 1, 23, own, in_the_loop=user is None)
    assert (capped.highest_fee, capped.next_fee) == (23, None)


@pytest.mark.parametrize(
    ("keys", "goal"),
    [({"operator.fee.max": 20}, {}), ({}, {"require": "fee<=20"}), ({}, {"maximize": "welfare"})],
)
def test_no_higher_fee_is_suggested_against_a_cap_a_requirement_or_another_goal(keys, goal):
    assert "the first higher fee" in str(tv.tune(small(**KEEN_SIX), runs=2))
    assert "In one run of the listed market" not in str(tv.tune(small(**KEEN_SIX | keys), runs=2, **goal))


def test_a_requirement_that_the_best_offer_meets_anyway_costs_nothing():
    market = small(**{"users.type_error": 0.3})
    free, bound = (tv.tune(market, runs=4, require=require) for require in ([], ["mean_user_utility>=0.01"]))
    assert bound.prices == free.prices
    assert "meets them anyway, so they cost nothing" in words(bound)
    assert "cost nothing" not in words(tv.tune(market, runs=4, require=["mean_user_utility>=8"]))


def test_each_market_is_drawn_once_for_all_its_offers(monkeypatch):
    seeds = []

    def first_users(regime, start, seed):
        seeds.append(seed)
        return draw(regime, start, seed)

    draw = population._first_users
    monkeypatch.setattr(population, "_first_users", first_users)
    fresh = tv.tune(small(), runs=5).runs["seed"].unique()
    assert [seeds.count(seed) for seed in fresh] == [1] * 5


def test_plans_alone_are_held_to_a_requirement_that_the_best_offer_meets_anyway():
    market = small(**{"market.bandwidth": 24, "market.reservation_cost": 0.1, "users.max_bandwidth": 6})
    tuned = tv.tune(market, require=["welfare>=100"], runs=2)
    assert "meets them anyway" in words(tuned)
    # Each user gets 2 MHz. A cutoff of 5 earns most, but only one of 2 serves enough of them.
    assert tuned.offers[["cutoff", "welfare"]].iloc[2].tolist() == [2, 2 * (5 * 2 + 4 * 5 + 3 * 9)]


def test_markets_that_there_is_no_room_to_keep_are_drawn_again(monkeypatch):
    monkeypatch.setattr("tvws_abm.studies.tune.sample.CACHE_ENTRIES", 30)
    own = OwnClasses()
    markets = MarketSample(small(**{"users.type_error": 0.3}), {}, own, Runner(own, 1, None), series=0, size=8)
    first, again = (markets.in_the_loop(["welfare"], [PostedOffer(6, 9, 3)], range(8)) for _ in range(2))
    assert len(markets._kept) == 2
    assert len(np.unique(first)) == 8
    assert np.array_equal(first, again)
