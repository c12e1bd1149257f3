"""The markets on which offers are tried, and playing offers in them: by the engines, or on the screen."""

from collections.abc import Mapping, Sequence
from math import floor
from typing import Any

import pandas as pd

from tvws_abm import limits
from tvws_abm.errors import RunError
from tvws_abm.experiments.batches.batch import finished_runs
from tvws_abm.experiments.batches.design import Design
from tvws_abm.experiments.batches.experiment import DESIGN_ROW, Experiment
from tvws_abm.experiments.batches.journal import FAILURES, RUNS
from tvws_abm.experiments.batches.runner import Runner
from tvws_abm.experiments.tuning import screen
from tvws_abm.experiments.tuning.search import Floats, Posted
from tvws_abm.experiments.vary import Input
from tvws_abm.results.reading import read_table
from tvws_abm.results.tuning import by_run
from tvws_abm.scenario.loading import Scenario, with_changes, without_names
from tvws_abm.simulation.draws import Stream, generator
from tvws_abm.simulation.fast import why_not_fast
from tvws_abm.simulation.own import OwnClasses
from tvws_abm.text.progress import Progress, unwatched

PRICES = "operator.prices"
SAMPLE = 16  # markets that are looked at to see what the varied keys lead to
# Varied, these may lead to users or an order of play that the screen does not have.
_NOT_SCREENED = {"users.rule", "users.order", "users.max_rounds", "market.sharing", "market.range"}


class Markets:
    """Each is the scenario with a seed and, for each varied key, a value. One `series` shares none with another."""

    played: Experiment  # the last batch

    def __init__(
        self, scenario: Scenario, inputs: Mapping[str, Input], own: OwnClasses, runner: Runner, series: int, size: int
    ) -> None:
        self.scenario, self.keys, self._own, self._runner = scenario, list(inputs), own, runner
        points = generator(Stream.MARKETS, series, scenario.seed).random((size, 1 + len(inputs))).tolist()
        self.seeds = [1 + floor(point[0] * (limits.SEED_RANGE - 1)) for point in points]
        self.values: list[dict[str, Any]] = [
            {key: inputs[key].value(share) for key, share in zip(inputs, point[1:], strict=True)} for point in points
        ]
        self._casts: list[list[screen.Cast]] = []

    def scenario_of(self, market: int) -> Scenario:
        return with_changes(without_names(self.scenario), self.values[market], "vary")

    def play(self, offers: Sequence[Posted], markets: range, progress: Progress = unwatched) -> pd.DataFrame:
        """The rows of a batch, with `offer` as an index into the offers, and `run` as the market's number from 1."""
        # One market after the other, since its offers share what an informed operator would earn there.
        plays = [(market, offer) for market in markets for offer in offers]
        rows = [(*self.values[market].values(), offer.prices()) for market, offer in plays]
        seeds = [self.seeds[market] - 1 for market, _ in plays]  # a row's first run has the next seed
        design = Design([*self.keys, PRICES], rows, ["vary"] * len(rows), seeds)
        experiment = Experiment(self.scenario, 1, {}, design, False, "auto", self._own)
        with finished_runs(experiment, self._runner, None, progress) as store:
            runs, failures = read_table(store.folder / RUNS), read_table(store.folder / FAILURES)
        if len(failures):
            first = failures.iloc[0]
            which = ", ".join(f"{key}={first[key]}" for key in design.keys)
            raise RunError(f"A run failed, with seed {first['seed']} and {which}: {first['error']}")
        self.played, place = experiment, runs.pop(DESIGN_ROW) - 1
        runs.insert(0, "offer", place % len(offers))
        return runs.assign(run=markets.start + place // len(offers) + 1).drop(columns=PRICES)

    def by_the_engines(self, field: str, offers: Sequence[Posted], markets: range) -> Floats:
        """A field's mean over the episodes, by offer and market."""
        values: Floats = by_run(self.play(offers, markets), field).to_numpy().T
        return values

    def on_the_screen(self, field: str, offers: Sequence[Posted], markets: range) -> Floats:
        """The same, far sooner. It is no more than a hint unless `screen_knows`."""
        for market in range(len(self._casts), markets.stop):
            self._casts.append(screen.casts_of(self.scenario_of(market), self.seeds[market]))
        rules = self.scenario.timeline.at(1).pricing.market
        return screen.play(offers, self._casts[markets.start : markets.stop], rules, field)

    def screen_knows(self, field: str) -> bool:
        """Whether the screen plays these markets as the engines do."""
        scenario, sample = self.scenario, map(self.scenario_of, range(SAMPLE))
        return (
            field in screen.FIELDS
            and not (why_not_fast(scenario, self._own) or _NOT_SCREENED & set(self.keys))
            and all(regime.order == "cyclic" for regime in scenario.timeline.regimes)
            and all(market.timeline.peak_users() <= screen.MOST_USERS for market in sample)
        )
