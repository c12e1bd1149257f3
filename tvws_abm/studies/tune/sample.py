"""The markets on which offers are tried, and playing offers in them: by the engines, or in the compiled loop."""

from collections.abc import Iterator, Mapping, Sequence
from copy import copy
from dataclasses import replace
from fractions import Fraction
from functools import cache
from math import floor, nan
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tvws_abm import limits
from tvws_abm.errors import RunError
from tvws_abm.market.deals import Deals, ServedShare
from tvws_abm.market.doubt import DrawnMarket, draw_market, with_types_times
from tvws_abm.market.draws import Stream, generator
from tvws_abm.market.episode import MARKET_WELFARE, EpisodeRow, has_herded
from tvws_abm.market.population import Population
from tvws_abm.market.terms import segments_of
from tvws_abm.offers import playing
from tvws_abm.results.books import OVERHEAD, PARTS
from tvws_abm.results.tables import by_run
from tvws_abm.scenario.loading import Scenario, with_offer
from tvws_abm.scenario.prices import PostedOffer, PriceList
from tvws_abm.scenario.timeline import Regime
from tvws_abm.scenario.traits import BUYERS
from tvws_abm.simulation.own.classes import OwnClasses
from tvws_abm.studies.batch.design import Design
from tvws_abm.studies.batch.dispatch import WORTH_WORKERS_SECONDS
from tvws_abm.studies.batch.experiment import Experiment
from tvws_abm.studies.batch.runner import MOST_WORKERS, Runner
from tvws_abm.studies.batch.workers import Chunk, ChunkResult
from tvws_abm.studies.tune.tally import Tally
from tvws_abm.studies.vary import Input
from tvws_abm.text.progress import Progress, unwatched
from tvws_abm.theory.exact import Floats

CACHE_ENTRIES = 10**7  # about how many array entries are kept between plays in the loop
TIMED_RUNS = 3
ENGINE_MARKETS = 100  # if the engines must play a further comparison, they do so in at most this many markets

Row = dict[str, Any]


class Plays(NamedTuple):
    """A row for each episode that was played. Its `offer` is an index, and its `run` the market's number from 1."""

    runs: pd.DataFrame  # as the engines give them, which is without money if users herd
    counted: pd.DataFrame  # as they are judged: users who herd are sold nothing, as in the compiled loop


