"""How the subjects' effects follow a move of the population.

Where the data fix each subject's curve tightly, the population can only move if the individual
effects give way. Parameter expansion follows the few such ridges that are known exactly; this
follows all of them, to first order, for a model that gives its cross curvatures.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchlong.sampler.proposals import cholesky
from torchlong.sampler.protocol import INDIVIDUAL, Values, cross, reach
from torchlong.workers import Workers


class Response(NamedTuple):
    """``matrix (subjects, p, q)`` keeps each subject at the same place in its own posterior.

    ``information`` is the block's curvature along such joint moves: the Schur complement. With no
    matrix, the subjects stand still and it is the block's own. Any ``reach`` first reduces a move
    to a few combinations.
    """

    matrix: Tensor | None
    information: Tensor
    reach: Tensor | None = None

    def follow(self, individual: Tensor, move: Tensor) -> Tensor:
        """A shear, which keeps volumes and so leaves the acceptance ratio as it is."""
        if self.matrix is None:
            return individual
        move = move.flatten()
        return individual + self.matrix @ (move if self.reach is None else self.reach @ move)

    def pull_back(self, gradient: Tensor) -> Tensor:
        """The subjects' share of the gradient with respect to the block's coordinates."""
        assert self.matrix is not None
        pull = gradient.flatten() @ self.matrix.flatten(0, 1)
        return pull if self.reach is None else (pull @ self.reach).view(self.information.shape[:2])


def respond(information: Values, name: str, workers: Workers) -> Response:
    if cross(name) not in information:
        return Response(None, information[name])
    coupling = information[cross(name)]
    if reach(name) in information:
        return Response(coupling, information[name], information[reach(name)])
    matrix = -torch.cholesky_solve(coupling, cholesky(information[INDIVIDUAL]))
    relief = workers.sum(coupling.flatten(0, 1).T @ matrix.flatten(0, 1))
    return Response(matrix, information[name] + relief)
