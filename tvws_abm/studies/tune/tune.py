"""`tune`: search for the best offer, and then report it, beside some others, on markets that the search never saw."""

import logging
from collections.abc import Iterable, Mapping
from typing import Any

from tvws_abm.offers.goal import DEFAULT_RUNS, PROFIT
from tvws_abm.scenario.loading import Scenario, ScenarioLike, with_changes
from tvws_abm.scenario.prices import PostedOffer, PriceList
from tvws_abm.simulation.mechanism import Mechanism
from tvws_abm.simulation.own.classes import OwnClasses, Reporters
from tvws_abm.simulation.own.failures import failures_explained
from tvws_abm.simulation.rules import UserClasses
from tvws_abm.studies.batch.replay import NOT_REPEATED
from tvws_abm.studies.batch.runner import MOST_WORKERS, Runner
from tvws_abm.studies.tune import probes, searching
from tvws_abm.studies.tune.findings import TUNED
from tvws_abm.studies.tune.goals import priced_groups, read_goal, served_shares
from tvws_abm.studies.tune.judge import Judge
from tvws_abm.studies.tune.request import Request, for_advice
from tvws_abm.studies.tune.result import Tuned
from tvws_abm.studies.tune.sample import MarketSample
from tvws_abm.studies.tune.searching import OFFERS
from tvws_abm.studies.tune.verdicts import CURRENT
from tvws_abm.studies.tune.what_if import check_offers, read_what_ifs
from tvws_abm.text.progress import Pace, Progress, watching

log = logging.getLogger(__name__)


def tune(
    scenario: ScenarioLike,
    *,
    vary: Mapping[str, tuple[float, float] | list[Any]] | None = None,
    by: str | None = None,
    maximize: str | None = None,
    minimize: str | None = None,
    require: Iterable[str] | None = None,
    percentile: float | None = None,
    what_if: Iterable[Mapping[str, Any]] | None = None,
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
            Default: the scenario's `operator.by`.
        maximize, minimize: a field of episodes.csv, a reporter, `served` or `served[ATTRIBUTE=VALUE]`. A run's value is
            its mean over the episodes. Default: maximize `operator_utility`.
        require: bounds on the means of such figures, as in ["fee<=50", "served[region=rural]>=80%"].
        percentile: aim at this percentile of the runs' values, and not at their mean. 5 is for a cautious operator.
        what_if: changes to the market, each a dict as for `Scenario.replace`, in which the offers are played again.
            Default: all valuations a fifth lower.
        runs: the fresh markets on which the offers are reported. The search has markets of its own.
        user, mechanism, reporters, seed, workers, scheduler, progress: as in `batch`.

    Returns:
        `prices`, for `operator.prices`, and the name of that offer as `recommended`; the tables `offers`,
        `requirements`, `runs`, `fees`, `groups`, `sites`, `effects`, `accounts`, `what_if` and `price_table`;
        `example`, a run of the listed market at that offer; `figure()` and `save(out)`.

    Example:
        >>> market = {"episodes": 1, "users": {"types": [2, 9], "counts": [6, 2], "max_bandwidth": 6}}
        >>> tv.tune(market | {"users.type_error": 0}, runs=10).prices
        {'reserved': 0, 'fee': 0, 'cutoff': 9}
    """
    scenario, own = for_advice(scenario, seed, user, mechanism, reporters)
    goal = read_goal(maximize, minimize, percentile, require, own.columns)
    scenario, shares = served_shares(scenario, goal, own.columns)
    groups = scenario.timeline.played()[-1].priced_groups
    if by is not None:
        scenario, groups = priced_groups(scenario, by)
        _check_may_price_by(groups, scenario, own)
    request = Request("tune", scenario, own, goal, shares, groups, len(OFFERS)).in_markets(vary, runs)
    with Runner(own, workers, scheduler) as runner, watching(progress, "Tuning") as report, failures_explained(own):
        search_markets = request.markets_to_search(runner, searching.FINE.most_markets)
        fresh = request.fresh_markets(runner)
        what_ifs = read_what_ifs(what_if, request, fresh)
        if current := scenario.timeline.at(1).offer:
            check_offers({CURRENT: current}, fresh, what_ifs)
        space = searching.offer_space(search_markets, fresh)
        paper = searching.papers_offer(request.scenario, space)
        if not runner.optional:
            runner.start(MOST_WORKERS)
        if own.has_code():
            _try_out(search_markets, paper)
        pace = Pace(report)
        offers = len(OFFERS) + bool(groups) + (goal != PROFIT)
        # A run of the report takes about a third longer, to draw its market and add up its deals.
        to_judge = 1.3 * search_markets.seconds_to_play(paper, offers * request.runs) if progress else 0
        found = searching.Searcher(search_markets, space, groups).find(goal, paper, pace.phase(to_judge))

        judge = Judge(request, fresh, what_ifs, groups.by if groups else None, TUNED, found.not_allowed)
        verdicts = judge.play(found.offers, pace.phase(to_judge / 10))
        fees, at_another_fee = probes.along_the_fee(fresh, space, verdicts, goal)
        if at_another_fee and verdicts.outcomes[TUNED].standing == "missed":
            verdicts = judge.play({"other_fee": at_another_fee})
        search = probes.about_the_search(search_markets, fresh, space, found, verdicts, fees, goal)
        judgment = judge.judgment(search, pace.phase(0))
        report(1)
    return Tuned(judgment, fees)


def _check_may_price_by(groups: PriceList, scenario: Scenario, own: OwnClasses) -> None:
    """Refuse users or information that cannot go with a price list, as a scenario that posts one would."""
    grid = scenario.timeline.at(1).pricing.grid
    prices = {"reserved": 0, "fee": 0, "by": groups.by, "groups": {groups.values[0]: {"cutoff": 1}}}
    if grid.channels:
        prices |= {"reserved": float(grid.channel_width), "groups": {groups.values[0]: {"fee": 1}}}
    own.check_against(with_changes(scenario, {"operator.prices": prices}, "by"))


def _try_out(markets: MarketSample, offer: PostedOffer) -> None:
    """Play one run of a caller's code twice before the search, to fail early and to see that a seed repeats."""
    once = markets.play([offer], range(1)).runs
    if not markets.play([offer], range(1)).runs.equals(once):
        log.warning(NOT_REPEATED)
