"""The split of the band, and what users get and pay for their shares of it."""

from math import isclose

import numpy as np

from tvws_abm.scenario.traits import BUYERS, FREE_BANDS, OUTSIDE
from tvws_abm.simulation.model import SpectrumMarket
from tvws_abm.theory.market import SHARED
from tvws_abm.viz import svg
from tvws_abm.viz.moment import Alike, Moment, has_three_choices
from tvws_abm.viz.offers import price_list_table
from tvws_abm.viz.svg import number, span

WIDTH = 340
PAPERS_COUNTING = (
    '<small id="counting">As in the paper, users who buy nothing thin the shared band here; '
    "<code>market.sharing: buyers</code> leaves them out.</small>"
)


def band_and_menu(moment: Moment) -> str:
    model = moment.model
    has_one_menu = model._accounts.is_exact and model.database.episode.has_one_menu
    table = _menu(model) if has_one_menu else _deals(moment)
    note = PAPERS_COUNTING if _is_thinned_by_those_who_buy_nothing(moment) else ""
    return f'{_split(moment)}{price_list_table(model)}<table id="menu">{table}</table>{_elsewhere(model)}{note}'


def _split(moment: Moment) -> str:
    """A bar that shows the reserved and the shared band, with a legend of who uses each."""
    database = moment.model.database
    split = WIDTH * database.reserved_band / (database.reserved_band + database.shared_band)
    boxes = [svg.box(0, 2, split, 14, "registered"), svg.box(split, 2, WIDTH - split, 14, "plan")]
    sharers = f"{database.mu1:,} unregistered"
    departures = database.episode.traits.departures
    if BUYERS in departures or FREE_BANDS in departures:
        sharers = f"{sum(user._band == SHARED for user in moment.model.users):,} of {sharers}"
    at_most = "at most " if FREE_BANDS in departures else ""
    key = svg.key(
        ("registered", f"{at_most}{number(database.reserved_band)} MHz reserved, for {database.mu0:,} registered"),
        ("plan", f"{at_most}{number(database.shared_band)} MHz shared, by {sharers}"),
    )
    return svg.picture(WIDTH, 18, "The split of the band", boxes) + key


def _menu(model: SpectrumMarket) -> str:
    """The table's rows if all users have the same menu: the plan of the lowest type that gets one, and no plan."""
    database = model.database
    sharers = f"{database.sharing_near[0]:,}"
    title = f"Menu for μ1 = {sharers}" if database.episode.traits.is_papers_market else f"Menu for {sharers} sharing"
    rows = [svg.table_row([title, "Queries", "Price"], "th")]
    menu = model._accounts.menu([])
    for theta, queries, price in zip(database.types, menu["queries"], menu["price"], strict=True):
        if queries:
            cost = f"θ × {number(price / theta)}" if database.sees_types else number(price)
            rows.append(svg.table_row([f"types {number(theta)} and up", f"{queries:,}", cost]))
            break
    rows.append(svg.table_row(["no plan", "0", "0"]))
    return "".join(rows)


def _deals(moment: Moment) -> str:
    """The table's rows if users have no common menu: for each choice, the range of its users' MHz and prices."""
    rows = [svg.table_row(["Users", "MHz each", "Price"], "th")]
    neither = "going without" if has_three_choices(moment.model) else "with neither"
    for choice, label in (("registered", "registered"), ("plan", "with a plan"), ("neither", neither)):
        chosen = [alike for alike in moment.asked if alike.deal.choice == choice]
        users = sum(len(alike.users) for alike in chosen)
        mhz = span([alike.deal.mhz for alike in chosen])
        price = span([alike.deal.price for alike in chosen])
        rows.append(svg.table_row([f"{users:,} {label}", mhz, price]))
    return "".join(rows)


def _elsewhere(model: SpectrumMarket) -> str:
    """A note on the users' outside options, if they have any."""
    episode = model.database.episode
    if OUTSIDE not in episode.traits.departures:
        return ""
    gains = span([terms.outside for terms in episode.terms])
    return f'<small id="elsewhere">A user who goes without gains {gains} elsewhere.</small>'


def _is_thinned_by_those_who_buy_nothing(moment: Moment) -> bool:
    """Whether some buyer would have more MHz under `sharing: buyers`, in a market that allows that."""
    database = moment.model.database
    market = database.subgame.game.market
    if BUYERS in database.episode.traits.departures or market.complete or not market.strategic:
        return False
    buyers = []
    idle_places = []  # the place of each user who buys nothing
    for alike in moment.asked:
        if alike.style == "plan":
            buyers.append(alike)
        elif alike.style == "neither" and not alike.users[0]._own_terms.is_shut_out:
            idle_places += [user._place_index for user in alike.users]
    neighborhood = database.neighborhood
    idle_near = neighborhood.sum_within_reach(np.bincount(idle_places, minlength=neighborhood.places))

    def is_thinned(alike: Alike) -> bool:
        mhz = alike.deal.mhz
        # A radio's limit, or a caller's mechanism, may give these users something other than an equal share.
        is_equal_share = isclose(mhz, alike.users[0]._own_terms.shared_band / database.m1(alike.users[0]))
        is_near_idle = any(idle_near[user._place_index] for user in alike.users)
        return is_equal_share and 0 < mhz < database.radio_limit and is_near_idle

    return any(map(is_thinned, buyers))
