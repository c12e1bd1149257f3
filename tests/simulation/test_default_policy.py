"""The operator prices for the market that it is in, and no figure is given for another."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import tvws_abm as tv

SMALL = tv.Scenario({"episodes": 2, "users": {"types": [2, 9], "counts": [6, 2]}})
BUYERS = {"market.sharing": "buyers"}
POSTED = {"operator.prices": {"reserved": 12, "fee": 20, "cutoff": 2}}


class Taxed(tv.Mechanism):
    def price(self, user, scheme):
        return super().price(user, scheme) + (scheme is tv.Scheme.REGISTERED)


class Cheap(tv.Policy):
    def offer(self, view):
        return tv.Offer(6, 1)


class Loyal(tv.SecondaryUser):
    def wants_to_switch(self):
        return False


def test_beyond_the_papers_market_the_operator_plays_its_offers():
    # If only buyers share, plans at the highest type sell the whole band for all that it is worth.
    row = tv.run(tv.load_scenario("distr4").replace(BUYERS)).episodes.iloc[-1]
    assert (row["forecast_utility"], row["operator_utility"]) == (60 * 10, 60 * 10)


def test_a_run_has_one_policy_throughout():
    later = SMALL.replace({"events": [{"episode": 2, "set": BUYERS}]})
    assert later.spec.operator.policy == "simulate"
    assert later.replace({"episodes": 1}).spec.operator.policy == "optimize"
    model = tv.SpectrumMarket(later)
    model.run_episode()
    pd.testing.assert_frame_equal(tv.run(model.result().scenario).episodes, model.result().episodes)


@pytest.mark.parametrize(
    ("base", "values", "policy"),
    [({}, ["unregistered", "buyers"], "simulate"), (BUYERS, ["unregistered"], "optimize"), ({}, [None], "optimize")],
)
def test_a_study_has_one_policy_throughout_and_its_folder_says_which(tmp_path, base, values, policy):
    scenario, sweep = SMALL.replace(base), {"market.sharing": values}
    study = tv.batch(scenario, 2, sweep=sweep, out=tmp_path)
    pd.testing.assert_frame_equal(
        study.runs, tv.batch(scenario.replace({"operator.policy": policy}), 2, sweep=sweep).runs
    )
    assert tv.read_results(tmp_path)["manifest"]["scenario"]["operator"]["policy"] == policy
    assert len(tv.batch(tmp_path, 3, sweep=sweep, out=tmp_path).runs) == 1.5 * len(study.runs)


@pytest.mark.parametrize("given", [{"operator.policy": "optimize"}, {"operator.policy": "fixed"}, Cheap()])
def test_the_papers_forecast_is_left_empty_in_another_market(tmp_path, given):
    keys, policy = (given, None) if isinstance(given, dict) else ({}, given)
    result = tv.run(SMALL.replace(BUYERS | keys), policy=policy)
    assert result.episodes["fee"].tolist() == tv.run(SMALL.replace(keys), policy=policy).episodes["fee"].tolist()
    assert tv.read_results(result.save(tmp_path))["episodes"]["forecast_utility"].isna().all()
    assert tv.batch(result.scenario, 2, policy=policy).runs["forecast_utility"].isna().all()
    assert "There is no forecast" in str(result)
    assert "forecast  " not in str(result)


def test_a_mechanism_needs_posted_prices_or_a_stated_policy(tmp_path):
    until_episode_2 = POSTED | {"events": [{"episode": 2, "set": {"operator.prices": None}}]}
    for keys in ({}, BUYERS, until_episode_2):
        for call in (tv.run, tv.SpectrumMarket, lambda *given, **own: tv.batch(*given, 1, **own)):
            with pytest.raises(tv.InputError, match=r"operator\.policy: is not stated.*`tune`.* optimize"):
                call(SMALL.replace(keys), mechanism=Taxed())
    assert len(tv.run(SMALL.replace({"operator.policy": "optimize"}), mechanism=Taxed()).episodes) == 2
    assert len(tv.run(SMALL, mechanism=Taxed(), policy=Cheap()).episodes) == 2
    result = tv.run(SMALL.replace(POSTED | BUYERS), mechanism=Taxed())
    pd.testing.assert_frame_equal(tv.run(result.save(tmp_path), mechanism=Taxed()).episodes, result.episodes)


class Voucher(tv.Mechanism):
    def value(self, user, mhz):
        return (user.theta + 3) * mhz


class Rival(tv.Mechanism):
    def value(self, user, mhz):
        return user.theta * mhz - 40


@pytest.mark.parametrize(("mechanism", "cutoff", "is_more"), [(Voucher(), 4, True), (Rival(), 2, False)])
def test_a_mechanisms_buyers_are_those_who_share_the_band(mechanism, cutoff, is_more):
    scenario = SMALL.replace(BUYERS | {"operator.prices": {"reserved": 0, "fee": 0, "cutoff": cutoff}})
    ours, papers = tv.run(scenario, mechanism=mechanism), tv.run(scenario)
    assert set(np.sign(ours.episodes["buyers"] - papers.episodes["buyers"])) == {1 if is_more else -1}
    np.testing.assert_allclose(ours.users.groupby("episode")["received_mhz"].sum(), 60)


@pytest.mark.parametrize(
    ("keys", "named"),
    [
        (BUYERS, "market.sharing"),
        ({"market.range": 5, "users.area": 50}, "market.range"),
        (
            {"users.file": pd.DataFrame({"type": [2, 3], "free_mhz": [6, 60]})},
            "users.columns.free_channels or free_mhz",
        ),
    ],
)
def test_solve_refuses_another_market_and_names_the_keys(keys, named):
    for call in (tv.solve, lambda scenario: tv.algorithm4(scenario, 6, 1)):
        with pytest.raises(tv.InputError, match=f"solve knows only the paper's market, and this one has .*{named}"):
            call(SMALL.replace(keys))


@pytest.mark.parametrize(("role", "code"), [("mechanism", Taxed()), ("policy", Cheap()), ("user", Loyal)])
def test_a_folder_is_refused_without_the_classes_that_made_it(cli, role, code):
    scenario = SMALL.replace({"operator.policy": "optimize"})
    made = tv.run(scenario, **{role: code})
    made.save("made")
    for command in (["run"], ["batch", "--runs", 1], ["run", "--set", "episodes=1"]):
        exit_code, _, err = cli(*command, "made")
        assert exit_code == 2
        assert f"was made with the {role} " in err
        assert cli(*command, "made", f"--{role}", "none").code == 0
    pd.testing.assert_frame_equal(tv.run("made", **{role: code}).episodes, made.episodes)
    pd.testing.assert_frame_equal(tv.run(Path("made"), **{role: "none"}).episodes, tv.run(scenario).episodes)
