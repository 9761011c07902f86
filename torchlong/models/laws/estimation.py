"""The features' own laws as the sampler estimates them, by the method of scoring."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchlong.models.laws.features import ALL, FeatureLaws
from torchlong.models.noise import ERRORS, LOGS, GeneralNoise
from torchlong.sampler.protocol import Values, Watched

_DAMPING = 2.0  # shortens the step of a parameter that the data leave open


@dataclass(frozen=True)
class FeatureNoise(GeneralNoise):
    """An ordinal feature has many parameters, so the products of the visits' scores stand for the
    curvature: those take one backward pass.
    """

    law: FeatureLaws
    sides: Tensor

    def select(self, span: slice) -> "FeatureNoise":
        sides = self.sides[span]
        cut = {"values": self.values[span], "seen": self.seen[span], "sides": sides}
        return replace(self, law=self.law._given(sides), **cut)  # type: ignore[arg-type]

    def start(self) -> Values:
        zeros = torch.zeros_like(self.first[ALL])[:, None]
        return {LOGS: zeros, ERRORS: zeros + 1}

    def named(self, parameters: Values) -> Values:
        return {ALL: self.first[ALL] * parameters[LOGS][..., 0].exp()}

    def statistics(self, misfit: Tensor, parameters: Values) -> Values:
        logs = parameters[LOGS]
        scores = logs.T
        if len(logs):
            with torch.enable_grad():
                leaf = logs.expand(*self.values.shape[:2], -1, -1).clone().requires_grad_()
                total = self.log_likelihood(misfit, {LOGS: leaf}).sum()
                scores = torch.autograd.grad(total, leaf)[0].flatten(0, 1)[..., 0]
        owners = logs.new_tensor(self.law.owners)
        curvature = scores.T @ scores * (owners == owners[:, None])
        # Residuals with short tails have small scores, and a scale's step would then overshoot.
        ridge = self._counts() + _DAMPING * len(misfit) / self.subjects
        curvature = curvature + ridge.diag()
        pull = curvature @ logs[:, 0] + scores.sum(0)
        return {"noise_curvature": curvature[None], "noise_pull": pull[None]}

    def watch(self, parameters: Values, names: Sequence[str], least: float) -> dict[str, Watched]:
        """The scales, and the degrees of freedom by their inverse, which tells the tails."""
        values, errors = self.named(parameters)[ALL], parameters[ERRORS][:, 0].clamp(min=least)
        watched = dict[str, Watched]()
        for group, own, error in zip(
            self.law.groups, *(self.law._split({ALL: x}) for x in (values, errors)), strict=True
        ):
            for name, x in group.report(own).items() if len(own) else ():
                sizes = group.report(error)[name]
                if name == "df":
                    name, x, sizes = "inverse_df", 1 / x, (sizes / x).clamp(min=0.02)
                else:
                    sizes = sizes * x
                count = 1 if self.channels == 1 else len(x)
                for column, *both in zip(group.columns[:count], x, sizes, strict=False):
                    label = f"[{names[column]}]" * (self.channels > 1)
                    watched[f"noise_{name}{label}"] = Watched(*both)
        for name, ordinal in self.law.ordinals.items():
            place = self.law.owners.index(ordinal.columns[0]) if ordinal.owners else 0
            if len(gaps := values[place + 1 : place + len(ordinal.owners)]):
                error = errors[place + 1 : place + len(ordinal.owners)].norm()
                watched[f"thresholds[{name}]"] = Watched(gaps.log() - gaps.log().mean(), error)
        return watched

    def _counts(self) -> Tensor:
        """For each parameter, the number of exact values if it is their scale, and otherwise 0."""
        exact, parts = (self.seen & (self.sides == 0)).sum((0, 1)).to(self.values), []
        for group in self.law.groups:
            own = exact.new_zeros(len(group.owners))
            if group.kind != "ordinal":
                counts = exact[group.columns]
                counts = counts.sum(0, keepdim=True) if self.channels == 1 else counts
                own[: len(counts)] = counts
            parts.append(own)
        return torch.cat(parts)
