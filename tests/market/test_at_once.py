"""Users who move at once, shuffled orders, a chance to start registered, cycles, and μ0 by slot."""

from collections import Counter
from copy import deepcopy
from fractions import Fraction as F
from itertools import islice
from math import ceil, sqrt

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import tvws_abm as tv
from tests import markov
from tests.engines import assert_same_rows, run_fast, run_mesa
from tests.market.businesses import Same, markets, profile_of, reference_for
from tests.markets import references, scenario_data, typeable
from tests.reference import Reference
from tvws_abm.market.doubt import draw_market
from tvws_abm.offers import playing
from tvws_abm.simulation.engines import fast
from tvws_abm.simulation.model import run_mesa as run_with_agents
from tvws_abm.simulation.own.classes import OwnClasses

SEVEN = Reference([2, 5, 9], [3, 2, 2], F(60), 100, F(3), F(0), False, "paper", F(30), F(20))
HERD = tv.load_scenario("crowded").replace({"episodes": 1, "users.activity": 1})
activities = st.sampled_from([0.3, 0.7, 1])


@pytest.mark.parametrize(("activity", "known"), [(0.3, (4.4743, 8.4867)), (0.7, (5.4734, 3.6393))])
def test_mean_updates_and_slots_are_those_of_the_markov_chain(activity, known):
    exact = markov.at_once(SEVEN, activity)
    assert exact == pytest.approx(known, abs=1e-4)
    scenario = tv.Scenario(scenario_data(SEVEN)).replace({"users.activity": activity})
    runs = tv.batch(scenario, 2000, workers=1).runs
    assert runs["nash"].all()
    for field, mean in zip(("updates", "slots"), exact, strict=True):
        assert runs[field].mean() == pytest.approx(mean, abs=3.5 * runs[field].sem())


@settings(max_examples=80)
@given(markets(), activities, st.sampled_from([None, Same()]))
def test_all_who_act_decide_on_the_same_state(keys, activity, mechanism):
    model = tv.SpectrumMarket(keys, mechanism=mechanism, **{"users.activity": activity})
    reference = reference_for(keys, model)
    profiles = [profile_of(model)]
    updates = 0
    while model.running:
        model.step()
        before, after = profiles[-1], list(profiles[-1])
        for user in model._stage_one.actors:
            after[user.user_id] = reference.choice(before, user.user_id)
        assert profile_of(model) == after
        assert [user.user_id for user in model._stage_one.movers] == np.flatnonzero(
            np.not_equal(before, after)
        ).tolist()
        assert model.datacollector.model_vars["operator_utility"][-1] == pytest.approx(reference.profit(after))
        updates += len(model._stage_one.movers)
        profiles.append(after)
    (row,) = model.rows
    last = profiles[-1]
    assert (row.updates, row.slots) == (updates, len(profiles) - 1)
    assert row.settled == all(reference.choice(last, user) == choice for user, choice in enumerate(last))
    assert np.isnan(row.operator_utility) != row.settled
    if row.cycle_period:
        assert activity == 1
        assert profiles[-1 - row.cycle_period] == last
        mu0 = [profile.count("registered") for profile in profiles[-row.cycle_period :]]
        assert (row.cycle_mu0_min, row.cycle_mu0_max) == (min(mu0), max(mu0))
    elif not row.settled:
        assert row.slots == ceil(keys["users"]["max_rounds"] / F(str(activity)))


turns = st.sampled_from(
    [{"users.order": "shuffled"}, {"users.order": "random"}, {}, *({"users.activity": a} for a in (0.05, 0.4, 0.9, 1))]
)
papers = references(complete=False).filter(typeable).map(scenario_data)


@settings(max_examples=120)
@given(papers | markets(), turns, st.sampled_from([0, 0.8, "random"]), st.sampled_from([None, 2]))
def test_both_engines_give_the_same_rows_and_the_logged_mu0_by_slot(keys, turns, start, max_rounds):
    changes = {"episodes": 2, "turnover.leave": 0.3, "users.start": start, "users.max_rounds": max_rounds}
    scenario = tv.Scenario(keys).replace(turns | changes)
    quick, slow = [], []
    rows = fast.run_fast(scenario, 3, traces=quick)
    assert_same_rows(rows, run_with_agents(scenario, 3, OwnClasses(), traces=slow))
    logged = tv.run(scenario, seed=3).slots.groupby("episode")["mu0"].agg(list).tolist()
    assert [trace.tolist() for trace in quick] == [trace.tolist() for trace in slow] == logged


@pytest.mark.parametrize("name", ["fixed", "complete"])
def test_the_papers_other_protocols_are_traced_too_and_refuse_an_activity(name):
    traces = []
    scenario = tv.load_scenario(name)
    fast.run_fast(scenario, scenario.seed, traces=traces)
    assert np.concatenate(traces).tolist() == tv.run(scenario).slots["mu0"].tolist()
    with pytest.raises(tv.InputError, match=r"users.activity: contradicts"):
        scenario.replace({"users.activity": 0.5})


@settings(max_examples=80)
@given(markets(), turns)
def test_the_loop_plays_as_the_agents_do_and_sells_a_herd_nothing(keys, turns):
    scenario = tv.Scenario(keys).replace(turns)
    (row,) = run_mesa(scenario, 4)
    played = playing.play([scenario.timeline.at(1).offer], [playing.run_arrays(draw_market(scenario, 4))])[0, 0]
    if np.isnan(row.operator_utility):
        assert played[0] == -row.reserved - keys["market"]["fixed_cost"]
    else:
        np.testing.assert_allclose(played, [getattr(row, field) for field in playing.FIELDS], atol=1e-9)


