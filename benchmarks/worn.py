"""Real hippocampi, worn away at a known rate. Nothing here shares code with the package.

Each subject is one real label volume. Its signed distance is raised by the wear so far and by a
smooth error, turned by a few degrees, and sampled on a 1 mm grid again.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import cycle
from pathlib import Path

import nibabel
import numpy as np
import pandas as pd
from common import data_folder
from scipy import ndimage, stats
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation
from scipy.special import expit, ndtr

GRID = (48, 68, 48)
SPOT_WIDTH = 8.0  # in mm, at half of its height

# Of the place across the body and along it, each from 0 to 1. The head lies at 1.
PATTERNS: dict[str, Callable[[np.ndarray, np.ndarray], np.ndarray]] = {
    "head": lambda across, along: 0.5 + expit((along - 0.5) / 0.12),
    "tail": lambda across, along: 1.5 - expit((along - 0.5) / 0.12),
    "body": lambda across, along: 0.5 + 1.2 * np.exp(-(((along - 0.45) / 0.22) ** 2)),
    "side": lambda across, along: 0.3 + 1.4 * across,
}


@dataclass(frozen=True)
class Design:
    """A study.

    Attributes
    ----------
    years
        Of the visits, since the first. The last is held out.
    wear, error
        In mm a year, and in mm.
    uneven
        Whether subjects leave early, and are seen at intervals of their own.
    failed
        The share of fitted visits that have a quarter of the structure cut off.
    carrier_pace, carrier_size, head_size
        Factors on every other subject's wear and lengths; and the deviation of log-lengths.
    spot, dent
        What carriers lose besides at the centre of one spot, in mm a year; and what they lack
        there from the start, in mm.
    onset_std
        If not 0, wear counts from an onset with this deviation about age 74, and not from entry.
    labelled
        Whether the volumes keep the labels of head and body.
    expected
        Whether the table has each visit's ``expected_voxels``, which are slow to find.
    """

    subjects: int = 60
    years: tuple[float, ...] = (0, 1, 2, 3, 5)
    wear: float = 0.055
    pattern: str = "head"
    error: float = 0.15
    uneven: bool = False
    failed: float = 0.0
    carrier_pace: float = 1.0
    carrier_size: float = 1.0
    head_size: float = 0.0
    spot: float = 0.0
    dent: float = 0.0
    onset_std: float = 0.0
    labelled: bool = False
    expected: bool = False


def true_map(pattern: str, points: np.ndarray) -> np.ndarray:
    """The relative wear at the points of a hippocampus that lies as the label volumes do."""
    return wear_pattern(pattern, points, points)


def true_rates(design: Design, table: pd.DataFrame, points: dict[str, np.ndarray]) -> pd.DataFrame:
    """By subject: the outward rate at some ``points`` of their surface, as it lay at any visit.

    It is that of the half level of the chance of being inside, blurred by 0.8 mm. So it sums to the
    expected loss of voxels, which exceeds the wear times that surface's area by about a fifth.
    """
    rates = {}
    for name, visits in table.groupby("subject"):
        first, mask = visits.iloc[0], padded_labels(visits["anatomy"].iloc[0]) > 0
        distance, places = signed_distance(mask), np.moveaxis(np.indices(mask.shape), 0, -1)
        wear = design.wear * first["pace"] * wear_pattern(design.pattern, places, np.argwhere(mask))
        worn = distance + (visits["age"].mean() - first["onset"]) * wear
        low, high = (f(np.argwhere(mask), 0) + x for f, x in ((np.min, -4), (np.max, 5)))
        fine = np.indices(2 * (high - low)) / 2 + low[:, None, None, None]
        depths = ndimage.map_coordinates(worn, fine, order=1, cval=9.0) / -design.error
        losses = (
            ndimage.map_coordinates(wear, fine, order=1) * stats.norm.pdf(depths) / design.error
        )
        chances, losses = (ndimage.gaussian_filter(x, 1.6) for x in (ndtr(depths), losses))
        level = np.abs(chances - 0.5) < 0.1
        slopes = np.linalg.norm([x[level] for x in np.gradient(chances, 0.5)], axis=0)
        surface, speeds = np.argwhere(level), -losses[level] / slopes
        rates[name] = speeds[_nearest_points(surface / 2, points[name])].mean(1)
    return pd.DataFrame(rates).T


def _nearest_points(surface: np.ndarray, points: np.ndarray) -> np.ndarray:
    """``(points, 4)``: the nearest of a surface's, once the scan's turn and shift are undone."""
    tree = KDTree(surface)
    points = points - points.mean(0) + surface.mean(0)
    for _ in range(20):
        targets, own = surface[tree.query(points[::4])[1]], points - points[::4].mean(0)
        turn = Rotation.align_vectors(targets - targets.mean(0), own[::4])[0]
        points = turn.apply(own) + targets.mean(0)
    return tree.query(points, 4)[1]


def spot_centre(points: np.ndarray) -> np.ndarray:
    """Of the points of such a hippocampus's surface, that on top of the middle of its body."""
    low, high = points.min(0), points.max(0)
    section = points[np.abs((points[:, 1] - low[1]) / (high[1] - low[1]) - 0.5) < 0.05]
    above = section.mean(0) + np.array([0, 0, 8])
    return points[np.linalg.norm(points - above, axis=1).argmin()]


