"""A scenario as a sequence of regimes, one for the start and one for each event. All are checked before any run."""

import logging
from bisect import bisect_right
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field, replace
from fractions import Fraction
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np

from tvws_abm import limits
from tvws_abm.devices.attributes import DeviceTable, kinds_of
from tvws_abm.devices.listed import ListedDevices, coordinates_of
from tvws_abm.devices.own_values import NamedValues
from tvws_abm.errors import KeyProblem
from tvws_abm.scenario.defaults import with_paper_remedy
from tvws_abm.scenario.prices import Amounts, PlanGrid, PostedOffer, PriceList, groups_to_price, offer_of
from tvws_abm.scenario.schema import Order, Spec
from tvws_abm.scenario.traits import (
    BUYERS,
    FLAT_PRICE,
    FLAT_PRICES,
    FREE_BANDS,
    OUTSIDE,
    PRICE_LIST,
    Departure,
    departures,
)
from tvws_abm.theory import algorithm4
from tvws_abm.theory.exact import Floats, Ints, apportion, exact
from tvws_abm.theory.market import Counts, Market, Prices
from tvws_abm.theory.search import Grid, PricingProblem

log = logging.getLogger(__name__)

# An event that sets one of these keys sets the users anew.
_POPULATION = {"users.types", "users.counts", "users.total", "users.shares", "users.file"}
# The keys and sections that an event may set.
_CHANGEABLE = (
    "market",
    *sorted(_POPULATION),
    "users.sheet",
    "users.columns",
    "users.valuation",
    "users.type_of",
    "users.doubtful_rows",
    "users.attributes",
    "users.places",
    "users.channels",
    "users.register_share",
    "users.order",
    "users.activity",
    "users.max_bandwidth",
    "users.demand",
    "users.outside",
    "operator.prices",
    "operator.fee",
    "operator.cutoff",
    "operator.plan_price",
    "operator.by",
    "operator.contract",
    "operator.forecast",
    "operator.ties",
    "turnover",
    "params",
)
NO_AMOUNTS = Amounts()


class Turnover(NamedTuple):
    leave: float  # each user's chance of leaving between two episodes
    arrive: float  # the mean number of newcomers
    shares: tuple[float, ...] | None  # the newcomers' weights by type, if `turnover.shares` is set


class Spread(NamedTuple):
    """The users of one episode under `users.spread`, in ID order."""

    listed_indexes: Ints  # into `Regime.listed`
    type_indexes: Ints  # into the market's types, which are then the θ that these users have