class MarketSample:
    """A numbered set of random markets. Each is the scenario with its own seed and its own values of the varied keys.

    Each `series` is drawn independently. `tune` searches in series 0, and offers are judged in series 1.
    """

    def __init__(
        self,
        scenario: Scenario,
        inputs: Mapping[str, Input],
        own: OwnClasses,
        runner: Runner,
        series: int,
        size: int,
        groups: PriceList | None = None,
        shares: Mapping[str, ServedShare] | None = None,
    ) -> None:
        """`groups` are those of the price lists that will be played. `shares` are further fields, by their names."""
        self.size = size
        self.inputs = inputs
        self._groups = groups
        self.shares = shares or {}
        self.loop_fields = [*playing.FIELDS, *self.shares]  # those that the compiled loop can give
        self._own = own
        self._runner = runner
        self._needs_names = bool(series)
        self._factor = Fraction(1)  # on every θ
        self._engine_seconds = 0.0  # how long the engines have played in these markets
        points = generator(Stream.MARKETS, series, scenario.seed).random((size, 1 + len(inputs))).tolist()
        self.seeds = [1 + floor(point[0] * (limits.SEED_RANGE - 1)) for point in points]
        self.values = [
            {key: inputs[key].value(share) for key, share in zip(inputs, point[1:], strict=True)} for point in points
        ]
        self._plan(scenario, CACHE_ENTRIES)

    def _plan(self, scenario: Scenario, room: int) -> None:
        """Take this as the scenario that the `inputs` vary. `room` is for so many array entries of drawn markets."""
        self.traits = self._own.traits_in(scenario).if_varied(scenario.spec, self.inputs)  # what holds in every market
        rows = [tuple(values[key] for key in self.inputs) for values in self.values]
        row_seeds = [seed - 1 for seed in self.seeds]  # a run's seed is its row's plus its number, which is 1 here
        design = Design(list(self.inputs), rows, origins=["vary"] * self.size, seeds=row_seeds)
        self.experiment = Experiment(scenario, self._own, design=design, needs_names=self._needs_names)
        self._combination = cache(self.experiment.combination)  # a search may never meet most of its markets
        self._kept: dict[int, tuple[DrawnMarket, playing.RunArrays]] = {}
        self._room = room

    @property
    def counts_non_buyers(self) -> bool:
        """Whether users who buy nothing share the band, in markets that could have `sharing: buyers` instead."""
        spec = self.experiment.scenario.spec
        could_be_otherwise = spec.users.behavior == "strategic" and spec.information == "incomplete"
        return could_be_otherwise and BUYERS not in self.traits.departures

    def with_valuations_times(self, factor: Fraction) -> "MarketSample":
        """The same markets, but with every θ multiplied by a factor."""
        other = copy(self)
        other._factor = factor
        return other

    def of_another(self, scenario: Scenario, inputs: Mapping[str, Input]) -> "MarketSample":
        """The markets of another scenario, with the same seeds, and the same values of those `inputs` that remain.

        They are to be played once, so none is kept.
        """
        other = copy(self)
        other.inputs = inputs
        other._plan(scenario, room=0)
        return other

    def scenario_of(self, market: int) -> Scenario:
        return self.experiment.scenario_for(market)

    def check(self) -> None:
        """Check every market now, so that none is found wrong after the search, and warn of keys that do nothing."""
        self.experiment.combinations = [self._combination(market) for market in range(self.size)]
        self.experiment.notes.warn_of_idle_keys()

    def kinds_of_market(self) -> list[Scenario]:
        """Check every market, and return one scenario for each set of traits among them."""
        markets = range(self.size if self.inputs else 1)
        return list(map(self.scenario_of, {self._combination(market).traits: market for market in markets}.values()))

    def play(
        self,
        offers: Sequence[PostedOffer],
        markets: range,
        progress: Progress = unwatched,
        tallies: Sequence[Tally] = (),
    ) -> Plays:
        """Play each offer in each market with the engines. If each has one of the `tallies`, its deals go there."""
        rows: list[tuple[Row, Row]] = []
        chunks = self._chunks(offers, markets, with_deals=bool(tallies or self.shares))
        for done, (chunk, played) in enumerate(self._runner.play(chunks, unwatched)):
            market = chunk.combination.number
            index = done % len(offers)
            if played.errors:
                keys = {key: self.values[market][key] for key in self.inputs}
                keys["operator.prices"] = offers[index].prices()
                which = ", ".join(f"{key}={value}" for key, value in keys.items())
                (failure,) = played.errors.values()
                cause = failure.cause if failure.kind == RunError.__name__ else str(failure)
                raise RunError(f"A run failed: {cause.rstrip('.')}. It had seed {self.seeds[market]} and {which}.")
            varied = dict(zip(self.inputs, chunk.combination.cells, strict=False))
            start = {"offer": index, **varied, "run": market + 1, "seed": self.seeds[market]}
            rows += self._rows(start, chunk, played, tallies[index] if tallies else None)
            self._engine_seconds += played.seconds
            if self._engine_seconds > WORTH_WORKERS_SECONDS:  # work that has taken this long is likely to go on
                self._runner.start(MOST_WORKERS)
            progress((done + 1) / (len(offers) * len(markets)))
        return Plays(*(pd.DataFrame(list(table)) for table in zip(*rows, strict=True)))

    def _rows(self, start: Row, chunk: Chunk, played: ChunkResult, tally: Tally | None) -> list[tuple[Row, Row]]:
        """Each episode of one run, for both tables of `Plays`. `start` has the first cells."""
        rows = []
        deals = list(played.deals or ())
        for at, cells in enumerate(played.rows or ()):
            row = start | dict(zip((*EpisodeRow._fields, *self._own.columns), cells, strict=True))
            regime = chunk.scenario.timeline.at(at + 1)
            population = chunk.drawn[at].population
            if_herded: Row = {}
            if has_herded(EpisodeRow(*cells[: len(EpisodeRow._fields)])):
                deals[at] = _nothing_sold(deals[at], regime, population)
                if_herded = self._fields_without_sales(deals[at], row)
            for name, share in self.shares.items():
                is_served = chunk.scenario.spec.users.is_served(deals[at].mhz[share.members(regime, population)])
                row[name] = is_served.mean() if len(is_served) else nan
            rows.append((row, row | if_herded))
        if tally:
            tally.add(DrawnMarket(chunk.scenario, list(chunk.drawn)), deals)
        return rows

    def _fields_without_sales(self, deals: Deals, row: Row) -> Row:
        """What takes the place of a herd's fields. A caller's reporters saw only its last slot, and are undefined."""
        profit = float(deals.profit.total)
        elsewhere = float(deals.utility.sum())
        fields = dict.fromkeys(self._own.columns, nan) | {
            "mu0": 0,
            "mu1": row["users"],
            "buyers": 0,
            "operator_utility": profit,
            "mean_user_utility": elsewhere / max(row["users"], 1),
            "welfare": profit + elsewhere,
            "regret": row["informed_utility"] - profit,
        }
        if self._own.adds_market_welfare:
            fields[MARKET_WELFARE] = fields["welfare"]
        return fields

    def seconds_to_play(self, offer: PostedOffer, runs: int) -> float:
        """About how long the engines will take for so many runs, going by the quickest of a few."""
        seconds = []
        for chunk in self._chunks([offer], range(TIMED_RUNS), with_deals=True):
            seconds += [played.seconds for _, played in self._runner.play(iter([chunk]), unwatched)]
        return runs * min(seconds) / self._runner.cores

    def _chunks(self, offers: Sequence[PostedOffer], markets: range, with_deals: bool) -> Iterator[Chunk]:
        """A chunk for each market and offer. They go market by market, so that cached forecasts are used again."""
        for market in markets:
            scenario, episodes = self._drawn(market)[0]
            combination = self._combination(market)
            needs_deals = with_deals or combination.traits.moves_at_once
            for offer in offers:
                yield Chunk(combination, with_offer(scenario, offer), [1], episodes, needs_deals)

    def by_the_engines(self, fields: Sequence[str], offers: Sequence[PostedOffer], markets: range) -> Floats:
        """Play the offers with the engines. Returns each field's mean over the episodes, by offer and market."""
        rows = self.play(offers, markets).counted
        return np.stack([by_run(rows, field).to_numpy(float).T for field in fields], axis=-1)

    def fits_the_loop(self, fields: Sequence[str]) -> bool:
        """Whether the compiled loop can play these markets as the engines do, and has these fields."""
        return not self.traits.needs_agents and set(fields) <= set(self.loop_fields)

    def figures(
        self, fields: Sequence[str], offers: Sequence[PostedOffer], engine_markets: int = ENGINE_MARKETS
    ) -> Floats:
        """Play the offers in all markets if the loop can, and otherwise by the engines in at most so many."""
        if not self.fits_the_loop(fields) or any(map(self.has_a_menu, offers)):
            return self.by_the_engines(fields, offers, range(min(self.size, engine_markets)))
        # One call of the loop takes only price lists with the same groups. Single offers can go with any.
        calls: dict[tuple[str, tuple[str, ...]] | None, list[int]] = {}
        for index, offer in enumerate(offers):
            calls.setdefault(_grouping(offer.price_list or self._groups), []).append(index)
        figures = np.empty((len(offers), self.size, len(self.loop_fields)))
        for market in range(self.size):
            drawn, own_run = self._drawn(market)
            for grouping, indexes in calls.items():
                run = own_run
                if grouping != _grouping(self._groups):
                    run = playing.run_arrays(drawn, offers[indexes[0]].price_list, list(self.shares.values()))
                figures[indexes, market] = playing.play([offers[index] for index in indexes], [run])[:, 0]
        return figures[:, :, [self.loop_fields.index(field) for field in fields]]

    def has_a_menu(self, offer: PostedOffer) -> bool:
        """Whether some plans are left to the menu of the operator's policy, which the loop does not know."""
        scenario = self.experiment.scenario
        if scenario.spec.information == "complete" or offer.reserved >= scenario.spec.market.bandwidth:
            return False
        singles = offer.singles()
        if offer.price_list:
            groups = scenario.timeline.played()[-1].devices.group_of(offer.price_list.by, offer.price_list.values)
            singles = [singles[group] for group in np.unique(groups)]
        return not all(single.has_priced_plans for single in singles)

    def in_the_loop(
        self, fields: Sequence[str], offers: Sequence[PostedOffer], markets: range, only_buyers_share: bool = False
    ) -> Floats:
        """Like `by_the_engines`, but in the compiled loop. The figures are rough if only the agents can play."""
        runs: Iterator[playing.RunArrays] = map(self._arrays_of, markets)
        if only_buyers_share:
            runs = (playing.among_buyers(self._arrays_of(market), self.scenario_of(market).spec) for market in markets)
        return playing.play(offers, runs, self._runner.cores)[:, :, [self.loop_fields.index(field) for field in fields]]

    def _drawn(self, market: int) -> tuple[DrawnMarket, playing.RunArrays]:
        """A market with its arrays for the loop."""
        drawn, run = self._as_first_drawn(market)
        if self._factor == 1:
            return drawn, run
        drawn = with_types_times(drawn, self._factor)
        return drawn, playing.run_arrays(drawn, self._groups, list(self.shares.values()))

    def _as_first_drawn(self, market: int) -> tuple[DrawnMarket, playing.RunArrays]:
        """Draw a market, with its arrays for the loop. Both are kept while there is room."""
        if market in self._kept:
            return self._kept[market]
        drawn = draw_market(self.scenario_of(market), self.seeds[market])
        # No report reads the operator's forecasts, which would take a fifth of the engines' time.
        drawn.scenario.timeline = replace(drawn.scenario.timeline, plays_forecasts=False)
        run = playing.run_arrays(drawn, self._groups, list(self.shares.values()))
        self._room -= sum(episode.turns.size + episode.reach.size // 4 for episode in run.episodes)
        if self._room > 0:
            self._kept[market] = drawn, run
        return drawn, run

    def _arrays_of(self, market: int) -> playing.RunArrays:
        return self._drawn(market)[1]


def _grouping(groups: PriceList | None) -> tuple[str, tuple[str, ...]] | None:
    return (groups.by, groups.values) if groups else None


def _nothing_sold(deals: Deals, regime: Regime, population: Population) -> Deals:
    """The deals of a herd as they count: all go without, and the operator still bears its reserving and fixed costs."""
    nobody = np.zeros(population.size, dtype=bool)
    nothing = np.zeros(population.size)
    segments = segments_of(regime, population, None)
    profit = replace(deals.profit, **{part: Fraction(0) for part in PARTS if part not in OVERHEAD})
    return Deals(nobody, nobody, nothing, nothing, segments.outside[segments.of_users], profit)
