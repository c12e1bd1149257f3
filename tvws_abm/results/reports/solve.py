"""The report of `solve`."""

from itertools import islice

from tvws_abm.layout import Report, Table, amount
from tvws_abm.results.reports.phrases import menu_in_words, roles_in_words, span_of_sizes
from tvws_abm.results.solution import Solution
from tvws_abm.scenario.description import devices_read, headline, rules_in_words


def solve_report(solution: Solution, multiset: dict[int, int] | None = None) -> Report:
    s, spec = solution, solution.scenario.spec
    yield headline(s.scenario)
    yield from devices_read(s.scenario)
    if rules_in_words(s.scenario, None):
        yield "These are the equilibria of the paper's users. For those of users.rule and min_gain, use run or batch."
    yield ""
    yield f"{'At the given' if s._given else 'Best'} prices: B_R = {s.reserved:.10g} MHz, fee = {s.fee:.10g}"
    sizes = span_of_sizes(s.mu0_low, s.mu0_high) + f" (the forecast assumes {s.mu0:,})" * (s.mu0_low < s.mu0_high)
    count = f"{s.equilibria:,}" if s.equilibria else f"about 10^{s.equilibria_log10:,.1f}"
    lines = {
        "Registered, μ0": sizes,
        "Equilibria": "fixed users have one outcome" if spec.users.behavior == "fixed" else count,
        **roles_in_words(s.types["type"], s.types["users"], s.types["registers"]),
        "DO forecast": f"{amount(s.forecast_utility)} ({spec.operator.forecast})",
        "DO realized": _span(s.utility_worst, s.utility_best),
        "Welfare": _span(s.welfare_worst, s.welfare_best),
        "Menu": menu_in_words(s.menu),
    }
    if multiset is not None:
        votes = ", ".join(f"μ0 = {mu0:,} found {times:,} times" for mu0, times in islice(multiset.items(), 12))
        votes += ", …" * (len(multiset) > 12)
        lines["Algorithm 4"] = f"{votes}; it estimates {max(multiset, key=multiset.__getitem__):,}"
    yield from (f"  {name + ':':<17}{text}" for name, text in lines.items())
    yield ""
    rows = (
        (row.scheme, f"{row.reserved:.10g}", f"{row.fee:.10g}", f"{row.mu0:,}", amount(row.forecast_utility))
        for row in s.schemes.itertuples()
    )
    yield Table(["Best prices for", "B_R", "Fee", "μ0", "DO forecast"], rows, text_columns=1)
    if s.utility_without_top_user is not None:
        yield ""
        yield (
            f"The best prices rest on a single user. Without the top one, the best forecast is "
            f"{amount(s.utility_without_top_user)}. users.max_bandwidth limits what one device can use."
        )


def _span(worst: float, best: float) -> str:
    return amount(worst) if worst == best else f"{amount(worst)} at worst, {amount(best)} at best"
