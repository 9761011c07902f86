"""Label volumes whose headers have lost the size of their voxels."""

import numpy as np
import pandas as pd

from torchlong.data.cohort import Cohort
from torchlong.data.shape import Segmented
from torchlong.messages import doubt, note, some
from torchlong.workers import Workers

_SAME = 0.01  # in the logarithm of a voxel's volume
_USUAL_NOISE = 0.02  # likewise, of a structure's volume from one scan to the next
_USUAL_CHANGE = 0.08  # which may be true, where no two scans of one voxel size show the trend


def doubt_voxel_sizes(cohort: Cohort, workers: Workers) -> None:
    """A true change of voxel size keeps a structure's volume; a wrong header, its voxel count."""
    for name, shapes in cohort.objects.items():
        rows = workers.join(
            [
                (visit, x.header.voxel_size, sum(x.label_volumes.values()))
                for visit, x in enumerate(shapes)
                if isinstance(x, Segmented)
            ]
        )
        if not rows:
            continue
        steps = _steps(cohort, rows)
        same = steps["voxel"].abs() < _SAME
        usual = steps[same & (steps["time"] > 0)]
        rate = (usual["volume"] / usual["time"]).median() if len(usual) else 0.0
        steps["jump"] = steps["volume"] - rate * steps["time"]
        noise = 1.5 * steps["jump"][same].abs().median() if same.sum() > 5 else _USUAL_NOISE
        for sizes, changes in steps[~same].groupby("sizes"):
            jump = (changes["jump"] * np.sign(changes["voxel"])).median()
            said = f"In {name!r}, the voxel size differs within subjects, between {sizes} mm"
            least = 2 * noise / len(changes) ** 0.5 if len(usual) else _USUAL_CHANGE
            if jump < max(changes["voxel"].abs().median() / 2, least):
                note(f"{said}. The volumes do not jump with it.")
                continue
            doubt(
                f"{said}, and the volume jumps with it by {np.expm1(jump):.0%}, at "
                f"{some(map(cohort.describe, changes.index), 4)}. Those files, or the ones before "
                "them, seem to have lost their voxel size. Give them their scans' headers."
            )


def _steps(cohort: Cohort, rows: list[tuple[int, np.ndarray, float]]) -> pd.DataFrame:
    """By visit, the changes since the subject's last: in time, and in the logarithms of volumes."""
    table = pd.DataFrame(
        [
            (cohort.subjects[k], cohort.times[k], np.log(size.prod()), np.log(volume), _shown(size))
            for k, size, volume in rows
        ],
        [k for k, *_ in rows],
        ["subject", "time", "voxel", "volume", "size"],
    ).sort_values(["subject", "time", "voxel"])
    before = table.groupby("subject").shift().dropna()
    after, numbers = table.loc[before.index], ["time", "voxel", "volume"]
    sizes = [" and ".join(sorted(x)) for x in zip(before["size"], after["size"], strict=True)]
    return (after[numbers] - before[numbers]).astype(float).assign(sizes=sizes)


def _shown(size: np.ndarray) -> str:
    return " × ".join(f"{side:.3g}" for side in sorted(size))
