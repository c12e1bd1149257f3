"""The offers of `tune` as the fresh markets judge them. The terminal's report and report.html both draw on this."""

from collections.abc import Iterator, Sequence
from copy import deepcopy
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import pandas as pd

from tvws_abm.results import verdicts
from tvws_abm.results.formats import MARKET_WELFARE
from tvws_abm.results.goal import PROFIT, Goal, Requirement
from tvws_abm.results.market import StudySetting
from tvws_abm.results.recommendation import Findings, by_group
from tvws_abm.results.run import RunResult
from tvws_abm.results.tables import by_run, mean_interval
from tvws_abm.results.words import Money
from tvws_abm.scenario.loading import Scenario

OFFERS = ("tuned", "paper", "plans_only")  # those that every tuning has
# Columns of offers.csv that are not fields of an episode. A reporter may not have one of these names.
OFFERS_CSV = ("cutoff", "mean", "ci_low", "ci_high", "p05", "p95", "loss_share")
MEANS = {"operator_utility": "DO\nutility", "mean_user_utility": "Mean SU\nutility", "welfare": "Welfare", "mu0": "μ0"}
NAMES = {
    "tuned": "tuned",
    "paper": "the paper's",
    "plans_only": "plans only",
    "current": "current",
    "one_price": "one price",
    "unconstrained": "most profitable",
}


