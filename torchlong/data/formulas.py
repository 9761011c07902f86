"""Covariates as the user writes them: columns, products and splines, for all effects or some.

formulaic expands each formula, and encodes each of its factors. It is given only names and numbers
of our own making, so no text of a user's or of a run's is ever run as code.
"""

import re
from collections.abc import Collection, Mapping, Sequence
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from torchlong.errors import InputError
from torchlong.messages import some

Given = str | Sequence[str] | Mapping[str, str | Sequence[str]] | None

CATEGORY = "C"
CURVED = {"ns": 2, "bs": 3, "poly": 2}
"""The functions that bend a column's own straight term, each with its least degrees of freedom."""

INVERSES = {"log": np.exp, "sqrt": np.square}
_MOST_FREEDOM, _MOST_TIMES, _MOST_FACTORS = 12, 40, 24
_CALL = re.compile(r"(\w+)\((.+?)(?:,\s*(?:(?:df|degree)\s*=\s*)?(\d+)\s*)?\)(?=\s*(?:[+*:)]|$))")
_REFERENCE = r"(?:\s*=\s*(?P<reference>.+?))?\s*(?=\*|\s\+\s|$)"


class Factor(NamedTuple):
    """A ``column`` with any ``reference`` level, or a ``function`` of it with any ``freedom``."""

    column: str
    reference: str = ""
    function: str = ""
    freedom: int = 0


class Term(NamedTuple):
    """It shifts the effects ``targets``, or else all. It may be ``alone`` in its entry."""

    factors: tuple[Factor, ...]
    targets: tuple[str, ...]
    alone: bool


def entries_of(given: Given) -> list[str]:
    """Commas part them, but within brackets."""
    if isinstance(given, Mapping):
        return [f"{target} ~ {entry}" for target, own in given.items() for entry in entries_of(own)]
    entries = re.split(r",(?![^(]*\))", given) if isinstance(given, str) else given or ()
    return [*filter(None, (str(entry).strip() for entry in entries))]


def words_in(given: Given) -> list[str]:
    """All that may be a column's name, before the table is known."""
    entries = [x for entry in entries_of(given) for x in {entry, entry.partition("~")[2]}]
    signs = "[*:]", "[*:+]", "[*:+(),]"
    words = (x.strip() for entry in entries for sign in signs for x in re.split(sign, entry))
    return [*filter(None, dict.fromkeys([*sorted(map(str.strip, entries)), *words]))]


def terms_in(given: Given, columns: Collection[str]) -> list[Term]:
    """Each product brings with it the products of fewer of its factors."""
    found = []
    for entry in entries_of(given):
        left, _, right = ("", "", entry) if entry in columns else entry.rpartition("~")
        targets = tuple(filter(None, map(str.strip, left.split("+"))))
        products = _products(right.strip(), columns)
        for factors in products:
            parts = (x for count in range(len(factors)) for x in combinations(factors, count + 1))
            found += [Term(x, targets, len(products) == len(factors) == 1) for x in parts]
    return found


def basis_of(factor: Factor, values: pd.Series) -> dict[str, Any]:
    """All that a run keeps of a function of a numeric column. Knots are at quantiles."""
    name, kind, count, numbers = (
        factor.column,
        factor.function,
        factor.freedom,
        values.to_numpy(float),
    )
    knots = np.unique(numbers)
    if kind in CURVED and not CURVED[kind] <= count <= min(_MOST_FREEDOM, len(knots) - 1):
        raise InputError(
            f"Give {kind}({name}, N) from {CURVED[kind]} to {_MOST_FREEDOM} degrees of freedom, "
            f"and fewer than the {len(knots)} distinct values of {name!r}."
        )
    if kind == CATEGORY and not 3 <= len(knots) <= _MOST_TIMES:
        raise InputError(
            f"The time as a category needs 3 to {_MOST_TIMES} distinct times, and {name!r} has "
            f"{len(knots)}. Name a column of planned visits instead, or use ns({name}, 4)."
        )
    if kind in ("ns", "bs"):
        shares = np.linspace(0, 1, count + (1 if kind == "ns" else -1))
        tied = len(np.unique(np.quantile(numbers, shares))) < len(shares)
        knots = np.quantile(knots if tied else numbers, shares)
    elif kind != CATEGORY:
        knots = numbers.mean(keepdims=True)
    return {"column": name, "function": kind, "freedom": count, "knots": knots.tolist()}


