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
    for type_index, theta in enumerate(game.market.types):
        joining = prices.registered_utility(theta, mu0 + 1) if prices.reserved else ZERO
        if registered[type_index] and menu_with_one_more.choice(type_index)[1] > prices.registered_utility(theta, mu0):
            return False
        if unregistered[type_index] and joining > menu.choice(type_index)[1]:
            return False
        declined = game.counts[type_index] - registered[type_index] - unregistered[type_index]
        if declined and max(joining, menu_with_one_more.choice(type_index)[1]) > 0:
            return False
    return True
