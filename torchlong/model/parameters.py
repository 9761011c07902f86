"""The parameters of a model, as one named tree: each block is a branch, with its own leaves."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchlong.model.constraints import CONSTRAINTS, Constraint
from torchlong.model.quantities import in_class
from torchlong.sampler.protocol import Values
from torchlong.validation import check_choice

ValueTree = dict[str, Values]
"""The value of every parameter, in the user's units: by block, and then by name."""


def tensor(values: object) -> Tensor:
    """A float64 copy on the CPU."""
    return torch.from_numpy(np.array(values, dtype=float))


@dataclass(frozen=True, eq=False)
class Parameter:
    """One parameter of a block.

    Parameters
    ----------
    start
        A number or an array, which gives the parameter its shape. It is the centre of any prior,
        and where a fit of a curve of your own starts.
    constraint
        ``"free"`` or ``"positive"``. A positive parameter is estimated by its logarithm.
    shared
        Whether latent classes have it in common. Otherwise each class has its own value of a
        curve's parameter.
    labels
        What each entry belongs to, such as the features.
    scale
        A typical size of a change in it, or in its logarithm. For a curve of your own it is drawn
        from the data, unless the parameter has a prior.
    prior_width
        The standard deviation of a normal prior about ``start``, in that scale. By default the
        prior is flat.
    traced_as
        A name for each entry in the traces, if ``name[label]`` will not do.
    basis
        ``(n, k)``, for a parameter ``(..., n, d)`` that is a smooth field. The sampler moves it by
        combinations of those columns, whose weights have the scale and the prior.
    follows
        Whether such a field's prior stays centred on it when parameter expansion describes it anew.
    """

    name: str
    start: Any
    constraint: str = "free"
    _: KW_ONLY
    shared: bool = False
    labels: Sequence[str] | None = None
    scale: Any = 1.0
    prior_width: float = math.inf
    traced_as: Sequence[str] | None = None
    basis: Tensor | None = None
    follows: bool = False

    def __post_init__(self) -> None:
        check_choice("constraint", self.constraint, CONSTRAINTS)
        if not isinstance(self.start, Tensor):
            object.__setattr__(self, "start", tensor(self.start))

    @property
    def coordinates(self) -> Constraint:
        return CONSTRAINTS[self.constraint]

    @cached_property
    def size(self) -> int:
        """The number of its unconstrained coordinates."""
        return self.coordinates.size(self.start)

    @cached_property
    def scales(self) -> Tensor:
        """``(size,)``: the scale of each coordinate."""
        if not isinstance(self.scale, Tensor):
            return self.start.new_full((self.size,), self.scale)
        return self.scale.expand_as(self.start).flatten()[: self.size]

    def held(self) -> "Parameter":
        """The same, but not estimated."""
        return replace(self, constraint="fixed", prior_width=math.inf)

    def in_classes(self, count: int) -> "Parameter":
        """With a leading axis, along which each latent class has its own value."""
        names = None if self.start.ndim else [in_class(self.name, k) for k in range(count)]
        start = self.start.expand(count, *self.start.shape)
        return replace(self, start=start, labels=None, traced_as=names)


class ParameterTree:
    """The declarations of some blocks' parameters.

    It standardises them: *steps* are one flat vector of unconstrained coordinates, each in its own
    scale, about some values.
    """

    def __init__(self, branches: Mapping[str, Sequence[Parameter]]) -> None:
        self.branches = branches
        self._sizes = [parameter.size for _, parameter in self]
        self.size = sum(self._sizes)

    def __iter__(self) -> Iterator[tuple[str, Parameter]]:
        return ((block, x) for block, parameters in self.branches.items() for x in parameters)

    def of(self, *blocks: str) -> "ParameterTree":
        """The tree of those blocks alone."""
        return ParameterTree({name: self.branches[name] for name in blocks})

    @cached_property
    def start(self) -> ValueTree:
        return {block: {x.name: x.start for x in own} for block, own in self.branches.items()}

    @cached_property
    def scales(self) -> Tensor:
        return torch.cat([parameter.scales for _, parameter in self])

    @cached_property
    def prior_widths(self) -> Tensor:
        """``(size,)``, in steps."""
        return torch.cat([torch.full_like(x.scales, x.prior_width) for _, x in self])

    def completed(self, values: ValueTree) -> ValueTree:
        """Those of a smaller model, with the start of any parameter that they lack."""
        return {block: own | values.get(block, {}) for block, own in self.start.items()}

    def moved(self, values: ValueTree, steps: Tensor) -> ValueTree:
        """The values after those steps. Any of other blocks are kept."""
        found = values | {block: dict(values[block]) for block in self.branches}
        for (block, x), change in zip(self, (steps * self.scales).split(self._sizes), strict=True):
            found[block][x.name] = x.coordinates.moved(values[block][x.name], change)
        return found

    def steps(self, values: ValueTree, origin: ValueTree) -> Tensor:
        """The steps that take ``origin`` to ``values``."""
        changes = [x.coordinates.change(values[k][x.name], origin[k][x.name]) for k, x in self]
        return torch.cat(changes) / self.scales

    def log_prior(self, values: ValueTree) -> Tensor | float:
        """Of the parameters that declare a normal prior, up to a constant."""
        total: Tensor | float = 0.0
        for block, x in self:
            if math.isfinite(x.prior_width):
                steps = x.coordinates.change(values[block][x.name], x.start) / x.scales
                total = total - steps.square().sum() / (2 * x.prior_width**2)
        return total

    def changes(self, steps: Tensor) -> Values:
        """Rows of steps as changes ``(..., size)`` of each parameter's coordinates, by its path."""
        parts = (steps * self.scales).split(self._sizes, -1)
        return {path(block, x.name): part for (block, x), part in zip(self, parts, strict=True)}

    def as_steps(self, changes: Values) -> Tensor:
        """The inverse of :meth:`changes`. A parameter that is left out does not change."""
        rows = next(iter(changes.values())).shape[:-1]
        parts = [
            changes.get(path(k, x.name), self.scales.new_zeros(*rows, x.size)) for k, x in self
        ]
        return torch.cat(parts, -1) / self.scales

    def flattened(self, values: ValueTree) -> Values:
        """This tree's values, by their paths."""
        return {path(block, x.name): values[block][x.name] for block, x in self}

    def nested(self, values: Values) -> ValueTree:
        """The inverse of :meth:`flattened`. Any other entries are ignored."""
        branches = self.branches.items()
        return {k: {x.name: values[path(k, x.name)] for x in own} for k, own in branches}


def path(block: str, name: str) -> str:
    return f"{block}.{name}"


def prefixed(values: Values, prefix: str) -> Values:
    """Those whose names begin so, by the rest of their names."""
    return {name.removeprefix(prefix): x for name, x in values.items() if name.startswith(prefix)}
