"""`policy: learn`: an operator that knows the possible types, and learns their shares from its sales.

Selling a plan meant for type θ to b users, with μ0 registered, shows how many users are of type θ or
above, and nothing about those below. So knowledge is a set of bounds on *tail shares*. The prior fills
the gaps between them, and each bound is doubted more as it ages or as later sales contradict others.
"""

from dataclasses import dataclass
from fractions import Fraction
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from tvws_abm.simulation.policies.interface import MarketView, Offer, Policy, Sales
from tvws_abm.theory.equilibria import equilibria
from tvws_abm.theory.game import Game
from tvws_abm.theory.market import Counts, Prices, usable
from tvws_abm.theory.search import PricingProblem, best_forecast
from tvws_abm.theory.solver import Solver

Floats = NDArray[np.float64]

DRIFT = 0.008  # how far a tail share is assumed to wander in an episode, unseen (standard deviation)
FORGET_AT = 0.06  # a fact doubted this much is dropped: after 56 quiet episodes, or one large surprise
SPREAD = 0.5  # the standard deviation of an unmeasured tail share, relative to the widest possible


@dataclass
class Fact:
    """Between `low` and `high` of all users were of type `theta` or above."""

    theta: float
    low: float
    high: float
    measured: bool  # from plan sales, not just a one-sided bound from registrations
    doubt: float = 0.0  # variance gained since

    def conflict(self, other: "Fact") -> float:
        """How far the market must have moved for both facts to be true."""
        above = self.low - other.high if self.theta >= other.theta else 0
        below = other.low - self.high if self.theta <= other.theta else 0
        return max(above, below, 0)


class Tails(NamedTuple):
    """For each type, the share of users at or above it."""

    expected: Floats
    hopeful: Floats  # as high as it could plausibly be


class Beliefs:
    def __init__(self) -> None:
        self.facts: list[Fact] = []

    def learn(self, new: list[Fact]) -> None:
        """Age what was known by one episode and by the surprise, and let the new facts replace it."""
        surprise = max((fact.conflict(old) for fact in new for old in self.facts), default=0)
        kept = []
        for old in self.facts:
            old.doubt += DRIFT**2 + surprise**2
            renewed = any(fact.theta == old.theta and fact.low >= old.low and fact.high <= old.high for fact in new)
            if old.doubt < FORGET_AT**2 and not renewed and not any(fact.conflict(old) for fact in new):
                kept.append(old)
        self.facts = kept + new

    def tails(self, types: Floats, prior: Floats, hope: float) -> Tails:
        """`hope` is the number of standard deviations by which hopeful tails exceed the expected."""
        # Positions are the prior's own tail shares, so that straight lines between facts follow the prior.
        position = np.append(np.cumsum(prior[::-1])[::-1] / prior.sum(), 0)
        low, high = np.zeros(len(position)), np.ones(len(position))
        low[0], high[-1] = 1, 0
        doubts = {0: 0.0, len(types): 0.0}
        for fact in self.facts:
            type_index = int(np.searchsorted(types, fact.theta))
            low[: type_index + 1] = np.maximum(low[: type_index + 1], fact.low)
            high[type_index:] = np.minimum(high[type_index:], fact.high)
            if fact.measured and 0 < type_index < len(types):
                doubts[type_index] = fact.doubt
        low[-1], high[0] = 0, 1  # facts about types that have since gone can contradict these
        high = np.maximum(high, low)
        knots = np.array(sorted(doubts))
        values = np.minimum.accumulate((low[knots] + high[knots]) / 2)
        expected = np.clip(np.interp(-position, -position[knots], values), low, high)

        # Between two measured types the tail is a bridge pinned at both ends.
        before = np.searchsorted(knots, np.arange(len(types)), side="right") - 1
        upper, lower, mean = values[before], values[before + 1], expected[:-1]
        bridge = SPREAD**2 * np.maximum((upper - mean) * (mean - lower), 0)
        aged = np.interp(np.arange(len(types)), knots, [doubts[knot] for knot in knots])
        aged *= 4 * mean * (1 - mean)  # like any proportion, a share wanders most near one half
        hopeful = np.minimum(mean + hope * np.sqrt(bridge), high[:-1]) + np.sqrt(aged)
        return Tails(mean, np.minimum(hopeful, 1))


HOPE = 2.0  # standard deviations of optimism when choosing what to try
WORTH_TRYING = 0.01  # the gain, relative to the best known offer, that a trial must promise
HUMILITY = 0.05  # the flat part mixed into the prior after episode 1, so that no type is ruled out unseen


