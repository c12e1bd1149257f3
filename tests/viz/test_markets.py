"""The panels outside the paper's market: under a caller's mechanism, with only buyers sharing, and with neighbors."""

import math
import re

import pytest

import tvws_abm as tv
from tests.markets import AS_IN_THE_PAPER
from tests.viz.markets import BUYERS, CROWDED, LINE, SPREAD, ZONES, Personal, ended, figures, shown_as, text, words
from tvws_abm.simulation.own.classes import OwnClasses
from tvws_abm.viz.moment import Moment
from tvws_abm.viz.panels import PANELS, draw, draw_relevant
from tvws_abm.viz.session import Session
from tvws_abm.viz.settings import Settings

HELD = r"(?:Stay [a-z]+|\(now\))"  # the end of the label of the option that a user has
OTHER_MARKETS = pytest.mark.parametrize(
    ("scenario", "mechanism"),
    [(BUYERS, None), (SPREAD, None), (ZONES, None), (CROWDED, Personal())],
    ids=["buyers", "range", "zones", "mechanism"],
)


def users_of(model):
    return model.result().users.query("episode == 1")


def marks_of(html, user):
    """The part of the crowd that holds this user's mark and its sums."""
    (group,) = [group for group in html.split("<g ") if re.search(f'"User {user}[ "]', group)]
    return group


@OTHER_MARKETS
def test_each_user_is_marked_and_explained_as_in_the_table_of_users(scenario, mechanism):
    model = ended(scenario, mechanism=mechanism)
    shown = words(model, "crowd")
    assert users_of(model)["choice"].nunique() == 3
    for user in users_of(model).itertuples():
        marks = marks_of(shown, user.user)
        assert f'class="user {user.choice}"' in marks
        assert figures(f"{HELD}: #", marks) == shown_as(user.utility)
        if user.choice == "neither":
            continue
        if mechanism:
            mhz, worth, paid = figures(rf"{HELD}: .*?\(# MHz, worth #, − #", marks)
            assert [worth] == shown_as(3 * user.type * math.log1p(user.received_mhz))
        else:
            band, sharing, paid = figures(rf"{HELD}: .*?× # MHz ÷ # users? − #", marks)
            mhz = band / sharing
        assert [mhz, paid] == shown_as(user.received_mhz, user.paid)


def test_the_story_counts_only_the_neighbors_of_the_user_who_acts():
    model = tv.SpectrumMarket(LINE)
    while not (model.acted and model.acted.name == "mill"):
        model.step()
    told = text(words(model, "story"))
    assert "9 × 36 MHz ÷ 2 users − 54 for the plan" in told
    assert "9 × 24 MHz ÷ 1 user − 100 fee" in told


def test_a_fixed_user_reckons_with_all_who_prefer_registration_under_a_mechanism():
    model = tv.SpectrumMarket("fixed", mechanism=Personal(), **AS_IN_THE_PAPER)
    user = next(user for user in model.users if user.scheme is tv.Scheme.OUT)
    mhz = model.operator.reserved / 20 * (1 + user.user_id % 3)
    utility = 3 * user.theta * math.log1p(mhz) - model.operator.fee / (1 + user.user_id % 2)
    marks = marks_of(words(model, "crowd"), user.user_id)
    assert figures(r"Pay the fee: # \(# MHz", marks) == shown_as(utility, mhz)


def test_the_menu_of_a_band_that_only_buyers_share():
    model = ended(BUYERS)
    buyers = users_of(model).query("choice == 'plan'")
    shown = words(model, "band")
    assert figures("shared, by # of # unregistered", shown) == [len(buyers), model.mu1]
    assert figures("and up</td><td>100</td><td>#", shown) == shown_as(buyers["paid"].iloc[0])


