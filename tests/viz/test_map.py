"""The map of the sites, without a browser."""

import re
from itertools import combinations
from math import dist

import pytest

import tvws_abm as tv
from tests.viz.markets import (
    CROWDED,
    LINE,
    SITES,
    SPREAD,
    Personal,
    ended,
    figures,
    marks_on_the_map,
    shown_as,
    text,
    words,
)
from tvws_abm.viz.moment import Moment
from tvws_abm.viz.panels import PANELS, draw, draw_relevant
from tvws_abm.viz.site_layout import HEIGHT, WIDTH, Pointer, layout_of


def marks(html, group, style="[a-z]+"):
    """The middles of the marks of this style, in the group "sites" or "neighbors"."""
    paths = re.search(f'<g id="{group}".*?</g>', html)[0]
    commands = "".join(re.findall(f'class="(?:{style})" d="([^"]*)"', paths))
    return {(float(x), float(y)) for x, y in re.findall(r"M([\d.]+) ([\d.]+)", commands)}


def pointing_at(model, user):
    return draw(Moment(model, pointer=Pointer(pointed=user.user_id)), ["map"])


def named(model, name):
    return next(user for user in model.users if user.name == name)


@pytest.mark.parametrize("mechanism", [None, Personal()])
def test_each_site_is_marked_by_its_choice(mechanism):
    model = ended(SPREAD.replace({"turnover": {"leave": 0.3, "arrive": 9}}), episodes=2, mechanism=mechanism)
    html = draw(Moment(model), ["map"])
    users = model.result().users.query("episode == 2")
    for choice in ("registered", "plan", "neither"):
        assert marks(html, "sites", choice) == marks_on_the_map(model, users.query("choice == @choice")["user"])


def test_the_acting_site_and_those_that_want_to_switch_are_marked():
    model = tv.SpectrumMarket(SPREAD)
    model.step()
    html = draw(Moment(model), ["map"])
    wanting = [user.user_id for user in model.users if user.wants_to_switch()]
    assert marks(html, "sites", "wanting") == marks_on_the_map(model, wanting) != set()
    assert {tuple(figures('cx="#" cy="#" r="[^"]*" class="acting"', html))} == marks_on_the_map(
        model, [model.acted.user_id]
    )


def test_the_scale_and_the_range_are_true_and_north_is_up():
    model = tv.SpectrumMarket(LINE)
    mill, barn, pump = (named(model, name) for name in ("mill", "barn", "<b>pump"))
    places = layout_of(model.database).places
    html = pointing_at(model, mill)
    length, kilometers = figures('class="scale" d="[^h]*h#v.*?># km', html)
    per_km = length / kilometers
    assert places[pump.user_id][0] - places[mill.user_id][0] == pytest.approx(60 * per_km, rel=0.01)
    assert places[mill.user_id][1] - places[pump.user_id][1] == pytest.approx(25 * per_km, rel=0.01)
    (radius,) = figures('r="#" class="range"', html)
    assert radius == pytest.approx(dist(places[mill.user_id], places[barn.user_id]), abs=0.1)


def test_a_site_shows_its_neighbors_and_its_sums():
    model = ended(SPREAD)
    position = model.mechanism.position
    for user, row in zip(model.users, model.result().users.itertuples(), strict=True):
        near = [other.user_id for other in model.users if 0 < dist(position(user), position(other)) <= 30]
        choices = model.result().users.set_index("user")["choice"][near]
        html = pointing_at(model, user)
        assert marks(html, "neighbors") == marks_on_the_map(model, near)
        told = figures("# neighbors? within 30 km: # registered, # with a plan.\nStay [a-z]+: #", html)
        assert told == shown_as(len(near), sum(choices == "registered"), sum(choices == "plan"), row.utility)


def test_a_site_in_range_but_in_another_zone_is_no_neighbor():
    model = tv.SpectrumMarket(LINE.replace({"users.file": SITES, "users.columns.zone": "county"}))
    html = pointing_at(model, named(model, "barn"))
    assert marks(html, "neighbors") == marks_on_the_map(model, [named(model, "mill").user_id])
    assert "1 neighbor within 10 km in the zone West" in text(html)


def test_a_sites_name_stays_text():
    model = tv.SpectrumMarket(LINE)
    assert "(&lt;b&gt;pump)" in pointing_at(model, named(model, "<b>pump"))


@pytest.mark.parametrize("sites", [SITES, SITES.assign(x=5, y=5)], ids=["some", "all"])
def test_devices_that_share_a_place_are_drawn_apart_and_can_each_be_pointed_at(sites):
    database = tv.SpectrumMarket(LINE.replace({"users.file": sites})).database
    layout = layout_of(database)
    assert min(dist(*pair) for pair in combinations(layout.marks.values(), 2)) > 1.5 * layout.mark_radius
    for user_id, (x, y) in layout.marks.items():
        assert 0 < x < WIDTH
        assert 0 < y < HEIGHT
        assert Pointer().after(database, "move", [x + 1, y]).pointed == user_id
    assert Pointer().after(database, "move", [0, 0]).pointed is None


def test_the_arrow_keys_reach_every_site_from_north_to_south():
    model = tv.SpectrumMarket(SPREAD)
    pointer = Pointer().after(model.database, "focus")
    for user in sorted(model.users, key=lambda user: -model.mechanism.position(user)[1]):
        assert pointer.followed == user.user_id
        pointer = pointer.after(model.database, "ArrowDown")


def test_a_followed_site_that_has_left_is_let_go():
    html = draw(Moment(tv.SpectrumMarket(LINE), pointer=Pointer(followed=99)), ["map"])
    assert "Point at a site" in html


@pytest.mark.parametrize(("scenario", "shown"), [(SPREAD, "map"), (CROWDED, "crowd")])
def test_the_map_takes_the_place_of_the_columns_where_users_have_coordinates(scenario, shown):
    html = draw_relevant(Moment(tv.SpectrumMarket(scenario)), PANELS)
    assert re.findall('<section id="(map|crowd)"', html) == [shown]


def test_the_panel_says_so_if_users_have_no_coordinates():
    assert "These users have no coordinates" in words(tv.SpectrumMarket(CROWDED), "map")


def test_a_site_that_is_far_from_all_the_rest_is_left_outside_the_picture():
    model = tv.SpectrumMarket(LINE.replace({"users.file": SITES.assign(x=[0, 10, 20, 30, 6000])}))
    places = layout_of(model.database).places
    mill, clinic, pump = (places[named(model, name).user_id] for name in ("mill", "clinic", "<b>pump"))
    assert 0 < mill[0] < 20
    assert WIDTH - 20 < clinic[0] < WIDTH < pump[0]
    assert "Not shown: 2 users far from all the rest" in words(model, "map")
    assert "Not shown" not in words(tv.SpectrumMarket(LINE), "map")


def test_a_sites_devices_are_drawn_well_within_its_range():
    sites = SITES.assign(count=20, x=[0, 300, 600, 900, 1200])
    layout = layout_of(tv.SpectrumMarket(LINE.replace({"users.file": sites})).database)
    widest = max(dist(mark, layout.places[user_id]) for user_id, mark in layout.marks.items())
    assert widest / layout.units_per_km == pytest.approx(2.5)


def test_a_site_names_its_own_zone_after_others_have_left():
    changes = {"users.columns.zone": "county", "users.attributes": ["county"], "users.total": 20, "turnover.leave": 0.5}
    model = ended(LINE.replace(changes), episodes=2)
    assert [user.user_id for user in model.users] != list(range(len(model.users)))
    for user in model.users:
        assert f"in the zone {user.attributes['county']}" in text(pointing_at(model, user))
