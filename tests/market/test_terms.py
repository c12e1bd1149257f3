"""Each user's own terms, against a reference in fractions and against values that were worked out apart."""

import copy
import re
from fractions import Fraction as F

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import tvws_abm as tv
from tests.contention import Contention
from tests.engines import assert_same_rows, run_fast, run_mesa
from tests.market.follows import assert_every_profile_follows, assert_follows, offers
from tests.markets import AS_IN_THE_PAPER, scenario_data
from tests.own_classes import Unchanged
from tvws_abm.market.doubt import draw_market
from tvws_abm.offers import playing

LINE = pd.DataFrame({"name": list("abcd"), "type": [9, 2, 8, 4], "x": [0, 10, 20, 30], "y": 0})
OFFER = {"reserved": 24, "fee": 100, "cutoff": 3}
FREE = {"users.columns.free_mhz": "free"}
CHANGES = st.fixed_dictionaries(
    {
        "users.min_gain": st.sampled_from([0, 0.1]),
        "users.type_error": st.sampled_from([0, 0.3]),
        "users.order": st.sampled_from(["cyclic", "random"]),
        "turnover": st.sampled_from([None, {"leave": 0.4}, {"leave": 1, "arrive": 0.5}]),
        "events": st.sampled_from([None, [{"episode": 2, "set": {"market.bandwidth": 7, "users.demand": 2}}]]),
        "episodes": st.just(3),
    }
)


def line(sites=LINE, **keys):
    market = {"episodes": 1, "users.file": sites, "market.range": 10, "operator.prices": OFFER}
    return tv.Scenario(AS_IN_THE_PAPER | market | keys)


@st.composite
def markets(draw, papers=offers):
    """A small market on a line, with its scenario, whose sites differ in their terms."""
    paper = draw(papers)
    bands = st.sampled_from([0, 3, F("4.5"), 6, 9, 12, 30])
    rows = [
        {
            "type": theta,
            "x": draw(st.integers(0, 3)),
            "y": 0,
            "free": draw(bands),
            "group": draw(st.sampled_from("abc")),
        }
        for theta, users in zip(paper.types, paper.counts, strict=True)
        for _ in range(users)
    ]
    sites = pd.DataFrame(rows).astype({"type": float, "free": float}).rename_axis("name").reset_index()
    empty = pd.DataFrame({"type": list(map(float, paper.types)), "count": 0, "x": 0, "y": 0, "free": 0, "group": "a"})
    changes = {
        "users.file": pd.concat([sites.astype({"name": str}).assign(count=1), empty]),
        "users.columns.free_mhz": draw(st.sampled_from(["free", "free", "none"])),
        "market.range": draw(st.sampled_from([None, 1])),
        "market.sharing": draw(st.sampled_from(["buyers", "unregistered"])),
    }
    # Each group may have a fee, a cutoff, both, or no entry.
    fees = st.sampled_from([0, 1, 3, 12]).map(lambda fee: fee * paper.types[0])
    cutoffs = st.integers(1, 12).map(lambda tenths: paper.types[-1] * tenths / 10)
    own_prices = st.fixed_dictionaries({}, optional={"fee": fees, "cutoff": cutoffs})
    groups = draw(st.dictionaries(st.sampled_from(sorted(set(sites["group"]))), own_prices))
    if groups:
        own = {"reserved": paper.reserved, "fee": paper.fee, "cutoff": paper.cutoff}
        changes["operator.prices"] = own | {"by": "group", "groups": groups}
    for row in rows:
        row["prices"] = groups.get(row["group"], {}).get("fee", paper.fee), groups.get(row["group"], {}).get("cutoff")
        if changes["users.columns.free_mhz"] == "none":
            row["free"] = paper.bandwidth
    return paper, rows, tv.Scenario(scenario_data(paper)).replace(changes)


def reference_for(model, paper, rows):
    mine = [rows[int(user.name)] for user in model.users]
    market = model.source.spec.market
    reach = market.range or 9
    neighbors = [[at for at, b in enumerate(mine) if a is not b and abs(a["x"] - b["x"]) <= reach] for a in mine]
    type_indexes = [paper.types.index(row["type"]) for row in mine]
    terms = [F(row["free"]) for row in mine], [row["prices"] for row in mine]
    return Contention(paper, type_indexes, market.sharing == "buyers", neighbors, *terms)


