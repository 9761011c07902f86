"""A study's tables and figures, of pairs of worn outlines in three diagnoses."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import pyvista as pv
from matplotlib.text import Text
from outlines import DENT, worn_outlines
from scipy import stats
from volumetry import own_slopes

import torchlong as tl
from torchlong.cli import main
from torchlong.viz.charts import Chart

pytestmark = [
    pytest.mark.xdist_group("studies"),
    pytest.mark.filterwarnings("ignore::torchlong.DataWarning"),
]
SPEEDS = {"CN": 0.5, "MCI": 1.0, "AD": 2.0}
HOLLOW, FADING = 0.8, 0.15
KNOWN = ["subject", "age", "mesh", "twin", "diagnosis"]


def diagnosis(number):
    return [*SPEEDS][number // 2 % 3]


def drawn(subjects, seed, speed=None, **options):
    def course(number, years):
        return years * (speed or SPEEDS[diagnosis(number)])

    table = worn_outlines(subjects, seed=seed, twins=True, course=course, **options)
    table["diagnosis"] = [diagnosis(int(name[1:])) for name in table["subject"]]
    return table


def slopes_of(table, column="mesh"):
    return own_slopes(table.assign(voxels=[x.volume().item() for x in table[column]]))


@pytest.fixture(scope="module")
def table():
    return drawn(36, 0, hollow=HOLLOW, dent=FADING)


@pytest.fixture(scope="module")
def fit(table):
    return tl.fit("shape", table[KNOWN], covariates="diagnosis=CN", sources=1, progress=False)


@pytest.fixture(scope="module")
def groups(table):
    return table.groupby("subject")["diagnosis"].first()


@pytest.fixture(scope="module")
def strangers():
    """Controls, of whom the odd ones are carriers. Their names are the fit's too."""
    table = drawn(24, 1, SPEEDS["CN"], hollow=HOLLOW, dent=FADING)
    return table.assign(diagnosis="CN", subject="new-" + table["subject"])


def test_groups_rates_and_tests_are_those_of_the_observed_slopes(fit, table, groups):
    found = fit.rates("diagnosis")
    assert [*found.table["group"]] == ["CN", "AD", "MCI"] * 2
    cells, slopes = found.table.set_index(["object", "group"]), {}
    for name in ("mesh", "twin"):
        slopes[name] = by_group = dict([*slopes_of(table, name).groupby(groups)])
        for group, own in by_group.items():
            bounds = stats.ttest_1samp(own, 0).confidence_interval()
            row = cells.loc[name, group]
            assert row["rate"] == pytest.approx(own.mean(), abs=0.15 * own.sem())
            assert row["rate_upper"] - row["rate_lower"] == pytest.approx(np.ptp(bounds), rel=0.1)
            areas = table[table["diagnosis"] == group].groupby("subject")[name].first()
            percent = 100 * own / [x.volume().item() for x in areas]
            assert row["percent"] == pytest.approx(percent.mean(), rel=0.03)
    contrasts = found.contrasts.set_index(["object", "group"])
    welch = stats.ttest_ind(slopes["mesh"]["MCI"], slopes["mesh"]["CN"], equal_var=False)
    paired = stats.ttest_rel(slopes["mesh"]["AD"], slopes["twin"]["AD"])
    whole = stats.f_oneway(*slopes["mesh"].values(), equal_var=False)
    for ours, theirs in (
        (contrasts.loc["mesh", "MCI - CN"], welch),
        (contrasts.loc["mesh - twin", "AD"], paired),
        (found.tests.set_index("object").loc["mesh"], whole),
    ):
        assert np.log(ours["p_value"]) == pytest.approx(np.log(theirs.pvalue), rel=0.1)
    assert "With diagnosis=AD, in mesh units² per year: mesh −" in repr(fit)


def test_with_clusters_the_rates_errors_are_those_of_the_clusters_means(fit, table, groups):
    result, slopes = fit._result, slopes_of(table)
    names = result.individuals["subject"]
    pairs = slopes.groupby(groups).rank().sub(1).floordiv(2)  # of those most alike
    codes = pd.factorize((groups + pairs.astype(str))[names])[0]
    clustered = tl.Fit(replace(result, data=replace(result.data, clusters=codes)))
    found = clustered.rates("diagnosis").table.set_index(["object", "group"]).loc["mesh", "AD"]
    means = slopes[groups == "AD"].groupby(pairs).mean()
    lower, upper = stats.ttest_1samp(means, 0).confidence_interval()
    assert found["rate_upper"] - found["rate_lower"] == pytest.approx(upper - lower, rel=0.15)
    assert (clustered.change_map("diagnosis=AD")["p_corrected"] < 0.05).any()


