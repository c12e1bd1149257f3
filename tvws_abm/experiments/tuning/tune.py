"""`tune`: search for the best offer, and then report it, beside two others, on markets that the search never saw."""

import logging
from collections.abc import Mapping
from decimal import ROUND_FLOOR, Context
from functools import partial
from math import ceil, log10
from typing import Any

from tvws_abm import limits
from tvws_abm.errors import InputError
from tvws_abm.experiments.batches.runner import Runner
from tvws_abm.experiments.tuning import screen
from tvws_abm.experiments.tuning.comparison import along_the_fee, difference, offer_table, sources_of_profit
from tvws_abm.experiments.tuning.markets import PRICES, SAMPLE, Markets
from tvws_abm.experiments.tuning.search import (
    BY_THE_ENGINES,
    FOR_A_HINT,
    ON_THE_SCREEN,
    Offers,
    Posted,
    Search,
    plans_only,
)
from tvws_abm.experiments.vary import Input, read_inputs
from tvws_abm.files import numerals
from tvws_abm.results.tuning import OFFERS, Goal, Tuned, by_run
from tvws_abm.scenario.loading import Scenario, ScenarioLike, load_scenario, refusal, with_seed
from tvws_abm.scenario.values import argument
from tvws_abm.simulation.episode import EpisodeRow
from tvws_abm.simulation.mechanism import Mechanism
from tvws_abm.simulation.own import OwnClasses, Reporters
from tvws_abm.simulation.rules import UserClasses
from tvws_abm.text.progress import Progress, watching
from tvws_abm.text.words import shown
from tvws_abm.theory.exact import exact
from tvws_abm.theory.payoffs import Payoffs
from tvws_abm.theory.search import best_forecast

log = logging.getLogger(__name__)

# One offer must be possible, and mean the same, in every market.
_NOT_VARIED = ("operator", "information", "events", "episodes", "market.channel_width", "users.behavior")


