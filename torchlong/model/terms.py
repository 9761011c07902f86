"""The columns of the subjects' design, as the blocks that read it know them."""

from collections.abc import Sequence
from typing import NamedTuple

from torch import Tensor

from torchlong.model.quantities import Effect


class Terms(NamedTuple):
    """Their names, what centring took from each, and their spreads.

    Each shifts the effects that its ``targets`` name, or else all of them.
    """

    names: Sequence[str]
    means: Tensor
    spreads: Tensor
    targets: Sequence[Sequence[str] | None] = ()

    def shifting(self, effects: Sequence[Effect]) -> Tensor:
        """``(terms, effects)``: 1 where a term shifts an effect."""
        table = self.spreads.new_ones(len(self.spreads), len(effects))
        for row, own in zip(table, self.targets, strict=False):
            if own:
                row *= row.new_tensor(
                    [bool(x.aliases & {*map(str.casefold, own)}) for x in effects]
                )
        return table
