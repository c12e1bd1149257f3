"""Only neighbors contend: against a reference in fractions, and against distances that are worked out apart."""

import math
import pickle
from fractions import Fraction as F
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import tvws_abm as tv
from tests.contention import Contention
from tests.market.follows import assert_follows, offers
from tests.markets import AS_IN_THE_PAPER, scenario_data
from tests.own_classes import Unchanged
from tvws_abm import limits

SPREAD = tv.load_scenario("distr4").replace(AS_IN_THE_PAPER | {"users.area": 100, "market.range": 20})
LINE = pd.DataFrame({"name": list("abcd"), "type": [9, 2, 8, 4], "x": [0, 10, 20, 30], "y": 0})
OFFER = {"reserved": 24, "fee": 100, "cutoff": 3}


def listed(sites, distance, **keys):
    market = {"episodes": 1, "users.file": sites, "market.range": distance, "operator.prices": OFFER}
    return tv.Scenario(AS_IN_THE_PAPER | market | keys)


def neighbor_counts(scenario):
    return tv.run(scenario).users.sort_values("name")["neighbor_count"].tolist()


@st.composite
def maps(draw, papers=offers):
    """A small market on a grid of tenths, on which many users are exactly at the range or at one place."""
    paper = draw(papers)
    tenths = st.integers(0, 4).map(lambda n: F(n, 10))
    rows = [
        {"type": theta, "x": draw(tenths), "y": draw(tenths), "county": draw(st.sampled_from("aab"))}
        for theta, users in zip(paper.types, paper.counts, strict=True)
        for _ in range(users)
    ]
    distance = draw(st.sampled_from([None, 0, F("0.1"), F("0.2"), F("0.3"), F("0.5")]))
    has_zones = distance is None or draw(st.booleans())
    return paper, rows, distance, has_zones, draw(st.booleans())


def on_the_map(paper, rows, distance, has_zones, only_buyers, seed=0, **arguments):
    """A model of such a market, and its reference."""
    sites = pd.DataFrame(rows).astype({"type": float, "x": float, "y": float}).rename_axis("name")
    empty = pd.DataFrame({"type": list(map(float, paper.types)), "count": 0, "x": 0, "y": 0, "county": "a"})
    changes = {
        "users.file": pd.concat([sites.reset_index().astype({"name": str}).assign(count=1), empty]),
        "users.columns.zone": "county" if has_zones else None,
        "market.range": distance,
        "market.sharing": "buyers" if only_buyers else "unregistered",
    }
    model = tv.SpectrumMarket(scenario_data(paper), seed, **changes, **arguments)
    mine = [rows[int(user.name)] for user in model.users]

    def are_neighbors(one, other):
        is_near = distance is None or (one["x"] - other["x"]) ** 2 + (one["y"] - other["y"]) ** 2 <= distance**2
        return one is not other and is_near and (not has_zones or one["county"] == other["county"])

    neighbors = [[at for at, other in enumerate(mine) if are_neighbors(row, other)] for row in mine]
    return model, Contention(paper, [paper.types.index(row["type"]) for row in mine], only_buyers, neighbors)


@settings(max_examples=100)
@given(maps(), st.integers(0, 10**6))
def test_every_slot_and_table_agrees_with_the_reference(market, seed):
    model, reference = on_the_map(*market, seed)
    assert_follows(model, reference)
    assert model.result().users["neighbor_count"].tolist() == list(map(len, reference.neighbors))
    assert [[other.user_id for other in model.mechanism.neighbors(user)] for user in model.users] == reference.neighbors


@settings(max_examples=30)
@given(maps(), st.integers(0, 10**6))
def test_a_mechanism_has_the_same_neighbors(market, seed):
    models = [on_the_map(*market, seed, mechanism=mechanism)[0] for mechanism in (None, Unchanged())]
    for model in models:
        model.run_model()
    for name in ("slots", "users"):
        pd.testing.assert_frame_equal(*(getattr(model.result(), name) for model in models), rtol=1e-12, atol=1e-12)


@settings(max_examples=40)
@given(maps(offers.filter(lambda paper: paper.reserved and paper.size <= 7)))
def test_no_improvement_path_is_longer_than_the_bound_that_a_batch_gives(market):
    model, reference = on_the_map(*market[:-1], only_buyers=False)
    bound = 3 * sum(map(len, reference.neighbors)) // 2 + len(model.users)
    assert reference.longest_improvement_path() <= bound
    assert tv.batch(model.source, 1).summary["neighbor_bound"].item() == bound


