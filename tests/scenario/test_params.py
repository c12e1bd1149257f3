"""`params`: values for one's own code, which behave as any other key does."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import tvws_abm as tv

SMALL = tv.load_scenario("crowded").replace({"users.total": 30})
VALUES = {"alpha": -0.25, "code": "007", "label": "=1+1", "on": True, "off": False, "size": 3, "tiny": 1e-20}


class Loyal(tv.SecondaryUser):
    def utility(self, scheme):
        return super().utility(scheme) + (self.model.params["bonus"] if scheme is tv.Scheme.REGISTERED else 0)


class Asking(tv.Policy):
    def offer(self, view):
        return tv.Offer(30, view.params["fee"])


def typed(params):
    return {name: (type(value), value) for name, value in params.items()}


def test_values_keep_their_kinds_through_every_way_of_writing_them(cli):
    written = "{alpha: -0.25, code: 007, label: =1+1, on: TRUE, off: false, size: 3.0, tiny: 1e-20, unset: null}"
    Path("typed.yaml").write_text(f"users: {{counts: [3]}}\nparams: {written}\n")
    given = SMALL.replace({"params": VALUES | {"on": np.True_, "size": np.int64(3)}})
    Path("dumped.yaml").write_text(given.to_yaml())
    cli("typed.yaml", "--set", "params=null", *(f"--set=params.{n}={v}" for n, v in VALUES.items()), "--out", "set")
    for source in ("typed.yaml", given, "dumped.yaml", "set", pickle.loads(pickle.dumps(given))):
        assert typed(tv.SpectrumMarket(source).params) == typed(VALUES)


def test_a_name_is_read_as_it_was_written(cli):
    Path("mine.yaml").write_text("users: {counts: [3]}\nparams: {learningRate: 1}\nparams.N: 2\n")
    params = tv.SpectrumMarket("mine.yaml", **{"params.LEARNINGRATE": 5}).params
    assert params["learningRate"] == 5
    assert params["N"] == 2
    assert "learningRate" in params
    assert len(params) == 2


def test_a_missing_name_lists_those_that_exist_and_none_can_be_written():
    params = tv.SpectrumMarket(SMALL, params={"alpha": 1, "beta": 2}).params
    with pytest.raises(KeyError, match=r"params has no 'gamma'. It has alpha, beta"):
        params["gamma"]
    with pytest.raises(TypeError, match="params can only be read"):
        params["alpha"] = 2
    assert params.get("gamma", 7) == 7
    with pytest.raises(tv.RunError, match=r"line \d+, in utility: .*params has no 'bonus'. It has none"):
        tv.run(SMALL, user=Loyal)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"params": 3}, "params: must be a set of names"),
        ({"params.alpha": [1, 2]}, "params.alpha: must be a number, text, true or false, not a list"),
        ({"params.alpha": float("nan")}, "params.alpha: must be a finite number"),
        ({"params.alpha": "1,250"}, "params.alpha: '1,250' is ambiguous"),
        ({"params.a.b": 1}, "params.a.b: needs a name of letters"),
        ({"params": {"alpha": 1, "Alpha": 2}}, "params.alpha: is given twice"),
    ],
)
def test_what_is_refused(changes, message):
    with pytest.raises(tv.InputError, match=message):
        SMALL.replace(changes)


@pytest.mark.parametrize(("text", "advice"), [("No", "write false."), ("on", "write true."), ("2.5 %", "write 0.025.")])
def test_text_that_looks_like_a_flag_or_a_share_is_refused(text, advice):
    for change in ({"params.rebate": text}, {"events": [{"episode": 2, "set": {"params.rebate": text}}]}):
        with pytest.raises(tv.InputError, match=f"params.rebate: {text!r} would be text.* {advice}"):
            SMALL.replace(change)


def test_a_scenario_without_params_is_as_it_was():
    assert "params" not in SMALL.to_dict()
    assert SMALL.replace({"params.alpha": 1}).replace({"params.alpha": None}) == SMALL


@pytest.mark.parametrize("engine", ["fast", "mesa"])
def test_params_follow_events(engine):
    events = [{"episode": 2, "set": {"params.fee": 7}}, {"episode": 4, "set": {"params": {"fee": 9, "new": "x"}}}]
    market = SMALL.replace({"episodes": 4, "operator.opening": None, "params.fee": 5, "events": events})
    assert tv.batch(market, 1, policy=Asking(), engine=engine).runs["fee"].tolist() == [5, 7, 7, 9]
    model = tv.SpectrumMarket(market, model_reporters={"fee": lambda model: model.params["fee"]})
    model.run_model()
    assert model.datacollector.get_model_vars_dataframe().groupby("episode")["fee"].unique().tolist() == [5, 7, 7, 9]


def test_a_sweep_gives_the_rows_of_classes_with_those_values_written_in():
    swept = tv.batch(SMALL, 3, user=Loyal, sweep={"params.bonus": [-2, 0.5, 3]}, paired=True).runs
    for bonus, rows in swept.groupby("params.bonus"):

        class Written(tv.SecondaryUser):
            def utility(self, scheme, bonus=bonus):
                return super().utility(scheme) + (bonus if scheme is tv.Scheme.REGISTERED else 0)

        expected = tv.batch(SMALL, 3, user=Written).runs
        pd.testing.assert_frame_equal(rows.drop(columns="params.bonus").reset_index(drop=True), expected)
    assert swept.groupby("params.bonus")["mu0"].sum().nunique() == 3


def echo(model):
    return model.params["alpha"]


def test_params_are_swept_and_put_in_designs(cli):
    Path("design.csv").write_text(
        "params,Params.Alpha,params.code,params.on\nfirst,-1.5,007,true\nsecond,2,5 km,FALSE\n"
    )
    summary = tv.batch(SMALL, 1, design="design.csv", reporters={"echo": echo}).summary.query("episode == 1")
    found = summary[["params.alpha", "params.code", "params.on", "echo_mean"]].to_numpy().tolist()
    assert found == [[-1.5, "007", True, -1.5], [2, "5 km", False, 2]]
    design = pd.DataFrame({"params.alpha": [0.1 * 3, 4]})
    assert tv.batch(SMALL, 1, design=design, reporters={"echo": echo}).runs["echo"].unique().tolist() == [0.3, 4]
    printed = cli("batch", "crowded", "--runs", 1, "--sweep", "params.alpha=-0.1:0.1:0.1", "--out", "swept")
    assert "params.alpha changes nothing here, since it needs a class or a reporter of your own" in printed.err
    assert tv.read_results("swept")["runs"]["params.alpha"].unique().tolist() == [-0.1, 0, 0.1]


@pytest.mark.parametrize("values", [["007", "010"], ["=1+1", "NA", ""], [True, False], [-0.1, 2], [1, "one"]])
def test_swept_values_are_read_back_as_they_were(values, tmp_path):
    result = tv.batch(SMALL.replace({"episodes": 1}), 1, sweep={"params.alpha": values}, out=tmp_path)
    for table in (result.runs, result.summary, tv.read_results(tmp_path)["summary"]):
        assert table["params.alpha"].tolist() == values


def test_params_are_varied_over_any_range(caplog):
    vary = {"params.alpha": (-3, 1), "params.reserved": ("0.1", "0.2"), "params.on": [True, False]}
    study = tv.sensitivity(SMALL.replace({"episodes": 1, "users.total": 3}), vary, 32, reporters={"echo": echo})
    assert study.runs["echo"].min() == pytest.approx(-3, abs=0.2)
    assert study.runs["echo"].max() == pytest.approx(1, abs=0.2)
    assert study.indices.query("output == 'echo'")["total"].tolist() == pytest.approx([1, 0, 0, 0], abs=0.1)
    assert "echo" in str(study)
    assert caplog.text == ""


def test_a_model_is_refused_something_of_its_own_under_that_name():
    with pytest.raises(tv.RunError, match="keep your own under another name"):
        tv.SpectrumMarket(SMALL).params = {"mine": 1}


def test_a_swept_name_that_looks_misspelled_gets_a_warning(caplog):
    market = SMALL.replace({"params.bonus": 0, "episodes": 1})
    tv.batch(market, 1, sweep={"params.bonus": [1, 2], "params.alpha": [1]}, user=Loyal)
    assert "Did you mean" not in caplog.text
    tv.batch(market, 1, sweep={"params.bonsu": [1, 2]}, user=Loyal)
    assert "params.bonsu is new to this scenario. Did you mean params.bonus?" in caplog.text
