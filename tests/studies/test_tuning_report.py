"""How the terminal and --json word the judge's records, and that the page says the same. The runs are synthetic."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest

import tvws_abm as tv
from tests.tunings import BREAK_EVEN, BY_REGION, MARKET, NOISE, OFFERS, example, judged, text, with_code, words
from tvws_abm.offers.goal import Goal, Requirement
from tvws_abm.scenario.prices import PostedOffer
from tvws_abm.studies.tune.findings import Headroom


def report(*arguments, **keywords):
    return words(judged(*arguments, **keywords))


CAUTIOUS = Goal("operator_utility", 5)
MISSING = Goal("operator_utility", requirements=(Requirement("mu0", True, 2),))


@pytest.mark.parametrize(
    ("verdict", "given", "in_the_terminal", "on_the_page"),
    [
        ("better", {}, "10.00 above the paper's in each of these markets, which is more than chance.", "worse"),
        (
            "better",
            {"operator_utility": (95 + 5 * NOISE, 90, 0)},
            "5.00 above the paper's (95% interval 2.60 to 7.40), which is more than chance.",
            "worse",
        ),
        (
            "chance",
            {"operator_utility": (88 + 5 * NOISE, 90, 0)},
            "2.00 below the paper's (95% interval -0.40 to 4.40), which may be chance.",
            "no measurable difference",
        ),
        (
            "worse",
            {"goal": MISSING, "operator_utility": (85, 90, 0)},
            "below the paper's in each of these markets, which is more than chance. The other offer misses mu0>=2.",
            "no better",
        ),
        (
            "worse",
            {"goal": MISSING, "operator_utility": (85, 90, 0), "mu0": (2, 1.9 + NOISE, 0)},
            "The other offer narrowly misses mu0>=2 with 1.90.",
            "nearly: 1.90 better",
        ),
        (
            "worse",
            {"not_allowed": ["paper"], "operator_utility": (85, 90, 0)},
            "The other offer's fee is not allowed.",
            "better; its fee is not allowed",
        ),
        ("equal", {"operator_utility": (90, 90, 0)}, "just as well as the paper's in every market.", "just as good"),
        ("same offer", {"offers": OFFERS | {"paper": OFFERS["tuned"]}}, "offer is the paper's.", "the same prices"),
        (
            "too few",
            {"goal": CAUTIOUS, "operator_utility": (np.arange(50), 90, 0)},
            "below the paper's, but these markets are too few to tell that from chance: that takes --runs 200.",
            "too few markets to tell",
        ),
        ("too few", {"goal": Goal("operator_utility", 0)}, "an extreme has no interval.", "too few markets to tell"),
        (
            "undefined",
            {"goal": Goal("theta"), "theta": (1, np.nan, 1)},
            "cannot be compared with the paper's, since theta is undefined",
            "cannot be compared",
        ),
    ],
)
def test_all_three_reports_give_one_verdict(verdict, given, in_the_terminal, on_the_page):
    tuned = judged(**given)
    data = json.loads(json.dumps(tuned.to_dict(), allow_nan=False))
    assert (data["recommended"], data["comparisons"][0]["verdict"]) == ("tuned", verdict)
    assert in_the_terminal in words(tuned)
    assert f"{on_the_page} Best single price with plans alone" in text(tuned)


WITH_CURRENT = {"tuned": OFFERS["tuned"], "paper": OFFERS["paper"], "current": BY_REGION}


@pytest.mark.parametrize(
    ("given", "opening"),
    [
        ({"offers": WITH_CURRENT, "operator_utility": (720, 0, 912)}, "Keep the current prices: the offer that the"),
        ({"operator_utility": (1, 9, 0)}, "Post the paper's: the offer that the search found is not the best."),
        (
            {"goal": BREAK_EVEN, "operator_utility": (-5, -5, 1)},
            "Post the best for plans only: the offer that the search found misses",
        ),
        (
            {"goal": BREAK_EVEN, "operator_utility": (-2 + 5 * NOISE, 1, 1)},
            "The offer misses {}, but by no more than chance",
        ),
        (
            {"goal": BREAK_EVEN, "operator_utility": (-5, -5, -5)},
            "No offer was found that meets all requirements. The nearest misses {}.",
        ),
        (
            {"goal": BREAK_EVEN, "operator_utility": (-5, -5, -5), "search": {"requirements": "met"}},
            "The offer met all requirements in the search's markets, but misses {} in the fresh ones.",
        ),
    ],
)
def test_both_reports_open_with_the_same_decision(given, opening):
    tuned = judged(**given)
    assert words(tuned).startswith(opening.format("operator_utility>=0"))
    assert f"1. The recommendation {opening.format('what was required')}" in text(tuned)
    assert ("The nearest offer" in words(tuned)) == ("No offer" in opening or "fresh" in opening)


def test_current_prices_are_given_for_each_group_and_for_all_others():
    beaten = judged(offers=WITH_CURRENT)
    assert "current 0 0 1.6–4 " in words(beaten)
    assert "The current prices, with 0 MHz reserved Region" in text(beaten)
    assert "rural not on sale 1.6 All others not on sale 4" in text(beaten)
    kept = judged(offers=WITH_CURRENT, operator_utility=(720, 0, 912))
    assert "by region: rural 1.6; all others 4." in words(kept)
    assert "The recommended offer's mean is 192.0 above the tuned offer" in words(kept)
    assert "operator.prices={reserved: 0, fee: 0, cutoff: 4, by: region" in words(kept)
    assert "profit of 912.00 on average" in text(kept)


@pytest.mark.parametrize(
    ("profits", "in_the_terminal", "on_the_page"),
    [
        (5 + NOISE, "operator_utility>=0 holds: the mean is 5.00 ± 0.48.", "This holds. It is 5.00."),
        (2 + 5 * NOISE, "so that may be chance. Taken one by one, 50% of", "This holds, but that may be chance."),
        (-2 + 5 * NOISE, "does not hold: the mean is -2.00 ± 2.40, so that may be", "does not hold, but that may be"),
        (-5 + NOISE, "does not hold: the mean is -5.00 ± 0.48.", "This does not hold. It is -5.00."),
        (np.nan, "operator_utility is undefined in every market.", "This does not hold. It is –."),
    ],
)
def test_a_requirement_in_words(profits, in_the_terminal, on_the_page):
    tuned = judged(BREAK_EVEN, operator_utility=(profits, -1, -1))
    assert in_the_terminal in words(tuned)
    assert on_the_page in text(tuned)


@pytest.mark.parametrize(
    ("given", "sentence"),
    [
        ({"search": {"requirements": "met anyway"}}, "meets them anyway, so they cost nothing."),
        ({"unconstrained": OFFERS["tuned"]}, "What the requirements cost. Nothing: the search found no offer that"),
        (
            {"operator_utility": (100, 0, 105 + 30 * NOISE), "welfare": (9, 0, 5 + NOISE)},
            "offer, there is no measurable difference in profit, welfare is 4.00 ± 0.48 higher, and as many sites are",
        ),
    ],
)
def test_what_a_rule_costs(given, sentence):
    offers = {"tuned": OFFERS["tuned"], "paper": OFFERS["paper"], "unconstrained": OFFERS["plans_only"]}
    offers["unconstrained"] = given.get("unconstrained", offers["unconstrained"])
    tuned = judged(MISSING, offers, **{name: value for name, value in given.items() if name != "unconstrained"})
    assert sentence in words(tuned)
    assert sentence in text(tuned)


def test_prices_of_millions_have_plain_digits_and_a_heading_no_control_character():
    tuned = judged(Goal("a\x1bb"), OFFERS | {"tuned": PostedOffer(12, 12_345_670, 3_703_000)}, **{"a\x1bb": (1, 1, 1)})
    for said in (words(tuned), text(tuned)):
        assert "12,345,670 3,703,000" in said
        assert "e+" not in said
        assert "\x1b" not in said


def test_a_result_can_be_pickled():
    tuned = judged(run=example())
    assert words(pickle.loads(pickle.dumps(tuned))) == words(tuned)


def test_the_offer_and_the_listed_market_in_words():
    said = report(run=example())
    assert "Reserve 12 of the 36 MHz for registered users, at a fee of 20." in said
    assert "Sell plans at 4 for each MHz (the cutoff). A plan of 100 queries then costs 9.6 and gives 2.4 MHz." in said
    assert (
        "earns 102.4: 80.00 from 2 fees and 38.40 from 4 plans, less 12.00 for reserving and 4.00 for queries." in said
    )
    assert "region: rural 6 0 – 0 – 6 0.00 region: town 6 2 6.00 4 2.40 0 118.4 all 12 2 6.00 4 2.40 6 118.4" in said
    assert "mast" not in said


def test_other_kinds_of_offer_in_words():
    assert "Reserve nothing, and offer no registration." in report(offers=OFFERS | {"tuned": OFFERS["plans_only"]})
    assert "Sell no plans." in report(buyers=(0, 1, 1))
    no_cutoff = OFFERS | {"tuned": PostedOffer(6, 1, None)}
    assert "from the menu that the operator's policy picks" in report(offers=no_cutoff)
    complete = {"scenario": MARKET.replace({"information": "complete"})}
    assert "for all that it is worth to that user" in report(offers=no_cutoff, study=complete)
    assert "too large for `run`" in report()
    assert "earns 0.00: no sales." in report(run=example(reserved=0, cutoff=99))
    assert "Episode 2 of one run" in report(run=example(market=MARKET.replace({"episodes": 2})))


def test_with_a_mechanism_the_report_says_what_registered_users_really_pay():
    class Surcharge(tv.Mechanism):
        def price(self, user, scheme):
            base = super().price(user, scheme)
            return base + user.theta if scheme is tv.Scheme.REGISTERED else base

    run = example(fee=20, cutoff=99, mechanism=Surcharge())  # only the two users of type 9 register
    assert "at a fee of 20. Under your mechanism, they then pay 29." in report(run=run)
    assert "Under your mechanism" not in report(run=example(fee=20))


def test_free_registration_is_not_called_a_fee():
    assert "nothing from 10 who register for free and" in report(run=example(0, cutoff=7))


def test_a_cutoff_at_which_nobody_bought_is_told_from_no_plans():
    assert "the paper's 24 50 5 (none sold)" in report(buyers=(4, 0, 6))
    above_all = OFFERS | {"paper": PostedOffer(24, 50, 100)}
    assert "the paper's 24 50 no plans" in report(offers=above_all, buyers=(4, 0, 6))


def test_the_advice_for_posting_names_the_code_that_must_be_given_again():
    assert "Give --user and --mechanism again" in report(study=with_code(user={"Keen": 1}, mechanism="Surcharge"))
    assert "Give --mechanism again" in report(study=with_code(mechanism="Surcharge"))
    assert "again" not in report()


def test_rare_values_of_an_attribute_share_a_row_and_names_make_none():
    sites = pd.DataFrame({"type": 5, "count": range(1, 13), "region": list("abcdefghijkl")})
    many = MARKET.replace({"users.file": sites, "users.attributes": ["region"]})
    assert "region: l 12 0 – 12 0.3077 0 14.77 region: 5 others 15" in report(run=example(999, market=many))
    single = many.replace({"users.file": sites.assign(count=1)})
    assert "region:" not in report(run=example(market=single))


@pytest.mark.parametrize(
    ("headroom", "words"),
    [
        (
            Headroom(20, 100, 20, 21, -8),
            "the next one, 21, lowers the profit from 100.0 to -8.00.",
        ),
        (
            Headroom(20, 100, 26, 27, 70),
            "up to 26 earns a profit of at least 100.0. A fee of 27 earns 70.00. The recommended fee is for all",
        ),
        (Headroom(20, 100, 120), "up to 120 earns a profit of at least 100.0. Higher ones were not tried."),
    ],
)
def test_the_room_above_the_fee(headroom, words):
    assert words in report(search={"headroom": headroom})


def test_the_listed_market_is_told_as_it_stands_in_its_last_episode():
    poorer = MARKET.replace({"episodes": 2, "events": [{"episode": 2, "set": {"users.demand": 0.5}}]})
    run = example(market=poorer)
    first, last = run.episodes.itertuples()
    assert first.mu0 != last.mu0
    said = report(run=run)
    assert f"all 12 {last.mu0} " in said
