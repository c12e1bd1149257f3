"""report.html: a judgment for a reader who knows neither the paper nor this tool. Each table has a column an offer."""

import base64
import io
from collections.abc import Callable, Iterator, Mapping
from functools import cached_property
from math import isnan
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
from jinja2 import Environment, PackageLoader, StrictUndefined

import tvws_abm
from tvws_abm.files.manifest import PAGE
from tvws_abm.results.books import COSTS, INCOMES
from tvws_abm.results.served import MOST_PRICED, label_of
from tvws_abm.results.words import price
from tvws_abm.studies.tune.assumptions import assumptions
from tvws_abm.studies.tune.judge import Judgment
from tvws_abm.studies.tune.repeating import Repetition, without_folders
from tvws_abm.studies.tune.verdicts import FEWEST_MARKETS, Difference, Outcome
from tvws_abm.studies.tune.wording import Wording, without_symbols
from tvws_abm.text.words import printable, shortened

_PARTS = {
    "fees": "registration fees",
    "plans": "plans",
    "support": "public support",
    "reserving": "reserving the band",
    "queries": "queries",
    "customers": "serving customers",
    "fixed": "fixed cost",
}
# Three sheets must hold it all. Up to so many rows in the tables, the print has so many points. The last has no map.
_PRINT = ((50, 9), (70, 8), (90, 7.25))
_SMALLEST_PRINT = 6.5


class Block(NamedTuple):
    """Rows of a table that belong together."""

    label: str
    rows: dict[str, list[str]]  # by what they show, each with a cell for each offer


def _visible(value: Any) -> Any:
    """What the template prints for a value. Jinja escapes HTML, but would let a control character turn the text."""
    return printable(value) if type(value) is str else value


