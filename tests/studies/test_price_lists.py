"""`tune` by group and for those who are served, against trying every list and against runs of the agents."""

import shlex

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import tvws_abm as tv
from tests.own_classes import Unchanged
from tests.tunings import APART, CROWDED, RURAL, apart, brief, cautions, fewer_markets, words  # noqa: F401
from tvws_abm.market.deals import ServedShare
from tvws_abm.market.doubt import draw_market
from tvws_abm.offers import playing
from tvws_abm.scenario.prices import PostedOffer
from tvws_abm.studies.tune import probes, searching
from tvws_abm.studies.tune.repeating import flag_for


def cutoffs(tuned):
    return {value: own["cutoff"] for value, own in tuned.prices["groups"].items()}


def profits(tuned):
    return tuned.offers.set_index("offer")["operator_utility"].to_dict()


def test_a_list_asks_each_group_what_earns_most_there_and_says_what_that_gains():
    tuned = tv.tune(apart(), by="region", runs=4)
    assert cutoffs(tuned) == {"city": 8, "rural": 5}
    assert tuned.offers["offer"].tolist() == ["tuned", "paper", "plans_only", "one_price"]
    assert (profits(tuned)["tuned"], profits(tuned)["one_price"]) == (6 * (3 * 8 + 2 * 5), 6 * 5 * 5)
    assert "The average is 54 higher than with the best single price" in words(tuned)
    assert "by region: city 8/MHz; rural 5/MHz." in words(tuned)
    assert cautions(tuned)["groups without a gain"] == {"groups": "rural"}  # the single cutoff is 5 too
    assert tuned.groups.to_numpy().tolist() == [
        ["region", "city", 4, 0, 3, 0.75, 144],
        ["region", "rural", 4, 0, 2, 0.5, 60],
    ]
    assert list(tuned.sites) == ["name", "x", "y", "region", "registers", "buys", "served", "paid"]
    assert tuned.sites["paid"].tolist() == [48, 48, 48, 0, 30, 30, 0, 0]
    assert tv.run(apart(**{"operator.prices": tuned.prices})).episodes["operator_utility"][0] == 204


def test_it_says_what_a_duty_to_serve_costs():
    tuned = tv.tune(apart(), by="region", require=[f"{RURAL}>=75%"], runs=4)
    assert cutoffs(tuned) == {"city": 8, "rural": 2}
    assert profits(tuned) | {"paper": 0} == {
        "tuned": 180,
        "paper": 0,
        "plans_only": 84,
        "one_price": 84,
        "unconstrained": 204,
    }
    assert tuned.offers[RURAL].iloc[[0, -1]].tolist() == [0.75, 0.5]
    cost = "profit is 24 lower, welfare is 12 higher, and 75.0% of the sites are served, not 62.5%."
    assert f"What the requirements cost. Against the most profitable offer, {cost}" in words(tuned)
    assert cautions(tuned)["groups without a gain"] == {"groups": "rural"}
    free = tv.tune(apart(), by="region", require=[f"{RURAL}>=50%"], runs=4)
    assert "they cost nothing" in words(free)
    assert "What the requirements cost" not in words(free)


def test_a_group_whose_own_price_a_requirement_needs_gets_no_caution():
    tuned = tv.tune(apart(), by="region", require=["served>=75%"], runs=4)
    # The sixth site is cheaper to serve on the farms, where it costs 24, than in the city, where it costs 72.
    assert cutoffs(tuned) == {"city": 8, "rural": 2}
    assert "groups without a gain" not in cautions(tuned)


def test_among_the_offers_that_serve_most_it_takes_the_most_profitable():
    tuned = tv.tune(apart(), by="region", maximize="served", runs=4)
    assert cutoffs(tuned) == {"city": 3, "rural": 1}
    assert "What this goal costs" in words(tuned)


