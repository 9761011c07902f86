"""Worn outlines with a score, on one clock or on two."""

import numpy as np
import pandas as pd
import pytest
import torch
from outlines import worn_outlines
from scipy import stats
from volumetry import own_slopes

import torchlong as tl
from torchlong.cli import main
from torchlong.inference import importance
from torchlong.shapes.clock.evidence import ShapeEvidence
from torchlong.viz.charts import Chart
from torchlong.viz.report.conclusions import agreement

pytestmark = [
    pytest.mark.long,
    pytest.mark.xdist_group("clock"),
    pytest.mark.filterwarnings("ignore::torchlong.DataWarning"),
]
COLUMNS = ["subject", "age", "mesh", "score"]


@pytest.fixture(scope="module")
def table():
    """The fifth visit is held out. Four subjects lack each channel, and so do some visits."""
    table = worn_outlines(44, 5, seed=1, error=0.2)
    table["area"] = [shape.volume().item() for shape in table["mesh"]]
    fitted = table.index % 5 < 4
    table.loc[fitted & ((table["subject"] < "s04") | (table.index % 23 == 0)), "mesh"] = None
    table.loc[fitted & ((table["subject"] > "s39") | (table.index % 23 == 7)), "score"] = None
    return table


@pytest.fixture(scope="module")
def seen(table):
    return table[table.index % 5 < 4].dropna(subset=["mesh", "score"], how="all")


@pytest.fixture(scope="module")
def fit(seen):
    return tl.fit("shape", seen[COLUMNS], features="mesh,score", sources=1, progress=False)


def test_both_channels_tell_paces_better_than_either(fit, seen):
    assert fit.converged
    both, truth = fit.individuals.set_index("subject"), seen.groupby("subject").first()
    slopes = (
        own_slopes(seen.assign(voxels=seen[x]).dropna(subset=y))
        for x, y in (("area", "mesh"), ("score", "score"))
    )
    chosen = truth.index[4:40]
    ours, *theirs = (
        stats.spearmanr(x[chosen], truth["pace"][chosen]).statistic
        for x in (both["log_acceleration"], *(-x for x in slopes))
    )
    assert ours > max(theirs)
    assert both["onset"].corr(truth["onset"]) > 0.85
    assert fit.summary().loc["pace_correlation", "lower"] > 0
    assert "their paces correlate by" in repr(fit)
    assert fit.summary().loc["velocity[score]", "estimate"] == pytest.approx(-1, rel=0.2)
    assert both["volume_change_rate"].isna().tolist() == [True] * 4 + [False] * 40


def test_either_kind_of_history_forecasts_the_other(fit, table, seen):
    later = table[table.index % 5 == 4]
    for given, wanted, column in (("score", "volume", "area"), ("mesh", "score", "score")):
        history = seen[["subject", "age", given]].dropna()
        due = later[later["subject"].isin(history["subject"])]
        found, truth = fit.predict(history, due[["subject", "age"]]), due[column].to_numpy()
        by_age = np.polyval(np.polyfit(due["age"], truth, 1), due["age"])
        assert np.mean((found[wanted] - truth) ** 2) < 0.8 * np.mean((by_age - truth) ** 2)
        assert (
            np.mean((found[f"{wanted}_lower"] < truth) & (truth < found[f"{wanted}_upper"])) > 0.85
        )


def test_subjects_with_and_without_shapes_are_forecast_in_the_order_asked(fit, table, seen):
    due = table.iloc[[34, 4, 214, 9]]
    found = fit.predict(seen[COLUMNS], due[["subject", "age"]])
    alone = [fit.predict(seen[COLUMNS], due[["subject", "age"]][k : k + 1]) for k in range(4)]
    np.testing.assert_allclose(found["volume"], pd.concat(alone)["volume"], rtol=0.01)
    np.testing.assert_allclose(found["volume"][[0, 2]], due["area"].iloc[[0, 2]], rtol=0.08)


