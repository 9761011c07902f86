"""Noise laws of the user's own, against the built-in one and against simulated truth."""

import numpy as np
import pandas as pd
import pytest
import simulators as sim
import torch
from scipy.special import expit

import torchlong as tl
from torchlong.fitting.newton import NewtonStep
from torchlong.recipes.family import described
from torchlong.recipes.noise import measurements
from torchlong.training.jobs import Job
from torchlong.workers import ALONE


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
        draws = torch.from_numpy(random.standard_t(parameters["df"], curves.shape))
        return curves + parameters["scale"] * draws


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


def as_block(law):
    return measurements({"noise_law": described(law)}, ["y"], law)


@pytest.mark.parametrize("noise", ["per-feature", "shared"])
@pytest.mark.long
def test_newtons_steps_find_what_the_closed_form_does(noise):
    visits = sim.propagation(0, 60)[0]
    visits["memory"] = 30 - 30 * visits["memory"]
    options = {"range": "memory=30:0", "sources": 1, "noise": noise, "progress": False}
    options["serial"] = "off"  # which a distribution of one's own cannot have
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
        ("linear", sim.one_score(0, 20)[0].eval("score = score - 0.2"), Poisson(), "impossible"),
        (
            "linear",
            sim.one_score(0, 20)[0].assign(score=lambda x: ["<0.1", *x["score"][1:]]),
            Normal(),
            "no method log_tail",
        ),
    ],
)
def test_a_law_that_cannot_work_is_refused(model, table, law, message):
    with pytest.raises(tl.InputError, match=message):
        tl.fit(model, table, noise_law=law, progress=False)


@pytest.mark.parametrize(("kind", "first"), [("uniform", 1.05), ("outlier", 1), ("normal", 0.05)])
def test_newtons_steps_settle_under_a_wrong_law_or_from_afar(kind, first, normal):
    residuals = normal(1000, 1)
    if kind == "uniform":
        residuals = 3.5 * (torch.special.ndtr(residuals) - 0.5)
    residuals[0] += 30 * (kind == "outlier")
    noise = as_block(Normal())
    scores = noise.scores(residuals.numpy(), None)
    start = {"own.std": residuals.new_full((1,), first)}
    step, parameters = NewtonStep("noise", noise, start, ALONE), {"noise.own.std": start["own.std"]}
    for _ in range(15):
        terms = [lambda values: noise.log_prob(values, scores, 0 * residuals).sum()]
        parameters = step.maximise(step.statistics(terms, parameters))
    expected = residuals.square().mean().sqrt().item()
    assert parameters["noise.own.std"].item() == pytest.approx(expected, rel=1e-3)


class Proportional(tl.NoiseLaw):
    """Not defined where a curve is negative."""

    def __init__(self, power=0.5):
        self.power = torch.tensor(power)

    def start(self, spread):
        return {"scale": spread}

    def log_prob(self, values, curves, parameters):
        deviations = parameters["scale"] * curves**self.power
        return -((values - curves) / deviations).square() / 2 - deviations.log()

    def sample(self, curves, parameters, random):
        return random.normal(curves, parameters["scale"] * curves**self.power)


def test_an_impossible_curve_at_a_missing_value_spoils_no_gradient():
    curves, scale = (torch.tensor(x, requires_grad=True) for x in ([[2.0], [-1.0]], [1.0]))
    noise = as_block(Proportional())
    scores = noise.scores(np.array([[3.0], [np.nan]]), None)
    total = noise.log_prob({"own.scale": scale}, scores, curves).sum()
    assert all(x.isfinite().all() for x in torch.autograd.grad(total, [curves, scale]))


def test_sampling_where_a_law_is_not_defined_names_the_law():
    with pytest.raises(tl.InputError, match=r"Proportional.sample failed on curves from -1 to 2"):
        as_block(Proportional()).sample(
            {"own.scale": 1.0}, torch.tensor([[2.0], [-1.0]]), np.random.default_rng(0)
        )


def test_a_laws_tensors_are_part_of_what_a_resumed_fit_must_match():
    table = sim.one_score(0, 10)[0]
    first, same, other = (
        Job.of("linear", table, noise_law=Proportional(x)).fingerprint() for x in (0.5, 0.5, 1.0)
    )
    assert first == same != other


def flawed(**methods):
    return type("Flawed", (Normal,), methods)()


@pytest.mark.parametrize(
    ("law", "message"),
    [
        (flawed(start=lambda *_: None), "start is at fault"),
        (flawed(start=lambda *_: {"std": -1}), "'std' a positive value"),
        (flawed(start=lambda *_: {"sd": [1.0]}), "KeyError: 'std'"),
        (flawed(start=lambda _, x: {"std": x, "df": 3}), "no effect of df"),
        (flawed(sample=lambda _, m, p, r: m + p["std"] * r.normal()), "does not average zero"),
        (flawed(sample=lambda _, m, p, r: r.normal(0 * m, p["std"])), "does not average zero"),
        (flawed(sample=lambda _, m, p, r: torch.normal(m, p["std"])), "argument random alone"),
        (flawed(log_prob=lambda *x: Normal.log_prob(*x).sum()), "an entry for each value"),
        (flawed(log_prob=lambda *x: -Normal.log_prob(*x)), "not its negative"),
        (flawed(log_prob=lambda *x: Normal.log_prob(*x) + x[3]["std"].log()), "slope in std"),
    ],
)
def test_the_usual_mistakes_in_a_law_are_named_before_the_fit(law, message):
    with pytest.raises(tl.InputError, match=message):
        tl.fit("linear", sim.one_score(0, 20)[0], noise_law=law, progress=False)


def test_a_range_bounds_the_curve_of_counts_and_not_the_counts(brief, tmp_path):
    table, clean, random = curves(30)
    table["errors"] = random.poisson(3 * clean)
    assert table["errors"].max() > 6
    law = Poisson()
    law.setting = 1
    fit = brief(table, "logistic", range="errors=0:3", noise_law=law, out=tmp_path)
    assert fit.predict(table, 80)["errors_upper"].max() > 5
    law.setting = 2
    with pytest.raises(tl.InputError, match=r"not Poisson\(setting=2\).*Poisson\(setting=1\)"):
        tl.load(tmp_path, noise_law=law)