def test_groups_that_are_alike_get_one_price_and_a_caution():
    twins = pd.concat([APART.assign(half="odd"), APART.assign(half="even", y=50)])
    tuned = tv.tune(apart(**{"users.file": twins, "users.type_error": 0.2}), by="half", runs=20)
    assert profits(tuned)["tuned"] == pytest.approx(profits(tuned)["one_price"], rel=0.005)
    assert cautions(tuned)["groups without a gain"] == {"groups": "even, odd"}
    exact = tv.tune(apart(**{"users.file": twins}), by="half", runs=2)
    assert cutoffs(exact) == {"even": 5, "odd": 5}
    assert "One price for all the same prices" in words(exact)


def test_the_search_agrees_with_trying_every_list():
    market = apart(**CROWDED | {"users.type_error": 0, "turnover": None, "episodes": 1, "operator.fee.step": 6})
    tuned = tv.tune(market, by="region", runs=40)
    groups = market.replace({"operator.prices": tuned.prices}).timeline.at(1).price_list
    singles = [(fee, cutoff) for fee in range(0, 55, 6) for cutoff in (1, 2, 3, 5, 8, 9, 100)]
    lists = [
        PostedOffer.of_groups(groups, [PostedOffer(reserved, *city), PostedOffer(reserved, *rural)])
        for reserved in (0, 6, 12)
        for city in singles
        for rural in singles
    ]
    runs = (playing.run_arrays(draw_market(market, seed), groups) for seed in tuned.runs["seed"].unique().tolist())
    assert profits(tuned)["tuned"] >= 0.98 * playing.play(lists, runs)[:, :, 0].mean(axis=1).max()


@pytest.mark.parametrize("own", [{}, {"mechanism": Unchanged()}], ids=["fast", "agents"])
def test_who_is_served_and_pays_is_what_the_agents_give_in_the_fresh_markets(own, brief):  # noqa: F811
    current = {"reserved": 6, "fee": 9, "cutoff": 4}
    market = apart(**CROWDED, **{"operator.prices": current})
    tuned = tv.tune(market, by="region", require=[f"{RURAL}>=0.3"], runs=6, workers=1, **own)
    seeds = tuned.runs["seed"].unique().tolist()

    def users_at(prices):
        runs = (tv.run(market.replace({"operator.prices": prices}), seed=seed).users for seed in seeds)
        users = pd.concat(runs, keys=seeds, names=["seed"]).reset_index("seed")
        return users.assign(served=users["received_mhz"] >= 3, buys=users["choice"] == "plan")

    users = users_at(tuned.prices)
    by_episode = users.query("region == 'rural'").groupby(["seed", "episode"], sort=False)["served"].mean()
    assert tuned.runs.query("offer == 'tuned'")[RURAL].dropna().tolist() == by_episode.tolist()
    by_region = users.groupby("region")
    groups = tuned.groups.set_index("value")
    np.testing.assert_allclose(groups[["buyers", "paid"]], by_region[["buys", "paid"]].sum() / 12)
    by_market = users.groupby(["region", "seed", "episode"])["served"].mean().groupby(["region", "seed"]).mean()
    np.testing.assert_allclose(groups["served"], by_market.groupby("region").mean())
    assert groups["served"]["rural"] == pytest.approx(tuned.requirements["mean"][0])
    np.testing.assert_allclose(tuned.sites[["served", "paid"]], users.groupby("x")[["served", "paid"]].mean())

    ours, theirs = (
        each.groupby(["seed", "episode"])["served"].mean().groupby("seed").mean() for each in (users, users_at(current))
    )
    gain = (ours - theirs).mean()
    margin = stats.ttest_rel(ours, theirs).confidence_interval().high - gain
    found = tuned.judgment.findings.verdicts.comparisons["current"].served
    assert (found.gain, found.high) == pytest.approx((gain, gain + margin))


def test_the_loop_counts_who_is_served_as_the_agents_do():
    market = apart(**CROWDED | {"turnover.leave": 0.9, "turnover.arrive": 1.5, "episodes": 4})
    offer = PostedOffer(6, 4, 1.5)
    shares = [ServedShare(), ServedShare("region", "rural")]
    for seed in range(8):
        users = tv.run(market.replace({"operator.prices": offer.prices()}), seed=seed).users
        served = (users["received_mhz"] >= 3).groupby(users["episode"]).mean().mean()
        rural = users.query("region == 'rural'")
        rural_served = (rural["received_mhz"] >= 3).groupby(rural["episode"]).mean().mean()
        played = playing.play([offer], [playing.run_arrays(draw_market(market, seed), None, shares)])
        assert played[0, 0, -2:] == pytest.approx([served, rural_served])


