"""Which rows are observations, by the flags of CDISC's ADaM and of NONMEM's layout."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from torchlong.errors import InputError
from torchlong.io.tables import names, roles
from torchlong.io.tables.numbers import Numbers
from torchlong.io.tables.reading import Reading, listed
from torchlong.io.tables.table import Table
from torchlong.messages import counted, note, warn

_CODES = {"evid": (0, 1, 2, 3, 4), "mdv": (0, 1, 100, 101)}  # an observation has 0
_LIMITS = ("cens", "blq", "bql", "bloq")


def observed(table: Table, reading: Reading, subjects: list[str]) -> tuple[Table, Reading]:
    """Without the rows that were imputed or computed, and those of doses and other events."""
    asked = {
        names.stem(x.partition("=")[0]) for x in (*listed(reading.features), *reading.covariates)
    }
    found = {names.stem(x): x for x in roles.usual(table, ("aval", "dtype", "dv", "amt", *_CODES))}
    if found.keys() & {"dtype", "amt", *_CODES}:  # a name may stand only on a row that is left out
        table = table.with_column(roles.subject_column(table, reading.subject), subjects)
    if {"aval", "dtype"} <= found.keys() and not (
        derived := table.texts(found["dtype"]) != ""
    ).all():
        table = _without(table, derived, found["dtype"], warn)
    for key in sorted(_CODES.keys() & found.keys() - asked):
        values, faults, _ = Numbers(table, Reading())[name := found[key]]
        if not (wrong := [*faults, *np.flatnonzero(~np.isin(np.nan_to_num(values), _CODES[key]))]):
            table = _without(table, np.nan_to_num(values) != 0, name, note)
        elif "dv" in found:
            raise InputError(
                f"{table.place(wrong[0], name)}: {table.texts(name)[wrong[0]]!r} is none of "
                f"NONMEM's codes, {_CODES[key]}, so that row may or may not be an observation."
            )
    if "dv" not in found or not found.keys() & {"amt", *_CODES}:
        return table, reading
    if "amt" in found and "evid" not in found:
        doses, values = (
            np.nan_to_num(Numbers(table, reading)[found[x]].values) for x in ("amt", "dv")
        )
        table = _without(table, (doses > 0) & (values == 0), found["amt"], note)
    for name in roles.usual(table, [x for x in _LIMITS if x not in asked]):
        if len(rows := np.flatnonzero(~np.isin(table.texts(name), ["0", "", "."]))):
            raise InputError(
                f"{table.place(rows[0], name)} marks {found['dv']!r} as beyond a limit. Write such "
                "values with their limit, as <0.5, and remove that column."
            )
    for name in roles.usual(table, names.ANALYTE):  # as words, its numbers can name the features
        table = table.with_column(name, name + table.texts(name))
    return table, replace(reading, features=reading.features or found["dv"])


def _without(table: Table, rows: np.ndarray, name: str, say: Callable[[str], None]) -> Table:
    if rows.all():
        raise InputError(f"{table.where}: {name!r} marks every row as not observed.")
    if rows.any():
        say(f"Left out {counted(rows.sum(), 'row')} that {name!r} marks as not observed.")
    return replace(table, cells=table.cells[~rows])