@dataclass(frozen=True, eq=False)
class Regime:
    """The market from one episode until the next event."""

    episode: int  # in which it begins
    pricing: PricingProblem
    total: int  # N as the scenario gives it, before any turnover
    given_counts: Counts | None  # users by type, or None if the shares are drawn from the seed
    users_set_in: int  # the episode of the last event that set the users, or 1
    turnover: Turnover | None
    listed: tuple[Fraction, ...]  # each type as the scenario lists it, before `demand` and `type_error`
    order: Order
    activity: float | None  # each user's chance to act in a slot, or None if they act one at a time
    has_fee_max: bool  # whether `operator.fee.max` is set. If not, the highest fee follows from the highest type
    params: NamedValues
    departures: tuple[Departure, ...]  # how its keys make it differ from the paper's market
    range: float | None  # km
    places: DeviceTable | None  # `users.places`, from which newcomers get their places
    attributes: DeviceTable | None = None  # `users.attributes`, from which newcomers get their attributes
    devices: ListedDevices = field(default_factory=ListedDevices)  # the rows of both, and of any earlier lists
    offer: PostedOffer | None = None  # `operator.prices`, which override the policy's. An `Episode` has the announced
    list_set_in: int = 1  # the episode of the last event that set the users together with those tables, or 1
    channels: str | None = None  # `users.channels`
    outside: Amounts = NO_AMOUNTS  # `users.outside`
    support: Amounts = NO_AMOUNTS  # `market.support`
    plan_grid: PlanGrid | None = None  # `operator.cutoff` or `operator.plan_price`
    priced_groups: PriceList | None = None  # those of `operator.by`, at no price
    spread: Spread | None = None  # only in the timeline of a run

    @lru_cache(maxsize=1)  # noqa: B019 - a batch posts the same offer in run after run
    def posting(self, offer: PostedOffer) -> "Regime":
        """This regime with another offer, whose band is cut to the whole channels that exist.

        A price list on which all users pay alike becomes a single offer.
        """
        reserved = float(self.pricing.grid.clamp(Prices.of(offer.reserved, 0)).reserved)
        offer = offer._replace(reserved=reserved, fee=offer.fee if reserved else 0)
        if price_list := offer.price_list:
            singles = [single if reserved else single._replace(fee=0) for single in offer.singles()]
            in_use = {singles[group] for group in np.unique(self.devices.group_of(price_list.by, price_list.values))}
            if len(in_use) == 1:
                (offer,) = in_use
        of_the_offer = {PRICE_LIST: offer.price_list is not None, FLAT_PRICE: offer.has_a_flat_price}
        departures = [departure for departure in self.departures if departure not in of_the_offer]
        departures += [departure for departure, is_given in of_the_offer.items() if is_given]
        return replace(self, offer=offer, departures=tuple(departures))

    def check_departures(self, assumed: Collection[str] = ()) -> None:
        """Refuse a departure that this market cannot have. `assumed` has the keys that hold only a default."""
        remedy = partial(with_paper_remedy, causes=[each.key for each in self.departures], assumed=assumed)
        market = self.pricing.market
        for departure in (FLAT_PRICE, FLAT_PRICES, OUTSIDE):
            if departure in self.departures and BUYERS not in self.departures:
                problem = "needs `market.sharing: buyers`, under which those who go without leave the shared band"
                raise KeyProblem(str(departure.key), problem)
        for departure in self.departures:
            if not market.strategic:
                problem = "fixed users reckon with the shares of the paper's market"
                raise KeyProblem("users.behavior", remedy(f"{problem}, so they cannot go with {departure.name}"))
            if market.complete:
                problem = "complete information is defined for the paper's market"
                raise KeyProblem("information", remedy(f"{problem}, so it cannot go with {departure.name}"))

    @property
    def price_list(self) -> PriceList | None:
        return self.offer.price_list if self.offer else None

    @property
    def key_for_simulate(self) -> str | None:
        """A key that is stated, and that no other policy can follow."""
        if self.priced_groups:
            return "operator.by"
        return self.plan_grid.key if self.plan_grid else None

    @property
    def has_posted_plans(self) -> bool:
        """Whether `operator.prices` leaves the policy nothing to decide."""
        offer = self.offer
        return bool(offer and (offer.has_priced_plans or offer.reserved == float(self.pricing.market.bandwidth)))

    @property
    def listed_free_mhz(self) -> Floats | None:
        """What each row of `devices` lists as free, which may be more than the band. None if the lists do not say."""
        return self.devices.free_mhz(self.pricing.grid.channel_width, self.channels)

    def listed_indexes(self, type_indexes: Ints) -> Ints:
        """The listed types of all users of an episode, given their indexes among the market's types."""
        return self.spread.listed_indexes if self.spread else type_indexes

    def by_type(self, weights: Sequence[float]) -> tuple[float, ...]:
        """Weights for the market's types, from those for the listed ones. A listed type's users share its weight."""
        if not self.spread:
            return tuple(weights)
        listed_indexes, type_indexes = self.spread
        of_users = np.array(weights, dtype=float)[listed_indexes] / np.bincount(listed_indexes)[listed_indexes]
        return tuple(np.bincount(type_indexes, of_users if of_users.any() else None).tolist())

    def counts(self, seed: int) -> Counts:
        """The users of each listed type that the scenario asks for. Random shares are drawn from the seed."""
        if self.given_counts is not None:
            return self.given_counts
        # This is random stream 0 of the episode that set the users. market/draws.py has the others.
        rng = np.random.default_rng([0, self.users_set_in, seed])
        return apportion(rng.exponential(size=len(self.pricing.market.types)).tolist(), self.total)


