"""New subjects' shapes, brought into a fitted model's frame."""

import numpy as np
import torch

from torchlong.data.cohort import Cohort
from torchlong.data.preparation import prepare_shapes
from torchlong.data.shape import Shape
from torchlong.errors import InputError
from torchlong.geometry.mesh import KINDS, centre_and_radius
from torchlong.geometry.samples import sizes_of
from torchlong.messages import refuse
from torchlong.shapes.head_size import head_scales
from torchlong.shapes.results import ShapeResult


def prepared_like(result: ShapeResult, cohort: Cohort) -> tuple[Cohort, np.ndarray | None]:
    """Mended, decimated and aligned as the fit's own shapes were."""
    trajectory, settings = result.shapes, result.settings
    firsts = result.visits.groupby("subject")["time"].min()[:: -(-len(result.individuals) // 50)]
    rows = result.individuals.set_index("subject").loc[firsts.index]
    fitted = trajectory.observe(rows, firsts.to_numpy(float, copy=True))
    means = [
        Shape(torch.stack([s.points for s in shapes]).mean(0), shapes[0].cells)
        for shapes in fitted.values()
    ]
    if means[0].points.shape[1] == 3:
        raised = {name: tuple(map(Shape.in_3d, s)) for name, s in cohort.objects.items()}
        cohort = cohort.with_objects(raised)
    for part, mean, has in zip(trajectory.parts, means, cohort.present.T, strict=True):
        first = int(has.argmax())
        new, old = (_describe(x, part.paired) for x in (cohort.objects[part.name][first], mean))
        if has[first] and new != old:
            raise InputError(
                f"In {part.name!r}, {cohort.describe(first)} has {new}, but the fit had {old}."
            )
    paired = [part.paired for part in trajectory.parts]
    scales = head_scales(cohort, settings.get("scale_by"), settings.get("head_size"))
    chosen, device = (settings["align"], settings["decimate"], means), trajectory.device
    cohort, motions = prepare_shapes(cohort, paired, *chosen, False, scales=scales, device=device)
    for name, mean in zip(cohort.objects, means, strict=True):
        (centre, radius), problems = centre_and_radius(mean), []
        places, sizes = sizes_of(cohort.objects[name])[:2]
        for visit, shape in enumerate(cohort.objects[name] if radius else ()):
            if not shape:
                continue
            size, apart = sizes[visit], (places[visit] - centre).norm()
            if not radius / 3 < size < 3 * radius or apart > 1.5 * radius:
                problems.append(
                    f"In {name!r}, the shape of {cohort.describe(visit)} has a radius of "
                    f"{size:.3g} and lies {apart:.3g} from the fit's, of "
                    f"{radius:.3g}. Give it their unit, and prepare it with the run's template."
                )
        refuse(problems)
    return cohort, motions


def _describe(shape: Shape, paired: bool) -> str:
    kind = f"{len(shape.points)} landmarks" if paired else f"a {KINDS[shape.order]}"
    return f"{kind} in {shape.points.shape[1]}D"
