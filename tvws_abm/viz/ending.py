"""An episode's end in words: what the operator earned, why its forecast missed, and what other equilibria there are."""

from itertools import starmap

from tvws_abm.market.protocols import Algorithm1, FixedPreferences
from tvws_abm.results.words import roles_in_words
from tvws_abm.simulation.model import SpectrumMarket
from tvws_abm.theory.market import UNREGISTERED
from tvws_abm.theory.search import forecast_at
from tvws_abm.viz.moment import Moment
from tvws_abm.viz.sums import options, user_name, why_against_its_sums
from tvws_abm.viz.svg import number, safe

CLEAR_MISS = 0.05  # a miss by more than this share of the forecast is explained


def ending(moment: Moment) -> str:
    """The HTML paragraphs on the episode that has just ended."""
    model = moment.model
    row = model.rows[-1]
    sentences = [_earnings(moment)]
    forecast = moment.forecast
    has_missed = forecast is not None and abs(forecast - row.operator_utility) > CLEAR_MISS * abs(forecast)
    if has_missed and moment.has_played_forecast:
        sentences.append("The forecast is a mean over plays in which users best respond, in other orders.")
    elif has_missed:
        sentences.append(f'<span id="why">{_why_it_missed(model)}.</span>')
    preferring = model.database.subgame.game.expected_mu0  # the fixed users who prefer registration; else 0
    if 0 < row.mu0 < preferring:
        sentences.append(
            f"Users reckoned that all {preferring:,} who prefer registration would pay, but {row.mu0:,} did."
        )
    if row.settled and not row.nash:
        gain = f"A user could still gain {number(row.max_gain)} by switching"
        why = why_nobody_moves(model)
        if _are_reluctant(model):
            why = f"it takes more than {number(model.min_gain)} to move one"
        sentences.append(f"{gain}, but {why}.")
    if not model.running:
        sentences.append("That was the last episode.")
    return f'<p class="ending">{" ".join(sentences)}</p>{_why_registration_stops(model)}{_other_equilibria(moment)}'


def _why_registration_stops(model: SpectrumMarket) -> str:
    """Under Algorithm 1, a paragraph with the sums of the highest user who has not registered. Otherwise ""."""
    database = model.database
    if not (isinstance(database.episode.protocol, Algorithm1) and database.is_open and model.rows[-1].settled):
        return ""
    unregistered = [user for user in model.users if user.scheme is UNREGISTERED]
    if not unregistered:
        return ""
    user = max(unregistered, key=lambda user: user.theta)  # among equals the first, as in the order of play
    staying, registering = options(user, UNREGISTERED)
    if registering.utility == staying.utility:
        why = "That is a tie, and a user switches only for a gain."
    else:
        why = why_against_its_sums(user, UNREGISTERED, switches=False)
    words = (
        f"Registration stops at {user_name(user)}, of type {number(user.theta)}. "
        f"{registering.in_words()}. {staying.in_words()}. {why}"
    )
    return f'<p class="ending" id="stop">{safe(words.rstrip())}</p>'


def why_nobody_moves(model: SpectrumMarket) -> str:
    """Why the users have settled, though one of them could still gain by switching."""
    if _has_fixed_users(model):
        return "these users never compare their options"
    if _are_reluctant(model):
        return "no switch gains enough to bother"
    return "the users' own rules keep them where they are"


def _are_reluctant(model: SpectrumMarket) -> bool:
    """Whether `users.min_gain` explains why nobody takes the gains that are left."""
    return bool(model.rows[-1].max_gain <= model.min_gain)


def _has_fixed_users(model: SpectrumMarket) -> bool:
    return isinstance(model.database.episode.protocol, FixedPreferences)


