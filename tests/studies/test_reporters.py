"""Reporters: functions of the model, whose numbers are treated as the built-in fields are."""

import pickle
from decimal import Decimal
from fractions import Fraction
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import tvws_abm as tv
from tests.processes import contents
from tvws_abm.simulation.own.flags import reporters_from_flags

NOISY = tv.load_scenario("crowded").replace({"users.total": 20, "users.rule": "logit", "users.max_rounds": 2})
SWEEP = {"users.noise": [0.5, 5]}
ECHOES = {"size": lambda model: model.mu0, "sum": lambda model: model.rows[-1].welfare}


def statistics(table, name):
    columns = table.filter(regex=f"^{name}_")
    return columns.rename(columns=lambda column: column.removeprefix(name))


@pytest.mark.parametrize(("workers", "episodes"), [(1, 1), (1, 3), (2, 3)])
def test_a_reporter_gets_exactly_the_statistics_of_a_built_in_measure(workers, episodes):
    market, options = NOISY.replace({"episodes": episodes}), {"sweep": SWEEP, "paired": True}
    result, plain = tv.batch(market, 25, reporters=ECHOES, workers=workers, **options), tv.batch(market, 25, **options)
    pd.testing.assert_series_equal(result.runs["size"], result.runs["mu0"], check_names=False)
    assert result.summary["size_std"].max() > 0
    for table in (result.summary, result.differences):
        pd.testing.assert_frame_equal(
            statistics(table, "size"), statistics(table, "mu0"), check_dtype=False, rtol=0, atol=0
        )
        welfare = statistics(table, "welfare")
        pd.testing.assert_frame_equal(statistics(table, "sum")[welfare.columns], welfare, check_exact=True)
    for name in ("runs", "summary", "differences"):
        expected = getattr(plain, name)
        pd.testing.assert_frame_equal(getattr(result, name).iloc[:, : expected.shape[1]], expected, check_exact=True)
    by_cell = result.runs.groupby([*SWEEP, "episode"])["sum"]
    assert result.summary["sum_p95"].tolist() == pytest.approx(by_cell.quantile(0.95).tolist())


def test_a_reporter_is_in_the_report_and_the_figure():
    result = tv.batch(NOISY, 5, sweep=SWEEP, paired=True, reporters={"half": lambda model: model.mu0 / 2}, episode=1)
    for table in (result.summary, result.differences):
        row = table.iloc[0]
        assert f"{row.half_mean:.4f} ± {row.half_ci_high - row.half_mean:.4f}" in " ".join(str(result).split())
    panels = {axes.get_ylabel(): axes for axes in result.figure().axes}
    assert panels["half"].lines[0].get_ydata().tolist() == result.summary.query("episode == 1")["half_mean"].tolist()
    assert "Difference in\nhalf" in panels


def test_it_is_asked_once_at_each_episodes_end_and_is_stored(tmp_path):
    seen = []

    def named(model):
        seen.append((model.episode, model.rows[-1].episode, model.episode_over, model.slot))
        return sum(user.name == "a" for user in model.users) + model.episode / 8

    market = NOISY.replace({"users.names": [["a", 1, 2]], "operator.prices": {"reserved": 6, "fee": 1}})
    result = tv.run(market, reporters={"Named_A": named})
    assert seen == [(1, 1, True, 40), (2, 2, True, 40)]
    assert result.episodes["Named_A"].tolist() == [2.125, 2.25]
    assert tv.batch(market, 1, reporters={"Named_A": named}).runs["Named_A"].tolist() == [2.125, 2.25]
    assert "2.1250" in str(result)
    pd.testing.assert_frame_equal(tv.read_results(result.save(tmp_path))["episodes"], result.episodes)
    assert tv.read_results(tmp_path)["manifest"]["reporters"] == ["Named_A"]
    pd.testing.assert_frame_equal(tv.run(tmp_path).episodes, result.episodes.drop(columns="Named_A"))


def test_the_row_of_run_episode_has_it():
    row = tv.SpectrumMarket(NOISY, reporters=ECHOES).run_episode(tv.Offer(24, 1))
    assert row.size == row.mu0
    assert row.sum == row.welfare
    assert pickle.loads(pickle.dumps(row))._asdict() == row._asdict()


@pytest.mark.parametrize("value", [1, True, np.True_, np.float32(1), np.array(1.0), Fraction(1), Decimal(1)])
def test_any_kind_of_number_will_do(value):
    assert tv.batch(NOISY, 1, reporters={"one": lambda model: value}).summary["one_mean"].tolist() == [1, 1]


@pytest.mark.parametrize(
    ("reporter", "message"),
    [
        (lambda model: 1 / 0, r"failed: .*test_reporters.py, line \d+, in <lambda>: ZeroDivisionError"),
        (lambda model: {}, r"gave a set of keys \(dict\). It must return one finite number"),
        (lambda model: "3", r"gave '3' \(str\)"),
        (lambda model: [1], "gave a list"),
        (lambda model: np.ones(1), r"gave .* \(ndarray\)"),
        (lambda model: np.inf, "gave 'inf'"),
    ],
)
def test_one_that_fails_or_gives_no_number_is_named(reporter, message):
    message = f"In episode 1, the reporter mine {message}"
    with pytest.raises(tv.RunError, match=message):
        tv.run(NOISY, reporters={"mine": reporter})
    assert tv.batch(NOISY, 2, reporters={"mine": reporter}).failures["error"].str.contains(message).sum() == 2