@dataclass(frozen=True)
class Timeline:
    """A scenario's regimes, and what stays the same throughout a run."""

    regimes: tuple[Regime, ...]  # the first is the scenario before any event
    episodes: int
    opening: Prices | None  # `operator.opening`, the prices of episode 1
    prior: dict[Fraction, float]  # weight by listed type
    start: float  # each user's chance to be registered as episode 1 opens
    area: float | None  # the side of the square in which places are drawn, in km
    is_drawn: bool = False  # whether `users.type_error` and `users.spread` have been applied to the types, for one run
    plays_forecasts: bool = True  # whether `simulate` plays each offer for its forecast

    @classmethod
    def opening_with(cls, spec: Spec, assumed: Collection[str]) -> "Timeline":
        """Check how the resolved keys fit together, and make the timeline as it is without events.

        `assumed` has the keys that hold only the default of this kind of market.
        """
        first = _with_devices(build_regime(spec, 1, 1), spec, spec.users.attributes, ListedDevices())
        if not first.total:
            key = "users.counts" if spec.users.total is None else "users.total"
            raise KeyProblem(key, "must give at least one user")
        types = TypeList(spec)
        _check_the_run(spec, types, assumed)
        first.check_departures(assumed)
        opening = None
        if given := spec.operator.opening:
            opening = checked_prices(first.pricing, given.reserved, given.fee, "operator.opening.reserved")
        prior = dict(zip(first.listed, types.weights("operator.prior", spec.operator.prior), strict=True))
        return cls((first,), spec.episodes, opening, prior, spec.users.chance_to_start_registered, spec.users.area)

    def regime_after(self, last: Regime, episode: int, spec: Spec, changes: dict[str, Any]) -> Regime:
        """Check an event, and make the regime that follows the `last`. `spec` is resolved, and has the `changes`."""
        first = self.regimes[0]
        users_set_in = episode if _POPULATION & changes.keys() else last.users_set_in
        sets_prices = any("operator.prices" in key for key in changes)
        regime = build_regime(spec, episode, users_set_in, sets_prices)
        attributes = None
        if first.attributes:
            attributes = changes.get("users.attributes", last.attributes)
        elif changes.get("users.attributes"):
            log.warning("For episode %d: users.attributes is not used, since the run begins without any.", episode)
        _check_same_columns(first, regime, attributes)
        has_a_table = changes.get("users.places") or (attributes and changes.get("users.attributes"))
        list_set_in = episode if has_a_table and users_set_in == episode else last.list_set_in
        return _with_devices(replace(regime, list_set_in=list_set_in), spec, attributes, last.devices)

    def played(self) -> list[Regime]:
        """The regimes that are in force in at least one episode."""
        starts = {regime.episode for regime in self.regimes if regime.episode <= self.episodes}
        return [self.at(episode) for episode in sorted(starts)]

    def at(self, episode: int) -> Regime:
        """The regime in force in an episode."""
        return self.regimes[bisect_right(self.regimes, episode, key=lambda regime: regime.episode) - 1]

    def peak_users(self) -> int:
        """The largest N to expect, with turnover at its mean."""
        size = float(self.at(1).total)
        peak = size
        for episode in range(2, self.episodes + 1):
            regime = self.at(episode)
            if regime.users_set_in == episode:
                size = regime.total
            elif regime.turnover:
                size = size * (1 - regime.turnover.leave) + regime.turnover.arrive
            peak = max(peak, size)
        return round(peak)


class TypeList:
    """The listed types in ascending order. `sort` puts any list by type into that order."""

    def __init__(self, spec: Spec) -> None:
        users = spec.users
        listed = users.types
        if listed is None:
            by_type = users.counts or users.shares
            listed = len(by_type) if isinstance(by_type, list) else 10
        values: Sequence[float] = range(1, listed + 1) if isinstance(listed, int) else listed
        # For each type in ascending order, its position in `users.types`.
        self.order = sorted(range(len(values)), key=values.__getitem__)
        self.values = [values[at] for at in self.order]
        self.exact = tuple(map(exact, self.values))
        for lower, higher, at in zip(self.values, self.values[1:], self.order[1:], strict=False):
            if lower == higher:
                raise KeyProblem(("users", "types", at), f"repeats the type {lower}; list it once and add up its users")

    def sort(self, key: str, values: Sequence[Any]) -> tuple[Any, ...]:
        if len(values) != len(self.order):
            problem = f"has {len(values):,} entries, but there are {len(self.order):,} types; give one for each type"
            raise KeyProblem(key, problem)
        return tuple(values[at] for at in self.order)

    def weights(self, key: str, values: object) -> tuple[Any, ...]:
        """A list of weights in the order of the types, or equal weights if no list is given."""
        if isinstance(values, list):
            return self.sort(key, values)
        return (1,) * len(self.values)


