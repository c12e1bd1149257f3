"""`tune`: search for the best offer, and then report it, beside some others, on markets that the search never saw."""

import logging
from collections.abc import Iterable, Mapping
from decimal import ROUND_FLOOR, Context
from functools import partial
from math import inf
from time import perf_counter
from typing import Any

import numpy as np
import pandas as pd

from tvws_abm import limits
from tvws_abm.errors import InputError
from tvws_abm.experiments.batches.replay import NOT_REPEATED
from tvws_abm.experiments.batches.runner import MOST_WORKERS, Runner
from tvws_abm.experiments.run import simulated, too_large_to_log
from tvws_abm.experiments.tuning import comparison, searching
from tvws_abm.experiments.tuning.goals import priced_groups, read_goal, served_shares
from tvws_abm.experiments.tuning.sample import SITES_SERVED, MarketSample
from tvws_abm.experiments.tuning.tally import Tally
from tvws_abm.experiments.vary import Input, read_inputs
from tvws_abm.files import numerals
from tvws_abm.results.goal import DEFAULT_RUNS, PROFIT, Goal
from tvws_abm.results.judged import OFFERS, OFFERS_CSV
from tvws_abm.results.recommendation import Findings
from tvws_abm.results.tables import by_run
from tvws_abm.results.tuning import Tuned
from tvws_abm.scenario.loading import (
    Scenario,
    ScenarioLike,
    for_use,
    load_scenario,
    refusal,
    with_changes,
    with_offer,
    with_seed,
)
from tvws_abm.scenario.prices import PriceList
from tvws_abm.scenario.timeline import with_remedy
from tvws_abm.scenario.traits import BUYERS
from tvws_abm.scenario.values import argument
from tvws_abm.simulation.mechanism import Mechanism
from tvws_abm.simulation.offers.space import OfferSpace, PostedOffer
from tvws_abm.simulation.own.classes import OwnClasses, Reporters
from tvws_abm.simulation.own.failures import failures_explained
from tvws_abm.simulation.population.doubt import as_listed, timeline_of_a_run
from tvws_abm.simulation.population.rules import UserClasses
from tvws_abm.text.progress import Progress, part_of, watching
from tvws_abm.theory.payoffs import Payoffs
from tvws_abm.theory.search import best_forecast

log = logging.getLogger(__name__)

# One offer must be possible, and mean the same, in every market.
_NOT_VARIED = ("operator", "information", "events", "episodes", "market.channel_width", "users.behavior")
SECONDS_TO_ESTIMATE = 20  # of work, from which the rest is estimated
LONG_SECONDS = 120  # a note warns if tuning is expected to take longer


