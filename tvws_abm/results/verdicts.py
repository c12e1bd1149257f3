"""What the report of `tune` concludes from the fresh markets: how the offers compare, and where one may mislead."""

from collections.abc import Iterator, Sequence
from math import ceil
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tvws_abm.results.goal import Goal, Requirement
from tvws_abm.results.recommendation import Binding, Findings, Income, last_users
from tvws_abm.results.served import EMPTY
from tvws_abm.results.tables import mean_interval
from tvws_abm.results.words import Money, is_clearly_more, rounded
from tvws_abm.scenario.loading import Scenario
from tvws_abm.text.commands import for_a_shell, in_flow_style
from tvws_abm.text.words import counted, shortened

RESAMPLES = 999  # for the interval of a difference of percentiles
RUNS_BEYOND = 10  # runs needed beyond a percentile. With fewer, resampling gives too narrow an interval
NOTABLE = 0.05  # users' losses are reported if they exceed this share of the profit
NOT_FOUND = "the search did not find the best offer, so use that one"
_LESS_IS_BETTER = ("regret", "max_gain", "updates", "slots")


def difference(ours: pd.Series, theirs: pd.Series, percentile: float | None) -> tuple[float, float, float]:
    """The difference of the means or of a percentile, with its 95% interval, for runs that are paired."""
    if percentile is None:
        gains = ours - theirs
        return gains.mean(), *mean_interval(gains.mean(), gains.std(ddof=1), len(gains))

    from scipy.stats import bootstrap  # only here, since it is slow to load

    def gain(first: Any, second: Any, axis: int = -1) -> Any:
        return np.percentile(first, percentile, axis=axis) - np.percentile(second, percentile, axis=axis)

    resampled = bootstrap(
        (ours, theirs),
        gain,
        paired=True,
        n_resamples=RESAMPLES,
        batch=100,
        method="percentile",
        random_state=np.random.default_rng(0),
    )
    return gain(ours, theirs), *resampled.confidence_interval


class Caution(NamedTuple):
    """Where an offer may mislead: in words for anybody, and then what an analyst can do about it."""

    what: str
    remedy: str = ""

    def __str__(self) -> str:
        return f"{self.what} {self.remedy}".rstrip()


class Change(NamedTuple):
    """By how much the tuned offer's mean of some figure is above another offer's."""

    gain: float
    margin: float  # half the width of its 95% interval

    @classmethod
    def of(cls, values: pd.DataFrame, other: str) -> "Change":
        """`values` has the figure, with a row for each market and a column for each offer."""
        gain, _, high = difference(values["tuned"], values[other], None)
        return cls(gain, high - gain)

    def in_words(self, if_more: str, if_less: str, if_the_same: str, money: Money | None = None) -> str:
        """One of these phrases, with the change and its margin in place of {}. Without `money`, it is a count."""
        if not (self.gain or self.margin):
            return if_the_same
        size = f"{abs(self.gain):,.1f} ± {self.margin:,.1f}"
        if money is not None:
            size = money(f"{rounded(abs(self.gain))} ± {rounded(self.margin, self.gain)}")
        return (if_more if self.gain >= 0 else if_less).format(size)


def comparison(
    goal: Goal, ours: pd.Series, theirs: pd.Series, name: str, misses: list[str], advice: str = NOT_FOUND
) -> str:
    """A sentence that compares the tuned offer with the one called `name`, from their values in each market.

    `misses` lists the requirements that the other offer fails. `advice` is given if it meets them, and is better.
    """
    both = ours.notna() & theirs.notna()
    ours = ours[both]
    theirs = theirs[both]
    if len(ours) < 2:
        return f"It cannot be compared with {name}, since {goal.field} is undefined for one of them."
    but = f" The other offer misses {' and '.join(misses)}." if misses else ""
    if ours.equals(theirs):
        return f"It does just as well as {name} in every market.{but}"
    gain, low, high = difference(ours, theirs, goal.percentile)
    side = "above" if gain > 0 else "below"
    gap = f"The tuned offer's {goal.statistic} is {rounded(abs(gain))} {side} {name}"
    is_better = gain < 0 if goal.minimize else gain >= 0
    if np.ptp(ours - theirs) <= 1e-9 * abs(gain):
        gap += " in each of these markets"
    elif goal.percentile is not None and (needed := _runs_needed(goal.percentile)) > len(ours):
        remedy = f"that takes --runs {needed:,.0f}" if needed < np.inf else "an extreme has no interval"
        return f"{gap}, but these markets are too few to tell that from chance: {remedy}.{but}"
    else:
        ends = (low, high) if gain > 0 else (-high, -low)
        gap += f" (95% interval {rounded(ends[0], gain)} to {rounded(ends[1], gain)})"
        if low <= 0 <= high:
            return f"{gap}, which may be chance.{but}"
    if is_better:
        return f"{gap}, which is more than chance.{but}"
    return f"{gap}.{but}" if misses else f"{gap}: {advice}."


