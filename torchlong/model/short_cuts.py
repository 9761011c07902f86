"""What blocks may offer beyond their density, to make a fit faster."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

from torch import Tensor

from torchlong.sampler.protocol import Values

Total = Callable[[Tensor], Tensor]
"""From a sum over the subjects that a block was given, that over the whole cohort."""


class Retiming(NamedTuple):
    """A clock's new ``values`` and ``effects``, with the stages ``(stage - slide) / speed``."""

    values: Values
    effects: Tensor
    slide: Tensor
    speed: Tensor


class Summary(NamedTuple):
    """All that a costly outcome needs of the curves, whatever its own parameters, by visit.

    Such an outcome takes it in place of the curves, so that its M-step need not find them again.
    """

    rows: Tensor


class Linearised(NamedTuple):
    """A curve at some visits, as a function of ``terms (n, k)`` times the parameters.

    ``slopes (n, features)`` are that function's derivatives.
    """

    terms: Tensor
    slopes: Tensor


class ByFeature(Protocol):
    """For a curve whose parameters, stacked in order, are a matrix with a column for each feature.

    Given the subjects, each column is informed apart from the others. The subjects can make up only
    for moves within the span of a few :meth:`directions`.

    ``rows (subjects, p)`` are the subjects' coordinates, and ``each`` has those of every visit.
    """

    def linearised(self, values: Values, each: Tensor, offsets: Tensor) -> Linearised: ...

    def directions(self, values: Values) -> Tensor:
        """``(r, features)``."""

    def shared_changes(self, values: Values, rotates: bool) -> list[Values]:
        """Changes of the parameters that span those moves, and of which none is redundant."""

    def redundant(self) -> int:
        """How many of its coordinates change no curve."""

    def response(self, values: Values, rows: Tensor) -> tuple[Tensor, Tensor]:
        """How rows follow a move: through ``(subjects, p, r)`` and ``(r, features, k)``."""

    def lean(self, values: Values, rows: Tensor) -> Tensor:
        """``(subjects, p, r)``: how the rows change with each of some weakly informed moves."""

    def lean_of_curves(
        self, values: Values, each: Tensor, offsets: Tensor
    ) -> tuple[Tensor, Tensor]:
        """``(n,)`` and ``(r, features)``, whose product is how those moves change the argument."""

    def leaned(self, values: Values, rows: Tensor, move: Tensor) -> tuple[Values, Tensor]:
        """The values and the rows after such a move ``(r,)``, shortened if it is far."""
