"""Give each subject the same random numbers, whichever process has them.

Two chains of shapes that draw apart differ by their Monte Carlo error, which in a small cohort is
up to half a standard error. With the same draws, what is left is the doing of the processes.
"""

from contextlib import contextmanager
from unittest import mock

import torch

from torchlong.sampler import gibbs
from torchlong.shapes.visits import Visits
from torchlong.workers import Workers


class Shared(torch.Generator):
    """It draws for the whole cohort, of which these visits' subjects keep their own rows."""

    visits = None

    def rows(self, like, draw):
        whole = like.new_empty(len(self.visits.whole), *like.shape[1:])
        return draw(whole, generator=self)[self.visits.members]


@contextmanager
def common_draws():
    make, noise, decide, parts = Visits.__init__, gibbs._noise, gibbs.decide, {}

    def making(visits, *given):
        make(visits, *given)
        parts[visits.workers.size] = visits

    def own(workers, generator, iteration):
        made = Shared().manual_seed(1000 + iteration)
        made.visits = parts.get(workers.size)
        return made

    def is_shared(like, generator):
        visits = getattr(generator, "visits", None)
        return visits is not None and len(like) == len(visits.members)

    def shared_noise(like, generator):
        if not is_shared(like, generator):
            return noise(like, generator)
        return generator.rows(like, torch.Tensor.normal_)

    def shared_decision(log_ratio, generator):
        if not is_shared(log_ratio, generator):
            return decide(log_ratio, generator)
        probability = decide(log_ratio, torch.Generator())[1]
        return generator.rows(log_ratio, torch.Tensor.uniform_) < probability, probability

    with (
        mock.patch.object(Visits, "__init__", making),
        mock.patch.object(Workers, "own", own),
        mock.patch.multiple(gibbs, _noise=shared_noise, decide=shared_decision),
    ):
        yield