@given(markets(), st.integers(0, 10**6))
def test_every_slot_and_table_agrees_with_the_reference(market, seed):
    paper, rows, scenario = market
    model = tv.SpectrumMarket(scenario, seed)
    assert_follows(model, reference_for(model, paper, rows))


@settings(max_examples=20)
@given(markets(offers.filter(lambda paper: paper.reserved and paper.size <= 5)))
def test_nash_is_true_in_just_the_equilibria_of_all_profiles(market):
    paper, rows, scenario = market
    scenario = scenario.replace({"users.min_gain": 10**6})
    reference = reference_for(tv.SpectrumMarket(scenario), paper, rows)
    assert_every_profile_follows(scenario, reference)


@settings(max_examples=40)
@given(markets(), st.integers(0, 10**6))
def test_a_mechanism_has_the_same_terms(market, seed):
    one, other = (tv.run(market[2], seed=seed, mechanism=mechanism) for mechanism in (None, Unchanged()))
    for name in ("slots", "users"):
        pd.testing.assert_frame_equal(getattr(one, name), getattr(other, name), rtol=1e-12, atol=1e-12)


@settings(max_examples=80)
@given(markets(), CHANGES, st.integers(0, 10**6))
def test_both_engines_and_the_loop_agree(market, changes, seed):
    paper, _, scenario = market
    scenario = scenario.replace(changes)
    rows = run_mesa(scenario, seed)
    assert_same_rows(run_fast(scenario, seed), rows)
    if paper.cutoff:
        regime = scenario.timeline.at(1)
        offer = regime.offer
        played = playing.play([offer], [playing.run_arrays(draw_market(scenario, seed))])[0, 0]
        np.testing.assert_allclose(played, pd.DataFrame(rows)[list(playing.FIELDS)].mean(), atol=1e-9)


@pytest.mark.parametrize("sharing", ["unregistered", "buyers"])
def test_four_users_in_a_line_with_their_own_bands(sharing):
    for seed in range(5):
        result = tv.run(line(LINE.assign(free=[18, 60, 42, 30]), **FREE, **{"market.sharing": sharing}), seed=seed)
        users = result.users.sort_values("name")
        assert users["choice"].tolist() == ["registered", "neither", "registered", "plan"]
        assert users[["received_mhz", "paid"]].to_numpy().tolist() == [[18, 100], [0, 0], [24, 100], [6, 18]]
        assert users[["x", "y", "free_mhz"]].to_numpy().tolist() == [[0, 0, 18], [10, 0, 60], [20, 0, 42], [30, 0, 30]]
        assert result.episodes["operator_utility"][0] == pytest.approx(82.05, abs=0.005)


def test_if_every_site_has_the_whole_band_the_rows_are_the_papers():
    sites = LINE.assign(free=[60, 60, 72, 600], count=5)
    plain = tv.Scenario({"assume": "paper", "users.file": sites, "operator.policy": "learn"})
    pd.testing.assert_frame_equal(tv.run(plain.replace(FREE)).episodes, tv.run(plain).episodes)
    narrower = plain.replace(FREE | {"market.bandwidth": 61, "operator.policy": "optimize"})
    assert tv.run(narrower).episodes["regret"].isna().all()
    assert tv.batch(narrower, 2).summary[["bound", "linear_bound"]].isna().all(axis=None)


def test_nobody_registers_or_buys_where_nothing_is_free_whatever_it_wants():
    class Eager(tv.SecondaryUser):
        def utility(self, scheme):
            return 5.0 if scheme is tv.Scheme.REGISTERED else 0.0

    class Gratis(tv.Mechanism):
        def price(self, user, scheme):
            return 0

    market = line(LINE.assign(free=[0, 0, 60, 24], count=6), **FREE)
    for own in ({"user": Eager}, {"mechanism": Gratis()}):
        result = tv.run(market, **own)
        assert set(result.users.query("free_mhz == 0")["choice"]) == {"neither"}
        assert "plan" not in set(result.users.query("free_mhz == 24")["choice"])
        assert result.episodes[["settled", "nash"]].all(axis=None)
        assert result.slots["want_to_switch"].iloc[-1] == 0
    noisy = tv.run(market.replace({"users.noise": 1000, "users.max_rounds": 3}), user="logit").users
    assert set(noisy.query("free_mhz == 0")["choice"]) == {"neither"}


