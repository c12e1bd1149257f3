"""The report of a batch."""

from typing import Any

import pandas as pd

from tvws_abm.layout import Report, Table, amount
from tvws_abm.results.batch_result import BatchResult
from tvws_abm.results.labels import value_label
from tvws_abm.results.tables import swept_keys

_DECIMALS = {"updates": 1, "slots": 1, "mu0": 2, "operator_utility": 2, "mean_user_utility": 4}
_HEADINGS = {
    "updates": "Updates",
    "slots": "Slots",
    "mu0": "μ0",
    "operator_utility": "DO utility",
    "mean_user_utility": "Mean SU utility",
}


def batch_report(result: BatchResult, episode: int | None = None) -> Report:
    """With varied keys, each episode that is shown has tables of its own, with a row for each combination."""
    summary, keys = result.summary, swept_keys(result.summary)
    if len(result.failures):
        yield f"{len(result.failures):,} runs failed, and are left out. The first: {result.failures['error'].iloc[0]}"
    if summary.empty:
        return
    runs = summary["runs"][summary["episode"] == 1].sum()
    yield f"{result.scenario.name}: {runs:,} runs. ± is the 95% interval of a mean."
    yield from result._setting.lines
    if (summary["settled_share"] < 1).any():
        yield "Some runs were cut off at users.max_rounds. Updates and slots are of the settled runs alone."
    last = int(summary["episode"].max())
    if not keys and episode is None:
        yield from _tables(summary, result.mu0, ["episode"])
        return
    for number in [episode] if episode else range(1, last + 1) if last <= 2 else (1, last):
        yield from ("", f"Episode {number} of {last}")
        own = result._in_episode(number)
        yield from _tables(own, result.mu0[result.mu0["episode"] == number], keys or ["episode"])
        if result.differences is not None and len(result.differences):
            first = ", ".join(f"{key} = {summary[key].iloc[0]}" for key in keys)
            yield from ("", f"Difference from {first}, run by run:")
            rows = result.differences[result.differences["episode"] == number].to_dict("records")
            cells = ([*_labels(row, keys), *(_mean(row, measure) for measure in _HEADINGS)] for row in rows)
            yield Table([*_headings(keys), *_HEADINGS.values()], cells, labels=len(keys))
    if episode is None and last > 2:
        yield from ("", "summary.csv has every episode, and --episode N shows any one.")


def _headings(keys: list[str]) -> list[str]:
    short = ["Ep." if key == "episode" else key.rpartition(".")[2] for key in keys]
    return [key if short.count(name) > 1 else name for key, name in zip(keys, short, strict=True)]


def _labels(row: dict[str, Any], keys: list[str]) -> list[str]:
    texts = (value_label(key, row[key]) if isinstance(row[key], float) else str(row[key]) for key in keys)
    # Long values, such as paths and events, mostly differ at the end. Cuts fall between words, so no number is split.
    return [
        text if len(text) <= 40 else f"{text[:12].rpartition(' ')[0]} … {text[-27:].split(' ', 1)[-1]}".lstrip()
        for text in texts
    ]


def _tables(summary: pd.DataFrame, mu0: pd.DataFrame, keys: list[str]) -> Report:
    rows, headings = summary.to_dict("records"), _headings(keys)
    bounds = {
        name: label for name, label in (("linear_bound", "(2T−1)N"), ("bound", "N(N+1)")) if summary[name].notna().any()
    }
    times = (
        [*_labels(row, keys), _percent(row["settled_share"])]
        + [cell for measure in ("updates", "slots") for cell in _times(row, measure)]
        + [_whole(row[name]) for name in bounds]
        for row in rows
    )
    stats = [
        f"{label}\nmean" if stat == "mean" else stat
        for label in ("Updates", "Slots")
        for stat in ("mean", "median", "95th", "max")
    ]
    yield ""
    yield Table(
        [*headings, "Settled", *stats, *(f"Bound\n{label}" for label in bounds.values())], times, labels=len(keys)
    )
    sizes = (_distribution(group) for _, group in mu0.groupby([*swept_keys(mu0), "episode"], sort=False))
    outcomes = (
        [
            *_labels(row, keys),
            _percent(row["nash_share"]),
            size,
            _mean(row, "operator_utility"),
            _mean(row, "mean_user_utility"),
        ]
        for row, size in zip(rows, sizes, strict=True)
    )
    yield ""
    yield Table([*headings, "Nash", "μ0", "DO utility", "Mean SU utility"], outcomes, labels=len(keys))


def _percent(share: float) -> str:
    """Never 100% unless it is all, nor 0% unless it is none."""
    return f"{share:.0%}" if share in (0, 1) or 0.01 <= share <= 0.99 else "<1%" if share < 0.01 else ">99%"


def _whole(value: float) -> str:
    return "–" if pd.isna(value) else f"{value:,.0f}"


def _times(row: dict[str, Any], measure: str) -> list[str]:
    return [_mean(row, measure), *(_whole(row[f"{measure}_{stat}"]) for stat in ("median", "p95", "max"))]


def _mean(row: dict[str, Any], measure: str) -> str:
    mean, decimals = row[f"{measure}_mean"], _DECIMALS[measure]
    half = row[f"{measure}_ci_high"] - mean
    return "–" if pd.isna(mean) else amount(mean, decimals) + ("" if pd.isna(half) else f" ± {half:,.{decimals}f}")


def _distribution(rows: pd.DataFrame) -> str:
    if len(rows) > 2:
        return f"{rows['mu0'].iloc[0]:,} to {rows['mu0'].iloc[-1]:,}"
    return ", ".join(f"{row.mu0:,}" + f" ({_percent(row.share)})" * (len(rows) > 1) for row in rows.itertuples())
