"""The offer, which is a reserved band, a fee and a plan's price; and other amounts that may differ by group."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from tvws_abm.devices.listed import ListedDevices
from tvws_abm.errors import KeyProblem
from tvws_abm.scenario.schema import AmountsSpec, OfferSpec
from tvws_abm.text.words import name_key, shown, shown_list

_PRICES = ("fee", "cutoff", "plan_price")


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

        Users of no group get the highest of the fees and of the plans' prices.
        """
        pairs = zip(groups.groups, offers, strict=True)
        prices = tuple(GroupPrice(group.value, offer.fee, offer.cutoff, offer.plan_price) for group, offer in pairs)
        dearest = max(offers, key=lambda offer: offer.cutoff or offer.plan_price or 0)
        return dearest._replace(fee=max(offer.fee for offer in offers), price_list=PriceList(groups.by, prices))

    def as_a_list(self, groups: PriceList) -> "PostedOffer":
        """This single offer as a price list on which all these groups pay alike."""
        return self.of_groups(groups, [self] * len(groups.groups))

    def with_group(self, index: int, single: "PostedOffer") -> "PostedOffer":
        """This price list, with the prices of a single offer for one of its groups."""
        assert self.price_list
        offers = self.by_group()
        offers[index] = single
        return self.of_groups(self.price_list, offers)

    def cutoffs_nearby(self, step: float, reach: int) -> list[float | None]:
        """The cutoff moved by up to `reach` steps each way. Each step is `step` times the cutoff."""
        if self.cutoff is None:
            return [None]
        return [self.cutoff * (1 + move * step) for move in range(-reach, reach + 1)]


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
