"""Which column of a table plays which part."""

import os
import warnings
from typing import Any

import pandas as pd

from torchlong.data.cohort import Columns
from torchlong.data.landmarks import landmark_columns
from torchlong.errors import DataWarning, InputError
from torchlong.io.meshes import SUFFIXES
from torchlong.io.tables import is_blank, score

_USUAL_NAMES = {
    "subject": ("subject", "subject_id", "participant_id", "participant", "patient", "id"),
    "time": ("age", "time", "years", "year", "months", "month", "days", "day"),
}
_NO_SCORES = {*_USUAL_NAMES["time"], "visit", ""}


def choose_columns(
    table: pd.DataFrame,
    where: str,
    subject: str | None,
    time: str | None,
    features: str | list[str] | None,
) -> Columns:
    subject, time = _column(table, "subject", subject, where), _column(table, "time", time, where)
    if features:
        names = features.split(",") if isinstance(features, str) else features
    else:
        names = _features(table, subject, time, where)
    chosen = tuple(_column(table, "features", str(name).strip(), where) for name in names)
    if len({subject, time, *chosen}) < 2 + len(chosen):
        raise InputError(f"{where}: a column is used twice among {[subject, time, *chosen]}.")
    if len(chosen) > 1 and (meshes := [name for name in chosen if holds_meshes(table, name)]):
        raise InputError(
            f"{where} has several columns to fit, with meshes in {', '.join(map(repr, meshes))}. "
            "The shape model fits one; choose it with --features (in Python, features=)."
        )
    return Columns(subject, time, chosen)


def holds_meshes(table: pd.DataFrame, name: str) -> bool:
    def is_mesh(cell: Any) -> bool:
        if isinstance(cell, str | os.PathLike):
            return str(cell).strip().lower().endswith(SUFFIXES)
        return hasattr(cell, "points")

    return _plain(name) == "mesh" or any(map(is_mesh, table[name]))


def _features(table: pd.DataFrame, subject: str, time: str, where: str) -> list[str]:
    others = [name for name in table.columns if name not in (subject, time)]
    if meshes := [name for name in others if holds_meshes(table, name)]:
        return meshes
    if landmarks := landmark_columns(others):
        return [name for name in others if any(name in landmark for landmark in landmarks)]

    def changes(name: str) -> bool:
        values = pd.Series(_numbers(table[name]), dtype=float)
        return bool(values.groupby(table[subject].astype(str).to_numpy()).nunique().max() > 1)

    scores = [name for name in others if _plain(name) not in _NO_SCORES and changes(name)]
    if not scores:
        raise InputError(
            f"{where} has nothing to fit: no column of mesh files, and no column of numbers that "
            "change within a subject. Name the columns with --features (in Python, features=)."
        )
    if skipped := [name for name in others if name not in scores]:
        warnings.warn(
            f"The features are {', '.join(scores)}. Left out, as text, times or the same "
            f"throughout a subject: {', '.join(map(repr, skipped))}. "
            "Choose with --features (in Python, features=).",
            DataWarning,
            stacklevel=4,
        )
    return scores


def _numbers(cells: pd.Series) -> list[float]:
    """NaN throughout if the column is mostly text; a few slips are reported when it is read."""
    values, text = [], 0
    for cell in cells:
        try:
            values.append(score(cell))
        except InputError:
            values.append(float("nan"))
            text += not any(map(str.isdigit, str(cell))) or any(map(str.isalpha, str(cell)))
    mostly_text = 2 * text > sum(not is_blank(cell) for cell in cells)
    return [float("nan")] * len(values) if mostly_text else values


def _column(table: pd.DataFrame, role: str, given: str | None, where: str) -> str:
    """The column asked for, or else the first usual name that the table has, in any letter case."""
    names = list(table.columns)
    if given and names.count(given) == 1:
        return given
    candidates = []
    for wanted in [given] if given else _USUAL_NAMES.get(role, ()):
        found = [name for name in names if _plain(name) == _plain(wanted)]
        if len(found) > 1:
            raise InputError(
                f"{where} has {len(found)} columns named {wanted!r}. Rename all but one."
            )
        candidates += found
    if role == "time" and len(candidates) > 1:  # an age may be a band, such as 60-69
        candidates.sort(key=lambda name: 2 * pd.Series(_numbers(table[name])).count() < len(table))
    if candidates:
        return str(candidates[0])
    lack = f"no column {given!r}" if given is not None else f"no column that is plainly the {role}"
    raise InputError(
        f"{where} has {lack}. Its columns are {', '.join(map(repr, names))}. "
        f"Name one with --{role} (in Python, {role}=)."
    )


def _plain(name: str) -> str:
    return "".join(letter for letter in name.casefold() if letter.isalnum())
