import pytest
import simulators as sim
from shapes import bean, ellipse, growing

import torchlong as tl
from torchlong.cli import main
from torchlong.io.exports import write_cohort


def test_every_problem_is_listed_at_once(tmp_path, capsys):
    table = growing(bean, 12)
    table.loc[0, "mesh"] = tl.Shape(1000 * bean().points, bean().cells)
    table.loc[1, "mesh"] = tl.Shape(bean().points, bean().cells[1:])
    write_cohort(tl.read_cohort(table), path := tmp_path / "visits.csv")
    for row in range(13, 25):
        (tmp_path / "visits" / f"{row:05d}.vtk").unlink()
    (tmp_path / "visits" / "00003.vtk").write_text("<html>")
    path.write_text(path.read_text().replace("63.0", "sixty", 1))
    with pytest.raises(SystemExit, match="2"):
        main(["check", str(path)])
    printed = " ".join(capsys.readouterr().out.split())
    assert printed.count("does not exist") == 12
    for part in (
        "00003.vtk cannot be read",
        "'sixty' is not a number",
        "mixed units",
        "15 problems",
    ):
        assert part in printed
    assert "holes were filled: 1 in 1 shape: s0 at age 62" in printed
    assert "5 subjects and 10 visits" in printed


def test_the_settings_are_those_that_a_fit_then_uses(brief):
    table = growing(ellipse)
    found, fit = tl.check(table, decimate=24), brief(table, decimate=24)
    assert found.settings.pop("model") == "shape"
    assert found.settings.items() <= fit.settings.items()
    assert {"sources", "distance_width", "deformation_width"} <= found.settings.keys()


def test_a_slip_among_scores_is_an_outlier_and_a_missing_range_a_problem():
    table = sim.one_score(0, 40)[0].set_axis(["id", "age", "score"], axis=1)
    assert (tl.check(table).outliers, tl.check(table).settings["model"]) == ([], "logistic")
    table.loc[5, "age"] *= 10
    table.loc[9, "score"] = 7.5
    found = tl.check(table, "logistic")
    assert [table["id"][row] in text for row, text in zip((5, 9), found.outliers, strict=True)] == [
        True
    ] * 2
    assert "--range score=" in found.problems[0]
