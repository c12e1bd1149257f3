"""What `tune` finds, and its report."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from tvws_abm.results import verdicts
from tvws_abm.results.folder import PathText, save
from tvws_abm.results.formats import MARKET_WELFARE
from tvws_abm.results.goal import Goal
from tvws_abm.results.market import StudySetting
from tvws_abm.results.recommendation import Findings, in_the_listed_market, what_to_post
from tvws_abm.results.run import RunResult
from tvws_abm.results.tables import mean_interval
from tvws_abm.results.words import rounded
from tvws_abm.scenario.loading import Scenario
from tvws_abm.scenario.report import headline
from tvws_abm.text.layout import Report, Reported, Table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

OFFERS = ("tuned", "paper", "plans_only")
# Columns of offers.csv that are not fields of an episode. A reporter may not have one of these names.
OFFERS_CSV = ("cutoff", "mean", "ci_low", "ci_high", "p05", "p95", "loss_share")
_MEANS = {"operator_utility": "DO\nutility", "mean_user_utility": "Mean SU\nutility", "welfare": "Welfare", "mu0": "μ0"}
_NAMES = {"tuned": "tuned", "paper": "the paper's", "plans_only": "plans only"}


def by_run(runs: pd.DataFrame, field: str) -> pd.DataFrame:
    """Each run's mean of a field over its episodes, with a row for each run and a column for each offer."""
    return runs.groupby(["run", "offer"])[field].mean().unstack()


