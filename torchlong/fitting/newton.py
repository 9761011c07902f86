"""The M-step of any block that has no sufficient statistics: Lange's EM gradient (1995).

Its statistics are a quadratic about the present estimate, whose maximum is Newton's step. The
curvature is found once by differences, and then corrected along each step by the rule of Broyden,
Fletcher, Goldfarb and Shanno. An error in it changes how fast the estimate moves, and not where to.
"""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchlong.model.blocks import Block
from torchlong.model.parameters import ParameterTree
from torchlong.sampler.protocol import Values
from torchlong.workers import Workers

Term = Callable[[Values], Tensor]
"""A sum of log-densities, as a function of the block's values."""

_DAMPING = 3.0  # shortens the step of a parameter that the data leave open
_LONGEST = 0.9  # of a step in any coordinate, in its scale. A whole one can make a variance zero
_NUDGE = 1e-5


class NewtonStep:
    """For the block of that ``name``, in steps about its values ``origin``."""

    def __init__(self, name: str, block: Block, origin: Values, workers: Workers) -> None:
        self.tree, self._name, self._block = ParameterTree({name: block.parameters}), name, block
        self._origin, self._workers = {name: origin}, workers
        self._curvature, self._pull = f"{name} curvature", f"{name} pull"

    def statistics(self, terms: Sequence[Term], parameters: Values) -> Values:
        """The ``terms`` are this process's share of what the block maximises."""
        here = self.tree.steps(self.tree.nested(parameters), self._origin)
        slope = self._slope(terms, here)
        if self._curvature in parameters:
            step = _step(curvature := parameters[self._curvature], slope)
            change = slope - self._slope(terms, here + step) + _DAMPING * step
            curvature = _corrected(curvature, step, change)
        else:
            nudges = torch.full_like(here, _NUDGE).diag()
            rows = torch.stack([slope - self._slope(terms, here + x) for x in nudges]) / _NUDGE
            sizes, axes = torch.linalg.eigh(((rows + rows.T) / 2).nan_to_num(0.0, 0.0, 0.0))
            curvature = axes * (sizes.abs() + _DAMPING) @ axes.T
        return {
            self._curvature: curvature,
            self._pull: curvature @ (here + _step(curvature, slope)),
        }

    def maximise(self, statistics: Values) -> Values:
        """The block's values by their paths, and the curvature to go on from."""
        curvature = statistics[self._curvature]
        steps = torch.linalg.solve_ex(curvature, statistics[self._pull]).result
        return self.tree.flattened(self.tree.moved(self._origin, steps)) | {
            self._curvature: curvature
        }

    def errors(self, parameters: Values) -> Values:
        """The standard errors of each parameter's coordinates, were the curves known."""
        variances = torch.linalg.inv_ex(parameters[self._curvature]).inverse.diagonal()
        return self.tree.changes(variances.sqrt())

    @torch.enable_grad()
    def _slope(self, terms: Sequence[Term], steps: Tensor) -> Tensor:
        values = self.tree.moved(self._origin, steps := steps.detach().requires_grad_())
        prior = self.tree.log_prior(values) + self._block.log_prior(values[self._name])
        total, slope = prior / self._workers.size, torch.zeros_like(steps)
        for term in terms:  # one graph at a time
            slope += torch.autograd.grad(
                total + term(values[self._name]), steps, retain_graph=True
            )[0]
            total = 0.0
        return self._workers.sum(slope)


def _step(curvature: Tensor, slope: Tensor) -> Tensor:
    step = torch.linalg.solve_ex(curvature, slope).result.nan_to_num(0.0, 0.0, 0.0)
    return step / (step.abs().max() / _LONGEST).clamp(min=1)


def _corrected(curvature: Tensor, step: Tensor, change: Tensor) -> Tensor:
    """To agree with the slope's ``change`` along a step. Powell's damping keeps it positive."""
    expected = curvature @ step
    before, after = step @ expected, step @ change
    change = torch.lerp(
        expected, change, torch.where(after < 0.2 * before, 0.8 * before / (before - after), 1.0)
    )
    found = curvature - expected.outer(expected) / before + change.outer(change) / (step @ change)
    return torch.where(found.isfinite().all() & (before > 1e-12), found, curvature)