def _check_the_run(spec: Spec, types: TypeList, assumed: Collection[str]) -> None:
    """Refuse keys that hold for the whole run, and contradict one another."""
    users = spec.users
    if spec.operator.policy == "learn" and spec.information == "complete":
        problem = "learn contradicts `information: complete`, where the operator sees every type; change one"
        raise KeyProblem("operator.policy", problem)
    if spec.operator.policy == "learn" and users.spread:
        problem = "learn needs types that users share, so it cannot go with users.spread"
        raise KeyProblem("operator.policy", with_paper_remedy(problem, ["users.spread"], assumed))
    for key, default in (("rule", "best_response"), ("min_gain", 0), ("spread", 0)):
        if users.behavior == "fixed" and getattr(users, key) != default:
            problem = "contradicts `behavior: fixed`, whose users have their type's preference and compare nothing"
            raise KeyProblem(f"users.{key}", f"{problem}; change one")
    known = set(types.values)
    for at, (_, theta, _) in enumerate(users.names or ()):
        if theta not in known:
            raise KeyProblem(("users", "names", at), f"has the type {theta}, which is not in users.types")


def check_changeable(keys: Iterable[str]) -> None:
    """Refuse a key that no event may set."""
    for key in keys:
        if not any(key == allowed or key.startswith(f"{allowed}.") for allowed in _CHANGEABLE):
            raise KeyProblem(key, f"cannot change during a run. An event may set {', '.join(_CHANGEABLE)}")


def _check_same_columns(first: Regime, regime: Regime, attributes: DeviceTable | None) -> None:
    """Refuse an event whose list has other columns of attributes or places than the run began with."""
    kinds = kinds_of(attributes)
    first_kinds = kinds_of(first.attributes)
    if kinds != first_kinds:
        problem = f"has {kinds or 'none'} here, but {first_kinds or 'none'} at the start"
        raise KeyProblem("users.attributes", f"{problem}; a run keeps the same ones, of the same kinds")
    if _place_columns(regime) != _place_columns(first):
        problem = f"has {_place_columns(regime)} here, but {_place_columns(first)} at the start"
        raise KeyProblem("users.places", f"{problem}; a run keeps one way of giving places")


def _place_columns(regime: Regime) -> str:
    return " and ".join(regime.places[0][2:]) if regime.places else "none"


def _with_devices(regime: Regime, spec: Spec, attributes: DeviceTable | None, earlier: ListedDevices) -> Regime:
    """The regime with its listed devices, and with what follows from them. `earlier` has those of the last regime."""
    if regime.places:
        _check_covers_the_types(regime, regime.places, "users.places")
    if attributes:
        _check_covers_the_types(regime, attributes, "users.attributes")
        if regime.places and [row[:2] for row in regime.places] != [row[:2] for row in attributes]:
            raise KeyProblem("users.attributes", "must have the rows of users.places, with the same types and counts")
    devices = earlier.followed_by(regime.places, attributes)
    outside = Amounts.of("users.outside", spec.users.outside, devices)
    support = Amounts.of("market.support", spec.market.support, devices)
    regime = replace(regime, attributes=attributes, devices=devices, outside=outside, support=support)
    free = regime.listed_free_mhz
    if free is not None and free.min() < float(regime.pricing.market.bandwidth):
        regime = replace(regime, departures=(*regime.departures, FREE_BANDS))
    if spec.operator.prices:
        regime = regime.posting(offer_of(spec.operator.prices, regime.devices))
    if spec.operator.by:
        try:
            regime = replace(regime, priced_groups=groups_to_price(devices, spec.operator.by))
        except ValueError as error:
            raise KeyProblem("operator.by", str(error)) from None
    cutoffs = {"operator.prices.cutoff": regime.offer and regime.offer.cutoff, "operator.cutoff": spec.operator.cutoff}
    for key, cutoff in cutoffs.items():
        if cutoff and regime.pricing.market.complete:
            raise KeyProblem(key, "contradicts `information: complete`, where plans are priced for each user; drop it")
    _check_contention(regime, spec)
    return regime


