"""The report of `tune` for the terminal, and what --json prints of it."""

import json
import re
from collections.abc import Iterable, Iterator
from math import inf, isnan
from typing import Any

from tvws_abm.results.market import InputWarning
from tvws_abm.results.served import EMPTY, who_is_served
from tvws_abm.results.tables import by_run
from tvws_abm.results.words import price, rounded, span
from tvws_abm.scenario.loading import changes_to_repeat
from tvws_abm.scenario.report import headline
from tvws_abm.studies.tune.findings import TUNED, Headroom, Listed
from tvws_abm.studies.tune.verdicts import CURRENT, Check, Outcome
from tvws_abm.studies.tune.wording import Wording, name_of
from tvws_abm.text.commands import for_a_shell, in_flow_style
from tvws_abm.text.layout import Report, Table
from tvws_abm.text.words import counted, printable

MEANS = {"operator_utility": "DO\nutility", "mean_user_utility": "Mean SU\nutility", "welfare": "Welfare", "mu0": "μ0"}


def flag_for(prices: dict[str, Any]) -> str:
    """The flag that posts these prices."""
    text = in_flow_style(prices)
    if re.search(r'["$`\\!]', text):  # this needs a shell's single quotes, and shells differ on how those can hold one
        text = json.dumps(prices).replace("'", r"\u0027")
    return f"--set {for_a_shell(f'operator.prices={text}')}"


