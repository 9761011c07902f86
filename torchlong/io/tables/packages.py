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
from torchlong.io.tables.numbers import MISSING
from torchlong.io.tables.reading import Reading, flag
from torchlong.io.tables.table import Table, from_frame
from torchlong.messages import note, some

Labelled = tuple[pd.DataFrame, Mapping[str, Mapping[Any, str]]]
"""A table, and by column the labels of its values."""

Reader = Callable[[bytes, Reading], Labelled]

_NO_ANSWER = (
    r"(missing|refus(ed|al)|declined|unknown|(do not|don.?t) know|no (answer|response|data)"
    r"|not (applicable|available|done|asked|answered|assessed|administered|collected|known"
    r"|measured|recorded|tested)|inapplicable|skipped|prefer not)"
    r"( (values?|data|answer|(to|by|at|due|because|in|for) .*))?"
)
_UNANSWERED = re.compile(rf"(?i){_NO_ANSWER}(\s*(or |[-/,;:(]).*|\.)?")


def kind_of(raw: bytes, name: str) -> tuple[str, Reader] | None:
    """By the first bytes; or by the name, for the formats that begin with no mark."""
    for kind, suffixes, marks, reader in _FORMATS:
        if raw.startswith(marks) or name.lower().endswith(suffixes):
            return kind, reader
    return None


def read_package(kind: str, reader: Reader, raw: bytes, path: Path, reading: Reading) -> Table:
    """Values that the file declares missing are so, and those with a label such as Refused."""
    try:
        with warnings.catch_warnings(action="ignore"):
            frame, labels = reader(raw, reading)
        limits.check_limit(frame.size, limits.TABLE_CELLS, "cells")
        table = from_frame(frame, reading)
    except InputError as error:
        raise InputError(f"{path} cannot be read. {error}") from error
    except Exception as error:  # the libraries raise errors of many kinds on a damaged file
        raise InputError(
            f"{path} is not a whole {kind} file ({str(error)[:200]}). Copy it again, or save the "
            "table as CSV."
        ) from error
    note(f"{path} is a table of {kind}.")
    cells, categories = table.cells.set_axis(range(1, len(frame) + 1)), {}
    for name, own in labels.items():
        codes = [code for code, label in own.items() if _means_missing(code, label.strip())]
        if (unanswered := cells[name].isin(codes)).any():
            which = some(f"{x} ({own[x]})" for x in cells[name][unanswered].unique())
            note(f"In {name!r}, these are labelled as missing, and read so: {which}.")
            cells[name] = cells[name].mask(unanswered)
        seen = set(cells[name].dropna())
        # Nought and one serve as they are, and also as the status of an event.
        if cells[name].dtype.kind in "iuf" and seen <= own.keys() and not seen <= {0, 1}:
            categories[name] = {float(x): own[x].strip() for x in seen}
    return replace(table, cells=cells, where=str(path), folder=path.parent, categories=categories)


def _means_missing(code: Any, label: str) -> bool:
    if label.casefold() == "declined" and code in range(7):  # an outcome, beside "Stable"
        return False
    return label.casefold() in MISSING - _LEVELS or bool(_UNANSWERED.fullmatch(label))


def _library(name: str) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise InputError(
            f"It needs {name.partition('.')[0]}: pip install 'torchlong[tables]'. Or save the "
            "table as CSV."
        ) from error


def _read_stat(suffix: str, raw: bytes, reading: Reading) -> Labelled:
    read = getattr(_library("pyreadstat"), f"read_{suffix}")
    if reading.encoding and suffix != "por":
        read = partial(read, encoding=reading.encoding)
    if suffix == "xport" and len(raw) % 80:  # it has no count of its rows, but whole cards
        raise InputError("It is cut short. Copy it again.")
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "table")).write_bytes(raw)
        header = read(str(path), metadataonly=True)[1]
        rows, columns = header.number_rows, max(1, header.number_columns)
        limits.check_limit((rows or 0) * columns, limits.TABLE_CELLS, "cells")
        # Where the header has no count, no row takes less than a byte unless it is compressed.
        most = limits.TABLE_CELLS // columns + 1
        frame, header = read(str(path), row_limit=0 if rows else min(most, len(raw)))
    if rows and len(frame) < rows:
        raise InputError("It is cut short. Copy it again.")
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


_LEVELS = {"none", "nil", "-", "--", "---"}  # as a label, each may be the lowest grade
_R_CLASSES: dict[str, Callable[[Any, Any], Any]] = {
    "Date": lambda values, _: pd.to_datetime(_r_numbers(values), unit="D"),
    "POSIXct": lambda values, _: pd.to_datetime(_r_numbers(values), unit="s"),
    "haven_labelled": _r_labelled,
}
_FORMATS: list[tuple[str, tuple[str, ...], tuple[bytes, ...], Reader]] = [
    ("Parquet", (".parquet",), (b"PAR1\x15",), _read_parquet),
    ("Stata", (".dta",), (b"<stata_dta>",), partial(_read_stat, "dta")),
    ("SPSS", (".sav", ".zsav"), (b"$FL2", b"$FL3"), partial(_read_stat, "sav")),
    ("SPSS", (".por",), (), partial(_read_stat, "por")),
    ("SAS", (".xpt",), (b"HEADER RECORD*******LIB",), partial(_read_stat, "xport")),
    ("SAS", (".sas7bdat",), (), partial(_read_stat, "sas7bdat")),
    ("R", (".rds", ".rda", ".rdata"), (b"RDX2\n", b"RDX3\n", b"X\n\0\0\0"), _read_r),
]
