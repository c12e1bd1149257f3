"""`reproduce`: every numerical study of the paper, and the verdict on its claims."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

from tvws_abm.errors import InputError
from tvws_abm.results.figures.plotting import own_settings
from tvws_abm.results.folder import PathText, figure_files, save
from tvws_abm.scenario.loading import load_scenario
from tvws_abm.studies.paper import studies
from tvws_abm.studies.paper.claims import check_claims
from tvws_abm.studies.paper.figures import FIGURES
from tvws_abm.text.layout import Report, Reported, Table
from tvws_abm.text.progress import Progress, watching


@dataclass(frozen=True, eq=False, repr=False)
class Reproduction(Reported):
    """The tables of the paper's studies, and the verdicts on its claims."""

    seed: int
    tables: dict[str, pd.DataFrame]
    claims: pd.DataFrame

    def figure(self, study: str) -> Figure:
        """The figure of one study, by its name in `tables`."""
        if study not in FIGURES:
            raise InputError(f"study: must be one of {', '.join(FIGURES)}, not {study!r}.")
        with own_settings():
            return FIGURES[study](self.tables[study])

    def _report(self) -> Report:
        return [Table(["Claim", "Paper", "Ours", "Verdict"], self.claims.to_numpy(), text_columns=4)]

    def save(self, out: PathText) -> Path:
        """Write each study as CSV, PNG and PDF, and the claims as CSV, into a new or empty folder."""
        figures = {study: partial(self.figure, study) for study in FIGURES}
        tables = self.tables | {"claims": self.claims}
        return save(out, "reproduce", {"seed": self.seed}, tables, figure_files(figures, pdf=True))


def reproduce(*, seed: int = 0, progress: Progress | bool = False) -> Reproduction:
    """Redo the paper's numerical studies, and judge its claims on them.

    Args:
        seed: draws the random distributions and the convergence runs.
        progress: True for a bar, or a function that is called with the share done.

    Returns:
        `tables` (a dict by study) and `claims`, with `figure(study)` and `save(out)`.

    Example:
        >>> tv.reproduce(progress=True).save("paper")  # doctest: +SKIP
    """
    seed = load_scenario({"seed": seed, "users": {"total": 1}}).seed  # checked as a scenario's seed is
    # The jobs run in this order. Each `_utility` table is a selection from the table before it.
    jobs: dict[str, Callable[[], pd.DataFrame]] = {
        "behavior_reservation": studies.behavior,
        "behavior_utility": lambda: tables["behavior_reservation"].query("query_cost == 0.05"),
        "schemes": lambda: studies.schemes(seed),
        "information_reservation": studies.information,
        "information_utility": lambda: tables["information_reservation"].query(
            "distribution == 'Distr. 1' and ties == 'low'"
        ),
        "menus": studies.menus,
        "contracts": lambda: studies.contracts(seed),
        "convergence": lambda: studies.convergence(seed),
    }
    tables: dict[str, pd.DataFrame] = {}
    with watching(progress, "Reproducing") as report:
        for name, job in jobs.items():
            report(len(tables) / len(jobs))
            tables[name] = job().reset_index(drop=True)
        report(1)
    return Reproduction(seed, tables, check_claims(tables))
