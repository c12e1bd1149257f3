"""What an error advises makes the error go away."""

import pytest

import tvws_abm as tv

MARKET = {"episodes": 1, "users": {"types": [2, 9], "counts": [4, 2], "max_bandwidth": 6}}
REAL = {"assume": "real"}
NEAR = {"users.area": 10, "market.range": 3}
# Each piece of advice, with the keys that follow it.
REMEDIES = {
    "it to optimize": {"operator.policy": "optimize"},
    "as operator.prices": {"operator.prices": {"reserved": 6, "fee": 5, "cutoff": 2}},
    "`assume: paper`": {"assume": "paper"},
    "another rule": {"users.rule": "best_response"},
    "=simulate": {"operator.policy": "simulate"},
    "to simulate": {"operator.policy": "simulate"},
}


class Same(tv.Mechanism):
    pass


@pytest.mark.parametrize("play", [tv.run, lambda market, **own: tv.batch(market, 1, **own)], ids=["run", "batch"])
@pytest.mark.parametrize(
    ("keys", "mechanism", "advised"),
    [
        ({}, Same(), 2),
        (REAL, Same(), 2),
        ({"operator.policy": "simulate"}, Same(), 1),
        ({"operator.policy": "learn"}, Same(), 1),
        ({"operator.policy": "learn"} | REAL, Same(), 1),
        ({"operator.policy": "learn"} | REAL, None, 2),
        ({"operator.policy": "learn"} | REAL | NEAR, None, 1),
        ({"operator.policy": "learn", "market.sharing": "buyers"} | REAL, None, 1),
        ({"operator.policy": "optimize", "users.rule": "farsighted"} | REAL, None, 2),
        ({"operator.policy": "optimize", "users.rule": "farsighted"} | REAL, Same(), 1),
    ],
)
def test_every_remedy_for_a_policy_or_a_rule_works(play, keys, mechanism, advised):
    with pytest.raises(tv.InputError) as refusal:
        play(MARKET | keys, mechanism=mechanism)
    remedies = [change for words, change in REMEDIES.items() if words in str(refusal.value)]
    assert len(remedies) == advised
    for change in remedies:
        assert not len(getattr(play(MARKET | keys | change, mechanism=mechanism), "failures", ()))


@pytest.mark.parametrize("refuses", [tv.solve, lambda market: tv.tune(market, maximize="regret")])
@pytest.mark.parametrize(("keys", "would_help"), [({}, True), (NEAR, False), ({"market.sharing": "buyers"}, False)])
def test_the_papers_market_is_advised_only_where_defaults_are_the_cause(refuses, keys, would_help):
    with pytest.raises(tv.InputError, match=r"only .*the paper's market") as refusal:
        refuses(MARKET | REAL | keys)
    assert ("`assume: paper`" in str(refusal.value)) == would_help


@pytest.mark.parametrize(("engine", "users"), [("auto", 30_000_000), ("mesa", 3_000_000)])
def test_too_many_users_are_not_sent_to_what_would_refuse_them_too(engine, users):
    with pytest.raises(tv.InputError, match=r"Use fewer\."):
        tv.batch({"users.total": users, "market.sharing": "buyers"}, 1, engine=engine)
