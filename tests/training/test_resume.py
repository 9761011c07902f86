import errno
import os
import signal
import subprocess
import sys
import time

import clinical
import pandas as pd
import pytest
import simulators as sim
from shapes import ellipse, growing, scattered
from worker_script import PARTS

import torchlong as tl
from torchlong.io.runs import checkpoints
from torchlong.sampler import saem
from torchlong.shapes.factors import Factors

pytestmark = pytest.mark.filterwarnings("ignore::torchlong.ConvergenceWarning")

CASES = {
    "shape": (lambda: scattered(growing(ellipse)), {"distance": "current", "align": "rigid"}),
    "logistic": (lambda: sim.propagation(0, 20)[0], {}),
    "spd": (lambda: sim.tensors(0, 12)[0], {"sampler": "plain"}),
    "piecewise-logistic": (lambda: sim.tumours(0, 0.2, n=10)[0], {}),
}
SCORES = sim.one_score(0, 20)[0]


@pytest.fixture
def stop_at(monkeypatch):
    """Calls a function in the middle of the iterations that are named, but for a start's."""
    original, plan = saem.iterate, {}

    def iterate(state, settings, count, *rest):
        result = original(state, settings, count, *rest)
        if not isinstance(state.target.model.model.curve, Factors):
            plan.pop(count, lambda: None)()
        return result

    monkeypatch.setattr(saem, "iterate", iterate)
    return plan


def ctrl_c():
    signal.raise_signal(signal.SIGINT)


def twice():
    ctrl_c()
    ctrl_c()


def linear(table=SCORES, **options):
    return tl.fit("linear", table, **{"iterations": 12, "progress": False, **options})


def files(folder):
    return {str(p.relative_to(folder)): p.read_bytes() for p in folder.rglob("*") if p.is_file()}


@pytest.mark.parametrize("model", CASES)
def test_a_resumed_fit_writes_the_same_bytes(model, brief, stop_at, tmp_path):
    make, options = CASES[model]
    options |= {"iterations": 16 if model == "shape" else 32}
    brief(make(), model, out=tmp_path / "whole", **options)
    stop_at |= {2: ctrl_c, 12: twice, options["iterations"] - 1: ctrl_c}
    for done in (2, 11, options["iterations"] - 1):
        so_far = brief(make(), model, out=tmp_path / f"at {done}", resume=True, **options)
        assert f"interrupted after {done} iterations" in so_far.verdict
        (tmp_path / f"at {done}").rename(
            tmp_path / f"at {({2: 11, 11: options['iterations'] - 1}).get(done, 'end')}"
        )
    brief(make(), model, out=tmp_path / "at end", resume=True, **options)
    assert files(tmp_path / "at end") == files(tmp_path / "whole")


@pytest.mark.filterwarnings("ignore::torchlong.DataWarning")
@pytest.mark.long
def test_classes_with_an_event_resume_alike_and_know_their_columns(brief, stop_at, tmp_path):
    table, options = clinical.registry(0, 20)[0], PARTS | {"iterations": 90}
    brief(table, "linear", out=tmp_path / "whole", **options)
    stop_at[85] = ctrl_c  # past the last iteration of any start
    assert "interrupted" in brief(table, "linear", out=tmp_path / "run", **options).verdict
    with pytest.raises(tl.InputError, match="data"):
        tl.fit("linear", table.eval("end = end + 1"), out=tmp_path / "run", resume=True, **options)
    brief(table, "linear", out=tmp_path / "run", resume=True, **options)
    assert files(tmp_path / "run") == files(tmp_path / "whole")


def test_a_shape_checkpoint_of_version_1_starts_afresh_with_the_papers_model(
    brief, stop_at, tmp_path, monkeypatch
):
    stop_at[2] = ctrl_c
    brief(growing(ellipse), anatomy="sources", out=tmp_path, iterations=80)
    content = checkpoints.read_checkpoint(tmp_path)
    history = content["progress"]["history"]
    del content["fingerprint"]["anatomy"], history["travel"]
    for group in ("value", "scale"):
        del history[group]["template"], history[group]["velocity_direction"]
    with monkeypatch.context() as patch:
        patch.setattr(checkpoints, "_VERSION", 1)
        checkpoints.write_checkpoint(content, tmp_path)
    options = {"out": tmp_path, "resume": True, "iterations": 80, "progress": False}
    with pytest.raises(tl.InputError, match="anatomy has changed from sources"):
        tl.fit("shape", growing(ellipse), **options)
    with pytest.warns(tl.DataWarning, match="earlier torchlong, so the sampling starts afresh"):
        assert len(tl.fit("shape", growing(ellipse), anatomy="sources", **options).traces) == 80


def test_an_interrupt_leaves_the_fit_so_far_usable(stop_at, tmp_path):
    stop_at[5] = ctrl_c
    with pytest.warns(tl.ConvergenceWarning, match="interrupted"):
        fit = linear()
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    vectors = ["position", "velocity"]  # which are traced by their distance from where they end
    traces = (x.traces[:5].drop(columns=vectors) for x in (fit, linear()))
    pd.testing.assert_frame_equal(*traces)
    fit.save(tmp_path / "run")
    assert (tl.load(tmp_path / "run").converged, len(fit.individuals)) == (False, 20)


