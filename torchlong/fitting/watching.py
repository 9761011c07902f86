"""The parameter tree as the traces record it, and as the test of the chain judges it."""

from collections.abc import Sequence

from torchlong.model.parameters import Parameter, ParameterTree, ValueTree, path
from torchlong.sampler.protocol import Values, Watched

_MOST_NAMED, _MOST_LABELLED = 24, 4


def watched(
    tree: ParameterTree, values: ValueTree, errors: Values, leeway: float = 1.0
) -> dict[str, Watched]:
    """``errors`` are of each parameter's coordinates, by its path.

    A parameter with few entries that have names is watched entry by entry, and any other as one
    vector in its own scales.
    """
    found = dict[str, Watched]()
    for block, x in tree:
        if not x.size:
            continue
        value, error = values[block][x.name], leeway * errors[path(block, x.name)]
        if names := _names(x):
            entries = map(Watched, *x.coordinates.traced(value, error))
            found |= dict(zip(names, entries, strict=True))
        else:
            steps = x.coordinates.change(value, x.start) / x.scales
            found[x.name] = Watched(steps, (error / x.scales).norm())
    return found


def _names(parameter: Parameter) -> Sequence[str]:
    name, labels = parameter.name, parameter.labels
    if parameter.traced_as:
        return parameter.traced_as if len(parameter.traced_as) <= _MOST_NAMED else ()
    if labels and len(labels) == parameter.size <= _MOST_LABELLED:
        return [f"{name}[{label}]" for label in labels] if len(labels) > 1 else [name]
    return [name] * (not parameter.start.ndim)
