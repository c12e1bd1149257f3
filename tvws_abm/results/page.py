"""report.html: the findings of `tune` on a page for a reader who knows neither the paper nor this tool.

It takes its figures and its cautions from `JudgedOffers`, as the terminal's report does, and only words them otherwise.
"""

import base64
import io
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
from jinja2 import Environment, PackageLoader, StrictUndefined

import tvws_abm
from tvws_abm.files.manifest import PAGE
from tvws_abm.results import verdicts
from tvws_abm.results.assumptions import assumptions
from tvws_abm.results.goal import Requirement
from tvws_abm.results.judged import JudgedOffers
from tvws_abm.results.recommendation import by_group, last_users
from tvws_abm.results.served import EMPTY, MOST_PRICED, label_of, makes_groups, unfolded
from tvws_abm.results.tables import by_run
from tvws_abm.results.words import IN_MONEY, rounded, span
from tvws_abm.scenario.report import devices_read
from tvws_abm.text.commands import for_a_shell
from tvws_abm.text.words import printable, shortened

# The offers in the order of the page's table, with their names there.
_OFFERS = {
    "tuned": "Recommended",
    "current": "Current prices",
    "unconstrained": "Most profitable prices",
    "one_price": "Best single price for everybody",
    "plans_only": "Best single price with plans alone",
    "paper": "Textbook formula",
}
LONGEST_LABEL = 36  # characters, so that a group takes one line of a table
_COUNTS = {"mu0": "number who register", "buyers": "number of plans sold", "reserved": "reserved band in MHz"}


class Verdict(NamedTuple):
    """Whether a requirement holds."""

    rule: str
    holds: bool
    is_clear: bool
    evidence: str


class Rival(NamedTuple):
    """A row of the table of offers."""

    offer: str
    name: str
    cells: list[str]
    bar: float  # its mean profit, as a percentage of the highest


def _visible(value: Any) -> Any:
    """What the template prints for a value. Jinja escapes HTML, but would let a control character turn the text."""
    return printable(value) if type(value) is str else value


