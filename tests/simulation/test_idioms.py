"""What a Mesa user would try works, or is refused with its cause. CI runs this on Mesa 3.3 and 3.5."""

import copy
import math
from collections import deque
from functools import partial

import mesa
import pandas as pd
import pytest

import tvws_abm as tv

needs_mesa_3_5 = pytest.mark.skipif(not hasattr(mesa.Model, "run_for"), reason="Mesa 3.3 lacks this")
SMALL = tv.load_scenario("crowded").replace({"users.total": 12, "users.order": "random"})


def stepped(steps, scenario=SMALL, kind=tv.SpectrumMarket, **keywords):
    model = kind(scenario, **keywords)
    for _ in range(steps):
        model.step()
    return model


def finished(scenario=SMALL, kind=tv.SpectrumMarket, **keywords):
    model = kind(scenario, **keywords)
    model.run_model()
    return model


def batch_run(parameters, kind=tv.SpectrumMarket, **options):
    return pd.DataFrame(mesa.batch_run(kind, {"scenario": [SMALL]} | parameters, display_progress=False, **options))


class Linked(tv.SecondaryUser):
    def __init__(self, *args):
        super().__init__(*args)
        self.friends = self.model.users[-1:]
        for friend in self.friends:
            friend.friends.append(self)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"agent_reporters": {"worth": "thetta"}}, "the reporter worth failed: .*'thetta'"),
        ({"model_reporters": {"count": "mu2"}}, "the reporter count failed: .*'mu2'"),
        ({"agenttype_reporters": {tv.DatabaseOperator: {"r": "fees"}}}, "the reporter r failed: .*'fees'"),
        ({"agent_reporters": {"restless": "wants_to_switch"}}, "method wants_to_switch, and not its answer"),
        ({"model_reporters": {"profit": "operator.utility"}}, "method utility, and not its answer"),
        ({"model_reporters": {"all": lambda model: model}}, "a whole SpectrumMarket"),
        ({"model_reporters": {"log": "datacollector"}}, "a whole SlotLog"),
    ],
)
def test_a_reporter_without_an_answer_fails_as_the_model_is_made(arguments, message):
    with pytest.raises(tv.RunError, match=message):
        tv.SpectrumMarket(SMALL, **arguments)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"agent_reporters": ["theta"]}, "agent_reporters: must be a dict"),
        ({"tables": "moves"}, "tables: must be a dict.*put the dict in a list"),
        ({"model_reporters": {"share": 0.5}}, "model_reporters: share: must be an attribute's name, a function"),
        ({"agent_reporters": {"twice": [max, 2]}}, r"twice: must be .*\[function, \[arguments\]\]"),
        ({"agenttype_reporters": {"logit": {"worth": "theta"}}}, "each key must be a class of agents"),
    ],
)
def test_an_argument_of_another_form_is_refused(arguments, message):
    with pytest.raises(tv.InputError, match=message):
        tv.SpectrumMarket(SMALL, **arguments)


def test_a_model_reporter_may_have_any_of_mesas_forms():
    class WithAMethod(tv.SpectrumMarket):
        def __init__(self, scenario):
            forms = {
                "name": "mu0",
                "function": lambda model: model.mu0,
                "partial": partial(lambda name, model: getattr(model, name), "mu0"),
                "method": self.registered,
                "list": [getattr, [self, "mu0"]],
                "dotted": "database.mu0",
            }
            super().__init__(scenario, model_reporters=forms)

        def registered(self):
            return self.mu0

    table = finished(kind=WithAMethod).datacollector.get_model_vars_dataframe()
    for form in ("name", "function", "partial", "method", "list", "dotted"):
        assert table[form].tolist() == table["mu0"].tolist()