def write_cohort(design: Design, seed: int, folder: Path) -> pd.DataFrame:
    """Label volumes, and their table with the truth and the voxel counts.

    One seed gives the same visits whatever share of them fails. Beyond 120 subjects, the real
    anatomies repeat.
    """
    random, failures = np.random.default_rng(seed), np.random.default_rng([seed, 1])
    onsets = np.random.default_rng([seed, 2])
    files = random.permutation(sorted(data_folder("hippocampus-labels").glob("*.nii.gz")))
    folder.mkdir(parents=True, exist_ok=True)
    schedules = [_schedule(design, random) for _ in range(design.subjects)]
    fitted = [(i, j) for i, years in enumerate(schedules) for j in range(len(years) - 1)]
    failed = {
        fitted[k] for k in failures.permutation(len(fitted))[: round(design.failed * len(fitted))]
    }
    rows = []
    for i, (file, years) in enumerate(zip(cycle(files), schedules)):
        carrier, entry = i % 2, random.normal(74, 5)
        pace = np.exp(random.normal(0, 0.4)) * design.carrier_pace**carrier
        size = np.exp(random.normal(0, design.head_size)) * design.carrier_size**carrier
        onset = 74 + design.onset_std * onsets.normal() if design.onset_std else entry
        labels = padded_labels(file)
        distance, inside = signed_distance(labels > 0), np.argwhere(labels)
        places = np.moveaxis(np.indices(distance.shape), 0, -1)
        wear = design.wear * pace * wear_pattern(design.pattern, places, inside)
        if (design.spot or design.dent) and carrier:
            centre = spot_centre(np.argwhere(np.abs(distance) < 0.5))
            bell = 0.5 ** (np.square(places - centre).sum(-1) * 4 / SPOT_WIDTH**2)
            wear, distance = wear + design.spot * bell, distance + design.dent * bell
        regions = _nearest_label(labels) if design.labelled else None
        for j, year in enumerate(years):
            worn = distance + (year + (entry - onset)) * wear
            mask = scan(worn, regions, inside.mean(0), size, design.error, random)
            if (i, j) in failed:
                mask = _cut(mask, failures)
            path = folder / f"s{i:03d}_{j}.nii.gz"
            nibabel.save(nibabel.Nifti1Image(mask.astype(np.uint8), np.eye(4)), path)
            rows.append(
                {
                    "subject": f"s{i:03d}",
                    "age": round(entry + year, 3),
                    "mesh": str(path),
                    "carrier": ("no", "yes")[carrier],
                    "icv": 1.5e6 * size**3,
                    "pace": pace,
                    "onset": onset,
                    "anatomy": str(file),
                    "voxels": np.count_nonzero(mask),
                    "head_voxels": np.count_nonzero(mask == 1),
                    "failed": (i, j) in failed,
                    "held_out": j == len(years) - 1,
                }
            )
            if design.expected:
                rows[-1]["expected_voxels"] = _expected(worn, size, design.error)
    return pd.DataFrame(rows)


