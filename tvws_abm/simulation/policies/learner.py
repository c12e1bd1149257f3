"""`policy: learn`: an operator that knows the possible types, and learns their shares from its sales.

The *tail share* at θ is the share of users who are of type θ or above. The sales of a plan with the cutoff θ, together
with μ0, bound that share, and say nothing about how the users below θ divide into types. So the operator's knowledge is
a set of bounds on tail shares, called facts. The prior fills the gaps between them. A fact is doubted more as it ages,
and whenever new sales contradict any of the facts.
"""

from dataclasses import dataclass
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from tvws_abm.simulation.policies.interface import MarketView, Offer, Policy, Sales
from tvws_abm.theory.equilibria import equilibria
from tvws_abm.theory.exact import Floats
from tvws_abm.theory.game import Game
from tvws_abm.theory.market import Counts, Prices, usable
from tvws_abm.theory.search import PricingProblem, best_forecast
from tvws_abm.theory.solver import Solver

DRIFT = 0.008  # how far a tail share is assumed to wander in an episode, unseen (standard deviation)
FORGET_AT = 0.06  # a fact is dropped at this standard deviation: after 56 quiet episodes, or one large surprise
SPREAD = 0.5  # the standard deviation of an unmeasured tail share, relative to the widest possible


@dataclass
class Fact:
    """A bound on a tail share: the share of users of type `theta` or above was between `low` and `high`."""

    theta: float
    low: float
    high: float
    measured: bool  # False for a one-sided bound, which is all that strategic users' registrations give
    doubt: float = 0.0  # the variance that it has gained since it was learned

    def conflict(self, other: "Fact") -> float:
        """How far a tail share must have moved for both facts to be true. It is 0 if they agree."""
        gaps = [0.0]  # a tail share cannot rise with θ
        if self.theta >= other.theta:
            gaps.append(self.low - other.high)
        if self.theta <= other.theta:
            gaps.append(other.low - self.high)
        return max(gaps)


class Tails(NamedTuple):
    """For each type, the share of users at or above it."""

    expected: Floats
    hopeful: Floats  # as high as it could plausibly be


class Beliefs:
    """The facts that the operator has learned, and the tail shares that follow from them."""

    def __init__(self) -> None:
        self.facts: list[Fact] = []

    def learn(self, new: list[Fact]) -> None:
        """Add one episode's facts. Older ones gain doubt, and go if they are too doubtful, superseded or refuted."""
        surprise = max((fact.conflict(old) for fact in new for old in self.facts), default=0)
        kept = []
        for old in self.facts:
            old.doubt += DRIFT**2 + surprise**2
            renewed = any(fact.theta == old.theta and fact.low >= old.low and fact.high <= old.high for fact in new)
            refuted = any(fact.conflict(old) for fact in new)
            if old.doubt < FORGET_AT**2 and not renewed and not refuted:
                kept.append(old)
        self.facts = kept + new

    def tails(self, types: Floats, prior: Floats, hope: float) -> Tails:
        """Estimate the tail shares from the facts and the prior.

        `hope` is the number of standard deviations by which the hopeful tails exceed the expected ones.
        """
        # Positions are the prior's own tail shares, so that straight lines between facts follow the prior.
        position = np.append(np.cumsum(prior[::-1])[::-1] / prior.sum(), 0)
        # The bounds have an entry for each type, and one past the highest. The first tail is 1 and the last is 0.
        low = np.zeros(len(position))
        high = np.ones(len(position))
        low[0] = 1
        high[-1] = 0
        doubts = {0: 0.0, len(types): 0.0}
        for fact in self.facts:
            type_index = int(np.searchsorted(types, fact.theta))
            low[: type_index + 1] = np.maximum(low[: type_index + 1], fact.low)
            high[type_index:] = np.minimum(high[type_index:], fact.high)
            if fact.measured and 0 < type_index < len(types):
                doubts[type_index] = fact.doubt
        # Facts about types that have since left the market may have moved the two ends, which are certain.
        low[-1] = 0
        high[0] = 1
        high = np.maximum(high, low)
        knots = np.array(sorted(doubts))  # the measured types, and the two ends
        values = np.minimum.accumulate((low[knots] + high[knots]) / 2)
        expected = np.clip(np.interp(-position, -position[knots], values), low, high)

        # Between two measured types, the tail varies like a Brownian bridge that is pinned at both of them.
        before = np.searchsorted(knots, np.arange(len(types)), side="right") - 1
        upper = values[before]
        lower = values[before + 1]
        mean = expected[:-1]
        bridge = SPREAD**2 * np.maximum((upper - mean) * (mean - lower), 0)
        aged = np.interp(np.arange(len(types)), knots, [doubts[knot] for knot in knots])
        aged *= 4 * mean * (1 - mean)  # like any proportion, a share wanders most near one half
        hopeful = np.minimum(mean + hope * np.sqrt(bridge), high[:-1]) + np.sqrt(aged)
        return Tails(mean, np.minimum(hopeful, 1))


