"""The records that the judge makes. The reports word them, and decide nothing."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import permutations
from math import inf
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from tvws_abm.market.deals import ServedShare
from tvws_abm.market.episode import MARKET_WELFARE, has_herded
from tvws_abm.offers.goal import Goal
from tvws_abm.results.market import StudySetting
from tvws_abm.results.run import RunResult
from tvws_abm.scenario.loading import Scenario
from tvws_abm.scenario.report import devices_read
from tvws_abm.studies.tune.tally import Groups, Service
from tvws_abm.studies.tune.verdicts import CURRENT, Difference, Outcome, Verdicts, compare_two, ranked, score

TUNED = "tuned"  # the name of the search's best offer
# With any of these keys varied, or a key inside or around one, the valuations differ from market to market.
_VALUATION_KEYS = ("demand", "type_error", "types", "type_of", "valuation", "file", "sheet", "columns.type")


def overlap(key: str, other: str) -> bool:
    """Whether two dotted keys are equal, or one is a section that holds the other."""
    return key == other or key.startswith(f"{other}.") or other.startswith(f"{key}.")


class Varied(NamedTuple):
    """A key that differs from market to market."""

    key: str
    words: str  # the key with its range or choices
    flag: str  # what --vary takes for it


class Doubt(NamedTuple):
    """What is in doubt about the valuations."""

    type_error: float  # 0 if that is itself varied
    varied: list[str]  # the varied keys that change them

    @property
    def is_none(self) -> bool:
        return not (self.type_error or self.varied)


class Study(NamedTuple):
    """What was asked, and of which markets."""

    scenario: Scenario
    goal: Goal
    setting: StudySetting
    code: dict[str, Any]  # the names of the caller's classes and reporters, as a manifest has them
    varied: Sequence[Varied]
    shares: Mapping[str, ServedShare]  # by the names of their fields
    counts_non_buyers: bool  # as sharing the band, in a market that could have `sharing: buyers` instead
    groups: Groups = Groups()  # of the report
    by: str | None = None  # the attribute that was asked for, for the prices in `tune` and for the groups in `compare`
    for_other_support: Sequence[str] = ()  # the offers that `tune` has found under other public support

    def varies(self, key: str) -> bool:
        return any(overlap(key, each.key) for each in self.varied)

    @property
    def doubt(self) -> Doubt:
        keys = [key for key, _, _ in self.varied if any(overlap(key, f"users.{name}") for name in _VALUATION_KEYS)]
        is_varied = any(overlap(key, "users.type_error") for key in keys)
        return Doubt(0 if is_varied else self.scenario.spec.users.type_error or 0, keys)

    @property
    def assumed(self) -> Mapping[str, Any]:
        """The values of the keys that were not stated."""
        return self.scenario._assumed

    @property
    def device_list(self) -> tuple[str, list[str]]:
        """The list's file as it was written, and the lines on how it was read. Without a list there are none."""
        return str(self.scenario._written.keys.users.file), devices_read(self.scenario._devices)

    @property
    def kinds(self) -> Mapping[str, float]:
        """The valuation of each kind of site, if the list got them so."""
        type_of = self.scenario._written.keys.users.type_of
        return type_of if isinstance(type_of, Mapping) else {}


class Listed(NamedTuple):
    """One run of the listed market. All but `run` are of its last episode."""

    run: RunResult
    row: pd.Series  # of episodes.csv
    users: pd.DataFrame
    books: pd.Series  # its row of accounts.csv
    overpaid: float  # what users paid beyond the value of their bandwidth
    positions: Any  # x and y in km of each user, or None
    free: Any  # the MHz that are free for each user, or None

    @classmethod
    def of(cls, run: RunResult) -> "Listed":
        row = run.episodes.iloc[-1]
        users = run.users[run.users["episode"] == row.episode]
        return cls(run, row, users, run.accounts.iloc[-1], run._overpaid, run._positions, run._free)

    @property
    def is_a_herd(self) -> bool:
        return has_herded(self.row)


class WhatIf(NamedTuple):
    """A change to the market."""

    name: str  # as in what_if.csv
    changes: Mapping[str, Any]  # checked values by dotted keys. The default, with valuations a fifth lower, has none


class Case(NamedTuple):
    """How the offers do in a changed market."""

    what_if: WhatIf
    outcomes: dict[str, Outcome]
    band: float  # the most MHz that can be reserved there, as episode 1 opens
    herding: Mapping[str, float]  # for each offer, the share of episodes that never settle, if users move at once


class Upset(NamedTuple):
    """What a `Case` does to the advice."""

    overtaken: list[tuple[str, str]]  # pairs of offers that change places: the one that was ahead, and the other
    meeting: list[str]  # the offers that then meet the requirements, if the recommended one does not
    beaten_by: list[str]  # the offers that overtake it and stand no worse with the requirements, the best first
    turns_to_a_loss: bool
    turns_to_a_miss: bool = False  # whether it then clearly misses a requirement, and did not before
    changes_nothing: bool = False  # for any offer, in any market


