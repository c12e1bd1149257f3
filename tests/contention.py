"""Markets beyond the paper's, user by user and in fractions. It imports no project code."""

from dataclasses import dataclass, replace
from functools import cache
from itertools import product

from tests.reference import Reference


@dataclass
class Contention:
    """A profile says of each user, in ID order, whether it is registered."""

    paper: Reference  # the band, the offer and the menu
    type_indexes: list
    only_buyers: bool
    neighbors: list  # of each user, a list of the others' positions
    free: list | None = None  # of each user, the MHz that its row lists
    prices: list | None = None  # of each user, its fee and its cutoff; None for a cutoff that is the offer's

    def __post_init__(self):
        if self.only_buyers and not self.paper.cutoff:
            self.paper = replace(self.paper, cutoff=self.expected_cutoff())
        self.markets = [self.market_at(user) for user in range(len(self.type_indexes))]

    def market_at(self, user):
        """The paper's market with this user's band and prices."""
        paper = self.paper
        free = min(self.free[user], paper.bandwidth) if self.free else paper.bandwidth
        fee, cutoff = self.prices[user] if self.prices else (paper.fee, None)
        return replace(
            paper, bandwidth=free, reserved=min(paper.reserved, free), fee=fee, cutoff=cutoff or paper.cutoff
        )

    def shares_the_band(self, user):
        """Whether this user, if it is not registered, counts in its neighbors' m1."""
        market = self.markets[user]
        return market.bandwidth > market.reserved and (not self.only_buyers or self.theta(user) >= market.cutoff)

    def expected_cutoff(self):
        """The lowest type served at the lowest μ0 of the paper's equilibria, or a θ that nobody has."""
        mu0 = min(map(sum, self.paper.equilibria()))
        served = self.paper.served(self.paper.size - mu0)
        return self.paper.types[served[0]] if served else 2 * self.paper.types[-1]

    def theta(self, user):
        return self.paper.types[self.type_indexes[user]]

    def deal(self, profile, user, registered):
        """The choice, the MHz and the price of a user under a scheme, while the others stay put."""
        paper = self.markets[user]
        if registered:
            m0 = 1 + sum(profile[other] for other in self.neighbors[user])
            return "registered", paper.share(paper.reserved, m0), paper.fee
        m1 = 1 + sum(not profile[other] and self.shares_the_band(other) for other in self.neighbors[user])
        if plan := paper.plan(self.type_indexes[user], m1):
            return "plan", paper.share(paper.bandwidth - paper.reserved, m1), plan[1]
        return "neither", 0, 0

    def utility(self, profile, user, registered):
        _, mhz, price = self.deal(profile, user, registered)
        return self.theta(user) * mhz - price

    def gain(self, profile, user):
        if not self.markets[user].reserved:
            return 0
        return self.utility(profile, user, not profile[user]) - self.utility(profile, user, profile[user])

    def gains(self, profile):
        return [self.gain(profile, user) for user in range(len(profile))]

    def profit(self, profile):
        deals = [self.deal(profile, user, registered) for user, registered in enumerate(profile)]
        queries = self.paper.periods * sum(choice == "plan" for choice, _, _ in deals)
        costs = self.paper.reservation_cost * self.paper.reserved + self.paper.query_cost * queries
        return sum(price for _, _, price in deals) - costs

    def utilities(self, profile):
        return [self.utility(profile, user, registered) for user, registered in enumerate(profile)]

    def profiles(self):
        return product(*((False, True) if market.bandwidth else (False,) for market in self.markets))

    def equilibria(self):
        return [profile for profile in self.profiles() if max(self.gains(profile)) <= 0]

    def longest_improvement_path(self):
        """From any start, in any order. A cycle would exceed Python's limit on recursion."""

        @cache
        def longest_from(profile):
            movers = [user for user, gain in enumerate(self.gains(profile)) if gain > 0]
            after = [(*profile[:user], not profile[user], *profile[user + 1 :]) for user in movers]
            return max((1 + longest_from(each) for each in after), default=0)

        return max(map(longest_from, self.profiles()))


def everybody(users):
    return [[other for other in range(users) if other != user] for user in range(users)]
