"""What holds in a market: how it departs from the paper's, whether its users are sure to settle, and what can play it.

Everything else asks here. A key that takes a market beyond the paper's gets a `Departure`, and a line in `departures`.
"""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

from tvws_abm import limits
from tvws_abm.devices.listed import has_zones
from tvws_abm.scenario.schema import AmountsSpec, Spec, UsersSpec


class Departure(NamedTuple):
    """One way in which a market differs from the paper's."""

    name: str  # as messages give it
    key: str | None  # the scenario's key that brings it about, or None if a caller's code does
    is_local: bool = False  # whether users then contend only with their neighbors
    bounds_updates: bool = False  # whether best responses are still proven to end


BUYERS = Departure("`market.sharing: buyers`", "market.sharing")
RANGE = Departure("market.range", "market.range", is_local=True, bounds_updates=True)
ZONES = Departure("users.columns.zone", "users.columns.zone", is_local=True, bounds_updates=True)
# These two hold only if some user's terms really differ, which a `Regime` finds out from its devices.
FREE_BANDS = Departure("free bands (users.columns.free_channels or free_mhz)", "users.places")
PRICE_LIST = Departure("prices by group (operator.prices.groups)", "operator.prices.groups", bounds_updates=True)
# These two make it depend on the number of sharers whether a user wants a plan. Both need `BUYERS`.
FLAT_PRICE = Departure("a flat plan_price", "operator.prices.plan_price")
OUTSIDE = Departure("users.outside", "users.outside")
# These two leave it to `simulate` to post such prices, which it need not do in every episode.
PRICES_BY_GROUP = Departure("operator.by", "operator.by", bounds_updates=True)
FLAT_PRICES = Departure("operator.plan_price", "operator.plan_price")
# The operator's books change no user's choice.
FIXED_COST = Departure("market.fixed_cost", "market.fixed_cost", bounds_updates=True)
CUSTOMER_COST = Departure("market.customer_cost", "market.customer_cost", bounds_updates=True)
SUPPORT = Departure("market.support", "market.support", bounds_updates=True)


def departures(spec: Spec) -> dict[Departure, bool]:
    """Every departure that a key can bring about, and whether the scenario has it as it stands in one episode."""
    return {
        BUYERS: spec.market.sharing == "buyers",
        RANGE: spec.market.range_km is not None,
        ZONES: has_zones(spec.users.places),
        OUTSIDE: _is_any(spec.users.outside),
        PRICES_BY_GROUP: spec.operator.by is not None,
        FLAT_PRICES: spec.operator.plan_price is not None,
        FIXED_COST: spec.market.fixed_cost > 0,
        CUSTOMER_COST: spec.market.customer_cost > 0,
        SUPPORT: _is_any(spec.market.support),
    }


def _is_any(given: float | AmountsSpec) -> bool:
    if isinstance(given, AmountsSpec):
        return any([given.amount, *(given.groups or {}).values()])
    return given > 0


class OwnCode(NamedTuple):
    """The names of a caller's own classes, as a manifest stores them."""

    policy: str | None = None
    user: Mapping[str, float] | None = None  # the weight of each rule in `user=`, which replaces `users.rule`
    mechanism: str | None = None


NO_OWN_CODE = OwnCode()


def rule_weights(users: UsersSpec, mix: Mapping[str, float] | None = None) -> Mapping[str, float]:
    """The weight of each rule that a run's users follow, by name. A caller's `mix` replaces `users.rule`."""
    if users.behavior == "fixed":
        return {"fixed": 1}
    weights = users.rule if isinstance(users.rule, dict) else {users.rule: 1}
    return mix or {name: weight for name, weight in weights.items() if weight}


