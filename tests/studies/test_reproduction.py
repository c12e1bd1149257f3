import pytest

import tvws_abm as tv
from tests.processes import ROOT
from tvws_abm.studies.paper.claims import check_claims

pytestmark = pytest.mark.slow

DRAWS = True


@pytest.fixture(scope="module")
def reproduction():
    return tv.reproduce()


def claim(claims, words):
    (row,) = claims[claims["claim"].str.contains(words, regex=False)].itertuples()
    return row.ours, row.verdict


def test_the_papers_thresholds(reproduction):
    claims = reproduction.claims
    assert claim(claims, "Complete, Distr. 1") == ("1.69", "holds")
    assert claim(claims, "Incomplete, Distr. 1") == ("2.66 with ties: high; 2.60 with ties: low", "in part")
    assert claim(claims, "B_R = 0 in Distr. 1–3") == ("5.16 (Distr. 3, incomplete)", "holds")
    assert claim(claims, "Fixed users, ε1 = 0.05") == ("1.00 at γ = 0.2; 0.45 at γ = 0.5", "in part")
    assert [claim(claims, f"schemes ({known})")[1] for known in ("incomplete", "complete")] == ["holds", "in part"]


def test_verdicts_follow_the_tables(reproduction):
    tables = reproduction.tables
    worse = {"schemes": tables["schemes"].assign(hybrid=0), "convergence": tables["convergence"].assign(bound=100)}
    claims = check_claims(tables | worse)
    assert claim(claims, "schemes (incomplete)")[1] == "fails"
    assert claim(claims, "Updates until")[1] == "in part"


def test_every_study_is_saved_and_the_manual_shows_the_current_claims(reproduction, tmp_path):
    reproduction.save(tmp_path)
    assert len(reproduction.tables) == 8
    for study, table in reproduction.tables.items():
        assert len(tv.read_results(tmp_path)[study]) == len(table)
        assert (tmp_path / f"{study}.png").read_bytes().startswith(b"\x89PNG")
        assert (tmp_path / f"{study}.pdf").read_bytes().startswith(b"%PDF")
    manual = (ROOT / "docs/reproduction.md").read_text(encoding="utf-8")
    assert all(f"| {' | '.join(row)} |" in manual for row in reproduction.claims.to_numpy())
