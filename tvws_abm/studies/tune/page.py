"""report.html: a judgment in words for a reader who knows neither the paper nor this tool."""

import base64
import io
import re
from collections.abc import Iterator
from functools import cached_property
from math import isnan
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
from jinja2 import Environment, PackageLoader, StrictUndefined

import tvws_abm
from tvws_abm.files.manifest import PAGE
from tvws_abm.results.served import EMPTY, MOST_PRICED, label_of, makes_groups, unfolded
from tvws_abm.results.words import IN_MONEY, price, rounded, span
from tvws_abm.studies.tune.assumptions import assumptions
from tvws_abm.studies.tune.findings import TUNED
from tvws_abm.studies.tune.judge import Judgment
from tvws_abm.studies.tune.verdicts import CURRENT, FEWEST_MARKETS, Check, Outcome
from tvws_abm.studies.tune.wording import Wording, name_of
from tvws_abm.text.commands import for_a_shell
from tvws_abm.text.words import printable, shortened

LONGEST_LABEL = 120  # characters of a group's name
_COUNTS = {"mu0": "number who register", "buyers": "number of plans sold", "reserved": "reserved band in MHz"}
# What a rival's row says of it, for each verdict on the recommended offer.
RIVAL_IS = {
    "same offer": "the same prices",
    "undefined": "cannot be compared",
    "equal": "just as good",
    "too few": "too few markets to tell",
    "chance": "no measurable difference",
    "better": "worse",
    "worse": "better",
}
# The folders of an absolute path that stands alone, after KEY=, or among choices.
_FOLDERS = re.compile(r"""(?:^|(?<=[=\[])|(?<=, )|(?<=[=\[ ]['"]))(?:[A-Za-z]:)?[/\\](?:[^,]*[/\\])?""")


class Row(NamedTuple):
    """A row of the table of offers."""

    name: str
    cells: dict[str, str]  # by their headings
    bar: float  # its mean of the goal's field, as a percentage of the highest


def _visible(value: Any) -> Any:
    """What the template prints for a value. Jinja escapes HTML, but would let a control character turn the text."""
    return printable(value) if type(value) is str else value


def _label(group: str) -> str:
    return shortened(group or EMPTY, LONGEST_LABEL)


