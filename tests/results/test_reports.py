"""Every figure that a report prints is that of the rows behind it, worked out again here."""

import json
import math
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
from scipy import stats

import tvws_abm as tv
from tests.processes import PROGRAM, ROOT
from tvws_abm.text.layout import Table, as_text

MARKET = tv.load_scenario("crowded").replace(
    {"users.shares": "random", "users.total": 30, "turnover.leave": 0.3, "users.min_gain": 0.4, "users.max_rounds": 2}
)

# At the prices (24, 10), the type 5 is indifferent over a range of μ0.
TIED = {
    "users": {"types": [2, 3, 5, 8], "counts": [11, 4, 7, 3], "max_bandwidth": 2},
    "market": {"query_cost": 0.02, "reservation_cost": 0.3},
    "operator": {"ties": "algorithm4"},
}


def line_with(words, report):
    (line,) = [line for line in str(report).splitlines() if words in line]
    return line.replace("μ0", "")


def tables(result):
    return [part.rows for part in result._report() if isinstance(part, Table)]


def assert_shows(cells, values):
    """The numbers in these cells are the values, to the digits that they are printed with."""
    printed = re.findall(r"-?\d[\d,]*\.?\d*", " ".join(cells).replace("−", "-"))
    for text, value in zip(printed, values, strict=True):
        assert float(text.replace(",", "")) == pytest.approx(value, abs=0.51 / 10 ** len(text.partition(".")[2]))


def interval(values):
    return values.mean(), stats.t.ppf(0.975, values.count() - 1) * values.sem()


MONEY = ["operator_utility", "mean_user_utility", "welfare"]


def money(runs):
    return [figure for name in MONEY for figure in interval(runs[name])]


def test_a_batchs_report():
    result = tv.batch(MARKET, 40, sweep={"users.total": [30, 40]}, paired=True, episode=1)
    outcomes, times, (difference,) = tables(result)
    sides = [runs.set_index("run") for _, runs in result.runs.query("episode == 1").groupby("users.total")]
    for runs, timed, ended in zip(sides, times, outcomes, strict=True):
        size, settled = runs["users"].max(), runs[runs["settled"]]
        assert 0 < runs["nash"].mean() < runs["settled"].mean() < 1
        spreads = [
            figure for column in (settled["updates"], settled["slots"])
            for figure in (*interval(column), *column.quantile([0.5, 0.95, 1]))
        ]  # fmt: skip
        settled = 100 * runs["settled"].mean()
        assert_shows(timed, [size, settled, 0, 100 - settled, *spreads, 19 * size, size * (size + 1)])
        assert_shows(ended, [size, *money(runs), runs["mu0"].min(), runs["mu0"].max(), 100 * runs["nash"].mean()])
    first, second = (runs[[*MONEY, "mu0"]].join(runs[["updates", "slots"]].where(runs["settled"])) for runs in sides)
    assert_shows(difference, [40, *(figure for name in first for figure in interval(second[name] - first[name]))])


def test_a_runs_report():
    changes = {"episodes": 6, "users.max_rounds": None, "users.min_gain": 20, "operator.policy": "fixed"}
    result = tv.run(MARKET.replace(changes), user={"best_response": 2, "farsighted": 1})
    episodes, rules = tables(result)
    columns = "episode reserved fee mu0 mu1 updates slots forecast_utility operator_utility mean_user_utility regret"
    for cells, row in zip(episodes, result.episodes.to_dict("records"), strict=True):
        assert_shows(cells, [row[name] for name in columns.split()])
        assert cells[7] == ("yes" if row["nash"] else "no")
    for cells, (rule, users) in zip(rules, result.users.query("episode == 6").groupby("rule"), strict=True):
        choices = [(users["choice"] == choice).sum() for choice in ("registered", "plan")]
        assert cells[0] == rule
        assert_shows(cells, [len(users), users["type"].mean(), *choices, *users[["paid", "utility"]].mean()])
    assert result.episodes["max_gain"].nunique() > 1
    assert_shows(re.findall(r"could gain up to\s+(\S+)", str(result)), [result.episodes["max_gain"].max()])


