"""The tables of one run, and its report."""

from collections import defaultdict
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from tvws_abm import limits
from tvws_abm.errors import InputError, RunError
from tvws_abm.market.episode import ending_of, has_herded
from tvws_abm.market.terms import free_bands
from tvws_abm.results.books import COSTS, INCOMES, PARTS, parts_of, price_table
from tvws_abm.results.folder import PathText, figure_files, save
from tvws_abm.results.market import (
    OWN_UTILITIES,
    Neighbors,
    departures_in_words,
    free_band_in_words,
    market_in_words,
    neighbors_in_words,
    rules_in_words,
    what_assumes_the_paper,
)
from tvws_abm.results.served import who_is_served
from tvws_abm.results.tables import by_type_group, reporters_in
from tvws_abm.results.words import (
    event_in_words,
    is_clearly_more,
    measure_for,
    menu_in_words,
    rounded,
    span,
    undefined_in_words,
)
from tvws_abm.scenario.loading import Scenario, as_stored, traits_of, with_changes
from tvws_abm.scenario.report import defaults_in_words, devices_read, headline
from tvws_abm.scenario.timeline import Regime
from tvws_abm.scenario.traits import OwnCode, Traits
from tvws_abm.simulation.logs.record import EpisodeLog, Record
from tvws_abm.simulation.own.classes import OwnClasses
from tvws_abm.simulation.policies.interface import Policy
from tvws_abm.text.layout import Report, Reported, Table, amount
from tvws_abm.text.words import counted
from tvws_abm.theory.equilibria import equilibria
from tvws_abm.theory.market import Counts, Prices
from tvws_abm.theory.search import best_forecast

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_EVENTS = 10
NO_PROFIT = "There is no profit to report, since it swings from slot to slot."


