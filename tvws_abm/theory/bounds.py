"""How many updates an episode of best responses can take, in any order of play."""


def quadratic_bound(users: int) -> int:
    """The paper's N(N+1)."""
    return users * (users + 1)


def linear_bound(users: int, types: int) -> int:
    """(2T − 1)·N. docs/beyond.md has the proof."""
    return (2 * types - 1) * users