def test_the_sentences_of_a_runs_report():
    changes = {"users.total": 60, "episodes": 7, "seed": 12, "operator.policy": "fixed", "users.order": "random"}
    result = tv.run(MARKET.replace(changes | {"users.max_rounds": 2}))
    episodes, users = result.episodes, result.users.query("episode == 7")
    settled = episodes[episodes["settled"]]
    assert [cells[7] == "settled" for cells in tables(result)[0]] == episodes["settled"].tolist()
    assert_shows([line_with("seed", result)], [episodes["users"].iloc[0], 10, 12])
    assert_shows([line_with("did not settle", result)], [7 - len(settled), 7, 2])
    assert settled["max_gain"].max() < episodes["max_gain"].max()
    assert_shows([line_with("could gain", result)], [settled["max_gain"].max()])
    assert_shows([line_with("At the end", result)], [7])
    registered = users.query("choice == 'registered'")["type"].value_counts().sort_index()
    assert_shows([line_with("Registered:", result)], [n for theta, count in registered.items() for n in (count, theta)])
    buyers, plans = users.query("choice == 'plan'"), result.types.query("episode == 7 and queries > 0")
    menu = [plans["queries"].iloc[0], buyers["paid"].iloc[0], plans["type"].min(), len(buyers)]
    assert len({*menu, len(users) - registered.sum(), registered.sum()}) == 6
    assert_shows([line_with("Menu:", result)], menu)


def test_a_runs_report_says_when_it_leaves_events_out():
    events = [{"episode": n, "set": {"market.reservation_cost": n / 8}} for n in range(2, 15)]
    result = tv.run(MARKET.replace({"episodes": 13, "events": events}))
    for episode in range(2, 12):
        assert_shows([line_with(f"From episode {episode}.", result).replace(". ", " ")], [episode, episode / 8])
    assert_shows([line_with("events", result).rstrip(".")], [10, 12])


def test_the_sentences_of_solve_where_every_number_differs(cli):
    found = tv.solve(TIED, 24, 10)
    expected = {
        "At the given prices": [24, 10],
        "Registered": [found.mu0_low, found.mu0_high, found.mu0],
        "Equilibria": [found.equilibria],
        "DO forecast:": [found.forecast_utility],
        "DO realized": [found.utility_worst, found.utility_best],
        "Welfare": [found.welfare_worst, found.welfare_best],
        "Menu": found.menu.query("queries > 0")[["queries", "price", "type"]].iloc[0],
    }
    assert found.mu0_low < found.mu0 < found.mu0_high
    assert found.welfare_worst < found.welfare_best
    for words, values in expected.items():
        assert_shows([line_with(words, found)], values)
    roles = tv.solve(TIED, 30, 10)
    assert roles.types["registers"].tolist() == ["never", "never", "may", "must"]
    assert [line_with(f"{role} register", roles).split("= ")[1] for role in ("Must", "May", "Never")] == [
        "8",
        "5",
        "2–3",
    ]
    Path("tied.json").write_text(json.dumps(TIED))
    report = cli("solve", "tied.json", "--reserved", 24, "--fee", 10, "--algorithm4").out
    votes = [n for vote in tv.algorithm4(TIED, 24, 10).items() for n in vote]
    assert_shows([line_with("Algorithm 4", report).partition(":")[2]], [*votes, found.mu0])


def test_solve_says_what_the_top_user_is_worth():
    counts = tv.load_scenario("distr4").to_dict()["users"]["counts"]
    without = tv.solve(tv.load_scenario("distr4").replace({"users.counts": [*counts[:-1], counts[-1] - 1]}))
    assert_shows([line_with("Without the top one", tv.solve("distr4"))], [without.forecast_utility])


def test_a_batchs_report_has_the_first_and_last_episodes():
    result = tv.batch(MARKET.replace({"episodes": 3}), 5, sweep={"users.total": [30, 40]}, paired=True)
    assert_shows([line_with("runs. ±", result).partition(".")[0]], [10])
    assert "Difference from users.total = 30," in str(result)
    outcomes, _, differences = tables(result)
    assert [cells[:2] for cells in outcomes] == [["30", "1"], ["", "3"], ["40", "1"], ["", "3"]]
    sides = [runs.set_index("run") for _, runs in result.runs.query("episode != 2").groupby(["users.total", "episode"])]
    for cells, runs in zip(outcomes, sides, strict=True):
        sizes = {int(size) for size in re.findall(r"\d+", re.sub(r"\(.*?\)", "", cells[5]))}
        assert sizes == {runs["mu0"].min(), runs["mu0"].max()}
        assert_shows(cells[2:5], money(runs))
    for cells, first, second in zip(differences, sides[:2], sides[2:], strict=True):
        assert_shows(cells[2:5], money(second[MONEY] - first[MONEY]))


