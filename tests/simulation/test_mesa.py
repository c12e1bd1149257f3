"""The model as a Mesa user meets it. CI runs this on Mesa 3.3 and 3.5."""

import copy
import pickle
import signal
from threading import Thread

import mesa
import numpy as np
import pandas as pd
import pytest

import tvws_abm as tv

needs_run_for = pytest.mark.skipif(not hasattr(mesa.Model, "run_for"), reason="Mesa 3.3 has no run_for")


def finished(*arguments, **keywords):
    model = tv.SpectrumMarket(*arguments, **keywords)
    model.run_model()
    return model


def test_a_name_and_a_seed_give_what_run_gives():
    expected = tv.run("crowded", seed=3)
    for model in (finished("crowded", seed=3), finished("crowded", rng=np.int64(3)), finished(expected.scenario)):
        for name in ("episodes", "slots", "users", "types"):
            pd.testing.assert_frame_equal(getattr(model.result(), name), getattr(expected, name))
        pd.testing.assert_frame_equal(model.datacollector.get_model_vars_dataframe(), expected.slots)
    assert expected.scenario.seed == 3
    assert not expected.episodes.equals(tv.run("crowded").episodes)


def test_a_generator_gives_a_seed_that_repeats_the_run():
    one, same, other = (finished("crowded", rng=np.random.default_rng(n)).result() for n in (1, 1, 2))
    assert one.scenario.seed == same.scenario.seed
    assert one.scenario.seed != other.scenario.seed
    assert tv.run(one.scenario).slots.equals(one.slots)
    with pytest.raises(tv.InputError, match="contradicts rng"):
        tv.SpectrumMarket("crowded", seed=1, rng=1)
    with pytest.raises(TypeError, match="'sead'"):
        tv.SpectrumMarket("crowded", sead=1)


def test_agents_can_be_selected_and_have_distinct_ids():
    model = finished("changing")
    registered = model.agents_by_type[tv.SecondaryUser].select(lambda user: user.scheme is tv.Scheme.REGISTERED)
    assert len(registered) == model.mu0
    assert isinstance(model.operator, tv.DatabaseOperator)
    assert len({agent.unique_id for agent in model.agents}) == len(model.users) + 1


def test_reporters_of_ones_own():
    model = finished(
        "distr4",
        model_reporters={"share": lambda model: model.mu0 / len(model.users), "mu1": lambda model: -1},
        agent_reporters={"theta": "theta", "gets": lambda user: user.utility(user.scheme)},
    )
    steps, agents = model.datacollector.get_model_vars_dataframe(), model.datacollector.get_agent_vars_dataframe()
    assert (steps["share"] == steps["mu0"] / 100).all()
    assert set(steps["mu1"]) == {-1}
    assert model.result().slots["mu1"].iloc[-1] == 99
    assert len(agents) == 100 * len(steps)
    assert agents["gets"].groupby("Step").mean().tolist() == pytest.approx(steps["mean_user_utility"].tolist())


@pytest.mark.parametrize("reporters", [{}, {"agent_reporters": [{"scheme": "scheme"}]}])
def test_the_last_row_of_batch_run_is_the_final_state(reporters):
    scenario = tv.load_scenario("crowded").replace({"episodes": 1})
    parameters = {"scenario": [scenario], "seed": [1, 2]} | reporters
    rows = pd.DataFrame(mesa.batch_run(tv.SpectrumMarket, parameters, max_steps=10**4, display_progress=False))
    for seed in (1, 2):
        last = rows[rows["seed"] == seed].query("Step == Step.max()")
        assert last[["mu0", "slot", "want_to_switch"]].iloc[0].tolist() == [
            22,
            tv.run(scenario, seed=seed).episodes["slots"][0],
            0,
        ]
        assert not reporters or (last["scheme"] == tv.Scheme.REGISTERED).sum() == 22


def test_mesas_own_plot_and_page():
    solara = pytest.importorskip("solara")
    from mesa.visualization import SolaraViz, make_plot_component

    model = tv.SpectrumMarket("crowded", seed=1)
    model.step()
    page = SolaraViz(model, components=[make_plot_component("mu0")], model_params={"scenario": "crowded", "seed": 2})
    _, rendered = solara.render(page, handle_error=False)
    import ipywidgets

    assert bytes(rendered.find(ipywidgets.Image).widget.value).startswith(b"\x89PNG")
    rendered.close()


def test_mesas_reset_button_rebuilds_the_model():
    solara = pytest.importorskip("solara")
    import ipyvuetify
    from mesa.visualization.solara_viz import ModelController

    model = solara.reactive(tv.SpectrumMarket("crowded", seed=1))
    options = {"model_parameters": {"scenario": "crowded", "seed": 2}, "render_interval": 1, "use_threads": False}
    page = ModelController(model, **{name: solara.reactive(value) for name, value in options.items()})
    _, rendered = solara.render(page, handle_error=False)
    for label in ("Reset", "Step"):
        rendered.find(ipyvuetify.Btn, children=[label]).widget.click()
    assert model.value.source.seed == 2
    assert model.value.slot == 1
    rendered.close()


