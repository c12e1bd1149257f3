"""Small synthetic lists of each kind that a release read rightly. They must keep giving the same market."""

import pytest

import tvws_abm as tv
from tests.workbooks import book

# In each, three devices have θ = 1.5 and five have θ = 4. At 0 dB, θ is the valuation.
SINCE_THE_FIRST_RELEASE = {
    "plain": "name,type,count\nMill,1.5,3\nPier,4,5\n",
    "one device a row": "type\n" + "1.5\n" * 3 + "4\n" * 5,
    "semicolons and decimal commas": "type;count\r\n1,5;3\r\n4;5\r\n",
    "tabs in UTF-16": "type\tcount\n1.5\t3\n4\t5\n".encode("utf-16"),
    "code page": "name,type,count\nMühle,1.5,3\nCafé,4,5\n".encode("cp1252"),
    "links": "valuation,snr_db,count\n1.5,0,3\n4,0,5\n",
    "title": "Coast survey\n\ntype,count\n1.5,3\n4,5\n",
    "title block": "Type:,Census\n2031,May\n\ntype,count\n1.5,3\n4,5\n",
    "index": ",type,count\n0,1.5,3\n7,4,5\n",
    "index below a title": "Coast,2031\n,type\n" + "".join(f"{n},{1.5 if n < 3 else 4}\n" for n in range(8)),
    "segment called Average": "use,type,count\nLow,1.5,3\nAverage,4,1\nHigh,4,4\n",
    "coordinates that are not used": "type,count,Lat,Long,x (m)\n1.5,3,95,,1\n4,5,north,7,2\n",
    "an angle called theta": "type,count,theta (deg)\n1.5,3,120\n4,5,240\n",
}
SINCE_THE_SECOND_RELEASE = {
    "other headings": "Site name,Willingness to pay,SNR (dB),Qty\nMill,1.5,0,3\nPier,4,0,5\n",
    "units in cells": "valuation,snr_db,count\n$1.50,0 dB,3\n$4,0 dB,5\n",
    "comment": "type,count\n1.5,3\n# the coast\n4,5\n",
    "sum": "name,type,count\nMill,1.5,3\nPier,4,5\nTotal,,8\n",
    "workbook": book([["type", "count"], [1.5, 3], [4, 5]]),
    "formatted counts": book([["type", "count"], [1.5, (3, '0" masts"')], [4, (5, '[=0]"-";0')]]),
    "formatted types": book([["type", "count"], [(1.5, "# ?/2"), 3], [(4, '"$"00'), 5]]),
}
SINCE_THE_THIRD_RELEASE = {
    "row of units": "valuation,snr_db,count\n$/Mbps,dB,\n1.5,0,3\n4,0,5\n",
    "footnote": "name,type,count\nMill,1.5,3\nPier,4,5\n\nCounted in May\n",
    "merged types": book([["type", "count"], [1.5, 3], [4, 1], [None, 4]], merged=["A3:A4"]),
}
LISTS = SINCE_THE_FIRST_RELEASE | SINCE_THE_SECOND_RELEASE | SINCE_THE_THIRD_RELEASE


@pytest.mark.parametrize("kind", LISTS)
def test_a_list_that_a_release_read_reads_the_same(tmp_path, kind):
    saved = LISTS[kind]
    (tmp_path / "list").write_bytes(saved if isinstance(saved, bytes) else saved.encode())
    users = tv.Scenario({"assume": "paper", "users": {"file": str(tmp_path / "list")}}).to_dict()["users"]
    assert dict(zip(users["types"], users["counts"], strict=True)) == {1.5: 3, 4: 5}
