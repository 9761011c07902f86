import json
import shutil

import pandas as pd
import pytest
import pyvista as pv
import torch
from shapes import ellipse, growing

import torchlong as tl


@pytest.fixture
def run(outline_fit, tmp_path):
    outline_fit.save(tmp_path / "run")
    return tmp_path / "run"


def test_a_moved_run_opens_whole(outline_fit, run, tmp_path):
    loaded = tl.load(shutil.move(run, tmp_path / "elsewhere"))
    for name in ("individuals", "residuals", "traces"):
        pd.testing.assert_frame_equal(
            getattr(loaded, name), getattr(outline_fit, name), check_exact=True
        )
    assert (repr(loaded), loaded.settings) == (repr(outline_fit), outline_fit.settings)
    assert torch.equal(loaded.average_shape(71.3).points, outline_fit.average_shape(71.3).points)


def test_the_folder_holds_what_the_docs_say(outlines, outline_fit, run):
    summary = json.loads((run / "summary.json").read_text())
    assert (summary["format_version"], summary["converged"]) == (1, True)
    assert summary["parameters"] == outline_fit.summary()["estimate"].to_dict()
    columns = ["subject", "time_shift", "log_acceleration", "onset", "source_1", "source_2"]
    assert list(pd.read_csv(run / "individuals.csv")) == columns

    fitted = tl.read_cohort(run / "fitted.csv")
    assert fitted.subjects == outlines.cohort.subjects
    assert fitted.times.tolist() == outlines.cohort.times.tolist()
    assert torch.equal(fitted.shapes[5].points, outline_fit.fitted.shapes[5].points)

    series = pv.get_reader(run / "trajectory.pvd")
    age = series.time_values[3]
    series.set_active_time_value(age)
    frame = series.read()[0]
    before, now, after = (outline_fit.average_shape(age + dt).points for dt in (-0.05, 0, 0.05))
    torch.testing.assert_close(tl.Shape.from_pyvista(frame).points, now)
    speed = (after - before).norm(dim=1) / 0.1
    torch.testing.assert_close(torch.tensor(frame["speed"]), speed, atol=2e-3, rtol=0)


def test_the_users_names_come_back(brief, tmp_path):
    table = growing(ellipse).set_axis(["who", "week", "outline"], axis=1)
    names = ["NA", "007", "../../up", 'Zoë, "Z"']
    table["who"] = [name for name in names for _ in range(2)]
    brief(table, subject="who", time="week").save(tmp_path / "a" / "run")
    assert tl.load(tmp_path / "a" / "run").individuals["subject"].tolist() == names
    fitted = tl.read_cohort(tmp_path / "a" / "run" / "fitted.csv", subject="who", time="week")
    assert (fitted.subjects[::2], fitted.columns.features) == (tuple(names), ("outline",))
    assert [path.name for path in tmp_path.iterdir()] == ["a"]


def test_nothing_is_overwritten_unasked(outline_fit, run, tmp_path):
    (run / "notes.txt").write_text("mine")
    with pytest.raises(tl.InputError, match="holds a run already"):
        outline_fit.save(run)
    with pytest.raises(tl.InputError, match="not a run"):
        outline_fit.save(tmp_path, overwrite=True)
    with pytest.raises(tl.InputError, match="is a file"):
        outline_fit.save(run / "notes.txt")
    outline_fit.save(run, overwrite=True)
    assert (run / "notes.txt").read_text() == "mine"


def test_a_failed_save_leaves_the_earlier_run_whole(outline_fit, run, monkeypatch):
    def full(*arguments):
        raise OSError("No space left on device")

    before = sorted(run.rglob("*"))
    monkeypatch.setattr("torchlong.io.runs.write_series", full)
    with pytest.raises(OSError, match="No space"):
        outline_fit.save(run, overwrite=True)
    assert sorted(run.rglob("*")) == before
    assert tl.load(run).converged


@pytest.mark.parametrize("name", ["summary.json", "model.safetensors", "individuals.csv"])
def test_a_truncated_run_is_refused(run, name):
    (run / name).write_bytes((run / name).read_bytes()[:300])
    with pytest.raises(tl.InputError, match="damaged"):
        tl.load(run)


def test_a_newer_or_absent_run_is_refused(run):
    (run / "summary.json").write_text('{"format_version": 99}')
    with pytest.raises(tl.InputError, match="format 99"):
        tl.load(run)
    with pytest.raises(tl.InputError, match="does not exist"):
        tl.load(run / "nothing")
