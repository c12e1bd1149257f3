"""A seed's results do not change unnoticed. Each file here holds one table of every case, with all digits.

If a change is meant, say so in the changelog, and write the files anew: python -m tests.snapshots.test_snapshots
"""

import json
import lzma
from collections import defaultdict
from functools import cache, partial
from pathlib import Path

import numpy as np
import pytest

from tests.snapshots import markets, studies

HERE = Path(__file__).parent
CASES = {f"market: {name}": partial(markets.tables, name) for name in markets.MARKETS}
CASES |= {f"study: {name}": partial(studies.tables, name) for name in studies.STUDIES}
# SciPy's and the C library's last digits differ between versions.
ROUNDED = ("_ci_low", "_ci_high", "_log10")


def as_text(case):
    """A case's tables by name, each with its columns as lists of text."""
    return {name: table.astype(object).map(str).to_dict("list") for name, table in CASES[case]().items()}


@cache
def stored():
    """Each table, by its name and then by case."""
    files = HERE.glob("*.json.xz")
    return {path.name.removesuffix(".json.xz"): json.loads(lzma.decompress(path.read_bytes())) for path in files}


def numbers(column):
    return np.array(column, dtype=float)


@pytest.mark.parametrize("case", CASES)
def test_the_tables_are_those_of_the_snapshots(case):
    tables = as_text(case)
    assert set(tables) == {name for name, by_case in stored().items() if case in by_case}
    for name, table in tables.items():
        expected = stored()[name][case]
        assert list(table) == list(expected), name
        for heading, column in table.items():
            if heading.endswith(ROUNDED):
                np.testing.assert_allclose(numbers(column), numbers(expected[heading]), atol=1e-7)
            elif (name, heading) == ("slots", "mean_user_utility"):  # from Python 3.12, `sum` rounds in another way
                np.testing.assert_allclose(numbers(column), numbers(expected[heading]), rtol=1e-13)
            else:
                assert column == expected[heading], (name, heading)


if __name__ == "__main__":
    by_name = defaultdict(dict)
    for case in CASES:
        for name, table in as_text(case).items():
            by_name[name][case] = table
    for name, by_case in by_name.items():
        (HERE / f"{name}.json.xz").write_bytes(lzma.compress(json.dumps(by_case).encode()))
