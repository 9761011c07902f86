"""What can be proved about the GPU path without a GPU."""

import re
import subprocess
import sys
from functools import cache
from pathlib import Path
from unittest import mock

import pandas as pd
import pytest
import torch
from iterations import bound
from shapes import bean, ellipse, ellipsoid, growing

import torchlong as tl
from torchlong.cli import doctor
from torchlong.geometry import Distance, Mesh, devices
from torchlong.kernels import backends, grid
from torchlong.kernels.cuda import compiler
from torchlong.workers import Workers

needs_nvrtc = pytest.mark.skipif(sys.platform != "linux", reason="NVRTC's wheel and g++ are needed")


@pytest.mark.parametrize(
    ("make", "options"),
    [
        (ellipsoid, {"distance": "current", "backend": "numba"}),
        (ellipse, {"backend": "torch"}),
        (ellipse, {"anatomy": "sources"}),
        (ellipse, {"distance": "landmark", "sampler": "plain"}),
    ],
)
def test_no_tensor_is_made_on_an_implicit_device(make, options, brief, tmp_path):
    table = growing(make)
    expected = brief(table, **options)
    with torch.device("meta"):
        files = table.assign(mesh=[shape.to_pyvista() for shape in table["mesh"]])
        brief(files, **options).save(tmp_path / "run")
        found = tl.load(tmp_path / "run")
        assert found.template.points.device.type == "cpu"
    pd.testing.assert_frame_equal(found.individuals, expected.individuals)


@pytest.mark.long
def test_the_convergence_test_needs_no_implicit_device():
    table = growing(ellipse)
    with torch.device("meta"):
        fit = tl.fit("shape", table, distance="landmark", iterations=80, progress=False)
    assert "needs a burn-in" not in fit.verdict


@needs_nvrtc
@pytest.mark.parametrize("name", ["pretend_kernels.py", "pretend_fits.py"])
@pytest.mark.long
def test_on_the_pretend_device(name):
    words = [sys.executable, "-m", "pytest", "-q", "--tb=short", Path(__file__).with_name(name)]
    done = subprocess.run(words, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stdout[-6000:] + done.stderr[-2000:]


@needs_nvrtc
@pytest.mark.parametrize("capability", [75, 80, 90])
def test_the_kernels_compile_without_spills(capability):
    log = compiler.compiled(capability).log
    spills = re.findall(r"(\d+) bytes spill stores, (\d+) bytes spill loads", log)
    assert spills == [("0", "0")] * len(re.findall("(?m)^KERNEL ", compiler.source()))


@needs_nvrtc
def test_a_card_newer_than_the_compiler_gets_the_code_of_its_own_generation():
    assert compiler.compiled(79).binary == compiler.compiled(75).binary


def test_an_interrupted_self_test_does_not_count_as_passed(monkeypatch):
    monkeypatch.setattr(backends, "_faults", {})
    monkeypatch.setattr(backends, "_error", mock.Mock(side_effect=[KeyboardInterrupt, 0.5]))
    with pytest.raises(KeyboardInterrupt):
        backends.fault("nvrtc", devices.CPU)
    assert "differ from the CPU's by 50.0%" in backends.fault("nvrtc", devices.CPU)


def test_a_full_card_is_tried_again_by_the_next_fit(monkeypatch):
    monkeypatch.setattr(backends, "_faults", {})
    monkeypatch.setattr(backends, "_error", mock.Mock(side_effect=[torch.OutOfMemoryError, 0.5]))
    monkeypatch.setattr(devices, "_lasting_fault", cache(devices._lasting_fault.__wrapped__))
    assert "memory is full" in devices.fault("nvrtc", devices.CPU)
    assert "differ from the CPU's" in devices.fault("nvrtc", devices.CPU)


def test_a_compiled_binary_is_kept_and_a_damaged_one_is_not_used(tmp_path, monkeypatch):
    made = iter([b"first", b"second"])
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setattr(compiler, "compiled", lambda _: compiler.Compiled(next(made), ""))
    assert compiler.binary(80) == compiler.binary(80) == b"first"
    (kept,) = (tmp_path / "torchlong").iterdir()
    kept.write_bytes(kept.read_bytes()[:-1])
    assert compiler.binary(80) == b"second"


def test_the_registration_that_starts_a_fit_does_not_depend_on_the_free_memory(monkeypatch):
    cohort = tl.read_cohort(growing(ellipse))
    model, starts = tl.ShapeModel(anatomy="sources", sources=1), []
    for free in (2**30, 2**16):
        monkeypatch.setattr("torchlong.chunks.available_bytes", lambda device, free=free: free)
        starts.append(bound(model, cohort).latent.population["momenta"])
    assert torch.equal(*starts)


@pytest.mark.parametrize(("given", "expected"), [("cuda", 1), ("auto", 1), ("cuda:0", None)])
def test_each_process_takes_its_own_gpu(given, expected, monkeypatch):
    class Second(Workers):
        def join(self, items):
            return [(x[0], 0) if isinstance(x, tuple) else x for x in items] + [*items]

    monkeypatch.setenv("LOCAL_RANK", "1")
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(devices, "_current", lambda device: 0)
    monkeypatch.setattr(devices, "fault", lambda backend, device: None)
    if expected is None:
        with pytest.raises(tl.InputError, match="would share one GPU"):
            devices.choose_device(given, True, Second(1, 2))
    else:
        assert devices.choose_device(given, True, Second(1, 2)).device.index == expected


def test_a_card_whose_driver_is_too_old_is_passed_over_with_advice(monkeypatch):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)  # which NVML answers
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    monkeypatch.setattr(torch.version, "cuda", "13.0")
    monkeypatch.setattr(doctor.shutil, "which", lambda name: name == "nvidia-smi")
    assert devices.choose_device("auto", shapes=True).device == devices.CPU
    assert "cuda: none; torch can use no GPU" in doctor.describe_machine()
    assert "update the driver" in doctor.advice(pd.DataFrame(columns=doctor.COLUMNS))[0]


