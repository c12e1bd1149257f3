"""A seed keeps its results. Each folder here holds the tables of one release, and is never regenerated."""

from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests.released import studies
from tests.released.record import MARKETS, tables

RELEASES = sorted({path.parent for path in Path(__file__).parent.glob("*/*.csv.xz")})
# SciPy's and the C library's last digits differ between versions.
ROUNDED = ("_ci_low", "_ci_high", "_log10")
SEARCHED = (
    "simulate-with-places",
    "province",
)  # their policy is simulate, whose search may find other offers than it did


@cache
def stored(release, key):
    return pd.read_csv(release / f"{key}.csv.xz", dtype=str, keep_default_na=False)


def assert_same(table, expected, key):
    """A later release may add columns at the end."""
    assert list(table.columns[: expected.shape[1]]) == list(expected.columns)
    for column in expected:
        if column == "forecast_utility" and "regret" in table:  # a forecast for another market is no longer given
            is_given = (table["regret"] != "nan") | (table[column] != "nan")
            assert table[column][is_given].tolist() == expected[column][is_given.to_numpy()].tolist(), key
        elif column.endswith(ROUNDED):
            np.testing.assert_allclose(table[column].astype(float), expected[column].astype(float), atol=1e-7)
        elif (key, column) == ("slots", "mean_user_utility"):  # from Python 3.12, `sum` rounds floats differently
            np.testing.assert_allclose(table[column].astype(float), expected[column].astype(float), rtol=1e-13)
        else:
            assert table[column].tolist() == expected[column].tolist(), (key, column)


@pytest.mark.parametrize("market", MARKETS)
def test_released_tables_never_change(market):
    (release,) = (release for release in RELEASES if market in set(stored(release, "episodes")["market"]))
    for key, table in tables(market).items():
        expected = stored(release, key).query("market == @market").drop(columns="market")
        # One file holds many markets, so a column that only some of them have is empty for the others.
        of_others = [column for column in expected if column not in table and (expected[column] == "").all()]
        assert_same(table, expected.drop(columns=of_others), key)


@pytest.mark.parametrize("study", SEARCHED)
def test_simulate_earns_what_it_did_with_its_released_search(study):
    (folder,) = (release / study for release in RELEASES if (release / study).is_dir())
    now, then = (
        table["operator_utility"].astype(float)
        for table in (studies.tables(study)["episodes"], stored(folder, "episodes"))
    )
    assert now.mean() >= 0.99 * then.mean()


@pytest.mark.parametrize("study", [study for study in studies.STUDIES if study not in SEARCHED])
def test_released_studies_never_change(study):
    (folder,) = (release / study for release in RELEASES if (release / study).is_dir())
    found = studies.tables(study)
    assert {f"{key}.csv.xz" for key in found} == {path.name for path in folder.iterdir()}
    for key, table in found.items():
        expected = stored(folder, key)
        if study == "mechanism-batch":
            expected = expected[expected["market.sharing"] == "unregistered"]
        assert_same(table, expected, key)
