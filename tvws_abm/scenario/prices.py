"""A price list: a fee and a cutoff for each value of one attribute, as `operator.prices` gives them."""

from typing import NamedTuple

from tvws_abm.devices.listed import ListedDevices
from tvws_abm.errors import KeyProblem
from tvws_abm.scenario.schema import OfferSpec
from tvws_abm.text.words import name_key, shown, shown_list
from tvws_abm.theory.exact import Real


class GroupPrice(NamedTuple):
    value: str  # of the attribute, as the device list spells it
    fee: float
    cutoff: float | None  # None for the offer's own


class PriceList(NamedTuple):
    """The groups that have a price of their own. All other users get the offer's own fee and cutoff."""

    by: str  # the attribute
    groups: tuple[GroupPrice, ...]

    @property
    def values(self) -> tuple[str, ...]:
        return tuple(group.value for group in self.groups)

    def filled(self, cutoff: Real | None) -> list[GroupPrice]:
        """The groups' prices, with the offer's own `cutoff` for each group that has none."""
        own = None if cutoff is None else float(cutoff)
        return [GroupPrice(group.value, group.fee, group.cutoff or own) for group in self.groups]


def checked_price_list(offer: OfferSpec | None, devices: ListedDevices) -> PriceList | None:
    """The price list of `operator.prices`, if it has one. Each of its groups must be among the devices."""
    if offer is None or not (offer.by or offer.groups):
        return None
    if not offer.by:
        raise KeyProblem("operator.prices.groups", "needs operator.prices.by, which names their attribute")
    try:
        by = devices.attribute_named(offer.by)
        values = devices.values_of(by)
    except ValueError as problem:
        raise KeyProblem("operator.prices.by", str(problem)) from None
    groups = []
    for name, prices in (offer.groups or {}).items():
        if name not in values:
            unknown = f"no user has that {shown(by)}. There are {shown_list(list(values.values()), most=40)}"
            raise KeyProblem(("operator", "prices", "groups", name), unknown)
        groups.append(GroupPrice(values[name], prices.get("fee", offer.fee), prices.get("cutoff")))
    return PriceList(by, tuple(groups))


def as_offer_spec(reserved: float, fee: float, cutoff: float | None, price_list: PriceList | None) -> OfferSpec:
    """These prices as `operator.prices` holds them. They are not checked."""
    if price_list is None:
        return OfferSpec.model_construct(reserved=reserved, fee=fee, cutoff=cutoff)
    groups = {
        name_key(value): {"fee": own_fee} | ({"cutoff": own_cutoff} if own_cutoff else {})
        for value, own_fee, own_cutoff in price_list.groups
    }
    return OfferSpec.model_construct(reserved=reserved, fee=fee, cutoff=cutoff, by=price_list.by, groups=groups)