class TerminalReport(Wording):
    def lines(self) -> Report:
        yield from self.decision()
        yield headline(self.spec, self.study.scenario.timeline)
        yield from (line for line in self.study.setting.lines if not isinstance(line, InputWarning))  # see the cautions
        if self.study.varied:
            yield f"Varied: {'; '.join(each.words for each in self.study.varied)}."
        yield ""
        wanted = f"the {self.goal}"
        if self.goal.requirements:
            wanted += f" with {' and '.join(map(str, self.goal.requirements))}"
        yield f"{'The nearest offer' if self.best.standing == 'missed' else 'Recommended'}, for {wanted}:"
        yield f"  {self._registration()}"
        yield f"  {self._plans()}"
        yield ""
        yield from self._in_the_listed_market()
        yield ""
        yield f"In {self.verdicts.markets:,} markets that the search never saw:"
        yield self._table()
        for rival in self.rivals:
            if rival != "unconstrained":
                yield self.comparison(rival)
            if rival == CURRENT and self.verdicts.comparisons[rival].verdict != "same offer":
                yield self.against(rival, "those")
        yield from self.cost_of_the_rule()
        yield from map(check_in_words, self.best.checks)
        yield self.if_lower()
        yield from (" ".join(caution.in_words(self.money)).rstrip() for caution in self.cautions)
        yield ""
        yield from self._how_to_post()

    def data(self) -> dict[str, Any]:
        """The verdicts and the cautions, for JSON."""
        comparisons = []
        for rival, comparison in self.verdicts.comparisons.items():
            figures = zip(("difference", "ci_low", "ci_high"), comparison.goal[:3], strict=True)
            known = {name: None if isnan(value) else value for name, value in figures}
            comparisons.append({"offer": rival, "verdict": comparison.verdict} | known)
        cautions = [{"kind": each.kind, "text": " ".join(each.in_words(self.money)).rstrip()} for each in self.cautions]
        return {"recommended": self.verdicts.recommended, "comparisons": comparisons, "cautions": cautions}

    def _by_group(self, prices: Iterable[str]) -> str:
        """Such as "by region: city 9; rural 2", from the text for each of the recommended offer's groups."""
        assert self.best.offer.price_list
        groups = (each.group for each in self.findings.prices(self.verdicts.recommended))
        labels = ("all others" if group is None else group or EMPTY for group in groups)
        return f"by {self.best.offer.price_list.by}: {'; '.join(map(' '.join, zip(labels, prices, strict=True)))}"

    def _registration(self) -> str:
        offer = self.best.offer
        if not offer.reserved:
            return "Reserve nothing, and offer no registration."
        reserve = f"Reserve {offer.reserved:,.10g} of the {self.spec.market.bandwidth:,.10g} MHz for registered users"
        if offer.price_list:
            fees = (price(each.fee) for each in self.findings.prices(self.verdicts.recommended))
            return f"{reserve}, at a fee {self._by_group(fees)}."
        words = f"{reserve}, at a fee of {price(offer.fee)}."
        if listed := self.findings.listed:
            paid = listed.who_chose("registered")["paid"]
            if (paid != listed.row.fee).any():
                words += f" Under your mechanism, they then pay {span(paid)}."
        return words

    def _plans(self) -> str:
        offer = self.best.offer
        if not self.best.sells_plans:
            return "Sell no plans."
        if offer.price_list:
            prices = self.findings.prices(self.verdicts.recommended)
            cutoffs = ("none" if not p.has_plans else price(p.cutoff) if p.cutoff else "by the menu" for p in prices)
            return f"Sell plans at a price for each MHz (the cutoff) {self._by_group(cutoffs)}."
        if offer.cutoff:
            words = f"Sell plans at {price(offer.cutoff)} for each MHz (the cutoff)."
        elif self.spec.information == "complete":
            words = "Sell each user a plan for all that it is worth to that user."
        else:
            words = "Sell plans from the menu that the operator's policy picks."
        if self.findings.listed and len(buyers := self.findings.listed.who_chose("plan")):
            terms = f"costs {span(buyers['paid'])} and gives {span(buyers['received_mhz'])} MHz"
            words += f" A plan of {self.spec.market.periods:,} queries then {terms}."
        return words

    def _in_the_listed_market(self) -> Report:
        """Where the profit of one run comes from, who is served, and how far the fee can rise."""
        if listed := self.findings.listed:
            yield _income_in_words(listed)
            yield who_is_served(listed.users, listed.regime)
        else:
            yield "The market is too large for `run`, so there is no account of who is served."
        if headroom := self.findings.search.headroom:
            yield headroom_in_words(headroom, "profit" if self.spec.episodes == 1 else "profit per episode")

    def _table(self) -> Table:
        goal = self.goal
        outcomes = self.verdicts.outcomes
        size = max((abs(each.goal.mean) for each in outcomes.values() if not isnan(each.goal.mean)), default=0)
        percentiles = sorted({5, 95, 5 if goal.percentile is None else goal.percentile})
        others = MEANS | {name: printable(name).replace("[", "\n[", 1) for name in self.findings.reporters}
        others.pop(goal.field, None)
        if self.study.shares or any(each.offer.price_list for each in outcomes.values()):
            others.pop("mean_user_utility", None)  # to leave room for the wider cells
        means = [by_run(self.findings.runs, field).mean() for field in others]
        rows = [
            [
                name_of(name).in_a_table,
                f"{outcome.offer.reserved:.10g}",
                _range(each.fee for each in self.findings.prices(name)) if outcome.offer.reserved else "0",
                self._cutoffs(name, outcome),
                f"{rounded(outcome.goal.mean, size)} ± {rounded(outcome.goal.high - outcome.goal.mean, size)}",
                *(rounded(outcome.goal.tail(percentile), size) for percentile in percentiles),
                f"{outcome.profit.below_zero:.1%}",
                *(rounded(column[name], column.abs().max()) for column in means),
            ]
            for name, outcome in outcomes.items()
        ]
        spread = [f"{printable(goal.field)}\nmean", *(f"p{percentile:02g}" for percentile in percentiles)]
        headings = ["Offer", "B_R", "Fee", "Cutoff", *spread, "DO loses\nmoney in", *others.values()]
        return Table(headings, rows, text_columns=1)

    def _cutoffs(self, name: str, outcome: Outcome) -> str:
        cutoffs = [each.cutoff for each in self.findings.prices(name) if each.cutoff and each.has_plans]
        if outcome.sells_plans:
            return _range(cutoffs) if cutoffs else "–"
        return f"{_range(cutoffs)} (none sold)" if cutoffs else "no plans"

    def comparison(self, rival: str) -> str:
        """How the recommended offer compares with a rival by the goal."""
        ours = "The tuned offer" if self.verdicts.recommended == TUNED else "The recommended offer"
        name = name_of(rival).in_a_sentence
        verdict, gap, runs_needed, *_ = self.verdicts.comparisons[rival]
        if verdict == "same offer":
            return f"{ours} is {name}."
        if verdict == "undefined":
            return f"It cannot be compared with {name}, since {self.goal.field} is undefined for one of them."
        but = _obstacle(self.verdicts.outcomes[rival])
        if verdict == "equal":
            return f"It does just as well as {name} in every market.{but}"
        side = "above" if gap.gain > 0 else "below"
        words = f"{ours}'s {self.goal.statistic} is {rounded(abs(gap.gain))} {side} {name}"
        if verdict == "too few":
            remedy = f"that takes --runs {runs_needed:,.0f}" if runs_needed < inf else "an extreme has no interval"
            return f"{words}, but these markets are too few to tell that from chance: {remedy}.{but}"
        if gap.is_constant:
            words += " in each of these markets"
        else:
            low, high = (gap.low, gap.high) if gap.gain > 0 else (-gap.high, -gap.low)
            words += f" (95% interval {rounded(low, gap.gain)} to {rounded(high, gap.gain)})"
        return f"{words}, which {'may be' if verdict == 'chance' else 'is more than'} chance.{but}"

    def _how_to_post(self) -> Iterator[str]:
        """The flags by which another command gets this market and this offer from the same scenario."""
        changes = changes_to_repeat(self.study.scenario)
        if self.study.code["mechanism"]:
            changes["operator.policy"] = self.spec.operator.policy
        kept = (f"{key}={value}" for key, value in changes.items() if not key.startswith("operator.prices"))
        flags = [*(f"--set {for_a_shell(change)}" for change in kept), flag_for(self.best.offer.prices())]
        yield f"To post it in run, batch or viz: {' '.join(flags)}"
        if code := [f"--{name}" for name in ("user", "mechanism") if self.study.code[name]]:
            yield f"Give {' and '.join(code)} again, or that plays another market."
        if self.study.varied:
            yield "That plays the scenario's own values of the varied keys. runs.csv has each market's values and seed."


