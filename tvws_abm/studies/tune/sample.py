"""The markets on which offers are tried, and playing offers in them: by the engines, or in the compiled loop."""

from collections.abc import Iterator, Mapping, Sequence
from copy import copy
from fractions import Fraction
from functools import cache
from math import floor
from pathlib import Path

import numpy as np
import pandas as pd

from tvws_abm import limits
from tvws_abm.errors import RunError
from tvws_abm.market.deals import Deals, ServedShare
from tvws_abm.market.doubt import DrawnMarket, draw_market, with_types_times
from tvws_abm.market.draws import Stream, generator
from tvws_abm.offers import playing
from tvws_abm.results.reading import read_table
from tvws_abm.results.tables import by_run
from tvws_abm.scenario.loading import Scenario, with_offer
from tvws_abm.scenario.prices import PostedOffer, PriceList
from tvws_abm.scenario.traits import BUYERS
from tvws_abm.simulation.own.classes import OwnClasses
from tvws_abm.studies.batch.design import Design
from tvws_abm.studies.batch.dispatch import WORTH_WORKERS_SECONDS
from tvws_abm.studies.batch.experiment import DESIGN_ROW, Experiment
from tvws_abm.studies.batch.journal import RUNS, header, run_columns
from tvws_abm.studies.batch.runner import MOST_WORKERS, Runner
from tvws_abm.studies.batch.workers import Chunk
from tvws_abm.studies.tune.tally import Tally
from tvws_abm.studies.tune.verdicts import SITES_SERVED
from tvws_abm.studies.vary import Input
from tvws_abm.text.progress import Progress, unwatched
from tvws_abm.theory.exact import Floats

CACHE_ENTRIES = 10**7  # about how many array entries are kept between plays in the loop
ENGINE_MARKETS = 100  # if the engines must play a further comparison, they do so in at most this many markets


