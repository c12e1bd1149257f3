"""The records of the judge, from synthetic runs and without a search."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import tvws_abm as tv
from tests.tunings import (
    BREAK_EVEN,
    BY_REGION,
    MARKET,
    NOISE,
    OFFERS,
    SITES,
    cautions,
    example,
    judged,
    lead,
    service_with,
    text,
    with_code,
    words,
)
from tvws_abm.market.deals import ServedShare
from tvws_abm.offers.goal import PROFIT, Goal, Requirement
from tvws_abm.results.market import InputWarning, StudySetting
from tvws_abm.scenario.prices import GroupPrice, PostedOffer, PriceList
from tvws_abm.studies.tune.cautions import WORDS
from tvws_abm.studies.tune.findings import Headroom


def verdicts(*arguments, **keywords):
    return judged(*arguments, **keywords).judgment.findings.verdicts


@pytest.mark.parametrize(("gain", "verdict"), [(5, "better"), (2, "chance"), (-2, "chance"), (-5, "worse")])
@pytest.mark.parametrize("minimize", [False, True])
def test_a_difference_is_told_from_chance_by_students_interval(gain, verdict, minimize):
    gains = (-gain if minimize else gain) + 5 * NOISE
    goal = Goal("regret", minimize=minimize)
    comparison = verdicts(goal, not_allowed=OFFERS, regret=(90 + gains, 90, 90)).comparisons["paper"]
    assert comparison.verdict == verdict
    assert comparison.goal[:3] == pytest.approx((gains.mean(), *stats.ttest_1samp(gains, 0).confidence_interval()))


@pytest.mark.parametrize(
    ("percentile", "runs", "verdict", "needed"),
    [(5, 199, "too few", 200), (99, 500, "too few", 1000), (0, 500, "too few", np.inf), (5, 200, "better", 200)],
)
def test_a_percentile_gets_a_verdict_only_from_enough_runs(percentile, runs, verdict, needed):
    ours = np.random.default_rng(0).normal(100, 1, runs)
    comparison = verdicts(Goal("operator_utility", percentile), operator_utility=(ours, 50, 50)).comparisons["paper"]
    assert (comparison.verdict, comparison.runs_needed) == (verdict, needed)


def test_the_interval_of_a_percentile_is_that_of_resampling_the_markets():
    rng = np.random.default_rng(0)
    ours, theirs = rng.normal([[30], [20]], 5, (2, 400))
    drawn = rng.integers(400, size=(4000, 400))
    gains = np.sort(ours[drawn])[:, 99] - np.sort(theirs[drawn])[:, 99]
    gap = verdicts(Goal("operator_utility", 25), operator_utility=(ours, theirs, 0)).comparisons["paper"].goal
    assert (gap.low, gap.high) == pytest.approx(np.percentile(gains, [2.5, 97.5]), abs=0.15)


def test_a_list_with_one_price_for_all_is_that_single_offer():
    alike = PostedOffer(24, 50, 5, PriceList("region", (GroupPrice("rural", 50, None), GroupPrice("town", 50, 5))))
    assert verdicts(offers=OFFERS | {"tuned": alike}).comparisons["paper"].verdict == "same offer"


def test_a_bad_market_is_one_of_the_runs_and_takes_twenty_of_them():
    profits = np.array([-30, -20, -10] + [400] * 47)
    spread = verdicts(operator_utility=(profits, 0, 0)).outcomes["tuned"].profit
    assert (spread.in_a_bad_market, spread.below_zero) == (-10, 0.06)
    assert np.isnan(verdicts(operator_utility=(profits[:19], 0, 0)).outcomes["tuned"].profit.in_a_bad_market)
    less = verdicts(Goal("regret", minimize=True), regret=(np.arange(100), 99, 99))
    assert less.outcomes["tuned"].goal.in_a_bad_market == 94


def test_a_run_counts_with_its_mean_over_the_episodes():
    assert judged(operator_utility=([[10, 50]] * 20, 0, 0)).offers["mean"][0] == 30


def test_losses_are_the_operators_whatever_the_goal():
    offers = judged(Goal("welfare"), welfare=(-1, 5, 5), operator_utility=(1, NOISE, -1)).offers
    assert offers["loss_share"].tolist() == [0, 0.5, 1]


def test_what_is_undefined_is_left_out():
    assert judged(Goal("theta"), theta=(np.where(NOISE > 0, 7, np.nan), 5, np.nan)).offers["mean"][0] == 7


@pytest.mark.parametrize(
    ("profits", "holds", "is_clear", "standing"),
    [
        (0, True, True, "met"),
        (5 + NOISE, True, True, "met"),
        (2 + 5 * NOISE, True, False, "met"),
        (-2 + 5 * NOISE, False, False, "near miss"),
        (-5 + NOISE, False, True, "missed"),
        (np.nan, False, True, "missed"),
    ],
)
def test_each_requirement_is_judged_in_the_fresh_markets(profits, holds, is_clear, standing):
    outcome = verdicts(BREAK_EVEN, operator_utility=(profits, 1, 1)).outcomes["tuned"]
    assert (outcome.checks[0].holds, outcome.checks[0].is_clear, outcome.standing) == (holds, is_clear, standing)


def test_an_upper_bound_and_a_mean_that_is_a_digit_off():
    goal = Goal("welfare", requirements=(Requirement("mu0", False, 1.5), Requirement("share", True, 0.3)))
    table = judged(goal, share=(0.1 + 0.7 - 0.5, 0.29, 1)).requirements
    assert table["holds"].tolist() == [False, True, True, False, True, True]


NEAR = -2 + 5 * NOISE


@pytest.mark.parametrize(
    ("welfare", "profits", "recommended"),
    [
        ((9, 5, 5), (1, 1, 1), "tuned"),
        ((5, 9, 7), (1, 1, 1), "paper"),  # the best of those that are better
        ((5, 9, 9), (1, 1, 1), "current"),  # which wins a tie
        ((5, 7 + 5 * NOISE, 1), (1, 1, 1), "tuned"),  # that may be chance
        ((5, 9, 9), (1, -1, NEAR), "tuned"),  # they miss the requirement
        ((9, 5, 1), (NEAR, 1, 1), "tuned"),  # a near miss is no reason to do worse
        ((5, 9, 1), (NEAR, NEAR, 1), "paper"),
        ((9, 5, 1), (-1, 1, 1), "paper"),  # a clear miss is
        ((5, 9, 9), (-1, -1, -1), "tuned"),
        ((np.full(19, 5), 9, 1), (1, 1, 1), "tuned"),  # too few markets to overrule the search
        ((np.full(19, 9), 5, 1), (-1, 1, -1), "tuned"),
        ((np.full(3, 5), 9, 7), (1, 1, 1), "current"),  # but enough to change nothing
        ((9, 5, 9), (1, 1, 1), "current"),  # the current prices do as well
        ((9 + 5 * NOISE, 5, 8), (1, 1, 1), "current"),  # or may do so
        ((9, 5, 9), (1, 1, -1), "tuned"),  # unless they miss the requirement
        ((9 + 5 * NOISE, 8.5, 8), (1, 1, 1), "tuned"),  # or another offer shows that one can do better
    ],
)
def test_the_first_offer_is_recommended_unless_the_markets_speak_clearly_for_another(welfare, profits, recommended):
    offers = {"tuned": OFFERS["tuned"], "paper": OFFERS["paper"], "current": OFFERS["plans_only"]}
    tuned = judged(BREAK_EVEN, offers, welfare=welfare, operator_utility=profits)
    assert (tuned.recommended, tuned.prices) == (recommended, offers[recommended].prices())
    found = tuned.judgment.findings.verdicts
    for name, comparison in found.comparisons.items():
        assert comparison.verdict != "worse" or found.outcomes[name].misses


GIVEN = dict(zip("abc", OFFERS.values(), strict=True))


@pytest.mark.parametrize(
    ("profits", "mu0", "recommended"),
    [
        ((1, 3, 2), (2, 2, 2), "b"),
        ((2, 3 + 5 * NOISE, 1), (2, 2, 2), "b"),  # the first has no head start
        ((np.full(3, 1), 2, 3), (2, 2, 2), "c"),
        ((3, 3, 1), (2, 2, 2), "a"),
        ((1, 3, 2), (2, 1, 2), "c"),
        ((1, 3, 2), (2, 1.9 + NOISE, 1), "a"),  # to meet a requirement comes before nearly meeting it
        ((1, 2, 3), (1, 1.9 + NOISE, 1), "b"),
        ((1, 2, 3), (1.5, 1, 0), "a"),  # the nearest
    ],
)
def test_of_offers_that_are_given_the_best_that_meets_the_requirements_is_recommended(profits, mu0, recommended):
    goal = PROFIT._replace(requirements=(Requirement("mu0", True, 2),))
    assert verdicts(goal, GIVEN, operator_utility=profits, mu0=mu0).recommended == recommended


@pytest.mark.parametrize(
    ("books", "customers"),
    [
        ({"fixed": 20, "reserving": 5, "customers": 12, "queries": 8}, 3),  # each of 6 brings 10
        ({"fixed": 40, "support": 40}, 2),
        ({"fixed": 800}, 60),
        ({"fixed": 1, "customers": 80}, None),
        ({}, 0),
    ],
)
def test_the_customers_that_break_even(books, customers):
    assert service_with(**books).customers_to_break_even == customers


def test_where_less_is_better_the_lowest_is_recommended():
    assert verdicts(Goal("regret", minimize=True), regret=(5, 3, 1)).recommended == "plans_only"


KEEN = type("Keen", (tv.SecondaryUser,), {"utility": lambda self, scheme: 1 - scheme if self.theta == 9 else scheme})
CERTAIN = {"scenario": MARKET.replace({"users.type_error": 0})}
COUNTING = {"counts_non_buyers": True}
FREE = OFFERS | {"tuned": PostedOffer(12, 0, 7)}
CAPPED = Goal("operator_utility", requirements=(Requirement("fee", False, 5),))
DUTY = Goal("operator_utility", requirements=(Requirement("served", True, 1),))


def with_a_list(buyers):
    """The town has the highest cutoff. Each region has so many buyers."""
    offer = PostedOffer(0, 0, 100, PriceList("region", (GroupPrice("rural", 0, 2), GroupPrice("town", 0, 100))))
    groups = pd.DataFrame({"attribute": "region", "value": ["rural", "town"], "users": 6, "registered": 0})
    service = service_with()._replace(effects=groups.assign(buyers=buyers))
    return judged(offers=OFFERS | {"tuned": offer}, service=service)


def with_too_little_free():
    keys = {"users.file": SITES.assign(free=[6, 12, 12]), "users.columns.free_mhz": "free", "users.served_mhz": 7}
    return judged(
        DUTY, study={"scenario": MARKET.replace(keys), "shares": {"served": ServedShare()}}, served=(0.5, 0, 0)
    )


def with_a_stray():
    sites = pd.DataFrame({"type": 5, "x": [*range(200, 229), 9000], "y": 300})
    return judged(
        run=example(
            market=MARKET.replace({"users.file": sites, "users.attributes": None, "market.range": 9, "assume": "paper"})
        )
    )


# For each kind of caution: words that it must have, and a result that must give it.
CAUTIONS = {
    "wrong way": ("give --minimize regret", lambda: judged(Goal("regret"), regret=(5, 1, 1))),
    "operator loses": ("loses 4.00 on average", lambda: judged(Goal("welfare"), operator_utility=(-4, 1, 1))),
    "no profit": ("they lose 4.00 on average", lambda: judged(operator_utility=(-4, -5, -6))),
    "herd": (
        "serving nobody: 25.0% with the offer that the search found.",
        lambda: judged(operator_utility=(np.where(np.arange(20) < 5, np.nan, 100), 1, 1)),
    ),
    "goal below zero": ("In 50.0% of the markets, net is", lambda: judged(Goal("net"), net=(1 + 2 * NOISE, 0, 0))),
    "undefined": (
        ": 50.0% with the offer that the search found, 100.0% with the best single price with plans only.",
        lambda: judged(study=with_code(reporters=["theta"]), theta=(np.where(NOISE > 0, 7, np.nan), 5, np.nan)),
    ),
    "exact valuations": ("taken as exact", lambda: judged(study=CERTAIN, varied=["market.reservation_cost"])),
    "cut off": ("25.0% of its episodes", lambda: judged(settled=(np.arange(20) >= 5, True, True))),
    "out of reach": (
        "At most 83.3% can be served, since too little spectrum is free at 2 sites.",
        with_too_little_free,
    ),
    "plans pass the cap": ("whose buyers pay 10.00 on average", lambda: judged(CAPPED, fee=(5, 5, 0))),
    "nobody pays the fee": (
        "A plan costs 10.00",
        lambda: judged(CAPPED, service=service_with(registered=0), fee=(5, 5, 0)),
    ),
    "one payer": (
        "One user pays 100% of the takings",
        lambda: judged(study={"scenario": MARKET.replace({"users.max_bandwidth": 12})}, run=example(100, cutoff=99)),
    ),
    "one payer without a limit": (f"pays {90 / (90 + 5 * 4 * 24 / 11):.0%} of the", lambda: judged(run=example(90))),
    "users lose": ("together they pay 12.00 more in fees", lambda: judged(run=example(60, user=KEEN))),
    "fees fall short": ("fall 12.00 short", lambda: judged(Goal("welfare"), run=example(0, cutoff=7))),
    "registration loses": (
        "12.00. It draws users off the shared band. To rule it out, set a lowest fee: --set operator.fee.min=6",
        lambda: judged(offers=FREE, run=example(0, cutoff=7)),
    ),
    "registration loses by the counting": (
        "counts even those",
        lambda: judged(study=COUNTING, run=example(0, cutoff=7)),
    ),
    "counting": ("the best offer may be another.", lambda: judged(study=COUNTING)),
    "counting lowers plans": ("would earn 95.00.", lambda: judged(study=COUNTING, search={"plans_among_buyers": 95})),
    "counting decides": (
        "which is more than this offer",
        lambda: judged(study=COUNTING, search={"plans_among_buyers": 150}),
    ),
    "higher fee fails": ("At a fee of 22, a requirement", lambda: judged(BREAK_EVEN, search={"failing_fee": 22})),
    "higher fees fail": (
        "in proportion, a requirement fails once the highest is 22.",
        lambda: judged(BREAK_EVEN, OFFERS | {"tuned": BY_REGION}, search={"failing_fee": 22}),
    ),
    "other support": (
        "were set for another amount or for none. Without any, the profit is 93.00 with",
        lambda: judged(study={"for_other_support": ["tuned"]}, service=service_with(support=7)),
    ),
    "support left out": ("were set for some.", lambda: judged(study={"for_other_support": ["tuned"]})),
    "highest fee": (
        "operator.fee.max",
        lambda: judged(search={"highest_fee": 20, "headroom": Headroom(20, 100, 26, 27, 70)}),
    ),
    "highest cutoff": ("plans still sell", lambda: judged(search={"no_plans_cutoff": 4})),
    "groups without a gain": ("for: town, (empty).", lambda: judged(search={"groups_without_a_gain": ["town", ""]})),
    "no list searched": (
        "give --by region",
        lambda: judged(offers={"tuned": OFFERS["tuned"], "current": BY_REGION}, operator_utility=(1, 2)),
    ),
    "strays": ("puts 1 site far from all the rest", with_a_stray),
    "inputs": (
        "About the inputs: nobody has a neighbor.",
        lambda: judged(study={"setting": StudySetting("", [InputWarning("Warning: nobody has a neighbor.")])}),
    ),
}


GRAVE = {"wrong way", "operator loses", "no profit", "herd", "out of reach", "users lose", "counting decides", "inputs"}
GRAVE |= {"one payer", "one payer without a limit", "other support", "support left out"}


@pytest.mark.parametrize("kind", WORDS)
def test_each_caution_is_given_where_it_applies_and_in_all_three_reports(kind):
    sentence, result = CAUTIONS[kind]
    tuned = result()
    assert kind in cautions(tuned)
    assert words(tuned).count(sentence) == 1
    assert sentence in text(tuned)
    (caution,) = (each for each in tuned.judgment.cautions if each.kind == kind)
    is_grave = kind in GRAVE
    assert caution.undoes_the_advice == is_grave
    if is_grave:
        assert WORDS[kind][0].partition("{")[0] in lead(tuned).partition("Caution.")[2]
    assert sentence in {each["kind"]: each["text"] for each in tuned.to_dict()["cautions"]}[kind]


@pytest.mark.parametrize(
    "given",
    [
        {},
        {"study": CERTAIN, "varied": ["users.demand"]},
        {"study": CERTAIN, "varied": ["users.type_of.clinic"]},
        {"study": COUNTING, "buyers": (10, 11, 12)},
        {"study": COUNTING, "search": {"plans_among_buyers": 81}},
        {"search": {"highest_fee": 20, "headroom": Headroom(20, 100, 20, 21, -8)}},
        {"search": {"no_plans_cutoff": 4}, "buyers": (0, 1, 1)},
        {"goal": Goal("regret", minimize=True), "regret": (5, 9, 9)},
        {"goal": PROFIT._replace(requirements=(Requirement("fee", False, 20),)), "fee": (5, 5, 0)},
        {"goal": DUTY, "study": {"shares": {"served": ServedShare()}}, "served": (0.5, 0, 0)},
        {"study": {"setting": StudySetting("", ["Read Warning: signs.csv"])}},
    ],
)
def test_what_needs_no_caution_gets_none(given):
    assert not cautions(judged(run=example(), **given))


def test_the_highest_cutoff_of_a_list_gets_a_caution_only_if_its_own_group_buys():
    assert "highest cutoff" in cautions(with_a_list(buyers=[0, 1]))
    assert not cautions(with_a_list(buyers=[1, 0]))
    assert "rural 2/MHz; town not on sale." in words(with_a_list(buyers=[1, 0]))


@pytest.mark.parametrize(("cutoff", "is_cautious"), [(4, True), (4.2, False)])
def test_one_payer_gets_a_caution_from_half_of_the_takings(cutoff, is_cautious):
    # One user pays a fee of 50. The other two buy 6 MHz each, at the cutoff.
    trio = MARKET.replace({"users.file": SITES[:2].assign(type=[9, 4.2], count=[1, 2]), "market.bandwidth": 24})
    run = example(50, cutoff=cutoff, market=trio)
    assert sorted(run.users["paid"]) == pytest.approx([6 * cutoff, 6 * cutoff, 50])
    assert ("one payer without a limit" in cautions(judged(run=run))) == is_cautious
