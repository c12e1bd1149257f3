"""What `tune` finds, and its report."""

from collections.abc import Iterator
from dataclasses import dataclass
from math import ceil
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from tvws_abm.results.folder import PathText, save
from tvws_abm.scenario.loading import Scenario, Setting, headline
from tvws_abm.text.layout import Report, Reported, Table, amount

if TYPE_CHECKING:
    from matplotlib.figure import Figure

OFFERS = ("tuned", "paper", "plans_only")
NOTABLE = 0.05  # the share of the profit from which users' losses are spoken of
_NAMES = {"tuned": "tuned", "paper": "the paper's", "plans_only": "plans only"}


class Goal(NamedTuple):
    field: str
    percentile: float | None

    def __str__(self) -> str:
        return f"mean {self.field}" if self.percentile is None else f"percentile {self.percentile:g} of {self.field}"


class Sources(NamedTuple):
    """Where the tuned offer's profit comes from, as means over runs and episodes."""

    margin: float  # fees, less the cost of reserving
    overpaid: float  # fees beyond what their payers' bandwidth is worth to them


def by_run(runs: pd.DataFrame, field: str) -> pd.DataFrame:
    """A run's value is its mean over the episodes. The table has a row for each run, and a column for each offer."""
    return runs.groupby(["run", "offer"])[field].mean().unstack()


