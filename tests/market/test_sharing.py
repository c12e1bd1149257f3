"""`market.sharing: buyers`, against a reference in fractions."""

import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import tvws_abm as tv
from tests.contention import Contention, everybody
from tests.market.follows import assert_every_profile_follows, assert_follows, offers
from tests.markets import AS_IN_THE_PAPER, scenario_data

BUYERS = {"market.sharing": "buyers", "operator.policy": "optimize"}
PAPERS_PRICES = "Under policy optimize, these are the paper's prices."
NO_FORECAST = "There is no forecast or regret"


@given(offers, st.integers(0, 10**6), st.sampled_from(["cyclic", "random"]))
def test_every_slot_and_table_agrees_with_the_reference(paper, seed, order):
    model = tv.SpectrumMarket(scenario_data(paper), seed, **BUYERS, **{"users.order": order})
    type_indexes = [user.type_index for user in model.users]
    assert_follows(model, Contention(paper, type_indexes, True, everybody(paper.size)))


@settings(max_examples=25)
@given(offers.filter(lambda paper: paper.reserved and paper.size <= 6))
def test_nash_is_true_in_just_the_equilibria_of_all_profiles(paper):
    scenario = tv.Scenario(scenario_data(paper)).replace(BUYERS | {"users.min_gain": 10**6})
    type_indexes = [user.type_index for user in tv.SpectrumMarket(scenario).users]
    reference = Contention(paper, type_indexes, True, everybody(paper.size))
    assert_every_profile_follows(scenario, reference)


@pytest.mark.parametrize(("offer", "profit"), [((24, 238, 5), 44.05), ((6, 0, 9.985), 513.43), ((0, 0, 10), 600)])
def test_known_profits_in_distr4(offer, profit):
    prices = dict(zip(("reserved", "fee", "cutoff"), offer, strict=True))
    changes = BUYERS | {"episodes": 1, "users.start": "unregistered", "operator.prices": prices}
    result = tv.run(tv.load_scenario("distr4").replace(changes))
    assert result.episodes["operator_utility"][0] == pytest.approx(profit, abs=0.01)


def test_under_optimize_the_operator_goes_on_as_in_the_papers_market_and_the_report_says_so():
    papers, ours = tv.run("distr4"), tv.run(tv.load_scenario("distr4").replace(BUYERS))
    same = ["reserved", "fee"]
    pd.testing.assert_frame_equal(ours.episodes[same], papers.episodes[same])
    assert ours.episodes[["forecast_utility", "informed_utility", "regret"]].isna().all(axis=None)
    assert "Market: only buyers share the unreserved band." in str(ours)
    assert f"{PAPERS_PRICES} {NO_FORECAST}" in str(ours)
    assert f"Plans: 68 users with θ = 5 to 10, paying {5 * 36 / 68:.4g} for {36 / 68:.4g} MHz" in str(ours)
    assert PAPERS_PRICES not in str(papers)
    assert NO_FORECAST not in str(papers)


def test_an_event_changes_the_sharing_from_its_episode_on():
    events = [{"episode": 2, "set": {"market.sharing": "buyers"}}]
    market = tv.load_scenario("radio").replace(AS_IN_THE_PAPER | {"events": events, "turnover.leave": 0.2})
    users = tv.run(market).users.query("choice != 'registered'")
    for episode, rows in users.groupby("episode"):
        sharing = rows if episode == 1 else rows.query("choice == 'plan'")
        band = 60 - tv.run(market).episodes["reserved"][episode - 1]
        assert rows["received_mhz"].max() == pytest.approx(band / len(sharing))


def test_a_batch_leaves_empty_what_is_not_known_and_goes_on(tmp_path):
    market = tv.load_scenario("uncertain").replace({"users.total": 20, "users.rule": {"best_response": 3}})
    sweep = {"market.sharing": ["unregistered", "buyers"]}
    tv.batch(market, 2, sweep=sweep, out=tmp_path)
    summary = tv.batch(market, 3, sweep=sweep, out=tmp_path).summary
    for column in ("bound", "linear_bound", "regret_mean"):
        assert summary[column].isna().tolist() == [False, True]
    assert "nan" not in (tmp_path / "runs.csv").read_text()
    assert tv.read_results(tmp_path)["runs"]["regret"].isna().sum() == 3


