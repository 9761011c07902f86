"""A fitted model, brought to subjects' data: their modes, and draws from their posteriors."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchlong.data.cohort import Cohort
from torchlong.data.preparation import prepare_shapes
from torchlong.data.shape import Shape
from torchlong.errors import InputError
from torchlong.geometry.mesh import KINDS, centre_and_radius
from torchlong.inference import importance
from torchlong.inference.anatomy import volume
from torchlong.inference.comparisons import Comparison
from torchlong.inference.fitted import fitted_subjects, scored_subjects
from torchlong.inference.modes import Modes
from torchlong.inference.own_anatomy import Measurement
from torchlong.inference.rates import has_volumes, volumes, with_subject_rates
from torchlong.messages import refuse, some, warn
from torchlong.models.results import Objects, Result
from torchlong.models.shape.head_size import head_scales
from torchlong.models.shape.population import shape_trajectory
from torchlong.models.subjects import Subjects

_FEW_DRAWS = 30


class Sample(NamedTuple):
    """``rows (draws, subjects, p)`` in runs of equal length, and what each subject's are worth."""

    rows: Tensor
    effective: Tensor


class ForecastDraws(NamedTuple):
    """Visits to forecast from some draws, and the quantiles that bound their intervals.

    ``noise`` is standard normal, evenly spread, and shared, so that no visit depends on the others.
    """

    rows: Tensor
    subject: Tensor
    times: Tensor
    noise: np.ndarray
    tails: list[float]


