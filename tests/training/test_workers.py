"""Two real processes on loopback, against one."""

import json
import os
import shutil
import signal
import socket
import subprocess
import sys
from pathlib import Path

import clinical
import numpy as np
import pandas as pd
import pytest
import simulators as sim
from common_draws import common_draws
from outlines import worn_outlines
from worker_script import BOTH, CASES, PARTS

import torchlong as tl
from torchlong.io.runs.checkpoints import CHECKPOINT
from torchlong.workers import Workers

pytestmark = [
    pytest.mark.long,
    pytest.mark.filterwarnings("ignore::torchlong.ConvergenceWarning"),
    pytest.mark.skipif(sys.platform != "linux", reason="it names Linux's loopback interface"),
    pytest.mark.xdist_group("workers"),
]


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return str(probe.getsockname()[1])


def python(*arguments, **variables):
    return subprocess.Popen(
        [sys.executable, *map(str, arguments)],
        env=os.environ | {"GLOO_SOCKET_IFNAME": "lo", "OMP_NUM_THREADS": "1"} | variables,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )


def torchrun(*arguments):
    options = "-m torch.distributed.run --nproc-per-node 2 --master-addr 127.0.0.1 --master-port"
    return python(*options.split(), free_port(), *arguments)


def ended(job):
    try:
        return job.communicate(timeout=900)[0]
    finally:
        job.terminate()


@pytest.fixture(scope="module")
def folder(tmp_path_factory, outlines):
    folder = tmp_path_factory.mktemp("workers")
    both = worn_outlines(16, twins=True, dent=0.2).drop(columns=["pace", "onset"])
    both.loc[:3, ["mesh", "twin"]] = both.loc[::7, "twin"] = both.loc[::5, "score"] = None
    for name, table in {
        "both": both,
        "parts": clinical.registry(0, 80)[0].eval("score = score + 3 * male * time"),
        "scores": sim.with_covariates(0)[0],
        "few": sim.with_covariates(0, 20)[0],
        "tract": sim.tract(0, 26, 60)[0],
        "tumours": sim.tumours(0, 0.2, n=24)[0],
        "outlines": outlines.cohort.to_frame(),
    }.items():
        tl.write_cohort(table.sample(frac=1, random_state=0), folder / f"{name}.csv")
    (folder / "bad.vtk").write_text("not a mesh")
    broken = pd.read_csv(folder / "outlines.csv")
    broken.loc[3, "mesh"] = "bad.vtk"
    broken.to_csv(folder / "broken.csv", index=False)
    output = ended(job := torchrun(Path(__file__).parents[1] / "worker_script.py", folder))
    assert job.returncode == 0, output
    return folder


@pytest.fixture(scope="module")
def seen(folder):
    return [json.loads((folder / f"{rank}.json").read_text()) for rank in (0, 1)]


def test_subjects_are_dealt_whole_and_evenly():
    subjects = [f"s{k}" for k in range(30) for _ in range(1 + k % 7)]
    shares = np.array([Workers(rank, 4).deal(subjects) for rank in range(4)])
    assert (shares.sum(0) == 1).all()
    assert np.ptp(shares.sum(1)) <= 7
    assert (pd.Series(shares.argmax(0)).groupby(subjects).nunique() == 1).all()


@pytest.mark.parametrize("name", CASES)
def test_two_processes_agree_with_one(name, folder, seen):
    model, options = CASES[name]
    one = tl.fit(model, folder / f"{name}.csv", progress=False, **options)
    two = tl.load(folder / f"{name} run")
    expected = one.settings | {"processes": 2}
    if "margin" in expected:  # estimated from sums, which two processes add in another order
        expected["margin"] = pytest.approx(expected["margin"], rel=1e-4)
    if "hidden_onset" in expected:  # a share, estimated from draws
        expected["hidden_onset"] = pytest.approx(expected["hidden_onset"], abs=0.02)
    assert two.settings == expected
    assert seen[0][name] == seen[1][name]
    assert seen[0][name]["subjects"] == len(one.individuals)
    errors = (two.summary()["estimate"] - one.summary()["estimate"]) / one.summary()[
        "standard_error"
    ]
    assert errors.abs().max() < (2 if name == "tumours" else 0.6)  # that fit is cut short
    pd.testing.assert_frame_equal(two.residuals.iloc[:, :2], one.residuals.iloc[:, :2])
    assert two.individuals["subject"].equals(one.individuals["subject"])
    assert two.individuals["time_shift"].corr(one.individuals["time_shift"]) > (
        0.7 if name == "tumours" else 0.99
    )
    assert two.residuals.iloc[:, 2].corr(one.residuals.iloc[:, 2]) > 0.9