class Page(Wording):
    """All that the template shows."""

    def __init__(self, judgment: Judgment, command: list[str], has_the_code: bool) -> None:
        """`command` has the words that repeat the study, and `has_the_code` says if they name the caller's code."""
        super().__init__(judgment)
        self.command = " ".join(for_a_shell(_FOLDERS.sub("", word)) for word in command)
        code = self.study.code
        names = [*(code["user"] or ()), code["mechanism"], *(code["reporters"] or ())]
        self.code_to_give = [] if has_the_code else [name for name in names if name]
        self.service = self.findings.service
        self.noun = "user" if self.service.sites is None else "site"
        self.has_another_goal = self.goal.field != "operator_utility"
        self.version = tvws_abm.__version__

    def html(self) -> str:
        templates = Environment(
            loader=PackageLoader("tvws_abm.studies.tune", "."),
            autoescape=True,
            undefined=StrictUndefined,
            finalize=_visible,
            trim_blocks=True,
            lstrip_blocks=True,
        )
        return templates.get_template(f"{PAGE}.j2").render(page=self, fewest_markets=FEWEST_MARKETS)

    def digits(self, amount: float, like: float | None = None) -> str:
        """All sums have the same decimals: none if the users pay 100 or more together. One below 1 keeps a few."""
        size = abs(amount if like is None else like)
        if self.service.paid < 100 or isnan(amount):
            return rounded(amount, self.service.paid)
        return rounded(amount, 1) if 0 < size < 1 else f"{round(amount):,}"

    def field(self, field: str) -> str:
        """A field of the runs, without the model's terms."""
        if field not in self.study.shares:
            return (IN_MONEY | _COUNTS).get(field, field)
        attribute, value = self.study.shares[field]
        whose = f" whose {attribute} is “{_label(value)}”" if attribute else ""
        return f"share served of the {self.noun}s{whose}"

    def figure(self, field: str, value: float) -> str:
        """A value of a field, without any currency."""
        if field in self.study.shares:
            return "–" if isnan(value) else f"{value:.1%}"
        return self.digits(value) if field in ("operator_utility", "welfare") else rounded(value)

    def amount(self, field: str, value: float) -> str:
        """The same, with its currency."""
        return self.in_currency(self.figure(field, value)) if field in IN_MONEY else self.figure(field, value)

    # The recommendation.

    def missed(self) -> str:
        return "what was required"

    @property
    def aim(self) -> str:
        goal = self.goal
        where = "on average" if goal.percentile is None else f"at percentile {goal.percentile:g} of the markets"
        return f"the {'lowest' if goal.minimize else 'highest'} {self.field(goal.field)} {where}"

    @property
    def headline(self) -> str:
        """The goal's figure at the recommended offer."""
        return self.amount(self.goal.field, self.best.goal.mean)

    @property
    def in_a_bad_market(self) -> str:
        bad = self.best.goal.in_a_bad_market
        return "" if isnan(bad) else self.amount(self.goal.field, bad)

    def price_rows(self, name: str) -> Iterator[tuple[str, str, str]]:
        """Each group's name, fee and price of a plan under an offer. A single offer has one row."""
        outcome = self.verdicts.outcomes[name]
        everybody = "All others" if outcome.offer.price_list else "Everybody"
        for group, fee, cutoff, has_plans in self.findings.prices(name):
            if has_plans and cutoff and (outcome.sells_plans or name != self.verdicts.recommended):
                plan = price(cutoff)
            elif not (has_plans and outcome.sells_plans):
                plan = "not on sale"
            elif self.spec.information == "complete":
                plan = "all that it is worth to the buyer"
            else:
                plan = "from the operator's menu"
            registration = price(fee) if outcome.offer.reserved else "not on sale"
            yield everybody if group is None else _label(group), registration, plan

    @property
    def usual_plan(self) -> str:
        """What a plan costs and gives in one simulated market, or "" if none is sold there."""
        listed = self.findings.listed
        if not listed or (buyers := listed.who_chose("plan")).empty:
            return ""
        return f"a plan gave {span(buyers['received_mhz'])} MHz and cost {self.in_currency(span(buyers['paid']))}"

    def rule(self, check: Check) -> str:
        field, at_least, bound = check.requirement
        limit = self.in_currency(price(bound)) if field in IN_MONEY else self.figure(field, bound)
        return f"The {self.field(field)} is {'at least' if at_least else 'at most'} {limit} on average."

    # What it earns.

    @cached_property
    def offer_rows(self) -> list[Row]:
        """The recommended offer's row, and then its rivals'."""
        outcomes = self.verdicts.outcomes
        recommended = self.verdicts.recommended
        names = {recommended: "Recommended" + ("" if recommended == TUNED else f": {name_of(recommended).on_the_page}")}
        for rival in self.rivals:
            if rival != "unconstrained" or outcomes[rival].offer != self.best.offer:
                names[rival] = name_of(rival).on_the_page
        means = pd.Series({name: outcomes[name].goal.mean for name in names}).fillna(0)
        bars = 100 * means.clip(lower=0) / (means.abs().max() or 1)
        return [Row(label, self._cells(name, outcomes[name]), bars[name]) for name, label in names.items()]

    def _cells(self, name: str, outcome: Outcome) -> dict[str, str]:
        field = self.goal.field
        cells = {
            "On average": self.figure(field, outcome.goal.mean),
            "In a usual market": self.figure(field, outcome.goal.percentile(50)),
            "In a bad market": self.figure(field, outcome.goal.in_a_bad_market),
        }
        if field not in self.study.shares:
            below_zero = "–" if isnan(outcome.goal.mean) else f"{outcome.goal.below_zero:.1%}"
            cells["Markets below zero" if self.has_another_goal else "Markets with a loss"] = below_zero
        if self.has_another_goal:
            cells[self.in_currency.heading("Profit")] = self.digits(outcome.profit.mean)
        cells[f"{self.noun.capitalize()}s served"] = f"{outcome.sites_served.mean:,.1f}"
        if self.goal.requirements:
            misses = ", ".join(self.amount(check.requirement.field, check.figure.mean) for check in outcome.misses)
            cells["As required"] = {"met": "yes", "near miss": f"nearly: {misses}", "missed": "no"}[outcome.standing]
        comparison = self.verdicts.comparisons.get(name)
        verdict = RIVAL_IS[comparison.verdict] if comparison else "–"
        cells["Against the first row"] = verdict if outcome.is_allowed else f"{verdict}; its fee is not allowed"
        return cells

    @property
    def offers_heading(self) -> str:
        field = self.field(self.goal.field)
        heading = field[:1].upper() + field[1:]
        return self.in_currency.heading(heading) if self.goal.field in IN_MONEY else heading

    @property
    def differences(self) -> list[str]:
        rivals = [rival for rival in self.rivals if rival in (TUNED, CURRENT, "one_price")]
        return [*map(self.against, rivals), *self.cost_of_the_rule()]

    # Who pays, and who is served.

    @cached_property
    def attribute(self) -> str | None:
        """The attribute that the groups go by: that of the prices, or else of a requirement, or the first that fits."""
        sizes = self.service.groups.groupby("attribute").size()
        price_list = self.best.offer.price_list
        asked = [price_list.by if price_list else None, *(share.attribute for share in self.study.shares.values())]
        fitting = [name for name, values in sizes.items() if makes_groups(values, self.service.users)]
        return next((name for name in (*asked, *fitting) if name in sizes), None)

    @cached_property
    def _groups(self) -> pd.DataFrame:
        """The rows of groups.csv for that attribute, by their labels. Those that pay least may share one."""
        groups = self.service.groups
        table = groups[groups["attribute"] == self.attribute].drop(columns="attribute")
        table = table.set_index(table.pop("value").replace("", EMPTY))
        shown = unfolded(table, MOST_PRICED)
        others = table.drop(shown)
        table = table.loc[shown]
        if len(others):
            sums = others.sum()
            sums["served"] = (others["served"] * others["users"]).sum() / sums["users"]
            table.loc[f"{len(others):,} others"] = sums
        return table

    @cached_property
    def group_rows(self) -> list[Row]:
        """For each group and for all: how many they are, register and buy, the share served, and what they pay."""
        service = self.service
        everybody = "All", service.users, service.registered, service.buyers, service.served, service.paid
        rows = []
        for label, users, registered, buyers, served, paid in (*self._groups.itertuples(), everybody):
            cells = {
                f"{self.noun.capitalize()}s": f"{users:,.1f}".removesuffix(".0"),
                "Number who register": f"{registered:,.1f}",
                "Number with a plan": f"{buyers:,.1f}",
                "Share served": f"{served:.1%}" if users else "–",
                self.in_currency.heading("Revenue"): self.digits(paid),
                "Share of the revenue": f"{paid / service.paid:.0%}" if service.paid else "–",
            }
            rows.append(Row(_label(label), cells, bar=0))
        return rows

    @property
    def by_valuation(self) -> list[str]:
        """Clauses on who chooses what in one simulated market, for a market that has no groups."""
        listed = self.findings.listed
        if self.attribute or not listed:
            return []
        deeds = {"registered": "registered", "plan": "bought a plan", "neither": "went without"}
        types = {deed: listed.who_chose(choice)["type"] for choice, deed in deeds.items()}
        return [f"{self.in_currency(span(own))} to those who {deed}" for deed, own in types.items() if len(own)]

    @property
    def map(self) -> str | None:
        """The map as a PNG in base 64, or None if users have no coordinates."""
        listed = self.findings.listed
        if not listed or listed.positions is None:
            return None
        from tvws_abm.results.figures.map import groups_map

        labels = pd.Series(f"{self.noun}s", listed.users.index)
        if self.attribute:
            labels = listed.users[self.attribute].map(label_of)
            labels = labels.where(labels.isin(self._groups.index), self._groups.index[-1])
        served = self.spec.users.is_served(listed.users["received_mhz"])
        png = io.BytesIO()
        groups_map(labels, served, listed.positions, listed.free).savefig(png, format="png", dpi=200)
        return base64.b64encode(png.getvalue()).decode()

    # What was assumed.

    @property
    def assumptions(self) -> Iterator[str]:
        yield from assumptions(self.study, self.best.offer, self.noun, self.money)
        if self.study.varied:
            varied = "; ".join(_FOLDERS.sub("", each.words) for each in self.study.varied)
            yield f"These settings differ between the simulated markets: {shortened(varied, 300)}."

    @property
    def on_the_list(self) -> str:
        """How the device list was read, without the folder that it is in."""
        file, notes = self.study.device_list
        name = Path(file).name
        return shortened(f"Read {name}{' '.join(notes).partition(name)[2]}", 900) if notes else ""