@pytest.mark.parametrize(
    ("sharing", "choices", "paid", "profit"),
    [
        ("unregistered", ["registered", "neither", "registered", "plan"], [100, 0, 100, 108], 172.05),
        ("buyers", ["plan", "neither", "registered", "plan"], [108, 0, 100, 108], 180.05),
    ],
)
def test_four_users_in_a_line(sharing, choices, paid, profit):
    for seed in range(5):
        result = tv.run(listed(LINE, 10, **{"market.sharing": sharing}), seed=seed)
        users = result.users.sort_values("name")
        assert users["choice"].tolist() == choices
        assert users["paid"].tolist() == paid
        assert round(result.episodes["operator_utility"].item(), 2) == profit


@pytest.mark.parametrize("sharing", ["unregistered", "buyers"])
def test_a_range_that_reaches_everybody_gives_the_papers_rows(sharing):
    changes = {"episodes": 3, "turnover.leave": 0.2, "market.sharing": sharing}
    market = tv.load_scenario("uncertain").replace(AS_IN_THE_PAPER | changes)
    papers, ours = tv.run(market), tv.run(market.replace({"users.area": 100, "market.range": 142}))
    for name in ("episodes", "slots", "users", "types"):
        expected = getattr(papers, name)
        pd.testing.assert_frame_equal(getattr(ours, name)[expected.columns], expected, check_exact=True)


def test_the_papers_offer_in_a_spread_market_earns_what_is_known():
    offer = {"reserved": 24, "fee": 238, "cutoff": 5}
    market = SPREAD.replace({"episodes": 1, "users.start": "unregistered", "operator.prices": offer})
    summary = tv.batch(market, 150, workers=1).summary.iloc[0]
    assert abs(summary["operator_utility_mean"] - 1108) < 3 * summary["operator_utility_std"] / math.sqrt(150)


def haversine(one, other):
    (a, b), (c, d) = np.radians(one), np.radians(other)
    return (
        2
        * 6371.0088
        * math.asin(math.sqrt(math.sin((c - a) / 2) ** 2 + math.cos(a) * math.cos(c) * math.sin((d - b) / 2) ** 2))
    )


@pytest.mark.parametrize(("latitude", "longitude", "spread"), [(52, 7, 1), (-17, 180, 1), (89.5, 0, 180), (0, 0, 180)])
def test_distances_on_the_globe_are_along_great_circles(latitude, longitude, spread):
    rng = np.random.default_rng(1)
    longitudes = (longitude + rng.uniform(-spread, spread, 30) + 180) % 360 - 180
    points = np.column_stack([latitude + rng.uniform(-0.5, 0.5, 30), longitudes]).round(5)
    sites = pd.DataFrame(points, columns=["lat", "lon"]).assign(type=5, name=[f"site {n:02}" for n in range(30)])
    distances = np.array([[haversine(one, other) for other in points] for one in points])
    distance = round(np.median(distances))
    assert neighbor_counts(listed(sites, distance)) == ((distances <= distance).sum(axis=1) - 1).tolist()
    if distance < 100:
        model = tv.SpectrumMarket(listed(sites, distance))
        flat = [model.mechanism.position(user) for user in sorted(model.users, key=lambda user: user.name)]
        np.testing.assert_allclose([[math.dist(one, other) for other in flat] for one in flat], distances, rtol=1e-3)


def test_north_is_up_and_east_is_right_across_the_date_line():
    sites = pd.DataFrame({"name": ["sw", "ne"], "type": 5, "lat": [-1, 1], "lon": [179, -179]})
    model = tv.SpectrumMarket(listed(sites, 10))
    positions = {user.name: model.mechanism.position(user) for user in model.users}
    assert positions["ne"] == pytest.approx((111.2, 111.2), abs=0.1)
    assert positions["sw"] == pytest.approx((-111.2, -111.2), abs=0.1)