def test_agents_cannot_be_removed_or_added_by_hand():
    model = tv.SpectrumMarket("crowded")
    for attempt in (model.users[0].remove, model.operator.remove, lambda: tv.SecondaryUser(model, 0, 0, 0, "")):
        with pytest.raises(tv.RunError, match="cannot be"):
            attempt()
    assert len(model.agents) == 101


def test_setting_a_scheme_takes_effect():
    model = tv.SpectrumMarket("crowded")
    for user in model.users:
        user.scheme = tv.Scheme.UNREGISTERED
    assert model.mu0 == 0
    assert model.mu1 == 100
    model.step()
    assert model.datacollector.model_vars["want_to_switch"][-1] == sum(user.wants_to_switch() for user in model.users)
    with pytest.raises(tv.RunError, match="cannot become"):
        model.users[0].scheme = tv.Scheme.OUT


def test_a_result_midway_has_the_episodes_that_have_ended():
    model = tv.SpectrumMarket("distr4")
    with pytest.raises(tv.RunError, match="No episode has ended"):
        model.result()
    while (model.episode, model.slot) != (2, 5):
        model.step()
    midway = model.result()
    pd.testing.assert_frame_equal(midway.slots, tv.run(midway.scenario).slots)
    model.run_model()
    assert len(model.result().episodes) == 3


def test_any_scenario_key_is_a_keyword():
    changes = {"users.total": 20, "episodes": 1, "operator.opening": {"reserved": 12, "fee": 5}}
    expected = tv.run(tv.load_scenario("crowded").replace(changes), seed=2).slots
    assert finished("crowded", seed=2, **changes).result().slots.equals(expected)
    parameters = {"scenario": "convergence", "seed": 1, "users.total": [10, 30]}
    rows = mesa.batch_run(tv.SpectrumMarket, parameters, display_progress=False)
    assert [(row["users.total"], row["mu0"] + row["mu1"]) for row in rows] == [(10, 10), (30, 30)]
    with pytest.raises(tv.InputError, match=r"SpectrumMarket\(\): users.totl: .*Did you mean total"):
        tv.SpectrumMarket("crowded", **{"users.totl": 20})
    with pytest.raises(tv.InputError, match="model_params"):
        tv.SpectrumMarket(**{"users.total": 20})


def test_the_operators_step_reprices_only_as_an_episode_opens():
    class Rising(tv.Policy):
        fee = 0

        def offer(self, view):
            self.fee += 10
            return tv.Offer(24, self.fee)

    model = tv.SpectrumMarket("distr4", policy=Rising(), **{"operator.opening": None})
    model.operator.step()
    assert [model.run_episode().fee, model.run_episode().fee] == [10, 20]
    model.operator.step = lambda: None
    assert model.run_episode().fee == 20


@pytest.mark.parametrize("copied", [copy.copy, copy.deepcopy, lambda model: pickle.loads(pickle.dumps(model))])
def test_a_copy_goes_on_as_the_model_does(copied):
    model = tv.SpectrumMarket("crowded", **{"users.order": "random", "users.total": 30, "turnover.leave": 0.3})
    for _ in range(40):
        model.step()
    twin = copied(model)
    twin.step()
    assert twin.slot == 41
    twin.run_model()
    assert model.slot == 40
    model.run_model()
    assert twin.result().slots.equals(model.result().slots)
    assert [user.unique_id for user in twin.users] == [user.unique_id for user in model.users]


def test_a_list_is_reported_as_it_was_at_each_step():
    class Diary(tv.SecondaryUser):
        def __init__(self, *args):
            super().__init__(*args)
            self.slots = []

        def step(self):
            self.slots.append(self.model.slot)
            super().step()

    model = finished("convergence", user=Diary, agent_reporters={"slots": "slots"}, **{"users.total": 10})
    entries = model.datacollector.get_agent_vars_dataframe()["slots"].map(len).groupby("Step").sum()
    assert entries.tolist() == list(range(model.slot + 1))


def test_a_scheme_that_a_new_user_chooses_is_no_update():
    class StartsOut(tv.SecondaryUser):
        def __init__(self, *args):
            super().__init__(*args)
            self.scheme = tv.Scheme.UNREGISTERED

    result = tv.run("convergence", user=StartsOut)
    assert result.slots["mu0"][0] == 0
    assert result.slots["updates"][0] == 0
    assert result.episodes["updates"][0] == 1


def test_the_collector_cannot_be_replaced_or_read_in_a_batch():
    class Reader(tv.SecondaryUser):
        def step(self):
            assert self.model.datacollector.model_vars["mu0"][-1] == self.model.mu0
            super().step()

    assert tv.run("convergence", user=Reader).episodes["nash"].all()
    assert "A batch keeps no datacollector" in tv.batch("convergence", 1, user=Reader).failures["error"][0]
    with pytest.raises(tv.RunError, match="model_reporters="):
        tv.SpectrumMarket("crowded").datacollector = mesa.DataCollector({"mu0": "mu0"})


