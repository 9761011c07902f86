"""Whether a fit's latent classes are too many."""

import numpy as np

from torchlong.errors import InputError
from torchlong.messages import warn

_LEAST_SUBJECTS = 5  # for each class
_EMPTY = 3  # expected members
_APART = 0.3  # the share of the doubt between two classes that their members' data must settle
_ADVICE = "Choose their number with torchlong diagnose classes (in Python, compare_classes)."


def check_enough(subjects: int, count: int) -> None:
    if subjects < _LEAST_SUBJECTS * count:
        raise InputError(
            f"{count} classes need at least {_LEAST_SUBJECTS * count} subjects, and there are "
            f"{subjects}. Fit fewer classes."
        )


def warn_of_classes(chances: np.ndarray, surplus: bool) -> None:
    """Of one that is empty, or that repeats another. ``chances`` are ``(subjects, classes)``."""
    members, count = chances.sum(0), chances.shape[1]
    if empty := np.flatnonzero(members < _EMPTY).tolist():
        for k in empty:
            warn(f"Class {k + 1} is all but empty: it has {members[k]:.1f} subjects. {_ADVICE}")
        return
    settled = 1 - _doubts(chances).sum(0) / _doubts(members) + 2 * np.eye(count)
    if settled.min() < _APART or surplus:
        first, second = sorted(k + 1 for k in divmod(int(settled.argmin()), count))
        warn(
            f"Class {second} repeats class {first}, as far as these data can tell: {count - 1} "
            f"would describe them about as well as {count}. {_ADVICE}"
        )


def _doubts(chances: np.ndarray) -> np.ndarray:
    """For each two classes: the variance of being in one rather than in the other."""
    first, second = chances[..., None], chances[..., None, :]
    return first * second / (first + second + 1e-300)
