"""Scale each subject's shapes as if all had one size of head."""

import numpy as np
import pandas as pd

from torchlong.data.cohort import Cohort
from torchlong.data.covariates import column_named
from torchlong.errors import InputError
from torchlong.messages import some

_IMPOSSIBLE = 3  # times the usual volume of a head, or that share of it


def usual_head_size(cohort: Cohort, column: str | None) -> float | None:
    return None if column is None else float(_head_sizes(cohort, column).median())


def head_scales(cohort: Cohort, column: str | None, usual: float | None) -> np.ndarray | None:
    """For each visit, the factor on its lengths. All of a subject's visits get the same one."""
    if column is None:
        return None
    sizes = _head_sizes(cohort, column)
    usual = usual or sizes.median()
    if len(odd := sizes[np.abs(np.log(sizes / usual)) > np.log(_IMPOSSIBLE)]):
        which = some(f"{size:g} for {subject}" for subject, size in odd.items())
        raise InputError(
            f"The head size {column!r} is {which}, where {usual:g} is usual. Check its unit, and "
            "any code for missing."
        )
    return np.cbrt(usual / sizes[list(cohort.subjects)].to_numpy())


def _head_sizes(cohort: Cohort, column: str) -> pd.Series:
    """By subject. An estimate from each scan varies a little, so it takes their median."""
    cells = column_named(cohort, column, "head size")
    sizes = pd.to_numeric(cells.astype(object), errors="coerce")
    if wrong := np.flatnonzero(cells.notna() & ~(np.isfinite(sizes) & (sizes > 0))).tolist():
        which = some(f"{cells.iloc[v]} for {cohort.describe(v)}" for v in wrong)
        raise InputError(f"The head size {column!r} must be a positive volume, but is {which}.")
    sizes = sizes.groupby(np.array(cohort.subjects, object)).median()
    if lacking := sizes.index[sizes.isna()].tolist():
        raise InputError(
            f"The head size {column!r} is missing for the subjects {some(lacking)}. Fill it in, or "
            "leave those subjects out."
        )
    return sizes
