"""Check a GPU against the CPU, from arrays alone, and write one table to build/gpu-check.md.

Name some of kernels, fits, throughput, profile, study and large-study to run only those. Each piece
of work has a process of its own. What is timed runs alone, and the rest side by side.
"""

import multiprocessing
import sys
import time
import traceback
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ProcessPoolExecutor
from pathlib import Path
from typing import Any

import bare_machine  # noqa: F401  # isort: skip
import array_cohorts
import gpu_fits
import gpu_kernels
import gpu_speed
import torch
from gpu_rows import CPU, DEVICE, HAS_GPU, Row

_STUDIES = {"study": 60, "large-study": 1000} if HAS_GPU else {"study": 8}  # subjects
_CHECKS = ("kernels", "fits", "throughput", "profile", *_STUDIES)
_CORES = torch.get_num_threads()
_TABLE = Path(__file__).parents[1] / "build" / "gpu-check.md"


class Processes(ProcessPoolExecutor):
    """So many at a time, which share the cores. A fault on the card spoils only its own process."""

    def __init__(self, count: int) -> None:
        super().__init__(count, multiprocessing.get_context("spawn"), max_tasks_per_child=1)
        self._threads = _CORES // count

    def start(self, work: Callable[..., Any], *arguments: Any) -> Future[Any]:
        return self.submit(_run, self._threads, work, *arguments)


def _run(threads: int, work: Callable[..., Any], *arguments: Any) -> Any:
    torch.set_num_threads(threads)
    warnings.simplefilter("ignore")
    result = work(*arguments)
    return [*result] if isinstance(result, Iterator) else result


def alone(work: Callable[..., Any], *arguments: Any) -> Any:
    with Processes(1) as pool:
        return pool.start(work, *arguments).result()


def guarded(name: str, rows: Callable[..., Iterable[Row]], *arguments: Any) -> Iterator[Row]:
    """One check's failure leaves the others to run."""
    try:
        yield from rows(*arguments)
    except Exception as error:
        traceback.print_exc()
        yield Row(name, type(error).__name__, limit=0)


def untimed(kernels: bool, fits: bool) -> Iterator[Row]:
    def agreement(name: str, started: dict[str, Future[Any]]) -> Iterator[Row]:
        return gpu_fits.agreement(name, {key: x.result() for key, x in started.items()})

    calls: list[tuple[Callable[[str], Iterator[Row]], str]] = []
    if kernels:
        calls += [(gpu_kernels.accuracy, x) for x in (gpu_kernels.FUSED, "keops", "torch")]
        calls += [(gpu_kernels.sanitized, x) for x in ("memcheck", "racecheck", "synccheck")]
    if fits:
        calls += [(gpu_fits.repeats, name) for name in gpu_fits.OTHERS]
    with Processes(_CORES) as pool:
        plans = {name: gpu_fits.plan(name) for name in gpu_fits.COMPARED if fits}
        compared = {
            name: {key: pool.start(*call) for key, call in plan.items()}
            for name, plan in plans.items()
        }
        for name, future in [(call[1], pool.start(*call)) for call in calls]:
            yield from guarded(name, future.result)
        for name, started in compared.items():
            yield from guarded(name, agreement, name, started)


def stages(subjects: int) -> Iterator[Row]:
    table = array_cohorts.worn(subjects)
    return gpu_speed.stages(table, *(alone(gpu_speed.study, table, x) for x in (DEVICE, CPU)))


def checks(wanted: Sequence[str]) -> Iterator[Row]:
    yield from untimed("kernels" in wanted, "fits" in wanted)
    if "throughput" in wanted:
        yield from guarded("throughput", alone, gpu_kernels.throughput)
    if "profile" in wanted:
        yield from guarded("profile", alone, gpu_speed.profile, 100 if HAS_GPU else 8)
    for name, subjects in _STUDIES.items():
        if name in wanted:
            yield from guarded(name, stages, subjects)


def line(*cells: float | str | None) -> str:
    def shown(cell: float | str | None) -> str:
        if isinstance(cell, float):
            return f"{cell:,.0f}" if abs(cell) >= 100 else f"{cell:.3g}"
        return "" if cell is None else str(cell)

    return "| " + " | ".join(map(shown, cells)) + " |"


def main() -> None:
    if unknown := set(wanted := sys.argv[1:] or _CHECKS) - set(_CHECKS):
        sys.exit(f"There is no check {unknown.pop()!r}. Choose from {', '.join(_CHECKS)}.")
    began, failed = time.perf_counter(), 0
    card = torch.cuda.get_device_name(DEVICE) if HAS_GPU else "No GPU: the CPU"
    _TABLE.parent.mkdir(exist_ok=True)
    with _TABLE.open("w", buffering=1, encoding="utf-8") as file:

        def show(text: str) -> None:
            print(text, flush=True)
            print(text, file=file)

        show(line(f"torch {torch.__version__}", card, f"CPU, {_CORES} threads", "Limit", ""))
        show(line(*["---"] * 5))
        for row in checks(wanted):
            show(line(*row, row.verdict))
            failed += row.verdict == "FAILED"
        show(line("these checks: seconds", time.perf_counter() - began, None, None, None))
    sys.exit(f"{failed} failed" if failed else 0)


if __name__ == "__main__":
    main()
