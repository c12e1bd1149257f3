"""`policy: learn`: an operator that knows the possible types but not their shares."""

from fractions import Fraction

import numpy as np

from tvws_abm.simulation.policies.beliefs import Beliefs, Fact, Floats
from tvws_abm.simulation.policies.interface import MarketView, Offer, Policy, Sales
from tvws_abm.theory.equilibria import equilibria
from tvws_abm.theory.game import Game
from tvws_abm.theory.market import Counts, Prices, usable
from tvws_abm.theory.search import PricingProblem, best_forecast
from tvws_abm.theory.solver import Solver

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
        return Offer(*prices, counts, None if cutoff is None else pricing.market.types[cutoff])


def _whole_users(tails: Floats, users: int) -> Counts:
    # A top type keeps one user until sales rule it out, because the best fee depends on it.
    at_or_above = np.minimum(np.maximum(np.rint(tails * users), tails > 1e-9), users).astype(int)
    return tuple((-np.diff(at_or_above, append=0)).tolist())


def _choose(pricing: PricingProblem, counts: Counts, hopeful: Floats | None) -> tuple[Prices, int | None]:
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
    hoped = _whole_users(believed, users)
    prices = best_forecast(pricing, hoped, trial).prices
    # Judged on realized utility: the paper's forecast flatters some prices, and they would be retried forever.
    promise = equilibria(pricing.game(hoped, trial), prices).utility[0]
    usual = equilibria(pricing.game(counts), best.prices).utility[0]
    return (prices, trial) if promise > usual + Fraction(WORTH_TRYING) * abs(usual) else (best.prices, None)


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
        low = sales.buyers + sales.mu0 * (types[first] >= sales.cutoff)
        high = sales.buyers + sales.mu0 * (types[stop] > sales.cutoff)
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
