"""Playing one episode at a time, and what a class learns of arrivals and departures."""

import copy
from collections import Counter

import networkx as nx
import pandas as pd
import pytest

import tvws_abm as tv

SMALL = tv.load_scenario("crowded").replace({"users.total": 30, "episodes": 3})
CLOSED = {"operator.opening": {"reserved": 0, "fee": 0}}
NOBODY_MOVES = {"users.start": "unregistered", "operator.opening": {"reserved": 6, "fee": 1000}}
MARKETS = {
    "usual": {},
    "nothing reserved": CLOSED,
    "over at slot 0": NOBODY_MOVES,
    "one episode, over at slot 0": NOBODY_MOVES | {"episodes": 1},
    "learner": {"operator.policy": "learn", "turnover.leave": 0.3, "users.order": "random"},
    "posted": {"operator.prices": {"reserved": 54, "fee": 3, "cutoff": 2.5}, "users.type_error": 0.1},
    "complete": CLOSED | {"information": "complete"},
    "fixed": CLOSED | {"users.behavior": "fixed"},
    "noisy": CLOSED | {"users.rule": "logit", "users.max_rounds": 3},
}
OFFERS = [tv.Offer(24, 10), tv.Offer(0, 0), tv.Offer(12, 5.5)]


def posted(market, offers):
    events = [
        {"episode": episode, "set": {"operator.prices": {"reserved": o.reserved, "fee": o.fee, "cutoff": o.cutoff}}}
        for episode, o in enumerate(offers, 1)
    ]
    return market.replace({"events": events})


def assert_same_tables(one, other):
    for name in ("episodes", "slots", "users", "types"):
        pd.testing.assert_frame_equal(getattr(one, name), getattr(other, name))


@pytest.mark.parametrize("first", range(2))
@pytest.mark.parametrize("name", MARKETS)
def test_the_tables_are_those_of_a_run_with_these_prices_posted(name, first):
    market = SMALL.replace(MARKETS[name])
    offers = (OFFERS[first:] + OFFERS[:first])[: market.spec.episodes]
    reporters = {"model_reporters": {"fee": lambda model: model.operator.fee}, "agent_reporters": {"is": "scheme"}}
    model, expected = (tv.SpectrumMarket(each, **reporters) for each in (market, posted(market, offers)))
    agents, collector = list(model.agents), model.datacollector
    expected.run_model()
    assert model.run_episode(offers[0]) == expected.rows[0]
    assert list(model.agents) == agents
    assert [model.run_episode(offer) for offer in offers[1:]] == expected.rows[1:]
    assert_same_tables(model.result(), expected.result())
    assert model.steps == expected.steps
    assert not model.running
    assert model.operator.history == expected.operator.history
    for table in ("get_model_vars_dataframe", "get_agent_vars_dataframe"):
        pd.testing.assert_frame_equal(getattr(collector, table)(), getattr(expected.datacollector, table)())


@pytest.mark.parametrize("name", MARKETS)
def test_without_offers_each_call_plays_the_next_episode_of_the_run(name):
    model = tv.SpectrumMarket(market := SMALL.replace(MARKETS[name]))
    rows = [model.run_episode() for _ in range(market.spec.episodes)]
    pd.testing.assert_frame_equal(pd.DataFrame(rows), tv.run(market).episodes)
    with pytest.raises(tv.RunError, match=r"was the scenario's last.*episodes=1000"):
        model.run_episode(OFFERS[0])


@pytest.mark.parametrize("opening", [{}, CLOSED])
def test_a_scheme_that_a_user_chooses_as_it_is_made_outlasts_the_repricing(opening):
    class Decided(tv.SecondaryUser):
        def __init__(self, *args):
            super().__init__(*args)
            self.scheme = tv.Scheme.REGISTERED if self.theta > 8 else tv.Scheme.UNREGISTERED

    market = SMALL.replace(opening | {"episodes": 1})
    model = tv.SpectrumMarket(market, user=Decided)
    model.run_episode(OFFERS[0])
    assert_same_tables(model.result(), tv.run(posted(market, OFFERS[:1]), user=Decided))


def test_what_was_changed_by_hand_stays():
    model = tv.SpectrumMarket(SMALL.replace(CLOSED))
    for user in model.users:
        user.min_gain = 4
    expected = tv.run(posted(SMALL, OFFERS).replace({"users.min_gain": 4})).episodes
    assert model.run_episode(OFFERS[0]).mu0 == expected["mu0"][0]
    assert expected["mu0"][0] != tv.run(posted(SMALL, OFFERS)).episodes["mu0"][0]


class Counting(tv.Policy):
    def __init__(self):
        self.asked = []

    def offer(self, view):
        self.asked.append((view.episode, [sales.fee for sales in view.history]))
        return tv.Offer(6, 1, cutoff=7)


def test_the_policy_is_asked_once_for_each_episode_and_sees_the_sales():
    model = tv.SpectrumMarket(SMALL.replace(CLOSED), policy=Counting())
    assert [model.run_episode(offer).fee for offer in (OFFERS[0], None, OFFERS[2])] == [10, 1, 5.5]
    assert model.operator.policy.asked == [(1, []), (2, [10]), (3, [10, 1])]


