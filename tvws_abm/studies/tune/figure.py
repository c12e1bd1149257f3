"""The figure of `tune`: how each offer's results spread over the markets, and how they change with the fee."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from tvws_abm.results.figures.plotting import line_style, literal, new_figure, own_settings
from tvws_abm.results.market import StudySetting
from tvws_abm.results.words import IN_MONEY, MEASURES, Money


@own_settings()
def tuning_figure(
    setting: StudySetting,
    field: str,
    values: pd.DataFrame,
    offers: pd.DataFrame,
    fees: pd.DataFrame,
    labels: Mapping[str, str],
    is_a_list: bool,
) -> Figure:
    """Draw each offer's cumulative distribution of the goal's field, beside that field's mean at other fees.

    `values` has the field, with a row for each run and a column for each offer. `labels` has the offers' entries
    in the legend. `is_a_list` says whether the tuned offer is a price list.
    """
    figure, (spread, by_fee) = new_figure(1, 2, (11, 4.8), f"{literal(setting.title)}: offers on fresh markets")
    runs = fees["runs"].min()  # the engines play the other fees in fewer markets than the offer's own
    for number, offer in enumerate(offers.itertuples()):
        style = line_style(number)
        ordered = np.sort(values[offer.offer].dropna())
        if not len(ordered):  # a reporter is undefined for this offer
            continue
        shares = 100 * np.arange(len(ordered) + 1) / len(ordered)
        spread.step([ordered[0], *ordered], shares, where="post", label=labels[offer.offer], **style)
        spread.plot(offer.mean, -3 - 3 * number, "^", color=style["color"], markeredgecolor="black")
        rows = fees[(fees["offer"] == offer.offer) & (fees["runs"] == runs)]
        if offer.offer not in set(fees["offer"]):  # only the first three are tried at other fees
            continue
        if not offer.reserved:  # then there is no fee
            by_fee.axhline(offer.mean, **style)
            continue
        by_fee.fill_between(
            rows["fee"], rows["goal_p05"], rows["goal_p95"], color=style["color"], alpha=0.15, linewidth=0
        )
        by_fee.plot(rows["fee"], rows["goal_mean"], marker=".", **style)
        by_fee.plot(offer.fee, offer.mean, "o", color=style["color"], markeredgecolor="black", markersize=9)
    failing = fees[~fees["holds"] & (fees["offer"] != "plans_only")]
    if len(failing):
        by_fee.plot(
            failing["fee"], failing["goal_mean"], "x", color="black", markersize=4, label="misses a requirement"
        )
    money = Money(setting.currency)
    goal = literal(money.heading(IN_MONEY[field].capitalize()) if field in IN_MONEY else field)
    if field in MEASURES and field not in (*IN_MONEY, "reserved"):
        goal = MEASURES[field].axis
    spread.set_title(f"The spread over {len(values):,} markets (▲ is the mean)", fontsize=10)
    spread.set(xlabel=goal, ylabel="Markets at or below this value (%)", ylim=(-3 - 3 * len(offers), 103))
    dot = " (● is the offer)" if runs == len(values) else f"\n(● is the offer, in all {len(values):,})"
    by_fee.set_title(f"Other fees: mean and middle 90% of {runs:,} markets{dot}", fontsize=10)
    by_fee.axhline(0, color="0.25", linewidth=0.7)
    by_fee.set(xlabel=literal(money.heading("Registration fee")), ylabel=goal)
    if is_a_list:
        by_fee.set_xlabel(literal(money.heading("Highest fee; the others move in proportion"), 80))
    if not offers["reserved"].any():
        by_fee.set(xticks=[], xlabel="No offer reserves anything, so the fee plays no part")
    figure.legend(loc="outside lower center", ncols=4 if len(offers) == 3 else 3, frameon=False, fontsize=9)
    return figure