@pytest.mark.parametrize(("least", "share"), [(None, 1), (6, 1), (6.01, 0)])
def test_served_mhz_is_the_least_that_counts(least, share):
    tuned = tv.tune(apart(**{"users.served_mhz": least}), maximize="served", runs=2)
    assert tuned.offers["served"][0] == share


def test_a_reporter_or_an_attribute_called_served_keeps_its_meaning(brief):  # noqa: F811
    market = apart(**{"users.file": APART.assign(served="no"), "users.attributes": ["served"]})
    tuned = tv.tune(market, require=["served>=5"], reporters={"served": lambda model: 7}, runs=2, workers=1)
    assert set(tuned.runs["served"]) == {7}
    assert set(tuned.sites["served"]) == {"no"}


def test_a_list_without_places_or_attributes_has_its_sites_too():
    sites = pd.DataFrame({"name": ["mill", "barn", ""], "type": [9, 1, 9], "count": [1, 3, 2]})
    market = {"assume": "paper", "users.file": sites, "market.sharing": "buyers", "market.reservation_cost": 99}
    tuned = tv.tune(market, runs=3)
    assert tuned.sites[["name", "buys", "paid"]].to_numpy().tolist() == [
        ["mill", 1, 180],
        ["barn", 0, 0],
        ["type 9", 1, 180],
    ]
    assert tuned.groups.empty
    assert tv.tune({"assume": "paper", "users.counts": [2, 1]}, runs=2).sites is None


def test_sites_are_matched_across_markets_whose_lists_are_read_anew():
    keys = {
        "users.file": APART.drop(columns="type"),
        "users.columns.type": "region",
        "users.type_of": {"city": 9, "rural": 1},
    }
    tuned = tv.tune(apart(**keys), vary={"users.type_of.rural": (1, 2)}, runs=5)
    assert tuned.sites["buys"].tolist() == [1] * 4 + [0] * 4


def test_a_current_list_that_beats_one_price_is_kept_and_all_else_is_of_that_list(tmp_path):
    current = {"reserved": 0, "fee": 0, "cutoff": 5, "by": "region", "groups": {"city": {"cutoff": 8}}}
    tuned = tv.tune(apart(**{"operator.prices": current}), runs=3)
    assert profits(tuned)["current"] == 204
    assert (tuned.recommended, profits(tuned)["tuned"]) == ("current", 150)
    assert tuned.prices == current | {"groups": {"city": {"fee": 0, "cutoff": 8}}}
    assert tuned.groups["paid"].tolist() == [144, 60]
    assert tuned.example.episodes["operator_utility"][0] == 204
    assert cautions(tuned)["no list searched"] == {"flag": "--by region"}
    manifest = tv.read_results(tuned.save(tmp_path))["manifest"]
    assert (manifest["recommended"], manifest["prices"], manifest["by"]) == ("current", tuned.prices, None)


@pytest.mark.parametrize(("bound", "recommended"), [(3, "other_fee"), (3.9, "tuned")])
def test_another_fee_is_recommended_only_if_it_meets_the_requirements_in_all_markets(bound, recommended, monkeypatch):
    # The search is made to err, and the curve to see only markets in which its lower fee is enough.
    market = apart(**{"users.type_error": 0.3})
    offers = {"tuned": PostedOffer(6, 50, 100), "paper": PostedOffer(6, 60, 100), "plans_only": PostedOffer(0, 0, 9)}
    monkeypatch.setattr(searching.Searcher, "find", lambda *_: searching.Found(offers, [], "met"))
    curve = probes.along_the_fee
    monkeypatch.setattr(probes, "along_the_fee", lambda *given: (curve(*given)[0], PostedOffer(6, 31, 100)))
    tuned = tv.tune(market, require=[f"mu0>={bound}"], runs=30)
    assert (tuned.runs["offer"] == "other_fee").sum() == 30
    assert 3 < tuned.offers["mu0"].iloc[-1] < 3.9
    assert tuned.recommended == recommended