@pytest.fixture
def stopped(stop_at, tmp_path):
    stop_at[5] = ctrl_c
    linear(out=tmp_path / "run")
    return tmp_path / "run"


@pytest.mark.parametrize("finished", [False, True])
def test_resuming_refuses_other_data_or_settings(stopped, finished):
    if finished:
        linear(SCORES[::-1], out=stopped, resume=True)  # the order of the rows is no change
    before, other = files(stopped), SCORES.copy()
    other.iloc[3, 2] += 1e-9
    for changes, message in [
        ({"table": other}, "the data have changed"),
        ({"seed": 1}, "seed has changed from 0 to 1"),
        ({"iterations": 13}, "iterations has changed"),
        ({"noise": "shared"}, "noise has changed"),
    ]:
        with pytest.raises(tl.InputError, match=message):
            linear(out=stopped, resume=True, **changes)
    with pytest.raises(tl.InputError, match="--overwrite"):
        linear(out=stopped)
    assert files(stopped) == before
    assert linear(out=stopped, resume=True).parameters == linear().parameters


def test_an_unfinished_or_damaged_checkpoint_says_so(stopped):
    with pytest.raises(tl.InputError, match="has not finished"):
        tl.load(stopped)
    content = bytearray((stopped / checkpoints.CHECKPOINT).read_bytes())
    content[len(content) // 2] ^= 1
    (stopped / checkpoints.CHECKPOINT).write_bytes(content)
    with pytest.raises(tl.InputError, match="damaged"):
        linear(out=stopped, resume=True)


def test_a_full_disk_leaves_the_last_checkpoint_whole_and_the_fit_in_hand(stopped, monkeypatch):
    def full(descriptor):
        os.ftruncate(descriptor, 10)
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    before = files(stopped)
    with monkeypatch.context() as patch, pytest.warns(RuntimeWarning, match="No space.*--resume"):
        patch.setattr(os, "fsync", full)
        with pytest.warns(tl.DataWarning, match="checkpoint could not be written"):
            in_hand = linear(out=stopped, resume=True)
    assert files(stopped) == before
    assert linear(out=stopped, resume=True).parameters == in_hand.parameters == linear().parameters


def test_an_earlier_run_stays_until_its_replacement_is_finished(stop_at, tmp_path):
    first = linear(out=tmp_path)
    stop_at[5] = ctrl_c
    linear(out=tmp_path, seed=1, overwrite=True)
    assert tl.load(tmp_path).parameters == first.parameters
    linear(out=tmp_path, seed=1, resume=True)
    assert tl.load(tmp_path).settings["seed"] == 1


@pytest.mark.skipif(sys.platform == "win32", reason="it sends POSIX signals")
@pytest.mark.long
def test_real_processes_that_are_stopped_and_killed(tmp_path):
    SCORES.to_csv(tmp_path / "scores.csv", index=False)
    options = {"sampler": "plain", "iterations": 1200}
    command = [sys.executable, "-m", "torchlong", "fit", "scores.csv", "--model", "linear"]
    command += ["--out", "run", "--resume", *(f"--{k}={v}" for k, v in options.items())]
    checkpoint = tmp_path / "run" / checkpoints.CHECKPOINT

    def stamp():
        return checkpoint.exists() and checkpoint.stat().st_mtime_ns

    for number, status in [(signal.SIGINT, 130), (signal.SIGTERM, -15), (signal.SIGKILL, -9)]:
        before = stamp()
        with subprocess.Popen(
            command,
            cwd=tmp_path,
            stderr=subprocess.PIPE,
            preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
        ) as process:
            while stamp() == before and process.poll() is None:
                time.sleep(0.01)
            process.send_signal(signal.SIGSTOP)
            try:
                with pytest.raises(tl.InputError, match="Another fit is writing"):
                    linear(out=tmp_path / "run", overwrite=True)
            finally:
                process.send_signal(number)
                process.send_signal(signal.SIGCONT)
            assert b"Traceback" not in process.communicate()[1]
        assert process.returncode == status
    linear(tmp_path / "scores.csv", out=tmp_path / "run", resume=True, **options)
    linear(tmp_path / "scores.csv", out=tmp_path / "whole", **options)
    assert files(tmp_path / "run") == files(tmp_path / "whole")


def test_a_fit_so_far_that_was_saved_can_still_be_resumed(stop_at, tmp_path):
    stop_at[5] = ctrl_c
    linear(out=tmp_path).save(tmp_path, overwrite=True)
    stop_at[2] = pytest.fail  # it does not start again
    assert linear(out=tmp_path, resume=True).traces["iteration"].max() == 12


def test_resuming_replaces_nothing_that_it_cannot_vouch_for(tmp_path):
    linear(out=tmp_path)
    (tmp_path / "summary.json").unlink()
    with pytest.raises(tl.InputError, match="--overwrite"):
        linear(out=tmp_path, resume=True)
    assert (
        linear(out=tmp_path, resume=True, overwrite=True).parameters == tl.load(tmp_path).parameters
    )
