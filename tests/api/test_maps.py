"""Maps of worn outlines, where carriers lose more at one place."""

from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import pytest
import pyvista as pv
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.text import Text
from outlines import DENT, wear, worn_outlines
from volumetry import own_slopes

import torchlong as tl
from torchlong.cli import main
from torchlong.viz.charts import Chart

pytestmark = [
    pytest.mark.xdist_group("maps"),
    pytest.mark.filterwarnings("ignore::torchlong.DataWarning"),
]
RUNS = Path(__file__).parents[1] / "saved_runs"
DEPTH = 0.2


@pytest.fixture(scope="module")
def table():
    table = worn_outlines(30, dent=DEPTH)
    return table.assign(site=[f"{'ABC'[int(x[1:]) // 2 % 3]}" for x in table["subject"]])


@pytest.fixture(scope="module")
def fit(table):
    visits = table[["subject", "age", "mesh", "carrier"]]
    return tl.fit("shape", visits, covariates="carrier", sources=1, progress=False)


def angles_of(mesh):
    return np.arctan2(mesh.points[:, 1], mesh.points[:, 0])


def dent(mesh):
    return DEPTH * np.exp(8 * (np.cos(angles_of(mesh) - DENT) - 1))


def across(mesh):
    """The share of a radial motion that lies along the normal of the usual outline."""
    angles = angles_of(mesh)
    slopes = -3 * np.sin(2 * angles) + 1.8 * np.cos(3 * angles)
    return np.cos(np.arctan2(slopes, np.linalg.norm(mesh.points, axis=1)))


def test_the_populations_map_is_the_mean_wear_and_sums_to_the_mean_rate(fit, table):
    found = fit.change_map()
    truth = -(table["pace"].mean() * wear(angles_of(found)) + dent(found) / 2) * across(found)
    np.testing.assert_allclose(found["rate"], truth, atol=0.04)
    assert np.mean((found["rate_lower"] < truth) & (truth < found["rate_upper"])) > 0.9
    assert (found["rate_upper"] - found["rate_lower"]).mean() < 0.08
    expected = fit.parameters["mean_volume_change_rate"]
    assert found["rate"] @ found["area"] == pytest.approx(expected, rel=0.05)


def test_the_dent_is_found_and_nothing_else(fit):
    found, regions = fit.change_map("carrier"), fit.map_regions("carrier")
    (region,) = regions.itertuples()
    assert np.arctan2(region.peak_y, region.peak_x) == pytest.approx(DENT, abs=0.25)
    assert region.peak_effect == pytest.approx(-DEPTH, rel=0.3)
    inside = found["p_corrected"] <= 0.05
    assert region.area == pytest.approx(found["area"][inside].sum())
    assert np.abs(angles_of(found)[inside] - DENT).max() < 0.7
    assert (found["effect_upper"][inside] < 0).all()


def test_a_subjects_map_lies_on_their_own_shape_and_holds_their_wear(fit, table):
    covered = []
    for name, visits in table.groupby("subject"):
        found, first = fit.change_map(subject=name), visits.iloc[0]
        truth = -first["pace"] * wear(angles_of(found)) - dent(found) * (first["carrier"] == "yes")
        truth *= across(found)
        covered.append(np.mean((found["rate_lower"] < truth) & (truth < found["rate_upper"])))
        area = np.mean([shape.volume() for shape in visits["mesh"]])
        assert tl.read_shape(found).volume() == pytest.approx(area, rel=0.01)
    assert np.mean(covered) > 0.88


def test_a_new_carrier_seen_once_is_forecast_with_the_carriers_pattern(fit, table):
    first = table.iloc[[0, 0]].assign(subject=["a", "b"], carrier=["no", "yes"])
    history = first[["subject", "age", "mesh", "carrier"]]
    other, carrier = fit.predict(history, first["age"].iloc[0] + 3)["mesh"]
    deeper = (other.points.norm(dim=1) - carrier.points.norm(dim=1)).numpy()
    np.testing.assert_allclose(deeper, 3 * dent(other.to_pyvista()), atol=0.3)
    assert deeper.max() > 0.35


