"""Values, times and sizes that stand far from the rest. They are pointed out, and never removed."""

import numpy as np
import pandas as pd

from torchlong.data.cohort import Cohort
from torchlong.geometry.mesh import centre_and_radius
from torchlong.messages import some

_FAR = 5  # robust deviations
_GAP = 1.5  # times as far as the next value in


def find_outliers(cohort: Cohort) -> list[str]:
    measures = {repr(name): values for name, values in cohort.numbers.items()}
    for name, shapes in cohort.objects.items():
        radii = [centre_and_radius(x)[1].item() if x else np.nan for x in shapes]
        measures[f"The radius of {name!r}"] = np.array(radii)
    found = []

    def report(label: str, values: np.ndarray, remark: str) -> None:
        if visits := _far(values):
            where = some(f"{values[v]:.4g} for {cohort.describe(v)}" for v in visits)
            found.append(f"{label} {remark}: {where}.")

    report(repr(cohort.columns.time), cohort.times, "is far from the others")
    for label, values in measures.items():
        report(label, values, "is far from the others")
        groups = pd.Series(values).groupby(np.array(cohort.subjects, dtype=object))
        departures = (values - groups.transform("median")).where(groups.transform("count") > 2)
        departures = departures.where(departures != 0).to_numpy(copy=True)
        departures[_far(values)] = np.nan
        report(label, departures, "departs far from the subject's median, by")
    return found


def _far(values: np.ndarray) -> list[int]:
    """Far from the median, and past a gap: the long tail of a skewed score holds no outlier."""
    if np.isfinite(values).sum() < 8:
        return []
    low, middle, high = np.nanquantile(values, [0.1, 0.5, 0.9], method="nearest")
    found = np.zeros(len(values), bool)
    for reach in (values - middle, middle - values) if high > low else ():
        steps = np.append(0, np.sort(reach[reach > 0]))
        apart = (steps[1:] > _FAR * (high - low) / 2.56) & (steps[1:] > _GAP * steps[:-1])
        found |= reach >= np.append(steps[1:][apart], np.inf)[0]
    return np.flatnonzero(found).tolist()
