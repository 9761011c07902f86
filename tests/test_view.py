import numpy as np
import pytest
import pyvista as pv
from shapes import ellipsoid, growing

import torchlong as tl
from torchlong.viz import display


def slide(plotter, age):
    (slider,) = plotter.widgets.slider_widgets
    slider.GetRepresentation().SetValue(age)
    slider.InvokeEvent("InteractionEvent")
    plotter.render()
    return plotter.screenshot(return_img=True).astype(int)


@pytest.mark.parametrize("kind", ["curve", "surface"])
def test_the_slider_moves_the_shape_on_a_fixed_scale_of_speed(kind, outline_fit, brief):
    fit = outline_fit if kind == "curve" else brief(growing(ellipsoid), distance="landmark")
    young, old = (69.0, 71.0) if kind == "curve" else (61.0, 64.0)
    plotter = fit.plot_trajectory(off_screen=True)
    mapper = plotter.actors["average"].mapper
    first, scale, speed = slide(plotter, young), mapper.scalar_range, mapper.dataset["speed"].copy()
    second = slide(plotter, old)
    np.testing.assert_allclose(mapper.dataset.points, fit.average_shape(old).to_pyvista().points)
    assert mapper.scalar_range == scale
    assert not np.array_equal(mapper.dataset["speed"], speed)
    assert (first != second)[100:600].any(-1).mean() > 0.005  # clear of the slider and the caption
    plotter.close()


def test_it_draws_into_the_users_plotter(outline_fit):
    plotter = pv.Plotter(shape=(1, 2), off_screen=True)
    plotter.subplot(0, 1)
    assert outline_fit.plot_trajectory(plotter=plotter, age=70) is plotter
    assert ["average" in renderer.actors for renderer in plotter.renderers] == [False, True]
    plotter.close()


def test_a_crash_of_opengl_becomes_a_message(outline_fit, monkeypatch):
    monkeypatch.setattr(display, "_PROBE", "import os; os.abort()")
    display.require_opengl.cache_clear()
    with pytest.raises(tl.DisplayError, match="libosmesa6"):
        outline_fit.plot_trajectory()
