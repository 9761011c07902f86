"""Turn a table of visits into a cohort."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from torchlong.data.cohort import Cohort, Columns
from torchlong.data.outliers import warn_of_codes
from torchlong.data.shape import ABSENT
from torchlong.errors import InputError
from torchlong.io.shapes.columns import read_objects
from torchlong.io.sources import Data, open_table
from torchlong.io.tables import dates, roles
from torchlong.io.tables.numbers import Numbers
from torchlong.io.tables.reading import Labels, Reading
from torchlong.io.tables.table import Table
from torchlong.io.tables.visits import Faults, Schedule, read_schedule
from torchlong.messages import counted, note, pooling, refuse, some, warn
from torchlong.models.covariates import column_named
from torchlong.workers import ALONE, Workers


def read_cohort(
    data: Data,
    *,
    subject: str | None = None,
    time: str | None = None,
    features: str | Sequence[str] | None = None,
    missing: str | float | Sequence[str | float] | None = None,
    origin: Any = None,
    date_order: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    label: Labels | None = None,
) -> Cohort:
    """Read a table with one row per visit: a subject, a time, and some shapes or numbers.

    Parameters
    ----------
    data
        A CSV, TSV or Excel file, or Deformetrica's ``data_set.xml``, whose paths are relative to
        it; or a DataFrame, whose shapes are anything that :func:`read_shape` takes.
    subject, time
        The columns, if their names are not among the usual ones.
    features
        The columns to fit, in order. By default those of shapes; or else the landmarks; or else
        the scores. Name meshes and scores together to fit both on one clock.
    missing
        Words or numbers that mean missing, besides the usual ones.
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
        Of a workbook.
    label
        The structure to take from label volumes: ``17``; ``[1, 2]`` for two values together; or
        ``{"left": 17, "right": 53}`` for several objects.

    Raises
    ------
    InputError
        Listing the cells that cannot be read.
    """
    of_text = date_order, decimal, encoding, sheet
    return as_cohort(data, Reading(subject, time, features, missing, origin, *of_text, label))


def as_cohort(data: Cohort | Data, reading: Reading, workers: Workers = ALONE) -> Cohort:
    if isinstance(data, Cohort):
        if given := [k for k, x in vars(reading).items() if x is not None and k != "covariates"]:
            raise InputError(f"This cohort is read already. Give {given} to read_cohort.")
        return data
    cohort, problems = read_sound_rows(open_table(data, reading), reading, workers)
    refuse(problems)
    assert cohort is not None
    return cohort


def with_dates_as_times(cohort: Cohort, name: str, order: str | None) -> Cohort:
    """If the visits' times were dates, and that other column holds dates too."""
    if not cohort.origins or cohort.others is None:
        return cohort
    cells = column_named(cohort, name, "event's")
    if not roles.holds_dates(cells):
        return cohort
    proofs = dates.proven_orders(cells.dropna())
    order = order or (next(iter(proofs)) if len(proofs) == 1 else None)
    try:
        days = cells.map(lambda cell: dates.day_number(cell, order), na_action="ignore")
    except InputError as error:
        raise InputError(f"In {cells.name!r}: {error}") from error
    times = (
        days.astype(float) - [cohort.origins[x] for x in cohort.subjects]
    ) / dates.DAYS_PER_YEAR
    return replace(cohort, others=cohort.others.assign(**{str(cells.name): times}))


def read_sound_rows(
    table: Table, reading: Reading, workers: Workers = ALONE
) -> tuple[Cohort | None, list[str]]:
    """The cohort of the rows that can be read, if there is one, and what is wrong with the rest."""
    with pooling(workers) as messages:
        numbers = Numbers(table, reading)
        schedule = read_schedule(table, numbers, reading)
        faults, cohort, fatal = list(schedule.faults), None, []
        try:
            cohort = _without_repeats(_assemble(table, numbers, schedule, reading, faults, workers))
            warn_of_codes(cohort)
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

    rows = _usable_rows(schedule, seen, [*objects], faults)
    return Cohort(
        tuple(visits["subject"].to_numpy()[rows]),
        visits["time"].to_numpy()[rows],
        Columns(*schedule.names, features),
        {name: tuple(shapes[row] or ABSENT for row in rows) for name, shapes in objects.items()},
        None if values is None else values[rows],
        _others(table, numbers, {*schedule.columns, *columns}, visits["subject"], rows),
        origins=schedule.origins,
        censored=censored[rows] if censored is not None and censored[rows].any() else None,
    )


def _usable_rows(
    schedule: Schedule, seen: np.ndarray, objects: Sequence[str], faults: Faults
) -> list[int]:
    """A row with nothing observed is a missed visit. ``seen`` has the objects' columns first."""
    subjects, times = (schedule.visits[name].to_numpy() for name in ("subject", "time"))
    faulty, observed = {row for row, *_ in faults}, seen.any(1)
    lacks = {schedule.columns[0]: subjects == "", schedule.columns[1]: np.isnan(times)}
    blamed = {subjects[row] for row, column, _ in faults if column in schedule.columns[2:]}
    for column, lacking in lacks.items():
        faults += [
            (row, column, "the cell is empty. Fill it in, or remove the row.")
            for row in np.flatnonzero(lacking & observed).tolist()
            if row not in faulty and subjects[row] not in blamed
        ]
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
        if len(rows := np.flatnonzero(scanned & ~has)):
            which = some(f"{subjects[row]} at {schedule.names[1]} {times[row]:g}" for row in rows)
            count = counted(len(rows), "visit")
            warn(f"{name!r} is missing at {count}, whose other objects are used: {which}.")
    return np.flatnonzero(usable).tolist()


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
    keys = list(zip(cohort.subjects, cohort.times.tolist(), strict=True))
    counts, firsts = Counter(keys), dict[object, int]()
    for visit, key in enumerate(keys):
        firsts.setdefault((key, counts[key] > 1 and cohort.content(visit)), visit)
    kept = list(firsts.values())
    if copies := sorted(set(range(len(cohort))) - set(kept)):
        warn(
            f"Left out {counted(len(copies), 'row')} that only repeated another: "
            f"{some(map(cohort.describe, copies))}."
        )
    counts = Counter(keys[visit] for visit in kept)
    if twice := {keys[visit]: visit for visit in kept if counts[keys[visit]] > 1}:
        warn(
            "Repeated visits with different values are all kept, as separate measurements: "
            f"{some(map(cohort.describe, twice.values()))}."
        )
    return cohort.select(kept) if copies else cohort
