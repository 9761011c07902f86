"""The files of statistics packages: Stata, SPSS, SAS, R and Parquet."""

import importlib
import io
import re
import tempfile
import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from torchlong.errors import InputError
from torchlong.io import limits
from torchlong.io.faults import naming, refusing
from torchlong.io.packed import DAMAGED
from torchlong.io.tables.reading import Reading, flag
from torchlong.io.tables.table import Table, from_frame
from torchlong.io.tables.value_labels import with_labels
from torchlong.messages import note, some

Labelled = tuple[pd.DataFrame, Mapping[str, Mapping[Any, str]]]
"""A table, and by column the labels of its values."""

Reader = Callable[[bytes, Reading], Labelled]

# pyreadstat knows only some of the display formats that mark a number as a date.
_DATES = {
    "stata": (r"%-?t?d.*", r"%-?t[cC].*"),
    "sas": (
        r"(DATE|(DDMMYY|MMDDYY|YYMMDD|YYMM|MMYY)[BCDNPS]?|MONYY|(WORD|WEEK)DAT[EX]|[EBI]S?8601DA"
        r"|NLDATE|JULIAN|YYQ|YYMON)\d*\.?",
        r"(DATETIME|DATEAMPM|MDYAMPM|NLDATM|DTDATE|[EBI]S?8601D[TNZ])[\d.]*",
    ),
    "spss": (r"([AEJS]?DATE|MOYR|QYR|WKYR)\d*", r"(DATETIME|YMDHMS)[\d.]*"),
}
_PERIODS = {"w": 52, "m": 12, "q": 4, "h": 2}  # of Stata's, in a year


def kind_of(raw: bytes, name: str) -> tuple[str, Reader] | None:
    """By the first bytes; or by the name, for the formats that begin with no mark."""
    for kind, suffixes, marks, reader in _FORMATS:
        if raw.startswith(marks) or name.lower().endswith(suffixes):
            return kind, reader
    return None


def read_package(kind: str, reader: Reader, raw: bytes, path: Path, reading: Reading) -> Table:
    """Only the values that the file declares missing are so."""
    advice = f"It is not a whole {kind} file. Copy it again, or save the table as CSV."
    with naming(path, InputError), refusing(advice), warnings.catch_warnings(action="ignore"):
        frame, labels = reader(raw, reading)
        limits.check_limit(frame.size, limits.TABLE_CELLS, "cells")
        table = from_frame(frame, reading)
    note(f"{path} is a table of {kind}.")
    cells = table.cells.set_axis(range(1, len(frame) + 1))
    return with_labels(
        replace(table, cells=cells, where=str(path), folder=path.parent), labels, reading
    )


def _library(name: str) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise InputError(
            f"It needs {name.partition('.')[0]}: pip install 'torchlong[tables]'. Or save the "
            "table as CSV."
        ) from error


