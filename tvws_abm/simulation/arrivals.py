"""Making the model's agents match an episode's population."""

from collections import defaultdict
from collections.abc import Iterator
from itertools import chain, islice, repeat
from typing import TYPE_CHECKING

import numpy as np

from tvws_abm.scenario.loading import Scenario
from tvws_abm.simulation.population import Population
from tvws_abm.simulation.rules import Mix, deal
from tvws_abm.simulation.users import SecondaryUser
from tvws_abm.theory.exact import exact
from tvws_abm.theory.market import Scheme

if TYPE_CHECKING:
    from tvws_abm.simulation.model import SpectrumMarket


def admit(model: "SpectrumMarket", mix: Mix, population: Population) -> list[SecondaryUser]:
    """Leavers go, newcomers are created, and the rest stay themselves. Returns the users in ID order."""
    present, users, schemes = {user.user_id: user for user in model.users}, [], list(Scheme)
    entries = zip(population.ids.tolist(), population.type_indexes.tolist(), population.schemes.tolist(), strict=True)
    staying = int(np.searchsorted(population.ids, max(present, default=-1), "right"))  # newcomers have higher IDs
    for user_id, type_index, scheme in islice(entries, staying):
        user = present.pop(user_id)
        user.type_index, user._scheme = type_index, schemes[scheme]  # an event may renumber the types
        users.append(user)
    for leaver in present.values():
        leaver.remove()
    classes, dealt = (
        [rule.user_class for rule in mix],
        deal(mix, population.size - staying, model.episode, model.source.seed),
    )
    names = _names_by_type_index(model.source, model.episode)
    for (user_id, type_index, scheme), rule in zip(entries, dealt, strict=True):
        name = next(names[type_index], "") if type_index in names else ""
        users.append(classes[rule](model, user_id, type_index, schemes[scheme], name))
    return users


def _names_by_type_index(scenario: Scenario, episode: int) -> dict[int, Iterator[str]]:
    """Only the first users have names."""
    if episode > 1 or not scenario.spec.users.names:
        return {}
    names = defaultdict(list)
    for name, theta, count in scenario.spec.users.names:
        names[theta].append(repeat(name, count))
    index = {theta: at for at, theta in enumerate(scenario.timeline.at(1).pricing.market.types)}
    return {index[exact(theta)]: chain.from_iterable(runs) for theta, runs in names.items() if exact(theta) in index}