def test_users_exactly_at_the_range_are_neighbors_and_those_beyond_are_not():
    sites = LINE.assign(x=[5000.1, 5000.4, 5000.7, 5001.0000001])
    assert neighbor_counts(listed(sites, 0.3)) == [1, 2, 1, 0]
    degrees = LINE.drop(columns=["x", "y"]).assign(lat=[10, 11, 12, 13.000001], lon=3)
    assert neighbor_counts(listed(degrees, 6371.0088 * math.pi / 180)) == [1, 2, 1, 0]


class Located(tv.SecondaryUser):
    def __init__(self, *args):
        super().__init__(*args)
        self.position = self.model.mechanism.position(self)
        self.earlier = self.model.mechanism.neighbors(self)


def test_drawn_places_are_uniform_and_stay_with_their_users():
    model = tv.SpectrumMarket(SPREAD, user=Located, episodes=4, **{"turnover.leave": 0.5})
    seen = {}
    for _ in range(4):
        model.run_episode()
        seen |= {user.user_id: user.position for user in model.users}
        for user in model.users:
            assert model.mechanism.position(user) == user.position
            near = [
                other for other in model.users if other is not user and math.dist(user.position, other.position) <= 20
            ]
            assert model.mechanism.neighbors(user) == near
            assert all(other.user_id < user.user_id for other in user.earlier)
    points = np.array(list(seen.values()))
    assert len(np.unique(points, axis=0)) == len(seen)
    assert np.quantile(points, [0, 0.5, 1]) == pytest.approx([0, 50, 100], abs=6)
    assert tv.SpectrumMarket(SPREAD, user=Located, seed=1).users[0].position != seen[0]


def test_a_name_its_attributes_and_its_place_come_from_one_row():
    sites = pd.DataFrame({"type": [3, 3, 3, 7, 7], "count": [2, 1, 3, 1, 2], "x": range(5), "y": 0})
    sites["name"] = ["at 0", "", "at 2", "at 3", "at 4"]
    keys = {"users.attributes": ["x"], "episodes": 4, "turnover.leave": 0.5, "users.type_error": 0.5}
    model = tv.SpectrumMarket(listed(sites, 1, **keys), user=Located)
    assert sorted(user.position[0] for user in model.users) == [0, 0, 1, 2, 2, 2, 3, 4, 4]
    for _ in range(4):
        model.run_episode()
        for user in model.users:
            assert user.position == (user.attributes["x"], 0)
            assert user.name in ("", f"at {user.attributes['x']}")


def test_coordinates_are_read_once_there_is_a_range(cli):
    LINE.to_csv("line.csv", index=False)
    Path("plain.yaml").write_text("assume: paper\nusers: {file: line.csv}\noperator: {policy: optimize}\nepisodes: 2\n")
    plain = tv.load_scenario("plain.yaml")
    assert "places" not in plain.to_dict()["users"]
    assert tv.SpectrumMarket(plain).mechanism.position(tv.SpectrumMarket(plain).users[0]) is None
    ranged = plain.replace({"market.range": "10 km"})
    assert ranged.replace({"market.range": None}) == plain
    assert tv.batch(plain, 1, sweep={"market.range": [5, 10, 20]}).summary["neighbor_bound"].tolist()[::2] == [
        4,
        13,
        19,
    ]
    later = plain.replace({"events": [{"episode": 2, "set": {"market.range": 10}}]})
    assert tv.run(later).users.groupby("episode")["neighbor_count"].sum().tolist() == [12, 6]
    assert "Users have 1.5 neighbors on average, from 1 to 2." in cli("plain.yaml", "--set", "market.range=10").out


def test_a_list_without_coordinates_needs_an_area(cli):
    LINE[["type"]].to_csv("types.csv", index=False)
    Path("ranged.yaml").write_text("users: {file: types.csv}\nmarket: {range: 10}\n")
    assert "users.area" in cli("ranged.yaml").err
    assert cli("ranged.yaml", "--set", "users.area=30").code == 0
    assert cli("ranged.yaml", "--set", "market.range=null").code == 0


