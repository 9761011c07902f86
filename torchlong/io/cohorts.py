"""Turn a table of visits into a cohort."""

import os
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from torchlong.data.cohort import Cohort, Columns
from torchlong.data.covariates import column_named
from torchlong.data.frames import in_one_frame, mirrored
from torchlong.data.landmarks import with_landmarks
from torchlong.data.shape import ABSENT
from torchlong.data.slips import doubt_codes
from torchlong.data.voxel_sizes import doubt_voxel_sizes
from torchlong.errors import InputError
from torchlong.io.shapes.columns import read_objects, segment_names
from torchlong.io.shapes.labels import label_names
from torchlong.io.sources import Data, open_table
from torchlong.io.tables import dates, names, roles
from torchlong.io.tables.layouts import arranged
from torchlong.io.tables.levels import named_levels
from torchlong.io.tables.numbers import Numbers
from torchlong.io.tables.reading import Labels, Levels, Reading, flag, listed
from torchlong.io.tables.table import Table, text_of
from torchlong.io.tables.times import mention_other_times
from torchlong.io.tables.units import may_state_units, unit_of
from torchlong.io.tables.visits import Faults, Schedule, read_schedule
from torchlong.messages import counted, gathering, note, pooling, refuse, some, warn
from torchlong.threads import serial_blas
from torchlong.workers import ALONE, Workers

_OF_ANY_COHORT = ("covariates", "mirror", "drop_incomplete")


def read_cohort(
    data: Data,
    *,
    subject: str | Sequence[str] | None = None,
    time: str | None = None,
    features: str | Sequence[str] | None = None,
    missing: str | float | Sequence[str | float] | None = None,
    origin: Any = None,
    date_order: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    label: Labels | None = None,
    mirror: str | Sequence[str] | None = None,
    drop_incomplete: bool = False,
    levels: Levels | None = None,
) -> Cohort:
    """Read a table with one row per visit: a subject, a time, and some shapes or numbers.

    Parameters
    ----------
    data
        A file of text, Excel, Stata, SPSS, SAS, R or Parquet, which may be compressed, or
        Deformetrica's ``data_set.xml``, whose paths are relative to it; a BIDS tree; FreeSurfer's
        longitudinal SUBJECTS_DIR, or its qdec table; or a
        DataFrame, whose shapes are anything that :func:`read_shape` takes. A table with a row per
        subject, or per parameter, is rearranged.
    subject, time
        The columns, if their names are not among the usual ones. A subject may be two, as
        ``["site", "id"]``, and a time the sum of two, as ``"AGE+Years_bl"``.
    features
        The columns to fit, in order. By default those of shapes; or else the landmarks; or else
        the scores. Name meshes and scores together to fit both on one clock.
    missing
        Words, numbers or value labels that mean missing, besides the usual ones.
    origin
        What dates count from: a column of birth or baseline dates, one date for all, or
        ``"first"`` for each subject's first visit.
    date_order
        ``"dmy"`` or ``"mdy"``, if no date shows which.
    decimal
        ``"point"`` or ``"comma"``, if no number shows which.
    encoding
        Of a file that is not Unicode, such as ``"cp1252"``.
    sheet
        Of a workbook; or the data frame of an R workspace.
    label
        The structure to take from label volumes: ``17``; ``[1, 2]`` for two values together; or
        ``{"left": 17, "right": 53}`` for several objects. FreeSurfer's structures and 3D
        Slicer's segments go by their names too, as ``"Left-Hippocampus"``.
    mirror
        Whose shapes to reflect in the plane x = 0: ``"side=left"`` for the rows that have that
        value, or some subjects' names. Results for them are of the reflections.
    drop_incomplete
        Leave out, and name, the visits that have no time or no subject. A fit also leaves out
        those who lack a covariate.
    levels
        The order of a feature's words, lowest first: ``{"stage": ["mild", "moderate", "severe"]}``.
        A DataFrame's ordered categories need none. For a covariate, its levels, among which ``NA``
        or ``None`` is then not missing.

    Raises
    ------
    InputError
        Listing the cells that cannot be read.
    """
    options = subject, time, features, missing, origin, date_order, decimal, encoding, sheet, label
    cohort = as_cohort(data, Reading(*options, mirror, drop_incomplete or None, levels))
    with gathering() as messages:
        doubt_codes(cohort, {})
    # A fit looks for itself, since the cohort may be mended first.
    return replace(cohort, warnings=(*cohort.warnings, *map(str, messages.warnings)))