def _runs_needed(percentile: float) -> float:
    tail = min(percentile, 100 - percentile)
    return ceil(100 * RUNS_BEYOND / tail) if tail else np.inf


def is_clear(requirement: Requirement, row: Any) -> bool:
    """Whether a row of requirements.csv has its whole interval on the same side of the bound as its mean."""
    return all(bool(requirement.shortfall(end)) != row.holds for end in (row.ci_low, row.ci_high))


def requirement_in_words(requirement: Requirement, row: Any) -> str:
    """Whether the tuned offer meets it, from its row of requirements.csv."""
    if pd.isna(row.mean):
        return f"{requirement} does not hold: {requirement.field} is undefined in every market."
    size = max(abs(row.mean), abs(requirement.bound))
    mean = f"the mean is {rounded(row.mean, size)}"
    if pd.notna(row.ci_high):
        mean += f" ± {rounded(row.ci_high - row.mean, size)}"
    caveat = "" if is_clear(requirement, row) else ", so that may be chance"
    return f"{requirement} {'holds' if row.holds else 'does not hold'}: {mean}{caveat}."


def about_a_miss(misses: list[str], is_chance: bool, other: dict[str, Any] | None, searched: Binding | None) -> str:
    """The report's first line, if the tuned offer `misses` requirements in the fresh markets.

    `other` has the prices of the best offer in fees.csv that meets them all, or is None if there is none.
    """
    missed = " and ".join(misses)
    if is_chance:
        return f"In the fresh markets the offer misses {missed}, but by no more than chance could explain."
    if other is not None:
        return (
            f"The tuned offer misses {missed}. This one meets all requirements in the fresh markets: {flag_for(other)}"
        )
    if searched in ("met", "met anyway"):
        return f"The tuned offer met all requirements in the search's markets, but misses {missed} in the fresh ones."
    return f"No offer was found that meets all requirements. The nearest misses {missed}."


def flag_for(prices: dict[str, Any]) -> str:
    """The flag that posts these prices."""
    return f"--set {for_a_shell(f'operator.prices={in_flow_style(prices)}')}"


def against(name: str, changes: Sequence[Change], money: Money) -> str:
    """A sentence on how the tuned offer differs from the one called `name`, in profit, welfare and sites served."""
    profit, welfare, sites = (change.in_words for change in changes)
    earns = profit("it earns {} more", "it earns {} less", "it earns the same", money)
    gives = welfare("welfare is {} higher", "welfare is {} lower", "welfare is the same", money)
    serves = sites("{} more sites are served", "{} fewer sites are served", "as many sites are served")
    return f"Against {name}, {earns}, {gives}, and {serves}."


def about_the_bound(fees: pd.DataFrame, fee: float, searched: Binding | None) -> Iterator[str]:
    """Whether requirements that hold cost anything, and a higher fee in fees.csv at which one fails."""
    if searched == "met anyway":
        yield "The best offer without any requirement meets them anyway, so they cost nothing."
    failing = fees["fee"][(fees["offer"] == "tuned") & (fees["fee"] > fee) & ~fees["holds"]]
    if len(failing):
        yield f"At a fee of {failing.min():,.10g}, a requirement fails."


def cautions(
    scenario: Scenario, goal: Goal, prices: dict[str, Any], runs: pd.DataFrame, findings: Findings, is_varied: bool
) -> Iterator[Caution]:
    """Where the tuned offer may mislead. `runs` are those of all offers."""
    money = Money(scenario.spec.currency)
    tuned = runs[runs["offer"] == "tuned"]
    if goal.field in _LESS_IS_BETTER and not goal.minimize:
        what = f"This offer makes {goal.field} as large as it can be."
        yield Caution(what, f"For the smallest, give --minimize {goal.field}.")
    elif (profit := tuned["operator_utility"].mean()) < 0 and "operator_utility" not in goal.fields:
        what = f"The operator loses {money(rounded(-profit))} on average."
        yield Caution(what, 'To rule that out, add --require "operator_utility>=0"')
    if not (is_varied or scenario.spec.users.type_error):
        what = "The valuations were taken as exact, so a small error in them may cost much of the profit."
        yield Caution(what, "To allow for errors: --set users.type_error=0.2")
    if findings.example:
        yield from _about_the_payers(scenario, goal, prices, findings)
    yield from _about_the_counting(runs, findings, money)
    if prices["reserved"] and prices["fee"] >= findings.highest_fee > 0:
        # The default is all that the band is worth, and only users or a mechanism of one's own pay more than that.
        is_set = any(regime.has_fee_max for regime in scenario.timeline.played())
        if is_set or (findings.headroom and findings.headroom.highest_fee > prices["fee"]):
            yield Caution("The fee is the highest that operator.fee.max allows. A higher one may earn more.")
    if findings.groups_without_a_gain:
        which = ", ".join(shortened(value or EMPTY, 24) for value in findings.groups_without_a_gain)
        what = f"A price of its own is no better than chance for: {which}."
        yield Caution(f"{what} Any one of these may do as well with the best single price.")
    if _sells_at(findings.highest_cutoff, prices, tuned, findings.groups):
        yield Caution(
            "The cutoff is the highest that the search tries, and plans still sell. A higher one may earn more."
        )
    if cut_off := 1 - tuned["settled"].mean():
        what = f"{cut_off:.1%} of its episodes were cut off before users had settled, and count as they then stood."
        yield Caution(what, "The limit is users.max_rounds.")


