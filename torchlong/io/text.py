"""Bytes as text, whatever program saved them."""

import codecs
import re
from pathlib import Path

from torchlong.errors import InputError
from torchlong.io.limits import read_bytes
from torchlong.messages import warn

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
]
_WESTERN = ("cp1252", "mac_roman", "cp850")
_OTHERS = ["cp1250", "cp1251", "cp1253", "cp1255", "cp1256", "cp932", "cp949", "gb18030", "big5"]
_SIGNS = set("°µ²³±×–—‘’“”«»…€£§½\N{NO-BREAK SPACE}")
_FOREIGN_WORD = re.compile(rb"[^\x00-\x20,;|\"]*[\x80-\xff][^\x00-\x20,;|\"]*")


def marked_encoding(raw: bytes) -> str | None:
    """What a byte-order mark says, or the zeros that UTF-16 puts beside plain letters."""
    for mark, name in _MARKS:
        if raw.startswith(mark):
            return name
    even, odd = raw[0:200:2], raw[1:200:2]
    for name, letters, zeros in (("utf-16-le", even, odd), ("utf-16-be", odd, even)):
        if len(zeros) > 3 and zeros.count(0) > 0.6 * len(zeros) and 0 not in letters:
            return name
    return None


def read_text(path: Path, encoding: str | None = None) -> str:
    return decode(read_bytes(path), path, encoding)


def decode(raw: bytes, path: Path, encoding: str | None = None) -> str:
    """A file does not name its legacy code page, so the one taken is said aloud."""
    known = marked_encoding(raw) or encoding
    if not known and b"\0" in raw.rstrip(b"\0"):
        raise InputError(f"{path} is not a file of text.")
    try:
        text = raw.decode(known or "utf-8")
    except LookupError as error:
        raise InputError(f"Unknown encoding {encoding!r}. Give one such as cp1252.") from error
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        if known:
            raise InputError(
                f"{path}, line {line}: not {known} text. Save it again as UTF-8."
            ) from error
        text = _decode_legacy(raw, path, line)
    return text.replace("\N{ZERO WIDTH NO-BREAK SPACE}", "").rstrip("\x1a\0")


def _decode_legacy(raw: bytes, path: Path, line: int) -> str:
    remedy = "name its encoding with --encoding (in Python, encoding=), or save it as UTF-8."
    lines = [row[:1000] for row in raw.splitlines() if not row.isascii()][:500]
    words = [word for row in lines for word in _FOREIGN_WORD.findall(row)]
    if any(_reads_as(row, "utf-8") and re.search(rb"[\xc3\xc5][\x80-\xbf]", row) for row in lines):
        # One name in two encodings would become two subjects.
        raise InputError(f"{path}, line {line}: not UTF-8, though other lines are. Retype it.")
    page = next((p for p in _WESTERN if all(_is_western(word, p) for word in words)), None)
    if page is None:
        from charset_normalizer import from_bytes

        best = from_bytes(b"\n".join(lines), cp_isolation=_OTHERS).best()
        page = best.encoding if best else None
    if page is None or not _reads_as(raw, page):
        raise InputError(f"{path}, line {line}: not UTF-8 text. Please {remedy}")
    example = words[0].decode(page, errors="replace") if words else ""
    warn(
        f"{path} is not UTF-8, and was read as {page}, which gives {example!r} on line {line}. "
        f"If that is wrong, {remedy}"
    )
    return raw.decode(page)


def _reads_as(raw: bytes, encoding: str) -> bool:
    try:
        raw.decode(encoding)
    except UnicodeDecodeError:
        return False
    return True


def _is_western(raw: bytes, page: str) -> bool:
    """Accents sit among plain letters; another script, misread, gives runs of them, or signs."""
    word = raw.decode(page, errors="replace")
    for before, letter, after in zip(" " + word, word, word[1:] + " ", strict=False):
        if letter.isascii():
            continue
        inside = before.isalpha() and after.isalpha()
        accented = letter.isalpha() and "À" <= letter <= "ž" and letter not in "ŸŽž"
        if accented and not (letter.isupper() and before.islower()):
            continue
        if letter not in _SIGNS or (inside and letter not in "–—’µ\N{NO-BREAK SPACE}"):
            return False
    return not re.search(r"[^\x00-\x7f]{3}", word)
