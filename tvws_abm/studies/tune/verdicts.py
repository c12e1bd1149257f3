"""What the runs of some named offers say: how each does, how they compare, and which one to recommend."""

from collections.abc import Collection, Mapping
from math import ceil, inf, isnan, nan
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from tvws_abm.offers.goal import Goal, Requirement
from tvws_abm.results.tables import by_run, mean_interval
from tvws_abm.scenario.prices import PostedOffer

CURRENT = "current"  # the name of the scenario's own prices
SERVED = "share served"  # of all users: a column of the runs, under a name that no reporter can have
RESAMPLES = 999  # for the interval of a difference of percentiles
RUNS_BEYOND = 10  # runs needed beyond a percentile. With fewer, resampling gives too narrow an interval
# Fewer markets have no worst twentieth, and may all miss the case in which an offer fails.
FEWEST_MARKETS = 20


def percentile_of(values: Any, percentile: float, axis: int = -1) -> Any:
    """A percentile that is one of the values. One between two runs could show a profit where the lower has a loss."""
    return np.percentile(values, percentile, axis=axis, method="inverted_cdf")


class Spread(NamedTuple):
    """One figure of one offer, in the markets in which it is defined."""

    values: pd.Series
    mean: float
    low: float  # `low` and `high` are the mean's 95% interval
    high: float
    less_is_better: bool = False

    @classmethod
    def of(cls, values: pd.Series, less_is_better: bool = False) -> "Spread":
        values = values.dropna()
        low, high = mean_interval(values.mean(), values.std(), len(values))
        return cls(values, float(values.mean()), float(low), float(high), less_is_better)

    def percentile(self, percentile: float) -> float:
        return float(percentile_of(self.values, percentile)) if len(self.values) else nan

    def tail(self, percentile: float) -> float:
        """That percentile for a report: NaN if the markets are too few to tell."""
        return self.percentile(percentile) if len(self.values) >= FEWEST_MARKETS else nan

    @property
    def in_a_bad_market(self) -> float:
        return self.tail(95 if self.less_is_better else 5)

    @property
    def below_zero(self) -> float:
        """The share of the markets in which it is negative."""
        return float((self.values < 0).mean())


class Check(NamedTuple):
    """Whether an offer meets one requirement."""

    requirement: Requirement
    figure: Spread
    holds: bool
    is_clear: bool  # whether the mean's whole interval is on the same side of the bound
    share_meeting: float  # of the markets, taken one by one

    @classmethod
    def of(cls, requirement: Requirement, values: pd.Series) -> "Check":
        figure = Spread.of(values)
        holds = not requirement.shortfall(figure.mean)
        is_clear = all(bool(requirement.shortfall(end)) != holds for end in (figure.low, figure.high))
        return cls(requirement, figure, holds, is_clear, float((requirement.shortfall(values) == 0).mean()))


class Outcome(NamedTuple):
    """How one offer does."""

    offer: PostedOffer
    goal: Spread  # of the goal's field
    profit: Spread
    welfare: Spread
    served: Spread
    sells_plans: bool
    checks: list[Check]
    is_allowed: bool  # whether the scenario lets the operator post it

    @property
    def misses(self) -> list[Check]:
        return [check for check in self.checks if not check.holds]

    @property
    def standing(self) -> Literal["met", "near miss", "missed"]:
        """How it stands with all requirements. A near miss is one that chance could explain."""
        if not self.misses:
            return "met"
        return "missed" if any(check.is_clear for check in self.misses) else "near miss"

    @property
    def distance(self) -> tuple[int, float]:
        """How far it is from what is required: its standing and, after a clear miss, by what share of the bounds."""
        if self.standing != "missed":
            return int(self.standing == "near miss"), 0
        shortfalls = (each.shortfall(figure.mean) / (abs(each.bound) or 1) for each, figure, *_ in self.misses)
        return 2, float(sum(shortfalls))


