"""`what_if`: the changed markets in which the same offers are played again."""

from collections.abc import Collection, Mapping
from fractions import Fraction
from typing import Any, NamedTuple

import pandas as pd

from tvws_abm.errors import InputError, KeyProblem, dotted
from tvws_abm.offers.goal import Goal
from tvws_abm.scenario.changes import flatten
from tvws_abm.scenario.loading import Scenario, value_in, with_changes, with_offer
from tvws_abm.scenario.prices import PostedOffer
from tvws_abm.scenario.values import plain
from tvws_abm.studies.tune.findings import Case, WhatIf, overlap
from tvws_abm.studies.tune.goals import without_prices
from tvws_abm.studies.tune.request import SAME_EVERYWHERE, Request
from tvws_abm.studies.tune.sample import ENGINE_MARKETS, MarketSample
from tvws_abm.studies.tune.verdicts import judged_fields, outcomes_of
from tvws_abm.text.commands import in_flow_style
from tvws_abm.text.words import shown

LOWER = Fraction(4, 5)  # the default is this factor on all valuations, in case they are too hopeful
MOST_WHAT_IFS = 8
_NO_WHAT_IF = (*SAME_EVERYWHERE, "seed", "name", "currency", "users.attributes")


class ChangedMarkets(NamedTuple):
    """A what-if with its markets. They have the seeds of the fresh ones, and so the same draws where they can."""

    what_if: WhatIf
    markets: MarketSample

    def play(self, offers: Mapping[str, PostedOffer], goal: Goal, not_allowed: Collection[str]) -> Case:
        markets = self.markets
        fields = judged_fields(goal)
        distinct = list(dict.fromkeys(offers.values()))
        moves_at_once = any(markets.experiment.own.traits_in(each).moves_at_once for each in markets.kinds_of_market())
        if moves_at_once:
            # The loop gives up on a herd sooner than the engines, which would look like an effect of the change.
            fields.append("settled")
            played = markets.by_the_engines(fields, distinct, range(min(markets.size, ENGINE_MARKETS)))
        else:
            played = markets.figures(fields, distinct)
        figures = {
            field: pd.DataFrame({name: played[distinct.index(offer), :, at] for name, offer in offers.items()})
            for at, field in enumerate(fields)
        }
        grid = markets.experiment.scenario.timeline.at(1).pricing.grid
        band = float(grid.channels * grid.channel_width)
        herding = dict(1 - figures["settled"].mean()) if moves_at_once else {}
        return Case(self.what_if, outcomes_of(offers, figures, goal, not_allowed), band, herding)


def read_what_ifs(given: Any, request: Request, fresh: MarketSample) -> list[ChangedMarkets]:
    """Check the argument `what_if=`, and each market of each case."""
    if given is None:
        return [ChangedMarkets(WhatIf(_name_of_the_default(request), {}), fresh.with_valuations_times(LOWER))]
    if isinstance(given, Mapping):
        given = [given]
    if not isinstance(given, list | tuple) or not all(isinstance(each, Mapping) and each for each in given):
        raise InputError("what_if: must be a list of changes, such as [{'users.demand': 0.7}].")
    if len(given) > MOST_WHAT_IFS:
        raise InputError(f"what_if: {len(given):,} cases pass the limit of {MOST_WHAT_IFS}; give fewer.")
    # These keys play no part beside a posted offer, and must not get a market with less band or worth refused.
    unpriced = without_prices(request.scenario, "operator.opening", "operator.fee")
    cases: dict[str, ChangedMarkets] = {}
    for changes in given:
        case = _changed_markets(changes, unpriced, request, fresh)
        if cases.setdefault(case.what_if.name, case) is not case:
            raise InputError(f"what_if: {shown(case.what_if.name)}: is given twice; keep one.")
    return list(cases.values())


def _name_of_the_default(request: Request) -> str:
    """The change that lowers all valuations. It is a factor if `users.demand` has no single value."""
    spec = request.scenario.spec
    if "users.demand" in request.inputs or any("users.demand" in event.set for event in spec.events or ()):
        return f"users.demand*{float(LOWER):g}"
    return f"users.demand={float(LOWER) * spec.users.demand:.12g}"


def _changed_markets(
    given: Mapping[str, Any], unpriced: Scenario, request: Request, fresh: MarketSample
) -> ChangedMarkets:
    scenario = with_changes(unpriced, given, "what_if")
    changes: dict[str, Any] = {}
    for key, value in flatten(plain(given)).items():
        if any(overlap(key, fixed) for fixed in _NO_WHAT_IF):
            problem = "cannot change in a what-if, which plays the same offers with the same draws"
            raise InputError(f"what_if: {key}: {problem}. Set it instead.")
        if key == "users.file" and value is not None:
            changes[key] = str(value)
        else:
            changes[key] = None if value is None else value_in(scenario, key)
    name = ", ".join(
        f"{key}={value if isinstance(value, str) else in_flow_style(value)}" for key, value in changes.items()
    )
    request.check(scenario)
    # A key that the what-if sets is no longer varied.
    inputs = {key: each for key, each in fresh.inputs.items() if not any(overlap(key, other) for other in changes)}
    markets = fresh.of_another(scenario, inputs)
    try:
        markets.kinds_of_market()
    except InputError as error:
        raise InputError(f"what_if: {shown(name)}: {error}") from None
    return ChangedMarkets(WhatIf(name, changes), markets)


def check_offers(offers: Mapping[str, PostedOffer], fresh: MarketSample, cases: list[ChangedMarkets]) -> None:
    """Refuse an offer that cannot be posted in some market, such as a flat price where all users share the band."""
    samples = {"vary": fresh} | {f"what_if: {shown(case.what_if.name)}": case.markets for case in cases}
    for source, markets in samples.items():
        for scenario in markets.kinds_of_market():
            for name, offer in offers.items():
                try:
                    posted = with_offer(scenario, offer)
                    for regime in posted.timeline.played():
                        regime.check_departures()
                    markets.experiment.own.check_against(posted)
                except KeyProblem as problem:
                    raise InputError(f"{source}: the offer {shown(name)}: {dotted(problem.path)}: {problem}.") from None
                except ValueError as problem:
                    raise InputError(f"{source}: the offer {shown(name)}: {problem}") from None
