from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.stats import qmc

import tvws_abm as tv
from tests.workbooks import book, workbook
from tvws_abm.studies.batch import design, experiment, notes

COST, TOTAL = "market.reservation_cost", "users.total"
SAMPLE = f"{COST},{TOTAL},operator.contract\n1.5,1200,paper\n0.25,10,optimal\n1.5,1200,paper\n"


def test_a_sample_goes_straight_in_and_comes_back_in_its_order(caplog):
    sample = qmc.scale(qmc.LatinHypercube(2, seed=1).random(5), [0, 10], [5, 50])[[0, 1, 2, 1, 3, 4]]
    result = tv.batch(
        "convergence", 2, design=pd.DataFrame(sample, columns=[COST, TOTAL]), sweep={"market.periods": [9, 1]}
    )
    summary = result.summary.query("`market.periods` == 9")
    assert summary["design_row"].tolist() == [1, 2, 3, 4, 5, 6]
    assert summary[COST].tolist() == pytest.approx(sample[:, 0], rel=1e-14)
    assert result.runs["users"].tolist() == sample[:, 1].round().repeat(4).tolist()
    assert result.runs["seed"].is_unique
    assert "users.total were rounded" in caplog.text
    assert np.diff(summary["operator_utility_mean"] + summary[COST] * 30**1.2).max() < 100
    assert "design_row" in str(result)


def test_a_cell_of_channels_is_a_list_and_no_decimal(tmp_path):
    (tmp_path / "design.csv").write_text('users.channels,users.demand\n"21,30",1\n')
    market = tv.load_scenario("channels").replace(
        {"episodes": 1, "operator.policy": "optimize", "operator.opening": None}
    )
    designed = tv.batch(market, 1, design=tmp_path / "design.csv").runs
    (seed,) = designed["seed"]
    alone = tv.run(market.replace({"users.channels": [21, 30]}), seed=seed).episodes
    assert designed["welfare"].tolist() == alone["welfare"].tolist()


def test_a_design_that_is_a_grid_gives_the_sweeps_rows_and_goes_on(tmp_path):
    design = [{TOTAL: 10}, {TOTAL: 20}]
    tv.batch("crowded", 1, design=design, out=tmp_path)
    runs = tv.batch("crowded", 2, design={TOTAL: [10, 20]}, out=tmp_path).runs
    pd.testing.assert_frame_equal(runs.drop(columns="design_row"), tv.batch("crowded", 2, sweep={TOTAL: [10, 20]}).runs)
    with pytest.raises(tv.InputError, match=r"different experiment \(design"):
        tv.batch("crowded", 2, design=design[::-1], out=tmp_path)


@pytest.mark.parametrize(
    "saved",
    [
        SAMPLE.encode("utf-16"),
        (
            "My design\n\n"
            + SAMPLE.replace(",", ";").replace("1.5", "1,5").replace("0.25", "0,25").replace("1200", "1.200")
        ).encode(),
        SAMPLE.replace(COST, " Reservation Cost ").replace("\n0.25", "\n# cheap\n0.25").encode(),
        ("," + SAMPLE.replace("\n", ",note\n", 1).replace("\n1", "\n0,1").replace("\n0.25", "\n1,0.25")).encode(),
        workbook([(COST, TOTAL, "contract"), (1.5, 1200, "paper"), (0.25, 10.0, "Optimal"), (1.5, "1200", "paper")]),
    ],
)
def test_a_design_file_reads_the_same_however_it_was_saved(cli, saved):
    Path("design.csv").write_bytes(saved)
    assert cli("batch", "convergence", "--runs", 1, "--design", "design.csv", "--out", "out").code == 0
    rows = tv.read_results("out")["summary"].iloc[:, :3].to_numpy().tolist()
    assert rows == [[1.5, 1200, "paper"], [0.25, 10, "optimal"], [1.5, 1200, "paper"]]


def test_units_lists_and_defaults_in_a_file(tmp_path):
    (tmp_path / "d.csv").write_text(
        'bandwidth (MHz),turnover.leave (%),users.counts,max_bandwidth\n48,10,"[1, 2]",null\n'
    )
    design = tv.batch({"users": {"counts": [5, 5]}}, 1, design=tmp_path / "d.csv").summary.iloc[0, :4].tolist()
    assert design == [48, 0.1, "[1, 2]", "null"]


