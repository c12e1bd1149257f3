"""The panels where going without is a choice: flat prices, outside options and the operator's books."""

import re

import pandas as pd
import pytest

import tvws_abm as tv
from tests.viz.markets import BUYERS, CROWDED, FLAT, Personal, choices, do, ended, figures, shown_as, text, words
from tvws_abm.viz.moment import Moment
from tvws_abm.viz.panels import draw
from tvws_abm.viz.profit import plans_of_the_map, profit_map
from tvws_abm.viz.session import Session
from tvws_abm.viz.sums import sums_in_words

BOOKS = {"market.fixed_cost": 70, "market.customer_cost": 1.5, "market.support": 2.25, "market.query_cost": 0.001}
CLOSED = FLAT.replace({"operator.prices.reserved": 0})
# All have one type, and differ only in what they gain elsewhere.
RIVAL = tv.Scenario(
    {
        "assume": "paper",
        "market": {"sharing": "buyers"},
        "users": {
            "file": pd.DataFrame({"type": 5, "count": 6, "region": ["city", "farm"]}),
            "outside": {"amount": 1, "by": "region", "groups": {"city": 30}},
        },
        "operator": {"policy": "optimize", "prices": {"reserved": 12, "fee": 25, "plan_price": 40}},
    }
)


def three_sums(model, user):
    """What each choice leaves a user of FLAT, from the others' choices alone."""
    others = [choice for other, choice in choices(model).items() if other is not user]
    registering = user.theta * 24 / (1 + others.count("registered")) - 25
    return [registering, user.theta * 36 / (1 + others.count("plan")) - 14, 2]


def test_each_slot_is_told_with_three_sums_and_the_right_deed():
    deeds = {
        ("neither", "plan"): "It took a plan.",
        ("plan", "neither"): "It dropped its plan.",
        ("plan", "plan"): "It kept its plan.",
        ("neither", "neither"): "It still goes without.",
        ("registered", "registered"): "It stayed registered.",
        ("registered", "plan"): "It deregistered, and took a plan.",
        ("registered", "neither"): "It deregistered, and goes without.",
        ("plan", "registered"): "It registered.",
        ("neither", "registered"): "It registered.",
    }
    labels = {"registered": "Register", "plan": "A plan", "neither": "Go without"}
    seen = set()
    for seed in range(4):
        model = tv.SpectrumMarket(FLAT.replace({"users.start": 0.3}), seed=seed)
        while not model.episode_over:
            before = choices(model)
            model.step()
            move = before[model.acted], choices(model)[model.acted]
            story = draw(Moment(model), ["story"])
            assert figures("</div><b>#</b>.*?" * 3, story) == shown_as(*three_sums(model, model.acted))
            assert re.findall('option taken"><div>([^<]*)', story) == [labels[move[1]]]
            assert f"<b>{deeds[move]}</b>" in story
            seen.add(deeds[move])
    assert seen == set(deeds.values())


def test_each_users_tip_has_its_three_sums_and_its_wish():
    model = tv.SpectrumMarket(FLAT)
    wishes = set()
    while not model.episode_over:
        groups = words(model, "crowd").split("<g ")
        wanting = 0
        for user, choice in choices(model).items():
            (tip,) = [group for group in groups if f'"User {user.user_id}"' in group]
            sums = three_sums(model, user)
            assert figures("Register[^:]*: #.*A plan[^:]*: #.*Go without[^:]*: #", tip) == shown_as(*sums)
            assert f'class="user {choice}"' in tip
            if max(sums) > sums[["registered", "plan", "neither"].index(choice)] + 1e-9:
                wishes.add(re.search(r"It wants to ([a-z ]+)\.", tip)[1])
                wanting += 1
        assert figures("# users? wants? to switch", words(model, "status")) == [wanting]
        for _ in range(5):
            if not model.episode_over:
                model.step()
    assert wishes >= {"switch", "drop its plan"}


def test_the_table_under_the_columns_has_three_sums_for_each_choice():
    model = ended(FLAT)
    expected = {}
    for user, choice in choices(model).items():
        expected[["registered", "plan", "neither"].index(choice), user.theta] = three_sums(model, user)
    cells = re.findall('<g class="sums".*?</g>', words(model, "crowd"))
    assert len(cells) == len(expected)
    for cell, (_, sums) in zip(cells, sorted(expected.items()), strict=True):
        assert figures(">#</text>.*?" * 3, cell) == pytest.approx(sums, rel=0.006, abs=0.006)
        assert figures('better">#<', cell) == pytest.approx([max(sums)], rel=0.006)


def test_plans_are_dropped_while_registration_is_closed():
    session = Session(CLOSED)
    assert "Users start unregistered" in words(session.model, "story")
    assert figures("# users want to switch", words(session.model, "status"))[0] > 0
    session.move("to_next_switch")
    story = text(words(session.model, "story"))
    assert "Registerregistration is closed" in story
    assert "It dropped its plan." in story


