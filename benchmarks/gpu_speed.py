"""Where the time of a default fit of shapes goes, on the device and on the same machine's CPU."""

import re
import resource
import time
import warnings
from collections import Counter
from collections.abc import Iterator
from typing import Any
from unittest import mock

import array_cohorts
import pandas as pd
import torch
from gpu_rows import DEVICE, HAS_GPU, Row, wait
from torch.autograd import DeviceType

import torchlong as tl
from torchlong import progress
from torchlong.sampler import saem


class Stopwatch:
    """Stands in for the display of progress, and adds up the seconds of each kind of stage."""

    bar = None

    def __init__(self) -> None:
        self.seconds, self._stage, self._since = Counter[str](), "reading", time.perf_counter()

    def begin(self, name: str, *_: object) -> None:
        wait()
        self.seconds[self._stage] += time.perf_counter() - self._since
        self._stage, self._since = re.sub(r", round \d+", "", name), time.perf_counter()

    def close(self) -> None:
        pass


def study(table: pd.DataFrame, device: torch.device) -> dict[str, float]:
    """Call it in a new process, whose peak of memory is then this study's."""
    options = {"align": "rigid", "device": device}
    tl.fit("shape", table.head(24), iterations=2, progress=False, **options).summary()  # compiles
    watch = Stopwatch()
    with mock.patch.object(progress, "_Display", lambda: watch):
        fit = tl.fit("shape", table, **options)
    watch.begin("standard errors")
    fit.summary()
    watch.begin("")
    figures = {f"{name}, seconds": x for name, x in watch.seconds.items()}
    figures["whole fit, seconds"] = watch.seconds.total()
    figures["iterations"] = len(fit.traces)
    figures["host's memory, GB"] = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    if device.type == "cuda":
        figures["card's memory, GB"] = torch.cuda.max_memory_allocated() / 1e9
    return figures | {"mm³ a year": fit.parameters["mean_volume_change_rate"]}


def stages(table: pd.DataFrame, device: dict[str, float], cpu: dict[str, float]) -> Iterator[Row]:
    subjects = f"{table['subject'].nunique():,} subjects"
    for name in device | cpu:
        yield Row(f"{subjects}: {name}", device.get(name), cpu.get(name))
    yield Row(
        f"{subjects}: mm³ a year, by each one's own slope", None, array_cohorts.mean_slope(table)
    )


def profile(subjects: int) -> Iterator[Row]:
    """Of an iteration in the burn-in."""
    table = array_cohorts.worn(subjects)
    with mock.patch.object(saem, "iterate", wraps=saem.iterate) as iterate:
        tl.fit("shape", table, align="rigid", device=DEVICE, iterations=8, progress=False)
    arguments: Any = iterate.call_args_list[-4].args  # the start iterates too
    with torch.profiler.profile() as profiler:
        saem.iterate(*arguments)
        wait()
    kind = DeviceType.CUDA if HAS_GPU else DeviceType.CPU
    calls, microseconds = Counter[str](), Counter[str]()
    for event in profiler.key_averages():
        if event.device_type == kind:
            name = re.sub(r"^void |\w+::|\(anonymous namespace\)::", "", event.key)[:60]
            calls[name] += event.count
            microseconds[name] += event.self_device_time_total or event.self_cpu_time_total
    began = time.perf_counter()
    for _ in range(5):
        saem.iterate(*arguments)
    wait()
    yield Row(
        f"an iteration of {subjects} subjects: milliseconds",
        1000 * (time.perf_counter() - began) / 5,
    )
    yield Row("an iteration: milliseconds in kernels", microseconds.total() / 1000)
    yield Row("an iteration: launches", calls.total())
    if HAS_GPU:
        with warnings.catch_warnings(record=True, action="always") as waits:
            torch.cuda.set_sync_debug_mode("warn")
            saem.iterate(*arguments)
            torch.cuda.set_sync_debug_mode("default")
        yield Row(
            "an iteration: waits for the host",
            sum("synchronizing CUDA" in str(x.message) for x in waits),
        )
    for name, total in microseconds.most_common(10):
        yield Row(f"{calls[name]} × {name}: milliseconds", total / 1000)
