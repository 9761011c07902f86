"""Every subject's mode under the sampler's own density, whose curvatures are rough."""

from torch import Tensor

from torchlong.sampler.density import Point, evaluate_subjects
from torchlong.sampler.modes import Surface, climb, newton_move
from torchlong.sampler.protocol import INDIVIDUAL, Latent, Model, Values

_STEPS = 12
_GROWTH = 1.4  # so that the steps adapt gently


def subject_modes(model: Model, latent: Latent, parameters: Values) -> Latent:
    """For a fixed population."""
    trajectory = model.trajectory(latent.population)

    def at(rows: Tensor, gradients: bool) -> Point:
        here = latent._replace(individual=rows[0])
        return evaluate_subjects(model, trajectory, here, parameters, gradients)

    def newton(rows: Tensor) -> tuple[Tensor, Tensor]:
        point = at(rows, True)
        curvature = model.information(point.latent, parameters)[INDIVIDUAL]
        return newton_move(point.gradients[INDIVIDUAL], curvature)

    surface = Surface(lambda rows: at(rows, False).density[None], newton)
    rows, _ = climb(surface, latent.individual[None], _STEPS, growth=_GROWTH)
    return latent._replace(individual=rows[0])
