"""A market in which users have three choices and the operator has books, in fractions. It imports no project code."""

from dataclasses import dataclass
from fractions import Fraction as F

CHOICES = REGISTERED, PLAN, WITHOUT = "registered", "plan", "neither"


@dataclass
class Site:
    theta: F
    free: F
    fee: F
    cutoff: F | None
    plan_price: F | None
    outside: F
    support: F
    neighbors: list


@dataclass
class Business:
    """A profile has each user's choice, in ID order. Reserving costs 1 for each MHz."""

    sites: list
    reserved: F
    limit: F
    served_mhz: F
    plan_cost: F
    customer_cost: F
    fixed_cost: F
    min_gain: F

    def deal(self, profile, user, choice):
        """The MHz, the price and the utility of a choice while the others stay put, or None if it is not open."""
        site = self.sites[user]
        if choice == WITHOUT:
            return 0, 0, site.outside
        reserved = min(self.reserved, site.free)
        band = reserved if choice == REGISTERED else site.free - reserved
        if not band:
            return None
        mhz = min(band / (1 + sum(profile[other] == choice for other in site.neighbors)), self.limit)
        if choice == REGISTERED:
            price = site.fee
        else:
            price = site.cutoff * mhz if site.cutoff else site.plan_price
        return mhz, price, site.theta * mhz - price

    def utility(self, profile, user, choice):
        deal = self.deal(profile, user, choice)
        return deal[2] if deal else -(10**9)

    def unregistered(self, profile, user):
        return PLAN if self.utility(profile, user, PLAN) >= self.sites[user].outside else WITHOUT

    def opening(self, registered):
        alone = [WITHOUT] * len(registered)
        return [REGISTERED if is_in else self.unregistered(alone, user) for user, is_in in enumerate(registered)]

    def choice(self, profile, user):
        """What the user has after its slot."""
        other = self.unregistered(profile, user)
        gain = self.utility(profile, user, REGISTERED) - self.utility(profile, user, other)
        if profile[user] == REGISTERED:
            return other if -gain > self.min_gain else REGISTERED
        return REGISTERED if gain > self.min_gain else other

    def max_gain(self, profile):
        return max(
            self.utility(profile, user, choice) - self.utility(profile, user, held)
            for user, held in enumerate(profile)
            for choice in CHOICES
        )

    def deals(self, profile):
        return [self.deal(profile, user, choice) for user, choice in enumerate(profile)]

    def accounts(self, profile):
        deals = self.deals(profile)
        paid = dict.fromkeys(CHOICES, 0)
        for choice, (_, price, _) in zip(profile, deals, strict=True):
            paid[choice] += price
        is_served = [mhz > 0 and mhz >= self.served_mhz for mhz, _, _ in deals]
        return {
            "fees": paid[REGISTERED],
            "plans": paid[PLAN],
            "support": sum(site.support for site, served in zip(self.sites, is_served, strict=True) if served),
            "reserving": self.reserved,
            "queries": self.plan_cost * profile.count(PLAN),
            "customers": self.customer_cost * (len(profile) - profile.count(WITHOUT)),
            "fixed": self.fixed_cost,
        }

    def profit(self, profile):
        parts = list(self.accounts(profile).values())
        return sum(parts[:3]) - sum(parts[3:])

    def welfare(self, profile):
        utilities = sum(utility for _, _, utility in self.deals(profile))
        return utilities + self.profit(profile) - self.accounts(profile)["support"]
