"""Figures show their tables, can be read, and cost no table when they fail."""

import re
from itertools import combinations
from pathlib import Path

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg

import tvws_abm as tv
from tvws_abm.results.tables import by_type_group
from tvws_abm.results.words import MEASURES
from tvws_abm.studies.solve.figure import coarse

DRAWS = True
MEANS = ("operator_utility", "mean_user_utility", "welfare", "mu0", "regret")
SMALL = tv.load_scenario("crowded").replace({"users.shares": "random", "users.total": 20})


@pytest.fixture(scope="module")
def swept():
    return tv.batch(SMALL, 12, sweep={"users.total": [10, 20, 30], "operator.contract": ["paper", "optimal"]})


def panel_of(figure, label, across=""):
    (panel,) = [panel for panel in figure.axes if panel.get_ylabel() == label and across in panel.get_xlabel()]
    return panel


def in_words(figure):
    """What a batch's figure says in place of a panel, by that panel's label."""
    return dict(line.strip().split(": ") for line in figure.axes[0].texts[0].get_text().splitlines()[1:])


def test_every_error_bar_is_its_tables_interval(swept):
    series = [rows for _, rows in swept.summary.groupby(["operator.contract", "episode"], sort=False)]
    for panel, measure in zip(swept.figure().axes[1:6], MEANS, strict=True):
        assert panel.get_ylabel() == MEASURES[measure].axis
        for (line, _, (bars,)), rows in zip(panel.containers, series, strict=True):
            assert np.asarray(line.get_ydata(), float) == pytest.approx(rows[f"{measure}_mean"])
            ends = np.array(bars.get_segments())[:, :, 1]
            assert ends == pytest.approx(rows[[f"{measure}_ci_low", f"{measure}_ci_high"]].to_numpy())


def test_repricing_is_drawn_by_episode():
    result = tv.batch(tv.load_scenario("learning").replace({"episodes": 5, "turnover.leave": 0.3}), 4)
    figure = result.figure()
    for name, label in (("reserved", "Reserved bandwidth (MHz)"), ("fee", "Registration fee")):
        means = result.runs.groupby("episode")[name].mean()
        assert means.nunique() > 1
        line = panel_of(figure, label, "Episode").containers[0][0]
        assert line.get_xydata() == pytest.approx(means.reset_index().to_numpy())


@pytest.mark.parametrize(
    ("sweep", "first"),
    [
        ({}, "Operator utility"),
        ({"users.demand": [1, 2]}, "Operator utility"),
        ({"users.total": [10, 20], "market.query_cost": [0, 0.01]}, "Operator utility"),
        ({"users.total": [10, 20]}, "Updates to settle"),
        ({"users.order": ["cyclic", "random"]}, "Updates to settle"),
    ],
)
def test_a_batchs_figure_leads_with_what_was_asked(sweep, first):
    assert tv.batch(SMALL, 3, sweep=sweep).figure().axes[1].get_ylabel() == first


def test_price_lists_have_letters_that_a_caption_explains():
    lists = [{"reserved": 24, "fee": 60, "by": "region", "groups": {"town": {"fee": fee}}} for fee in (70, 80)]
    result = tv.batch(tv.load_scenario("channels").replace({"episodes": 1}), 2, sweep={"operator.prices": lists})
    figure = result.figure()
    assert re.findall(r"Prices (.): .*town: {fee: (\d+)", figure.axes[0].texts[0].get_text()) == [
        ("A", "70"),
        ("B", "80"),
    ]
    panel = panel_of(figure, "Highest fee")
    assert [tick.get_text() for tick in panel.get_xticklabels()] == ["A", "B"]
    assert list(panel.containers[0][0].get_ydata()) == [70, 80]


def test_a_paired_batch_draws_its_differences():
    result = tv.batch(SMALL, 6, sweep={"users.max_bandwidth": [None, 2, 6]}, paired=True)
    rows = result.differences.query("episode == 1")
    for panel, measure in zip(result.figure(episode=1).axes[-5:], MEANS, strict=True):
        assert panel.get_ylabel().endswith(MEASURES[measure].prose)
        ((line, _, (bars,)),) = panel.containers
        assert np.asarray(line.get_ydata(), float) == pytest.approx([np.nan, *rows[f"{measure}_mean"]], nan_ok=True)
        ends = np.array(bars.get_segments()[1:])[:, :, 1]
        assert ends == pytest.approx(rows[[f"{measure}_ci_low", f"{measure}_ci_high"]].to_numpy())


