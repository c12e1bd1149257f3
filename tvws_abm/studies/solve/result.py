"""What `solve` finds, and its report."""

from dataclasses import dataclass, fields
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from tvws_abm.results.folder import PathText, figure_files, save
from tvws_abm.results.tables import records
from tvws_abm.results.words import is_clearly_more, menu_in_words, roles_in_words, span_of_sizes
from tvws_abm.scenario.loading import Scenario, as_stored, traits_of
from tvws_abm.scenario.report import defaults_in_words, devices_read, headline
from tvws_abm.text.layout import Report, Reported, Table, amount
from tvws_abm.theory.search import Surface

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_VOTES = 12  # the report lists at most this many values of μ0 from Algorithm 4's multiset


@dataclass(frozen=True, eq=False, repr=False)
class Solution(Reported):
    """What `solve` returns: a pair of prices, what their equilibria yield, and the comparison with single schemes."""

    scenario: Scenario
    reserved: float
    fee: float
    mu0: int
    mu0_low: int
    mu0_high: int
    forecast_utility: float
    equilibria: int | None
    equilibria_log10: float
    utility_worst: float
    utility_best: float
    welfare_worst: float
    welfare_best: float
    utility_without_top_user: float | None  # only if the paper's prices sell to a single user
    menu: pd.DataFrame
    types: pd.DataFrame
    schemes: pd.DataFrame
    _surface: Surface
    _given: bool  # whether the prices are the caller's
    _margin: tuple[float, float] | None  # the type that gains least by being registered, and that gain
    _plans_if_optimal: float  # what plans alone earn under `contract: optimal`
    _plans_if_only_buyers_share: float  # what plans alone earn under `sharing: buyers`

    @cached_property
    def grid(self) -> pd.DataFrame:
        """The forecast at every pair of prices."""
        grid = self._surface.pricing.grid
        reserved = grid.bandwidths()
        fees = grid.fees()
        return pd.DataFrame(
            {
                "reserved": reserved.repeat(len(fees)),
                "fee": np.tile(fees, len(reserved)),
                "mu0": self._surface.mu0.ravel(),
                "forecast_utility": self._surface.utility().ravel(),
            }
        )

    def _values(self) -> dict[str, Any]:
        """The public fields by name, without the scenario."""
        return {item.name: getattr(self, item.name) for item in fields(self)[1:] if not item.name.startswith("_")}

    def to_dict(self) -> dict[str, Any]:
        """What `solve --json` prints."""
        values = self._values()
        for name, value in values.items():
            if isinstance(value, pd.DataFrame):
                values[name] = records(value)
        return values

    def figure(self) -> "Figure":
        """The heat map of the forecast, beside the comparison with single schemes."""
        from tvws_abm.results.figures.plotting import in_currency
        from tvws_abm.studies.solve.figure import profit_figure

        figure = profit_figure(self.scenario.name, self._surface, self.schemes, self.reserved, self.fee)
        return in_currency(figure, self.scenario.spec.currency)

    def save(self, out: PathText, *, pdf: bool = False) -> Path:
        """Write the results folder, which must be new or empty. With `pdf`, figures also come as PDF."""
        values = self._values()
        tables = {name: values.pop(name) for name in ("menu", "types", "schemes")}
        tables |= {"solution": pd.DataFrame([values]), "grid": self.grid}
        prices = {"reserved": self.reserved, "fee": self.fee}
        facts = {"seed": self.scenario.seed, "prices": prices, **as_stored(self.scenario)}
        return save(out, "solve", facts, tables, figure_files({"profit": self.figure}, pdf))

    def _report(self, multiset: dict[int, int] | None = None) -> Report:
        """The report. `multiset` is what Algorithm 4 found at these prices, if it was run."""
        spec = self.scenario.spec
        yield headline(self.scenario.spec, self.scenario.timeline)
        yield from devices_read(self.scenario._devices)
        yield defaults_in_words(spec, self.scenario._assumed)
        traits = traits_of(self.scenario)
        if not traits.has_papers_users:
            yield (
                "These are the equilibria of the paper's users. For those of users.rule and min_gain, use run or batch."
            )
        if spec.users.type_error:
            yield "This is the market as listed: users.type_error is ignored."
        yield ""
        which = "At the given" if self._given else "The paper's"
        yield f"{which} prices: B_R = {self.reserved:.10g} MHz, fee = {self.fee:.10g}"
        sizes = span_of_sizes(self.mu0_low, self.mu0_high)
        if self.mu0_low < self.mu0_high:
            sizes += f" (the forecast assumes {self.mu0:,})"
        if spec.users.behavior == "fixed":
            count = "fixed users have one outcome"
        elif self.equilibria:
            count = f"{self.equilibria:,}"
        else:
            count = f"about 10^{self.equilibria_log10:,.1f}"
        lines = {
            "Registered, μ0": sizes,
            "Equilibria": count,
            **roles_in_words(self.types["type"], self.types["users"], self.types["registers"]),
            "DO forecast": f"{amount(self.forecast_utility)} ({spec.operator.forecast})",
            "DO realized": _span(self.utility_worst, self.utility_best),
            "Welfare": _span(self.welfare_worst, self.welfare_best),
            "Menu": menu_in_words(self.menu),
        }
        if multiset is not None:
            lines["Algorithm 4"] = _votes(multiset)
        for name, text in lines.items():
            yield f"  {name + ':':<17}{text}"
        yield ""
        rows = (
            (row.scheme, f"{row.reserved:.10g}", f"{row.fee:.10g}", f"{row.mu0:,}", amount(row.forecast_utility))
            for row in self.schemes.itertuples()
        )
        yield Table(["Scheme", "B_R", "Fee", "μ0", "DO forecast"], rows, text_columns=1)
        yield ""
        yield from self._about_plans_only()
        if self._margin:
            theta, gain = self._margin
            yield f"The marginal registrant, of type {theta:.6g}, gains {gain:.4g} on a fee of {self.fee:.10g}."
        if self.utility_without_top_user is not None:
            yield (
                f"The paper's prices rest on a single user. Without the top one, the best forecast is "
                f"{amount(self.utility_without_top_user)}. users.max_bandwidth limits what one device can use."
            )
        yield (
            "These figures assume that users are exactly as listed, and switch for any gain however small. "
            "Another offer may earn more, and one with some margin is safer: `tune` finds it."
        )

    def _about_plans_only(self) -> Report:
        """Cautions that plans alone would earn more under the optimal contract, or if only buyers shared the band."""
        spec = self.scenario.spec
        earned = self.schemes["forecast_utility"].iloc[-1]  # the last scheme is plans only
        if is_clearly_more(self._plans_if_optimal, earned):
            yield (
                f"Under the optimal contract, plans only would earn {amount(self._plans_if_optimal)}: "
                "try --set operator.contract=optimal"
            )
        can_change = spec.users.behavior == "strategic" and spec.information == "incomplete"
        if can_change and is_clearly_more(self._plans_if_only_buyers_share, self._plans_if_optimal):
            yield (
                "This comparison counts users who buy nothing as sharing the band: with market.sharing: buyers, "
                f"plans only would earn {amount(self._plans_if_only_buyers_share)}."
            )


def _votes(multiset: dict[int, int]) -> str:
    """Algorithm 4's multiset and its estimate, in words."""
    votes = [f"μ0 = {mu0:,} found {times:,} times" for mu0, times in multiset.items()]
    if len(votes) > MOST_VOTES:
        votes[MOST_VOTES:] = ["…"]
    return f"{', '.join(votes)}; it estimates {max(multiset, key=multiset.__getitem__):,}"


def _span(worst: float, best: float) -> str:
    if worst == best:
        return amount(worst)
    return f"{amount(worst)} at worst, {amount(best)} at best"
