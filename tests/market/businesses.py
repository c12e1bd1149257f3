"""Small random markets with flat prices, outside options and books, and their references."""

from fractions import Fraction as F

import pandas as pd
from hypothesis import strategies as st

import tvws_abm as tv
from tests.business import Business, Site

REGIONS = ("a", "b")
amounts = st.sampled_from([0, 0, 1, 2, 3, 6, 12])
plans = st.fixed_dictionaries({"plan_price": st.integers(0, 18)}) | st.fixed_dictionaries({"cutoff": st.integers(1, 5)})
by_region = st.fixed_dictionaries(
    {"amount": amounts, "by": st.just("region"), "groups": st.dictionaries(st.just("a"), amounts)}
)
sites = st.tuples(st.integers(1, 6), st.integers(0, 4), st.sampled_from([0, 6, 12, 12, 12]), st.sampled_from(REGIONS))


@st.composite
def markets(draw):
    """Small ones in whole numbers, which are rich in exact ties. The sites stand on a line."""
    rows = [(draw(st.integers(1, 6)), 0, 12, "a"), *draw(st.lists(sites, min_size=1, max_size=6))]
    own = draw(st.just({}) | plans) | {"fee": draw(st.integers(0, 20))}
    prices = {"reserved": draw(st.sampled_from([0, 3, 6, 12])), "fee": draw(st.integers(0, 20))} | draw(plans)
    is_flat = "plan_price" in prices and "cutoff" not in own
    return {
        "assume": "paper",
        "episodes": 1,
        "seed": draw(st.integers(0, 1000)),
        "market": {
            "sharing": "buyers",
            "bandwidth": 12,
            "channel_width": 3,
            "range": draw(st.sampled_from([1, 2, 9])),
            "reservation_cost": 1,
            "reservation_exponent": 1,
            "periods": 1,
            "query_cost": draw(amounts) if is_flat else 0,
            "fixed_cost": draw(amounts),
            "customer_cost": draw(amounts),
            "support": draw(amounts | by_region),
        },
        "users": {
            "file": pd.DataFrame(rows, columns=["type", "x", "free_mhz", "region"]).assign(y=0),
            "columns": {"free_mhz": "free_mhz"},
            "doubtful_rows": "keep",
            "attributes": ["region"],
            "max_bandwidth": draw(st.sampled_from([2, 4, 12])),
            "served_mhz": draw(st.sampled_from([0, 2, 3])),
            "min_gain": draw(st.sampled_from([0, 0, 2])),
            "outside": draw(amounts | by_region),
            "order": draw(st.sampled_from(["cyclic", "random", "shuffled"])),
            "max_rounds": draw(st.sampled_from([1, 20, 20])),
        },
        "operator": {
            "policy": "optimize",
            "prices": prices | draw(st.sampled_from([{}, {"by": "region", "groups": {"a": own}}])),
        },
    }


def reference_for(keys, model):
    market, users, offer = keys["market"], keys["users"], keys["operator"]["prices"]
    xs = [model.mechanism.position(user)[0] for user in model.users]

    def amount(given, region):
        return F(given["groups"].get(region, given["amount"]) if isinstance(given, dict) else given)

    def site(user):
        region = user.attributes["region"]
        own = offer.get("groups", {}).get(region, {})
        plan = own if own.keys() - {"fee"} else offer
        near = [
            other
            for other, x in enumerate(xs)
            if other != user.user_id and abs(x - xs[user.user_id]) <= market["range"]
        ]
        free = F(user._own_terms.reserved_band + user._own_terms.shared_band)
        prices = own.get("fee", offer["fee"]), plan.get("cutoff"), plan.get("plan_price")
        return Site(
            F(user.theta), free, *prices, amount(users["outside"], region), amount(market["support"], region), near
        )

    costs = market["query_cost"], market["customer_cost"], market["fixed_cost"]
    listed = list(map(site, model.users))
    return Business(
        listed, F(offer["reserved"]), F(users["max_bandwidth"]), users["served_mhz"], *costs, users["min_gain"]
    )


def profile_of(model):
    return [model.mechanism.choice(user) for user in model.users]


class Same(tv.Mechanism):
    """The paper's rules, asked one question at a time."""
