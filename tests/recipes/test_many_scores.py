from dataclasses import replace

import numpy as np
import pytest
import simulators

import torchlong as tl
from torchlong.inference.intervals import parameter_table
from torchlong.inference.standard_errors import with_standard_errors

pytestmark = [
    pytest.mark.filterwarnings("ignore::torchlong.DataWarning"),
    pytest.mark.xdist_group("scores"),
]


@pytest.fixture(scope="module")
def study():
    table, truth = simulators.tract(0, 26, 60)
    table.loc[::7, "fa_3"] = np.nan
    table["group"] = table["id"] % 2
    return table, truth, tl.fit("linear", table, sources=3, covariates="group", progress=False)


@pytest.mark.long
def test_they_are_recovered_as_well_as_by_one_block(study, monkeypatch):
    table, truth, fit = study
    assert fit.converged
    for name, values in truth.items():
        assert fit.parameters[name] == pytest.approx(values, rel=0.3)
    found = fit.log_likelihood
    monkeypatch.setattr("torchlong.recipes.geodesics.MANY", 99)
    dense = tl.fit("linear", table, sources=3, covariates="group", progress=False)
    monkeypatch.undo()
    assert found > dense.log_likelihood - 1


@pytest.mark.long
def test_their_errors_and_bands_are_those_of_the_whole_covariance(study, monkeypatch, tmp_path):
    fit = study[2]
    fit.save(tmp_path / "run")
    band, wide = tl.load(tmp_path / "run").mean_curve([45.0]), fit.summary()["standard_error"]
    monkeypatch.setattr("torchlong.recipes.geodesics.MANY", 99)
    whole = with_standard_errors(replace(tl.load(tmp_path / "run")._result, statistics=None))
    assert wide.to_numpy() == pytest.approx(
        parameter_table(whole, 0.95)["standard_error"], rel=0.15
    )
    assert whole.statistics["degrees_of_freedom"] == fit._result.statistics["degrees_of_freedom"]
    reaches = [
        x.to_numpy().reshape(-1, 3) @ [0, -1, 1] for x in (band, tl.Fit(whole).mean_curve([45.0]))
    ]
    assert reaches[0] == pytest.approx(reaches[1], rel=0.2)


def test_a_slow_combination_says_so(study):
    notes = tl.check(study[0].drop(columns="group"), "linear", noise_law="student").notes
    assert any("will be slow" in text for text in notes)


@pytest.mark.reports
@pytest.mark.long
def test_the_report_says_that_its_findings_name_only_some(study, tmp_path):
    study[2].save(tmp_path / "run")
    assert "the first 8 of 26 features" in (tmp_path / "run" / "report.html").read_text("utf-8")
