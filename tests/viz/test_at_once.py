"""The panels and the controls when users move at once."""

import re
from collections import Counter

import pytest

import tvws_abm as tv
from tests.viz.markets import FLAT, SPREAD, choices, do, ended, figures, marks_on_the_map, shown_as, text, words
from tvws_abm.viz.moment import Moment
from tvws_abm.viz.panels import PANELS, draw
from tvws_abm.viz.profit import profit_map
from tvws_abm.viz.session import Session
from tvws_abm.viz.settings import CONTROLS, Settings

HERD = tv.load_scenario("herd")
CYCLE = HERD.replace({"users.activity": 1})


def step_and_find_the_movers(model):
    before = choices(model)
    schemes = [user.scheme for user in model.users]
    model.step()
    if model._accounts.plans_can_change:
        return [user for user, choice in choices(model).items() if choice != before[user]]
    return [user for user, scheme in zip(model.users, schemes, strict=True) if user.scheme is not scheme]


def test_the_shipped_herd_does_what_it_says():
    rows = {activity: ended(HERD.replace({"users.activity": activity})).rows[0] for activity in (0.2, 0.8, 1)}
    assert [(row.settled, row.cycle_period) for row in rows.values()] == [(True, 0), (False, 0), (False, 2)]
    assert HERD.spec.users.activity == 0.8


def test_the_story_and_the_crowd_show_who_moved_together():
    model = tv.SpectrumMarket(HERD)
    for _ in range(4):
        before = model.mu0
        movers = step_and_find_the_movers(model)
        story = words(model, "story")
        for move, scheme in (("registered", tv.Scheme.REGISTERED), ("deregistered", tv.Scheme.UNREGISTERED)):
            told = re.search(rf"(\d+) {move}", story)
            assert int(told[1] if told else 0) == sum(user.scheme is scheme for user in movers)
        again = sum(user.wants_to_switch() for user in movers)
        assert figures("together.*from # to #.*Now # of them", story) == [before, model.mu0, again]
        crowd = words(model, "crowd")
        middles = {}
        for x, y, user in re.findall(r'cx="([\d.]+)" cy="([\d.]+)" r="[\d.]+" data-user="User (\d+)"', crowd):
            middles[int(user)] = x, y
        rings = re.findall(r'cx="([\d.]+)" cy="([\d.]+)" r="[\d.]+" class="moved"', crowd)
        assert len(rings) == len(movers)
        for user in model.users:
            if user.user_id in middles:  # the others are squares
                assert (middles[user.user_id] in rings) == (user in movers)


def test_bars_count_those_who_moved():
    model = tv.SpectrumMarket(HERD.replace({"users.total": 500}))
    movers = step_and_find_the_movers(model)
    assert sum(map(int, re.findall(r"(\d+) just moved here", words(model, "crowd")))) == len(movers) > 0


def test_the_map_rings_those_who_moved():
    model = tv.SpectrumMarket(SPREAD.replace({"users.activity": 0.5}))
    movers = step_and_find_the_movers(model)
    (rings,) = re.findall('<path class="moved" d="([^"]*)"', words(model, "map"))
    shown = {(float(x), float(y)) for x, y in re.findall(r"M([\d.]+) ([\d.]+)", rings)}
    assert shown == marks_on_the_map(model, [user.user_id for user in movers])
    assert len(movers) > 1


def test_moves_among_three_choices_are_told_apart():
    model = tv.SpectrumMarket(FLAT.replace({"users.activity": 0.7, "users.start": 0.3}))
    moves = {"registered": "registered", "plan": "took a plan", "neither": "chose to go without"}
    seen = set()
    for _ in range(4):
        before = choices(model)
        movers = step_and_find_the_movers(model)
        changed_plans = sum("registered" not in (before[user], model.mechanism.choice(user)) for user in movers)
        assert figures("Of those, # only took or dropped a plan", words(model, "story")) == [changed_plans]
        for choice, users in Counter(map(model.mechanism.choice, movers)).items():
            assert re.search(rf"\b{users} {moves[choice]}", words(model, "story"))
            seen.add(choice)
    assert len(seen) == 3


def test_a_slot_without_actors_is_not_the_operators_step():
    session = Session(HERD.replace({"users.activity": 0.001}))
    session.move("step")
    assert "Nobody acted in this slot" in words(session.model, "story")
    session.move("to_next_switch")
    assert session.model.mu0 == 1
    assert "It registered." in words(session.model, "story")


def test_a_cycle_is_told_with_its_period_and_range():
    model = ended(CYCLE)
    assert tv.run(CYCLE).slots["mu0"].tolist() == [0, 100, 0]
    for panel in ("status", "table"):
        assert "A cycle of 2 slots, with μ0 from 0 to 100" in words(model, panel)
    assert "come back every 2 slots, with μ0 from 0 to 100" in words(model, "story")


