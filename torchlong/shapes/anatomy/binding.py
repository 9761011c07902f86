"""The model with own anatomies, bound to the visits as they are measured at an estimate."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchlong.blocks.curves.diffeomorphisms import FieldPrior
from torchlong.blocks.curves.velocity_prior import VelocityPrior
from torchlong.blocks.outcomes.departures import ALONG, NOISE
from torchlong.blocks.outcomes.displacements import Displaced, Displacements
from torchlong.blocks.visit_effects import FieldEffects
from torchlong.model.model import OUTCOME, VISIT_EFFECTS
from torchlong.model.parameters import ValueTree, tensor
from torchlong.progress import stage
from torchlong.shapes.anatomy.calibration import Calibration, calibrate, with_along
from torchlong.shapes.anatomy.information import HarmonicMetric
from torchlong.shapes.anatomy.law import (
    AnatomyLaw,
    AnatomyTrajectory,
    bands_of,
    plain_bands,
    stored_ruler,
)
from torchlong.shapes.anatomy.measurement import SMOOTH_BANDS, Ruler
from torchlong.shapes.anatomy.posteriors import Measurement
from torchlong.shapes.anatomy.sheets import mean_velocities, terms_by_visit
from torchlong.shapes.binding import Binding, Blocks, Study
from torchlong.shapes.estimate import Estimate
from torchlong.shapes.evidence import ExpandedDepartures
from torchlong.shapes.visits import Columns

_FIRST_FREEDOM = 10.0


class AnatomyBinding(Binding):
    """It measures the visits at once, and gives its estimate the variances that they tell.

    The estimate's constants hold the harmonics. If it ``starts_classes``, those differ from its
    velocity in the broad bands alone.
    """

    calibration: Calibration
    starts_classes = False

    def __init__(self, study: Study, estimate: Estimate, turn: str) -> None:
        super().__init__(study, estimate)
        visits, whole = study.visits, study.visits.whole
        ones, bands = tensor([1.0] * len(study.parts)), plain_bands(self.ruler(estimate))[0]
        nothing = ones.new_zeros(terms_by_visit(whole).shape[1], len(bands.axes))
        span, freedom = visits.span, _FIRST_FREEDOM * ones
        self.law = AnatomyLaw(span, freedom, ones[0], ones, bands.axes, bands.anatomy, nothing)
        stage(turn, len(visits.members), "subjects")
        found = self.measure(estimate)
        self.calibration = self._calibrated(found)
        self.law, values = self.calibration.law, self.calibration.values
        usual = {x.name: x.start for x in found.trajectory.outcome.parameters}
        values = with_along(values, estimate.values.get(OUTCOME, usual))
        self.estimate = estimate._replace(values=estimate.values | {OUTCOME: values})
        self.measurement = replace(found, trajectory=self.trajectory(self.estimate))

    def ruler(self, estimate: Estimate) -> Ruler:
        study = self.study
        template = study.unit * estimate.deformation.template + study.origin
        return stored_ruler(estimate.constants, study.parts, template, study.settings["align"])

    def expanded(self, estimate: Estimate) -> ExpandedDepartures:
        bands = bands_of(self.ruler(estimate), self.law)
        stds = {NOISE: torch.ones_like(bands.of_noise[0])} | estimate.values.get(OUTCOME, {})
        return ExpandedDepartures(bands, self.study.settings["objects"], stds)

    def trajectory(self, estimate: Estimate) -> AnatomyTrajectory:
        timing, ruler = self.timing(estimate), self.ruler(estimate)
        return AnatomyTrajectory(**self._space(estimate), timing=timing, ruler=ruler, law=self.law)

    def measure(self, estimate: Estimate) -> Measurement:
        study, factors = self.study, self.factors(estimate)
        given = study.visits.data, study.cohort, factors, estimate.rows[study.visits.members]
        return Measurement.at(self.trajectory(estimate), *given, study.visits.longest)

    @property
    def unexplained(self) -> float:
        """The variance of what the curves leave of a visit, as a geometric mean of its parts."""
        if not self.study.visits.are_followed:
            return self.law.anatomy.sum().item()
        trajectory, rows = self.measurement.trajectory, self.measurement.rows
        own = self.study.visits.by_visit(rows)
        factors = trajectory.outcome.factors(self.calibration.values, own)[own.place > 0]
        within = factors.median(0).values.numpy() @ trajectory.variances[0]
        return float(
            np.sqrt((np.median(self.law.anatomy) * len(self.law.anatomy) + within) * within)
        )

    def blocks(self) -> Blocks:
        study, found, template = self.study, self.measurement, self._deformation.template
        ruler, values = found.trajectory.ruler, study.placed(self.estimate.values[OUTCOME])
        layout, harmonics = ruler.layout, ruler.harmonics
        analysis, vertices = tensor(harmonics.from_probes()), layout.vertex[harmonics.probes]
        points, batched = found.measured.curves.points, found.trajectory.batched
        normals = batched(lambda x: layout.directions(x)[:, harmonics.probes], points)
        heights = (normals * (points[:, vertices] - study.origin)).sum(-1)
        targets = found.sheets.targets(self.law)[found.sheets.filled] + heights @ analysis.T
        observed = study.visits.by_visit(Displaced(targets, normals.float(), *found.rows))
        given = bands_of(ruler, self.law, study.visits.device), study.settings["objects"], values
        # The variances along the velocity are of a direction that was itself estimated. Sampled
        # beside the velocity, they could stand in for it and be spared its prior. So they are held.
        outcome = Displacements(*given, study.unit * analysis.to(template)).holding(*ALONG)
        outcome = outcome if study.visits.are_followed else outcome.unchanging()
        metric = HarmonicMetric(ruler, template, study.unit, ExpandedDepartures(*given))
        priors = self._first_priors(len(study.visits.whole) * len(analysis))
        if study.visits.are_followed:
            priors = priors._replace(velocity=self._velocity_prior(ruler, priors.momenta))
        # A prior that was always as wide as the last modulation would shrink it to nothing.
        if (std := self.estimate.constants.get("modulation_std")) is not None:
            priors = priors._replace(modulation=priors.modulation._replace(std=std.item()))
        shifts, first = None, ValueTree()
        if len(self.law.coefficients) and study.visits.are_followed:
            # Along the mean normals, and so long that they move a usual visit's by the harmonics.
            means = observed.normals.double().mean(0)
            units = means / (means.square().sum(-1, keepdim=True) + 1e-3) / study.unit
            fields = (tensor(harmonics.patterns[harmonics.probes]).T[..., None] * units).flatten(1)
            prior = (x.to(template) for x in (self.calibration.stds, self.calibration.projections))
            shifts = FieldEffects(fields.to(template).float(), *prior)
            first[VISIT_EFFECTS] = study.placed({VISIT_EFFECTS: self.law.coefficients})
        return Blocks(outcome, observed, metric, priors, shifts, metric.vertices, first)

    def take_coefficients(self, values: ValueTree) -> None:
        """For its law, from the values of the flows."""
        if shifts := self._blocks.shifts:
            self.law = self.law._replace(coefficients=shifts.weights(values[VISIT_EFFECTS]).cpu())

    def class_freedom(self) -> int:
        broad = self.ruler(self.estimate).harmonics.bands <= SMOOTH_BANDS
        return min(
            self.study.settings.get("pieces", 1) * (1 + int(broad.sum())), super().class_freedom()
        )

    def _design(self) -> Tensor:
        return terms_by_visit(self.study.visits.whole)

    def _calibrated(self, found: Measurement) -> Calibration:
        visits, count = self.study.visits, found.trajectory.curve.velocities
        sheets = visits.by_subject(found.sheets)
        curves, anchors = found.measured.curves, found.measured.anchors
        (progress,) = visits.by_visit(Columns((curves.factors[:, :count],)))
        each = mean_velocities(found.data, curves, count).mT, anchors.sizes
        velocities, sizes = visits.by_subject(Columns(each))
        spreads = np.nanstd(np.where(sheets.present.any(-1), sizes, np.nan), 0, ddof=1)
        law = self.law._replace(size_std=tensor(spreads))
        given = found.trajectory.ruler, sheets, law, progress, velocities
        shifting, has_stages = visits.whole.visit_design.shape[1], found.trajectory.pieces == 1
        return visits.workers.lead(lambda: calibrate(*given, shifting, has_stages))

    def _velocity_prior(self, ruler: Ruler, of_momenta: FieldPrior) -> VelocityPrior:
        """Each band but the uniform one is drawn towards zero, by the variance that it shows."""
        layout, harmonics = ruler.layout, ruler.harmonics
        template, centres = self._deformation[:2]
        roots, by_probes = harmonics.weights[:, None] ** 0.5, np.zeros(harmonics.patterns.shape)
        np.add.at(by_probes, harmonics.probes, harmonics.from_probes().T)
        arrays = (
            roots * layout.directions(template.cpu()).numpy(),
            layout.areas(harmonics.weights)[:, None],
            np.vstack([(by_probes / roots).T, (roots * harmonics.patterns).T]),
        )
        signal, errors = (x.to(template) / self.study.unit**2 for x in self.calibration[-2:])
        if self.starts_classes:
            signal = signal + self._between_subjects().to(template) / self.study.unit**2
        vertex = torch.as_tensor(layout.vertex, device=template.device)
        fineness = 1 / signal.min().item()  # what is finer than every band varies as the least does
        directions, areas, analysis = map(template.new_tensor, arrays)
        prior = VelocityPrior(vertex, directions, areas, analysis, 1 / signal, fineness)
        speed = max(prior.speed_across(template, centres, x) for x in self._deformation.velocities)
        prior = replace(prior, allowance=(speed + errors.sum()).item())
        broad = torch.as_tensor(harmonics.bands <= SMOOTH_BANDS, device=template.device)
        return prior.straightened(self._deformation, broad, *of_momenta, self.starts_classes)

    def _between_subjects(self) -> Tensor:
        """``(k,)``: the variance of their own velocities. Classes may differ by as much."""
        outcome, values = self.expanded(self.estimate), self.calibration.values
        duration = self.estimate.constants.get("log_durations", tensor([0.0])).exp().mean()
        slopes = outcome.variances(values)[0] * outcome.slope_variances(values)
        return slopes * (duration / self.law.span) ** 2