@dataclass(frozen=True, eq=False)
class Personalized:
    """``order`` is that of the user's table. Shapes add any motions, and the ``prepared`` cohort.

    It comes with its measurement if subjects have their own anatomy, and else with its comparison.
    """

    result: Result
    subjects: Subjects
    modes: Modes
    order: list[str]
    prepared: Cohort | None = None
    motions: np.ndarray | None = None
    comparison: Comparison | None = None
    measurement: Measurement | None = None

    @classmethod
    def of(cls, result: Result, cohort: Cohort | None, device: torch.device) -> "Personalized":
        """With no cohort, of the fit's own subjects."""
        if cohort is None:
            return cls(result, *fitted_subjects(result), list(result.individuals["subject"]))
        order, cohort = (
            list(dict.fromkeys(cohort.subjects)),
            cohort.select(cohort.canonical_order()),
        )
        _warn_of_times(result, cohort)
        if result.observed is not None:
            _check_scores(result, cohort)
            found = cls(result, *scored_subjects(result, cohort), order)
        elif result.anatomies:
            cohort, motions = _prepared(result, cohort)
            measured = Measurement.at_modes(result, cohort)
            _warn_of_suspects(cohort, measured.weights)
            if motions is not None:
                cohort, motions = cohort.moved(measured.poses), measured.poses @ motions
            shared = measured.subjects, measured.modes, order, cohort, motions
            found = cls(result, *shared, measurement=measured)
        else:
            cohort, motions = _prepared(result, cohort)
            comparison = Comparison(result, cohort, device)
            found = cls(result, *comparison.subjects(), order, cohort, motions, comparison)
        if lost := (~found.modes.heights[0].isfinite()).nonzero()[:, 0].tolist():
            who = some(found.subjects.names[k] for k in lost)
            raise InputError(
                f"The model cannot reach the visits of {who}. "
                "Check that their times and values are in the units of the fit."
            )
        return found

    @property
    def places(self) -> np.ndarray:
        """Of the subjects, in the user's order, among the sorted ones."""
        return pd.Index(self.subjects.names).get_indexer(self.order)

    def table(self) -> pd.DataFrame:
        """The modes, as a fit's ``individuals``."""
        table = self.result.trajectory.table(
            self.subjects.effects(self.modes.rows[0]).numpy()[self.places]
        )
        table.insert(0, "subject", self.order)
        return table if self.prepared is None else self._with_rates(table)

    def observe(self, subjects: Sequence[str], times: np.ndarray) -> Objects:
        """These subjects' shapes, free of noise, in the model's frame."""
        if self.measurement:
            return self.measurement.anatomies.observe(subjects, times)
        effects = self.subjects.effects(self.modes.rows[0]).numpy()
        rows = effects[pd.Index(self.subjects.names).get_indexer(subjects)]
        trajectory = shape_trajectory(self.result)
        return trajectory.observe(trajectory.table(rows), times)

    def _with_rates(self, table: pd.DataFrame) -> pd.DataFrame:
        assert self.prepared
        if not has_volumes(self.result):
            return table
        visits = pd.DataFrame({"subject": self.prepared.subjects, "time": self.prepared.times})
        growth = 1 if self.motions is None else np.linalg.det(self.motions)
        objects = self.observe(self.prepared.subjects, self.prepared.times)
        fitted = {
            name: visits.assign(fitted=np.array([volume(x) for x in objects[name]]) / growth)
            for name in volumes(self.result)
        }
        return with_subject_rates(self.result, table, fitted, self.observe)

    def sample(self, count: int, seed: int) -> Sample:
        """About ``count`` draws: as many for each of the independent runs."""
        random, each = np.random.default_rng(seed), -(-count // importance.REPLICATES)
        proposal = importance.adapt(self.subjects, self.modes, random)
        rows, effective = [], []
        for _, _, draws in importance.sample(self.subjects, proposal, count, random):
            runs = zip(*(part.chunk(importance.REPLICATES) for part in draws), strict=True)
            rows.append(torch.cat([importance.Draws(*run).resampled(each, random) for run in runs]))
            effective.append(draws.effective)
        found = Sample(torch.cat(rows, 1), torch.cat(effective).clamp(max=count))
        if poor := (found.effective < min(_FEW_DRAWS, count / 10)).nonzero()[:, 0].tolist():
            who = some(self.subjects.names[k] for k in poor)
            warn(
                f"The posteriors of {who} are hard to sample, "
                "and their draws are worth few independent ones. Ask for more samples."
            )
        return found


def _warn_of_suspects(cohort: Cohort, weights: np.ndarray) -> None:
    if left_out := np.flatnonzero(weights == 0).tolist():
        warn(
            "These visits were left out, since the subject's other visits contradict them as they "
            f"would a failed segmentation: {some(map(cohort.describe, left_out))}."
        )


def _warn_of_times(result: Result, cohort: Cohort) -> None:
    first, last = (
        result.visits["time"].agg(["min", "max"]) if len(result.visits) else result.ages(2)
    )
    if far := np.flatnonzero(
        np.maximum(first - cohort.times, cohort.times - last) > (last - first) / 2
    ).tolist():
        warn(
            f"The fit saw {result.columns.time} from {first:.4g} to {last:.4g}, far from these "
            f"visits: {some(map(cohort.describe, far))}. Is the time in the fit's unit?"
        )


def _check_scores(result: Result, cohort: Cohort) -> None:
    """That they are on the fit's scale. One new patient may be extreme, so this is lenient."""
    assert cohort.values is not None and result.observed is not None
    problems = []
    for place, (name, values) in enumerate(
        zip(cohort.columns.features, cohort.values.T, strict=True)
    ):
        seen = (
            result.settings["range"][name]
            if "range" in result.settings
            else result.observed[:, place]
        )
        low, high = np.nanmin(seen), np.nanmax(seen)
        far = np.flatnonzero(np.maximum(low - values, values - high) > high - low).tolist()
        if far:
            text = (
                f"{name!r} is {values[far[0]]:g} for {cohort.describe(far[0])}, far outside the "
                f"fit's {low:g} to {high:g}. Check its unit, and any code for missing."
            )
            problems.append(text) if "range" in result.settings else warn(text)
    refuse(problems)


def _prepared(result: Result, cohort: Cohort) -> tuple[Cohort, np.ndarray | None]:
    """Mended, decimated and aligned as the fit's own shapes were."""
    trajectory, settings = shape_trajectory(result), result.settings
    firsts = result.visits.groupby("subject")["time"].min()[:: -(-len(result.individuals) // 50)]
    fitted = trajectory.observe(
        result.individuals.set_index("subject").loc[firsts.index], firsts.to_numpy(float, copy=True)
    )
    means = [
        Shape(torch.stack([s.points for s in shapes]).mean(0), shapes[0].cells)
        for shapes in fitted.values()
    ]
    if means[0].points.shape[1] == 3:
        cohort = cohort.with_objects(
            {name: tuple(map(Shape.in_3d, s)) for name, s in cohort.objects.items()}
        )
    for part, mean in zip(trajectory.parts, means, strict=True):
        shape = cohort.objects[part.name][0]
        describe = (
            (lambda s: f"{len(s.points)} landmarks")
            if part.paired
            else (lambda s: f"a {KINDS[s.order]}")
        )
        new, old = (f"{describe(s)} in {s.points.shape[1]}D" for s in (shape, mean))
        if new != old:
            raise InputError(
                f"In {part.name!r}, {cohort.describe(0)} has {new}, but the fit had {old}."
            )
    paired = [part.paired for part in trajectory.parts]
    scales = head_scales(cohort, settings.get("scale_by"), settings.get("head_size"))
    cohort, motions = prepare_shapes(
        cohort, paired, settings["align"], settings["decimate"], means, review=False, scales=scales
    )
    for name, mean in zip(cohort.objects, means, strict=True):
        (centre, radius), problems = centre_and_radius(mean), []
        for visit, shape in enumerate(cohort.objects[name] if radius else ()):
            place, size = centre_and_radius(shape)
            if not radius / 3 < size < 3 * radius or (place - centre).norm() > 1.5 * radius:
                problems.append(
                    f"In {name!r}, the shape of {cohort.describe(visit)} has a radius of "
                    f"{size:.3g} and lies {(place - centre).norm():.3g} from the fit's, of "
                    f"{radius:.3g}. Give it their unit, and prepare it with the run's template."
                )
        refuse(problems)
    return cohort, motions