class Loss(NamedTuple):
    """A group whose surplus is measurably lower than under the offer that is the baseline."""

    group: int  # its row in `Service.by_group`
    surplus: Difference


class Headroom(NamedTuple):
    """How far the fee can rise in the listed market. Profits are means over the episodes."""

    own_fee: float  # the offer's fee
    profit: float  # the profit at `own_fee`
    highest_fee: float  # every fee up to this one earns no less
    next_fee: float | None = None  # the first fee that earns less, or None if no fee that was tried does
    next_profit: float = 0  # the profit at `next_fee`


# How the search's own markets judge the requirements: the best offer without them meets them, another does, or none.
Binding = Literal["met anyway", "met", "missed"]


class Search(NamedTuple):
    """What is known only if the offers came from a search. The defaults stand for none."""

    requirements: Binding | None = None
    highest_fee: float = inf  # that it could try
    no_plans_cutoff: float = inf  # the highest cutoff that it could try, which stands for selling no plans
    plans_among_buyers: float | None = None  # what plans alone would earn with `sharing: buyers`
    # The rest is of the tuned offer, and only if that is recommended.
    headroom: Headroom | None = None  # if the goal is profit alone, and a higher fee could be posted
    failing_fee: float | None = None  # the lowest fee above its own in fees.csv at which a requirement fails
    groups_without_a_gain: Sequence[str] = ()  # those whose own price may be no better than the single one


class Price(NamedTuple):
    """What one group pays under an offer."""

    fee: float
    cutoff: float | None
    plan_price: float | None
    has_plans: bool  # false if the cutoff is only there so that nobody buys