def test_a_batchs_report_has_each_combinations_own_last_episode():
    outcomes, differences = tables(tv.batch(MARKET, 2, sweep={"episodes": [3, 1, 4]}, paired=True))
    assert [cells[:2] for cells in outcomes] == [["3", "1"], ["", "3"], ["1", "1"], ["4", "1"], ["", "4"]]
    assert [cells[:2] for cells in differences] == [["1", "1"], ["4", "1"]]


GROUPS = ("rural", "town", "city")
LISTS = [
    {"reserved": 24, "fee": 60, "cutoff": 8, "by": "region"}
    | {"groups": {group: {"fee": fee, "cutoff": 2.5} for group in GROUPS}}
    for fee in (31, 47, 53)
]
AS_COLUMNS = {f"operator.prices.groups.{group}.fee": [31, 47, 53] for group in GROUPS}
AS_COLUMNS |= {f"operator.prices.groups.{group}.cutoff": [2, 3, 4] for group in GROUPS}


@pytest.mark.parametrize("varied", [{"sweep": {"operator.prices": LISTS}}, {"design": AS_COLUMNS}])
def test_three_price_lists_fit_one_screen_and_are_spelled_out_once(varied):
    market = tv.load_scenario("channels").replace({"operator.prices": LISTS[0], "episodes": 3})
    result = tv.batch(market, 3, paired=True, **varied)
    lines = as_text(result._report(), 120).splitlines()
    assert len(lines) <= 40
    assert max(map(len, lines)) <= 120
    assert sum(line.startswith("─") for line in lines) == 3
    legend, outcomes, differences = tables(result)
    assert [re.findall("31|47|53", " ".join(cells)) for cells in legend] == [[fee] * 3 for fee in ("31", "47", "53")]
    assert [cells[0] for cells in outcomes + differences] == ["1", "", "2", "", "3", "", "2", "", "3", ""]
    last = result.runs.query("episode == 3").reset_index()
    for cells, (_, runs) in zip(outcomes[1::2], last.groupby(last.index // 3), strict=True):
        assert_shows(cells[2:5], money(runs))


def test_a_runs_report_names_its_only_unsettled_episode():
    cheap = {"episode": 3, "set": {"operator.fee.max": 5}}
    changes = {"operator.policy": "fixed", "users.max_rounds": 1, "events": [cheap]}
    changes |= {"operator.opening.fee": 400, "episodes": 3}
    result = tv.run(tv.load_scenario("distr1").replace(changes))
    assert result.episodes["settled"].tolist() == [True, True, False]
    assert_shows([line_with("did not settle", result)], [3, 1])


def test_a_runs_report_promises_only_the_least_of_the_optimal_contract():
    market = {"users": {"types": [8, 9, 10], "counts": [80, 1, 19]}}
    result = tv.run(market | {"operator": {"policy": "fixed", "opening": {"reserved": 6, "fee": 1}}})
    optimal = tv.solve(market | {"operator": {"contract": "optimal"}}, 6, 1)
    assert optimal.utility_worst < optimal.utility_best
    assert_shows([line_with("optimal contract", result)], [optimal.utility_worst])


def test_solve_gives_a_vast_count_as_a_power_of_ten():
    found = tv.solve(tv.load_scenario("convergence").replace({"users.total": 100_000}), 30, 0.1)
    assert found.types.query("registers != 'never'")["users"].tolist() == [10_000]
    assert found.mu0_low == found.mu0_high
    assert_shows([line_with("Equilibria", found)], [10, math.log10(math.comb(10_000, found.mu0))])


class OnlyForThirty(tv.Policy):
    def offer(self, view):
        assert view.users == 30
        return tv.Offer(30, 10)


def test_a_batchs_report_counts_failed_and_finished_runs_apart():
    market = MARKET.replace({"episodes": 1})
    result = tv.batch(market, 7, sweep={"users.total": [30, 40, 50]}, policy=OnlyForThirty(), workers=1)
    assert str(result).startswith("14 runs failed")
    assert "crowded: 7 runs." in str(result)


@pytest.mark.parametrize(("share", "shown"), [(0, "0%"), (0.004, "<1%"), (0.5, "50%"), (0.996, ">99%"), (1, "100%")])
def test_a_batchs_share_is_never_rounded_to_all_or_none(share, shown):
    result = tv.batch("convergence", 1)
    result.summary["nash_share"] = share
    assert tables(result)[0][0][-1] == shown


def test_a_sensitivity_report():
    result = tv.sensitivity("convergence", {"users.total": (20, 60)}, samples=8)
    indices, output = result.indices.set_index(["output", "key"]), ""
    (rows,) = tables(result)
    assert len(rows) == len(indices.dropna())
    for named, key, *cells in rows:
        output = named or output
        assert_shows(cells, indices.loc[output, key])


def test_the_report_of_solve():
    found = tv.solve("distr1", 30, 150)
    lines = dict(re.findall(r"^  ([^:]+): +(.*)", str(found), re.MULTILINE))
    assert found.utility_worst < found.utility_best
    for name, values in {
        "Registered, μ0": [found.mu0],
        "Equilibria": [found.equilibria],
        "DO forecast": [found.forecast_utility],
        "DO realized": [found.utility_worst, found.utility_best],
        "Welfare": sorted({found.welfare_worst, found.welfare_best}),
        "Menu": found.menu.query("queries > 0")[["queries", "price", "type"]].iloc[0],
    }.items():
        assert_shows([lines[name]], values)
    for cells, (_, *values) in zip(*tables(found), found.schemes.itertuples(index=False), strict=True):
        assert_shows(cells, values)


def test_a_menu_by_type_gives_its_cheapest_and_dearest_plan():
    found = tv.solve("complete", 30, 10)
    (prices,) = re.findall(r"queries for (.*), by type", str(found))
    assert_shows([prices], found.menu.query("queries > 0")["price"].agg(["min", "max"]))


def test_a_batch_counts_its_runs_and_shares_out_two_sizes():
    result = tv.batch(tv.load_scenario("distr1").replace({"users.max_rounds": 1}), 30)
    sizes = result.runs.query("episode == 1")["mu0"].value_counts(normalize=True).sort_index()
    assert "distr1: 30 runs" in str(result)
    assert len(sizes) == sizes.nunique() == 2
    assert_shows([tables(result)[0][0][-2]], [figure for mu0, share in sizes.items() for figure in (mu0, 100 * share)])


@pytest.mark.slow
def test_print_spells_symbols_out_in_a_legacy_code_page_as_the_command_line_does(tmp_path):
    printed, reported = (
        subprocess.check_output(command, cwd=ROOT, env=os.environ | {"PYTHONIOENCODING": "cp1252"}, encoding="cp1252")
        for command in (
            [sys.executable, "-c", "import tvws_abm as tv; print(tv.run('distr4'))"],
            [*PROGRAM, "distr4", "--out", tmp_path],
        )
    )
    assert "mu0  mu1" in printed
    assert reported.startswith(printed)


def test_a_sweep_of_the_fee_leads_with_its_outcomes_and_has_welfare():
    market = MARKET.replace({"episodes": 1, "operator.prices": {"reserved": 30, "fee": 10}})
    result = tv.batch(market, 5, sweep={"operator.prices.fee": [10, 40]})
    (outcomes,) = tables(result)
    for cells, (fee, runs) in zip(outcomes, result.runs.groupby("fee"), strict=True):
        assert_shows(cells[:4], [fee, *money(runs)])
        assert_shows(cells[-4:-1], [100 * runs["settled"].mean(), 0, 100 * (~runs["settled"]).mean()])


def test_a_run_says_that_its_types_were_drawn():
    assert "Each θ was drawn within ±20% of the listed one (users.type_error)." in str(tv.run("uncertain"))
    assert "type_error" not in str(tv.run("radio"))