def test_a_cycle_has_a_period_and_a_range_and_no_profit():
    result = tv.run(HERD)
    (row,) = result.episodes.itertuples()
    mu0 = result.slots["mu0"].tolist()
    assert mu0[-1] == mu0[-3] != mu0[-2]
    assert (row.settled, row.cycle_period, row.cycle_mu0_min, row.cycle_mu0_max) == (False, 2, *sorted(mu0[-2:]))
    assert result.episodes[["operator_utility", "mean_user_utility", "welfare", "regret"]].isna().all(axis=None)
    assert result.accounts.drop(columns="episode").isna().all(axis=None)
    words = " ".join(str(result).split())
    assert (
        f"Episode 1 ended in a cycle with a period of 2 slots, and μ0 from {min(mu0[-2:])} to {max(mu0[-2:])}." in words
    )
    assert "Registered:" not in words


@pytest.mark.parametrize(("activity", "ending"), [(0.1, "settled"), (0.9, "cut off"), (1, "cycle")])
def test_a_run_says_how_it_ended_and_its_folder_opens(activity, ending, tmp_path):
    result = tv.run(HERD.replace({"users.activity": activity}))
    assert f" {ending} " in next(line for line in str(result).splitlines() if line.lstrip().startswith("1 "))
    stored = tv.read_results(result.save(tmp_path / "out"))
    for name, table in (("episodes", result.episodes), ("accounts", result.accounts), ("prices", result.price_table)):
        pd.testing.assert_frame_equal(stored[name], table)


class Trying(tv.SecondaryUser):
    """Best responds, but by switching and going back if that was no better."""

    def step(self):
        before = self.utility(self.scheme)
        self.switch()
        if self.utility(self.scheme) <= before:
            self.switch()


class Tiring(tv.SecondaryUser):
    """Comes back to the same state many times, and then gives up."""

    def wants_to_switch(self):
        return self.model.slot < 30 and super().wants_to_switch()


def test_a_class_of_ones_own_sees_its_own_move_and_nobody_elses():
    market = HERD.replace({"users.activity": 0.3})
    assert_same_rows(run_mesa(market, 1, user=Trying), run_fast(market, 1))


def test_a_class_of_ones_own_is_in_a_cycle_only_if_that_lasts():
    (ours,), (papers,) = run_mesa(HERD, 1, user=Trying), run_fast(HERD, 1)
    assert (ours.slots, *ours[-3:]) == (100, *papers[-3:])
    (tired,) = run_mesa(HERD, 1, user=Tiring)
    assert (tired.settled, tired.slots, tired.cycle_period) == (True, 30, 0)


def test_noisy_users_keep_the_figures_of_their_last_slot():
    (row,) = run_mesa(HERD.replace({"users.activity": 0.1, "users.rule": "logit", "users.max_rounds": 3}), 1)
    assert (row.settled, row.slots) == (False, 30)
    assert np.isfinite(row.operator_utility)


def test_a_copy_of_a_model_goes_on_alike():
    model = tv.SpectrumMarket(HERD.replace({"users.activity": 0.1}))
    for _ in range(13):
        model.step()
    assert_same_rows([deepcopy(model).run_episode()], [model.run_episode()])


def test_each_user_acts_with_its_chance_whatever_the_others_do():
    episode = tv.SpectrumMarket(HERD.replace({"users.activity": 0.3, "users.total": 3})).database.episode
    seen = Counter(tuple(actors) for actors in islice(episode.turns(), 10_000))
    assert len(seen) == 8
    for actors, times in seen.items():
        expected = 10_000 * 0.3 ** len(actors) * 0.7 ** (3 - len(actors))
        assert times == pytest.approx(expected, abs=4 * sqrt(expected))


def test_a_shuffled_round_has_each_user_once_in_a_new_order():
    episode = tv.SpectrumMarket("crowded", **{"users.order": "shuffled"}).database.episode
    rounds = np.reshape(list(islice(episode.turns(), 300)), (3, 100))
    assert (np.sort(rounds) == np.arange(100)).all()
    assert len({*map(tuple, rounds), tuple(range(100))}) == 4


@pytest.mark.parametrize(("start", "share"), [(0, 0), ("80%", 0.8), (1, 1)])
def test_users_start_registered_with_the_given_chance(start, share):
    model = tv.SpectrumMarket("crowded", **{"users.start": start, "users.total": 4000})
    assert model.mu0 / 4000 == pytest.approx(share, abs=4 * sqrt(share * (1 - share) / 4000))


def test_a_chance_of_one_half_is_the_coin_flip():
    assert_same_rows(run_fast(tv.load_scenario("crowded").replace({"users.start": 0.5}), 2), run_fast("crowded", 2))


@pytest.mark.parametrize(
    ("key", "value"),
    [*(("users.activity", a) for a in (0, 1e-9, 1.5, "often")), ("users.start", 2), ("users.start", "x")],
)
def test_a_bad_chance_is_refused(key, value):
    with pytest.raises(tv.InputError, match=f"{key}: must be"):
        HERD.replace({key: value})


def test_simulate_posts_an_offer_at_which_the_users_settle():
    market = HERD.replace({"operator.policy": "simulate", "operator.opening": None, "users.start": 0})
    (row,) = run_fast(market, 1)
    assert row.settled
    assert row.operator_utility == pytest.approx(row.forecast_utility)
