"""Tables that are laid out otherwise, as one row per visit with a subject and a time."""

from dataclasses import replace

from torchlong.io.tables import roles
from torchlong.io.tables.long import spread
from torchlong.io.tables.reading import Reading, listed
from torchlong.io.tables.records import observed
from torchlong.io.tables.table import Table
from torchlong.io.tables.times import with_time
from torchlong.io.tables.visits import read_subjects
from torchlong.io.tables.wide import stacked
from torchlong.messages import gathering


def arranged(table: Table, reading: Reading) -> tuple[Table, Reading]:
    """And how to read it now. A table in the usual layout comes back as it is."""
    table, reading = with_visits(table, reading)
    subjects = _subjects(table, reading)
    rest, reading = observed(table, reading, subjects)
    return spread(rest, reading, subjects if rest is table else _subjects(rest, reading))


def with_visits(table: Table, reading: Reading) -> tuple[Table, Reading]:
    """With one column for the subject, and one for the time."""
    table, reading = with_subject(table, reading)
    table = stacked(table, reading, _subjects(table, reading))
    return with_time(table, reading, _subjects(table, reading))


def with_subject(table: Table, reading: Reading) -> tuple[Table, Reading]:
    """Several columns become one: the site A and the id 1 are the subject A/1."""
    if len(parts := listed(reading.subject)) < 2 or reading.subject in table.cells:
        return table, reading
    parts = [roles.named(table, part, "subject") for part in parts]
    rows = zip(*map(table.texts, parts), strict=True)
    name, cells = ",".join(parts), ["/".join(row) if all(row) else "" for row in rows]
    return table.with_column(name, cells), replace(reading, subject=name)


def _subjects(table: Table, reading: Reading) -> list[str]:
    with gathering(quiet=True, alone=True):
        return read_subjects(table, roles.subject_column(table, reading.subject), [])