class Page:
    """All that the template shows, in plain words."""

    def __init__(self, tuned: JudgedOffers, folder: Path) -> None:
        self._tuned = tuned
        self._folder = folder
        self._goal = tuned._goal
        self._findings = tuned._findings
        self._profits = by_run(tuned.runs, "operator_utility")
        self._means = tuned.runs[tuned.runs["offer"] == "tuned"].mean(numeric_only=True)
        self.spec = tuned.scenario.spec
        self.prices = tuned.prices
        self.money = tuned._money
        self.markets = len(self._profits)
        self.version = tvws_abm.__version__
        self.noun = "user" if self._findings.sites is None else "site"

    def html(self) -> str:
        templates = Environment(
            loader=PackageLoader("tvws_abm"),
            autoescape=True,
            undefined=StrictUndefined,
            finalize=_visible,
            trim_blocks=True,
            lstrip_blocks=True,
        )
        return templates.get_template(f"{PAGE}.j2").render(page=self)

    # The recommendation.

    @property
    def aim(self) -> str:
        goal = self._goal
        where = "on average" if goal.percentile is None else f"at percentile {goal.percentile:g} of the markets"
        return f"the {'lowest' if goal.minimize else 'highest'} {self._in_words(goal.field)} {where}"

    def _in_words(self, field: str) -> str:
        """A field of the runs, without the model's terms."""
        shares = self._findings.shares or {}
        if field not in shares:
            return (IN_MONEY | _COUNTS).get(field, field)
        attribute, value = shares[field]
        whose = f" whose {attribute} is “{shortened(value, 40)}”" if attribute else ""
        return f"share served of the {self.noun}s{whose}"

    def _amount(self, field: str, value: float, like: float | None = None) -> str:
        """A value of a field, with its unit."""
        if field in (self._findings.shares or {}):
            return "–" if pd.isna(value) else f"{value:.1%}"
        return self.money(rounded(value, like)) if field in IN_MONEY else rounded(value, like)

    def _in_round_figures(self, profit: float) -> str:
        return self.money(f"{profit:,.0f}" if abs(profit) >= 1000 else rounded(profit, self._profits["tuned"].mean()))

    @property
    def profit(self) -> str:
        return self._in_round_figures(self._profits["tuned"].mean())

    @property
    def bad_profit(self) -> str:
        return self._in_round_figures(self._profits["tuned"].quantile(0.05))

    @property
    def share_served(self) -> str:
        served = self._findings.sites_served
        return "" if served is None else f"{served['tuned'].mean() / self._means['users']:.1%}"

    @property
    def sells_plans(self) -> bool:
        return self._tuned._sells_plans("tuned")

    @property
    def price_rows(self) -> list[list[str]]:
        """Each group's name, fee and price of a plan. A single offer has one row."""
        single = {"Everybody": (self.prices["fee"], self.prices.get("cutoff"))}
        rows = []
        for label, (fee, cutoff) in (by_group(self.prices) or single).items():
            plan = "all that it is worth to the buyer"
            if not self.sells_plans or (cutoff or 0) >= self._findings.highest_cutoff:
                plan = "not on sale"
            elif cutoff:
                plan = f"{cutoff:,.6g}"
            registration = f"{fee:,.10g}" if self.prices["reserved"] else "not on sale"
            rows.append([shortened(label, LONGEST_LABEL), registration, plan])
        return rows

    @property
    def usual_plan(self) -> str:
        """What a plan costs and gives in one simulated market, or "" if none is sold there."""
        example = self._findings.example
        if example is None:
            return ""
        buyers = last_users(example).query("choice == 'plan'")
        if buyers.empty:
            return ""
        return f"a plan gave {span(buyers['received_mhz'])} MHz and cost {self.money(span(buyers['paid']))}"

    @cached_property
    def requirements(self) -> list[Verdict]:
        rows = self._tuned.requirements.itertuples()  # the tuned offer's come first
        return [self._verdict(*pair) for pair in zip(self._goal.requirements, rows, strict=False)]

    def _verdict(self, requirement: Requirement, row: Any) -> Verdict:
        field = requirement.field
        bound = self._amount(field, requirement.bound)
        rule = f"The {self._in_words(field)} is {'at least' if requirement.at_least else 'at most'} {bound} on average."
        meeting = self._tuned._share_meeting(requirement)
        evidence = f"It is {self._amount(field, row.mean)}."
        if meeting < 1:
            evidence += f" Taken one by one, {1 - meeting:.0%} of the markets miss it."
        return Verdict(rule, row.holds, verdicts.is_clear(requirement, row), evidence)

    # What it earns.

    @property
    def rival_headings(self) -> list[str]:
        headings = ["On average", "In a usual market", "In a bad market", "Markets with a loss"]
        if self._findings.sites_served is not None:
            headings.append(f"{self.noun.capitalize()}s served")
        if self._has_another_goal:
            headings.append(self._in_words(self._goal.field).capitalize())
        if self._goal.requirements:
            headings.append("As required")
        return headings

    @property
    def _has_another_goal(self) -> bool:
        return self._goal.field != "operator_utility"

    @property
    def rivals(self) -> Iterator[Rival]:
        size = self._profits.mean().abs().max()
        goals = self._tuned.offers.set_index("offer")["mean"]
        for offer, name in _OFFERS.items():
            if offer not in self._profits or (offer == "unconstrained" and self._tuned._prices[offer] == self.prices):
                continue
            profits = self._profits[offer]
            cells = [rounded(profit, size) for profit in (profits.mean(), profits.median(), profits.quantile(0.05))]
            cells.append(f"{(profits < 0).mean():.1%}")
            if self._findings.sites_served is not None:
                cells.append(f"{self._findings.sites_served[offer].mean():,.1f}")
            if self._has_another_goal:
                is_money = self._goal.field in IN_MONEY  # the table's heading has the currency
                cells.append(rounded(goals[offer]) if is_money else self._amount(self._goal.field, goals[offer]))
            if self._goal.requirements:
                cells.append("no" if self._tuned._misses(offer) else "yes")
            yield Rival(offer, name, cells, 100 * max(profits.mean(), 0) / (size or 1))

    @property
    def comparisons(self) -> Iterator[str]:
        for other, name in (("current", "the current prices"), ("one_price", "the best single price")):
            if other in self._profits:
                yield self._tuned._against(other, name)
        yield from self._tuned._cost_of_the_rule()
        if self._findings.requirements == "met anyway" and self._goal.field == "operator_utility":
            yield "The requirements cost nothing: the best offer without them meets them too."

    # Who pays, and who is served.

    @cached_property
    def attribute(self) -> str | None:
        """The attribute that the groups go by: that of the prices, or else of a requirement, or the first that fits."""
        groups = self._findings.groups
        if groups is None:
            return None
        sizes = groups.groupby("attribute").size()
        asked = [self.prices.get("by"), *(attribute for attribute, _ in (self._findings.shares or {}).values())]
        fitting = [name for name, values in sizes.items() if makes_groups(values, self._means["users"])]
        return next((name for name in (*asked, *fitting) if name in sizes), None)

    @cached_property
    def _groups(self) -> pd.DataFrame:
        """The rows of groups.csv for that attribute, by their labels. Those that pay least may share one."""
        groups = self._findings.groups
        if groups is None or self.attribute is None:
            return pd.DataFrame()
        table = groups[groups["attribute"] == self.attribute].drop(columns="attribute")
        table = table.set_index(table.pop("value").replace("", EMPTY))
        table["served"] *= table["users"]
        shown = unfolded(table, MOST_PRICED)
        others = table.drop(shown)
        table = table.loc[shown]
        if len(others):
            table.loc[f"{len(others):,} others"] = others.sum()
        return table

    @property
    def group_rows(self) -> Iterator[list[str]]:
        """For each group and for all: how many they are, register and buy, the share served, and what they pay."""
        served = self._findings.sites_served
        paid = self._findings.paid
        if served is None or paid is None:  # a tuning of an earlier release
            return
        rows: list[tuple[Any, ...]] = list(self._groups.itertuples())
        rows.append(("All", *self._means[["users", "mu0", "buyers"]], served["tuned"].mean(), paid))
        for label, users, registered, buyers, number_served, payments in rows:
            counts = f"{users:,.1f}".removesuffix(".0"), f"{registered:,.1f}", f"{buyers:,.1f}"
            share_served = f"{number_served / users:.1%}" if users else "–"
            share_paid = f"{payments / paid:.0%}" if paid else "–"
            yield [shortened(label, LONGEST_LABEL), *counts, share_served, rounded(payments, paid), share_paid]

    @property
    def by_valuation(self) -> list[str]:
        """Clauses on who chooses what in one simulated market, for a market that has no groups."""
        example = self._findings.example
        if self.attribute or not example:
            return []
        users = last_users(example)
        deeds = {"registered": "registered", "plan": "bought a plan", "neither": "went without"}
        types = {deed: users["type"][users["choice"] == choice] for choice, deed in deeds.items()}
        return [f"{self.money(span(own))} to those who {deed}" for deed, own in types.items() if len(own)]

    @property
    def map(self) -> str | None:
        """The map as a PNG in base 64, or None if users have no coordinates."""
        example = self._findings.example
        if example is None or example._positions is None:
            return None
        from tvws_abm.results.figures.map import groups_map

        users = last_users(example)
        labels = pd.Series(f"{self.noun}s", users.index)
        if self.attribute:
            labels = users[self.attribute].map(label_of)
            labels = labels.where(labels.isin(self._groups.index), self._groups.index[-1])
        served = users["received_mhz"] > self.spec.users.unserved_up_to
        png = io.BytesIO()
        groups_map(labels, served, example._positions, example._free).savefig(png, format="png", dpi=200)
        return base64.b64encode(png.getvalue()).decode()

    # What could go wrong.

    @property
    def if_lower(self) -> Iterator[str]:
        """Sentences on what the offer earns at lower valuations, and then on each requirement that fails there."""
        yield from self._tuned._if_lower()
        if self._findings.if_lower is not None:
            means = self._findings.if_lower.mean()
            missed = [each.field for each in self._goal.requirements if each.shortfall(means[each.field])]
            for field in dict.fromkeys(missed):
                yield f"The {self._in_words(field)} is then {self._amount(field, means[field])}."

    @property
    def cautions(self) -> Iterator[verdicts.Caution]:
        """The cautions of the terminal's report, and its warnings about the market and the list."""
        yield from self._tuned._cautions()
        for other, name in _OFFERS.items():
            if other in self._profits and self._tuned._is_beaten_by(other):
                yield verdicts.Caution(f"Another offer does better by the goal than the recommended one: “{name}”.")
        warnings = (line.partition("Warning: ")[2] for line in self._tuned._setting.lines)
        yield from (verdicts.Caution(f"About the inputs: {warning}") for warning in warnings if warning)

    @property
    def assumptions(self) -> Iterator[str]:
        return assumptions(self._tuned.scenario, self._tuned._facts, self.prices["reserved"], self.noun)

    @property
    def on_the_list(self) -> str:
        """How the device list was read, without the folder that it is in. Its warnings are among the cautions."""
        scenario = self._tuned.scenario
        if not scenario._devices:
            return ""
        notes = " ".join(line for line in devices_read(scenario._devices) if "Warning: " not in line)
        name = Path(str(scenario._written.keys.users.file)).name
        return shortened(f"Read {name}{notes.partition(name)[2]}", 900)

    @property
    def command(self) -> str:
        """The command that repeats the tuning. The folder stands in for the scenario, with its list and its seed."""
        goal = self._goal
        facts = self._tuned._facts
        flags = [("--by", facts.get("by"))]
        if goal.minimize or self._has_another_goal:
            flags.append(("--minimize" if goal.minimize else "--maximize", goal.field))
        flags += [("--require", str(requirement)) for requirement in goal.requirements]
        flags += [("--vary", flag) for flag in self._findings.vary_flags]
        flags += [("--percentile", goal.percentile), ("--runs", self.markets)]
        words = [str(word) for flag, value in flags if value is not None for word in (flag, value)]
        arguments = [self._folder.as_posix(), *words, *self._tuned._code_flags]
        return f"python run.py tune {' '.join(map(for_a_shell, arguments))}"

    @property
    def code_to_give(self) -> list[str]:
        """The names of a caller's own code that the command lacks, since it came from Python."""
        facts = self._tuned._facts
        names = [*(facts["user"] or ()), facts["mechanism"], *(facts["reporters"] or ())]
        return [] if self._tuned._code_flags else [name for name in names if name]
