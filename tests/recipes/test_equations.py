"""A user's own curve. validate_equations.py compares whole fits with nlme's."""

import numpy as np
import pandas as pd
import pytest
import torch
from every_block import Gompertz, study
from problems import score_ratios
from scipy import optimize, special, stats

import torchlong as tl
from torchlong.cli import main
from torchlong.model.equation import Equation

DECAY = {"equation": "dose * level * exp(-rate * t)", "start": "level=1,rate=1"}
DECAY |= {"positive": "rate", "random": "level"}


def doses():
    random, (who, time) = np.random.default_rng(0), np.divmod(np.arange(150), 5)
    dose, level = random.choice([1.0, 2, 4], 30)[who], random.normal(3, 0.5, 30)[who]
    measured = random.normal(dose * level * np.exp(-0.4 * time), 0.2)
    return pd.DataFrame({"subject": who, "time": time, "dose": dose, "concentration": measured})


@pytest.fixture(scope="module")
def decay():
    return tl.fit("nonlinear", doses(), progress=False, **DECAY)


def test_an_equation_that_is_linear_in_its_effect_has_the_exact_maximum(decay):
    def loss(point):
        level, rate, spread, noise = np.exp(point)
        total = 0.0
        for _, rows in table.groupby("subject"):
            unit = (rows["dose"] * np.exp(-rate * rows["time"])).to_numpy()
            scatter = spread**2 * np.outer(unit, unit) + noise**2 * np.eye(5)
            total -= stats.multivariate_normal.logpdf(rows["concentration"], level * unit, scatter)
        return total

    table, summary = doses(), decay.summary()
    best = optimize.minimize(loss, np.log([3, 0.4, 0.5, 0.2]))
    assert decay.converged
    assert list(summary.index) == ["level", "rate", "level_std", "noise_std"]
    assert decay.log_likelihood == pytest.approx(-best.fun, abs=0.1)
    assert ((summary["estimate"] - np.exp(best.x)).abs() < summary["standard_error"] / 4).all()


def test_a_column_of_the_equation_is_no_covariate(decay):
    with pytest.raises(tl.InputError, match="no covariates"):
        decay.plot_effects()


def test_a_forecast_reads_the_dose_that_it_is_given_or_else_the_latest(decay):
    past = doses()[:3]
    usual = decay.predict(past, pd.DataFrame({"subject": [0], "time": 4}))["concentration"]
    ahead = pd.DataFrame({"subject": [0], "time": 4, "dose": 2 * past["dose"][0]})
    assert decay.predict(past, ahead)["concentration"][0] == pytest.approx(2 * usual[0], rel=1e-6)
    assert usual[0] == pytest.approx(doses()["concentration"][4], abs=0.5)


