"""From a cohort to the model with own anatomies, and from its estimate back to the user's units."""

import math

import numpy as np
import torch

from torchlong.data.shape import Shape
from torchlong.geometry.cells import is_watertight
from torchlong.geometry.mesh import Mesh
from torchlong.kernels import GaussianKernel
from torchlong.progress import stage
from torchlong.sampler import saem
from torchlong.sampler.modes import joint_mode, laplace_statistics
from torchlong.sampler.protocol import Latent, Values, fresh
from torchlong.sampler.settings import Settings
from torchlong.shapes.anatomy.density import AnatomyDensity
from torchlong.shapes.anatomy.evidence import measure_subjects
from torchlong.shapes.anatomy.harmonics import Harmonics, find_harmonics
from torchlong.shapes.anatomy.law import AnatomyLaw, AnatomyTrajectory
from torchlong.shapes.anatomy.measurement import Ruler
from torchlong.shapes.anatomy.screening import Screen
from torchlong.shapes.anatomy.topology import Layout
from torchlong.shapes.deformation import Deformation
from torchlong.shapes.density import ShapeDensity
from torchlong.shapes.objects import Part
from torchlong.shapes.options import ShapeModel
from torchlong.shapes.problem import ShapeProblem
from torchlong.shapes.remeshing import handles, rebuild
from torchlong.shapes.results import Estimated
from torchlong.shapes.sampling.effects import Shares
from torchlong.shapes.sampling.visits import Visits
from torchlong.shapes.sampling.warp import factors
from torchlong.shapes.start import Start
from torchlong.shapes.template import placed
from torchlong.workers import Workers

_LEAST_ROUNDS, _MOST_ROUNDS, _CLIMBS, _EVALUATIONS = 2, 8, 2, 30
_VERTICES = 900  # of a surface
_GAIN = 0.75  # of the variances left, above which another round is not worth its time
# A variance that is estimated from few draws comes out too small. So the subjects of a small cohort
# move several times in an iteration, which costs little, towards so many draws in all.
_DRAWS, _MOST_MOVES = 100, 4
_HARMONICS = "harmonics_"