def _check_covers_the_types(regime: Regime, table: DeviceTable, key: str) -> None:
    """Refuse a table of places or attributes that lacks a type which may have users, now or by turnover.

    Those users would have no row from which to get a place or attributes.
    """
    types_in_table = {row[0] for row in table[1:]}
    counts = regime.given_counts
    if not (counts and regime.total):
        counts = (1,) * len(regime.listed)  # any type may have users
    arrivals: Sequence[float] = counts
    if regime.turnover and regime.turnover.shares:
        arrivals = regime.turnover.shares
    for theta, users, weight in zip(regime.listed, counts, arrivals, strict=True):
        if (users or weight) and float(theta) not in types_in_table:
            remedy = f"List one, or set {key} to null"
            raise KeyProblem(key, f"the list has no device of type {float(theta):.12g}. {remedy}")


def build_regime(spec: Spec, episode: int, users_set_in: int, new_prices: bool = True) -> Regime:
    """Check the scenario as it stands in an episode, and make its regime.

    `new_prices` says that `operator.prices` is set in this episode, so its bandwidth must be whole channels that
    exist. If it was set earlier, the bandwidth is rounded down to the channels that there are now.
    """
    types = TypeList(spec)
    total, counts = _population(spec, types)
    market = _market(spec, types)
    operator = spec.operator
    most_types = _most_types(spec, len(types.values), total)
    if operator.ties == "algorithm4" and most_types > algorithm4.MAX_TYPES:
        raise KeyProblem("operator.ties", f"algorithm4 has a limit of {algorithm4.MAX_TYPES} types; use low or high")
    if most_types * spec.episodes > limits.TYPE_EPISODES:
        raise KeyProblem("episodes", f"types × episodes passes the limit of {limits.TYPE_EPISODES:,}; run fewer")
    pricing = PricingProblem(market, _grid(spec, market), operator.contract, operator.forecast, operator.ties)
    if operator.prices and new_prices:
        checked_prices(pricing, operator.prices.reserved, operator.prices.fee, "operator.prices.reserved")
    turnover = _turnover(spec, types, total)
    return Regime(
        episode=episode,
        pricing=pricing,
        total=total,
        given_counts=counts,
        users_set_in=users_set_in,
        turnover=turnover,
        listed=types.exact,
        order=spec.users.order,
        activity=spec.users.activity,
        has_fee_max=operator.fee.max is not None,
        params=NamedValues("params", spec.params or {}),
        departures=tuple(departure for departure, is_given in departures(spec).items() if is_given),
        range=spec.market.range_km,
        places=spec.users.places,
        channels=spec.users.channels,
        plan_grid=PlanGrid.of(operator),
    )


def _most_types(spec: Spec, listed: int, users: int) -> int:
    """About how many different θ an episode can have."""
    most = max(listed, min(users, listed * spec.users.thetas_for_each_type))
    if most > limits.TYPES:
        raise KeyProblem("users.spread", f"could give more than the limit of {limits.TYPES:,} types; list fewer types")
    return most


def _check_contention(regime: Regime, spec: Spec) -> None:
    """Refuse a range without places, and an activity where users do not take turns at will."""
    if regime.activity and spec.users.behavior == "fixed":
        raise KeyProblem("users.activity", "contradicts `behavior: fixed`, whose users decide only once; change one")
    if regime.activity and spec.information == "complete":
        problem = "contradicts `information: complete`, where users act from the highest type down; change one"
        raise KeyProblem("users.activity", problem)
    has_coordinates = spec.users.area or coordinates_of(regime.places)
    if regime.range is not None and not has_coordinates:
        remedy = "Give a users.file with coordinates, or set users.area to draw places in a square of that many km"
        raise KeyProblem("market.range", f"needs the users' places. {remedy}")


