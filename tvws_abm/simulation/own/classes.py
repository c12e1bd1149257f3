"""What a caller has given for a run: a policy, user classes, reporters and a mechanism, checked and gathered."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from keyword import iskeyword
from typing import Any, NamedTuple

from tvws_abm.errors import InputError
from tvws_abm.market.episode import MARKET_WELFARE, EpisodeRow
from tvws_abm.scenario.defaults import with_paper_remedy
from tvws_abm.scenario.loading import Scenario, check_answered, for_use, refusal, traits_of
from tvws_abm.scenario.schema import Spec
from tvws_abm.scenario.traits import OwnCode, Traits
from tvws_abm.simulation.mechanism import Mechanism, given_mechanism
from tvws_abm.simulation.own.slips import MECHANISM, POLICY, USER, Given, refuse_slips
from tvws_abm.simulation.policies.interface import Policy, policy_name
from tvws_abm.simulation.rules import Mix, UserClasses, given_mix, mix_for, weights_by_name
from tvws_abm.text.words import key_name, shown

# Names that no reporter may have: columns that may stand beside its own, and columns that are always read back as text.
_RESERVED_NAMES = {*EpisodeRow._fields, *Spec.model_fields, "run", "design_row", "offer", "rule"} - {"currency"}
NONE = "none"  # as `policy=`, `user=` or `mechanism=`: do without the one that a results folder was made with

Reporters = Mapping[str, Callable[[Any], Any]] | None  # functions of the model, by the name of their column


class Reporter(NamedTuple):
    name: str
    function: Callable[[Any], Any]


def given_reporters(reporters: Reporters) -> tuple[Reporter, ...]:
    """The argument `reporters=`, checked."""
    if reporters is None:
        return ()
    if not isinstance(reporters, Mapping):
        raise InputError("reporters: must be a dict of names and functions, such as {'share': lambda model: …}.")
    taken = set(_RESERVED_NAMES)
    for name, function in reporters.items():
        if not (isinstance(name, str) and name.isidentifier()) or name.startswith("_") or iskeyword(name):
            problem = "needs a name of letters, digits and _ that starts with a letter and is no keyword of Python"
            raise InputError(f"reporters: {shown(name)}: {problem}.")
        if key_name(name) in taken:
            raise InputError(f"reporters: {name}: is already the name of a column or a key; choose another.")
        if not callable(function):
            raise InputError(f"reporters: {name}: must be a function that takes the model, not {shown(function)}.")
        taken.add(key_name(name))
    return tuple(Reporter(*entry) for entry in reporters.items())


def market_welfare(model: Any) -> float:
    """The reporter that gives the welfare without what users' own utilities add."""
    return float(model._accounts.market_welfare())


