import numpy as np
import pandas as pd
import pytest
import pyvista as pv
import simulators as sim
import synthetic
import torch
from scipy import optimize
from shapes import ellipse, growing, near, scattered

import torchlong as tl
from torchlong.cli import main
from torchlong.geometry import Distance

NEW, TRUTH = sim.propagation(7, 150)
FEATURES = list(NEW)[2:]


def test_personalising_the_fitted_subjects_gives_their_effects_back(propagation_fit):
    found = propagation_fit.personalize(sim.propagation(0, 150)[0])
    pd.testing.assert_frame_equal(found, propagation_fit.individuals, atol=0.03)


def test_new_subjects_intervals_cover_their_truth(propagation_fit):
    found = propagation_fit.personalize(NEW, samples=500)
    inside = TRUTH["log_acceleration"].between(
        found["log_acceleration_lower"], found["log_acceleration_upper"]
    )
    assert 0.88 < inside.mean() < 1
    once = propagation_fit.personalize(NEW.groupby("subject").head(1), samples=500)
    assert once["log_acceleration_std"].mean() > 1.5 * found["log_acceleration_std"].mean()


def test_a_subjects_mode_does_not_depend_on_the_batch(propagation_fit):
    table = NEW[:30]
    together, alone = (
        propagation_fit.personalize(table[::-1]),
        propagation_fit.personalize(table[:3]),
    )
    assert together["subject"].tolist() == table["subject"].unique()[::-1].tolist()
    whole = propagation_fit.personalize(table[table["subject"] == "s00000"])
    pd.testing.assert_frame_equal(together[-1:].reset_index(drop=True), whole, atol=1e-3)
    assert len(alone) == 1


def test_forecasts_beat_the_last_value_and_cover(propagation_fit):
    errors = tl.validate(propagation_fit, NEW).errors.loc["all features"]
    assert errors["rmse"] < 0.8 * errors["carried_forward"]
    assert 0.92 < errors["coverage"] < 0.98


def test_forecasts_keep_the_order_and_the_names_of_the_request(propagation_fit):
    at = pd.DataFrame({"ID": ["s00002", "s00000", "s00002"], "Age": [74, 73, 71]})
    history = NEW[["subject", "time", *FEATURES[::-1]]].rename(columns=str.upper)
    found, backwards = (propagation_fit.predict(history, table) for table in (at, at[::-1]))
    assert list(found)[:7] == [*NEW, "memory_lower"]
    assert found.iloc[:, :2].to_numpy().tolist() == at.to_numpy().tolist()
    pd.testing.assert_frame_equal(found, backwards[::-1].reset_index(drop=True))
    assert (found["praxis_lower"] < found["praxis"]).all()


@pytest.mark.long
def test_what_lasts_of_a_subjects_residuals_improves_the_forecast():
    visits = sim.propagation(3, 80)[0]
    codes = pd.factorize(visits["subject"])[0]
    visits[FEATURES] += np.random.default_rng(0).normal(0, 0.08, (80, 4))[codes]
    last = visits["time"] == visits.groupby("subject")["time"].transform("max")
    errors = []
    for serial in (None, "off"):
        fit = tl.fit("logistic", visits[~last], sources=0, serial=serial, progress=False)
        found = fit.predict(visits[~last], visits[last])[FEATURES].to_numpy()
        errors.append(np.nanmean((found - visits[last][FEATURES]) ** 2))
    assert errors[0] < 0.7 * errors[1]


def test_far_forecasts_are_warned_of(propagation_fit):
    with pytest.warns(tl.DataWarning, match="extrapolate far.*s00000 at time 140"):
        propagation_fit.predict(NEW[:3], at=[NEW["time"][2] + 1, 140])


@pytest.mark.parametrize(
    ("history", "at", "options", "message"),
    [
        (NEW, pd.DataFrame({"subject": ["nobody"], "time": 70}), {}, "no visit of 'nobody'"),
        (NEW.drop(columns="praxis"), 70, {}, "lack 'praxis'"),
        (tl.read_cohort(NEW, features="memory"), [], {}, "some finite times"),
        (NEW.assign(memory=30 * NEW["memory"]), 70, {}, "far outside the fit's 0 to 1"),
        (growing(ellipse), 70, {}, "lack 'memory'"),
        (NEW, 70, {"level": 95}, "between 0 and 1"),
        (NEW, 70, {"sources": 1}, "Unknown option"),
    ],
)
def test_a_wrong_request_is_refused_by_name(propagation_fit, history, at, options, message):
    with pytest.raises(tl.InputError, match=message):
        propagation_fit.predict(history, at, **options)


def test_draws_export_to_arviz(propagation_fit):
    import arviz

    posterior = propagation_fit.sample(NEW[:20][::-1])
    data = posterior.to_arviz()
    assert list(data.posterior["subject"].values) == posterior.modes["subject"].tolist()
    assert arviz.rhat(data)["onset"].max() < 1.03
    np.testing.assert_allclose(
        data.posterior["onset"].std(("chain", "draw")), posterior.summary()["onset_std"]
    )


