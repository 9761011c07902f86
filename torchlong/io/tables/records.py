"""Which rows are observations, by the flags of CDISC's ADaM and of NONMEM's layout."""

import re
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from torchlong.errors import InputError
from torchlong.io.tables import names, roles
from torchlong.io.tables.numbers import Numbers
from torchlong.io.tables.reading import Reading, listed
from torchlong.io.tables.table import Table, text_of
from torchlong.messages import counted, note, warn

_CODES = {"evid": (0, 1, 2, 3, 4), "mdv": (0, 1, 100, 101)}  # an observation has 0
_VALUES = ("dv", "conc", "y")
_BEYOND_A_LIMIT = re.compile(r"cens(oring)?|(blo?q|bql)(f[ln]|flag)?")


def observed(table: Table, reading: Reading, subjects: list[str]) -> tuple[Table, Reading]:
    """Without the rows that were imputed or computed, and those of doses and other events."""
    used = [x.partition("=")[0] for x in (*listed(reading.features), *reading.covariates)]
    found = {names.stem(x): x for x in table.cells.columns.drop_duplicates(keep=False)}
    flags = {
        key: found[key] for key in (*_CODES, "amt") if key in found.keys() - map(names.stem, used)
    }
    value = next((found[x] for x in _VALUES if x in found), "")
    of_nonmem = value == "DV" or len(flags) + bool(value) > 1 or {"EVID", "MDV"} & {*flags.values()}
    if of_nonmem or "dtype" in found:  # a name may stand only on a row that is left out
        table = table.with_column(roles.subject_column(table, reading.subject), subjects)
    if {"aval", "dtype"} <= found.keys() and (
        kept := Numbers(table, reading).gaps(found["dtype"])
    ).any():
        table = _without(table, ~kept, found["dtype"], warn)
    for number, text in found.items():  # CDISC has <5 as text alone, or beside the number 5
        if (words := found.get(re.sub("(?<=stres)n$|(?<=^aval)$", "c", number), text)) != text:
            beyond = [x[:1] in ("<", ">", "≤", "≥") for x in table.texts(words)]
            table = table.with_column(
                text, table.cells[text].astype(object).mask(beyond, table.texts(words))
            )
    return _of_nonmem(table, reading, value, flags, used) if of_nonmem else (table, reading)


def _of_nonmem(
    table: Table, reading: Reading, value: str, flags: dict[str, str], used: list[str]
) -> tuple[Table, Reading]:
    first = table.cells.columns[0]
    comments = [x[:1] == "#" or x == first == "C" for x in map(text_of, table.cells.iloc[:, 0])]
    table = _without(table, np.array(comments), first, note)
    for key, name in flags.items():
        numbers = Numbers(table, Reading())
        marks = np.nan_to_num(numbers[name].values)
        if key == "amt":  # which may also stand beside every observation
            marks *= bool(value) and not np.nan_to_num(numbers[value].values)[marks != 0].any()
        elif wrong := [*numbers[name].faults, *np.flatnonzero(~np.isin(marks, _CODES[key]))]:
            raise InputError(
                f"{table.place(wrong[0], name)}: {table.texts(name)[wrong[0]]!r} is none of "
                f"NONMEM's codes, {_CODES[key]}, so that row may or may not be an observation."
            )
        table = _without(table, marks != 0, name, note)
    for name in (
        x for x in table.cells if _BEYOND_A_LIMIT.fullmatch(names.stem(x)) and x not in used
    ):
        if rows := [k for k, x in enumerate(table.texts(name)) if re.match("(?i)-?[1-9yt]", x)]:
            raise InputError(
                f"{table.place(rows[0], name)} marks a value as beyond a limit. Write such values "
                "with their limit, as <0.5, and remove that column."
            )
    for name in roles.usual(table, names.ANALYTE):  # as words, its numbers can name the features
        table = table.with_column(name, name + table.texts(name))
    return table, replace(reading, features=reading.features or value or None)


def _without(table: Table, rows: np.ndarray, name: str, say: Callable[[str], None]) -> Table:
    if rows.all():
        raise InputError(f"{table.where}: {name!r} marks every row as not observed.")
    if rows.any():
        say(f"Left out {counted(rows.sum(), 'row')} that {name!r} marks as not observed.")
    return replace(table, cells=table.cells[~rows])
