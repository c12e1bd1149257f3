"""What `tune` and `compare` return. Only here does an offer become a dict, and a record a table."""

from dataclasses import dataclass, field
from functools import cached_property
from math import isnan
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from tvws_abm.files.manifest import PAGE
from tvws_abm.results.books import PARTS, price_table
from tvws_abm.results.folder import PathText, figure_files, save
from tvws_abm.results.run import RunResult
from tvws_abm.results.tables import by_run, records
from tvws_abm.results.words import price
from tvws_abm.scenario.loading import Scenario, as_stored
from tvws_abm.scenario.values import as_path
from tvws_abm.studies.tune.findings import Findings
from tvws_abm.studies.tune.judge import Judgment
from tvws_abm.studies.tune.repeating import AS_WRITTEN, Typed, as_written, needs_the_list, repetition
from tvws_abm.studies.tune.report import TerminalReport
from tvws_abm.studies.tune.request import OFFERS_CSV
from tvws_abm.studies.tune.verdicts import CURRENT, Outcome
from tvws_abm.studies.tune.wording import Wording
from tvws_abm.text.layout import Report, Reported

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MEANS = ("operator_utility", "mean_user_utility", "welfare", "mu0")
_WHAT_IF_CSV = ["case", "offer", "runs", "operator_utility", "ci_low", "ci_high", "served", "holds"]


@dataclass(frozen=True, eq=False, repr=False)
class Compared(Reported):
    """What `compare` returns: the offers' results side by side, the report and the figure."""

    judgment: Judgment
    typed: Typed = field(default=Typed(), kw_only=True)

    @property
    def _findings(self) -> Findings:
        return self.judgment.findings

    @property
    def _outcomes(self) -> dict[str, Outcome]:
        return self._findings.verdicts.outcomes

    @property
    def _subject(self) -> str:
        """The offer that `prices`, `groups`, `sites` and `example` are of."""
        return next(iter(self._outcomes))

    @property
    def scenario(self) -> Scenario:
        return self._findings.study.scenario

    @property
    def recommended(self) -> str:
        """The name of the recommended offer in `offers`."""
        return self._findings.verdicts.recommended

    @property
    def prices(self) -> dict[str, Any]:
        """The recommended offer of `tune`, or the first of `compare`, as `operator.prices` takes it."""
        return self._outcomes[self._subject].offer.prices()

    @property
    def runs(self) -> pd.DataFrame:
        return self._findings.runs

    @property
    def example(self) -> RunResult | None:
        """A run of the listed market at those `prices`. It is None if the market is too large for `run`."""
        listed = self._findings.listed.get(self._subject)
        return listed.run if listed else None

    @cached_property
    def groups(self) -> pd.DataFrame:
        """groups.csv: who registers, buys, is served and pays at those `prices`, by the values of each attribute."""
        return self._findings.services[self._subject].effects.drop(columns="surplus")

    @property
    def sites(self) -> pd.DataFrame | None:
        """sites.csv: the same for each row of the device list. It is None if there is no such list."""
        return self._findings.services[self._subject].sites

    @cached_property
    def effects(self) -> pd.DataFrame:
        """effects.csv: the `groups` under each offer, with their surplus."""
        tables = {name: service.effects for name, service in self._findings.services.items()}
        return pd.concat(tables, names=["offer", None]).reset_index("offer").reset_index(drop=True)

    @cached_property
    def accounts(self) -> pd.DataFrame:
        """accounts.csv: the means of each offer's incomes and costs."""
        rows = [{"offer": name, **service.books} for name, service in self._findings.services.items()]
        return pd.DataFrame(rows, columns=["offer", *PARTS])

    @cached_property
    def price_table(self) -> pd.DataFrame:
        """prices.csv: each offer's prices by group. A menu has the lowest type that it serves in the listed market."""
        offers = {name: outcome.offer for name, outcome in self._outcomes.items()}
        for name, listed in self._findings.listed.items():
            cutoff = listed.run.price_table.query("group == ''")["cutoff"].iloc[-1]
            if not (offers[name].has_priced_plans or isnan(cutoff)):
                offers[name] = offers[name]._replace(cutoff=cutoff)
        return price_table(offers, "offer")

    @cached_property
    def what_if(self) -> pd.DataFrame:
        """what_if.csv: each offer in each changed market."""
        rows = []
        for case in self._findings.cases:
            for name, outcome in case.outcomes.items():
                profit = outcome.profit
                figures = profit.mean, profit.low, profit.high, outcome.served.mean
                rows.append((case.what_if.name, name, len(profit.values), *figures, not outcome.misses))
        return pd.DataFrame(rows, columns=_WHAT_IF_CSV)

    @cached_property
    def offers(self) -> pd.DataFrame:
        """offers.csv: each offer's prices, the statistics of the goal's field, and the means of some other fields."""
        rows = []
        for offer, goal, profit, *_ in self._outcomes.values():
            figures = goal.mean, goal.low, goal.high, goal.percentile(5), goal.percentile(95), profit.below_zero
            rows.append((offer.reserved, max(offer.fees), offer.cutoff, *figures))
        table = pd.DataFrame(rows, list(self._outcomes), ["reserved", "fee", *OFFERS_CSV], dtype=float)
        for name in (*_MEANS, *self._findings.reporters):
            table[name] = by_run(self._findings.counted, name).mean()
        return table.rename_axis("offer").reset_index()

    @cached_property
    def requirements(self) -> pd.DataFrame:
        """requirements.csv: whether each offer meets each requirement in the fresh markets."""
        rows = [
            (name, str(requirement), figure.mean, figure.low, figure.high, holds)
            for name, outcome in self._outcomes.items()
            for requirement, figure, holds, _, _ in outcome.checks
        ]
        return pd.DataFrame(rows, columns=["offer", "requirement", "mean", "ci_low", "ci_high", "holds"])

    def _summaries(self) -> dict[str, pd.DataFrame]:
        """The tables that --json has too, unless they are empty."""
        names = ("offers", "requirements", "accounts", "effects", "what_if")
        return {name: getattr(self, name) for name in names if len(getattr(self, name))}

    def to_dict(self) -> dict[str, Any]:
        """What --json prints."""
        tables = {name: records(table) for name, table in self._summaries().items()}
        return {"prices": self.prices} | tables | TerminalReport(self.judgment).data()

    def figure(self) -> "Figure":
        """How each offer's results spread over the markets."""
        return self._figure()

    def _figure(self, fees: pd.DataFrame | None = None) -> "Figure":
        from tvws_abm.results.figures.plotting import literal
        from tvws_abm.studies.tune.figure import offers_figure

        study = self._findings.study
        values = by_run(self._findings.counted, study.goal.field)
        label = Wording(self.judgment).label
        labels = {name: _legend(literal(label(name), 30), outcome) for name, outcome in self._outcomes.items()}
        return offers_figure(study.setting, study.goal.field, values, self.offers, labels, fees, bool(study.by))

    def _own_facts(self) -> dict[str, Any]:
        """The manifest's fields that only this command has."""
        is_the_scenarios = {CURRENT} if self.scenario.spec.operator.prices else set()
        given = {name: each.offer.prices() for name, each in self._outcomes.items() if name not in is_the_scenarios}
        return {"offers": given}

    def _own_tables(self) -> dict[str, pd.DataFrame]:
        return {}

    def save(self, out: PathText, *, pdf: bool = False) -> Path:
        """Write the results folder, with report.html. It must be new or empty. With `pdf`, figures come as PDF too."""
        findings = self._findings
        study = findings.study
        folder = as_path("out", out)
        facts = {
            "seed": self.scenario.seed,
            "prices": self.prices,
            "recommended": self.recommended,
            **self._own_facts(),
            "require": list(map(str, study.goal.requirements)),
            "runs": findings.verdicts.markets,
            **study.code,
            "vary": [each.words for each in study.varied],
            "what_if": [case.what_if.name for case in findings.cases],
            "by": study.by,
            "served": list(study.shares) or None,
            **as_stored(self.scenario),
        }
        tables = self._summaries() | {"runs": self.runs, "prices": self.price_table} | self._own_tables()
        for name, table in (("groups", self.groups), ("sites", self.sites)):
            if table is not None and len(table):
                tables[name] = table
        figures = {"offers": self.figure}
        if listed := findings.listed.get(self._subject):
            tables["users"] = listed.run.users
            if listed.positions is not None:
                figures["map"] = listed.run.map_figure
        others = figure_files(figures, pdf) | {PAGE: lambda: self._page(folder).encode()}
        if needs_the_list(findings):
            others[AS_WRITTEN] = lambda: as_written(findings, folder)
        return save(out, "tune" if findings.searched else "compare", facts, tables, others)

    def _page(self, folder: Path) -> str:
        from tvws_abm.studies.tune.page import Page  # only here, so that a search need not load Jinja

        return Page(self.judgment, repetition(self._findings, self.typed, folder)).html()

    def _report(self) -> Report:
        return TerminalReport(self.judgment).lines()


