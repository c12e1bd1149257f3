"""Every statistic against pandas and SciPy, on more rows than one block holds."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import tvws_abm as tv
from tvws_abm.market.episode import ending_of, has_herded
from tvws_abm.studies.batch import statistics

MEASURES = ("updates", "slots", "mu0", "operator_utility", "mean_user_utility", "welfare", "regret", "reserved", "fee")
KEYS = ["users.total", "users.max_rounds"]
STARTS = ["random", "unregistered"]
AT_ONCE_LATER = {"episode": 2, "set": {"users.activity": 0.2}}


class Fussy(tv.Policy):
    def offer(self, view):
        if view.episode == 2 and view.users % 7 == 0:
            raise ValueError
        return tv.Offer(6 * view.rng.integers(4, 7), view.rng.integers(20, 40))


@pytest.fixture(scope="module")
def result():
    """With failed runs, runs that are cut off, and blocks of 7 runs."""
    market = tv.load_scenario("crowded").replace(
        {"turnover.leave": 0.4, "users.shares": "random", "users.order": "random"}
    )
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(statistics, "ROWS_AT_A_TIME", 14)
        found = tv.batch(
            market, 40, sweep=dict(zip(KEYS, ([12, 20], [2, 50]), strict=True)), policy=Fussy(), paired=True
        )
    assert len(found.failures)
    assert not found.runs["settled"].all()
    return found


def moments(values):
    half = stats.t.ppf(0.975, len(values) - 1) * values.sem()
    return {"mean": values.mean(), "std": values.std(), "ci_low": values.mean() - half, "ci_high": values.mean() + half}


def test_the_summary(result):
    groups = result.runs.groupby([*KEYS, "episode"], sort=False)
    assert len(result.summary) == len(groups) == 8
    for row, (cells, runs) in zip(result.summary.to_dict("records"), groups, strict=True):
        most = runs["users"].max()
        expected = dict(zip([*KEYS, "episode"], cells, strict=True)) | {"runs": len(runs), "bound": most * (most + 1)}
        expected |= {
            "linear_bound": 19 * most,
            "nash_share": runs["nash"].mean(),
            "settled_share": runs["settled"].mean(),
            "cut_off_share": 1 - runs["settled"].mean(),
            "cycle_share": 0,
            "herd_share": 0,
        }
        expected |= {f"cycle_{name}_{end}": np.nan for name in ("period", "mu0") for end in ("low", "high")}
        for name in MEASURES:
            values = runs[name][runs["settled"]] if name in ("updates", "slots") else runs[name]
            found = moments(values)
            if name in ("updates", "slots", "mu0"):
                found |= {"median": values.median(), "p95": values.quantile(0.95), "max": values.max()}
            if name in ("updates", "slots"):
                found |= {f"p{share:02}": values.quantile(share / 100) for share in (5, 25, 75)}
            if name == "operator_utility":
                found |= {"p05": values.quantile(0.05), "p95": values.quantile(0.95)}
            expected |= {f"{name}_{stat}": value for stat, value in found.items()}
        assert row == pytest.approx(expected, nan_ok=True, abs=1e-9)


def test_the_bounds_follow_each_episodes_types_and_users():
    events = [{"episode": 2, "set": {"users.types": [1, 2, 3, 4, 5], "users.counts": [1, 2, 3, 4, 5]}}]
    summary = tv.batch({"episodes": 3, "users": {"types": [1, 4], "counts": [3, 4]}, "events": events}, 2).summary
    assert summary["linear_bound"].tolist() == [3 * 7, 9 * 15, 9 * 15]
    assert summary["bound"].tolist() == [7 * 8, 15 * 16, 15 * 16]


def test_the_distribution_of_mu0(result):
    groups, table = result.runs.groupby([*KEYS, "episode"])["mu0"], result.mu0.set_index([*KEYS, "episode", "mu0"])
    assert table["runs"].to_dict() == groups.value_counts().to_dict()
    assert table["share"].to_dict() == pytest.approx(groups.value_counts(normalize=True).to_dict())


def test_the_paired_differences(result):
    runs = result.runs.assign(
        **{name: result.runs[name].where(result.runs["settled"]) for name in ("updates", "slots")}
    )
    (_, first), *others = runs.set_index(["episode", "run"]).groupby(KEYS, sort=False)
    rows = iter(result.differences.to_dict("records"))
    for cells, other in others:
        assert (other["seed"] - first["seed"]).dropna().eq(0).all()
        for episode, pairs in (other[list(MEASURES)] - first[list(MEASURES)]).dropna(subset="mu0").groupby("episode"):
            expected = dict(zip(KEYS, cells, strict=True)) | {"episode": episode, "runs": len(pairs)}
            expected |= {f"{name}_{stat}": v for name in MEASURES for stat, v in moments(pairs[name].dropna()).items()}
            assert next(rows) == pytest.approx(expected, nan_ok=True, abs=1e-9)
    assert next(rows, None) is None


def test_runs_that_never_settle_have_no_times():
    result = tv.batch(tv.load_scenario("noisy").replace({"users.total": 5, "episodes": 1}), 2)
    assert result.summary.filter(regex="^(updates|slots)").isna().all(axis=None)
    assert "settled runs alone" in str(result)
    assert "no run settled" in result.figure().axes[0].texts[0].get_text()


MONEY = ["operator_utility", "mean_user_utility", "welfare", "regret"]
ACTIVITIES = [0.3, 0.8, 1]


@pytest.fixture(scope="module")
def herds():
    """A paired batch in which all runs settle at the first activity and some at the second. At the third they cycle."""
    market = tv.load_scenario("herd").replace(
        {"users.counts": [2] * 10, "users.start": "random", "users.type_error": 0.5, "users.max_rounds": 12}
    )
    options = {"sweep": {"users.activity": ACTIVITIES}, "reporters": {"twice": lambda model: 2 * model.mu0}}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(statistics, "ROWS_AT_A_TIME", 5)
        found = tv.batch(market.replace({"operator.opening.fee": 30}), 12, paired=True, workers=1, **options)
    all_of_them, some, _ = found.runs.groupby("users.activity")["settled"].sum()
    assert 2 < some < all_of_them == 12
    return found


def test_the_summary_has_the_share_of_each_ending_and_the_cycles(herds):
    for row, (_, runs) in zip(herds.summary.to_dict("records"), herds.runs.groupby("users.activity"), strict=True):
        endings = pd.Series(map(ending_of, runs.itertuples()))
        cycles = runs[runs["cycle_period"] > 0]
        expected = {
            "settled_share": (endings == "settled").mean(),
            "cycle_share": (endings == "cycle").mean(),
            "cut_off_share": (endings == "cut off").mean(),
            "herd_share": np.mean(list(map(has_herded, runs.itertuples()))),
            "cycle_period_low": cycles["cycle_period"].min(),
            "cycle_period_high": cycles["cycle_period"].max(),
            "cycle_mu0_low": cycles["cycle_mu0_min"].min(),
            "cycle_mu0_high": cycles["cycle_mu0_max"].max(),
        }
        assert {name: row[name] for name in expected} == pytest.approx(expected, nan_ok=True)
    assert herds.summary["cycle_share"].iloc[-1] > 0
    assert herds.summary[["bound", "linear_bound"]].isna().all(axis=None)


def test_no_statistic_has_a_phase_of_a_herd(herds):
    names = [*MONEY[:3], "mu0", "twice"]
    settled = herds.runs.query("settled").set_index("run")
    sides = [settled.loc[settled["users.activity"] == activity, names] for activity in ACTIVITIES]
    for table, samples in ((herds.summary, sides), (herds.differences, [runs - sides[0] for runs in sides[1:]])):
        for row, runs in zip(table.to_dict("records"), samples, strict=True):
            expected = {f"{name}_{stat}": v for name in names for stat, v in moments(runs[name].dropna()).items()}
            assert {name: row[name] for name in expected} == pytest.approx(expected, nan_ok=True)
    for column, name, share in (("operator_utility_p05", MONEY[0], 0.05), ("mu0_max", "mu0", 1)):
        expected = [runs[name].quantile(share) for runs in sides]
        assert herds.summary[column].tolist() == pytest.approx(expected, nan_ok=True)
    keys = ["users.activity", "mu0"]
    assert herds.mu0.set_index(keys)["runs"].to_dict() == settled.value_counts(keys).to_dict()


def test_the_report_says_on_which_runs_the_means_rest(herds):
    report = str(herds)
    settled = herds.runs.groupby("users.activity")["settled"].sum()
    assert f"Users herded in {36 - settled.sum()} of 36 episodes" in report
    assert "pairs in which neither herded" in report
    assert re.search(rf"(?m)^ +0.8 .* {settled[0.8]} of 12 ", report)
    assert re.search(rf"(?m)^ +0.8 +{settled[0.8] / 12:.0%} +0% +{1 - settled[0.8] / 12:.0%} ", report)
    assert "nan" not in report
    assert "undefined" not in report


def test_the_figure_has_the_endings_and_no_phase_of_a_herd(herds):
    figure = herds.figure()
    panels = {panel.get_ylabel(): panel for panel in figure.axes}
    for ending, name in (("settled", "settled"), ("cycled", "cycle"), ("were cut off", "cut_off")):
        shares = panels[f"Runs that {ending} (%)"].lines[0].get_ydata()
        assert list(shares) == pytest.approx(list(100 * herds.summary[f"{name}_share"]))
    means = herds.runs.query("settled").groupby("users.activity")["mu0"].mean().reindex(ACTIVITIES)
    drawn = panels["Registered users μ₀"].containers[0][0].get_ydata()
    assert np.asarray(drawn, float) == pytest.approx(means.to_numpy(), nan_ok=True)
    assert "Their means are of the other runs" in figure.axes[0].texts[0].get_text()


def test_a_batch_of_cycles_gives_only_their_period_and_range(tmp_path):
    result = tv.batch(tv.load_scenario("herd").replace({"users.activity": 1}), 2, out=tmp_path)
    assert re.search(r"(?m)^ +1( +–){4} +0 of 2 +0%$", str(result))
    assert re.search(r"(?m)^ +1 +2 +0 +100$", str(result))
    assert "cut off at" not in str(result)
    assert "a period of 2 slots, and μ₀ swings within 0 to 100" in result.figure().axes[0].texts[0].get_text()
    assert tv.read_results(tmp_path)["mu0"].empty


def test_users_who_are_cut_off_one_at_a_time_keep_their_figures(result):
    assert result.summary["cut_off_share"].any()
    assert "herded" not in str(result)


def test_a_difference_that_no_pair_has_is_not_called_nil():
    result = tv.batch("convergence", 2, sweep={"users.total": [20, 30]}, paired=True)
    result.differences[["welfare_mean", "welfare_ci_low", "welfare_ci_high"]] = np.nan
    assert "Difference in welfare: not known" in result.figure().axes[0].texts[0].get_text()


def test_paired_policies_meet_the_same_users_and_unpaired_ones_do_not(cli):
    command = ("batch", "learning", "--runs", 3, "--set", "episodes=4", "--set", "turnover.leave=0.2", "--episode", 4)
    out = cli(*command, "--sweep", "operator.policy=optimize,learn", "--paired", "--out", "paired").out
    cli(*command, "--sweep", "operator.policy=optimize,learn", "--out", "unpaired")
    paired, unpaired = (tv.read_results(name) for name in ("paired", "unpaired"))
    for results, alike in ((paired, True), (unpaired, False)):
        assert np.array_equal(*np.split(results["runs"]["users"].to_numpy(), 2)) == alike
        assert ("differences" in results) == alike
    assert "Difference from operator.policy = optimize" in out
    assert "Episode 4 of 4" in out
    assert "Episode 1" not in out
    assert f"{paired['differences']['operator_utility_mean'].iloc[-1]:.2f} ±" in out
    assert "paired" in cli(*command, "--sweep", "operator.policy=optimize,learn", "--out", "paired").err


def test_sharing_solved_games_across_costs_changes_no_row():
    sweep = {"market.reservation_cost": [0, 0.5, 3, 7], "market.reservation_exponent": [1, 1.2]}
    together = tv.batch("distr3", 1, sweep=sweep, paired=True).runs
    for (cost, exponent), rows in together.groupby(list(sweep)):
        best = tv.solve(tv.load_scenario("distr3").replace(dict(zip(sweep, (cost, exponent), strict=True))))
        assert rows[["reserved", "fee", "forecast_utility"]].iloc[-1].tolist() == [
            best.reserved,
            best.fee,
            best.forecast_utility,
        ]
        assert rows["informed_utility"].iloc[0] == best.utility_worst
    pd.testing.assert_frame_equal(together, tv.batch("distr3", 1, sweep=sweep, paired=True, engine="mesa").runs)


@pytest.mark.parametrize(
    ("key", "values", "idle", "counts"),
    [
        ("users.noise", [1, 50], {}, {"users.rule": "logit", "users.max_rounds": 2}),
        ("users.register_share", [0.1, 0.9], {}, {"users.behavior": "fixed"}),
        ("users.order", ["cyclic", "random"], {"information": "complete"}, {}),
        ("users.order", ["cyclic", "random"], {"users.behavior": "fixed"}, {}),
        ("users.order", ["cyclic", "shuffled"], {"users.activity": 0.2}, {"events": [AT_ONCE_LATER]}),
        ("users.start", STARTS, {"information": "complete"}, {}),
        ("operator.contract", ["paper", "optimal"], {"information": "complete"}, {}),
        ("operator.prior", [[1] * 10, list(range(10))], {}, {"operator.policy": "learn"}),
    ],
)
def test_varying_a_key_that_cannot_count_gets_a_note(caplog, key, values, idle, counts):
    tv.batch(tv.load_scenario("distr3").replace(counts), 1, sweep={key: values})
    assert "changes nothing" not in caplog.text
    runs = tv.batch(tv.load_scenario("distr3").replace(idle), 2, sweep={key: values}, paired=True).runs
    assert f"{key} changes nothing here" in caplog.text
    assert runs.drop(columns=key).astype(str).duplicated(keep=False).all()