def test_an_agent_is_reported_as_its_id_wherever_it_stands():
    model_reporters = {
        "who": "acted",
        "set": lambda model: model.agents.select(at_most=2),
        "all": "agents",
        "nested": lambda model: {"last": deque([model.acted]), "of": model},
    }
    model = stepped(2, user=Linked, model_reporters=model_reporters, agent_reporters={"friends": "friends"})
    for each in (model, copy.deepcopy(model)):
        each.step()
        last = each.datacollector.get_model_vars_dataframe().iloc[-1]
        assert last["who"] == each.acted.unique_id
        assert last["set"] == [1, 2]
        assert last["all"] == list(range(1, 14))
        assert last["nested"] == {"last": deque([each.acted.unique_id]), "of": None}
        assert each.datacollector.get_agent_vars_dataframe()["friends"][3, 3] == [2, 4]


def test_collecting_in_step_replaces_the_row_of_that_step():
    class Collecting(tv.SpectrumMarket):
        calls = 0

        def step(self):
            self.datacollector.collect(self)
            super().step()
            self.calls += 1
            self.datacollector.collect(self)

    model = finished(kind=Collecting, model_reporters={"calls": "calls"}, agent_reporters={"is": "scheme"})
    table = model.datacollector.get_model_vars_dataframe()
    pd.testing.assert_frame_equal(model.result().slots, tv.run(SMALL).slots)
    assert table["calls"].tolist() == table["step"].tolist()
    assert len(model.datacollector.get_agent_vars_dataframe()) == 12 * len(table)


def test_the_tables_can_be_read_after_a_reporter_has_failed():
    reporters = {"first": "slot", "ratio": lambda model: 1 / (model.slot - 3)}
    model = tv.SpectrumMarket(SMALL, model_reporters=reporters, agent_reporters={"worth": "theta"})
    with pytest.raises(tv.RunError, match=r"At step 3, the reporter ratio failed: .*line \d+.*ZeroDivisionError"):
        model.run_model()
    assert model.datacollector.get_model_vars_dataframe()["first"].tolist() == [0, 1, 2]
    assert len(model.datacollector.get_agent_vars_dataframe()) == 3 * 12


def test_a_reporter_that_draws_changes_nothing_and_follows_the_seed():
    class Drawing(tv.SecondaryUser):
        def step(self):
            generators = (self.rng, self.random, self.model.rng, self.model.random)
            if sum(generator.random() for generator in generators) < 2:
                super().step()

    def luck(owner):
        return owner.rng.random() + owner.random.random()

    reporters = {"model_reporters": {"luck": luck}, "agent_reporters": {"luck": luck}}
    one, again = (finished(user=Drawing, **reporters) for _ in range(2))
    pd.testing.assert_frame_equal(one.result().slots, finished(user=Drawing).result().slots)
    drawn = one.datacollector.get_agent_vars_dataframe()["luck"]
    assert drawn.is_unique
    assert drawn.equals(again.datacollector.get_agent_vars_dataframe()["luck"])


@pytest.mark.parametrize(("user", "reported"), [({"best_response": 1, "farsighted": 2}, 4), (Linked, 12)])
def test_reporters_by_class(user, reported):
    by_class = {tv.SecondaryUser: {"worth": "theta"}, tv.DatabaseOperator: {"earns": lambda agent: agent.utility()}}
    log = finished(user=user, agenttype_reporters=by_class).datacollector
    steps = log.get_model_vars_dataframe()
    assert len(log.get_agenttype_vars_dataframe(tv.SecondaryUser)) == reported * len(steps)
    earned = log.get_agenttype_vars_dataframe(tv.DatabaseOperator)["earns"]
    assert earned.tolist() == pytest.approx(steps["operator_utility"].tolist())


def test_a_table_keeps_its_rows_when_the_first_episode_is_priced_anew():
    class Signing(tv.SecondaryUser):
        def __init__(self, *args):
            super().__init__(*args)
            self.model.datacollector.add_table_row("arrivals", {"user": self.user_id})

    model = tv.SpectrumMarket(SMALL, user=Signing, tables={"arrivals": ["user"]})
    model.run_episode(tv.Offer(12, 5))
    assert model.datacollector.get_table_dataframe("arrivals")["user"].tolist() == list(range(12))
    slots = model.result().slots
    assert slots["step"].tolist() == list(range(len(slots)))
    assert set(zip(slots["reserved"], slots["fee"], strict=True)) == {(12, 5)}


