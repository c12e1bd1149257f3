"""offers.png: how each offer's results spread over the markets and, in `tune`, how they change with the fee."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from tvws_abm.results.figures.plotting import line_style, literal, new_figure, own_settings
from tvws_abm.results.market import StudySetting
from tvws_abm.results.words import IN_MONEY, MEASURES, Money


@own_settings()
def offers_figure(
    setting: StudySetting,
    field: str,
    values: pd.DataFrame,
    offers: pd.DataFrame,
    labels: Mapping[str, str],
    fees: pd.DataFrame | None = None,
    is_a_list: bool = False,
) -> Figure:
    """Draw each offer's cumulative distribution of the goal's field and, beside it, that field's mean at any `fees`.

    `values` has the field, with a row for each run and a column for each offer. `labels` has the offers' entries
    in the legend. `is_a_list` says whether the tuned offer is a price list.
    """
    title = f"{literal(setting.title)}: offers on fresh markets"
    figure, (spread, *others) = new_figure(1, 1 if fees is None else 2, (11, 4.8), title)
    money = Money(setting.currency)
    goal = literal(money.heading(IN_MONEY[field].capitalize()) if field in IN_MONEY else field)
    if field in MEASURES and field not in (*IN_MONEY, "reserved"):
        goal = MEASURES[field].axis
    entries = []
    for number, offer in enumerate(offers.itertuples()):
        style = line_style(number)
        ordered = np.sort(values[offer.offer].dropna())
        if len(ordered):  # a reporter may be undefined for this offer
            shares = 100 * np.arange(len(ordered) + 1) / len(ordered)
            entries += spread.step([ordered[0], *ordered], shares, where="post", label=labels[offer.offer], **style)
            spread.plot(offer.mean, -3 - 3 * number, "^", color=style["color"], markeredgecolor="black")
    spread.set_title(f"The spread over {len(values):,} markets (▲ is the mean)", fontsize=10)
    spread.set(xlabel=goal, ylabel="Markets at or below this value (%)", ylim=(-3 - 3 * len(offers), 103))
    if fees is not None:
        (by_fee,) = others
        fee = "Highest fee; the others move in proportion" if is_a_list else "Registration fee"
        by_fee.set(xlabel=literal(money.heading(fee), 80), ylabel=goal)
        _draw_fees(by_fee, offers, fees, len(values))
        entries += by_fee.get_legend_handles_labels()[0]
    columns = 4 if fees is not None and len(offers) == 3 else 3
    figure.legend(handles=entries, loc="outside lower center", ncols=columns, frameon=False, fontsize=9)
    return figure


def _draw_fees(axes: Axes, offers: pd.DataFrame, fees: pd.DataFrame, markets: int) -> None:
    runs = fees["runs"].min()  # the engines play the other fees in fewer markets than the offer's own
    for number, offer in enumerate(offers.itertuples()):
        style = line_style(number)
        if offer.offer not in set(fees["offer"]):  # only the first three are tried at other fees
            continue
        if not offer.reserved:  # then there is no fee
            axes.axhline(offer.mean, **style)
            continue
        rows = fees[(fees["offer"] == offer.offer) & (fees["runs"] == runs)]
        axes.fill_between(
            rows["fee"], rows["goal_p05"], rows["goal_p95"], color=style["color"], alpha=0.15, linewidth=0
        )
        axes.plot(rows["fee"], rows["goal_mean"], marker=".", **style)
        axes.plot(offer.fee, offer.mean, "o", color=style["color"], markeredgecolor="black", markersize=9)
    failing = fees[~fees["holds"] & (fees["offer"] != "plans_only")]
    if len(failing):
        axes.plot(failing["fee"], failing["goal_mean"], "x", color="black", markersize=4, label="misses a requirement")
    dot = " (● is the offer)" if runs == markets else f"\n(● is the offer, in all {markets:,})"
    axes.set_title(f"Other fees: mean and middle 90% of {runs:,} markets{dot}", fontsize=10)
    axes.axhline(0, color="0.25", linewidth=0.7)
    if not offers["reserved"].any():
        axes.set(xticks=[], xlabel="No offer reserves anything, so the fee plays no part")
