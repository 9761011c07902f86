"""A fit of numbers says "Converged" only at the maximum. validate_maximum.py has the sweep."""

from unittest import mock

import numpy as np
import pytest
import small_cohorts as small
import torch
from exact import Lines
from validate_maximum import LIMIT, judged

import torchlong as tl
from torchlong.inference import maximum

pytestmark = pytest.mark.filterwarnings("ignore::torchlong.DataWarning")

FREE = {"features": "a", "slopes": "free", "progress": False}


@pytest.mark.parametrize(
    ("study", "cohort"),
    [
        ("free slopes, none that differ", 1),
        ("free slopes, no random effect", 0),
        ("free slopes, correlation 1", 0),
        ("free slopes, covariates of no effect", 0),
        ("linear, equal onsets", 0),
        ("linear, no source at all", 0),
        ("linear, a source too many, a covariate of no effect", 1),
        ("logistic, one score", 1),
    ],
)
def test_a_fit_ends_at_the_exact_maximum(study, cohort):
    (row,) = judged(study, cohort).itertuples()
    assert row.converged
    assert abs(row.below) < LIMIT


@pytest.mark.long
def test_a_covariate_of_no_effect_does_not_run_away_on_a_source_that_is_absent():
    table = small.stages(0, 40, bounded=True)
    options = {"features": "a,b,c", "covariates": "arm", "progress": False}
    one, two = (tl.fit("logistic", table, sources=count, **options) for count in (1, 2))
    assert two.converged
    assert two.log_likelihood > one.log_likelihood - 0.2
    assert two.summary()["estimate"].filter(like="source_").abs().max() < 5


@pytest.mark.long
def test_one_more_class_does_not_lower_the_likelihood():
    table = small.lines(2, 30, class_gap=1.5)
    fewer, more = (tl.fit("linear", table, classes=count, **FREE) for count in (2, 3))
    assert fewer.converged and more.converged
    assert more.log_likelihood > fewer.log_likelihood - 0.2


@pytest.fixture(scope="module")
def balanced():
    table = small.lines(0, 18)
    table = table.assign(time=table.groupby("subject").cumcount()).query("time < 3")
    return table, tl.fit("linear", table, **FREE)


def test_balanced_lines_have_the_closed_forms_of_maximum_likelihood(balanced):
    """With the same times for all, the mean slope and its error are those of the own slopes."""
    table, fit = balanced
    slopes = np.array([np.polyfit(x["time"], x["a"], 1)[0] for _, x in table.groupby("subject")])
    slope = fit.summary().loc["slope[a]"]
    assert fit.log_likelihood == pytest.approx(Lines(table, ["a"]).free_slopes(), abs=0.1)
    assert slope["estimate"] == pytest.approx(slopes.mean(), abs=0.2 * slope["standard_error"])
    assert slope["standard_error"] == pytest.approx(slopes.std() / len(slopes) ** 0.5, rel=0.03)


def astray(result):
    tree = result.model.tree
    return result.at(tree.moved(result.values, torch.full_like(tree.scales, 0.5)))


def climbed(result, start):
    subjects, rows = start.at_estimates()
    return maximum.at_maximum(
        result, maximum.highest(result, (start.values, subjects.effects(rows)))
    )


def test_the_climb_mends_an_estimate_that_the_sampler_left_astray(balanced):
    best = balanced[1]
    wrong = astray(best._result)
    assert tl.Fit(wrong).log_likelihood < best.log_likelihood - 5
    mended = tl.Fit(climbed(wrong, wrong))
    assert mended.converged
    assert mended.log_likelihood == pytest.approx(best.log_likelihood, abs=0.1)


def test_an_estimate_that_cannot_be_mended_has_not_converged(balanced, monkeypatch):
    monkeypatch.setattr(maximum, "_MOST_ROUNDS", 0)
    wrong = astray(balanced[1]._result)
    assert not wrong.record.convergence["objections"]  # its chain had settled
    verdict = tl.Fit(climbed(wrong, wrong)).verdict
    assert verdict.startswith("Not converged")
    assert "the log-likelihood could still gain about" in verdict


def test_a_fit_that_ends_below_its_start_goes_on_from_the_start(balanced, monkeypatch):
    monkeypatch.setattr(maximum, "_MOST_ROUNDS", 0)
    best = balanced[1]
    found = tl.Fit(climbed(astray(best._result), best._result))
    assert found.parameters["slope"] == pytest.approx(best.parameters["slope"])


def test_an_interrupt_during_the_climb_gives_the_samplers_estimate(balanced, monkeypatch):
    monkeypatch.setattr(maximum, "_promise", mock.Mock(side_effect=KeyboardInterrupt))
    with pytest.warns(tl.ConvergenceWarning, match="interrupted"):
        fit = tl.fit("linear", balanced[0], **FREE)
    assert fit.log_likelihood == pytest.approx(balanced[1].log_likelihood, abs=2)