class OwnClasses(NamedTuple):
    """What a caller has given for a run: a policy, user classes, reporters and a mechanism."""

    policy: Policy | None = None
    users: Mix = ()
    reporters: tuple[Reporter, ...] = ()
    mechanism: Mechanism | None = None
    waived: tuple[str, ...] = ()  # the arguments that were given as "none", to do without a results folder's classes

    @classmethod
    def of(
        cls,
        policy: Policy | None,
        user: UserClasses,
        reporters: Reporters = None,
        mechanism: Mechanism | None = None,
        other_code: Iterable[object] = (),
    ) -> "OwnClasses":
        """Check the arguments `policy=`, `user=`, `reporters=` and `mechanism=`, and gather them.

        `other_code` has any further functions of the caller's that may call these classes' methods.
        """
        given: dict[str, Any] = {"policy": policy, "user": user, "mechanism": mechanism}
        waived = tuple(role for role, code in given.items() if isinstance(code, str) and code == NONE)
        policy, user, mechanism = (given | dict.fromkeys(waived)).values()
        policy_name(policy)  # refuses anything that is no Policy
        own = cls(policy, given_mix(user), given_reporters(reporters), given_mechanism(mechanism), waived)
        classes = [Given(USER, rule.own) for rule in own.users if rule.own]
        if policy is not None:
            classes.append(Given(POLICY, type(policy), policy))
        if own.mechanism is not None:
            classes.append(Given(MECHANISM, type(mechanism), mechanism))
        refuse_slips(classes, [*(reporter.function for reporter in own.reporters), *other_code])
        return own

    def with_market_welfare(self) -> "OwnClasses":
        """These classes with the built-in reporter `market_welfare`, if some users have a utility of their own."""
        is_taken = MARKET_WELFARE in map(key_name, self.columns)
        if is_taken or not any(rule.has_own_utility for rule in self.users):
            return self
        return self._replace(reporters=(*self.reporters, Reporter(MARKET_WELFARE, market_welfare)))

    def without_market_welfare(self) -> "OwnClasses":
        return self._replace(reporters=tuple(each for each in self.reporters if each.function is not market_welfare))

    @property
    def adds_market_welfare(self) -> bool:
        return any(reporter.function is market_welfare for reporter in self.reporters)

    def traits_in(self, scenario: Scenario) -> Traits:
        """What holds in a run of the scenario with these classes."""
        traits = traits_of(scenario, self.code())
        # A caller's class is never the paper's, even under the name of the paper's rule.
        own_rules = (rule.name for rule in self.users if rule.own)
        return replace(traits, other_rules=tuple(dict.fromkeys([*traits.other_rules, *own_rules])))

    def with_default_policy(self, scenario: Scenario) -> Scenario:
        """The scenario as these classes play it. `simulate` knows no other mechanism, so it is not their default."""
        if self.mechanism is None or scenario._written.use.policy == "optimize":
            return scenario
        return for_use(scenario, policy="optimize")

    def check_against(self, scenario: Scenario) -> None:
        """Refuse a scenario that cannot be played, or not with these classes. Every run passes here first."""
        self._check_made_with(scenario)
        self._check_assumes_the_paper(scenario)
        check_answered(scenario)
        if not self.has_a_policy_for(scenario):
            self._check_prices_are_posted(scenario)
        if not (self.traits_in(scenario).simulates or scenario._written.use.is_advice):  # advice posts its own offers
            self._check_needs_no_search(scenario)

    def has_a_policy_for(self, scenario: Scenario) -> bool:
        """Whether anybody would set prices that are not posted. Under a caller's mechanism, that must be stated."""
        return self.mechanism is None or self.policy is not None or "operator.policy" not in scenario._assumed

    def _check_made_with(self, scenario: Scenario) -> None:
        """Refuse a results folder without the classes that made it, since it would give other figures."""
        given = self.names()
        for role, code in scenario._written.stored.made_with.items():
            if not given[role] and role not in self.waived:
                remedy = f'Give --{role} again or, to do without, --{role} none. In Python, that is {role}="none"'
                raise InputError(f"{scenario._written.origins[()]}: was made with {code}. {remedy}.")

    def _check_prices_are_posted(self, scenario: Scenario) -> None:
        timeline = scenario.timeline
        first_by_policy = 2 if timeline.opening else 1
        if not all(timeline.at(episode).offer for episode in range(first_by_policy, timeline.episodes + 1)):
            problem = f"is not stated, and no built-in policy prices for the mechanism {self.code().mechanism}"
            remedy = "Post the offer of `tune` as operator.prices or, for the paper's prices, set it to optimize"
            raise refusal(scenario, "operator.policy", f"{problem}. {remedy}")

    def _check_needs_no_search(self, scenario: Scenario) -> None:
        """Refuse a key that only `simulate` follows, if another policy would set the prices that it speaks of."""
        for regime in scenario.timeline.played():
            if regime.key_for_simulate and not regime.has_posted_plans:
                policy = self.code().policy or scenario.spec.operator.policy
                remedy = "post the offer of `tune`" if self.mechanism else "use simulate"
                problem = f"only simulate and `tune` follow it, and the policy is {policy}. Take it away, or {remedy}"
                raise refusal(scenario, regime.key_for_simulate, problem)

    def _check_assumes_the_paper(self, scenario: Scenario) -> None:
        """Refuse a rule or a policy that assumes the paper's market, if this market differs from it."""
        traits = self.traits_in(scenario)
        if traits.is_papers_market:
            return
        departure = traits.departures[0].name
        causes = [each.key for each in traits.departures]
        if any(rule.name == "farsighted" and not rule.own for rule in mix_for(scenario, self.users)):
            problem = f"farsighted foresees the equilibria of the paper's market, so it cannot go with {departure}"
            problem = with_paper_remedy(f"{problem}. Choose another rule", causes, scenario._assumed)
            if self.users:
                raise InputError(f"user: {problem}.")
            raise refusal(scenario, "users.rule", problem)
        if traits.simulates and not traits.has_papers_mechanism:
            problem = f"simulate plays offers under the paper's mechanism, so it cannot go with {departure}"
            raise refusal(scenario, "operator.policy", f"{problem}. Set it to optimize, and post the offer of `tune`")
        if scenario.spec.operator.policy == "learn" and self.policy is None:
            problem = f"learn takes its sales to come from the paper's market, so it cannot go with {departure}"
            problem = with_paper_remedy(f"{problem}. Set it to optimize", causes, scenario._assumed)
            raise refusal(scenario, "operator.policy", problem)

    @property
    def columns(self) -> tuple[str, ...]:
        """The names of the reporters' columns, which follow an episode's own fields."""
        return tuple(reporter.name for reporter in self.reporters)

    def has_users(self) -> bool:
        """Whether some users are of a caller's own class, and not of a built-in rule."""
        return any(rule.own for rule in self.users)

    def sees_the_model(self) -> bool:
        """Whether a caller's code can look at the model. User classes, reporters and mechanisms can; policies can't."""
        return self.has_users() or bool(self.reporters) or self.mechanism is not None

    def has_code(self) -> bool:
        return self.policy is not None or self.sees_the_model()

    def arguments(self) -> dict[str, Any]:
        """The arguments of `SpectrumMarket` that give these classes."""
        user = {rule.user_class: rule.weight for rule in self.users}
        return {
            "policy": self.policy,
            "user": user or None,
            "reporters": dict(self.reporters) or None,
            "mechanism": self.mechanism,
        } | dict.fromkeys(self.waived, NONE)

    def code(self) -> OwnCode:
        """The names of the classes."""
        mechanism = None if self.mechanism is None else type(self.mechanism).__name__
        return OwnCode(policy_name(self.policy), weights_by_name(self.users), mechanism)

    def names(self) -> dict[str, Any]:
        """The names of the classes and reporters, as a manifest stores them."""
        policy, user, mechanism = self.code()
        reporters = list(self.without_market_welfare().columns)
        return {"policy": policy, "user": user, "reporters": reporters or None, "mechanism": mechanism}