def test_an_event_brings_another_list_and_a_folder_stands_in_for_both(tmp_path):
    more = pd.concat([LINE, pd.DataFrame({"name": ["e"], "type": [6], "x": [35], "y": [0]})])
    market = listed(LINE, 10, episodes=2, events=[{"episode": 2, "set": {"users.file": more}}])
    result = tv.run(market)
    assert result.users.query("episode == 2").sort_values("type")["neighbor_count"].tolist() == [2, 2, 1, 2, 1]
    folder = result.save(tmp_path)
    pd.testing.assert_frame_equal(tv.run(folder).users, result.users)
    pd.testing.assert_frame_equal(tv.read_results(folder)["users"], result.users)
    assert (folder / "map.png").exists()
    assert tv.run(tv.load_scenario(folder).replace({"market.range": 100})).users["neighbor_count"].max() == 4


def test_zones_combine_with_drawn_places_and_alone_give_no_map(tmp_path):
    sites = pd.DataFrame({"type": [3, 8], "count": [5, 3], "county": ["north", "south"]})
    zoned = listed(sites, None, **{"users.columns.zone": "county"})
    result = tv.run(zoned)
    assert result.users.groupby("type")["neighbor_count"].unique().map(list).tolist() == [[4], [2]]
    assert "users contend only within their zone" in str(result)
    assert not (result.save(tmp_path) / "map.png").exists()
    with pytest.raises(tv.InputError, match="There is no map"):
        result.map_figure()
    drawn = tv.run(zoned.replace({"users.area": 10, "market.range": 15}))
    assert "the range reaches everybody in a zone" in str(drawn)


@pytest.mark.parametrize(
    ("sites", "distance", "keys", "warning"),
    [
        (LINE, 9, {}, "nobody has a neighbor. Check that market.range"),
        (LINE.assign(count=2), 9, {}, "nobody has a neighbor at another place. Check"),
        (LINE, 30, {}, "the range reaches everybody, so it changes nothing. Check"),
        (LINE, None, {"users.columns.zone": "name"}, "nobody has a neighbor, since each zone has a single user"),
        (LINE, None, {"users.columns.zone": "y"}, "everybody is everybody's neighbor, since there is only one zone"),
    ],
)
def test_reports_warn_if_nobody_or_everybody_has_neighbors(sites, distance, keys, warning):
    assert f"Warning: {warning}" in str(tv.run(listed(sites, distance, **keys)))
    assert f"Warning: {warning}" in str(tv.batch(listed(sites, distance, **keys), 1))


def test_an_ordinary_range_gets_no_warning():
    assert "Warning" not in str(tv.run(listed(LINE, 29)))