@dataclass(frozen=True, eq=False, repr=False)
class RunResult(Reported):
    """What `run` returns: its tables, its report and its figures."""

    scenario: Scenario
    episodes: pd.DataFrame
    slots: pd.DataFrame
    users: pd.DataFrame
    types: pd.DataFrame
    accounts: pd.DataFrame
    price_table: pd.DataFrame
    policy: Any  # the run's own copy of its `Policy`, as the run has left it
    user: dict[str, float] | None  # the names and weights of a caller's own user classes
    _policy_name: str | None  # None unless the policy is a caller's own
    _mechanism_name: str | None  # None unless the mechanism is a caller's own
    _positions: Any  # x and y in km of the last episode's users, or None
    _neighbors: list[str]  # the report's lines on how many neighbors those users have
    _last_regime: Regime  # with the offer that was announced
    _overpaid: float  # what the last episode's users paid beyond the value of their bandwidth, in total
    _offers_given: list[int]  # the episodes that were priced through `run_episode`
    _most_places: int  # the most places that the users of an episode were at
    _market_welfare: tuple[float, ...]  # each episode's welfare without what the users' own utilities add
    _free: Any  # the MHz that are free for each of the last episode's users, or None

    @classmethod
    def of(
        cls, record: Record, slots: pd.DataFrame, scenario: Scenario, policy: Policy, own: OwnClasses
    ) -> "RunResult":
        """The tables of the episodes that have ended. For an unfinished run, the scenario is cut short to match."""
        ended = len(record.rows)
        if not ended:
            raise RunError("No episode has ended yet. Call run_model() first.")
        if ended < scenario.spec.episodes:
            as_played = {"episodes": ended, "operator.policy": scenario.spec.operator.policy}
            scenario = with_changes(scenario, as_played, "result()")
            slots = slots[slots["episode"] <= ended]
        names = own.names()
        last = record.episodes.last
        return cls(
            scenario=scenario,
            episodes=pd.DataFrame(record.rows),
            slots=slots,
            users=record.episodes.user_table(traits_of(scenario).is_local),
            types=record.episodes.type_table(),
            accounts=_accounts(record),
            price_table=_prices(record.episodes),
            policy=policy,
            user=names["user"],
            _policy_name=names["policy"],
            _mechanism_name=names["mechanism"],
            _positions=last.positions,
            _neighbors=neighbors_in_words([Neighbors.of(last.neighborhood, last.episode.regime)]),
            _free=free_bands(last.episode.regime, last.episode.arrived),
            _last_regime=last.episode.regime,
            _overpaid=record.episodes.overpaid,
            _offers_given=[episode for episode in record.offers if episode <= ended],
            _market_welfare=tuple(record.episodes.market_welfare),
            _most_places=record.episodes.most_places,
        )

    @property
    def as_in_the_paper(self) -> bool:
        """Whether the users and the market were as the theory assumes, and every episode settled."""
        is_settled = bool(self.episodes["settled"].all())
        return is_settled and self._traits.has_papers_users and self._traits.is_papers_market

    @cached_property
    def _traits(self) -> Traits:
        traits = traits_of(self.scenario, OwnCode(self._policy_name, self.user, self._mechanism_name))
        return traits.as_drawn(self._most_places)

    def figure(self) -> "Figure":
        """μ0, μ1 and the utilities over time."""
        from tvws_abm.results.figures.plotting import in_currency
        from tvws_abm.results.figures.run import convergence_figure

        figure = convergence_figure(self.scenario.name, self.slots, self.episodes)
        return in_currency(figure, self.scenario.spec.currency)

    def learning_figure(self) -> "Figure":
        """The operator's belief beside the truth, and its regret."""
        from tvws_abm.results.figures.plotting import in_currency
        from tvws_abm.results.figures.run import learning_figure

        figure = learning_figure(self.scenario, self.episodes, self.types)
        return in_currency(figure, self.scenario.spec.currency)

    def map_figure(self) -> "Figure":
        """The last episode's users at their places, each marked by its choice."""
        from tvws_abm.results.figures.map import map_figure

        if self._positions is None:
            raise InputError(
                "There is no map, since users have no places. Give coordinates and a range, or users.area."
            )
        *_, last = self.episodes.itertuples()
        choices = self.users["choice"][self.users["episode"] == last.episode]
        return map_figure(self.scenario.spec, last, choices, self._positions, self._last_regime, self._free)

    def save(self, out: PathText, *, pdf: bool = False) -> Path:
        """Write the results folder, which must be new or empty. With `pdf`, figures also come as PDF."""
        figures = {"convergence": self.figure}
        if self._shows_regret:
            figures["learning"] = self.learning_figure
        if self._positions is not None:
            figures["map"] = self.map_figure
        facts = {
            "seed": self.scenario.seed,
            "policy": self._policy_name,
            "user": self.user,
            "mechanism": self._mechanism_name,
            "reporters": self._reporters or None,
            "offers_given": self._offers_given or None,
            **as_stored(self.scenario),
        }
        tables = {"episodes": self.episodes, "slots": self.slots, "users": self.users, "types": self.types}
        tables |= {"accounts": self.accounts, "prices": self.price_table}
        return save(out, "run", facts, tables, figure_files(figures, pdf))

    @property
    def _reporters(self) -> list[str]:
        return reporters_in(self.episodes)

    @property
    def _has_a_forecast(self) -> bool:
        return bool(self.episodes["forecast_utility"].notna().any())

    @property
    def _shows_regret(self) -> bool:
        """Whether the report shows regret, and `save` draws the learning figure.

        That takes the paper's market, and an operator who learns, faces events or turnover, or uses a caller's prices.
        """
        if not self._traits.is_papers_market:
            return False
        spec = self.scenario.spec
        is_callers = self._policy_name or self._offers_given
        return bool(spec.operator.policy == "learn" or spec.events or spec.turnover or is_callers)

    def _report(self) -> Report:
        spec = self.scenario.spec
        policy = self._policy_name or spec.operator.policy
        yield f"{headline(spec, self.scenario.timeline)}, policy {policy}, seed {spec.seed}"
        if self._offers_given:
            priced = counted(len(self._offers_given), "episode")
            yield f"Offers given to run_episode priced {priced}, so the scenario alone does not repeat this run."
        yield from devices_read(self.scenario._devices)
        yield defaults_in_words(spec, self.scenario._assumed, with_policy=False)
        if rules := rules_in_words(self.scenario, self.user):
            assumed = "users who best respond" if self._traits.simulates else "the paper's users"
            yield f"{rules} The forecast assumes {assumed}." if self._has_a_forecast else rules
        yield from market_in_words(departures_in_words(self.scenario, self._mechanism_name))
        yield from self._neighbors
        yield from free_band_in_words(self._last_regime)
        if spec.users.type_error:
            yield f"Each θ was drawn within ±{100 * spec.users.type_error:g}% of the listed one (users.type_error)."
        if spec.users.spread:
            yield f"Each user's θ is within ±{100 * spec.users.spread:g}% of its type's (users.spread)."
        if self._traits.simulates:
            yield "The operator plays offers on these users, and forecasts what those plays earned."
        yield from what_assumes_the_paper(self.scenario, self._traits, bool(self._policy_name or self._offers_given))
        yield ""
        yield self._episode_table()
        yield ""
        if self.price_table["group"].any():
            yield "On a price list, Fee is the highest fee. That may be the list's own, for users of no group."
        events = [event for event in spec.events or () if event.episode <= len(self.episodes)]
        for event in events[:MOST_EVENTS]:
            yield f"From episode {event.episode}. {event_in_words(event.set)}."
        if len(events) > MOST_EVENTS:
            yield f"These are the first {MOST_EVENTS} of {len(events):,} events."
        for name in self._reporters:
            if undefined := self.episodes[name].isna().sum():
                yield undefined_in_words(name, undefined, len(self.episodes))
        yield from self._own_utilities()
        yield from self._why_not_nash()
        yield from self._last_episode()

    def _episode_table(self) -> Table:
        episodes = self.episodes
        count = "{:,}".format
        herds = list(map(has_herded, episodes.itertuples()))
        yes_or_no = {True: "yes", False: "no"}
        columns = {
            "Ep.": episodes["episode"],
            "B_R": episodes["reserved"].map("{:.10g}".format),
            "Fee": episodes["fee"].map("{:.10g}".format),
            "μ0": episodes["mu0"].map(count).mask(herds, "–"),
            "μ1": episodes["mu1"].map(count).mask(herds, "–"),
            "Updates": episodes["updates"].map(count),
            "Slots": episodes["slots"].map(count),
            "Ending": list(map(ending_of, episodes.itertuples())),
            "Nash": episodes["nash"].map(yes_or_no),
            "DO\nforecast": episodes["forecast_utility"].map(amount),
            "DO\nrealized": episodes["operator_utility"].map(amount),
            "Mean SU\nutility": episodes["mean_user_utility"].map(amount),
        }
        if episodes["settled"].all() and not self._traits.moves_at_once:
            del columns["Ending"]
        if not self._has_a_forecast:
            del columns["DO\nforecast"]
        if self._shows_regret:
            columns["Regret"] = episodes["regret"].map(lambda regret: amount(regret, 2))
        reported = [
            episodes[name].map(partial(amount, decimals=measure_for(name).decimals)) for name in self._reporters
        ]
        return Table([*columns, *self._reporters], zip(*columns.values(), *reported, strict=True))

    def _own_utilities(self) -> Report:
        """A caution if the users' own utilities differ from what the market gives, for the last episode where so."""
        rows = zip(self.episodes.itertuples(), self._market_welfare, strict=False)
        for row, without in reversed(list(rows)):
            size = abs(row.operator_utility) + abs(row.welfare)
            if abs(row.welfare - without) > 1e-9 * size:
                figures = f"In episode {row.episode:,} it is {amount(row.welfare)}, and {amount(without)} without them."
                yield f"{OWN_UTILITIES} {figures}"
                return

    def _why_not_nash(self) -> Report:
        """Lines that explain the episodes which did not settle, or did not end in a Nash equilibrium."""
        episodes = self.episodes
        users = self.scenario.spec.users
        unsettled = defaultdict(list)
        for row in episodes[~episodes["settled"]].itertuples():
            unsettled[self._how_it_ended(row)].append(row.episode)
        for words, numbers in islice(unsettled.items(), MOST_EVENTS):
            which = f"Episode {numbers[0]}" if len(numbers) == 1 else f"{len(numbers):,} of {len(episodes):,} episodes"
            yield f"{which} {words}"
        settled = episodes[episodes["settled"]]
        if settled["nash"].all():
            return
        if users.behavior == "fixed":
            yield "Fixed users do not compare schemes, so some could gain by switching: that is why Nash is no."
        else:
            most = amount(settled["max_gain"].max())
            yield f"Where Nash is no, a user could gain up to {most} by switching, but its rule keeps it in place."

    def _how_it_ended(self, row: Any) -> str:
        """The rest of a sentence on an episode that did not settle."""
        if row.cycle_period:
            mu0 = f"μ0 from {row.cycle_mu0_min:,} to {row.cycle_mu0_max:,}"
            return f"ended in a cycle with a period of {row.cycle_period:,} slots, and {mu0}. {NO_PROFIT}"
        rounds = self.scenario.spec.users.max_rounds or limits.DEFAULT_ROUNDS
        slots = "1 / activity" if self.scenario.timeline.at(row.episode).activity else "N"
        limit = f"users.max_rounds ({rounds:,} rounds of {slots} slots)"
        figures = NO_PROFIT if has_herded(row) else "The figures are those of that moment."
        return f"did not settle, and ended at {limit}. {figures}"

    def _last_episode(self) -> Report:
        """Lines on who has registered and what was sold in the last episode, unless its users herd."""
        last = len(self.episodes)
        if has_herded(self.episodes.iloc[-1]):
            return
        types = self.types[self.types["episode"] == last]
        users = self.users[self.users["episode"] == last]
        yield f"At the end of episode {last}:"
        if self._traits.is_papers_market:
            yield f"  Registered: {_registered_by_type(types)}."
            yield f"  Menu: {menu_in_words(types)}; {self.episodes['buyers'].iloc[-1]:,} bought."
        else:  # a user's type no longer says what it gets and pays
            yield f"  Registered: {_deals_in_words(users[users['choice'] == 'registered'])}."
            yield f"  Plans: {_deals_in_words(users[users['choice'] == 'plan'])}."
            yield ""
            yield who_is_served(users, self._last_regime)
        if self.accounts[["support", "customers", "fixed"]].iloc[-1].any():
            yield ""
            yield from _books_in_words(self.accounts.iloc[-1])
        if users["rule"].nunique() > 1:
            yield ""
            yield _rule_table(users)
        if (types["believed"] != types["users"]).any():
            if self._policy_name and self.scenario.spec.information == "incomplete":
                yield (
                    "  That menu was designed for the users that the policy believed in, who are not those present. "
                    "A policy is told of these only if its class sets informed = True."
                )
        else:
            better = self._with_optimal_contract(tuple(types["users"].tolist()))
            if better is not None:
                yield f"  The optimal contract would earn {amount(better)} here: try --set operator.contract=optimal"

    def _with_optimal_contract(self, counts: Counts) -> float | None:
        """What the optimal contract would have earned in the last episode, in its worst equilibrium.

        Returns None if that is not clearly more than the operator did earn, or if the two cannot be compared.
        """
        last = self.episodes.iloc[-1]
        policy = self.scenario.spec.operator.policy
        timeline = self.scenario.timeline
        regime = timeline.at(last.episode)
        pricing = regime.pricing
        if pricing.contract == "optimal" or pricing.market.complete or not self.as_in_the_paper:
            return None
        if policy in ("learn", "simulate"):  # they choose cutoffs of their own
            return None
        if last.episode in self._offers_given:
            return None
        users = self.scenario.spec.users
        if (
            (regime.offer and regime.offer.cutoff) or users.type_error or users.spread
        ):  # the menu is posted, or the types are not these
            return None
        pricing = replace(pricing, contract="optimal")
        # Prices are chosen anew only if the operator chose the old ones. Otherwise a gain from better prices would be
        # credited to the contract.
        has_opening_prices = last.episode == 1 and timeline.opening
        if policy == "optimize" and not (self._policy_name or regime.offer or has_opening_prices):
            prices = best_forecast(pricing, counts, None).prices
        else:
            prices = Prices.of(last.reserved, last.fee)
        worst, _ = equilibria(pricing.game(counts), prices).utility
        earned = float(worst)
        return earned if is_clearly_more(earned, last.operator_utility) else None


