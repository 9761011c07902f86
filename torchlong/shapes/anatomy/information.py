"""How the displacements along the normals, in harmonics, see a move of the template."""

import numpy as np
import torch
from torch import Tensor

from torchlong.blocks.outcomes.contrasts import members
from torchlong.blocks.outcomes.displacements import Displaced
from torchlong.sampler.protocol import Values
from torchlong.shapes.anatomy.harmonics import SIZE
from torchlong.shapes.anatomy.measurement import Ruler
from torchlong.shapes.evidence import Departed, ExpandedDepartures
from torchlong.shapes.information import WATCHED, Kronecker, Metric


class HarmonicMetric(Metric):
    """The coordinates are in the user's unit, and the ``template`` is in multiples of ``unit``."""

    expanded: ExpandedDepartures
    rounding = 0.02

    def __init__(
        self, ruler: Ruler, template: Tensor, unit: float, expanded: ExpandedDepartures
    ) -> None:
        layout, harmonics, self.expanded = ruler.layout, ruler.harmonics, expanded
        directions = layout.directions(template.cpu()).numpy()[harmonics.probes]
        self.seen = template.new_tensor(unit * harmonics.from_probes()[..., None] * directions)
        self.vertices = torch.as_tensor(layout.vertex[harmonics.probes], device=template.device)
        of_change = np.eye(len(harmonics.bands))[:, np.argsort(harmonics.bands, kind="stable")]
        order = np.argsort(harmonics.static_bands, kind="stable")
        shapely = harmonics.static[:, order[(harmonics.static_bands == SIZE).sum() :]]
        first, second = (template.new_tensor(x[:, :WATCHED]) for x in (of_change, shapely))
        self.broad = first, second

    def precision(self, values: Values, observed: Displaced, weights: Tensor) -> Kronecker:
        outcome, rows, found = self.expanded, observed.rows, Kronecker()
        mixed = rows.mixing @ weights[members(rows.place, rows.mixing.shape[-1])]
        _, precisions, _, across = outcome.weighed(values, rows)
        along = across + outcome.along(values, rows.place, rows.levers, rows.bends)
        is_level, identity = rows.place[:, None] == 0, weights.new_ones(len(precisions[0])).diag()
        # Rows of one kind have about the same precisions, but for a factor.
        kinds = (
            (is_level, outcome.bands.axes),
            (rows.levers > 0, identity),
            (~is_level & (rows.levers == 0), identity),
        )
        for kind, basis in kinds:
            counted = rows.live * kind
            each = outcome.bands.objects.T, counted.T, across.T, along.T, mixed.unbind(1)
            for harmonics, counts, first, second, own in zip(*each, strict=True):
                usual = harmonics * ((counts * first) @ precisions) / counts.sum().clamp(min=1)
                pull = usual * (heading := counts @ rows.headings)
                pull = basis @ pull / (pull @ heading + 1e-300).sqrt()
                found.append((own.T * (counts / first) @ own, basis * usual @ basis.T))
                found.append((own.T * (counts / second - counts / first) @ own, pull.outer(pull)))
        return found

    def evidence(
        self, values: Values, observed: Displaced, factors: Tensor, fields: Tensor
    ) -> Departed:
        jacobians = fields.T.expand(len(factors), -1, -1)
        return self.expanded.evidence(
            values, observed.rows, factors, 0 * observed.values, jacobians
        )