def labels_of(basis: dict[str, Any]) -> list[str]:
    column, kind, count = basis["column"], basis["function"], basis["freedom"]
    if kind == CATEGORY:
        return [f"{column}={time:.15g}" for time in basis["knots"][1:-1]]
    if kind == "poly":
        return [f"{column}^{power + 1}" for power in range(1, count)]
    return [f"{kind}({column}){k}" for k in range(1, count)] or [f"{kind}({column})"]


def encoded(basis: dict[str, Any], numbers: np.ndarray) -> np.ndarray:
    """``(rows, terms)``. A spline, or the time as a category, is its departure from the straight
    line between its ends. Between the times of a category it runs straight.
    """
    kind, knots = basis["function"], [*map(float, basis["knots"])]
    if kind in INVERSES and not (numbers > 0 if kind == "log" else numbers >= 0).all():
        raise InputError(f"{basis['column']!r} is {numbers.min():g} in places, and has no {kind}.")
    bounds = f"knots={knots[1:-1]}, lower_bound={knots[0]}, upper_bound={knots[-1]}"
    code, kept = {
        "ns": (f"cr(x, {bounds}, extrapolation='extend')", slice(1, -1)),
        "bs": (f"bs(x, {bounds}, extrapolation='extend')", slice(-1)),
        CATEGORY: (f"bs(x, degree=1, {bounds}, extrapolation='extend')", slice(-1)),
        "poly": (f"poly(x - {knots[0]}, degree={int(basis['freedom'])}, raw=True)", slice(1, None)),
        "log": ("log(x)", slice(None)),
        "sqrt": ("I(x ** 0.5)", slice(None)),
    }[kind]
    return _matrix(code, numbers)[:, kept]


def indicators(codes: Sequence[int], count: int) -> np.ndarray:
    """Of each level but the first."""
    return _matrix("x", pd.Categorical(codes, range(count)))[:, 1:]


def _matrix(code: str, values: Any) -> np.ndarray:
    from formulaic import model_matrix  # it is slow to import

    table = pd.DataFrame({"x": values})
    return np.asarray(
        model_matrix(f"0 + {code}", table, context={}, output="numpy", na_action="ignore"), float
    )


def _products(text: str, columns: Collection[str]) -> list[tuple[Factor, ...]]:
    """A sign within a column's name, or within a reference level, is no operator."""
    names = "|".join(map(re.escape, sorted(columns, key=len, reverse=True))) or "$."
    known = re.compile(rf"(?P<column>{names})(?:{_REFERENCE}|\s*(?=[+:)]))", re.IGNORECASE)
    factors, formula, rest = list[Factor](), "", text
    while rest := rest.lstrip():
        if found := known.match(rest):
            factor = Factor(found["column"], found["reference"] or "")
        elif found := _CALL.match(rest):
            factor = _call(found[1], found[2].strip(), int(found[3] or 0))
        elif found := re.match(r"[^+*:()]+", rest):  # the caller says that there is no such column
            factor = Factor(found[0].partition("=")[0].strip())
        else:
            formula, rest = formula + rest[0], rest[1:]
            continue
        formula, rest = f"{formula} x{len(factors)} ", rest[found.end() :]
        factors.append(factor)
    if formula == " x0 ":
        return [(*factors,)]
    from formulaic import Formula
    from formulaic.errors import FormulaicError

    if len(factors) > _MOST_FACTORS or formula.count("*") + formula.count(":") > _MOST_FACTORS / 3:
        raise InputError(f"The formula {text!r} is too long. Part it with commas.")
    try:
        terms: Any = Formula(f"0 + {formula}")
        return [tuple(factors[int(str(x)[1:])] for x in term.factors) for term in terms]
    except (FormulaicError, ValueError) as error:
        raise InputError(
            f"The covariates {text!r} cannot be read. Join columns by + or *, as in sex + arm*age."
        ) from error


def _call(function: str, column: str, freedom: int) -> Factor:
    functions = [*CURVED, *INVERSES, CATEGORY]
    if function not in functions:
        raise InputError(
            f"The covariates have no column or function {f'{function}({column})'!r}. The functions "
            f"are {some(functions, 30)}."
        )
    return Factor(column, "", function, freedom * (function in CURVED))
