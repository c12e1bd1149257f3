"""The registration game, and who earns what once the users have chosen."""

from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property, lru_cache
from operator import mul, sub
from typing import NamedTuple

from tvws_abm.theory.market import ZERO, Counts, Market, Prices
from tvws_abm.theory.menus import Contract, Menu, MenuRule


@dataclass(frozen=True, eq=False)
class Game:
    """A market, its users, and the menu rule that they face."""

    market: Market
    counts: Counts
    rule: MenuRule

    @cached_property
    def size(self) -> int:
        """N."""
        return sum(self.counts)

    @cached_property
    def preferring(self) -> Counts:
        return self.market.preferring(self.counts)

    def unregistered(self, registered: Counts) -> Counts:
        """The users counted in μ1, by type."""
        return tuple(map(sub, self.counts, registered if self.market.strategic else self.preferring))


@lru_cache(maxsize=32)
def design_game(market: Market, counts: Counts, contract: Contract, cutoff: int | None = None) -> Game:
    """The game whose menu is designed for these users, or else starts at the type index `cutoff`."""
    rule = MenuRule.design(market, counts, contract) if cutoff is None else MenuRule.single(market, cutoff)
    return Game(market, counts, rule)


def fixed_user_pays(theta: Fraction, prices: Prices, preferring: int) -> bool:
    """A fixed user pays if the fee would be worth it with all μ0* who prefer registration registered."""
    return prices.reserved > 0 and preferring > 0 and prices.registered_utility(theta, preferring) >= 0


def fixed_registrations(game: Game, prices: Prices) -> Counts:
    expected = sum(game.preferring)
    return tuple(
        n if fixed_user_pays(theta, prices, expected) else 0
        for theta, n in zip(game.market.types, game.preferring, strict=True)
    )


class Group(NamedTuple):
    """Some users: how many, and the sum of their types in ticks."""

    size: int
    scaled_types: int


def earnings(menu: Menu, prices: Prices, registered: Group, buyers: Group) -> tuple[Fraction, Fraction]:
    """The operator's utility, and the sum of all users' utilities."""
    market = menu.market
    scale = market.scaled_types[1]
    value = menu.share * Fraction(buyers.scaled_types, scale)
    paid = value if market.complete else buyers.size * menu.share * (menu.lowest or ZERO)
    if registered.size:
        value += prices.reserved * Fraction(registered.scaled_types, scale * registered.size)
        paid += registered.size * prices.fee
    return paid - market.cost(prices.reserved, buyers.size * market.periods), value - paid


class Outcome(NamedTuple):
    """The end of an episode."""

    registered: Counts
    buyers: Counts
    mu1: int
    menu: Menu
    operator_utility: Fraction
    user_utility: Fraction  # of all users together

    @property
    def welfare(self) -> Fraction:
        return self.operator_utility + self.user_utility


def settle(game: Game, prices: Prices, registered: Counts) -> Outcome:
    """Play Stage II, given who registered."""
    unregistered = game.unregistered(registered)
    mu1 = sum(unregistered)
    menu = game.rule.menu(prices.reserved, mu1)
    buyers = (0,) * menu.cutoff + unregistered[menu.cutoff :]
    groups = (
        Group(sum(by_type), sum(map(mul, by_type, game.market.scaled_types[0]))) for by_type in (registered, buyers)
    )
    return Outcome(registered, buyers, mu1, menu, *earnings(menu, prices, *groups))
