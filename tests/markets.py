"""Markets for tests: the paper's, and small random ones that are rich in exact ties."""

from dataclasses import replace
from fractions import Fraction as F

from hypothesis import strategies as st

from tests.reference import Reference
from tvws_abm.theory.game import design_game
from tvws_abm.theory.market import Market, Prices
from tvws_abm.theory.search import Grid, PricingProblem

# The paper's defaults and its operator, whatever the market is.
AS_IN_THE_PAPER = {"assume": "paper", "operator.policy": "optimize"}
DISTRIBUTIONS = {
    1: (10,) * 10,
    2: (1, 3, 5, 7, 9, 11, 13, 15, 17, 19),
    3: (19, 17, 15, 13, 11, 9, 7, 5, 3, 1),
    4: (2, 6, 10, 14, 18, 18, 14, 10, 6, 2),
    5: (18, 14, 10, 6, 2, 2, 6, 10, 14, 18),
}


def paper_pricing(
    types=range(1, 11), cost="3", query="0", complete=False, gamma=None, fee_max=600, limit=None, **rules
):
    shares = None if gamma is None else (F(gamma),) * len(types)
    market = Market(tuple(map(F, types)), F(60), 100, F(cost), F("1.2"), F(query), complete, shares, limit and F(limit))
    rules = {"contract": "paper", "forecast": "paper", "ties": "low"} | rules
    return PricingProblem(market, Grid(F(6), 10, F(0), F(fee_max), F(1)), **rules)


@st.composite
def references(draw, complete=None):
    # The last unit is too fine for 64-bit arithmetic.
    unit = draw(st.sampled_from([F(1), F(1), F("0.1"), F("0.100000000000003")]))
    types = sorted(draw(st.sets(st.integers(1, 9), min_size=1, max_size=4)))
    counts = draw(st.lists(st.integers(0, 4), min_size=len(types), max_size=len(types)).filter(any))
    reserved = draw(st.sampled_from([3, 6, 9, 12, 0]))
    limit = draw(st.sampled_from([None, None, F("0.5"), F(1), F(2), F(4)]))
    fees = st.integers(0, 12) | st.integers(0, 60)
    if limit:  # at r = θ·c a type is indifferent over a whole range of μ0
        fees = st.sampled_from(types * 3 + [1, 2, 3]).map(lambda theta: theta * limit)
    return Reference(
        types=[unit * theta for theta in types],
        counts=counts,
        bandwidth=draw(st.sampled_from([F(12), F(12), F(18), F("12.5")])),
        periods=10,
        reservation_cost=draw(st.sampled_from([0, F("0.5"), F(2)])) * unit,
        query_cost=draw(st.sampled_from([0, 0, F("0.1"), F("0.3"), F("0.6")])) * unit,
        complete=draw(st.booleans()) if complete is None else complete,
        contract=draw(st.sampled_from(["paper", "optimal"])),
        reserved=F(reserved),
        fee=draw(fees) * unit if reserved else F(0),
        limit=limit,
    )


@st.composite
def posted(draw):
    """With a cutoff at a type, between two, or beyond them all."""
    reference = draw(references(complete=False).filter(typeable))
    return replace(reference, cutoff=reference.types[-1] * draw(st.integers(1, 24)) / 20)


def game_of(reference, shares=None):
    r = reference
    market = Market(
        tuple(r.types), r.bandwidth, r.periods, r.reservation_cost, F(1), r.query_cost, r.complete, shares, r.limit
    )
    return design_game(market, tuple(r.counts), r.contract, r.cutoff), Prices(r.reserved, r.fee)


def typeable(reference):
    """Whether a scenario file could hold these numbers exactly."""
    return reference.types[0].denominator <= 10


def scenario_data(reference, **keys):
    r = reference
    prices = {"reserved": r.reserved, "fee": r.fee}
    offer = {"prices": prices | {"cutoff": r.cutoff}} if r.cutoff else {"opening": prices}
    return {
        "assume": "paper",
        "episodes": 1,
        "information": "complete" if r.complete else "incomplete",
        "market": {
            "bandwidth": r.bandwidth,
            "channel_width": 3,
            "periods": r.periods,
            "reservation_cost": r.reservation_cost,
            "reservation_exponent": 1,
            "query_cost": r.query_cost,
        },
        "users": {"types": r.types, "counts": r.counts, "max_bandwidth": r.limit},
        "operator": offer | {"policy": "optimize", "contract": r.contract},
    } | keys