def _population(spec: Spec, types: TypeList) -> tuple[int, Counts | None]:
    """N, and the number of users of each type. In place of those numbers, None means that the shares are drawn."""
    users = spec.users
    if users.counts is not None:
        if users.shares is not None:
            raise KeyProblem("users.shares", "contradicts users.counts; keep one (`total` rescales either)")
        counts = types.sort("users.counts", users.counts)
        if users.total is not None:
            if users.total and not any(counts):
                raise KeyProblem("users.counts", "are all 0, so they cannot be rescaled to users.total")
            counts = apportion(counts, users.total)
        if sum(counts) > limits.SOLVE_USERS:
            raise KeyProblem("users.counts", f"add up to more than the limit of {limits.SOLVE_USERS:,}; use fewer")
        return sum(counts), counts
    if users.total is None:
        raise KeyProblem("users", "needs `counts`, or `total` (with `shares`), or `file`")
    if users.shares == "random":
        return users.total, None
    return users.total, apportion(types.weights("users.shares", users.shares), users.total)


def _market(spec: Spec, types: TypeList) -> Market:
    """The theory's `Market`, in exact numbers, and with the types multiplied by `users.demand`."""
    users = spec.users
    market = spec.market
    demand = exact(users.demand)
    thetas = types.exact
    if demand != 1:
        thetas = tuple(theta * demand for theta in thetas)
    if isinstance(users.register_share, list):
        shares = types.sort("users.register_share", users.register_share)
    else:
        shares = (users.register_share,) * len(types.values)
    return Market(
        types=thetas,
        bandwidth=exact(market.bandwidth),
        periods=market.periods,
        reservation_cost=exact(market.reservation_cost),
        reservation_exponent=exact(market.reservation_exponent),
        query_cost=exact(market.query_cost),
        complete=spec.information == "complete",
        register_shares=tuple(map(exact, shares)) if users.behavior == "fixed" else None,
        max_bandwidth=None if users.radio_limit is None else exact(users.radio_limit),
        fixed_cost=exact(market.fixed_cost),
        customer_cost=exact(market.customer_cost),
        unserved_up_to=users.unserved_up_to,
    )


def _grid(spec: Spec, market: Market) -> Grid:
    """The prices among which the operator searches."""
    fee = spec.operator.fee
    width = exact(spec.market.channel_width)
    least = exact(fee.min)
    most = market.highest_worth if fee.max is None else exact(fee.max)
    if least > most:
        raise KeyProblem(
            "operator.fee.min", f"is above the highest fee, {float(most):g}; lower it or raise operator.fee.max"
        )
    step = _default_step(most - least) if fee.step is None else exact(fee.step)
    grid = Grid(width, market.bandwidth // width, least, most, step)
    rows, columns = grid.shape
    if rows * columns > limits.GRID_POINTS:
        blamed = "operator.fee.step" if columns > rows and fee.step else "market.channel_width"
        raise KeyProblem(
            blamed,
            f"{rows:,} bandwidths × {columns:,} fees pass the limit of {limits.GRID_POINTS:,} grid points; "
            "use a larger fee step or channel width, or a narrower fee range",
        )
    return grid


def _default_step(span: Fraction) -> Fraction:
    """The fee step for a range of this length: the largest power of ten that gives 100 steps or more."""
    step = Fraction(1)
    while span >= 1000 * step:
        step *= 10
    while 0 < span < 100 * step:
        step /= 10
    return step


def _turnover(spec: Spec, types: TypeList, total: int) -> Turnover | None:
    """The scenario's turnover, if any. By default, as many users arrive as are expected to leave."""
    turnover = spec.turnover
    if turnover is None:
        return None
    arrive = turnover.leave * total if turnover.arrive is None else turnover.arrive
    shares = types.sort("turnover.shares", turnover.shares) if turnover.shares else None
    return Turnover(turnover.leave, arrive, shares)


def checked_prices(pricing: PricingProblem, reserved: float, fee: float, key: str) -> Prices:
    """Check that `reserved` is whole channels within the band, and return the prices. An error blames `key`.

    The fee may lie off the grid, which only bounds the operator's search.
    """
    prices = Prices.of(reserved, fee)
    grid = pricing.grid
    if prices.reserved > pricing.market.bandwidth:
        raise KeyProblem(key, f"is {reserved:g} MHz, more than market.bandwidth, {float(pricing.market.bandwidth):g}")
    if prices.reserved % grid.channel_width:
        width = float(grid.channel_width)
        nearest = float(grid.clamp(prices).reserved)
        raise KeyProblem(key, f"must be whole channels of {width:g} MHz, such as {nearest:g}, not {reserved:g}")
    return prices
