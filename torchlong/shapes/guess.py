"""A first timing of the subjects, before anything is known of their shapes and just after."""

import torch

from torchlong.blocks.clocks.pieces import DURATIONS
from torchlong.geometry.deformation import Deformation
from torchlong.model.model import CLOCK, EFFECTS
from torchlong.model.parameters import tensor
from torchlong.recipes.geodesic_start import FIRST_LOG_ACCELERATION_STD
from torchlong.shapes.blueprint import first_constants
from torchlong.shapes.effects import RECRUITMENT
from torchlong.shapes.estimate import Estimate
from torchlong.shapes.start import Start
from torchlong.shapes.visits import Columns, Visits


class Guess:
    """All go at one pace. Any pieces are equally long, and centred on each subject's mean time.

    ``progress (visits, pieces)`` is of this process's visits, in multiples of the time ``unit``.
    """

    def __init__(self, visits: Visits, pieces: int, own_anatomies: bool) -> None:
        self._visits, self._pieces, self._own_anatomies = visits, pieces, own_anatomies
        self.unit = visits.unit if pieces == 1 else visits.span.item() / pieces
        since = visits.data.visits.offsets[:, None] / self.unit
        if pieces > 1:
            since = since + pieces / 2 - tensor(range(pieces)).clamp(min=1)
            lowest, highest = tensor([[-torch.inf, 0], *[[0, 1]] * (pieces - 2), [0, torch.inf]]).T
            since = since.clamp(lowest, highest)
        self.progress = since.to(visits.device)

    def estimate(self, start: Start) -> Estimate:
        visits, data, constants = (
            self._visits,
            self._visits.whole,
            first_constants(self._visits.whole),
        )
        stages, sources = visits.by_subject(Columns((start.progress, start.sources)))
        deformation, paces = (
            Deformation(*(x.cpu() for x in start.deformation)),
            0 * sources[:, :0].sum(1),
        )
        if not visits.are_followed:
            return Estimate(
                deformation._replace(momenta=0 * deformation.momenta), constants, {}, sources
            )
        values = {CLOCK: {}, EFFECTS: {}}  # type: ignore[var-annotated]
        if self._pieces > 1:
            onsets = data.middles - (self._pieces / 2 - 1) * self.unit
            constants[DURATIONS] = tensor([self.unit] * self._pieces).log()
            timing = [*[paces] * self._pieces, onsets - onsets.mean()]
        else:
            # Beside own anatomies, stages that scatter more than the times do are mostly anatomy.
            stages = self.unit * stages / (stages.std().clamp(min=1) if self._own_anatomies else 1)
            onsets, timing = data.middles - stages, [stages, paces]
            deformation = deformation._replace(momenta=deformation.momenta / self.unit)
        left, later = onsets - onsets.mean(), data.first_times - data.first_times.mean()
        if self._own_anatomies:
            slope = (left @ later / (later @ later + len(data) * (0.1 * visits.unit) ** 2)).clamp(
                0, 1
            )
            values[EFFECTS][RECRUITMENT], left = slope, left - slope * later
        spread = left.std().clamp(min=0.1 * visits.unit if self._pieces == 1 else 0.5 * self.unit)
        stds = [spread, FIRST_LOG_ACCELERATION_STD]
        values[CLOCK]["reference_time"] = onsets.mean()
        if self._pieces == 1:
            values[EFFECTS]["std"] = tensor(stds)
        else:
            values[EFFECTS]["root"] = tensor([*stds[1:] * self._pieces, spread]).diag()
        return Estimate(deformation, constants, values, torch.column_stack([*timing, sources]))
