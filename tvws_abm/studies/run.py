"""One run of the Mesa model."""

import gc

# Mesa inspects the whole call stack as it loads. From deep inside our own imports, that takes 0.1 s longer.
import mesa  # noqa: F401

from tvws_abm import limits
from tvws_abm.errors import InputError
from tvws_abm.market.population import check_neighbors
from tvws_abm.market.protocols import protocol_for
from tvws_abm.results.run import RunResult
from tvws_abm.scenario.loading import Scenario, ScenarioLike, load_scenario, refusal, with_seed
from tvws_abm.simulation.mechanism import Mechanism
from tvws_abm.simulation.model import SpectrumMarket
from tvws_abm.simulation.own.classes import OwnClasses, Reporters
from tvws_abm.simulation.own.failures import failures_explained, shared_draws_noted
from tvws_abm.simulation.policies.interface import Policy
from tvws_abm.simulation.rules import UserClasses, mix_for
from tvws_abm.text.progress import Progress, unwatched, watching


def too_large_to_log(scenario: Scenario, own: OwnClasses) -> InputError | None:
    """The error to raise if the run's users.csv or slots.csv would pass its limit on rows, and otherwise None."""
    users = scenario.timeline.peak_users()
    rows = users * scenario.spec.episodes
    rounds = scenario.spec.users.max_rounds or limits.DEFAULT_ROUNDS
    advice = "use `batch --runs 1`, which logs neither users nor slots."
    if rows > limits.USER_EPISODES and users <= limits.MESA_USERS:
        problem = f"users × episodes passes the limit of {limits.USER_EPISODES:,} rows in users.csv"
        return refusal(scenario, "episodes", f"{problem}. Run fewer, or {advice}")
    never_settles = any(rule.user_class.never_settles for rule in mix_for(scenario, own.users))
    slots = protocol_for(scenario.timeline.at(1)).slots_in(rounds, users) * scenario.spec.episodes
    if slots > limits.LOGGED_SLOTS and never_settles:
        problem = f"episodes × {rounds:,} rounds of slots passes the limit of {limits.LOGGED_SLOTS:,} rows in slots.csv"
        return refusal(scenario, "users.max_rounds", f"{problem}. Lower it, or {advice}")
    return None


def run(
    scenario: ScenarioLike,
    *,
    user: UserClasses = None,
    policy: Policy | None = None,
    mechanism: Mechanism | None = None,
    reporters: Reporters = None,
    seed: int | None = None,
    progress: Progress | bool = False,
) -> RunResult:
    """Simulate one run of the Mesa model.

    Args:
        scenario: a shipped name, a path, a dict or a `Scenario`.
        user: a subclass of `SecondaryUser`, or a dict of classes and rule names with their weights.
        policy: a `Policy`, in place of `operator.policy`.
        mechanism: a `Mechanism`, in place of the paper's.
        reporters: functions of the model by name. Each gives a number at each episode's end, a column of `episodes`.
        seed: replaces the scenario's seed.
        progress: True for a bar, or a function that is called with the share done.

    Returns:
        The tables `episodes`, `slots`, `users`, `types`, `accounts` and `price_table`, with `figure()`,
        `learning_figure()`, `map_figure()` and `save(out)`. Its `policy` is the run's copy of the policy, as the
        run has left it.

    Example:
        >>> tv.run("distr4", seed=3).episodes["fee"].tolist()
        [200.0, 238.0, 238.0]
    """
    scenario = with_seed(load_scenario(scenario), seed)
    own = OwnClasses.of(policy, user, reporters, mechanism)
    if refused := too_large_to_log(scenario, own):
        raise refused
    check_neighbors(scenario)
    with watching(progress, "Simulating") as report, failures_explained(own), shared_draws_noted(own):
        return simulated(scenario, own, report)


def simulated(scenario: Scenario, own: OwnClasses, progress: Progress = unwatched) -> RunResult:
    """Do the work of `run`, with arguments that have been checked already."""
    model = SpectrumMarket(scenario, **own.arguments())
    model.run_lean(progress)
    result = model.result()
    is_large = len(model.users) > 10_000
    del model
    if is_large:
        gc.collect()  # agents and their model refer to one another, so `del` alone does not free them
    return result
