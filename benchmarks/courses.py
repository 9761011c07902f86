"""Real hippocampi whose change is not steady. Nothing here shares code with the package.

They are scanned as in ``worn.py``. A *course* says what happens to one subject.
"""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import nibabel
import numpy as np
import pandas as pd
from common import data_folder
from worn import padded_labels, scan, signed_distance, wear_pattern

SCANNER = 0.12
"""How much wider the new scanner draws, in mm."""
SLOWING = 0.5
"""The share of the wear that the drug prevents."""


class Course(NamedTuple):
    """By visit, of which the last is held out.

    ``depths`` of wear are in mm, times the pattern. ``sizes`` are factors on all lengths, and
    ``widths`` are added all over. ``columns`` hold the covariates and the truth.
    """

    ages: np.ndarray
    depths: np.ndarray
    sizes: np.ndarray | float = 1.0
    widths: np.ndarray | float = 0.0
    columns: dict[str, object] | None = None


Rule = Callable[[int, np.random.Generator], Course]
"""From a subject's group, 0 or 1."""


def accelerating(group: int, random: np.random.Generator) -> Course:
    """Wear becomes five times as fast at the subject's onset."""
    ages = random.normal(71, 2) + _years(random, 0, 1.5, 3, 4.5, 6, 8)
    onset, pace = random.normal(74, 2), np.exp(random.normal(0, 0.25))
    return Course(ages, pace * accelerated(ages - onset), columns={"onset": onset, "pace": pace})


def accelerated(since: np.ndarray) -> np.ndarray:
    """The depth of wear at the median pace, so long after the onset."""
    return 0.022 * (since + 4 * since.clip(0))


def growing(group: int, random: np.random.Generator) -> Course:
    """From 40% of the adult volume at birth, levelling off."""
    ages = random.uniform(0, 2) + _years(random, 0, 1, 2, 3, 4, 6)
    pace = np.exp(random.normal(0, 0.2))
    return Course(ages, 0 * ages, np.cbrt(1 - 0.6 * np.exp(-pace * ages / 3)))


def changing_scanner(group: int, random: np.random.Generator) -> Course:
    """One group has its third visit, and all later ones, on a scanner that draws wider."""
    years, pace = _years(random, 0, 1, 2, 3, 5), np.exp(random.normal(0, 0.4))
    new = group * (np.arange(len(years)) >= 2)
    columns = {"scanner": np.where(new, "new", "first"), "pace": pace}
    return Course(random.normal(74, 5) + years, 0.055 * pace * years, 1.0, SCANNER * new, columns)


def treated(group: int, random: np.random.Generator) -> Course:
    """One group takes a drug from its second visit on."""
    years, pace = _years(random, 0, 1, 2, 3, 4, 6), np.exp(random.normal(0, 0.4))
    exposure = group * (years - years[1]).clip(0)
    depths = 0.055 * pace * (years - SLOWING * exposure)
    return Course(random.normal(74, 5) + years, depths, columns={"years_on_drug": exposure})


def reversing(group: int, random: np.random.Generator) -> Course:
    """Wear turns into regrowth, at a time of the subject's own, counted from their first visit."""
    years, rupture = _years(random, 0, 1, 2, 3, 4, 5, 6, 7), random.normal(3, 1)
    before, after = 0.11 * np.exp(random.normal(0, 0.25, 2))
    depths = before * np.minimum(years, rupture) - after * (years - rupture).clip(0)
    return Course(years, depths, columns={"rupture": rupture})


def losing_fast(group: int, random: np.random.Generator) -> Course:
    """Patients' hippocampi are small, and lose up to a fifth of their volume a year."""
    years = _years(random, 0, 1, 2, 3, 4)
    wear = random.uniform(0.06, 0.24) if group else 0.03 * np.exp(random.normal(0, 0.4))
    size = random.uniform(0.75, 0.9) if group else 1.0
    return Course(random.normal(74, 5) + years, wear * years / size, size)


def write_courses(
    rule: Rule,
    seed: int,
    folder: Path,
    subjects: int = 40,
    pattern: str = "head",
    error: float = 0.15,
) -> pd.DataFrame:
    """Label volumes, and their table. ``voxels`` are counted, and ``true_voxels`` lack the widths.

    ``error`` is that of segmentation, in mm.
    """
    random, rows = np.random.default_rng(seed), []
    files = random.permutation(sorted(data_folder("hippocampus-labels").glob("*.nii.gz")))
    folder.mkdir(parents=True, exist_ok=True)
    for i, file in enumerate(files[:subjects]):
        course, labels = rule(i % 2, random), padded_labels(file)
        distance, inside = signed_distance(labels > 0), np.argwhere(labels)
        wear = wear_pattern(pattern, np.moveaxis(np.indices(distance.shape), 0, -1), inside)
        table = pd.DataFrame(course._asdict() | {"columns": 0} | (course.columns or {}))
        for j, visit in table.iterrows():
            worn, state = distance + visit["depths"] * wear, random.integers(2**62)
            given = None, inside.mean(0), visit["sizes"], error
            masks = [
                scan(worn - width, *given, np.random.default_rng(state))
                for width in dict.fromkeys([visit["widths"], 0.0])
            ]
            path = folder / f"s{i:03d}_{j}.nii.gz"
            nibabel.save(nibabel.Nifti1Image(masks[0].astype(np.uint8), np.eye(4)), path)
            rows.append(
                {
                    "subject": f"s{i:03d}",
                    "age": round(visit["ages"], 3),
                    "mesh": str(path),
                    "group": "ab"[i % 2],
                    "voxels": np.count_nonzero(masks[0]),
                    "true_voxels": np.count_nonzero(masks[-1]),
                    "held_out": j == len(table) - 1,
                }
                | {name: visit[name] for name in course.columns or {}}
            )
    return pd.DataFrame(rows)


def _years(random: np.random.Generator, *planned: float) -> np.ndarray:
    return np.array(planned) + np.append(0, random.normal(0, 0.08, len(planned) - 1))
