"""What `tune` returns. Only here does an offer become a dict, and a record a table."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import pandas as pd

from tvws_abm.files.manifest import PAGE
from tvws_abm.results.folder import PathText, figure_files, save
from tvws_abm.results.run import RunResult
from tvws_abm.results.tables import by_run, records
from tvws_abm.results.words import price
from tvws_abm.scenario.loading import Scenario, as_stored
from tvws_abm.scenario.values import as_path
from tvws_abm.studies.tune.findings import TUNED
from tvws_abm.studies.tune.judge import Judgment
from tvws_abm.studies.tune.report import MEANS, TerminalReport
from tvws_abm.studies.tune.verdicts import Outcome
from tvws_abm.studies.tune.wording import name_of
from tvws_abm.text.layout import Report, Reported

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Columns of offers.csv that are not fields of an episode. A reporter may not have one of these names.
OFFERS_CSV = ("cutoff", "mean", "ci_low", "ci_high", "p05", "p95", "loss_share")


class Typed(NamedTuple):
    """What was typed on a command line, for the command that repeats it. The defaults are for a call from Python."""

    program: str = "tvws-abm"
    scenario: Sequence[str] = ()  # its name, with any --set and --seed
    code: Sequence[str] = ()  # the flags that name the caller's code


@dataclass(frozen=True, eq=False, repr=False)
class Tuned(Reported):
    """What `tune` returns: the recommended offer, its results beside those of others, the report and the figure."""

    judgment: Judgment
    fees: pd.DataFrame
    typed: Typed = Typed()  # noqa: RUF009

    @property
    def scenario(self) -> Scenario:
        return self.judgment.findings.study.scenario

    @property
    def recommended(self) -> str:
        """The name of the recommended offer in `offers`. It is "tuned", unless the fresh markets prefer another."""
        return self.judgment.findings.verdicts.recommended

    @property
    def prices(self) -> dict[str, Any]:
        """The recommended offer, as `operator.prices` takes it."""
        return self.judgment.findings.best.offer.prices()

    @property
    def runs(self) -> pd.DataFrame:
        return self.judgment.findings.runs

    @property
    def example(self) -> RunResult | None:
        """A run of the listed market at that offer. It is None if the market is too large for `run`."""
        listed = self.judgment.findings.listed
        return listed.run if listed else None

    @property
    def groups(self) -> pd.DataFrame:
        """groups.csv: who registers, buys, is served and pays at that offer, by the values of each attribute."""
        return self.judgment.findings.service.groups

    @property
    def sites(self) -> pd.DataFrame | None:
        """sites.csv: the same for each row of the device list. It is None if there is no such list."""
        return self.judgment.findings.service.sites

    @property
    def _outcomes(self) -> dict[str, Outcome]:
        return self.judgment.findings.verdicts.outcomes

    @cached_property
    def offers(self) -> pd.DataFrame:
        """offers.csv: each offer's prices, the statistics of the goal's field, and the means of some other fields."""
        rows = []
        for offer, goal, profit, *_ in self._outcomes.values():
            highest_fee = max(each.fee for each in (offer, *(offer.by_group() if offer.reserved else ())))
            figures = goal.mean, goal.low, goal.high, goal.percentile(5), goal.percentile(95), profit.below_zero
            rows.append((offer.reserved, highest_fee, offer.cutoff, *figures))
        table = pd.DataFrame(rows, list(self._outcomes), ["reserved", "fee", *OFFERS_CSV], dtype=float)
        for name in (*MEANS, *self.judgment.findings.reporters):
            table[name] = by_run(self.runs, name).mean()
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

    def to_dict(self) -> dict[str, Any]:
        """What --json prints."""
        data = {"prices": self.prices, "offers": records(self.offers)}
        if len(self.requirements):
            data["requirements"] = records(self.requirements)
        return data | TerminalReport(self.judgment).data()

    def figure(self) -> "Figure":
        """How each offer's results spread, and how they change with the fee."""
        from tvws_abm.studies.tune.figure import tuning_figure

        study = self.judgment.findings.study
        values = by_run(self.runs, study.goal.field)
        labels = {name: _label(name, outcome) for name, outcome in self._outcomes.items()}
        return tuning_figure(study.setting, study.goal.field, values, self.offers, self.fees, labels, bool(self._by))

    @property
    def _by(self) -> str | None:
        """The attribute that the search has priced by."""
        price_list = self._outcomes[TUNED].offer.price_list
        return price_list.by if price_list else None

    def save(self, out: PathText, *, pdf: bool = False) -> Path:
        """Write the results folder, with report.html. It must be new or empty. With `pdf`, figures come as PDF too."""
        findings = self.judgment.findings
        study = findings.study
        goal = study.goal
        facts = {
            "seed": self.scenario.seed,
            "prices": self.prices,
            "recommended": self.recommended,
            "maximize": None if goal.minimize else goal.field,
            "minimize": goal.field if goal.minimize else None,
            "require": list(map(str, goal.requirements)),
            "percentile": goal.percentile,
            "runs": findings.verdicts.markets,
            **study.code,
            "vary": [each.words for each in study.varied],
            "by": self._by,
            "served": list(study.shares) or None,
            **as_stored(self.scenario),
        }
        tables = {"offers": self.offers, "runs": self.runs, "fees": self.fees}
        figures = {"offers": self.figure}
        for name, table in (("requirements", self.requirements), ("groups", self.groups), ("sites", self.sites)):
            if table is not None and len(table):
                tables[name] = table
        if listed := findings.listed:
            tables["users"] = listed.run.users
            if listed.positions is not None:
                figures["map"] = listed.run.map_figure
        page = {PAGE: lambda: self._page(as_path("out", out)).encode()}
        return save(out, "tune", facts, tables, figure_files(figures, pdf) | page)

    def _page(self, folder: Path) -> str:
        from tvws_abm.studies.tune.page import Page  # only here, so that a search need not load Jinja

        return Page(self.judgment, self._command(folder), has_the_code=bool(self.typed.code)).html()

    def _command(self, folder: Path) -> list[str]:
        """The words of the command that repeats this, or none if only Python can.

        The folder stands in for the scenario, with its list and its seed, unless the list must be read again.
        """
        findings = self.judgment.findings
        goal = findings.study.goal
        scenario = self.typed.scenario if findings.study.needs_the_list else [folder.as_posix()]
        if not scenario:
            return []
        flags: list[tuple[str, object]] = [("--by", self._by)]
        if goal.minimize or goal.field != "operator_utility":
            flags.append(("--minimize" if goal.minimize else "--maximize", goal.field))
        flags += [("--require", requirement) for requirement in goal.requirements]
        flags += [("--vary", each.flag) for each in findings.study.varied]
        flags += [("--percentile", goal.percentile), ("--runs", findings.verdicts.markets)]
        words = [str(word) for flag, value in flags if value is not None for word in (flag, value)]
        return [*self.typed.program.split(), "tune", *scenario, *words, *self.typed.code]

    def _report(self) -> Report:
        return TerminalReport(self.judgment).lines()


def _label(name: str, outcome: Outcome) -> str:
    """An offer's entry in the figure's legend: its name, and those of its prices that play a part."""
    offer = outcome.offer
    parts = [f"{offer.reserved:g} MHz"] if offer.reserved else []
    if offer.price_list:
        parts.append("prices by group")
    else:
        parts += [f"fee {price(offer.fee)}"] if offer.reserved else []
        parts += [f"cutoff {price(offer.cutoff)}"] if offer.cutoff else []
    label = f"{name_of(name).in_a_table}: {', '.join(parts)}".removesuffix(": ")
    if outcome.misses:
        label += f"\n({'narrowly ' if outcome.standing == 'near miss' else ''}misses a requirement)"
    return label
