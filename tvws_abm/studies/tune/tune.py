"""`tune`: search for the best offer, and then report it, beside some others, on markets that the search never saw."""

import logging
from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any

from tvws_abm import limits
from tvws_abm.errors import InputError
from tvws_abm.files import numerals
from tvws_abm.offers.goal import DEFAULT_RUNS, Goal
from tvws_abm.scenario.defaults import with_paper_remedy
from tvws_abm.scenario.loading import Scenario, ScenarioLike, for_use, load_scenario, refusal, with_changes, with_seed
from tvws_abm.scenario.prices import PostedOffer, PriceList
from tvws_abm.scenario.values import argument
from tvws_abm.simulation.mechanism import Mechanism
from tvws_abm.simulation.own.classes import OwnClasses, Reporters
from tvws_abm.simulation.own.failures import failures_explained
from tvws_abm.simulation.rules import UserClasses
from tvws_abm.studies.batch.replay import NOT_REPEATED
from tvws_abm.studies.batch.runner import MOST_WORKERS, Runner
from tvws_abm.studies.tune import probes, searching
from tvws_abm.studies.tune.findings import TUNED, overlap
from tvws_abm.studies.tune.goals import priced_groups, read_goal, served_shares
from tvws_abm.studies.tune.judge import Judge
from tvws_abm.studies.tune.result import OFFERS_CSV, Tuned
from tvws_abm.studies.tune.sample import MarketSample
from tvws_abm.studies.tune.searching import OFFERS
from tvws_abm.studies.vary import Input, read_inputs
from tvws_abm.text.progress import Progress, part_of, watching

log = logging.getLogger(__name__)

# One offer must be possible, and mean the same, in every market.
_NOT_VARIED = ("operator", "information", "events", "episodes", "market.channel_width", "users.behavior")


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
        `prices`, for `operator.prices`, and the name of that offer as `recommended`; the tables `offers`,
        `requirements`, `runs`, `fees`, `groups` and `sites`; `example`, a run of the listed market at that offer;
        `figure()` and `save(out)`.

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
        paper = searching.papers_offer(scenario, space)
        if not runner.optional:
            runner.start(MOST_WORKERS)
        if own.has_code():
            _try_out(search_markets, paper)
        search_share = 0.5 if search_markets.fits_the_loop(goal.fields) else 0.7  # of the time, roughly
        found = searching.Searcher(search_markets, space, groups).find(goal, paper, part_of(report, 0, search_share))

        judge = Judge(fresh, goal, found.not_allowed)
        verdicts = judge.play(found.offers, part_of(report, search_share, 0.95))
        fees, at_another_fee = probes.along_the_fee(fresh, space, verdicts, goal)
        if at_another_fee and verdicts.outcomes[TUNED].standing == "missed":
            verdicts = judge.play({"other_fee": at_another_fee})
        judgment = judge.judgment(probes.about_the_search(search_markets, fresh, space, found, verdicts, fees, goal))
        report(1)
    return Tuned(judgment, fees)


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
        if any(overlap(key, fixed) for fixed in _NOT_VARIED):
            problem = "cannot be varied in tune, which posts one offer everywhere"
            raise InputError(f"vary: {key}: {problem}. Set it instead.")
    for event in scenario.spec.events or ():
        if any(key.startswith("operator.prices") for key in event.set):
            problem = f"that of episode {event.episode} sets operator.prices, which would replace the tuned offer"
            raise refusal(scenario, "events", f"{problem}; remove it")
    if causes := [each.key for each in own.traits_in(scenario).if_varied(scenario.spec, inputs).departures]:
        for field in {"regret", "informed_utility"} & set(goal.fields):
            problem = "is known only in the paper's market. Use operator_utility instead"
            raise InputError(f"{field}: {with_paper_remedy(problem, causes, scenario._assumed.keys() - inputs)}.")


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
