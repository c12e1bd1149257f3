"""The figures on the page are those of the run's tables, in markets in which no two of them are alike."""

import re

import pytest

import tvws_abm as tv
from tests.viz.markets import ended, figures, shown_as, words
from tvws_abm.viz.moment import Moment
from tvws_abm.viz.panels import draw
from tvws_abm.viz.profit import ForecastMap
from tvws_abm.viz.session import Session

UNEVEN = tv.Scenario(
    {
        "episodes": 2,
        "market": {"bandwidth": 70, "periods": 90, "reservation_cost": 1.3, "query_cost": 0.002},
        "users": {"types": [0.75, 2.25, 4.5, 6.25, 9.75], "counts": [23, 17, 13, 11, 5], "max_bandwidth": 9},
        "operator": {"opening": {"reserved": 24, "fee": 17}},
    }
)
CROWDED = tv.load_scenario("crowded")
FREE = CROWDED.replace({"operator.prices": {"reserved": 6, "fee": 0, "cutoff": 9}})
# Type 10 is indifferent to registering alone, and the operator hopes that it will.
TIED = tv.load_scenario("complete").replace({"operator.opening.fee": 300, "operator.ties": "high"})


@pytest.mark.parametrize("episode", [1, 2])
def test_an_episodes_end(episode):
    result, model = tv.run(UNEVEN), ended(UNEVEN, episode)
    row = result.episodes.iloc[episode - 1]
    prices, counts, money = (row.reserved, row.fee), (row.mu0, row.mu1), (row.forecast_utility, row.operator_utility)
    assert len({round(figure, 2) for figure in (*prices, *counts, *money, row.buyers, row.slots)}) == 8
    choices = result.users.query("episode == @episode")["choice"].value_counts()
    for name, pattern, values in (
        ("status", "# of #.*?Slot.*?>#.*?Reserved.*?># MHz.*?Fee.*?>#", (episode, 2, row.slots, *prices)),
        ("story", "expected # and earned #", money),
        ("crowd", "># registered.*?># with a plan.*?># neither", choices[["registered", "plan", "neither"]]),
        ("counts", "μ0 = #.*?μ1 = #", counts),
        ("operator", "if ended now: #", [row.operator_utility]),
        ("users", "if ended now: #", [row.mean_user_utility]),
        ("band", "# MHz reserved, for #.*?># MHz shared, by #", (row.reserved, row.mu0, 70 - row.reserved, row.mu1)),
        ("regret", ": # so far", [result.episodes["regret"][:episode].sum()]),
        ("table", "<th>Forecast</th><th>Earned.*?" + "<td>#</td>" * 7, (episode, *prices, row.mu0, row.slots, *money)),
    ):
        assert figures(pattern, words(model, name)) == shown_as(*values), name


def test_a_repricing():
    (first, second), model = tv.run(UNEVEN).episodes.itertuples(), ended(UNEVEN)
    model.step()
    told = figures(
        "from # MHz at #, which earned #, to # MHz reserved at a fee of #. It expects to earn #", words(model, "story")
    )
    assert told == shown_as(
        first.reserved, first.fee, first.operator_utility, second.reserved, second.fee, second.forecast_utility
    )


@pytest.mark.parametrize("information", ["incomplete", "complete"])
def test_the_menu(information):
    scenario = UNEVEN.replace({"information": information})
    served = tv.run(scenario).types.query("episode == 1 and queries > 0")
    lowest, queries, price = figures("types # and up</td><td>#</td><td>(?:θ × )?#", words(ended(scenario), "band"))
    assert (lowest, queries) == (served["type"].iloc[0], 90)
    each = served["price"] / served["type"] if information == "complete" else served["price"]
    assert [price] * len(served) == shown_as(*each)


def test_beliefs():
    scenario = UNEVEN.replace({"operator.policy": "learn"})
    types, shown = tv.run(scenario).types.query("episode == 2"), words(ended(scenario, 2), "beliefs")
    assert (types["users"] != types["believed"]).any()
    for row in types.itertuples():
        assert figures(f"Type {row.type:g}: # users, and # believed", shown) == [row.users, row.believed]


def test_each_users_sums():
    shown = words(ended(UNEVEN), "crowd")
    for user in tv.run(UNEVEN).users.query("episode == 1").itertuples():
        (group,) = [group for group in shown.split("<g ") if f'"User {user.user}"' in group]
        assert figures("Type #.*?Stay [a-z]+: #", group) == shown_as(user.type, user.utility)


def test_what_the_policy_would_have_earned():
    session = Session(UNEVEN)
    for action in (
        session.model.to_episode_end,
        lambda: session.set_prices(12, 21),
        lambda: session.move("to_episode_end"),
    ):
        session.act(action)
    mine, policys = (tv.run(scenario).episodes["operator_utility"][1] for scenario in (session.model.source, UNEVEN))
    shown = draw(Moment(session.model, session.policy_earnings), ["story", "table"])
    assert figures("Your prices earned <b>#</b>. The policy would have earned <b>#", shown) == shown_as(mine, policys)
    assert figures("<td>#</td><td>#</td><td></td>", shown) == shown_as(mine, policys)