def test_run_hands_back_the_policy_as_the_run_left_it(tmp_path):
    result = tv.run(SMALL, policy=(given := Counting()))
    assert [episode for episode, _ in result.policy.asked] == [1, 2, 3]
    assert given.asked == []
    assert tv.read_results(result.save(tmp_path))["manifest"]["policy"] == "Counting"


def test_a_result_says_that_its_scenario_alone_does_not_repeat_it(tmp_path):
    model = tv.SpectrumMarket(SMALL)
    model.run_episode()
    assert "run_episode" not in str(model.result())
    model.run_episode(OFFERS[0])
    assert "run_episode priced 1 episode," in str(model.result())
    assert tv.read_results(model.result().save(tmp_path))["manifest"]["offers_given"] == [2]
    with pytest.raises(tv.InputError, match=r"was made with offers given to run_episode.*--policy none"):
        tv.run(tmp_path)
    assert tv.run(tmp_path, policy="none").episodes.equals(tv.run(SMALL).episodes[:2])


@pytest.mark.parametrize(
    ("offer", "cutoff"),
    [(tv.Offer(24, 10), 7), (tv.Offer(24, 10, cutoff=4.2), 5), (tv.Offer(24, 10, [0, 0, 1] + [0] * 7), 3)],
)
def test_an_offer_has_the_policys_menu_unless_it_has_its_own(offer, cutoff):
    model = tv.SpectrumMarket(SMALL.replace(MARKETS["posted"] | {"users.type_error": 0}), policy=Counting())
    model.run_episode(offer)
    model.run_episode(offer)
    assert [sales.cutoff for sales in model.operator.history] == [cutoff, cutoff]


def test_an_offer_is_held_to_the_grid():
    model = tv.SpectrumMarket(SMALL, **{"operator.fee.max": 50})
    assert [model.run_episode(offer)[1:3] for offer in (tv.Offer(29, 80), tv.Offer(999, 1))] == [(24, 50), (60, 1)]


@pytest.mark.parametrize("wrong", [(24, 10), tv.Offer(24, -1), tv.Offer(24, 1, [1]), tv.Offer(24, 1, cutoff=0)])
def test_a_wrong_offer_is_refused_and_the_model_goes_on(wrong):
    model = tv.SpectrumMarket(SMALL, policy=Counting())
    for _ in range(3):
        with pytest.raises(tv.InputError, match=r"^offer: "):
            model.run_episode(wrong)
        model.run_episode()
    assert_same_tables(model.result(), tv.run(SMALL, policy=Counting()))


def test_an_episode_under_way_keeps_its_prices():
    model = tv.SpectrumMarket(SMALL)
    model.step()
    with pytest.raises(tv.RunError, match=r"Episode 1 is under way.*Finish it with run_episode\(\)"):
        model.run_episode(OFFERS[0])
    assert model.run_episode().episode == 1
    assert copy.deepcopy(model).run_episode(OFFERS[2]) == model.run_episode(OFFERS[2])


class Networked(tv.SecondaryUser):
    """It links to three of those who are there as it arrives."""

    def __init__(self, *args):
        super().__init__(*args)
        model, self.first_theta = self.model, self.theta
        graph = vars(model).setdefault("graph", nx.Graph())
        assert set(model.users) == set(graph)
        graph.add_node(self)
        graph.add_edges_from((self, other) for other in self.random.sample(model.users, min(3, len(model.users))))

    def remove(self):
        assert self not in self.model.users
        assert self.theta == self.first_theta
        self.model.graph.remove_node(self)
        super().remove()


def test_a_network_survives_turnover_and_new_types():
    events = [{"episode": 3, "set": {"users.types": [0.5, 9], "users.counts": [10, 10]}}]
    market = SMALL.replace({"episodes": 5, "turnover.leave": 0.3, "events": events})
    model, seen = tv.SpectrumMarket(market, user=Networked), Counter()
    for _ in range(5):
        row = model.run_episode()
        assert set(model.graph) == set(model.users)
        assert set(model.graph) == set(model.agents) - {model.operator}
        assert len(model.graph) == row.users
        assert model.graph.number_of_edges() > 0
        seen.update(model.users)
    assert len(seen) > 60


def test_an_offer_from_outside_is_the_same_whatever_types_are_drawn():
    market = tv.Scenario({"episodes": 1, "users": {"types": [2, 9], "counts": [5, 3], "type_error": 0.2}})
    highest = 9 * 60
    models = (tv.SpectrumMarket(market, seed=seed) for seed in range(8))
    assert {model.run_episode(tv.Offer(12, highest)).fee for model in models} == {highest}


def test_an_offer_is_held_to_the_band_of_its_own_episode():
    events = [{"episode": 2, "set": {"market.bandwidth": 90}}, {"episode": 3, "set": {"market.bandwidth": 30}}]
    model = tv.SpectrumMarket(SMALL.replace({"events": events}))
    assert [model.run_episode(tv.Offer(72, 5)).reserved for _ in range(3)] == [60, 72, 30]
