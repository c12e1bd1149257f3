"""Checks that a model plays as the reference in contention.py does."""

import pytest

import tvws_abm as tv
from tests.markets import posted, references, typeable

offers = posted() | references(complete=False).filter(typeable)


def profile_of(model):
    return tuple(user.scheme is tv.Scheme.REGISTERED for user in model.users)


def assert_follows(model, reference):
    """Play the model's one episode, and hold each slot and each table to the reference."""
    users, log = len(model.users), model.datacollector.model_vars
    while True:
        profile = profile_of(model)
        gains = reference.gains(profile)
        assert log["want_to_switch"][-1] == sum(gain > 0 for gain in gains)
        assert log["operator_utility"][-1] == pytest.approx(reference.profit(profile), rel=1e-14, abs=1e-25)
        assert log["mean_user_utility"][-1] == pytest.approx(sum(reference.utilities(profile)) / users, abs=1e-13)
        assert model.running == (max(gains) > 0)
        if not model.running:
            break
        model.step()
        assert model.switched == (gains[model.acted.user_id] > 0)
    (row,), table = model.rows, model.result().users
    deals = [reference.deal(profile, user, registered) for user, registered in enumerate(profile)]
    expected = [[choice, float(mhz), float(price)] for choice, mhz, price in deals]
    assert table[["choice", "received_mhz", "paid"]].to_numpy().tolist() == expected
    assert table["utility"].tolist() == list(map(float, reference.utilities(profile)))
    assert row.operator_utility == float(reference.profit(profile))
    assert row.welfare == float(reference.profit(profile) + sum(reference.utilities(profile)))
    assert row.buyers == sum(choice == "plan" for choice, _, _ in deals)
    assert row.nash
    types = model.result().types
    assert types["buyers"] @ types["price"] == pytest.approx(table["paid"][table["choice"] == "plan"].sum())


def assert_every_profile_follows(scenario, reference):
    """Place the users in each profile, and hold the row to the reference. They must be too reluctant to move."""
    equilibria = reference.equilibria()
    for profile in reference.profiles():

        class Placed(tv.SecondaryUser):
            def __init__(self, *args, profile=profile):
                super().__init__(*args)
                self.scheme = tv.Scheme(not profile[self.user_id])

        (row,) = tv.SpectrumMarket(scenario, user=Placed).rows
        assert row.max_gain == float(max(0, *reference.gains(profile)))
        assert row.nash == (profile in equilibria)
        assert row.operator_utility == float(reference.profit(profile))
