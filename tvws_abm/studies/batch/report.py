"""The tables of a batch's report: outcomes first, and then the times to settle if the batch bears on them."""

from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import pandas as pd

from tvws_abm.results.tables import swept_keys
from tvws_abm.results.words import MEASURES, Measure, span_of_sizes, value_label
from tvws_abm.text.layout import Report, Table, amount
from tvws_abm.text.words import counted, shortened

Row = dict[str, Any]  # of the summary or of the differences
Columns = list[tuple[str, Callable[[Row], str]]]  # each column's heading, and what gives a row's cell
Measures = dict[str, Measure]  # by the name that starts their columns, as in `slots_mean`

WIDEST_LABELS = 30  # characters. If the varied values take more, they are listed once, and rows go by number
LONGEST_VALUE = 400
MOST_EPISODES = 13  # a table of more episodes leaves out those in the middle

# The keys under `users` that say how many there are and how they move.
_ON_SETTLING = {"total", "counts", "types", "rule", "order", "start", "activity", "min_gain", "noise", "max_rounds"}
# The ways in which an episode can end, by their column in the summary.
_ENDINGS = {"settled_share": "Settled", "cycle_share": "Cycled", "cut_off_share": "Cut off"}
_TIMES = {name: MEASURES[name] for name in ("updates", "slots")}
_BOUNDS = {"linear_bound": "(2T−1)N", "bound": "N(N+1)", "neighbor_bound": "3E+N"}


def _varies_settling(keys: list[str]) -> bool:
    return any(key.startswith("users.") and key.split(".")[1] in _ON_SETTLING for key in keys)


def asks_about_convergence(summary: pd.DataFrame) -> bool:
    """Whether a batch varies how users settle, and neither the market nor its prices."""
    keys = swept_keys(summary)
    return _varies_settling(keys) and not any(key.startswith(("operator", "market", "params")) for key in keys)


def first_and_last(summary: pd.DataFrame) -> pd.DataFrame:
    """Each combination's first and last episode. If nothing is varied, there is room for them all."""
    if not swept_keys(summary):
        return summary
    is_first = summary["episode"] == 1
    return summary[is_first | is_first.shift(-1, fill_value=True)]


def on_unsettled_runs(summary: pd.DataFrame, is_paired: bool) -> Report:
    """The sentences that say which means rest on only some of the runs."""
    if summary["cut_off_share"].any():
        yield "Some runs were cut off at users.max_rounds. Updates and slots are of the settled runs alone."
    elif summary["cycle_share"].any():
        yield "Some runs ended in a cycle. Updates and slots are of the settled runs alone."
    if herded := round((summary["herd_share"] * summary["runs"]).sum()):
        which = f"{herded:,} of {counted(summary['runs'].sum(), 'episode')}"
        yield f"Users herded in {which}: they moved at once and did not settle, so no slot stands for the outcome."
        of_pairs = ", and differences of the pairs in which neither herded" if is_paired else ""
        yield f"Utilities, welfare, μ0 and reporters are of the other runs alone{of_pairs}."


class _Labels:
    """Names the rows of all tables alike: by their varied values or, if those are wide, by a number."""

    def __init__(self, rows: pd.DataFrame) -> None:
        self.keys = swept_keys(rows)
        self.with_episode = not self.keys or rows["episode"].nunique() > 1
        self.headings = _headings(self.keys)
        combinations = dict.fromkeys(map(self.combination, rows.to_dict("records")))
        self.cells = {values: list(map(_label, self.keys, values)) for values in combinations}
        self.legend = None
        widths = (max(map(len, column)) for column in zip(self.headings, *self.cells.values(), strict=True))
        if sum(widths) > WIDEST_LABELS:
            listed = [[number, *cells] for number, cells in enumerate(self.cells.values(), 1)]
            self.legend = Table(["#", *self.headings], listed, text_columns=1 + len(self.keys))
            self.headings = ["#"]
            self.cells = {values: [str(number)] for number, values in enumerate(self.cells, 1)}

    def combination(self, row: Row) -> tuple[Any, ...]:
        return tuple(row[key] for key in self.keys)

    def first_in_words(self) -> str:
        cells = next(iter(self.cells.values()))
        return "#1" if self.legend else ", ".join(f"{key} = {cell}" for key, cell in zip(self.keys, cells, strict=True))

    def table(self, rows: pd.DataFrame, columns: Columns) -> Table:
        """A table of these rows. A combination is named in its first row only."""
        if self.with_episode:
            columns = [("Ep.", lambda row: str(row["episode"])), *columns]
        lines = []
        previous = None
        for row in rows.to_dict("records"):
            values = self.combination(row)
            names = [""] * len(self.headings) if values == previous else self.cells[values]
            lines.append([*names, *(cell(row) for _, cell in columns)])
            previous = values
        headings = [*self.headings, *(heading for heading, _ in columns)]
        most_rows = 41 if self.keys else MOST_EPISODES  # a cut to 41 parts no first episode from its last
        return Table(headings, lines, labels=len(self.headings) + self.with_episode, most_rows=most_rows)


