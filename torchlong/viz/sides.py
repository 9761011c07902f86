"""The directions that shapes are seen from, with their anatomical names where those are known."""

from collections.abc import Sequence

import numpy as np

from torchlong.errors import InputError
from torchlong.shapes.results import ShapeResult

_ANATOMICAL = {
    "right": 1,
    "anterior": 2,
    "superior": 3,
    "left": -1,
    "posterior": -2,
    "inferior": -3,
}
_COORDINATES = {"+x": 1, "+y": 2, "+z": 3, "-x": -1, "-y": -2, "-z": -3}


def anatomical_axes(result: ShapeResult) -> np.ndarray | None:
    """Rows: right, anterior and superior, in the model's frame."""
    known = result.settings.get("anatomical_axes")
    return None if known is None else np.array(known)


def directions(anatomical: np.ndarray, axes: np.ndarray) -> list[str]:
    """The initials of the directions that lie nearest to a view's across and up."""
    return [_nearest(anatomical @ axis, _ANATOMICAL)[0].upper() for axis in axes[:2]]


def sides_of(
    points: np.ndarray, anatomical: np.ndarray | None, wanted: str | Sequence[str] | None
) -> dict[str, np.ndarray]:
    """By caption, a view's axes: across, up, and towards the eye.

    By default they are the four sides around the shapes' longest axis, which stands upright.
    """
    if points.shape[1] == 2:
        return {"": np.eye(3)}
    frame, names = (np.eye(3), _COORDINATES) if anatomical is None else (anatomical, _ANATOMICAL)
    longest = np.argsort((points @ frame.T).std(0))[::-1]
    around = [sign * (axis + 1) for axis in sorted(longest[1:], reverse=True) for sign in (1, -1)]
    by_code = {code: name for name, code in names.items()}
    words = wanted.split(",") if isinstance(wanted, str) else wanted
    views = {}
    for side in [by_code[x] for x in around] if words is None else [str(x).strip() for x in words]:
        if side not in names:
            reason = (
                "" if anatomical is not None else " Only label volumes tell the anatomical ones."
            )
            raise InputError(f"The sides are {', '.join(names)}; not {side!r}.{reason}")
        eye = np.sign(names[side]) * frame[abs(names[side]) - 1]
        across_axis = abs(names[side]) - 1 == longest[0]
        up = frame[max(longest[1:]) if across_axis else longest[0]]
        caption = f"from {side}".replace("-", "−") if anatomical is None else side
        views[caption] = np.stack([np.cross(up, eye), up, eye])
    if not views:
        raise InputError(f"Name at least one of the sides {', '.join(names)}.")
    return views


def _nearest(vector: np.ndarray, names: dict[str, int]) -> str:
    return max(names, key=lambda name: np.sign(names[name]) * vector[abs(names[name]) - 1])
