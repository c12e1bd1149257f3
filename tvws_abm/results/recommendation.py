"""The tuned offer in plain words: what to post, where the money comes from, and who is served."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal, NamedTuple

import pandas as pd

from tvws_abm.results.run import RunResult
from tvws_abm.results.served import EMPTY, who_is_served
from tvws_abm.results.words import rounded, span
from tvws_abm.scenario.loading import Scenario
from tvws_abm.text.layout import Report
from tvws_abm.text.words import counted
from tvws_abm.theory.exact import exact


class Headroom(NamedTuple):
    """How far the fee can rise in the listed market. Profits are means over the episodes."""

    own_fee: float  # the offer's fee
    profit: float  # the profit at `own_fee`
    highest_fee: float  # every fee up to this one earns no less
    next_fee: float | None = None  # the first fee that earns less, or None if no fee that was tried does
    next_profit: float = 0  # the profit at `next_fee`


# How the search's own markets judge the requirements: the best offer without them meets them, another does, or none.
Binding = Literal["met anyway", "met", "missed"]


class Findings(NamedTuple):
    """What `tune` has found out about its offer, apart from its runs."""

    example: RunResult | None  # a run of the listed market at that offer, or None if it is too large for `run`
    headroom: Headroom | None  # only if the goal is profit alone, and a higher fee could be posted
    highest_fee: float  # the highest fee that the search could try
    highest_cutoff: float  # the highest cutoff that the search could try
    non_buyers_share_band: bool  # whether they do so in a market that could have `sharing: buyers` instead
    plans_among_buyers: float | None  # what plans alone would earn with `sharing: buyers`, if that was worked out
    requirements: Binding | None = None
    groups: pd.DataFrame | None = None  # groups.csv
    sites: pd.DataFrame | None = None  # sites.csv
    sites_served: pd.DataFrame | None = None  # their number, by fresh market and offer
    groups_without_a_gain: Sequence[str] = ()  # those whose own price may be no better than the single one
    other_fees: dict[float, dict[str, Any]] | None = None  # the tuned offer's prices at each other fee of fees.csv
    paid: float | None = None  # what all users together pay in an episode, on average
    if_lower: pd.DataFrame | None = None  # the profit and the required fields by market, at valuations a fifth lower
    shares: Mapping[str, tuple[str | None, str]] | None = None  # the attribute and the value behind each `served` field
    vary_flags: Sequence[str] = ()  # what --vary takes for each varied key


class Income(NamedTuple):
    """The parts of the profit in a run's last episode: `fees` and `plans` are income, and the other two are costs."""

    fees: float
    plans: float
    reserving: float
    queries: float

    @classmethod
    def of(cls, example: RunResult) -> "Income":
        users = last_users(example)
        market = example.scenario.timeline.at(len(example.episodes)).pricing.market
        return cls(
            fees=users["paid"][users["choice"] == "registered"].sum(),
            plans=users["paid"][users["choice"] == "plan"].sum(),
            reserving=float(market.cost(exact(example.episodes["reserved"].iloc[-1]))),
            queries=float(market.query_cost) * users["queries"].sum(),
        )


def last_users(example: RunResult) -> pd.DataFrame:
    return example.users[example.users["episode"] == len(example.episodes)]


def by_group(prices: dict[str, Any]) -> dict[str, tuple[float, float | None]]:
    """The fee and the cutoff of each group of a price list, by its label. A single offer has no groups."""
    groups = prices.get("groups", {}).items()
    return {value or EMPTY: (own["fee"], own.get("cutoff", prices.get("cutoff"))) for value, own in groups}


def list_to_post(scenario: Scenario, prices: dict[str, Any], highest_cutoff: float) -> Report:
    """The report's lines that state a price list. A group that has the `highest_cutoff` is sold no plans."""
    groups = by_group(prices)
    if prices["reserved"]:
        band = f"{prices['reserved']:,.10g} of the {scenario.spec.market.bandwidth:,.10g} MHz"
        fees = "; ".join(f"{label} {fee:,.10g}" for label, (fee, _) in groups.items())
        yield f"  Reserve {band} for registered users, at a fee by {prices['by']}: {fees}."
    else:
        yield "  Reserve nothing, and offer no registration."
    cutoffs = {label: cutoff for label, (_, cutoff) in groups.items() if cutoff and cutoff < highest_cutoff}
    if cutoffs:
        each = "; ".join(f"{label} {cutoffs[label]:,.6g}" if label in cutoffs else f"{label} none" for label in groups)
        yield f"  Sell plans at a price for each MHz (the cutoff) by {prices['by']}: {each}."
    else:
        yield "  Sell no plans."


