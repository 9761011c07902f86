"""A user's own curve: a function of the time, of named parameters and of the table's columns."""

from collections.abc import Callable, Collection, Mapping, Sequence

import torch
from torch import Tensor

from torchlong.model.blocks import Curve, Points
from torchlong.model.parameters import Parameter
from torchlong.model.quantities import Effect, Wording
from torchlong.sampler.protocol import Values

TIME = "t"


class Formula(Curve):
    """A subject's value of a ``random`` parameter is the population's plus their random effect.

    If it is ``positive``, it is the population's times the exponential of that effect.

    Parameters
    ----------
    function
        Takes tensors ``(n,)`` by keyword.
    reads
        For each of those keywords: the parameter or the column that it is, or ``t`` for the time.
    start
        The parameters, with their starting values.
    """

    starts = 4

    def __init__(
        self,
        function: Callable[..., Tensor],
        reads: Mapping[str, str],
        start: Mapping[str, float],
        positive: Collection[str],
        random: Collection[str],
        columns: Sequence[str],
        text: str,
    ) -> None:
        self.function, self._reads = function, reads
        self._positive, self.columns = positive, columns
        self._random = self.derived = [name for name in start if name in random]
        self.description = f"a nonlinear mixed-effects model with the curve {text}"
        self.parameters = [
            Parameter(name, value, "positive" if name in positive else "free")
            for name, value in start.items()
        ]
        self.effects = [
            Effect(f"{name}_shift", label=name, absorbed=True)
            if name not in positive
            else Effect(f"{name}_shift", 1.0, label=name, absorbed=True, relative=True)
            for name in self._random
        ]

    def __call__(self, values: Values, effects: Tensor, points: Points) -> Tensor:
        named = {name: value.expand_as(points.times) for name, value in values.items()}
        named |= self._own(values, effects) | {TIME: points.times}
        named |= dict(zip(self.columns, points.columns.T, strict=True))
        curves = self.function(**{key: named[name].clone() for key, name in self._reads.items()})
        if not isinstance(curves, Tensor):
            raise TypeError(f"it must give a tensor, not {type(curves).__name__}")
        return curves if curves.ndim == 2 else curves.expand_as(points.times)[:, None]

    def absorbed(self, values: Values, means: Tensor) -> Values:
        return self._own(values, means)

    def columns_of(self, values: Values, effects: Tensor) -> Values:
        """The subjects' own values of the parameters, and then their random effects."""
        return self._own(values, effects) | super().columns_of(values, effects)

    def findings(self, words: Wording) -> list[str]:
        found = []
        for x in self.parameters:
            sentence = f"{x.name} is {words.estimate(x.name)}"
            if x.name in self._random:
                of = "its logarithm" if x.name in self._positive else "it"
                sentence += (
                    f" for a typical subject. {words.subjects} differ in {of} with a standard "
                    f"deviation of {words.estimate(f'{x.name}_std')}"
                )
            found.append(f"{sentence}.")
        return found

    def methods(self) -> list[str]:
        kinds = {
            name: "log-normal" if name in self._positive else "normal" for name in self._random
        }
        listed = ", ".join(f"{name} ({kind})" for name, kind in kinds.items())
        return [f"Subjects differed, independently, in {listed}."]

    def _own(self, values: Values, effects: Tensor) -> Values:
        return {
            name: values[name] * torch.exp(x) if name in self._positive else values[name] + x
            for name, x in zip(self._random, effects.unbind(-1), strict=True)
        }