@dataclass(frozen=True, eq=False, repr=False)
class Tuned(Compared):
    """What `tune` returns: the recommended offer, its results beside those of others, the report and the figure."""

    fees: pd.DataFrame

    @property
    def _subject(self) -> str:
        return self.recommended

    def figure(self) -> "Figure":
        """How each offer's results spread, and how they change with the fee."""
        return self._figure(self.fees)

    def _own_facts(self) -> dict[str, Any]:
        goal = self._findings.study.goal
        return {
            "maximize": None if goal.minimize else goal.field,
            "minimize": goal.field if goal.minimize else None,
            "percentile": goal.percentile,
        }

    def _own_tables(self) -> dict[str, pd.DataFrame]:
        return {"fees": self.fees}


def _legend(name: str, outcome: Outcome) -> str:
    """An offer's entry in the figure's legend: its name, and those of its prices that play a part."""
    offer = outcome.offer
    parts = [f"{offer.reserved:g} MHz"] if offer.reserved else []
    if offer.price_list:
        parts.append("prices by group")
    else:
        parts += [f"fee {price(offer.fee)}"] if offer.reserved else []
        parts += [f"cutoff {price(offer.cutoff)}"] if offer.cutoff else []
        parts += [f"plans at {price(offer.plan_price)}"] if offer.plan_price is not None else []
    label = f"{name}: {', '.join(parts)}".removesuffix(": ")
    if outcome.misses:
        label += f"\n({'narrowly ' if outcome.standing == 'near miss' else ''}misses a requirement)"
    return label
