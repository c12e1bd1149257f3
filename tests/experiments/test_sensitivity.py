import json

import numpy as np
import pandas as pd
import pytest

import tvws_abm as tv

COST, EXPONENT = "market.reservation_cost", "market.reservation_exponent"
# One user registers in every run, whatever the seed, and the operator gets a constant less ε0·6^α.
MARKET = {
    "episodes": 1,
    "users": {"types": [1], "counts": [20]},
    "operator": {"policy": "fixed", "opening": {"reserved": 6, "fee": 5}, "fee": {"max": 5, "step": 1}},
}
VARY = {COST: (0, 2), EXPONENT: [1, 2]}


@pytest.fixture(scope="module")
def study():
    return tv.sensitivity(MARKET, VARY, samples=256, workers=1)


def test_the_indices_of_a_product_are_the_known_ones(study):
    # ε0 has the mean 1 and the variance 1/3; 6^α has the mean 21 and the variance 225.
    alone = np.array([21**2 / 3, 225, 0])
    together = np.array([225 / 3, 225 / 3, 0])
    variance = alone.sum() + together[0]
    found = study.indices.query("output == 'operator_utility'")
    assert found["key"].tolist() == [COST, EXPONENT, "seed"]
    for order, expected in (("first", alone / variance), ("total", (alone + together) / variance)):
        assert found[order].tolist() == pytest.approx(expected, abs=0.03)
        assert ((found[f"{order}_ci_low"] <= expected) & (expected <= found[f"{order}_ci_high"])).all()
        assert 0.1 < (found[f"{order}_ci_high"] - found[f"{order}_ci_low"]).max() < 0.4


def test_chance_is_not_credited_to_a_key(study):
    assert study.indices.query("output == 'updates'")["total"].tolist() == pytest.approx([0, 0, 1], abs=0.2)
    assert (study.indices.query("output == 'updates' and key != 'seed'")["total"] == 0).all()
    assert len(study.runs) == 256 * 5


def test_an_output_that_never_varies_is_said_to(study):
    assert study.indices.query("output == 'mu0'").iloc[:, 2:].isna().all(axis=None)
    assert "mu0: never varies" in str(study)


def test_the_report_says_what_matters_most_or_that_it_cannot_tell():
    clear = str(tv.sensitivity(MARKET, {COST: (0, 2), "market.periods": (1, 9)}, samples=32))
    assert ("market.reservation_cost matters most for the operator's utility" in clear, "too few" in clear) == (
        True,
        False,
    )
    assert "Varied: market.reservation_cost from 0 to 2; market.periods from 1 to 9." in clear
    unclear = str(tv.sensitivity(MARKET, VARY, samples=8))
    assert "too few to rank the top two inputs of operator_utility" in unclear
    assert "not yet sure" in unclear and "matters most" not in unclear


def test_two_numbers_in_a_list_are_said_to_be_no_range(caplog):
    result = tv.sensitivity(MARKET, {COST: [0, 5]}, samples=4)
    assert set(result.runs[COST]) == {0, 5}
    assert "takes only 0 and 5. A range is a tuple" in caplog.text
    assert "market.reservation_cost among [0, 5]" in str(result)


def test_ranges_of_whole_numbers_and_channels_reach_both_ends():
    runs = tv.sensitivity(MARKET, {"users.total": (3, 6), "operator.opening.reserved": (6, 24)}, samples=16).runs
    assert (set(runs["users"]), set(runs["reserved"])) == ({3, 4, 5, 6}, {6, 12, 18, 24})


def test_runs_that_were_cut_off_give_no_indices_of_time():
    study = tv.sensitivity(MARKET, {"users.noise": (1, 9), "users.max_rounds": [1, 2]}, samples=8, user="logit")
    assert study.indices.query("output == 'slots'")["total"].isna().all()
    assert "slots: not known, since 40 runs did not settle" in str(study)


def test_the_command_goes_on_after_a_kill_with_workers(cli, tmp_path):
    command = (
        "sensitivity",
        "convergence",
        "--vary",
        f"{COST}=0:5",
        "--vary",
        "users.order=cyclic,random",
        "--samples",
        8,
    )
    whole = json.loads(cli(*command, "--json", "--out", "out").out)["indices"]
    rows = (tmp_path / "out/runs.csv").read_bytes()
    (tmp_path / "out/runs.csv").write_bytes(rows[: len(rows) // 2])
    assert json.loads(cli(*command, "--json", "--out", "out", "--workers", 2).out)["indices"] == whole
    assert (tmp_path / "out/runs.csv").read_bytes() == rows
    pd.testing.assert_frame_equal(tv.read_results("out")["indices"], pd.DataFrame(whole))
    assert "holds no batch" in cli("batch", "convergence", "--runs", 1, "--out", "out").err


@pytest.mark.parametrize(
    ("vary", "samples", "message"),
    [
        ({COST: (0, 5)}, 100, "power of two, such as 64 or 128"),
        ({COST: (0, 5)}, 2**20, "over the limit"),
        ({COST: (5, 0)}, 8, "from a lower number to a higher"),
        ({COST: (-9, 1)}, 8, "must be at least 0"),
        ({COST: (1, 2, 3)}, 8, "a range is two numbers"),
        ({"operator.contract": ("paper", "optimal")}, 8, "choices go in a list"),
        ({COST: [1]}, 8, "two or more choices"),
        ({"market.cost": (0, 1)}, 8, "vary: market.cost: is not a known key"),
        ({"seed": (0, 1)}, 8, "cannot be swept"),
        ({}, 8, "must be a dict"),
    ],
)
def test_a_wrong_study_is_explained(vary, samples, message):
    with pytest.raises(tv.InputError, match=message):
        tv.sensitivity(MARKET, vary, samples)


def test_the_outputs_are_those_of_the_last_episode():
    free_at_last = MARKET | {"episodes": 2, "events": [{"episode": 2, "set": {COST: 0}}]}
    assert "operator_utility: never varies" in str(tv.sensitivity(free_at_last, {COST: (0, 2)}, samples=4))