def test_two_processes_agree_on_shapes_with_scores_and_gaps(folder):
    with common_draws():
        one = tl.fit("shape", folder / "both.csv", progress=False, **BOTH)
    two = tl.load(folder / "both run")
    errors = (two.summary()["estimate"] - one.summary()["estimate"]) / one.summary()[
        "standard_error"
    ]
    # Anatomy hides the shapes' onsets, so that correlation follows the start, which differs too.
    assert abs(errors.pop("onset_correlation")) < 1.5
    assert errors.abs().max() < 0.6
    pd.testing.assert_frame_equal(two.residuals.isna(), one.residuals.isna())
    for name in ("onset", "log_acceleration", "volume_change_rate[twin]"):
        assert two.individuals[name].corr(one.individuals[name]) > 0.97  # as between seeds
    peaks = [x.change_map("carrier")["effect"].min() for x in (one, two)]
    assert peaks[1] == pytest.approx(peaks[0], rel=0.1)


def test_two_processes_agree_on_classes_with_an_event_and_a_law(folder):
    one = tl.fit("linear", folder / "parts.csv", progress=False, **PARTS)
    two = tl.load(folder / "parts run")
    errors = (two.summary()["estimate"] - one.summary()["estimate"]) / one.summary()[
        "standard_error"
    ]
    assert errors.abs().max() < 1
    assert two.log_likelihood == pytest.approx(one.log_likelihood, abs=1)
    assert (two.individuals["class"] == one.individuals["class"]).mean() > 0.97


def test_each_process_opens_only_its_own_meshes(folder, seen):
    table = pd.read_csv(folder / "outlines.csv")
    first = table["mesh"].map(lambda path: Path(path).name).isin(seen[0]["opened"])
    assert len(seen[0]["opened"]) == len(seen[1]["opened"]) == len(table) / 2
    assert not set(seen[0]["opened"]) & set(seen[1]["opened"])
    assert (first.groupby(table["subject"]).nunique() == 1).all()


def test_what_crosses_in_an_iteration_does_not_grow_with_the_subjects(seen):
    assert 0 < seen[0]["scores"]["sent"] == seen[0]["sent by few"] < 200


def test_a_bad_file_is_refused_by_every_process(seen):
    assert seen[0]["refusal"] == seen[1]["refusal"]
    assert "row 5" in seen[0]["refusal"].replace("line", "row")
    assert "bad.vtk" in seen[0]["refusal"]


def test_a_killed_worker_ends_the_job_and_the_run_resumes(folder, tmp_path):
    """They start without torchrun, which would race to end the other before it could speak."""
    run, script = tmp_path / "run", Path(__file__).parents[1] / "dying_worker.py"
    command = ["fit", folder / "scores.csv", "--out", run, "--model", "logistic"]
    command += [x for k, v in CASES["scores"][1].items() for x in (f"--{k}", v)]
    group = {"WORLD_SIZE": "2", "MASTER_ADDR": "127.0.0.1", "MASTER_PORT": free_port()}
    leader, follower = (python(script, *command, RANK=rank, **group) for rank in "01")
    output, _ = ended(leader), ended(follower)
    assert follower.returncode == -signal.SIGKILL
    assert leader.returncode > 0
    assert "Another process of this fit has stopped" in output
    assert (run / CHECKPOINT).exists()
    assert not (run / "summary.json").exists()
    shutil.copytree(run, tmp_path / "alone")

    output = ended(job := torchrun("-m", "torchlong", *command, "--resume"))
    assert job.returncode == 0, output
    assert output.count("Saved.") == 1
    for name in ("summary.json", "individuals.csv"):
        assert (run / name).read_bytes() == (folder / "scores run" / name).read_bytes()

    with pytest.warns(tl.DataWarning, match="processes has changed from 2 to 1"):
        alone = tl.fit(
            "logistic",
            folder / "scores.csv",
            out=tmp_path / "alone",
            resume=True,
            **CASES["scores"][1],
        )
    assert alone.log_likelihood == pytest.approx(tl.load(run).log_likelihood, abs=1)
