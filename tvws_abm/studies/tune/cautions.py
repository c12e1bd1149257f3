"""Where the recommended offer may mislead: when each caution applies, and its one wording."""

from collections.abc import Callable, Iterator, Mapping
from math import ceil
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tvws_abm.devices.geometry import strays
from tvws_abm.market.deals import ServedShare
from tvws_abm.offers.goal import Requirement
from tvws_abm.results.market import InputWarning
from tvws_abm.results.served import EMPTY
from tvws_abm.results.words import is_clearly_more
from tvws_abm.scenario.loading import Scenario
from tvws_abm.studies.tune.findings import TUNED, Findings, Listed
from tvws_abm.text.commands import as_a_flag
from tvws_abm.text.words import counted

NOTABLE = 0.05  # a share from which users' losses are reported, and from which herds undo the advice
_LESS_IS_BETTER = ("regret", "max_gain", "updates", "slots")

_ONE_PAYER = "One user pays {share:.0%} of the takings, so the profit hangs on that one valuation."
_AT_A_LOSS = "Registration runs at a loss of {loss}. It draws users off the shared band"
_LOWEST_FEE = "To rule it out, set a lowest fee: --set operator.fee.min={fee}"
_COUNTING = "These figures count users who buy nothing as sharing the band, which a real market may not."
# For each kind: what anybody should know, and then what an analyst can do about it.
WORDS = {
    "wrong way": ("This offer makes {field} as large as it can be.", "For the smallest, give --minimize {field}."),
    "operator loses": (
        "The operator loses {loss} on average.",
        'To rule that out, add --require "operator_utility>=0"',
    ),
    "no profit": ("These prices do not cover the costs: they lose {loss} on average.", ""),
    "herd": (
        "Users move as a herd and never settle in some markets, which count as selling nothing and serving nobody: "
        "{by_offer}.",
        "A lower users.activity lets them settle.",
    ),
    "goal below zero": ("In {share:.1%} of the markets, {field} is below zero.", ""),
    "undefined": ("Episodes in which {field} is undefined are left out of its figures: {by_offer}.", ""),
    "exact valuations": (
        "The valuations were taken as exact, so a small error in them may cost much of the profit.",
        "To allow for errors: --set users.type_error=0.2",
    ),
    "cut off": (
        "{share:.1%} of its episodes were cut off before users had settled, and count as they then stood.",
        "The limit is users.max_rounds.",
    ),
    "out of reach": ("At most {share:.1%} can be served, since too little spectrum is free at {sites}.", ""),
    "plans pass the cap": ("A limit on the fee does not cover plans, whose buyers pay {paid} on average.", ""),
    "nobody pays the fee": ("Nobody pays the fee, so its limit helps nobody. A plan costs {paid} on average.", ""),
    "one payer": (_ONE_PAYER, ""),
    "one payer without a limit": (_ONE_PAYER, "users.max_bandwidth limits what one device can use."),
    "users lose": (
        "The profit of {profit} rests on users who lose money: together they pay {loss} more in fees than their "
        "bandwidth alone is worth to them.",
        "",
    ),
    "fees fall short": ("The fees fall {loss} short of the cost of reserving, so plans must cover that.", ""),
    "registration loses": (f"{_AT_A_LOSS}.", _LOWEST_FEE),
    "registration loses by the counting": (
        f"{_AT_A_LOSS}, where the model counts even those who buy nothing, so a real market need not gain by that.",
        _LOWEST_FEE,
    ),
    "counting": (_COUNTING, "With market.sharing: buyers, the best offer may be another."),
    "counting lowers plans": (_COUNTING, "With market.sharing: buyers, plans only would earn {profit}."),
    "counting decides": (
        _COUNTING,
        "With market.sharing: buyers, plans only would earn {profit}, which is more than this offer does here.",
    ),
    "higher fee fails": ("At a fee of {fee:,.15g}, a requirement fails.", ""),
    "higher fees fail": ("If all fees rise in proportion, a requirement fails once the highest is {fee:,.15g}.", ""),
    "highest fee": ("The fee is the highest that operator.fee.max allows. A higher one may earn more.", ""),
    "highest cutoff": (
        "The cutoff is the highest that the search tries, and plans still sell. A higher one may earn more.",
        "",
    ),
    "groups without a gain": (
        "A price of its own is no better than chance for: {groups}. Any one of these may do as well with the best "
        "single price.",
        "",
    ),
    "no list searched": ("The search tried no prices by group.", "For a better price list, give {flag}"),
    "other support": (
        "Every offer gets the same public support here, though the prices of {offers} were set for another amount or "
        "for none. Without any, the profit is {profits}.",
        "",
    ),
    "support left out": (
        "No offer gets public support here, though the prices of {offers} were set for some.",
        "To see each profit with and without it, state market.support in the scenario.",
    ),
    "strays": ("The list puts {sites} far from all the rest.", "The notes on the list name the lines."),
    "inputs": ("About the inputs: {warning}", ""),
}
_IN_MONEY = ("loss", "profit", "paid")
# The kinds that undo the advice. So does a herd, from a `NOTABLE` share of the recommended offer's markets.
_GRAVE = (
    "wrong way",
    "operator loses",
    "no profit",
    "out of reach",
    "one payer",
    "one payer without a limit",
    "users lose",
    "counting decides",
    "inputs",
    "other support",
    "support left out",
)