@dataclass(frozen=True, eq=False, repr=False)
class Tuned(Reported):
    """What `tune` returns: the tuned offer, its results beside those of two other offers, the report and the figure."""

    scenario: Scenario
    runs: pd.DataFrame
    fees: pd.DataFrame
    _prices: dict[str, dict[str, float]]  # the prices of each of the OFFERS
    _goal: Goal
    _setting: StudySetting
    _findings: Findings
    _facts: dict[str, Any]  # the names of the caller's code, and the varied keys in words, for the manifest

    @property
    def prices(self) -> dict[str, float]:
        """The tuned offer, as `operator.prices` takes it."""
        return dict(self._prices["tuned"])

    @property
    def example(self) -> RunResult | None:
        """A run of the listed market at the tuned offer. It is None if the market is too large for `run`."""
        return self._findings.example

    @cached_property
    def offers(self) -> pd.DataFrame:
        """offers.csv: each offer's prices, the statistics of the goal's field, and the means of some other fields."""
        table = pd.DataFrame(self._prices.values(), OFFERS, ["reserved", "fee", "cutoff"], dtype=float)
        values = by_run(self.runs, self._goal.field)
        table = table.join(_means_with_intervals(values))
        table["p05"] = values.quantile(0.05)
        table["p95"] = values.quantile(0.95)
        table["loss_share"] = (by_run(self.runs, "operator_utility") < 0).mean()
        for name in (*_MEANS, *self._reporters):
            table[name] = by_run(self.runs, name).mean()
        return table.rename_axis("offer").reset_index()

    @cached_property
    def requirements(self) -> pd.DataFrame:
        """requirements.csv: whether each offer meets each requirement in the fresh markets."""
        rows = []
        for offer in OFFERS:
            for requirement in self._goal.requirements:
                mean, low, high = _means_with_intervals(by_run(self.runs, requirement.field)).loc[offer]
                rows.append((offer, str(requirement), mean, low, high, not requirement.shortfall(mean)))
        return pd.DataFrame(rows, columns=["offer", "requirement", "mean", "ci_low", "ci_high", "holds"])

    @property
    def _reporters(self) -> list[str]:
        added = [MARKET_WELFARE] if MARKET_WELFARE in self.runs else []
        return list(dict.fromkeys([*(self._facts["reporters"] or ()), *added]))

    def _misses(self, offer: str) -> list[str]:
        """The requirements that this offer does not meet in the fresh markets."""
        return [row.requirement for row in self.requirements.itertuples() if row.offer == offer and not row.holds]

    def _best_that_holds(self) -> dict[str, float] | None:
        """The prices of the best offer in fees.csv that meets all requirements, if any does."""
        rows = self.fees[self.fees["holds"]].sort_values("goal_mean", ascending=self._goal.minimize, kind="stable")
        if rows.empty:
            return None
        return self._prices[rows["offer"].iloc[0]] | {"fee": float(rows["fee"].iloc[0])}

    def figure(self) -> "Figure":
        """How each offer's results spread, and how they change with the fee."""
        from tvws_abm.results.figures.tuning import tuning_figure

        values = by_run(self.runs, self._goal.field)
        return tuning_figure(self._setting.title, self._goal.field, values, self.offers, self.fees, _NAMES)

    def save(self, out: PathText, *, pdf: bool = False) -> Path:
        """Write the results folder, which must be new or empty. With `pdf`, the figures also come as PDF."""
        goal = self._goal
        facts = {
            "seed": self.scenario.seed,
            "prices": self.prices,
            "maximize": None if goal.minimize else goal.field,
            "minimize": goal.field if goal.minimize else None,
            "require": list(map(str, goal.requirements)),
            "percentile": goal.percentile,
            "runs": int(self.runs["run"].max()),
            **self._facts,
            "scenario": self.scenario.to_dict(),
        }
        tables = {"offers": self.offers, "runs": self.runs, "fees": self.fees}
        figures = {"offers": self.figure}
        if goal.requirements:
            tables["requirements"] = self.requirements
        if self.example:
            tables["users"] = self.example.users
            if self.example._positions is not None:
                figures["map"] = self.example.map_figure
        return save(out, "tune", facts, tables, figures, pdf)

    def _report(self) -> Report:
        goal = self._goal
        # The tuned offer's rows come first in `requirements`, so the zip takes only those.
        judged = list(zip(goal.requirements, self.requirements.itertuples(), strict=False))
        clearly_misses = any(not row.holds and verdicts.is_clear(requirement, row) for requirement, row in judged)
        if misses := self._misses("tuned"):
            yield verdicts.about_a_miss(
                misses, not clearly_misses, self._best_that_holds(), self._findings.requirements
            )
        yield headline(self.scenario.spec, self.scenario.timeline)
        yield from self._setting.lines
        yield ""
        wanted = f"the {goal}"
        if goal.requirements:
            wanted += f" with {' and '.join(map(str, goal.requirements))}"
        yield f"{'The nearest offer' if clearly_misses else 'Recommended'}, for {wanted}:"
        yield from what_to_post(self.scenario, self.prices, self._sells_plans("tuned"), self.example)
        yield ""
        yield from in_the_listed_market(self._findings)
        yield ""
        yield from self._on_fresh_markets()
        for requirement, row in judged:
            yield verdicts.requirement_in_words(requirement, row)
        if judged and not misses:
            yield from verdicts.about_the_bound(self.fees, self.prices["fee"], self._findings.requirements)
        yield from self._undefined()
        is_varied = bool(self._facts["vary"])
        yield from verdicts.cautions(self.scenario, goal, self.prices, self.runs, self._findings, is_varied)
        yield ""
        yield f"To post it in run, batch or viz: {verdicts.flag_for(self.prices)}"
        if flags := [f"--{name}" for name in ("user", "mechanism") if self._facts[name]]:
            yield f"Give {' and '.join(flags)} again, or that plays another market."
        if is_varied:
            yield "That plays the scenario's own values of the varied keys. runs.csv has each market's values and seed."

    def _on_fresh_markets(self) -> Report:
        """The report's table of the three offers, and how the tuned one compares with the others."""
        goal = self._goal
        values = by_run(self.runs, goal.field)
        yield f"In {len(values):,} markets that the search never saw:"
        yield self._table(values)
        for other, name in (("paper", "the paper's"), ("plans_only", "the best for plans only")):
            if self._prices[other] == self._prices["tuned"]:
                yield f"The tuned offer is {name}."
            else:
                yield verdicts.comparison(goal, values["tuned"], values[other], name, self._misses(other))

    def _undefined(self) -> Iterator[str]:
        """A line for each reporter that gave no number in some episodes."""
        for name in self._reporters:
            shares = self.runs[name].isna().groupby(self.runs["offer"]).mean()
            if parts := [f"{shares[offer]:.1%} for {_NAMES[offer]}" for offer in OFFERS if shares[offer]]:
                yield f"Episodes in which {name} is undefined are left out of its figures: {', '.join(parts)}."

    def _sells_plans(self, offer: str) -> bool:
        return bool(self.runs["buyers"][self.runs["offer"] == offer].any())

    def _table(self, values: pd.DataFrame) -> Table:
        """The report's table, with a row for each offer. `values` is `by_run` of the goal's field."""
        goal = self._goal
        size = self.offers["mean"].abs().max()
        percentiles = [5.0, 95.0]
        if goal.percentile is not None:
            percentiles = sorted({*percentiles, goal.percentile})
        others = _MEANS | {name: name for name in self._reporters}
        others.pop(goal.field, None)
        rows = [
            [
                _NAMES[row["offer"]],
                f"{row['reserved']:.10g}",
                f"{row['fee']:.10g}",
                self._cutoff_in_words(row),
                f"{rounded(row['mean'], size)} ± {rounded(row['ci_high'] - row['mean'], size)}",
                *(rounded(values[row["offer"]].quantile(percentile / 100), size) for percentile in percentiles),
                f"{row['loss_share']:.1%}",
                *(rounded(row[name], self.offers[name].abs().max()) for name in others),
            ]
            for row in self.offers.to_dict("records")
        ]
        spread = [f"{goal.field}\nmean", *(f"p{percentile:02g}" for percentile in percentiles), "DO loses\nmoney in"]
        return Table(["Offer", "B_R", "Fee", "Cutoff", *spread, *others.values()], rows, text_columns=1)

    def _cutoff_in_words(self, row: dict[str, Any]) -> str:
        cutoff = row["cutoff"]
        if self._sells_plans(row["offer"]):
            return "–" if pd.isna(cutoff) else f"{cutoff:.6g}"
        if cutoff < self._findings.highest_cutoff:
            return f"{cutoff:.6g} (none sold)"
        return "no plans"


def _means_with_intervals(values: pd.DataFrame) -> pd.DataFrame:
    """For each offer, the `mean`, `ci_low` and `ci_high` of the runs whose value is defined."""
    low, high = mean_interval(values.mean(), values.std(), values.count())
    return pd.DataFrame({"mean": values.mean(), "ci_low": low, "ci_high": high})
