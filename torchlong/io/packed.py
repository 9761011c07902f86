"""Compressed files. Each is measured before it is unpacked, as a small one may hold gigabytes."""

import io
import zipfile
import zlib
from pathlib import Path

from torchlong.errors import InputError
from torchlong.io import limits
from torchlong.io.faults import refusing
from torchlong.messages import some

DAMAGED = "It is damaged, or ends before its last value. Copy it again."
_BLOCK = 2**14  # of compressed bytes, which unpack to at most about a thousand times as many


def unpacked(raw: bytes, name: str) -> tuple[bytes, str]:
    """The content and its own name. A file that is not compressed comes back as it is."""
    from xopen import xopen

    if name.lower().endswith(".zip"):
        with refusing(DAMAGED):
            return _only_member(zipfile.ZipFile(io.BytesIO(raw)))
    unpacked_size(raw, limits.FILE_BYTES)
    content = xopen(io.BytesIO(raw), "rb", threads=0).read()
    return content, name if content == raw else Path(name).stem


def unpacked_size(raw: bytes, most: int) -> int:
    """Of a file in gzip, bzip2, xz or Zstandard, whose checksum this also verifies."""
    from xopen import xopen

    with refusing(DAMAGED), xopen(io.BytesIO(raw), "rb", threads=0) as stream:
        while stream.read(2**20):
            limits.check_limit(stream.tell(), most, "bytes or more once unpacked")
        return stream.tell()


def check_zlib(raw: bytes, size: int) -> None:
    """That a zlib stream within a file is whole, and comes to that many bytes."""
    stream, place = zlib.decompressobj(wbits=47), 0
    with refusing(DAMAGED):
        while size >= 0 and place < len(raw) and not stream.eof:
            size -= len(stream.decompress(raw[place : (place := place + _BLOCK)]))
    if size or not stream.eof:
        raise InputError(DAMAGED)


def _only_member(archive: zipfile.ZipFile) -> tuple[bytes, str]:
    files = [x for x in archive.infolist() if not (x.is_dir() or Path(x.filename).name[0] == ".")]
    if len(files) != 1:
        names = some(x.filename for x in files) or "nothing"
        raise InputError(f"It holds {names}, not one table. Unpack it first.")
    limits.check_limit(files[0].file_size, limits.FILE_BYTES, "bytes once unpacked")
    return archive.read(files[0]), files[0].filename