def test_the_curve_gives_the_best_other_fee_that_meets_the_requirements(monkeypatch):
    offers = {"tuned": PostedOffer(6, 50, 100), "paper": PostedOffer(6, 60, 100), "plans_only": PostedOffer(0, 0, 9)}
    monkeypatch.setattr(searching.Searcher, "find", lambda *_: searching.Found(offers, [], "met"))
    tuned = tv.tune(apart(), require=["mu0>=5"], runs=20)
    assert tuned.recommended == "other_fee"
    assert tuned.prices["fee"] == tuned.fees.query("holds")["fee"].max() < 5 * 6


def test_a_duty_that_no_price_can_meet_gets_the_most_that_can_be_served():
    market = apart(**{"users.file": APART.assign(free=[6] * 7 + [0]), "users.columns.free_mhz": "free"})
    tuned = tv.tune(market, require=[f"{RURAL}>=100%", "served[region=city]>=100%"], runs=2)
    (caution,) = (each for each in tuned.judgment.cautions if each.kind == "out of reach")
    assert (caution.requirement.field, caution.facts) == (RURAL, {"share": 0.75, "sites": "1 site"})
    assert tuned.offers[RURAL][0] == 0.75


def test_a_limit_on_a_fee_that_nobody_pays_gets_what_the_buyers_of_plans_pay():
    assert cautions(tv.tune(apart(), require=["fee<=20"], runs=2))["nobody pays the fee"] == {"paid": 5 * 6}


NAMES = ['St. John\'s, "East"', "$HOME `x` {a: b}", "=1+1", "null", "007", "Île-de-Ré", "", "a.\u200cfee \U0001f4e1"]


def test_any_name_of_a_group_survives_the_flag_and_the_folder(cli):
    APART.assign(region=NAMES).to_csv("sites.csv", index=False)
    market = ("distr4", "--set", "users.file=sites.csv", "--set", "market.range=1", "--set", "episodes=1")
    market += ("--set", "assume=paper")
    code, out, _ = cli(
        "tune", *market, "--by", "region", "--require", "served[region=île de ré]>=1", "--runs", 2, "--out", "t"
    )
    assert code == 0
    results = tv.read_results("t")
    assert sorted(results["groups"]["value"]) == sorted(NAMES) == sorted(results["manifest"]["prices"]["groups"])
    assert results["sites"]["region"].tolist() == NAMES
    flag = flag_for(results["manifest"]["prices"])
    assert " ".join(flag.split()) in " ".join(out.split())
    assert cli(*market, *shlex.split(flag), "--seed", results["runs"]["seed"][0], "--out", "r").code == 0
    assert tv.read_results("r")["episodes"]["operator_utility"][0] == results["runs"]["operator_utility"][0]


@pytest.mark.parametrize(
    ("changes", "arguments", "message"),
    [
        ({}, {"by": "county"}, "has no heading 'county'"),
        ({}, {"by": ["region"]}, "by: must be the heading of a column"),
        (
            {"users.file": pd.DataFrame({"type": 1, "ward": range(13)}), "market.range": None},
            {"by": "ward"},
            "13 values, past the limit of 12",
        ),
        ({"market.range": None, "information": "complete"}, {"by": "region"}, "cannot go with prices by group"),
        ({}, {"require": ["served[region=farm]>=0.5"]}, "no user has that 'region'. There are 'city', 'rural'"),
        ({}, {"require": ["served>=80"]}, "is a share from 0 to 1, not 80. For 80 in 100, write 80%"),
        ({}, {"maximize": "served[region]"}, r"must be served, served\[ATTRIBUTE=VALUE\]"),
    ],
)
def test_refusals(changes, arguments, message):
    with pytest.raises(tv.InputError, match=message):
        tv.tune(apart(**changes), **arguments)