class Page(Wording):
    """All that the template shows."""

    quoted = "“{}”"

    def __init__(self, judgment: Judgment, repetition: Repetition) -> None:
        super().__init__(judgment)
        self.repetition = repetition
        self.shown = self.findings.shown
        self.outcomes = [self.verdicts.outcomes[name] for name in self.shown]
        self.services = [self.findings.services[name] for name in self.shown]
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

    @cached_property
    def tables(self) -> dict[str, list[Block]]:
        return {
            "prices": list(self._prices()),
            "offers": list(self._offers()),
            "books": list(self._books()),
            "groups": list(self._groups()),
            "what-if": list(self._what_if()),
        }

    @cached_property
    def points(self) -> float:
        """The size of the print."""
        rows = sum(len(block.rows) for blocks in self.tables.values() for block in blocks)
        rows += 2 * (len(self.findings.losses) + len(self.findings.cases) + len(self.goal.requirements))  # sentences
        rows = max(rows, 10 * len(self.shown))  # many columns need small print too
        return next((points for most, points in _PRINT if rows <= most), _SMALLEST_PRINT)

    @property
    def aim(self) -> str:
        goal = self.goal
        where = "on average" if goal.percentile is None else f"at percentile {goal.percentile:g} of the markets"
        return f"the {'lowest' if goal.minimize else 'highest'} {self.field(goal.field)} {where}"

    def _prices(self) -> Iterator[Block]:
        yield Block("Reserved band", {"MHz": [f"{each.offer.reserved:,.10g}" for each in self.outcomes]})
        groups = self.findings.priced_groups(self.shown)
        attributes = {by for by, _ in groups}
        for by, value in groups[: MOST_PRICED + 1]:
            fees = []
            plans = []
            for name, (offer, *_) in zip(self.shown, self.outcomes, strict=True):
                own = self.findings.price(name, by, value)
                otherwise = f"by {offer.price_list.by}" if offer.price_list else ""
                fees.append((price(own.fee) if own else otherwise) if offer.reserved else "not on sale")
                plans.append(self.plan(name, own) if own else otherwise)
            label = "Everybody" if by is None else "All others" if value is None else self.group_label(value)
            yield Block(f"{by}: {label}" if len(attributes) > 1 else label, {"fee to register": fees, "plan": plans})

    @property
    def has_all_prices(self) -> bool:
        return len(self.findings.priced_groups(self.shown)) <= MOST_PRICED + 1

    def _offers(self) -> Iterator[Block]:
        def each(cell: Callable[[Outcome], str]) -> list[str]:
            return list(map(cell, self.outcomes))

        field = self.goal.field
        of_the_goal = {
            "on average": each(lambda outcome: self.figure(field, outcome.goal.mean)),
            "in a bad market": each(lambda outcome: self.figure(field, outcome.goal.in_a_bad_market)),
        }
        if (percentile := self.goal.percentile) is not None:
            at_it = each(lambda outcome: self.figure(field, outcome.goal.percentile(percentile)))
            of_the_goal[f"at percentile {percentile:g}"] = at_it
        of_the_profit = of_the_goal
        if self.has_another_goal:
            words = self.field(field)
            yield Block(words[:1].upper() + words[1:], of_the_goal)
            of_the_profit = {"on average": each(lambda outcome: self.digits(outcome.profit.mean))}
        if gains := self.findings.gains:
            of_the_profit["gain over today"] = [self._gain(gains.get(name)) for name in self.shown]
        losses = each(lambda outcome: self.share(outcome.profit.below_zero))
        yield Block("Profit", of_the_profit | {"markets with a loss": losses})
        if field != "welfare":
            yield Block("Welfare", {"on average": each(lambda outcome: self.digits(outcome.welfare.mean))})
        verdicts = {"as required": each(self.as_required)} if self.goal.requirements else {}
        if len(self.shown) > 1:
            verdicts["against the best"] = list(map(self.verdict, self.shown))
        if verdicts:
            yield Block("Verdict", verdicts)

    def _gain(self, gain: Difference | None) -> str:
        if gain is None or isnan(gain.gain):
            return "–"
        margin = "" if gain.is_constant else f" ± {self.digits((gain.high - gain.low) / 2)}"
        return f"{'+' if gain.gain > 0 else ''}{self.digits(gain.gain)}{margin}"

    def _books(self) -> Iterator[Block]:
        """The statement of income and costs. A part that is 0 under all offers is left out."""
        for label, parts in (("Income", INCOMES), ("Costs", COSTS)):
            amounts = {part: [service.books[part] for service in self.services] for part in parts}
            rows = {_PARTS[part]: list(map(self.digits, row)) for part, row in amounts.items() if any(row)}
            yield Block(label, rows or {"none": [self.digits(0)] * len(self.shown)})
        rows = {"income less costs": [self.digits(each.profit.mean) for each in self.outcomes]}
        if any(service.books["support"] for service in self.services):
            rows["without public support"] = [self.digits(self.findings.without_support(name)) for name in self.shown]
        yield Block("Profit", rows)
        customers = {"on average": [f"{service.customers:,.0f}" for service in self.services]}
        needed = [service.customers_to_break_even for service in self.services]
        if set(needed) != {0}:
            customers["to break even"] = ["never" if number is None else f"{number:,}" for number in needed]
        yield Block("Customers", customers)

    @property
    def has_business_costs(self) -> bool:
        return any(service.books["fixed"] or service.books["customers"] for service in self.services)

    def _groups(self) -> Iterator[Block]:
        for at, label in enumerate(self.group_labels):
            rows = [service.by_group.iloc[at] for service in self.services]
            figures = {
                "share served": [self.share(row["served"]) for row in rows],
                "they pay": [self.digits(row["paid"]) for row in rows],
                "their surplus": [self.digits(row["surplus"]) for row in rows],
            }
            users = round(rows[0]["users"])
            yield Block(f"{label} ({users:,} {self.noun}{'' if users == 1 else 's'})", figures)

    def _what_if(self) -> Iterator[Block]:
        def block(label: str, outcomes: Mapping[str, Outcome]) -> Block:
            shown = [outcomes[name] for name in self.shown]
            rows = {"profit": [self.digits(each.profit.mean) for each in shown]}
            if any(each.profit.below_zero for each in shown):
                rows["markets with a loss"] = [self.share(each.profit.below_zero) for each in shown]
            if self.has_another_goal:
                rows["the aim"] = [self.figure(self.goal.field, each.goal.mean) for each in shown]
            rows["share served"] = [self.share(each.served.mean) for each in shown]
            if self.goal.requirements:
                rows["as required"] = [self.as_required(each, in_brief=True) for each in shown]
            return Block(label, rows)

        yield block("As assumed", self.verdicts.outcomes)
        for case in self.findings.cases:
            yield block(f"If {self.condition(case.what_if)}", case.outcomes)

    @property
    def fewest_in_a_case(self) -> int:
        """The markets of the what-if that has fewest."""
        return min(len(case.outcomes[self.recommended].profit.values) for case in self.findings.cases)

    @property
    def map(self) -> str | None:
        """The map as a PNG in base 64. None without coordinates, a settled market or room for it."""
        listed = self.findings.listed.get(self.recommended)
        if not listed or listed.positions is None or listed.is_a_herd or self.points == _SMALLEST_PRINT:
            return None
        from tvws_abm.results.figures.map import groups_map

        labels = pd.Series(f"{self.noun}s", listed.users.index)
        if attribute := self.study.groups.attribute:
            labels = listed.users[attribute].map(label_of).map(self.group_label)
            labels = labels.where(labels.isin(self.group_labels), self.group_labels[-2])
        served = self.spec.users.is_served(listed.users["received_mhz"])
        png = io.BytesIO()
        groups_map(labels, served, listed.positions, listed.free).savefig(png, format="png", dpi=200)
        return base64.b64encode(png.getvalue()).decode()

    @property
    def assumptions(self) -> Iterator[str]:
        yield from assumptions(self.study, self.best.offer, self.noun, self.money)
        if self.study.varied:
            varied = "; ".join(without_folders(each.words) for each in self.study.varied)
            yield f"These settings differ between the simulated markets: {shortened(varied, 300)}."

    @property
    def on_the_list(self) -> str:
        """How the device list was read, without the folder that it is in."""
        file, notes = self.study.device_list
        name = Path(file).name
        return shortened(without_symbols(f"Read {name}{' '.join(notes).partition(name)[2]}"), 900) if notes else ""
