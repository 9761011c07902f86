"""Cells as numbers: decimal points and commas, thousands marks, and the words for "missing"."""

import math
import re
from collections import Counter
from collections.abc import Container
from dataclasses import replace
from decimal import Decimal
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from torchlong.data.missing_words import MAYBE_ZERO, MISSING, NO_NUMBER, UNANSWERED, UNCLEAR
from torchlong.io.tables import names
from torchlong.io.tables.dates import is_date
from torchlong.io.tables.levels import level_numbers, named_levels
from torchlong.io.tables.reading import Reading, flag, listed
from torchlong.io.tables.table import Table, is_blank, text_of
from torchlong.messages import Doubt, some

_MARKS = {"point": ".", "comma": ","}
_CENSORED = re.compile(r"(?:([<≤])|[>≥])=?\s*([-+\N{MINUS SIGN}]?[.,]?\d.*)")
ANSWERS = {"no": 0.0, "yes": 1.0, "false": 0.0, "true": 1.0}
_PAIRS = {*ANSWERS, "y", "n", "f", "m", "female", "male"}  # beside which NA is no level
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}")
_PLAIN = re.compile(r"[+-]?(?:\d+(?:([.,])\d*)?|([.,])\d+)(?:[eE][+-]?\d+)?")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([.,'’\s])\d{3}(?:\1\d{3})*(?:(?!\1)([.,])\d+)?")


class Parsed(NamedTuple):
    """NaN where a cell is missing or at fault. ``faults`` are by row; ``remark`` is a warning."""

    values: np.ndarray
    faults: dict[int, str]
    remark: str | None = None


class _Spelling(NamedTuple):
    """``decimal`` is the mark that this number proves; ``doubt`` is one that may be either."""

    value: float
    decimal: str | None = None
    doubt: str | None = None
    grouped: bool = False


class Numbers:
    """Reads a table's columns. ``1,234`` is settled by its column, or else by the whole table."""

    def __init__(self, table: Table, reading: Reading) -> None:
        self._table, self._decimal = table, _MARKS.get(reading.decimal or "")
        own = [word.casefold() for word in listed(reading.missing)]
        self._own, self._missing = set(own), {*MISSING, *table.missing, *own}
        self._codes = [spelt.value for spelt in map(_spelling, own) if spelt]
        self._parsed: dict[str, Parsed] = {}
        self._levels = {names.plain(k): x for k, x in named_levels(reading.levels).items()}

    def __getitem__(self, name: str) -> Parsed:
        if name not in self._parsed:
            parsed = self._parsed[name] = self._parse(self._table.cells[name])
            parsed.values[np.isin(parsed.values, self._codes)] = np.nan
        return self._parsed[name]

    def score(self, name: str) -> tuple[Parsed, np.ndarray]:
        """A feature may also be yes or no, or levels in an order.

        Also the side on which each cell is censored: -1 for ``<8``, and 1 for ``>1700``.
        """
        cells, plain = self._table.cells[name], self[name]
        sides = np.zeros(len(cells), np.int8)
        if levels := self.levels(name):
            return self._by_level(name, levels), sides
        if not plain.faults:
            labels = filter(UNANSWERED.fullmatch, self._table.categories.get(name, {}).values())
            remark = (label := next(labels, None)) and Doubt(
                f"In {name!r}, the value labelled {label!r} is fitted, as the file does not "
                f"declare it missing. If it is, say so with {flag('missing')}."
            )
            return plain._replace(remark=remark or plain.remark), sides
        bare, words = cells.tolist(), {row: text_of(cells.iloc[row]) for row in plain.faults}
        if np.isnan(plain.values).all() and all(x.casefold() in ANSWERS for x in words.values()):
            answers = [ANSWERS.get(text_of(cell).casefold(), np.nan) for cell in bare]
            return Parsed(np.array(answers), {}), sides
        for row, word in words.items():
            if (match := _CENSORED.fullmatch(word)) and _spelling(match[2]):
                bare[row], sides[row] = match[2], -1 if match[1] else 1
        parsed = self._parse(pd.Series(bare, dtype=object, name=name))
        parsed.values[np.isin(parsed.values, self._codes) & (sides == 0)] = np.nan
        return parsed, sides

    def levels(self, name: str) -> tuple[str, ...]:
        """Those that the user gave; or a column's ordered categories, unless all are numbers."""
        if given := self._levels.get(names.plain(name)):
            return given
        cells = self._table.cells[name]
        if isinstance(cells.dtype, pd.CategoricalDtype) and cells.cat.ordered:
            words = [x for x in map(text_of, cells.cat.categories) if x.casefold() not in self._own]
            return () if all(map(_spelling, words)) else (*words,)
        return ()

    def _by_level(self, name: str, levels: tuple[str, ...]) -> Parsed:
        """A level is never missing. Where no level is a number, a cell may hold a level's own."""
        numbers, faults = level_numbers(levels), {}
        plain, own = self[name].values, range(0 if any(map(_spelling, levels)) else len(levels))
        values = np.full(len(plain), np.nan)
        for row, cell in enumerate(self._table.cells[name].tolist()):
            word = text_of(cell)
            if (number := numbers.get(word, numbers.get(word.casefold()))) is not None:
                values[row] = number
            elif plain[row] in own:
                values[row] = plain[row]
            elif row in self[name].faults or np.isfinite(plain[row]):
                faults[row] = f"{word!r} is none of the levels {some(map(repr, levels), 30)}."
        return Parsed(values, faults)

    def is_missing(self, cell: Any, more: Container[str] = UNCLEAR) -> bool:
        """``more`` are the words that can be no value here. Among files or dates, none can."""
        if not isinstance(cell, str):
            return is_blank(cell)
        return (word := cell.strip().casefold()) in self._missing or word in more

    def gaps(self, name: str) -> np.ndarray:
        return np.array([*map(self.is_missing, self._table.cells[name].tolist())])

    def or_text(self, name: str) -> pd.Series:
        """A column as numbers if they all are, and otherwise as text or its own categories."""
        cells, levels = self._table.cells[name], self._levels.get(names.plain(name), ())
        if isinstance(cells.dtype, pd.CategoricalDtype):
            return cells.reset_index(drop=True)
        if labels := self._table.categories.get(name):
            kinds = [*dict.fromkeys(labels.values())]
            return pd.Series(pd.Categorical([*map(labels.get, cells)], kinds), name=name)
        if not (cells.dtype.kind == "b" or self[name].faults or levels):
            return pd.Series(self[name].values, name=name)
        texts = [text_of(cell) for cell in cells]
        closed = {*map(str.casefold, texts)} - self._missing <= _PAIRS | {"na"}
        more = UNCLEAR if closed or any(map(is_date, texts[:1000])) else ()
        words = [None if x not in levels and self.is_missing(x, more) else x for x in texts]
        kinds = [*dict.fromkeys([*levels, *filter(None, words)])]
        return pd.Series(words, dtype=pd.CategoricalDtype(kinds) if levels else object, name=name)

    def holds_numbers(self, name: str) -> bool:
        """Some slips of text are allowed, so that they are reported rather than passed over."""
        if names.plain(name) in self._levels:
            return True
        values, faults, _ = self[name]
        cells = [x for x in self._table.cells[name].to_numpy()[[*faults]] if not self.is_missing(x)]
        words = sum(not re.fullmatch(r"[<>≤≥=~ ]*[-+]?[\d.,' ]+%?", str(cell)) for cell in cells)
        return bool(np.isfinite(values).sum() + len(cells) - words >= max(words, 1))

    def _parse(self, column: pd.Series) -> Parsed:
        if column.dtype.kind in "biuf":
            values = column.to_numpy(float, na_value=np.nan, copy=True)
            infinite = np.flatnonzero(np.isinf(values)).tolist()
            values[infinite] = np.nan
            return Parsed(values, dict.fromkeys(infinite, "an infinite value is not a number."))
        values, faults = np.full(len(column), np.nan), {}
        doubts: dict[int, str] = {}
        proofs: set[tuple[str | None, bool]] = set()
        cells = column.tolist()
        for row, cell in enumerate(cells):
            if self.is_missing(cell, NO_NUMBER):
                continue
            if (spelt := _spelling(cell)) is None:
                other = (
                    "If it means zero, write 0; or if below a limit, write that limit as <0.5, for "
                    "a censored value."
                    if text_of(cell).casefold() in MAYBE_ZERO
                    else f"Else correct it; or for a level, give their order with {flag('levels')}."
                )
                faults[row] = (
                    f"{cell!r} is not a number. If it means missing, say so with "
                    f"{flag('missing')}. {other}"
                )
                continue
            if self._decimal and spelt.decimal not in (None, self._decimal):
                faults[row] = f"{cell!r} has another decimal mark than {flag('decimal')} says."
                continue
            values[row] = spelt.value
            proofs.add((spelt.decimal, spelt.grouped))
            if spelt.doubt:
                doubts[row] = spelt.doubt
        meanings = {mark: self._is_decimal(mark, proofs, doubts) for mark in set(doubts.values())}
        remark = None
        for row, mark in doubts.items():
            if meanings[mark] is None:
                values[row] = np.nan
                faults[row] = (
                    f"{cells[row]!r} may have a decimal mark or a thousands mark. Say whether "
                    f"decimals follow a point or a comma with {flag('decimal')}."
                )
            elif not meanings[mark]:
                values[row] = round(values[row] * 1000)
                if not self._decimal and not remark:
                    remark = (
                        f"{self._table.place(row, column.name)}: {cells[row]!r} was read as "
                        f"{values[row]:.0f}, going by the other numbers. If that is wrong, set "
                        f"{flag('decimal')}."
                    )
        return Parsed(values, dict(sorted(faults.items())), remark)

    def _is_decimal(
        self, mark: str, proofs: set[tuple[str | None, bool]], doubts: dict[int, str]
    ) -> bool | None:
        if self._decimal:
            return mark == self._decimal
        own = {decimal for decimal, _ in proofs if decimal}
        if mark in own:
            return True
        if own:  # among 0.5 and 0.7, a 1,234 may as well be a slip of the finger
            return False if any(decimal and grouped for decimal, grouped in proofs) else None
        if len(set(doubts.values())) > 1:
            return None
        if len(self._table_marks) == 1:
            return mark in self._table_marks
        return True if mark == "." and not self._table_marks else None

    @cached_property
    def _table_marks(self) -> set[str]:
        """The decimal marks that the first rows prove, if more than as a rare slip."""
        cells = self._table.cells.head(1000).to_numpy().ravel()
        spellings = (_spelling(cell) for cell in cells if isinstance(cell, str))
        counts = Counter(spelt.decimal for spelt in spellings if spelt and spelt.decimal)
        return {mark for mark, count in counts.items() if 10 * count > counts.total()}


def of_times(table: Table, reading: Reading) -> Numbers:
    """A score's code for missing, such as 0 or 99, may be a true time, and "none" is no time."""
    codes = [word for word in listed(reading.missing) if not re.fullmatch(r"\d\d?", word)]
    return Numbers(table, replace(reading, missing=[*codes, *MAYBE_ZERO]))


def _spelling(cell: Any) -> _Spelling | None:
    if not isinstance(cell, str):
        real = pd.api.types.is_number(cell) and not pd.api.types.is_complex(cell)
        spelt = _Spelling(float(cell)) if real or isinstance(cell, Decimal) else None
    else:
        spelt = _spelling_of_text(text_of(cell).replace("\N{MINUS SIGN}", "-").replace("–", "-"))
    return spelt if spelt and math.isfinite(spelt.value) else None


def _spelling_of_text(text: str) -> _Spelling | None:
    if match := _EITHER.fullmatch(text):
        return _Spelling(float(text.replace(",", ".")), doubt=match[1])
    if match := _PLAIN.fullmatch(text):
        return _Spelling(float(text.replace(",", ".")), match[1] or match[2])
    if match := _GROUPED.fullmatch(text):
        decimal = match[2] or {".": ",", ",": "."}.get(match[1])
        return _Spelling(float(text.replace(match[1], "").replace(",", ".")), decimal, grouped=True)
    return None
