"""The words that reports and figures use for keys, measures, menus and events."""

import re
from collections.abc import Iterable, Mapping
from itertools import groupby
from typing import Any, NamedTuple

import pandas as pd

from tvws_abm.files.tables import CURRENCY
from tvws_abm.scenario.report import value_in_words
from tvws_abm.text.layout import amount
from tvws_abm.text.words import counted
from tvws_abm.theory.exact import Real


class Measure(NamedTuple):
    """What an output is called on a figure's axis, in a sentence and in a table's heading."""

    axis: str
    prose: str
    heading: str
    decimals: int  # how many decimals its mean is shown with


MEASURES = {
    "updates": Measure("Updates to settle", "the number of updates", "Updates", 1),
    "slots": Measure("Slots to settle", "the number of slots", "Slots", 1),
    "mu0": Measure("Registered users μ₀", "the number of registered users", "μ0", 2),
    "reserved": Measure("Reserved bandwidth $B_R$ (MHz)", "the reserved bandwidth", "B_R", 2),
    "operator_utility": Measure("Operator utility", "the operator's utility", "DO utility", 2),
    "mean_user_utility": Measure("Mean user utility", "the mean user's utility", "Mean SU utility", 4),
    "welfare": Measure("Welfare", "welfare", "Welfare", 2),
    "market_welfare": Measure("Welfare without users'\nown utilities", "market_welfare", "market_welfare", 2),
    "regret": Measure("Regret, against the paper's\nprices and users", "regret", "Regret", 2),
}
# The fields of an episode that are money, in words for a reader who does not know the model.
IN_MONEY = {
    "operator_utility": "profit",
    "welfare": "welfare",
    "mean_user_utility": "gain of the average user",
    "fee": "highest fee",
}
# Braces mark the paper's symbols, which a figure shows and a sentence leaves out. The symbols are plain characters,
# since Matplotlib is slow to set its first formula.
_KEYS = {
    "seed": "Chance (the seed)",
    "market.bandwidth": "Bandwidth {B} (MHz)",
    "market.channel_width": "Channel width {b₀} (MHz)",
    "market.periods": "Periods {M}",
    "market.reservation_cost": "Reservation cost {ε₀}",
    "market.reservation_exponent": "Cost exponent {α}",
    "market.query_cost": "Query cost {ε₁}",
    "market.sharing": "Who shares the band",
    "market.range": "Range (km)",
    "market.customer_cost": "Cost of a customer",
    "market.support": "Support for a served user",
    "users.outside": "Outside option",
    "operator.prices.plan_price": "Flat price of a plan",
    "users.area": "Side of the area (km)",
    "users.total": "Users {N}",
    "users.counts": "Users by type",
    "users.file": "Device list",
    "users.register_share": "Share {γ} preferring registration",
    "users.order": "Order of play",
    "users.activity": "Activity {a}",
    "users.rule": "User rule",
    "users.min_gain": "Least gain to switch",
    "users.max_rounds": "Limit on rounds",
    "users.max_bandwidth": "Radio limit {c} (MHz)",
    "operator.opening.reserved": "Opening bandwidth (MHz)",
    "operator.opening.fee": "Opening fee {r}",
    "operator.fee.min": "Lowest fee",
    "operator.fee.max": "Highest fee",
    "operator.cutoff.min": "Lowest cutoff",
    "operator.cutoff.max": "Highest cutoff",
    "operator.plan_price.min": "Lowest flat price",
    "operator.plan_price.max": "Highest flat price",
    "operator.by": "Prices by",
    "turnover.leave": "Chance to leave",
    "turnover.arrive": "Mean arrivals",
    "turnover.shares": "Shares of arrivals",
}


def measure_for(name: str) -> Measure:
    """The words for an output. A caller's reporter is called by its own name."""
    return MEASURES.get(name) or Measure(name, name, name, 4)


def _key_words(key: str) -> str:
    """A key's entry in `_KEYS`, or else words made from the key: `operator.fee.step` is "Fee step"."""
    if key in _KEYS:
        return _KEYS[key]
    without_section = key.partition(".")[2] or key
    return without_section.replace(".", " ").replace("_", " ").capitalize()


def key_label(key: str) -> str:
    """A key's name for a figure, with the paper's symbol."""
    return re.sub("[{}]", "", _key_words(key))


def key_in_words(key: str) -> str:
    """A key's name for a sentence, without the symbol."""
    return re.sub(" {.*?}", "", _key_words(key))


