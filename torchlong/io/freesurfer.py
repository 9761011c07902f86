"""FreeSurfer's longitudinal stream as a table: a row of its qdec table, with that visit's aseg."""

import os
import re
from dataclasses import replace
from pathlib import Path

import pandas as pd

from torchlong.errors import InputError
from torchlong.io.tables import roles
from torchlong.io.tables.reading import Reading
from torchlong.io.tables.table import Table
from torchlong.io.tables.times import changes
from torchlong.messages import note, some

_VISIT, _SUBJECT = "fsid", "fsidbase"
_FOLDER = re.compile(r"(?m)^SUBJECTS_DIR[ \t]+(.*\S)")


def is_subjects_dir(folder: Path) -> bool:
    return any(folder.glob("*.long.*/mri"))


def qdec_in(folder: Path) -> Path:
    """Its one table of visits. FreeSurfer writes others beside it, with a row per subject."""
    files = sorted({*folder.glob("qdec/*.dat"), *folder.glob("*qdec*")})
    found = [x for x in files if x.is_file() and b"fsid-base" in x.read_bytes()[:100_000]]
    usual = [x for x in found if x.name == "long.qdec.table.dat"]
    if len(chosen := usual or found) != 1:
        raise InputError(
            f"{folder} is FreeSurfer's SUBJECTS_DIR, and needs one qdec table with the columns "
            "fsid, fsid-base and a time, as qdec/long.qdec.table.dat. "
            + (f"It has {some(x.name for x in found)}: give" if found else "Or give")
            + " the path of the table."
        )
    return chosen[0]


def is_qdec(text: str) -> bool:
    return bool(re.search(r"(?m)^[^\S\n]*fsid[^\S\n]+fsid-base\s", text[:100_000]))


def plain_qdec(text: str) -> tuple[str, str | None]:
    """With one separator between its cells, and its comments blank; and any folder that it names.

    A spreadsheet saves it with tabs alone, and its cells may then be empty or hold spaces.
    """
    lines = [x * (not x.lstrip().startswith("#")) for x in _FOLDER.sub("", text).splitlines()]
    header, *rows = [x for x in lines if x.strip()]
    tabs = header.count("\t")
    if not header.startswith("fsid\tfsid-base\t") or any(
        x.count("\t") != tabs for x in (header, *rows)
    ):
        lines = [" ".join(x.split()) for x in lines]
    named = _FOLDER.search(text)
    return "\n".join(lines), named and named[1]


def with_asegs(table: Table, reading: Reading, folder: Path | str | None = None) -> Table:
    """A qdec table gets their paths as its ``mesh``, unless the features are other columns.

    They are looked for in the ``folder``, around the table, and then in SUBJECTS_DIR.
    """
    if len(columns := roles.usual(table, (_VISIT, _SUBJECT))) != 2:
        return table
    table = _with_time(table, table.texts(columns[1]).tolist())
    has_shapes = any(roles.holds_shapes(table, name) for name in table.cells if name)
    if has_shapes or (reading.features and not reading.label):
        return table
    visits = [f"{a}.long.{b}" for a, b in zip(*map(table.texts, columns), strict=True)]
    here = table.folder.absolute()
    places = [here / folder] if folder else []
    places += [here, here.parent, *map(Path, filter(None, [os.environ.get("SUBJECTS_DIR")]))]
    root = next((x for x in places if any(os.path.isdir(x / k) for k in visits)), None)  # noqa: PTH112
    if root is None and reading.label:
        raise InputError(
            f"{table.where} is a qdec table, but no folder such as {visits[0]} lies beside it, "
            "above it or in SUBJECTS_DIR. Set that variable, or run the longitudinal stream."
        )
    if root is None:
        return table
    note("The shapes are from aseg.mgz of FreeSurfer's longitudinal stream.")
    return table.with_column("mesh", [str(root.absolute() / x / "mri/aseg.mgz") for x in visits])


def _with_time(table: Table, subjects: list[str]) -> Table:
    """The age at each visit, if the table gives it exactly; or else that at entry plus the rest."""
    ages, spans = (roles.usual(table, x) for x in (["age"], ["years", "months", "weeks", "days"]))
    if not (ages and spans):
        return table
    age, since = ages[0], spans[0]
    if changes(table, age, subjects):
        own, elapsed = (pd.to_numeric(table.cells[x], errors="coerce") for x in (age, since))
        if (own.dropna() % 1).any():
            return replace(table, time=age)
        entries = pd.Series(table.texts(age))[elapsed.to_numpy() == 0]
        entries = entries.groupby(pd.Series(subjects)).first()
        if not set(subjects) <= set(entries.index):
            return replace(table, time=age)
        note(f"{age!r} is in whole years, so only that at each subject's first visit is used.")
        table = table.with_column(age, entries[subjects])
    return replace(table, time=f"{age}+{since}")
