"""The names, figures and sentences that the terminal's report and the page have in common."""

import re
from collections.abc import Iterator, Sequence
from math import floor, inf, isnan, log10
from typing import Any

from tvws_abm.offers.goal import PROFIT, Requirement
from tvws_abm.results.served import EMPTY
from tvws_abm.results.words import IN_MONEY, Money, price, rounded
from tvws_abm.scenario.prices import Amounts
from tvws_abm.scenario.report import value_in_words
from tvws_abm.studies.tune.assumptions import amounts_in_words
from tvws_abm.studies.tune.cautions import Caution
from tvws_abm.studies.tune.findings import TUNED, Case, Price, Upset, WhatIf
from tvws_abm.studies.tune.judge import Judgment
from tvws_abm.studies.tune.repeating import without_folders
from tvws_abm.studies.tune.verdicts import CURRENT, Check, Difference, Outcome
from tvws_abm.text.words import counted, shortened

LONGEST_LABEL = 120  # characters of a group's name
MOST_NAMED = 3  # of the groups that are worse off under one offer
MOST_UPSETS = 3  # what-ifs that are spelled out beside the headline
# What the offers of a search are called in a table, and in a sentence.
_OF_A_SEARCH = {
    TUNED: ("Best found", "the offer that the search found"),
    "other_fee": ("Another fee", "the offer at another fee"),
    "unconstrained": ("Most profitable", "the most profitable offer"),
    "one_price": ("One price for all", "the best single price for all"),
    "paper": ("Textbook formula", "the textbook formula's offer"),
    "plans_only": ("Plans only", "the best single price with plans only"),
}
# What a table says of a rival, for each verdict on the recommended offer.
_RIVAL_IS = {
    "same offer": "the same prices",
    "undefined": "cannot be compared",
    "equal": "just as good",
    "too few": "too few markets to tell",
    "chance": "no clear difference",
    "better": "worse",
    "worse": "better",
}
_COUNTS = {"mu0": "number who register", "buyers": "number of plans sold", "reserved": "reserved band in MHz"}
# How a sentence goes on after "If", for the keys that a what-if often changes.
_IF = {
    "users.channels": "only the channels {value} may be used",
    "users.total": "there are {value} {noun}s",
    "users.outside": "another service leaves a {noun} {money}",
    "market.bandwidth": "{value} MHz are on sale",
    "market.range": "the range in km is {value}",
    "market.fixed_cost": "the fixed cost is {money}",
    "market.customer_cost": "each customer costs {money}",
    "market.support": "support for each served {noun} is {money}",
}


def without_symbols(note: str) -> str:
    """A note on a device list, for a reader who does not know θ."""
    return re.sub(r"\bθ(?= from )", "valuations", note)