@pytest.mark.parametrize(("scenario", "mechanism"), [(SPREAD, None), (CROWDED, Personal())])
def test_shares_and_prices_that_differ_are_given_from_the_lowest_to_the_highest(scenario, mechanism):
    model = ended(scenario, mechanism=mechanism)
    buyers = users_of(model).query("choice == 'plan'")
    spans = [*buyers["received_mhz"].agg(["min", "max"]), *buyers["paid"].agg(["min", "max"])]
    shown = figures("# with a plan</td><td># to #</td><td># to #", words(model, "band"))
    assert shown == shown_as(len(buyers), *spans)


@OTHER_MARKETS
def test_what_holds_only_in_the_papers_market_is_left_out(scenario, mechanism):
    model = tv.SpectrumMarket(scenario, mechanism=mechanism)
    assert "expects" not in words(model, "story")
    model.run_episode()
    html = draw_relevant(Moment(model), PANELS)
    assert not re.search(r'predicted|forecast|equilibria|only equilibrium|id="(why|regret|beliefs)"|\bnan\b', html)
    assert figures("The operator earned #", words(model, "story")) == shown_as(model.rows[0].operator_utility)
    assert "Regret is known only in the paper's market" in words(model, "regret")


def test_regret_is_summed_over_the_episodes_in_the_papers_market():
    model = ended(CROWDED.replace({"events": [{"episode": 2, "set": {"market.sharing": "buyers"}}]}), episodes=2)
    assert figures("while in the paper's market: # so far", words(model, "regret")) == shown_as(model.rows[0].regret)


@pytest.mark.parametrize(
    ("scenario", "is_said"),
    [
        (CROWDED, True),
        (SPREAD, True),
        (BUYERS, False),
        (LINE, False),  # no buyer is near the barn, which buys nothing
        (CROWDED.replace({"users.max_bandwidth": 0.5}), False),
        (CROWDED.replace({"operator.prices": {"reserved": 6, "fee": 9, "cutoff": 1}}), False),
        (tv.load_scenario("fixed"), False),  # which cannot go with buyers
    ],
)
def test_the_papers_way_of_counting_is_named_where_it_thins_a_share(scenario, is_said):
    assert ("market.sharing: buyers" in words(ended(scenario), "band")) == is_said


def test_a_user_whom_the_mechanism_bars_from_registering_is_drawn():
    class Barring(tv.Mechanism):
        def price(self, user, scheme):
            return math.inf if scheme is tv.Scheme.REGISTERED else super().price(user, scheme)

    html = draw(Moment(tv.SpectrumMarket(CROWDED, mechanism=Barring())), PANELS)
    assert "Stay registered: −∞ (registration is not on sale to it)" in html
    assert not re.search(r"\b(nan|inf)\b|invalid", html)


class Failing(tv.Mechanism):
    def __init__(self, episode, slot):
        self.when = episode, slot

    def value(self, user, mhz):
        return mhz * user.theta / ((user.model.episode, user.model.slot) != self.when)


@pytest.mark.parametrize("when", [(1, 3), (2, 0)])
def test_a_mechanism_that_fails_in_a_step_gets_a_message_and_back_recovers(when):
    session = Session(CROWDED, OwnClasses(mechanism=Failing(*when)))
    while not session.message:
        session.act(lambda: session.move("to_episode_end"))
    assert re.match(r"Failing.value\(\) for user \d+, of type .* ZeroDivisionError", session.message)
    assert "Stopped by an error" in draw(Moment(session.model), PANELS)
    session.act(session.back)
    assert "error" not in draw(Moment(session.model), PANELS)


def test_a_mechanism_that_fails_when_it_is_drawn_gets_a_message():
    model = tv.SpectrumMarket(CROWDED, mechanism=Failing(9, 9))
    model.mechanism.when = 1, 0
    assert "Failing.value() for user 0, of type 7, failed" in words(model, "crowd")


def test_the_download_says_that_the_mechanism_is_needed():
    session = Session(CROWDED, OwnClasses(mechanism=Personal()))
    assert session.scenario_file().startswith("# For the same run, give --mechanism again.\n")


