"""Plain time, which is the same for every subject."""

from torch import Tensor

from torchlong.model.blocks import Clock
from torchlong.sampler.protocol import Values


class PlainTime(Clock):
    def stages(self, values: Values, timing: Tensor, times: Tensor, offsets: Tensor) -> Tensor:
        return times
