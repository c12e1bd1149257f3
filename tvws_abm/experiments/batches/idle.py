"""Keys that count in some scenarios only. Varying one in another would pass for a finding that it does not matter."""

from tvws_abm.scenario.loading import Scenario
from tvws_abm.simulation.own import OwnClasses
from tvws_abm.simulation.rules import mix_for


def idle_keys(scenario: Scenario, own: OwnClasses) -> dict[str, str]:
    """Those that can change nothing here, each with what it needs."""
    spec, rules = scenario.spec, mix_for(scenario, own.users)
    strategic, incomplete = spec.users.behavior == "strategic", spec.information == "incomplete"
    needs = {
        "users.noise": (any(rule.own or rule.name == "logit" for rule in rules), "the rule logit"),
        "users.register_share": (not strategic, "`behavior: fixed`"),
        "users.order": (strategic and incomplete, "strategic users and incomplete information"),
        "operator.contract": (incomplete, "incomplete information"),
        "operator.prior": (bool(own.policy) or spec.operator.policy == "learn", "`policy: learn`"),
    }
    return {key: need for key, (met, need) in needs.items() if not met}