@pytest.mark.reports
def test_from_the_command_line_to_the_report_and_back(decay, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    doses().to_csv("visits.csv", index=False)
    words = [f"--{name}={value}" for name, value in DECAY.items()]
    main(["fit", "visits.csv", "--model", "nonlinear", "--out", "run", "--quiet", *words])
    assert tl.load("run").parameters == pytest.approx(decay.parameters, rel=1e-3)
    assert "dose * level * exp(-rate * t)" in (tmp_path / "run" / "report.html").read_text("utf-8")
    main(["simulate", "run", "--subjects", "5", "--out", "new.csv"])
    main(["personalize", "run", "new.csv", "--out", "who.csv"])
    assert pd.read_csv("who.csv")["level"].between(1, 5).all()


def test_a_function_fits_as_its_equation_does_and_a_run_needs_it_again(brief, tmp_path):
    def curve(t, dose, level, rate):
        return dose * level * torch.exp(-rate * t)

    written = brief(doses(), "nonlinear", **DECAY)
    brief(doses(), tl.NonlinearModel(**DECAY | {"equation": curve}), out=tmp_path)
    assert tl.load(tmp_path, curve=curve).parameters == pytest.approx(written.parameters)
    with pytest.raises(tl.InputError, match=r"load\(folder, curve=...\)"):
        tl.load(tmp_path)
    with pytest.raises(tl.InputError, match="not the curve of this run"):
        tl.load(tmp_path, curve=lambda t, dose, level, rate: dose * level / (1 + rate * t))


@pytest.mark.parametrize("start", ["top=100,middle=100,scale=10", "top=200,middle=700,scale=-350"])
def test_a_start_on_a_flat_part_of_the_curve_is_left_behind(start, brief):
    random, (who, visit) = np.random.default_rng(0), np.divmod(np.arange(70), 7)
    age, top = 120 + 240 * visit, random.normal(190, 30, 10)[who]
    girth = random.normal(top * special.expit((age - 730) / 350), 8)
    options = {"equation": "top / (1 + exp((middle - t) / scale))", "random": "top"}
    table = pd.DataFrame({"subject": who, "age": age, "girth": girth})
    found = brief(table, "nonlinear", start=start, iterations=30, **options).parameters
    assert [found["middle"], found["scale"]] == pytest.approx([730, 350], rel=0.2)


def test_a_parameter_too_many_is_doubted():
    options = {"equation": "a + b * t + c", "start": "a=1,b=1,c=1", "random": "b"}
    with pytest.warns(tl.DataWarning):
        fit = tl.fit("nonlinear", doses(), features="concentration", progress=False, **options)
    assert any("do not determine a, c" in text for text in fit.doubts)


def test_slopes_that_the_model_holds_equal_leave_the_errors_of_maximum_likelihood():
    """With the same times for all, the slope's error has a closed form."""
    random, (who, time) = np.random.default_rng(0), np.divmod(np.arange(480), 12)
    y = random.normal(random.normal(0, 5, 40)[who] + random.normal(8, 3, 40)[who] * time, 2)
    table = pd.DataFrame({"subject": who, "time": time, "y": y})
    fit = tl.fit(
        "nonlinear", table, equation="a + b * t", start="a=1,b=1", random="a", serial="off"
    )
    expected = fit.parameters["noise_std"] / (480 * time.var()) ** 0.5
    assert fit.standard_errors["b"] == pytest.approx(expected, rel=0.02)


def test_a_function_may_change_its_arguments_and_its_faults_have_its_name(brief):
    def late(t, level):
        t -= 1
        return level * torch.exp(-t)

    def with_numpy(t, level):
        return np.exp(level * t)

    options = {"start": "level=1", "features": "concentration"}
    assert brief(doses(), "nonlinear", equation=late, **options).residuals["time"].min() == 0
    with pytest.raises(tl.InputError, match=r"with_numpy is at fault.*use torch's operations"):
        tl.fit("nonlinear", doses(), equation=with_numpy, **options)


def test_a_column_is_found_whatever_its_case(brief):
    plain, capital = (
        brief(x, "nonlinear", **DECAY) for x in (doses(), doses().rename(columns=str.upper))
    )
    assert capital.parameters == plain.parameters


def test_a_root_at_the_time_zero_has_a_slope():
    rate = torch.ones(2, requires_grad=True)
    total = Equation("sqrt(rate * t)")(rate=rate, t=torch.tensor([0.0, 4.0])).sum()
    assert torch.autograd.grad(total, rate)[0].tolist() == [0, 1]


def with_deaths(table, levels):
    """The hazard is 0.2 exp(level) until the time 4, for a level that holds from each visit on."""
    lives = np.random.default_rng(1).exponential(5 * np.exp(-levels))
    ends = (table["time"] + lives).where(lives < 1, 9).clip(upper=4)
    ends = ends.groupby(table["subject"]).transform("min")
    return table.assign(end=ends, died=ends < 4).query("time <= end")


def test_a_flat_curve_tells_the_association_between_subjects():
    random, (who, time) = np.random.default_rng(0), np.divmod(np.arange(750), 5)
    levels = random.normal(0, 1, 150)[who]
    table = pd.DataFrame({"subject": who, "time": time, "y": random.normal(levels, 0.3)})
    options = {"equation": "a", "start": "a=1", "event": "end,died", "progress": False}
    fit = tl.fit("nonlinear", with_deaths(table, levels), **options)
    estimate, error, *_ = fit.summary().loc["association[y]"]
    assert abs(estimate - 1) < 3 * error < 0.6
    early = pd.DataFrame({"subject": "new", "time": [-0.5, 1], "y": 0.0})
    assert 0.6 < fit.predict(early, 2)["survival"][0] < 0.95  # the truth is 0.82


def test_a_hazard_is_integrated_between_the_changes_of_a_dose(brief):
    random, (who, time) = np.random.default_rng(0), np.divmod(np.arange(200), 5)
    table = pd.DataFrame({"subject": who, "time": time, "dose": random.integers(0, 2, 200)})
    table = with_deaths(table.assign(y=random.normal(table["dose"], 0.1)), table["dose"])
    options = {"equation": "a + b * dose", "start": "a=0,b=1", "random": "a", "iterations": 20}
    fit = brief(table, "nonlinear", features="y", event="end,died", **options)
    subjects, rows = fit._result.at_estimates()
    model, given = subjects.model, (subjects.values, subjects.data)
    found = model.log_event(*given, model.predict(*given, rows, None).markers)

    numbers, (_, log_time, usual) = fit.parameters, fit.settings["event"]["centres"]
    levels = fit.individuals["a"].to_numpy()[table["subject"]] + numbers["b"] * table["dose"]
    factors = np.exp(numbers["log_hazard"] + numbers["association"][0] * (levels - usual))
    shape, until = numbers["hazard_shape"], np.minimum(table["time"] + 1, table["end"])
    factors = factors / np.exp(log_time * (shape - 1))
    terms = -factors * (until**shape - table["time"] ** shape) / shape
    terms += (table["died"] & (until == table["end"])) * np.log(factors * until ** (shape - 1))
    expected = terms.groupby(table["subject"].astype(str)).sum()[subjects.names]
    np.testing.assert_allclose(found, expected, atol=1e-3)
    ratios, astray = score_ratios(fit, 3000)
    assert ratios.max() < 4 < astray.max()


def test_a_prior_stays_where_the_user_put_it(brief):
    curve = Gompertz()
    curve.parameters = [*curve.parameters[:2], tl.Parameter("rate", 0.8, prior_width=1e-4)]
    fit = brief(study("own curve", [], 8)[1], tl.CurveModel(curve), iterations=30)
    assert fit.parameters["rate"] == pytest.approx(0.8, abs=0.01)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-t^2 + 2^-1", lambda t: 0.5 - t**2),
        ("2 ** t ** 2 / 4 / 2", lambda t: 2 ** (t**2) / 8),
        ("max(t - 1, 0) * 1.5e1 + min(t, .5)", lambda t: 15 * (t - 1).clip(0) + t.clip(max=0.5)),
        ("expit(log1p(t)) * cos(pi * t)", lambda t: special.expit(np.log1p(t)) * np.cos(np.pi * t)),
        ("`body weight` * lambda * dose.mg", lambda t: t**3),
    ],
)
def test_arithmetic_is_read_as_in_r(text, expected):
    times, equation = torch.linspace(0, 2, 9).double(), Equation(text)
    found = equation(**{name: times for name in equation.names if name != "pi"})
    np.testing.assert_allclose(found, expected(times.numpy()), atol=1e-12)


