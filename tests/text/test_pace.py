"""The share that `Pace` reports gives a bar the right time left, on a made-up clock."""

import pytest

from tvws_abm.text import progress


@pytest.mark.parametrize("first_seconds", [1, 30, 900])
def test_the_share_is_that_of_the_time_however_long_the_first_phase_turns_out(first_seconds, monkeypatch):
    now = 0
    monkeypatch.setattr(progress, "perf_counter", lambda: now)
    shares = {}
    pace = progress.Pace(lambda share: shares.update({now: share}))
    for seconds, after in ((first_seconds, 20), (20, 0)):
        report = pace.phase(after)
        for tenth in range(1, 11):
            now += seconds / 10
            report(tenth / 10)
    assert list(shares.values()) == pytest.approx([time / now for time in shares])
