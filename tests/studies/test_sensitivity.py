import json
import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import tvws_abm as tv
from tvws_abm.studies.sensitivity.sensitivity import _design, index_table
from tvws_abm.studies.vary import Input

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
    assert "market.reservation_cost matters most for the operator's utility" in clear
    assert "too few" not in clear
    assert "Varied: market.reservation_cost from 0 to 2; market.periods from 1 to 9." in clear
    unclear = str(tv.sensitivity(MARKET, VARY, samples=8))
    assert "too few to rank the top two inputs of operator_utility" in unclear
    assert "not yet sure" in unclear
    assert "matters most" not in unclear


def test_two_numbers_in_a_list_are_said_to_be_no_range(caplog):
    result = tv.sensitivity(MARKET, {COST: [0, 5]}, samples=4)
    assert set(result.runs[COST]) == {0, 5}
    assert "takes only 0 and 5. A range is a tuple" in caplog.text
    assert "market.reservation_cost among [0, 5]" in str(result)


def test_ranges_of_whole_numbers_and_channels_reach_both_ends():
    runs = tv.sensitivity(MARKET, {"users.total": (3, 6), "operator.opening.reserved": (6, 24)}, samples=16).runs
    assert set(runs["users"]) == {3, 4, 5, 6}
    assert set(runs["reserved"]) == {6, 12, 18, 24}


def test_ends_are_read_as_the_keys_values_are(cli):
    ranges = (
        "turnover.leave=0%:20%",
        "operator.prices.reserved=10:50 MHz",
        "operator.prices.fee=0:9",
        "users.noise=0:1",
    )
    flags = [flag for text in ranges for flag in ("--vary", text)]
    code, _, err = cli("sensitivity", "distr1", "--set", "episodes=1", *flags, "--samples", 16, "--out", "out")
    assert code == 0, err
    runs = tv.read_results("out")["runs"]
    assert set(runs["reserved"]) == {12, 18, 24, 30, 36, 42, 48}
    assert runs["turnover.leave"].min() == pytest.approx(0, abs=0.2 / 16)
    assert runs["turnover.leave"].max() == pytest.approx(0.2, abs=0.2 / 16)


def test_choices_are_equally_likely():
    runs = tv.sensitivity(MARKET, {EXPONENT: [1, 1.5, 2]}, samples=32).runs
    assert runs[EXPONENT].value_counts(normalize=True).tolist() == pytest.approx([1 / 3] * 3, abs=0.04)


@pytest.mark.filterwarnings("error", "ignore::DeprecationWarning")
@pytest.mark.parametrize(("valuation", "idle"), [("3", True), ("", False)])
def test_a_key_that_leaves_the_scenario_the_same_gets_a_note(tmp_path, caplog, valuation, idle):
    (tmp_path / "list.csv").write_text(f"name,snr_db,valuation\na,10,{valuation}\n")
    market = {"episodes": 1, "users": {"file": tmp_path / "list.csv", "valuation": 1}}
    study = tv.sensitivity(market, {"users.valuation": (0.8, 1.2)}, samples=4)
    assert caplog.text.count("users.valuation changes nothing here") == idle
    assert ("operator_utility: never varies" in str(study)) == idle
    study.figure().draw_without_rendering()


def test_the_intervals_have_the_width_of_95_percent_for_independent_samples():
    def outputs(studies, samples=1024):
        """Of 2x + y, for the samples A, B, and A with x or y from B."""
        (x, y), (other_x, other_y) = rng.random((2, 2, studies, samples))
        return np.stack([2 * x + y, 2 * other_x + other_y, 2 * other_x + y, 2 * x + other_y], axis=1)

    rng = np.random.default_rng(0)
    many = outputs(2000)
    totals = ((many[:, 0] - many[:, 2]) ** 2).mean(axis=1) / 2 / many[:, :2].var(axis=(1, 2))  # Jansen's estimate
    found = index_table(outputs(7), ["x", "y"], seed=0).query("key == 'x'")
    assert (found["total_ci_high"] - found["total_ci_low"]).mean() == pytest.approx(2 * 1.96 * totals.std(), rel=0.07)


def ishigami(x, y, z):
    x, y, z = (np.pi * (2 * u - 1) for u in (x, y, z))
    return np.sin(x) + 7 * np.sin(y) ** 2 + 0.1 * z**4 * np.sin(x)


@pytest.mark.parametrize(
    ("function", "totals"),
    [(lambda x, y, z: 3 * x + 2 * y + z, [9 / 14, 4 / 14, 1 / 14]), (ishigami, [0.5576, 0.4424, 0.2437])],
)
def test_the_intervals_are_cautious_for_the_studys_own_samples(function, totals):
    inputs, covered = dict.fromkeys("xyz", Input(float, "", ())), []
    for seeds in np.arange(21).reshape(3, 7):
        values = np.array([function(*np.transpose(_design(inputs, 64, seed).rows)).reshape(6, 64) for seed in seeds])
        found = index_table(values, [*"xyz", "seed"], seed=0).query("key != 'seed'")
        covered += pd.Series(totals * 7, found.index).between(found["total_ci_low"], found["total_ci_high"]).tolist()
    assert np.mean(covered) >= 0.95


def test_the_report_follows_its_table(study):
    def report(runner_up_high):
        rows = [
            ("operator_utility", COST, 0.11, 0.07, 0.16, 0.31, 0.22, runner_up_high),
            ("operator_utility", EXPONENT, 0.52, 0.43, 0.61, 0.72, 0.58, 0.86),
            ("operator_utility", "seed", 0.02, 0.01, 0.04, 0.05, 0.03, 0.09),
        ]
        changed = replace(study, indices=pd.DataFrame(rows, columns=study.indices.columns))
        return " ".join(str(changed).split())

    apart, overlapping = report(0.57), report(0.59)
    assert f"{EXPONENT} 0.52 (0.43 to 0.61) 0.72 (0.58 to 0.86) {COST} 0.11 (0.07 to 0.16) 0.31 (0.22 to 0.57)" in apart
    assert apart.endswith(f"{EXPONENT} matters most for the operator's utility, with a total index of 0.72.")
    assert overlapping.endswith(f"{EXPONENT} and {COST} come first, in an order that is not yet sure.")
    assert "too few" not in apart
    assert "Try --samples 1024 in a new --out" in overlapping


def test_the_advice_on_samples_can_be_followed(monkeypatch):
    monkeypatch.setattr("tvws_abm.limits.COMBINATIONS", 5 * 8)
    advised = re.search(r"--samples\s+(\d+)", str(tv.sensitivity(MARKET, VARY, samples=4)))[1]
    assert "Vary fewer keys" in " ".join(str(tv.sensitivity(MARKET, VARY, samples=advised)).split())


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
        ({"users.total": (10, 20_000_001)}, 8, "20,000,001 users pass the limit"),
        ({"turnover.leave": (0, 1.001)}, 8, "must be at most 1"),
        ({COST: ("0%", "20%")}, 8, "must be a finite number"),
        ({"operator.opening.reserved": (7, 11)}, 8, "holds no whole channel"),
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


def test_an_output_has_no_indices_if_users_herd_in_any_run():
    vary = {"users.activity": [0.2, 1], "operator.opening.reserved": [24, 30]}
    study = tv.sensitivity("herd", vary, 4, reporters={"mine": lambda model: model.mu0}, workers=1)
    assert set(study.indices.dropna()["output"]) == {"reserved"}
    herded = (study.runs["users.activity"] == 1).sum()
    for output in ("operator_utility", "mu0", "mine"):
        assert f"{output}: not known, since users herded in {herded} runs." in str(study)
