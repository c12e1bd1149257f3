"""The tuned offer in words for a meeting: what to post, where the money comes from, and who is served."""

from typing import NamedTuple

import pandas as pd

from tvws_abm.results.run import RunResult
from tvws_abm.results.served import who_is_served
from tvws_abm.results.words import rounded, span
from tvws_abm.scenario.loading import Scenario
from tvws_abm.text.layout import Report
from tvws_abm.text.words import counted
from tvws_abm.theory.exact import exact


class Headroom(NamedTuple):
    """How far the fee can rise in the listed market. Profits are means over the episodes."""

    own_fee: float
    profit: float  # at that fee
    highest_fee: float  # up to which it earns no less
    next_fee: float | None = None  # unless the profit held for as far as was tried
    next_profit: float = 0


class Findings(NamedTuple):
    """What `tune` has found out about its offer, apart from its runs."""

    example: RunResult | None  # the listed market at that offer, unless it is too large for `run`
    headroom: Headroom | None  # unless nothing is reserved
    highest_fee: float  # that the search could try
    highest_cutoff: float
    non_buyers_share_band: bool  # as sharing the band, in a market that could count only buyers
    plans_among_buyers: float | None  # what plans alone would then earn, if that was worked out


class Money(NamedTuple):
    """Where the profit of a run's last episode comes from."""

    fees: float
    plans: float
    reserving: float
    queries: float

    @classmethod
    def of(cls, example: RunResult) -> "Money":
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


def what_to_post(scenario: Scenario, prices: dict[str, float], sells_plans: bool, example: RunResult | None) -> Report:
    market = scenario.spec.market
    if prices["reserved"]:
        band = f"{prices['reserved']:,.10g} of the {market.bandwidth:,.10g} MHz"
        yield f"  Reserve {band} for registered users, at a fee of {prices['fee']:,.10g}."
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


def in_the_listed_market(findings: Findings) -> Report:
    example = findings.example
    if example is None:
        yield "The market is too large for `run`, so there is no account of who is served."
    else:
        yield _money_in_words(example)
        yield who_is_served(last_users(example), example.scenario)
    if findings.headroom:
        yield _headroom_in_words(findings.headroom, len(example.episodes) if example else 0)


def _money_in_words(example: RunResult) -> str:
    money = Money.of(example)
    *_, row = example.episodes.itertuples()
    parts = []
    if row.mu0:
        parts.append(f"{rounded(money.fees)} from {counted(row.mu0, 'fee')}")
    if row.buyers:
        parts.append(f"{rounded(money.plans)} from {counted(row.buyers, 'plan')}")
    sources = " and ".join(parts) or "no sales"
    costs = [f"{rounded(getattr(money, name))} for {name}" for name in ("reserving", "queries") if getattr(money, name)]
    if costs:
        sources += f", less {' and '.join(costs)}"
    when = f"Episode {row.episode:,} of one run" if row.episode > 1 else "One run"
    return f"{when} of the listed market earns {rounded(row.operator_utility)}: {sources}."


def _headroom_in_words(headroom: Headroom, episodes: int) -> str:
    profit = "profit" if episodes == 1 else "mean profit"
    if headroom.next_fee is None:
        return (
            f"In that run, no fee up to {headroom.highest_fee:,.10g} lowers the {profit}; higher ones were not tried."
        )
    fall = f"from {rounded(headroom.profit)} to {rounded(headroom.next_profit)}"
    if headroom.highest_fee == headroom.own_fee:
        return f"In that run, the fee cannot rise: the next one, {headroom.next_fee:,.10g}, lowers the {profit} {fall}."
    room = f"the fee can rise to {headroom.highest_fee:,.10g} before the {profit} falls"
    return f"In that run, {room}. A fee of {headroom.next_fee:,.10g} lowers it {fall}."
