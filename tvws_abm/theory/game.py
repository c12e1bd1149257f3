"""The registration game, before its prices are set."""

from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from operator import sub

from tvws_abm.theory.market import Counts, Market
from tvws_abm.theory.menus import Contract, MenuRule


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
        """The fixed users who prefer registration, by type."""
        return self.market.preferring(self.counts)

    @cached_property
    def expected_mu0(self) -> int:
        """μ0*, with which each of them reckons."""
        return sum(self.preferring)

    def mu1(self, mu0: int) -> int:
        return self.size - (mu0 if self.market.strategic else self.expected_mu0)

    def unregistered(self, registered: Counts) -> Counts:
        """The users counted in μ1, by type."""
        return tuple(map(sub, self.counts, registered if self.market.strategic else self.preferring))


def design_game(market: Market, counts: Counts, contract: Contract, cutoff: Fraction | None = None) -> Game:
    """The game whose menu is designed for these users, or else has the given `cutoff`."""
    rule = MenuRule.design(market, counts, contract) if cutoff is None else MenuRule.single(market, cutoff)
    return Game(market, counts, rule)


def quadratic_bound(users: int) -> int:
    """The paper's N(N+1)."""
    return users * (users + 1)


def linear_bound(users: int, types: int) -> int:
    """(2T − 1)·N. docs/beyond.md has the proof."""
    return (2 * types - 1) * users
