"""Find the file that a table names, though the table was written on another machine."""

import re
import unicodedata
from collections import defaultdict
from functools import cache
from os.path import exists  # which, unlike a Path's, never raises
from pathlib import Path


class Finder:
    """Looks from ``folder``. It lists each folder once, so a large study costs no more per row."""

    def __init__(self, folder: Path) -> None:
        self._folder, self._list = folder, cache(_listing)
        self.moved: dict[str, Path] = {}
        """Absolute paths that do not exist here, and the files found by their last parts."""

    def find(self, written: str) -> Path:
        """The path as written, if nothing is found. Letter case may differ, as Windows allows."""
        text = written.strip().strip('"')
        slashed = text.replace("\\", "/")
        for spelling in (text, slashed):
            path = self._folder / (Path.home() / spelling[2:] if spelling[:2] == "~/" else spelling)
            if exists(path):  # noqa: PTH110
                return path
        parts = [part for part in slashed.split("/") if part not in ("", ".")]
        absolute = bool(re.match(r"/|[A-Za-z]:/", slashed))
        for start in range(len(parts) if absolute else 1):
            if found := self._walk(parts[start:]):
                if absolute:
                    self.moved[text] = found
                return found
        return Path(slashed) if absolute else self._folder / slashed

    def _walk(self, parts: list[str]) -> Path | None:
        path = self._folder
        for part in parts:
            written = [path / part] * exists(path / part)  # noqa: PTH110
            matches = written or self._list(path)[_key(part)]
            if len(matches) != 1:
                return None
            path = matches[0]
        return path


def _listing(folder: Path) -> dict[str, list[Path]]:
    listing = defaultdict(list)
    for entry in folder.glob("*"):
        listing[_key(entry.name)].append(entry)
    return listing


def _key(name: str) -> str:
    return unicodedata.normalize("NFC", name).casefold()