def test_the_bands_are_those_of_the_list_that_an_event_brings():
    event = {"episode": 2, "set": {"users.file": LINE.assign(free=[0, 6, 60, 60], count=[1, 1, 3, 3])}}
    market = line(LINE.assign(free=[0, 6, 12, 18]), **FREE, episodes=2, events=[event])
    users = tv.run(market).users.query("episode == 2")
    assert sorted(users["free_mhz"]) == [0, 6, 60, 60, 60, 60, 60, 60]
    assert sorted(users.query("user < 4")["free_mhz"]) == [0, 6]  # the sites that are listed as before have stayed
    assert (users["received_mhz"] <= users["free_mhz"]).all()
    assert_same_rows(run_fast(market, 1), run_mesa(market, 1))


def test_free_channels_follow_the_channel_width_also_in_a_folder(tmp_path):
    market = line(LINE.assign(ch=["none", "21", "21-23", "2, 4"]), **{"users.columns.free_channels": "ch"})
    folder = tv.load_scenario(tv.run(market).save(tmp_path / "run"))
    for source in (market, folder):
        users = tv.run(source.replace({"market.channel_width": 8})).users
        assert users.sort_values("name")["free_mhz"].tolist() == [0, 8, 24, 16]
        assert "free_mhz" not in tv.run(source.replace({"users.columns.free_channels": None})).users
    with pytest.raises(tv.InputError, match=r"would lose the free bands.*users.columns.free_channels"):
        folder.replace({"users.file": LINE})


def test_a_copy_of_a_model_goes_on_with_its_terms():
    model = tv.SpectrumMarket(line(LINE.assign(free=[18, 60, 0, 30], count=4), **FREE, episodes=2))
    model.step()
    twin = copy.deepcopy(model)
    for each in (model, twin):
        each.run_model()
    assert_same_rows(twin.rows, model.rows)


def test_simulate_forecasts_what_the_agents_earn_with_their_own_bands():
    changes = {"operator.prices": None, "operator.policy": "simulate", "market.range": 1}  # nobody has a neighbor
    result = tv.run(line(LINE.assign(free=[6, 60, 0, 30]), **FREE).replace(changes))
    (row,) = result.episodes.itertuples()
    assert row.forecast_utility == pytest.approx(row.operator_utility)
    assert row.operator_utility >= 2 * (6 + 60 + 30)  # what plans at a cutoff of 2 earn


@pytest.mark.parametrize("report", [tv.run, lambda market: tv.batch(market, 1)])
def test_the_report_says_what_is_free_and_what_the_band_cuts_off(report):
    market = line(LINE.assign(free=[0, 72, 12, 30], count=[2, 1, 1, 1]), **FREE)
    text = str(report(market))
    assert "Free at a site: from 0 to 60 MHz, and 20.4 on average. Nothing is free at 2 sites." in text
    assert "More is free at 1 site, up to 72 MHz, but it is not on sale." in text
    assert "More is free" not in str(report(market.replace({"market.bandwidth": 72})))
    assert "Every site has some." in str(report(line(LINE.assign(free=6), **FREE)))
    assert "Free at" not in str(report(line()))


@pytest.mark.parametrize(
    "changes",
    [
        {"users.behavior": "fixed"},
        {"information": "complete"},
        {"operator.policy": "learn"},
        {"users.rule": "farsighted"},
    ],
)
def test_what_assumes_the_papers_market_is_refused(changes):
    with pytest.raises(tv.InputError, match="cannot go with free bands"):
        tv.run({"assume": "paper", "users.file": LINE.assign(free=30)} | FREE | changes)


GROUPED = LINE.assign(region=["St. John's Town", "Île de Sein", "St. John's Town", "St. John's Town"])
CHEAPER = OFFER | {"by": "region", "groups": {"île de sein": {"fee": 20, "cutoff": 1}}}


@pytest.mark.parametrize("sharing", ["unregistered", "buyers"])
def test_four_users_in_a_line_with_a_price_list(sharing):
    market = line(GROUPED, **{"operator.prices": CHEAPER, "market.sharing": sharing})
    endings = set()
    for seed in range(20):
        result = tv.run(market, seed=seed)
        deals = result.users.sort_values("name")[["received_mhz", "paid"]].to_numpy().ravel().tolist()
        endings.add((*deals, round(result.episodes["operator_utility"][0], 2), result.episodes["fee"][0]))
    assert endings == {(24, 100, 36, 36, 24, 100, 36, 108, 208.05, 100), (36, 108, 24, 20, 18, 54, 18, 54, 100.05, 100)}


