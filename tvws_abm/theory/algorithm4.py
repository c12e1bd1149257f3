"""The paper's Algorithm 4: a vote among equilibria in which at most one type is split."""

from collections import Counter
from collections.abc import Sequence

from tvws_abm.theory.game import Game
from tvws_abm.theory.market import Prices
from tvws_abm.theory.solver import thresholds

MAX_TYPES = 16  # the work doubles with each type
MAX_PROFILES = 10**8


def printed_multiset(game: Game, prices: Prices) -> Counter[int]:
    """R_ALL, loop for loop as printed. Its 2^T patterns for T − 1 types count each profile twice."""
    join, stay = thresholds(game, prices)
    types = [(n, int(join[type_index]), int(stay[type_index])) for type_index, n in enumerate(game.counts) if n]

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


def votes(counts: Sequence[int], roles: Sequence[int], mu0: int) -> int:
    """How often R_ALL holds this μ0, counted from the types' roles without visiting profiles."""
    a, b, c, d = roles
    free = [n for n in (*counts[a:b], *counts[c:d]) if n]
    places = mu0 - sum(counts[b:c])
    decided = sum(n > 0 for n in counts) - len(free)
    total = decided * _subset_sums(free, places)[places]
    for split, size in enumerate(free):
        sums = _subset_sums(free[:split] + free[split + 1 :], places)
        total += sum(ways for taken, ways in sums.items() if places - taken <= size)
    return 2 * total


def _subset_sums(sizes: list[int], most: int) -> Counter[int]:
    sums = Counter([0])
    for size in sizes:
        sums.update({taken + size: ways for taken, ways in sums.items() if taken + size <= most})
    return sums
