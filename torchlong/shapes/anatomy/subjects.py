"""What is each subject's own: an anatomy, and a change beside the population's."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchlong.model.quantities import CLASS
from torchlong.shapes.anatomy.law import AnatomyTrajectory
from torchlong.shapes.anatomy.simulation import with_new_anatomies
from torchlong.shapes.trajectory import Objects
from torchlong.workers import Workers

_ARRAYS = ("remainders", "changes", "centres", "slopes", "levers", "deviations", "velocities")


@dataclass(frozen=True, eq=False)
class OwnAnatomies:
    """Implements :class:`..results.Anatomies`.

    A subject's shape at time ``t`` is that of their curve, plus ``remainders + (t - centres)
    changes``. The first two are ``(subjects, m, d)``, in the order of the ``effects``.

    Attributes
    ----------
    slopes, levers
        ``(subjects, m)``: how fast the observed shapes move outward at each vertex, by least
        squares; and ``(subjects, objects)`` the weighted sums of squared times behind that.
    deviations
        ``(subjects, m)``: of the posterior of that rate, for a known population.
    velocities
        ``(subjects, k)``: how a unit of stage moves each harmonic, on that subject's curve.
    """

    trajectory: AnatomyTrajectory
    effects: pd.DataFrame
    remainders: np.ndarray
    changes: np.ndarray
    centres: np.ndarray
    slopes: np.ndarray
    levers: np.ndarray
    deviations: np.ndarray
    velocities: np.ndarray

    @classmethod
    def restore(
        cls, trajectory: AnatomyTrajectory, effects: pd.DataFrame, tensors: dict[str, Tensor]
    ) -> "OwnAnatomies":
        arrays = (tensors[f"own_{name}"].numpy() for name in _ARRAYS)
        return cls(trajectory, effects, *arrays)

    def tensors(self) -> dict[str, Tensor]:
        return {f"own_{name}": torch.from_numpy(np.array(getattr(self, name))) for name in _ARRAYS}

    def joined(self, individuals: pd.DataFrame, workers: Workers) -> "OwnAnatomies":
        own = self.effects["subject"], *(getattr(self, name) for name in _ARRAYS)
        names, *arrays = map(np.concatenate, zip(*workers.join([own]), strict=True))
        order = pd.Index(names).get_indexer(individuals["subject"])
        return OwnAnatomies(self.trajectory, individuals, *(x[order] for x in arrays))

    def points(self, subjects: object, times: np.ndarray) -> np.ndarray:
        """``(visits, m, d)``."""
        places = pd.Index(self.effects["subject"]).get_indexer(subjects)
        factors = self.trajectory.stages_and_sources(self.effects.iloc[places], times)
        offsets = (times - self.centres[places])[:, None, None]
        own = self.remainders[places] + offsets * self.changes[places]
        points = self.trajectory.points(*factors).numpy() + own
        return np.stack(list(map(self.trajectory.ruler.layout.untangled, points)))

    def observe(self, subjects: object, times: np.ndarray) -> Objects:
        return self.trajectory.objects(self.points(subjects, times))

    def simulate(
        self, rows: pd.DataFrame, times: np.ndarray, design: np.ndarray, random: np.random.Generator
    ) -> Objects:
        trajectory = self.trajectory
        points = trajectory.points(*trajectory.stages_and_sources(rows, times)).numpy()
        subject = pd.factorize(rows["subject"])[0]
        expected = trajectory.law.expected_changes(design)
        if trajectory.classes:
            expected = (
                expected + trajectory.classes.patterns[rows[CLASS].groupby(subject).first() - 1]
            )
        return trajectory.objects(
            with_new_anatomies(trajectory, points, subject, times, expected, random)
        )