@pytest.mark.parametrize(
    ("design", "message"),
    [
        (f"{COST},users.totl\n1,2\n", r"line 1: users.totl: is not a known key. Did you mean total\?"),
        (f"{COST},fee.max\n1,2\n", "fee.max: is not a known key"),
        (f'{COST},users.counts\n1,"[1, 2"\n', "line 2: users.counts: is not valid YAML"),
        (f"{COST},bandwith\n1,2\n", "Did you mean market.bandwidth"),
        (f"{COST},{TOTAL}\n1,5\n,5\n", "line 3: market.reservation_cost: has no value"),
        (f"{COST},{TOTAL}\n1,5\n-1,5\n", "line 3: market.reservation_cost: must be at least 0"),
        (f"{COST};{TOTAL}\n1.250;5\n", "line 2: .*ambiguous"),
        (f"{COST},{TOTAL}\n1,1.200\n", "line 2: .*ambiguous"),
        ("bandwidth (GHz)\n1\n", "not '1 GHz'"),
        (f"{COST},seed\n1,2\n", "seed: cannot be swept"),
        ("a,b\n1,2\n", "needs scenario keys"),
        (f"{COST}\n", "has no rows"),
        (np.ones((2, 2)), r"pandas.DataFrame\(sample, columns=keys\)"),
        (pd.DataFrame({COST: [1, np.nan]}), "design, row 2: market.reservation_cost: must be a finite number"),
        (3, "must be a DataFrame"),
    ],
)
def test_a_wrong_design_is_explained(tmp_path, design, message):
    if isinstance(design, str):
        (tmp_path / "design.csv").write_text(design)
        design = tmp_path / "design.csv"
    with pytest.raises(tv.InputError, match=message):
        tv.batch("convergence", 1, design=design)


def test_a_key_that_would_have_no_effect_is_refused():
    with pytest.raises(tv.InputError, match="also a column of the design"):
        tv.batch("convergence", 1, design={TOTAL: [5]}, sweep={TOTAL: [6]})
    with pytest.raises(tv.InputError, match=r"takes the place of users\.rule"):
        tv.batch("convergence", 1, sweep={"users.rule": ["logit"]}, user="farsighted")


def design_from(tmp_path, saved):
    (tmp_path / "design").write_bytes(saved if isinstance(saved, bytes) else saved.encode())
    return tv.batch({"episodes": 1, "users": {"counts": [5, 5]}}, 1, design=tmp_path / "design")


@pytest.mark.parametrize(
    ("saved", "key", "values"),
    [
        (f'users.counts,{COST}\n"[4,6]",1.375\n', COST, [1.375]),
        (book([["leave (%)"], [(0.07, "0%")], [20]]), "turnover.leave", [0.07, 0.2]),
        (book([[COST], [(1.375, '"$"0.00')]]), COST, [1.375]),
        ("bandwidth;query_cost\n1.200 MHz;0,5\n", "market.bandwidth", [1200]),
        (f"Trial no.,{COST}\n1,4\n", COST, [4]),
        (f"Total,{TOTAL}\n99,4\n", TOTAL, [4]),
        (f"Case,{COST}\nLow,1\nAverage,2\nHigh,3\n", COST, [1, 2, 3]),
        (f"{COST},{TOTAL}\n1,4\n\nDrawn by lot\n", COST, [1]),
    ],
    ids=lambda value: "workbook" if isinstance(value, bytes) else None,
)
def test_a_design_is_read_by_the_rules_of_a_device_list(tmp_path, saved, key, values):
    assert design_from(tmp_path, saved).summary[key].tolist() == values


@pytest.mark.parametrize(
    ("saved", "message"),
    [
        (f"Case,{COST}\na,1\nb,3\nMean,2\n", "line 4: the row 'Mean' looks like a sum or a mean"),
        (f"Case,{COST}\n#1,1\n#2,3\n", "remove any # before a label"),
        (f"{COST},,Case\n1,40,a\n", "column 2 has numbers but no heading"),
        (f"{COST}\n1\n\n{COST},{TOTAL}\n2,5\n", "line 4: is a second header"),
        (f"{COST}\n" + "1\n" * 100_001 + "1,2,3\n", "design, line 100002: passes the limit of 100,000"),
    ],
    ids=range(5),
)
def test_a_design_that_would_lose_or_gain_a_row_is_refused(tmp_path, saved, message):
    with pytest.raises(tv.InputError, match=message):
        design_from(tmp_path, saved)


