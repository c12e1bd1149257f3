"""The paper's checkable claims, each judged on the studies' tables."""

from collections.abc import Iterable, Iterator
from math import ceil
from typing import NamedTuple

import pandas as pd

from tvws_abm.studies.paper.studies import GAMMAS, INFORMATION, STRATEGIC

_ROUNDING = 1e-9


class Claim(NamedTuple):
    """A row of claims.csv: the claim, what the paper says, what we find, and "holds", "in part" or "fails"."""

    claim: str
    paper: str
    ours: str
    verdict: str


def judge(claim: str, paper: str, ours: str, cases: Iterable[bool]) -> Claim:
    """Judge a claim by the cases that it covers. It holds in part if it is true in only some of them."""
    outcomes = list(cases)
    if all(outcomes):
        verdict = "holds"
    elif any(outcomes):
        verdict = "in part"
    else:
        verdict = "fails"
    return Claim(claim, paper, ours, verdict)


def _threshold(claim: str, paper: float, ours: dict[str, float]) -> Claim:
    """Judge a claim about a threshold of ε0. `ours` has our threshold in each case, by the case's label.

    The paper gives one decimal, so ours is rounded up to a tenth before they are compared.
    """
    found = "; ".join(f"{value:.2f} {case}".strip() for case, value in ours.items())
    cases = (pd.notna(value) and ceil(round(value * 10, 6)) == round(paper * 10) for value in ours.values())
    return judge(claim, f"{paper}", found, cases)


def _curves(table: pd.DataFrame, column: str, by: str | list[str]) -> pd.DataFrame:
    """A column's values with a row for each ε0, and a column for each value of `by`."""
    return table.pivot(index="reservation_cost", columns=by, values=column)


def _onset(condition: pd.Series) -> float:
    """The lowest ε0 at which the condition is true, or NaN if it never is."""
    return float(condition.index[condition].min())


def _everywhere(claim: str, paper: str, cases: pd.Series | pd.DataFrame) -> Claim:
    """Judge a claim that should be true at every point of some curves."""
    values = cases.to_numpy().ravel()
    return judge(claim, paper, f"at {values.sum():,} of {len(values):,} points", values)


def _behavior(table: pd.DataFrame) -> Iterator[Claim]:
    """The claims about fixed and strategic users."""
    fixed = list(GAMMAS)
    both = table.pivot(index=["query_cost", "reservation_cost"], columns="users", values="reserved")
    yield _everywhere(
        "Fixed users lead to no more B_R than strategic ones", "yes", both[fixed].le(both[STRATEGIC], axis=0)
    )
    table = table[table["query_cost"] == 0.05]
    reserved, operator, users = (
        _curves(table, name, "users") for name in ("reserved", "operator_utility", "mean_user_utility")
    )
    onsets = {f"at γ = {gamma}": _onset(reserved[name] == 0) for name, gamma in GAMMAS.items()}
    yield _threshold("Fixed users, ε1 = 0.05: B_R = 0 past this ε0", 0.5, onsets)
    change = operator.diff().iloc[1:]
    was_at_zero = (reserved.shift() == 0).iloc[1:]  # whether B_R was 0 already at the ε0 before
    as_claimed = (change < 0).where(~was_at_zero, change == 0)
    yield _everywhere("DO utility falls with ε0, and is flat once B_R = 0", "yes", as_claimed)
    last = operator.iloc[-1]
    ours = f"{last[fixed[0]]:.1f} and {last[fixed[1]]:.1f} against {last[STRATEGIC]:.1f} at ε0 = {last.name:g}"
    yield judge("At high ε0 the DO earns more from fixed users", "yes", ours, last[fixed] > last[STRATEGIC])
    gains = users[STRATEGIC] > 0
    until = gains.index[gains].max()
    yield judge("Strategic SUs still gain when ε0 > 0.5", "yes", f"up to ε0 = {until:.2f}", [until > 0.5])
    at_least = users[fixed].le(users[STRATEGIC] + _ROUNDING, axis=0)
    yield _everywhere("Strategic SUs gain at least as much as fixed ones", "yes", at_least)


def _schemes(table: pd.DataFrame) -> Iterator[Claim]:
    """The claims that hybrid pricing beats each scheme alone."""
    for known in INFORMATION:
        rows = table[table["information"] == known].set_index("distribution")
        gain = rows["hybrid"] / rows[["registration_only", "plans_only"]].max(axis=1) - 1
        ours = ", ".join(f"{name} {value:+.1%}" for name, value in gain.items())
        yield judge(f"Hybrid beats both single schemes ({known})", "yes", ours, gain > _ROUNDING)