@pytest.mark.parametrize(
    ("name", "key", "value", "message"),
    [
        ("learning", "market.sharing", "buyers", "Policy: learn takes .* cannot go with Sharing “buyers”"),
        ("fixed", "market.sharing", "buyers", "Behavior: fixed users .* cannot go with Sharing “buyers”"),
        ("province", "users.rule", "farsighted", "User rule: farsighted .* cannot go with Sharing “buyers”"),
        ("distr4", "market.range", "20", "Range km: needs the users' places.* set Area km"),
        ("province", "market.range", "-1", "Range km: must be"),
    ],
)
def test_a_refused_combination_is_explained_in_the_words_of_the_controls(name, key, value, message):
    assert re.match(message, Settings.of(tv.load_scenario(name)).with_text(key, value).outcome())


def test_the_controls_change_who_shares_with_whom():
    settings = Settings.of(tv.load_scenario("province"))
    assert settings.texts["market.sharing"] == "buyers"
    papers = settings.with_text("market.sharing", "unregistered").with_text("market.range", "unlimited").outcome()
    assert tv.SpectrumMarket(papers).database.episode.traits.is_papers_market


@pytest.mark.parametrize(("key", "label"), [("market.range", "Range km"), ("users.max_bandwidth", "Radio limit MHz")])
def test_a_real_market_does_not_guess_a_control_that_is_emptied(key, label):
    message = Settings.of(tv.load_scenario("province")).with_text(key, "").outcome()
    assert message == f"{label}: a real market needs a number, or the word unlimited."


def test_the_policy_follows_the_market_until_one_is_chosen():
    def policy(settings):
        return settings.outcome().spec.operator.policy

    papers = Settings.of(tv.load_scenario("distr4"))
    buyers = papers.with_text("market.sharing", "buyers")
    assert (papers.texts["operator.policy"], policy(papers), policy(buyers)) == ("automatic", "optimize", "simulate")
    assert policy(buyers.with_text("operator.policy", "optimize")) == "optimize"
    assert policy(Settings.of(BUYERS).with_text("operator.policy", "automatic")) == "simulate"


def test_prices_set_by_hand_leave_the_default_policy_and_so_the_episodes_so_far():
    later = [{"episode": 3, "set": {"market": {"sharing": "buyers"}}}]
    session = Session(tv.load_scenario("distr4").replace({"users.total": 20, "episodes": 3, "events": later}))
    session.move("to_episode_end")
    first = session.model.rows[0]
    session.act(lambda: session.set_prices("6", "20"))
    session.act(lambda: session.move("to_episode_end"))
    assert session.model.rows[0].operator_utility == first.operator_utility
    by_the_policy = tv.run(session.applied).episodes["operator_utility"][1]
    assert session.policy_earnings[2] == pytest.approx(by_the_policy)


def test_posted_prices_under_a_mechanism_are_compared_with_no_policy_that_was_never_stated():
    posted = tv.load_scenario("distr4").replace({"users.total": 20, "operator.prices": {"reserved": 6, "fee": 20}})
    session = Session(posted, OwnClasses(mechanism=Personal()))
    session.act(lambda: session.move("to_episode_end"))
    assert (session.message, session.policy_earnings) == ("", {})


def test_a_spread_gives_each_user_the_type_that_a_run_gives_it():
    scenario = Settings.of(CROWDED).with_text("users.spread", "0.5").outcome()
    shown = words(ended(scenario), "crowd")
    users = tv.run(CROWDED.replace({"users.spread": 0.5})).users.query("episode == 1")
    assert users["type"].nunique() > 20
    for user in users.itertuples():
        assert figures("Type #", marks_of(shown, user.user)) == shown_as(user.type)


@pytest.mark.parametrize("scenario", [SPREAD, SPREAD.replace({"market.sharing": "buyers"}), CROWDED])
def test_answers_that_are_kept_from_step_to_step_are_those_of_each_user(scenario):
    model = tv.SpectrumMarket(scenario)
    while model.running:
        model.step()
        for alike in Moment(model).asked:
            for user in alike.users:
                assert alike.wants_to_switch == user.wants_to_switch()
                assert alike.deal == model._accounts.deal(user, user.scheme)