def test_a_batch_gives_only_the_bound_that_holds():
    market = SPREAD.replace({"users.total": 20, "episodes": 2, "turnover.leave": 0.3, "users.type_error": 0.3})
    result = tv.batch(market, 3, sweep={"market.sharing": ["unregistered", "buyers"], "users.min_gain": [1]}, workers=2)
    summary, seeds = result.summary, result.runs["seed"].unique()[:3]
    users = pd.concat(tv.run(market, seed=seed).users.assign(seed=seed) for seed in seeds)
    bounds = users.groupby(["episode", "seed"])["neighbor_count"].agg(lambda n: 3 * n.sum() // 2 + len(n))
    assert summary["neighbor_bound"][:2].tolist() == bounds.groupby("episode").max().tolist()
    assert summary["neighbor_bound"][2:].isna().all()
    assert summary[["bound", "linear_bound", "regret_mean"]].isna().all(axis=None)
    assert "3E+N" in str(result)
    assert tv.batch(market, 1, mechanism=Unchanged()).summary["neighbor_bound"].isna().all()


def test_regret_is_not_averaged_over_the_runs_in_which_all_happen_to_be_neighbors():
    result = tv.batch(SPREAD.replace({"users.total": 2, "market.range": 50, "episodes": 1}), 12)
    assert 0 < result.runs["regret"].notna().sum() < 12
    assert result.summary["regret_mean"].isna().all()


def test_the_range_can_be_varied():
    market = SPREAD.replace({"users.total": 10, "episodes": 1})
    indices = tv.sensitivity(market, {"market.range": (1, 150)}, samples=16).indices.set_index(["output", "key"])
    assert indices["total"]["welfare", "market.range"] > indices["total"]["welfare", "seed"]


@pytest.mark.parametrize("rule", ["logit", {"logit": 1, "best_response": 1}])
def test_noisy_users_get_their_neighbors_shares(rule):
    result = tv.run(listed(LINE, 10, **{"users.rule": rule, "users.noise": 500, "users.max_rounds": 3}))
    users = result.users.sort_values("name")
    registered = (users["choice"] == "registered").to_numpy()
    near = np.convolve(registered, [1, 1, 1], "same")
    assert users["received_mhz"][registered].tolist() == (24 / near[registered]).tolist()


def test_users_who_go_round_in_circles_are_cut_off():
    class Chasing(tv.Mechanism):
        """User 0 wants to do as user 1 does, which wants the opposite."""

        def bandwidth(self, user, scheme):
            (other,) = self.neighbors(user)
            return 60 * ((other.scheme is scheme) != user.user_id)

    market = listed(LINE[:1].assign(count=2), 5, **{"market.sharing": "buyers"})
    (row,) = tv.run(market, mechanism=Chasing()).episodes.itertuples()
    assert not row.settled
    assert row.slots == 2 * limits.DEFAULT_ROUNDS


@pytest.mark.parametrize(("sharing", "settled"), [("buyers", False), ("unregistered", True)])
def test_only_a_market_with_a_bound_may_pass_the_default_rounds(sharing, settled, monkeypatch):
    monkeypatch.setattr(limits, "DEFAULT_ROUNDS", 1)
    changes = {"users.area": 100, "market.range": 40, "market.sharing": sharing}
    market = tv.load_scenario("crowded").replace(AS_IN_THE_PAPER | changes)
    assert tv.run(market).episodes["settled"][0] == settled


def test_a_switch_that_concerns_too_many_groups_leaves_the_slot_log_empty(monkeypatch):
    monkeypatch.setattr(limits, "ASKED_EACH_SLOT", 30)
    near, far = (tv.run(SPREAD.replace({"market.range": distance})) for distance in (20, 60))
    assert near.slots.notna().all(axis=None)
    assert far.slots["operator_utility"].isna().all()
    assert far.episodes["operator_utility"].notna().all()


def test_a_copy_keeps_its_places():
    model = tv.SpectrumMarket(SPREAD, **{"turnover.leave": 0.2})
    model.step()
    twin = pickle.loads(pickle.dumps(model))
    twin.run_model()
    assert twin.result().users.equals(tv.run(model.source).users)


def test_too_many_pairs_are_refused_unless_all_are_neighbors(monkeypatch):
    monkeypatch.setattr(limits, "NEIGHBOR_PAIRS", 20_000)
    market = SPREAD.replace({"users.total": 1000, "episodes": 2})
    later = market.replace({"market.range": 5, "events": [{"episode": 2, "set": {"market.range": 60}}]})
    for refused in (market, later):
        for command in (tv.run, lambda scenario: tv.batch(scenario, 1)):
            with pytest.raises(tv.InputError, match=r"market.range: makes about [\d,]+ pairs .* limit of 20,000"):
                command(refused)
    assert tv.SpectrumMarket(market.replace({"market.range": 5})).running
    assert len(tv.SpectrumMarket(market.replace({"market.range": 142})).users) == 1000


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"users.area": None}, "market.range: needs the users' places"),
        ({"market.range": -1}, "market.range: must be at least 0"),
        ({"market.range": "20000 m"}, "market.range: must be a finite number"),
        ({"users.area": 0}, "users.area: must be above 0"),
        ({"users.behavior": "fixed"}, "fixed users .* cannot go with market.range"),
        ({"information": "complete"}, "complete information .* cannot go with market.range"),
        ({"operator.policy": "learn"}, "learn .* cannot go with market.range"),
        ({"users.rule": "farsighted"}, "farsighted .* cannot go with market.range"),
        (
            {"users.places": [["type", "count", "x", "y"], [1, 1, 0, 0]]},
            "users.places: the list has no device of type 2",
        ),
        ({"events": [{"episode": 2, "set": {"users.file": LINE}}]}, "has x and y here, but none at the start"),
    ],
)
def test_what_cannot_be_put_on_a_map_is_refused(changes, message):
    with pytest.raises(tv.InputError, match=message):
        tv.run(SPREAD.replace(changes))