def as_cohort(data: Cohort | Data, reading: Reading, workers: Workers = ALONE) -> Cohort:
    if isinstance(data, Cohort):
        given = [k for k, x in vars(reading).items() if x is not None and k not in _OF_ANY_COHORT]
        if given:
            raise InputError(f"This cohort is read already. Give {given} to read_cohort.")
        return _reflected(data, reading.mirror)
    with gathering() as messages:
        cohort, problems = read_sound_rows(open_table(data, reading), reading, workers)
    refuse(problems)
    assert cohort is not None
    features = {*map(names.plain, [*cohort.numbers, *pd.DataFrame(cohort.others)])}
    if unused := [x for x in named_levels(reading.levels) if names.plain(x) not in features]:
        raise InputError(
            f"{flag('levels')} names {some(map(repr, unused))}, but the table has no such column. "
            "Its features are "
            f"{some(map(repr, cohort.columns.features), 30)}."
        )
    # A note would otherwise tell a run's readers where the user keeps their files.
    path = Path(data) if isinstance(data, str | os.PathLike) else None
    notes = (
        path.name + text.removeprefix(str(path)) if path and text.startswith(f"{path} ") else text
        for text in messages.notes
    )
    return replace(cohort, warnings=tuple(messages.warnings), notes=tuple(notes))


def with_dates_as_times(cohort: Cohort, name: str, order: str | None) -> Cohort:
    """If the visits' times were dates, and that other column holds dates too."""
    if not cohort.origins or cohort.others is None:
        return cohort
    cells = column_named(cohort, name, "event's")
    origins = np.array([cohort.origins[x] for x in cohort.subjects])
    if roles.holds_dates(cells):
        days = dates.day_numbers(cells, order)
    elif cells.dtype.kind == "f" and "date" in names.words(str(cells.name)):
        days = cells + dates.day_zero(cells) * (origins.max() >= dates.LAST_COUNT)
    else:
        return cohort
    times = dates.years_between(origins, days, str(cells.name))
    return replace(cohort, others=cohort.others.assign(**{str(cells.name): times}))


@serial_blas()
def read_sound_rows(
    table: Table, reading: Reading, workers: Workers = ALONE
) -> tuple[Cohort | None, list[str]]:
    """The cohort of the rows that can be read, if there is one, and what is wrong with the rest."""
    with pooling(workers) as messages:
        chosen, (table, reading) = reading.time, arranged(table, reading)
        numbers = Numbers(table, reading)
        schedule = read_schedule(table, numbers, reading)
        faults, cohort, fatal = list(schedule.faults), None, []
        try:
            cohort = _without_repeats(_assemble(table, numbers, schedule, reading, faults, workers))
            if len(cohort):
                doubt_voxel_sizes(cohort, workers)
                cohort = _reflected(in_one_frame(cohort, workers), reading.mirror)
            if not chosen:
                time = schedule.columns[1]
                taken = {*schedule.columns, *cohort.columns.features, *time.split("+")}
                mention_other_times(table, numbers, schedule.visits, time, taken)
        except InputError as error:
            fatal = error.problems
    problems = [f"{table.place(row, column)}: {fault}" for row, column, fault in sorted(faults)]
    if cohort is not None and not len(cohort):
        cohort, fatal = None, [] if problems else [f"{table.where} has no visit with any value."]
    return cohort and replace(cohort, warnings=tuple(messages.warnings)), problems + fatal


