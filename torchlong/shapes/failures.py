"""The visits that a fit takes for failed segmentations, and whether one group has most of them."""

import pandas as pd

from torchlong.data.covariates import from_design, stored
from torchlong.messages import counted, some, warn
from torchlong.shapes.results import ShapeResult


def failures_by_group(result: ShapeResult) -> pd.DataFrame:
    """By level of each categorical covariate: its ``visits``, and how many are ``suspect``."""
    design, covariates = result.subject_design(), stored(result.settings)
    groups = from_design(covariates, design.to_numpy()).set_axis(design.index)
    suspects, rows = pd.Series(result.suspects, result.visits["subject"]), []
    for name in (x.name for x in covariates if x.levels):
        for level, own in suspects.groupby(groups[name]):
            rows.append((f"{name}={level}", len(own), int(own.sum())))
    return pd.DataFrame(rows, columns=["group", "visits", "suspect"])


def warn_of_suspects(result: ShapeResult) -> None:
    suspects, time = result.suspect_visits, result.columns.time
    which = some(f"{name} at {time} {when:g}" for name, when in suspects)
    counts = [
        f"{x.suspect} of {x.visits} with {x.group}" for x in failures_by_group(result).itertuples()
    ]
    by_group = f" They are {', '.join(counts)}." if counts else ""
    warn(
        f"The fit all but left out {counted(len(suspects), 'visit')} that the subject's other "
        f"visits contradict, as they would a failed segmentation: {which}. Look at them.{by_group}"
    )
