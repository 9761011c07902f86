"""The model with an anatomy for each subject, bound to its data, as the sampler sees it."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchlong.blocks.clocks.onset import PACE, STAGE
from torchlong.chunks import Chunks
from torchlong.geometry.geodesic import Geodesic, exp_parallels
from torchlong.geometry.indexing import gather_rows
from torchlong.kernels import GaussianKernel
from torchlong.sampler.protocol import INDIVIDUAL, Latent, Values, Watched
from torchlong.shapes.anatomy.effects import RecruitedEffects, find_effects
from torchlong.shapes.anatomy.evidence import Measured
from torchlong.shapes.anatomy.guards import Guards
from torchlong.shapes.anatomy.harmonics import SIZE
from torchlong.shapes.anatomy.information import Curvatures
from torchlong.shapes.anatomy.measurement import Ruler
from torchlong.shapes.anatomy.patterns import find_patterns
from torchlong.shapes.anatomy.residuals import Residuals
from torchlong.shapes.anatomy.variances import Variances
from torchlong.shapes.deformation import Deformation
from torchlong.shapes.objects import Part, working_bytes
from torchlong.shapes.sampling import warp
from torchlong.shapes.sampling.effects import Shares
from torchlong.shapes.sampling.noise import watch_noise
from torchlong.shapes.sampling.visits import Visits
from torchlong.shapes.sampling.warp import middle_factors
from torchlong.shapes.start import Start
from torchlong.shapes.variables import (
    WATCHED,
    DeformationDensity,
    crowding,
    watch_template,
    watch_velocity,
)

# Size has this many times its own variance, and so next to no say in a subject's onset; unless
# the sources and the stage leave none of it, as in the paper's model.
_SIZE_DISCOUNT = 25.0
_OUTWEIGHED = 0.2  # anatomy's variance over that of change, at which it is half distrusted
_LEAST_SIGNAL = 0.25  # the least prior variance of a band of the velocity, over that of its error
_INTERPOLATION_ERRORS = 0.1, 0.5  # of the subjects' log-likelihoods: root mean square, and most

_PACES, _MODULATION = "log_acceleration_variance", "modulation_prior_std"


class _Shared(NamedTuple):
    """The geodesic of the probes, the same with the start's velocity, and the priors' term."""

    geodesic: Geodesic
    first: Geodesic
    penalty: Tensor

    def detach(self) -> "_Shared":
        return _Shared(self.geodesic._detached(), self.first._detached(), self.penalty.detach())


class AnatomyDensity(DeformationDensity):
    """Implements :class:`torchlong.sampler.protocol.Model`, for subjects measured at ``start``.

    The shapes are exact at the probes, and linear in them across the small gaps that were measured.
    ``earlier`` holds what the last round of the start handed on, if there was one.
    """

    effects: RecruitedEffects
    noise: Variances
    residuals: Residuals

    def __init__(
        self,
        kernel: GaussianKernel,
        parts: Sequence[Part],
        ruler: Ruler,
        subjects: Sequence[Measured],
        visits: Visits,
        start: Start,
        unit: float,
        earlier: Values,
    ) -> None:
        basis, white = self._place(kernel, parts, visits, start, unit)
        self.effects = RecruitedEffects(visits)
        template, centres, momenta, _ = start.deformation
        # A prior about zero would shrink the rate of change. Smoothness has one of its own, below.
        self.blocks[2] = replace(self.blocks[2], prior_mean=momenta, carries_prior=True)
        if len(self.blocks) > 3 and _MODULATION in earlier:
            self.blocks[3] = replace(self.blocks[3], prior_std=earlier[_MODULATION].item())
        # The template acts on all visits alike, the control points on their differences from it,
        # the momenta within subjects, and the modulation between them.
        for place in range(1, len(self.blocks), 2):
            self.blocks[place] = replace(self.blocks[place], partner=self.blocks[place - 1].name)
        self._bind(ruler, subjects)
        cost = working_bytes([parts[0]._replace(size=len(self._probes))], centres, start.steps)
        self.chunks = Chunks(cost * (visits.counts + 1), centres.device)

        self.curvatures = Curvatures(kernel, ruler, template, basis, white)
        self._layers = template.new_tensor([x.dimensions for x in ruler.layout.each])
        velocity = self.curvatures.of_factors(start.deformation)[0]
        self._first_velocity, self._first_field = velocity, (centres, momenta)
        self._guards = Guards.of(ruler, template)

        latent = self.latent(start.deformation, start.individual)
        self.change_coefficients = self._set_patterns(latent)
        self.first_parameters = self._settle(latent, earlier.get(_PACES))
        self._stiffen(latent, self.first_parameters)
        if centres.is_cpu and visits.whole.counts.max() > 3:  # on a GPU, calls cost more than flows
            self._try_interpolation(latent, self.first_parameters)
        # The error of a drawn velocity lowers the drawn paces. Centring them would hand that on to
        # the velocity, and so slow it where change is faint.
        self.shares = Shares(0.0, 1 - self.residuals.distrust)

    def handed_on(self, parameters: Values) -> Values:
        """To the next round of the start.

        A prior that was always as wide as the last modulation would shrink it to nothing.
        """
        paces = parameters[_PACES]
        return {_PACES: paces, _MODULATION: paces.new_tensor(self.blocks[-1].prior_std)}

    def _bind(self, ruler: Ruler, subjects: Sequence[Measured]) -> None:
        harmonics, like = ruler.harmonics, self.visits.offset
        self._probes = self.visits.subject.new_tensor(ruler.layout.vertex[harmonics.probes])
        self.residuals = Residuals.of(ruler, subjects, self.visits)
        sizes = (harmonics.static_bands == SIZE).sum()
        shapely = np.argsort(harmonics.static_bands, kind="stable")[sizes:]
        self._broad, self._broad_static = (
            self.visits.subject.new_tensor(x[:WATCHED])
            for x in (np.argsort(harmonics.bands, kind="stable"), shapely)
        )
        lines = [subject.line(np.arange(len(self.parts))) for subject in subjects]
        levers = like.new_tensor(np.array([x.levers for x in lines]))
        counts = like.new_tensor(np.array([x.counts for x in lines]))
        self.noise = Variances.of(self.residuals.bands, levers, counts, ruler.radius, self.workers)

    def _set_patterns(self, latent: Latent) -> Tensor:
        """``(terms, k)``: the covariates' effects on own change. The targets are net of them."""
        visits, noise = self.visits, self.noise
        if not visits.terms:
            return self.residuals.targets[:0]
        shared = self.trajectory(latent.population)
        _, slopes = self.lines(shared, latent.individual)
        misfit = self.chunked_misfit(shared, latent.individual)
        variances = noise.maximise(self.workers.sums(noise.statistics(misfit)))
        found = find_patterns(visits, slopes, noise, variances, self._first_velocity)
        self.residuals = self.residuals.net_of(visits.design @ found)
        return found

    def _settle(self, latent: Latent, given: Tensor | None) -> Values:
        """Set the priors that the data must tell the scale of. Gives the starting parameters."""
        individual, bands, workers = latent.individual, self.noise.bands, self.workers
        shared = self.trajectory(latent.population)
        deformation = self.deformation(latent.population)
        means, slopes = self.lines(shared, individual)
        misfit = self.chunked_misfit(shared, individual)
        found = self.noise.maximise(workers.sums(self.noise.statistics(misfit)))
        sizes, factors = found["anatomy_variance"], self.curvatures.of_factors(deformation)
        # Near 1 if anatomy outweighs a subject's change, as it does in real hippocampi; near 0 in
        # the paper's simulation, where the differences between subjects can then be trusted.
        anatomy = (sizes * ~bands.size) @ bands.static.sum(0)
        totals = self.noise.totals
        change = factors[0].square() @ bands.within @ (totals.levers / self.visits.size)
        distrust = (1 / (1 + (_OUTWEIGHED * change / anatomy.clamp(min=1e-30)) ** 2)).item()
        self.residuals = replace(self.residuals, distrust=distrust)
        if given is None:  # the first sources were drawn from size too, so count all of it
            whole = means + middle_factors(individual) @ factors
            squares = workers.mean((whole @ bands.basis).square())
            sizes = sizes + distrust * squares @ bands.static
        self.noise = replace(self.noise, size_variance=_SIZE_DISCOUNT**distrust * sizes)
        found = self.noise.maximise(workers.sums(self.noise.statistics(misfit)))
        if given is None:  # the paces have yet to explain what they can
            found["change_variance"] = found["change_variance"] * ~bands.uniform

        velocity, paces = factors[0], individual[:, PACE].exp()
        precisions = bands.slope_precisions(self.noise.levers, found)
        total = workers.sum(paces.square() @ precisions)
        free = velocity + workers.sum(paces @ (precisions * slopes)) / total
        levers = self.noise.levers
        actual = (found["noise_variance"] + levers * found["change_variance"]) @ bands.within.T
        scatters = precisions.square() * actual / (levers @ bands.within.T + 1e-300)
        errors = workers.sum(paces.square() @ scatters) / total**2
        signal = torch.stack([free.square() - errors, _LEAST_SIGNAL * errors]) @ bands.within
        prior = bands.within @ (~bands.uniform * bands.within.sum(0) / signal.amax(0))
        smoothness = prior * errors * total
        self._guards = replace(
            self._guards,
            smoothness=smoothness,
            # What is finer than every harmonic is held at zero as firmly as those are held.
            fineness=(smoothness + total).mean().item(),
            allowance=(self._guards.speed_across(deformation) + errors.sum()).item(),
        )

        pulls = factors @ bands.static_precision(found)
        prior = torch.diag(torch.cat([0 * paces[:1], paces.new_ones(len(factors) - 1)]))
        inverse = torch.linalg.inv(pulls @ factors.T + prior + 1e-6 * (1 - prior).diag().diag())
        own = middle_factors(individual)
        stages = individual[:, STAGE] + (means @ pulls.T - own @ prior) @ inverse[0]
        error = inverse[0, 0].item()
        of_paces = precisions @ velocity.square()
        self.effects = find_effects(self.visits, stages, paces, error, of_paces, distrust)
        cautious = replace(bands, caution=self.effects.stage_error / error)
        self.noise = replace(self.noise, bands=cautious)
        moments = self.effects.maximise(workers.sums(self.effects.statistics(individual)))
        if given is None:
            return self.effects.widened(moments) | found
        return moments | {"log_acceleration_variance": given} | found

    def _try_interpolation(self, latent: Latent, parameters: Values) -> None:
        """It stays only if the subjects' likelihoods hardly show it."""
        shared, exact, found = self.trajectory(latent.population), self.residuals, []
        for interpolated in (False, True):
            self.residuals = replace(exact, interpolated=interpolated)
            misfit = self.chunked_misfit(shared, latent.individual)
            found.append(self.log_likelihood(misfit, parameters))
        errors, (usual, most) = (found[1] - found[0]).abs(), _INTERPOLATION_ERRORS
        if self.workers.sum((errors > most).sum()) or not self.workers.mean(errors**2) < usual**2:
            self.residuals = exact

    def _keep(self, rows: slice) -> None:
        self.residuals = self.residuals.select(rows, self.visits.members)

    def trajectory(self, population: Values) -> _Shared:
        deformation = self.deformation(population)
        # Subjects differ far more than they change, so any error in the law of anatomy would bias
        # the velocity. Between subjects, the geodesic therefore keeps the velocity field of the
        # start, wherever the control points have moved since.
        centres, (old, momenta) = deformation.control_points, self._first_field
        gram, across = self.kernel.matrix(centres, torch.cat([centres, old])).chunk(2, 1)
        held = torch.linalg.solve_ex(gram, across @ momenta).result
        points = gather_rows(deformation.template, self._probes).float()
        shifts = deformation.projected_by(gram)
        own, first = (
            Geodesic(self.kernel, centres, x, points, shifts) for x in (deformation.momenta, held)
        )
        penalty = self._guards.penalty(deformation) / self.visits.size
        count = len(self._first_velocity)
        return _Shared(own, first, torch.add(penalty, crowding(centres), alpha=count))

    def misfit(self, trajectory: _Shared, individual: Tensor) -> Tensor:
        return self.residuals.misfit(self._probed(trajectory, individual), trajectory.penalty)

    def lines(self, shared: _Shared, individual: Tensor) -> list[Tensor]:
        """``(subjects, k)``: the residuals' means, and their slopes."""

        def work(span: slice) -> tuple[Tensor, Tensor]:
            some = self.select(span)
            return some.residuals.lines(some._probed(shared, individual[span]))

        return list(map(torch.cat, zip(*self.chunks.map(work), strict=True)))

    def _probed(self, shared: _Shared, individual: Tensor) -> Tensor:
        """The probes at each visit; and then at each subject's middle, on the start's geodesic."""
        rows = self.residuals.nodes if self.residuals.interpolated else self.residuals
        found = warp.factors(gather_rows(individual, rows.subject), rows.offset)
        stages, sources = (x.split([len(x) - len(individual), len(individual)]) for x in found)
        points = exp_parallels([shared.geodesic, shared.first], stages, sources, self.steps)
        return self.residuals.nodes.at_rows(points) if self.residuals.interpolated else points

    def information(self, latent: Latent, parameters: Values) -> Values:
        deformation, individual = self.deformation(latent.population), latent.individual
        bands, paces = self.noise.bands, individual[:, PACE].exp()
        static = bands.static_precision(parameters)
        factors = self.curvatures.of_factors(deformation)
        precisions = bands.slope_precisions(self.noise.levers, parameters)
        own = middle_factors(individual)
        totals = self.workers.sums({"slope": paces.square() @ precisions, "products": own.T @ own})

        places = torch.diag(paces.new_ones(individual.shape[1]))
        pace, places = places[PACE], middle_factors(places).T
        data = places.T @ factors @ static @ factors.T @ places
        of_pace = paces.square() * (precisions @ factors[0].square())
        data = data + of_pace[:, None, None] * pace.diag()
        within = totals["slope"] + self._guards.smoothness
        guards = self._guards.fineness, self.residuals.distrust
        between = totals["products"], self.visits.size
        blocks = self.curvatures.of_blocks(deformation, static, within, *between, *guards)
        return blocks | {INDIVIDUAL: data + self.effects.prior_information(individual, parameters)}

    def at_mean_size(self, latent: Latent) -> Deformation:
        """With each object of the template as large as the subjects' are on average.

        The likelihood all but ignores size, so the sampling leaves that open.
        """
        deformation, bands = self.deformation(latent.population), self.noise.bands
        means = self.lines(self.trajectory(latent.population), latent.individual)[0]
        known = self.noise.totals.subjects @ bands.static_objects / bands.static_objects.sum(0)
        left = self.workers.sum(means.sum(0)) / (bands.within @ bands.objects @ known)
        template = deformation.template
        pieces = template.split([part.size for part in self.parts])
        owners = bands.static @ (bands.size[:, None] * bands.static_objects)
        for index, axis in enumerate((bands.basis @ owners).T):
            arms = torch.cat([(x - x.mean(0)) * (k == index) for k, x in enumerate(pieces)])
            effect = self.curvatures.of_points(arms) @ axis
            template = template + (left @ axis * effect / (effect.square() + 1e-12)) * arms
        return deformation._replace(template=template)

    def unexplained(self, parameters: Values) -> float:
        """The variance of what the curves leave of a visit, as a geometric mean of its parts."""
        bands = self.noise.bands
        static = (parameters["anatomy_variance"] * ~bands.size) @ bands.static.sum(0)
        slope = parameters["change_variance"] * self.noise.totals.levers / self.noise.totals.sloped
        within = (parameters["noise_variance"] + slope) @ bands.within.sum(0)
        return ((static + within) * within).sqrt().item()

    def source_gram(self, latent: Latent, parameters: Values) -> Tensor:
        fields = self.curvatures.of_factors(self.deformation(latent.population))[1:]
        return fields @ fields.T

    def noise_stds(self, parameters: Values) -> Tensor:
        bands = self.noise.bands
        total = (bands.within.sum(0) * parameters["noise_variance"]) @ bands.objects
        return self.unit * (total / self._layers).sqrt()

    def watch(self, latent: Latent, parameters: Values, information: Values) -> dict[str, Watched]:
        """The kernel norms are traced but not judged, since they count what no shape shows."""
        return {
            name: Watched(value, scale + torch.inf if name.endswith("_norm") else scale)
            for name, (value, scale) in super().watch(latent, parameters, information).items()
        }

    def _watch_data(self, latent: Latent, parameters: Values) -> dict[str, Watched]:
        bands, deformation = self.noise.bands, self.deformation(latent.population)
        noise, names = self.noise_stds(parameters), [part.name for part in self.parts]
        spare = self.noise.totals.spare @ bands.objects / bands.objects.sum(0)
        counts = (spare + 1) * 10  # a smooth error is worth some ten numbers
        scales = noise * (2 * counts).rsqrt().clamp(min=0.02)
        watched = watch_noise("std", names, noise, scales)

        factors, subjects = self.curvatures.of_factors(deformation), self.visits.size
        errors = 1 / self.workers.sum(bands.slope_precisions(self.noise.levers, parameters).sum(0))
        speed, unit = factors[0].norm(), self.unit / self.visits.unit
        share = (parameters["log_acceleration_variance"] / subjects).clamp(min=0.02**2)
        watched["speed"] = Watched(unit * speed, unit * (errors.max() + share * speed**2).sqrt())
        watched["velocity_direction"] = watch_velocity(factors[0, self._broad], errors[self._broad])

        basis = bands.basis[:, self._broad_static]
        moved = self.curvatures.of_points(deformation.template - self.blocks[0].prior_mean)
        spread = (bands.static @ bands.static_variances(parameters))[self._broad_static]
        spread = (spread + (factors[1:] @ basis).square().sum(0)) / subjects
        template = watch_template(moved @ basis, spread, self._first_velocity @ basis)
        return watched | {"template": template}
