"""Latent classes, as a function of the parameters."""

from copy import copy
from typing import Self, cast

import torch
from torch import Tensor

from torchlong.models.classes.prior import JITTER, ClassPrior, class_numbers, contrasts
from torchlong.models.classes.trajectory import ClassTrajectory, Member, class_parameters
from torchlong.models.geodesic.frame import Frame, common_frame
from torchlong.models.population import Population, WrappedPopulation
from torchlong.models.results import Parameters, Result
from torchlong.sampler.protocol import Values

_OFFSETS, _LOGITS, _DELAYS = "class_offsets", "class_logits", "class_delays"


class ClassPopulation(WrappedPopulation):
    """``centre`` is the population of the trajectory's own."""

    def __init__(self, result: Result, trajectory: ClassTrajectory, centre: Population) -> None:
        super().__init__(result, centre)
        self.classes = len(trajectory.shares)
        self.starts = 2 * self.classes + 1
        self._contrasts = contrasts(self.classes, trajectory.shares)
        scales = torch.cat([centre.scales["position"], centre.scales["velocity"]])
        offsets = self._contrasts.T @ trajectory.courses[:, : len(scales)]
        logits = self._contrasts.T @ trajectory.shares.log()
        means = trajectory.courses.mean(0)[: len(scales)].tensor_split(
            [len(centre.values["position"])]
        )
        self.values |= dict(zip(("position", "velocity"), means, strict=True))
        self.values |= {_OFFSETS: offsets, _LOGITS: logits}
        self.scales |= {_OFFSETS: scales + offsets.abs(), _LOGITS: torch.ones_like(logits)}
        if result.has_stages:
            self.values[_DELAYS] = self._contrasts.T @ trajectory.delays
            self.scales[_DELAYS] = torch.full_like(logits, result.parameters["time_shift_std"])

    @property
    def delays(self) -> Tensor:
        return self._contrasts @ self.values.get(_DELAYS, 0 * self.values[_LOGITS])

    @property
    def shares(self) -> Tensor:
        return (self._contrasts @ self.values[_LOGITS]).softmax(0)

    def components(self) -> list[tuple[float, float, Population]]:
        return list(zip(self.shares.tolist(), self.delays.tolist(), self._members(), strict=True))

    def curves(self, rows: Tensor, times: Tensor, middles: Tensor) -> Tensor:
        numbers = class_numbers(rows, self.classes)
        order, counts = (
            numbers.argsort(stable=True),
            numbers.bincount(minlength=self.classes + 1).tolist(),
        )
        parts = [
            member.curves(rows[own, :-1], times[own] - delay, middles[own])
            for member, delay, own in zip(
                [self.inner, *self._members()],
                [0.0, *self.delays],
                order.split(counts),
                strict=True,
            )
            if len(own)
        ]
        return torch.cat(parts)[
            torch.empty_like(order).scatter_(
                0, order, torch.arange(len(order), device=order.device)
            )
        ]

    def root(self) -> Tensor:
        root = self.inner.root()
        return torch.block_diag(root, root.new_full((1, 1), JITTER))

    def prior(self, middles: Tensor, design: Tensor) -> ClassPrior:
        return ClassPrior.around(self.inner.prior(middles, design), self.shares)

    def symmetries(self) -> list[Values]:
        return self.inner.symmetries()

    def log_hyperprior(self) -> Tensor:
        delays = self.delays / self.result.times.std()
        return self.inner.log_hyperprior() + self.shares.log().sum() - delays.square().sum() / 2

    def own_report(self) -> Parameters:
        return class_parameters(
            [x.own_report() for x in self._members()],
            self.shares,
            self.delays if self.result.has_stages else None,
        )

    def report(self) -> Parameters:
        return self.inner.report() | self.own_report()

    def trajectory(self) -> ClassTrajectory:
        centre, members = self.inner, self._members()
        if "modulation" in self.values:
            position, velocity, modulation = self._common_frame(members)
            velocity = velocity[: len(self.values["velocity"])]
            centre.values |= Frame(position, velocity, modulation)._asdict()
        middle, *each = (cast(Member, x.trajectory()) for x in (centre, *members))
        return ClassTrajectory(
            middle, torch.stack([x.course for x in each]), self.shares, self.delays
        )

    def standardised(self) -> Self:
        other = copy(self)
        other.values = self.values | self.inner.standardised().values
        return other

    def _members(self) -> list[Population]:
        members = [*map(self.inner.shifted, self._contrasts @ self.values[_OFFSETS])]
        if "modulation" in self.values:
            shared = self._common_frame(members)
            for member in members:
                member.values["modulation"] = shared.modulation
        return members

    def _common_frame(self, members: list[Population]) -> Frame:
        positions, velocities = (
            torch.stack([x.values[k] for x in members]) for k in Frame._fields[:2]
        )
        return common_frame(positions, velocities.expand_as(positions), self.values["modulation"])
