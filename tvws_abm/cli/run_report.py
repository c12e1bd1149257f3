"""The terminal report of a run."""

from collections.abc import Iterator
from typing import Any

import pandas as pd

from tvws_abm.cli.phrases import headline, menu_in_words
from tvws_abm.cli.terminal import amount, table
from tvws_abm.experiments.single import with_optimal_contract
from tvws_abm.results.run_result import RunResult, shows_regret
from tvws_abm.results.tables import by_type_group


def run_report(result: RunResult) -> Iterator[Any]:
    episodes, spec = result.episodes, result.scenario.spec
    yield f"{headline(result.scenario)}, policy {spec.operator.policy}, seed {spec.seed}"
    yield ""
    yield _episode_table(episodes, with_regret=shows_regret(result))
    yield ""
    if spec.users.behavior == "fixed" and not episodes["nash"].all():
        yield "Fixed users do not compare schemes, so some could gain by switching: that is why Nash is no."
    last = result.types[result.types["episode"] == len(episodes)]
    yield f"At the end of episode {len(episodes)}:"
    groups = by_type_group(last, ["registered"])
    who = [f"{n:,} of type {name}" for name, n in zip(groups["type"], groups["registered"], strict=True) if n]
    yield f"  Registered: {', '.join(who) or 'nobody'}."
    yield f"  Menu: {menu_in_words(last)}; {episodes['buyers'].iloc[-1]:,} bought."
    if (better := with_optimal_contract(result)) is not None:
        yield f"  The optimal contract would earn {amount(better)} here: try --set operator.contract=optimal"


def _episode_table(episodes: pd.DataFrame, with_regret: bool) -> Any:
    headings = [
        "Ep.",
        "B_R",
        "Fee",
        "μ0",
        "μ1",
        "Updates",
        "Slots",
        "Nash",
        "DO\nforecast",
        "DO\nrealized",
        "Mean SU\nutility",
    ]
    rows = (
        [
            row.episode,
            f"{row.reserved:.10g}",
            f"{row.fee:.10g}",
            *(f"{count:,}" for count in (row.mu0, row.mu1, row.updates, row.slots)),
            "yes" if row.nash else "no",
            *map(amount, (row.forecast_utility, row.operator_utility, row.mean_user_utility)),
            *[amount(row.regret, 2)] * with_regret,
        ]
        for row in episodes.itertuples()
    )
    return table(headings + ["Regret"] * with_regret, rows)
