"""Serial correlation, and noise that grows with the curve."""

import numpy as np
import pandas as pd
import pytest
import registries
import torch
from scipy import stats

import torchlong as tl

pytestmark = pytest.mark.filterwarnings("ignore::torchlong.DataWarning")

LINES = {"slopes": "free", "features": "y", "progress": False}


@pytest.fixture(scope="module")
def lasting():
    table = registries.lasting(0, 60)
    return table, tl.fit("linear", table, **LINES)


def moments(fit, times):
    """The mean and the covariance of one subject's visits."""
    rows = fit.summary()["estimate"]
    lines = np.column_stack([1 + 0 * times, times - rows["reference_time"]])
    stds, correlation = rows[["intercept_shift_std", "slope_shift_std"]], rows["slope_correlation"]
    between = np.outer(stds, stds) * [[1, correlation], [correlation, 1]]
    lasts = rows["serial_share"] * np.exp(-abs(times - times[:, None]) / rows["serial_range"])
    within = rows["noise_std"] ** 2 * (lasts + (1 - rows["serial_share"]) * np.eye(len(times)))
    return lines @ rows[["intercept[y]", "slope[y]"]], lines @ between @ lines.T + within


def test_it_is_found_by_default_and_its_likelihood_is_the_normal_one(lasting):
    table, fit = lasting
    for row, truth in {"serial_range": 1.5, "serial_share": 0.8, "noise_std": 1}.items():
        assert fit.summary(0.99).loc[row, "lower"] < truth < fit.summary(0.99).loc[row, "upper"]
    exact = sum(
        stats.multivariate_normal(*moments(fit, own["year"].to_numpy())).logpdf(own["y"])
        for _, own in table.groupby("id")
    )
    assert fit.log_likelihood == pytest.approx(exact, abs=0.3)
    assert "serially correlated" in fit.methods()


def test_a_forecast_is_the_conditional_normal_distribution(lasting):
    table, fit = lasting
    past, later = table[:11], table[11:12]
    mean, covariance = moments(fit, table["year"][:12].to_numpy())
    weights = np.linalg.solve(covariance[:11, :11], covariance[:11, 11])
    centre = mean[11] + weights @ (past["y"] - mean[:11])
    reach = 1.96 * (covariance[11, 11] - weights @ covariance[:11, 11]) ** 0.5
    found = fit.predict(past, later, samples=4000).iloc[0][["y_lower", "y", "y_upper"]]
    assert [*found] == pytest.approx([centre - reach, centre, centre + reach], abs=0.1 * reach)


def test_standardised_residuals_are_rid_of_it(lasting):
    found = lasting[1].standardized_residuals()["residual"]
    assert abs(found.autocorr()) < 0.1
    assert found.std() == pytest.approx(1, abs=0.06)


def test_the_compiled_density_and_its_gradient_are_the_general_ones(brief):
    table = registries.lasting(0, 8)
    table["z"] = (
        table["y"].sample(frac=1, random_state=0).where(lambda x: x.index % 3 > 0).to_numpy()
    )
    result = brief(table, "linear", slopes="free", serial="nugget")._result
    noise, observed = result.model.noise, result.kind.subjects.data.observed[0]
    values = {name: x.clone().requires_grad_() for name, x in result.values["outcome"].items()}
    random = torch.Generator().manual_seed(0)
    changes = torch.randn(3, *observed.values.shape, generator=random, dtype=torch.float64)
    curves = (observed.values + changes).requires_grad_()
    fast, plain = (
        (x, torch.autograd.grad((x * changes[..., 0]).sum(), [curves, *values.values()]))
        for x in (
            noise.log_prob(values, observed, curves),
            noise.cell_log_probs(values, observed, curves).sum(-1),
        )
    )
    torch.testing.assert_close(fast, plain)


def test_independent_noise_gets_none():
    fit = tl.fit("linear", registries.lasting(1, 40, share=0), **LINES)
    assert "serial_range" not in fit.parameters


def test_repeats_need_a_nugget():
    table = registries.lasting(0, 10)
    with pytest.raises(tl.InputError, match="--serial nugget"):
        tl.fit("linear", pd.concat([table, table[:1].assign(y=3.0)]), serial="on", **LINES)


@pytest.mark.long
def test_combined_noise_has_a_floor_and_a_share_of_the_curve():
    random, (who, year) = np.random.default_rng(0), np.divmod(np.arange(800), 10)
    curves = random.normal(0, 1, 80)[who] + random.normal(3, 0.5, 80)[who] * year
    table = pd.DataFrame(
        {"id": who, "year": year, "y": random.normal(curves, np.hypot(0.5, 0.1 * curves))}
    )
    rows = tl.fit("linear", table, noise_law="combined", **LINES).summary()["estimate"]
    assert rows.filter(like="noise").tolist() == pytest.approx([0.5, 0.1], rel=0.2)


@pytest.mark.long
def test_the_hazard_reads_what_lasts_of_the_noise():
    fit = tl.fit("linear", registries.wandering(0), event="end,died", **LINES)
    row = fit.summary().loc["association[y]"]
    assert "serial_range" in fit.parameters
    assert row["lower"] < 0.8 < row["upper"] < 1.15
