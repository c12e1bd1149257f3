"""One browser tab: its settings, its run, and all that its controls do.

Play has no thread. The browser asks for each move once it has drawn the last, so moves and clicks come one at a time.
"""

from collections.abc import Callable, Mapping
from math import ceil
from typing import Any

from tvws_abm.errors import InputError, RunError
from tvws_abm.market.population import Population
from tvws_abm.scenario.changes import flatten
from tvws_abm.scenario.loading import Scenario, for_use, with_changes
from tvws_abm.simulation.engines.fast import run_fast
from tvws_abm.simulation.model import SpectrumMarket
from tvws_abm.simulation.own.classes import OwnClasses
from tvws_abm.simulation.own.failures import failures_explained
from tvws_abm.simulation.policies.interface import MarketView, Offer
from tvws_abm.simulation.policies.pricing import KeepPrices
from tvws_abm.simulation.policies.simulate import Simulate
from tvws_abm.text.progress import unwatched
from tvws_abm.viz.panels import step_lock
from tvws_abm.viz.settings import Settings, in_labels, needs_a_value

PAUSE = 120  # ms between Play's moves, until the slider says otherwise
STRIDES_AT_ONE_PACE = 50  # Play's strides double after so many, so that no episode goes on for minutes
PRICE_LABELS = {
    "operator.prices.reserved": "Your MHz",
    "operator.prices.fee": "Your fee",
    "operator.prices.cutoff": "Your cutoff",
    "operator.prices.plan_price": "Your flat price",
}


class _Remembering(Simulate):
    """`policy: simulate` for a run that is played again. Each search takes up to a second, so none is made twice."""

    def __init__(self, offers: dict[int, Offer]) -> None:
        self._offers = offers

    def offer(self, view: MarketView) -> Offer:
        if view.episode not in self._offers:
            self._offers[view.episode] = super().offer(view)
        return self._offers[view.episode]


