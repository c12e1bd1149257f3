"""The tables of whole studies, through the public API alone."""

import pandas as pd

import tvws_abm as tv


class Picky(tv.SecondaryUser):
    def __init__(self, *args):
        super().__init__(*args)
        self.min_gain = self.rng.uniform(0, 2)


class Loyal(tv.SecondaryUser):
    def utility(self, scheme):
        return super().utility(scheme) + (3 if scheme is tv.Scheme.REGISTERED else 0)


class Sluggish(tv.SecondaryUser):
    def step(self):
        if self.random.random() < 0.5:
            super().step()


class Dice(tv.Policy):
    def offer(self, view):
        return tv.Offer(6 * view.rng.integers(1, 6), view.rng.integers(5, 50))


OWN = {"user": {Picky: 2, Loyal: 1, Sluggish: 1, "farsighted": 1}, "policy": Dice()}
RULES = {"users.rule": ["best_response", "farsighted", "logit", {"logit": 1, "farsighted": 2}]}
POLICIES = {"operator.policy": ["optimize", "fixed", "learn"]}
DESIGN = {"market.reservation_cost": [1, 2.5, 1], "users.total": [20, 35, 20]}
VARY = {"market.reservation_cost": (0, 5), "users.total": (10, 40), "users.order": ["cyclic", "random"]}


def small(name, **changes):
    return tv.load_scenario(name).replace({"users.total": 30} | changes)


def moving(name):
    return small(name, episodes=4, turnover={"leave": 0.25})


STUDIES = {
    "rules": lambda: tv.batch(
        small("crowded", **{"users.max_rounds": 4}), 3, sweep=RULES | {"users.min_gain": [0, 1.5]}
    ),
    "radio-limit": lambda: tv.batch(
        "radio", 2, sweep={"users.max_bandwidth": [None, 12, 6, 1], "operator.ties": ["low", "high"]}
    ),
    "own-run": lambda: tv.run(moving("crowded"), seed=7, **OWN),
    "own-batch": lambda: tv.batch(moving("crowded"), 4, **OWN),
    "paired": lambda: tv.batch(moving("learning"), 5, sweep=POLICIES, paired=True),
    "design": lambda: tv.batch("distr4", 3, design=pd.DataFrame(DESIGN), sweep={"users.order": ["cyclic", "random"]}),
    "sensitivity": lambda: tv.sensitivity("radio", VARY, samples=16),
}


class Favored(tv.SecondaryUser):
    def utility(self, scheme):
        is_paid = scheme is tv.Scheme.REGISTERED and self.attributes["region"] == "rural"
        return super().utility(scheme) + (self.model.params["bonus"] if is_paid else 0)


def rural(model):
    return sum(user.scheme is tv.Scheme.REGISTERED for user in model.users if user.attributes["region"] == "rural") / 3


REGIONS = {"user": Favored, "reporters": {"rural": rural}}
SYNTHETIC_SITES = {
    "name": ["mill", "", "school", "farm", "clinic"],
    "type": [2, 5, 5, 9, 9],
    "count": [6, 4, 3, 2, 1],
    "region": ["town", "rural", "town", "rural", "town"],
    "mast": [10, 12.5, 30, 8, 21],
}


def regions():
    users = {"file": pd.DataFrame(SYNTHETIC_SITES), "attributes": ["region", "mast"], "max_bandwidth": 6}
    prices = {"reserved": 18, "fee": 14, "cutoff": 4.5}
    return tv.Scenario(
        {"users": users, "turnover.leave": 0.3, "operator.prices": prices, "params": {"bonus": 2.5}, "seed": 5}
    )


def by_episode():
    model = tv.SpectrumMarket(moving("uncertain"), seed=3)
    for offer in (tv.Offer(24, 20), None, tv.Offer(12, 9, cutoff=4.2), tv.Offer(30, 5, shares=[1] * 10)):
        model.run_episode(offer)
    return model.result()


STUDIES |= {
    "attributes": lambda: tv.run(regions(), **REGIONS),
    "params": lambda: tv.batch(regions(), 3, sweep={"params.bonus": [0, 4]}, paired=True, **REGIONS),
    "run-episode": by_episode,
    "doubt-sensitivity": lambda: tv.sensitivity(small("uncertain"), {"users.demand": (0.9, 1.1)}, samples=8),
}


class Tiered(tv.Mechanism):
    def value(self, user, mhz):
        return user.theta * min(mhz, 8)

    def price(self, user, scheme):
        return super().price(user, scheme) / (2 if user.attributes["region"] == "rural" else 1)


PLACED_SITES = SYNTHETIC_SITES | {
    "latitude": [44.5, 44.55, 44.6, 44.9, 44.52],
    "longitude": [-69, -69.1, -69.05, -69.6, -69.02],
    "county": ["West", "West", "East", "East", "West"],
}


def placed(**changes):
    users = {"file": pd.DataFrame(PLACED_SITES), "attributes": ["region"], "columns": {"zone": "county"}}
    prices = {"reserved": 18, "fee": 14, "cutoff": 4.5}
    keys = {"users": users, "market.range": 9, "turnover.leave": 0.3, "operator.prices": prices, "seed": 5}
    return tv.Scenario(keys | {"assume": "paper", "operator.policy": "optimize"}).replace(changes)


SHARING = {"market.sharing": ["unregistered", "buyers"]}
STUDIES |= {
    "places": lambda: tv.run(placed(**{"users.columns.zone": None})),
    "zones": lambda: tv.run(placed(**{"market.range": None})),
    "places-and-zones": lambda: tv.batch(placed(), 3, sweep=SHARING | {"market.range": [3, 9]}, paired=True),
    "mechanism-run": lambda: tv.run(placed(), mechanism=Tiered()),
    # Tiered changes who buys, so its runs under `buyers` fail.
    "mechanism-batch": lambda: tv.batch(placed(), 3, sweep={"market.sharing": ["unregistered"]}, mechanism=Tiered()),
    "simulate-with-places": lambda: tv.run(placed(operator={"prices": None, "policy": "simulate"})),
    "province": lambda: tv.run("province", seed=4),
    "range-sensitivity": lambda: tv.sensitivity(placed(), {"market.range": (2, 12)}, samples=8),
}
TABLES = ("episodes", "slots", "users", "types", "runs", "summary", "mu0", "differences", "indices")


def tables(study):
    result = STUDIES[study]()
    found = {name: getattr(result, name, None) for name in TABLES}
    return {name: table for name, table in found.items() if table is not None}