def test_noisy_users_share_so_too():
    market = tv.load_scenario("noisy").replace(BUYERS | {"users.total": 20, "users.max_rounds": 3, "episodes": 1})
    result = tv.run(market)
    plans = result.users.query("choice == 'plan'")
    assert plans["received_mhz"].sum() == pytest.approx(60 - result.episodes["reserved"][0])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"users.behavior": "fixed"}, "users.behavior: fixed users .* cannot go with `market.sharing: buyers`"),
        ({"information": "complete"}, "information: complete .* cannot go with `market.sharing: buyers`"),
        ({"operator.policy": "learn"}, "operator.policy: learn .* cannot go with `market.sharing: buyers`"),
        ({"users.rule": {"farsighted": 1, "logit": 1}}, "users.rule: farsighted .* `market.sharing: buyers`"),
    ],
)
def test_what_assumes_the_papers_market_is_refused(changes, message):
    with pytest.raises(tv.InputError, match=message):
        tv.run(tv.load_scenario("distr4").replace(BUYERS | changes))
    with pytest.raises(tv.InputError, match=message):
        tv.batch(tv.load_scenario("distr4").replace(changes), 1, sweep={"market.sharing": ["unregistered", "buyers"]})


def test_solve_refuses_it_and_names_the_key():
    market = tv.load_scenario("distr4").replace(BUYERS)
    with pytest.raises(tv.InputError, match=r"only the paper's market, and this one has `market.sharing: buyers`"):
        tv.solve(market)
    assert tv.solve(market.replace({"market.sharing": None})).to_dict() == tv.solve("distr4").to_dict()


def test_solve_says_when_its_comparison_rests_on_the_counting():
    # The 8 users of type 9 and up would pay 8 × 6 MHz × 9 = 432, and the 18 of type 8 and up 60 MHz × 8 = 480.
    assert "with market.sharing: buyers, plans only would earn 480.0000." in str(tv.solve("radio"))
    everybody_buys = {"users": {"types": [9, 10], "counts": [20, 1], "max_bandwidth": 3}}
    for market in (everybody_buys, "complete", "fixed"):
        assert "market.sharing" not in str(tv.solve(market))


def test_solve_says_when_the_optimal_contract_would_earn_more_from_plans():
    market = tv.Scenario({"users": {"types": [8, 9, 10], "counts": [80, 1, 19]}})
    assert "Under the optimal contract, plans only would earn 480.0000" in str(tv.solve(market))
    assert "Under the optimal" not in str(tv.solve(market.replace({"operator.contract": "optimal"})))


def test_batches_say_where_the_operator_prices_for_the_papers_market():
    papers = tv.load_scenario("radio").replace(AS_IN_THE_PAPER | {"users.total": 10, "episodes": 1})
    buyers = papers.replace(BUYERS)
    assert f"\n{PAPERS_PRICES}" in str(tv.batch(buyers, 1))
    assert f"\n{PAPERS_PRICES}" in str(tv.sensitivity(buyers, {"market.reservation_cost": (0, 5)}, samples=2))
    mixed = tv.batch(papers, 1, sweep={"market.sharing": ["unregistered", "buyers"]})
    assert f"In some rows: {PAPERS_PRICES}" in str(mixed)
    posted = buyers.replace({"operator.prices": {"reserved": 6, "fee": 1}})
    assert f"\n{NO_FORECAST}" in str(tv.batch(posted, 1))
    simulating = buyers.replace({"operator.policy": "simulate"})
    for silent in (tv.batch(papers, 1), tv.batch(simulating, 1), tv.tune(buyers, runs=2)):
        assert PAPERS_PRICES not in str(silent)
        assert NO_FORECAST not in str(silent)


def test_a_batch_opens_only_with_what_holds_for_all_its_rows():
    sites = pd.DataFrame({"type": [9, 2, 8, 4], "count": 2, "county": list("AABB")})
    users = {"file": sites, "columns": {"zone": "county"}}
    market = tv.Scenario({"assume": "paper", "episodes": 1, "users": users}).replace(BUYERS)
    assert "Market: users contend only within their zone; only buyers" in str(tv.batch(market, 1))
    mixed = str(tv.batch(market, 1, sweep={"users.columns.zone": [None, "county"]}))
    assert "Market: only buyers share the unreserved band." in mixed
    assert "within their zone" not in mixed
    assert "In some rows: Users have 3.0 neighbors" in mixed
