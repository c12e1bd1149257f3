"""The price search against Algorithm 4 and QuantEcon, and how it scales."""

import itertools
import random
from functools import partial
from operator import truediv
from statistics import fmean

import numpy as np
from quantecon.game_theory import NormalFormGame, pure_nash_brute

from benchmarks.measure import in_new_process, report, seconds
from tvws_abm import Scenario
from tvws_abm.theory.algorithm4 import printed_multiset
from tvws_abm.theory.equilibria import equilibria
from tvws_abm.theory.game import Game
from tvws_abm.theory.market import Counts, Prices
from tvws_abm.theory.payoffs import Payoffs
from tvws_abm.theory.search import PricingProblem, best_forecast

SAMPLED_POINTS = 30


def market(users: int, types: int, limit: float | None = None) -> tuple[PricingProblem, Counts]:
    """Types spread evenly up to 10, so that the 11 × 601 grid fits every size."""
    thetas = [round(10 * (n + 1) / types, 6) for n in range(types)]
    regime = Scenario({"users": {"types": thetas, "total": users, "max_bandwidth": limit}}).timeline.at(1)
    assert limit or regime.pricing.grid.shape == (11, 601)
    return regime.pricing, regime.counts(0)


def search_seconds(users: int, types: int, limit: float | None = None) -> float:
    return seconds(partial(best_forecast, *market(users, types, limit), None), repeats=30)


def against_algorithm4() -> None:
    pricing, counts = market(100, 10)
    # With B_R = 0 there is no game, so Algorithm 4 is charged for the other 10 × 601 points only.
    points = range(601, 11 * 601)
    sample = map(pricing.grid.prices, random.Random(0).sample(points, SAMPLED_POINTS))
    slow = len(points) * fmean(seconds(partial(printed_multiset, pricing.game(counts), prices)) for prices in sample)
    fast = search_seconds(100, 10)
    detail = f"{slow:,.0f} s (scaled up from {SAMPLED_POINTS} sampled points) against {fast * 1e3:.2f} ms"
    report("Algorithm 4 ÷ our search, N = 100, T = 10", slow / fast, detail)


def scaling() -> None:
    report("1,000 times the users, N = 100 to 100,000", search_seconds(100_000, 10) / search_seconds(100, 10))
    for limit in (6, 0.2):
        ratio = search_seconds(100_000, 10, limit) / search_seconds(100, 10, limit)
        report(f"  with a radio limit of {limit} MHz", ratio)
    for types in (10, 100):
        ratio = search_seconds(10_000, 10 * types) / search_seconds(10_000, types)
        report(f"10 times the types, T = {types} to {10 * types:,}", ratio)
    work = "solve({'users': {'types': 1000, 'total': 10**6}, 'operator': {'fee': {'step': 100}}})"
    elapsed, peak = in_new_process("from tvws_abm import solve", work)
    report("solve at N = 1,000,000, T = 1,000: seconds", elapsed, f"{peak:.0f} MB")


def normal_form(game: Game, prices: Prices, type_indexes: list[int]) -> NormalFormGame:
    """Action 0 registers."""
    size, utilities = len(type_indexes), Payoffs(game, prices)
    payoffs = np.zeros((size, size + 1, 2))
    for (player, type_index), mu0 in itertools.product(enumerate(type_indexes), range(size + 1)):
        payoffs[player, mu0, 0] = truediv(*utilities.registered_utility(type_index, max(mu0, 1)))
        payoffs[player, mu0, 1] = truediv(*utilities.unregistered_utility(type_index, size - mu0))
    actions = np.moveaxis(np.indices((2,) * size), 0, -1)
    return NormalFormGame(payoffs[np.arange(size), size - actions.sum(axis=-1, keepdims=True), actions])


def against_quantecon(users: int) -> None:
    pricing, counts = market(users, 10)
    game, type_indexes = pricing.game(counts), np.repeat(range(10), counts).tolist()
    slow = fast = found = 0.0
    for prices in itertools.starmap(Prices.of, ((30, 200), (30, 40), (12, 5), (60, 600))):
        table = normal_form(game, prices, type_indexes)
        slow += seconds(partial(pure_nash_brute, table), repeats=3)
        fast += seconds(partial(equilibria, game, prices), repeats=3)
        ours = equilibria(game, prices)
        theirs = np.array([np.bincount(type_indexes, 1 - np.array(actions), 10) for actions in pure_nash_brute(table)])
        assert len(theirs) == ours.count and set(theirs.sum(axis=1)) == {ours.low, ours.high}
        assert (tuple(theirs.min(axis=0)), tuple(theirs.max(axis=0))) == (ours.fewest, ours.most)
        found += len(theirs)
    detail = f"the same {found:.0f} equilibria at 4 prices; {slow * 1e3:.0f} ms against {fast * 1e3:.1f} ms"
    report(f"QuantEcon's pure_nash_brute ÷ ours, N = {users}", slow / fast, detail)


if __name__ == "__main__":
    against_algorithm4()
    scaling()
    against_quantecon(10)
    against_quantecon(14)