@pytest.mark.parametrize(
    ("scenario", "source", "reason"),
    [
        (UNEVEN, "Plans", "the forecast assumes that all types register alike"),
        (CROWDED, "Plans", "the forecast assumes that all types register alike, but high types"),
        (FREE, "Plans", "the forecast assumes that all types register alike, but low types"),
        (tv.load_scenario("learning"), "Plans", "the operator is mistaken about its users' types"),
        (tv.load_scenario("complete").replace({"users.min_gain": 40}), "Fees", "the forecast is for the paper's users"),
        (TIED, "Fees", "μ0 = 0 is an equilibrium too, and the forecast is for 1"),
    ],
)
def test_a_missed_forecast_is_explained(scenario, source, reason):
    result, told = tv.run(scenario.replace({"episodes": 1})), words(ended(scenario), "story")
    row, paying = (
        result.episodes.iloc[0],
        result.users.query("choice == 'plan'" if source == "Plans" else "choice == 'registered'"),
    )
    got, expected = figures(f"{source} brought #(?: after query costs)?, not #: {reason}", told)
    assert [got] == shown_as(paying["paid"].sum() - paying["queries"].sum() * scenario.spec.market.query_cost)
    if "alike" in reason:  # then plans are all of it
        assert expected - got == pytest.approx(row.forecast_utility - row.operator_utility, abs=0.011)
    elif source == "Fees":
        assert expected == (1 if scenario is TIED else 23) * row.fee


def test_a_small_error_of_belief_or_behavior_does_not_get_the_blame():
    for changes in ({"operator.policy": "learn", "users.counts": [9, 11] + [10] * 8}, {"users.rule": "logit"}):
        assert "all types register alike" in words(ended(CROWDED.replace(changes | {"users.max_rounds": 20})), "story")


def test_fees_that_reluctant_users_withhold_are_not_blamed_on_the_forecast_of_plans():
    told = words(ended(tv.load_scenario("uncertain").replace({"users.total": 12})), "story")
    assert "Fees brought 164, not 246: the forecast is for the paper's users" in told


def test_a_forecast_that_nearly_holds_is_not_explained():
    assert "brought" not in words(ended(tv.load_scenario("distr4")), "story")


@pytest.mark.parametrize("name", ["distr4", "crowded", "changing", "fixed", "complete", "uncertain"])
def test_the_utility_charts_hold_their_whole_line_from_the_first_slot(name):
    model = Session(tv.load_scenario(name)).model
    for move in (model.step, model.to_next_switch, model.to_episode_end, model.step, model.to_episode_end, model.step):
        for chart in (draw(Moment(model), ["operator"]), draw(Moment(model), ["users"])):
            (points,) = re.findall(r'points="([^"]*)" class="hypothetical', chart)
            assert all(14 <= float(point.split(",")[1]) <= 128 for point in points.split())
            assert chart.count('class="rule"') >= 2 and "<circle" in chart
        move()


def test_a_point_of_the_map_has_the_forecast_that_solve_gives_and_the_color_of_its_cell():
    profit, best = ForecastMap(tv.SpectrumMarket(UNEVEN).database.subgame), tv.solve(UNEVEN)
    html = profit.html()
    x, y = figures('cx="#" cy="#" r="[^"]*" class="highest"', html)
    for dx, dy in ((0, 0), (2, 0), (5, -5)):
        told = figures(
            r"# MHz at a fee of #: forecast # \(the highest\)", profit.in_words(profit.prices_at(x + dx, y + dy))
        )
        assert told == shown_as(best.reserved, best.fee, best.forecast_utility)
    left, top, width, height = figures('id="surface" x="#" y="#" width="#" height="#"', html)
    rows, columns = profit.cells.shape
    for row, column in ((1, 0), (3, 57), (9, 150), (rows - 1, columns - 1)):
        prices = profit.prices_at(left + width * (column + 0.5) / columns, top + height * (1 - (row + 0.5) / rows))
        reserved, fee, forecast = figures("# MHz at a fee of #: forecast #", profit.in_words(prices))
        assert reserved == 6 * row
        assert [forecast] * 2 == shown_as(tv.solve(UNEVEN, reserved, fee).forecast_utility, profit.cells[row, column])


def test_a_posted_offer_to_users_in_doubt():
    offer = {"reserved": 6, "fee": 4, "cutoff": 3.3}
    scenario = UNEVEN.replace({"users.type_error": 0.2, "users.start": "unregistered", "operator.prices": offer})
    session, served = Session(scenario), tv.run(scenario).types.query("episode == 1 and queries > 0").iloc[0]
    opening = words(session.model, "story")
    assert "worth to a user of type 3.3." in opening and "Users start unregistered" in opening
    assert "exploring" not in opening
    session.act(lambda: session.move("to_episode_end"))
    assert "it sees the types that were drawn" in draw(Moment(session.model, session.policy_earnings), ["story"])
    menu = figures("types # and up</td><td>90</td><td>#", words(session.model, "band"))
    assert menu == shown_as(served["type"], served["price"])
    profit = ForecastMap(session.model.database.subgame)
    session.set_prices(*map(float, profit.marks["highest"]), "3.3")
    promised = figures("forecast #", profit.in_words(profit.marks["highest"]))
    assert figures("expects to earn #", words(session.model, "story")) == promised
