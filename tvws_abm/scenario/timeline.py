"""The regimes that a scenario's events lead through, all checked before anything runs."""

import logging
from bisect import bisect_right
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path
from typing import Any

from tvws_abm.scenario import limits
from tvws_abm.scenario.changes import flatten, rereads, revised, value_of
from tvws_abm.scenario.regime import Regime, TypeList, build_regime, checked_prices
from tvws_abm.scenario.schema import KeyProblem, Spec
from tvws_abm.theory.market import Prices

log = logging.getLogger(__name__)

_POPULATION = {"users.types", "users.counts", "users.total", "users.shares", "users.file"}
_CHANGEABLE = (
    "market",
    *sorted(_POPULATION),
    "users.columns",
    "users.valuation",
    "users.register_share",
    "users.order",
    "users.max_bandwidth",
    "operator.prices",
    "operator.fee",
    "operator.contract",
    "operator.forecast",
    "operator.ties",
    "turnover",
)


@dataclass(frozen=True)
class Timeline:
    regimes: tuple[Regime, ...]  # the first is the scenario before any event
    episodes: int
    opening: Prices | None
    prior: dict[Fraction, float]  # weight by type

    def at(self, episode: int) -> Regime:
        return self.regimes[bisect_right(self.regimes, episode, key=lambda regime: regime.episode) - 1]

    def peak_users(self) -> int:
        """The largest N to expect, with turnover at its mean."""
        size = peak = float(self.at(1).total)
        for episode in range(2, self.episodes + 1):
            regime = self.at(episode)
            if regime.populated == episode:
                size = regime.total
            elif regime.turnover:
                size = size * (1 - regime.turnover.leave) + regime.turnover.arrive
            peak = max(peak, size)
        return round(peak)


def build_timeline(spec: Spec, folder: Path) -> tuple[Spec, Timeline]:
    """The timeline, and the scenario with its events' values checked and their files read."""
    first = build_regime(spec, 1, 1)
    if not first.total:
        raise KeyProblem("users.counts" if spec.users.total is None else "users.total", "must give at least one user")
    operator, types = spec.operator, TypeList(spec)
    if operator.policy == "learn" and spec.information == "complete":
        problem = "learn contradicts `information: complete`, where the operator sees every type; change one"
        raise KeyProblem("operator.policy", problem)
    for key, default in (("rule", "best_response"), ("min_gain", 0)):
        if spec.users.behavior == "fixed" and getattr(spec.users, key) != default:
            raise KeyProblem(f"users.{key}", "contradicts `behavior: fixed`, whose users compare nothing; change one")
    known = set(types.values)
    for at, (_, theta, _) in enumerate(spec.users.names or ()):
        if theta not in known:
            raise KeyProblem(("users", "names", at), f"has the type {theta}, which is not in users.types")
    opening = operator.opening and checked_prices(
        first.pricing, operator.opening.reserved, operator.opening.fee, "operator.opening.reserved"
    )
    weights = types.sort("operator.prior", operator.prior) if operator.prior else (1,) * len(types.values)
    spec, later = _follow_events(spec, first, folder)
    prior = dict(zip(first.pricing.market.types, weights, strict=True))
    return spec, Timeline((first, *later), spec.episodes, opening or None, prior)


def _follow_events(spec: Spec, first: Regime, folder: Path) -> tuple[Spec, list[Regime]]:
    if not spec.events:
        return spec, []
    events, regimes, copied = list(spec.events), [first], 0
    current = spec.model_copy(update={"events": None, "users": spec.users.model_copy(update={"names": None})})
    for at in sorted(range(len(events)), key=lambda at: events[at].episode):
        event = events[at]
        try:
            current, changes = _apply(current, event.set, folder)
            if current.users._source and rereads(flatten(event.set)):
                log.warning("For episode %d: %s", event.episode, current.users._source.summary)
            populated = event.episode if _POPULATION & changes.keys() else regimes[-1].populated
            regimes.append(
                build_regime(current, event.episode, populated, any("operator.prices" in key for key in changes))
            )
        except KeyProblem as problem:
            raise KeyProblem(("events", at, "set", *problem.path), str(problem)) from None
        events[at] = event.model_copy(update={"set": changes})
        copied += len(regimes[-1].pricing.market.types)
        if copied > limits.TYPE_EVENTS:
            raise KeyProblem("events", f"types × events passes the limit of {limits.TYPE_EVENTS:,}; use fewer events")
    return spec.model_copy(update={"events": events}), regimes[1:]


def _apply(spec: Spec, written: dict[str, Any], folder: Path) -> tuple[Spec, dict[str, Any]]:
    changes = flatten(written)
    for key in changes:
        if not any(key == allowed or key.startswith(f"{allowed}.") for allowed in _CHANGEABLE):
            raise KeyProblem(key, f"cannot change during a run. An event may set {', '.join(_CHANGEABLE)}")
    reads = rereads(changes) and changes.get("users.file", "") is not None
    if changes.get("users.counts") or reads:
        changes.setdefault("users.total", None)  # or an earlier total would rescale the new counts
    spec = revised(spec, changes, folder)
    keys = list(changes)
    if reads:
        keys = [key for key in keys if not rereads({key: None})] + ["users.types", "users.counts"]
    return spec, {key: None if changes.get(key, "") is None else value_of(spec, key) for key in keys}
