"""What a model with values reports: its quantities, and its table of subjects."""

from collections.abc import Callable, Sequence

import pandas as pd
import torch
from torch import Tensor

from torchlong.model.model import EFFECTS, MIXTURE, Model
from torchlong.model.parameters import ValueTree
from torchlong.model.quantities import CLASS, Quantity, in_class
from torchlong.sampler.protocol import Values


def quantities(model: Model, values: ValueTree) -> list[Quantity]:
    """Of every block. What differs between classes comes for each, and as their mean by shares."""
    each = [_of_paths(model, model.of_class(values, k), values) for k in range(model.classes)]
    found = each[0] if len(each) == 1 else _across_classes(each, values[MIXTURE]["shares"])
    others = ((k, x) for k, x in model.blocks.items() if k not in model.paths)
    return found + [quantity for name, block in others for quantity in block.report(values[name])]


def individuals(
    model: Model, values: ValueTree, effects: Tensor, labels: Tensor | None
) -> pd.DataFrame:
    """A row for each of ``effects (subjects, p)``: those, what follows from them, and any class."""

    def columns(own: ValueTree) -> Values:
        found = Values()
        for name, block in model.paths.items():
            found |= block.columns_of(own[name], effects[:, model.places[name]])
        return found

    table = pd.DataFrame(
        {k: x.numpy() for k, x in by_label(model, values, labels, columns).items()}
    )
    return table if labels is None else table.assign(**{CLASS: labels.numpy() + 1})


def by_label(
    model: Model, values: ValueTree, labels: Tensor | None, work: Callable[[ValueTree], Values]
) -> Values:
    """Columns ``(subjects,)`` that ``work`` gives, each subject's from their own class's values."""
    if labels is None:
        return work(values)
    each = [work(model.of_class(values, k)) for k in range(model.classes)]
    return {
        k: torch.stack([x[k] for x in each]).take_along_dim(labels[None], 0)[0] for k in each[0]
    }


def _of_paths(model: Model, own: ValueTree, values: ValueTree) -> list[Quantity]:
    found = [x for name, block in model.paths.items() for x in block.report(own[name])]
    baseline = model.effects.baseline(values[EFFECTS])
    for name, channel in zip([*model.paths][1:], model.channels, strict=True):
        found += channel.curve.report_at_baseline(own[name], baseline[model.places[name]])
    return found


def _across_classes(each: Sequence[list[Quantity]], shares: Tensor) -> list[Quantity]:
    means = [
        x if x.shared else x._replace(value=torch.stack([y.value for y in (x, *rest)], -1) @ shares)
        for x, *rest in zip(*each, strict=True)
    ]
    return means + [
        x._replace(
            name=in_class(x.name, label),
            rows=x.rows and [row and in_class(row, label) for row in x.rows],
        )
        for label, own in enumerate(each)
        for x in own
        if not x.shared
    ]
