"""The run so far, slot by slot. A redraw reads a bounded sample, so it does not slow as the log grows."""

from collections.abc import Sequence
from math import floor, isnan, log10

from tvws_abm.scenario import limits
from tvws_abm.simulation.model import SpectrumMarket
from tvws_abm.simulation.survey import as_in_the_paper
from tvws_abm.viz import svg

MOST_POINTS = 120
MOST_MARKED_EPISODES = 12


class History:
    def __init__(self, model: SpectrumMarket) -> None:
        self.model, self.log = model, model.datacollector.columns
        self.steps = [*range(0, model.clock, model.clock // MOST_POINTS + 1), model.clock]
        # The axis grows in jumps, so that lines are seen to advance.
        span = max(len(model.users) // 2, 10)
        while span < 1.05 * model.clock:
            span = int(span * 1.5)
        self.across = svg.Axis(0, span, "Slots since the start", whole=True)
        # What the theory predicts is for the paper's users alone.
        paper = as_in_the_paper(model.users) and not any(user.min_gain for user in model.users)
        self._predicted = model.database.subgame.equilibria.highest_first if paper else {}
        self.opened = model.clock - model.slot

    def _sample(self, column: str) -> list[float]:
        return [self.log[column][step] for step in self.steps]

    def _chart(self, up: svg.Axis) -> svg.Chart:
        chart, step, room = svg.Chart(self.across, up), self.opened, float("inf")
        for number in range(self.model.episode, 0, -1)[:MOST_MARKED_EPISODES]:
            chart.line([step, step], [up.low, up.high], "boundary")
            if chart.x(step) < room:
                chart.parts.append(svg.text(min(chart.x(step), 312), 9, f"ep. {number}", "start", "dim"))
                room = min(chart.x(step), 312) - 34
            step -= self.log["slot"][step - 1] + 1
        return chart

    def _draw(self, chart: svg.Chart, values: Sequence[float], style: str, expected: Sequence[float]) -> None:
        for level in expected:
            chart.line([self.opened, self.across.high], [level, level], f"expected {style}")
        chart.line(self.steps, values, style)
        chart.dot(self.steps[-1], values[-1], style)

    def counts(self) -> str:
        database = self.model.database
        endings = self._predicted
        mu0, mu1 = self._sample("mu0"), self._sample("mu1")
        chart = self._chart(svg.Axis(0, max(*mu0, *mu1, len(self.model.users), 1), whole=True))
        self._draw(chart, mu0, "registered", list(endings))
        self._draw(chart, mu1, "unregistered", [ending.mu1 for ending in endings.values()])
        return svg.key(
            ("line registered", f"μ0 = {database.mu0:,}"),
            ("line unregistered", f"μ1 = {database.mu1:,}"),
            *[("line expected", f"predicted μ0 = {' or '.join(f'{size:,}' for size in endings)}")] * bool(endings),
        ) + chart.svg("Registered and unregistered users by slot")

    def operator(self) -> str:
        forecast = float(self.model.database.subgame.forecast)
        return self._utility("operator_utility", "operator", forecast, [forecast])

    def users(self) -> str:
        if isnan(self.log["mean_user_utility"][-1]):
            return f'<p class="dim">With over {limits.ASKED_EACH_SLOT} changed users, it is not followed by slot.</p>'
        ending = next(iter(self.model.database.subgame.equilibria.highest_first.values()))
        return self._utility(
            "mean_user_utility", "users", float(ending.user_utility) / (len(self.model.users) or 1), []
        )

    def _utility(self, column: str, style: str, typical: float, expected: list[float]) -> str:
        values = [0 if isnan(value) else value for value in self._sample(column)]
        low, high = min(*values, typical, 0), max(*values, typical, 0)
        # Coin flips start utilities far from where they end, and the end is what matters.
        knee = 10.0 ** floor(log10(abs(typical))) if typical else 1.0
        chart = self._chart(svg.Axis(low, high if high > low else 1, knee=knee if high - low > 50 * knee else 0))
        self._draw(chart, values, style, expected)
        entries = [(f"line {style}", f"now {svg.number(values[-1])}")]
        entries += [("line expected", f"forecast {svg.number(level)}") for level in expected]
        entries += [("none", "log scale")] * bool(chart.up.knee)
        return svg.key(*entries) + chart.svg("Utility by slot")
