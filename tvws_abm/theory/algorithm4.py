"""The paper's Algorithm 4: a vote among equilibria in which at most one type is split.

A *profile* gives the number of registered users of each type. A type is *split* if only some of its users register.
"""

from collections import Counter
from collections.abc import Iterable, Sequence

import numpy as np

from tvws_abm.theory.game import Game
from tvws_abm.theory.market import Prices
from tvws_abm.theory.solver import Roles, thresholds

MAX_TYPES = 16  # the work doubles with each type
MAX_PROFILES = 10**8  # `printed_multiset` tries 2^T·(N + T) profiles


def printed_multiset(game: Game, prices: Prices) -> Counter[int]:
    """The paper's multiset R_ALL: how often each μ0 is found, by the loops exactly as the paper prints them.

    Those loops try 2^T patterns for the T − 1 types that are not split, and so count each profile twice.
    """
    join, stay = thresholds(game, prices)
    types = [(n, join[type_index], stay[type_index]) for type_index, n in enumerate(game.counts) if n]

    def is_equilibrium(profile: list[int], mu0: int) -> bool:
        for registered, (n, joins_below, stays_until) in zip(profile, types, strict=True):
            if (registered and mu0 > stays_until) or (registered < n and mu0 < joins_below):
                return False
        return True

    found: Counter[int] = Counter()
    for split, (size, _, _) in enumerate(types):
        others = [n for i, (n, _, _) in enumerate(types) if i != split]
        for counter in range(1, 2 ** len(types) + 1):
            profile = [n if counter >> bit & 1 else 0 for bit, n in enumerate(others)]
            rest = sum(profile)
            profile.insert(split, 0)
            for j in range(size + 1):
                profile[split] = j
                if is_equilibrium(profile, rest + j):
                    found[rest + j] += 1
    return found


def votes(counts: Sequence[int], roles: Roles, sizes: range) -> dict[int, int]:
    """How often R_ALL holds a μ0 in `sizes`, counted from the types' roles without visiting profiles.

    A type is free if its users are content whether they register or not. The count can rise only at a μ0 that is
    reached with no free type split, so only those values of μ0 and the first of `sizes` are returned.
    """
    a, b, c, d = roles
    free = [n for n in (*counts[a:b], *counts[c:d]) if n]
    must = sum(counts[b:c])
    most_seats = sizes[-1] - must  # a seat is a registration that is left to the free users
    unsplit = _subset_sums(free, most_seats)
    seats = np.array(sorted({sizes[0] - must, *(taken for taken in unsplit if taken + must in sizes)}))
    # The paper's outer loop lets each type be split in turn. For a type that is not free, it finds only profiles in
    # which no type is split.
    other_types = sum(n > 0 for n in counts) - len(free)
    total = other_types * np.array([unsplit[taken] for taken in seats.tolist()])
    # For a free type, it finds the profiles in which the other free types leave between 0 and `size` seats.
    for split, size in enumerate(free):
        others = free[:split] + free[split + 1 :]
        taken, ways = np.array(sorted(_subset_sums(others, most_seats).items())).T
        below = np.append(0, np.cumsum(ways))
        total += below[np.searchsorted(taken, seats, "right")] - below[np.searchsorted(taken, seats - size)]
    return dict(zip((seats + must).tolist(), (2 * total).tolist(), strict=True))


def most_voted(counts: Sequence[int], stretches: Iterable[tuple[range, Roles]]) -> int:
    """Algorithm 4's estimate of μ0: the value with the most votes. Ties go to the lowest."""
    found = {mu0: n for sizes, roles in stretches for mu0, n in votes(counts, roles, sizes).items()}
    return max(found, key=found.__getitem__)


def _subset_sums(sizes: list[int], most: int) -> Counter[int]:
    """For each sum up to `most`, how many subsets of the sizes have it."""
    sums = Counter([0])
    for size in sizes:
        sums.update({taken + size: ways for taken, ways in sums.items() if taken + size <= most})
    return sums