def test_a_designs_rows_are_named_and_not_joined():
    figure = tv.batch(SMALL, 2, design={"users.total": [9, 8], "users.max_bandwidth": [1.5, 2]}).figure(1)
    assert "row 1: (9, 1.5)     row 2: (8, 2)" in figure.get_suptitle()
    assert {line.get_linestyle() for panel in figure.axes[3:] for line in panel.lines} == {"None"}


def test_many_episodes_have_rising_slots_and_named_events():
    result = tv.run(tv.load_scenario("changing").replace({"episodes": 35}))
    slots = [int(label.get_text().replace(",", "")) for label in result.figure().axes[2].get_xticklabels()]
    assert slots == sorted(set(slots))
    assert len(slots) > 1
    assert "Episode 31. Bandwidth (MHz): 48" in [text.get_text() for text in result.learning_figure().texts][-1]


def test_the_spread_of_times_and_the_bounds_are_the_tables(swept):
    rows, axes = (
        swept.summary.query("episode == 1 and `operator.contract` == 'paper'"),
        swept.figure(episode=1).axes[-3:],
    )
    for panel, measure in zip(axes, ("updates", "slots"), strict=False):
        for bars, stats in zip(panel.collections, (("p05", "p95"), ("p25", "p75")), strict=False):
            assert np.array(bars.get_segments())[:, :, 1] == pytest.approx(
                rows[[f"{measure}_{s}" for s in stats]].to_numpy()
            )
        assert panel.lines[0].get_ydata().tolist() == rows[f"{measure}_median"].tolist()
    drawn = [line.get_ydata().tolist() for line in axes[2].lines[:3]]
    assert drawn == [rows[name].tolist() for name in ("updates_max", "bound", "linear_bound")]


def test_bands_over_many_episodes_are_the_tables_intervals():
    result = tv.batch(SMALL.replace({"episodes": 25, "turnover.leave": 0.3}), 4)
    band = panel_of(result.figure(), "Operator utility").collections[0].get_paths()[0].vertices
    ends = pd.DataFrame(band).groupby(0)[1].agg(["min", "max"]).to_numpy()
    assert ends == pytest.approx(result.summary[["operator_utility_ci_low", "operator_utility_ci_high"]].to_numpy())


def test_the_curve_of_settled_runs_leaves_out_those_that_were_cut_off():
    result = tv.batch(SMALL.replace({"episodes": 1, "users.max_rounds": 2}), 30)
    figure, runs = result.figure(), result.runs
    assert 0 < runs["settled"].mean() < 1
    for slots, share in panel_of(figure, "Settled by then (% of runs)", "Slots").lines[0].get_xydata()[1:]:
        assert share == pytest.approx(100 * (runs["settled"] & (runs["slots"] <= slots)).mean())
    assert float(in_words(figure)["Runs that settled (%)"]) == pytest.approx(100 * runs["settled"].mean(), abs=1e-4)


def test_the_curves_are_those_of_the_episode_that_is_shown():
    result = tv.batch(SMALL, 8, sweep={"users.total": [20, 40]})
    curves = panel_of(result.figure(episode=2), "Settled by then (% of runs)", "Updates").lines
    for curve, (_, runs) in zip(curves, result.runs.query("episode == 2").groupby("users.total"), strict=True):
        assert curve.get_xdata()[1:-1].tolist() == sorted(set(runs["updates"]))


def test_a_mean_stands_over_the_name_of_its_combination():
    result = tv.batch(SMALL, 3, sweep={"information": ["incomplete", "complete"]})
    panel = panel_of(result.figure(episode=2), "Operator utility")
    names = {tick.get_position()[0]: tick.get_text() for tick in panel.get_xticklabels()}
    means = result.runs.query("episode == 2").groupby("information")["operator_utility"].mean()
    assert {names[x]: y for x, y in panel.containers[0][0].get_xydata()} == pytest.approx(means.to_dict())


def test_a_runs_episodes_have_their_prices_and_what_users_realized():
    result = tv.run("distr4")
    counts, _, users = result.figure().axes
    labels = [re.findall(r"\d+", tick.get_text()) for tick in counts.child_axes[0].get_xticklabels()]
    assert np.array(labels, float).tolist() == result.episodes[["episode", "reserved", "fee"]].to_numpy().tolist()
    assert users.get_ylabel() == "Mean user utility"
    assert users.lines[-1].get_ydata().tolist() == result.episodes["mean_user_utility"].tolist()


