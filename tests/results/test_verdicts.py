"""Each verdict and caution of `tune`, on synthetic rows and without a search."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import tvws_abm as tv
from tvws_abm.results.goal import Goal, Requirement
from tvws_abm.results.judged import OFFERS
from tvws_abm.results.market import StudySetting
from tvws_abm.results.recommendation import Findings, Headroom
from tvws_abm.results.tuning import Tuned

PRICES = {
    "tuned": {"reserved": 12, "fee": 20, "cutoff": 4},
    "paper": {"reserved": 24, "fee": 50, "cutoff": 5},
    "plans_only": {"reserved": 0, "fee": 0, "cutoff": 5},
}
SITES = pd.DataFrame({"type": [9, 5, 2], "count": [2, 4, 6], "region": ["town", "town", "rural"], "mast": [1, 2, 3]})
MARKET = tv.Scenario(
    {
        "episodes": 1,
        "market": {"bandwidth": 36, "reservation_cost": 1, "reservation_exponent": 1, "query_cost": 0.01},
        "users": {"file": SITES, "attributes": ["region", "mast"], "type_error": 0.1, "start": "unregistered"},
        "operator.fee.step": 1,
    }
)
NOT_FOUND = "the search did not find the best offer, so use that one."
NOISE = np.tile([-1, 1], 10)
PROFIT = Goal("operator_utility")


def example(fee=40, reserved=12, cutoff=4, market=MARKET, **own):
    """Both users of type 9 register at a fee of 40, and the four of type 5 buy 2.4 MHz for 9.6."""
    prices = {"reserved": reserved, "fee": fee, "cutoff": cutoff}
    return tv.run(market.replace({"operator.prices": prices, "users.type_error": 0}), **own)


def tuned(
    goal=PROFIT, scenario=MARKET, prices=PRICES, vary=(), reporters=(), findings=None, own=None, holding=(), **columns
):
    """Each of `columns` has values for the three offers: one for all runs, one for each, or runs × episodes."""
    usual = {"operator_utility": (100, 90, 80), "welfare": (9, 9, 9), "mean_user_utility": (1, 1, 1), "mu0": (2, 1, 0)}
    usual |= {"mu1": (10, 11, 12), "buyers": (4, 6, 6), "settled": (True, True, True)}
    columns = usual | columns
    shape = np.broadcast_shapes((1, 1), *(np.shape(np.transpose(v)) for values in columns.values() for v in values))
    shape = (shape[0], shape[1] if shape[1] > 1 else 20)
    episode, run = np.indices(shape).reshape(2, -1) + 1
    runs = pd.concat(
        pd.DataFrame({"offer": offer, "run": run, "episode": episode}).assign(
            **{name: np.broadcast_to(np.transpose(values[at]), shape).ravel() for name, values in columns.items()}
        )
        for at, offer in enumerate(OFFERS)
    ).reset_index(drop=True)
    fees = pd.DataFrame({"offer": "tuned", "fee": [10, 20, 21, 22, 30], "goal_mean": [5, 1, 2, 3, 4]})
    fees["holds"] = fees["fee"].isin(holding)
    found = Findings(None, None, 500, 100, False, None)._replace(**findings or {})
    facts = {"vary": list(vary), "reporters": list(reporters), "user": None, "mechanism": None} | (own or {})
    return Tuned(scenario, runs, fees, prices, goal, StudySetting("", []), found, facts)


def report(*arguments, **keywords):
    return " ".join(str(tuned(*arguments, **keywords)).split())


def interval(gains):
    low, high = stats.ttest_1samp(gains, 0).confidence_interval()
    return f"(95% interval {low:.2f} to {high:.2f})"


@pytest.mark.parametrize(
    ("ours", "verdict"),
    [
        (100, "The tuned offer's mean is 10.00 above the paper's in each of these markets, which is more than chance."),
        (90, "It does just as well as the paper's in every market."),
        (85, f"The tuned offer's mean is 5.00 below the paper's in each of these markets: {NOT_FOUND}"),
        (95 + 5 * NOISE, f"5.00 above the paper's {interval(5 + 5 * NOISE)}, which is more than chance."),
        (92 + 5 * NOISE, f"2.00 above the paper's {interval(2 + 5 * NOISE)}, which may be chance."),
        (88 + 5 * NOISE, f"2.00 below the paper's {interval(2 + 5 * NOISE)}, which may be chance."),
        (85 + 5 * NOISE, f"5.00 below the paper's {interval(5 + 5 * NOISE)}: {NOT_FOUND}"),
    ],
)
def test_a_difference_is_told_from_chance(ours, verdict):
    assert verdict in report(operator_utility=(ours, 90, 0))


def test_less_is_better_for_a_goal_that_is_minimized():
    said = report(Goal("regret", minimize=True), regret=(5 + NOISE, 9, 1))
    assert "Recommended, for the lowest mean regret:" in said
    assert f"4.00 below the paper's {interval(4 + NOISE)}, which is more than chance." in said
    assert f"4.00 above the best for plans only {interval(4 + NOISE)}: {NOT_FOUND}" in said


def test_an_offer_that_is_one_of_the_others_is_called_so():
    assert "The tuned offer is the paper's." in report(prices=PRICES | {"paper": PRICES["tuned"]})


def test_a_run_counts_with_its_mean_over_the_episodes():
    offers = tuned(operator_utility=([[10, 50]] * 20, 0, 0)).offers
    assert offers["mean"][0] == 30


def test_losses_are_the_operators_whatever_the_goal():
    offers = tuned(Goal("welfare"), welfare=(-1, 5, 5), operator_utility=(1, NOISE, -1)).offers
    assert offers["loss_share"].tolist() == [0, 0.5, 1]


@pytest.mark.parametrize(
    ("percentile", "runs", "verdict"),
    [
        (5, 199, "but these markets are too few to tell that from chance: that takes --runs 200."),
        (99, 500, "that takes --runs 1,000."),
        (0, 500, "an extreme has no interval."),
        (5, 200, "which is more than chance."),
    ],
)
def test_a_percentile_gets_a_verdict_only_from_enough_runs(percentile, runs, verdict):
    ours = np.random.default_rng(0).normal(100, 1, runs)
    assert verdict in report(Goal("operator_utility", percentile), operator_utility=(ours, 50, 50))


def test_the_interval_of_a_percentile_is_scipys():
    ours, theirs = np.random.default_rng(0).normal([[30], [20]], 5, (2, 400))
    expected = stats.bootstrap(
        (ours, theirs),
        lambda a, b, axis: np.percentile(a, 25, axis=axis) - np.percentile(b, 25, axis=axis),
        paired=True,
        method="percentile",
        random_state=1,
    ).confidence_interval
    said = report(Goal("operator_utility", 25), operator_utility=(ours, theirs, 0))
    low, high = said.partition("(95% interval ")[2].partition(")")[0].split(" to ")
    assert (float(low), float(high)) == pytest.approx(expected, abs=0.1)


BREAK_EVEN = Goal("welfare", requirements=(Requirement("operator_utility", True, 0),))


@pytest.mark.parametrize(
    ("profits", "verdict", "holds"),
    [
        (0, "operator_utility>=0 holds: the mean is 0.00 ± 0.00.", True),
        (5 + NOISE, "operator_utility>=0 holds: the mean is 5.00 ± 0.48.", True),
        (2 + 5 * NOISE, "holds: the mean is 2.00 ± 2.40, so that may be chance.", True),
        (-2 + 5 * NOISE, "does not hold: the mean is -2.00 ± 2.40, so that may be chance.", False),
        (-5 + NOISE, "operator_utility>=0 does not hold: the mean is -5.00 ± 0.48.", False),
    ],
)
def test_each_requirement_is_judged_in_the_fresh_markets(profits, verdict, holds):
    said = report(BREAK_EVEN, operator_utility=(profits, 1, 1))
    assert verdict in said
    is_chance = "chance" in verdict
    assert said.startswith("No offer was found that meets all requirements.") == (not holds and not is_chance)
    assert ("misses operator_utility>=0, but by no more than chance" in said) == (not holds and is_chance)
    assert ("Recommended" if holds or is_chance else "The nearest offer") in said


def test_no_offer_is_said_to_be_found_only_if_none_that_was_tried_meets_the_requirements():
    missing = {"operator_utility": (-5 + NOISE, 1, 1)}
    at_another_fee = report(BREAK_EVEN, holding=[21, 22], **missing)
    assert at_another_fee.startswith(
        "The tuned offer misses operator_utility>=0. This one meets all requirements in the fresh markets: "
        '--set "operator.prices={reserved: 12, fee: 22, cutoff: 4}"'
    )
    in_the_search = report(BREAK_EVEN, findings={"requirements": "met"}, **missing)
    assert in_the_search.startswith("The tuned offer met all requirements in the search's markets, but misses")
    assert "No offer" not in at_another_fee + in_the_search
    assert report(BREAK_EVEN, findings={"requirements": "missed"}, **missing).startswith("No offer was found")


def test_an_upper_bound_and_a_mean_that_is_a_digit_off():
    goal = Goal("welfare", requirements=(Requirement("mu0", False, 1.5), Requirement("share", True, 0.3)))
    table = tuned(goal, share=(0.1 + 0.7 - 0.5, 0.29, 1)).requirements
    assert table["holds"].tolist() == [False, True, True, False, True, True]


def test_a_better_offer_that_misses_a_requirement_is_not_recommended():
    said = report(BREAK_EVEN, welfare=(5, 9, 1), operator_utility=(1, -1, 1))
    assert "4.00 below the paper's in each of these markets. The other offer misses operator_utility>=0." in said
    assert NOT_FOUND not in said


def test_what_is_undefined_is_left_out_and_told():
    goal = Goal("theta", requirements=(Requirement("other", True, 0),))
    half = np.where(NOISE > 0, 7, np.nan)
    result = tuned(goal, reporters=["theta", "other"], theta=(half, 5, np.nan), other=(np.nan, 1, 1))
    said = " ".join(str(result).split())
    assert result.offers["mean"][0] == 7
    assert "left out of its figures: 50.0% for tuned, 100.0% for plans only." in said
    assert "cannot be compared with the best for plans only, since theta is undefined" in said
    assert "other>=0 does not hold: other is undefined in every market." in said


def test_the_offer_and_the_listed_market_in_words():
    said = report(findings={"example": example()})
    assert "Reserve 12 of the 36 MHz for registered users, at a fee of 20." in said
    assert "Sell plans at 4 for each MHz (the cutoff). A plan of 100 queries then costs 9.6 and gives 2.4 MHz." in said
    assert (
        "earns 102.4: 80.00 from 2 fees and 38.40 from 4 plans, less 12.00 for reserving and 4.00 for queries." in said
    )
    assert "region: rural 6 0 – 0 – 6 0.00 region: town 6 2 6.00 4 2.40 0 118.4 all 12 2 6.00 4 2.40 6 118.4" in said
    assert "mast" not in said


def test_other_kinds_of_offer_in_words():
    assert "Reserve nothing, and offer no registration." in report(prices=PRICES | {"tuned": PRICES["plans_only"]})
    assert "Sell no plans." in report(buyers=(0, 1, 1))
    assert "for all that it is worth to that user" in report(prices=PRICES | {"tuned": {"reserved": 6, "fee": 1}})
    assert "too large for `run`" in report()
    assert "earns 0.00: no sales." in report(findings={"example": example(reserved=0, cutoff=99)})
    assert "Episode 2 of one run" in report(findings={"example": example(market=MARKET.replace({"episodes": 2}))})


def test_with_a_mechanism_the_report_says_what_registered_users_really_pay():
    class Surcharge(tv.Mechanism):
        def price(self, user, scheme):
            base = super().price(user, scheme)
            return base + user.theta if scheme is tv.Scheme.REGISTERED else base

    run = example(fee=20, cutoff=99, mechanism=Surcharge())  # only the two users of type 9 register
    assert "at a fee of 20. Under your mechanism, they then pay 29." in report(findings={"example": run})
    assert "Under your mechanism" not in report(findings={"example": example(fee=20)})


def test_free_registration_is_not_called_a_fee():
    assert "nothing from 10 who register for free and" in report(findings={"example": example(0, cutoff=7)})


def test_a_cutoff_at_which_nobody_bought_is_told_from_no_plans():
    assert "the paper's 24 50 5 (none sold)" in report(buyers=(4, 0, 6))
    above_all = PRICES | {"paper": {"reserved": 24, "fee": 50, "cutoff": 100}}
    assert "the paper's 24 50 no plans" in report(prices=above_all, buyers=(4, 0, 6))


def test_the_advice_for_posting_names_the_code_that_must_be_given_again():
    assert "Give --user and --mechanism again" in report(own={"user": {"Keen": 1}, "mechanism": "Surcharge"})
    assert "Give --mechanism again" in report(own={"mechanism": "Surcharge"})
    assert "again" not in report()


def test_rare_values_of_an_attribute_share_a_row_and_names_make_none():
    sites = pd.DataFrame({"type": 5, "count": range(1, 13), "region": list("abcdefghijkl")})
    many = MARKET.replace({"users.file": sites, "users.attributes": ["region"]})
    assert "region: l 12 0 – 12 0.3077 0 14.77 region: 5 others 15" in report(
        findings={"example": example(999, market=many)}
    )
    single = many.replace({"users.file": sites.assign(count=1)})
    assert "region:" not in report(findings={"example": example(market=single)})


@pytest.mark.parametrize(
    ("headroom", "words"),
    [
        (
            Headroom(20, 100, 20, 21, -8),
            "the next one, 21, lowers the mean profit from 100.0 to -8.00.",
        ),
        (
            Headroom(20, 100, 26, 27, 70),
            "every fee up to 26 earns a mean profit of at least 100.0. A fee of 27 earns 70.00.",
        ),
        (Headroom(20, 100, 120), "up to 120 earns a mean profit of at least 100.0. Higher ones were not tried."),
    ],
)
def test_the_room_above_the_fee(headroom, words):
    assert words in report(findings={"headroom": headroom})


KEEN = type("Keen", (tv.SecondaryUser,), {"utility": lambda self, scheme: 1 - scheme if self.theta == 9 else scheme})
CERTAIN = MARKET.replace({"users.type_error": 0})
COUNTING = {"non_buyers_share_band": True}
FREE = PRICES | {"tuned": {"reserved": 12, "fee": 0}}
# For each caution: words that it has whatever its figures, its sentence, and a report that must give it.
CAUTIONS = [
    ("--minimize", "give --minimize regret", lambda: report(Goal("regret"), regret=(5, 1, 1))),
    (
        "The operator loses",
        'loses 4.00 on average. To rule that out, add --require "operator_utility>=0"',
        lambda: report(Goal("welfare"), operator_utility=(-4, 1, 1)),
    ),
    ("taken as exact", "The valuations were taken as exact", lambda: report(scenario=CERTAIN)),
    (
        "One user pays",
        "One user pays all of the takings",
        lambda: report(findings={"example": example(100, cutoff=99)}),
    ),
    (
        "One user pays",
        f"One user pays {90 / (90 + 5 * 4 * 24 / 11):.0%} of the takings",
        lambda: report(findings={"example": example(90)}),
    ),
    (
        "users who lose money",
        "together they pay 12.00 more in fees",
        lambda: report(findings={"example": example(60, user=KEEN)}),
    ),
    (
        "at a loss",
        "Registration runs at a loss of 12.00. It draws users off the shared band. To rule it out, set a lowest fee: "
        "--set operator.fee.min=6",
        lambda: report(prices=FREE, findings={"example": example(0, cutoff=7)}),
    ),
    (
        "short of the cost",
        "The fees fall 12.00 short of the cost of reserving, so plans must cover that.",
        lambda: report(Goal("welfare"), findings={"example": example(0, cutoff=7)}),
    ),
    ("a requirement fails", "At a fee of 22, a requirement fails.", lambda: report(BREAK_EVEN, holding=[20, 21])),
    (
        "cost nothing",
        "meets them anyway, so they cost nothing.",
        lambda: report(BREAK_EVEN, findings={"requirements": "met anyway"}),
    ),
    (
        "buy nothing",
        "where the model counts even those who buy nothing",
        lambda: report(findings=COUNTING | {"example": example(0, cutoff=7)}),
    ),
    (
        "market.sharing",
        "with market.sharing: buyers, the best offer may be another.",
        lambda: report(findings=COUNTING),
    ),
    (
        "would earn",
        "with market.sharing: buyers, plans only would earn 95.00.",
        lambda: report(findings=COUNTING | {"plans_among_buyers": 95}),
    ),
    (
        "than the tuned offer does",
        "would earn 150.0, which is more than the tuned offer does here.",
        lambda: report(findings=COUNTING | {"plans_among_buyers": 150}),
    ),
    (
        "operator.fee.max",
        "The fee is the highest that operator.fee.max allows.",
        lambda: report(findings={"highest_fee": 20, "headroom": Headroom(20, 100, 26, 27, 70)}),
    ),
    (
        "cutoff is the highest",
        "The cutoff is the highest that the search tries",
        lambda: report(findings={"highest_cutoff": 4}),
    ),
    ("cut off", "25.0% of its episodes were cut off", lambda: report(settled=(np.arange(20) >= 5, True, True))),
]


@pytest.mark.parametrize(("words", "sentence", "cautious"), CAUTIONS)
def test_a_caution_is_given_where_it_applies_and_not_elsewhere(words, sentence, cautious):
    said = cautious()
    assert words in said
    assert sentence in said
    assert words not in report(findings={"example": example()})


def test_what_needs_no_caution_gets_none():
    assert "taken as exact" not in report(scenario=CERTAIN, vary=["users.demand from 0.9 to 1.1"])
    assert "market.sharing" not in report(findings=COUNTING, buyers=(10, 11, 12))
    assert "market.sharing" not in report(findings=COUNTING | {"plans_among_buyers": 81})
    assert "may earn more" not in report(findings={"highest_fee": 20, "headroom": Headroom(20, 100, 20, 21, -8)})
    assert "--minimize" not in report(Goal("regret", minimize=True), regret=(5, 9, 9))


@pytest.mark.parametrize(("cutoff", "is_cautious"), [(4, True), (4.2, False)])
def test_one_payer_gets_a_caution_from_half_of_the_takings(cutoff, is_cautious):
    # One user pays a fee of 50. The other two buy 6 MHz each, at the cutoff.
    trio = MARKET.replace({"users.file": SITES[:2].assign(type=[9, 4.2], count=[1, 2]), "market.bandwidth": 24})
    run = example(50, cutoff=cutoff, market=trio)
    assert sorted(run.users["paid"]) == pytest.approx([6 * cutoff, 6 * cutoff, 50])
    assert ("One user pays" in report(findings={"example": run})) == is_cautious


def test_the_listed_market_is_told_as_it_stands_in_its_last_episode():
    poorer = MARKET.replace({"episodes": 2, "events": [{"episode": 2, "set": {"users.demand": 0.5}}]})
    run = example(market=poorer)
    first, last = run.episodes.itertuples()
    assert first.mu0 != last.mu0
    said = report(findings={"example": run})
    assert f"all 12 {last.mu0} " in said