def _reservation(table: pd.DataFrame) -> Iterator[Claim]:
    """The claims about how B_R falls as ε0 rises."""
    reserved = _curves(table[table["ties"] == "low"], "reserved", ["information", "distribution"])
    yield _everywhere("B_R never rises with ε0", "yes", reserved.diff().iloc[1:] <= 0)
    zero_from = (reserved == 0).apply(_onset)
    information, distribution = zero_from.idxmax()
    latest = {f"({distribution}, {information})": zero_from.max()}
    yield _threshold("B_R = 0 in Distr. 1–3 from this ε0", 5.2, latest)
    first = {known: zero_from[known].idxmin() for known in INFORMATION}
    ours = ", ".join(f"{name} ({known})" for known, name in first.items())
    yield judge("B_R falls fastest in", "Distr. 2", ours, (name == "Distr. 2" for name in first.values()))
    ours = ", ".join(
        f"{zero_from['complete', name]:.2f} against {late:.2f}" for name, late in zero_from["incomplete"].items()
    )
    yield judge(
        "B_R reaches 0 sooner under complete information", "yes", ours, zero_from["complete"] < zero_from["incomplete"]
    )


def _information(table: pd.DataFrame) -> Iterator[Claim]:
    """The claims about complete and incomplete information."""
    table = table[table["distribution"] == "Distr. 1"]
    below_60_from = (_curves(table, "reserved", ["information", "ties"]) < 60).apply(_onset)
    yield _threshold("Complete, Distr. 1: B_R < 60 from this ε0", 1.7, {"": below_60_from["complete", "low"]})
    onsets = {f"with ties: {ties}": below_60_from["incomplete", ties] for ties in ("high", "low")}
    yield _threshold("Incomplete, Distr. 1: B_R < 60 past this ε0", 2.7, onsets)
    low = table[table["ties"] == "low"]
    operator, users = (_curves(low, name, "information") for name in ("operator_utility", "mean_user_utility"))
    do_gain = operator["complete"] - operator["incomplete"]
    su_gain = users["incomplete"] - users["complete"]
    yield _everywhere("The DO earns more with complete information", "for ε0 ≥ 1.7", do_gain[do_gain.index >= 1.7] > 0)
    yield _everywhere("SUs gain more with incomplete information", "for ε0 > 2.7", su_gain[su_gain.index > 2.7] > 0)
    yield _everywhere("Information makes no difference to the DO", "for ε0 < 1.7", _is_zero_below(do_gain, 1.7))
    yield _everywhere("Information makes no difference to SUs", "for ε0 < 2.7", _is_zero_below(su_gain, 2.7))


def _is_zero_below(difference: pd.Series, below: float) -> pd.Series:
    """Whether the difference is zero at each ε0 under `below`. Every tenth point is used: the paper's step is 0.1."""
    return difference[difference.index < below].iloc[::10].abs() < _ROUNDING


def _menus(table: pd.DataFrame) -> Iterator[Claim]:
    """The claim about the menus of Distr. 1 and 3."""
    lowest = table[table["queries"] > 0].groupby("distribution").first()
    one = lowest.loc["Distr. 1"]
    three = lowest.loc["Distr. 3"]
    ours = f"from type {three['type']:g} at {three['price']:g}, against {one['type']:g} at {one['price']:g}"
    cases = three["type"] < one["type"], three["price"] < one["price"]
    yield judge("Distr. 3 serves lower types, at a lower price, than Distr. 1", "yes", ours, cases)


def _contracts(table: pd.DataFrame) -> Iterator[Claim]:
    """The claim that Algorithm 2 earns at least 90% of what the optimal contract does."""
    ours = "; ".join(
        f"{ratio.min():.2f}–{ratio.max():.2f} with {draw}" for draw, ratio in table.groupby("draw")["ratio"]
    )
    yield judge("Algorithm 2's share of the optimal utility, T = 5…30", "0.90 or more", ours, table["ratio"] >= 0.9)


def _convergence(table: pd.DataFrame) -> Iterator[Claim]:
    """The claim that Algorithm 3 reaches an equilibrium within N(N+1) updates."""
    most = (table["updates_max"] / table["users"]).max()
    cases = (table["updates_max"] <= table["bound"]) & (table["nash_share"] == 1)
    ours = f"at most {most:.2f}·N in {table['runs'].sum():,} runs"
    yield judge("Updates until Algorithm 3 reaches an equilibrium", "at most N(N+1)", ours, cases)


def check_claims(tables: dict[str, pd.DataFrame]) -> pd.DataFrame:
    """The table claims.csv, from the studies' tables."""
    return pd.DataFrame(
        [
            *_behavior(tables["behavior_reservation"]),
            *_schemes(tables["schemes"]),
            *_reservation(tables["information_reservation"]),
            *_information(tables["information_reservation"]),
            *_menus(tables["menus"]),
            *_contracts(tables["contracts"]),
            *_convergence(tables["convergence"]),
        ]
    )