@settings(max_examples=30)
@given(markets(offers.filter(lambda paper: paper.reserved and paper.size <= 6)))
def test_with_a_price_list_no_improvement_path_is_longer_than_the_bound_that_a_batch_gives(market):
    paper, rows, scenario = market
    scenario = scenario.replace({"users.columns.free_mhz": None, "market.sharing": None})
    reference = reference_for(tv.SpectrumMarket(scenario), paper, [row | {"free": paper.bandwidth} for row in rows])
    bound = 3 * sum(map(len, reference.neighbors)) // 2 + paper.size
    assert reference.longest_improvement_path() <= bound
    if scenario.timeline.at(1).price_list:
        summary = tv.batch(scenario, 1).summary
        assert (summary["neighbor_bound"].item(), summary["bound"].isna().item()) == (bound, True)


def test_if_every_group_has_the_same_prices_the_rows_are_those_of_one_offer():
    plain = tv.Scenario(AS_IN_THE_PAPER | {"users.file": GROUPED.assign(count=5), "operator.prices": OFFER})
    alike = dict.fromkeys(GROUPED["region"], {"fee": 100, "cutoff": 3})  # noqa: RUF024
    listed = plain.replace({"operator.prices": {"reserved": 24, "fee": 500, "by": "region", "groups": alike}})
    pd.testing.assert_frame_equal(tv.run(listed).episodes, tv.run(plain).episodes)


def test_one_groups_price_is_set_swept_and_changed_by_an_event(cli, tmp_path):
    market = line(GROUPED, **{"operator.prices": CHEAPER})
    key = "operator.prices.groups.St. John's Town.fee"
    assert tv.batch(market, 1, sweep={key: [50, 120]}).runs["fee"].tolist() == [100, 120]
    events = [{"episode": 2, "set": {key: 130}}, {"episode": 3, "set": {"operator.prices": OFFER | {"fee": 7}}}]
    result = tv.run(market.replace({"episodes": 3, "events": events}))
    assert result.episodes["fee"].tolist() == [100, 130, 7]
    assert set(result.users.query("episode == 3 and choice == 'registered'")["paid"]) == {7}
    folder = result.save(tmp_path / "run")
    assert cli(folder, "--set", "operator.prices.groups.ÎLE DE SEIN.fee=140", "--out", "again").code == 0
    assert tv.read_results("again")["episodes"]["fee"].tolist() == [140, 140, 7]


def test_an_events_price_list_has_its_column_read_from_the_start():
    market = line(GROUPED, episodes=2).replace({"events": [{"episode": 2, "set": {"operator.prices": CHEAPER}}]})
    assert tv.run(market).users.query("name == 'b'")["paid"].tolist()[1] in (20, 36)
    assert_same_rows(run_fast(market, 3), run_mesa(market, 3))


def test_an_offer_to_run_episode_is_for_everybody():
    model = tv.SpectrumMarket(line(GROUPED, **{"operator.prices": CHEAPER}))
    assert (model.operator.fee, model.operator.cutoff) == (100, 3)
    assert model.run_episode(tv.Offer(24, 100, cutoff=3)).operator_utility == pytest.approx(172.05, abs=0.005)
    assert "Cutoff" not in str(model.result())
    assert tv.SpectrumMarket("distr4").operator.cutoff is None


def test_simulate_forecasts_a_price_list_and_picks_the_cutoff_that_it_leaves_open():
    prices = {"reserved": 0, "fee": 0, "by": "region", "groups": {"St. John's Town": {"cutoff": 4}}}
    market = line(GROUPED, **{"operator.prices": prices, "operator.policy": "simulate", "market.range": 1})
    (row,) = tv.run(market).episodes.itertuples()
    assert row.operator_utility == row.forecast_utility == 60 * (3 * 4 + 2)


