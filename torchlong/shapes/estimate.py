"""A point on the way to a fit of shapes: all that there is to estimate, and the constants."""

from typing import NamedTuple

from torch import Tensor

from torchlong.geometry.deformation import Deformation
from torchlong.model.parameters import ValueTree, path, prefixed
from torchlong.sampler.protocol import Values, fresh
from torchlong.workers import Workers

_CONSTANT, _VALUE = "constant ", "value "


class Estimate(NamedTuple):
    """On the CPU, of the whole cohort.

    Attributes
    ----------
    deformation
        In the kernel's widths, about the shapes' centre. It has a velocity for each piece of each
        class.
    values
        Those of the model of factors, as far as they are known.
    """

    deformation: Deformation
    constants: Values
    values: ValueTree
    rows: Tensor
    labels: Tensor | None = None

    def tensors(self, prefix: str) -> Values:
        """For a checkpoint."""
        found = self.deformation._asdict() | {"rows": self.rows}
        found |= {} if self.labels is None else {"classes": self.labels}
        found |= {_CONSTANT + name: x for name, x in self.constants.items()}
        for block, own in self.values.items():
            found |= {_VALUE + path(block, name): x for name, x in own.items()}
        return {prefix + name: x for name, x in found.items()}

    def fresh(self) -> "Estimate":
        """As a resumed fit will read it, so that it rounds alike."""
        return self.restore(fresh(self.tensors("")), "")

    def agreed(self, workers: Workers) -> "Estimate":
        """The leader's, since unlike processors would round their own apart."""
        return workers.lead(lambda: self)

    @classmethod
    def restore(cls, tensors: Values, prefix: str) -> "Estimate":
        own, values = {k: x.cpu() for k, x in prefixed(tensors, prefix).items()}, ValueTree()
        for key, value in prefixed(own, _VALUE).items():
            block, _, name = key.partition(".")
            values.setdefault(block, {})[name] = value
        constants = prefixed(own, _CONSTANT)
        return cls(Deformation.of(own), constants, values, own["rows"], own.get("classes"))