def value_label(key: str, value: object) -> str:
    """A varied key's value, for a table or a figure."""
    if value == "null":
        may_be_absent = key in ("market.range", "users.max_bandwidth", "users.max_rounds", "turnover", "events")
        return "none" if may_be_absent else "default"
    if isinstance(value, float):
        return f"{value:.6g}"
    if key == "users.file":
        return str(value)
    return str(value).replace("_", " ").replace('"', "")


def menu_in_words(menu: pd.DataFrame) -> str:
    served = menu[menu["queries"] > 0]
    if served.empty:
        return "no plan is on sale"
    cheapest, dearest = served["price"].iloc[[0, -1]]
    price = f"{cheapest:.6g}" if cheapest == dearest else f"{cheapest:.6g} to {dearest:.6g}, by type"
    return f"{served['queries'].iloc[0]:,} queries for {price}, meant for type {served['type'].iloc[0]:.6g} and above"


def rounded(value: float, like: float | None = None) -> str:
    """A number as text with about four digits, or with the decimals that `like` would get. NaN is shown as a dash."""
    size = abs(value if like is None else like)
    if size >= 100:
        decimals = 1
    elif size >= 1 or not size:
        decimals = 2
    else:
        decimals = 4
    if abs(value) <= 1e-9 * size:  # only a rounding error
        value = 0
    return amount(value, decimals)


def price(value: float) -> str:
    """A price in plain digits, as it is to be posted. Only one that was worked out is cut, to six digits."""
    text = f"{value:,.15g}"
    return text if value >= 1e5 or value == float(f"{value:.10g}") else f"{value:,.6g}"


class Money(NamedTuple):
    """Writes amounts in a scenario's `currency`. With "$ a month", 1200 is "$1,200 a month"."""

    currency: str | None = None

    def __call__(self, amount_in_words: str) -> str:
        if not self.currency:
            return amount_in_words
        symbol = re.match(rf"{CURRENCY}(?=[\s/]|$)", self.currency)
        if not symbol:
            return f"{amount_in_words} {self.currency}"
        sign = "-" if amount_in_words.startswith("-") else ""
        return f"{sign}{symbol[0]}{amount_in_words.removeprefix('-')}{self.currency[symbol.end() :]}"

    def heading(self, words: str) -> str:
        """The heading of a column or an axis that has money."""
        return f"{words} ({self.currency})" if self.currency else words


def is_clearly_more(value: float, other: float) -> bool:
    """Whether a value exceeds another by more than 2%, which makes it worth a sentence."""
    return value > other + 0.02 * abs(other)


def undefined_in_words(reporter: str, undefined: int, episodes: int) -> str:
    return f"{reporter} was undefined in {undefined:,} of {counted(episodes, 'episode')}."


def offer_in_words(reserved: float, fee: float, money: Money) -> str:
    if not reserved:
        return "nothing reserved"
    return f"{reserved:,.10g} MHz reserved at a fee of {money(f'{fee:,.10g}')}"


def span(values: pd.Series) -> str:
    """The lowest and the highest value, or the one value, to four digits."""
    low, high = (f"{float(f'{end:.4g}'):,.15g}" for end in (values.min(), values.max()))
    return low if low == high else f"{low} to {high}"


def span_of_sizes(low: int, high: int) -> str:
    """A range of whole numbers, such as "3", "3 or 4" or "3 to 7"."""
    if low == high:
        return f"{low:,}"
    if high == low + 1:
        return f"{low:,} or {high:,}"
    return f"{low:,} to {high:,}"


def roles_in_words(types: Iterable[Real], counts: Iterable[int], roles: Iterable[str]) -> dict[str, str]:
    """The types that must, may and never register, as ranges of θ, under labels such as "Must register".

    The ranges are few, however many types there are.
    """
    present = ((role, float(theta)) for theta, users, role in zip(types, counts, roles, strict=True) if users)
    ranges: dict[str, list[str]] = {"must": [], "may": [], "never": []}
    for role, members in groupby(present, key=lambda pair: pair[0]):
        first, *rest = (theta for _, theta in members)
        ranges[role].append(f"{first:.6g}–{rest[-1]:.6g}" if rest else f"{first:.6g}")
    return {
        f"{role.capitalize()} register": f"θ = {', '.join(spans)}" if spans else "none"
        for role, spans in ranges.items()
    }


def event_in_words(changes: Mapping[str, Any]) -> str:
    """An event's changes, for a caption."""
    # An event that gives new counts also clears any earlier total, which is not worth a mention.
    mentioned = {key: value for key, value in changes.items() if (key, value) != ("users.total", None)}
    return "; ".join(f"{key_in_words(key)}: {value_in_words(value)}" for key, value in mentioned.items())