def _read_stat(suffix: str, package: str, raw: bytes, reading: Reading) -> Labelled:
    read = getattr(_library("pyreadstat"), f"read_{suffix}")
    if reading.encoding and suffix != "por":
        read = partial(read, encoding=reading.encoding)
    if suffix == "xport" and len(raw) % 80:  # it has no count of its rows, but whole cards
        raise InputError(DAMAGED)
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "table")).write_bytes(raw)
        header = read(str(path), metadataonly=True)[1]
        rows, columns = header.number_rows, max(1, header.number_columns)
        limits.check_limit((rows or 0) * columns, limits.TABLE_CELLS, "cells")
        # pyreadstat sets memory aside for all the rows that are declared.
        if (
            rows
            and rows * columns > len(raw)
            and not len(read(str(path), row_offset=rows - 1, row_limit=1)[0])
        ):
            raise InputError(DAMAGED)
        formats = {name: x or "" for name, x in header.original_variable_types.items()}
        days, times = (
            [x for x in formats.values() if re.fullmatch(kind, x)] for kind in _DATES[package]
        )
        # Where the header has no count, no row takes less than a byte unless it is compressed.
        most = 0 if rows else min(limits.TABLE_CELLS // columns + 1, len(raw))
        frame, header = read(
            str(path), row_limit=most, extra_date_formats=days, extra_datetime_formats=times
        )
    if rows and len(frame) < rows:
        raise InputError(DAMAGED)
    for name, display in formats.items():
        if period := re.match("%-?t([wmqh])", display):
            years, part = divmod(frame[name], _PERIODS[period[1]])
            starts = pd.to_datetime(1960 + years, format="%Y")
            frame[name] = starts + pd.to_timedelta(part * 365 // _PERIODS[period[1]], "D")
    return frame, header.variable_value_labels


def _read_parquet(raw: bytes, _: Reading) -> Labelled:
    file = _library("pyarrow.parquet").ParquetFile(io.BytesIO(raw))
    header = file.metadata
    limits.check_limit(header.num_rows * header.num_columns, limits.TABLE_CELLS, "cells")
    declared = sum(header.row_group(k).total_byte_size for k in range(header.num_row_groups))
    limits.check_limit(declared, limits.FILE_BYTES, "bytes once unpacked")
    # A text is stored once for all its rows, so the header does not tell what they come to.
    batches, size = [], 0
    for batch in file.iter_batches(1000, use_pandas_metadata=True):
        limits.check_limit(size := size + batch.nbytes, limits.FILE_BYTES, "bytes once unpacked")
        batches.append(batch)
    return _library("pyarrow").Table.from_batches(batches, file.schema_arrow).to_pandas(), {}


def _read_r(raw: bytes, reading: Reading) -> Labelled:
    """The one data frame in it, or that which the sheet names. Nothing in the file is run."""
    rdata, total = _library("rdata"), [0]

    def counted(expand: Callable[[Any], Any], state: Any) -> Any:
        total[0] += int(state.value[0])
        limits.check_limit(total[0], limits.TABLE_CELLS, "cells")
        return expand(state)

    def frame(columns: Any, attributes: Any) -> Labelled:
        labels = {k: x.attrs.get("labels") for k, x in columns.items() if isinstance(x, pd.Series)}
        plain = {k: x.to_numpy() if k in labels else x for k, x in columns.items()}
        cells = rdata.conversion.dataframe_constructor(plain, attributes)
        return cells, {k: x for k, x in labels.items() if x}

    sequences = {
        name: partial(counted, expand) if name.startswith(b"compact") else expand
        for name, expand in rdata.parser.DEFAULT_ALTREP_MAP.items()
    }
    classes = {**rdata.conversion.DEFAULT_CLASS_MAP, **_R_CLASSES, "data.frame": frame}
    found = rdata.conversion.convert(
        rdata.parser.parse_data(raw, altrep_constructor_dict=sequences),
        classes,
        default_encoding=reading.encoding or "utf-8",
    )
    objects = found if isinstance(found, dict) else {"": found}
    frames = {str(name): x for name, x in objects.items() if type(x) is tuple}
    if not frames:
        raise InputError("It holds no data frame.")
    chosen = [name for name in frames if not name or reading.sheet in (None, name)]
    if len(chosen) != 1:
        raise InputError(f"Name one of its data frames, {some(frames)}, with {flag('sheet')}.")
    return frames[chosen[0]]


def _r_numbers(values: Any) -> np.ndarray:
    return np.ma.filled(np.ma.asarray(values).astype(float), np.nan)


def _r_labelled(values: Any, attributes: Any) -> Any:
    """As the package haven keeps what came from Stata or SPSS."""
    if np.asarray(values).dtype.kind not in "iuf":
        return values
    column, labels = pd.Series(_r_numbers(values)), attributes.get("labels")
    low, high = attributes.get("na_range", (np.inf, np.inf))
    column = column.mask(column.isin(attributes.get("na_values", ())) | column.between(low, high))
    if labels is not None:
        words = map(str, labels.coords[labels.dims[0]].values)
        column.attrs["labels"] = dict(zip(labels.values.tolist(), words, strict=True))
    return column


_R_CLASSES: dict[str, Callable[[Any, Any], Any]] = {
    "Date": lambda values, _: pd.to_datetime(_r_numbers(values), unit="D"),
    "POSIXct": lambda values, _: pd.to_datetime(_r_numbers(values), unit="s"),
    "haven_labelled": _r_labelled,
}
_FORMATS: list[tuple[str, tuple[str, ...], tuple[bytes, ...], Reader]] = [
    ("Parquet", (".parquet",), (b"PAR1\x15",), _read_parquet),
    ("Stata", (".dta",), (b"<stata_dta>",), partial(_read_stat, "dta", "stata")),
    ("SPSS", (".sav", ".zsav"), (b"$FL2", b"$FL3"), partial(_read_stat, "sav", "spss")),
    ("SPSS", (".por",), (), partial(_read_stat, "por", "spss")),
    ("SAS", (".xpt",), (b"HEADER RECORD*******LIB",), partial(_read_stat, "xport", "sas")),
    ("SAS", (".sas7bdat",), (), partial(_read_stat, "sas7bdat", "sas")),
    ("R", (".rds", ".rda", ".rdata"), (b"RDX2\n", b"RDX3\n", b"X\n\0\0\0"), _read_r),
]
