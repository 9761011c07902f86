"""Bytes as text. A file does not name its legacy code page, and none is guessed."""

import codecs
import json
import re
from pathlib import Path

from torchlong.errors import InputError
from torchlong.io.limits import read_bytes


def read_text(path: Path, encoding: str | None = None) -> str:
    return decode(read_bytes(path), path, encoding)


def decode(raw: bytes, path: Path, encoding: str | None = None) -> str:
    """By default as UTF-8, -16 or -32, which the standard library tells apart by their start."""
    try:
        text = raw.decode(encoding or json.detect_encoding(raw))
    except LookupError as error:
        raise InputError(f"Unknown encoding {encoding!r}. Give one such as cp1252.") from error
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        around = raw[max(0, error.start - 8) : error.end + 8]
        raise InputError(
            f"{path}, line {line}: not {encoding or 'UTF-8'} text. It has "
            f"{around.decode('cp1252', 'replace')!r} there in cp1252, which Windows uses for "
            f"Western languages, and {around.decode('mac_roman')!r} in mac_roman. Name a table's "
            "encoding with --encoding (in Python, encoding=), or save the file as UTF-8."
        ) from error
    return text.replace("\N{ZERO WIDTH NO-BREAK SPACE}", "").rstrip("\x1a\0")


def unmarked(raw: bytes) -> bytes:
    """In plain UTF-8, if an editor has saved a mesh or an XML file with a byte-order mark."""
    if not raw.startswith((codecs.BOM_UTF8, codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return raw
    return re.sub(r"""^(<\?xml.*?)encoding=(["']).*?\2""", r"\1", decode(raw, Path("It"))).encode()
