"""The pyvista views, and the exports."""

import sys
from pathlib import Path
from xml.etree import ElementTree

import imageio_ffmpeg
import numpy as np
import pytest
import pyvista as pv
from matplotlib.figure import Figure
from PIL import Image
from shapes import ellipsoid, growing

import torchlong as tl
from torchlong.cli import main
from torchlong.viz import display
from torchlong.viz.ellipsoids import ellipsoids
from torchlong.viz.pictures import Course, source_pictures

RUNS = Path(__file__).parents[1] / "saved_runs" / "format-1"

# pyvista turns an error in a callback into a warning.
pytestmark = pytest.mark.filterwarnings("error:(?s).*callback")


def slide(plotter, age):
    (slider,) = plotter.widgets.slider_widgets
    slider.GetRepresentation().SetValue(age)
    slider.InvokeEvent("InteractionEvent")
    plotter.render()
    return plotter.screenshot(return_img=True).astype(int)


def texts(plotter):
    return [actor.input for actor in plotter.actors.values() if hasattr(actor, "input")]


def coloured(plotter):
    mappers = (getattr(actor, "mapper", None) for actor in plotter.actors.values())
    return [x for x in mappers if getattr(x, "array_name", "") == "values" and x.scalar_visibility]


@pytest.mark.parametrize("kind", ["curve", "surface"])
def test_the_slider_moves_the_shape_on_a_fixed_scale_of_speed(kind, outline_fit, brief):
    fit = outline_fit if kind == "curve" else brief(growing(ellipsoid), distance="landmark")
    young, old = (69.0, 71.0) if kind == "curve" else (61.0, 64.0)
    plotter = fit.with_units(length_unit="mm").plot_trajectory(color="speed", off_screen=True)
    mapper = plotter.actors["average"].mapper
    first, scale = slide(plotter, young), mapper.scalar_range
    second = slide(plotter, old)
    now, soon = (fit.average_shape(age).to_pyvista().points for age in (old, old + 0.01))
    np.testing.assert_allclose(mapper.dataset.points, now)
    speeds = np.linalg.norm(soon - now, axis=1) / 0.01
    np.testing.assert_allclose(mapper.dataset["values"], speeds, atol=0.02 * speeds.max())
    assert mapper.scalar_range == scale
    assert "speed (mm per year)" in texts(plotter)
    assert (first != second)[100:600].any(-1).mean() > 0.005  # clear of the slider and the caption
    plotter.close()


def test_shrinkage_is_that_of_the_area(brief):
    fit = brief(growing(ellipsoid), distance="landmark")
    course = Course(fit._result, "shrinkage")
    first, last = course.at([course.first, course.last])
    ratio = last.shapes[0].to_pyvista().area / first.shapes[0].to_pyvista().area
    assert np.abs(first.values[0]).max() < 0.01
    assert ratio > 1.1
    assert last.values[0].mean() == pytest.approx(100 * (1 - ratio), rel=0.1)
    scale = Course(fit._result, "shrinkage", also=[90]).scale  # by when the area has doubled
    assert scale.low < -100 == -scale.high


def test_a_users_array_colours_the_shape(outline_fit):
    values = np.arange(len(outline_fit.average_shape(70).points), dtype=float)
    plotter = outline_fit.plot_trajectory(color=values, off_screen=True)
    np.testing.assert_array_equal(plotter.actors["average"].mapper.dataset["values"], values)
    plotter.close()
    with pytest.raises(tl.InputError, match=f"each of the shape's {len(values)} points"):
        outline_fit.plot_ages(color=values[1:], figure=Figure())


def test_the_rate_adds_up_to_the_change_of_volume_and_loss_is_red(brief):
    fit = brief(growing(ellipsoid))
    course = Course(fit._result, None)
    now, soon = course.at([62, 62.01])
    (shape,), (rates,) = now.shapes, now.values
    swept = rates[shape.cells].mean(1) @ shape.elements()[1].norm(dim=1).numpy()
    change = (soon.shapes[0].volume().abs() - shape.volume().abs()).item() / 0.01
    assert swept == pytest.approx(change, rel=0.03)
    assert course.scale.title.startswith("outward rate")
    for order in (2, 3):
        red, _, blue, _ = course.scale.colours(order)(0.0)
        assert red > 2 * blue
    with pytest.raises(tl.InputError, match="Only closed shapes"):
        Course(tl.load(RUNS / "shape-objects")._result, "rate")


def test_a_source_is_coloured_by_its_outward_displacement(outline_fit):
    ((middle, moved),), scale = source_pictures(outline_fit._result, [1], [0, 0.05])
    (before,), (after,) = middle.shapes, moved.shapes
    lengths = before.elements()[1].norm(dim=1).numpy()
    swept = (moved.values[0][before.cells].mean(1) * lengths).sum()
    assert swept == pytest.approx((after.volume().abs() - before.volume().abs()).item(), rel=0.1)
    assert scale.low == -scale.high


@pytest.mark.parametrize(
    ("view", "count"),
    [("trajectory", 1), ("ages", 5), ("sources", 10), ("momenta", 1), ("subject", 4)],
)
def test_each_view_draws_into_its_own_part_of_the_users_plotter(view, count, outline_fit, outlines):
    plotter = pv.Plotter(shape=(1, 2), off_screen=True, window_size=(1200, 500))
    plotter.subplot(0, 1)
    given = ("simulated-002", outlines.cohort) * (view == "subject")
    assert getattr(outline_fit, f"plot_{view}")(*given, plotter=plotter) is plotter
    assert len(coloured(plotter)) == count
    assert len({mapper.scalar_range for mapper in coloured(plotter)}) == 1
    ink = (plotter.screenshot(return_img=True) < 230).any(-1)
    assert not ink[:, :590].any()
    assert ink[5:-5, 610:-5].sum() == ink[:, 610:].sum() > 1000  # nothing runs off the edge
    plotter.close()


