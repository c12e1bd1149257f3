"""Which class each user is of: the scenario's rules, or a caller's own, alone or mixed."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple, get_args

import numpy as np

from tvws_abm.errors import InputError
from tvws_abm.files import numerals
from tvws_abm.market.draws import Stream, generator
from tvws_abm.scenario.loading import Scenario, refusal
from tvws_abm.scenario.schema import RuleName
from tvws_abm.scenario.traits import rule_weights
from tvws_abm.scenario.values import argument
from tvws_abm.text.words import shown
from tvws_abm.theory.exact import apportion

if TYPE_CHECKING:
    from tvws_abm.simulation.users import SecondaryUser

UserClasses = Any  # a subclass of SecondaryUser or a rule's name, or a mapping from those to weights


class Rule(NamedTuple):
    """One class of users in a mix, with its weight."""

    name: str
    weight: float
    own: "type[SecondaryUser] | None" = None  # None for a built-in rule, which needs no Mesa until it is run

    @property
    def user_class(self) -> "type[SecondaryUser]":
        from tvws_abm.simulation.users import RULES

        return self.own or RULES[self.name]

    @property
    def has_own_utility(self) -> bool:
        if self.own is None:
            return False
        from tvws_abm.simulation.users import SecondaryUser

        return self.own.utility is not SecondaryUser.utility


Mix = tuple[Rule, ...]


def given_mix(user: UserClasses) -> Mix:
    """Check the argument `user=`, and return its rules that have a weight above 0. For None, the mix is empty."""
    if user is None:
        return ()
    mix: list[Rule] = []
    weights = user.items() if isinstance(user, Mapping) else [(user, 1)]
    for entry, weight in weights:
        name, own = _name_and_class(entry)
        weight = argument(f"user: the weight of {name}", weight, numerals.real)
        if any(rule.name == name for rule in mix):
            if own is None:
                raise InputError(f"user: {name} is given twice; keep one.")
            # Two classes may share a name, as when a factory makes them. A numbered subclass stands in for the later.
            name = f"{name} ({len(mix) + 1})"
            own = type(name, (own,), {"__module__": own.__module__})
        if weight:
            mix.append(Rule(name, weight, own))
    if not mix:
        raise InputError("user: must have at least one weight above 0.")
    return tuple(mix)


def _name_and_class(entry: object) -> tuple[str, "type[SecondaryUser] | None"]:
    """The name of one entry of `user=`, and its class if that is a caller's own."""
    from tvws_abm.simulation.users import RULES, SecondaryUser

    if isinstance(entry, str) and entry in get_args(RuleName):
        return entry, None
    if isinstance(entry, type) and issubclass(entry, SecondaryUser):
        if entry in RULES.values():
            return str(entry.rule), None
        return str(entry.rule), entry
    wanted = f"a subclass of tvws_abm.SecondaryUser, one of {', '.join(get_args(RuleName))}, or a dict of their weights"
    raise InputError(f"user: must be {wanted}; not {shown(entry)}.")


def mix_for(scenario: Scenario, given: Mix) -> Mix:
    """The rules that a run uses: the given ones, or else those of `users.rule`."""
    if given and scenario.spec.users.behavior == "fixed":
        raise refusal(scenario, "users.behavior", "must be strategic for users of your own")
    return given or tuple(Rule(name, weight) for name, weight in rule_weights(scenario.spec.users).items())


def assign_classes(mix: Mix, newcomers: int, episode: int, seed: int) -> "list[type[SecondaryUser]]":
    """Each newcomer's class. Episode 1 deals the rules out in proportion to their weights; later arrivals each draw."""
    classes = [rule.user_class for rule in mix]
    if len(mix) == 1 or not newcomers:
        return classes[:1] * newcomers
    rng = generator(Stream.RULES, episode, seed)
    weights = [rule.weight for rule in mix]
    if episode == 1:
        indexes = rng.permutation(np.repeat(range(len(mix)), apportion(weights, newcomers)))
    else:
        indexes = rng.choice(len(mix), newcomers, p=np.divide(weights, sum(weights)))
    return [classes[index] for index in indexes.tolist()]


def weights_by_name(given: Mix) -> dict[str, float] | None:
    """The names and weights of the given rules, as a manifest stores them."""
    return {rule.name: rule.weight for rule in given} or None