class Difference(NamedTuple):
    """By how much one offer's mean or percentile is above another's in the same markets, with its 95% interval."""

    gain: float
    low: float
    high: float
    markets: int  # in which both figures are defined
    is_constant: bool = False  # whether it is the same in each of them

    @classmethod
    def of(cls, ours: pd.Series, theirs: pd.Series, percentile: float | None = None) -> "Difference":
        gains = Spread.of(ours - theirs)
        markets = gains.values.index
        if len(markets) < 2:
            return cls(nan, nan, nan, len(markets))
        if np.ptp(gains.values) <= 1e-9 * abs(gains.mean):
            return cls(gains.mean, gains.mean, gains.mean, len(markets), is_constant=True)
        if percentile is None:
            return cls(gains.mean, gains.low, gains.high, len(markets))

        from scipy.stats import bootstrap  # only here, since it is slow to load

        def gain(first: Any, second: Any, axis: int = -1) -> Any:
            return percentile_of(first, percentile, axis) - percentile_of(second, percentile, axis)

        pair = ours[markets], theirs[markets]
        rng = np.random.default_rng(0)
        resampled = bootstrap(
            pair, gain, paired=True, n_resamples=RESAMPLES, batch=100, method="percentile", random_state=rng
        )
        low, high = resampled.confidence_interval
        return cls(float(gain(*pair)), float(low), float(high), len(markets))

    @property
    def is_zero(self) -> bool:
        return self.is_constant and not self.gain

    @property
    def is_measurable(self) -> bool:
        return self.low > 0 or self.high < 0

    def is_better_for(self, goal: Goal) -> bool:
        return self.high < 0 if goal.minimize else self.low > 0


Verdict = Literal["same offer", "undefined", "equal", "too few", "chance", "better", "worse"]


class Comparison(NamedTuple):
    """How an offer does against a rival. The verdict is by the goal, whether or not they meet the requirements."""

    verdict: Verdict
    goal: Difference
    runs_needed: float  # for a verdict other than "too few"
    profit: Difference
    welfare: Difference
    served: Difference


class Verdicts(NamedTuple):
    """The outcome of each named offer, the one to recommend, and how that compares with each of the others."""

    outcomes: dict[str, Outcome]
    recommended: str
    comparisons: dict[str, Comparison]
    markets: int


def judged_fields(goal: Goal) -> list[str]:
    """The fields of the runs that an `Outcome` rests on."""
    return list(dict.fromkeys([*goal.fields, "operator_utility", "welfare", "buyers", SERVED]))


def outcomes_of(
    offers: Mapping[str, PostedOffer], figures: Mapping[str, pd.DataFrame], goal: Goal, not_allowed: Collection[str]
) -> dict[str, Outcome]:
    """`figures` has a table for each of the `judged_fields`, with a row for each market and a column for each offer."""
    return {
        name: Outcome(
            offer,
            goal=Spread.of(figures[goal.field][name], goal.minimize),
            profit=Spread.of(figures["operator_utility"][name]),
            welfare=Spread.of(figures["welfare"][name]),
            served=Spread.of(figures[SERVED][name]),
            sells_plans=bool(figures["buyers"][name].any()),
            checks=[Check.of(requirement, figures[requirement.field][name]) for requirement in goal.requirements],
            is_allowed=name not in not_allowed,
        )
        for name, offer in offers.items()
    }


def decide(
    offers: Mapping[str, PostedOffer],
    runs: pd.DataFrame,
    goal: Goal,
    not_allowed: Collection[str] = (),
    favorite: str | None = None,
) -> Verdicts:
    """Judge the offers by their rows in `runs`, and recommend the best, or the current prices if those do as well.

    A search's `favorite` counts as the best, unless it clearly misses a requirement that a rival meets, or a rival is
    clearly better.
    """
    figures = {field: by_run(runs, field) for field in judged_fields(goal)}
    outcomes = outcomes_of(offers, figures, goal, not_allowed)
    markets = len(figures[goal.field])
    best = favorite or ranked(outcomes, goal)[0]
    eligible = [
        name for name in outcomes if name != best and _may_replace(outcomes[best], name, outcomes[name], markets)
    ]
    if favorite and eligible:
        verdicts = (compare_two(outcomes[best], name, outcomes[name], goal).verdict for name in eligible)
        if outcomes[best].standing == "missed" or "worse" in verdicts:
            best = max(eligible, key=lambda name: score(outcomes[name], goal))
    if CURRENT in eligible and _do_as_well(outcomes, goal):
        best = CURRENT
    return Verdicts(outcomes, best, _with_each_rival(best, outcomes, goal), markets)


