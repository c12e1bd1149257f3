"""The equilibrium check. It tries every deviation on the utilities themselves and uses no solver code."""

from tvws_abm.theory.game import Game
from tvws_abm.theory.market import ZERO, Counts, Prices


def is_nash(game: Game, prices: Prices, registered: Counts) -> bool:
    """Whether no user would gain by changing scheme alone. Users of one type and scheme are alike.

    Fixed users are held to the same test, though they never act on it.
    """
    unregistered = game.unregistered(registered)
    mu0, mu1 = sum(registered), sum(unregistered)
    menu, menu_with_one_more = (game.rule.menu(prices.reserved, users) for users in (mu1, mu1 + 1))
    for kind, theta in enumerate(game.market.types):
        joining = prices.registered_utility(theta, mu0 + 1) if prices.reserved else ZERO
        if registered[kind] and menu_with_one_more.choice(kind)[1] > prices.registered_utility(theta, mu0):
            return False
        if unregistered[kind] and joining > menu.choice(kind)[1]:
            return False
        declined = game.counts[kind] - registered[kind] - unregistered[kind]
        if declined and max(joining, menu_with_one_more.choice(kind)[1]) > 0:
            return False
    return True