@pytest.mark.parametrize(
    "text",
    [
        "__import__('pathlib').Path('ran').touch()",
        "level * open('ran', 'w')",
        "level.__class__()",
        "(lambda: level)()",
        "level[0]",
        "level if t else rate",
        "level; rate",
        "y ~ level * t",
        "level * t # note",
        "2 level",
        "exp(level, rate)",
        "exp(*level)",
        "level // rate",
        "(level, rate)",
        "",
        "(" * 300 + "level" + ")" * 300,
        "-" * 900 + "level",
        "level + " * 500 + "rate",
    ],
    ids=lambda text: text[:30],
)
def test_what_is_not_arithmetic_is_refused_and_never_run(text, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(tl.InputError, match=r"is not arithmetic|at most 1,000 characters"):
        tl.fit("nonlinear", doses(), **DECAY | {"equation": text})
    assert not [*tmp_path.iterdir()]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"equation": "weight * level * exp(-rate * t)"}, "reads 'weight', which is neither"),
        ({"equation": "dose * level"}, "start has rate, which the curve does not use"),
        ({"equation": "dose * level / t + rate"}, "not a finite number for 0 at 0"),
        ({"equation": "dose * level * expit(rate * log(t))"}, "no finite slope"),
        ({"equation": "dose * level + 0 * rate"}, "does not change with rate"),
        ({"equation": None}, "needs an equation and a start"),
        ({"start": "level=1,rate"}, "not understood at 'rate'"),
        ({"start": "level=1,rate=-1"}, "cannot start at -1"),
        ({"random": "slope"}, "names slope, but the parameters are level, rate"),
        (
            {"equation": "dose * level * noise_std^t", "start": "level=1,noise_std=0.5"}
            | {"positive": None},
            "two results called 'noise_std'",
        ),
    ],
)
def test_mistakes_are_refused_by_name(change, message):
    with pytest.raises(tl.InputError, match=message):
        tl.fit("nonlinear", doses(), features="concentration", progress=False, **DECAY | change)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda *x: Gompertz.__call__(*x)[:, 0], "The curve has the shape"),
        (lambda *x: Gompertz.__call__(*x).detach(), "autograd can follow"),
        (lambda _, values, *rest: values["top"], "KeyError: 'top'"),
    ],
)
def test_the_usual_mistakes_in_a_curve_are_named_before_the_fit(call, message):
    curve = type("Flawed", (Gompertz,), {"__call__": call})()
    with pytest.raises(tl.InputError, match=message):
        tl.fit(tl.CurveModel(curve), study("own curve", [], 8)[1], progress=False)
