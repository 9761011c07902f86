"""What every model promises: a run that reopens, simulation, a picture, no implicit device."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import simulators as sim
import torch
from shapes import ellipse, growing, near

import torchlong as tl
from torchlong.cli import main


def landmarks():
    table = growing(ellipse, 6, 3)
    rows = [shape.points[::6].flatten().numpy() for shape in table.pop("mesh")]
    return table.join(pd.DataFrame(rows, columns=[f"{x}{k}" for k in range(5) for x in "xy"]))


TABLES = {
    "shape": landmarks,
    "linear": lambda: sim.one_score(0, 20)[0],
    "logistic": lambda: sim.propagation(0, 20)[0],
    "propagation": lambda: sim.propagation(0, 20)[0],
    "spd": lambda: sim.tensors(0, 12)[0],
    "piecewise-logistic": lambda: sim.tumours(0, 0.2, n=10)[0],
}


@pytest.mark.parametrize("model", TABLES)
def test_from_the_command_line_to_a_reopened_run(model, tmp_path, brief, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table = TABLES[model]()
    table.to_csv("visits.csv", index=False)
    main(f"fit visits.csv --model {model} --out run --iterations 4 --quiet".split())
    main(["simulate", "run", "--subjects", "7", "--seed", "3", "--out", "new.csv"])
    main(["view", "run", "--screenshot", "view.png"])
    with torch.device("meta"):
        direct = brief(table, model)
        expected = direct.simulate(7, seed=3).to_frame()

    loaded = tl.load("run")
    assert (loaded.model, loaded.parameters) == (model, direct.parameters)
    assert repr(loaded) == repr(direct)
    pd.testing.assert_frame_equal(loaded.individuals, direct.individuals, check_exact=True)
    pd.testing.assert_frame_equal(loaded.residuals, direct.residuals)
    assert list(expected) == list(table)
    pd.testing.assert_frame_equal(pd.read_csv("new.csv"), expected)
    pd.testing.assert_frame_equal(pd.read_csv("run/fitted.csv"), direct.fitted.to_frame())
    assert plt.imread("view.png").std() > 0.05
    plt.close("all")


def test_a_simulated_cohort_gives_back_the_model_that_made_it(propagation_fit):
    cohort = propagation_fit.simulate(subjects=300, seed=1)
    again = tl.fit("propagation", cohort, sources=2, progress=False)
    for name in ("delays", "noise_std", "time_shift_std", "log_acceleration_std"):
        np.testing.assert_allclose(
            again.parameters[name], propagation_fit.parameters[name], rtol=0.15
        )
    assert again.individuals["onset"].corr(cohort.truth["onset"]) > 0.9


def test_simulated_meshes_are_written_beside_their_table(outline_fit, tmp_path):
    outline_fit.save(tmp_path / "run")
    command = [
        "simulate",
        str(tmp_path / "run"),
        "--subjects",
        "5",
        "--out",
        str(tmp_path / "new.csv"),
    ]
    main(command)
    cohort = tl.read_cohort(tmp_path / "new.csv")
    assert (len(set(cohort.subjects)), len(cohort.shapes)) == (5, 15)
    assert cohort.shapes[0].volume() == near(outline_fit.template.volume(), rel=0.3)
    with pytest.raises(SystemExit, match="2"):
        main(command)


def test_the_chart_shows_the_average_and_the_chosen_subject(propagation_fit):
    figure = propagation_fit.plot_trajectory(subjects=["s00003"])
    assert [axes.get_ylabel() for axes in figure.axes] == [
        "memory",
        "language",
        "praxis",
        "concentration",
    ]
    lines = {line.get_label(): line for line in figure.axes[1].lines}
    ages, values = lines["average"].get_data()
    np.testing.assert_allclose(values, propagation_fit.average_curve(ages)["language"])
    own = propagation_fit.fitted.to_frame().query("subject == 's00003'")
    np.testing.assert_allclose(lines["s00003"].get_ydata()[[0, -1]], own["language"].iloc[[0, -1]])
    plt.close(figure)
    with pytest.raises(tl.InputError, match="no subject 'nobody'"):
        propagation_fit.plot_trajectory(subjects=["nobody"])


def test_a_run_replaced_by_another_model_keeps_nothing_of_the_first(
    outline_fit, propagation_fit, tmp_path
):
    outline_fit.save(tmp_path / "run")
    propagation_fit.save(tmp_path / "run", overwrite=True)
    propagation_fit.save(tmp_path / "new")
    names = [sorted(path.name for path in (tmp_path / run).iterdir()) for run in ("run", "new")]
    assert names[0] == names[1]
