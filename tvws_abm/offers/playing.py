"""Turns a run's episodes into the arrays that the compiled loop takes, and plays offers in that loop."""

from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import islice
from math import inf
from typing import NamedTuple

import numpy as np

from tvws_abm.market.deals import Mask, ServedShare
from tvws_abm.market.doubt import DrawnMarket
from tvws_abm.market.neighbors import Neighborhood
from tvws_abm.market.population import Population, within_quota
from tvws_abm.market.protocols import Algorithm3AtRandom, Algorithm3Shuffled, AtOnce, protocol_for
from tvws_abm.market.terms import segments_of
from tvws_abm.scenario.prices import PostedOffer, PriceList
from tvws_abm.scenario.schema import Spec
from tvws_abm.scenario.timeline import Regime
from tvws_abm.scenario.traits import BUYERS, Traits
from tvws_abm.theory.exact import Floats, Ints
from tvws_abm.theory.market import REGISTERED

FIELDS = ("operator_utility", "mean_user_utility", "welfare", "mu0", "buyers", "reserved", "fee")
# Under an order that is drawn, the loop repeats this many drawn rounds, and then one round in ID order.
DRAWN_ROUNDS = 20
ROUNDS_AT_ONCE = 30  # the most that the loop gives users who move at once. Those who settle mostly take about ten
# About the most offers × (users + links between places) in one call of the loop, during which Ctrl-C is not heard.
WORK_AT_A_TIME = 2**20
WORTH_THREADS = 2**15  # from so much work in one call, little of its time is spent in Python
RUNS_AT_A_TIME = 64  # that are held for the threads


class EpisodeSettings(NamedTuple):
    """The settings of one episode, as plain numbers for the loop."""

    most_reserved: float
    radio_limit: float
    plan_cost: float
    reservation_cost: float
    reservation_exponent: float
    customer_cost: float
    fixed_cost: float
    all_share: bool  # whether all unregistered users take up the shared band, and not only the buyers
    sees_types: bool
    moves_at_once: bool
    unserved_up_to: float  # MHz
    min_gain: float
    max_rounds: int
    rounding: float  # amounts of money that differ by no more than this count as equal


class EpisodeArrays(NamedTuple):
    """One episode before its prices are set. Users are in ID order."""

    settings: EpisodeSettings
    theta: Floats
    segment: Ints  # this and the next four are those of `Segments`
    free: Floats
    group: Ints
    outside: Floats
    support: Floats
    prefers_registration: Mask  # for each user if users are fixed; empty if they are strategic
    place: Ints  # `place`, `starts` and `reach` are those of `Neighborhood.unsigned`
    starts: Ints
    reach: Ints
    weights: Floats  # a row for each `ServedShare`, with what each user adds to it by being served
    # Who acts, by [play, round, slot]. After the last round comes the first. A run of the market has a single play.
    turns: Ints = np.zeros((0, 0, 0), dtype=np.uint32)
    # Users who move at once have a single round of turns, and this says where in it each slot begins and the last ends.
    slot_starts: Ints = np.zeros(0, dtype=np.intp)
    repeats: int = 1  # it stands for so many episodes in a row, which have the same users, market and turns


class RunArrays(NamedTuple):
    """The episodes of one run, with all of its draws."""

    episodes: list[EpisodeArrays]
    ids: list[Ints]  # for each episode, its users' IDs
    starts_registered: Mask  # for each play, who is registered as the first episode opens
    # For each figure, the episodes over which its mean is taken. A share has none in which its group has no users.
    divisors: Floats | int = 1