def test_other_groups_are_adjusted_for_the_covariates_that_they_do_not_repeat(fit, table, groups):
    mostly_ill = (groups != "CN") ^ (groups.index < "s04")
    adjusted = fit.rates(mostly_ill.map({True: "b", False: "a"}))
    assert "adjusted for diagnosis" in repr(adjusted)
    assert adjusted.contrasts["p_value"].iloc[0] > 0.05
    data = table[["subject"]].assign(ill=table["diagnosis"] != "CN")
    plain = fit.rates("ill", data)
    assert "adjusted" not in repr(plain)
    assert plain.contrasts["p_value"].iloc[0] < 0.001
    with pytest.raises(tl.InputError, match=r"repeats the fit's diagnosis=AD.*diagnosis=MCI"):
        fit.change_map("ill", data=data)
    with pytest.raises(tl.InputError, match="at most 12 groups"):
        fit.rates("pace", table[["subject", "pace"]])
    with pytest.raises(tl.InputError, match="needs two subjects, and 'alone' has one"):
        fit.rates(groups.mask(groups.index == "s00", "alone"))


def test_an_atlas_divides_each_rate_among_its_regions(fit, tmp_path):
    mesh = fit.change_map()
    centres = np.where(mesh["object"] == 1, 0, 30)
    mesh["atlas"] = np.where(mesh.points[:, 0] > centres, "east", "west")
    found = fit.rates("diagnosis", atlas=mesh).table
    sums = found.groupby(["object", "group"], sort=False)["rate"].sum()
    np.testing.assert_allclose(sums, fit.rates("diagnosis").table["rate"], rtol=0.05)
    east, west = found.query("object == 'mesh' and group == 'AD'")["rate"]
    assert east / west == pytest.approx((np.pi + 1) / (np.pi - 1), rel=0.2)
    mesh.save(tmp_path / "atlas.vtp")
    pd.testing.assert_frame_equal(fit.rates("diagnosis", atlas=tmp_path / "atlas.vtp").table, found)
    with pytest.raises(tl.InputError, match=f"3 values in the atlas.* {mesh.n_points} points"):
        fit.rates(atlas=[1, 2, 3])


def test_a_difference_in_shape_is_told_from_one_in_rate(fit, table):
    data = table[["subject", "carrier"]]
    shape, rate = (
        fit.map_regions("carrier", of=x, data=data).query("object == 'mesh'")
        for x in ("shape", "rate")
    )
    (hollow,), (dent,) = shape.itertuples(), rate.itertuples()
    assert np.arctan2(hollow.peak_y, hollow.peak_x) == pytest.approx(-DENT, abs=0.25)
    assert np.arctan2(dent.peak_y, dent.peak_x) == pytest.approx(DENT, abs=0.25)
    assert hollow.peak_effect == pytest.approx(-HOLLOW, rel=0.3)
    # The diagnoses differ in their rates alone.
    assert fit.map_regions("diagnosis=AD", of="shape").empty
    with pytest.raises(tl.InputError, match="needs a covariate"):
        fit.change_map(of="shape")


def test_a_trials_size_is_the_closed_formulas(fit, table):
    found = fit.trial_size(0.3, [0, 1, 2], where="diagnosis=MCI+AD")
    ill = table[table["diagnosis"] != "CN"]
    ill = ill.assign(voxels=[(a.volume() + b.volume()).item() for a, b in ill[KNOWN[2:4]].values])
    slopes, series = own_slopes(ill), ill.groupby("subject")[["age", "voxels"]]
    noise = series.apply(lambda x: np.polyfit(x["age"], x["voxels"], 1, full=True)[1][0]).mean() / 2
    expected = 2 * 2.8016**2 * (slopes.var() - noise / 5 + noise / 2) / (0.3 * slopes.mean()) ** 2
    sizes = found.table.set_index("outcome")
    assert [*sizes.index] == ["volume", "log_volume", "shape"]
    assert sizes.loc["volume", "subjects_per_arm"] == pytest.approx(expected, abs=1.5)
    assert (sizes["subjects_per_arm_lower"] < sizes["subjects_per_arm"]).all()
    assert (sizes["subjects_per_arm"] < sizes["subjects_per_arm_upper"]).all()
    assert sizes.loc["shape", "rate"] == pytest.approx(1, abs=0.1)
    assert "The shape score gains nothing" in repr(found)  # subjects differ more than visits do
    for options, cause in (
        ({"slowing": 25}, "slowing must be a share"),
        ({"visits": [1, 1]}, "two or more times"),
        ({"where": "diagnosis=FTD"}, "any of AD, CN"),
    ):
        with pytest.raises(tl.InputError, match=cause):
            fit.trial_size(**options)


