"""The run so far, slot by slot. Charts draw a sample of the log, so that they stay quick as it grows."""

from itertools import accumulate
from math import inf, isfinite

from tvws_abm.market.episode import has_herded
from tvws_abm.results.words import span_of_sizes
from tvws_abm.viz import svg
from tvws_abm.viz.moment import Moment

MOST_POINTS = 120
FEW_EPISODES = 6  # in a run with more, each episode gets the same width, so that short ones can be seen


class History:
    """The three charts over time. Their x axis is in slots or, in a run of many episodes, in episodes."""

    def __init__(self, moment: Moment) -> None:
        model = moment.model
        self.moment = moment
        self.model = model
        self.log = model.datacollector.model_vars
        # For each episode so far, the step at which it opened, and the step at which it ended or now stands.
        self.opened = [0, *accumulate(row.slots + 1 for row in model.rows[: model.episode - 1])]
        self.ended = [*(step - 1 for step in self.opened[1:]), model.clock]
        self.by_episode = model.timeline.episodes > FEW_EPISODES
        # The indexes of the episodes that are drawn, and the steps: evenly spaced ones, and those episodes' edges.
        self.sampled = range(0, model.episode, model.episode // MOST_POINTS + 1)
        edges = {steps[at] for at in self.sampled for steps in (self.opened, self.ended)}
        spaced = range(0, model.clock, model.clock // MOST_POINTS + 1)
        # A herd swings from one slot to the next, which evenly spaced steps alone could show as a flat line.
        following = [step + 1 for step in spaced] if model.database.episode.traits.moves_at_once else []
        self.steps = sorted({*spaced, *following, *edges, model.clock})
        self.one_round = model.database.episode.protocol.slots_in(1, len(model.users))
        # The axis grows in jumps, so that lines are seen to advance.
        span = FEW_EPISODES if self.by_episode else max(self.one_round // 2, 10)
        while span < (model.episode if self.by_episode else 1.05 * model.clock):
            span = int(span * 1.3)
        if self.by_episode:
            self.across = svg.Axis(0.5, min(span, model.timeline.episodes) + 0.5, "Episode", whole=True)
        else:
            self.across = svg.Axis(0, span, "Slots played", whole=True)
        self.xs = list(map(self._x_of, self.steps))

    def _x_of(self, step: int) -> float:
        """Where a step lies along the axis of slots or of episodes."""
        if not self.by_episode:
            return step
        at = self.log["episode"][step] - 1
        length = self.ended[at] - self.opened[at]
        if at >= len(self.model.rows):  # leave room for one more round of the running episode
            length += self.one_round
        # Episode n has the stretch from n − 0.5 to n + 0.5, and its steps fill the first 80% of that.
        within = 0.8 * (step - self.opened[at]) / length if length else 0.4
        return float(at + 0.5 + within)

    def _sample(self, column: str) -> list[float]:
        return [self.log[column][step] for step in self.steps]

    def _chart(self, up: svg.Axis) -> svg.Chart:
        """An empty chart, with a line at each episode's start or, if there are many episodes, at each event."""
        chart = svg.Chart(self.across, up)
        free_up_to = inf  # labels are set from right to left, and one that would overlap another is left out
        events = {regime.episode for regime in self.model.source.timeline.regimes[1:]}
        for number in range(self.model.episode, 0, -1):
            if number in events or not self.by_episode:
                place = number - 0.5 if self.by_episode else self.opened[number - 1]
                chart.line([place, place], [up.low, up.high], "boundary")
                x = min(chart.x(place), chart.width - 35)
                if x < free_up_to:
                    chart.parts.append(svg.text(x, 9, "event" if self.by_episode else f"ep. {number}", "start", "dim"))
                    free_up_to = x - 34
        return chart

    def _draw_expected(self, chart: svg.Chart, levels: set[float], style: str) -> None:
        """Draw what is expected of the present episode, as dashed lines."""
        for level in levels:
            chart.line([self._x_of(self.opened[-1]), self.across.high], [level, level], f"expected {style}")

    def counts(self) -> str:
        model = self.model
        lines = {"registered": self._sample("mu0"), "unregistered": self._sample("mu1")}
        chart = self._chart(
            svg.Axis(0, max(*lines["registered"], *lines["unregistered"], len(model.users), 1), whole=True)
        )
        entries = [("line registered", f"μ0 = {model.mu0:,}"), ("line unregistered", f"μ1 = {model.mu1:,}")]
        if self.moment.theory_applies:
            found = model.database.subgame.equilibria
            self._draw_expected(chart, {found.low, found.high}, "registered")
            label = "equilibrium at" if self.moment.is_at_once else "predicted"  # a herd never gets there
            entries.append(("line expected", f"{label} μ0 = {span_of_sizes(found.low, found.high)}"))
        for style, values in reversed(lines.items()):  # so that μ0 lies on top
            chart.line(self.xs, values, style)
            chart.dot(self.xs[-1], values[-1], style)
        return svg.key(*entries) + chart.svg("Registered and unregistered users by slot")

    def operator(self) -> str:
        return self._utility("operator_utility", "operator", self.moment.forecast, self.moment.forecast)

    def users(self) -> str:
        typical = None
        if self.moment.is_papers_market:
            ending = next(iter(self.model.database.subgame.equilibria.highest_first.values()))
            typical = float(ending.user_utility) / max(len(self.model.users), 1)
        return self._utility("mean_user_utility", "users", typical, None)

    def _utility(self, column: str, style: str, typical: float | None, forecast: float | None) -> str:
        """A chart of one column of the log: its value at each step, and a dot at each episode's end.

        `typical` is the value with which episodes are expected to end, if known. It only sets the scale of the axis.
        `forecast` is drawn as a dashed line.
        """
        rows = self.model.rows
        values = self._sample(column)
        if not all(map(isfinite, values)):  # the log has gaps where there are too many users to ask at every slot
            values = []
        ended = (at for at in (*self.sampled, self.model.episode - 1) if at < len(rows))
        realized = {at: getattr(rows[at], column) for at in ended if not has_herded(rows[at])}
        endings = values[-1:] if typical is None else [typical]
        up = _utility_axis([*endings, *realized.values(), forecast or 0], values)
        chart = self._chart(up)
        entries = [(f"dot {style}", "realized")] if realized or not self.moment.has_herded else []
        if forecast is not None:
            self._draw_expected(chart, {forecast}, style)
            entries.append(("line expected", "forecast"))
        if values:
            chart.line(self.xs, values, f"hypothetical {style}")
            if self.moment.has_herded:
                entries.append((f"line {style}", "by slot; a herd has no result"))
            else:
                chart.dot(self.xs[-1], values[-1], style)
                now = round(values[-1]) if abs(values[-1]) >= 1000 else values[-1]
                entries.append((f"line {style}", f"if ended now: {svg.number(now)}"))
        for low, high in ((up.low, -up.linear), (up.linear, up.high)):
            if low < high:
                chart.stripe(low, high, "lane")
        if up.linear < inf:
            chart.parts.append(svg.text(chart.width - chart.RIGHT, chart.height - 3, "gray: log scale", "end", "dim"))
        for at, value in realized.items():
            chart.dot(self._x_of(self.ended[at]), value, f"realized {style}", 4 if len(rows) < 20 else 2.5)
        return svg.key(*entries) + chart.svg("Utility by slot")


def _utility_axis(endings: list[float], passing: list[float]) -> svg.Axis:
    """An axis that is linear as far as the episodes' endings, and logarithmic beyond if `passing` values lie far out.

    Those are the values during episodes. After the opening coin flips, a utility can be a hundred times what any
    episode ends with.
    """
    reach = 1.15 * max(map(abs, endings))
    low = min(0, *passing, 1.15 * min(endings))
    high = max(0, *passing, 1.15 * max(endings))
    if reach and max(-low, high) > 3 * reach:
        return svg.Axis(low, high, linear=reach)
    return svg.Axis(low, high if high > low else 1)
