"""The joint model of a trajectory and an event."""

import clinical
import numpy as np
import pandas as pd
import pytest
from outlines import worn_outlines
from scipy import integrate

import torchlong as tl

pytestmark = [
    pytest.mark.filterwarnings("ignore::torchlong.ConvergenceWarning"),
    pytest.mark.xdist_group("events"),
]


@pytest.fixture(scope="module")
def joint():
    table = clinical.dropout(1, 300)[0]
    return table, tl.fit("linear", table, event="end,died", iterations=260, progress=False)


def test_dropout_biases_the_plain_model_and_not_the_joint_one(joint):
    table, fit = joint
    plain = tl.fit("linear", table, features="score", iterations=260, progress=False)
    assert plain.parameters["velocity"][0] < fit.parameters["velocity"][0] - 0.05
    assert fit.parameters["velocity"][0] == pytest.approx(1, rel=0.1)
    assert fit.parameters["association"][0] == pytest.approx(0.4, rel=0.2)


@pytest.mark.parametrize(("ages", "late_entry"), [(False, None), (True, False), (True, None)])
def test_the_events_likelihood_is_a_weibull_hazards(ages, late_entry, brief):
    table = clinical.registry(0, 30)[0]
    table[["time", "end"]] += ages * (60 + table[["subject"]].to_numpy() / 3)
    options = {"covariates": "male", "event": "end,died", "late_entry": late_entry}
    fit = brief(table, "linear", features="score", iterations=30, **options)
    numbers, (subjects, rows) = fit.parameters, fit._result.at_estimates()
    (_, log_time, _, usual), given = (
        fit.settings["event"]["centres"],
        (subjects.values, subjects.data),
    )
    markers = subjects.model.predict(*given, rows, None).markers
    found = dict(zip(subjects.names, subjects.model.log_event(*given, markers), strict=True))
    for name, rows in list(table.groupby("subject"))[:6]:
        (entry, end, died, male), own = (
            rows[["time", "end", "died", "male"]].iloc[0],
            fit.individuals.iloc[name],
        )

        def rate(time, own=own, male=male):
            stage = np.exp(own["log_acceleration"]) * (time - own["onset"])
            level = numbers["position"][0] + numbers["velocity"][0] * stage - usual
            linear = numbers["association"][0] * level + numbers["log_hazard_ratio[male]"] * (
                male - 0.5
            )
            return np.exp(numbers["log_hazard"] + linear) * (time / np.exp(log_time)) ** (
                numbers["hazard_shape"] - 1
            )

        start = entry if late_entry is False else table["time"].min()
        expected = died * np.log(rate(end)) - integrate.quad(rate, start, end)[0]
        assert found[str(name)].item() == pytest.approx(expected, abs=1e-3)


def test_survival_is_forecast_from_the_visits_alone(joint):
    fit, table = joint[1], clinical.dropout(2, 400)[0]
    past = table.groupby("subject").head(2)
    last = past.groupby("subject").last().reset_index()
    at = last.assign(time=last["time"] + 3)
    found = fit.predict(past.drop(columns=["end", "died"]), at, samples=200)
    pd.testing.assert_frame_equal(found, fit.predict(past, at, samples=200))
    alive = (last["end"] > at["time"]).groupby(pd.qcut(found["survival"], 3, labels=False))
    expected = found["survival"].groupby(pd.qcut(found["survival"], 3, labels=False)).mean()
    np.testing.assert_allclose(alive.mean(), expected, atol=0.1)
    assert np.ptp(expected) > 0.5
    assert (found["survival_lower"] < found["survival_upper"]).all()
    assert (fit.predict(past[:2], past[:2])["survival"] == 1).all()


def test_simulated_subjects_drop_out_as_the_real_ones_did(joint):
    table, fit = joint
    drawn = fit.simulate(2000).to_frame()
    assert (drawn["time"] <= drawn["end"]).all()
    real, made = (
        x.groupby("subject")["died"].agg(["first", "size"]).mean() for x in (table, drawn)
    )
    np.testing.assert_allclose(made, real, rtol=0.1)
    check = fit.predictive_check(simulations=100)
    assert check["observed"].between(check["lower"], check["upper"]).mean() > 0.8
    check = fit.survival_check()
    assert check["expected"].between(check["lower"], check["upper"]).mean() > 0.8


@pytest.mark.parametrize("features", ["mesh", "mesh,score"])
@pytest.mark.filterwarnings("ignore::torchlong.DataWarning")
@pytest.mark.long
def test_the_hazard_of_shapes_reads_their_stage(features, brief, tmp_path):
    table = worn_outlines(16, 3, error=0.02)
    last = table.groupby("subject")["age"].transform("max")
    stages = table["pace"] * (last - table["onset"])
    table = table.assign(end=last + 0.5, status=np.where(stages > stages.median(), "ill", "well"))
    fit = brief(table, features=features, event="end,status=ill", sources=1, iterations=12)
    assert fit.parameters["association"][-1] > 0
    fit.save(tmp_path / "run")
    rows = table[table["subject"].isin(table["subject"][[stages.idxmin(), stages.idxmax()]])]
    at = rows.groupby("subject").last().reset_index().eval("age = age + 1").sort_values("status")
    ill, well = tl.load(tmp_path / "run").predict(rows, at, samples=100)["survival"]
    assert ill < well
    assert set(fit.simulate(8).others["status"]) <= {"ill", "censored"}


@pytest.mark.parametrize(
    ("change", "event", "message"),
    [
        ({}, "end", "needs two columns"),
        ({}, "end,dead", "no column for the event's 'dead'"),
        ({"died": lambda x: x["died"] + 1}, "end,died", "does not say which is the event"),
        ({"died": 0}, "end,died", "shows 0 events"),
        ({"end": lambda x: x["end"] - 60}, "end,died", "not as a duration"),
        ({"end": lambda x: x["time"]}, "end,died", "changes within the subjects"),
        ({"end": lambda x: x["end"].where(x["died"] > 0)}, "end,died", "last known to be free"),
        ({"end": "2020-01-31"}, "end,died", "must be a number on the scale"),
    ],
)
def test_an_event_that_cannot_be_is_refused_by_name(change, event, message):
    with pytest.raises(tl.InputError, match=message):
        tl.fit("linear", clinical.dropout(0, 30)[0].assign(**change), features="score", event=event)


def test_events_before_visits_are_named():
    table = clinical.dropout(0, 60)[0]
    table.loc[table["subject"] == 0, ["end", "died"]] = 50, 1
    table.loc[table["subject"] == 1, "end"] = table.query("subject == 1")["time"].min() + 0.01
    first, second = tl.check(table, "linear", features="score", event="end,died").warnings
    assert "never at risk: 0." in first
    assert "visits after their 'end', and those are kept: 1." in second


def test_an_event_may_be_a_date_as_the_visits_are(brief):
    table = clinical.registry(0, 30)[0][["subject", "time", "score", "end", "died"]]
    days = (table[["time", "end"]] * 365.25).round()
    dated = table.assign(
        **{k: pd.Timestamp("2001-03-15") + pd.to_timedelta(days[k], "D") for k in days}
    )
    options = {"features": "score", "event": "end,died"}
    expected = brief(table.assign(**days / 365.25), "linear", **options).parameters
    found = brief(
        dated.rename(columns={"time": "date"}), "linear", origin="first", **options
    ).parameters
    assert found["association"] == pytest.approx(expected["association"], rel=1e-3)
