"""The words and symbols that figures use in place of keys and column names."""

import re
from typing import NamedTuple


class Measure(NamedTuple):
    axis: str
    prose: str


MEASURES = {
    "updates": Measure("Updates to settle", "the number of updates"),
    "slots": Measure("Slots to settle", "the number of slots"),
    "mu0": Measure("Registered users $\\mu_0$", "the number of registered users"),
    "reserved": Measure("Reserved bandwidth $B_R$ (MHz)", "the reserved bandwidth"),
    "operator_utility": Measure("Operator utility", "the operator's utility"),
    "mean_user_utility": Measure("Mean user utility", "the mean user's utility"),
    "welfare": Measure("Welfare", "welfare"),
    "regret": Measure("Regret, against best prices\nwith the paper's users", "regret"),
}
_KEYS = {
    "seed": "Chance (the seed)",
    "market.bandwidth": "Bandwidth $B$ (MHz)",
    "market.channel_width": "Channel width $b_0$ (MHz)",
    "market.periods": "Periods $M$",
    "market.reservation_cost": "Reservation cost $\\epsilon_0$",
    "market.reservation_exponent": "Cost exponent $\\alpha$",
    "market.query_cost": "Query cost $\\epsilon_1$",
    "users.total": "Users $N$",
    "users.counts": "Users by type",
    "users.file": "Device list",
    "users.register_share": "Share $\\gamma$ preferring registration",
    "users.order": "Order of play",
    "users.rule": "User rule",
    "users.min_gain": "Least gain to switch",
    "users.max_rounds": "Limit on rounds",
    "users.max_bandwidth": "Radio limit $c$ (MHz)",
    "operator.opening.reserved": "Opening $B_R$ (MHz)",
    "operator.opening.fee": "Opening fee $r$",
    "operator.fee.min": "Lowest fee",
    "operator.fee.max": "Highest fee",
    "turnover.leave": "Chance to leave",
    "turnover.arrive": "Mean arrivals",
    "turnover.shares": "Shares of arrivals",
}


def key_label(key: str) -> str:
    """A key that is not listed goes by its own words: `operator.fee.step` is "Fee step"."""
    return _KEYS.get(key) or (key.partition(".")[2] or key).replace(".", " ").replace("_", " ").capitalize()


def key_in_words(key: str) -> str:
    """Its label without the symbols, for plain text."""
    return re.sub(r" \$.*?\$", "", key_label(key).replace("$B_R$", "bandwidth"))


def value_label(key: str, value: object) -> str:
    if value == "null":
        return "none" if key in ("users.max_bandwidth", "users.max_rounds", "turnover", "events") else "default"
    if isinstance(value, float):
        return f"{value:.6g}"
    return str(value) if key == "users.file" else str(value).replace("_", " ").replace('"', "")