def test_each_slot_has_the_prices_of_its_episode():
    result = tv.run("distr4")
    prices = ["episode", "reserved", "fee"]
    assert result.slots[prices].drop_duplicates().to_numpy().tolist() == result.episodes[prices].to_numpy().tolist()


@pytest.mark.parametrize("name", ["seed", "rng"])
def test_none_gives_a_fresh_seed_which_the_result_holds(name):
    one, other = (finished(**{name: None}).result() for _ in range(2))
    assert one.scenario.seed != other.scenario.seed
    assert tv.run(SMALL, seed=one.scenario.seed).slots.equals(one.slots)
    assert tv.SpectrumMarket(SMALL, **{"seed": 7, "rng": 7} | {name: None}).source.seed == 7


@pytest.mark.filterwarnings("ignore:The `iterations` keyword")
@pytest.mark.parametrize("parameters", [{"seed": None}, pytest.param({}, marks=needs_mesa_3_5)])
def test_the_iterations_of_batch_run_differ_and_each_has_its_seed(parameters):
    rows = batch_run(parameters, iterations=4)
    assert rows["seed"].nunique() == 4
    assert rows["step"].tolist() == [finished(seed=seed).clock for seed in rows["seed"]]


@pytest.mark.parametrize("method", ["reset_rng", "reset_randomizer"])
def test_seeding_anew_is_refused(method):
    with pytest.raises(tv.RunError, match="seed="):
        getattr(tv.SpectrumMarket(SMALL), method)(1)


def test_an_agent_is_shown_in_one_short_line():
    model = tv.SpectrumMarket(SMALL, user=Linked)
    assert repr(model.users[3]) == f"<Linked user_id=3 {model.users[3].scheme.name}>"
    assert repr(model.operator) == "<DatabaseOperator policy=Optimize>"


@pytest.mark.parametrize(
    ("step", "message"),
    [
        (lambda model: model.agents.shuffle_do("step"), r"Mine.step\(\) must call super\(\).step\(\)"),
        (lambda model: model.run_episode(), r"A step cannot call step\(\), run_episode\(\)"),
    ],
)
def test_a_step_that_does_not_move_the_market_is_refused(step, message):
    with pytest.raises(tv.RunError, match=message):
        stepped(1, kind=type("Mine", (tv.SpectrumMarket,), {"step": step}))


def test_batch_run_has_the_last_state_of_a_subclass_that_takes_longer_steps_and_stops_early():
    class Striding(tv.SpectrumMarket):
        def step(self):
            super().step()
            super().step()
            self.running = self.clock < 6

    assert batch_run({"seed": 0}, Striding)["step"].tolist() == [6]


def test_a_stopped_model_plays_no_episode_and_a_finished_one_no_further():
    model = stepped(1)
    model.running = False
    with pytest.raises(tv.RunError, match="`running` was set to False"):
        model.run_episode()
    model.running = True
    model.run_model()
    model.running = True
    with pytest.raises(tv.RunError, match="Episode 2 was the scenario's last"):
        model.step()


def test_a_stop_in_an_episodes_last_slot_holds_and_fails_a_batchs_run():
    last_slot = tv.run(SMALL).episodes["slots"][0]

    class Stopping(tv.SecondaryUser):
        stops_at = last_slot

        def step(self):
            super().step()
            self.model.running = self.model.clock != self.stops_at

    assert len(finished(user=Stopping).rows) == 1
    Stopping.stops_at = 1
    assert "needs every episode" in tv.batch(SMALL, 1, user=Stopping).failures["error"][0]


@pytest.mark.parametrize("play", [tv.SpectrumMarket.run_episode, lambda model: None], ids=["between", "within"])
def test_a_shuffled_list_of_users_is_refused(play):
    model = tv.SpectrumMarket(SMALL)
    play(model)
    model.random.shuffle(model.users)
    with pytest.raises(tv.RunError, match="must stay in ID order"):
        model.run_model()


@needs_mesa_3_5
def test_a_time_that_is_never_reached_is_refused():
    with pytest.raises(tv.InputError, match=r"run_model\(\)"):
        tv.SpectrumMarket(SMALL).run_until(math.inf)
