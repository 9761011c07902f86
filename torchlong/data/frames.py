"""Bring shapes whose files state different frames into one, and reflect those asked for."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from torchlong.data.cohort import Cohort
from torchlong.data.shape import FRAMES, RAS, Elsewhere, Frame, Shape, carry
from torchlong.messages import counted, doubt, note, some, warn
from torchlong.workers import Workers

_EXAMPLES, _POINTS = 8, 200
_ROUNDING = 1e-3  # in millimetres
_CLEARLY = 0.5  # of the gap as they lie, for shapes to be moved that state no frame


def in_one_frame(cohort: Cohort, workers: Workers) -> Cohort:
    """In RAS, if they mix frames. A cohort in one frame keeps its coordinates.

    Shapes that state none are taken to be in the others' frame, unless they plainly lie as in RAS
    or LPS.
    """
    own = [(name, x) for name, x in _shapes(cohort) if x._dimension == 3]
    frames = workers.join([x._frame for _, x in own if x._frame])
    if not (counts := Counter(x.name for x in frames)):
        return cohort
    # FreeSurfer's surface RAS has its origin at the centre of each scan.
    alike = len(counts) == 1 and np.ptp([x.to_ras for x in frames], axis=0).max() < _ROUNDING
    silent = _examples([(name, x) for name, x in own if not x._frame], workers)
    frame = next(iter(counts))
    if alike and not silent:
        return replace(cohort, frame=frame)
    stated = _examples([(name, x) for name, x in own if x._frame], workers)
    in_ras = [(name, carry(x.to_ras, points), x) for name, points, x in stated if x]
    as_lps = [(name, carry(FRAMES["LPS"].to_ras, points), x) for name, points, x in silent]
    gaps = {"RAS": _gap(silent, in_ras), "LPS": _gap(as_lps, in_ras)}
    if alike and min(gaps.values()) >= _CLEARLY * _gap(silent, stated):
        return replace(cohort, frame=frame)
    assumed = "LPS" if gaps["LPS"] < _CLEARLY * gaps["RAS"] else "RAS"
    kinds = [f"{counted(count, 'shape')} in {name}" for name, count in counts.items()]
    kinds += ["whose origin differs between scans"] * (len(counts) == 1 and not silent)
    kinds += [f"others that state none, and lie as in {assumed}"] * bool(silent)
    warn(f"The cohort mixes frames: {some(kinds)}. All were brought into RAS, the scanner's.")
    objects = {
        name: tuple(converted(x, RAS, FRAMES[assumed]) for x in shapes)
        for name, shapes in cohort.objects.items()
    }
    return replace(cohort, objects=objects, frame=RAS.name)


def in_frame_of_fit(cohort: Cohort, frame: str | None) -> Cohort:
    if not (frame and cohort.frame) or frame == cohort.frame:
        return cohort
    if frame not in FRAMES:
        doubt(f"These shapes are in {cohort.frame}, and those of the fit were in {frame}.")
        return cohort
    note(f"The shapes were brought from {cohort.frame} into {frame}, the frame of the fit.")
    objects = {
        name: tuple(converted(x, FRAMES[frame], FRAMES.get(cohort.frame)) for x in shapes)
        for name, shapes in cohort.objects.items()
    }
    return replace(cohort, objects=objects, frame=frame)


def converted(shape: Shape, frame: Frame | None, assumed: Frame | None = None) -> Shape:
    own = shape._frame or assumed
    if not (frame and own and _is_here(shape)) or own.name == frame.name:
        return shape
    return shape.in_3d()._carried(np.linalg.solve(frame.to_ras, own.to_ras), frame)


def mirrored(cohort: Cohort, visits: np.ndarray) -> Cohort:
    """In the plane x = 0, which parts left from right in the scanner's frames."""

    def reflected(shape: Shape) -> Shape:
        flip = np.diag([-1.0] + [1.0] * shape.points.shape[1])
        return shape._carried(flip, shape._frame) if _is_here(shape) else shape

    objects = {
        name: tuple(reflected(x) if chosen else x for x, chosen in zip(shapes, visits, strict=True))
        for name, shapes in cohort.objects.items()
    }
    return cohort.with_objects(objects)


Example = tuple[str, np.ndarray, Frame | None]


def _is_here(shape: Shape) -> bool:
    return bool(shape) and not isinstance(shape, Elsewhere)


def _shapes(cohort: Cohort) -> Iterator[tuple[str, Shape]]:
    order, objects = cohort.canonical_order(), cohort.objects.items()
    return ((name, x[k]) for name, x in objects for k in order if _is_here(x[k]))


def _examples(shapes: list[tuple[str, Shape]], workers: Workers) -> list[Example]:
    some_shapes = shapes[:: max(1, len(shapes) // _EXAMPLES)]
    thinned = ((k, x, max(1, len(x.points) // _POINTS)) for k, x in some_shapes)
    return workers.join([(k, x.points.numpy()[::step], x._frame) for k, x, step in thinned])


def _gap(these: Sequence[Example], those: Sequence[Example]) -> float:
    """From each shape to the nearest of its own object. It is 0 if they have none in common."""
    trees = [(name, KDTree(points)) for name, points, _ in those]
    gaps = (
        [tree.query(points)[0].mean() for other, tree in trees if other == name]
        for name, points, _ in these
    )
    return float(sum(min(own, default=0.0) for own in gaps))
