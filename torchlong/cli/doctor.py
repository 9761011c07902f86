"""Which devices and back ends work on this machine, whether they agree, and how fast they are."""

import platform
import shutil
import sys
import time
import warnings
from importlib.metadata import PackageNotFoundError, version
from typing import Any

import numpy as np
import pandas as pd
import torch

from torchlong.errors import DisplayError
from torchlong.geometry import devices
from torchlong.geometry.devices import CPU, disagreement, trial
from torchlong.kernels import backends
from torchlong.version import VERSION
from torchlong.viz.display import require_opengl

COLUMNS = ["device", "backend", "error", "milliseconds", "verdict"]
_PACKAGES = ("torch", "numba", "pykeops", "pyvista", "vtk")
_SIZE = 24  # of the trial's surface
_ITERATIONS = 20
_SLOWER = 8  # times the quickest trial on a device, beyond which a study would take too long


def describe_machine() -> list[str]:
    def installed(name: str) -> str:
        try:
            return f"{name} {version(name)}"
        except PackageNotFoundError:
            return f"no {name}"

    lines = [
        ", ".join(
            [
                f"Python {platform.python_version()}",
                f"torchlong {VERSION}",
                *map(installed, _PACKAGES),
            ]
        ),
        f"cpu: {platform.machine()}, {torch.backends.cpu.get_cpu_capability()}, "
        f"{torch.get_num_threads()} threads",
    ]
    for device in devices.gpus():
        card = torch.cuda.get_device_properties(device)
        lines.append(f"{device}: {card.name}, {card.total_memory / 2**30:.0f} GiB")
    if not devices.gpus():
        cause = "torch can use no GPU" if torch.version.cuda else "this torch is built without it"
        lines.append(f"cuda: none; {cause}")
    try:
        require_opengl()
        return [*lines, "Drawing: OpenGL works"]
    except DisplayError as error:
        return [*lines, f"Drawing: {error}"]


def examine() -> pd.DataFrame:
    """A row per device and back end. ``error`` is relative to dense float64 sums on the CPU."""
    reference, rows = trial(CPU, "torch", torch.float64, _SIZE), []
    ways = [(CPU, name) for name in ("auto", "numba", "torch", "keops")]
    ways += [(x, name) for x in devices.gpus() for name in ("nvrtc", "keops", "torch", "auto")]
    for device, backend in ways:
        error, seconds = np.nan, np.nan
        try:
            with warnings.catch_warnings(action="ignore"):
                if backend in ("nvrtc", "keops") and (cause := backends.fault(backend, device)):
                    raise RuntimeError(cause)
                trial(device, backend, torch.float32, _SIZE)  # which compiles
            began = time.perf_counter()
            found = trial(device, backend, torch.float32, _SIZE)
            if cause := backends.known_fault(backend, device):
                raise RuntimeError(cause)
            seconds, error = time.perf_counter() - began, disagreement(found, reference)
            verdict = "works" if error < backends.TOLERANCE else "disagrees"
        except Exception as fault:  # whatever a broken installation raises is the finding
            verdict = f"fails: {str(fault).splitlines()[0][:80] if str(fault) else repr(fault)}"
        rows.append((str(device), backend, error, 1000 * seconds, verdict))
    return pd.DataFrame(rows, columns=COLUMNS)


def advice(table: pd.DataFrame) -> list[str]:
    """What is missing, with the command that mends it; and what a fit of shapes would take."""
    lines, major = [], (torch.version.cuda or "").split(".")[0]
    if not devices.gpus() and shutil.which("nvidia-smi"):
        lines.append(
            "torch cannot use the NVIDIA driver. Run nvidia-smi, and update the driver if it fails "
            f"or gives a CUDA version below {torch.version.cuda}. Check CUDA_VISIBLE_DEVICES too."
            if major
            else "This machine has an NVIDIA driver, but this torch is built without CUDA. Run: "
            "pip install --force-reinstall torch. On Windows, add pytorch.org's --index-url."
        )
    failed = table[table["verdict"] != "works"]
    for verdict in set(failed.query("backend == 'nvrtc'")["verdict"]):
        package = "nvidia-cuda-nvrtc" + (f"-cu{major}" if major in ("11", "12") else f"=={major}.*")
        lines.append(
            f"NVRTC is missing. Run: pip install '{package}'"
            if "not installed" in verdict
            else "The NVRTC kernels do not work here. Run: pip install --upgrade torch. If that "
            "does not mend it, send us this output."
        )
    if len(keops := failed.query("backend == 'keops'")):
        lines.append(f"KeOps is optional. {_for_keops((keops['device'] != 'cpu').any())}")
    device, reason = devices.choose_device("auto", shapes=True)
    return [*lines, f"With --device auto, a fit of shapes takes {device}. {reason}".strip()]


def _for_keops(on_gpu: bool) -> str:
    if sys.platform == "win32":
        return "It does not run on Windows."
    try:
        version("pykeops")
    except PackageNotFoundError:
        return "Run: pip install pykeops"
    if not shutil.which("g++"):
        return "It needs a C++ compiler. Run: sudo apt install g++"
    if on_gpu and not shutil.which("nvcc"):
        return (
            "It needs CUDA's toolkit. Run: conda install -c conda-forge "
            f"cuda-toolkit={torch.version.cuda}, and set CUDA_PATH to where that went."
        )
    return "Its cache may be spoilt. Run: python -c 'import pykeops; pykeops.clean_pykeops()'"


def bench(table: pd.DataFrame) -> pd.DataFrame:
    """A fixed study on each back end that works, once compiled. The rates should agree."""
    from torchlong.api.fitting import fit
    from torchlong.cli.demo import with_surfaces
    from torchlong.data import phantoms
    from torchlong.io.cohorts import read_cohort

    cohort, rows = read_cohort(with_surfaces(phantoms.phantoms().head(32))), []
    working = table[table["verdict"] == "works"]
    quickest = working.groupby("device")["milliseconds"].transform("min")
    for device, backend, _, milliseconds, _ in working.itertuples(index=False):
        row: dict[str, Any] = {"device": device, "backend": backend}
        if device == "cpu" and milliseconds > _SLOWER * quickest[working["device"] == device].min():
            rows.append(row | {"remark": "too slow to try"})
            continue
        options = {"backend": backend, "device": device, "sources": 2, "align": "rigid"}
        with warnings.catch_warnings(action="ignore"):
            if not rows or device != "cpu":
                fit("shape", cohort.select([*range(16)]), iterations=1, progress=False, **options)
            began = time.perf_counter()
            found = fit("shape", cohort, iterations=_ITERATIONS, progress=False, **options)
            seconds = time.perf_counter() - began
        rows.append(dict(row, seconds=seconds, rate=found.parameters["mean_volume_change_rate"]))
    return pd.DataFrame(rows)
