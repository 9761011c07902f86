"""A run's folder: one writer at a time, nothing replaced unasked, and never half a run."""

import re
import shutil
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from torchlong.errors import InputError
from torchlong.inference.results import INTERRUPTED, Result
from torchlong.io.exports import check_creatable
from torchlong.io.runs.checkpoints import CHECKPOINT
from torchlong.io.runs.format import REPORT, SUMMARY, TENSORS, is_entry, read_files, write_files
from torchlong.recipes.family import OwnCode

_LOCK = ".lock"
# A run is written into the first. Renamed to the second it is whole, and the earlier run may go;
# renamed to the third, that has gone, and it moves in. Any later visitor can finish the job.
_WRITING, _WHOLE, _MOVING = ".writing", ".whole", ".moving"
_HARMLESS = re.compile(r"^\.|^log\b|\.(log|out|err|[oe]\d+)$|^(Thumbs\.db|desktop\.ini)$")


def check_destination(folder: Path, overwrite: bool, resume: bool = False) -> None:
    """Refuse a place where saving would fail or destroy something, before any work is done."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file. Choose another name for the run's folder.")
    check_creatable(folder)
    if (folder / _LOCK).exists():
        with _locked(folder):
            _check_content(folder, overwrite, resume)
    elif folder.exists():
        _check_content(folder, overwrite, resume)


@contextmanager
def claimed(folder: Path, overwrite: bool, resume: bool = False) -> Iterator[None]:
    """Hold a folder against other writers. The system lets go of it if the process dies."""
    check_destination(folder, overwrite, resume)
    new = not folder.exists()
    folder.mkdir(parents=True, exist_ok=True)
    with _locked(folder):
        _check_content(folder, overwrite, resume)
        _move_in(folder)
        try:
            yield
        finally:
            if new and [path.name for path in folder.iterdir()] == [_LOCK]:
                with suppress(OSError):
                    (folder / _LOCK).unlink()
                    folder.rmdir()


def write_run(result: Result, folder: Path, report: str | None) -> None:
    """Into a claimed folder. Entries that are not the run's, such as the user's notes, stay."""
    shutil.rmtree(folder / _WRITING, ignore_errors=True)
    try:
        (folder / _WRITING).mkdir()
        write_files(result, folder / _WRITING)
        if report is not None:
            (folder / _WRITING / REPORT).write_bytes(report.encode(errors="replace"))
        if (
            result.record.convergence["objections"] == [INTERRUPTED]
            and (folder / CHECKPOINT).exists()
        ):
            shutil.copy(folder / CHECKPOINT, folder / _WRITING)  # it can still be resumed
        (folder / _WRITING).rename(folder / _WHOLE)
    finally:
        shutil.rmtree(folder / _WRITING, ignore_errors=True)
    _move_in(folder)


def read_run(folder: Path, code: OwnCode) -> Result:
    if _is_moving(folder):
        # Windows keeps a file that is open, as in a spreadsheet, from being removed.
        with _locked(folder), suppress(OSError):
            _move_in(folder)
        folder = folder / _WHOLE if (folder / _WHOLE).is_dir() else folder
    if (folder / SUMMARY).is_file():
        return read_files(folder, code)
    if (folder / CHECKPOINT).is_file():
        raise InputError(
            f"The fit in {folder} has not finished. If it was stopped, run it again with --resume "
            "(in Python, resume=True)."
        )
    reason = f"it has no {SUMMARY}" if folder.exists() else "it does not exist"
    raise InputError(f"{folder} is not a run: {reason}. Give the folder that a fit wrote.")


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    """Some clusters' file systems take no locks. There, a second writer may not be kept out."""
    with ExitStack() as held:
        try:
            held.enter_context(FileLock(folder / _LOCK, timeout=0.2))
        except Timeout as error:
            raise InputError(
                f"Another fit is writing to {folder}. Wait for it, or choose another folder. If "
                f"none is, remove the file {_LOCK} there."
            ) from error
        except (OSError, NotImplementedError):
            pass
        yield


def _check_content(folder: Path, overwrite: bool, resume: bool) -> None:
    summarised = (folder / SUMMARY).is_file() and b'"format_version"' in (
        folder / SUMMARY
    ).read_bytes()
    damaged = all((folder / name).exists() for name in (TENSORS, "traces.csv"))
    if (folder / CHECKPOINT).exists():
        advice = "a fit that has not finished. Go on with --resume, or start afresh"
    elif summarised or damaged or _is_moving(folder):
        advice = "a run already. Choose a new folder, or replace the run"
        resume = resume and (summarised or _is_moving(folder))
    elif any(not _HARMLESS.search(path.name) for path in folder.iterdir()):
        raise InputError(f"{folder} holds files that are not a run. Choose a new folder.")
    else:
        return
    if not (overwrite or resume):
        raise InputError(f"{folder} holds {advice} with --overwrite (in Python, overwrite=True).")


def _is_moving(folder: Path) -> bool:
    return (folder / _WHOLE).is_dir() or (folder / _MOVING).is_dir()


def _move_in(folder: Path) -> None:
    if (folder / _WHOLE).is_dir():
        for entry in sorted(folder.iterdir(), key=lambda path: path.name != SUMMARY):
            if is_entry(entry.name) or entry.name == CHECKPOINT:
                real = entry.is_dir() and not entry.is_symlink()
                shutil.rmtree(entry) if real else entry.unlink()
        (folder / _WHOLE).rename(folder / _MOVING)
    if (folder / _MOVING).is_dir():
        for entry in sorted((folder / _MOVING).iterdir(), key=lambda path: path.name == SUMMARY):
            entry.replace(folder / entry.name)
        (folder / _MOVING).rmdir()
