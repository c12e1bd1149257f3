"""The figures of one run."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from tvws_abm.results import palette
from tvws_abm.results.plotting import literal, new_figure, own_settings
from tvws_abm.results.tables import by_type_group
from tvws_abm.scenario.loading import Scenario

MOST_POINTS = 5000


@own_settings()
def convergence_figure(name: str, slots: pd.DataFrame, episodes: pd.DataFrame) -> Figure:
    title = f"{literal(name)}: choices and utilities, slot by slot"
    figure, (counts, operator, users) = new_figure(3, 1, (9, 7), title, sharex=True)
    # An episode may take no slots at all, so each gets the same width, which its slots share.
    lengths = episodes.set_index("episode")["slots"]
    ends = slots.groupby("episode").tail(1)
    shown = pd.concat([slots[:: max(len(slots) // MOST_POINTS, 1)], slots[slots["slot"] == 0], ends]).sort_index()
    time = shown["episode"] - 0.5 + 0.85 * shown["slot"] / shown["episode"].map(lengths).clip(lower=1)
    time = np.append(time, len(episodes) + 0.5)
    for panel, column, label, color in (
        (counts, "mu0", "registered, $\\mu_0$", palette.REGISTERED),
        (counts, "mu1", "unregistered, $\\mu_1$", palette.PLAN),
        (operator, "operator_utility", "if play stopped here", palette.OPERATOR),
        (users, "mean_user_utility", None, palette.USERS),
    ):
        panel.step(time, np.append(shown[column], ends[column].iloc[-1]), where="post", color=color, label=label)
    numbers = episodes["episode"]
    operator.hlines(episodes["forecast_utility"], numbers - 0.5, numbers + 0.5, "0.25", ":", label="forecast")
    for panel, label in ((counts, "Users"), (operator, "Operator utility"), (users, "Mean user utility")):
        panel.set(ylabel=label, xlim=(0.5, len(episodes) + 0.5))
        panel.grid(False, axis="x")
        for number in numbers[1::2] if len(episodes) <= 200 else ():
            panel.axvspan(number - 0.5, number + 0.5, color="0.95", zorder=0, linewidth=0)
    _keep_endings_readable(operator, episodes["operator_utility"])
    _keep_endings_readable(users, episodes["mean_user_utility"])
    counts.legend(frameon=False)
    operator.legend(frameon=False)
    users.set_xlabel("Episode (each drawn equally wide, its slots running from left to right)")
    if len(episodes) <= 6:
        labels = [
            f"{row.episode}: {row.slots:,} slots\n$B_R$ = {row.reserved:g}, $r$ = {row.fee:g}"
            for row in episodes.itertuples()
        ]
        users.set_xticks(numbers, labels)
    else:
        users.xaxis.set_major_locator(MaxNLocator(integer=True))
    return figure


def _keep_endings_readable(panel: Any, endings: pd.Series) -> None:
    """Coin flips can start utilities a hundred times further out than they end; go logarithmic out there."""
    reach = 10 ** np.ceil(np.log10(endings.abs().max() or 1))
    if np.abs(panel.get_ylim()).max() > 5 * reach:
        panel.set_yscale("symlog", linthresh=reach, linscale=2)
        panel.autoscale(axis="y")
        low, high = panel.get_ylim()
        steps = np.array([0.5, *10.0 ** np.arange(12)]) * reach
        panel.set_yticks([tick for tick in (*-steps, 0, *steps) if low <= tick <= high])
        panel.yaxis.set_major_formatter("{x:,.10g}")
        panel.set_ylabel(f"{panel.get_ylabel()}\n(logarithmic beyond ±{reach:,.10g})")


@own_settings()
def learning_figure(scenario: Scenario, episodes: pd.DataFrame, types: pd.DataFrame) -> Figure:
    title = f"{literal(scenario.name)}: what the operator believed, and what that cost"
    figure, (utility, belief, regret, error) = new_figure(2, 2, (10, 6.5), title)
    numbers = episodes["episode"]
    utility.plot(numbers, episodes["informed_utility"], "--", color="0.25", label="an informed operator")
    utility.plot(numbers, episodes["operator_utility"], ".-", color=palette.OPERATOR, label="this operator")
    utility.set_ylabel("Realized utility")
    regret.vlines(numbers, 0, episodes["regret"], color=palette.VERMILION, linewidth=min(200 / len(numbers), 8))
    regret.axhline(0, color="0.25", linewidth=0.7)
    regret.set_ylabel("Regret")
    misplaced = (types["users"] - types["believed"]).abs().groupby(types["episode"]).sum().to_numpy() / 2
    error.plot(numbers, 100 * misplaced / episodes["users"].clip(lower=1), ".-", color=palette.BLUE)
    error.set(ylabel="Users put in a wrong type (%)", ylim=(0, None))
    events = sorted({regime.episode for regime in scenario.timeline.regimes[1:] if regime.episode <= len(episodes)})
    for panel in (utility, regret, error):
        panel.set_xlabel("Episode")
        panel.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        for episode in events:
            panel.axvline(
                episode - 0.5, color=palette.GRAY, linestyle=":", label="event" if episode == events[0] else None
            )
    utility.legend(frameon=False)

    last = by_type_group(types[types["episode"] == len(episodes)], ["users", "believed"])
    at = np.arange(len(last))
    belief.bar(at - 0.2, last["users"], 0.4, color=palette.GRAY, label="true")
    belief.bar(at + 0.2, last["believed"], 0.4, color=palette.BLUE, label="believed")
    belief.set_xticks(at, last["type"], rotation=45 if last["type"].str.len().max() > 3 else 0)
    belief.set(xlabel="Type $\\theta$", ylabel=f"Users in episode {len(episodes)}")
    belief.margins(y=0.2)
    belief.legend(frameon=False, ncols=2, loc="upper left")
    return figure