def with_score(
    table: pd.DataFrame, noise: float, seed: int, own_clock: bool = False
) -> pd.DataFrame:
    """With an ``MMSE`` that falls along a Gompertz curve as the wear goes on, in whole points.

    With ``own_clock``, each subject's score keeps the onset and the pace of another's wear.
    """
    random, clocks = (
        np.random.default_rng([seed, 3]),
        table.groupby("subject")[["onset", "pace"]].first(),
    )
    if own_clock:
        clocks = clocks.set_axis(np.roll(clocks.index, 1))
    onset, pace = clocks.loc[table["subject"]].to_numpy().T
    clean = 30 * np.exp(-np.exp((pace * (table["age"] - onset) - 8) / 9))
    scores = (clean + random.normal(0, noise, len(table))).round().clip(0, 30)
    return table.assign(MMSE=scores, score_onset=onset, score_pace=pace)


def _schedule(design: Design, random: np.random.Generator) -> np.ndarray:
    years = np.array(design.years, float)
    if design.uneven:
        gaps = np.diff(years[:-1])[: random.integers(1, len(years) - 1)]
        seen = np.append(0, (gaps * random.uniform(0.5, 1.5, len(gaps))).cumsum())
        years = np.append(seen, seen[-1] + years[-1] - years[-2])
    return years + np.append(0, random.normal(0, 0.08, len(years) - 1))


def padded_labels(file: Path | str) -> np.ndarray:
    return np.pad(np.asarray(nibabel.load(file).dataobj), 8)


def signed_distance(mask: np.ndarray) -> np.ndarray:
    """Negative inside."""
    outside, inside = (ndimage.distance_transform_edt(x) for x in (~mask, mask))
    return ndimage.gaussian_filter(np.where(mask, 0.5 - inside, outside - 0.5), 0.5)


def _nearest_label(labels: np.ndarray) -> np.ndarray:
    return labels[tuple(ndimage.distance_transform_edt(labels == 0, return_indices=True)[1])]


def wear_pattern(pattern: str, places: np.ndarray, body: np.ndarray) -> np.ndarray:
    shares = ((places - body.min(0)) / np.ptp(body, axis=0)).clip(0, 1)
    return PATTERNS[pattern](shares[..., 0], shares[..., 1])


def scan(
    distance: np.ndarray,
    regions: np.ndarray | None,
    centre: np.ndarray,
    size: float,
    error: float,
    random: np.random.Generator,
) -> np.ndarray:
    turn = Rotation.from_rotvec(random.normal(0, 2, 3), degrees=True).as_matrix() / size
    offset = centre + random.normal(0, 1, 3) - turn @ (np.array(GRID) / 2)
    seen = ndimage.affine_transform(distance, turn, offset, GRID, order=1, cval=9.0)
    noise = ndimage.gaussian_filter(random.normal(size=GRID), 3.0, mode="wrap")
    mask = size * seen + error * noise / noise.std() < 0
    if regions is None:
        return mask
    return mask * ndimage.affine_transform(regions, turn, offset, GRID, order=0, mode="nearest")


def _expected(distance: np.ndarray, size: float, error: float) -> float:
    """The mean count of a scan's voxels, over its errors and its poses."""
    corners = np.argwhere(ndimage.minimum_filter(distance, 3) < 4 * error)
    inside = corners + np.random.default_rng(0).uniform(-0.5, 0.5, (8, len(corners), 3))
    depths = ndimage.map_coordinates(distance, inside.reshape(-1, 3).T, order=1)
    return size**3 * ndtr(-size * depths / error).sum() / len(inside)


def _cut(mask: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Without the quarter of its voxels that lies at one end."""
    along = np.indices(mask.shape)[1] * random.choice([-1, 1])
    return mask * (along <= np.quantile(along[mask > 0], 0.75))