def test_personalising_gives_the_fitted_subjects_back(fit, seen):
    again = fit.personalize(seen[COLUMNS])
    assert list(again) == [*fit.individuals, "rate_centile"]
    for name in ("onset", "log_acceleration", "volume_change_rate"):
        assert again[name].corr(fit.individuals[name]) > 0.97


def test_the_quadratic_in_stage_and_pace_is_the_likelihood_without_its_sources(fit):
    subjects, rows = fit._result.shapes.at_estimates()
    evidence, moved = ShapeEvidence.of(subjects, rows), rows + torch.tensor([0.7, -0.2, 0])
    nodes = torch.linspace(-8, 8, 1601, dtype=torch.float64)
    grid = moved.repeat(len(nodes), 1, 1)
    grid[..., 2] = nodes[:, None]
    weights = torch.from_numpy(stats.norm.logpdf(nodes) + np.log(0.01))[:, None]
    expected = (subjects.log_joint(grid) - subjects.prior.log_prob(grid) + weights).logsumexp(0)
    # At another time than the middle of their shapes, as when there are later scores.
    later = evidence.for_subjects(subjects.names, subjects.data.middles + 2)
    timing = torch.column_stack([moved[:, 0] + 2 * moved[:, 1].exp(), moved[:, 1].exp()])
    torch.testing.assert_close(later.log_likelihood(timing), expected, atol=1e-5, rtol=0)


def test_the_fit_is_at_the_maximum_of_the_likelihood_that_inference_has(fit):
    """No parameter alone gains much, by Fisher's identity and the subjects' scores."""
    history, random = fit._result.kind.fitted_history(), np.random.default_rng(0)
    subjects, model = history.subjects, fit._result.model
    proposal = importance.adapt(subjects, history.modes, random)
    parts = importance.sample(subjects, proposal, 1024, random)
    rows = torch.cat([draws.resampled(1024, random) for _, _, draws in parts], 1)
    for axis in 1e-6 * torch.eye(model.tree.size, dtype=torch.float64):
        ahead, behind = (model.tree.moved(subjects.values, x) for x in (axis, -axis))
        change = subjects.under(ahead).log_joint(rows) - subjects.under(behind).log_joint(rows)
        total = (
            change.mean(0).sum()
            + model.log_parameter_prior(ahead)
            - model.log_parameter_prior(behind)
        )
        assert total.abs() < 0.6 * change.square().mean(0).sum().sqrt() + 1e-12


def test_a_score_on_another_clock_is_told_apart_and_spoils_no_pace():
    table, other = worn_outlines(40, seed=2), worn_outlines(40, seed=5)
    table["score"] = 50 - other["pace"] * (table["age"] - other["onset"])
    table["score"] += np.random.default_rng(0).normal(0, 0.6, len(table))
    fit = tl.fit("shape", table[COLUMNS], features="mesh,score", sources=0, progress=False)
    for name, source, least in (("shape", table, 0.9), ("score", other, 0.65)):
        truth = np.log(source.groupby("subject")["pace"].first().to_numpy())
        assert np.corrcoef(fit.individuals[f"{name}_log_acceleration"], truth)[0, 1] > least
    _, _, lower, upper = fit.summary().loc["pace_correlation"]
    assert lower < 0 < upper < 0.7
    assert "The shapes and the scores progress together" not in repr(fit)


@pytest.mark.parametrize(
    ("lower", "upper", "verdict"),
    [
        (0.3, 0.9, "The shapes and the scores progress"),
        (0.1, 0.8, "do not show"),
        (-0.3, 0.3, "do not keep"),
    ],
)
def test_the_verdict_on_agreement_follows_the_interval(fit, lower, upper, verdict):
    table = fit.summary()
    table.loc["pace_correlation", ["lower", "upper"]] = lower, upper
    assert verdict in agreement(fit._result, table)[0]


