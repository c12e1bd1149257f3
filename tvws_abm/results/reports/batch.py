"""The report of a batch."""

from typing import Any

import pandas as pd

from tvws_abm.results.batch_result import BatchResult
from tvws_abm.results.reports.layout import Report, Table, amount
from tvws_abm.results.reports.phrases import devices_read
from tvws_abm.results.tables import swept_keys


def batch_report(result: BatchResult) -> Report:
    summary, keys = result.summary, swept_keys(result.summary)
    if summary.empty:
        return
    runs = summary["runs"][summary["episode"] == 1].sum()
    yield f"{result.scenario.name}: {runs:,} runs. ± is the 95% interval of a mean."
    yield from devices_read(result.scenario)
    if (cut := summary["settled_share"] < 1).any():
        yield f"In {cut.sum():,} of {len(cut):,} rows, users.max_rounds ended some runs before they settled."
    labels = [key.rpartition(".")[2] for key in keys] + ["Ep."]
    rows = [([str(row[key])[:40] for key in (*keys, "episode")], row) for row in summary.to_dict("records")]
    for measure in ("updates", "slots"):
        bound = ["bound"] * (measure == "updates")
        yield ""
        yield Table(
            [*labels, measure.capitalize(), "SD", "Median", "95th pct.", "Max", *["N(N+1)"] * len(bound)],
            (
                [*cells, _mean(row, measure, 1), _plain(row[f"{measure}_std"])]
                + [_plain(row[f"{measure}_{stat}"]) for stat in ("median", "p95")]
                + [f"{row[name]:,}" for name in (f"{measure}_max", *bound)]
                for cells, row in rows
            ),
            labels=len(labels),
        )
    yield ""
    sizes = (_distribution(group) for _, group in result.mu0.groupby([*keys, "episode"], sort=False))
    yield Table(
        [*labels, "Nash", "μ0", "DO utility", "Mean SU utility"],
        (
            [
                *cells,
                f"{row['nash_share']:.0%}",
                size,
                _mean(row, "operator_utility", 2),
                _mean(row, "mean_user_utility", 4),
            ]
            for (cells, row), size in zip(rows, sizes, strict=True)
        ),
        labels=len(labels),
    )


def _plain(value: float) -> str:
    return "–" if pd.isna(value) else f"{value:,.1f}"


def _mean(row: dict[str, Any], measure: str, decimals: int) -> str:
    mean = row[f"{measure}_mean"]
    half = row[f"{measure}_ci_high"] - mean
    return amount(mean, decimals) + ("" if pd.isna(half) else f" ± {half:,.{decimals}f}")


def _distribution(rows: pd.DataFrame) -> str:
    if len(rows) > 2:
        return f"{rows['mu0'].iloc[0]:,} to {rows['mu0'].iloc[-1]:,}"
    return ", ".join(f"{row.mu0:,}" + (f" ({row.share:.0%})" if len(rows) > 1 else "") for row in rows.itertuples())
