"""The default shape model beside volumetry, on worn bodies that owe nothing to the model."""

import io
import json
from dataclasses import replace

import nibabel
import numpy as np
import pytest
from matplotlib.collections import LineCollection, TriMesh
from nibabel import Nifti1Image
from PIL import Image
from scipy import stats
from volumetry import MixedModel, own_slopes

import torchlong as tl
from torchlong.data import phantoms
from torchlong.shapes import rates
from torchlong.viz import labels
from torchlong.viz.charts import Chart
from torchlong.viz.maps import map_gallery
from torchlong.viz.plates import plot_plate

pytestmark = [
    pytest.mark.long,
    pytest.mark.xdist_group("atrophy"),
    pytest.mark.filterwarnings("ignore::torchlong.DataWarning"),
]
FAILED = [10, 28, 46]  # a first visit, a last, and one between
LABELS = (1 + (np.arange(58) > 29)).astype(np.uint8)[:, None]  # the head, and the rest


@pytest.fixture(scope="module")
def table():
    """The fifth visit of each subject is held out."""
    table = phantoms.phantoms(subjects=20, visits=5, seed=1)
    for row in FAILED:
        along = np.indices(table["mask"][row].shape)[1] * (-1) ** (row // 4)
        kept = along < np.quantile(along[table["mask"][row]], 0.75)
        table.at[row, "mask"] = table["mask"][row] & kept
    images = (Nifti1Image(x * LABELS, phantoms.affine()) for x in table["mask"])
    meshes = [tl.read_shape(image, label=[1, 2]) for image in images]
    return table.assign(mesh=meshes, voxels=table["mask"].map(np.sum))


@pytest.fixture(scope="module")
def seen(table):
    return table[table.index % 5 < 4]


@pytest.fixture(scope="module")
def rival(seen):
    """It is spared the failed visits."""
    return MixedModel(seen.drop(FAILED))


@pytest.fixture(scope="module")
def fit(seen):
    visits = seen[["subject", "age", "mesh"]]
    with pytest.warns(tl.DataWarning, match="left out 3 visits"):
        return tl.fit("shape", visits, align="rigid", progress=False)


def test_the_mean_rate_is_that_of_the_voxel_counts(fit, seen, rival):
    assert fit.converged
    assert not [text for text in fit.warnings if "disagrees" in text]
    rate, error, lower, upper = fit.summary().loc["mean_volume_change_rate"]
    assert rate == pytest.approx(rival.rate, rel=0.1)
    assert lower < rival.rate < upper < 0
    assert error == pytest.approx(rival.rate_error, rel=0.3)
    assert rate == pytest.approx(fit.individuals["volume_change_rate"].mean())
    percent = 100 * rival.rate / seen.drop(FAILED).groupby("subject")["voxels"].first().mean()
    assert fit.parameters["mean_volume_change_percent"] == pytest.approx(percent, rel=0.12)


def test_paces_are_ranked_as_well_as_by_the_volumes(fit, seen):
    truth = seen.groupby("subject")["pace"].first()
    theirs = stats.spearmanr(-own_slopes(seen.drop(FAILED)), truth).statistic
    assert stats.spearmanr(fit.individuals["log_acceleration"], truth).statistic > theirs - 0.02
    lower, upper = fit.summary().loc["log_acceleration_std", ["lower", "upper"]]
    assert 0.05 < lower < np.log(truth).std() < upper < 0.6


def test_the_map_shows_where_tissue_is_lost(fit, seen):
    """Twenty subjects give a rougher map than the sixty of benchmarks/validate_atrophy.py."""
    ages = seen["age"].mean() + np.array([-0.5, 0.5])
    before, after = (fit.average_shape(age).to_pyvista() for age in ages)
    normals = before.compute_normals(auto_orient_normals=True).point_data["Normals"]
    moves = before.points - after.points
    wear = (moves * normals).sum(1)
    assert np.corrcoef(wear, phantoms.pattern(np.array(before.points)))[0, 1] > 0.7
    assert np.square(moves).sum(1).mean() < 3 * np.square(wear).mean()  # and points hardly slide


def test_each_label_is_carried_to_the_template_and_changes_as_its_voxels_do(fit, seen):
    found, rates = fit.change_map(), fit.label_rates().set_index("label")
    assert np.mean((found.points[:, 1] < -2.5) == (found["label"] == 1)) > 0.95
    for label, row in rates.iterrows():
        counts = seen.assign(voxels=[(x * LABELS == label).sum() for x in seen["mask"]]).drop(
            FAILED
        )
        assert row["volume"] == pytest.approx(counts.groupby("subject")["voxels"].first().mean())
        assert (
            row["volume_change_rate_lower"]
            < own_slopes(counts).mean()
            < row["volume_change_rate_upper"]
        )
    assert rates.loc[1, "rate_upper"] < rates.loc[2, "rate_lower"]


def test_a_map_is_written_as_gifti_whole_or_in_two(fit, tmp_path):
    found = fit.change_map()
    for name in ("whole.gii", "apart.func.gii"):
        tl.write_map(found, tmp_path / name)
    for surface, data in (("whole.gii", "whole.gii"), ("apart.surf.gii", "apart.func.gii")):
        shape = tl.read_shape(tmp_path / surface)
        np.testing.assert_allclose(shape.points, found.points, atol=1e-4)
        np.testing.assert_array_equal(shape.cells, found.regular_faces)
        arrays = {x.meta.get("Name"): x.data for x in nibabel.load(tmp_path / data).darrays}
        np.testing.assert_allclose(arrays["rate_upper"], found["rate_upper"], rtol=1e-6)
    assert None not in arrays


def test_the_sides_of_a_map_show_the_directions_that_they_name(fit):
    """The colours are the height, so the top is bright from above, and dark from below."""
    found, brightness = fit.change_map(), {}
    normals = found.compute_normals(auto_orient_normals=True).point_data["Normals"]
    for side in ("superior", "inferior"):
        figure = fit.plot_map(values=normals[:, 2] + 1, sides=side, figure=Chart())
        figure.savefig(image := io.BytesIO(), format="png")
        pixels = np.asarray(Image.open(image).convert("RGB"), float)[: int(2.5 * figure.dpi)]
        brightness[side] = np.median(pixels[np.ptp(pixels, axis=2) > 20][:, 1])
        texts = {x.get_text(): x.xy for x in figure.axes[0].texts}
        assert texts["A"][1] > texts["P"][1]
        assert (texts["R"][0] > texts["L"][0]) == (side == "superior")
    assert brightness["superior"] > 2 * brightness["inferior"]
    with pytest.raises(tl.InputError, match="The sides are right, anterior"):
        fit.plot_map(sides="top", figure=Chart())


def test_an_outline_on_the_far_side_is_hidden(fit):
    points = fit.change_map().points
    normals = fit.change_map().compute_normals(auto_orient_normals=True).point_data["Normals"]
    patch = (np.abs(points[:, 1]) < 4) & (normals[:, 2] > 0.8)
    found = fit._map(None, None, "rate", None, 0.95, None, 0)
    found.arrays["region"] = patch.astype(int)
    counts = {}
    for side in ("superior", "inferior"):
        (panel,) = plot_plate(map_gallery(fit._result, found, sides=side), Chart()).axes
        counts[side] = len(panel.findobj(LineCollection)[0].get_segments())
    assert counts["superior"] > 10
    assert counts["inferior"] == 0


def test_the_contact_sheet_shows_each_suspect_beside_what_was_expected(fit, seen):
    visits = seen[["subject", "age", "mesh"]]
    (panel,) = fit.plot_suspects(visits[::-1], figure=Chart()).axes
    assert len(panel.findobj(TriMesh)) == 6
    captions = {x.get_text().split("\n")[0]: x.get_text() for x in panel.texts}
    for row in FAILED:
        assert f"{seen['voxels'][row]:,} mm³" in captions[labels.short(seen["subject"][row], 14)]
    with pytest.raises(tl.InputError, match="lack visits of the fit"):
        fit.plot_suspects(visits.drop(FAILED), figure=Chart())


def test_forecasts_are_as_good_as_a_linear_mixed_models(fit, table, seen, rival):
    later = table.drop(seen.index)
    ours = fit.predict(seen[["subject", "age", "mesh"]], later[["subject", "age"]])
    truth = later["voxels"].to_numpy()
    found, theirs = (np.mean((x["volume"] - truth) ** 2) for x in (ours, rival.forecast(later)))
    assert found**0.5 < 1.05 * theirs**0.5
    assert ((ours["volume_lower"] < truth) & (truth < ours["volume_upper"])).sum() >= 17
    assert (ours["volume_upper"] - ours["volume_lower"]).mean() < 6 * found**0.5


def test_failed_visits_are_named_and_not_followed(fit, seen, tmp_path):
    expected = seen.loc[FAILED, ["subject", "age"]].to_numpy(object).tolist()
    fit.save(tmp_path)
    assert json.loads((tmp_path / "summary.json").read_text())["suspect_visits"] == expected
    assert tl.load(tmp_path).suspect_visits == expected
    volumes = fit.volumes.set_axis(seen.index)
    np.testing.assert_allclose(volumes["observed"], seen["voxels"], rtol=0.005)
    ratios = volumes["observed"] / volumes["fitted"]
    assert ratios[FAILED].between(0.6, 0.8).all()
    assert ratios.drop(FAILED).between(0.92, 1.08).all()


@pytest.mark.reports
def test_the_report_leads_with_the_rate_and_admits_what_it_cannot_tell(fit, seen):
    findings, _, rest = fit.report().partition("Observed and fitted volumes")
    first = findings.partition('<p class="lead">')[2].partition("</p>")[0]
    assert f"by −{-fit.parameters['mean_volume_change_percent']:.2f}% per year" in first
    assert "mm³ per year" in first
    order = [
        first,
        "Where it changes",
        "Red is loss",
        "corrected p",
        "By the labels",
        "Findings",
    ]
    assert sorted(order, key=findings.index) == order
    assert "cannot tell onset from anatomy" in findings
    suspects = rest.partition("Suspect visits")[2].partition("</table>")[0]
    assert {x for x in seen["subject"] if x in suspects} == {*seen["subject"][FAILED]}


def test_the_chart_of_volumes_marks_the_suspects(fit, seen):
    by_age, by_rate = fit.plot_volumes(figure=Chart()).axes
    sound, suspect = by_age.lines
    assert (len(sound.get_xdata()), [*suspect.get_xdata()]) == (77, [*seen["age"][FAILED]])
    observed = by_rate.collections[0].get_offsets()[:, 0]
    assert np.corrcoef(observed, own_slopes(seen.drop(FAILED)))[0, 1] > 0.98


def test_onsets_are_no_surer_than_anatomy_allows(fit, seen):
    """All wear starts at entry, and the reference is the average wear of the cohort's visits.

    The intervals hold the slope of onset on age fixed. Its error is one draw for the whole cohort,
    and a large one in a cohort this small, so the two are checked apart.
    """
    found = fit.personalize(seen[["subject", "age", "mesh"]], samples=200)
    entries, paces = seen.groupby("subject")[["age", "pace"]].first().to_numpy().T
    true = entries + (found["onset"] - entries).mean() / (1 / paces).mean() / paces
    slope, intercept = np.polyfit(entries, found["onset"] - true, 1)
    assert abs(slope) < 0.6  # it is 1 for onsets that ignore the age
    true += intercept + slope * entries
    assert ((found["onset_lower"] < true) & (true < found["onset_upper"])).sum() >= 17
    explained = fit.parameters["recruitment_slope"] * entries.std()
    left = (fit.parameters["time_shift_std"] ** 2 - explained**2) ** 0.5
    assert found["onset_std"].mean() > 0.5 * left
    gaps = found["volume_change_rate"] - fit.individuals["volume_change_rate"]
    assert gaps.abs().mean() < 0.25 * found["volume_change_rate"].std()


def test_a_fit_that_contradicts_the_volumes_warns(fit):
    result = fit._result
    times = result.visits.groupby("subject")["time"].transform(lambda x: x - x.mean())
    shrinking = result.local["volumes"] - 60 * times.to_numpy()[:, None]
    with pytest.warns(tl.DataWarning, match="disagrees with the volumes"):
        rates.with_rates(replace(result, local=result.local | {"volumes": shrinking}))


@pytest.mark.filterwarnings("error:.*folded")
def test_simulated_subjects_have_sound_anatomies_of_their_own(fit, seen):
    cohort = fit.simulate(80)
    table = cohort.to_frame().assign(voxels=[x.volume().item() for x in cohort.shapes])
    sizes = [x.groupby("subject")["voxels"].mean() for x in (table, seen.drop(FAILED))]
    assert sizes[0].mean() == pytest.approx(sizes[1].mean(), rel=0.1)
    assert sizes[0].std() == pytest.approx(sizes[1].std(), rel=0.5)
    rate = fit.parameters["mean_volume_change_rate"]
    assert own_slopes(table).mean() == pytest.approx(rate, rel=0.3)
    curves = fit.curves(table[["subject", "age"]], individuals=cohort.truth)["mesh"]
    gaps = [
        (a.points - b.points).norm(dim=1).mean() for a, b in zip(cohort.shapes, curves, strict=True)
    ]
    assert min(gaps) > 0.1


def test_the_shares_of_variance_count_each_subjects_own_anatomy(fit):
    shares = fit.variance_explained()
    assert shares["own anatomy"] > 3 * shares["residual"] > 0
    assert shares["source_1"] > shares["source_4"]