@pytest.mark.parametrize(
    ("reporters", "message"),
    [
        *(({name: len}, "is already the name of a column") for name in ("mu0", "Welfare", "run", "seed", "episodes")),
        ({"a": len, "A": len}, "A: is already the name"),
        *(({name: len}, "needs a name of letters") for name in ("users.total", "=1+1", "_a", "yield", 3)),
        ({"a": "mu0"}, "a: must be a function"),
        ([len], "must be a dict"),
    ],
)
def test_what_is_refused_at_once(reporters, message):
    with pytest.raises(tv.InputError, match=f"reporters: .*{message}"):
        tv.batch(NOISY, 1, reporters=reporters)


def test_the_fast_engine_has_no_model_to_ask():
    with pytest.raises(tv.InputError, match="engine: the fast engine does not support reporters"):
        tv.batch("crowded", 1, reporters=ECHOES, engine="fast")


def test_its_draws_repeat_and_change_no_other_result():
    class Dreamer(tv.SecondaryUser):
        def step(self):
            if sum(source.random() for source in (self.rng, self.random, self.model.rng, self.model.random)) > 2:
                self.switch()

    def survey(model):
        user = next(iter(model.agents.select(agent_type=Dreamer).shuffle()))
        return user.rng.random() + user.random.random() + model.rng.random()

    market = NOISY.replace({"episodes": 4, "operator.prices": {"reserved": 30, "fee": 5}})
    asked, again = (tv.run(market, user=Dreamer, reporters={"survey": survey}) for _ in range(2))
    pd.testing.assert_frame_equal(asked.slots, tv.run(market, user=Dreamer).slots)
    assert asked.episodes["survey"].tolist() == again.episodes["survey"].tolist()
    assert asked.episodes["survey"].nunique() == 4


def test_a_folder_goes_on_only_with_the_same_reporters(tmp_path):
    tv.batch(NOISY, 2, sweep=SWEEP, reporters=ECHOES, out=tmp_path / "out")
    before = contents(tmp_path / "out")
    for others, message in [
        (None, "reporters differing"),
        ({"size": ECHOES["size"]}, "reporters differing"),
        (ECHOES | {"size": lambda model: model.mu0 + 1}, "other code or parameters"),
    ]:
        with pytest.raises(tv.InputError, match=message):
            tv.batch(NOISY, 3, sweep=SWEEP, reporters=others, out=tmp_path / "out")
    assert contents(tmp_path / "out") == before
    for name in ("out", "new"):
        tv.batch(NOISY, 3, sweep=SWEEP, reporters=ECHOES, out=tmp_path / name)
    assert contents(tmp_path / "out") == contents(tmp_path / "new")


def test_it_is_an_output_of_sensitivity():
    study = tv.sensitivity(NOISY, {"users.noise": (0.5, 5)}, 8, reporters=ECHOES)
    indices = study.indices.set_index(["output", "key"])
    pd.testing.assert_frame_equal(indices.loc["sum"].dropna(), indices.loc["welfare"])
    assert "sum" in [axes.get_title("left") for axes in study.figure().axes]


def test_a_flag_names_a_function_in_a_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("mine.py").write_text("def size(model):\n    return model.mu0\n")
    runs = tv.batch(NOISY, 2, reporters=reporters_from_flags(["mine.py:size"]), workers=2).runs
    assert runs["size"].tolist() == runs["mu0"].tolist()
    for texts, message in [
        (["size"], "must be FILE.py:FUNCTION"),
        (["mine.py:sise"], "has no function named sise. It has size"),
        (["mine.py:size"] * 2, "size: is given twice"),
    ]:
        with pytest.raises(tv.InputError, match=f"--reporter: .*{message}"):
            reporters_from_flags(texts)


def if_even(model):
    """Undefined in every other run."""
    return [model.mu0, None, model.mu0, np.nan][model.source.seed % 4]


def test_an_undefined_figure_is_an_empty_cell_that_statistics_leave_out(tmp_path):
    market = tv.load_scenario("crowded").replace({"episodes": 1, "users.shares": "random", "users.total": 30})
    tv.batch(market, 4, reporters={"some": if_even}, out=tmp_path)
    result = tv.batch(market, 8, reporters={"some": if_even}, out=tmp_path)
    defined = result.runs.query("seed % 2 == 0")["mu0"]
    expected = [defined.mean(), defined.std(), defined.median(), defined.max()]
    assert result.summary[["some_mean", "some_std", "some_median", "some_max"]].iloc[0].tolist() == pytest.approx(
        expected
    )
    assert "some was undefined in 4 of 8 episodes. Its statistics leave those out." in str(result)
    assert (tmp_path / "runs.csv").read_text().count(",\n") == 4


def test_a_run_and_a_sensitivity_study_say_how_often_a_figure_was_undefined():
    assert "some was undefined in 2 of 2 episodes." in str(tv.run("crowded", reporters={"some": if_even}, seed=1))
    assert "undefined" not in str(tv.run("crowded", reporters={"some": if_even}, seed=2))
    study = tv.sensitivity("convergence", {"users.total": (5, 9)}, samples=4, reporters={"some": if_even})
    assert f"some: not known, since it was undefined in {study.runs['some'].isna().sum()} runs." in str(study)