def _range(prices: Iterable[float]) -> str:
    ordered = sorted(prices)
    return "–".join(dict.fromkeys(map(price, (ordered[0], ordered[-1]))))


def _obstacle(rival: Outcome) -> str:
    """A sentence on what speaks against a rival, whatever it earns. Otherwise ""."""
    if not rival.is_allowed:
        return " The other offer's fee is not allowed."
    if rival.standing == "near miss":
        misses = (f"{check.requirement} with {rounded(check.figure.mean)}" for check in rival.misses)
        return f" The other offer narrowly misses {' and '.join(misses)}."
    if rival.misses:
        return f" The other offer misses {' and '.join(str(check.requirement) for check in rival.misses)}."
    return ""


def check_in_words(check: Check) -> str:
    requirement, figure, holds, is_clear, share_meeting = check
    if isnan(figure.mean):
        return f"{requirement} does not hold: {requirement.field} is undefined in every market."
    size = max(abs(figure.mean), abs(requirement.bound))
    words = f"{requirement} {'holds' if holds else 'does not hold'}: the mean is {rounded(figure.mean, size)}"
    if not isnan(figure.high):
        words += f" ± {rounded(figure.high - figure.mean, size)}"
    words += "." if is_clear else ", so that may be chance."
    if holds and share_meeting < 1:
        words += f" Taken one by one, {share_meeting:.0%} of the markets meet it."
    return words


def _income_in_words(listed: Listed) -> str:
    row = listed.row
    parts = []
    if row.mu0 and not listed.fees:
        parts.append(f"nothing from {row.mu0:,} who register for free")
    elif row.mu0:
        parts.append(f"{rounded(listed.fees)} from {counted(row.mu0, 'fee')}")
    if row.buyers:
        parts.append(f"{rounded(listed.plans)} from {counted(row.buyers, 'plan')}")
    sources = " and ".join(parts) or "no sales"
    spent = {"reserving": listed.reserving, "queries": listed.queries}
    if costs := [f"{rounded(cost)} for {purpose}" for purpose, cost in spent.items() if cost]:
        sources += f", less {' and '.join(costs)}"
    when = f"Episode {row.episode:,} of one run" if row.episode > 1 else "One run"
    return f"{when} of the listed market earns {rounded(row.operator_utility)}: {sources}."


def headroom_in_words(headroom: Headroom, profit: str) -> str:
    """How far the fee can rise. `profit` is what its figures are called."""
    if headroom.next_fee is not None and headroom.highest_fee == headroom.own_fee:
        fall = f"from {rounded(headroom.profit)} to {rounded(headroom.next_profit)}"
        return (
            f"In that run, the fee cannot rise: the next one, {price(headroom.next_fee)}, lowers the {profit} {fall}."
        )
    fees = f"every fee up to {price(headroom.highest_fee)}"
    room = f"In that run, the fee could rise: {fees} earns a {profit} of at least {rounded(headroom.profit)}."
    beyond = "Higher ones were not tried."
    if headroom.next_fee is not None:
        beyond = f"A fee of {price(headroom.next_fee)} earns {rounded(headroom.next_profit)}."
    return f"{room} {beyond} The recommended fee is for all markets, and not for that run alone."