@dataclass(frozen=True, eq=False, repr=False)
class Tuned(Reported):
    scenario: Scenario
    offers: pd.DataFrame
    runs: pd.DataFrame
    fees: pd.DataFrame
    _prices: dict[str, dict[str, float]]  # of each of the OFFERS
    _goal: Goal
    _setting: Setting
    _gains: dict[str, tuple[float, float, float]]  # over each other offer, with the ends of its 95% interval
    _sources: Sources
    _highest_fee: float
    _facts: dict[str, Any]  # for the manifest

    @property
    def prices(self) -> dict[str, float]:
        """The tuned offer, as `operator.prices` takes it."""
        return dict(self._prices["tuned"])

    def figure(self) -> "Figure":
        """How each offer's results spread, and its profit against the fee."""
        from tvws_abm.results.figures.tuning import tuning_figure

        values = by_run(self.runs, self._goal.field)
        return tuning_figure(self._setting.title, self._goal.field, values, self.offers, self.fees, _NAMES)

    def save(self, out: PathText, *, pdf: bool = False) -> Path:
        """Write the results folder, which must be new or empty. With `pdf`, the figure also comes as PDF."""
        goal = {"maximize": self._goal.field, "percentile": self._goal.percentile, "runs": int(self.runs["run"].max())}
        facts = {"seed": self.scenario.seed, "prices": self.prices, **goal, **self._facts}
        tables = {"offers": self.offers, "runs": self.runs, "fees": self.fees}
        return save(out, "tune", facts | {"scenario": self.scenario.to_dict()}, tables, {"offers": self.figure}, pdf)

    def _report(self) -> Report:
        values = by_run(self.runs, self._goal.field)
        yield headline(self.scenario)
        yield from self._setting.lines
        yield f"Tuned for the {self._goal}. The figures are of {len(values):,} markets that the search never saw."
        yield from ("", self._table(values), "")
        yield from (self._comparison(other, values) for other in OFFERS[1:])
        yield from self._cautions()
        offer = ", ".join(f"{name}: {value:.15g}" for name, value in self.prices.items())
        yield from ("", "To post it in run, batch or viz:", f'  --set "operator.prices={{{offer}}}"')
        if self._facts["vary"]:
            yield "That plays the scenario's own values of the varied keys. runs.csv has each market's values and seed."

    def _table(self, values: pd.DataFrame) -> Table:
        field, percentile = self._goal
        size = self.offers["mean"].abs().max()
        shown = sorted({5, 95, 5 if percentile is None else percentile})
        others = {"operator_utility": "DO\nutility", "mean_user_utility": "Mean SU\nutility", "welfare": "Welfare"}
        others |= {"mu0": "μ0"} | {name: name for name in self._facts["reporters"] or ()}
        others.pop(field, None)
        rows = [
            [
                _NAMES[row["offer"]],
                *(f"{row[name]:.10g}" for name in ("reserved", "fee")),
                self._cutoff_in_words(row),
                f"{_figure(row['mean'], size)} ± {_figure(row['ci_high'] - row['mean'], size)}",
                *(_figure(values[row["offer"]].quantile(share / 100), size) for share in shown),
                f"{row['loss_share']:.1%}",
                *(_figure(row[name], self.offers[name].abs().max()) for name in others),
            ]
            for row in self.offers.to_dict("records")
        ]
        spread = [f"{field}\nmean", *(f"p{share:02g}" for share in shown), "DO loses\nmoney in"]
        return Table(["Offer", "B_R", "Fee", "Cutoff", *spread, *others.values()], rows, text_columns=1)

    def _cutoff_in_words(self, row: dict[str, Any]) -> str:
        if not self.runs["buyers"][self.runs["offer"] == row["offer"]].any():
            return "no plans"
        return "–" if pd.isna(row["cutoff"]) else f"{row['cutoff']:.6g}"

    def _comparison(self, other: str, values: pd.DataFrame) -> str:
        name = "the paper's" if other == "paper" else "the best for plans only"
        if self._prices[other] == self._prices["tuned"]:
            return f"The tuned offer is {name}."
        if values["tuned"].equals(values[other]):
            return f"It does just as well as {name} in every market."
        gain, low, high = self._gains[other]
        what = "mean" if self._goal.percentile is None else f"percentile {self._goal.percentile:g}"
        if gain > 0 and np.ptp(values["tuned"] - values[other]) <= 1e-9 * gain:
            return f"Its {what} is {_figure(gain)} above {name} in each of these markets, which is more than chance."
        interval = f"95% interval {_figure(low, gain)} to {_figure(high, gain)}"
        if low > 0:
            return f"Its {what} is {_figure(gain)} above {name} ({interval}), which is more than chance."
        if high < 0:
            return f"Its {what} is {_figure(-gain)} below {name} ({interval}): the search has missed, so take that one."
        return f"Its {what} differs from {name} by {_figure(gain)} ({interval}), which may be chance."

    def _cautions(self) -> Iterator[str]:
        """Why the tuned offer wins, where that may mislead."""
        tuned, (margin, overpaid) = self.offers.iloc[0], self._sources
        pricing, runs = self.scenario.timeline.at(1).pricing, self.runs[self.runs["offer"] == "tuned"]
        if margin < 0 and tuned["mu0"] and self.scenario.spec.users.behavior == "strategic" and runs["buyers"].any():
            grid = pricing.grid
            fee = max(ceil(pricing.market.cost(grid.channel_width) / grid.fee_step) * grid.fee_step, grid.fee_min)
            example = f"={float(fee):.10g}" if tuned["fee"] < fee <= grid.fee_max else "=…"
            yield (
                f"Registration runs at a loss of {_figure(-margin)}. It pays only by drawing users out of μ1, where "
                "the model counts even those who buy nothing, so a real market need not offer that gain. "
                f"To rule it out, set a lowest fee: --set operator.fee.min{example}"
            )
        if overpaid > NOTABLE * tuned["operator_utility"] > 0:
            yield (
                f"The profit of {_figure(tuned['operator_utility'])} rests on users who lose money: together they pay "
                f"{_figure(overpaid)} more in fees than their bandwidth alone is worth to them."
            )
        if tuned["reserved"] and tuned["fee"] >= self._highest_fee > 0:
            yield "The fee is the highest that operator.fee.max allows. A higher one may earn more."
        if cut_off := 1 - runs["settled"].mean():
            yield f"{cut_off:.1%} of its episodes were cut off at users.max_rounds, and count as they then stood."


def _figure(value: float, like: float | None = None) -> str:
    """About four digits of this value, or as many decimals as another has."""
    size = abs(value if like is None else like)
    return amount(value if abs(value) > 1e-9 * size else 0, 1 if size >= 100 else 2 if size >= 1 or not size else 4)
