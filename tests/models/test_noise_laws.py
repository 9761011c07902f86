"""Noise laws of the user's own, against the built-in one and against simulated truth."""

import numpy as np
import pandas as pd
import pytest
import simulators as sim
import torch
from scipy import stats
from scipy.special import expit

import torchlong as tl
from torchlong.models.noise_laws import Gaussian


class Normal(tl.NoiseLaw):
    """With none of the built-in law's short cuts."""

    def start(self, spread):
        return {"std": spread}

    def log_prob(self, values, curves, parameters):
        std = parameters["std"]
        return -(((values - curves) / std).square() + np.log(2 * np.pi)) / 2 - std.log()

    def sample(self, curves, parameters, random):
        return random.normal(curves, parameters["std"])


class Student(tl.NoiseLaw):
    def start(self, spread):
        return {"scale": spread, "df": 10}

    def log_prob(self, values, curves, parameters):
        law = torch.distributions.StudentT(parameters["df"], curves, parameters["scale"], False)
        return law.log_prob(values)

    def sample(self, curves, parameters, random):
        return curves + parameters["scale"] * random.standard_t(parameters["df"], curves.shape)


class Poisson(tl.NoiseLaw):
    def log_prob(self, values, curves, parameters):
        return torch.xlogy(values, curves) - curves - torch.lgamma(values + 1)

    def sample(self, curves, parameters, random):
        return random.poisson(curves)


def curves(count, visits=6):
    """A table of visits, and a logistic curve at each."""
    random = np.random.default_rng(1)
    subject, year = np.divmod(np.arange(count * visits), visits)
    entry, onset, pace = random.normal([[69], [72], [0]], [[3], [3], [0.3]], (3, count))[:, subject]
    table = pd.DataFrame({"subject": subject, "age": entry + year})
    return table, expit(0.4 * np.exp(pace) * (table["age"] - onset)), random


def test_the_short_cuts_of_the_gaussian_law_agree_with_their_fallbacks(normal):
    law, values, own = Gaussian(torch.tensor([1.0, 2.0])), normal(5, 2), {"std": normal(2).exp()}
    centres, deviations = normal(3, 5, 2), own["std"] / law.weights.sqrt()
    expected = stats.norm(centres, deviations).logpdf(values)
    np.testing.assert_allclose(law.log_prob(values, centres, own), expected, rtol=1e-6)
    general = tl.NoiseLaw._derivatives(law, values, centres, own)
    for found, wanted in zip(law._derivatives(values, centres, own), general, strict=True):
        torch.testing.assert_close(found.expand_as(wanted), wanted)
    draws = centres[:1].expand(20_000, -1, -1), own, normal(20_000).numpy()
    quick, slow = (
        np.quantile(x, [0.1, 0.9], 0)
        for x in (law._scatter(*draws), tl.NoiseLaw._scatter(law, *draws))
    )
    np.testing.assert_allclose((quick - slow) / deviations.numpy(), 0, atol=0.06)


@pytest.mark.parametrize("noise", ["per-feature", "shared"])
def test_newtons_steps_find_what_the_closed_form_does(noise):
    visits = sim.propagation(0, 60)[0]
    visits["memory"] = 30 - 30 * visits["memory"]
    options = {"range": "memory=30:0", "sources": 1, "noise": noise, "progress": False}
    closed, general = (tl.fit("logistic", visits, noise_law=x, **options) for x in (None, Normal()))
    assert general.converged
    a, b = closed.summary(), general.summary()
    assert ((a["estimate"] - b["estimate"]).abs() < 0.5 * a["standard_error"]).all()
    np.testing.assert_allclose(b["standard_error"], a["standard_error"], rtol=0.2)
    assert general.log_likelihood == pytest.approx(closed.log_likelihood, abs=1)


def test_a_law_with_two_parameters_recovers_them():
    table, clean, random = curves(150)
    table["score"] = clean + 0.02 * random.standard_t(3, len(table))
    fit = tl.fit("logistic", table, noise_law=Student(), progress=False)
    assert fit.converged
    for name, truth in {"noise_scale": 0.02, "noise_df": 3, "log_acceleration_std": 0.3}.items():
        estimate, error, *_ = fit.summary().loc[name]
        assert abs(estimate - truth) < 3 * error < 0.7 * truth


@pytest.mark.reports
def test_counts_are_fitted_forecast_simulated_and_reopened(tmp_path):
    table, clean, random = curves(150)
    table["errors"] = random.poisson(40 * clean)
    seen, later = table[table.index % 6 < 5], table[5::6]
    model = tl.LogisticModel(range="errors=0:40", noise_law=Poisson())
    fit = tl.fit(model, seen, out=tmp_path, progress=False)
    assert fit.converged
    for name, truth in {"time_shift_std": 3, "log_acceleration_std": 0.3}.items():
        estimate, error, *_ = fit.summary().loc[name]
        assert abs(estimate - truth) < 3 * error < truth
    assert fit.criteria()["degrees_of_freedom"] == 5
    assert "errors" in (tmp_path / "report.html").read_text()

    with pytest.raises(tl.InputError, match=r"noise_law=Poisson\(\)"):
        tl.load(tmp_path)
    fit = tl.load(tmp_path, noise_law=Poisson())
    found, truth = fit.predict(seen, later), later["errors"].to_numpy()
    assert ((found["errors_lower"] <= truth) & (truth <= found["errors_upper"])).mean() > 0.92
    widths = (found["errors_upper"] - found["errors_lower"]) / found["errors"] ** 0.5
    assert 3.9 < widths.median() < 6  # that of a Poisson law, and the curve's own uncertainty
    values = fit.simulate(300).values
    assert (values == values.round()).all()
    assert values.mean() == pytest.approx(seen["errors"].mean(), rel=0.1)
    again = tl.fit(model, seen, out=tmp_path, resume=True, progress=False)
    assert again.parameters == fit.parameters


def test_a_piecewise_model_takes_a_law_too(brief):
    visits = sim.tumours(0, 0.2, 12)[0]
    fit = brief(visits, "piecewise-logistic", noise_law=Normal(), iterations=40)
    assert fit.parameters["noise_std"] == pytest.approx(2, rel=0.25)


@pytest.mark.parametrize(
    ("model", "table", "law", "message"),
    [
        ("linear", sim.one_score(0, 20)[0], Poisson, "must be an instance"),
        ("linear", sim.one_score(0, 20)[0].eval("score = score - 0.5"), Poisson(), "impossible"),
        ("spd", sim.tensors(0, 12)[0], Normal(), "Only Gaussian noise"),
    ],
)
def test_a_law_that_cannot_work_is_refused(model, table, law, message):
    with pytest.raises(tl.InputError, match=message):
        tl.fit(model, table, noise_law=law, progress=False)
