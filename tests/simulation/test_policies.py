import gc
from fractions import Fraction
from statistics import fmean

import pytest

import tvws_abm as tv
from tests.engines import run_fast, run_mesa
from tests.markets import DISTRIBUTIONS
from tvws_abm import InputError, MarketView, Offer, Policy, SpectrumMarket, load_scenario
from tvws_abm.devices.own_values import NamedValues
from tvws_abm.simulation.policies.interface import Sales
from tvws_abm.simulation.policies.learner import Learn
from tvws_abm.theory.market import Market
from tvws_abm.theory.search import Grid, PricingProblem


def learning(counts, **changes):
    return load_scenario("learning").replace({"users.counts": counts, **changes})


def share_of_informed(rows):
    return fmean(row.operator_utility for row in rows) / fmean(row.informed_utility for row in rows)


@pytest.mark.parametrize("counts", [*DISTRIBUTIONS.values(), (30, 5, 40, 2, 20, 3, 0, 0, 0, 0)])
def test_the_learner_comes_close_to_an_informed_operator(counts):
    assert share_of_informed(run_fast(learning(counts), 0)[14:]) >= 0.97


@pytest.mark.parametrize(("before", "after"), [(3, 2), (2, 3)])
def test_the_learner_notices_that_the_market_has_moved(before, after):
    events = [{"episode": 21, "set": {"users.counts": DISTRIBUTIONS[after]}}]
    assert share_of_informed(run_fast(learning(DISTRIBUTIONS[before], episodes=50, events=events), 0)[35:]) >= 0.95


def test_the_learner_finds_a_change_that_its_current_sales_cannot_show():
    # The 40 users of type 10 buy as before; all the others move from type 1 to type 8.
    events = [{"episode": 15, "set": {"users.counts": [0] * 7 + [60, 0, 40]}}]
    rows = run_fast(learning([60] + [0] * 8 + [40], episodes=100, events=events), 0)
    assert share_of_informed(rows[15:25]) < 0.8
    assert share_of_informed(rows[80:]) > 0.95


def test_the_learner_works_with_fixed_users():
    rows = run_fast(learning(DISTRIBUTIONS[3], users={"behavior": "fixed", "total": 1000}), 0)
    assert share_of_informed(rows[14:]) >= 0.97 > share_of_informed(rows[:1])


def test_the_learner_starts_from_its_prior():
    flat, right = (
        run_fast(learning(DISTRIBUTIONS[4], operator={"prior": prior}), 0)[0] for prior in (None, DISTRIBUTIONS[4])
    )
    # Distr. 1's prices and menu.
    assert flat.reserved == 30
    assert flat.fee == 298
    assert flat.buyers == 49
    assert right.reserved == 24
    assert right.fee == 238
    assert right.regret == 0


def test_a_type_that_the_prior_rules_out_is_still_found():
    assert (
        share_of_informed(run_fast(learning(DISTRIBUTIONS[2], operator={"prior": [1] * 5 + [0] * 5}), 0)[14:]) >= 0.97
    )


def views_shown_to_the_learner(scenario):
    views = []

    class Watched(Learn):
        def offer(self, view):
            views.append(view)
            return super().offer(view)

    SpectrumMarket(scenario, policy=Watched()).run_model()
    return views


def test_nothing_reachable_from_the_learners_view_holds_the_true_types():
    counts = (1019, 1017, 1015, 1013, 1011, 1009, 1007, 1005, 1003, 1001)
    allowed = (
        MarketView,
        NamedValues,
        Sales,
        PricingProblem,
        Market,
        Grid,
        Fraction,
        tuple,
        list,
        dict,
        str,
        int,
        float,
        type(None),
    )
    pending = views_shown_to_the_learner(learning(counts, episodes=2))
    while pending:
        found = pending.pop()
        assert isinstance(found, allowed)
        assert found not in counts
        pending += [inner for inner in gc.get_referents(found) if not isinstance(inner, type)]


