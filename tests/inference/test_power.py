"""Trials' sizes and norms, against simulated lines."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import torchlong as tl
from torchlong.inference.lines import Lines
from torchlong.inference.norms import Norm
from torchlong.inference.power import Trial, fixed, trial_sizes


def lines(random, means, between, noise, times):
    count = len(means)
    values = random.normal(means, between)[:, None] * times + random.normal(
        0, noise, (count, len(times))
    )
    return Lines.of(
        np.arange(count).repeat(len(times)), np.tile(times, count), values.ravel(), count
    )


def size(pilot, trial):
    return trial_sizes(trial, {"x": fixed(pilot)}, np.ones(len(pilot.levers), bool), 0.95, 0).iloc[
        0
    ]


def test_trials_of_that_size_have_that_power_despite_dropout():
    random, times = np.random.default_rng(0), np.array([0, 0.5, 1, 2])
    pilot = lines(random, np.full(3000, -1.0), 0.5, 1.0, np.arange(4.0))
    count = int(size(pilot, Trial(0.25, times, 0.4, 0.8, 0.05))["subjects_per_arm"])
    # Each subject leaves at an exponential time, and counts by the inverse variance of their slope.
    leaving = random.exponential(-2 / np.log(0.6), (2, 2000, count))
    seen = times <= leaving[..., None]
    levers = (seen * times**2).sum(-1) - (seen * times).sum(-1) ** 2 / seen.sum(-1)
    weights = levers / (0.25 * levers + 1)
    slopes = random.normal(np.array([-1, -0.75])[:, None, None], (weights + 1e-12) ** -0.5)
    means, variances = (weights * slopes).sum(-1) / weights.sum(-1), 1 / weights.sum(-1)
    scores = np.diff(means, axis=0) / np.sqrt(variances.sum(0))
    assert np.mean(np.abs(scores) > 1.96) == pytest.approx(0.8, abs=0.035)


def test_a_pilot_of_two_visits_is_exact_for_its_own_design_and_cautious_for_others():
    pilot = lines(np.random.default_rng(1), np.full(3000, -1.0), 0.5, 1.0, np.array([0.0, 2]))
    for last, least, most in ((2, 0.92, 1.08), (1, 1.2, 1.5), (4, 1.7, 2.3)):
        exact = 2 * 2.8016**2 * (0.25 + 2 / last**2) / 0.25**2
        found = size(pilot, Trial(0.25, [0, last], 0, 0.8, 0.05))
        assert least < found["subjects_per_arm"] / exact < most
        assert np.isnan(found["noise_std"])


def test_a_pilot_that_shows_no_change_sets_no_limit():
    pilot = lines(np.random.default_rng(2), np.zeros(40), 0.5, 1.0, np.arange(3.0))
    assert size(pilot, Trial(0.25, [0, 1, 2], 0, 0.8, 0.05))["subjects_per_arm_upper"] == np.inf


@pytest.mark.long
def test_each_score_is_an_outcome():
    random, years = np.random.default_rng(3), np.tile(np.arange(4.0), 60)
    rates = random.normal(-1, 0.5, 60).repeat(4)
    table = pd.DataFrame({"subject": np.arange(60).repeat(4), "years": years})
    for name, noise in (("sharp", 0.2), ("noisy", 2)):
        table[name] = rates * years + random.normal(0, noise, 240)
    fit = tl.fit("linear", table, slopes="free", progress=False)
    sizes = fit.trial_size().table.set_index("outcome")
    for name, noise in (("sharp", 0.2), ("noisy", 2)):
        exact = 2 * 2.8016**2 * (0.25 + noise**2 / 2) / 0.25**2
        assert sizes.loc[name, "subjects_per_arm_lower"] < exact
        assert exact < sizes.loc[name, "subjects_per_arm_upper"]


def test_centiles_are_uniform_in_a_group_that_varies_less_than_the_others():
    random, found = np.random.default_rng(4), []
    ill = np.arange(40) % 2
    for _ in range(60):
        norm = Norm(
            np.column_stack([ill * 0 + 1, ill]),
            lines(random, -1 - 3.0 * ill, 0.3 + 0.9 * ill, 0.5, np.arange(4.0)),
        )
        # They are followed for less long than the cohort was.
        controls = lines(random, -np.ones(8), 0.3, 0.5, np.arange(3.0))
        found += [*norm.centiles(np.tile([1.0, 0], (8, 1)), controls)]
    assert stats.kstest(np.divide(found, 100), "uniform").statistic < 0.06
    assert 0.02 < np.mean(np.abs(np.subtract(found, 50)) > 47.5) < 0.08


def test_a_cohort_of_two_visits_is_cautious_of_a_patient_seen_over_a_shorter_time():
    random = np.random.default_rng(5)

    def seen(count, gap):  # all of their scatter is noise
        times = np.tile([0, gap], count)
        return Lines.of(np.arange(count).repeat(2), times, random.normal(size=2 * count), count)

    norm = Norm(np.ones((400, 1)), seen(400, 1.0))
    for gap in (1.0, 0.25):
        centiles = norm.centiles(np.ones((2000, 1)), seen(2000, gap))
        assert np.mean(np.abs(centiles - 50) > 45) == pytest.approx(0.1, abs=0.04)