@pytest.mark.parametrize("mechanism", [None, Personal()])
def test_users_of_one_type_are_alike_only_with_the_same_choice_and_outside_option(mechanism):
    model = ended(RIVAL, mechanism=mechanism)
    kinds = set()
    for alike in Moment(model).asked:
        (kind,) = {(model.mechanism.choice(user), user.attributes["region"]) for user in alike.users}
        outside = {"city": 30, "farm": 1}[kind[1]]
        assert figures("Go without[^:]*: #", sums_in_words(alike.users[0])) == [outside]
        kinds.add(kind)
    assert len(kinds) >= 3
    assert "gains 1 to 30 elsewhere" in words(model, "band")


def test_a_utility_of_ones_own_is_that_of_the_table_of_users():
    class Homely(tv.SecondaryUser):
        def utility(self, scheme):
            return super().utility(scheme) + (0 if scheme is tv.Scheme.REGISTERED else 3)

    model = ended(FLAT, user=Homely)
    for user, utility in zip(model.users, model.result().users["utility"], strict=True):
        assert figures(r"\(now\): # \(as Homely reckons it", sums_in_words(user)) == shown_as(utility)


def test_a_flat_price_is_in_every_panel_that_has_prices():
    model = tv.SpectrumMarket(FLAT)
    assert "A plan costs a flat 14" in words(model, "story")
    assert "Flat plan14" in text(words(model, "status"))
    row = model.run_episode()
    shown = figures("# with a plan</td><td>#</td><td>#", words(model, "band"))
    assert shown == shown_as(row.buyers, 36 / row.buyers, 14)
    assert "<td>25</td><td>flat 14</td>" in words(model, "table")


def test_the_ending_gives_the_books():
    model = ended(FLAT.replace(BOOKS))
    row = model.rows[0]
    customers = row.mu0 + row.buyers
    pattern = "earned #.*Income: fees #, plans #, support #. Costs: reserving #, queries #, customers #, fixed #"
    earned, *parts = figures(pattern, words(model, "story"))
    reserving = FLAT.spec.market.reservation_cost * 24**1.2
    incomes = [25 * row.mu0, 14 * row.buyers, 2.25 * customers]
    costs = [reserving, 0.1 * row.buyers, 1.5 * customers, 70]
    assert [earned, *parts] == shown_as(sum(incomes) - sum(costs), *incomes, *costs)
    assert "Income" not in words(ended(FLAT), "story")


def test_a_click_on_the_map_earns_what_the_map_says():
    """Nobody has a neighbor, so the order of play changes nothing."""
    session = Session(FLAT.replace(BOOKS | {"users.area": 100, "market.range": 0, "operator.prices.plan_price": 140}))
    do(session, session.move, "to_episode_end")
    profit = profit_map(session.model)
    assert profit.caption == "Offers played with plans at a flat 140."
    assert plans_of_the_map(session.model) == (None, 140)
    prices = profit.prices_at(110, 150)
    do(session, session.set_prices, *map(float, prices), "", "140")
    if not session.model.episode_over:
        do(session, session.move, "to_episode_end")
    row = session.model.rows[1]
    assert row.buyers > 0
    assert figures(": # when played", profit.in_words(prices)) == shown_as(row.operator_utility)


@pytest.mark.parametrize("policy", ["optimize", "simulate"])
def test_a_flat_price_and_a_cutoff_replace_each_other_and_are_compared_with_the_policy(policy):
    scenario = BUYERS.replace(BOOKS | {"users.outside": 2, "operator.policy": policy})
    session = Session(scenario)
    do(session, session.move, "to_episode_end")
    for plans, posted in ((("", "14"), (None, 14)), (("4", ""), (4, None)), (("", "0"), (None, 0))):
        do(session, session.set_prices, "24", "25", *plans)
        offer = session.model.database.episode.offer
        assert (offer.cutoff, offer.plan_price) == posted
        if not session.model.episode_over:
            do(session, session.move, "to_episode_end")
    assert session.policy_earnings[2] == pytest.approx(tv.run(scenario).episodes["operator_utility"][1])


@pytest.mark.parametrize(
    ("scenario", "plans", "message"),
    [
        (BUYERS, ("3", "14"), "Your flat price: contradicts the cutoff beside it"),
        (CROWDED, ("", "14"), "Your flat price: needs Sharing “buyers”"),
        (BUYERS, ("", "-1"), "Your flat price: must be"),
    ],
)
def test_a_flat_price_that_cannot_be_posted_gets_a_message(scenario, plans, message):
    session = Session(scenario)
    session.move("to_episode_end")
    session.act(lambda: session.set_prices("24", "25", *plans))
    assert session.message.startswith(message)
    assert session.model.episode == 1
