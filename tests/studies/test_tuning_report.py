"""How the terminal and --json word the judge's records, and that the page says the same. The runs are synthetic."""

import json
import pickle

import numpy as np
import pytest

from tests.tunings import (
    BREAK_EVEN,
    BY_REGION,
    MARKET,
    NOISE,
    OFFERS,
    example,
    judged,
    lead,
    service_with,
    text,
    with_code,
    words,
)
from tvws_abm.offers.goal import Goal, Requirement
from tvws_abm.scenario.prices import PostedOffer
from tvws_abm.studies.tune.findings import Headroom


def report(*arguments, **keywords):
    return words(judged(*arguments, **keywords))


CAUTIOUS = Goal("operator_utility", 5)
MISSING = Goal("operator_utility", requirements=(Requirement("mu0", True, 2),))


@pytest.mark.parametrize(
    ("verdict", "given", "sentence", "in_a_table"),
    [
        ("better", {}, "is 10.00 higher than with the textbook formula's offer, which is more than chance.", "worse"),
        ("better", {"operator_utility": (95 + 5 * NOISE, 90, 0)}, "The average is 5.00 ± 2.40 higher than", "worse"),
        ("better", {"operator_utility": (90.001, 90, 0)}, "The average is less than 0.01 higher than", "worse"),
        (
            "chance",
            {"operator_utility": (88 + 5 * NOISE, 90, 0)},
            "2.00 ± 2.40 lower than with the textbook formula's offer, which may be chance.",
            "no clear difference",
        ),
        (
            "worse",
            {"goal": MISSING, "operator_utility": (85, 90, 0)},
            "which is more than chance. With the textbook formula's offer, a requirement fails.",
            "better, but misses",
        ),
        (
            "worse",
            {"goal": MISSING, "operator_utility": (85, 90, 0), "mu0": (2, 1.9 + NOISE, 0)},
            "offer, a requirement narrowly fails.",
            "better, but misses",
        ),
        (
            "worse",
            {"not_allowed": ["paper"], "operator_utility": (85, 90, 0)},
            "The scenario does not allow the textbook formula's offer.",
            "better; not allowed",
        ),
        ("equal", {"operator_utility": (90, 90, 0)}, "the same with the textbook formula's offer, in", "just as good"),
        ("same offer", {"offers": OFFERS | {"paper": OFFERS["tuned"]}}, "with plans only", "the same prices"),
        (
            "too few",
            {"goal": CAUTIOUS, "operator_utility": (np.arange(50), 90, 0)},
            "but these markets are too few to tell that from chance: that takes --runs 200.",
            "too few markets to tell",
        ),
        ("too few", {"goal": Goal("operator_utility", 0)}, "an extreme has no interval.", "too few markets to tell"),
        (
            "undefined",
            {"goal": Goal("theta"), "theta": (1, np.nan, np.nan)},
            "cannot be compared with the textbook formula's offer, since theta is undefined",
            "cannot be compared",
        ),
    ],
)
def test_all_three_reports_give_one_verdict(verdict, given, sentence, in_a_table):
    tuned = judged(**given)
    data = json.loads(json.dumps(tuned.to_dict(), allow_nan=False))
    assert (data["recommended"], data["comparisons"][0]["verdict"]) == ("tuned", verdict)
    assert sentence in words(tuned)
    assert sentence in lead(tuned)
    assert f"Textbook formula {in_a_table} " in words(tuned)
    assert f"the best {in_a_table} " in text(tuned)


WITH_CURRENT = {"tuned": OFFERS["tuned"], "paper": OFFERS["paper"], "current": BY_REGION}
GIVEN = {"A": OFFERS["tuned"], "paper": OFFERS["paper"], "current": BY_REGION}