@pytest.mark.reports
def test_a_run_reopens_with_both_channels(fit, seen, tmp_path):
    fit.save(tmp_path)
    loaded = tl.load(tmp_path)
    assert repr(loaded) == repr(fit)
    pd.testing.assert_frame_equal(loaded.individuals, fit.individuals)
    written = pd.read_csv(tmp_path / "fitted.csv")
    assert written["mesh"].isna().tolist() == seen["mesh"].isna().tolist()
    residuals = loaded.residuals.set_axis(seen.index)
    np.testing.assert_allclose(residuals["score"], seen["score"] - written["score"].to_numpy())
    assert residuals["squared_distance"].isna().equals(seen["mesh"].isna())
    report = (tmp_path / "report.html").read_text()
    assert "their paces correlate by" in report
    assert "--features=mesh,score" in report

    (tmp_path / "channel_scores" / "visits.csv").write_text("subject,time\n")
    with pytest.raises(tl.InputError, match="damaged"):
        tl.load(tmp_path)


def test_simulated_subjects_keep_the_clock(fit):
    cohort = fit.simulate(200)
    table = cohort.to_frame().assign(area=[shape.volume().item() for shape in cohort.shapes])
    areas, scores = (own_slopes(table.assign(voxels=table[x])) for x in ("area", "score"))
    assert areas.corr(scores) > 0.4
    assert areas.mean() == pytest.approx(fit.parameters["mean_volume_change_rate"], rel=0.2)
    assert scores.mean() == pytest.approx(-1.1, rel=0.2)


def test_views_and_diagnostics_go_to_the_channel_that_they_suit(fit, seen):
    assert fit.plot_trajectory(figure=Chart()).axes[0].get_ylabel() == "score"
    assert fit.plot_subject("s01", seen[COLUMNS], figure=Chart()).axes[0].get_ylabel() == "score"
    assert set(fit.predictive_check(simulations=3)["feature"]) == {"volume of mesh", "score"}
    assert list(tl.validate(fit, seen[COLUMNS]).errors.index) == ["mesh", "score"]
    assert fit.change_map()["rate"].max() < 0
    with pytest.raises(tl.InputError, match="'s01' has scores, but no shapes"):
        fit.change_map(subject="s01")


@pytest.mark.parametrize("anatomy", ["own", "sources"])
def test_bounded_and_linear_scores_from_the_command_line(anatomy, brief, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table = worn_outlines(10, 3)
    table["MMSE"] = 30 / (1 + np.exp((47 - table["score"]) / 4))
    tl.write_cohort(table[[*COLUMNS, "MMSE", "carrier"]], "visits.csv")
    options = "--features score,mesh,MMSE --range MMSE=30:0 --covariates carrier"
    main(f"check visits.csv {options}".split())
    main(f"fit visits.csv {options} --anatomy {anatomy} --iterations 4 --quiet --out run".split())
    main(["summary", "run"])
    fit = tl.load("run")
    far = fit.average_curve([150]).iloc[0]
    assert far["score"] < 0 < far["MMSE"] < 1
    assert fit.predict("visits.csv", 76)["volume"].between(200, 450).all()
    assert "in their shapes" in " ".join(fit.covariate_effects()["finding"])


@pytest.mark.parametrize(
    ("model", "options", "cause"),
    [
        ("shape", {"range": "score=60:0"}, "A range is for a score"),
        ("shape", {"features": "mesh,score", "range": "MMSE=30:0"}, "range for 'MMSE'"),
        ("shape", {"features": "mesh,score", "range": "score=1:0"}, "well outside"),
        ("linear", {"features": "mesh,score"}, "Use --model shape"),
    ],
)
def test_mistakes_are_refused_before_the_shapes_are_fitted(model, options, cause, monkeypatch):
    monkeypatch.setattr("torchlong.shapes.problem.prepared", None)
    with pytest.raises(tl.InputError, match=cause):
        tl.fit(model, worn_outlines(6)[COLUMNS], progress=False, **options)