HOPE = 2.0  # standard deviations of optimism when choosing what to try
WORTH_TRYING = 0.01  # the gain, relative to the best known offer, that a trial must promise
HUMILITY = 0.05  # the weight of equal shares in the prior after episode 1, so that no type is ruled out unseen


class Learn(Policy):
    """Offer what is best on current beliefs, unless a cutoff that was not tried lately, or ever, might do better."""

    def __init__(self) -> None:
        self.beliefs = Beliefs()
        self._last: tuple[Game, Floats] | None = None  # the believed game behind the last offer, and its tails

    def offer(self, view: MarketView) -> Offer:
        pricing = view._pricing
        types = np.array(view.types)
        prior = np.array(view.shares, dtype=float) / sum(view.shares)
        if self._last and view.history[-1].users:
            last_game, last_tails = self._last
            self.beliefs.learn(_facts(view.history[-1], last_game, last_tails))
        humility = HUMILITY if view.history else 1e-12
        tails = self.beliefs.tails(types, (1 - humility) * prior + humility / len(types), HOPE)
        counts = _whole_users(tails.expected, view.users)
        # A confident prior may be wrong, so the hopeful tails are at least those that a flat prior would give.
        flat_tails = self.beliefs.tails(types, np.ones(len(types)), HOPE)
        hopeful = np.maximum(tails.hopeful, flat_tails.hopeful)
        prices, cutoff = _choose(pricing, counts, hopeful if view.history else None)
        self._last = pricing.game(counts, cutoff), tails.expected
        return Offer(*prices, counts, cutoff)


def _whole_users(tails: Floats, users: int) -> Counts:
    """The number of users of each type, from the tail shares."""
    # A tail above 0 keeps at least one user until sales rule it out, because the best fee depends on the highest type.
    fewest = np.where(tails > 1e-9, 1, 0)
    at_or_above = np.minimum(np.maximum(np.rint(tails * users), fewest), users).astype(int)
    return tuple((-np.diff(at_or_above, append=0)).tolist())


def _choose(pricing: PricingProblem, counts: Counts, hopeful: Floats | None) -> tuple[Prices, Fraction | None]:
    """The prices to offer, and a cutoff to try out or None.

    The candidate is the cutoff whose plans would earn most at the `hopeful` tails. It is tried if it would then beat
    the best offer for the believed `counts` by `WORTH_TRYING`.
    """
    best = best_forecast(pricing, counts, None)
    market = pricing.market
    users = sum(counts)
    if hopeful is None or not users:
        return best.prices, None
    shared_band = market.bandwidth - best.prices.reserved
    shared = usable(shared_band or market.bandwidth, users, market.max_bandwidth)
    # For each type as the cutoff: a plan's price for each MHz, less the cost of its queries for each MHz.
    margins = np.array(market.types, dtype=float) - float(market.plan_cost * users / shared)
    trial = int(np.argmax(margins * hopeful))
    believed = np.cumsum(counts[::-1])[::-1] / users
    if round(hopeful[trial] * users) <= round(believed[trial] * users):
        return best.prices, None
    believed[: trial + 1] = np.maximum(believed[: trial + 1], hopeful[trial])
    hoped = _whole_users(believed, users)
    cutoff = market.types[trial]
    prices = best_forecast(pricing, hoped, cutoff).prices
    # Compare the worst equilibria. The paper's forecast overrates some prices, which would then be retried forever.
    hoped_utility, _ = equilibria(pricing.game(hoped, cutoff), prices).utility
    usual_utility, _ = equilibria(pricing.game(counts), best.prices).utility
    if hoped_utility > usual_utility + Fraction(WORTH_TRYING) * abs(usual_utility):
        return prices, cutoff
    return best.prices, None