def _accounts(record: Record) -> pd.DataFrame:
    episodes = zip(record.rows, record.episodes.profits, strict=True)
    rows = [(row.episode, *parts_of(None if has_herded(row) else profit)) for row, profit in episodes]
    return pd.DataFrame(rows, columns=["episode", *PARTS])


def _prices(log: EpisodeLog) -> pd.DataFrame:
    """Under a menu, the cutoff is the lowest type served."""
    offers = {}
    for episode, (offer, cutoff) in enumerate(zip(log.offers, log.cutoffs, strict=True), 1):
        offers[episode] = offer if offer.has_priced_plans or cutoff is None else offer._replace(cutoff=float(cutoff))
    return price_table(offers, "episode")


def _registered_by_type(types: pd.DataFrame) -> str:
    groups = by_type_group(types, ["registered"])
    parts = [f"{n:,} of type {name}" for name, n in zip(groups["type"], groups["registered"], strict=True) if n]
    return ", ".join(parts) or "nobody"


def _deals_in_words(users: pd.DataFrame) -> str:
    """How many these users are, their types, and what they have paid and got."""
    if users.empty:
        return "nobody"
    terms = f"paying {span(users['paid'])} for {span(users['received_mhz'])} MHz"
    return f"{counted(len(users), 'user')} with θ = {span(users['type'])}, {terms}"


def _books_in_words(accounts: pd.Series) -> Report:
    for label, parts in (("Income", INCOMES), ("Costs", COSTS)):
        amounts = ", ".join(f"{part} {rounded(accounts[part])}" for part in parts if accounts[part])
        yield f"  {label}: {amounts or 'none'}."


def _rule_table(users: pd.DataFrame) -> Table:
    """A row for each rule: its users, their choices, and what they paid and got."""
    rows = []
    for rule, group in users.groupby("rule"):
        registered = (group["choice"] == "registered").sum()
        plans = (group["choice"] == "plan").sum()
        mean_type = amount(group["type"].mean(), 2)
        mean_paid = amount(group["paid"].mean())
        mean_utility = amount(group["utility"].mean())
        rows.append([rule, f"{len(group):,}", mean_type, f"{registered:,}", f"{plans:,}", mean_paid, mean_utility])
    return Table(["Rule", "Users", "Mean θ", "Registered", "Plans", "Mean paid", "Mean utility"], rows, text_columns=1)
