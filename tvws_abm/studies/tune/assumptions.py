"""What a recommendation rests on, in sentences for a reader who knows neither the paper nor this tool."""

from collections.abc import Callable, Iterator

import pandas as pd

from tvws_abm.results.market import free_band_in_words
from tvws_abm.results.served import EMPTY
from tvws_abm.results.words import Money, price, span
from tvws_abm.scenario.loading import Scenario
from tvws_abm.scenario.prices import Amounts, PostedOffer
from tvws_abm.scenario.traits import BUYERS, ZONES
from tvws_abm.studies.tune.findings import Study
from tvws_abm.text.words import counted, shortened
from tvws_abm.theory.exact import exact

# What a real market assumes for a key that is not stated.
_ASSUMED = {
    "market.bandwidth": "{:,g} MHz are on sale",
    "market.reservation_cost": "reserving costs nothing",
    "market.sharing": "only buyers use spectrum",
    "users.start": "nobody is registered at first",
    "users.served_mhz": "{:g} MHz counts as being served",
    "users.spread": "valuations within a kind differ by up to {:.0%}",
    "users.type_error": "each listed valuation may be {:.0%} off",
}


def assumptions(study: Study, offer: PostedOffer, noun: str, money: Callable[[float], str]) -> Iterator[str]:
    """One assumption at a time. `noun` is site or user, and `money` writes a sum."""
    scenario = study.scenario
    spec = scenario.spec
    regime = scenario.timeline.at(1)
    yield _valuations(study, noun)
    band = f"{spec.market.bandwidth:,g} MHz are on sale, in channels of {spec.market.channel_width:g} MHz."
    if free := free_band_in_words(regime):
        yield f"{band} {free[0]} Only the amount counts, and not which channels they are."
    else:
        yield f"{band} All of it is free everywhere."
    yield _competition(scenario, noun)
    if spec.users.radio_limit:
        yield f"A radio can use at most {spec.users.radio_limit:g} MHz. Up to that, each MHz is worth the same to it."
    else:
        yield "A radio can use any amount of spectrum, and each MHz is worth the same to it."
    yield (
        "The operator may keep others out of a reserved band, and may price by group. The law may not allow that: "
        "under the FCC's rules, registration gives no right to a channel (47 CFR 15.5)."
    )
    yield _costs(study, offer.reserved, noun, money)
    yield _choices(study, noun)
    yield _not_stated(study)
    if spec.turnover or spec.events:
        yield "The market changes from one round of sales to the next, and the figures are means over those rounds."
    if mechanism := study.code["mechanism"]:
        rules = f"the analyst's own rules ({mechanism})"
        yield f"What {noun}s get and pay follows {rules}, so it may differ from these prices."


def _not_stated(study: Study) -> str:
    if study.scenario.spec.assume == "paper":
        return "Whatever the analyst did not state is as in the research paper, and not as in a real market."
    keys = study.assumed.keys() - {each.key for each in study.varied}
    assumed = [words.format(study.assumed[key]) for key, words in _ASSUMED.items() if key in keys]
    if not assumed:
        return "This is taken for a real market."
    return f"This is taken for a real market. These were not stated, but assumed: {'; '.join(assumed)}."


def _valuations(study: Study, noun: str) -> str:
    spec = study.scenario.spec
    regime = study.scenario.timeline.at(1)
    counts = regime.counts(spec.seed)
    types = [float(theta) for theta, users in zip(regime.pricing.market.types, counts, strict=True) if users]
    worth = Money(spec.currency)(span(pd.Series(types)))
    doubt = "They are taken as exact." if study.doubt.is_none else ""
    if study.doubt.type_error:
        error = f"{100 * study.doubt.type_error:g}%"
        doubt = f"To allow for errors, each is up to {error} higher or lower in a simulated market."
        doubt += f" {noun.capitalize()}s with the same listed valuation get the same error."
    if study.doubt.varied:
        doubt += f" They differ between the simulated markets with {' and '.join(study.doubt.varied)}."
    if spec.users.spread:
        within = f"{100 * spec.users.spread:g}%"
        doubt = f"They are taken as means, with each {noun}'s own up to {within} above or below. {doubt}"
    users = counted(regime.total, noun)
    kinds = "; ".join(f"{kind or EMPTY} {price(theta)}" for kind, theta in study.kinds.items() if theta)
    by_kind = f" ({shortened(kinds, 300)})" if kinds else ""
    return f"One MHz is worth {worth} to the {users}{by_kind}. These valuations are the analyst's inputs. {doubt}"


def _costs(study: Study, reserved: float, noun: str, money: Callable[[float], str]) -> str:
    spec = study.scenario.spec.market
    regime = study.scenario.timeline.at(1)
    market = regime.pricing.market
    in_currency = Money(study.scenario.spec.currency)
    band = reserved or spec.channel_width
    reserving = money(float(market.cost(exact(band)))) if spec.reservation_cost else "nothing"
    plan, customer = (
        in_currency(price(float(cost))) if cost else "nothing" for cost in (market.plan_cost, market.customer_cost)
    )
    fixed = f"Its fixed cost is {money(spec.fixed_cost)}" if spec.fixed_cost else "It has no fixed cost"
    words = f"Reserving {band:,g} MHz costs the operator {reserving}, each customer {customer}, "
    words += f"and the queries of a plan {plan}. {fixed}."
    if any(regime.support.amounts):
        support = amounts_in_words(regime.support, in_currency)
        words += f" For each {noun} that it serves, it gets public support of {support}."
    return words


def _competition(scenario: Scenario, noun: str) -> str:
    regime = scenario.timeline.at(1)
    where = []
    if regime.range is not None:
        where.append(f"within {regime.range:,g} km of each other")
    if ZONES in regime.departures:
        where.append("in the same zone")
    who = f"Only {noun}s {' and '.join(where)} share" if where else f"All {noun}s share"
    idle = "use none" if BUYERS in regime.departures else "still count as sharing it"
    return f"{who} spectrum, in equal parts; terrain and power play no part. Those who buy nothing {idle}."


def _choices(study: Study, noun: str) -> str:
    users = study.scenario.spec.users
    if study.code["user"] or users.rule != "best_response":
        how = f"The {noun}s decide by rules that the analyst has chosen"
    elif users.behavior == "fixed":
        how = f"Each {noun} has a fixed preference for registering or for plans"
    else:
        how = f"Each {noun} takes the option that is best for it"
    if users.min_gain:
        how += f", and switches only to gain more than {Money(study.scenario.spec.currency)(price(users.min_gain))}"
    if users.activity:
        how += f". They move at once, each with a chance of {100 * users.activity:g}% at a time"
    outside = study.scenario.timeline.at(1).outside
    if any(outside.amounts):
        gain = amounts_in_words(outside, Money(study.scenario.spec.currency))
        return f"{how}. One that goes without gains {gain} from another service, whose prices do not respond."
    return f"{how}." if study.varies("users.outside") else f"{how}. No rival operator competes for them."


def amounts_in_words(given: Amounts, in_currency: Money) -> str:
    """Such as "$15", or "$20 (rural) or else $0"."""
    *of_groups, of_others = (in_currency(price(amount)) for amount in given.amounts)
    groups = [f"{amount} ({value or EMPTY})" for value, amount in zip(given.values, of_groups, strict=True)]
    return f"{shortened(', '.join(groups), 200)} or else {of_others}" if groups else of_others