def episode_arrays(
    regime: Regime, population: Population, neighborhood: Neighborhood, spec: Spec, groups: PriceList | None = None
) -> EpisodeArrays:
    """An episode as the loop takes it, but without its turns. It is ready for price lists with these `groups`."""
    market = regime.pricing.market
    grid = regime.pricing.grid
    prefers_registration = np.zeros(0, dtype=bool)
    if not market.strategic:
        quotas = np.array(market.preferring(population.counts(len(market.types))))
        prefers_registration = within_quota(population.type_indexes, population.ids, quotas)
    traits = Traits.of(spec, regime.departures)
    settings = EpisodeSettings(
        most_reserved=float(grid.channels * grid.channel_width),
        radio_limit=float(market.max_bandwidth or inf),
        plan_cost=float(market.plan_cost),
        reservation_cost=float(market.reservation_cost),
        reservation_exponent=float(market.reservation_exponent),
        customer_cost=float(market.customer_cost),
        fixed_cost=float(market.fixed_cost),
        all_share=BUYERS not in traits.departures,
        sees_types=market.complete,
        moves_at_once=regime.activity is not None,
        unserved_up_to=float(spec.users.unserved_up_to),
        min_gain=float(spec.users.min_gain),
        max_rounds=traits.rounds_of_best_response,
        rounding=1e-13 * float(market.highest_worth),
    )
    place, starts, reach = neighborhood.unsigned
    segments = segments_of(regime, population, groups or regime.price_list)
    return EpisodeArrays(
        settings,
        theta=market.float_types[population.type_indexes],
        segment=segments.of_users,
        free=segments.free,
        group=segments.groups,
        outside=segments.outside,
        support=segments.support,
        prefers_registration=prefers_registration,
        place=place,
        starts=starts,
        reach=reach,
        weights=np.zeros((0, population.size)),
    )


def with_turns(arrays: EpisodeArrays, regime: Regime, population: Population, episode: int, seed: int) -> EpisodeArrays:
    """The episode with its turns. Those that are drawn begin as an engine's do from this seed."""
    protocol = protocol_for(regime)
    if isinstance(protocol, AtOnce):
        rounds = min(arrays.settings.max_rounds, ROUNDS_AT_ONCE)
        drawn = islice(protocol.actions(population, episode, seed), rounds)
        slots, users = map(np.concatenate, zip(*drawn, strict=True))
        is_played = slots < protocol.slots_in(rounds, population.size)
        starts = np.flatnonzero(np.diff(slots[is_played], prepend=-1, append=-1))  # a slot without actors is left out
        return arrays._replace(turns=users[is_played].astype(np.uint32)[None, None], slot_starts=starts)
    turns = [protocol.one_round(population)]
    if isinstance(protocol, Algorithm3AtRandom | Algorithm3Shuffled) and population.size:
        turns = [*islice(protocol.rounds(population, episode, seed), DRAWN_ROUNDS), *turns]
    return arrays._replace(turns=np.array([[turns_array(one_round) for one_round in turns]]))


def has_drawn_turns(episode: EpisodeArrays) -> bool:
    return episode.settings.moves_at_once or episode.turns.shape[1] > 1


def turns_array(one_round: Sequence[int]) -> Ints:
    """A round's turns as the loop takes them. NumPy would copy a range one number at a time."""
    if isinstance(one_round, range):
        return np.arange(len(one_round), dtype=np.uint32)
    return np.array(one_round, dtype=np.uint32)


def run_arrays(market: DrawnMarket, groups: PriceList | None = None, shares: Sequence[ServedShare] = ()) -> RunArrays:
    """A drawn market as the loop takes it: ready for price lists with these `groups`, and to count these `shares`."""
    scenario, episodes = market
    arrays: list[EpisodeArrays] = []
    ids: list[Ints] = []
    for number, (population, neighborhood) in enumerate(episodes, 1):
        regime = scenario.timeline.at(number)
        if regime.episode < number and population.ids is ids[-1] and not has_drawn_turns(arrays[-1]):
            arrays[-1] = arrays[-1]._replace(repeats=arrays[-1].repeats + 1)
            continue
        episode = episode_arrays(regime, population, neighborhood, scenario.spec, groups)
        episode = with_turns(episode, regime, population, number, scenario.seed)
        if shares:
            members = np.array([share.members(regime, population) for share in shares])
            episode = episode._replace(weights=members / np.maximum(members.sum(axis=1, keepdims=True), 1))
        arrays.append(episode)
        ids.append(population.ids)
    with_members = sum(episode.repeats * episode.weights.any(axis=1) for episode in arrays)
    divisors = np.append([len(episodes)] * len(FIELDS), np.where(with_members, with_members, np.nan))
    return RunArrays(arrays, ids, episodes[0].population.schemes[None] == REGISTERED.value, divisors)