def what_to_post(scenario: Scenario, prices: dict[str, Any], sells_plans: bool, example: RunResult | None) -> Report:
    """The report's lines that state the offer: what to reserve at what fee, and which plans to sell."""
    market = scenario.spec.market
    if prices["reserved"]:
        band = f"{prices['reserved']:,.10g} of the {market.bandwidth:,.10g} MHz"
        yield f"  Reserve {band} for registered users, at a fee of {prices['fee']:,.10g}.{_fees_paid(example)}"
    else:
        yield "  Reserve nothing, and offer no registration."
    if not sells_plans:
        yield "  Sell no plans."
        return
    plans = "  Sell each user a plan for all that it is worth to that user."
    if "cutoff" in prices:
        plans = f"  Sell plans at {prices['cutoff']:,.6g} for each MHz (the cutoff)."
    if example and len(buyers := last_users(example).query("choice == 'plan'")):
        terms = f"costs {span(buyers['paid'])} and gives {span(buyers['received_mhz'])} MHz"
        plans += f" A plan of {market.periods:,} queries then {terms}."
    yield plans


def _fees_paid(example: RunResult | None) -> str:
    """A sentence on what registered users pay, if a mechanism makes that differ from the posted fee. Otherwise ""."""
    if example is None:
        return ""
    paid = last_users(example).query("choice == 'registered'")["paid"]
    if (paid == example.episodes["fee"].iloc[-1]).all():
        return ""
    return f" Under your mechanism, they then pay {span(paid)}."


def in_the_listed_market(findings: Findings) -> Report:
    """Report on the example run: where its profit comes from, who is served, and how far the fee can rise."""
    example = findings.example
    if example is None:
        yield "The market is too large for `run`, so there is no account of who is served."
    else:
        yield _money_in_words(example)
        yield who_is_served(last_users(example), example._last_regime)
    if findings.headroom:
        yield _headroom_in_words(findings.headroom, len(example.episodes) if example else 0)


def _money_in_words(example: RunResult) -> str:
    income = Income.of(example)
    *_, row = example.episodes.itertuples()
    parts = []
    if row.mu0 and not income.fees:
        parts.append(f"nothing from {row.mu0:,} who register for free")
    elif row.mu0:
        parts.append(f"{rounded(income.fees)} from {counted(row.mu0, 'fee')}")
    if row.buyers:
        parts.append(f"{rounded(income.plans)} from {counted(row.buyers, 'plan')}")
    sources = " and ".join(parts) or "no sales"
    spent = {"reserving": income.reserving, "queries": income.queries}
    costs = [f"{rounded(cost)} for {purpose}" for purpose, cost in spent.items() if cost]
    if costs:
        sources += f", less {' and '.join(costs)}"
    when = f"Episode {row.episode:,} of one run" if row.episode > 1 else "One run"
    return f"{when} of the listed market earns {rounded(row.operator_utility)}: {sources}."


def _headroom_in_words(headroom: Headroom, episodes: int) -> str:
    """How far the fee can rise, in words. `episodes` is the example run's number of them, or 0 if there is no run."""
    profit = "profit" if episodes == 1 else "mean profit"
    if headroom.next_fee is not None and headroom.highest_fee == headroom.own_fee:
        fall = f"from {rounded(headroom.profit)} to {rounded(headroom.next_profit)}"
        return f"In that run, the fee cannot rise: the next one, {headroom.next_fee:,.10g}, lowers the {profit} {fall}."
    fees = f"every fee up to {headroom.highest_fee:,.10g}"
    room = f"In that run, the fee could rise: {fees} earns a {profit} of at least {rounded(headroom.profit)}."
    if headroom.next_fee is None:
        return f"{room} Higher ones were not tried."
    return f"{room} A fee of {headroom.next_fee:,.10g} earns {rounded(headroom.next_profit)}."
