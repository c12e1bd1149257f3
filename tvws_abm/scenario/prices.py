"""The offer, which is a reserved band, a fee and a plan's price; and other amounts that may differ by group."""

from collections.abc import Callable, Iterable, Sequence
from math import inf
from typing import Any, NamedTuple

from tvws_abm.devices.listed import ListedDevices
from tvws_abm.errors import KeyProblem
from tvws_abm.scenario.schema import AmountsSpec, OfferSpec, OperatorSpec
from tvws_abm.scenario.values import denoised
from tvws_abm.text.words import name_key, shown, shown_list

_PRICES = ("fee", "cutoff", "plan_price")
MOST_GROUPS = 12  # for which a search finds prices


class GroupPrice(NamedTuple):
    value: str  # of the attribute, as the device list spells it
    fee: float
    cutoff: float | None
    plan_price: float | None = None  # with neither this nor a cutoff, the group has the offer's own


class PriceList(NamedTuple):
    """The groups that have a price of their own. All other users get the offer's own prices."""

    by: str  # the attribute
    groups: tuple[GroupPrice, ...]

    @property
    def values(self) -> tuple[str, ...]:
        return tuple(group.value for group in self.groups)


class PostedOffer(NamedTuple):
    """An offer. A plan has a cutoff or a flat price, unless a menu prices it or no band is left for it."""

    reserved: float
    fee: float
    cutoff: float | None
    price_list: PriceList | None = None  # the groups that have other prices
    plan_price: float | None = None

    def prices(self) -> dict[str, Any]:
        """The offer as `operator.prices` takes it."""
        prices = _written(self, ("reserved", *_PRICES))
        if self.price_list:
            prices["by"] = self.price_list.by
            prices["groups"] = {group.value: _written(group, _PRICES) for group in self.groups}
        return prices

    @property
    def groups(self) -> tuple[GroupPrice, ...]:
        return self.price_list.groups if self.price_list else ()

    @property
    def fees(self) -> list[float]:
        """The offer's own fee, and then each group's. There are none but 0 if nothing is reserved."""
        return [self.fee, *(group.fee for group in self.groups)] if self.reserved else [0]

    @property
    def has_priced_plans(self) -> bool:
        """Whether the offer itself says what a plan costs, and does not leave that to a menu."""
        return self.cutoff is not None or self.plan_price is not None

    @property
    def has_a_flat_price(self) -> bool:
        return self.plan_price is not None or any(group.plan_price is not None for group in self.groups)

    def or_the_plans_of(self, other: "PostedOffer") -> "PostedOffer":
        """This offer, with the other's price for a plan if it has none of its own."""
        return self if self.has_priced_plans else self._replace(cutoff=other.cutoff, plan_price=other.plan_price)

    def by_group(self) -> list["PostedOffer"]:
        """The single offer that each group of the price list gets."""
        own = (PostedOffer(self.reserved, fee, cutoff, None, flat) for _, fee, cutoff, flat in self.groups)
        return [single.or_the_plans_of(self) for single in own]

    def singles(self) -> list["PostedOffer"]:
        """The single offer of each group, and then that of all other users."""
        return [*self.by_group(), self._replace(price_list=None)]

    @classmethod
    def of_groups(cls, groups: PriceList, offers: Sequence["PostedOffer"]) -> "PostedOffer":
        """The price list that gives each of the `groups` one of these single offers, which all have one B_R.

        Users of no group get the highest of the fees and of the plans' prices. A cutoff counts as above a flat price.
        """
        pairs = zip(groups.groups, offers, strict=True)
        prices = tuple(GroupPrice(group.value, offer.fee, offer.cutoff, offer.plan_price) for group, offer in pairs)
        return cls._listing(offers[0].reserved, PriceList(groups.by, prices))

    @classmethod
    def _listing(cls, reserved: float, price_list: PriceList) -> "PostedOffer":
        _, _, cutoff, flat = max(price_list.groups, key=lambda group: (group.cutoff or 0, group.plan_price or 0))
        return cls(reserved, max([group.fee for group in price_list.groups]), cutoff, price_list, flat)

    def as_a_list(self, groups: PriceList) -> "PostedOffer":
        """This single offer as a price list on which all these groups pay alike."""
        return self.of_groups(groups, [self] * len(groups.groups))

    def with_group(self, index: int, single: "PostedOffer") -> "PostedOffer":
        """This list, as `of_groups` makes it, with the prices of a single offer for one of its groups."""
        assert self.price_list
        by, (*groups,) = self.price_list
        groups[index] = GroupPrice(groups[index].value, single.fee, single.cutoff, single.plan_price)
        return self._listing(self.reserved, PriceList(by, tuple(groups)))


def _written(holder: PostedOffer | GroupPrice, names: Iterable[str]) -> dict[str, Any]:
    """Those of these prices that are given, with 24 in place of 24.0."""
    prices = {name: getattr(holder, name) for name in names}
    return {name: int(value) if value == int(value) else value for name, value in prices.items() if value is not None}