def among_buyers(run: RunArrays, spec: Spec) -> RunArrays:
    """A copy of the scenario's run in which only buyers share the band."""
    max_rounds = Traits.of(spec, [BUYERS]).rounds_of_best_response
    episodes = []
    for episode in run.episodes:
        settings = episode.settings._replace(all_share=False, max_rounds=max_rounds)
        episodes.append(episode._replace(settings=settings))
    return run._replace(episodes=episodes)


def play(offers: Sequence[PostedOffer], runs: Iterable[RunArrays], threads: int = 1) -> Floats:
    """Play each offer in each run. Returns the means over a run's episodes, as [offer, play, figure].

    The figures are the `FIELDS`, and then any shares that are served. They do not depend on the `threads`.
    """
    from tvws_abm.offers.loop import play_offers  # only here, since Numba is slow to load

    play_run = partial(_play_run, play_offers, price_tables(offers))
    runs = iter(runs)
    first = next(runs)
    by_run = [play_run(first)]  # this also compiles the loop, which no two threads should do at once
    if threads > 1 and len(offers) * _work_of(first) >= WORTH_THREADS:
        with ThreadPoolExecutor(threads) as pool:
            while some := list(islice(runs, RUNS_AT_A_TIME)):
                by_run += pool.map(play_run, some)
    by_run += map(play_run, runs)
    return np.concatenate(by_run, axis=1)


def price_tables(offers: Sequence[PostedOffer]) -> Floats:
    """For each offer, a row of B_R, fee, cutoff and flat price for each group, and a last row of its own prices.

    Price lists must have the groups that the runs' segments were made for. A plan costs the cutoff for each MHz, plus
    the flat price: so the cutoff is 0 beside a flat price, and infinite if there is neither.
    """
    groups = max(len(offer.groups) for offer in offers)
    prices: list[float] = []
    for offer in offers:
        for own in (*(offer.groups or [offer] * groups), offer):
            plans = offer if own.cutoff is None and own.plan_price is None else own
            flat = plans.plan_price
            prices += offer.reserved, own.fee, (plans.cutoff or inf) if flat is None else 0, flat or 0
    return np.array(prices, dtype=float).reshape(len(offers), groups + 1, 4)


def _work_of(run: RunArrays) -> int:
    plays = len(run.starts_registered)
    return plays * max((len(episode.theta) + len(episode.reach)) * episode.repeats for episode in run.episodes)


def _play_run(play_offers: Callable[..., None], prices: Floats, run: RunArrays) -> Floats:
    """Play a run at each row of `prices`, and return the means over its episodes."""
    at_a_time = WORK_AT_A_TIME // _work_of(run) + 1
    if len(prices) > at_a_time:
        parts = (prices[first : first + at_a_time] for first in range(0, len(prices), at_a_time))
        return np.concatenate([_play_run(play_offers, part, run) for part in parts])
    outcomes = np.zeros((len(prices), len(run.starts_registered), len(FIELDS) + len(run.episodes[0].weights)))
    registered = run.starts_registered[None].repeat(len(prices), axis=0)
    last_ids = run.ids[0]
    for episode, ids in zip(run.episodes, run.ids, strict=True):
        if ids is not last_ids:
            registered = _after_turnover(registered, last_ids, ids)
        play_offers(episode, prices, registered, outcomes)
        last_ids = ids
    return outcomes / run.divisors


def _after_turnover(registered: Mask, last_ids: Ints, ids: Ints) -> Mask:
    """Who is registered at each offer, once users have come and gone. Newcomers are last, and start unregistered."""
    staying = registered[..., np.isin(last_ids, ids)]
    registered = np.zeros((*registered.shape[:-1], len(ids)), dtype=bool)
    registered[..., : staying.shape[-1]] = staying
    return registered