def _assemble(
    table: Table,
    numbers: Numbers,
    schedule: Schedule,
    reading: Reading,
    faults: Faults,
    workers: Workers,
) -> Cohort:
    visits = schedule.visits
    columns = roles.feature_columns(
        table, numbers, visits, schedule.columns, reading.features, reading.covariates
    )
    meshes = [name for name in columns if roles.holds_shapes(table, name)]
    scores = [name for name in columns if name not in meshes]
    objects, values, censored = {}, None, None
    if meshes:
        own = workers.deal(visits["subject"])
        objects = read_objects(table, numbers, meshes, reading.label, faults, workers, own)
    parsed = [numbers.score(name) for name in scores]
    for name, ((_, wrong, remark), _) in zip(scores, parsed, strict=True):
        faults += [(row, name, fault) for row, fault in wrong.items()]
        if remark:
            warn(remark)
    if scores:
        values = np.stack([column.values for column, _ in parsed], 1)
        censored = np.stack([sides for _, sides in parsed], 1)
    cells = [[shape is not None for shape in shapes] for shapes in objects.values()]
    seen = np.array(cells + [np.isfinite(column.values) for column, _ in parsed]).T
    features = (*objects, *scores)
    if clash := set(features) & set(schedule.names) | set(objects) & set(scores):
        raise InputError(f"{table.where}: {clash.pop()!r} would name two columns. Rename one.")

    rows = _usable_rows(table, schedule, seen, [*objects], faults, bool(reading.drop_incomplete))
    return Cohort(
        tuple(visits["subject"].to_numpy()[rows]),
        visits["time"].to_numpy()[rows],
        Columns(*schedule.names, features),
        {name: tuple(shapes[row] or ABSENT for row in rows) for name, shapes in objects.items()},
        None if values is None else values[rows],
        _others(table, numbers, {*schedule.columns, *columns}, visits["subject"], rows),
        origins=schedule.origins,
        levels={name: levels for name in scores if (levels := numbers.levels(name))},
        stated=_stated(table, numbers, columns, [schedule.columns[1], *reading.covariates])
        | segment_names(objects, workers),
        censored=censored[rows] if censored is not None and censored[rows].any() else None,
        label=tuple(label_names(reading.label)),
        missed=_missed(table, visits, seen),
    )


def _missed(table: Table, visits: pd.DataFrame, seen: np.ndarray) -> dict[str, tuple[float, ...]]:
    """None in a wide table, which has a cell for every visit, even after a subject's death."""
    is_wide = table.source is not None and not table.cells.index.is_unique
    empty = visits[~seen.any(1) & (not is_wide)].dropna(subset="time")
    return {str(name): tuple(times) for name, times in empty.groupby("subject")["time"]}


def _stated(table: Table, numbers: Numbers, features: list[str], more: list[str]) -> dict[str, str]:
    """The units of the features, and of the other columns that are used."""
    used = {names.plain(entry.partition("=")[0]) for entry in (*features, *more)}
    units = {
        name: unit_of(table, name, ~numbers.gaps(name), name if name in features else None)
        for name in (table.cells if may_state_units(table) else ())
        if name and names.plain(name) in used and table.cells[name].ndim == 1
    }
    return {name: unit for name, unit in (*units.items(), *table.units.items()) if unit}