class Caution(NamedTuple):
    """One way in which the recommended offer may mislead."""

    kind: str  # a key of `WORDS`
    facts: Mapping[str, Any] = {}  # what its words need
    requirement: Requirement | None = None  # the one that it is about, if any

    @property
    def undoes_the_advice(self) -> bool:
        return self.kind in _GRAVE or (self.kind == "herd" and self.facts["share"] >= NOTABLE)

    def in_words(self, money: Callable[[float], str], offer_name: Callable[[str], str]) -> tuple[str, str]:
        """What anybody should know, and what an analyst can do. The two functions write an amount and an offer."""
        facts: dict[str, Any] = {
            name: money(value) if name in _IN_MONEY else value for name, value in self.facts.items()
        }
        if shares := facts.get("by_offer"):
            facts["by_offer"] = ", ".join(f"{share:.1%} with {offer_name(name)}" for name, share in shares.items())
        if names := facts.get("offers"):
            facts["offers"] = " and ".join(map(offer_name, names))
        if profits := facts.get("profits"):
            facts["profits"] = ", and ".join(f"{money(each)} with {offer_name(name)}" for name, each in profits.items())
        what, remedy = WORDS[self.kind]
        return what.format(**facts), remedy.format(**facts)


def cautions(findings: Findings) -> Iterator[Caution]:
    yield from _about_the_goal(findings)
    yield from _about_the_settling(findings)
    yield from _about_the_requirements(findings)
    listed = findings.listed.get(findings.verdicts.recommended)
    if listed and not listed.is_a_herd:
        yield from _about_the_payers(findings, listed)
    yield from _about_the_counting(findings)
    if findings.searched:
        yield from _about_the_search(findings)
    if findings.study.for_other_support:
        yield _about_the_support(findings)
    yield from _about_the_inputs(findings, listed)


def _about_the_goal(findings: Findings) -> Iterator[Caution]:
    goal = findings.study.goal
    best = findings.best
    if goal.field in _LESS_IS_BETTER and not goal.minimize:
        yield Caution("wrong way", {"field": goal.field})
    elif best.profit.mean < 0:
        yield Caution(
            "no profit" if "operator_utility" in goal.fields else "operator loses", {"loss": -best.profit.mean}
        )
    if goal.field != "operator_utility" and not goal.minimize and best.goal.below_zero > 0 < best.goal.values.max():
        yield Caution("goal below zero", {"field": goal.field, "share": best.goal.below_zero})
    for field in findings.reporters:
        if by_offer := _shares_by_offer(findings, findings.counted[field].isna()):
            yield Caution("undefined", {"field": field, "by_offer": by_offer})


def _about_the_settling(findings: Findings) -> Iterator[Caution]:
    runs = findings.runs
    recommended = findings.verdicts.recommended
    has_herded = runs["operator_utility"].isna()
    if by_offer := _shares_by_offer(findings, has_herded):
        yield Caution("herd", {"share": by_offer.get(recommended, 0), "by_offer": by_offer})
    if cut_off := _shares_by_offer(findings, ~(runs["settled"] | has_herded)).get(recommended):
        yield Caution("cut off", {"share": cut_off})


def _shares_by_offer(findings: Findings, applies: pd.Series) -> dict[str, float]:
    """The share of each shown offer's episodes to which something applies, unless it is 0."""
    shares = applies.groupby(findings.runs["offer"]).mean()
    return {name: float(shares[name]) for name in findings.shown if shares[name]}


def _about_the_requirements(findings: Findings) -> Iterator[Caution]:
    """Cautions if a share cannot be served at any price, or if a limit on the fee leaves what users pay unlimited."""
    service = findings.services[findings.verdicts.recommended]
    for check in findings.best.checks:
        requirement = check.requirement
        share = findings.study.shares.get(requirement.field)
        if share and requirement.at_least and not check.holds:
            most, without = _most_served(findings.study.scenario, share)
            if requirement.shortfall(most):
                yield Caution("out of reach", {"share": most, "sites": counted(without, "site")}, requirement)
        if requirement.field == "fee" and not requirement.at_least and service.of_all["buyers"]:
            paid = service.books["plans"] / service.of_all["buyers"]
            if not service.of_all["registered"]:
                yield Caution("nobody pays the fee", {"paid": paid}, requirement)
            elif paid > requirement.bound:
                yield Caution("plans pass the cap", {"paid": paid}, requirement)


