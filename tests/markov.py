"""Play in random order, or at once, as a Markov chain on the registered users of each type, from the reference."""

from itertools import product
from math import comb, exp, prod

import numpy as np


def chain(reference, chance):
    """The profiles, their chances after coin flips, and one slot's transitions. `chance(gain)` is that of a switch."""
    profiles = list(reference.profiles())
    index = {profile: at for at, profile in enumerate(profiles)}
    start = np.array([prod(map(comb, reference.counts, profile)) for profile in profiles]) / 2**reference.size
    moves = np.zeros((len(profiles), len(profiles)))
    for profile, at in index.items():
        for i, (registered, users) in enumerate(zip(profile, reference.counts, strict=True)):
            for change, movers in ((-1, registered), (1, users - registered)):
                if movers:
                    after = (*profile[:i], registered + change, *profile[i + 1 :])
                    gain = reference.gain(i, change < 0, sum(profile))
                    moves[at, index[after]] = movers / reference.size * chance(gain)
    return profiles, start, moves + np.diag(1 - moves.sum(axis=1))


def mean_updates_and_slots(reference, min_gain=0):
    _, start, moves = chain(reference, lambda gain: gain > min_gain)
    leaving = 1 - np.diag(moves)
    live = leaving > 1e-12
    visits = start[live] @ np.linalg.inv(np.eye(live.sum()) - moves[np.ix_(live, live)])
    return visits @ leaving[live], visits.sum()


def at_once(reference, activity):
    """The exact mean updates and slots of users who move at once, from coin flips."""
    profiles = list(reference.profiles())
    index = {profile: at for at, profile in enumerate(profiles)}
    start = np.array([prod(map(comb, reference.counts, profile)) for profile in profiles]) / 2**reference.size
    moves = np.zeros((len(profiles), len(profiles)))
    wanting = np.zeros(len(profiles))
    for profile, at in index.items():
        groups = [
            (i, change, users)
            for i, registered in enumerate(profile)
            for change, users in ((-1, registered), (1, reference.counts[i] - registered))
            if users and reference.gain(i, change < 0, sum(profile)) > 0
        ]
        wanting[at] = sum(users for _, _, users in groups)
        for acting in product(*(range(users + 1) for _, _, users in groups)):
            after, chance = list(profile), 1
            for (i, change, users), movers in zip(groups, acting, strict=True):
                after[i] += change * movers
                chance *= comb(users, movers) * activity**movers * (1 - activity) ** (users - movers)
            moves[at, index[tuple(after)]] += chance
    live = wanting > 0
    visits = start[live] @ np.linalg.inv(np.eye(live.sum()) - moves[np.ix_(live, live)])
    return activity * visits @ wanting[live], visits.sum()


def logit_mu0(reference, noise, rounds, min_gain=0):
    """The chance of each μ0 at the end."""
    profiles, start, moves = chain(reference, lambda gain: 1 / (1 + exp(-(gain - min_gain) / noise)))
    ending = start @ np.linalg.matrix_power(moves, rounds * reference.size)
    return np.bincount(list(map(sum, profiles)), ending)
