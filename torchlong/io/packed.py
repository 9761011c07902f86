"""Compressed files, unpacked within the limit on size."""

import bz2
import gzip
import io
import lzma
import zipfile
import zlib
from pathlib import Path
from typing import Any

from torchlong.errors import InputError
from torchlong.io import limits
from torchlong.messages import some

ZIP = b"PK\x03\x04"
_OPENERS: dict[bytes, Any] = {
    b"\x1f\x8b": gzip.open,
    b"\xfd7zXZ\0": lzma.open,
    **{b"BZh%d1AY" % level: bz2.open for level in range(1, 10)},
}
_SUFFIXES = (".gz", ".bz2", ".xz")
_DAMAGE = (OSError, EOFError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)
_WORKBOOK = ("[Content_Types].xml", "mimetype")


def unpacked(raw: bytes, path: Path) -> tuple[bytes, str]:
    """The content and its own name. Any other file, or a workbook, comes back as it is."""
    opener = next((x for magic, x in _OPENERS.items() if raw.startswith(magic)), None)
    try:
        if opener:
            name = path.stem if path.suffix.lower() in _SUFFIXES else path.name
            return _read(opener(io.BytesIO(raw)), path), name
        if raw.startswith(ZIP) and path.suffix.lower() == ".zip":
            archive = zipfile.ZipFile(io.BytesIO(raw))
            if not set(_WORKBOOK) & set(archive.namelist()):
                name = _only_member(archive, path)
                return _read(archive.open(name), path), name
    except _DAMAGE as error:
        raise InputError(
            f"{path} cannot be unpacked: it is damaged, cut short or locked. Copy it again."
        ) from error
    return raw, path.name


def count_unpacked(path: Path, start: int, most: int) -> int | None:
    """The bytes that a zlib stream comes to; ``None`` if it is damaged, or they are more."""
    stream, count = zlib.decompressobj(wbits=47), 0
    with path.open("rb") as file:
        file.seek(start)
        try:
            while not stream.eof and count <= most and (block := file.read(2**14)):
                count += len(stream.decompress(block))
        except zlib.error:
            return None
    return count if stream.eof else None


def _only_member(archive: zipfile.ZipFile, path: Path) -> str:
    files = [entry.filename for entry in archive.infolist() if not entry.is_dir()]
    files = [name for name in files if not Path(name).name.startswith(".")]
    if len(files) != 1:
        raise InputError(
            f"{path} holds {some(files) or 'nothing'}, not one table. Unpack it first."
        )
    return files[0]


def _read(stream: Any, path: Path) -> bytes:
    content = io.BytesIO()
    with stream:
        while block := stream.read(2**20):
            if content.tell() + len(block) > limits.FILE_BYTES:
                raise InputError(
                    f"{path} unpacks to more than the limit of {limits.FILE_BYTES:,} bytes."
                )
            content.write(block)
    return content.getvalue()
