"""Wald's tests: of linear combinations of the estimates, and of all the terms of a covariate."""

import re
from collections.abc import Sequence
from functools import cached_property

import numpy as np
import pandas as pd
import torch
from scipy import special

from torchlong.data.covariates import Covariate, stored, terms_of
from torchlong.data.visit_covariates import VISIT_COVARIATES
from torchlong.errors import InputError
from torchlong.inference.intervals import multiplier, parameter_rows, residual_freedom
from torchlong.inference.results import Result
from torchlong.inference.standard_errors import correlations
from torchlong.messages import some
from torchlong.model.equation import Equation
from torchlong.model.parameters import tensor

_JOINT = ["terms", "f_statistic", "denominator_df", "p_value"]


class Estimates:
    """A fit's summary rows, with their ``covariance``. The fit must have its covariance's root."""

    def __init__(self, result: Result) -> None:
        rows, self._result = parameter_rows(result), result
        self._values, errors = rows["estimate"], rows["standard_error"].to_numpy()
        self._covariates = stored(result.settings) + stored(
            result.of_scores.settings, VISIT_COVARIATES
        )
        table = correlations(result).reindex(index=rows.index, columns=rows.index)
        self.covariance = table.mask(np.eye(len(rows), dtype=bool), 1.0) * np.outer(errors, errors)

    def contrasts(self, texts: str | Sequence[str], level: float) -> pd.DataFrame:
        names, values, covariance = self._combined(texts)
        errors = np.sqrt(np.diag(covariance))
        reach = multiplier(self._result, level) * errors
        tails = special.stdtr(residual_freedom(self._result), -np.abs(values) / errors)
        columns = {"estimate": values, "standard_error": errors}
        columns |= {"lower": values - reach, "upper": values + reach, "p_value": 2 * tails}
        return pd.DataFrame(columns, pd.Index(names, name="contrast"))

    def joint_test(self, texts: str | Sequence[str]) -> pd.DataFrame:
        names, values, covariance = self._combined(texts)
        index = pd.Index(["; ".join(names)], name="contrast")
        return pd.DataFrame([self._wald(values, covariance)], index, _JOINT)

    def covariate_tests(self) -> pd.DataFrame:
        """Of each covariate: on each effect, and on all of them."""
        groups, tested, records = dict[tuple[str, ...], list[Covariate]](), {}, []
        for x in self._covariates:
            groups.setdefault((*sorted(x.columns),), []).append(x)
        for members in groups.values():
            bending = [x for x in members if x.bends]
            if len(bending) < len(members):
                tested[(bending or members)[-1].name] = terms_of(members)
            if bending:
                tested[f"{bending[-1].name}, nonlinear part"] = terms_of(bending)
        for name, terms in tested.items():
            each = {k: [*x] for k, x in rows_by_effect(self._values.index, terms).items()}
            each |= {"all": [x for rows in each.values() for x in rows]} if len(each) > 1 else {}
            for effect, rows in each.items():
                given = self._values[rows].to_numpy(), self.covariance.loc[rows, rows].to_numpy()
                records.append((name, effect, *self._wald(*given)))
        if not records:
            raise InputError(
                "This fit has no covariates. Fit with --covariates (in Python, covariates=)."
            )
        return pd.DataFrame(records, columns=["covariate", "effect", *_JOINT])

    def _wald(self, values: np.ndarray, covariance: np.ndarray) -> tuple[int, float, int, float]:
        """Hotelling's F, which allows for the covariance being estimated."""
        freedom, count = residual_freedom(self._result), len(values)
        if not np.isfinite(covariance).all():
            return count, np.nan, freedom, np.nan
        errors = np.sqrt(np.diag(covariance))
        sizes, axes = np.linalg.eigh(covariance / np.outer(errors, errors))
        kept = sizes > 1e-9  # one contrast may follow from the others
        count, squares = int(kept.sum()), ((values / errors @ axes)[kept] ** 2 / sizes[kept]).sum()
        left = max(0, freedom - count + 1)
        statistic = squares * left / freedom / count if left else np.nan
        return count, statistic, left, special.fdtrc(count, left, statistic)

    @cached_property
    def _rows(self) -> dict[str, str]:
        """By each name that a contrast may use. A reference level's effect is 0, and has no row."""
        found, features = dict[str, str](), self._result.columns.features
        for row in self._values.index:
            found |= {row.removesuffix(f"[{features[0]}]"): row} if len(features) == 1 else {}
            for x in self._covariates:
                if x.levels and f"[{x.terms[0]}]" in row:
                    found[row.replace(f"[{x.terms[0]}]", f"[{x.name}={x.levels[0]}]")] = ""
        return found | {row: row for row in self._values.index}

    def _combined(self, texts: str | Sequence[str]) -> tuple[list[str], np.ndarray, np.ndarray]:
        """The contrasts' names, their estimates, and their covariance by the delta method."""
        rows = "|".join(map(re.escape, sorted(self._rows, key=len, reverse=True)))
        known = re.compile(rf"(?<![\w.`])(?:{rows})(?![\w\[`])")
        given = [texts] if isinstance(texts, str) else texts
        parts = [x for text in given for x in _split(known.sub(r"`\g<0>`", text), ";") if x.strip()]
        if not parts:
            raise InputError(
                "The contrast is empty. Write one such as 'A - B', 'A + 2 * B' or 'A = 1'."
            )
        values, slopes = zip(*map(self._evaluated, parts), strict=True)
        weights = pd.DataFrame([*slopes]).fillna(0.0)
        covariance = self.covariance.loc[weights.columns, weights.columns]
        if lacking := covariance.index[covariance.isna().any()].tolist():
            raise InputError(f"The fit gives no covariance of {some(lacking)}.")
        names = [x.replace("`", "").strip() for x in parts]
        return names, np.array(values), (weights @ covariance @ weights.T).to_numpy()

    @torch.enable_grad()
    def _evaluated(self, text: str) -> tuple[float, dict[str, float]]:
        """One contrast, in which the rows are quoted; and its slope in each of those."""
        outside = re.sub("`[^`]*`", " ", text)
        if unknown := re.search(r"(?<![\w.])[^\W\d]\w*+(\[[^\]]*\])*+(?!\()", outside):
            raise InputError(
                f"The fit has no parameter {unknown[0]!r}. It has {some(self._values.index, 60)}."
            )
        left, *right = _split(text, "=")
        equation = Equation(f"({left}) - ({'='.join(right)})" if right else left)
        rows = {x: self._rows.get(x, x) for x in equation.names}
        named = {
            x: tensor(self._values.get(x, np.nan)).requires_grad_() for x in rows.values() if x
        }
        given = {name: named.get(row, tensor(0.0)) for name, row in rows.items()}
        value = equation(**given) if named else tensor(np.nan)
        slopes = torch.autograd.grad(value, [*named.values()]) if value.isfinite() else ()
        if not any(slopes):
            raise InputError(
                f"The contrast {text.replace('`', '').strip()!r} must be a finite number that "
                "depends on the fit's parameters."
            )
        return value.item(), {x: slope.item() for x, slope in zip(named, slopes, strict=True)}


def _split(text: str, sign: str) -> list[str]:
    """At each such sign that is not within a quoted name."""
    return re.split(f"{sign}(?=(?:[^`]*`[^`]*`)*[^`]*$)", text)


def rows_by_effect(rows: Sequence[str], terms: Sequence[str]) -> dict[str, dict[str, str]]:
    """For each thing that some of those terms shift: the effects' rows, with their terms."""
    found: dict[str, dict[str, str]] = {}
    for term in terms:
        for row in rows:
            if f"[{term}]" in row:
                found.setdefault(row.replace(f"[{term}]", "", 1), {})[row] = term
    return found
