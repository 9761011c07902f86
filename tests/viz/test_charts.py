"""The matplotlib views draw the fit's own numbers."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from matplotlib.image import imread

import torchlong as tl
from torchlong.cli import main
from torchlong.viz import labels

RUNS = Path(__file__).parents[1] / "saved_runs" / "format-1"


def dots(panel, marker):
    return [line.get_xydata() for line in panel.lines if line.get_marker() == marker]


def test_the_disease_age_axis_has_the_disease_ages(propagation_fit):
    figure = propagation_fit.plot_trajectory(subjects="s00004", axis="disease_age", figure=Figure())
    expected = propagation_fit.disease_age().query("subject == 's00004'")["disease_age"]
    np.testing.assert_allclose(dots(figure.axes[0], "o")[-1][:, 0], expected)


def test_a_forecast_band_is_that_of_predict(propagation_fit):
    new = pd.DataFrame({"subject": "new", "time": [70.0, 72.0]})
    new[list(propagation_fit._result.columns.features)] = [[0.2] * 4, [0.3] * 4]
    panel = propagation_fit.plot_subject("new", new, at=75, level=0.8, figure=Figure()).axes[0]
    band = panel.collections[0].get_paths()[0].vertices
    bounds = propagation_fit.predict(new, 75, level=0.8).filter(regex="^memory_").iloc[0]
    assert (band[:, 0].min(), band[:, 0].max()) == (72, 75)
    np.testing.assert_allclose(np.unique(band[band[:, 0] == 75, 1]), bounds)


def test_a_chart_goes_into_the_users_axes(propagation_fit):
    figure = Figure()
    *panels, spare = figure.subplots(1, 5)
    assert propagation_fit.plot_trajectory(ax=panels) is figure
    assert [panel.has_data() for panel in figure.axes] == [True] * 4 + [False]
    with pytest.raises(tl.InputError, match="has 4 panels, and ax has 1"):
        propagation_fit.plot_trajectory(ax=spare)


def test_ruptures_are_marked():
    fit = tl.load(RUNS / "piecewise-logistic")
    name, rupture = fit.individuals.loc[2, ["subject", "rupture_time"]]
    average, own = dots(fit.plot_trajectory(subjects=[name], figure=Figure()).axes[0], "D")
    assert (average[0, 0], own[0, 0]) == pytest.approx((fit.parameters["rupture_time"], rupture))


def test_subjects_are_grouped_by_colour_and_none_is_lost(propagation_fit):
    table = propagation_fit.individuals.set_index("subject")
    groups = pd.Series(np.where(table["onset"] > 70, "late $", "early"), table.index).iloc[3:]
    figure = propagation_fit.plot_individuals(groups, figure=Figure())
    missing, early, late = (x.get_offsets() for x in figure.axes[0].collections)
    assert (len(missing), len(early) + len(late)) == (3, len(groups))
    assert early[:, 0].max() <= 70 < late[:, 0].min()
    np.testing.assert_allclose(missing[:, 1], np.exp(table["log_acceleration"][:3]))
    figure.draw_without_rendering()
    assert len(propagation_fit.plot_individuals(table["source_1"], figure=Figure()).axes) == 2


def test_traces_and_sources_share_a_figure_of_the_users(propagation_fit):
    upper, lower = Figure().subfigures(2)
    assert propagation_fit.plot_traces(figure=upper) is upper
    panels = {panel.get_title(): panel for panel in upper.axes}
    drawn = panels["temperature"].lines[0].get_ydata()
    np.testing.assert_array_equal(drawn, propagation_fit.traces["temperature"])
    assert len(panels["acceptance rate"].lines) == 2
    low, _, middle, _, high = propagation_fit.plot_sources(1, figure=lower).axes[0].lines
    np.testing.assert_allclose(
        middle.get_ydata(), propagation_fit.average_curve(middle.get_xdata()).iloc[:, 0]
    )
    assert np.abs(high.get_ydata() - low.get_ydata()).max() > 0.05


def test_the_grid_is_square_at_the_reference_time_alone(outline_fit):
    age = outline_fit.parameters["reference_time"]
    panels = outline_fit.plot_grid([age, age + 2], figure=Figure()).axes
    bends = [
        max(np.ptp(line, axis=0).min() for line in x.collections[0].get_segments()) for x in panels
    ]
    assert bends[0] < 1e-4 < 0.1 < bends[1]


def test_the_commands_draw_charts(tmp_path):
    run = str(RUNS / "logistic")
    for axis in ("age", "disease-age"):
        picture = str(tmp_path / f"{axis}.png")
        main(["view", run, "subject", "--name", "s00001", "--axis", axis, "--screenshot", picture])
    main(["export", run, "--out", str(tmp_path / "b.svg"), "--time-unit", "weeks"])
    by_age, by_stage = (imread(tmp_path / f"{axis}.png") for axis in ("age", "disease-age"))
    assert 0.001 < (by_age != by_stage).mean() < 0.3
    assert "time (weeks)" in (tmp_path / "b.svg").read_text()


@pytest.mark.parametrize(
    ("value", "text"),
    [(5883.2, "5,883"), (-0.012345, "−0.0123"), (1.5e-7, "1.50e−07"), (0, "0"), (np.nan, "–")],
)
def test_numbers_in_words(value, text):
    assert labels.number(value) == text