@pytest.mark.parametrize("error", [KeyboardInterrupt, ValueError])
def test_after_a_step_that_raised_the_model_says_that_it_cannot_go_on(error):
    class Once(tv.SecondaryUser):
        def step(self):
            if (self.model.episode, self.model.slot) == (2, 3):
                raise error
            super().step()

    model = tv.SpectrumMarket("distr4", user=Once)
    with pytest.raises(error):
        model.run_model()
    for go_on in (model.step, model.run_model, model.run_episode):
        with pytest.raises(tv.RunError, match="cannot go on"):
            go_on()
    assert model.result().episodes.equals(tv.run("distr4").episodes[:1])


def pressing_ctrl_c(times):
    class Pressing(tv.SecondaryUser):
        def step(self):
            for _ in range(times if self.model.clock == 20 else 0):
                signal.raise_signal(signal.SIGINT)
            super().step()

    return Pressing


def test_ctrl_c_stops_between_two_steps_and_the_model_goes_on():
    model = tv.SpectrumMarket("distr4", user=pressing_ctrl_c(1))
    with pytest.raises(KeyboardInterrupt):
        model.run_model()
    assert model.clock == 20
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    model.run_model()
    assert model.result().slots.equals(tv.run("distr4").slots)


def test_a_second_ctrl_c_stops_within_the_step():
    model = tv.SpectrumMarket("distr4", user=pressing_ctrl_c(2))
    with pytest.raises(KeyboardInterrupt):
        model.run_model()
    assert len(model.datacollector.table()) == 20


@pytest.mark.parametrize(
    "take_a_step",
    [
        pytest.param(lambda model: model.step(), id="step"),
        pytest.param(lambda model: model.run_for(1), id="run_for", marks=needs_run_for),
        pytest.param(lambda model: model.run_until(1), id="run_until", marks=needs_run_for),
    ],
)
def test_another_thread_reads_the_log_only_between_steps(take_a_step):
    tables = []

    def read_during_the_step(model):
        if model.clock == 1:
            readers.append(Thread(target=lambda: tables.append(model.datacollector.get_model_vars_dataframe())))
            readers[0].start()
            readers[0].join(0.2)
        return model.clock

    readers = []
    model = tv.SpectrumMarket("crowded", model_reporters={"clock": read_during_the_step})
    take_a_step(model)
    readers[0].join()
    assert tables[0]["clock"].tolist() == [0, 1]


@needs_run_for
def test_run_for_and_run_until_keep_mesas_time_and_events():
    def note_the_clock():
        clocks.append(model.clock)

    clocks = []
    model = tv.SpectrumMarket("distr4")
    for time in (0.25, 2.5):
        model.schedule_event(note_the_clock, at=time)
    model.run_for(0.5)
    assert (model.time, model.clock, clocks) == (0.5, 0, [0])
    model.run_for(0.75)
    assert (model.time, model.clock) == (1.25, 1)
    model.run_until(7)
    assert (model.time, model.clock, clocks) == (7, 7, [0, 2])
    with pytest.warns(RuntimeWarning):
        model.run_until(3)
    assert model.time == 7
    model.run_for(1000)
    assert model.result().slots.equals(tv.run("distr4").slots)


@needs_run_for
@pytest.mark.parametrize("method", ["run_for", "run_until"])
def test_run_for_and_run_until_take_ctrl_c_as_run_model_does(method):
    model = tv.SpectrumMarket("distr4", user=pressing_ctrl_c(1))
    with pytest.raises(KeyboardInterrupt):
        getattr(model, method)(1000)
    assert model.clock == 20
    getattr(model, method)(1000)
    assert model.result().slots.equals(tv.run("distr4").slots)


@needs_run_for
@pytest.mark.parametrize("method", ["run_for", "run_until"])
def test_run_for_and_run_until_say_that_a_model_cannot_go_on(method):
    model = tv.SpectrumMarket("distr4", user=pressing_ctrl_c(2))
    with pytest.raises(KeyboardInterrupt):
        getattr(model, method)(1000)
    with pytest.raises(tv.RunError, match="cannot go on"):
        getattr(model, method)(1000)


def scaled(user, factor):
    return factor * user.theta


def test_a_model_with_agent_reporters_can_be_pickled():
    model = tv.SpectrumMarket("convergence", agent_reporters={"is": "scheme", "twice": [scaled, [2]]})
    twin = pickle.loads(pickle.dumps(model))
    twin.step()
    table = twin.datacollector.get_agent_vars_dataframe().loc[1]
    assert table["is"].tolist() == [user.scheme for user in twin.users]
    assert table["twice"].tolist() == [2 * user.theta for user in twin.users]
