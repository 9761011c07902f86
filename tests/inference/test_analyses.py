"""The papers' analyses, and the diagnostics."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import simulators as sim
from scipy import stats
from sklearn.linear_model import LogisticRegression

import torchlong as tl
from torchlong.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::torchlong.ConvergenceWarning")
VISITS, TRUTH = sim.propagation(0, 150)  # those of propagation_fit
TRUTH = TRUTH.set_axis(VISITS["subject"].unique())


def test_an_event_at_one_true_stage_is_aligned(propagation_fit):
    events = 72 + TRUTH["time_shift"] + 4 * np.exp(-TRUTH["log_acceleration"])
    found = propagation_fit.align_event(events)
    assert found.median_error < 0.25 * found.naive_error
    assert found.naive_error == pytest.approx((events - events.median()).abs().median())
    at_events = propagation_fit.curves(found.table.rename(columns={"predicted": "time"}))
    average = propagation_fit.average_curve(found.disease_age)
    assert at_events["memory"].mean() == pytest.approx(average["memory"].item(), abs=0.03)

    had = TRUTH["time_shift"] < 0
    table = VISITS.assign(
        when=VISITS["subject"].map(events.where(had, 99)), had=VISITS["subject"].map(had)
    )
    assert propagation_fit.align_event("when", table, where="had").table[
        "subject"
    ].tolist() == list(had.index[had])


def test_disease_age_is_where_the_average_has_the_subjects_value(brief):
    fit = brief(sim.one_score(0, 20)[0], "logistic")
    np.testing.assert_allclose(
        fit.average_curve(fit.disease_age()["disease_age"]), fit.fitted.values
    )


def test_rank_tests_find_the_effect_that_divides_the_groups(propagation_fit):
    groups = pd.Series(np.where(TRUTH["log_acceleration"] > 0, "fast", "slow"), TRUTH.index)
    table = propagation_fit.compare_groups(groups).set_index("effect")
    own = propagation_fit.individuals.set_index("subject")["source_1"]
    assert table["p_value"]["source_1"] == pytest.approx(
        stats.mannwhitneyu(*(own[groups == g] for g in ("fast", "slow"))).pvalue
    )
    assert table["p_holm"]["log_acceleration"] == pytest.approx(
        4 * table["p_value"]["log_acceleration"]
    )
    assert table["chance_second_higher"]["log_acceleration"] < 0.1
    with pytest.raises(tl.InputError, match="2 to 12 groups"):
        propagation_fit.compare_groups(TRUTH["time_shift"])


def test_two_models_give_features_that_tell_their_subjects_apart(brief):
    def cohort(seed, kind):
        """The kinds differ in which score goes first."""
        visits = sim.propagation(seed, 40)[0]
        visits = visits.rename(columns={"memory": "language", "language": "memory"} if kind else {})
        return visits.assign(subject=f"{kind}" + visits["subject"])[list(VISITS)]

    fits = [brief(cohort(0, kind), "logistic", sources=1, iterations=40) for kind in (0, 1)]
    train, test = (
        tl.classifier_features(*fits, pd.concat([cohort(s, 0), cohort(s + 1, 1)])) for s in (2, 4)
    )
    classifier = LogisticRegression().fit(train, train.index.str[0])
    assert classifier.score(test, test.index.str[0]) > 0.75


def test_shrinkage_and_variance_follow_the_information(propagation_fit):
    table, shares = propagation_fit.shrinkage(), propagation_fit.variance_explained()
    assert 0 < table["shrinkage"]["time_shift"] < table["shrinkage"]["source_2"] < 0.5
    # What the modes do not spread over, the posteriors do.
    np.testing.assert_allclose(
        (1 - table["shrinkage"]) ** 2 + table["unresolved_variance"], 1, atol=0.12
    )
    assert shares["onset and pace"] > shares["source_1"] > shares["source_2"] > 0
    assert shares.sum() == pytest.approx(1)


def test_the_predictive_check_passes_the_true_model_and_fails_a_wrong_one(propagation_fit, brief):
    def inside(fit):
        table = fit.predictive_check(simulations=100)
        return table["observed"].between(table["lower"], table["upper"]).mean()

    assert inside(propagation_fit) > 0.88
    assert (
        inside(
            brief(
                VISITS.assign(memory=VISITS["memory"] ** 4),
                "linear",
                features="memory",
                iterations=60,
            )
        )
        < 0.7
    )
    figure = propagation_fit.plot_predictive_check(simulations=10)
    assert [axes.get_ylabel() for axes in figure.axes] == list(VISITS)[2:]
    plt.close(figure)


def test_bic_finds_the_true_number_of_sources():
    table = tl.compare_sources(
        "logistic",
        sim.with_covariates(0, 80)[0].iloc[:, :4],
        [1, 0],
        iterations=100,
        progress=False,
    )
    assert list(table.index) == [1, 0]
    assert table["bic"][1] < table["bic"][0] - 20
    assert table["residual"][1] < table["residual"][0]


def test_starts_that_are_cut_short_do_not_agree(brief):
    starts = tl.compare_starts(
        "logistic", sim.one_score(0, 30)[0], 2, seed=5, iterations=20, progress=False
    )
    assert (list(starts.fits), starts.agree) == ([5, 6], False)
    assert starts.individuals["onset"] > 0.95
    assert "do not agree" in repr(starts)


def test_every_question_from_the_command_line(brief, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    visits = sim.tumours(0, 0.2, n=12)[0]
    codes = pd.factorize(visits["subject"])[0]
    visits.assign(arm=np.array(["a", "b"])[codes % 2], relapse=300 + codes).to_csv(
        "data.csv", index=False
    )
    sim.propagation(0, 10)[0].to_csv("scores.csv", index=False)
    model = "--model piecewise-logistic --covariates arm"
    main(f"fit data.csv {model} --iterations 4 --quiet --out run".split())
    quick = "scores.csv --model linear --iterations 4 --quiet"
    for command, (column, rows) in {
        "summary run": ("standard_error", 18),
        "personalize run data.csv --samples 64 --draws draws.csv": ("rupture_time_upper", 12),
        "predict run data.csv --at 500,600 --samples 64": ("size_lower", 24),
        "analyze covariates run": ("finding", 6),
        "analyze disease-age run": ("disease_age", len(visits)),
        "analyze event run data.csv --event relapse": ("predicted", 12),
        "analyze groups run data.csv --by arm": ("p_holm", 7),
        "analyze features run run data.csv": ("space_shift", 12),
        "analyze ruptures run": ("rupture_time_lower", 12),
        "analyze phases run": ("between_phases", 15),
        "diagnose residuals run": ("size", len(visits)),
        "diagnose shrinkage run": ("shrinkage", 6),
        "diagnose predictive-check run --picture check.png": ("expected", 24),
        "diagnose holdout data.csv --run run": ("carried_forward", 1),
        f"diagnose starts {quick} --starts 2": ("spread", 15),
        f"diagnose sources {quick} --among 0,1": ("bic", 2),
    }.items():
        main([*command.split(), "--out", "out.csv", "--overwrite"])
        assert pd.read_csv("out.csv")[column].count() == rows, command
    assert len(pd.read_csv("draws.csv")) == 12 * 64
    assert plt.imread("check.png").std() > 0.05
    plt.close("all")