def test_the_sensitivity_bars_are_ranked_and_have_their_intervals():
    study = tv.sensitivity(SMALL, {"market.reservation_cost": (0, 1), "users.total": (10, 30)}, samples=8)
    panel, rows = study.figure().axes[0], study.indices.query("output == 'operator_utility'").sort_values("total")
    for bars, lines, order in zip(panel.containers, panel.collections, ("total", "first"), strict=True):
        assert [bar.get_width() for bar in bars] == rows[order].tolist()
        assert np.array(lines.get_segments())[:, :, 0] == pytest.approx(
            rows[[f"{order}_ci_low", f"{order}_ci_high"]].to_numpy()
        )


def test_a_run_is_scaled_for_what_is_realized_and_shows_belief_beside_truth():
    result = tv.run("distr4")
    operator = result.figure().axes[1]
    assert operator.lines[-1].get_ydata().tolist() == result.episodes["operator_utility"].tolist()
    assert 224 < operator.get_ylim()[1] < 400
    first = tv.run(tv.load_scenario("learning").replace({"episodes": 1}))
    truth, belief = ([bar.get_height() for bar in bars] for bars in first.learning_figure().axes[1].containers)
    assert truth == [19, 17, 15, 13, 11, 9, 7, 5, 3, 1]
    assert belief == [10] * 10
    assert first.types["believed"].tolist() == [10] * 10


def test_groups_of_types_add_up():
    groups = by_type_group(pd.DataFrame({"type": range(1, 25), "users": range(24)}), ["users"])
    assert groups["type"][0] == "1–2"
    assert groups["users"].tolist() == list(range(1, 46, 4))


def test_the_profit_map_tells_losses_from_zero_and_labels_its_colors():
    heat, _, bar = tv.solve("distr4").figure().axes
    colors = heat.images[0].to_rgba(np.array([-300.0, -100.0, 0.0]))
    assert len(set(map(tuple, colors))) == 3
    assert bar.get_ylabel().startswith("Forecast utility")


def test_a_small_change_looks_small():
    result = tv.batch("convergence", 2, sweep={"market.reservation_cost": [3, 3.05]})
    (most, least), panel = result.summary["operator_utility_mean"], panel_of(result.figure(), "Operator utility")
    low, high = panel.get_ylim()
    assert low < least < most < high
    assert high - low > 10 * (most - least)


def test_what_hardly_varies_is_said_and_the_rest_is_drawn():
    result = tv.batch("convergence", 5, sweep={"users.total": [100, 200]})
    figure, utility = result.figure(), result.runs["operator_utility"]
    assert {label: words.partition(" (")[0] for label, words in in_words(figure).items()} == {
        "Runs that settled (%)": "100",
        "Registered users μ₀": "1",
        "Operator utility": f"{utility.min():.6g} to {utility.max():.6g}",
        "Regret, against the paper's prices and users": "98 to 99",
        "Reserved bandwidth (MHz)": "30",
        "Registration fee": "200",
    }
    drawn = [(panel.get_xlabel(), panel.get_ylabel()) for panel in figure.axes[1:]]
    assert drawn == [
        ("Updates", "Settled by then (% of runs)"),
        ("Slots", "Settled by then (% of runs)"),
        ("Users N", "Most updates in a run"),
        ("Users N", "Mean user utility"),
        ("Users N", "Welfare"),
    ]
    assert [text.get_text() for text in figure.axes[1].get_legend().texts] == ["100", "200"]


def test_a_steady_mean_is_drawn_if_it_is_uncertain():
    figure = tv.batch(SMALL.replace({"episodes": 1}), 5).figure()
    assert panel_of(figure, "Operator utility").containers


def test_a_paired_difference_is_drawn_however_small_unless_it_is_nil():
    figure = tv.batch("convergence", 3, sweep={"market.reservation_cost": [3, 3.001]}, paired=True).figure()
    assert "Operator utility" in in_words(figure)
    assert in_words(figure)["Difference in the number of registered users"] == "0"
    line = panel_of(figure, "Difference in\nthe operator's utility").containers[0][0]
    assert line.get_ydata()[1] == pytest.approx(-0.001 * 30**1.2)