@pytest.mark.parametrize(
    ("given", "opening", "reason"),
    [
        ({}, "Post the offer that the search found.", "The profit is then 100.00 on average, and 100.00 in a bad"),
        (
            {"offers": WITH_CURRENT, "operator_utility": (720, 0, 912)},
            "Keep the current prices.",
            "192.00 higher than with the offer that the search found",
        ),
        (
            {"offers": WITH_CURRENT | {"current": OFFERS["tuned"]}, "operator_utility": (9, 0, 9)},
            "Keep the current prices.",
            "These are the same prices as the offer that the search found.",
        ),
        (
            {"operator_utility": (1, 9, 0)},
            "Post the textbook formula's offer: the offer that the search found is not the best.",
            "8.00 higher",
        ),
        (
            {"goal": BREAK_EVEN, "operator_utility": (-5, -5, 1)},
            "Post the best single price with plans only: the offer that the search found misses a requirement.",
            "The operator's profit is 1.00.",
        ),
        (
            {"goal": BREAK_EVEN, "operator_utility": (-2 + 5 * NOISE, 1, 1)},
            "Post the offer that the search found.",
            "The recommended offer misses a requirement, but by no more than chance could explain.",
        ),
        (
            {"goal": BREAK_EVEN, "operator_utility": (-5, -5, -5)},
            "No offer was found that meets all requirements. The nearest is the offer that the search found.",
            "This does not hold",
        ),
        (
            {"goal": BREAK_EVEN, "operator_utility": (-5, -5, -5), "search": {"requirements": "met"}},
            "The offer that the search found met the requirements in its own markets, but not in fresh ones.",
            "This does not hold",
        ),
        (
            {"offers": GIVEN, "operator_utility": (7, 9, 1)},
            '"paper" is the best offer.',
            'than with the current prices, which is more than chance. The average is 2.00 higher than with "A", which',
        ),
        (
            {"offers": GIVEN, "operator_utility": (10 + 5 * NOISE, 9, 1)},
            '"A" comes first, but is not clearly the best.',
            'is 1.00 ± 2.40 higher than with "paper", which may be chance.',
        ),
        (
            {"offers": GIVEN, "operator_utility": (10 + 5 * NOISE, 1, 9)},
            "Keep the current prices.",
            'is 1.00 ± 2.40 lower than with "A", which may be chance.',
        ),
        (
            {"offers": GIVEN, "goal": MISSING, "operator_utility": (1, 5, 9)},
            '"A" is the best offer of those that meet the requirements.',
            ", a requirement fails.",
        ),
        (
            {"offers": GIVEN, "goal": MISSING, "mu0": (0, 1, 0)},
            'No offer meets all requirements. The nearest is "paper".',
            "This does not hold: it is 1.00.",
        ),
        ({"offers": {"A": OFFERS["tuned"]}}, '"A" is the only offer.', "The profit is then 100.00"),
    ],
)
def test_both_reports_open_with_the_same_decision(given, opening, reason):
    result = judged(**given)
    on_the_page = lead(result).replace("“", '"').replace("”", '"')
    assert words(result).startswith(opening)
    assert on_the_page.startswith(f"Prices for TV white space: scenario {opening}")
    assert reason in words(result)
    assert reason in on_the_page


def test_current_prices_stand_beside_the_others_for_each_group_and_for_all_others():
    beaten = judged(offers=WITH_CURRENT)
    assert "Current prices worse 0 – 1.6–4/MHz " in words(beaten)
    assert "Prices Current prices Best found Textbook formula Reserved band MHz 0 12 24" in text(beaten)
    assert "rural fee to register not on sale 20 50 plan 1.6/MHz 4/MHz 5/MHz All others" in text(beaten)
    kept = judged(offers=WITH_CURRENT, operator_utility=(720, 0, 912))
    assert "Plans by region: rural 1.6/MHz; all others 4/MHz." in words(kept)
    assert "operator.prices={reserved: 0, fee: 0, cutoff: 4, by: region" in words(kept)


@pytest.mark.parametrize(
    ("profits", "sentence"),
    [
        (5 + NOISE, "Required: the profit is at least 0 on average. This holds: it is 5.00."),
        (2 + 5 * NOISE, "This holds, but that may be chance: it is 2.00. Taken one by one, 50% of the markets miss"),
        (-2 + 5 * NOISE, "This does not hold, but that may be chance: it is -2.00."),
        (-5 + NOISE, "This does not hold: it is -5.00."),
        (-0.001, "This does not hold: it is -0.001."),
        (np.nan, "This does not hold: it is undefined in every market."),
    ],
)
def test_a_requirement_in_words(profits, sentence):
    tuned = judged(BREAK_EVEN, operator_utility=(profits, -9, -9))
    assert sentence in words(tuned)
    assert sentence in lead(tuned)


