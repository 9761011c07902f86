"""The outcome of numbers: each feature with a noise distribution, and perhaps censoring limits."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchlong.blocks.outcomes.continuous import Continuous
from torchlong.blocks.outcomes.distribution import Distribution
from torchlong.blocks.outcomes.ordinal import Ordinal
from torchlong.blocks.outcomes.serial import Filter, Lasting, Serial, lasting_products, longest
from torchlong.data.cohort import Cohort
from torchlong.geometry.indexing import gather_rows
from torchlong.messages import refuse, some
from torchlong.model.blocks import Derivatives, Noise, Scores
from torchlong.model.panel import Panel
from torchlong.model.parameters import Parameter, prefixed, tensor
from torchlong.model.quantities import LEVEL, POSITIVE, Quantity
from torchlong.sampler.protocol import Values

PREFIX = "noise_"
"""Of the names of a distribution's parameters among a fit's."""

_PRIOR_WIDTH = 5.0  # of the logarithm of a parameter. It bounds one that the data leave open
_FIRST_SHARE = 0.5  # of a feature's standard deviation, for the noise that the prior is centred on


class Measurements(Noise):
    """It takes values on the curves' scale, and draws them in the user's units.

    Parameters
    ----------
    groups
        By a name for their parameters, the distributions, which share out the features.
    censor, detection
        ``(2, features)``: the limits that the user gave, and those that cells such as <8 showed.
    spreads
        The features' standard deviations, on the curves' scale.
    censored
        Whether the fit has any limit, or any censored cell.
    serial
        Any correlation between a subject's visits.
    """

    def __init__(
        self,
        features: Sequence[str],
        groups: dict[str, Distribution],
        censor: np.ndarray,
        detection: np.ndarray,
        spreads: Tensor,
        censored: bool,
        serial: Serial | None = None,
    ) -> None:
        self._features, self._groups = features, groups
        self._serial, self.is_serial = serial, serial is not None
        self._censor, self._detection = censor, detection
        self.limits = combined_limits(censor, detection)
        self._order = np.argsort([k for x in groups.values() for k in x.columns]).tolist()
        self._kinds = {features[k]: x for x in groups.values() for k in x.columns}
        self.levels = {x.feature: x.names for x in groups.values() if isinstance(x, Ordinal)}
        self.logarithmic = [self._kinds[name].logarithmic for name in features]
        self.scaled = [self._kinds[name].has_scale for name in features]
        one, *others = groups.values()
        self._normal = one if isinstance(one, Continuous) and one.is_normal and not others else None
        self.gaussian = bool(self._normal) and not (censored or serial)
        self._names = {k: [*x.start(spreads[x.columns])] for k, x in groups.items()}
        first = self.start(_FIRST_SHARE * spreads)
        self.parameters = [
            Parameter(
                f"{key}.{name}",
                first[f"{key}.{name}"],
                "proportional" if group.shared else "positive",
                prior_width=_PRIOR_WIDTH,
                traced_as=self._traced_as(group, name),
            )
            for key, group in groups.items()
            for name in self._names[key]
        ] + (serial.parameters if serial else [])

    def start(self, spreads: Tensor) -> Values:
        return {x.name: x.start for x in (self._serial.parameters if self._serial else ())} | {
            f"{key}.{name}": value
            for key, group in self._groups.items()
            for name, value in group.start(spreads[group.columns]).items()
        }

    def scores(self, cells: np.ndarray, sides: np.ndarray | None) -> Scores:
        found = (cells >= self._censor[1]).astype(np.int8) - (cells <= self._censor[0])
        marks = found if sides is None else np.where(sides, sides, found).astype(np.int8)
        cells = cells.clip(*self._censor)
        parts = [group.working(cells[:, group.columns]) for group in self._groups.values()]
        working = tensor(np.hstack(parts)[:, self._order])
        seen = working.isfinite()
        filled = torch.where(seen, working, working.nanmedian(0).values.nan_to_num(1.0))
        marked = torch.from_numpy(marks if marks.any() else marks[:, :0])
        return Scores(filled, seen, marked, working.new_full((len(cells),), torch.inf))

    def check(self, cohort: Cohort) -> None:
        cells, problems = np.asarray(cohort.values), []
        censored = np.zeros(cells.shape, bool) if cohort.censored is None else cohort.censored != 0
        for group in self._groups.values():
            own = group.columns
            wrong, reasons = group.faults(cells.clip(*self._censor)[:, own], censored[:, own])
            for column, faulty, why in zip(own, wrong.T, reasons, strict=True):
                if faulty.any():
                    name = self._features[column]
                    problems.append(f"{name!r} is {_listed(cohort, name, faulty)}. {why}")
        refuse(problems)

    def log_prob(self, values: Values, observed: Scores, curves: Tensor) -> Tensor:
        if not (self._serial and self._is_linear(observed) and curves.ndim == 3 and curves.is_cpu):
            return self.cell_log_probs(values, observed, curves).sum(-1)
        from torchlong.kernels.innovations import Innovations  # numba is slow to import

        earlier = self._serial.filter(values, observed.gaps, observed.seen)
        stds = earlier.stds * self._own(next(iter(self._groups)), values)["std"]
        given = observed.values, earlier.keeps, earlier.takes, observed.seen / stds**2
        constants = (observed.seen * (stds * math.tau**0.5).log()).sum(-1)
        return Innovations.apply(curves, *given) - constants

    def cell_log_probs(self, values: Values, observed: Scores, curves: Tensor) -> Tensor:
        values, curves, _ = self._given_earlier(values, observed, curves)
        return self._by_cell("log_prob", values, observed, curves)

    def chances_below(self, values: Values, observed: Scores, curves: Tensor) -> Tensor:
        values, curves, _ = self._given_earlier(values, observed, curves)
        return self._by_cell("chances_below", values, observed, curves)

    def derivatives(self, values: Values, observed: Scores, curves: Tensor) -> Derivatives:
        given, shifted, earlier = self._given_earlier(values, observed, curves)
        slopes, bends = self._independent_derivatives(given, observed, shifted)
        if not earlier:
            return Derivatives(slopes, lambda changes: bends[..., None] * changes)

        def weigh(changes: Tensor) -> Tensor:
            changes = changes.movedim(-1, 0)
            weighted = bends * (changes - earlier.means(changes))
            return (weighted - earlier.transposed(weighted)).movedim(0, -1)

        if self._is_linear(observed):
            return Derivatives(slopes - earlier.transposed(slopes), weigh)
        with torch.enable_grad():
            leaf = curves.detach().requires_grad_()
            (slopes,) = torch.autograd.grad(self.log_prob(values, observed, leaf).sum(), leaf)
        return Derivatives(slopes, weigh)

    def serial_scores(self, values: Values, observed: Scores, curves: Tensor, gap: float) -> Tensor:
        residuals = self._by_cell("residuals", values, observed, curves)
        return lasting_products(residuals, observed.gaps, gap)

    def ahead(
        self, values: Values, data: Panel, past: Tensor, times: Tensor, curves: Tensor
    ) -> tuple[Values, Tensor]:
        assert self._serial
        residuals = self._by_cell("residuals", values, data.observed[0], past)
        return self._given(values, curves, self._serial.ahead(values, data, residuals, times))

    def lasting(
        self, values: Values, data: Panel, past: Tensor, subject: Tensor, times: Tensor
    ) -> Tensor:
        assert self._serial
        observed, (visit, is_after) = data.observed[0], data.latest_visits(subject, times)
        earlier = self._serial.filter(values, observed.gaps, observed.seen)
        residuals = self._by_cell("residuals", values, observed, past)
        means = earlier.means(residuals).lerp(residuals, earlier.gains)
        shifts = self._given(values, past, Lasting(means, earlier.stds))[1] - past
        decays = self._serial.decays(values, (times - data.times[visit]).clamp(min=0))
        return gather_rows(shifts, visit.flatten()).unflatten(-2, times.shape) * (
            is_after[..., None] * decays
        )

    def has_statistics(self, observed: Scores) -> bool:
        return self._is_linear(observed) and not self._serial

    def statistics(self, values: Values, observed: Scores, curves: Tensor) -> Values:
        squares = torch.where(observed.seen, observed.values - curves, 0.0).square().sum(0)
        return {"squares": squares, "counts": observed.seen.sum(0).to(squares)}

    def maximise(self, statistics: Values) -> Values:
        normal = self._normal
        assert normal
        squares, counts = statistics["squares"], statistics["counts"]
        squares = (squares if normal.weights is None else normal.weights * squares) + normal.floors
        if normal.shared:
            factor = ((squares / normal.units.square()).sum() / counts.sum()).sqrt()
            return {self.parameters[0].name: factor * normal.units}
        return {self.parameters[0].name: (squares / counts).sqrt()}

    def log_prior(self, values: Values) -> Tensor | float:
        return sum(group.log_prior(self._own(key, values)) for key, group in self._groups.items())

    def sample(
        self, values: Values, curves: Tensor, random: np.random.Generator, planned: Any = None
    ) -> np.ndarray:
        def drawn(values: Values, curves: Tensor, random: np.random.Generator) -> np.ndarray:
            parts = [group.sample(own, x, random) for group, own, x in self._each(values, curves)]
            return np.concatenate(parts, -1)[..., self._order]

        if not self._serial:
            return drawn(values, curves, random)
        # With the same random numbers, each round settles one more visit of every subject.
        cells = drawn(values, curves, np.random.default_rng(seed := random.integers(2**63)))
        for _ in range(longest(planned.gaps) - 1):
            observed = self.scores(cells, self.marks(cells))._replace(gaps=planned.gaps)
            cells = drawn(
                *self._given_earlier(values, observed, curves)[:2], np.random.default_rng(seed)
            )
        return cells

    def scatter(self, values: Values, curves: Tensor, normal: np.ndarray) -> np.ndarray:
        parts = [group.scatter(own, x, normal) for group, own, x in self._each(values, curves)]
        return np.concatenate(parts, -1)[..., self._order]

    def marks(self, drawn: np.ndarray) -> np.ndarray | None:
        sides = (drawn >= self._detection[1]).astype(np.int8) - (drawn <= self._detection[0])
        return sides if sides.any() else None

    def as_fitted(self, cells: np.ndarray) -> np.ndarray:
        return cells.clip(*self._censor)

    def typical(self, values: Values, curves: Tensor) -> Tensor:
        return self._joined([group.typical(*rest) for group, *rest in self._each(values, curves)])

    def expected(self, values: Values, curves: Tensor) -> Tensor:
        return self._joined([group.expected(*rest) for group, *rest in self._each(values, curves)])

    def from_mean(self, means: Tensor) -> Tensor:
        return self._joined([x.from_mean(_of(x, means)) for x in self._groups.values()])

    def chances(self, values: Values, curves: Tensor) -> Values:
        each = self._each(values, curves)
        return {x.feature: x.chances(*rest) for x, *rest in each if isinstance(x, Ordinal)}

    def report(self, values: Values) -> list[Quantity]:
        """Each parameter is one number if that serves every feature, and otherwise a list."""
        lists, others, count = dict[str, Tensor](), list[Quantity](), len(self._features)
        for key, group in self._groups.items():
            own = self._own(key, values)
            for name, value in group.by_feature(own).items():
                lists.setdefault(name, value.new_full((count,), torch.nan))[group.columns] = value
            others += [Quantity(*pair) for pair in group.others(own).items()]
        as_one = count == 1 or all(x.shared for x in self._groups.values())
        return (
            [
                Quantity(
                    PREFIX + name,
                    x[0] if as_one and (x == x[0]).all() else x,
                    self._features,
                    bounds=POSITIVE,
                    unit=LEVEL * (name == "std" and not any(self.logarithmic)),
                )
                for name, x in lists.items()
            ]
            + others
            + (self._serial.report(values) if self._serial else [])
        )

    def scale_of(self, feature: str) -> str:
        return self._kinds[feature].scale_of(feature) if feature in self._kinds else feature

    def methods(self) -> list[str]:
        sentences = []
        for name, limits in zip(self._features, self.limits.T, strict=True):
            group, censored = self._kinds[name], bool(np.isfinite(limits).any())
            if censored or not group.is_normal:
                ending = ", with its values at a limit taken as censored" * censored
                sentences.append(f"{name} had {group.description}{ending}.")
        return sentences + (self._serial.methods() if self._serial else [])

    def _traced_as(self, group: Distribution, name: str) -> list[str] | None:
        if name == "gaps" and isinstance(group, Ordinal):
            return None
        if group.shared or len(self._features) == 1:
            return [PREFIX + name]
        return [f"{PREFIX}{name}[{self._features[k]}]" for k in group.columns]

    def _own(self, key: str, values: Values) -> Values:
        return prefixed(values, f"{key}.")

    def _is_linear(self, observed: Scores) -> bool:
        return bool(self._normal) and not observed.sides.shape[1]

    def _by_cell(self, method: str, values: Values, observed: Scores, curves: Tensor) -> Tensor:
        """What that method of each distribution gives, and zero where nothing was seen."""
        (cells, seen, sides, _), found = observed, []
        if not self._normal:  # an impossible curve would spoil the gradients
            curves = torch.where(seen, curves, cells.mean(0))
        for group, own, some_curves in self._each(values, curves):
            marks = _of(group, sides) if sides.shape[1] else None
            marks = marks if marks is not None and marks.any() else None
            found.append(getattr(group, method)(own, _of(group, cells), marks, some_curves))
        return torch.where(seen, self._joined(found), 0.0)

    def _given_earlier(
        self, values: Values, observed: Scores, curves: Tensor
    ) -> tuple[Values, Tensor, Filter | None]:
        """The parameters and the curves under which the cells count as independent."""
        if not self._serial:
            return values, curves, None
        earlier = self._serial.filter(values, observed.gaps, observed.seen)
        means = earlier.means(self._by_cell("residuals", values, observed, curves))
        return *self._given(values, curves, Lasting(means, earlier.stds)), earlier

    def _given(self, values: Values, curves: Tensor, lasting: Lasting) -> tuple[Values, Tensor]:
        found, parts = Values(), []
        for key, (group, own, part) in zip(self._groups, self._each(values, curves), strict=True):
            own, part = group.given(own, part, *(_of(group, x) for x in lasting))
            found |= {f"{key}.{name}": x for name, x in own.items()}
            parts.append(part)
        return found, self._joined(parts)

    def _independent_derivatives(
        self, values: Values, observed: Scores, curves: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Each cell's slope, and a positive stand-in for minus its second derivative."""
        if self._normal and self._is_linear(observed):
            ((_, own, _),) = self._each(values, curves)
            bends = observed.seen / self._normal.scales(own, curves).square()
            return torch.where(observed.seen, bends * (observed.values - curves), 0.0), bends
        with torch.enable_grad():
            leaf = curves.detach().requires_grad_()
            total = self._by_cell("log_prob", values, observed, leaf).sum()
            (slopes,) = torch.autograd.grad(total, leaf, create_graph=True)
            (bends,) = torch.autograd.grad((slopes + 0 * leaf).sum(), leaf)
        slopes = slopes.detach()
        return slopes, torch.where(bends == 0, slopes.square(), bends.abs())

    def _each(self, values: Values, curves: Tensor) -> Iterator[tuple[Any, Any, Any]]:
        """Each distribution, with its parameters and its curves."""
        for key, group in self._groups.items():
            yield group, self._own(key, values), _of(group, curves)

    def _joined(self, parts: list[Tensor]) -> Tensor:
        if len(parts) == 1:
            return parts[0]
        cells = torch.cat(parts, -1)
        return cells if self._order == sorted(self._order) else cells[..., self._order]


def combined_limits(censor: np.ndarray, detection: np.ndarray) -> np.ndarray:
    """``(2, features)``: the nearer of each two."""
    return np.stack([np.maximum(censor, detection)[0], np.minimum(censor, detection)[1]])


def _of(group: Distribution, cells: Tensor) -> Tensor:
    first, last, count = group.columns[0], group.columns[-1], len(group.columns)
    if count == cells.shape[-1]:
        return cells
    return cells[..., first : last + 1] if last - first + 1 == count else cells[..., group.columns]


def _listed(cohort: Cohort, name: str, faulty: np.ndarray) -> str:
    cells, words = cohort.numbers[name], dict(enumerate(cohort.levels.get(name, ())))
    visits = np.flatnonzero(faulty).tolist()
    return some(
        (f"{words.get(cells[k], f'{cells[k]:g}')} for {cohort.describe(k)}" for k in visits), 4
    )