def test_an_episode_that_the_first_combination_lacks_has_no_differences():
    figure = tv.batch(SMALL, 3, sweep={"episodes": [1, 2]}, paired=True).figure(2)
    assert not [text for text in figure.findobj(matplotlib.text.Text) if "Difference" in text.get_text()]


def test_the_share_that_settled_is_drawn_where_it_varies():
    result = tv.batch(SMALL.replace({"episodes": 1, "users.min_gain": 2}), 20, sweep={"users.max_rounds": [1, 2, 9]})
    (line,) = panel_of(result.figure(), "Runs that settled (%)").lines
    shares = 100 * result.runs.groupby("users.max_rounds")["settled"].mean()
    assert line.get_xydata() == pytest.approx(shares.reset_index().to_numpy())


@pytest.mark.slow
@pytest.mark.parametrize(
    "make",
    [
        lambda: tv.run("distr4").figure(),
        lambda: tv.run(tv.load_scenario("changing").replace({"episodes": 20})).figure(),
        lambda: tv.run(tv.load_scenario("devices").replace({"operator.policy": "learn"})).learning_figure(),
        lambda: tv.batch(SMALL, 2, sweep={"operator.contract": ["paper", "optimal"]}, paired=True).figure(),
        lambda: tv.solve("europe", 80, 200).figure(),
        lambda: tv.batch(
            SMALL, 2, sweep={"users.rule": ["best_response", "farsighted"], "market.query_cost": [0, 0.01]}
        ).figure(),
        lambda: tv.batch(SMALL, 2, design={"users.total": [9, 8, 9], "users.max_bandwidth": [1, 2, 1]}).figure(1),
    ],
)
def test_labels_are_words_and_do_not_collide(make):
    figure = make()
    FigureCanvasAgg(figure).draw()
    parts = [*figure.legends, *figure.texts]
    for panel in figure.axes:
        if not panel.axison:
            parts += panel.texts
            continue
        parts += [panel.get_legend(), panel.title, panel.xaxis.label, panel.yaxis.label]
        for axis in (panel.xaxis, panel.yaxis):
            low, high = sorted(axis.get_view_interval())
            ticks = [tick for tick in axis.get_major_ticks() if low <= tick.get_loc() <= high]
            parts += [label for tick in ticks for label in (tick.label1, tick.label2) if not label.get_rotation() % 90]
    parts = [part for part in parts if part and part.get_visible() and getattr(part, "get_text", lambda: "x")()]
    assert not [
        (a, b) for a, b in combinations(parts, 2) if a.get_window_extent().padded(-1).overlaps(b.get_window_extent())
    ]
    words = (re.sub(r"\$.*?\$", "", text.get_text()) for text in figure.findobj(matplotlib.text.Text))
    assert not [text for text in words if re.search(r"[a-z][_.][a-z]", text)]


def test_series_differ_in_more_than_color(swept):
    lines = swept.figure().legends[0].legend_handles
    assert len({line.get_marker() for line in lines}) == len({line.get_linestyle() for line in lines}) == 4


@pytest.mark.parametrize(
    ("command", "figure"), [("run", "convergence"), ("solve", "profit"), ("batch --runs 1", "summary")]
)
def test_a_pdf_on_request_whatever_matplotlib_is_set_to(cli, command, figure):
    with matplotlib.rc_context({"text.usetex": True, "font.family": "no such font"}):
        assert cli(*command.split(), "convergence", "--pdf", "--out", "out")[::2] == (0, "")
    assert Path(f"out/{figure}.pdf").read_bytes().startswith(b"%PDF")


def test_a_figure_that_fails_loses_no_table(cli, monkeypatch):
    monkeypatch.setattr("tvws_abm.results.figures.plotting.figure_bytes", lambda *_: 1 / 0)
    code, _, err = cli("distr4", "--out", "out")
    assert code == 0
    assert "convergence.png could not be made" in err
    assert len(tv.read_results("out")) == 7


def test_a_name_gets_a_font_that_has_it_or_a_note(cli):
    assert "No installed font has" in cli("convergence", "--set", "name=\U0010fffd").err
    figure = tv.run(
        tv.load_scenario("convergence").replace({"name": "\u2103\U0001d504"})
    ).figure()  # in STIX, not DejaVu
    FigureCanvasAgg(figure).draw()
    assert len(figure.texts[0].get_fontfamily()) == 2