@pytest.mark.parametrize(
    ("given", "sentence"),
    [
        ({"search": {"requirements": "met anyway"}}, "meets them anyway, so they cost nothing."),
        ({"unconstrained": OFFERS["tuned"]}, "What the requirements cost. Nothing: the search found no offer that"),
        (
            {"operator_utility": (100, 0, 105 + 30 * NOISE), "welfare": (9, 0, 5 + NOISE)},
            "there is no measurable difference in profit, welfare is 4.00 ± 0.48 higher, and about as many users",
        ),
    ],
)
def test_what_a_rule_costs(given, sentence):
    offers = {"tuned": OFFERS["tuned"], "paper": OFFERS["paper"], "unconstrained": OFFERS["plans_only"]}
    offers["unconstrained"] = given.get("unconstrained", offers["unconstrained"])
    tuned = judged(MISSING, offers, **{name: value for name, value in given.items() if name != "unconstrained"})
    assert sentence in words(tuned)
    assert sentence in text(tuned)


@pytest.mark.parametrize(
    ("income", "profit"), [(4000, "1,235"), (100, "1,235"), (99, "1,234.57"), (0.05, "1,234.5678")]
)
def test_all_sums_have_the_decimals_that_the_largest_income_or_cost_needs(income, profit):
    tuned = judged(operator_utility=(1234.5678, 0, 0), service=service_with(fees=income, plans=0))
    for said in (words(tuned), text(tuned)):
        assert f"is then {profit} on average" in said
        assert f"is {profit} higher" in said


def test_the_papers_offer_is_left_out_of_a_real_markets_reports_unless_it_is_the_best():
    real = {"scenario": MARKET.replace({"assume": "real", "users.max_bandwidth": 6})}
    tuned = judged(study=real)
    assert tuned.judgment.findings.shown == ["tuned", "plans_only"]
    assert "extbook" not in words(tuned) + text(tuned)
    assert "paper" in set(tuned.offers["offer"])
    assert "paper" in judged(study=real, operator_utility=(1, 9, 1)).judgment.findings.shown
    assert "paper" in judged(study=real, offers=GIVEN).judgment.findings.shown


def test_prices_of_millions_have_plain_digits_and_a_heading_no_control_character():
    tuned = judged(Goal("a\x1bb"), OFFERS | {"tuned": PostedOffer(12, 12_345_670, 3_703_000)}, **{"a\x1bb": (1, 1, 1)})
    for said in (words(tuned), text(tuned)):
        assert "12,345,670 " in said
        assert "3,703,000/MHz" in said
        assert "e+" not in said
        assert "\x1b" not in said


def test_a_result_can_be_pickled():
    tuned = judged(run=example())
    assert words(pickle.loads(pickle.dumps(tuned))) == words(tuned)


@pytest.mark.parametrize(
    ("offer", "given", "plan"),
    [
        (PostedOffer(12, 20, 4), {}, "4/MHz"),
        (PostedOffer(12, 20, None, plan_price=29), {}, "29 flat"),
        (PostedOffer(12, 20, None, plan_price=0), {}, "0 flat"),
        (PostedOffer(12, 20, 4), {"buyers": (0, 1, 1)}, "4/MHz (none sold)"),
        (PostedOffer(12, 20, 100), {"buyers": (0, 1, 1)}, "not on sale"),
        (PostedOffer(12, 20, None), {}, "from a menu"),
        (
            PostedOffer(12, 20, None),
            {"study": {"scenario": MARKET.replace({"information": "complete"})}},
            "its full worth",
        ),
    ],
)
def test_each_kind_of_plan_in_words(offer, given, plan):
    tuned = judged(offers=OFFERS | {"tuned": offer}, **given)
    assert f"Reserve 12 of the 36 MHz for registered users, at a fee of 20. Plans: {plan}." in words(tuned)
    assert f"the best 12 20 {plan} " in words(tuned)
    assert f"fee to register 20 50 not on sale plan {plan} " in text(tuned)


def test_with_a_mechanism_the_report_says_what_registered_users_really_pay():
    said = report(study=with_code(mechanism="Surcharge"), service=service_with(fees=58))
    assert "at a fee of 20. Under your mechanism, they pay 29.00 on average." in said
    assert "Under your mechanism" not in report()


def test_the_advice_for_posting_names_the_code_that_must_be_given_again():
    assert "Give --user and --mechanism again" in report(study=with_code(user={"Keen": 1}, mechanism="Surcharge"))
    assert "Give --mechanism again" in report(study=with_code(mechanism="Surcharge"))
    assert "again" not in report()


@pytest.mark.parametrize(
    ("headroom", "sentence"),
    [
        (Headroom(20, 100, 26, 27, 70), "the first higher fee to lower the profit is 27: from 100.00 to 70.00."),
        (Headroom(20, 100, 120), "every fee up to 120 earns no less."),
    ],
)
def test_the_room_above_the_fee(headroom, sentence):
    assert sentence in report(search={"headroom": headroom})
