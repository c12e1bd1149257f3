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
        """N, the number of users."""
        return sum(self.counts)

    @cached_property
    def preferring(self) -> Counts:
        """The fixed users who prefer registration, by type."""
        return self.market.preferring(self.counts)

    @cached_property
    def expected_mu0(self) -> int:
        """μ0*, the number of registrants that a fixed user expects: all who prefer registration."""
        return sum(self.preferring)

    def mu1(self, mu0: int) -> int:
        """The number of unregistered users. Fixed users who declined the fee are not among them."""
        if self.market.strategic:
            return self.size - mu0
        return self.size - self.expected_mu0

    def unregistered(self, registered: Counts) -> Counts:
        """The users counted in μ1, by type."""
        left_out = registered if self.market.strategic else self.preferring
        return tuple(map(sub, self.counts, left_out))


def design_game(market: Market, counts: Counts, contract: Contract, cutoff: Fraction | None = None) -> Game:
    """The game with a menu that is designed for these users. If a `cutoff` is given, it sets the menu instead."""
    if cutoff is None:
        return Game(market, counts, MenuRule.design(market, counts, contract))
    return Game(market, counts, MenuRule.single(market, cutoff))


def quadratic_bound(users: int) -> int:
    """The paper's bound on the number of updates, N(N+1)."""
    return users * (users + 1)


def linear_bound(users: int, types: int) -> int:
    """Our bound on the number of updates, (2T − 1)·N. docs/beyond.md has the proof."""
    return (2 * types - 1) * users
