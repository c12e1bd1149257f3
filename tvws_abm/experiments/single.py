"""One run of the Mesa model."""

import gc
from dataclasses import replace

from tvws_abm.progress import Progress, unwatched
from tvws_abm.results.run_result import RunResult
from tvws_abm.scenario import limits
from tvws_abm.scenario.loading import Scenario, ScenarioLike, load_scenario, refusal
from tvws_abm.simulation.model import SpectrumMarket
from tvws_abm.simulation.policies.interface import Policy
from tvws_abm.simulation.rules import Mix, UserClasses, given_mix, mix_for
from tvws_abm.theory.equilibria import equilibria
from tvws_abm.theory.market import Prices
from tvws_abm.theory.search import best_forecast

CLEARLY_MORE = 0.02


def _check_logs(scenario: Scenario, mix: Mix) -> None:
    rows, way_round = (
        scenario.timeline.peak_users() * scenario.spec.episodes,
        "use `batch --runs 1`, which logs neither",
    )
    if rows > limits.USER_EPISODES and scenario.timeline.peak_users() <= limits.MESA_USERS:
        problem = f"users × episodes passes the limit of {limits.USER_EPISODES:,} rows in users.csv"
        raise refusal(scenario, "episodes", f"{problem}. Run fewer, or {way_round} users nor slots.")
    rounds = scenario.spec.users.max_rounds or limits.DEFAULT_ROUNDS
    if rows * rounds > limits.LOGGED_SLOTS and any(rule.user_class.never_settles for rule in mix):
        problem = f"users × episodes × {rounds:,} rounds passes the limit of {limits.LOGGED_SLOTS:,} rows in slots.csv"
        raise refusal(scenario, "users.max_rounds", f"{problem}. Lower it, or {way_round} users nor slots.")


def run(
    scenario: ScenarioLike,
    *,
    user: UserClasses = None,
    policy: Policy | None = None,
    seed: int | None = None,
    progress: Progress = unwatched,
) -> RunResult:
    """Simulate one run of the Mesa model.

    Args:
        scenario: a shipped name, a path, a dict or a `Scenario`.
        user: a subclass of `SecondaryUser`, or a dict of classes and rule names with their weights.
        policy: a `Policy`, in place of `operator.policy`.
        seed: replaces the scenario's seed.
        progress: a function that is called with the share done.

    Returns:
        The tables `episodes`, `slots`, `users` and `types`, with `figure()`, `learning_figure()` and `save(out)`.

    Example:
        >>> tv.run("distr4", seed=3).episodes["fee"].tolist()
        [200.0, 238.0, 238.0]
    """
    scenario = load_scenario(scenario)
    _check_logs(scenario, mix_for(scenario, given_mix(user)))
    model = SpectrumMarket(scenario, user=user, policy=policy, seed=seed)
    model.run_lean(progress)
    result, large = model.result(), len(model.users) > 10_000
    del model
    if large:
        gc.collect()  # agents and their model hold one another, and would stay beside the tables
    return result


def with_optimal_contract(result: RunResult) -> float | None:
    """What the optimal contract would at least have earned in the last episode, if that is clearly more."""
    last, policy = result.episodes.iloc[-1], result.scenario.spec.operator.policy
    pricing = result.scenario.timeline.at(last.episode).pricing
    if pricing.contract == "optimal" or pricing.market.complete or policy == "learn" or not result.as_in_the_paper:
        return None
    pricing = replace(pricing, contract="optimal")
    counts = tuple(result.types["users"][result.types["episode"] == last.episode].tolist())
    # Where the operator did not choose these prices for Algorithm 2, a gain from other prices is not the contract's.
    chosen = policy == "optimize" and not result.policy and (last.episode > 1 or not result.scenario.timeline.opening)
    prices = best_forecast(pricing, counts, None).prices if chosen else Prices.of(last.reserved, last.fee)
    earned = float(equilibria(pricing.game(counts), prices).utility[0])
    return earned if earned > last.operator_utility + CLEARLY_MORE * abs(last.operator_utility) else None
