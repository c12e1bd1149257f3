"""The names and sentences that the terminal's report and the page have in common."""

from collections.abc import Iterator
from typing import NamedTuple

from tvws_abm.offers.goal import PROFIT
from tvws_abm.results.words import Money, rounded
from tvws_abm.studies.tune.findings import TUNED
from tvws_abm.studies.tune.judge import Judgment
from tvws_abm.studies.tune.verdicts import CURRENT, Difference
from tvws_abm.text.words import counted


class Name(NamedTuple):
    """What an offer is called."""

    in_a_table: str
    in_a_sentence: str
    on_the_page: str


# The reports take the offers in this order.
NAMES = {
    TUNED: Name("tuned", "the tuned offer", "Best of the search"),
    CURRENT: Name("current", "the current prices", "Current prices"),
    "other_fee": Name("other fee", "the offer at another fee", "At another fee"),
    "unconstrained": Name("most profitable", "the most profitable offer", "Most profitable prices"),
    "one_price": Name("one price", "the best single price", "Best single price for everybody"),
    "paper": Name("the paper's", "the paper's", "Textbook formula"),
    "plans_only": Name("plans only", "the best for plans only", "Best single price with plans alone"),
}


def name_of(offer: str) -> Name:
    return NAMES.get(offer) or Name(offer, offer, offer)


class Wording:
    """A report's view of a judgment."""

    def __init__(self, judgment: Judgment) -> None:
        self.findings, self.cautions = judgment
        self.study = self.findings.study
        self.spec = self.study.scenario.spec
        self.goal = self.study.goal
        self.verdicts = self.findings.verdicts
        self.best = self.findings.best
        self.in_currency = Money(self.spec.currency)
        self.rivals = [
            name for name in dict.fromkeys([*NAMES, *self.verdicts.outcomes]) if name in self.verdicts.comparisons
        ]

    def digits(self, amount: float, like: float | None = None) -> str:
        """An amount of money without its currency."""
        return rounded(amount, like)

    def money(self, amount: float) -> str:
        return self.in_currency(self.digits(amount))

    def decision(self) -> Iterator[str]:
        """What to know before the prices: that the first offer is not the one to post, or that a requirement fails."""
        recommended = self.verdicts.recommended
        first, outcome = next(iter(self.verdicts.outcomes.items()))
        if recommended != first:
            what = "Keep the current prices" if recommended == CURRENT else f"Post {name_of(recommended).in_a_sentence}"
            why = "misses a requirement" if outcome.standing == "missed" else "is not the best"
            yield f"{what}: {'the offer that the search found' if first == TUNED else first} {why}."
        missed = self.missed()
        if self.findings.standing == "near miss":
            yield f"The offer misses {missed}, but by no more than chance could explain."
        elif self.findings.standing == "met in the search":
            yield f"The offer met all requirements in the search's markets, but misses {missed} in the fresh ones."
        elif self.findings.standing == "missed":
            yield f"No offer was found that meets all requirements. The nearest misses {missed}."

    def missed(self) -> str:
        """The requirements that the recommended offer misses."""
        return " and ".join(str(check.requirement) for check in self.best.misses)

    def against(self, rival: str, name: str | None = None) -> str:
        """How the recommended offer differs from a rival in profit, in welfare and in the sites served."""
        comparison = self.verdicts.comparisons[rival]
        earns = self._change(comparison.profit, "profit", "it earns {} more", "it earns {} less", "it earns the same")
        welfare = self._change(
            comparison.welfare, "welfare", "welfare is {} higher", "welfare is {} lower", "welfare is the same"
        )
        serves = self._change(
            comparison.sites_served,
            "sites served",
            "{} more sites are served",
            "{} fewer sites are served",
            "as many sites are served",
        )
        return f"Against {name or name_of(rival).in_a_sentence}, {earns}, {welfare}, and {serves}."

    def _change(self, change: Difference, figure: str, if_more: str, if_less: str, if_the_same: str) -> str:
        if change.is_zero:
            return if_the_same
        if not change.is_measurable:
            return f"there is no measurable difference in {figure}"
        margin = change.high - change.gain
        size = self.in_currency(f"{self.digits(abs(change.gain))} ± {self.digits(margin, change.gain)}")
        if figure == "sites served":
            size = f"{abs(change.gain):,.1f} ± {margin:,.1f}"
        return (if_more if change.gain > 0 else if_less).format(size)

    def cost_of_the_rule(self) -> Iterator[str]:
        """What the requirements or another goal cost, against the most profitable offer."""
        is_for_profit = self.goal._replace(requirements=()) == PROFIT
        if self.findings.standing == "met anyway":
            yield "The best offer without any requirement meets them anyway, so they cost nothing."
            if is_for_profit:
                return
        if "unconstrained" in self.verdicts.outcomes:
            what = "What the requirements cost." if is_for_profit else "What this goal costs."
            if self.verdicts.outcomes["unconstrained"].offer == self.best.offer:
                yield f"{what} Nothing: the search found no offer that earns more."
            else:
                yield f"{what} {self.against('unconstrained')}"

    def if_lower(self) -> str:
        """What the offer earns if all valuations are a fifth lower, and how many requirements then fail."""
        lower, misses = self.findings.if_lower
        earns = f"earns {self.money(lower)}" if lower >= 0 else f"loses {self.money(-lower)}"
        words = f"If all valuations are a fifth lower, it {earns} on average"
        if 0 <= lower < self.best.profit.mean:
            words += f", which is {1 - lower / self.best.profit.mean:.0%} less"
        if misses:
            which = "the requirement" if len(self.goal.requirements) == 1 else counted(len(misses), "requirement")
            words += f", and misses {which}"
        return f"{words}."