def test_the_report_says_how_a_design_was_read(tmp_path):
    report = " ".join(str(design_from(tmp_path, f"Step,{COST},Who\n# first\n1,2,me\n")).split())
    for sentence in ("'Step' was taken for operator.fee.step.", "not used: 'Who'.", "as comments: line 2."):
        assert sentence in report


def test_the_heading_cutoff_is_the_posted_one():
    posted = tv.load_scenario("convergence").replace({"operator.prices": {"reserved": 0, "fee": 0, "cutoff": 1}})
    assert tv.batch(posted, 1, design=pd.DataFrame({"cutoff": [3, 9]})).runs["buyers"].tolist() == [80, 20]


def test_a_key_in_the_index_of_a_dataframe_counts():
    design = pd.DataFrame({TOTAL: [7, 9], COST: [1, 2]}).set_index(TOTAL)
    assert tv.batch("convergence", 1, design=design).runs["users"].tolist() == [7, 9]


@pytest.mark.parametrize(
    ("heading", "key"),
    [
        ("area", "users.area"),
        ("Range", "market.range"),
        ("zone", "users.columns.zone"),
        ("x", "users.columns.x"),
        ("Support", "market.support"),
    ],
)
def test_a_column_that_is_named_like_a_key_of_places_is_refused_until_it_is_renamed(heading, key):
    design = pd.DataFrame({"total": [10, 20], heading: ["low", "high"]})
    with pytest.raises(tv.InputError, match=f"'{heading}' may be a key or a label. To vary the key, head it {key}. "):
        tv.batch("convergence", 1, design=design)
    summary = tv.batch("convergence", 1, design=design.rename(columns={heading: "setting"})).summary
    assert list(summary.columns[:2]) == ["users.total", "design_row"]


def test_the_keys_of_places_are_varied_by_their_full_names():
    design = pd.DataFrame({"market.range": [5, 50], "users.area": [100, 100]})
    assert "neighbor_bound" in tv.batch("convergence", 1, design=design).summary


def test_a_design_of_one_row_names_a_swept_key_once_in_the_legend():
    scenario = tv.load_scenario("convergence").replace({"episodes": 4})
    study = tv.batch(scenario, 2, design={"market.query_cost": [0.05]}, sweep={"users.total": [20, 40]}, workers=1)
    (legend,) = study.figure().legends
    assert "Users N: 20" in [text.get_text() for text in legend.get_texts()]


def calls_of(monkeypatch, module, name):
    """A list that gains an entry whenever this function is called."""
    calls, function = [], getattr(module, name)
    monkeypatch.setattr(module, name, lambda *arguments: calls.append(1) or function(*arguments))
    return calls


@pytest.mark.parametrize(
    ("varied", "culprit"),
    [
        ({"sweep": {TOTAL: range(210, 20_000_401, 210)}}, "users.total=20000400"),
        ({"sweep": {COST: range(500, -2, -1), TOTAL: [10, 20]}}, "reservation_cost=-1"),
        ({"sweep": {"users.order": ["cyclic", "cyclical"], TOTAL: range(10, 500)}}, "order=cyclical"),
        ({"design": {TOTAL: [*range(10, 500), 10**8, 10], COST: [1] * 492}}, "users.total=100000000"),
    ],
)
def test_a_value_past_a_limit_is_refused_before_the_other_combinations_are_built(varied, culprit, monkeypatch):
    built = calls_of(monkeypatch, experiment, "with_changes")
    with pytest.raises(tv.InputError, match=culprit):
        tv.batch("convergence", 1, **varied)
    assert len(built) <= 4


def test_the_work_on_a_design_grows_with_its_columns_and_no_faster(monkeypatch):
    headings_read = calls_of(monkeypatch, design, "_key")
    scenarios_compared = calls_of(monkeypatch, notes, "with_changes")
    columns = {f"{kind}{number}": [1, 2] for kind in ("params.p", "label ") for number in range(50)}
    result = tv.batch("convergence", 1, design=columns, reporters={"last": lambda model: model.params["p49"]})
    assert result.runs["last"].tolist() == [1, 2]
    assert len(headings_read) <= 2 * len(columns)
    assert not scenarios_compared
