"""The report of `tune` and `compare` for the terminal, and what --json prints of it. The page has the details."""

from collections.abc import Iterable, Iterator
from math import isnan
from typing import Any

from tvws_abm.results.market import InputWarning
from tvws_abm.results.tables import by_run
from tvws_abm.results.words import price, rounded
from tvws_abm.studies.tune.findings import Headroom
from tvws_abm.studies.tune.repeating import flags_to_post
from tvws_abm.studies.tune.wording import Wording, without_symbols
from tvws_abm.text.layout import Report, Table
from tvws_abm.text.words import shortened

MOST_GROUPS = 5  # with more, their table is left to the page


class TerminalReport(Wording):
    def lines(self) -> Report:
        yield self.decision()
        yield f"  {self._registration()}"
        yield f"  {self._plans()}"
        yield " ".join(self.reasons())
        yield from (f"Caution: {what} {remedy}".rstrip() for what, remedy in self.warnings())
        for check in self.best.checks:
            yield f"{self.rule(check.requirement)} {self.check(check)} {self.single_misses(check)}".rstrip()
        yield from self.cost_of_the_rule()
        yield ""
        yield self._offers_table()
        yield ""
        if 0 < self.study.groups.size <= MOST_GROUPS:
            yield self._groups_table()
        losses = self.findings.losses
        # If the advice is to change nothing, the reader still wants to know who would lose by the next best offer.
        yield from [self.losers(name) for name in (self.recommended, *self.findings.rivals) if name in losses][:1]
        yield from self.what_ifs()
        if headroom := self.findings.search.headroom:
            yield self._headroom(headroom)
        yield from (" ".join(self.caution(each)).rstrip() for each in self.cautions if not each.undoes_the_advice)
        yield ""
        yield from self._setting()

    def data(self) -> dict[str, Any]:
        """The verdicts and the cautions, for JSON."""
        comparisons = []
        for rival, comparison in self.verdicts.comparisons.items():
            figures = zip(("difference", "ci_low", "ci_high"), comparison.goal[:3], strict=True)
            known = {name: None if isnan(value) else value for name, value in figures}
            comparisons.append({"offer": rival, "verdict": comparison.verdict} | known)
        cautions = [{"kind": each.kind, "text": " ".join(self.caution(each)).rstrip()} for each in self.cautions]
        return {"recommended": self.recommended, "comparisons": comparisons, "cautions": cautions}

    def _by_group(self, prices: Iterable[str]) -> str:
        """Such as "by region: city 9; rural 2", from the text for each of the recommended offer's groups."""
        groups = self.findings.priced_groups([self.recommended])
        labels = ("all others" if value is None else self.group_label(value) for _, value in groups)
        return f"by {groups[0][0]}: {'; '.join(map(' '.join, zip(labels, prices, strict=True)))}"

    def _registration(self) -> str:
        offer = self.best.offer
        if not offer.reserved:
            return "Reserve nothing, and offer no registration."
        fee = f"of {price(offer.fee)}"
        if offer.price_list:
            fee = self._by_group(price(each.fee) for each in self.findings.prices(self.recommended))
        band = f"{offer.reserved:,.10g} of the {self.spec.market.bandwidth:,.10g} MHz"
        words = f"Reserve {band} for registered {self.noun}s, at a fee {fee}."
        if self.study.code["mechanism"] and (registered := self.service.of_all["registered"]):
            words += (
                f" Under your mechanism, they pay {self.digits(self.service.books['fees'] / registered)} on average."
            )
        return words

    def _plans(self) -> str:
        plans = [self.plan(self.recommended, each) for each in self.findings.prices(self.recommended)]
        return f"Plans {self._by_group(plans)}." if self.best.offer.price_list else f"Plans: {plans[0]}."

    def _offers_table(self) -> Table:
        field = self.goal.field
        reporters = [name for name in self.findings.reporters if name not in (field, *self.study.shares)]
        means = {name: by_run(self.findings.counted, name).mean() for name in reporters}
        rows = []
        for name in self.findings.shown:
            outcome = self.verdicts.outcomes[name]
            goal = outcome.goal
            cells = {
                "Offer": shortened(self.label(name), 24),
                "Verdict": self.verdict(name),
                "Reserved\nMHz": f"{outcome.offer.reserved:.10g}",
                "Fee": _range(each.fee for each in self.findings.prices(name)) if outcome.offer.reserved else "–",
                "Plan": self._plan_range(name),
                field if self.has_another_goal else "Profit": self.figure(field, goal.mean),
                "Bad\nmarket": self.figure(field, goal.in_a_bad_market),
            }
            if self.has_another_goal:
                cells["Profit"] = self.digits(outcome.profit.mean)
            cells |= {"Loss in": self.share(outcome.profit.below_zero), "Served": self.share(outcome.served.mean)}
            cells |= {reporter: rounded(column[name], column.abs().max()) for reporter, column in means.items()}
            if self.goal.requirements:
                cells["As\nrequired"] = self.as_required(outcome).partition(":")[0]
            rows.append(cells)
        return Table(list(rows[0]), (cells.values() for cells in rows), text_columns=2)

    def _plan_range(self, name: str) -> str:
        """The prices of an offer's plans in one cell."""
        prices = self.findings.prices(name)
        cutoffs = [each.cutoff for each in prices if each.cutoff and each.has_plans]
        flat = [each.plan_price for each in prices if each.plan_price is not None]
        if not (self.verdicts.outcomes[name].sells_plans and (cutoffs or flat)):
            return self.plan(name, prices[0])
        if cutoffs and flat:
            return "both kinds"
        return f"{_range(cutoffs)}/MHz" if cutoffs else f"{_range(flat)} flat"

    def _groups_table(self) -> Table:
        headings = [str(self.study.groups.attribute), f"{self.noun.capitalize()}s", "Served", "Pay", "Surplus"]
        rows = [
            [label, f"{row.users:,.0f}", self.share(row.served), self.digits(row.paid), self.digits(row.surplus)]
            for label, row in zip(self.group_labels, self.service.by_group.itertuples(), strict=True)
        ]
        return Table(headings, rows[:-1], text_columns=1)

    def _headroom(self, headroom: Headroom) -> str:
        """How far the fee can rise in the listed market."""
        where = "In one run of the listed market"
        if headroom.next_fee is None:
            return f"{where}, every fee up to {price(headroom.highest_fee)} earns no less."
        fall = f"from {self.digits(headroom.profit)} to {self.digits(headroom.next_profit)}"
        return f"{where}, the first higher fee to lower the profit is {price(headroom.next_fee)}: {fall}."

    def _setting(self) -> Iterator[str]:
        """What was simulated, and how to post the offer."""
        money = f", with money in {self.spec.currency}" if self.spec.currency else ""
        varied = f" Varied: {'; '.join(each.words for each in self.study.varied)}." if self.study.varied else ""
        _, on_the_list = self.study.device_list
        # A warning among these lines has been given as a caution.
        others = (
            line for line in self.study.setting.lines if not (line in on_the_list or isinstance(line, InputWarning))
        )
        markets = f"These are means over {self.verdicts.markets:,} simulated markets of {self.spec.name}{money}."
        sentences = [f"{markets}{varied}", *others, *map(without_symbols, on_the_list), self.whose_files()]
        yield " ".join(filter(None, sentences))
        yield f"To post it in run, batch or viz: {flags_to_post(self.findings)}"
        if code := [f"--{name}" for name in ("user", "mechanism") if self.study.code[name]]:
            yield f"Give {' and '.join(code)} again, or that plays another market."
        if self.study.varied:
            yield "That plays the scenario's own values of the varied keys. runs.csv has each market's values and seed."


def _range(prices: Iterable[float]) -> str:
    ordered = sorted(prices)
    return "–".join(dict.fromkeys(map(price, (ordered[0], ordered[-1]))))
