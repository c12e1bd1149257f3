"""The operator's database: the prices and counts that users and the mechanism look up."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from math import inf

from tvws_abm.devices.attributes import DeviceTable
from tvws_abm.market.episode import Episode
from tvws_abm.market.neighbors import Neighborhood
from tvws_abm.market.places import positions
from tvws_abm.market.population import Population
from tvws_abm.simulation.users import SecondaryUser
from tvws_abm.theory.exact import Floats
from tvws_abm.theory.market import NO_BAND, OUT, REGISTERED, RESERVED, SHARED, UNREGISTERED, Scheme
from tvws_abm.theory.payoffs import Situation


class Database:
    """The prices and counts of one episode.

    Counts are kept for each place, so a switch takes time in proportion to the places within the user's reach.
    """

    def __init__(
        self, episode: Episode, population: Population, neighborhood: Neighborhood, first_list: DeviceTable | None
    ) -> None:
        """`first_list` is the run's first table of places, on which the map is centered."""
        self.episode = episode
        self.subgame = episode.subgame
        self.payoffs = episode.payoffs
        market = self.subgame.game.market
        prices = self.subgame.prices
        self.types = [float(theta) for theta in market.types]
        self.reserved_band = float(prices.reserved)  # where the whole band is free; each user's own is in its terms
        self.shared_band = float(market.bandwidth - prices.reserved)
        self.radio_limit = float(market.max_bandwidth or inf)
        self.fee = float(prices.fee)
        self.sees_types = market.complete
        self.is_open = prices.reserved > 0  # nobody can register while B_R = 0
        self.terms_of = [episode.terms[segment] for segment in episode.segments.of_users.tolist()]  # in ID order

        self.registered = list(population.counts(len(self.types), REGISTERED))  # by type
        self.unregistered = list(population.counts(len(self.types), UNREGISTERED))
        self.mu0 = sum(self.registered)
        self.mu1 = sum(self.unregistered)
        self.neighborhood = neighborhood
        self._first_list = first_list
        self.place_of: list[int] = neighborhood.place_of.tolist()  # each user's place, in ID order
        bands = episode.opening_bands(population.schemes)
        self._opening_bands: list[int] = bands.tolist()  # in ID order
        # For each band and place, how many users within its reach are in that band. Those at the place are counted.
        self._near = [neighborhood.count_within_reach(bands == band).tolist() for band in (RESERVED, SHARED, NO_BAND)]
        self.registered_near: list[int] = self._near[RESERVED]
        self.sharing_near: list[int] = self._near[SHARED]
        self.updates = 0
        # Called after each move, with the user and its old scheme and band.
        self.on_move: Callable[[SecondaryUser, Scheme, int], object] | None = None

    def look_up(self, user: SecondaryUser, index: int) -> None:
        """Give a user its place, its terms and its band at slot 0. `index` is its position in ID order."""
        user._place_index = self.place_of[index]
        user._own_terms = self.terms_of[index]
        user._band = self._opening_bands[index]

    def m0(self, user: SecondaryUser) -> int:
        """How many would share the reserved band at this user's place, itself included. In the paper, that is μ0."""
        if user._scheme is REGISTERED:
            return self.registered_near[user._place_index]
        return self.registered_near[user._place_index] + 1

    def m1(self, user: SecondaryUser) -> int:
        """How many would share the unreserved band at this user's place, itself included. In the paper, that is μ1."""
        if user._band == SHARED:
            return self.sharing_near[user._place_index]
        return self.sharing_near[user._place_index] + 1

    def situation(self, user: SecondaryUser) -> Situation:
        return user._own_terms.payoffs, user.type_index, user._band, self.m0(user), self.m1(user)

    def position(self, user: SecondaryUser) -> tuple[float, float] | None:
        if self.positions is None:
            return None
        x, y = self.positions[self.episode.arrived.ids.searchsorted(user.user_id)].tolist()
        return x, y

    @cached_property
    def positions(self) -> Floats | None:
        """Each user's x and y in km, in ID order, or None if users have no coordinates."""
        return positions(self.episode.arrived.places, self._first_list)

    def move(self, user: SecondaryUser, scheme: Scheme, band: int) -> None:
        """Give a user another scheme or band, and update the counts. That is one update."""
        old_scheme = user._scheme
        old_band = user._band
        user._scheme = scheme
        user._band = band
        joins = (scheme is REGISTERED) - (old_scheme is REGISTERED)  # 1, 0 or −1
        self.registered[user.type_index] += joins
        self.mu0 += joins
        leaves = (scheme is UNREGISTERED) - (old_scheme is UNREGISTERED)
        self.unregistered[user.type_index] += leaves
        self.mu1 += leaves
        in_old_band = self._near[old_band]
        in_new_band = self._near[band]
        for place in self.neighborhood.around(user._place_index):
            in_old_band[place] -= 1
            in_new_band[place] += 1
        self.updates += 1
        if self.on_move:
            self.on_move(user, old_scheme, old_band)

    def moves_of(self, act: Callable[[], None]) -> dict[SecondaryUser, tuple[Scheme, int]]:
        """Call `act`, and take back the moves that it makes. Returns the scheme and the band that each led to.

        So a user who acts sees what it does itself, and no other user of the same slot does.
        """
        before: dict[SecondaryUser, tuple[Scheme, int]] = {}
        on_move = self.on_move
        updates = self.updates
        self.on_move = lambda user, scheme, band: before.setdefault(user, (scheme, band))
        act()
        self.on_move = None
        after = {user: (user._scheme, user._band) for user in before}
        for user, (scheme, band) in before.items():
            self.move(user, scheme, band)
        self.on_move = on_move
        self.updates = updates
        return {user: state for user, state in after.items() if state != before[user]}

    @contextmanager
    def supposing_paid(self, users: Sequence[SecondaryUser]) -> Iterator[None]:
        """Within the `with` block, count these fixed users as registered, though they are OUT and have not paid.

        Their schemes, μ0 and m0 change. The counts by type do not.
        """
        self._suppose(users, REGISTERED, len(users))
        try:
            yield
        finally:
            self._suppose(users, OUT, -len(users))

    def _suppose(self, users: Sequence[SecondaryUser], scheme: Scheme, change: int) -> None:
        for user in users:
            user._scheme = scheme
        self.mu0 += change
        self.registered_near[0] += change  # fixed users are all at one place