class AnatomyProblem(ShapeProblem):
    """The start measures the visits and climbs in turns. The sampling keeps the last measure."""

    density: AnatomyDensity
    _last: AnatomyDensity | None = None
    _start_visits = 4  # are registered of each subject; the rounds then measure them all

    def _final_meshes(
        self, parts: list[Part], meshes: list[Mesh], given: list[Shape | None], workers: Workers
    ) -> list[Mesh]:
        """Closed surfaces are meshed anew, evenly, and finely enough to draw each anatomy."""

        def finer(part: Part, mesh: Mesh, kept: Shape | None) -> Mesh:
            shape = Shape(mesh.points, mesh.cells)
            if kept or part.paired or shape.cells is None or shape.order < 3:
                return mesh
            if not is_watertight(shape.cells.numpy()):
                return mesh
            area = shape.elements()[1].norm(dim=1).sum().item()
            spacing = (1.5 * area / max(_VERTICES, len(shape.points))) ** 0.5
            rebuilt = workers.lead(lambda: rebuild(shape, spacing))
            sound = rebuilt and handles(rebuilt) == handles(shape)
            return placed(rebuilt, mesh.points) if rebuilt and sound else mesh

        return list(map(finer, parts, meshes, given))

    def _improved(
        self, start: Values, parts: list[Part], objects: list[list[Mesh]], visits: Visits
    ) -> Values:
        if _changes_much(start, parts, visits):
            start = start | _by_distance(
                start, parts, objects, self._present, visits, self._backend
            )
        template = start["template"].cpu().numpy()
        harmonics = visits.workers.lead(
            lambda: find_harmonics(Layout(parts, template), template, self._aligned)
        )
        arrays = harmonics._asdict()
        start = start | {_HARMONICS + k: torch.from_numpy(x) for k, x in arrays.items()}
        left = np.inf
        for count in range(_MOST_ROUNDS):
            start = fresh(start)  # as a resumed fit will read it, so that it measures alike
            turn = f"starting values, round {count + 1}"
            stage(f"{turn}: measuring", len(visits.names), "subjects")
            model = self._density(start, parts, objects, visits)
            parameters, before = model.first_parameters, left
            left = model.unexplained(parameters)
            if count >= _LEAST_ROUNDS and left > _GAIN * before:
                self._last = model
                break
            stage(f"{turn}: fitting", _CLIMBS * _EVALUATIONS, "steps")
            latent = model.latent(Deformation.of(start), start["individual"])
            latent, parameters = _climb(model, latent, parameters)
            deformation = visits.workers.agree(model.at_mean_size(latent)._asdict())
            start = start | deformation | {"individual": latent.individual}
            start |= model.handed_on(parameters)
        return start

    def _bind(
        self, options: ShapeModel, parts: list[Part], objects: list[list[Mesh]], visits: Visits
    ) -> None:
        if self._last is None:
            stage("measuring", len(visits.names), "subjects")
        self.density = self._last or self._density(self.start, parts, objects, visits)
        self.parameters = self.density.first_parameters
        moves = min(_MOST_MOVES, math.ceil(_DRAWS / visits.size))
        self.schedule = {"start_rounds": 1, "repeats": moves - 1, "control_variates": True}

    def _density(
        self, start: Values, parts: list[Part], objects: list[list[Mesh]], visits: Visits
    ) -> AnatomyDensity:
        values = Start(Deformation.of(start), start["individual"], int(start["steps"]))
        kernel, template = GaussianKernel(1.0, self._backend), start["template"].cpu().numpy()
        harmonics = Harmonics(*(start[_HARMONICS + x].cpu().numpy() for x in Harmonics._fields))
        self._ruler = Ruler(Layout(parts, template), harmonics, template, self._aligned)

        geodesic, rows = values.deformation.geodesic(kernel), visits.each(values.individual)
        stages, sources = factors(rows, visits.offset)
        batches = zip(stages.split(256), sources.split(256), strict=True)
        points = np.concatenate([geodesic.exp_parallel(*x, values.steps).cpu() for x in batches])
        ends = visits.counts.cumsum()
        seen = [
            [Shape._trusted(m.points, m.cells) for m in visit]
            for visit in zip(*objects, strict=True)
        ]
        subjects, self._screen = measure_subjects(
            self._ruler,
            np.split(points.astype(float), ends[:-1]),
            [seen[end - count : end] for count, end in zip(visits.counts, ends, strict=True)],
            np.split(self._present, ends[:-1]),
            np.split(visits.offset.cpu().numpy(), ends[:-1]),
            workers=visits.workers,
        )
        sizes = visits.workers.join([x.level.sizes for x in subjects])
        self._sizes = np.nanstd(sizes, 0, ddof=1)
        return AnatomyDensity(
            kernel, parts, self._ruler, subjects, visits, values, self._unit, start
        )

    def _distances(self, latent: Latent) -> None:
        """They are known once the subjects' anatomies are."""

    def estimated(self, latent: Latent, parameters: Values) -> Estimated:
        model, (usual, limit, span) = self.density, self._screen
        resized = model.latent(model.at_mean_size(latent), latent.individual)
        found = super().estimated(resized, parameters)
        area, time = self._unit**2, model.visits.unit

        def scaled(name: str, factor: float) -> np.ndarray:
            return factor * parameters[f"{name}_variance"].cpu().numpy()

        law = AnatomyLaw(
            harmonics=self._ruler.harmonics,
            screen=Screen(area * usual, area * limit, time * span),
            anatomy_variance=scaled("anatomy", area),
            change_variance=scaled("change", area / time**2),
            noise_variance=scaled("noise", area),
            size_std=self._sizes,
            recruitment=np.array([model.effects.recruitment, model.visits.origin]),
            caution=np.array(model.noise.bands.caution),
            hidden=np.array(model.effects.hidden),
            change_coefficients=self._unit / time * model.change_coefficients.cpu().numpy(),
        )
        trajectory = AnatomyTrajectory.around(found.shapes, law, self._aligned)
        return found._replace(shapes=trajectory)


def _changes_much(start: Values, parts: list[Part], visits: Visits) -> bool:
    """Whether a point moves by over a distance's width between a subject's first visit and last."""
    template, centres, momenta, _ = Deformation.of(start)
    speed = (GaussianKernel(1.0).matrix(template, centres) @ momenta).norm(dim=1).max()
    finest = min(part.distance.width or np.inf for part in parts)
    return bool(3 * visits.whole.offset.std() * speed > finest)


def _by_distance(
    start: Values,
    parts: list[Part],
    objects: list[list[Mesh]],
    present: np.ndarray,
    visits: Visits,
    backend: str,
) -> Values:
    """The paper's model, at its mode. Nearest points would mislead a start that is far off."""
    targets = [part.distance.prepare(x) for part, x in zip(parts, objects, strict=True)]
    values = Start(Deformation.of(start), start["individual"], int(start["steps"]))
    model = ShapeDensity(GaussianKernel(1.0, backend), parts, targets, present, visits, values, 1.0)
    latent, parameters = model.latent(*values[:2]), model.effects.widened(model.first_parameters)
    latent = saem.start(model, latent, parameters, Settings()).latent
    population = visits.workers.agree(model.deformation(latent.population)._asdict())
    return population | {"individual": latent.individual}


def _climb(model: AnatomyDensity, latent: Latent, parameters: Values) -> tuple[Latent, Values]:
    # The base point slides only where the onsets show, and only here: the sampling holds the
    # velocity between subjects, which a slide would turn.
    model.shares = Shares((1 - model.effects.hidden) ** 4, 1.0)
    means = {block.name: block.prior_mean for block in model.blocks}
    for count in range(_CLIMBS):
        latent = joint_mode(model, latent, parameters, means, _EVALUATIONS)
        misfit = model.chunked_misfit(model.trajectory(latent.population), latent.individual)
        if count == _CLIMBS - 1:
            latent = saem.expand(model, latent, parameters, means, 1.0)[0]
        parameters = model.maximise(laplace_statistics(model, latent, misfit, parameters))
    return latent, parameters