@dataclass(frozen=True, eq=False)
class Findings:
    """The verdicts on all offers, what each does for whom, and what else was found out about the recommended one."""

    study: Study
    runs: pd.DataFrame  # runs.csv
    counted: pd.DataFrame  # the same rows as they are judged, in which users who herd are sold nothing
    verdicts: Verdicts
    services: dict[str, Service]
    listed: dict[str, Listed]  # for the offers that need one, unless the market is too large for `run`
    cases: list[Case]
    searched: Search | None  # None if the offers were given

    @property
    def search(self) -> Search:
        return self.searched or Search()

    @property
    def best(self) -> Outcome:
        """That of the recommended offer."""
        return self.verdicts.outcomes[self.verdicts.recommended]

    @property
    def is_tuned(self) -> bool:
        """Whether the recommended offer is the best of a search."""
        return self.searched is not None and self.verdicts.recommended == TUNED

    @property
    def standing(self) -> Literal["met", "met anyway", "near miss", "met in the search", "missed"]:
        """How the recommended offer stands with the requirements. If it has "met anyway", they cost nothing."""
        searched = self.search.requirements if self.is_tuned else None
        if self.best.standing == "met" and searched == "met anyway":
            return "met anyway"
        if self.best.standing == "missed" and searched in ("met", "met anyway"):
            return "met in the search"
        return self.best.standing

    @property
    def reporters(self) -> list[str]:
        """The columns of runs.csv after an episode's own fields: the caller's reporters, and built-in ones."""
        added = [MARKET_WELFARE] if MARKET_WELFARE in self.runs else []
        return list(dict.fromkeys([*(self.study.code["reporters"] or ()), *added, *self.study.shares]))

    @cached_property
    def shown(self) -> list[str]:
        """The offers that the reports show, with any current prices first.

        Of a search's, they leave out the paper's in a real market, and the most profitable if it is the recommended.
        """
        outcomes = self.verdicts.outcomes
        left_out = set()
        if self.searched and self.study.scenario.spec.assume == "real":
            left_out.add("paper")
        if self.searched and outcomes.get("unconstrained", self.best).offer == self.best.offer:
            left_out.add("unconstrained")
        names = (name for name in outcomes if name not in left_out or name == self.verdicts.recommended)
        return sorted(names, key=lambda name: name != CURRENT)

    @cached_property
    def rivals(self) -> list[str]:
        """The offers that the decision is held against: the current prices, a search's best, and the next best."""
        comparisons = self.verdicts.comparisons
        others = {name: self.verdicts.outcomes[name] for name in self.shown if name in comparisons}
        named = [name for name in others if name == CURRENT or (self.searched and name in (TUNED, "one_price"))]
        if self.searched:  # a search often comes upon one offer under several names
            others = {name: each for name, each in others.items() if comparisons[name].verdict != "same offer"}
        return list(dict.fromkeys([*named, *ranked(others, self.study.goal)[:1]]))

    @property
    def baseline(self) -> str | None:
        """What groups gain and lose against: the current prices, a search's most profitable offer, or the first."""
        if self.searched:
            return next((name for name in (CURRENT, "unconstrained") if name in self.shown), None)
        return self.shown[0]

    @cached_property
    def losses(self) -> dict[str, list[Loss]]:
        """For each offer that is proposed, the groups that are worse off than under the baseline, the worst first."""
        if self.baseline is None:
            return {}
        before = self.services[self.baseline].surplus
        losses = {}
        for name in self.shown:
            is_proposed = not self.searched or name in (TUNED, self.verdicts.recommended)
            if is_proposed and name != self.baseline:
                groups = range(self.study.groups.size or 1)  # without groups, all users are one
                changes = (Loss(at, Difference.of(self.services[name].surplus[at], before[at])) for at in groups)
                losses[name] = sorted(
                    (each for each in changes if each.surplus.high < 0), key=lambda each: each.surplus
                )
        return losses

    @cached_property
    def gains(self) -> dict[str, Difference]:
        """How much more profit each other offer makes than the current prices, if there are any."""
        outcomes = self.verdicts.outcomes
        others = [name for name in self.shown if name != CURRENT] if CURRENT in outcomes else []
        return {name: Difference.of(outcomes[name].profit.values, outcomes[CURRENT].profit.values) for name in others}

    def without_support(self, name: str) -> float:
        """An offer's mean profit if no support were paid. That would change no user's choice."""
        return self.verdicts.outcomes[name].profit.mean - self.services[name].books["support"]

    @cached_property
    def upsets(self) -> list[Upset]:
        """One for each of the `cases`."""
        return list(map(self._upset, self.cases))

    def _upset(self, case: Case) -> Upset:
        goal = self.study.goal
        recommended = self.verdicts.recommended
        before = self.verdicts.outcomes
        after = case.outcomes
        ours = after[recommended]
        overtaken = []
        names = [name for name in dict.fromkeys([recommended, *self.shown]) if before[name].is_allowed]
        for ahead, other in permutations(names, 2):
            was_ahead = score(before[ahead], goal) > score(before[other], goal)
            if ahead == recommended:  # it may have been ahead only by the requirements, on which the other caught up
                caught_up = before[other].distance > self.best.distance and after[other].distance <= ours.distance
                was_ahead = caught_up or self.verdicts.comparisons[other].verdict != "worse"
            is_behind = other != recommended and score(after[ahead], goal) < score(after[other], goal)
            if was_ahead and is_behind and compare_two(after[other], ahead, after[ahead], goal).verdict == "better":
                overtaken.append((ahead, other))
        overtaken.sort(key=lambda pair: (pair[0] != recommended, -score(after[pair[1]], goal)))
        meeting = [name for name in names if ours.misses and not after[name].misses]
        overtaking = (other for ahead, other in overtaken if ahead == recommended)
        return Upset(
            overtaken,
            meeting,
            beaten_by=[other for other in overtaking if after[other].distance <= ours.distance],
            turns_to_a_loss=ours.profit.mean < 0 <= self.best.profit.mean,
            turns_to_a_miss=ours.standing == "missed" and self.best.standing != "missed",
            changes_nothing=all(_is_unchanged(before[name], after[name]) for name in self.shown),
        )

    def priced_groups(self, names: Sequence[str]) -> list[tuple[str | None, str | None]]:
        """The groups whose prices may differ under these offers, as attribute and value. None stands for all others."""
        listed: dict[str, dict[str | None, None]] = {}
        for name in names:
            if price_list := self.verdicts.outcomes[name].offer.price_list:
                listed.setdefault(price_list.by, {}).update(dict.fromkeys(price_list.values))
        groups: list[tuple[str | None, str | None]] = []
        for by, values in listed.items():
            others = set(self.study.scenario.timeline.played()[-1].devices.labels(by)) - set(values)
            groups += [(by, value) for value in (*values, *([None] if others else []))]
        return groups or [(None, None)]

    def price(self, name: str, by: str | None, value: str | None) -> Price | None:
        """What one of the `priced_groups` pays under an offer, or None if its prices go by another attribute."""
        outcome = self.verdicts.outcomes[name]
        single = offer = outcome.offer
        buys = outcome.sells_plans
        if offer.price_list:
            if offer.price_list.by != by:
                return None
            singles: dict[str | None, Any] = dict(zip(offer.price_list.values, offer.by_group(), strict=True))
            single = singles.get(value, offer)
            buys = value in self.services[name].buying(offer.price_list.by)
        has_plans = buys or (single.cutoff or 0) < self.search.no_plans_cutoff
        return Price(single.fee, single.cutoff, single.plan_price, has_plans)

    def prices(self, name: str) -> list[Price]:
        """An offer's prices for each of its own `priced_groups`."""
        return list(filter(None, (self.price(name, *group) for group in self.priced_groups([name]))))


def _is_unchanged(before: Outcome, after: Outcome) -> bool:
    """Whether a what-if gives the same figures. It may have been played in only the first markets."""
    pairs = ((before.profit, after.profit), (before.welfare, after.welfare), (before.served, after.served))
    return all(len(new.values) and np.allclose(old.values.iloc[: len(new.values)], new.values) for old, new in pairs)