def test_the_map_marks_each_site_at_its_place_by_its_choice():
    (axes,) = tv.run(listed(LINE, 10)).map_figure().axes
    marks = {marks.get_label(): sorted(marks.get_offsets().tolist()) for marks in axes.collections}
    assert marks == {"1 neither": [[10, 0]], "1 with a plan": [[30, 0]], "2 registered": [[0, 0], [20, 0]]}
    assert np.diff(axes.lines[0].get_xdata()).tolist() == [5]
    assert [text.get_text() for text in axes.texts] == ["5 km"]
    assert axes.patches[0].radius == 10


def test_devices_at_one_place_are_all_seen_on_the_map():
    (axes,) = tv.run(listed(LINE.assign(count=3), 10)).map_figure().axes
    points = np.vstack([marks.get_offsets() for marks in axes.collections])
    assert len(np.unique(points, axis=0)) == 12
    assert np.abs(points[:, 1]).max() < 1


def test_the_report_says_who_is_served_in_each_region():
    sites = LINE.assign(region=["hills", "hills", "town", "town"])
    said = " ".join(str(tv.run(listed(sites, 10, **{"users.attributes": ["region"]}))).split())
    assert "Registered: 2 users with θ = 8 to 9, paying 100 for 24 MHz." in said
    assert (
        "region: hills 2 1 24.00 0 – 1 100.0 region: town 2 1 24.00 1 36.00 0 208.0 all 4 2 24.00 1 36.00 1 308.0"
        in said
    )


def test_the_map_leaves_out_a_site_that_is_far_from_all_the_rest_and_says_so():
    sites = pd.concat([LINE, pd.DataFrame({"name": ["e"], "type": [1], "x": [3000], "y": [0]})])
    (axes,) = tv.run(listed(sites, 10)).map_figure().axes
    marks = {marks.get_label(): sorted(marks.get_offsets().tolist()) for marks in axes.collections}
    assert marks == {"2 neither": [[10, 0]], "1 with a plan": [[30, 0]], "2 registered": [[0, 0], [20, 0]]}
    assert axes.get_xlim()[1] < 40
    assert axes.get_title() == "Not shown: 1 user far from all the rest"


def test_the_map_keeps_a_sites_devices_well_within_its_range():
    (axes,) = tv.run(listed(LINE.assign(count=20, x=[0, 300, 600, 900]), 10)).map_figure().axes
    x, y = np.vstack([marks.get_offsets() for marks in axes.collections]).T
    assert np.hypot(x - 300 * np.round(x / 300), y).max() == pytest.approx(2.5)


def test_users_keep_their_positions_on_the_globe_when_others_come_and_go():
    sites = pd.DataFrame({"type": 5, "lat": [40, 41, 45], "lon": [3, 9, 4], "count": 4})
    event = {"episode": 3, "set": {"users.file": pd.concat([sites, sites.assign(lat=[50, 51, 55], count=9)])}}
    model = tv.SpectrumMarket(listed(sites, 10, episodes=3, events=[event], turnover={"leave": 0.4}), user=Located)
    model.run_model()
    assert any(user.user_id < 12 for user in model.users)
    assert all(model.mechanism.position(user) == user.position for user in model.users)


def test_the_map_shows_the_last_episode():
    poorer = listed(LINE, 10, episodes=2, events=[{"episode": 2, "set": {"users.demand": 0.01}}])
    (axes,) = tv.run(poorer).map_figure().axes
    assert [marks.get_label() for marks in axes.collections] == ["4 neither", "0 with a plan", "0 registered"]


def test_the_operator_sees_the_lowest_type_that_bought_and_only_buyers_have_a_plan():
    scenario = listed(LINE, 10, **{"operator.prices": OFFER | {"fee": 1000}})
    model = tv.SpectrumMarket(scenario)
    model.run_episode()
    assert model.operator.history[-1].cutoff == 4
    types = tv.run(scenario).types
    assert types["buyers"].tolist() == [0, 1, 1, 1]
    assert types["queries"].tolist() == [0, 100, 100, 100]


@pytest.mark.parametrize("engine", ["fast", "mesa"])
def test_a_policy_is_told_the_lowest_type_that_bought(engine):
    class Echo(tv.Policy):
        def offer(self, market):
            return tv.Offer(24, 100 * market.history[-1].cutoff if market.history else 500, cutoff=3)

    scenario = listed(LINE, 10, episodes=2, **{"operator.prices": None})
    assert tv.batch(scenario, 1, policy=Echo(), engine=engine).runs["fee"].tolist() == [500, 400]
