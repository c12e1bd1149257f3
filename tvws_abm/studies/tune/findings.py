"""The records that the judge makes of the recommended offer. The reports word them, and decide nothing."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from math import inf
from typing import Any, Literal, NamedTuple

import pandas as pd

from tvws_abm.market.deals import ServedShare
from tvws_abm.market.episode import MARKET_WELFARE
from tvws_abm.offers.goal import Goal
from tvws_abm.results.market import StudySetting
from tvws_abm.results.run import RunResult
from tvws_abm.scenario.changes import touches_device_keys
from tvws_abm.scenario.loading import Scenario
from tvws_abm.scenario.report import devices_read
from tvws_abm.scenario.timeline import Regime
from tvws_abm.studies.tune.tally import Service
from tvws_abm.studies.tune.verdicts import Check, Outcome, Verdicts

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

    @property
    def needs_the_list(self) -> bool:
        """Whether a varied key says how to read the list, which a results folder does not keep."""
        return bool(self.scenario._devices) and touches_device_keys({each.key: None for each in self.varied})


class Listed(NamedTuple):
    """One run of the listed market. All but `run` are of its last episode."""

    run: RunResult
    row: pd.Series  # of episodes.csv
    users: pd.DataFrame
    regime: Regime
    fees: float  # `fees` and `plans` are income, and `reserving` and `queries` are costs
    plans: float
    reserving: float
    queries: float
    overpaid: float  # what users paid beyond the value of their bandwidth
    positions: Any  # x and y in km of each user, or None
    free: Any  # the MHz that are free for each user, or None

    @classmethod
    def of(cls, run: RunResult) -> "Listed":
        row = run.episodes.iloc[-1]
        users = run.users[run.users["episode"] == row.episode]
        profit = run.accounts.iloc[-1]
        return cls(
            run,
            row,
            users,
            run._last_regime,
            fees=float(profit.fees),
            plans=float(profit.plans),
            reserving=float(profit.reserving),
            queries=float(profit.queries),
            overpaid=run._overpaid,
            positions=run._positions,
            free=run._free,
        )

    def who_chose(self, choice: str) -> pd.DataFrame:
        return self.users[self.users["choice"] == choice]


class IfLower(NamedTuple):
    """How the offer does if all valuations are a fifth lower."""

    profit: float
    misses: list[Check]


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

    group: str | None  # None for all users who are in no listed group
    fee: float
    cutoff: float | None
    has_plans: bool  # false if the cutoff is only there so that nobody buys


@dataclass(frozen=True, eq=False)
class Findings:
    """The verdicts on all offers, and what else was found out about the recommended one."""

    study: Study
    runs: pd.DataFrame
    verdicts: Verdicts
    service: Service
    listed: Listed | None  # None if the market is too large for `run`
    if_lower: IfLower
    search: Search

    @property
    def best(self) -> Outcome:
        """That of the recommended offer."""
        return self.verdicts.outcomes[self.verdicts.recommended]

    @property
    def standing(self) -> Literal["met", "met anyway", "near miss", "met in the search", "missed"]:
        """How the recommended offer stands with the requirements. If it has "met anyway", they cost nothing."""
        searched = self.search.requirements if self.verdicts.recommended == TUNED else None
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

    def prices(self, name: str) -> list[Price]:
        """An offer's prices for each listed group, and then for all other users if there are any."""
        outcome = self.verdicts.outcomes[name]
        offer = outcome.offer
        singles: dict[str | None, Any] = {None: offer}
        buying: set[str | None] = {None} if outcome.sells_plans else set()
        if offer.price_list:
            by = offer.price_list.by
            singles = dict(zip(offer.price_list.values, offer.by_group(), strict=True))
            if set(self.study.scenario.timeline.played()[-1].devices.labels(by)) - set(singles):
                singles[None] = offer
            buying = set(self.service.buying(by) if name == self.verdicts.recommended else ())
        return [
            Price(group, fee, cutoff, has_plans=group in buying or (cutoff or 0) < self.search.no_plans_cutoff)
            for group, (_, fee, cutoff, *_) in singles.items()
        ]
