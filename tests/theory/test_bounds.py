from functools import cache

import pytest
from hypothesis import given
from hypothesis import strategies as st

import tvws_abm as tv
from tests.markets import references
from tvws_abm.theory.game import linear_bound


@given(references().filter(lambda reference: reference.reserved), st.sampled_from([0, 0, 1]))
def test_no_improvement_path_is_longer_than_the_linear_bound(reference, min_gain):
    @cache
    def longest(profile):
        moves = [
            (*profile[:i], registered + change, *profile[i + 1 :])
            for i, (registered, users) in enumerate(zip(profile, reference.counts, strict=True))
            for change, movers in ((-1, registered), (1, users - registered))
            if movers and reference.gain(i, change < 0, sum(profile)) > min_gain
        ]
        return max((1 + longest(after) for after in moves), default=0)

    present = sum(users > 0 for users in reference.counts)
    assert max(map(longest, reference.profiles())) <= linear_bound(reference.size, present)


def test_the_summary_gives_the_bounds_where_they_apply():
    market = tv.load_scenario("convergence").replace({"users.max_rounds": 2})
    summary = tv.batch(market, 1, sweep={"users.rule": ["best_response", "farsighted", "logit"]}).summary
    assert summary[["bound", "linear_bound"]].fillna(0).to_numpy().tolist() == [[10_100, 1900], [0, 0], [0, 0]]
    assert tv.batch("fixed", 1).summary["linear_bound"].isna().all()
    assert tv.batch("convergence", 1, sweep={"users.total": [1000]}).summary["linear_bound"][0] == pytest.approx(19_000)