class Learn(Policy):
    """Offer what is best on current beliefs, unless an untried or long-unseen cutoff might do better."""

    def __init__(self) -> None:
        self.beliefs = Beliefs()
        self._last: tuple[Game, Floats] | None = None  # the believed game behind the last offer, and its tails

    def offer(self, view: MarketView) -> Offer:
        pricing, types = view._pricing, np.array(view.types)
        prior = np.array(view.shares, dtype=float) / sum(view.shares)
        if self._last and view.history[-1].users:
            self.beliefs.learn(_facts(view.history[-1], *self._last))
        humility = HUMILITY if view.history else 1e-12
        tails = self.beliefs.tails(types, (1 - humility) * prior + humility / len(types), HOPE)
        counts = _whole_users(tails.expected, view.users)
        # A confident prior may be wrong, so hope is never less than a flat one would allow.
        hopeful = np.maximum(tails.hopeful, self.beliefs.tails(types, np.ones(len(types)), HOPE).hopeful)
        prices, cutoff = _choose(pricing, counts, hopeful if view.history else None)
        self._last = pricing.game(counts, cutoff), tails.expected
        return Offer(*prices, counts, cutoff)


def _whole_users(tails: Floats, users: int) -> Counts:
    # A top type keeps one user until sales rule it out, because the best fee depends on it.
    at_or_above = np.minimum(np.maximum(np.rint(tails * users), tails > 1e-9), users).astype(int)
    return tuple((-np.diff(at_or_above, append=0)).tolist())


def _choose(pricing: PricingProblem, counts: Counts, hopeful: Floats | None) -> tuple[Prices, Fraction | None]:
    """The prices, and the cutoff to try out, if any."""
    best, market, users = best_forecast(pricing, counts, None), pricing.market, sum(counts)
    if hopeful is None or not users:
        return best.prices, None
    shared = usable((market.bandwidth - best.prices.reserved) or market.bandwidth, users, market.max_bandwidth)
    margins = np.array(market.types, dtype=float) - float(market.plan_cost * users / shared)
    trial = int(np.argmax(margins * hopeful))
    believed = np.cumsum(counts[::-1])[::-1] / users
    if round(hopeful[trial] * users) <= round(believed[trial] * users):
        return best.prices, None
    believed[: trial + 1] = np.maximum(believed[: trial + 1], hopeful[trial])
    hoped, cutoff = _whole_users(believed, users), market.types[trial]
    prices = best_forecast(pricing, hoped, cutoff).prices
    # Judged on realized utility: the paper's forecast flatters some prices, and they would be retried forever.
    promise = equilibria(pricing.game(hoped, cutoff), prices).utility[0]
    usual = equilibria(pricing.game(counts), best.prices).utility[0]
    return (prices, cutoff) if promise > usual + Fraction(WORTH_TRYING) * abs(usual) else (best.prices, None)


def _facts(sales: Sales, game: Game, tails: Floats) -> list[Fact]:
    """What one episode's sales show, given the rules that were published for it."""
    prices = Prices.of(sales.reserved, sales.fee)
    if not game.market.strategic:
        return _facts_from_fixed_users(sales, prices, game, tails)
    types, share = [*map(float, game.market.types), np.inf], sales.mu0 / sales.users
    solver, reserved, fee = Solver.at(game, prices)
    facts, first, stop = [], 0, 0
    if sales.mu0:
        # Those who registered are of types that are content to be the μ0-th.
        first, stop = (int(end[0]) for end in solver.willing(reserved, fee, np.array([sales.mu0]), strictly=False))
        facts.append(Fact(types[first], share, 1, measured=False))
    if prices.reserved and sales.mu0 < sales.users:
        # Every user of a type that would gladly be the next is among them.
        eager, end = (int(end[0]) for end in solver.willing(reserved, fee, np.array([sales.mu0 + 1]), strictly=True))
        if eager < end == len(types) - 1:
            facts.append(Fact(types[eager], 0, share, measured=False))
    if sales.cutoff is not None:
        low = sales.buyers + (sales.mu0 if types[first] >= sales.cutoff else 0)
        high = sales.buyers + (sales.mu0 if types[stop] > sales.cutoff else 0)
        facts.append(Fact(sales.cutoff, low / sales.users, max(low, high) / sales.users, measured=True))
    return facts


def _facts_from_fixed_users(sales: Sales, prices: Prices, game: Game, tails: Floats) -> list[Fact]:
    """Payers and buyers are each a known part of the users above a type, γ and 1 − γ."""
    types = np.array(game.market.types, dtype=float)
    gamma, weights = np.array(game.market.register_shares, dtype=float), -np.diff(tails, append=0) + 1e-9

    def scaled_up(theta: float, seen: int, part: Floats) -> list[float]:
        above = types >= theta
        mean = np.average(part[above], weights=weights[above]) if above.any() else 0
        return [min(seen / (mean * sales.users), 1)] if mean else []

    facts = []
    if sales.cutoff is not None:
        facts += [Fact(sales.cutoff, tail, tail, True) for tail in scaled_up(sales.cutoff, sales.buyers, 1 - gamma)]
    if prices.reserved and (preferring := game.expected_mu0):
        theta = float(prices.fee * preferring / usable(prices.reserved, preferring, game.market.max_bandwidth))
        paying = [Fact(theta, tail, tail, True) for tail in scaled_up(theta, sales.mu0, gamma)]
        # Rounding to whole users can set the two at odds; plan sales are the larger sample.
        facts += [fact for fact in paying if not any(fact.conflict(other) for other in facts)]
    return facts