def test_new_outlines_are_placed_from_their_meshes(outlines, outline_fit):
    found = outline_fit.personalize(outlines.cohort.select(range(9))).drop(columns="rate_centile")
    pd.testing.assert_frame_equal(found, outline_fit.individuals[:3], atol=0.02)
    once = outline_fit.personalize(outlines.cohort.select([4]))
    visit = outlines.cohort.select([4])
    assert outline_fit.disease_age(visit)["disease_age"][0] == near(
        outline_fit.disease_age()["disease_age"][4], abs=0.03
    )
    assert abs(once["log_acceleration"][0]) < outline_fit.parameters["log_acceleration_std"]


@pytest.mark.parametrize("which", ["outline_fit", "paper_fit"])
def test_a_persons_own_anatomy_is_carried_into_the_forecast(
    outlines, which, request, tmp_path, monkeypatch
):
    outline_fit = request.getfixturevalue(which)

    def bumped(shape):
        bump = (
            -(shape.points - torch.tensor([0.0, -0.65])).square().sum(1, keepdim=True) / 0.08
        ).exp()
        return tl.Shape(shape.points + bump * torch.tensor([0, -0.12]), shape.cells)

    monkeypatch.chdir(tmp_path)
    table = outlines.cohort.to_frame()[:3]
    table["mesh"] = table["mesh"].map(bumped)
    outline_fit.save("run")
    tl.write_cohort(table[:2], "history.csv")
    main(["predict", "run", "history.csv", "--at", str(table["age"][2]), "--out", "next.csv"])
    bare = outline_fit.curves(table[2:], outline_fit.personalize(table[:2]))
    distance, (carried,) = Distance("varifold", 0.25), tl.read_cohort("next.csv").shapes
    assert distance(carried, table["mesh"][2]) < 0.3 * distance(bare["mesh"][0], table["mesh"][2])
    row = pd.read_csv("next.csv").iloc[0]
    assert row["volume_lower"] < row["volume"] == near(carried.volume())
    assert row["volume"] == near(table["mesh"][2].volume(), rel=0.005)
    assert (pv.read(row["mesh"])["uncertainty"] > 0).all()


def test_uncertainty_grows_where_and_when_the_shape_moves(outlines, outline_fit):
    visit = outlines.cohort.select([0])
    soon, late = outline_fit.predict(visit, visit.times[0] + np.array([0.1, 2]))["mesh_uncertainty"]
    assert late.max() > 3 * soon.max()
    assert late.max() > 5 * np.median(late)


def test_a_forecast_of_aligned_landmarks_is_in_the_pose_of_the_last_visit(brief):
    table = scattered(growing(lambda r, s: tl.Shape(ellipse(r, s).points[:20:4]), 6, 3))
    fit = brief(table[:15], align="rigid")
    (found,) = fit.predict(table[15:], table["age"][17])["mesh"]
    assert (found.points - table["mesh"][17].points).norm(dim=1).max() < 0.05
    with pytest.raises(tl.InputError, match="has 30 landmarks in 2D, but the fit had 5"):
        fit.personalize(growing(ellipse))


def test_a_shape_in_another_unit_is_refused(outline_fit):
    visit = synthetic.outlines(2, 2).cohort.to_frame()[:1]
    visit["mesh"] = [tl.Shape(1000 * shape.points, shape.cells) for shape in visit["mesh"]]
    with pytest.raises(tl.InputError, match="Give it their unit"):
        outline_fit.personalize(visit)


def test_a_mode_is_that_of_the_papers_joint_density(brief):
    fit = brief(sim.one_score(0, 20)[0], "logistic")
    own = pd.DataFrame({"subject": "a", "time": [60.0, 61.0], "score": [0.0, 0.02]})
    (p,), (v,), values = fit.parameters["position"], fit.parameters["velocity"], fit.parameters

    def loss(x):
        warped = np.exp(x[1]) * (own["time"] - values["reference_time"] - x[0])
        residuals = own["score"] - 1 / (1 + (1 / p - 1) * np.exp(-v * warped / (p * (1 - p))))
        spreads = [values["time_shift_std"], values["log_acceleration_std"]]
        return (residuals**2).sum() / values["noise_std"] ** 2 + ((x / spreads) ** 2).sum()

    found = fit.personalize(own)[["time_shift", "log_acceleration"]].iloc[0]
    np.testing.assert_allclose(found, optimize.minimize(loss, np.zeros(2)).x, atol=0.01)


def test_new_tables_share_the_fits_clock_and_codes(brief):
    table = sim.one_score(0, 20)[0].rename(columns={"time": "years"})
    fit = brief(table.assign(years=table["years"] - 60), "logistic", missing=-1)
    history = pd.DataFrame(
        {"id": "a", "date": ["2000-01-01", "2008-01-01", "2009-01-01"], "score": [0.1, 0.2, -1]}
    )
    found = fit.predict(history, pd.DataFrame({"id": ["a"], "date": "2012-01-01"}), origin="first")
    plain = pd.DataFrame({"id": "a", "years": [0, 8], "score": [0.1, 0.2]})
    pd.testing.assert_frame_equal(found, fit.predict(plain, 12))
    with pytest.raises(tl.InputError, match="time is 'years', but these data have 'months'"):
        fit.personalize(plain.rename(columns={"years": "months"}))
    with pytest.raises(tl.InputError, match="not indexed by subject"):
        fit.compare_groups(table["score"] > 0.3)
