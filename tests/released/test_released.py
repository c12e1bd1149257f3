"""A seed keeps its results. Each folder here holds the tables of one release, and is never regenerated."""

import lzma
import pickle
from functools import cache
from importlib import import_module
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import tvws_abm as tv
from tests.released import studies
from tests.released.pickles import MAKERS
from tests.released.record import MARKETS, tables

RELEASES = sorted({path.parent for path in Path(__file__).parent.glob("*/*.csv.xz")})
# SciPy's and the C library's last digits differ between versions.
ROUNDED = ("_ci_low", "_ci_high", "_log10")


@cache
def stored(release, key):
    return pd.read_csv(release / f"{key}.csv.xz", dtype=str, keep_default_na=False)


def assert_same(table, expected, key):
    """A later release may add columns at the end."""
    assert list(table.columns[: expected.shape[1]]) == list(expected.columns)
    for column in expected:
        if column.endswith(ROUNDED):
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


@pytest.mark.parametrize("study", studies.STUDIES)
def test_released_studies_never_change(study):
    (folder,) = (release / study for release in RELEASES if (release / study).is_dir())
    found = studies.tables(study)
    assert {f"{key}.csv.xz" for key in found} == {path.name for path in folder.iterdir()}
    for key, table in found.items():
        assert_same(table, stored(folder, key), key)


@pytest.fixture(scope="module")
def pickled():
    return pickle.loads(lzma.decompress((Path(__file__).parent / "4c62d26/pickles.xz").read_bytes()))


@pytest.mark.parametrize("name", [name for name in MAKERS if name != "tune"])
def test_what_a_release_pickled_is_what_this_one_makes(pickled, name):
    assert str(pickled[name]).splitlines()[-3:] == str(MAKERS[name]()).splitlines()[-3:]


def test_a_pickled_scenario_runs_and_a_pickled_tuning_is_saved(pickled, tmp_path):
    assert str(tv.run(pickled["scenario"])) == str(pickled["run"])
    assert tv.read_results(pickled["tune"].save(tmp_path))["manifest"]["prices"] == pickled["tune"].prices
    assert "buyers>=2" in str(pickled["tune"])


def test_the_public_classes_stay_where_pickled_subclasses_look_for_them():
    homes = {
        "tvws_abm.errors": ["InputError", "RunError"],
        "tvws_abm.scenario.loading": ["Scenario"],
        "tvws_abm.simulation.mechanism": ["Mechanism"],
        "tvws_abm.simulation.model": ["SpectrumMarket"],
        "tvws_abm.simulation.operator": ["DatabaseOperator"],
        "tvws_abm.simulation.policies.interface": ["MarketView", "Offer", "Policy"],
        "tvws_abm.simulation.users": ["SecondaryUser"],
        "tvws_abm.theory.market": ["Scheme"],
    }
    for module, names in homes.items():
        assert [getattr(import_module(module), name) for name in names] == [getattr(tv, name) for name in names]
