"""Which listed device each new user is, or takes after. That gives it its name, its attributes and its place."""

from collections import defaultdict
from collections.abc import Iterator
from itertools import chain, repeat
from typing import NamedTuple

import numpy as np

from tvws_abm.scenario.attributes import NO_ATTRIBUTES, Table
from tvws_abm.scenario.loading import Scenario
from tvws_abm.scenario.own_values import Named
from tvws_abm.scenario.timeline import Regime
from tvws_abm.simulation.draws import Stream, generator
from tvws_abm.theory.exact import Ints

NamesByType = dict[float, list[tuple[str, int]]]  # each name with the number of its devices


class Dealt(NamedTuple):
    """The devices that newcomers are dealt."""

    numbers: Ints  # of each one's device among those of its type. One beyond them all is no listed device itself
    rows: Ints  # of the device that it is or takes after, in the table below its heading


def deal_devices(table: Table, regime: Regime, episode: int, seed: int, type_indexes: Ints) -> Dealt:
    """Deal the rows of a table of attributes or places to newcomers of these types.

    The first users get one device each, as far as the list goes, and all others draw one. The order is random, or the
    top of a list that is sorted by region would always act first, or alone be in a sample.
    """
    rows_by_type = defaultdict(list)
    for row, (theta, *_) in enumerate(table[1:]):
        rows_by_type[theta].append(row)
    newcomers_by_type = defaultdict(list)
    for newcomer, type_index in enumerate(type_indexes.tolist()):
        newcomers_by_type[type_index].append(newcomer)

    rng = generator(Stream.ATTRIBUTES, episode, seed)
    dealt = Dealt(np.zeros_like(type_indexes), np.zeros_like(type_indexes))
    for type_index, newcomers in sorted(newcomers_by_type.items()):
        rows = rows_by_type[float(regime.listed[type_index])]
        counts = [table[row + 1][1] for row in rows]
        users = len(newcomers)
        devices = sum(counts)
        if users == devices == 1:  # there is nothing to draw, and a long list has many such types
            dealt.rows[newcomers[0]] = rows[0]
            continue
        numbers = rng.choice(max(users, devices), users, replace=False)
        is_listed = numbers < (devices if episode == 1 else 0)
        taken_after = np.where(is_listed, numbers, rng.integers(devices, size=users))
        dealt.numbers[newcomers] = numbers
        dealt.rows[newcomers] = np.array(rows)[np.searchsorted(np.cumsum(counts), taken_after, "right")]
    return dealt


def listed_as(scenario: Scenario, regime: Regime, episode: int, type_indexes: Ints) -> Iterator[tuple[str, Named]]:
    """The name and the attributes of newcomers of these types. Only the first users have names."""
    names: NamesByType = defaultdict(list)
    if episode == 1:
        for name, theta, devices in scenario.spec.users.names or ():
            names[theta].append((name, devices))
    table = regime.attributes or regime.places
    if not (table and len(type_indexes)):
        return zip(_names_in_turn(names, regime, type_indexes), repeat(NO_ATTRIBUTES))
    dealt = deal_devices(table, regime, episode, scenario.seed, type_indexes)
    return zip(_dealt_names(names, regime, type_indexes, dealt), _attributes(regime, dealt), strict=False)


def _names_in_turn(names: NamesByType, regime: Regime, type_indexes: Ints) -> Iterator[str]:
    """Where nothing but names is listed, the users of a type take them in the list's order."""
    if not names:
        return repeat("", len(type_indexes))
    waiting = [chain.from_iterable(repeat(*name) for name in names[float(theta)]) for theta in regime.listed]
    return (next(waiting[type_index], "") for type_index in type_indexes.tolist())


def _dealt_names(names: NamesByType, regime: Regime, type_indexes: Ints, dealt: Dealt) -> Iterator[str]:
    each_device = [[name for name, devices in names[float(theta)] for _ in range(devices)] for theta in regime.listed]
    for type_index, number in zip(type_indexes.tolist(), dealt.numbers.tolist(), strict=True):
        yield each_device[type_index][number] if number < len(each_device[type_index]) else ""


def _attributes(regime: Regime, dealt: Dealt) -> Iterator[Named]:
    table = regime.attributes
    if not table:
        return repeat(NO_ATTRIBUTES)
    headings = table[0][2:]
    rows = dealt.rows.tolist()
    by_row = {row: Named("users.attributes", dict(zip(headings, table[row + 1][2:], strict=True))) for row in set(rows)}
    return (by_row[row] for row in rows)