class Wording:
    """A report's view of a judgment."""

    quoted = '"{}"'  # a name of the user's own

    def __init__(self, judgment: Judgment) -> None:
        self.findings, self.cautions = judgment
        self.study = self.findings.study
        self.spec = self.study.scenario.spec
        self.goal = self.study.goal
        self.verdicts = self.findings.verdicts
        self.recommended = self.verdicts.recommended
        self.best = self.findings.best
        self.service = self.findings.services[self.recommended]
        self.noun = "user" if self.service.sites is None else "site"
        self.in_currency = Money(self.spec.currency)
        self.has_another_goal = self.goal.field != "operator_utility"
        largest = max(max(self.findings.services[name].books.values()) for name in self.findings.shown)
        self._decimals = 0 if largest >= 100 else max(2, 2 - floor(log10(largest or 1)))

    # Names.

    def label(self, offer: str) -> str:
        """An offer's name in a table."""
        if offer == CURRENT:
            return "Current prices"
        return _OF_A_SEARCH[offer][0] if self.findings.searched else offer

    def name(self, offer: str) -> str:
        """An offer's name in a sentence."""
        if offer == CURRENT:
            return "the current prices"
        return _OF_A_SEARCH[offer][1] if self.findings.searched else self.quoted.format(offer)

    def group_label(self, value: str) -> str:
        return shortened(value or EMPTY, LONGEST_LABEL)

    @property
    def group_labels(self) -> list[str]:
        """One for each row of a `Service.by_group`."""
        groups = self.study.groups
        others = [f"{groups.others:,} others"] if groups.others else []
        return [*map(self.group_label, groups.values), *others, "All"]

    def field(self, field: str) -> str:
        """A field of the runs, without the model's terms."""
        if field not in self.study.shares:
            return (IN_MONEY | _COUNTS).get(field, field)
        attribute, value = self.study.shares[field]
        whose = f" whose {attribute} is {self.quoted.format(self.group_label(value))}" if attribute else ""
        return f"share served of the {self.noun}s{whose}"

    # Figures.

    def digits(self, amount: float) -> str:
        """A sum of money. All have the same decimals: none if any income or cost reaches 100, and else two or more."""
        return "–" if isnan(amount) else f"{round(amount, self._decimals) + 0.0:,.{self._decimals}f}"

    def money(self, amount: float) -> str:
        return self.in_currency(self.digits(amount))

    def share(self, share: float) -> str:
        return "–" if isnan(share) else f"{share:.1%}"

    def figure(self, field: str, value: float) -> str:
        """A value of a field, without any currency."""
        if field in self.study.shares:
            return self.share(value)
        if field == "fee":
            return price(value)
        return self.digits(value) if field in ("operator_utility", "welfare") else rounded(value)

    def amount(self, field: str, value: float) -> str:
        """The same, with its currency."""
        return self.in_currency(self.figure(field, value)) if field in IN_MONEY else self.figure(field, value)

    def gap(self, field: str, change: Difference) -> str:
        """The size of a difference, with its margin of error unless that rounds to nothing."""
        size, margin = (self.figure(field, value) for value in (abs(change.gain), (change.high - change.low) / 2))
        if not re.search("[1-9]", size):
            least = re.sub(r"0(?=\D*$)", "1", size)
            return f"less than {self.in_currency(least) if field in IN_MONEY else least}"
        if re.search("[1-9]", margin):
            size += f" ± {margin}"
        if field in self.study.shares:
            return f"{size.replace('%', '')} points"
        return self.in_currency(size) if field in IN_MONEY else size

    def plan(self, offer: str, own: Price) -> str:
        """What a plan costs one group."""
        sells_plans = self.verdicts.outcomes[offer].sells_plans
        if own.plan_price is not None or (own.cutoff and own.has_plans):
            words = f"{price(own.cutoff)}/MHz" if own.cutoff else f"{price(own.plan_price or 0)} flat"
            return words if sells_plans else f"{words} (none sold)"
        if own.cutoff or not sells_plans:
            return "not on sale"
        return "its full worth" if self.spec.information == "complete" else "from a menu"

    def verdict(self, offer: str) -> str:
        """What a table says of an offer, held against the recommended one."""
        if offer == self.recommended:
            return "nearest" if self.best.standing == "missed" else "the best"
        verdict = _RIVAL_IS[self.verdicts.comparisons[offer].verdict]
        outcome = self.verdicts.outcomes[offer]
        if not outcome.is_allowed:
            return f"{verdict}; not allowed"
        return "better, but misses" if verdict == "better" and outcome.misses else verdict

    def as_required(self, outcome: Outcome, in_brief: bool = False) -> str:
        """Whether an offer meets the requirements. A near miss has its figure, and so has a lone duty to serve."""
        answer = {"met": "yes", "near miss": "nearly", "missed": "no"}[outcome.standing]
        checks = outcome.misses if outcome.standing == "near miss" and not in_brief else []
        if len(outcome.checks) == 1 and outcome.checks[0].requirement.field in self.study.shares:
            checks = outcome.checks
        return f"{answer}: {', '.join(map(self._value_checked, checks))}" if checks else answer

    def _value_checked(self, check: Check) -> str:
        """The figure that a requirement bounds. One that just misses gets the digits that show it."""
        field, _, bound = check.requirement
        mean = check.figure.mean
        if check.holds or self.figure(field, mean) != self.figure(field, bound):
            return self.amount(field, mean)
        return f"{100 * mean:.6g}%" if field in self.study.shares else f"{mean:,.8g}"

    # The decision.

    def decision(self) -> str:
        """Which offer to post."""
        findings = self.findings
        name = self.name(self.recommended)
        if findings.standing == "met in the search":
            return "The offer that the search found met the requirements in its own markets, but not in fresh ones."
        if findings.standing == "missed":
            found = "was found that meets" if findings.searched else "meets"
            return f"No offer {found} all requirements. The nearest is {name}."
        if self.recommended == CURRENT:
            return "Keep the current prices."
        if findings.is_tuned:
            return "Post the offer that the search found."
        if findings.searched:
            why = "misses a requirement" if self.verdicts.outcomes[TUNED].standing == "missed" else "is not the best"
            return f"Post {name}: the offer that the search found {why}."
        if not findings.rivals:
            return f"{name} is the only offer."
        rivals = (rival for rival in findings.rivals if self.verdicts.outcomes[rival].distance <= self.best.distance)
        if any(self.verdicts.comparisons[rival].verdict != "better" for rival in rivals):
            return f"{name} comes first, but is not clearly the best."
        among = " of those that meet the requirements" if self.best.checks and not self.best.misses else ""
        return f"{name} is the best offer{among}."

    def reasons(self) -> Iterator[str]:
        """What the recommended offer gives, and how that compares."""
        field = self.goal.field
        words = f"The {self.field(field)} is then {self.amount(field, self.best.goal.mean)} on average"
        if not isnan(bad := self.best.goal.in_a_bad_market):
            words += f", and {self.amount(field, bad)} in a bad market"
        yield f"{words}."
        yield from map(self.comparison, self.findings.rivals)
        if self.has_another_goal:
            yield f"The operator's profit is {self.money(self.best.profit.mean)}."
        if support := self.service.books["support"]:
            yield f"The profit includes {self.money(support)} of public support."
        baseline = self.findings.baseline
        if baseline in self.findings.rivals and self.verdicts.comparisons[baseline].served.is_measurable:
            ours, theirs = (self.share(each.served.mean) for each in (self.best, self.verdicts.outcomes[baseline]))
            yield f"It serves {ours} of the {self.noun}s, against {theirs} with {self.name(baseline)}."
        if self.findings.standing == "near miss":
            yield "The recommended offer misses a requirement, but by no more than chance could explain."

    def comparison(self, rival: str) -> str:
        """How the recommended offer compares with a rival by the goal."""
        name = self.name(rival)
        verdict, gap, runs_needed, *_ = self.verdicts.comparisons[rival]
        if verdict == "same offer":
            return f"These are the same prices as {name}."
        if verdict == "undefined":
            return f"That cannot be compared with {name}, since {self.goal.field} is undefined for one of them."
        other = self.verdicts.outcomes[rival]
        but = ""
        if not other.is_allowed:
            but = f" The scenario does not allow {name}."
        elif other.misses:
            but = f" With {name}, a requirement {'narrowly ' if other.standing == 'near miss' else ''}fails."
        if verdict == "equal":
            return f"It is the same with {name}, in every market.{but}"
        what = "The average" if self.goal.percentile is None else f"Percentile {self.goal.percentile:g}"
        words = f"{what} is {self.gap(self.goal.field, gap)} {'higher' if gap.gain > 0 else 'lower'} than with {name}"
        if verdict == "too few":
            remedy = f"that takes --runs {runs_needed:.0f}" if runs_needed < inf else "an extreme has no interval"
            return f"{words}, but these markets are too few to tell that from chance: {remedy}.{but}"
        return f"{words}, which {'may be' if verdict == 'chance' else 'is more than'} chance.{but}"

    def warnings(self) -> Iterator[tuple[str, str]]:
        """What undoes the advice, and so stands beside it; each with any remedy."""
        yield from (self.caution(each) for each in self.cautions if each.undoes_the_advice)
        cases = list(zip(self.findings.cases, self.findings.upsets, strict=True))
        undoing = [(case, outcome) for case, upset in cases if (outcome := self._undoing(upset))]
        if len(undoing) > MOST_UPSETS:
            yield f"The advice is in doubt in {len(undoing)} of the {len(cases)} what-ifs below.", ""
        else:
            yield from ((f"If {self.condition(case.what_if)}, {outcome}.", "") for case, outcome in undoing)

    def _undoing(self, upset: Upset) -> str:
        """How a what-if undoes the advice, if it does."""
        ways = []
        if upset.turns_to_a_loss:
            ways.append("the operator loses money")
        if upset.turns_to_a_miss:
            ways.append("a requirement fails")
        if upset.beaten_by:
            ways.append(f"{self._some_names(upset.beaten_by)} would do better")
        return ", and ".join(ways)

    def _some_names(self, offers: Sequence[str]) -> str:
        """The first of these offers and any current prices by name, and the rest by their number."""
        named = [name for name in offers if name in (offers[0], CURRENT)]
        others = len(offers) - len(named)
        return " and ".join([*map(self.name, named), *([counted(others, "other offer")] if others else [])])

    def caution(self, caution: Caution) -> tuple[str, str]:
        return caution.in_words(self.money, self.name)

    # The requirements.

    def rule(self, requirement: Requirement) -> str:
        field, at_least, bound = requirement
        limit = f"{100 * bound:.10g}%" if field in self.study.shares else price(bound)
        limit = self.in_currency(limit) if field in IN_MONEY else limit
        return f"Required: the {self.field(field)} is {'at least' if at_least else 'at most'} {limit} on average."

    def check(self, check: Check) -> str:
        """Whether the recommended offer meets a requirement."""
        if isnan(check.figure.mean):
            return "This does not hold: it is undefined in every market."
        chance = "" if check.is_clear else ", but that may be chance"
        return f"This {'holds' if check.holds else 'does not hold'}{chance}: it is {self._value_checked(check)}."

    def single_misses(self, check: Check) -> str:
        """How often a requirement that holds on average is missed."""
        if check.holds and check.share_meeting < 1:
            return f"Taken one by one, {max(1 - check.share_meeting, 0.01):.0%} of the markets miss it."
        return ""

    def cost_of_the_rule(self) -> Iterator[str]:
        """What a search's requirements or other goal cost, against the most profitable offer."""
        is_for_profit = self.goal._replace(requirements=()) == PROFIT
        if self.findings.standing == "met anyway":
            yield "The best offer without any requirement meets them anyway, so they cost nothing."
            if is_for_profit:
                return
        if not (self.findings.searched and "unconstrained" in self.verdicts.outcomes):
            return
        what = "What the requirements cost." if is_for_profit else "What this goal costs."
        other = self.verdicts.outcomes["unconstrained"]
        if other.offer == self.best.offer:
            yield f"{what} Nothing: the search found no offer that earns more."
            return
        comparison = self.verdicts.comparisons["unconstrained"]
        changes = (
            f"{self._change('operator_utility', comparison.profit)}, {self._change('welfare', comparison.welfare)}"
        )
        served = (
            f"{self.share(self.best.served.mean)} of the {self.noun}s are served, not {self.share(other.served.mean)}"
        )
        if not comparison.served.is_measurable:
            served = f"about as many {self.noun}s are served"
        words = f"{what} Against the most profitable offer, {changes}, and {served}."
        yield f"{words} With that offer, {self._misses(other)}." if other.misses else words

    def _misses(self, outcome: Outcome) -> str:
        """The figures by which an offer misses requirements."""
        misses = outcome.misses
        return "; ".join(f"the {self.field(each.requirement.field)} is {self._value_checked(each)}" for each in misses)

    def _change(self, field: str, change: Difference) -> str:
        if change.is_zero:
            return f"{self.field(field)} is the same"
        if not change.is_measurable:
            return f"there is no measurable difference in {self.field(field)}"
        return f"{self.field(field)} is {self.gap(field, change)} {'higher' if change.gain > 0 else 'lower'}"

    # Who loses.

    def losers(self, offer: str) -> str:
        """Which groups are worse off under one of the offers in `Findings.losses`."""
        assert self.findings.baseline
        losses = self.findings.losses[offer]
        under = f"Under {self.name(offer)}"
        than = f"worse off than under {self.name(self.findings.baseline)}"
        amounts = [self.gap("welfare", loss.surplus._replace(low=0, high=0)) for loss in losses]
        if not self.study.groups.size:
            return f"{under}, the {self.noun}s together are {f'{amounts[0]} ' if losses else 'no '}{than}."
        if not losses:
            return f"{under}, no group is measurably {than}."
        labels = (shortened(self.group_labels[loss.group], 40) for loss in losses)
        named = [f"{label} by {amount}" for label, amount in zip(labels, amounts, strict=True)][:MOST_NAMED]
        more = f"; and {len(losses) - MOST_NAMED} more" if len(losses) > MOST_NAMED else ""
        are = "is" if len(losses) == 1 else "are"
        return f"{under}, {counted(len(losses), 'group')} {are} {than}: {'; '.join(named)}{more}."

    # What if.

    def condition(self, what_if: WhatIf) -> str:
        """A what-if, to follow the word "if"."""
        if not what_if.changes:
            return "all valuations are a fifth lower"
        return shortened(" and ".join(self._condition(*change) for change in what_if.changes.items()), 200)

    def _condition(self, key: str, value: Any) -> str:
        if key == "users.demand" and value not in (None, 1):
            return f"all valuations are {abs(100 * value - 100):.6g}% {'below' if value < 1 else 'above'} those listed"
        words = price(value) if isinstance(value, int | float) else without_folders(value_in_words(value))
        if key not in _IF or value is None:
            return f"{key} is {words}"
        money = self.in_currency(words)
        if isinstance(value, dict):
            groups = value.get("groups") or {}
            money = amounts_in_words(
                Amounts((*groups.values(), value["amount"]), None, tuple(groups)), self.in_currency
            )
        return _IF[key].format(value=words, money=money, noun=self.noun)

    def what_if(self, case: Case, upset: Upset) -> str:
        """What the recommended offer earns in a changed market, and whether the ranking and the requirements hold."""
        if upset.changes_nothing:
            return f"If {self.condition(case.what_if)}, nothing changes."
        ours = case.outcomes[self.recommended]
        profit = ours.profit.mean
        result = f"the profit is {self.money(profit)}" if profit >= 0 else f"the operator loses {self.money(-profit)}"
        if profit >= 0 and ours.profit.below_zero:
            result += f", with a loss in {self.share(ours.profit.below_zero)} of the markets"
        sentences = [f"If {self.condition(case.what_if)}, {result}."]
        if ours.offer.reserved > case.band:
            sentences.append(f"Only {case.band:,g} MHz can then be reserved.")
        if herding := case.herding.get(self.recommended):
            sentences.append(
                f"In {herding:.1%} of these markets, {self.noun}s move as a herd and count as buying nothing."
            )
        if upset.overtaken:
            passed, _ = upset.overtaken[0]
            others = self._some_names([other for ahead, other in upset.overtaken if ahead == passed])
            rest = "" if passed == self.recommended else " among the other offers"
            sentences.append(f"The ranking changes{rest}, with {others} now ahead of {self.name(passed)}.")
        elif len(self.findings.shown) > 1:
            sentences.append("The ranking holds.")
        if ours.misses:
            fail = "A requirement fails" if len(ours.misses) == 1 else "Requirements fail"
            sentences.append(f"{fail}: {self._misses(ours)}.")
            if upset.meeting:
                sentences.append(f"With {self.name(upset.meeting[0])}, all would hold.")
        elif ours.checks:
            sentences.append("All requirements hold.")
        return " ".join(sentences)

    def whose_files(self) -> str:
        """A reminder, if the files of `compare` on single sites are not of the offer that is recommended."""
        first = next(iter(self.verdicts.outcomes))
        if self.findings.searched or first == self.recommended:
            return ""
        return f"The files on single {self.noun}s, and groups.csv, are for {self.name(first)}, which was given first."

    def what_ifs(self) -> list[str]:
        return list(map(self.what_if, self.findings.cases, self.findings.upsets))