def test_a_subject_is_drawn_with_the_forecast_that_predict_gives(outline_fit, outlines):
    history = outlines.cohort.select([3, 4, 5])
    age = history.times.max() + 0.5
    plotter = outline_fit.plot_subject("simulated-002", outlines.cohort, at=age, off_screen=True)
    expected, drawn = outline_fit.predict(history, age).iloc[0], coloured(plotter)[-1].dataset
    offsets = drawn.points[:, :2] - expected["mesh"].points.numpy()
    assert np.ptp(offsets, axis=0).max() < 0.01
    np.testing.assert_allclose(drawn["values"], expected["mesh_uncertainty"], rtol=0.2)
    plotter.close()


def test_an_ellipsoid_has_the_tensors_axes_and_anisotropy():
    fit = tl.load(RUNS / "spd")
    round_, long = ellipsoids(
        fit._result, 1e-3 * np.array([[1, 0, 0, 1, 0, 1], [1, 0, 0, 3, 0, 1]]), ["", ""]
    )
    sides = np.ptp(long.shapes[0].points.numpy(), axis=0)
    np.testing.assert_allclose(sides / sides[0], [1, 3, 1], rtol=0.02)
    assert (round_.values[0][0], long.values[0][0]) == pytest.approx((0, (4 / 11) ** 0.5))
    plotter = fit.plot_tensors([68, 70, 72], subjects="s00001", off_screen=True)
    assert len(coloured(plotter)) == 6
    plotter.close()


def test_several_objects_share_each_view():
    fit = tl.load(RUNS / "shape-objects")
    for view, count in (("trajectory", 2), ("ages", 10)):
        plotter = getattr(fit, f"plot_{view}")(color="shrinkage", off_screen=True)
        assert len(coloured(plotter)) == count
        plotter.close()


def test_exports(outline_fit, tmp_path):
    ages = [68, 70, 72]
    for suffix in ("png", "gif", "mp4", "pvd"):
        outline_fit.export(tmp_path / "new" / f"average.{suffix}", ages=ages)
    with Image.open(tmp_path / "new" / "average.gif") as movie:
        assert movie.n_frames == 3  # those that differ
    with Image.open(tmp_path / "new" / "average.png") as strip:
        assert np.std(strip) > 10
    reader = imageio_ffmpeg.read_frames(str(tmp_path / "new" / "average.mp4"))
    _, first, *_, last = (np.frombuffer(x, np.uint8) if isinstance(x, bytes) else x for x in reader)
    assert (np.abs(first - last.astype(int)) > 60).mean() > 0.003
    series = ElementTree.parse(tmp_path / "new" / "average.pvd").findall(".//DataSet")
    assert [float(frame.get("timestep")) for frame in series] == ages
    last = pv.read(tmp_path / "new" / series[-1].get("file"))
    np.testing.assert_allclose(last.points[:, :2], outline_fit.average_shape(72).points, atol=1e-5)
    with pytest.raises(tl.InputError, match="overwrite"):
        outline_fit.export(tmp_path / "new" / "average.gif")


def test_an_mp4_without_an_encoder_names_the_remedy(outline_fit, monkeypatch, tmp_path):
    monkeypatch.setitem(sys.modules, "imageio_ffmpeg", None)
    with pytest.raises(tl.InputError, match="pip install imageio-ffmpeg"):
        outline_fit.export(tmp_path / "average.mp4", ages=70)


@pytest.mark.parametrize(
    ("run", "words", "message"),
    [
        ("shape", "ages --color size", "speed"),
        ("shape", "ages --ages 70,old", "needs numbers"),
        ("shape", "ages --ages nan", "finite"),
        ("shape", "traces --age 70", "takes no --age"),
        ("shape", "subject --name s1", "keeps no observed meshes"),
        ("shape", "subject", "needs --name"),
        ("shape", "tensors", "Only an spd model"),
        ("shape", "trajectory --axis age", "axis is for charts"),
        ("logistic", "momenta", "Only a shape model"),
        ("logistic", "subject --name nobody", "no subject 'nobody'"),
        ("logistic", "individuals --color sex", "no covariate"),
        ("piecewise", "sources", "no sources"),
    ],
)
def test_a_view_that_cannot_be_drawn_says_why(run, words, message, tmp_path, capsys):
    with pytest.raises(SystemExit, match="2"):
        main(["view", str(RUNS / run), *words.split(), "--screenshot", str(tmp_path / "x.png")])
    assert message in capsys.readouterr().err


def test_a_view_far_from_the_data_warns_at_the_users_line(outline_fit):
    with pytest.warns(tl.DataWarning, match="extrapolates far") as caught:
        outline_fit.plot_ages([70, 79], off_screen=True).close()
    assert caught[0].filename == __file__


@pytest.mark.reports
def test_without_opengl_a_view_is_a_message_and_the_fit_and_report_stand(
    outline_fit, monkeypatch, tmp_path
):
    monkeypatch.setattr(display, "_PROBE", "import os; os.abort()")
    monkeypatch.setattr(pv.Plotter, "__init__", lambda *_, **__: pytest.fail("it tried to draw"))
    display.require_opengl.cache_clear()
    for draw in (
        outline_fit.plot_trajectory,
        outline_fit.plot_sources,
        lambda: outline_fit.export(tmp_path / "a.gif"),
    ):
        with pytest.raises(tl.DisplayError, match="libosmesa6"):
            draw()
    outline_fit.save(tmp_path / "run")
    assert "<canvas" in (tmp_path / "run" / "report.html").read_text()
