"""The model once more, straight from the paper's formulas, slow and in fractions. It imports no project code."""

from dataclasses import dataclass
from fractions import Fraction as F
from itertools import product
from math import comb, prod


@dataclass
class Reference:
    types: list
    counts: list
    bandwidth: F
    periods: int
    reservation_cost: F
    query_cost: F
    complete: bool
    contract: str
    reserved: F
    fee: F
    limit: F | None = None
    cutoff: F | None = None  # a posted one, in place of the contract's
    # The reservation exponent is 1, which keeps every figure rational.

    @property
    def size(self):
        return sum(self.counts)

    def share(self, band, users):
        return band / users if self.limit is None else min(band / users, self.limit)

    def gains(self, mu1):
        """gᵢ(μ1) for each type that has users."""
        shared, present = (
            self.share(self.bandwidth - self.reserved, mu1) * mu1,
            [i for i, n in enumerate(self.counts) if n],
        )
        gains = {}
        for i, higher in zip(present, [*present[1:], None], strict=False):
            beta, above = F(self.counts[i], self.size), F(sum(self.counts[i + 1 :]), self.size)
            gap = 0 if higher is None else self.types[higher] - self.types[i]
            gains[i] = (beta * self.types[i] - gap * above) * shared / self.periods - mu1 * beta * self.query_cost
        return gains

    def served(self, mu1):
        known = vars(self).setdefault("known", {})
        if mu1 not in known:
            known[mu1] = self.work_out_served(mu1)
        return known[mu1]

    def work_out_served(self, mu1):
        if mu1 == 0:
            return []
        gains = self.gains(mu1)
        present = list(gains)
        if self.complete:
            share = self.share(self.bandwidth - self.reserved, mu1)
            return [i for i in present if self.types[i] * share > self.query_cost * self.periods]
        if self.cutoff:
            pays = self.cutoff * self.share(self.bandwidth - self.reserved, mu1) > self.query_cost * self.periods
            return [i for i in present if pays and self.types[i] >= self.cutoff]
        tails = [present[start:] for start in range(len(present), -1, -1)]
        if self.contract == "optimal":
            return max(tails, key=lambda tail: sum(gains[i] for i in tail))
        return [tail for tail in tails if all(gains[i] > 0 for i in tail)][-1]

    def plan(self, i, mu1):
        """What type i's plan is worth to it and what it costs, or None."""
        served = self.served(mu1)
        if i not in served:
            return None
        share = self.share(self.bandwidth - self.reserved, mu1)
        return self.types[i] * share, (self.cutoff or self.types[i if self.complete else served[0]]) * share

    def plan_utility(self, i, mu1):
        value, price = self.plan(i, mu1) or (0, 0)
        return value - price

    def gain(self, i, registered, mu0):
        """What a user of type i gains by switching alone, while μ0 are registered."""
        place = mu0 if registered else mu0 + 1
        joining = (
            self.types[i] * self.share(self.reserved, place) - self.fee - self.plan_utility(i, self.size - place + 1)
        )
        return -joining if registered else joining

    def max_gain(self, profile):
        if self.reserved == 0:
            return 0
        present = [(i, True) for i, n in enumerate(profile) if n]
        present += [(i, False) for i, n in enumerate(profile) if n < self.counts[i]]
        return max(0, *(self.gain(i, registered, sum(profile)) for i, registered in present))

    def is_equilibrium(self, profile):
        return sum(profile) == 0 if self.reserved == 0 else self.max_gain(profile) == 0

    def profiles(self):
        return product(*(range(n + 1) for n in self.counts))

    def equilibria(self):
        return [profile for profile in self.profiles() if self.is_equilibrium(profile)]

    def ways(self, profile):
        return prod(comb(n, k) for n, k in zip(self.counts, profile, strict=True))

    def accounts(self, profile):
        """The operator's utility and the welfare."""
        mu0 = sum(profile)
        paid, value, cost = mu0 * self.fee, 0, self.reservation_cost * self.reserved
        for i, (registered, n) in enumerate(zip(profile, self.counts, strict=True)):
            if registered:
                value += registered * self.types[i] * self.share(self.reserved, mu0)
            if plan := self.plan(i, self.size - mu0):
                value += (n - registered) * plan[0]
                paid += (n - registered) * plan[1]
                cost += (n - registered) * self.query_cost * self.periods
        return paid - cost, value - cost

    def paper_forecast(self, mu0):
        if self.complete:
            profile, left = [], mu0
            for n in reversed(self.counts):
                profile.insert(0, min(n, left))
                left -= profile[0]
            return self.accounts(profile)[0]
        mu1 = self.size - mu0
        plans = self.periods * sum(self.gains(mu1)[i] for i in self.served(mu1))
        return mu0 * self.fee - self.reservation_cost * self.reserved + plans