def test_saved_weights_score_a_later_trial_in_years_of_change(fit, strangers, tmp_path):
    tl.write_map(fit.trial_size(where="diagnosis=CN").weights, tmp_path / "weights.vtp")
    scores = fit.shape_scores(strangers[KNOWN], tmp_path / "weights.vtp")
    assert (scores.groupby("subject")["score"].first() == 0).all()
    slopes = own_slopes(scores.rename(columns={"score": "voxels"}))
    assert slopes.mean() == pytest.approx(1, abs=0.25)
    assert slopes.corr(-slopes_of(strangers)) > 0.7


def test_new_subjects_have_observed_slopes_bounds_and_centiles(fit, table, strangers):
    found = fit.personalize(strangers[KNOWN]).set_index("subject")
    observed = slopes_of(strangers)
    np.testing.assert_allclose(found["observed_volume_change_rate[mesh]"], observed, rtol=1e-5)
    exact = slopes_of(drawn(24, 1, SPEEDS["CN"], hollow=HOLLOW, dent=FADING, error=1e-9)).to_numpy()
    lower, upper = (found[f"volume_change_rate_{x}[mesh]"] for x in ("lower", "upper"))
    assert np.mean((lower < exact) & (exact < upper)) > 0.85
    assert (upper - lower).mean() < 5 * (observed - exact).std()
    assert stats.kstest(found["rate_centile[mesh]"] / 100, "uniform").pvalue > 0.05
    ill = table[table["diagnosis"] == "AD"][KNOWN].assign(diagnosis="CN")
    assert fit.personalize(ill)["rate_centile[mesh]"].median() < 1
    once = fit.personalize(strangers[KNOWN][:1])
    assert once.filter(regex="^(observed|rate_centile)").isna().all(axis=None)
    own = fit.individuals.set_index("subject")["observed_volume_change_rate[twin]"]
    np.testing.assert_allclose(own, slopes_of(table, "twin"), rtol=1e-5)


def test_a_patients_page_shows_where_they_depart(fit, strangers):
    patient = drawn(2, 2, SPEEDS["CN"], dent=0.7)[4:].assign(subject="$x$", diagnosis="CN")[KNOWN]
    found = fit.change_map(subject="$x$", data=patient)
    marked = found.points[(found["departure_p"] <= 0.05) & (found["object"] == 1)]
    assert np.abs(np.arctan2(marked[:, 1], marked[:, 0]) - DENT).max() < 0.8
    usual = fit.change_map(subject="new-s00", data=strangers[KNOWN])
    assert usual["departure_p"].min() > 0.05
    own = fit.personalize(patient)["observed_volume_change_rate[mesh]"].item()
    assert own == pytest.approx(slopes_of(patient).item())  # no visit is taken for a failure
    figure = fit.plot_patient("$x$", patient, figure=Chart())
    words = " ".join(" ".join(x.get_text() for x in figure.findobj(Text)).split())
    centile = fit.personalize(patient)["rate_centile[mesh]"].item()
    assert f"at centile {centile:.{int(centile <= 1)}f}" in words
    assert "Black lines enclose" in words


@pytest.mark.reports
def test_from_the_command_line_and_in_the_report(fit, strangers, tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fit.save("run")
    tl.write_cohort(strangers[KNOWN][:8], "new.csv")
    for words in (
        "analyze rates run --by diagnosis --out rates.csv --picture rates.png",
        "analyze power run --slowing 0.25 --visits 0,1,2 --out power.csv --weights weights.vtp",
        "analyze score run new.csv --weights weights.vtp --out scores.csv",
        "analyze patient run new-s01 --data new.csv --out page.pdf",
        "map run --data new.csv --subject new-s01 --out own.vtp",
        "map run --covariate diagnosis=AD --of shape",
    ):
        main(words.split())
    said = capsys.readouterr().out
    assert "MCI - CN" in said
    assert "No region differs significantly in shape with diagnosis=AD." in said
    pd.testing.assert_frame_equal(pd.read_csv("rates.csv"), fit.rates("diagnosis").table)
    pd.testing.assert_frame_equal(pd.read_csv("power.csv"), fit.trial_size().table)
    assert len(pd.read_csv("scores.csv")) == 8
    assert "departure" in pv.read("own.vtp").point_data
    page = (tmp_path / "run" / "report.html").read_text()
    assert "<h2>Rates by diagnosis</h2>" in page
    assert "Where the shape differs with diagnosis=AD" in page
