"""Reads the goal and the requirements of `tune`, and scores offers by them."""

import re
import warnings
from collections.abc import Iterable
from functools import partial
from math import sqrt
from typing import Any

import numpy as np

from tvws_abm import limits
from tvws_abm.errors import InputError
from tvws_abm.files import numerals
from tvws_abm.results.goal import Goal, Requirement
from tvws_abm.scenario.values import argument
from tvws_abm.simulation.episodes.episode import EpisodeRow
from tvws_abm.simulation.offers.search import rounded_for_ties
from tvws_abm.text.words import shown
from tvws_abm.theory.exact import Floats

DEFAULT_RUNS = 500
_FIELDS = [
    name for name, kind in EpisodeRow.__annotations__.items() if kind in (int, float, bool) and name != "episode"
]
_REQUIREMENT = re.compile(r"\s*(?P<field>\w+)\s*(?P<sign>>=|<=|≥|≤)(?P<bound>.*)", re.DOTALL)


def read_goal(maximize: Any, minimize: Any, percentile: Any, require: Any, reporters: Iterable[str]) -> Goal:
    """Check these arguments of `tune`, and build the `Goal` that they describe."""
    fields = [*_FIELDS, *reporters]
    if maximize is not None and minimize is not None:
        raise InputError("minimize: contradicts maximize; keep one. A limit on the other field goes into require.")
    if minimize is None:
        field = _field("maximize", "operator_utility" if maximize is None else maximize, fields)
    else:
        field = _field("minimize", minimize, fields)
    if percentile is not None:
        percentile = argument("percentile", percentile, partial(numerals.real, most=100))
        if 0 < percentile < 1:
            raise InputError(f"percentile: is from 0 to 100, not a share such as {percentile:g}; for 5%, give 5.")
    if require is None:
        require = []
    if isinstance(require, str) or not isinstance(require, Iterable):
        require = [require]
    requirements = tuple(dict.fromkeys(_requirement(text, fields) for text in require))
    return Goal(field, percentile, minimize is not None, requirements)


def _field(name: str, field: Any, fields: list[str]) -> str:
    """Return `field` if it is one of `fields`. Otherwise raise an error that names the argument `name`."""
    if not isinstance(field, str) or field not in fields:
        wanted = f"a reporter that is given too (reporters= or --reporter), or one of {', '.join(fields)}"
        raise InputError(f"{name}: must be {wanted}; not {shown(field)}. The profit is operator_utility.")
    return field


def _requirement(text: Any, fields: list[str]) -> Requirement:
    parts = _REQUIREMENT.fullmatch(text) if isinstance(text, str) else None
    if not parts:
        raise InputError(
            f'require: must be FIELD>=X or FIELD<=X, such as "operator_utility>=0", not {shown(text)}. '
            "In a shell, put it in quotes."
        )
    field = _field("require", parts["field"], fields)
    is_percentage = parts["bound"].rstrip().endswith("%")
    if is_percentage and field in _FIELDS and EpisodeRow.__annotations__[field] is not bool:
        remedy = "Give the amount itself, or require a reporter that gives the share"
        raise InputError(
            f"require: {field}: is not a share, so it cannot be {shown(parts['bound'].strip())}. {remedy}."
        )
    read = numerals.part if is_percentage else partial(numerals.real, least=-limits.LARGEST_NUMBER)
    return Requirement(field, parts["sign"] in (">=", "≥"), argument(f"require: {field}", parts["bound"], read))


def searched_percentile(percentile: float, markets: int) -> float:
    """The percentile that a search in this many markets maximizes, in place of the one that was asked for.

    It is three standard errors lower, but at least half of `percentile`. Without that margin, a search for the 5th
    percentile would pick an offer that fails in just under 5% of its own markets, and in over 5% of all markets.
    """
    return max(percentile - 3 * sqrt(percentile * (100 - percentile) / markets), percentile / 2)


class GoalScores:
    """Scores offers by a goal, as the `Scores` function of a `Search`.

    It is called with an array of offers × markets × the goal's `fields`, in which NaN marks an undefined figure.
    An offer that meets the requirements beats any that does not, whatever it earns.
    """

    def __init__(self, goal: Goal, final_markets: int) -> None:
        self._goal = goal
        self._final_markets = final_markets
        # Each requirement's shortfall is divided by its scale, so that they can be added.
        self._scales: list[float] = []

    def __call__(self, figures: Floats) -> list[Floats]:
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # a mean of nothing is NaN
            return [*self._requirement_scores(figures[:, :, 1:]), *self._goal_scores(figures[:, :, 0])]

    def _goal_scores(self, values: Floats) -> list[Floats]:
        """Each offer's percentile, if the goal has one, and then its mean, which breaks ties. Higher is better."""
        percentile = self._goal.percentile
        if self._goal.minimize:
            values = -values
            percentile = None if percentile is None else 100 - percentile
        scores = [np.nanmean(values, axis=1)]
        if percentile is not None:
            percentile_of = np.nanpercentile if np.isnan(values).any() else np.percentile  # the first is far slower
            scores.insert(0, percentile_of(values, searched_percentile(percentile, self._final_markets), axis=1))
        return [rounded_for_ties(score, values) for score in scores]

    def _requirement_scores(self, figures: Floats) -> list[Floats]:
        """Two scores, or none without requirements: minus each offer's total shortfall, without a margin and with one.

        The margin is two standard errors of the gap between the search's mean and that in `DEFAULT_RUNS` fresh markets.
        """
        means = np.nanmean(figures, axis=1)
        margins = 2 * np.nanstd(figures, axis=1) * sqrt(1 / self._final_markets + 1 / DEFAULT_RUNS)
        if not self._scales:  # the scales come from the first call, whose offers span all prices
            self._scales = [spread if spread > 0 else 1 for spread in np.nanstd(means, axis=0).tolist()]
        plain = np.zeros(len(figures))
        with_margin = np.zeros(len(figures))
        for index, requirement in enumerate(self._goal.requirements):
            plain -= requirement.shortfall(means[:, index]) / self._scales[index]
            with_margin -= requirement.shortfall(means[:, index], margins[:, index]) / self._scales[index]
        return [plain.round(9), with_margin.round(9)] if self._goal.requirements else []