def tune(
    scenario: ScenarioLike,
    *,
    vary: Mapping[str, tuple[float, float] | list[Any]] | None = None,
    by: str | None = None,
    maximize: str | None = None,
    minimize: str | None = None,
    require: Iterable[str] | None = None,
    percentile: float | None = None,
    runs: int = DEFAULT_RUNS,
    user: UserClasses = None,
    mechanism: Mechanism | None = None,
    reporters: Reporters = None,
    seed: int | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Progress | bool = False,
) -> Tuned:
    """Find the one offer (B_R, fee and cutoff) that does best if it is posted for all episodes.

    The scenario is taken for a real market, unless it states `assume: paper`.

    Args:
        scenario: a shipped name, a path, a dict or a `Scenario`.
        vary: keys that are in doubt, each with a range or choices as in `sensitivity`. Each run draws its own values.
        by: an attribute, such as "region". The offer is then a price list, with a fee and a cutoff for each value.
        maximize, minimize: a field of episodes.csv, a reporter, `served` or `served[ATTRIBUTE=VALUE]`. A run's value is
            its mean over the episodes. Default: maximize `operator_utility`.
        require: bounds on the means of such figures, as in ["fee<=50", "served[region=rural]>=80%"].
        percentile: aim at this percentile of the runs' values, and not at their mean. 5 is for a cautious operator.
        runs: the fresh markets on which the offers are reported. The search has markets of its own.
        user, mechanism, reporters, seed, workers, scheduler, progress: as in `batch`.

    Returns:
        `prices`, for `operator.prices`; the tables `offers`, `requirements`, `runs`, `fees`, `groups` and `sites`;
        `example`, a run of the listed market at the tuned offer; `figure()` and `save(out)`.

    Example:
        >>> market = {"episodes": 1, "users": {"types": [2, 9], "counts": [6, 2], "max_bandwidth": 6}}
        >>> tv.tune(market | {"users.type_error": 0}, runs=10).prices
        {'reserved': 0, 'fee': 0, 'cutoff': 9}
    """
    scenario = for_use(with_seed(load_scenario(scenario), seed), is_advice=True)
    own = OwnClasses.of(None, user, reporters, mechanism).with_market_welfare()
    own = own._replace(waived=(*own.waived, "policy"))  # the offer takes the place of a results folder's policy
    if own.mechanism is not None and scenario.spec.operator.policy in ("optimize", "simulate"):
        # A mechanism is refused with simulate and with no policy, but here no policy sets the prices.
        scenario = with_changes(scenario, {"operator.policy": "optimize"}, "tune")
    own.check_against(scenario)
    goal = read_goal(maximize, minimize, percentile, require, own.columns)
    scenario, shares = served_shares(scenario, goal, own.columns)
    groups = None
    if by is not None:
        scenario, groups = priced_groups(scenario, by)
        _check_may_price_by(groups, scenario, own)
    inputs = {} if vary in (None, {}) else read_inputs(vary, scenario, own)
    runs = argument("runs", runs, partial(numerals.whole, least=2, most=limits.COMBINATIONS // len(OFFERS)))
    _check_meaning(scenario, inputs, own, goal)
    _check_size(scenario, runs)
    if groups or not own.traits_in(scenario).if_varied(scenario.spec, inputs).is_papers_market:
        scenario = for_use(scenario, policy="simulate")
    with Runner(own, workers, scheduler) as runner, watching(progress, "Tuning") as report, failures_explained(own):
        sample = partial(MarketSample, scenario, inputs, own, runner, groups=groups, shares=shares)
        search_markets = sample(series=0, size=searching.FINE.most_markets)
        fresh = sample(series=1, size=runs)
        fresh.check()
        space = searching.offer_space(search_markets, fresh)
        paper = _papers_offer(scenario, space)
        if not runner.optional:
            runner.start(MOST_WORKERS)
        if own.has_code():
            _try_out(search_markets, paper)
        report = _with_an_estimate(report)
        search_share = 0.5 if search_markets.fits_the_loop(goal.fields) else 0.7  # of the time, roughly
        current = _current_offer(scenario)
        searcher = searching.Searcher(search_markets, space, groups)
        found = searcher.find(goal, _rivals(paper, current, space), part_of(report, 0, search_share))

        always = dict(zip(OFFERS, (found.best, paper, found.plans_only), strict=True))
        further = {"current": current, "one_price": found.one_price, "unconstrained": found.unconstrained}
        reported = always | {name: offer for name, offer in further.items() if offer}
        tally = Tally(groups.by if groups else None)
        table = _play_by_name(fresh, reported, tally, part_of(report, search_share, 0.95))
        fees = comparison.along_the_fee(fresh, space, always, table, goal)
        findings = _findings(search_markets, fresh, space, found, goal)._replace(
            groups=tally.groups(), sites=tally.sites(), sites_served=by_run(table, SITES_SERVED), paid=tally.mean_paid
        )
        report(1)
    setting = fresh.experiment.setting(with_pricing=False)
    varied = [each.words for each in inputs.values()]
    if varied:
        setting.lines.append(f"Varied: {'; '.join(varied)}.")
    prices = {name: offer.prices() for name, offer in reported.items()}
    facts = own.names() | {"vary": varied, "by": groups and groups.by, "served": list(shares) or None}
    findings = findings._replace(shares=shares, vary_flags=[each.flag for each in inputs.values()])
    return Tuned(scenario, table.drop(columns=SITES_SERVED), fees, prices, goal, setting, findings, facts)


def _play_by_name(
    fresh: MarketSample, offers: dict[str, PostedOffer], tally: Tally, progress: Progress
) -> pd.DataFrame:
    """The rows of runs.csv, one offer after another. An offer that has two names is played once."""
    distinct = list(dict.fromkeys(offers.values()))
    rows = fresh.play(distinct, range(fresh.size), progress, tally)
    parts = (rows[rows["offer"] == distinct.index(offer)].assign(offer=name) for name, offer in offers.items())
    return pd.concat(parts, ignore_index=True)


def _check_may_price_by(groups: PriceList, scenario: Scenario, own: OwnClasses) -> None:
    """Refuse users or information that cannot go with a price list, as a scenario that posts one would."""
    grid = scenario.timeline.at(1).pricing.grid
    prices = {"reserved": 0, "fee": 0, "by": groups.by, "groups": {groups.values[0]: {"cutoff": 1}}}
    if grid.channels:
        prices |= {"reserved": float(grid.channel_width), "groups": {groups.values[0]: {"fee": 1}}}
    own.check_against(with_changes(scenario, {"operator.prices": prices}, "by"))


def _check_meaning(scenario: Scenario, inputs: Mapping[str, Input], own: OwnClasses, goal: Goal) -> None:
    """Refuse what would leave the tuned offer, or its goal, without a meaning."""
    for name in set(own.columns) & set(OFFERS_CSV):
        raise InputError(f"reporters: {name}: is a column of offers.csv already. Give it another name.")
    for key in inputs:
        if any(_overlap(key, fixed) for fixed in _NOT_VARIED):
            problem = "cannot be varied in tune, which posts one offer everywhere"
            raise InputError(f"vary: {key}: {problem}. Set it instead.")
    for event in scenario.spec.events or ():
        if any(key.startswith("operator.prices") for key in event.set):
            problem = f"that of episode {event.episode} sets operator.prices, which would replace the tuned offer"
            raise refusal(scenario, "events", f"{problem}; remove it")
    if not own.traits_in(scenario).if_varied(scenario.spec, inputs).is_papers_market:
        for field in {"regret", "informed_utility"} & set(goal.fields):
            problem = "is known only in the paper's market. Use operator_utility instead"
            raise InputError(f"{field}: {with_remedy(problem, scenario.spec)}.")


def _overlap(key: str, other: str) -> bool:
    """Whether two dotted keys are equal, or one is a section that holds the other."""
    return key == other or key.startswith(f"{other}.") or other.startswith(f"{key}.")


def _check_size(scenario: Scenario, runs: int) -> None:
    """Refuse a search or a table of runs that would be too large."""
    episodes = scenario.spec.episodes
    types = max(len(regime.listed) for regime in scenario.timeline.regimes)
    if episodes > limits.TUNE_EPISODES:
        problem = f"pass the limit of {limits.TUNE_EPISODES:,} in tune, which plays them all for each offer"
        raise refusal(scenario, "episodes", problem)
    if runs * episodes > (most := limits.SUMMARY_ROWS // len(OFFERS)):
        problem = f"{runs:,} runs × {episodes:,} episodes pass the limit of {most:,} in tune"
        raise InputError(f"runs: {problem}. Lower runs or episodes.")
    if runs * episodes * types > limits.TYPE_EPISODES:
        problem = f"{runs:,} runs × {episodes:,} episodes × {types:,} types pass the limit of {limits.TYPE_EPISODES:,}"
        raise InputError(f"runs: {problem} in tune. Lower runs or episodes, or round the types to fewer digits.")


def _try_out(markets: MarketSample, offer: PostedOffer) -> None:
    """Play one run of a caller's code twice before the search, to fail early and to see that a seed repeats."""
    once = markets.play([offer], range(1))
    if not markets.play([offer], range(1)).equals(once):
        log.warning(NOT_REPEATED)


def _with_an_estimate(progress: Progress) -> Progress:
    """Pass on the progress, and give one note if the rest will take long at the pace of the work done so far."""
    start = perf_counter()
    is_noted = False

    def report(share: float) -> None:
        nonlocal is_noted
        progress(share)
        elapsed = perf_counter() - start
        if is_noted or not share or elapsed < SECONDS_TO_ESTIMATE:
            return
        left = elapsed / share * (1 - share)
        if left > LONG_SECONDS:
            is_noted = True
            duration = f"{left / 3600:,.0f} hours" if left > 7200 else f"{left / 60:.0f} minutes"
            log.warning("This may take about %s more. Fewer users, episodes or --runs would shorten it.", duration)

    return report


def _papers_offer(scenario: Scenario, space: OfferSpace) -> PostedOffer:
    """The paper's B_R and fee for the listed market, with the lowest type that its menu serves as the cutoff."""
    regime = timeline_of_a_run(as_listed(scenario), scenario.seed).at(1)
    counts = tuple(np.bincount(regime.spread.type_indexes).tolist()) if regime.spread else regime.counts(scenario.seed)
    best = best_forecast(regime.pricing, counts, None)
    game = regime.pricing.game(counts)
    reserved, fee = map(float, best.prices)
    possible = space.nearest(reserved, fee, None)
    if possible.reserved < reserved:
        log.warning("The paper's B_R of %g MHz is cut to the %g that every market has.", reserved, possible.reserved)
    lowest = Payoffs(game, best.prices).lowest_served(game.mu1(best.mu0))
    if lowest is None or possible.cutoff is None:
        return possible._replace(fee=fee)
    # Round the cutoff down, so that the lowest type served still buys.
    cutoff = Context(15, ROUND_FLOOR).divide(lowest.numerator, lowest.denominator)
    return PostedOffer(possible.reserved, fee, float(cutoff))


def _current_offer(scenario: Scenario) -> PostedOffer | None:
    """The scenario's own `operator.prices`, if it has any."""
    regime = scenario.timeline.at(1)
    if regime.prices is None:
        return None
    reserved, fee = map(float, regime.prices)
    return PostedOffer(reserved, fee, float(regime.cutoff) if regime.cutoff else None, regime.price_list)


def _rivals(paper: PostedOffer, current: PostedOffer | None, space: OfferSpace) -> list[PostedOffer]:
    """The paper's offer and the scenario's own, if the search could have found them."""
    rivals = []
    if space.nearest(paper.reserved, paper.fee, paper.cutoff).fee == paper.fee:
        rivals.append(paper)
    else:
        log.warning("The paper's fee of %g is not allowed in every episode, so the tuned one cannot be it.", paper.fee)
    if current and current == space.nearest(current.reserved, current.fee, current.cutoff):
        rivals.append(current)
    return rivals


def _findings(
    search_markets: MarketSample, fresh: MarketSample, space: OfferSpace, found: searching.Found, goal: Goal
) -> Findings:
    """Gather for the report: an example run, how far the fee can rise, and what plans earn if only buyers share."""
    scenario = search_markets.experiment.scenario
    own = search_markets.experiment.own
    tuned = found.best
    listed = as_listed(scenario)
    in_the_loop = not search_markets.traits.needs_agents
    example = None
    if listed.timeline.peak_users() <= limits.MESA_USERS and not too_large_to_log(listed, own):
        example = simulated(with_offer(listed, *tuned), own.without_market_welfare())
    non_buyers_share_band = (
        scenario.spec.users.behavior == "strategic"
        and scenario.spec.information == "incomplete"
        and BUYERS not in search_markets.traits.departures
    )
    among_buyers = None
    if non_buyers_share_band and in_the_loop and goal == PROFIT:
        among_buyers = comparison.played_plans_among_buyers(search_markets, fresh, space)
    headroom = None
    if goal.is_profit_alone and not tuned.price_list:  # it says nothing of another goal, or of a requirement
        is_capped = any(regime.has_fee_max for regime in scenario.timeline.played())
        highest_fee = space.fee_max if is_capped else inf
        headroom = comparison.fee_headroom(listed, tuned, space.fee_step, highest_fee, own, in_the_loop)
    without_a_gain = []
    if found.one_price:
        without_a_gain = comparison.groups_without_a_gain(fresh, space, tuned, found.one_price, goal)
    return Findings(
        example=example,
        headroom=headroom,
        highest_fee=space.fee_max,
        highest_cutoff=space.no_plans_cutoff,
        non_buyers_share_band=non_buyers_share_band,
        plans_among_buyers=among_buyers,
        requirements=found.requirements,
        if_lower=comparison.if_valuations_are_lower(fresh, tuned, goal),
        groups_without_a_gain=without_a_gain,
        other_fees={other.fee: other.prices() for other in comparison.at_other_fees(tuned, space)},
    )
