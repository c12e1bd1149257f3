"""One figure for each study, two columns of a journal page wide."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from tvws_abm.results.figures import plotting
from tvws_abm.results.figures.plotting import line_style, marker, new_figure

_COST = "Reservation cost $\\epsilon_0$"
_RESERVED = "Chosen $B_R$ (MHz)"


def _pair(**sharing: Any) -> tuple[Figure, Any]:
    """A figure with two panels side by side."""
    return new_figure(1, 2, (7.2, 3.1), **sharing)


def _legend(figure: Figure, panel: Any) -> Figure:
    """Put one panel's legend below the whole figure, and return the figure."""
    handles, labels = panel.get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=len(labels), frameon=False, fontsize=9)
    return figure


def _cost_lines(panel: Any, table: pd.DataFrame, by: str, column: str, label: str, title: str) -> None:
    """Plot a column against ε0, with a line for each value of `by`."""
    for series, (name, rows) in enumerate(table.groupby(by, sort=False)):
        panel.plot(rows["reservation_cost"], rows[column], label=name, **line_style(series))
    panel.set(xlabel=_COST, ylabel=label)
    panel.set_title(title, fontsize=10)
    if column == "reserved":
        panel.set_yticks(range(0, 61, 12))


def _utilities(table: pd.DataFrame, by: str) -> Figure:
    """The operator's and the mean user's utility against ε0, side by side, with a line for each value of `by`."""
    figure, (operator, users) = _pair()
    _cost_lines(operator, table, by, "operator_utility", "Utility", "(a) Database operator")
    _cost_lines(users, table, by, "mean_user_utility", "Mean utility", "(b) Secondary users")
    return _legend(figure, operator)


def _behavior_reservation(table: pd.DataFrame) -> Figure:
    figure, panels = _pair()
    for letter, panel, (cost, rows) in zip("ab", panels, table.groupby("query_cost"), strict=True):
        _cost_lines(panel, rows, "users", "reserved", _RESERVED, f"({letter}) Query cost $\\epsilon_1$ = {cost}")
    return _legend(figure, panels[0])


def _information_reservation(table: pd.DataFrame) -> Figure:
    figure, panels = _pair()
    by_information = table[table["ties"] == "low"].groupby("information")
    for letter, panel, (known, rows) in zip("ab", panels, by_information, strict=True):
        _cost_lines(panel, rows, "distribution", "reserved", _RESERVED, f"({letter}) {known.capitalize()} information")
    return _legend(figure, panels[0])


def _behavior_utility(table: pd.DataFrame) -> Figure:
    figure = _utilities(table, "users")
    # Strategic users keep so little that a linear axis would show it as nothing.
    figure.axes[1].set_yscale("symlog", linthresh=0.01, linscale=0.5)
    figure.axes[1].set_ylim(-0.002, 5)
    return figure


def _schemes(table: pd.DataFrame) -> Figure:
    figure, panels = _pair(sharey=True)
    bars = {
        "registration_only": (plotting.REGISTERED, "//"),
        "plans_only": (plotting.PLAN, ".."),
        "hybrid": (plotting.OPERATOR, ""),
    }
    for letter, panel, (known, rows) in zip("ab", panels, table.groupby("information"), strict=True):
        x = np.arange(len(rows))
        for offset, (column, (color, hatch)) in enumerate(bars.items(), -1):
            label = column.replace("_", " ")
            panel.bar(x + 0.27 * offset, rows[column], 0.27, color=color, hatch=hatch, edgecolor="white", label=label)
        panel.set_xticks(x, rows["distribution"])
        panel.set_title(f"({letter}) {known.capitalize()} information", fontsize=10)
        panel.grid(False, axis="x")
    panels[0].set_ylabel("Operator utility (forecast)")
    return _legend(figure, panels[0])


def _menus(table: pd.DataFrame) -> Figure:
    figure, panels = _pair()
    for panel, column, label in zip(panels, ("queries", "price"), ("Queries $q_i$", "Price $p_i$"), strict=True):
        for series, (name, rows) in enumerate(table.groupby("distribution")):
            style = (
                line_style(series)
                | marker(series)
                | {"fillstyle": "none", "markersize": 9 - 1.3 * series, "linewidth": 1}
            )
            panel.plot(rows["type"], rows[column], drawstyle="steps-mid", label=name, **style)
        panel.set(xlabel="Type $\\theta^i$", ylabel=label, xticks=range(1, 11))
        panel.grid(False, axis="x")
    return _legend(figure, panels[0])


def _contracts(table: pd.DataFrame) -> Figure:
    figure, (utility, ratio) = _pair()
    for series, (draw, rows) in enumerate(table.groupby("draw", sort=False)):
        style = marker(series) | {"color": plotting.SERIES[series], "markevery": 5}
        utility.plot(rows["types"], rows["optimal"], "--", **style)
        utility.plot(rows["types"], rows["algorithm2"], **style)
        ratio.plot(rows["types"], rows["ratio"], label=draw, **style)
    ratio.axhline(0.9, color="0.25", linestyle=":", label="the paper's 90%")
    utility.set(xlabel="Types $T$", ylabel="Operator utility")
    utility.set_title("(a) Algorithm 2 (solid), optimal (dashed)", fontsize=10)
    ratio.set(xlabel="Types $T$", ylabel="Share of the optimal")
    ratio.set_title("(b) Their ratio", fontsize=10)
    return _legend(figure, ratio)


def _convergence(table: pd.DataFrame) -> Figure:
    figure, (means, bound) = _pair()
    for series, measure in enumerate(("updates", "slots")):
        mean = table[f"{measure}_mean"]
        means.errorbar(table["users"], mean, table[f"{measure}_ci_high"] - mean, capsize=2, **line_style(series))
        bound.semilogy(table["users"], table[f"{measure}_max"], label=measure, **line_style(series))
    bound.semilogy(table["users"], table["bound"], ":", color="0.25", label="the paper's $N(N+1)$")
    bound.semilogy(table["users"], table["linear_bound"], "-.", color="0.25", label="our $(2T-1)N$")
    means.set_title("(a) Mean, with 95% interval", fontsize=10)
    bound.set_title("(b) Maximum, and bounds on updates", fontsize=10)
    for panel in (means, bound):
        panel.set(xlabel="Users $N$", ylabel="Steps to equilibrium")
    return _legend(figure, bound)


FIGURES: dict[str, Callable[[pd.DataFrame], Figure]] = {
    "behavior_reservation": _behavior_reservation,
    "behavior_utility": _behavior_utility,
    "schemes": _schemes,
    "information_reservation": _information_reservation,
    "information_utility": lambda table: _utilities(table.assign(label=table["information"] + " information"), "label"),
    "menus": _menus,
    "contracts": _contracts,
    "convergence": _convergence,
}
