"""The largest inputs that are read. Each is checked before memory is set aside for it."""

from pathlib import Path

from torchlong.errors import InputError
from torchlong.io.faults import naming

FILE_BYTES = 2**30
"""Of a table, a mesh or a settings file, and of what a compressed one unpacks to."""

TABLE_CELLS = 100_000_000
TABLE_COLUMNS = 20_000
VERTICES = 10_000_000
CELLS = 2 * VERTICES
VOXELS = 2**29
BEST_COMPRESSION = 1032  # of zlib and gzip


def check_limit(count: int, limit: int, noun: str, subject: object = "It") -> None:
    if count > limit:
        raise InputError(f"{subject} has {count:,} {noun}, and the limit is {limit:,}.")


def check_file(path: Path, limit: int | None = None) -> None:
    """A pipe or a device is no file, and could be read for ever."""
    with naming(path, OSError):
        if not path.is_file():
            raise InputError(f"{path} {'is no file' if path.exists() else 'does not exist'}.")
        check_limit(path.stat().st_size, limit or FILE_BYTES, "bytes", path)


def read_bytes(path: Path, limit: int | None = None) -> bytes:
    check_file(path, limit)
    with naming(path, OSError):
        return path.read_bytes()