@dataclass(frozen=True)
class Traits:
    """What holds in a run, or in one of its episodes.

    Traits are *as declared* until `as_drawn` is told where the users are. A batch knows only the former, so for a range
    that reaches everybody it gives the bound among neighbors, while each of its runs has the paper's market.
    """

    departures: tuple[Departure, ...]  # none in the paper's market
    other_rules: tuple[str, ...]  # the users' rules that are not the paper's
    is_reluctant: bool  # whether users have a `min_gain`
    moves_at_once: bool  # whether users have an `activity`, in any episode
    max_rounds: int | None  # `users.max_rounds`
    simulates: bool  # whether the built-in policy `simulate` sets the prices

    @classmethod
    def of(cls, spec: Spec, declared: Iterable[Departure], own: OwnCode = NO_OWN_CODE) -> "Traits":
        """The traits of a run or an episode that has these departures, and is played with this code."""
        if own.mechanism:
            declared = [Departure(f"the mechanism {own.mechanism}", key=None), *declared]
        users = spec.users
        papers_rule = "fixed" if users.behavior == "fixed" else "best_response"
        return cls(
            departures=tuple(dict.fromkeys(declared)),
            other_rules=tuple(rule for rule in rule_weights(users, own.user) if rule != papers_rule),
            is_reluctant=bool(users.min_gain),
            moves_at_once=bool(users.activity or any(event.set.get("users.activity") for event in spec.events or ())),
            max_rounds=users.max_rounds,
            simulates=spec.operator.policy == "simulate" and not own.policy,
        )

    def as_drawn(self, places: int) -> "Traits":
        """The traits once the users are at so many places. With a single one, all are neighbors, as in the paper."""
        if places > 1 or not self.is_local:
            return self
        return replace(self, departures=tuple(each for each in self.departures if not each.is_local))

    def if_varied(self, spec: Spec, keys: Collection[str]) -> "Traits":
        """The traits that hold whatever values these keys take."""
        possible = (each for each in departures(spec) if any(f"{key}.".startswith(f"{each.key}.") for key in keys))
        other_rules = (*self.other_rules, "users.rule") if "users.rule" in keys else self.other_rules
        return replace(self, departures=tuple(dict.fromkeys([*self.departures, *possible])), other_rules=other_rules)

    # How it departs from the paper's market.

    @property
    def is_papers_market(self) -> bool:
        """Whether the paper's formulas give what each user gets and pays. Only then is regret known."""
        return not self.departures

    @property
    def has_papers_mechanism(self) -> bool:
        return all(each.key for each in self.departures)

    @property
    def has_equal_terms(self) -> bool:
        """Whether all users face the same band and the same prices."""
        return not (FREE_BANDS in self.departures or PRICE_LIST in self.departures)

    @property
    def plans_can_change(self) -> bool:
        """Whether users may take and drop plans in Stage I. Otherwise each one's wish for a plan is settled at once."""
        if BUYERS not in self.departures:
            return False
        return FLAT_PRICE in self.departures or OUTSIDE in self.departures or not self.has_papers_mechanism

    @property
    def has_papers_users(self) -> bool:
        return not (self.other_rules or self.is_reluctant)

    @property
    def is_local(self) -> bool:
        """Whether users contend only with their neighbors."""
        return any(each.is_local for each in self.departures)

    # Whether users are sure to settle.

    @property
    def bounds_updates(self) -> bool:
        """Whether best responses are proven to end in this market, if the users follow them."""
        return not self.moves_at_once and all(each.bounds_updates for each in self.departures)

    @property
    def is_sure_to_settle(self) -> bool:
        """Whether a bound on updates holds: the paper's or, in a local market, 3E + N. Reluctance keeps both."""
        return self.bounds_updates and not self.other_rules

    @property
    def rounds_of_best_response(self) -> int:
        """After how many rounds an episode is cut off, if its users best respond."""
        return self.max_rounds or (limits.ROUNDS if self.bounds_updates else limits.DEFAULT_ROUNDS)

    # What can play it. The agents always can.

    @property
    def why_not_fast(self) -> str | None:
        """The part of a run that only the agents can play, in words, or None if the fast engine and the loop can."""
        if not self.has_papers_mechanism:
            return "a mechanism of your own"
        if self.other_rules:
            return f"the rule {self.other_rules[0]}"
        return None

    @property
    def needs_agents(self) -> bool:
        return self.why_not_fast is not None
