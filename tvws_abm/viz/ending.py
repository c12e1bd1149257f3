"""An episode's end in words: what the operator earned, why its forecast missed, and what other equilibria there are."""

from itertools import starmap
from math import isnan

from tvws_abm.market.episode import EpisodeRow
from tvws_abm.market.protocols import Algorithm1, FixedPreferences
from tvws_abm.results.books import COSTS, INCOMES
from tvws_abm.results.words import roles_in_words
from tvws_abm.scenario.traits import CUSTOMER_COST, FIXED_COST, SUPPORT
from tvws_abm.simulation.model import SpectrumMarket
from tvws_abm.theory.market import UNREGISTERED
from tvws_abm.theory.search import forecast_at
from tvws_abm.viz.moment import Moment
from tvws_abm.viz.sums import two_options, user_name, why_against_its_sums
from tvws_abm.viz.svg import number, safe

CLEAR_MISS = 0.05  # a miss by more than this share of the forecast is explained


def ending(moment: Moment) -> str:
    """The HTML paragraphs on the episode that has just ended."""
    model = moment.model
    sentences = _herd(moment) if moment.has_herded else _result(moment)
    if not model.running:
        sentences.append("That was the last episode.")
    more = "" if moment.has_herded else _books(model) + _why_registration_stops(model) + _other_equilibria(moment)
    return f'<p class="ending">{" ".join(sentences)}</p>{more}'


def herd_in_brief(row: EpisodeRow) -> str:
    """How an episode ended whose users have herded, in a few words."""
    if not row.cycle_period:
        return "Cut off: the users herd"
    return f"A cycle of {row.cycle_period:,} slots, with {_range_of_mu0(row.cycle_mu0_min, row.cycle_mu0_max)}"


def _range_of_mu0(lowest: int, highest: int) -> str:
    return f"μ0 at {lowest:,}" if lowest == highest else f"μ0 from {lowest:,} to {highest:,}"


def _herd(moment: Moment) -> list[str]:
    """The sentences on an episode whose users have moved at once and not settled."""
    model = moment.model
    row = model.rows[-1]
    if row.cycle_period:
        mu0 = _range_of_mu0(row.cycle_mu0_min, row.cycle_mu0_max)
        how = f"<b>The users cycle:</b> the same choices come back every {row.cycle_period:,} slots, with {mu0}."
    else:
        second_half = model.datacollector.model_vars["mu0"][model.clock - row.slots // 2 :]
        mu0 = _range_of_mu0(min(second_half), max(second_half))
        how = f"<b>The users herd,</b> and were cut off at slot {row.slots:,}. The second half still had {mu0}."
    sentences = [how, "No one slot stands for the episode, so it has no profit. A lower activity may let them settle."]
    if model.episode in moment.policy_earnings:
        sentences.append(_by_the_policy(moment))
    return sentences


def _result(moment: Moment) -> list[str]:
    """The sentences on an episode that has a profit."""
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
    return sentences


def _books(model: SpectrumMarket) -> str:
    """A paragraph with the parts of the profit, in a market with costs or support beyond the paper's. Otherwise ""."""
    if not {FIXED_COST, CUSTOMER_COST, SUPPORT}.intersection(model.database.episode.traits.departures):
        return ""
    profit = model._run_record.episodes.profits[-1]

    def listed(parts: list[str]) -> str:
        amounts = {part: getattr(profit, part) for part in parts}
        return ", ".join(f"{name} {number(amount)}" for name, amount in amounts.items() if amount) or "none"

    return f'<p class="ending" id="books"><b>Income:</b> {listed(INCOMES)}. <b>Costs:</b> {listed(COSTS)}.</p>'


def _why_registration_stops(model: SpectrumMarket) -> str:
    """Under Algorithm 1, a paragraph with the sums of the highest user who has not registered. Otherwise ""."""
    database = model.database
    if not (isinstance(database.episode.protocol, Algorithm1) and database.is_open and model.rows[-1].settled):
        return ""
    unregistered = [user for user in model.users if user.scheme is UNREGISTERED]
    if not unregistered:
        return ""
    user = max(unregistered, key=lambda user: user.theta)  # among equals the first, as in the order of play
    staying, registering = two_options(user, UNREGISTERED)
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
    words = f"Your prices earned {earned}. {_by_the_policy(moment)}"
    if moment.forecast is not None:
        words += f" Your forecast was {number(moment.forecast)}."
    return words


def _by_the_policy(moment: Moment) -> str:
    """What the policy would have earned in this episode, which was priced by hand."""
    earned = moment.policy_earnings[moment.model.episode]
    if isnan(earned):
        return "At the policy's prices, the users would have herded."
    words = f"The policy would have earned <b>{number(earned)}</b>."
    users = moment.model.source.spec.users
    if users.type_error or users.spread:
        words += " Unlike a real operator, it sees the types that were drawn for this run."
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
