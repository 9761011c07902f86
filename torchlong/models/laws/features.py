"""The features' own laws side by side, as one noise law."""

from collections.abc import Iterator
from copy import copy
from typing import Any

import numpy as np
import torch
from scipy import special
from torch import Tensor

from torchlong.models.covariates import level_of
from torchlong.models.laws.continuous import Continuous
from torchlong.models.laws.ordinal import Ordinal
from torchlong.models.noise_laws import PREFIX, NoiseLaw
from torchlong.sampler.protocol import Values

ALL = "all"
"""The name of the one vector that holds every feature's parameters."""

CONTINUOUS = ("gaussian", "student", "lognormal")


class FeatureLaws(NoiseLaw):
    """It takes values on the curves' scale, and draws them in the user's units.

    ``entries`` are a run's ``settings["laws"]``. By feature, they hold its ``law``; any ``censor``
    limits that the user gave, and ``detection`` limits that cells showed; and for an ordinal one,
    its ``levels``, its ``anchors``, and the levels' ``names`` if they were words.
    """

    def __init__(self, entries: dict[str, dict[str, Any]], shared: bool, linked: bool) -> None:
        self.entries, self.features, self.linked = entries, list(entries), linked
        self.censor, self.detection = self._limits("censor"), self._limits("detection")
        self.limits = np.stack(
            [np.maximum(self.censor, self.detection)[0], np.minimum(self.censor, self.detection)[1]]
        )
        kinds = [entry["law"] for entry in entries.values()]
        self.groups: list[Continuous | Ordinal] = [
            Continuous(kind, columns, self.limits[:, columns], shared, linked)
            for kind in CONTINUOUS
            if (columns := [k for k, x in enumerate(kinds) if x == kind])
        ]
        self.ordinals = {
            name: Ordinal([k], np.array(entry["levels"], float), entry["anchors"])
            for k, (name, entry) in enumerate(entries.items())
            if entry["law"] == "ordinal"
        }
        self.groups += self.ordinals.values()
        self.owners = [owner for group in self.groups for owner in group.owners]
        self._order = np.argsort([k for group in self.groups for k in group.columns]).tolist()
        self._sides: list[Tensor | None] = [None] * len(self.groups)

    @property
    def unbounded(self) -> list[bool]:
        """By feature: whether its curve may take any value."""
        return [self.linked or entry["law"] != "lognormal" for entry in self.entries.values()]

    def level_names(self, feature: str) -> list[str]:
        entry = self.entries[feature]
        return entry.get("names") or [level_of(float(x)) for x in entry["levels"]]

    def first(self, spread: Tensor, middle: Tensor) -> Tensor:
        """The starting parameters, from each feature's residual deviation and usual value."""
        return torch.cat([x.start(spread[x.columns], middle[x.columns]) for x in self.groups])

    def log_prob(self, values: Tensor, curves: Tensor, parameters: Values) -> Tensor:
        each = zip(self._each(curves, parameters), self._sides, strict=True)
        return self._joined(
            [x.log_prob(self._of(x, values), sides, own, p) for (x, own, p), sides in each]
        )

    def sample(self, curves: Tensor, parameters: Values, random: np.random.Generator) -> np.ndarray:
        return self._quantiles(curves, parameters, random.random(curves.shape).clip(1e-15))

    def marks(self, values: np.ndarray) -> np.ndarray | None:
        """The sides on which drawn values lie past a limit of detection, if any do."""
        sides = (values >= self.detection[1]).astype(np.int8) - (values <= self.detection[0])
        return sides if sides.any() else None

    def _working(
        self, values: np.ndarray, sides: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray]:
        low, high = self.censor
        found = (values >= high).astype(np.int8) - (values <= low)
        values = values.clip(low, high)
        parts = [group.working(values[:, group.columns]) for group in self.groups]
        return np.hstack(parts)[:, self._order], found if sides is None else np.where(
            sides, sides, found
        )

    def _given(self, sides: Tensor) -> "FeatureLaws":
        other, each = copy(self), (self._of(group, sides) for group in self.groups)
        other._sides = [x if x.any() else None for x in each]
        return other

    def _typical(self, curves: Tensor, parameters: Values) -> Tensor:
        return self._joined([x.typical(*rest) for x, *rest in self._each(curves, parameters)])

    def _expected(self, curves: Tensor, parameters: Values) -> Tensor:
        return self._joined([x.expected(*rest) for x, *rest in self._each(curves, parameters)])

    def _from_mean(self, means: Tensor) -> Tensor:
        return self._joined([x.from_mean(self._of(x, means)) for x in self.groups])

    def _chances(self, curves: Tensor, parameters: Values) -> Values:
        found: Values = {}
        for group, own, numbers in self._each(curves, parameters):
            if isinstance(group, Ordinal):
                name, chances = self.features[group.columns[0]], group.chances(own, numbers)
                labels = (f"{name}_probability_{x}" for x in self.level_names(name))
                found |= dict(zip(labels, chances.unbind(-1), strict=True))
        return found

    def _scatter(self, curves: Tensor, parameters: Values, normal: np.ndarray) -> np.ndarray:
        uniform = special.ndtr(normal)[:, None, None].repeat(len(self.features), 2)
        return self._quantiles(curves, parameters, uniform)

    def _restored(self, reported: dict[str, Any]) -> Values:
        named = {
            k: np.broadcast_to(x.numpy(), len(self.features))
            for k, x in super()._restored(reported).items()
        }
        parts = [
            x.restored(named["std"][x.columns[0]], [reported[k] for k in self._thresholds(x)])
            if isinstance(x, Ordinal)
            else x.restored(named)
            for x in self.groups
        ]
        return {ALL: torch.from_numpy(np.concatenate(parts))}

    def _reported(self, parameters: Values, shared: bool) -> dict[str, Any]:
        """A feature whose law lacks a parameter has ``None`` in its list."""
        lists, thresholds = dict[str, list[float | None]](), dict[str, float]()
        for group, own in zip(self.groups, self._split(parameters), strict=True):
            for name, values in group.report(own).items():
                row = lists.setdefault(PREFIX + name, [None] * len(self.features))
                for column, value in zip(group.columns, values.tolist(), strict=True):
                    row[column] = value
            if isinstance(group, Ordinal):
                names = self._thresholds(group)
                thresholds |= dict(zip(names, group.thresholds(own).tolist(), strict=False))
        return {k: x[0] if shared or len(x) == 1 else x for k, x in lists.items()} | thresholds

    def _thresholds(self, group: Ordinal) -> list[str]:
        name = self.features[group.columns[0]]
        return [f"threshold[{name}={x}]" for x in self.level_names(name)[1:] if not group.is_binary]

    def _limits(self, key: str) -> np.ndarray:
        """``(2, features)``, infinite where there are none."""
        given = np.array([x.get(key, [None, None]) for x in self.entries.values()], float).T
        return np.where(np.isnan(given), [[-np.inf], [np.inf]], given)

    def _quantiles(self, curves: Tensor, parameters: Values, uniform: np.ndarray) -> np.ndarray:
        each = self._each(curves, parameters)
        parts = [x.quantile(own, numbers, uniform[..., x.columns]) for x, own, numbers in each]
        return np.concatenate(parts, -1)[..., self._order]

    def _split(self, parameters: Values) -> tuple[Tensor, ...]:
        return parameters[ALL].split([len(group.owners) for group in self.groups], -1)

    def _each(self, curves: Tensor, parameters: Values) -> Iterator[tuple[Any, Tensor, Tensor]]:
        """Each group, with its curves and its parameters."""
        for group, own in zip(self.groups, self._split(parameters), strict=True):
            yield group, self._of(group, curves), own

    def _of(self, group: Continuous | Ordinal, cells: Tensor) -> Tensor:
        first, last = group.columns[0], group.columns[-1]
        in_a_row = last - first + 1 == len(group.columns)
        return cells[..., first : last + 1] if in_a_row else cells[..., group.columns]

    def _joined(self, parts: list[Tensor]) -> Tensor:
        cells = parts[0] if len(parts) == 1 else torch.cat(parts, -1)
        return cells if self._order == sorted(self._order) else cells[..., self._order]
