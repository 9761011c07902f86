"""Hold out last visits, and judge forecasts of them against carrying the last value forward."""

import numpy as np
import pandas as pd

from torchlong.data.cohort import Cohort
from torchlong.errors import InputError
from torchlong.inference.results import Result

_LEAST_VISITS = 3


def last_visits(cohort: Cohort) -> tuple[list[int], list[int]]:
    """The rows to keep, and those to hold out."""
    times = pd.Series(cohort.times).groupby(np.array(cohort.subjects, dtype=object))
    held = (times.transform("nunique") >= _LEAST_VISITS) & (times.transform("max") == cohort.times)
    if not held.any():
        raise InputError(f"No subject has the {_LEAST_VISITS} visits that holding one out needs.")
    return np.flatnonzero(~held).tolist(), np.flatnonzero(held).tolist()


def errors(
    result: Result, cohort: Cohort, kept: list[int], held: list[int], forecasts: pd.DataFrame
) -> pd.DataFrame:
    """A row per feature or object. Both methods are judged on the same values."""
    past, future = cohort.select(kept), cohort.select(held)
    past = past.select(past.canonical_order())
    rows = result.kind.forecast_errors(past, future, forecasts)
    table = {
        name: (len(own), np.sqrt(np.mean(own)), np.sqrt(np.mean(naive)), np.mean(covered))
        for name, (own, naive, covered) in rows.items()
        if len(own)
    }
    columns = ["count", "rmse", "carried_forward", "coverage"]
    return pd.DataFrame.from_dict(table, orient="index", columns=columns).rename_axis("feature")
