"""The figures of one run."""

from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from tvws_abm.market.episode import ending_of, has_herded
from tvws_abm.results.figures import plotting
from tvws_abm.results.figures.plotting import keep_proportion, literal, new_figure, own_settings
from tvws_abm.results.tables import by_type_group
from tvws_abm.results.words import MEASURES, event_in_words
from tvws_abm.scenario.loading import Scenario

MOST_POINTS = 5000  # a longer slot log is thinned to between this many points and twice as many
FEW_EPISODES = 6  # up to this many episodes are drawn as wide as their slots, and more are drawn equally wide
MOST_PRICE_LABELS = 4  # up to this many episodes are labeled with their prices
MOST_EVENTS = 6
_HYPOTHETICAL = "hypothetical: if play\nstopped here (may\nrun off the chart)"


@own_settings()
def convergence_figure(name: str, slots: pd.DataFrame, episodes: pd.DataFrame) -> Figure:
    """Draw μ0, μ1 and both utilities slot by slot, through all episodes."""
    title = f"{literal(name)}: choices and utilities, slot by slot"
    figure, (counts, operator, users) = new_figure(3, 1, (9, 7.5), title, sharex=True)
    ends = slots.groupby("episode").tail(1)
    thinned = slots.index[:: max(len(slots) // MOST_POINTS, 1)]
    shown = slots.loc[thinned.union(slots.index[slots["slot"] == 0]).union(ends.index)]
    slots_taken = episodes["slots"].to_numpy()
    cut_off = ~episodes["settled"].to_numpy()
    herds = np.array(list(map(has_herded, episodes.itertuples())))
    # An episode may take no slots at all, so each is followed by a pause in which its result stands.
    # On the x axis, `edges` are where the episodes start and the last one ends, and `lengths` leave out the pauses.
    if len(episodes) <= FEW_EPISODES:
        lengths = slots_taken
        pause = max(lengths.mean(), 1) / 3
        edges = np.append(0, np.cumsum(lengths + pause))
    else:  # many episodes are drawn equally wide, or the short ones would crowd
        lengths = np.where(slots_taken > 0, 1.0, 0.0)
        pause = 1 / 3
        edges = np.arange(len(episodes) + 1) * (1 + pause)
    stretch = (lengths / np.maximum(slots_taken, 1))[shown["episode"] - 1]
    time = np.append(edges[shown["episode"] - 1] + shown["slot"] * stretch, edges[-1])
    for panel, column, label, color, dashes in (
        (counts, "mu0", "registered, $\\mu_0$", plotting.REGISTERED, "-"),
        (counts, "mu1", "unregistered, $\\mu_1$", plotting.PLAN, "--"),
        (operator, "operator_utility", _HYPOTHETICAL, plotting.OPERATOR, "-"),
        (users, "mean_user_utility", _HYPOTHETICAL, plotting.USERS, "-"),
    ):
        # An episode that did not settle has no lasting result, so its line ends with its last slot.
        stops = np.flatnonzero(shown.index.isin(ends.index[cut_off]))
        values = np.insert(np.append(shown[column], shown[column].iloc[-1]).astype(float), stops + 1, np.nan)
        if not np.isnan(values).all():
            width = 1.5 if panel is counts else 0.8
            panel.step(
                np.insert(time, stops + 1, time[stops]),
                values,
                dashes,
                where="post",
                color=color,
                label=label,
                linewidth=width,
            )
    if episodes["forecast_utility"].notna().any():
        operator.hlines(episodes["forecast_utility"], edges[:-1], edges[1:], "0.25", ":", label="forecast")
    for panel, column, color in (
        (operator, "operator_utility", plotting.OPERATOR),
        (users, "mean_user_utility", plotting.USERS),
    ):
        size = 7 if len(episodes) < 20 else 3
        style = {"color": color, "markeredgecolor": "black", "markersize": size, "zorder": 3}
        stops = edges[:-1] + lengths
        for which, x, sign, label in (
            (~cut_off, stops + pause / 2, "o", "realized"),
            (cut_off & ~herds, stops, "X", "realized, but cut\noff unsettled"),
        ):
            if which.any():
                panel.plot(x[which], episodes[column][which], sign, label=label, **style)
        panel.set_ylabel(MEASURES[column].axis)
    if not herds.any():  # a herd has no final utilities, and its swings are what there is to see
        _scale_for(operator, pd.concat([episodes["operator_utility"], episodes["forecast_utility"].dropna()]))
        _scale_for(users, episodes["mean_user_utility"])
    counts.set(ylabel="Users", xlim=(0, edges[-1]))
    counts.update_datalim([(0, 0)])
    counts.autoscale(axis="y")
    for panel in (counts, operator, users):
        panel.grid(False, axis="x")
        if len(episodes) <= 200:  # shade every second episode
            for start, stop in list(pairwise(edges))[1::2]:
                panel.axvspan(start, stop, color="0.95", zorder=0, linewidth=0)
        panel.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize=9)
    _time_axes(counts, users, episodes, edges)
    return figure


def _scale_for(panel: Any, final: pd.Series) -> None:
    """Fit the y axis to these final utilities, and let the slot-by-slot ones run off the chart.

    After a start by coin flips, utilities can be a hundred times further from zero than at the end.
    """
    low = min(final.min(), 0)
    high = max(final.max(), 0)
    room = (high - low) or 1
    bottom, top = panel.get_ylim()
    bottom = min(max(bottom, low - 0.4 * room), low - 0.05 * room)
    top = max(min(top, high + 0.4 * room), high + 0.1 * room)
    panel.set_ylim(bottom, top)


def _time_axes(top: Any, bottom: Any, episodes: pd.DataFrame, edges: Any) -> None:
    """Label the slots below the figure, and the episodes above it.

    With few episodes, slots are counted anew in each. With many, they are counted from the start of the run.
    """
    lengths = episodes["slots"].to_numpy()
    width = edges[-1]
    if len(episodes) <= FEW_EPISODES:
        step = np.diff(MaxNLocator(9, integer=True, steps=[1, 2, 5, 10]).tick_values(0, max(width, 9)))[0]
        ticks = [
            (start + slot, slot)
            for start, length in zip(edges, lengths, strict=False)
            for slot in np.arange(0, length + 1, step)
        ]
        bottom.set_xlabel("Slot of the episode (the flat end of each is padding, and not slots that were played)")
    else:
        # Each total gets one tick, where it is first reached, and none in later episodes that take no slots.
        totals, first_indexes = np.unique(np.append(0, np.cumsum(lengths)), return_index=True)
        ticks = [(edges[index], total) for total, index in zip(totals, first_indexes, strict=True)]
        bottom.set_xlabel("Slots played so far (each episode is drawn equally wide)")
    most_ticks = 16 if len(episodes) <= FEW_EPISODES else 8
    ticks = _apart(ticks, width / most_ticks)
    bottom.set_xticks([x for x, _ in ticks], [f"{slot:,.0f}" for _, slot in ticks])
    names = episodes["episode"].astype(str).tolist()
    gap = width / 25
    if len(episodes) <= MOST_PRICE_LABELS:
        names = list(map(_with_prices, episodes.itertuples()))
        gap = width / 14
    middles = _apart(list(zip((edges[:-1] + edges[1:]) / 2, names, strict=True)), gap)
    axis = top.secondary_xaxis("top")
    axis.set_xticks([x for x, _ in middles], [name for _, name in middles], fontsize=8)
    axis.set_xlabel("Episode")


def _with_prices(episode: Any) -> str:
    """An episode's label, with its prices."""
    name = f"{episode.episode}\n$B_R$ = {episode.reserved:g}\n$r$ = {episode.fee:g}"
    return name if episode.settled else f"{name}\n{ending_of(episode)}"


def _apart(ticks: list[tuple[float, Any]], gap: float) -> list[tuple[float, Any]]:
    """These ticks, without any that is less than `gap` past the last one kept."""
    kept = ticks[:1]
    for x, label in ticks:
        last_x, _ = kept[-1]
        if x - last_x >= gap:
            kept.append((x, label))
    return kept


def _events_in_words(scenario: Scenario, episodes: list[int]) -> str:
    """A caption that lists the events of these episodes."""
    events = [event for event in scenario.spec.events or () if event.episode in episodes]
    lines = [literal(f"Episode {event.episode}. {event_in_words(event.set)}", 150) for event in events[:MOST_EVENTS]]
    if len(events) > MOST_EVENTS:
        lines.append(f"… and {len(events) - MOST_EVENTS:,} more events")
    return "\n".join(lines)


@own_settings()
def learning_figure(scenario: Scenario, episodes: pd.DataFrame, types: pd.DataFrame) -> Figure:
    """Draw the operator's utility, its regret and the error of its belief by episode, and its last belief."""
    title = f"{literal(scenario.name)}: what the operator believed, and what that cost"
    figure, (utility, belief, regret, error) = new_figure(2, 2, (10, 6.5), title)
    numbers = episodes["episode"]
    utility.plot(numbers, episodes["informed_utility"], "--", color="0.25", label="an informed operator")
    utility.plot(numbers, episodes["operator_utility"], ".-", color=plotting.OPERATOR, label="this operator")
    utility.set_ylabel("Realized utility")
    regret.vlines(numbers, 0, episodes["regret"], color=plotting.VERMILION, linewidth=min(200 / len(numbers), 8))
    regret.axhline(0, color="0.25", linewidth=0.7)
    regret.set_ylabel(MEASURES["regret"].axis)
    # A user who is put in a wrong type makes two counts wrong, hence the halving.
    misplaced = (types["users"] - types["believed"]).abs().groupby(types["episode"]).sum().to_numpy() / 2
    error.plot(numbers, 100 * misplaced / episodes["users"].clip(lower=1), ".-", color=plotting.BLUE)
    error.set(ylabel="Users put in a wrong type (%)", ylim=(0, None))
    events = sorted({regime.episode for regime in scenario.timeline.regimes[1:] if regime.episode <= len(episodes)})
    for panel in (utility, regret, error):
        panel.set_xlabel("Episode")
        panel.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        for episode in events:
            label = "event" if episode == events[0] else None
            panel.axvline(episode - 0.5, color=plotting.GRAY, linestyle=":", label=label)
    if events:
        figure.supxlabel(_events_in_words(scenario, events), x=0.01, ha="left", fontsize=8, color="0.3")
    keep_proportion(utility)
    utility.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=3, frameon=False, fontsize=9, columnspacing=1)

    last = by_type_group(types[types["episode"] == len(episodes)], ["users", "believed"])
    x = np.arange(len(last))
    belief.bar(x - 0.2, last["users"], 0.4, color=plotting.GRAY, label="true")
    belief.bar(x + 0.2, last["believed"], 0.4, color=plotting.BLUE, hatch="////", edgecolor="white", label="believed")
    belief.set_xticks(x, last["type"], rotation=45 if last["type"].str.len().max() > 3 else 0)
    belief.set(xlabel="Type $\\theta$", ylabel=f"Users in episode {len(episodes)}")
    belief.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=2, frameon=False, fontsize=9)
    return figure