def tune(
    scenario: ScenarioLike,
    *,
    vary: Mapping[str, tuple[float, float] | list[Any]] | None = None,
    maximize: str = "operator_utility",
    percentile: float | None = None,
    runs: int = 500,
    user: UserClasses = None,
    mechanism: Mechanism | None = None,
    reporters: Reporters = None,
    seed: int | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Progress | bool = False,
) -> Tuned:
    """Find the one offer (B_R, fee and cutoff) that does best if it is posted for all episodes.

    Args:
        scenario: a shipped name, a path, a dict or a `Scenario`.
        vary: keys that are in doubt, each with a range or choices as in `sensitivity`. Each run draws its own values.
        maximize: a field of episodes.csv, or a reporter. A run's value is its mean over the episodes.
        percentile: maximize this percentile of the runs' values, and not their mean. 5 is for a cautious operator.
        runs: the fresh markets on which the offers are reported. The search has markets of its own.
        user, mechanism, reporters, seed, workers, scheduler, progress: as in `batch`.

    Returns:
        `prices`, for `operator.prices`; the tables `offers`, `runs` and `fees`; `figure()` and `save(out)`.

    Example:
        >>> market = {"episodes": 1, "users": {"types": [2, 9], "counts": [6, 2], "max_bandwidth": 6}}
        >>> tv.tune(market, runs=10).prices
        {'reserved': 0, 'fee': 0, 'cutoff': 9}
    """
    scenario, own = with_seed(load_scenario(scenario), seed), OwnClasses.of(None, user, reporters, mechanism)
    inputs, goal = read_inputs(vary, scenario, own) if vary not in (None, {}) else {}, _goal(maximize, percentile, own)
    runs = argument("runs", runs, partial(numerals.whole, least=2, most=limits.COMBINATIONS // len(OFFERS)))
    _check(scenario, inputs, own)
    with Runner(own, workers, scheduler) as runner, watching(progress, "Tuning") as report:
        tried = Markets(scenario, inputs, own, runner, 0, ON_THE_SCREEN.final_markets)
        fresh = Markets(scenario, inputs, own, runner, 1, runs)
        offers = _all_offers(tried, fresh)
        paper = _papers_offer(scenario, offers)
        tried.play([paper], range(1))  # whatever cannot run is better found out at once
        found = _search(tried, offers, paper, goal, lambda share: report(0.6 * share))
        reported = dict(zip(OFFERS, (found[0], paper, plans_only(found)), strict=True))
        table = fresh.play(list(reported.values()), range(runs), lambda share: report(0.6 + 0.3 * share))
        fresh.played.note_idle_keys()
        table = table.sort_values("offer", kind="stable", ignore_index=True)
        table["offer"] = [OFFERS[at] for at in table["offer"]]
        fees = along_the_fee(fresh, offers, reported, lambda share: report(0.9 + 0.1 * share))
    values, setting = by_run(table, goal.field), fresh.played.setting()
    if inputs:
        setting.lines.append(f"Varied: {'; '.join(varied.words for varied in inputs.values())}.")
    return Tuned(
        scenario,
        offer_table(reported, table, goal.field, own.columns),
        table,
        fees,
        _prices={name: offer.prices() for name, offer in reported.items()},
        _goal=goal,
        _setting=setting,
        _gains={name: difference(values["tuned"], values[name], goal.percentile) for name in OFFERS[1:]},
        _sources=sources_of_profit(table[table["offer"] == "tuned"], fresh),
        _highest_fee=offers.fee_max,
        _facts=own.names() | {"vary": [varied.words for varied in inputs.values()]},
    )


def _goal(field: Any, percentile: Any, own: OwnClasses) -> Goal:
    fields = [name for name, kind in EpisodeRow.__annotations__.items() if kind in (int, float) and name != "episode"]
    fields += own.columns
    if not isinstance(field, str) or field not in fields:
        raise InputError(f"maximize: must be one of {', '.join(fields)}; not {shown(field)}.")
    if percentile is None:
        return Goal(field, None)
    percentile = argument("percentile", percentile, partial(numerals.real, most=100))
    if 0 < percentile < 1:
        raise InputError(f"percentile: is in percent, so {percentile:g} would be rare indeed. For 5%, give 5.")
    return Goal(field, percentile)


def _check(scenario: Scenario, inputs: Mapping[str, Input], own: OwnClasses) -> None:
    for name in set(own.columns) & {"cutoff", "mean", "ci_low", "ci_high", "p05", "p95", "loss_share"}:
        raise InputError(f"reporters: {name}: is a column of offers.csv already. Give it another name.")
    for key in inputs:
        if any(f"{key}.".startswith(f"{fixed}.") or fixed.startswith(f"{key}.") for fixed in _NOT_VARIED):
            raise InputError(
                f"vary: {key}: cannot be varied in tune, which posts one offer everywhere. Set it instead."
            )
    for event in scenario.spec.events or ():
        if any(key.startswith(PRICES) for key in event.set):
            problem = f"that of episode {event.episode} sets {PRICES}, which would replace the tuned offer; remove it"
            raise refusal(scenario, "events", problem)


def _all_offers(tried: Markets, fresh: Markets) -> Offers:
    """The scenario's grid, as far as every market has its channels and every episode allows its fees."""
    timeline = tried.scenario.timeline
    regimes = [regime for regime in timeline.regimes if regime.episode <= timeline.episodes]
    first = timeline.regimes[0].pricing
    grid, widths = first.grid, [regime.pricing.market.bandwidth for regime in regimes]
    drawn = [values.get("market.bandwidth", first.market.bandwidth) for values in (*tried.values, *fresh.values)]
    drawn = [exact(numerals.megahertz(width)) for width in set(drawn)]
    least = max(regime.pricing.grid.fee_min for regime in regimes)
    sample = [regime for market in range(SAMPLE) for regime in tried.scenario_of(market).timeline.regimes]
    # Without operator.fee.max, it is what the keenest user of any market or episode might pay.
    caps = [regime.pricing.grid.fee_max for regime in regimes if regime.capped]
    most = min(caps, default=max(regime.pricing.grid.fee_max for regime in sample))
    lowest, highest = ceil((least - grid.fee_min) / grid.fee_step), (most - grid.fee_min) // grid.fee_step
    if lowest > highest:
        raise refusal(tried.scenario, "events", "leave no fee that is allowed in every episode; widen operator.fee")
    top = max(float(regime.pricing.market.types[-1]) for regime in sample)
    types = {
        float(theta)
        for regime in regimes
        for theta, users in zip(regime.pricing.market.types, regime.counts(tried.scenario.seed), strict=True)
        if users or regime.turnover or regime.given_counts is None
    }
    return Offers(
        channel_width=float(grid.channel_width),
        channels=min(drawn) // grid.channel_width,
        fee_min=float(grid.fee_min + lowest * grid.fee_step),
        fee_step=float(grid.fee_step),
        fee_steps=highest - lowest,
        types=[] if first.market.complete else sorted(types),
        no_plans=10.0 ** ceil(log10(3 * top)),
        widest_band=float(max(*drawn, *widths)),
    )


def _papers_offer(scenario: Scenario, offers: Offers) -> Posted:
    """What `solve` gives for the listed market, with its menu."""
    regime = scenario.timeline.at(1)
    pricing, counts = regime.pricing, regime.counts(scenario.seed)
    best, game = best_forecast(pricing, counts, None), pricing.game(counts)
    reserved, fee = map(float, best.prices)
    possible = offers.nearest(reserved, fee, None)
    if possible.reserved < reserved:
        log.warning("The paper's B_R of %g MHz is cut to the %g that every market has.", reserved, possible.reserved)
    lowest = Payoffs(game, best.prices).lowest_served(game.mu1(best.mu0))
    if lowest is None or possible.cutoff is None:
        return possible._replace(fee=fee)
    # Rounded up, it would lose the very type that it is meant for.
    return Posted(possible.reserved, fee, float(Context(15, ROUND_FLOOR).divide(*lowest.as_integer_ratio())))


def _search(markets: Markets, offers: Offers, paper: Posted, goal: Goal, progress: Progress) -> list[Posted]:
    entrants = [paper]
    if offers.nearest(*paper).fee != paper.fee:
        log.warning("The paper's fee of %g is not allowed in every episode, so the tuned one cannot be it.", paper.fee)
        entrants = []
    if markets.screen_knows(goal.field):
        play = partial(markets.on_the_screen, goal.field)
        return Search(offers, ON_THE_SCREEN, play, goal.percentile).peaks(entrants, progress)
    # What suits the users that the screen knows is still worth a try.
    play = partial(markets.on_the_screen, goal.field if goal.field in screen.FIELDS else "operator_utility")
    entrants += Search(offers, FOR_A_HINT, play, goal.percentile).peaks([], lambda share: progress(0))
    play = partial(markets.by_the_engines, goal.field)
    return Search(offers, BY_THE_ENGINES, play, goal.percentile).peaks(entrants, progress)