def test_a_herd_that_is_cut_off_is_told_with_its_range():
    model = ended(HERD)
    late = tv.run(HERD).slots.query("slot >= 63")["mu0"]
    assert "Cut off: the users herd" in words(model, "status")
    assert figures("cut off at slot #.*μ0 from # to #", words(model, "story")) == [125, late.min(), late.max()]


@pytest.mark.parametrize(
    "scenario",
    [HERD, CYCLE, FLAT.replace({"users.activity": 1, "market.fixed_cost": 5})],
    ids=["cut off", "cycle", "flat"],
)
def test_no_panel_gives_a_herd_a_result(scenario):
    model = ended(scenario.replace({"episodes": 2, "events": [{"episode": 2, "set": {"users.activity": 0.1}}]}))
    html = draw(Moment(model), PANELS)
    assert not re.search(r'\bnan\b|earned|if ended now|realized|so far|id="books"|Equilibrium', html)
    assert "it has no profit" in html
    for move in (model.step, model.run_episode):
        move()
        assert not re.search(r"\bnan\b", draw(Moment(model), PANELS))
    assert words(model, "operator").count('class="realized') == 1


def test_noisy_users_who_move_at_once_keep_their_figures():
    model = ended(HERD.replace({"users.rule": "logit", "users.max_rounds": 5}))
    assert "Not settled" in words(model, "status")
    assert figures("earned #", words(model, "story")) == shown_as(model.rows[0].operator_utility)


def test_the_chart_of_a_long_herd_shows_both_phases():
    model = ended(HERD.replace({"users.activity": 0.99, "users.max_rounds": 200}))
    (points,) = re.findall(r'points="([^"]*)" class="registered"', words(model, "counts"))
    heights = [float(point.split(",")[1]) for point in points.split()]
    assert max(heights[20:-20]) - min(heights[20:-20]) > 80  # of 114 pixels


def test_play_shows_both_phases_to_the_end():
    session = Session(HERD.replace({"users.activity": 0.99, "users.max_rounds": 200}))
    session.toggle_play()
    shown = []
    while session.playing:
        session.tick()
        shown.append(session.model.mu0)
    assert shown[:3] == tv.run(session.applied).slots["mu0"].tolist()[1:4]
    assert max(shown[-12:-2]) - min(shown[-12:-2]) > 80
    assert session.model.episode_over


def test_pricing_by_hand_beside_a_policy_whose_users_herd():
    session = Session(CYCLE)
    do(session, session.move, "to_episode_end")
    for prices, told in ((("0", "0"), "Your prices earned"), (("30", "10"), "The users cycle")):
        do(session, session.set_prices, *prices)
        if not session.model.episode_over:
            do(session, session.move, "to_episode_end")
        shown = text(draw(Moment(session.model, session.policy_earnings), ["story", "table"]))
        assert told in shown
        assert "At the policy's prices, the users would have herded." in shown
        assert "nan" not in shown
    assert "if users settle" in profit_map(session.model).caption


def test_a_repricing_after_a_herd_quotes_no_profit():
    model = ended(CYCLE.replace({"episodes": 2, "operator.policy": "optimize"}))
    model.step()
    assert "from 30 MHz at 10, at which the users herded, to" in words(model, "story")


@pytest.mark.parametrize(
    ("changes", "told"),
    [
        ({"users.start": 0.8}, "start registered with a chance of 80%, then take turns to reconsider."),
        ({"users.start": 1}, "start registered, then"),
        ({"users.start": 0.5}, "start from a coin flip, then"),
        ({"users.order": "shuffled"}, "in a new order each round"),
        ({"users.order": "random"}, "drawn at random"),
        ({"users.activity": 0.07}, "each reconsiders with a chance of 7%"),
        ({"users.activity": 1}, "all of them reconsider"),
    ],
)
def test_the_opening_says_how_users_start_and_take_turns(changes, told):
    assert told in words(tv.SpectrumMarket("crowded", **changes), "story")


def test_the_settings_offer_the_activity_and_the_order():
    settings = Settings.of(HERD)
    (order,) = [control for control in CONTROLS if control.key == "users.order"]
    assert "shuffled" in settings.options(order)
    assert settings.with_text("users.activity", "0.2").outcome().spec.users.activity == 0.2
    users = settings.with_text("users.activity", "").with_text("users.order", "shuffled").outcome().spec.users
    assert (users.activity, users.order) == (None, "shuffled")
    assert settings.with_text("users.activity", "2").outcome().startswith("Activity: must")
    assert settings.with_text("information", "complete").outcome().startswith("Activity: contradicts Information")