def ranked(outcomes: Mapping[str, Outcome], goal: Goal) -> list[str]:
    """The names, with the best first: by how they stand with the requirements, and then by the goal."""
    return sorted(outcomes, key=lambda name: (outcomes[name].distance, -score(outcomes[name], goal)))


def _do_as_well(outcomes: Mapping[str, Outcome], goal: Goal) -> bool:
    """Whether no offer that could be posted in place of the current prices does measurably better than those."""
    current = outcomes[CURRENT]
    for name, rival in outcomes.items():
        if name != CURRENT and rival.is_allowed and rival.standing != "missed":
            verdict = compare_two(rival, CURRENT, current, goal).verdict
            if verdict == "better" or (verdict == "too few" and score(rival, goal) > score(current, goal)):
                return False
    return True


def _markets_to_prefer(name: str) -> int:
    """How many markets it takes to prefer this rival to the favorite. To change nothing needs less proof."""
    return 0 if name == CURRENT else FEWEST_MARKETS


def _may_replace(first: Outcome, name: str, rival: Outcome, markets: int) -> bool:
    is_as_required = rival.standing == "met" or rival.standing == first.standing == "near miss"
    return is_as_required and rival.is_allowed and markets >= _markets_to_prefer(name) and len(rival.goal.values) > 1


def score(outcome: Outcome, goal: Goal) -> float:
    """How well an offer does by the goal. More is better."""
    value = outcome.goal.mean if goal.percentile is None else outcome.goal.percentile(goal.percentile)
    if isnan(value):
        return -inf
    return -value if goal.minimize else value


def _with_each_rival(name: str, outcomes: Mapping[str, Outcome], goal: Goal) -> dict[str, Comparison]:
    return {
        rival: compare_two(outcomes[name], rival, other, goal) for rival, other in outcomes.items() if rival != name
    }


def compare_two(ours: Outcome, name: str, theirs: Outcome, goal: Goal) -> Comparison:
    gap = Difference.of(ours.goal.values, theirs.goal.values, goal.percentile)
    is_worse = gap.is_measurable and not gap.is_better_for(goal)
    needed = max(_runs_for(goal.percentile), _markets_to_prefer(name) if is_worse else 0)
    verdict: Verdict
    if _are_alike(ours.offer, theirs.offer):
        verdict = "same offer"
    elif gap.markets < 2:
        verdict = "undefined"
    elif gap.is_zero:
        verdict = "equal"
    elif gap.markets < needed:
        verdict = "too few"
    elif not gap.is_measurable:
        verdict = "chance"
    else:
        verdict = "worse" if is_worse else "better"
    return Comparison(
        verdict,
        gap,
        needed,
        profit=Difference.of(ours.profit.values, theirs.profit.values),
        welfare=Difference.of(ours.welfare.values, theirs.welfare.values),
        served=Difference.of(ours.served.values, theirs.served.values),
    )


def _runs_for(percentile: float | None) -> float:
    if percentile is None:
        return 0
    tail = min(percentile, 100 - percentile)
    return ceil(100 * RUNS_BEYOND / tail) if tail else inf


def _are_alike(one: PostedOffer, other: PostedOffer) -> bool:
    """Whether two offers are the same, even if one is written as a price list."""
    singles = {single for offer in (one, other) for single in (offer._replace(price_list=None), *offer.by_group())}
    return one == other or len(singles) == 1
