"""Ordinary synthetic device lists, saved in every way, give the market that was written down."""

import csv
import io
import math
import random
from collections import Counter

import openpyxl
import pytest

import tvws_abm as tv

NAMES = [
    *("All Souls College", "Total Fitness", "Sum Lake", "Overall Supplies", "Mean Street", "Average Joe's", "Summit"),
    *("Somme Valley", "Grand Hotel", "Type 2 relay", "Count Basie Hall", "#7", "No. 12", "n.a. Ridge", "1.5 Mile Farm"),
    *("Mill, upper", 'The "Barn"', "Pier; east", "A|B", "Łąka", "学校", "Farm", "Clinic", "Depot"),
]
EXTRAS = {
    "season": ["All year", "Summer", "all", "Winter"],
    "notes": ["", "ok", "see total below", "Visited.\nNeeds mast, cable; power", "v1.2", "3,5 km away"],
    "User type": ["Home", "School"],
    "units": ["$/MHz", "pcs"],
    "Latitude": [52.125, -1.5, 7],
    "Floor": [1, 2, 3],
    "Country": ["NO", "KE"],
    "Median SNR": [3, 4.5],
    "theta (deg)": [120, 240],
}


def ordinary_list(rng):
    """Its columns, and the count of each type."""
    size = rng.randint(1, 9)

    def column(values):
        return rng.choices(values, k=size)

    if rng.random() < 0.5:
        columns = {"type": (thetas := column([1, 2, 3, 0.5, 1.125, 12.75]))}
    else:
        columns = {"valuation": column([1, 2, 0.25, 2.375]), "snr_db": column([0, 3, -2.5, 18])}
        thetas = [worth * math.log2(1 + 10 ** (snr / 10)) for worth, snr in zip(*columns.values(), strict=True)]
    if rng.random() < 0.8:
        columns["count"] = column([1, 1, 2, 2, 3, 4, 1200])
    if rng.random() < 0.8:
        columns["name"] = column(NAMES)
    columns |= {heading: column(EXTRAS[heading]) for heading in rng.sample(sorted(EXTRAS), rng.randint(0, 3))}
    market = Counter()
    for theta, count in zip(thetas, columns.get("count", [1] * size), strict=True):
        market[round(theta, 8)] += count
    return dict(rng.sample(list(columns.items()), len(columns))), market


def saved(columns, rng):
    rows = [list(columns), *zip(*columns.values(), strict=True)]
    if rng.random() < 0.2:
        rows[:0] = [["Survey of the valley, 2024"], []]
    if rng.random() < 0.25:
        book, file = openpyxl.Workbook(), io.BytesIO()
        for row in rows:
            book.active.append(row)
        book.save(file)
        return file.getvalue()
    delimiter, mark, file = rng.choice(",;\t|"), rng.choice(".,"), io.StringIO()

    def written(cell):
        # 1,125 by itself could be over a thousand, and is rightly refused.
        digits = 4 if mark == "," or delimiter == ";" else 3
        return f"{cell:.{digits}f}".replace(".", mark) if isinstance(cell, float) else cell

    csv.writer(file, delimiter=delimiter).writerows([map(written, row) for row in rows])
    return file.getvalue().encode(rng.choice(["utf-8", "utf-8-sig", "utf-16"]))


@pytest.mark.parametrize("seed", range(8))
def test_an_ordinary_list_gives_its_market(tmp_path, seed):
    rng = random.Random(seed)
    for number in range(50):
        columns, market = ordinary_list(rng)
        (path := tmp_path / f"list{number}").write_bytes(saved(columns, rng))
        *above, last = columns.get("count") or columns.get("type") or columns["valuation"]
        may_be_a_sum = len(above) >= 3 and last == sum(above)
        users = tv.Scenario({"users": {"file": path, "doubtful_rows": "keep" if may_be_a_sum else None}}).spec.users
        assert dict(zip((round(theta, 8) for theta in users.types), users.counts, strict=True)) == market, columns
        assert [name for name, _, _ in users.names or ()] == columns.get("name", [])
