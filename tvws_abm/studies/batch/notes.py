"""What a batch says about its plan: the opening lines of its report, and warnings of keys that change nothing."""

import logging
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from difflib import get_close_matches
from itertools import groupby, islice
from typing import Any

from tvws_abm.errors import InputError
from tvws_abm.market.episode import MARKET_WELFARE
from tvws_abm.results.market import (
    OWN_UTILITIES,
    StudySetting,
    departures_in_words,
    free_band_in_words,
    market_in_words,
    rules_in_words,
    what_assumes_the_paper,
)
from tvws_abm.scenario.loading import Scenario, traits_of, with_changes
from tvws_abm.scenario.report import defaults_in_words, devices_read
from tvws_abm.scenario.schema import is_param
from tvws_abm.scenario.traits import RANGE, Traits
from tvws_abm.simulation.own.classes import OwnClasses
from tvws_abm.simulation.rules import mix_for

log = logging.getLogger(__name__)

IN_SOME_ROWS = "In some rows: "
_MOST_LISTS = 10  # a report describes no further device list once it has this many lines on them
_MOST_ALIKE = 3  # how many different free bands, or sets of defaults, it describes


class Notes:
    """Gathers what is to be said of a batch's combinations, as each is checked."""

    def __init__(
        self,
        scenario: Scenario,
        own: OwnClasses,
        keys: list[str],
        values: list[tuple[Any, ...]],
        on_the_design: Sequence[str],
    ) -> None:
        """`values` has a row for each combination, with a value for each of the varied `keys`."""
        self._scenario = scenario
        self._own = own
        self._keys = keys
        self._on_the_design = on_the_design
        self._on_the_lists: dict[str, None] = {}  # what was read of each device list, in the order met
        # For each of these sentences or clauses, the number of combinations that it is true of.
        self._departures = Counter[str]()
        self._on_defaults = Counter[str]()
        self._on_free_bands = Counter[str]()
        self._on_pricing = Counter[str]()
        self._combinations = len(values)
        self._idle_keys = dict.fromkeys(keys, "")  # varied keys that have had no effect so far, with the reason
        # Up to two different values of each varied key, so that `_why_idle` has another to compare with.
        columns = zip(keys, zip(*values, strict=True), strict=True)
        self._two_values = {key: [value for value, _ in islice(groupby(column), 2)] for key, column in columns}

    def take(self, changes: dict[str, Any], scenario: Scenario, traits: Traits) -> None:
        """Note one combination's idle keys, its device list, and how its market differs from the paper's."""
        # A key stays idle only as long as it has changed nothing in any combination.
        reasons = {key: self._why_idle(key, changes, scenario) for key in self._idle_keys}
        self._idle_keys = {key: reason for key, reason in reasons.items() if reason}
        if len(self._on_the_lists) < _MOST_LISTS:
            self._on_the_lists |= dict.fromkeys(devices_read(scenario._devices))
        policy, _, mechanism = self._own.code()
        self._departures.update(departures_in_words(scenario, mechanism))
        self._on_free_bands.update(free_band_in_words(scenario.timeline.at(1)))
        uses_the_policy = not (policy or scenario._written.use.is_advice)
        self._on_defaults[defaults_in_words(scenario.spec, scenario._assumed, uses_the_policy)] += 1
        self._on_pricing.update(what_assumes_the_paper(scenario, traits, bool(policy)))

    def _why_idle(self, key: str, changes: dict[str, Any], scenario: Scenario) -> str | None:
        """Why a varied key changes nothing in this combination, if that is so."""
        if key.partition(".")[0] == "params":
            return None if self._own.has_code() else "it needs a class or a reporter of your own"
        if need := _unmet_needs(scenario, self._own).get(key):
            return f"it needs {need}"
        other = next((value for value in self._two_values[key] if value != changes[key]), changes[key])
        with suppress(InputError):
            if other != changes[key] and with_changes(self._scenario, changes | {key: other}, "sweep") == scenario:
                return "its values all give the same scenario"
        return None

    def warn_of_idle_keys(self) -> None:
        """Warn of varied keys that change nothing, and of params that look misspelled."""
        for key, reason in self._idle_keys.items():
            log.warning("%s changes nothing here, since %s.", key, reason)
        known = self._scenario.spec.params or {}
        for name in (key.removeprefix("params.") for key in self._keys if is_param(key)):
            if name not in known and (meant := get_close_matches(name, known, n=1, cutoff=0.75)):
                log.warning("params.%s is new to this scenario. Did you mean params.%s?", name, meant[0])

    def _where_true(self, sentences: Counter[str]) -> list[str]:
        """These sentences, each marked if it is not true of every combination."""
        return [
            sentence if count == self._combinations else f"{IN_SOME_ROWS}{sentence}"
            for sentence, count in sentences.items()
        ]

    def setting(self, on_neighbors: list[str], with_pricing: bool) -> StudySetting:
        """The title and the opening lines of the report. What differs between its rows is left to those."""
        policy, user, mechanism = self._own.code()
        lines = [*self._on_the_design, *self._on_the_lists, *self._where_true(self._on_defaults)[:_MOST_ALIKE]]
        is_rule_varied = {"users", "users.rule", "users.noise", "users.min_gain"} & set(self._keys)
        if (user or not is_rule_varied) and (rules := rules_in_words(self._scenario, user)):
            lines.append(rules)
        lines += market_in_words([clause for clause, count in self._departures.items() if count == self._combinations])
        lines += on_neighbors
        lines += self._where_true(self._on_free_bands)[:_MOST_ALIKE]
        if with_pricing:
            lines += self._where_true(self._on_pricing)
        if any(rule.has_own_utility for rule in self._own.users):
            remedy = f"For the welfare without them, use a new --out, and no reporter named {MARKET_WELFARE}."
            if self._own.adds_market_welfare:
                remedy = f"{MARKET_WELFARE} leaves them out: it is the value of the bandwidth less its cost."
            lines.append(f"{OWN_UTILITIES} {remedy}")
        if self._own.policy is not None:
            lines.append(f"Policy: {policy}.")
            if not self._own.policy.informed:
                lines[-1] += " It is not told the users' types, since its class does not set informed = True."
        title = self._scenario.name
        if classes := [name for name in (*(user or ()), mechanism, policy) if name]:
            title += f" with {', '.join(classes)}"
        return StudySetting(title, lines, self._scenario.spec.currency)


def _unmet_needs(scenario: Scenario, own: OwnClasses) -> dict[str, str]:
    """The keys that have no effect in this scenario, each with what it would need to have one."""
    spec = scenario.spec
    rules = mix_for(scenario, own.users)
    strategic = spec.users.behavior == "strategic"
    incomplete = spec.information == "incomplete"
    take_turns = strategic and incomplete and not all(regime.activity for regime in scenario.timeline.regimes)
    needs = {  # for each key: whether its need is met, and that need in words
        "users.area": (own.sees_the_model() or RANGE in traits_of(scenario).departures, "market.range"),
        "users.noise": (any(rule.own or rule.name == "logit" for rule in rules), "the rule logit"),
        "users.register_share": (not strategic, "`behavior: fixed`"),
        "users.order": (take_turns, "strategic users, incomplete information and no users.activity"),
        "users.start": (strategic and incomplete, "strategic users and incomplete information"),
        "operator.contract": (incomplete, "incomplete information"),
        "operator.prior": (own.policy is not None or spec.operator.policy == "learn", "`policy: learn`"),
    }
    return {key: need for key, (met, need) in needs.items() if not met}