def _sells_at(cutoff: float, prices: dict[str, Any], runs: pd.DataFrame, groups: pd.DataFrame | None) -> bool:
    """Whether the offer has this cutoff, for all users or for a group, and some of them buy a plan."""
    if groups is None or "groups" not in prices:
        return prices.get("cutoff") == cutoff and bool(runs["buyers"].any())
    buying = groups["value"][(groups["attribute"] == prices["by"]) & (groups["buyers"] > 0)]
    return any(prices["groups"].get(value, prices).get("cutoff") == cutoff for value in buying)


def _about_the_payers(scenario: Scenario, goal: Goal, prices: dict[str, Any], findings: Findings) -> Iterator[Caution]:
    """Cautions if one user pays most of the takings, if users lose money, or if registration runs at a loss."""
    example = findings.example
    assert example
    money = Money(scenario.spec.currency)
    income = Income.of(example)
    users = last_users(example)
    takings = income.fees + income.plans
    if len(users) > 1 and users["paid"].max() > takings / 2:
        who = "all" if users["paid"].max() == takings else f"{users['paid'].max() / takings:.0%}"
        remedy = "" if scenario.spec.users.radio_limit else "users.max_bandwidth limits what one device can use."
        yield Caution(f"One user pays {who} of the takings, so the profit hangs on that one valuation.", remedy)
    profit = example.episodes["operator_utility"].iloc[-1]
    if example._overpaid > NOTABLE * profit > 0:
        yield Caution(
            f"The profit of {money(rounded(profit))} rests on users who lose money: together they pay "
            f"{money(rounded(example._overpaid))} more in fees than their bandwidth alone is worth to them."
        )
    is_strategic = scenario.spec.users.behavior == "strategic"
    if income.fees < income.reserving and example.episodes["mu0"].iloc[-1] and income.plans and is_strategic:
        loss = money(rounded(income.reserving - income.fees))
        if not goal.is_profit_alone:  # then it may be just what was asked for
            yield Caution(f"The fees fall {loss} short of the cost of reserving, so plans must cover that.")
            return
        why = "It draws users off the shared band"
        if findings.non_buyers_share_band:
            why += ", where the model counts even those who buy nothing, so a real market need not gain by that"
        remedy = (
            f"To rule it out, set a lowest fee: --set operator.fee.min={_fee_for_a_channel(scenario, prices['fee'])}"
        )
        yield Caution(f"Registration runs at a loss of {loss}. {why}.", remedy)


def _fee_for_a_channel(scenario: Scenario, above: float) -> str:
    """The lowest fee that covers the cost of one channel, as text.

    It is "…", for the reader to fill in, unless that fee is allowed and is higher than `above`.
    """
    pricing = scenario.timeline.at(1).pricing
    grid = pricing.grid
    fee = max(ceil(pricing.market.cost(grid.channel_width) / grid.fee_step) * grid.fee_step, grid.fee_min)
    return f"{float(fee):.10g}" if above < fee <= grid.fee_max else "…"


def _about_the_counting(runs: pd.DataFrame, findings: Findings, money: Money) -> Iterator[Caution]:
    """A caution if the offers' figures rest on counting users who buy nothing as sharing the band."""
    selling = runs[runs["buyers"] > 0]
    if not findings.non_buyers_share_band or (selling["buyers"] == selling["mu1"]).all():
        return
    counting = "These figures count users who buy nothing as sharing the band, which a real market may not"
    profits = runs.groupby("offer")["operator_utility"].mean()
    earned = findings.plans_among_buyers
    if earned is None:
        yield Caution(f"{counting};", "with market.sharing: buyers, the best offer may be another.")
    elif is_clearly_more(earned, profits["plans_only"]):
        more = ", which is more than the tuned offer does here" if earned > profits["tuned"] else ""
        yield Caution(
            f"{counting};", f"with market.sharing: buyers, plans only would earn {money(rounded(earned))}{more}."
        )


def if_lower_in_words(goal: Goal, if_lower: pd.DataFrame, profit: float, money: Money) -> str:
    """What the tuned offer earns if all valuations are a fifth lower, and which requirements then fail."""
    lower = if_lower["operator_utility"].mean()
    earns = f"earns {money(rounded(lower))}" if lower >= 0 else f"loses {money(rounded(-lower))}"
    words = f"If all valuations are a fifth lower, it {earns} on average"
    if 0 <= lower < profit:
        words += f", which is {1 - lower / profit:.0%} less"
    misses = sum(bool(each.shortfall(if_lower[each.field].mean())) for each in goal.requirements)
    if misses:
        words += f", and misses {'the requirement' if len(goal.requirements) == 1 else counted(misses, 'requirement')}"
    return f"{words}."
