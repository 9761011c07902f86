"""A BIDS tree as a table: a row per session, with its shapes and what the tables say of it."""

import re
from collections import defaultdict
from pathlib import Path
from typing import Any

import pandas as pd

from torchlong.errors import InputError
from torchlong.io.shapes.files import SUFFIXES, is_volume
from torchlong.io.tables.delimited import read_delimited
from torchlong.io.tables.reading import Reading, flag
from torchlong.io.tables.table import Table, text_of
from torchlong.io.text import read_text
from torchlong.messages import gathering, note, some

_SUBJECT, _SESSION = "participant_id", "session_id"
_SEGMENTATION = re.compile(r"(?i)(^|_)(label|seg)-|(dseg|mask|seg|roi|labels?)$")
_OF_VERTICES = (".shape.gii", ".func.gii", ".label.gii", ".dlabel.nii", ".dscalar.nii", ".img")

Row = dict[str, Any]


def is_bids(folder: Path) -> bool:
    return any(entry.is_dir() for entry in folder.glob("sub-*"))


def read_bids(folder: Path, reading: Reading) -> Table:
    """Its own shapes, or else its derivatives'. A derivative has its source's tables."""
    source = (
        folder.resolve().parent.parent if folder.resolve().parent.name == "derivatives" else folder
    )
    shapes = _shapes(folder, [folder]) or _shapes(folder, sorted(folder.glob("derivatives/*")))
    people, sessions = defaultdict[str, Row](dict), defaultdict[tuple[str, str], Row](dict)
    for root in dict.fromkeys([source, folder]):
        for row in _rows(root / "participants.tsv", _SUBJECT, reading):
            if _SESSION in row:
                sessions[_label("sub", row[_SUBJECT]), _label("ses", row[_SESSION])] |= row
            else:
                people[_label("sub", row[_SUBJECT])] |= row
        for file in sorted(root.glob("sub-*/sub-*_sessions.tsv")):
            for row in _rows(file, _SESSION, reading):
                sessions[file.parent.name, _label("ses", row[_SESSION])] |= row
    kinds = sorted({kind for files in shapes.values() for kind in files})
    if len(kinds) > 2 and reading.features is None:
        raise InputError(
            f"{folder} has the shapes {some(kinds, 40)}. Choose with {flag('features')}."
        )
    visits = sorted({*shapes, *sessions})
    if not visits:
        raise InputError(
            f"{folder} is a BIDS tree with no meshes, segmentations or tables of sessions. Give "
            "the derivative that has them, or a table of visits."
        )
    # What the sessions' tables say is never filled in from the participants', as an age would be.
    by_session = {name for row in sessions.values() for name in row}
    rows = [
        {name: x for name, x in people[visit[0]].items() if name not in by_session}
        | sessions[visit]
        | dict(zip((_SUBJECT, _SESSION), visit, strict=True))
        | {"mesh" if len(kinds) == 1 else kind: x for kind, x in shapes.get(visit, {}).items()}
        for visit in visits
    ]
    note(f"{folder} is a BIDS tree, whose shapes are {some(kinds) or 'none'}.")
    places = [" of ".join(filter(None, visit[::-1])) for visit in visits]
    return Table(pd.DataFrame(rows, places, dtype=object), str(folder), "session", folder)


def _shapes(folder: Path, roots: list[Path]) -> dict[tuple[str, str], dict[str, str]]:
    """By subject and session, and then by the rest of their names. Scans are passed over."""
    found = defaultdict[tuple[str, str], dict[str, str]](dict)
    for file in (x for root in roots for x in sorted(root.glob("sub-*/**/sub-*"))):
        name = file.name.lower()
        suffix = max((x for x in SUFFIXES if name.endswith(x)), key=len, default=None)
        if not suffix or name.endswith(_OF_VERTICES):
            continue
        subject, *parts = file.name[: -len(suffix)].split("_")
        session = next((x for x in (*parts, *file.parts[::-1][1:3]) if x.startswith("ses-")), "")
        kind = "_".join(x for x in parts if x != session) or "mesh"
        if is_volume(file) and not _SEGMENTATION.search(kind):
            continue
        if other := found[subject, session].get(kind):
            raise InputError(
                f"{folder} has both {other} and {file.relative_to(folder)}. Give the folder of one "
                "derivative, or a table of visits."
            )
        found[subject, session][kind] = str(file.relative_to(folder))
    return found


def _rows(path: Path, key: str, reading: Reading) -> list[Row]:
    if not path.exists():
        return []
    with gathering(quiet=True, alone=True):
        cells = read_delimited(read_text(path, reading.encoding), path, Reading(subject=key)).cells
    keys = {name: name.casefold() for name in cells if name.casefold() in (_SUBJECT, _SESSION)}
    cells = cells.rename(columns=keys)
    if key not in cells or not cells.columns.is_unique:
        raise InputError(f"{path} needs a column {key}, and no two columns of one name.")
    if len(twice := cells[cells.duplicated([*keys.values()]) & ~cells.duplicated()]):
        raise InputError(f"{path} has rows that differ for {some(twice[key])}. Keep one of each.")
    return cells.to_dict("records")


def _label(entity: str, cell: Any) -> str:
    return f"{entity}-{text_of(cell).removeprefix(entity + '-')}"
