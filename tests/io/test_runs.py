import csv
import errno
import json
import re
import shutil
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import pyvista as pv
import simulators as sim
import torch
from shapes import ellipse, growing

import torchlong as tl
from torchlong.shapes.trajectory import ShapeTrajectory

LOADED = ["summary.json", "model.safetensors", "individuals.csv", "visits.csv", "traces.csv"]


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
    assert (summary["format_version"], summary["converged"]) == (8, True)
    assert summary["parameters"] == outline_fit.summary()["estimate"].to_dict()
    columns = ["subject", "time_shift", "log_acceleration", "onset", "source_1", "source_2"]
    for name in ("volume_change_rate", "volume_change_percent"):
        columns += [name, f"{name}_lower", f"{name}_upper"]
    columns += ["observed_volume_change_rate"]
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
    monkeypatch.setattr("torchlong.io.runs.format.write_series", full)
    with pytest.raises(OSError, match="No space"):
        outline_fit.save(run, overwrite=True)
    assert sorted(run.rglob("*")) == before
    assert tl.load(run).converged


@pytest.mark.parametrize("name", LOADED)
@pytest.mark.parametrize("harm", ["cut", "one digit", "gone"])
def test_a_damaged_run_is_refused_by_name(run, name, harm):
    content = (run / name).read_bytes()
    place = content.index(b".", content.index(b"reference") if "json" in name else 300) + 2
    changed = (
        content[:place] + (b"1" if content[place] != ord("1") else b"2") + content[place + 1 :]
    )
    (run / name).write_bytes(content[:place] if harm == "cut" else changed)
    if harm == "gone":
        (run / name).unlink()
    with pytest.raises(tl.InputError, match=name):
        tl.load(run)


def test_a_run_that_windows_gave_other_line_ends_opens(outline_fit, run):
    for name in set(LOADED) - {"model.safetensors"}:
        (run / name).write_bytes((run / name).read_bytes().replace(b"\n", b"\r\n"))
    pd.testing.assert_frame_equal(tl.load(run).individuals, outline_fit.individuals)


@pytest.mark.parametrize("moves", [0, 1, 2, 4, 8])
def test_a_save_that_dies_while_moving_in_leaves_one_whole_run(
    propagation_fit, run, monkeypatch, moves
):
    budget = iter(range(moves))

    def mortal(original):
        def move(self, target):
            if next(budget, None) is None:
                raise SystemExit
            return original(self, target)

        return move

    with monkeypatch.context() as patch, pytest.raises(SystemExit):
        patch.setattr(Path, "rename", mortal(Path.rename))
        patch.setattr(Path, "replace", mortal(Path.replace))
        propagation_fit.save(run, overwrite=True)
    assert tl.load(run).model == ("propagation" if moves else "shape")
    assert (run / "template.vtk").exists() == (not moves)


@pytest.mark.parametrize("code", [errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOSYS])
def test_a_file_system_without_locks_takes_a_run(propagation_fit, tmp_path, monkeypatch, code):
    def refuse(*_):
        raise OSError(code, "No locks available")

    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", refuse)
    for _ in range(2):
        propagation_fit.save(tmp_path / "run", overwrite=True)
    assert tl.load(tmp_path / "run").model == "propagation"


def test_a_table_that_is_held_open_does_not_spoil_the_run(propagation_fit, run, monkeypatch):
    def unlink(path, **options):
        if path == run / "visits.csv":
            raise PermissionError(13, "The file is being used by another process")
        return usual(path, **options)

    usual = Path.unlink
    with monkeypatch.context() as patch:
        patch.setattr(Path, "unlink", unlink)
        with pytest.raises(PermissionError):
            propagation_fit.save(run, overwrite=True)
        assert repr(tl.load(run)) == repr(propagation_fit)
    assert repr(tl.load(run)) == repr(propagation_fit)
    assert len(pd.read_csv(run / "visits.csv")) == len(propagation_fit.residuals)


def test_no_name_becomes_a_formula(brief, tmp_path):
    names = ["=1+1", "+a", "-b", "@SUM(A1)", "'=c", "d;=2+2", "-5"]
    table = sim.one_score(0, len(names))[0].set_axis(["subject", "age", "=score"], axis=1)
    table["subject"] = [names[code] for code in pd.factorize(table["subject"])[0]]
    brief(table, "linear").save(tmp_path / "run")
    for path in (tmp_path / "run").glob("*.csv"):
        with path.open(newline="") as file:
            texts = {
                cell
                for row in csv.reader(file)
                for cell in row
                if not re.fullmatch(r"[-+.\de]+", cell)
            }
        assert not [text for text in texts if text.startswith(tuple("=+-@"))]
    assert tl.load(tmp_path / "run").individuals["subject"].tolist() == names
    fitted = tl.read_cohort(tmp_path / "run" / "fitted.csv")
    assert (set(fitted.subjects), fitted.columns.features) == (set(names), ("=score",))


def test_a_newer_or_absent_run_is_refused(run):
    (run / "summary.json").write_text('{"format_version": 99}')
    with pytest.raises(tl.InputError, match="format 99"):
        tl.load(run)
    with pytest.raises(tl.InputError, match="does not exist"):
        tl.load(run / "nothing")


@pytest.mark.reports
@pytest.mark.parametrize("anatomy", ["own", "sources"])
def test_every_warning_is_saved_and_a_fold_names_its_visit(anatomy, tmp_path, brief, monkeypatch):
    def largest_folds(self, points):
        spreads = points.std(1).sum(1)
        return (spreads == spreads.max()) * (len(points) == 8) + np.zeros(len(points), int)

    def full(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(ShapeTrajectory, "folded", largest_folds)
    monkeypatch.setattr("torchlong.training.checkpointing.write_checkpoint", full)
    with warnings.catch_warnings(record=True, action="always") as raised:
        fit = brief(growing(ellipse), anatomy=anatomy, out=tmp_path / "run")
    said = {str(x.message) for x in raised if x.category is tl.DataWarning}
    assert said == set(fit.warnings) == set(tl.load(tmp_path / "run").warnings)
    assert any("A checkpoint could not be written" in text for text in said)
    (fold,) = (text for text in said if "folded" in text)
    assert re.search(r"folded at 1 visit: s\d at age 6\d\. ", fold)
    assert fold in (tmp_path / "run" / "report.html").read_text()


def test_a_run_is_saved_whole_where_there_is_no_pyvista(outline_fit, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyvista", None)
    with pytest.warns(RuntimeWarning, match="without the mesh files"):
        outline_fit.save(tmp_path / "run")
    assert repr(tl.load(tmp_path / "run")) == repr(outline_fit)