class MarketSample:
    """A numbered set of random markets. Each is the scenario with its own seed and its own values of the varied keys.

    Each `series` is drawn independently. `tune` searches in series 0, and reports on series 1.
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
        self.traits = own.traits_in(scenario).if_varied(scenario.spec, inputs)  # what holds in every market
        self._runner = runner
        self._factor = Fraction(1)  # on every θ
        points = generator(Stream.MARKETS, series, scenario.seed).random((size, 1 + len(inputs))).tolist()
        self.seeds = [1 + floor(point[0] * (limits.SEED_RANGE - 1)) for point in points]
        self.values = [
            {key: inputs[key].value(share) for key, share in zip(inputs, point[1:], strict=True)} for point in points
        ]
        rows = [tuple(values.values()) for values in self.values]
        row_seeds = [seed - 1 for seed in self.seeds]  # a run's seed is its row's plus its number, which is 1 here
        design = Design(list(inputs), rows, origins=["vary"] * size, seeds=row_seeds)
        self.experiment = Experiment(scenario, own, design=design, needs_names=bool(series))
        self._combination = cache(self.experiment.combination)  # a search may never meet most of its markets
        self._kept: dict[int, tuple[DrawnMarket, playing.RunArrays]] = {}
        self._room = CACHE_ENTRIES
        self._engine_seconds = 0.0  # how long the engines have played in these markets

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

    def scenario_of(self, market: int) -> Scenario:
        return self.experiment.scenario_for(market)

    def check(self) -> None:
        """Check every market now, so that none is found wrong after the search, and warn of keys that do nothing."""
        self.experiment.combinations = [self._combination(market) for market in range(self.size)]
        self.experiment.notes.warn_of_idle_keys()

    def play(
        self, offers: Sequence[PostedOffer], markets: range, progress: Progress = unwatched, tally: Tally | None = None
    ) -> pd.DataFrame:
        """Play each offer in each market with the engines, and return a row for each episode.

        Its `offer` is an index into the offers, and its `run` is the market's number from 1. If a `tally` is given, the
        deals at the first offer are added to it, and the rows also have `SITES_SERVED`.
        """
        lines = [header(self.experiment, run_columns(self.experiment))]
        indexes = []
        served: list[list[float]] = []
        chunks = self._chunks(offers, markets, with_deals=bool(tally or self.shares))
        for done, (chunk, played) in enumerate(self._runner.play(chunks, unwatched)):
            market = chunk.combination.number
            if played.errors:
                keys = self.values[market] | {"operator.prices": offers[done % len(offers)].prices()}
                which = ", ".join(f"{key}={value}" for key, value in keys.items())
                (failure,) = played.errors.values()
                cause = failure.cause if failure.kind == RunError.__name__ else str(failure)
                raise RunError(f"A run failed: {cause.rstrip('.')}. It had seed {self.seeds[market]} and {which}.")
            lines += played.lines
            indexes += [done % len(offers)] * chunk.combination.episodes
            if played.deals:
                drawn = DrawnMarket(chunk.scenario, list(chunk.drawn))
                served += self._served(drawn, played.deals)
                if tally and not indexes[-1]:
                    tally.add(drawn, played.deals)
            self._engine_seconds += played.seconds
            if self._engine_seconds > WORTH_WORKERS_SECONDS:  # work that has taken this long is likely to go on
                self._runner.start(MOST_WORKERS)
            progress((done + 1) / (len(offers) * len(markets)))
        rows = read_table(Path(RUNS), b"".join(lines))
        rows["run"] = rows.pop(DESIGN_ROW)
        rows.insert(0, "offer", indexes)
        if served:
            rows[[*self.shares, SITES_SERVED]] = served
        return rows

    def _served(self, market: DrawnMarket, deals_by_episode: list[Deals]) -> Iterator[list[float]]:
        """For each episode, the `shares` that are served, and then the number of users who are."""
        scenario, episodes = market
        for number, ((population, _), deals) in enumerate(zip(episodes, deals_by_episode, strict=True), 1):
            is_served = scenario.spec.users.is_served(deals.mhz)
            groups = (
                is_served[share.members(scenario.timeline.at(number), population)] for share in self.shares.values()
            )
            yield [*(group.mean() if len(group) else np.nan for group in groups), is_served.sum()]

    def _chunks(self, offers: Sequence[PostedOffer], markets: range, with_deals: bool) -> Iterator[Chunk]:
        """A chunk for each market and offer. They go market by market, so that cached forecasts are used again."""
        for market in markets:
            scenario, episodes = self._drawn(market)[0]
            for offer in offers:
                yield Chunk(self._combination(market), with_offer(scenario, offer), [1], episodes, with_deals)

    def by_the_engines(self, fields: Sequence[str], offers: Sequence[PostedOffer], markets: range) -> Floats:
        """Play the offers with the engines. Returns each field's mean over the episodes, by offer and market."""
        rows = self.play(offers, markets)
        return np.stack([by_run(rows, field).to_numpy(float).T for field in fields], axis=-1)

    def fits_the_loop(self, fields: Sequence[str]) -> bool:
        """Whether the compiled loop can play these markets as the engines do, and has these fields."""
        return not self.traits.needs_agents and set(fields) <= set(self.loop_fields)

    def figures(
        self, fields: Sequence[str], offers: Sequence[PostedOffer], engine_markets: int = ENGINE_MARKETS
    ) -> Floats:
        """Play the offers in all markets if the loop can, and otherwise by the engines in at most so many."""
        if self.fits_the_loop(fields) and all(map(self._is_for_the_loop, offers)):
            return self.in_the_loop(fields, offers, range(self.size))
        return self.by_the_engines(fields, offers, range(min(self.size, engine_markets)))

    def _is_for_the_loop(self, offer: PostedOffer) -> bool:
        """The loop knows only the sample's own groups, and no menu that is left to the operator's policy."""
        if offer.price_list:
            groups = self._groups and (self._groups.by, self._groups.values)
            if (offer.price_list.by, offer.price_list.values) != groups:
                return False
        spec = self.experiment.scenario.spec
        return offer.has_priced_plans or spec.information == "complete" or offer.reserved >= spec.market.bandwidth

    def in_the_loop(
        self, fields: Sequence[str], offers: Sequence[PostedOffer], markets: range, only_buyers_share: bool = False
    ) -> Floats:
        """Like `by_the_engines`, but in the compiled loop. The figures are rough if only the agents can play."""
        runs: Iterator[playing.RunArrays] = map(self._arrays_of, markets)
        if only_buyers_share:
            runs = (playing.among_buyers(self._arrays_of(market), self.scenario_of(market).spec) for market in markets)
        return playing.play(offers, runs)[:, :, [self.loop_fields.index(field) for field in fields]]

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
        run = playing.run_arrays(drawn, self._groups, list(self.shares.values()))
        self._room -= sum(episode.turns.size + episode.reach.size // 4 for episode in run.episodes)
        if self._room > 0:
            self._kept[market] = drawn, run
        return drawn, run

    def _arrays_of(self, market: int) -> playing.RunArrays:
        return self._drawn(market)[1]