def _most_served(scenario: Scenario, share: ServedShare) -> tuple[float, int]:
    """The share of these listed sites at which enough is free, as a mean over the episodes, and how many lack it."""
    shares = []
    most_without = 0
    for episode in range(1, scenario.spec.episodes + 1):
        regime = scenario.timeline.at(episode)
        free = regime.listed_free_mhz
        if free is None or not regime.places:
            shares.append(1.0)
            continue
        rows = slice(regime.devices.first_row, regime.devices.rows)
        sites = np.array([count for _, count, *_ in regime.places[1:]])
        if share.attribute:
            sites = sites * (regime.devices.group_of(share.attribute, (share.value,))[rows] == 0)
        without = int(sites[~scenario.spec.users.is_served(free[rows])].sum())
        most_without = max(most_without, without)
        if sites.any():
            shares.append(1 - without / sites.sum())
    return float(np.mean(shares or [1])), most_without


def _about_the_payers(findings: Findings, listed: Listed) -> Iterator[Caution]:
    """Cautions if one user pays most of the takings, if users lose money, or if registration runs at a loss."""
    study = findings.study
    users = study.scenario.spec.users
    takings = listed.books.fees + listed.books.plans
    if len(listed.users) > 1 and (most := listed.users["paid"].max()) > takings / 2:
        yield Caution("one payer" if users.radio_limit else "one payer without a limit", {"share": most / takings})
    if listed.overpaid > NOTABLE * listed.row.operator_utility > 0:
        yield Caution("users lose", {"profit": listed.row.operator_utility, "loss": listed.overpaid})
    loss = listed.books.reserving - listed.books.fees
    if loss > 0 and listed.row.mu0 and listed.books.plans and users.behavior == "strategic":
        if findings.searched and study.goal.is_profit_alone:
            kind = "registration loses by the counting" if study.counts_non_buyers else "registration loses"
            yield Caution(kind, {"loss": loss, "fee": _fee_for_a_channel(study.scenario, findings.best.offer.fee)})
        else:  # it may be just what was asked for
            yield Caution("fees fall short", {"loss": loss})


def _fee_for_a_channel(scenario: Scenario, above: float) -> str:
    """The lowest fee that covers the cost of one channel, as text.

    It is "…", for the reader to fill in, unless that fee is allowed and is higher than `above`.
    """
    pricing = scenario.timeline.at(1).pricing
    grid = pricing.grid
    fee = max(ceil(pricing.market.cost(grid.channel_width) / grid.fee_step) * grid.fee_step, grid.fee_min)
    return f"{float(fee):.10g}" if above < fee <= grid.fee_max else "…"


def _about_the_counting(findings: Findings) -> Iterator[Caution]:
    """A caution if the offers' figures rest on counting users who buy nothing as sharing the band."""
    selling = findings.counted[findings.counted["buyers"] > 0]
    if not findings.study.counts_non_buyers or (selling["buyers"] == selling["mu1"]).all():
        return
    earned = findings.search.plans_among_buyers
    if earned is None:
        yield Caution("counting")
    elif is_clearly_more(earned, findings.verdicts.outcomes["plans_only"].profit.mean):
        yield Caution(
            "counting decides" if earned > findings.best.profit.mean else "counting lowers plans", {"profit": earned}
        )


def _about_the_search(findings: Findings) -> Iterator[Caution]:
    search = findings.search
    offer = findings.best.offer
    if not findings.is_tuned:
        tuned = findings.verdicts.outcomes.get(TUNED)
        if tuned and offer.price_list and not tuned.offer.price_list:
            yield Caution("no list searched", {"flag": as_a_flag("--by", offer.price_list.by)})
        return
    if search.failing_fee is not None and not findings.best.misses:
        yield Caution("higher fees fail" if offer.price_list else "higher fee fails", {"fee": search.failing_fee})
    if offer.reserved and offer.fee >= search.highest_fee > 0:
        # The default is all that the band is worth, and only users or a mechanism of one's own pay more than that.
        is_set = any(regime.has_fee_max for regime in findings.study.scenario.timeline.played())
        if is_set or (search.headroom and search.headroom.highest_fee > offer.fee):
            yield Caution("highest fee")
    if any(price.has_plans and price.cutoff == search.no_plans_cutoff for price in findings.prices(TUNED)):
        yield Caution("highest cutoff")
    if search.groups_without_a_gain:
        groups = ", ".join(value or EMPTY for value in search.groups_without_a_gain)
        yield Caution("groups without a gain", {"groups": groups})


def _about_the_support(findings: Findings) -> Caution:
    """Support is a part of the market and not of an offer, so a folder of `tune` does not bring its own along."""
    offers = findings.study.for_other_support
    if not any(service.books["support"] for service in findings.services.values()):
        return Caution("support left out", {"offers": offers})
    return Caution(
        "other support", {"offers": offers, "profits": {name: findings.without_support(name) for name in offers}}
    )


def _about_the_inputs(findings: Findings, listed: Listed | None) -> Iterator[Caution]:
    if findings.study.doubt.is_none:
        yield Caution("exact valuations")
    if listed and listed.positions is not None and (far := int(strays(listed.positions).sum())):
        yield Caution("strays", {"sites": counted(far, "site")})
    for line in findings.study.setting.lines:
        if isinstance(line, InputWarning):
            yield Caution("inputs", {"warning": line.what})
