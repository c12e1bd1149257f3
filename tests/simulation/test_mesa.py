"""The model as a Mesa user meets it. CI runs this on Mesa 3.3 and 3.5."""

import mesa
import numpy as np
import pandas as pd
import pytest

import tvws_abm as tv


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
    assert (expected.scenario.seed, expected.episodes.equals(tv.run("crowded").episodes)) == (3, False)


def test_a_generator_gives_a_seed_that_repeats_the_run():
    one, same, other = (finished("crowded", rng=np.random.default_rng(n)).result() for n in (1, 1, 2))
    assert one.scenario.seed == same.scenario.seed != other.scenario.seed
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
    assert (set(steps["mu1"]), model.result().slots["mu1"].iloc[-1]) == ({-1}, 99)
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
    assert (model.value.source.seed, model.value.slot) == (2, 1)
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
    assert (model.mu0, model.mu1) == (0, 100)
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
