"""The compiled loop plays offers as the agents do, and `policy: simulate` prices by it."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import tvws_abm as tv
from tests.engines import run_mesa
from tests.markets import references, scenario_data, typeable
from tests.processes import ROOT
from tvws_abm.market.doubt import draw_market
from tvws_abm.offers import playing
from tvws_abm.scenario.prices import PostedOffer
from tvws_abm.simulation.engines.fast import run_fast

NEW = {"episodes": 1, "users.start": "unregistered", "operator.opening": None}
SIMULATE = {"operator.policy": "simulate"}
SPREAD = {"users.area": 100, "market.range": 40}
OTHER_MARKETS = [{}, {"market.sharing": "buyers"}, SPREAD, SPREAD | {"market.sharing": "buyers"}]


@settings(max_examples=80)
@given(
    references().filter(typeable),
    st.fixed_dictionaries(
        {
            "users.behavior": st.sampled_from(["strategic", "strategic", "strategic", "fixed"]),
            "users.min_gain": st.sampled_from([0, 0.1, 1]),
            "users.type_error": st.sampled_from([0, 0, 0.3]),
            "users.start": st.sampled_from(["random", "unregistered"]),
            "users.order": st.sampled_from(["cyclic", "random"]),
            "users.max_rounds": st.sampled_from([None, None, 1]),
            "users.register_share": st.just(0.5),
            "turnover": st.sampled_from([None, {"leave": 0.4}, {"leave": 1, "arrive": 0.5}]),
            "events": st.sampled_from([None, [{"episode": 2, "set": {"market.bandwidth": 7, "users.demand": 2}}]]),
        }
    ),
    st.sampled_from(OTHER_MARKETS),
    st.integers(1, 24),
)
def test_the_loop_plays_offers_as_the_agents_do(reference, changes, other_market, twentieths):
    if changes["users.behavior"] == "fixed":
        changes |= {"users.min_gain": 0, "users.max_rounds": None}
    elif not reference.complete:
        changes |= other_market
    scenario = tv.Scenario(scenario_data(reference, episodes=3)).replace(changes)
    cutoff = None if reference.complete else float(reference.types[-1] * twentieths / 20)
    offers = [PostedOffer(float(reference.reserved), float(reference.fee), cutoff), PostedOffer(6, 0, cutoff)]
    played = playing.play(offers, [playing.run_arrays(draw_market(scenario, twentieths))])[:, 0]
    for offer, figures in zip(offers, played, strict=True):
        rows = pd.DataFrame(run_mesa(scenario.replace({"operator.prices": offer.prices()}), twentieths))
        np.testing.assert_allclose(figures, rows[list(playing.FIELDS)].mean(), atol=1e-9)


def test_the_loop_plays_the_province_as_the_agents_do_however_many_offers_it_takes_at_a_time(monkeypatch):
    monkeypatch.setattr(playing, "WORK_AT_A_TIME", 1)
    province = tv.load_scenario("province")
    offers = [PostedOffer(48, 47, 7), PostedOffer(12, 20, 3.5)]
    for offer, figures in zip(
        offers, playing.play(offers, [playing.run_arrays(draw_market(province, 5))])[:, 0], strict=True
    ):
        rows = pd.DataFrame(run_mesa(province.replace({"operator.prices": offer.prices()}), 5))
        np.testing.assert_allclose(figures, rows[list(playing.FIELDS)].mean())


@pytest.mark.parametrize(
    "changes",
    [{}, {"users.outside": 12}, {"users.max_rounds": 1}, {"users.order": "shuffled"}, {"users.spread": 0.3}],
    ids=str,
)
def test_episodes_in_which_nothing_changes_give_what_the_agents_do_in_each(changes):
    offer = PostedOffer(24, 30, 3.5)
    events = [{"episode": 4, "set": {"market.range": 30}}]
    keys = {"users.total": 40, "episodes": 6, "events": events, "operator.prices": offer.prices()}
    market = tv.load_scenario("channels").replace(keys | changes)
    rows = pd.DataFrame(run_mesa(market, 3))
    pd.testing.assert_frame_equal(pd.DataFrame(run_fast(market, 3)), rows)
    run = playing.run_arrays(draw_market(market, 3))
    assert [episode.repeats for episode in run.episodes] == ([1] * 6 if "users.order" in changes else [3, 3])
    np.testing.assert_allclose(playing.play([offer], [run])[0, 0], rows[list(playing.FIELDS)].mean())


def test_threads_change_no_figure(monkeypatch):
    monkeypatch.setattr(playing, "WORTH_THREADS", 0)
    monkeypatch.setattr(playing, "RUNS_AT_A_TIME", 4)
    runs = [playing.run_arrays(draw_market(tv.load_scenario("channels"), seed)) for seed in range(10)]
    offers = [PostedOffer(24, fee, 3.5) for fee in range(20, 40)]
    assert np.array_equal(playing.play(offers, runs, threads=3), playing.play(offers, runs))


@pytest.mark.slow
def test_only_what_plays_offers_loads_numba():
    program = "import sys, tvws_abm as tv; tv.run('radio'); tv.batch('radio', 1); assert 'numba' not in sys.modules"
    subprocess.run([sys.executable, "-c", program], cwd=ROOT, check=True)


@pytest.mark.parametrize(
    ("name", "changes", "tuned"),
    [
        ("distr4", {}, (6, 0, 9.985)),
        ("radio", {}, (6, 0, 8.902)),
        ("distr4", {"market.sharing": "buyers"}, (0, 0, 10)),
        ("province", {"users.type_error": 0}, (36, 45, 3.5)),
    ],
)
def test_simulate_earns_what_the_tuned_offer_does(name, changes, tuned):
    market = tv.load_scenario(name).replace(NEW | changes)
    posted = market.replace({"operator.prices": PostedOffer(*tuned).prices()})
    ours, theirs = (
        sum(run_mesa(each, seed)[0].operator_utility for seed in range(2))
        for each in (market.replace(SIMULATE), posted)
    )
    assert ours >= 0.97 * theirs


@pytest.mark.parametrize(
    "changes", [{"information": "complete"}, {"users.behavior": "fixed"}, {"users.order": "random"}]
)
def test_simulate_earns_no_less_than_optimize_in_the_papers_market(changes):
    market = tv.load_scenario("radio").replace(NEW | changes | {"users.total": 30})
    (row,) = run_mesa(market.replace(SIMULATE), 0)
    assert row.operator_utility >= 0.97 * row.informed_utility


def test_its_forecast_is_what_the_offer_earns_in_other_orders_of_play():
    market = tv.load_scenario("province").replace(NEW | {"users.type_error": 0})
    model = tv.SpectrumMarket(market)
    row = model.run_episode()
    offer = model.operator.repricing.trials.offer_of(model.database.subgame)
    earned = playing.play([offer], (playing.run_arrays(draw_market(market, seed)) for seed in range(40)))[0, :, 0]
    assert row.forecast_utility == pytest.approx(earned.mean(), abs=earned.std())
    assert row.forecast_utility != row.operator_utility  # it does not know this run's order
    assert "plays offers on these users, and forecasts what those plays earned" in str(model.result())


def test_it_picks_the_cutoff_for_prices_that_are_given_and_forecasts_those():
    market = tv.load_scenario("distr4").replace(SIMULATE | {"market.sharing": "buyers", "episodes": 4})
    posted = {"reserved": 0, "fee": 0}
    events = [{"episode": 2, "set": {"operator.prices": posted}}, {"episode": 3, "set": {"operator.prices.cutoff": 4}}]
    model = tv.SpectrumMarket(market.replace({"operator.opening": {"reserved": 30, "fee": 1000}, "events": events}))
    rows = [model.run_episode(offer) for offer in (None, None, None, tv.Offer(0, 0, cutoff=2))]
    expected = [30 * 10 - 3 * 30**1.2, 60 * 10, 60 * 4, 60 * 2]
    assert [row.operator_utility for row in rows] == pytest.approx(expected)
    assert [row.forecast_utility for row in rows] == pytest.approx(expected)


def test_it_follows_turnover_to_an_empty_market_and_repeats_in_a_batch():
    keys = {"users.total": 6, "episodes": 4, "turnover": {"leave": 1, "arrive": 0.7}, "operator.fee.step": 100}
    market = tv.load_scenario("distr4").replace(SIMULATE | SPREAD | keys)
    runs = tv.batch(market, 1).runs
    assert 0 in runs["users"].tolist()
    assert (runs["operator_utility"][1:] >= 0).all()
    replayed = tv.run(market, seed=runs["seed"][0]).episodes
    pd.testing.assert_frame_equal(runs[replayed.columns], replayed)


def test_it_is_refused_with_a_mechanism():
    market = tv.load_scenario("province").replace({"operator.policy": "simulate"})
    with pytest.raises(tv.InputError, match=r"operator.policy: simulate plays offers under the paper's mechanism"):
        tv.run(market, mechanism=type("Same", (tv.Mechanism,), {})())


STUCK = {"users.min_gain": 1000, "operator.prices": {"reserved": 6, "fee": 1, "cutoff": 99}, "episodes": 2}


def test_it_draws_its_own_coin_flips_and_then_knows_who_is_registered():
    market = tv.load_scenario("distr4").replace(SIMULATE | STUCK | {"market.reservation_cost": 0})
    runs = [run_mesa(market, seed) for seed in range(8)]
    assert np.std([first.mu0 for first, _ in runs]) > 2 * np.std([first.forecast_utility for first, _ in runs])
    assert [second.forecast_utility for _, second in runs] == [second.mu0 for _, second in runs]


@pytest.mark.parametrize(("max_rounds", "expected"), [(None, 100), (1, 1), (500, 500), (10**6, 10**6)])
def test_a_run_among_buyers_has_the_limit_on_rounds_that_such_a_scenario_has(max_rounds, expected):
    scenario = tv.load_scenario("crowded").replace({"users.max_rounds": max_rounds})
    changed = playing.among_buyers(playing.run_arrays(draw_market(scenario, 1)), scenario.spec)
    direct = playing.run_arrays(draw_market(scenario.replace({"market.sharing": "buyers"}), 1))
    assert changed.episodes[0].settings == direct.episodes[0].settings
    assert changed.episodes[0].settings.max_rounds == expected


def test_the_loop_returns_to_python_often_enough_to_hear_ctrl_c(monkeypatch):
    from tvws_abm.offers import loop

    calls = []
    monkeypatch.setattr(loop, "play_offers", lambda episode, offers, *_: calls.append(len(offers)))
    crowded = tv.load_scenario("distr4").replace(NEW | {"users.total": 2000, "users.area": 30, "market.range": 10})
    run = playing.run_arrays(draw_market(crowded, 0))
    playing.play([PostedOffer(6, fee, 3) for fee in range(50)], [run])
    assert len(run.episodes[0].reach) > 900_000
    assert sum(calls) == 50
    assert max(calls) <= 2


@pytest.mark.parametrize(("fee", "registers"), [(0.6, 0), (0.5999, 1)])
def test_a_gain_that_is_only_rounding_moves_nobody(fee, registers):
    assert 0.1 * 6 > 0.6
    scenario = tv.Scenario(NEW | {"users.types": [0.1], "users.counts": [1], "market.bandwidth": 6})
    figures = playing.play([PostedOffer(6, fee, None)], [playing.run_arrays(draw_market(scenario, 0))])
    assert figures[0, 0, playing.FIELDS.index("mu0")] == registers


def test_under_complete_information_its_forecast_is_exact():
    # Any four of these users may register in an equilibrium. Under Algorithm 1, they are the four of type 7.
    keys = {"information": "complete", "users.types": [6, 7], "users.counts": [4, 4]}
    scenario = tv.Scenario(NEW | SIMULATE | keys | {"operator.prices": {"reserved": 12, "fee": 17}})
    row = tv.SpectrumMarket(scenario).run_episode()
    assert tuple(row.registered_by_type) == (0, 4)
    assert row.forecast_utility == pytest.approx(row.operator_utility)