def _earnings(moment: Moment) -> str:
    model = moment.model
    row = model.rows[-1]
    earned = f"<b>{number(row.operator_utility)}</b>"
    if model.episode not in moment.policy_earnings:
        if moment.forecast is None:
            return f"The operator earned {earned}."
        return f"The operator expected {number(moment.forecast)} and earned {earned}."
    by_the_policy = number(moment.policy_earnings[model.episode])
    words = f"Your prices earned {earned}. The policy would have earned <b>{by_the_policy}</b>."
    if model.source.spec.users.type_error or model.source.spec.users.spread:
        words += " Unlike a real operator, it sees the types that were drawn for this run."
    if moment.forecast is not None:
        words += f" Your forecast was {number(moment.forecast)}."
    return words


def _why_it_missed(model: SpectrumMarket) -> str:
    """A sentence on whether fees or plans missed the forecast by more, and why. The cost of reserving never misses."""
    subgame = model.database.subgame
    row = model.rows[-1]
    market = subgame.game.market
    payers = forecast_at(subgame.pricing, subgame.believed, subgame.prices).mu0
    profit = subgame.payoffs.outcome(tuple(model.database.registered)).profit
    fees = payers * row.fee
    expected = {"Fees": fees, "Plans": row.forecast_utility + float(profit.reserving) - fees}
    got = {"Fees": float(profit.fees), "Plans": float(profit.plans - profit.queries)}
    source = max(expected, key=lambda name: abs(expected[name] - got[name]))
    net = " after query costs" if source == "Plans" and market.query_cost else ""
    cause = _main_cause(model, source)
    return f"{source} brought {number(got[source])}{net}, not {number(expected[source])}: {cause}"


def _main_cause(model: SpectrumMarket, source: str) -> str:
    """The main reason for the miss, in words. `source` is "Fees" or "Plans", whichever missed by more.

    The miss is split into three gaps, and the largest is blamed:
    - belief: between the operator's forecast and the forecast for the true users;
    - method: between that forecast and the realized profit, clipped to the range of the equilibria's profits;
    - behavior: between the clipped profit and the realized one.
    """
    subgame = model.database.subgame
    row = model.rows[-1]
    found = subgame.equilibria
    if_informed = forecast_at(subgame.pricing, subgame.game, subgame.prices)
    worst, best = map(float, found.utility)
    at_equilibrium = min(max(row.operator_utility, worst), best)
    belief = abs(row.forecast_utility - if_informed.utility)
    method = abs(if_informed.utility - at_equilibrium)
    behavior = abs(at_equilibrium - row.operator_utility)
    if belief >= max(method, behavior):
        return "the operator is mistaken about its users' types"
    possible = found.low <= row.mu0 <= found.high
    if behavior >= method or (source == "Fees" and not possible):
        return "the forecast is for the paper's users, and these chose otherwise"
    if possible and row.mu0 != if_informed.mu0:
        return f"μ0 = {row.mu0:,} is an equilibrium too, and the forecast is for {if_informed.mu0:,}"
    if subgame.pricing.forecast == "paper" and not subgame.game.market.complete:
        who = "high types, who buy plans," if at_equilibrium < if_informed.utility else "low types, who buy no plans,"
        return f"the forecast assumes that all types register alike, but {who} register more"
    return "the forecast is for another of the equilibria"


def _other_equilibria(moment: Moment) -> str:
    """A paragraph on how many equilibria there are, and which types register in them. "" if the theory cannot say."""
    model = moment.model
    if not moment.theory_applies or not model.rows[-1].nash or _has_fixed_users(model):
        return ""
    game = model.database.subgame.game
    found = model.database.subgame.equilibria
    if found.count == 1:
        count = "This is the only equilibrium."
    elif found.count == 2:
        count = "There is 1 other equilibrium; the order of play picks one."
    else:
        others = f"{found.count - 1:,}" if found.count else f"about 10<sup>{found.count_log10:,.0f}</sup>"
        count = f"There are {others} other equilibria; the order of play picks one."
    roles = roles_in_words(game.market.types, game.counts, list(starmap(found.role, enumerate(game.counts))))
    listed = " ".join(f"{role}: <b>{types}</b>." for role, types in roles.items())
    return f'<p class="ending" id="others">{count} {listed}</p>'
