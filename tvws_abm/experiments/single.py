"""One run of the Mesa model."""

from dataclasses import replace

import pandas as pd

from tvws_abm.experiments.progress import Progress, unwatched
from tvws_abm.results.run_result import RunResult, type_table
from tvws_abm.scenario import limits
from tvws_abm.scenario.loading import Scenario, ScenarioLike, check_size, load_scenario, refusal
from tvws_abm.simulation.desk import policy_name
from tvws_abm.simulation.model import SpectrumMarket
from tvws_abm.simulation.policy import Policy
from tvws_abm.theory.equilibria import equilibria
from tvws_abm.theory.market import Prices
from tvws_abm.theory.search import best_forecast

CLEARLY_MORE = 0.02


def check_logged_size(scenario: Scenario) -> None:
    if scenario.timeline.peak_users() * scenario.spec.episodes > limits.USER_EPISODES:
        problem = f"users × episodes passes the limit of {limits.USER_EPISODES:,} rows in users.csv"
        raise refusal(scenario, "episodes", f"{problem}. Run fewer, or use `batch --runs 1`, which logs no users.")


def run(scenario: ScenarioLike, *, policy: Policy | None = None, progress: Progress = unwatched) -> RunResult:
    """Simulate the Mesa model. A `policy` of your own takes the place of `operator.policy`."""
    scenario = load_scenario(scenario)
    named = policy_name(policy)
    check_size(scenario, limits.MESA_USERS, "Mesa agents", "Use `batch --runs 1` (the fast engine) or `solve`.")
    check_logged_size(scenario)
    model = SpectrumMarket(scenario, policy)
    try:
        while model.running:
            model.step()
            if model.slot % 1024 == 0:
                within = model.updates / (model.updates + model.database.want_to_switch or 1)
                progress((model.episode.number - 1 + within) / scenario.spec.episodes)
    finally:
        model.release()
    assert model.logs
    episodes = pd.DataFrame([finished.row for finished in model.finished])
    tables = episodes, model.logs.slot_table(), model.logs.user_table(), type_table(model.finished)
    return RunResult(scenario, *tables, named)


def with_optimal_contract(result: RunResult) -> float | None:
    """What the optimal contract would at least have earned in the last episode, if that is clearly more."""
    last, policy = result.episodes.iloc[-1], result.scenario.spec.operator.policy
    pricing = result.scenario.timeline.at(last.episode).pricing
    if pricing.contract == "optimal" or pricing.market.complete or policy == "learn":
        return None
    pricing = replace(pricing, contract="optimal")
    counts = tuple(result.types["users"][result.types["episode"] == last.episode].tolist())
    # Where the operator did not choose these prices for Algorithm 2, a gain from other prices is not the contract's.
    chosen = policy == "optimize" and (last.episode > 1 or not result.scenario.timeline.opening)
    prices = best_forecast(pricing, counts, None).prices if chosen else Prices.of(last.reserved, last.fee)
    earned = float(equilibria(pricing.game(counts), prices).utility[0])
    return earned if earned > last.operator_utility + CLEARLY_MORE * abs(last.operator_utility) else None