def test_an_episode_that_was_cut_off_is_not_drawn_as_settled():
    result = tv.run(SMALL.replace({"users.max_rounds": 1, "episodes": 6}))
    cut = result.episodes[~result.episodes["settled"]]
    assert 0 < len(cut) < 6
    counts, operator = result.figure().axes[:2]
    assert np.isnan(counts.lines[0].get_ydata()).sum() >= len(cut)
    assert "cut\noff" in operator.lines[-1].get_label()
    assert operator.lines[-1].get_ydata().tolist() == cut["operator_utility"].tolist()


def test_too_many_series_drop_episodes_before_combinations():
    sweep = {"users.total": [8, 9], "operator.contract": ["paper", "optimal"], "market.query_cost": [0, 0.01]}
    figure = tv.batch(SMALL.replace({"episodes": 3}), 1, sweep=sweep).figure()
    assert figure.get_suptitle() == "crowded, episode 3 (the last)"
    assert len(figure.legends[0].texts) == 4


def test_reluctant_users_count_as_settled():
    result = tv.batch(SMALL.replace({"episodes": 1, "users.min_gain": 20}), 5)
    assert result.summary["nash_share"].item() < 1
    assert in_words(result.figure())["Runs that settled (%)"] == "100"


def test_a_learners_lines_are_its_tables():
    result = tv.run(tv.load_scenario("learning").replace({"episodes": 5}))
    episodes, (utility, belief, regret, error) = result.episodes, result.learning_figure().axes
    drawn = [line.get_ydata().tolist() for line in utility.lines]
    assert drawn == [episodes[name].tolist() for name in ("informed_utility", "operator_utility")]
    assert [top for _, (_, top) in regret.collections[0].get_segments()] == episodes["regret"].tolist()
    rightly = result.types[["users", "believed"]].min(axis=1).groupby(result.types["episode"]).sum()
    assert error.lines[0].get_ydata().tolist() == pytest.approx((100 - rightly).tolist())  # of 100 users
    believed = result.types.query("episode == 5")["believed"].tolist()
    assert [bar.get_height() for bar in belief.containers[1]] == believed != [10] * 10
    forecasts = result.figure().axes[1].collections[0].get_segments()
    assert [level for (_, level), _ in forecasts] == episodes["forecast_utility"].tolist()


def test_the_profit_map_and_its_bars_are_the_tables():
    found = tv.solve("distr4", 30, 200)
    heat, bars, _ = found.figure().axes
    assert heat.images[0].get_array().ravel().tolist() == found.grid["forecast_utility"].tolist()
    left, right, bottom, top = heat.images[0].get_extent()
    rows, columns = heat.images[0].get_array().shape
    for name, start, stop, cells in (("fee", left, right, columns), ("reserved", bottom, top, rows)):
        assert start + (np.arange(cells) + 0.5) * (stop - start) / cells == pytest.approx(found.grid[name].unique())
    assert [line.get_xydata().tolist() for line in heat.lines] == [[[238, 24]], [[200, 30]]]
    assert [bar.get_height() for bar in bars.patches] == found.schemes["forecast_utility"].tolist()


def test_a_coarse_map_keeps_a_narrow_peak():
    values = np.zeros((30, 1000))
    values[7, 501] = 9
    assert np.argwhere(coarse(values, 10, 100) == 9).tolist() == [[2, 50]]


def test_a_runs_lines_are_its_slots():
    result = tv.run(SMALL.replace({"episodes": 1}))
    counts, operator, users = result.figure().axes
    lines = *counts.lines, operator.lines[0], users.lines[0]
    for line, name in zip(lines, ("mu0", "mu1", "operator_utility", "mean_user_utility"), strict=True):
        assert dict(line.get_xydata()[:-1].tolist()) == result.slots.set_index("slot")[name].to_dict()


def test_a_herds_swings_are_drawn_to_its_last_slot_and_it_has_no_realized_mark():
    result = tv.run(tv.load_scenario("crowded").replace({"episodes": 1, "users.activity": 1}))
    counts, operator, _ = result.figure().axes[:3]
    assert list(counts.lines[0].get_ydata()[: len(result.slots)]) == result.slots["mu0"].tolist()
    assert not [line for line in operator.lines if line.get_label().startswith("realized")]
    assert operator.get_ylim()[1] > result.slots["operator_utility"].max()
