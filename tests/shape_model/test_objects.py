"""Several objects under one deformation."""

import numpy as np
import pandas as pd
import pytest
import pyvista as pv
import synthetic
import torch
from shapes import ellipse, growing, near

import torchlong as tl
from torchlong.cli import main
from torchlong.io.exports import write_cohort


@pytest.mark.long
def test_each_object_has_its_own_distance_and_noise():
    simulated, random = (
        synthetic.outlines(subjects=10, visits=5, sources=1, seed=2),  # 3 hardly tell noise apart
        np.random.default_rng(0),
    )
    table = simulated.cohort.to_frame()
    rows = simulated.individuals.set_index("subject").loc[table["subject"]]
    truth = simulated.trajectory.observe(rows, table["age"].to_numpy())["mesh"]
    for name, start, noise in (("sharp", 0, 0.01), ("vague", 50, 0.05)):
        table[name] = [tl.Shape(random.normal(shape.points[start::100], noise)) for shape in truth]
    with pytest.warns(tl.ConvergenceWarning):
        fit = tl.fit(
            "shape",
            table,
            sources=1,
            deformation_width=1,
            distance={"mesh": "current"},
            iterations=24,
            progress=False,
        )
    assert fit.settings["distance"] == ["current", "landmark", "landmark"]
    assert fit.parameters["noise_std"][1:] == pytest.approx([0.01, 0.05], rel=0.2)
    assert fit.individuals["time_shift"].corr(simulated.individuals["time_shift"]) > 0.97
    squares = [
        (a.points - b.points).square().sum()
        for a, b in zip(fit.fitted.objects["vague"], table["vague"], strict=True)
    ]
    assert fit.residuals["squared_distance[vague]"].tolist() == pytest.approx(
        torch.stack(squares).tolist(), rel=0.01
    )


def test_from_the_command_line_to_a_reopened_run(tmp_path, brief, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table = growing(ellipse).rename(columns={"mesh": "../outer"})
    table["tip"] = [tl.Shape(shape.points[:1] * 1.2) for shape in table["../outer"]]
    table["inner"] = [tl.Shape(shape.points / 2, shape.cells) for shape in table["../outer"]]
    write_cohort(tl.read_cohort(table), tmp_path / "visits.csv")
    options = (
        "--distance inner=current --distance-width inner=0.3 --template inner=visits/00001_3.vtk"
    )
    main(f"fit visits.csv --out run --iterations 3 --quiet {options}".split())
    main(["view", "run", "--screenshot", "view.png"])
    main(["simulate", "run", "--subjects", "2", "--out", "new.csv"])

    fit = tl.load("run")
    assert fit.settings["distance"] == ["varifold", "landmark", "current"]
    assert list(fit.summary().filter(like="noise", axis=0).index) == [
        f"noise_std[{name}]" for name in table.columns[2:]
    ]
    assert fit.template["../outer"].volume() / fit.template["inner"].volume() == near(4, rel=0.1)
    assert torch.equal(tl.read_shape("run/template_3.vtk").points, fit.template["inner"].points)
    assert len(pv.get_reader("run/trajectory.pvd").read()) == 3
    for name in ("run/fitted.csv", "new.csv"):
        assert list(pd.read_csv(name)) == list(table)
        assert [shape.order for shape in tl.read_cohort(name).shapes_of(0)] == [2, 1, 2]
    with pytest.raises(tl.InputError, match="a distance for 'iner'"):
        tl.fit("shape", table, distance={"iner": "current"}, progress=False)
