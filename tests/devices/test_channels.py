"""`users.channels`: of the listed free channels, only these count. The lists are synthetic."""

from pathlib import Path

import pytest

import tvws_abm as tv

LISTED = 'name,type,free_channels\nA,9,"14, 16, 21-25"\nB,4,30-40\nC,2,14-20\nD,3,none\n'
CUT_BY_HAND = "name,type,free_channels\nA,9,21-25\nB,4,30-36\nC,2,none\nD,3,none\n"


@pytest.fixture(autouse=True)
def lists(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("listed.csv").write_text(LISTED)
    Path("cut.csv").write_text(CUT_BY_HAND)


def market(file="listed.csv", **changes):
    operator = {"policy": "fixed", "prices": {"reserved": 12, "fee": 20, "cutoff": 2}}
    return tv.Scenario({"episodes": 2, "users": {"file": file, "max_bandwidth": 24}, "operator": operator} | changes)


def tables(scenario):
    result = tv.run(scenario)
    return result.episodes.to_csv(), result.users.to_csv()


@pytest.mark.parametrize("written", ["21-36", "ch 21 to 30, 31-36", [21, "22-36"], range(21, 37)])
def test_the_market_is_that_of_a_list_with_only_those_channels(written):
    scenario = market().replace({"users.channels": written})
    assert (scenario.spec.users.channels, scenario.spec.market.bandwidth) == ("21-36", 42)
    assert tables(scenario) == tables(market("cut.csv")) != tables(market())


def test_a_results_folder_takes_them_and_gives_them_up_again():
    tv.run(market(**{"users.channels": "14-16"})).save("out")
    folder = tv.load_scenario("out")
    assert tables(folder.replace({"users.channels": "21-36"})) == tables(market("cut.csv"))
    assert tables(folder.replace({"users.channels": None})) == tables(market())
    Path("again.yaml").write_text(folder.to_yaml())
    assert tv.load_scenario("again.yaml") == folder


def test_an_event_changes_the_bands_and_keeps_the_users():
    users = tv.run(market(events=[{"episode": 2, "set": {"users.channels": "21-36"}}])).users
    free = users.pivot(index="name", columns="episode", values="free_mhz")
    assert free.to_numpy().tolist() == [[42, 30], [66, 42], [42, 0], [0, 0]]
    assert users["user"].nunique() == 4


def test_flags_set_and_sweep_them(cli):
    Path("market.yaml").write_text(market().to_yaml())
    assert "from 0 to 12 MHz" in cli("market.yaml", "--set", "users.channels=14,16").out
    cli("batch", "market.yaml", "--runs", 1, "--sweep", "users.channels=14,21-36", "--out", "out")
    assert tv.read_results("out")["runs"].groupby("users.channels")["welfare"].max().nunique() == 2


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"users.channels": "none"}, "For all channels, write null"),
        ({"users.channels": "470-694"}, "channels go from 1 to 69"),
        ({"users.columns.free_channels": "none"}, "needs a device list with each site's free channels"),
        ({"users.places": [["type", "count", "free_mhz"], *([t, 1, 6] for t in (2, 3, 4, 9))]}, "needs a device list"),
        ({"users.places": [["type", "count", "free_channels"], *([t, 1, 6] for t in (2, 3, 4, 9))]}, "only how many"),
    ],
)
def test_what_is_refused(changes, cause):
    with pytest.raises(tv.InputError, match=rf"users\.channels: .*{cause}"):
        market().replace({"users.channels": "21-36"} | changes)


def test_a_folder_that_holds_only_counts_of_channels_refuses_them():
    folder = tv.load_scenario(Path(__file__).parents[1] / "results/format5/terms")
    with pytest.raises(tv.InputError, match=r"users\.channels: .*change the original scenario"):
        folder.replace({"users.channels": "21-36"})