def test_two_markets_with_the_same_sales_look_the_same_to_the_learner():
    # They differ only below type 6, the first cutoff.
    one, other = (
        views_shown_to_the_learner(learning(low + [10] * 5, episodes=2)) for low in ([50, 0, 0, 0, 0], [0, 0, 0, 0, 50])
    )
    assert one == other


def test_the_view_shows_the_market_as_it_now_is_and_the_sales_so_far():
    events = [{"episode": 2, "set": {"market.bandwidth": 48, "operator.fee.max": 90}}]
    _, view = views_shown_to_the_learner(learning(DISTRIBUTIONS[3], episodes=2, events=events))
    assert view.episode == 2
    assert view.users == 100
    assert view.bandwidth == 48
    assert view.channel_width == 6
    assert view.fee_range == (0, 90)
    assert view.types == tuple(range(1, 11))
    assert view.shares == (1,) * 10
    assert [sales[:6] for sales in view.history] == [(100, 30, 298, 6, 1, 24)]


class Answers(Policy):
    def __init__(self, answer):
        self.answer = answer

    def offer(self, view):
        return self.answer


def test_a_users_policy_runs_in_both_engines_and_is_held_to_the_market():
    scenario, policy = load_scenario("distr4"), Answers(Offer(33.3, 10**4, cutoff=9))
    rows = run_fast(scenario, 0, policy)
    assert rows == run_mesa(scenario, 0, policy)
    assert [(row.reserved, row.fee) for row in rows] == [(30, 200), (30, 600), (30, 600)]
    assert rows[-1].buyers == 8


@pytest.mark.parametrize(
    ("answer", "message"),
    [
        ((30, 200), "must return an Offer"),
        (Offer(30, float("nan")), "finite"),
        (Offer(-6, 1), "at least 0"),
        (Offer(30, 1, shares=[1, 2]), "one for each type"),
        (Offer(30, 1, shares=[0] * 10), "above 0"),
        (Offer(30, 1, cutoff=0), "must be a θ above 0"),
    ],
)
def test_a_wrong_offer_is_explained(answer, message):
    with pytest.raises(InputError, match=message):
        run_fast(load_scenario("distr4"), 0, Answers(answer))


def test_each_run_has_its_own_copy_of_the_policy_and_its_own_draws():
    class Rising(Policy):
        fee = 0

        def offer(self, view):
            self.fee += 1
            return Offer(6, self.fee + view.rng.random())

    policy = Rising()
    first, again, other = ([row.fee for row in run_fast("learning", seed, policy)[:3]] for seed in (1, 1, 2))
    assert first == again
    assert first != other
    assert list(map(int, other)) == [1, 2, 3]
    assert len({fee % 1 for fee in first}) == 3


@pytest.mark.parametrize("informed", [False, True])
def test_the_report_blames_a_wrong_belief_and_not_the_contract(informed):
    policy = type("Flat", (tv.Policy,), {"informed": informed, "offer": lambda self, view: tv.Offer(24, 238)})()
    for result in (tv.run("distr4", policy=policy), tv.batch("distr4", 1, policy=policy)):
        report = " ".join(str(result).split())
        assert ("informed = True" in report) == (not informed)
        assert "optimal contract" not in report


def test_an_informed_policy_may_still_design_for_other_shares():
    shares = [0] * 9 + [1]
    policy = type("Bold", (tv.Policy,), {"informed": True, "offer": lambda self, view: tv.Offer(24, 238, shares)})()
    assert tv.run("distr4", policy=policy).types["believed"].tolist() == ([0] * 9 + [100]) * 3


def test_bad_prices_are_refused_even_if_the_opening_overrules_them():
    policy = type("Bad", (tv.Policy,), {"offer": lambda self, view: tv.Offer(6, float("nan"))})()
    with pytest.raises(InputError, match="prices must be finite"):
        tv.run("convergence", policy=policy)
