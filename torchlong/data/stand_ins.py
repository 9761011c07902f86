"""Shapes that hold the place of an object that a visit lacks.

With them, all visits can be deformed and compared in one batch. They count in no likelihood.
"""

from collections.abc import Sequence

import numpy as np

from torchlong.data.cohort import Cohort
from torchlong.data.shape import Shape


def with_stand_ins(cohort: Cohort, usual: Sequence[Shape] | None = None) -> Cohort:
    """Each is the subject's own from the nearest visit, or else the ``usual`` one of its object."""
    present = cohort.present
    if present.all():
        return cohort
    subjects, objects = np.array(cohort.subjects, object), {}
    for index, (name, shapes) in enumerate(cohort.objects.items()):
        filled = list(shapes)
        for visit in np.flatnonzero(~present[:, index]):
            own = np.flatnonzero(present[:, index] & (subjects == subjects[visit]))
            if len(own):
                filled[visit] = shapes[
                    own[np.abs(cohort.times[own] - cohort.times[visit]).argmin()]
                ]
            else:
                filled[visit] = (usual or cohort.examples())[index]
        objects[name] = tuple(filled)
    return cohort.with_objects(objects)