@dataclass(frozen=True, eq=False, repr=False)
class JudgedOffers:
    """The tuned offer and its rivals, with their tables, and the sentences that both reports have."""

    scenario: Scenario
    runs: pd.DataFrame
    fees: pd.DataFrame
    _prices: dict[str, dict[str, Any]]  # the prices of each offer, by its name in offers.csv
    _goal: Goal
    _setting: StudySetting
    _findings: Findings
    _facts: dict[str, Any]  # the names of the caller's code, and the varied keys in words, for the manifest
    _code_flags: Sequence[str] = ()  # the flags that named the caller's code, if it came from a command line

    @property
    def prices(self) -> dict[str, Any]:
        """The tuned offer, as `operator.prices` takes it."""
        return deepcopy(self._prices["tuned"])

    @property
    def example(self) -> RunResult | None:
        """A run of the listed market at the tuned offer. It is None if the market is too large for `run`."""
        return self._findings.example

    @property
    def groups(self) -> pd.DataFrame | None:
        """groups.csv: who registers, buys, is served and pays at the tuned offer, by the values of each attribute."""
        return self._findings.groups

    @property
    def sites(self) -> pd.DataFrame | None:
        """sites.csv: the same for each row of the device list. It is None if there is no such list."""
        return self._findings.sites

    @cached_property
    def offers(self) -> pd.DataFrame:
        """offers.csv: each offer's prices, the statistics of the goal's field, and the means of some other fields."""
        table = pd.DataFrame(self._prices.values(), list(self._prices), ["reserved", "fee", "cutoff"], dtype=float)
        table["fee"] = [float(max(fees_of(prices))) for prices in self._prices.values()]
        values = by_run(self.runs, self._goal.field)
        table = table.join(_means_with_intervals(values))
        table["p05"] = values.quantile(0.05)
        table["p95"] = values.quantile(0.95)
        table["loss_share"] = (by_run(self.runs, "operator_utility") < 0).mean()
        for name in (*MEANS, *self._reporters):
            table[name] = by_run(self.runs, name).mean()
        return table.rename_axis("offer").reset_index()

    @cached_property
    def requirements(self) -> pd.DataFrame:
        """requirements.csv: whether each offer meets each requirement in the fresh markets."""
        rows = []
        for offer in self._prices:
            for requirement in self._goal.requirements:
                mean, low, high = _means_with_intervals(by_run(self.runs, requirement.field)).loc[offer]
                rows.append((offer, str(requirement), mean, low, high, not requirement.shortfall(mean)))
        return pd.DataFrame(rows, columns=["offer", "requirement", "mean", "ci_low", "ci_high", "holds"])

    @property
    def _reporters(self) -> list[str]:
        """The columns of runs.csv after an episode's own fields: the caller's reporters, and built-in ones."""
        added = [MARKET_WELFARE] if MARKET_WELFARE in self.runs else []
        return list(dict.fromkeys([*(self._facts["reporters"] or ()), *added, *(self._facts.get("served") or ())]))

    def _misses(self, offer: str) -> list[str]:
        """The requirements that this offer does not meet in the fresh markets."""
        return [row.requirement for row in self.requirements.itertuples() if row.offer == offer and not row.holds]

    def _share_meeting(self, requirement: Requirement) -> float:
        """The share of the fresh markets in which the tuned offer meets a bound that is on their mean."""
        return float((requirement.shortfall(by_run(self.runs, requirement.field)["tuned"]) == 0).mean())

    def _sells_plans(self, offer: str) -> bool:
        return bool(self.runs["buyers"][self.runs["offer"] == offer].any())

    @property
    def _money(self) -> Money:
        return Money(self.scenario.spec.currency)

    def _against(self, other: str, name: str) -> str:
        """A sentence on how the tuned offer differs from another in profit, in welfare and in the sites served."""
        figures = by_run(self.runs, "operator_utility"), by_run(self.runs, "welfare"), self._findings.sites_served
        return verdicts.against(name, [verdicts.Change.of(values, other) for values in figures], self._money)

    def _cost_of_the_rule(self) -> Iterator[str]:
        """What the requirements or another goal cost, against the most profitable offer."""
        if "unconstrained" not in self._prices:
            return
        is_for_profit = self._goal._replace(requirements=()) == PROFIT
        what = "What the requirements cost." if is_for_profit else "What this goal costs."
        if self._prices["unconstrained"] != self.prices:
            yield f"{what} {self._against('unconstrained', 'the most profitable offer')}"
        elif not (is_for_profit and self._findings.requirements == "met anyway"):  # that has a sentence of its own
            yield f"{what} Nothing: the search found no offer that earns more."

    def _is_beaten_by(self, other: str) -> bool:
        """Whether another offer meets the requirements, and does better by the goal than chance could explain."""
        pairs = by_run(self.runs, self._goal.field).dropna(subset=["tuned", other])
        if len(pairs) < 2 or self._misses(other):
            return False
        _, low, high = verdicts.difference(pairs["tuned"], pairs[other], self._goal.percentile)
        return bool(low > 0 if self._goal.minimize else high < 0)

    def _if_lower(self) -> Iterator[str]:
        if self._findings.if_lower is not None:
            profit = self.offers["operator_utility"].iloc[0]
            yield verdicts.if_lower_in_words(self._goal, self._findings.if_lower, profit, self._money)

    def _cautions(self) -> Iterator[verdicts.Caution]:
        yield from map(verdicts.Caution, self._undefined())
        is_varied = bool(self._facts["vary"])
        yield from verdicts.cautions(self.scenario, self._goal, self.prices, self.runs, self._findings, is_varied)

    def _undefined(self) -> Iterator[str]:
        """A line for each reporter that gave no number in some episodes."""
        for name in self._reporters:
            shares = self.runs[name].isna().groupby(self.runs["offer"]).mean()
            if parts := [f"{shares[offer]:.1%} for {NAMES[offer]}" for offer in self._prices if shares[offer]]:
                yield f"Episodes in which {name} is undefined are left out of its figures: {', '.join(parts)}."


def fees_of(prices: dict[str, Any]) -> list[float]:
    """An offer's own fee, and those of any groups. Without a reserved band, no group's fee counts."""
    return [prices["fee"], *(fee for fee, _ in by_group(prices).values() if prices["reserved"])]


def _means_with_intervals(values: pd.DataFrame) -> pd.DataFrame:
    """For each offer, the `mean`, `ci_low` and `ci_high` of the runs whose value is defined."""
    low, high = mean_interval(values.mean(), values.std(), values.count())
    return pd.DataFrame({"mean": values.mean(), "ci_low": low, "ci_high": high})