def _usable_rows(
    table: Table,
    schedule: Schedule,
    seen: np.ndarray,
    objects: Sequence[str],
    faults: Faults,
    drop: bool,
) -> list[int]:
    """A row with nothing observed is a missed visit. ``seen`` has the objects' columns first."""
    subjects, times = (schedule.visits[name].to_numpy() for name in ("subject", "time"))
    faulty, observed = {row for row, *_ in faults}, seen.any(1)
    lacks = {schedule.columns[0]: subjects == "", schedule.columns[1]: np.isnan(times)}
    blamed = {subjects[row] for row, column, _ in faults if column in schedule.columns[2:]}
    for column, lacking in lacks.items():
        rows = np.flatnonzero(lacking & observed).tolist()
        rows = [row for row in rows if row not in faulty and subjects[row] not in blamed]
        if not drop:
            remedy = f"Fill it in, or leave out such rows with {flag('drop_incomplete', True)}."
            faults += [(row, column, f"the cell is empty. {remedy}") for row in rows]
        elif rows:
            which = some(
                f"{subjects[x]} ({table.noun} {table.cells.index[x]})".strip() for x in rows
            )
            warn(f"Left out {counted(len(rows), 'visit')} with no {column!r}: {which}.")
    sound = np.ones(len(seen), bool)
    sound[list(faulty)] = False
    present = set(subjects[observed | ~sound])
    if absent := [name for name in dict.fromkeys(subjects) if name and name not in present]:
        warn(f"Left out {counted(len(absent), 'subject')} with no value at all: {some(absent)}.")
    if missed := [row for row in np.flatnonzero(sound & ~observed) if subjects[row] in present]:
        which = some(f"{subjects[row]} at {schedule.names[1]} {times[row]:g}" for row in missed)
        # A gap among scores is routine, but one among file names is more often a slip.
        (warn if objects else note)(f"Left out {counted(len(missed), 'empty visit')}: {which}.")
    usable = sound & observed & ~np.any(list(lacks.values()), 0)
    scanned = usable & seen[:, : len(objects)].any(1)
    for name, has in zip(objects, seen.T, strict=False):
        if rows := np.flatnonzero(scanned & ~has).tolist():
            which = some(f"{subjects[row]} at {schedule.names[1]} {times[row]:g}" for row in rows)
            count = counted(len(rows), "visit")
            warn(f"{name!r} is missing at {count}, whose other objects are used: {which}.")
    return np.flatnonzero(usable).tolist()


def _reflected(cohort: Cohort, mirror: str | Sequence[str] | None) -> Cohort:
    if not (words := listed(mirror)):
        return cohort
    cohort, chosen = with_landmarks(cohort), np.zeros(len(cohort), bool)
    for word in words:
        name, equals, value = map(str.strip, word.partition("="))
        if equals and word not in cohort.subjects:
            cells = column_named(cohort, name, "side")
            found = np.array([text_of(x).casefold() == value.casefold() for x in cells])
        else:
            found = np.array(cohort.subjects, object) == word
        if not found.any():
            warn(f"No visit answers to {word!r} in {flag('mirror')}.")
        chosen |= found
    note(f"The shapes of {counted(chosen.sum(), 'visit')} were reflected in the plane x = 0.")
    return mirrored(cohort, chosen)


def _others(
    table: Table, numbers: Numbers, taken: set[str], subjects: pd.Series, rows: list[int]
) -> pd.DataFrame:
    """What a subject has on one row alone holds for them all, since that row may be left out."""
    columns = {}
    for name, count in Counter(table.cells.columns).items():
        if not name or name in taken or count > 1:
            continue
        column = numbers.or_text(name)
        groups = column.groupby(subjects.to_numpy())
        if column.isna().any() and groups.count().max() == 1:
            column = groups.transform("first")
        columns[name] = column
    return pd.DataFrame(columns, range(len(subjects))).iloc[rows].reset_index(drop=True)


def _without_repeats(cohort: Cohort) -> Cohort:
    """A row that says the same again is dropped. One that differs is a second measurement."""
    visits = pd.DataFrame({"subject": cohort.subjects, "time": cohort.times})
    contents = [x and cohort.content(k) for k, x in enumerate(visits.duplicated(keep=False))]
    kept = visits[~visits.assign(content=pd.Series(contents, dtype=object)).duplicated()]
    if copies := sorted(set(range(len(cohort))) - set(kept.index)):
        warn(
            f"Left out {counted(len(copies), 'row')} that only repeated another: "
            f"{some(map(cohort.describe, copies))}."
        )
    if twice := kept[kept.duplicated()].drop_duplicates().index.tolist():
        warn(
            "Repeated visits with different values are all kept, as separate measurements: "
            f"{some(map(cohort.describe, twice))}."
        )
    return cohort.select(kept.index) if copies else cohort