def tables(
    rows: pd.DataFrame, mu0: pd.DataFrame, differences: pd.DataFrame | None, measures: Measures, episodes: int
) -> Report:
    """The tables for these rows of a summary, with the means of these measures. The longest run has `episodes`."""
    labels = _Labels(rows)
    with_times = _varies_settling(labels.keys) or not labels.keys
    if labels.legend:
        yield labels.legend
        yield ""
    if episodes > 1 and not labels.with_episode:
        yield f"Episode {rows['episode'].iloc[0]} of {episodes}"
    outcomes = [*_means(measures), _sizes(mu0, rows)]
    if rows["herd_share"].any():
        outcomes.append(("From runs", _runs_that_count))
    outcomes += _shares({"nash_share": "Nash"})
    endings = _shares(_ENDINGS)
    if (rows["settled_share"] == 1).all():
        del endings[1:]
    if with_times:
        yield labels.table(rows, outcomes)
        yield ""
        yield labels.table(rows, [*endings, *_times(rows)])
    else:
        yield labels.table(rows, [*outcomes, *endings, *_means({"updates": _TIMES["updates"]})])
    if rows["cycle_share"].any():
        cycles: Columns = [
            ("Period of the cycles", partial(_low_to_high, "cycle_period")),
            ("μ0 swings from", partial(_whole, "cycle_mu0_low")),
            ("to", partial(_whole, "cycle_mu0_high")),
        ]
        yield ""
        yield labels.table(rows[rows["cycle_share"] > 0], cycles)
    if differences is None:
        return
    differences = _among(differences, rows)
    if len(differences):
        times = _TIMES if with_times else {"updates": _TIMES["updates"]}
        yield ""
        yield f"Difference from {labels.first_in_words()}, run by run:"
        yield labels.table(differences, _means(measures | {"mu0": MEASURES["mu0"]} | times))


def _among(table: pd.DataFrame, rows: pd.DataFrame) -> pd.DataFrame:
    """A table's rows for the combinations and episodes that these rows of the summary have."""
    keys = [*swept_keys(rows), "episode"]
    wanted = set(rows[keys].itertuples(index=False, name=None))
    return table.loc[[row in wanted for row in table[keys].itertuples(index=False, name=None)]]


def _means(measures: Measures) -> Columns:
    return [(measure.heading, partial(_mean, name, measure)) for name, measure in measures.items()]


def _shares(headings: dict[str, str]) -> Columns:
    return [(heading, partial(_share, name)) for name, heading in headings.items()]


def _times(rows: pd.DataFrame) -> Columns:
    """The updates and the slots that the runs took, and the bounds that hold."""
    columns: Columns = []
    for name, measure in _TIMES.items():
        columns.append((f"{measure.heading}\nmean", partial(_mean, name, measure)))
        for heading, statistic in (("median", "median"), ("95th", "p95"), ("max", "max")):
            columns.append((heading, partial(_whole, f"{name}_{statistic}")))
    for name, formula in _BOUNDS.items():
        if name in rows and rows[name].notna().any():
            columns.append((f"Bound\n{formula}", partial(_whole, name)))
    return columns


def _sizes(mu0: pd.DataFrame, rows: pd.DataFrame) -> tuple[str, Callable[[Row], str]]:
    """The column with the values that μ0 took. Exactly two are given with their shares, and more as a range."""
    keys = [*swept_keys(rows), "episode"]
    shares = defaultdict[tuple[Any, ...], dict[int, float]](dict)
    for row in _among(mu0, rows).to_dict("records"):
        shares[tuple(row[key] for key in keys)][row["mu0"]] = row["share"]

    def cell(row: Row) -> str:
        sizes = shares[tuple(row[key] for key in keys)]
        if not sizes:  # users herded in every run
            return "–"
        if len(sizes) == 2:
            return ", ".join(f"{size:,} ({_percent(share)})" for size, share in sizes.items())
        return span_of_sizes(min(sizes), max(sizes))

    return "μ0", cell


def _headings(keys: Sequence[str]) -> list[str]:
    """The keys' headings: for each, the fewest last parts that no other key ends in."""
    paths = [key.split(".") for key in keys]
    endings = [[".".join(path[-parts:]) for parts in range(1, len(path) + 1)] for path in paths]
    counts = Counter(ending for own in endings for ending in own)
    return [next((ending for ending in own if counts[ending] == 1), own[-1]) for own in endings]


def _label(key: str, value: object) -> str:
    """A key's value for a table. A list or a set of keys is written as in a flag."""
    text = value_label(key, value) if isinstance(value, float) else str(value)
    if text.startswith(("[", "{")):
        text = text.replace('"', "")
    return shortened(text, LONGEST_VALUE)


def _percent(share: float) -> str:
    """A share as a percentage. It is never rounded to 100% or to 0%."""
    if 0 < share < 0.01:
        return "<1%"
    if 0.99 < share < 1:
        return ">99%"
    return f"{share:.0%}"


def _share(name: str, row: Row) -> str:
    return _percent(row[name])


def _runs_that_count(row: Row) -> str:
    return f"{row['runs'] * (1 - row['herd_share']):,.0f} of {row['runs']:,}"


def _low_to_high(name: str, row: Row) -> str:
    return span_of_sizes(int(row[f"{name}_low"]), int(row[f"{name}_high"]))


def _whole(name: str, row: Row) -> str:
    return "–" if pd.isna(row[name]) else f"{row[name]:,.0f}"


def _mean(name: str, measure: Measure, row: Row) -> str:
    """A mean, with ± half its 95% interval if it has one."""
    mean = row[f"{name}_mean"]
    high = row[f"{name}_ci_high"]
    text = amount(mean, measure.decimals)
    return text if pd.isna(high) else f"{text} ± {high - mean:,.{measure.decimals}f}"