class PageModel(SpectrumMarket):
    """The model as the page plays it: by slot, by switch, or by stride.

    `found_offers` caches the offers of `policy: simulate` by episode. Pass only those of a run with the same history.
    """

    def __init__(self, scenario: Scenario, own: OwnClasses, found_offers: Mapping[int, Offer] | None = None) -> None:
        self.found_offers = dict(found_offers or {})
        self._strides = 0  # in this episode
        super().__init__(scenario, **own.arguments())

    def _open_episode(self, last: Population | None) -> None:
        if type(self.operator.policy) is Simulate:
            self.operator.policy = _Remembering(self.found_offers)
        super()._open_episode(last)

    def offers_up_to(self, episode: int) -> dict[int, Offer]:
        return {number: offer for number, offer in self.found_offers.items() if number <= episode}

    def to_next_switch(self) -> None:
        """Step up to the next slot in which somebody moves, or to the operator's next repricing."""
        self.step()
        while self.slot and not (self.switched or self.episode_over):
            self.step()

    def to_episode_end(self) -> None:
        self.step()
        while not self.episode_over:
            self.step()

    def stride(self) -> None:
        """Make one move of Play: a switch for each hundred users, and more as the episode goes on.

        If users move at once, it is an odd number of slots, so that both phases of a swing are seen.
        """
        if self.slot == 0:
            self._strides = 0
        pace = 2 ** (self._strides // STRIDES_AT_ONE_PACE)
        if self.database.episode.regime.activity:
            moves = pace if pace == 1 else pace + 1
        else:
            moves = pace * max(ceil(len(self.users) / 100), 1)
        for _ in range(moves):
            self.to_next_switch()
            if self.episode_over or self.slot == 0:
                break
        self._strides += 1


class _UnloggedPageModel(PageModel):
    _keeps_logs = False


def _with_the_same_policy(scenario: Scenario, changes: Mapping[str, Any]) -> Scenario:
    """The scenario with other prices or episodes. Its default policy stays, or the episodes so far would change."""
    return with_changes(for_use(scenario, policy=scenario.spec.operator.policy), changes, "Prices")


class Session:
    """The state of one browser tab."""

    def __init__(self, scenario: Scenario, own: OwnClasses | None = None, query: str = "") -> None:
        self.own = own or OwnClasses()
        self.settings = Settings.of(scenario, self.own)
        self.playing = False
        self.plays_past_episode_end = False
        self.shows_idle_slots = False
        self.pause = PAUSE
        self.message = ""  # why the last action was refused or failed
        self.policy_earnings: dict[int, float] = {}  # what the policy would earn in episodes priced by hand
        self.applied = scenario  # what the settings gave at the last Reset, before any prices were set by hand
        self.purpose = self.settings.purpose  # of the scenario that runs
        self.model = PageModel(scenario, self.own)
        if query:
            self._open(Settings.from_query(scenario, query, self.own))

    def _open(self, settings: Settings) -> None:
        """Start with the settings of the page's address or, if those cannot run, with the scenario that it names."""
        can_run = isinstance(settings.outcome(), Scenario)
        self.settings = settings if can_run else Settings.of(settings.started, self.own, settings.chosen)
        self.act(self.reset)
        self.settings = settings
        if not can_run:
            self.message = f"Your settings cannot run, so {self.applied.name} was started without them."

    def act(self, action: Callable[[], None]) -> None:
        """Do what a control asks. An error becomes a message, since Solara would replace the page by a traceback."""
        self.message = ""
        try:
            with step_lock(self.model), failures_explained(self.own):
                action()
                self._compare_with_policy()
        except (InputError, RunError) as error:
            self.message = str(error)
            self.playing = False

    def _replay(self, scenario: Scenario, steps: int) -> None:
        """Replace the model with a new run of this scenario, advanced by so many steps.

        That is how the page goes back, and how it changes later prices. The scenario must match the running one up to
        the present episode, since the offers found so far are used again.
        """
        model = PageModel(scenario, self.own, self.model.offers_up_to(self.model.episode))
        for _ in range(steps):
            model.step()
        self.model = model
        self.policy_earnings = {
            episode: earned for episode, earned in self.policy_earnings.items() if episode <= len(model.rows)
        }

    def choose(self, name: str) -> None:
        """Load a scenario's settings. They take effect at Reset."""
        self.settings = Settings.of(self.settings.started, self.own, name)

    def edit(self, key: str, text: str) -> None:
        self.settings = self.settings.with_text(key, text)

    def reset(self) -> None:
        """Restart with the present settings or, if those cannot run, with the last ones that did."""
        self.playing = False
        wanted = self.settings.outcome()
        self.model = PageModel(wanted if isinstance(wanted, Scenario) else self.applied, self.own)
        self.policy_earnings = {}
        self.applied = self.model.source
        if isinstance(wanted, str):
            self.message = "Your settings cannot run, so the last ones were restarted."
        else:
            self.purpose = self.settings.purpose

    def back(self) -> None:
        self.playing = False
        self._replay(self.model.source, max(self.model.clock - 1, 0))

    def move(self, name: str) -> None:
        """Stop Play, and call the model's `step`, `to_next_switch` or `to_episode_end`."""
        self.playing = False
        getattr(self.model, name)()

    def close_message(self) -> None:
        self.message = ""

    def toggle_play(self) -> None:
        self.playing = not self.playing and self.model.running

    def tick(self) -> None:
        """Make Play's next move, if it is on."""
        if not self.playing:
            return
        model = self.model
        if self.shows_idle_slots:
            model.step()
        else:
            model.stride()
        self.playing = model.running and (self.plays_past_episode_end or not model.episode_over)

    def scenario_file(self) -> str:
        """The running scenario as YAML. It cannot name a caller's classes, so a comment says that they are needed."""
        flags = " and ".join(f"--{flag}" for flag, names in self.own.names().items() if names)
        comment = f"# For the same run, give {flags} again.\n" if flags else ""
        return comment + self.model.source.to_yaml()

    @property
    def priced_by_hand(self) -> bool:
        """Whether the next episode's prices are set by hand."""
        return self.model.timeline.at(self.model.episode + 1).offer is not None

    def _with_prices(self, episode: int, prices: Mapping[str, Any] | None) -> Scenario:
        """The running scenario with these prices from this episode on. None hands pricing back to the policy.

        Later events lose their prices, and the episode is added if the scenario ends before it.
        """
        scenario = self.model.source
        events = []
        for event in scenario._written.keys.events or ():
            kept = event.set
            if event.episode >= episode:
                kept = {key: value for key, value in flatten(kept).items() if "operator.prices" not in key}
            if kept:
                events.append({"episode": event.episode, "set": kept})
        if prices or scenario.timeline.at(episode - 1).offer:
            events.append({"episode": episode, "set": {"operator.prices": prices}})
        episodes = max(scenario.spec.episodes, episode)
        return _with_the_same_policy(scenario, {"events": events or None, "episodes": episodes})

    def set_prices(self, reserved: str | float, fee: str | float, cutoff: str = "", plan_price: str = "") -> None:
        """Post these prices from the next episode on, open that episode, and start Play.

        With neither a cutoff nor a flat price, the policy prices the plans.
        """
        if not self.model.episode_over:
            if self.playing:  # as after a double click or a second Enter, which must not stop Play
                return
            raise InputError("Prices are set between episodes. Press End episode first.")
        prices = {"reserved": reserved, "fee": fee}
        for name, price in prices.items():
            if not str(price).strip():
                raise InputError(needs_a_value(PRICE_LABELS[f"operator.prices.{name}"]))
        if not self.model.database.sees_types:  # or else the form has no such fields
            plans = {"cutoff": cutoff.strip(), "plan_price": plan_price.strip()}
            prices |= {name: price for name, price in plans.items() if price}
        try:
            scenario = self._with_prices(self.model.episode + 1, prices)
        except InputError as error:
            raise InputError(in_labels(error, PRICE_LABELS)) from None
        self._replay(scenario, self.model.clock + 1)
        self.playing = not self.model.episode_over

    def hand_back(self) -> None:
        """Let the policy price the next episode again. After the last episode, that adds one."""
        self._replay(self._with_prices(self.model.episode + 1, None), self.model.clock)

    def _compare_with_policy(self) -> None:
        """At the end of an episode that was priced by hand, note what the policy would have earned in its place."""
        model = self.model
        is_new = model.episode_over and model.episode not in self.policy_earnings
        if is_new and model.timeline.at(model.episode).offer and self.own.has_a_policy_for(model.source):
            self.policy_earnings[model.episode] = self._what_the_policy_earns()

    def _what_the_policy_earns(self) -> float:
        """What the policy earns in the present episode, after the same history and with the same users and draws."""
        episode = self.model.episode
        if episode > 1:
            scenario = _with_the_same_policy(self._with_prices(episode, None), {"episodes": episode})
        else:
            changes = {"episodes": 1, "operator.prices": None, "events": None}
            # The opening prices are the scenario's. They are the policy's own only if it is the one that keeps them.
            if not isinstance(self.model.operator.policy, KeepPrices):
                changes["operator.opening"] = None
            scenario = _with_the_same_policy(self.model.source, changes)
        traits = self.own.traits_in(scenario)
        if not (traits.needs_agents or traits.simulates):  # the model below reuses the searches of `simulate`
            return run_fast(scenario, scenario.seed, self.own.policy)[-1].operator_utility
        model = _UnloggedPageModel(scenario, self.own, self.model.offers_up_to(episode - 1))
        model.run_lean(unwatched)
        return model.rows[-1].operator_utility
