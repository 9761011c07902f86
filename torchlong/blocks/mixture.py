"""Latent classes: each subject is in one of them, with the same chances for all."""

import torch
from torch import Tensor

from torchlong.model.blocks import Mixture
from torchlong.model.parameters import Parameter
from torchlong.model.quantities import Quantity, in_class
from torchlong.sampler.protocol import Values


class LatentClasses(Mixture):
    """The prior of the shares gives each class one imagined subject."""

    def __init__(self, count: int, like: Tensor) -> None:
        self.count, self._like = count, like
        self._names = [in_class("share", k) for k in range(count)]
        if count > 1:
            equal = like.new_full((count,), 1 / count)
            self.parameters = [Parameter("shares", equal, "shares", traced_as=self._names)]

    def with_count(self, count: int) -> "LatentClasses":
        return LatentClasses(count, self._like)

    def log_prior(self, values: Values) -> Tensor | float:
        return values["shares"].log().sum() if values else 0.0

    def report(self, values: Values) -> list[Quantity]:
        pairs = zip(self._names, values.get("shares", ()), strict=False)
        return [Quantity(name, share, bounds=(0.0, 1.0)) for name, share in pairs]

    def statistics(self, labels: Tensor) -> Values:
        return {"members": labels.bincount(minlength=self.count).to(torch.float64)}

    def maximise(self, statistics: Values) -> Values:
        counts = statistics["members"] + 1
        return {"shares": counts / counts.sum()}

    def methods(self) -> list[str]:
        return [f"Each of {self.count} latent classes had its own trajectory."] * (self.count > 1)
