"""What `tune` and `compare` check alike before any play, and the fresh markets in which both judge."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

from tvws_abm import limits
from tvws_abm.errors import InputError
from tvws_abm.files import numerals
from tvws_abm.market.deals import ServedShare
from tvws_abm.offers.goal import Goal
from tvws_abm.scenario.defaults import with_paper_remedy
from tvws_abm.scenario.loading import Scenario, ScenarioLike, for_use, load_scenario, refusal, with_changes, with_seed
from tvws_abm.scenario.prices import PriceList
from tvws_abm.scenario.values import argument
from tvws_abm.simulation.mechanism import Mechanism
from tvws_abm.simulation.own.classes import OwnClasses, Reporters
from tvws_abm.simulation.rules import UserClasses
from tvws_abm.studies.batch.runner import Runner
from tvws_abm.studies.tune.findings import overlap
from tvws_abm.studies.tune.goals import without_prices
from tvws_abm.studies.tune.sample import MarketSample
from tvws_abm.studies.tune.verdicts import SERVED
from tvws_abm.studies.vary import Input, read_inputs

# Columns of offers.csv that are not fields of an episode. A reporter may not have one of these names.
OFFERS_CSV = ("cutoff", "mean", "ci_low", "ci_high", "p05", "p95", "loss_share")
# One offer must be possible, and mean the same, in every market.
SAME_EVERYWHERE = ("operator", "information", "market.channel_width", "users.behavior")


def for_advice(
    scenario: ScenarioLike, seed: int | None, user: UserClasses, mechanism: Mechanism | None, reporters: Reporters
) -> tuple[Scenario, OwnClasses]:
    """The scenario with the defaults that advice assumes, and the caller's code."""
    scenario = for_use(with_seed(load_scenario(scenario), seed), is_advice=True)
    own = OwnClasses.of(None, user, reporters, mechanism).with_market_welfare()
    own = own._replace(waived=(*own.waived, "policy"))  # the offer takes the place of a results folder's policy
    if own.mechanism is not None and scenario.spec.operator.policy in ("optimize", "simulate"):
        # A mechanism is refused with simulate and with no policy, but here no policy sets the prices.
        scenario = with_changes(scenario, {"operator.policy": "optimize"}, "mechanism")
    own.check_against(scenario)
    for name in set(own.columns) & set(OFFERS_CSV):
        raise InputError(f"reporters: {name}: is a column of offers.csv already. Give it another name.")
    return scenario, own


class Request(NamedTuple):
    """What a command was asked."""

    command: str
    scenario: Scenario
    own: OwnClasses
    goal: Goal
    shares: Mapping[str, ServedShare]  # the fields of the goal that are shares served
    groups: PriceList | None  # of the price lists that will be played most
    offers: int  # how many there are, at least
    inputs: Mapping[str, Input] = {}
    runs: int = 0
    for_other_support: Sequence[str] = ()  # as in `Study`

    def in_markets(self, vary: Any, runs: Any) -> "Request":
        """This request with these two arguments, and checked."""
        inputs = {} if vary in (None, {}) else read_inputs(vary, self.scenario, self.own)
        for key in inputs:
            if any(overlap(key, fixed) for fixed in (*SAME_EVERYWHERE, "events", "episodes")):
                problem = f"cannot be varied in {self.command}, which posts the same offers everywhere"
                raise InputError(f"vary: {key}: {problem}. Set it instead.")
        runs = argument("runs", runs, partial(numerals.whole, least=2, most=limits.COMBINATIONS // self.offers))
        request = self._replace(inputs=inputs, runs=runs)
        request.check(self.scenario)
        traits = self.own.traits_in(self.scenario).if_varied(self.scenario.spec, inputs)
        if self.groups or not traits.is_papers_market:
            return request._replace(scenario=for_use(self.scenario, policy="simulate"))
        return request

    def check(self, scenario: Scenario) -> None:
        """Refuse a scenario in which the offers or the goal have no meaning, or whose runs would be too many."""
        for event in scenario.spec.events or ():
            if any(key.startswith("operator.prices") for key in event.set):
                problem = f"that of episode {event.episode} sets operator.prices, which would replace the offer"
                raise refusal(scenario, "events", f"{problem}; remove it")
        traits = self.own.traits_in(scenario).if_varied(scenario.spec, self.inputs)
        if causes := [each.key for each in traits.departures]:
            for field in {"regret", "informed_utility"} & set(self.goal.fields):
                problem = "is known only in the paper's market. Use operator_utility instead"
                assumed = scenario._assumed.keys() - self.inputs
                raise InputError(f"{field}: {with_paper_remedy(problem, causes, assumed)}.")
        self._check_size(scenario)

    def _check_size(self, scenario: Scenario) -> None:
        episodes = scenario.spec.episodes
        types = max(len(regime.listed) for regime in scenario.timeline.regimes)
        if episodes > limits.TUNE_EPISODES:
            problem = f"pass the limit of {limits.TUNE_EPISODES:,} in {self.command}"
            raise refusal(scenario, "episodes", f"{problem}, which plays them all for each offer")
        size = f"{self.runs:,} runs × {episodes:,} episodes"
        if self.runs * episodes > (most := limits.SUMMARY_ROWS // self.offers):
            raise InputError(f"runs: {size} pass the limit of {most:,} in {self.command}. Lower runs or episodes.")
        if self.runs * episodes * types > limits.TYPE_EPISODES:
            problem = f"{size} × {types:,} types pass the limit of {limits.TYPE_EPISODES:,} in {self.command}"
            raise InputError(f"runs: {problem}. Lower runs or episodes, or round the types to fewer digits.")

    def markets_to_search(self, runner: Runner, size: int) -> MarketSample:
        return MarketSample(self.scenario, self.inputs, self.own, runner, 0, size, self.groups, self.shares)

    def fresh_markets(self, runner: Runner) -> MarketSample:
        """The markets in which the offers are judged, checked. The current prices are only one of those."""
        shares = {**self.shares, SERVED: ServedShare()}
        scenario = without_prices(self.scenario) if self.scenario.spec.operator.prices else self.scenario
        fresh = MarketSample(scenario, self.inputs, self.own, runner, 1, self.runs, self.groups, shares)
        fresh.check()
        return fresh