def test_a_program_that_lowers_its_own_precision_does_not_lower_the_sums():
    """Autocast stands in for TF32: both act on matrix products in float32, and on nothing else."""
    first, second = (Mesh(x.points.float(), x.cells) for x in (bean(), bean(1.02)))
    distance = Distance("varifold", 0.7, "torch")
    expected = distance(bean(), bean(1.02)).item()
    with torch.autocast("cpu"):
        assert (first.points.T @ first.points).dtype == torch.bfloat16
        assert distance(first, second).item() == pytest.approx(expected, rel=1e-3)


def test_the_doctor_names_what_works_what_is_wrong_and_what_is_broken(monkeypatch):
    original = grid.squared_distances
    monkeypatch.setattr(grid, "squared_distances", lambda *arguments: 1.01 * original(*arguments))
    monkeypatch.setattr(backends, "_faults", {("keops", devices.CPU): "no compiler"})
    table = doctor.examine().query("device == 'cpu'")
    assert table["verdict"].tolist() == ["disagrees", "works", "works", "fails: no compiler"]
    monkeypatch.setattr(doctor.shutil, "which", lambda name: name == "nvidia-smi")
    monkeypatch.setattr(devices, "gpus", list)
    monkeypatch.setattr(torch.version, "cuda", None)
    said = " ".join(doctor.advice(table))
    assert "pip install --force-reinstall torch" in said
    assert "apt install g++" in said or sys.platform == "win32"


@pytest.mark.long
def test_the_doctors_study_is_timed_on_what_works(brief, monkeypatch):
    monkeypatch.setattr(doctor, "_ITERATIONS", 2)
    rows = [("auto", 1, "works"), ("torch", 99, "works"), ("keops", 1, "fails")]
    table = pd.DataFrame([("cpu", x, 0, *rest) for x, *rest in rows], columns=doctor.COLUMNS)
    timed, slow = doctor.bench(table).to_dict("records")
    assert timed["seconds"] > 0 > timed["rate"]
    assert slow["remark"] == "too slow to try"