def test_simulated_carriers_have_that_pattern_too(fit):
    cohort = fit.simulate(120)
    top = np.abs(angles_of(fit.template.to_pyvista()) - DENT).argmin()
    heights = cohort.to_frame().assign(voxels=[x.points[top].norm().item() for x in cohort.shapes])
    slopes = own_slopes(heights).groupby(heights.groupby("subject")["carrier"].first()).mean()
    assert slopes["yes"] - slopes["no"] == pytest.approx(-DEPTH, rel=0.45)


def test_another_column_is_mapped_beside_the_fits_covariates(fit, table):
    data = table[["subject", "site", "carrier"]]
    with pytest.raises(tl.InputError, match="no covariate of this fit, which has 'carrier'"):
        fit.change_map("site")
    with pytest.raises(tl.InputError, match="Name one of site=B, site=C, each against A"):
        fit.change_map("site", data=data)
    assert fit.map_regions("site=b", data=data).empty
    # Most of these are carriers, which the adjustment must see through.
    mostly = data.assign(group=(data["carrier"] == "yes") ^ (data["subject"] < "s06"))
    assert fit.map_regions("group", data=mostly.astype({"group": str})).empty
    with pytest.warns(tl.DataWarning, match="leaves out 1 subject with no 'site': s00"):
        fit.change_map("site=B", data=data[4:])


def test_from_the_command_line_to_files(fit, tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fit.save("run")
    with mock.patch.object(Figure, "savefig", autospec=True, side_effect=Figure.savefig) as saving:
        for name in ("map.vtp", "map.csv", "map.pdf"):
            main(["map", "run", "--covariate", "carrier", "--out", name])
    assert "The rate differs with carrier=yes in 1 region." in capsys.readouterr().out
    written, expected = pv.read("map.vtp"), fit.change_map("carrier")
    for name in ("effect", "effect_lower", "effect_upper", "p_corrected"):
        np.testing.assert_allclose(written[name], expected[name])
    pd.testing.assert_frame_equal(pd.read_csv("map.csv"), fit.map_regions("carrier"))
    figure, path = saving.call_args.args
    assert path.name == "map.pdf"
    assert any("carrier" in text.get_text() for text in figure.findobj(Text))
    main(["map", "run", "--subject", "s03", "--out", "own.vtk"])
    np.testing.assert_allclose(pv.read("own.vtk")["rate"], fit.change_map(subject="s03")["rate"])

    for words, cause in {
        "--out map.vtp": "exists",
        "--out map.gii": "GIFTI holds surfaces alone",
        "--subject nobody --out a.vtp": "no subject 'nobody'",
        "--subject s03 --covariate carrier --out a.vtp": "neither a covariate",
        "--smoothing=-1": "smoothing must be",
    }.items():
        with pytest.raises(SystemExit, match="2"):
            main(["map", "run", *words.split()])
        assert cause in capsys.readouterr().err


def test_the_picture_is_red_where_tissue_is_lost_and_goes_into_an_axes(fit):
    left, right = Chart().subplots(1, 2)
    assert fit.plot_map("carrier", ax=right) is right.figure
    assert not left.has_data()
    marked, outline = (x for x in right.collections if isinstance(x, LineCollection))
    places = np.stack(outline.get_segments())[:, 0]
    x, y = (places - places.mean(0)).T
    red, _, blue, _ = outline.get_colors()[np.abs(np.arctan2(y, x) - DENT).argmin()]
    assert red > 1.3 * blue
    assert 0 < len(marked.get_segments()) < len(outline.get_segments()) / 3
    with pytest.raises(tl.InputError, match="a number for each of the shape's"):
        fit.plot_map(values=[1, 2, 3], figure=Chart())


@pytest.mark.parametrize(
    ("run", "cause"),
    [
        ("format-1/shape", "Fit again with --anatomy own"),
        ("format-2/shape", "format 2, which kept no rates"),
        ("format-2/linear", "Only a shape model has maps"),
    ],
)
def test_a_run_that_has_no_maps_says_why(run, cause):
    with pytest.raises(tl.InputError, match=cause):
        tl.load(RUNS / run).change_map()
