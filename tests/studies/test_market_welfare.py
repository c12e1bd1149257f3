"""Where users have a utility of their own, each report says so, and gives the welfare without it."""

import shutil

import pytest

import tvws_abm as tv
from tests.processes import ROOT
from tests.snapshots.studies import OWN

MARKET = tv.Scenario(
    {
        "assume": "paper",
        "episodes": 2,
        "market": {"reservation_cost": 1, "reservation_exponent": 1, "query_cost": 0.01},
        "users": {"types": [2, 5, 9], "counts": [5, 4, 3]},
        "operator.prices": {"reserved": 30, "fee": 20, "cutoff": 4},
        "turnover.leave": 0.5,
    }
)
SAID = "Welfare counts your users' own utilities"


def with_bonus(bonus):
    class Subsidized(tv.SecondaryUser):
        def utility(self, scheme):
            return super().utility(scheme) + (bonus if scheme is tv.Scheme.REGISTERED else 0)

    return Subsidized


def value_less_cost(users):
    return (users["type"] * users["received_mhz"]).sum() - 30 - 0.01 * users["queries"].sum()


def test_a_run_gives_the_welfare_without_a_bonus():
    result = tv.run(MARKET, user=with_bonus(12))
    first, last = (value_less_cost(users) for _, users in result.users.groupby("episode"))
    row = result.episodes.iloc[-1]
    assert first != last
    assert row["welfare"] == pytest.approx(last + 12 * row["mu0"])
    assert f"In episode 2 it is {row['welfare']:.4f}, and {last:.4f} without them." in str(result)
    assert SAID in str(result)
    assert SAID not in str(tv.run(MARKET, user=with_bonus(0)))


def test_a_batch_has_it_as_a_column_in_its_tables_report_and_figure(tmp_path):
    tv.batch(MARKET, 2, user=with_bonus(12), out=tmp_path)
    result = tv.batch(MARKET, 3, user=with_bonus(12), out=tmp_path)
    for row in result.runs.itertuples():
        users = tv.run(MARKET, user=with_bonus(12), seed=row.seed).users
        assert row.market_welfare == pytest.approx(value_less_cost(users[users["episode"] == row.episode]))
    assert SAID in str(result)
    for name in ("welfare", "market_welfare"):
        assert f"{result.summary[f'{name}_mean'][0]:.2f} ±" in str(result)
    assert {"Welfare", "Welfare without users'\nown utilities"} <= {axes.get_ylabel() for axes in result.figure().axes}
    assert tv.read_results(tmp_path)["manifest"]["reporters"] is None


def test_sensitivity_and_tune_have_it_too():
    study = tv.sensitivity(MARKET, {"market.reservation_cost": (0, 2)}, samples=2, user=with_bonus(12))
    assert "market_welfare" in set(study.indices["output"])
    tuned = tv.tune(MARKET.replace({"episodes": 1, "operator.prices": None}), runs=2, user=with_bonus(12), workers=1)
    offer = tuned.offers.iloc[0]
    assert offer["welfare"] - offer["market_welfare"] == pytest.approx(12 * offer["mu0"])
    assert SAID in str(study)
    assert SAID in str(tuned)


def test_users_with_the_markets_utility_need_none_and_a_reporter_keeps_that_name():
    lazy = type("Lazy", (tv.SecondaryUser,), {"step": lambda self: None})
    plain = tv.batch(MARKET, 1, user=lazy)
    assert "market_welfare" not in plain.runs
    assert SAID not in str(plain)
    mine = tv.batch(MARKET, 1, user=with_bonus(12), reporters={"market_welfare": lambda model: 7})
    assert mine.runs["market_welfare"].tolist() == [7, 7]


def test_a_folder_that_an_earlier_release_began_goes_on_without_it(tmp_path):
    shutil.copytree(ROOT / "tests/results/format2/own-classes", folder := tmp_path / "out")
    result = tv.batch(folder, 3, out=folder, **OWN)
    assert "market_welfare" not in result.runs
    assert "For the welfare without them, use a new --out" in str(result)
