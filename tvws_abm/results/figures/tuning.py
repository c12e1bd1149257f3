"""The figure of `tune`: how each offer's results spread, and where its fee meets the cliff."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from tvws_abm.results.figures.plotting import line_style, literal, new_figure, own_settings
from tvws_abm.results.words import MEASURES


@own_settings()
def tuning_figure(
    title: str, field: str, values: pd.DataFrame, offers: pd.DataFrame, fees: pd.DataFrame, names: Mapping[str, str]
) -> Figure:
    """`values` has the maximized field, with a row for each run and a column for each offer."""
    figure, (spread, cliff) = new_figure(1, 2, (11, 4.8), f"{literal(title)}: offers on fresh markets")
    shares = 100 * np.arange(len(values) + 1) / len(values)
    for number, offer in enumerate(offers.itertuples()):
        style, ordered = line_style(number), np.sort(values[offer.offer])
        spread.step([ordered[0], *ordered], shares, where="post", label=_label(names[offer.offer], offer), **style)
        spread.plot(offer.mean, -3 - 3 * number, "^", color=style["color"], markeredgecolor="black")
        rows = fees[fees["offer"] == offer.offer]
        if not offer.reserved:  # then there is no fee
            cliff.axhline(rows["mean"].iloc[0], **style)
            continue
        cliff.fill_between(rows["fee"], rows["p05"], rows["p95"], color=style["color"], alpha=0.15, linewidth=0)
        cliff.plot(rows["fee"], rows["mean"], marker=".", **style)
        posted = rows[rows["fee"] == offer.fee]
        cliff.plot(posted["fee"], posted["mean"], "o", color=style["color"], markeredgecolor="black", markersize=9)
    spread.set_title(f"The spread over {len(values):,} markets (▲ is the mean)", fontsize=10)
    spread.set(xlabel=MEASURES[field].axis if field in MEASURES else literal(field), ylim=(-12, 103))
    spread.set_ylabel("Markets with no more than this (%)")
    runs = fees["runs"].iloc[0]
    cliff.set_title(f"At other fees: mean and middle 90% of {runs} markets (● is the offer)", fontsize=10)
    cliff.axhline(0, color="0.25", linewidth=0.7)
    cliff.set(xlabel="Registration fee $r$", ylabel=MEASURES["operator_utility"].axis)
    if not offers["reserved"].any():
        cliff.set(xticks=[], xlabel="No offer reserves anything, so the fee plays no part")
    figure.legend(loc="outside lower center", ncols=3, frameon=False, fontsize=9)
    return figure


def _label(name: str, offer: Any) -> str:
    parts = [f"$B_R$ = {offer.reserved:g}", f"$r$ = {offer.fee:g}"] if offer.reserved else []
    if not pd.isna(offer.cutoff):
        parts.append(f"cutoff {offer.cutoff:g}")
    return f"{name}: {', '.join(parts)}" if parts else name
