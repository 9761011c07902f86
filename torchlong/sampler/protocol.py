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
    """The sampled variables: one value per population block, and one row per subject.

    In a mixture, ``labels (subjects,)`` holds each subject's latent class, counted from 0.
    """

    population: Values
    individual: Tensor
    labels: Tensor | None = None


class Densities(NamedTuple):
    """Each subject's log-likelihood and log-prior ``(subjects,)``.

    ``misfit (subjects, k)`` is whatever the model wants to keep of that work for its statistics.
    """

    likelihood: Tensor
    prior: Tensor
    misfit: Tensor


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
        """The model of such a run alone, for its ``densities``."""

    @property
    def blocks(self) -> Sequence[Block]:
        """The population variables."""

    def trajectory(self, population: Values) -> Any:
        """Whatever work the subjects share. With a method ``detach``, it serves again later."""

    def densities(self, trajectory: Any, latent: Latent, parameters: Values) -> Densities:
        """At the subjects' rows and labels. NaN means impossible."""

    def draw_prior(self, latent: Latent, parameters: Values, generator: Generator) -> Latent:
        """The same population, with new rows and labels from their prior."""

    def effect_statistics(self, latent: Latent, parameters: Values) -> Values:
        """The sufficient statistics of the random effects' distribution."""

    def data_statistics(self, latent: Latent, misfit: Tensor, parameters: Values) -> Values:
        """Those of the data given the subjects' curves, which parameter expansion leaves alone.

        Where there are none, a quadratic about the present parameters stands for them.
        """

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

    def watch(self, latent: Latent, parameters: Values, information: Values) -> dict[str, Watched]:
        """What the traces record and the convergence test judges.

        ``information`` is the average of what :meth:`information` has given along the chain.
        """
