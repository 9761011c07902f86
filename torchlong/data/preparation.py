"""From shapes as they were read to shapes that can be fitted: mended, decimated and aligned."""

import statistics
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch

from torchlong.data.alignment import Poses
from torchlong.data.cohort import Cohort
from torchlong.data.correspondence import doubt_order
from torchlong.data.decimation import decimate
from torchlong.data.repair import MENDED, repair
from torchlong.data.shape import Shape, homogeneous
from torchlong.errors import InputError
from torchlong.geometry.devices import CPU
from torchlong.geometry.samples import sizes_of
from torchlong.messages import counted, doubt, note, refuse, some, warn
from torchlong.progress import tracked
from torchlong.threads import serial_blas
from torchlong.workers import ALONE, Workers

# Mending these changes what the distance sees, in a way that the user may not expect.
_NOTABLE = ("stray fragments", "parts that are inside out", "wide openings")
_ODD_SIZE, _IMPOSSIBLE_SIZE = 2, 8


@serial_blas()
def prepare_shapes(
    cohort: Cohort,
    landmarks: Sequence[bool],
    align: str,
    size: int | None,
    template: Sequence[Shape] | None = None,
    review: bool = True,
    workers: Workers = ALONE,
    scales: np.ndarray | None = None,
    device: torch.device = CPU,
) -> tuple[Cohort, np.ndarray | None]:
    """The cohort, and each visit's motion ``(d + 1, d + 1)`` if it was aligned or scaled.

    ``landmarks`` says of each object whether its points correspond; those stay as they are.
    ``scales`` multiply the lengths of each visit.
    """
    if size and all(landmarks):
        raise InputError("Landmarks cannot be decimated. Use the varifold or the current distance.")
    objects, faults = dict(cohort.objects), dict[int, str]()
    for name, paired in zip(cohort.objects, landmarks, strict=True):
        if paired:
            faults |= _wrong_counts(cohort, name, workers)
        else:
            objects[name] = _mended(cohort, name)
            if size:
                shapes = tracked(objects[name], f"decimating {name}", "shapes")
                objects[name] = tuple(shape and decimate(shape, size) for shape in shapes)
                note(f"The shapes in {name!r} were decimated to at most about {size:,} cells.")
    cohort = replace(cohort, objects=objects)
    scalings = None if scales is None else _scalings(cohort, scales)
    if scalings is not None:
        cohort = cohort.moved(scalings)
    if any(workers.join([bool(pointlike := _without_extent(cohort))])):
        faults |= pointlike
    elif align != "similarity":
        faults |= _wrong_sizes(cohort, workers)
    sound = [x for x in np.flatnonzero(cohort.present.all(1)).tolist() if x not in faults]
    for name, paired in zip(cohort.objects, landmarks, strict=True):
        if paired and sound and review:
            doubt_order(cohort.select(sound), name)
    if align == "none" and sound and review:
        Poses(cohort.select(sound), landmarks, device=device).review()
    refuse(workers.join([*faults.values()]))
    if align == "none":
        return cohort, scalings
    motions = Poses(cohort, landmarks, template, device).align(align == "similarity", workers)
    note(f"The shapes were aligned ({align}): visits to their baseline, baselines to each other.")
    cohort = cohort.moved(motions)
    if align == "similarity":
        refuse(workers.join([*_wrong_sizes(cohort, workers).values()]))
    return cohort, motions if scalings is None else motions @ scalings


def _scalings(cohort: Cohort, scales: np.ndarray) -> np.ndarray:
    """About the centre of each subject's first visit, so that aligned shapes stay so.

    An object counts with its first shape; or for a subject who never has it, with the others' mean.
    """
    firsts: dict[str, dict[str, np.ndarray]] = {name: {} for name in cohort.objects}
    order = cohort.canonical_order()
    for own, shapes in zip(firsts.values(), cohort.objects.values(), strict=True):
        middles = sizes_of(shapes).centres.numpy()
        for visit in filter(shapes.__getitem__, order):
            own.setdefault(cohort.subjects[visit], middles[visit])
    known: list[tuple[dict[str, np.ndarray], np.ndarray]]
    known = [(own, np.mean([*own.values()], 0)) for own in firsts.values() if own]
    centres = {x: np.mean([own.get(x, usual) for own, usual in known], 0) for x in cohort.subjects}
    each = zip(scales, (centres[name] for name in cohort.subjects), strict=True)
    return np.stack([homogeneous(k * np.eye(len(centre)), (1 - k) * centre) for k, centre in each])


def _mended(cohort: Cohort, name: str) -> tuple[Shape, ...]:
    shapes, totals, where = [], Counter[str](), defaultdict(list)
    for visit, shape in enumerate(tracked(cohort.objects[name], f"mending {name}", "shapes")):
        mended, faults = repair(shape) if shape else (shape, Counter())
        shapes.append(mended)
        totals += faults
        for fault in faults:
            where[fault].append(visit)
    for fault, visits in where.items():
        # A convention that all share is no surprise.
        surprising = fault in _NOTABLE and len(visits) < len(shapes)
        which = f": {some(map(cohort.describe, visits), 4)}" if len(visits) < len(shapes) else ""
        (warn if surprising else note)(
            f"In {name!r}, {fault} were {MENDED.get(fault, 'left as they are')}: "
            f"{totals[fault]:,} in {counted(len(visits), 'shape')}"
            f"{which if surprising or len(visits) <= 8 else ''}."
        )
    return tuple(shapes)


def _wrong_counts(cohort: Cohort, name: str, workers: Workers) -> dict[int, str]:
    counts = {k: len(shape.points) for k, shape in enumerate(cohort.objects[name]) if shape}
    usual = statistics.mode(workers.join([*counts.values()]) or [0])
    return {
        visit: f"The landmark distance needs corresponding points, but most shapes have {usual} "
        f"and that of {cohort.describe(visit)} has {count}. Use the varifold or the current "
        "distance, which need no correspondence."
        for visit, count in counts.items()
        if count != usual
    }


def _without_extent(cohort: Cohort) -> dict[int, str]:
    return {
        visit: f"The shape of {cohort.describe(visit)} has no extent: it is a single point."
        for visit in range(len(cohort))
        if not np.ptp(
            np.vstack([s.points.numpy() for s in cohort.shapes_of(visit) if s]), axis=0
        ).any()
    }


def _wrong_sizes(cohort: Cohort, workers: Workers) -> dict[int, str]:
    """Of sizes that are only odd, it warns."""
    faults: dict[int, str] = {}
    for name, shapes in cohort.objects.items():
        radii = sizes_of(shapes).radii.numpy()
        usual = statistics.median_high(workers.join(radii[np.isfinite(radii)].tolist()) or [1.0])
        factors = np.exp(np.abs(np.log((radii + 1e-100) / (usual + 1e-100))))
        faults |= {
            visit: f"In {name!r}, the shape of {cohort.describe(visit)} has a radius of "
            f"{radii[visit]:.3g}, where most have {usual:.3g}: the cohort looks to be in mixed "
            "units. Check that file and its unit of length."
            for visit in np.flatnonzero(factors > _IMPOSSIBLE_SIZE).tolist()
        }
        if odd := np.flatnonzero((factors > _ODD_SIZE) & (factors <= _IMPOSSIBLE_SIZE)).tolist():
            doubt(
                f"In {name!r}, the shapes of {some(map(cohort.describe, odd))} are over twice or "
                "under half the usual size. Is the cohort in mixed units?"
            )
    return faults
