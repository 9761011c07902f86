"""Find the file that a table names, though the table was written on another machine."""

import re
import unicodedata
from pathlib import Path


class Finder:
    """Looks from ``folder``. It lists each folder once, so a large study costs no more per row."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._listings: dict[Path, dict[str, list[Path]]] = {}
        self.moved: dict[str, Path] = {}
        """Absolute paths that do not exist here, and the files found by their last parts."""

    def find(self, written: str) -> Path:
        """The path as written, if nothing is found. Letter case may differ, as Windows allows."""
        text = written.strip().strip('"')
        slashed = text.replace("\\", "/")
        for spelling in (text, slashed):
            path = self._folder / (Path.home() / spelling[2:] if spelling[:2] == "~/" else spelling)
            if _exists(path):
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
            matches = (
                [path / part] if _exists(path / part) else self._list(path).get(_key(part), [])
            )
            if len(matches) != 1:
                return None
            path = matches[0]
        return path

    def _list(self, folder: Path) -> dict[str, list[Path]]:
        if folder not in self._listings:
            listing = self._listings[folder] = {}
            for entry in folder.glob("*") if folder.is_dir() else ():
                listing.setdefault(_key(entry.name), []).append(entry)
        return self._listings[folder]


def _exists(path: Path) -> bool:
    try:
        return path.exists()
    except OSError:  # too long a name, or a folder that may not be entered
        return False


def _key(name: str) -> str:
    return unicodedata.normalize("NFC", name).casefold()
