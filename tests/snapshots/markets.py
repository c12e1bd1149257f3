"""The tables of a spread of scenarios and seeds, through the public API alone."""

import pandas as pd

import tvws_abm as tv

SMALL = {"users.total": 30}
TURNOVER = {"episodes": 5, "turnover.leave": 0.25}
NEW_TYPES = [{"episode": 3, "set": {"users.types": [0.5, 4, 12], "users.counts": [9, 0, 5], "market.bandwidth": 48}}]
TIES = {"users.types": [0.1, 0.2, 0.3], "users.counts": [3, 4, 3], "operator.opening": {"reserved": 6, "fee": 0.3}}
MARKETS = {
    **{name: (name, {}) for name in ("distr1", "distr2", "distr3", "distr4", "distr5", "complete", "fixed")},
    **{name: (name, {}) for name in ("crowded", "convergence", "devices", "europe")},
    "learning": ("learning", SMALL | {"episodes": 12}),
    "changing": ("changing", {"episodes": 18}),
    "random order": ("crowded", SMALL | {"users.order": "random"}),
    "random shares": ("convergence", SMALL | {"users.shares": "random", "operator.opening.fee": 20}),
    "query cost": ("crowded", SMALL | {"market.query_cost": 0.08, "operator.contract": "optimal"}),
    "guaranteed": ("distr1", SMALL | {"operator.forecast": "guaranteed", "operator.fee.max": 20}),
    "high ties": ("distr1", {"users.total": 10, "operator.ties": "high", "market.reservation_cost": 1}),
    "algorithm 4": ("distr2", {"users.total": 12, "operator.ties": "algorithm4", "market.reservation_cost": 1}),
    "exact ties": ("crowded", TIES),
    "closed": ("crowded", SMALL | {"operator.opening.reserved": 0}),
    "all reserved": ("crowded", SMALL | {"operator.opening.reserved": 60, "operator.fee.min": 25}),
    "turnover": ("crowded", SMALL | TURNOVER | {"operator.policy": "fixed", "events": NEW_TYPES}),
    "complete turnover": ("complete", SMALL | TURNOVER | {"market.query_cost": 0.05}),
    "fixed turnover": ("fixed", SMALL | TURNOVER | {"information": "incomplete", "users.register_share": 0.5}),
    "fixed learner": ("learning", SMALL | TURNOVER | {"users.behavior": "fixed"}),
    "emptied": ("distr4", SMALL | {"turnover": {"leave": 1, "arrive": 0.7}, "episodes": 5}),
}
BY_HAND = [{"episode": 2, "set": {"operator.prices": {"reserved": 12, "fee": 7}}}]
MARKETS |= {
    "radio": ("radio", SMALL | {"operator.ties": "high"}),
    "noisy": ("noisy", SMALL | {"users.max_rounds": 3}),
    "mixed": ("mixed", SMALL | TURNOVER | {"users.max_rounds": 3, "operator.policy": "fixed"}),
    "reluctant": ("crowded", SMALL | {"users.min_gain": 2, "events": BY_HAND}),
}
SLUMP = [{"episode": 3, "set": {"users.demand": 0.7, "operator.prices": {"reserved": 12, "fee": 9, "cutoff": 3.3}}}]
MARKETS |= {
    "uncertain": ("uncertain", SMALL),
    "doubt and turnover": ("uncertain", SMALL | TURNOVER | {"events": SLUMP}),
    "posted": ("radio", SMALL | {"operator.prices": {"reserved": 6, "fee": 0, "cutoff": 8.902}}),
    "fixed in doubt": ("fixed", SMALL | {"users.type_error": 0.4}),
}
BUYERS = {"market.sharing": "buyers", "operator.policy": "optimize"}
SPREAD = {"users.area": 100, "market.range": 30, "operator.policy": "optimize"}
NARROWER = [{"episode": 3, "set": {"market.range": 10, "market.sharing": "buyers", "market.bandwidth": 48}}]
MARKETS |= {
    "buyers": ("crowded", SMALL | BUYERS | {"market.query_cost": 0.05}),
    "spread": ("uncertain", SMALL | SPREAD | {"users.order": "random"}),
    "spread and turnover": ("crowded", SMALL | SPREAD | TURNOVER | {"events": NARROWER}),
    "range that reaches all": ("crowded", SMALL | SPREAD | {"market.range": 200}),
    "simulate": ("distr4", SMALL | {"operator.policy": "simulate", "episodes": 2}),
    "simulate for fixed users": ("fixed", SMALL | {"operator.policy": "simulate", "episodes": 2}),
}
SEEDS = (0, 98_765_432_109)


class Climb(tv.Policy):
    def offer(self, view):
        return tv.Offer(24, 10 * view.episode, cutoff=view.types[view.episode])


def tables(market):
    name, changes = MARKETS[market]
    scenario = tv.load_scenario(name).replace(changes)
    policy = Climb() if market in ("crowded", "random order") else None
    runs = [tv.run(scenario.replace({"seed": seed})) for seed in SEEDS] + [tv.run(scenario, policy=policy)] * bool(
        policy
    )
    found = {key: pd.concat(getattr(run, key) for run in runs) for key in ("episodes", "slots", "users", "types")}
    batch = tv.batch(scenario, 4, sweep={"market.reservation_cost": [0.5, 3]}, workers=1)
    found |= {"runs": batch.runs, "summary": batch.summary, "mu0": batch.mu0}
    solution = tv.solve(scenario.replace({"market.range": None, "market.sharing": None}))
    fields = {key: value for key, value in solution.to_dict().items() if not isinstance(value, list)}
    found |= {"solution": pd.DataFrame([fields]), "roles": solution.types, "schemes": solution.schemes}
    return found