@pytest.mark.parametrize(
    ("prices", "message"),
    [
        (
            {"groups": {"rual": {"fee": 1}}},
            "groups.rual: no user has that 'region'. There are \"St. John's Town\", 'Île",
        ),
        ({"by": "county"}, "has no heading 'county'"),
        ({"by": "name"}, "operator.prices.by: 'name' is already a column"),
        ({"by": None}, "groups: needs operator.prices.by"),
        ({"groups": {"île de sein": 30}}, "must be a set of prices"),
        ({"groups": {"île de sein": {"reserved": 6}}}, "reserved: is not a known key"),
        ({"groups": {"île de sein": {"fee": -1}}}, "fee: must be at least 0"),
    ],
)
def test_a_wrong_price_list_is_refused(prices, message):
    with pytest.raises(tv.InputError, match=message):
        line(GROUPED, **{"operator.prices": CHEAPER | prices})


def test_groups_that_a_key_cannot_tell_apart_and_users_without_a_list_are_refused():
    with pytest.raises(tv.InputError, match="has both 'Rural' and 'rural'"):
        line(LINE.assign(region=["rural", "Rural", "a", "b"]), **{"operator.prices": OFFER | {"by": "region"}})
    with pytest.raises(tv.InputError, match="the users have no attribute 'region'"):
        tv.load_scenario("distr4").replace({"operator.prices": CHEAPER})


def test_groups_may_be_numbers():
    prices = OFFER | {"by": "ward", "groups": {2: {"fee": 20, "cutoff": 1}}}
    result = tv.run(line(LINE.assign(ward=[1, 2, 1, None]), **{"operator.prices": prices}))
    assert result.users.query("name == 'b'")["paid"].item() in (20, 36)
    assert ["ward:", "2", "20", "1", "1"] in [line.split()[:5] for line in str(result).splitlines()]


def test_the_table_of_groups_folds_away_those_who_pay_least_and_marks_a_cut_label():
    regions = [f"idle {number}" for number in range(12)] + ["the one that pays, " * 6]
    sites = pd.DataFrame({"type": [1] * 12 + [9], "count": [5] * 12 + [1], "region": regions})
    market = {"users.file": sites, "users.attributes": ["region"], "market.sharing": "buyers"}
    text = " ".join(str(tv.run(market | {"operator.prices": {"reserved": 0, "fee": 0, "cutoff": 5}})).split())
    assert re.search(r"region: the one that pays,.*….* 1 0 – 1 60.00 0 300.0", text)
    assert "region: 6 others 30 0 – 0 – 30 0.00" in text


LIST = {"by": "region", "groups": {"Rural": {"fee": 30, "cutoff": 2.5}}}


@pytest.mark.parametrize("engine", ["mesa", "fast"])
def test_a_policy_or_a_caller_posts_a_price_list_as_the_scenario_would(engine):
    market = tv.load_scenario("channels").replace({"users.total": 60, "episodes": 1, "operator.opening": None})
    offer = tv.Offer(24, 60, cutoff=8, **LIST)
    policy = type("Regional", (tv.Policy,), {"offer": lambda self, view: offer})()
    posted = market.replace({"operator.prices": {"reserved": 24, "fee": 60, "cutoff": 8} | LIST})
    ours = tv.batch(market, 3, policy=policy, engine=engine).runs
    columns = ["fee", "mu0", "buyers", "operator_utility", "welfare"]
    pd.testing.assert_frame_equal(ours[columns], tv.batch(posted, 3, engine=engine).runs[columns])
    given, written = tv.SpectrumMarket(market).run_episode(offer), tv.SpectrumMarket(posted).run_episode()
    assert (given.operator_utility, given.forecast_utility) == (written.operator_utility, written.forecast_utility)
    one_price = tv.SpectrumMarket(market).run_episode(tv.Offer(24, 60, cutoff=8))
    assert given.operator_utility != one_price.operator_utility


@pytest.mark.parametrize(
    ("groups", "problem"),
    [
        ({"by": "region", "groups": {"moon": {"fee": 1}}}, "offer: groups.moon: no user has that"),
        ({"groups": {"rural": {"fee": 1}}}, "offer: groups: needs .*by"),
        ({"by": "region", "groups": {"rural": {"fee": -1}}}, "offer: groups.rural.fee: must"),
    ],
)
def test_a_bad_price_list_in_an_offer_is_refused(groups, problem):
    model = tv.SpectrumMarket("channels", **{"users.total": 20})
    with pytest.raises(tv.InputError, match=problem):
        model.run_episode(tv.Offer(24, 60, **groups))
