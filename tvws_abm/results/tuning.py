"""What `tune` returns, with its report for the terminal."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from tvws_abm.files.manifest import PAGE
from tvws_abm.results import verdicts
from tvws_abm.results.folder import PathText, figure_files, save
from tvws_abm.results.judged import MEANS, NAMES, JudgedOffers, fees_of
from tvws_abm.results.recommendation import by_group, in_the_listed_market, list_to_post, what_to_post
from tvws_abm.results.tables import by_run
from tvws_abm.results.words import rounded
from tvws_abm.scenario.loading import as_stored, changes_to_repeat
from tvws_abm.scenario.report import headline
from tvws_abm.scenario.values import as_path
from tvws_abm.text.commands import for_a_shell
from tvws_abm.text.layout import Report, Reported, Table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The offers that the tuned one is judged against by the goal, in this order, as a sentence calls them.
_RIVALS = {
    "current": "the current prices",
    "one_price": "the best single price",
    "paper": "the paper's",
    "plans_only": "the best for plans only",
}


@dataclass(frozen=True, eq=False, repr=False)
class Tuned(JudgedOffers, Reported):
    """What `tune` returns: the tuned offer, its results beside those of other offers, the report and the figure."""

    def _best_that_holds(self) -> dict[str, Any] | None:
        """The prices of the best offer in fees.csv that meets all requirements, if any does."""
        rows = self.fees[self.fees["holds"]].sort_values("goal_mean", ascending=self._goal.minimize, kind="stable")
        if rows.empty:
            return None
        offer = rows["offer"].iloc[0]
        fee = float(rows["fee"].iloc[0])
        others = self._findings.other_fees if offer == "tuned" else None
        return (others or {}).get(fee, self._prices[offer] | {"fee": fee})

    def figure(self) -> "Figure":
        """How each offer's results spread, and how they change with the fee."""
        from tvws_abm.results.figures.tuning import tuning_figure

        values = by_run(self.runs, self._goal.field)
        labels = {offer: self._label(offer) for offer in self._prices}
        is_a_list = "groups" in self.prices
        return tuning_figure(self._setting, self._goal.field, values, self.offers, self.fees, labels, is_a_list)

    def _label(self, offer: str) -> str:
        """An offer's entry in the figure's legend: its name, and those of its prices that play a part."""
        prices = self._prices[offer]
        parts = [f"{prices['reserved']:g} MHz"] if prices["reserved"] else []
        if "groups" in prices:
            parts.append("prices by group")
        else:
            parts += [f"fee {prices['fee']:g}"] if prices["reserved"] else []
            parts += [f"cutoff {prices['cutoff']:g}"] if "cutoff" in prices else []
        label = f"{NAMES[offer]}: {', '.join(parts)}" if parts else NAMES[offer]
        return f"{label}\n(misses a requirement)" if self._misses(offer) else label

    def save(self, out: PathText, *, pdf: bool = False) -> Path:
        """Write the results folder, with report.html. It must be new or empty. With `pdf`, figures come as PDF too."""
        from tvws_abm.results.page import Page  # only here, so that a search need not load Jinja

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
            **as_stored(self.scenario),
        }
        tables = {"offers": self.offers, "runs": self.runs, "fees": self.fees}
        figures = {"offers": self.figure}
        if goal.requirements:
            tables["requirements"] = self.requirements
        for name, table in (("groups", self.groups), ("sites", self.sites)):
            if table is not None and len(table):
                tables[name] = table
        if self.example:
            tables["users"] = self.example.users
            if self.example._positions is not None:
                figures["map"] = self.example.map_figure
        page = {PAGE: lambda: Page(self, as_path("out", out)).html().encode()}
        return save(out, "tune", facts, tables, figure_files(figures, pdf) | page)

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
        if "groups" in self.prices:
            yield from list_to_post(self.scenario, self.prices, self._findings.highest_cutoff)
        else:
            yield from what_to_post(self.scenario, self.prices, self._sells_plans("tuned"), self.example)
        yield ""
        yield from in_the_listed_market(self._findings)
        yield ""
        yield from self._on_fresh_markets()
        for requirement, row in judged:
            words = verdicts.requirement_in_words(requirement, row)
            if row.holds and (meeting := self._share_meeting(requirement)) < 1:
                words += f" Taken one by one, {meeting:.0%} of the markets meet it."
            yield words
        if judged and not misses:
            yield from verdicts.about_the_bound(self.fees, self.prices["fee"], self._findings.requirements)
        yield from self._if_lower()
        yield from map(str, self._cautions())
        yield ""
        yield f"To post it in run, batch or viz: {self._flags_for_the_market()}{verdicts.flag_for(self.prices)}"
        if flags := [f"--{name}" for name in ("user", "mechanism") if self._facts[name]]:
            yield f"Give {' and '.join(flags)} again, or that plays another market."
        if self._facts["vary"]:
            yield "That plays the scenario's own values of the varied keys. runs.csv has each market's values and seed."

    def _flags_for_the_market(self) -> str:
        """The flags by which another command gets this market from the same scenario, each with a space after it."""
        changes = changes_to_repeat(self.scenario)
        if self._facts["mechanism"]:
            changes["operator.policy"] = self.scenario.spec.operator.policy
        kept = (f"{key}={value}" for key, value in changes.items() if not key.startswith("operator.prices"))
        return "".join(f"--set {for_a_shell(change)} " for change in kept)

    def _on_fresh_markets(self) -> Report:
        """The report's table of the offers, and how the tuned one compares with the others."""
        goal = self._goal
        values = by_run(self.runs, goal.field)
        yield f"In {len(values):,} markets that the search never saw:"
        yield self._table(values)
        yield from self._comparisons(values)
        yield from self._cost_of_the_rule()

    def _comparisons(self, values: pd.DataFrame) -> Iterator[str]:
        """How the tuned offer compares with each of its rivals by the goal, and with the current prices in full."""
        for other, name in _RIVALS.items():
            if other not in self._prices:
                continue
            if _are_alike(self._prices[other], self.prices):
                yield f"The tuned offer is {name}."
                continue
            advice = verdicts.NOT_FOUND
            if "groups" in self._prices[other] and "groups" not in self.prices:
                advice = f"for a better price list, give --by {for_a_shell(self._prices[other]['by'])}"
            yield verdicts.comparison(self._goal, values["tuned"], values[other], name, self._misses(other), advice)
            if other == "current":
                yield self._against(other, "those")

    def _table(self, values: pd.DataFrame) -> Table:
        """The report's table, with a row for each offer. `values` is `by_run` of the goal's field."""
        goal = self._goal
        size = self.offers["mean"].abs().max()
        percentiles = [5.0, 95.0]
        if goal.percentile is not None:
            percentiles = sorted({*percentiles, goal.percentile})
        others = MEANS | {name: name.replace("[", "\n[", 1) for name in self._reporters}
        others.pop(goal.field, None)
        if self._facts.get("served") or self._facts.get("by"):  # to leave room for the wider cells
            others.pop("mean_user_utility", None)
        rows = [
            [
                NAMES[row["offer"]],
                f"{row['reserved']:.10g}",
                _span(fees_of(self._prices[row["offer"]]), ".10g"),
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
            cutoffs = [own for _, own in by_group(self._prices[row["offer"]]).values() if own]
            on_sale = [own for own in cutoffs if own < self._findings.highest_cutoff] or [cutoff]
            return "–" if pd.isna(on_sale[0]) else _span(on_sale, ".6g")
        if cutoff < self._findings.highest_cutoff:
            return f"{cutoff:.6g} (none sold)"
        return "no plans"


def _span(prices: list[float], style: str) -> str:
    return "–".join(format(price, style) for price in sorted({min(prices), max(prices)}))


def _are_alike(one: dict[str, Any], other: dict[str, Any]) -> bool:
    """Whether two offers are the same, even if one is written as a price list."""
    singles = [{(prices["fee"], prices.get("cutoff")), *by_group(prices).values()} for prices in (one, other)]
    return one == other or (one["reserved"] == other["reserved"] and len(singles[0] | singles[1]) == 1)
