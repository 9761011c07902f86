"""All that the sampler knows of a model."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

from torch import Generator, Tensor, contiguous_format

from torchlong.chunks import Chunks
from torchlong.sampler.blocks import Block
from torchlong.workers import Workers

Values = dict[str, Tensor]

INDIVIDUAL = "individual"
"""The name of the subjects' effects, beside the names of the population blocks."""


def cross(block: str) -> str:
    """The name of the curvature between the subjects' effects and a block."""
    return f"{INDIVIDUAL} by {block}"


def reach(block: str) -> str:
    """The name of the few combinations of a block's coordinates that the subjects follow."""
    return f"reach of {block}"


def fresh(values: Values) -> Values:
    """Copies, laid out as if read from a file, since rounding depends on strides and alignment."""
    return {name: value.clone(memory_format=contiguous_format) for name, value in values.items()}


class Latent(NamedTuple):
    """The sampled variables: one value per population block, and one row per subject."""

    population: Values
    individual: Tensor


class Watched(NamedTuple):
    """A scalar or a vector that must settle, and roughly the length of its standard error."""

    value: Tensor
    scale: Tensor


class Model(Protocol):
    """A mixed-effects model bound to its data. Its tensors are float64.

    *Parameters* are those of the noise and of the individual effects. The means of the population
    blocks are parameters too, but they work alike in every model, so the sampler keeps them.

    With several processes, the rows are those of this one's subjects. Whatever has no row per
    subject, such as a statistic or a block's curvature, is of the whole cohort.
    """

    @property
    def workers(self) -> Workers:
        """The processes that share the subjects."""

    @property
    def chunks(self) -> Chunks:
        """The runs of subjects that are evaluated at once."""

    def select(self, span: slice) -> "Model":
        """Of such a run, for its ``misfit``, ``log_likelihood`` and ``log_prior``."""

    @property
    def blocks(self) -> Sequence[Block]:
        """The population variables."""

    def trajectory(self, population: Values) -> Any:
        """Whatever work the subjects share. With a method ``detach``, it serves again later."""

    def misfit(self, trajectory: Any, individual: Tensor) -> Tensor:
        """``(subjects, k)``: all that the likelihood needs from the latent variables.

        It must not depend on the parameters, so that it outlives an M-step. NaN means impossible.
        """

    def log_likelihood(self, misfit: Tensor, parameters: Values) -> Tensor:
        """``(subjects,)``."""

    def log_prior(self, individual: Tensor, parameters: Values) -> Tensor:
        """``(subjects,)``."""

    def as_reported(self) -> "Model":
        """With the prior of the effects that users see, whose mode is not that of the rows."""

    def draw_prior(self, individual: Tensor, parameters: Values, generator: Generator) -> Tensor:
        """New rows from the prior, in the shape of these."""

    def statistics(self, individual: Tensor, misfit: Tensor, parameters: Values) -> Values:
        """The sufficient statistics; or, if there are none, a quadratic about the parameters."""

    def maximise(self, statistics: Values) -> Values:
        """The M-step, from the averaged statistics."""

    def information(self, latent: Latent, parameters: Values) -> Values:
        """Rough positive semi-definite curvatures, which shape the proposals.

        For each block, ``(rows, q, q)`` of the negative log-likelihood in the block's coordinates.
        For ``INDIVIDUAL``, ``(subjects, p, p)`` of the negative log-likelihood and log-prior.
        A block of one row may add ``(subjects, p, q)`` under ``cross(name)``, and the subjects will
        then follow its moves. A block too large for that may add ``(r, rows q)`` under
        ``reach(name)``; the subjects then move by ``(subjects, p, r)`` times those combinations.
        """

    def expand(self, latent: Latent, parameters: Values, step: float) -> Latent:
        """Parameter expansion: change the variables but no subject's curve.

        Go the share ``step`` of the way to where the individual effects are most probable.
        """

    def watch(self, latent: Latent, parameters: Values) -> dict[str, Watched]:
        """What the traces record and the convergence test judges."""