def _facts(sales: Sales, game: Game, tails: Floats) -> list[Fact]:
    """The facts that one episode's sales show. `game` and `tails` are what the operator believed when it priced it."""
    prices = Prices.of(sales.reserved, sales.fee)
    if not game.market.strategic:
        return _facts_from_fixed_users(sales, prices, game, tails)
    types = [*map(float, game.market.types), np.inf]  # so that the index past the highest type is valid
    share = sales.mu0 / sales.users
    solver, reserved, fee = Solver.at(game, prices)

    def willing(mu0: int, strictly: bool) -> tuple[int, int]:
        """The range [first, stop) of type indexes that would register as one of `mu0`. `strictly` excludes ties."""
        starts, stops = solver.willing(reserved, fee, np.array([mu0]), strictly=strictly)
        return int(starts[0]), int(stops[0])

    facts = []
    first = 0
    stop = 0
    if sales.mu0:
        # Those who registered are of types that are content to be the μ0-th.
        first, stop = willing(sales.mu0, strictly=False)
        facts.append(Fact(types[first], share, 1, measured=False))
    if prices.reserved and sales.mu0 < sales.users:
        # If a type would gain by joining as one more, all its users must have registered already.
        first_eager, eager_stop = willing(sales.mu0 + 1, strictly=True)
        reaches_the_highest_type = eager_stop == len(game.market.types)  # only then is it a bound on a tail
        if first_eager < eager_stop and reaches_the_highest_type:
            facts.append(Fact(types[first_eager], 0, share, measured=False))
    if sales.cutoff is not None:
        # The users at or above the cutoff are the buyers, and perhaps registered users too.
        low = sales.buyers
        high = sales.buyers
        if types[first] >= sales.cutoff:  # all registered users are at or above the cutoff
            low += sales.mu0
        if types[stop] > sales.cutoff:  # some may be
            high += sales.mu0
        facts.append(Fact(sales.cutoff, low / sales.users, max(low, high) / sales.users, measured=True))
    return facts


def _facts_from_fixed_users(sales: Sales, prices: Prices, game: Game, tails: Floats) -> list[Fact]:
    """What sales to fixed users show. Of a type that is high enough, the share γ pay the fee and 1 − γ buy a plan."""
    types = np.array(game.market.types, dtype=float)
    gamma = np.array(game.market.register_shares, dtype=float)
    weights = -np.diff(tails, append=0) + 1e-9  # each type's believed share, kept above 0 for the averages

    def measure(theta: float, seen: int, part: Floats) -> Fact | None:
        """Infer the tail share at θ from `seen` users, who are the share `part` of each type from θ up."""
        above = types >= theta
        if not above.any():
            return None
        mean = np.average(part[above], weights=weights[above])
        if not mean:
            return None
        tail = min(seen / (mean * sales.users), 1)
        return Fact(theta, tail, tail, measured=True)

    facts = []
    if sales.cutoff is not None:
        from_plans = measure(sales.cutoff, sales.buyers, 1 - gamma)
        if from_plans:
            facts.append(from_plans)
    preferring = game.expected_mu0
    if prices.reserved and preferring:
        # The lowest θ at which registering is worth the fee.
        theta = float(prices.fee * preferring / usable(prices.reserved, preferring, game.market.max_bandwidth))
        from_fees = measure(theta, sales.mu0, gamma)
        # Rounding to whole users can make the two conflict. Plan sales then win, as the larger sample.
        if from_fees and not any(from_fees.conflict(other) for other in facts):
            facts.append(from_fees)
    return facts