def offer_of(given: OfferSpec, devices: ListedDevices) -> PostedOffer:
    """The offer that `operator.prices` gives. Each of its groups must be among the devices."""
    offer = PostedOffer(given.reserved, given.fee, given.cutoff, plan_price=given.plan_price)
    _refuse_two_prices(offer, ())
    if not (given.by or given.groups):
        return offer
    listed = given.groups or {}
    by, values = _groups_among(devices, "operator.prices", given.by, listed)
    groups = []
    for value, (name, prices) in zip(values, listed.items(), strict=True):
        groups.append(GroupPrice(value, prices.get("fee", given.fee), prices.get("cutoff"), prices.get("plan_price")))
        _refuse_two_prices(groups[-1], ("groups", name))
    return offer._replace(price_list=PriceList(by, tuple(groups)))


def _refuse_two_prices(holder: PostedOffer | GroupPrice, path: tuple[str, ...]) -> None:
    if holder.cutoff is not None and holder.plan_price is not None:
        problem = "contradicts the cutoff beside it, since a plan has a flat price or one for each MHz; keep one"
        raise KeyProblem(("operator", "prices", *path, "plan_price"), problem)


def as_offer_spec(offer: PostedOffer) -> OfferSpec:
    """The offer as `operator.prices` holds it. It is not checked."""
    prices = offer.prices()
    if offer.price_list:
        prices["groups"] = {name_key(value): own for value, own in prices["groups"].items()}
    return OfferSpec.model_construct(**prices)


class PlanGrid(NamedTuple):
    """What a search may ask for a plan, as `operator.cutoff` or `operator.plan_price` gives it."""

    is_flat: bool = False
    least: float = 0  # the steps are counted from here
    most: float = inf
    step: float | None = None

    @classmethod
    def of(cls, operator: OperatorSpec) -> "PlanGrid | None":
        """The grid that these keys state, if any."""
        if operator.cutoff and operator.plan_price:
            problem = "contradicts operator.cutoff, since a plan has a flat price or one for each MHz; keep one"
            raise KeyProblem("operator.plan_price", problem)
        given = operator.cutoff or operator.plan_price
        if not given:
            return None
        least = given.min or (given.step if operator.cutoff else 0) or 0  # a cutoff is above 0
        grid = cls(given is operator.plan_price, least, inf if given.max is None else given.max, given.step)
        if least > grid.most or (operator.cutoff and not grid.most):
            raise KeyProblem(f"{grid.key}.max", f"leaves no price, since the lowest is {least or 'above 0'}; raise it")
        return grid

    @property
    def key(self) -> str:
        return "operator.plan_price" if self.is_flat else "operator.cutoff"

    def nearest(self, price: float, to_whole: Callable[[float], int] = round) -> float:
        """The nearest price on the grid. With `to_whole=floor`, it is the nearest from below."""
        price = min(max(price, self.least), self.most)
        if not self.step:
            return price
        steps = to_whole(round((price - self.least) / self.step, 9))
        price = denoised(self.least + steps * self.step)
        return price if price <= self.most else denoised(price - self.step)


ANY_CUTOFF = PlanGrid()


def groups_to_price(devices: ListedDevices, by: str) -> PriceList:
    """A price list with a group for each value of an attribute, all at no price. Raises a ValueError if it has none."""
    attribute = devices.attribute_named(by)
    values = devices.values_of(attribute).values()
    if len(values) > MOST_GROUPS:
        problem = f"{shown(attribute)} has {len(values):,} values, past the limit of {MOST_GROUPS} groups"
        raise ValueError(f"{problem}. Add a column to the list that gathers them into fewer")
    return PriceList(attribute, tuple(GroupPrice(value, 0, None) for value in values))


class Amounts(NamedTuple):
    """An amount of money for each user, as `users.outside` and `market.support` give it."""

    amounts: tuple[float, ...] = (0,)  # for each of the `values`, and then for all other users
    by: str | None = None
    values: tuple[str, ...] = ()

    @classmethod
    def of(cls, key: str, given: float | AmountsSpec, devices: ListedDevices) -> "Amounts":
        """What the key gives. Each of its groups must be among the devices."""
        if not isinstance(given, AmountsSpec):
            return cls((given,))
        if not (given.by or given.groups):
            return cls((given.amount,))
        listed = given.groups or {}
        return cls((*listed.values(), given.amount), *_groups_among(devices, key, given.by, listed))


def _groups_among(
    devices: ListedDevices, key: str, by: str | None, names: Iterable[str]
) -> tuple[str, tuple[str, ...]]:
    """The attribute and its values, as the device list spells them, that the `by` and the `groups` of a key name."""
    if not by:
        raise KeyProblem(f"{key}.groups", f"needs {key}.by, which names their attribute")
    try:
        by = devices.attribute_named(by)
        values = devices.values_of(by)
    except ValueError as problem:
        raise KeyProblem(f"{key}.by", str(problem)) from None
    for name in names:
        if name not in values:
            unknown = f"no user has that {shown(by)}. There are {shown_list(list(values.values()), most=40)}"
            raise KeyProblem((*key.split("."), "groups", name), unknown)
    return by, tuple(values[name] for name in names)
