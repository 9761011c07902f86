"""The models of a user's own curve: an equation, a function or a block. Time is not warped."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from copy import copy
from dataclasses import replace
from functools import cached_property

import numpy as np
import scipy
import torch
from torch import Tensor

from torchlong.blocks.clocks.plain import PlainTime
from torchlong.blocks.curves.formula import Formula
from torchlong.blocks.effects import RandomEffects
from torchlong.data.covariates import stored
from torchlong.data.visit_covariates import CURVE_COLUMNS
from torchlong.errors import InputError, blaming
from torchlong.fitting.density import Start
from torchlong.inference.results import Result
from torchlong.messages import doubt, some
from torchlong.model.blocks import Clock, Curve, Effects, Points
from torchlong.model.equation import Equation
from torchlong.model.model import CURVE, EFFECTS, Model
from torchlong.model.panel import Panel
from torchlong.model.parameters import Parameter, ParameterTree, tensor
from torchlong.model.terms import Terms
from torchlong.recipes.family import Family
from torchlong.sampler.protocol import Values

# Of an effect, in the change that moves the curves by their spread.
_ROUGH_STD, _FIRST_STD = 0.1, 0.3
_LEASH = 5.0  # how far the pooled fit may stray from its start, in the parameters' sizes
_OTHER_STARTS, _CLEARLY = 16, 0.95  # and the share of the sum of squares that one must get below
_FAR = 1e50  # a residual, in spreads, that stands for an impossible curve
_PROBES = 16


class OwnCurves(Family):
    """The user gives no scales. Each is the change that moves the curves by the data's spread."""

    @cached_property
    def curve(self) -> Curve:
        """As the user declared it."""
        settings, code = self.settings, self.code.curve
        if "equation" not in settings and code is None:
            raise InputError(
                f"This run has a curve of your own ({settings['own_curve']}), and a run holds no "
                "code. Open it in Python with load(folder, curve=...)."
            )
        if "equation" in settings and code is not None:
            raise InputError("This run holds its own equation. Leave out curve.")
        if isinstance(code, Curve) != ("start" not in settings):
            raise self._other_curve()
        if isinstance(code, Curve):
            return code
        own = settings["start"], settings["positive"], settings["random"]
        function = Equation(settings["equation"]) if code is None else code
        columns = [x.name for x in stored(settings, CURVE_COLUMNS)]
        return Formula(function, settings["reads"], *own, columns, settings["own_curve"])

    def constants(self, data: Panel, common: Values) -> Values:
        """A least-squares fit to all subjects as one, from the user's start, with its scales."""
        pooled = _Pooled(self.curve, data, common["spreads"])
        values = pooled.fitted()
        of_parameters, of_effects = pooled.scales(values)
        idle = [name for name, x in of_parameters.items() if not x.isfinite().all()]
        idle += [
            x.name
            for x, size in zip(self.curve.effects, of_effects, strict=True)
            if not size.isfinite()
        ]
        if idle:
            raise InputError(
                f"The curve does not change with {some(idle)} near its starting values, so the "
                "data cannot tell it. Check the curve, or start from other values."
            )
        probes = torch.from_numpy(np.linspace(0, len(data.times) - 1, _PROBES).astype(int))
        found = {f"start.{name}": x for name, x in values.items()}
        found |= {f"scale.{name}": x for name, x in of_parameters.items()}
        found |= {"effect_scales": of_effects, "probe_times": data.times[probes]}
        found |= {"probe_columns": data.columns[probes]}
        return found | {"probe_curves": self._probed(found)}

    def blocks(self, constants: Values, terms: Terms) -> tuple[Effects, Clock, Curve]:
        curve = copy(self.curve)
        names = {name.removeprefix("start.") for name in constants if name.startswith("start.")}
        if (names, len(constants["effect_scales"])) != (
            {x.name for x in curve.parameters},
            len(curve.effects),
        ):
            raise self._other_curve()
        if not torch.allclose(self._probed(constants), constants["probe_curves"], 1e-6, 0.0, True):
            raise self._other_curve()
        declared = {
            "parameters": [
                replace(x, start=constants[f"start.{x.name}"], scale=constants[f"scale.{x.name}"])
                if np.isinf(x.prior_width)
                else x
                for x in curve.parameters
            ],
            "effects": [
                replace(x, std=_ROUGH_STD * scale)
                for x, scale in zip(curve.effects, constants["effect_scales"].tolist(), strict=True)
            ],
            "columns": [x.name for x in stored(self.settings, CURVE_COLUMNS)],
        }
        vars(curve).update(declared)
        return RandomEffects(curve.effects, terms), PlainTime(), curve

    def start(
        self, build: Callable[[Values], Model], data: Panel, constants: Values
    ) -> tuple[Values, Start]:
        """Every subject is on the pooled curve."""
        model, stds = build(constants), _FIRST_STD * constants["effect_scales"]
        values = {CURVE: model.tree.start[CURVE], EFFECTS: model.effects.start(stds)}
        return {}, Start(values, stds.new_zeros(len(data), len(stds)))

    def review(self, result: Result) -> None:
        errors = (result.statistics or {}).get("standard_errors", {})
        own = (x.name for x in self.curve.parameters if x.name in errors)
        if lost := [name for name in own if np.isnan(np.array(errors[name], float)).any()]:
            doubt(
                f"The data do not determine {some(lost)}: other values give the same curves. "
                "Either the curve has a parameter too many, or the fit is stuck where it is flat. "
                "Simplify the curve, or start from other values."
            )

    def _probed(self, constants: Values) -> Tensor:
        """A few of its values, by which a run knows the user's code again."""
        times, stds = constants["probe_times"], _ROUGH_STD * constants["effect_scales"]
        values = {x.name: constants[f"start.{x.name}"] for x in self.curve.parameters}
        ramp = torch.ones_like(times).cumsum(0)[:, None] / len(times)
        with _blaming(self.curve):
            return self.curve(values, ramp * stds, _points(times, constants["probe_columns"]))

    def _other_curve(self) -> InputError:
        return InputError(f"That is not the curve of this run, {self.settings['own_curve']}.")


class _Pooled:
    """A curve at all the visits, with no random effects, in units of the features' ``spreads``."""

    def __init__(self, curve: Curve, data: Panel, spreads: Tensor) -> None:
        self._curve, self._data, self._spreads = curve, data, spreads
        self._tree = ParameterTree({CURVE: [replace(x, scale=1.0) for x in curve.parameters]})
        self._points = _points(data.times, data.columns)
        self._zeros = data.times.new_zeros(len(data.times), len(curve.effects))
        self._check()

    def fitted(self) -> Values:
        """From the user's start, unless another start near it leads to a clearly better fit."""
        start, random = self._tree.start[CURVE], np.random.default_rng(0)
        squares, best = self._descended(self._descended(start)[1])
        for _ in range(_OTHER_STARTS):
            other = {x.name: _scattered(x, random) for x in self._curve.parameters}
            if self._curves(other).isfinite().all():
                found = self._descended(other)
                squares, best = found if found[0] < _CLEARLY * squares else (squares, best)
        return best

    def _descended(self, start: Values) -> tuple[float, Values]:
        """With its sum of squares. A weak prior holds what pooling leaves open near the start."""
        observed, scales = self._flat(self._data.observed[0].values), self.scales(start)[0]
        sizes = torch.cat(
            [
                x.start.new_ones(x.size)
                if x.constraint == "positive"
                else scales[x.name].nan_to_num(1.0, 1.0).maximum(start[x.name].abs()).flatten()
                for _, x in self._tree
            ]
        )

        def values_at(steps: np.ndarray) -> Values:
            return self._tree.moved({CURVE: start}, sizes * torch.from_numpy(steps))[CURVE]

        def residuals(steps: np.ndarray) -> np.ndarray:
            left = (self._curves(values_at(steps)) - observed).nan_to_num(_FAR).clamp(-_FAR, _FAR)
            return np.append(left.numpy(), steps / _LEASH)

        found = scipy.optimize.least_squares(residuals, np.zeros(len(sizes)), max_nfev=50)
        return float(np.square(found.fun[: len(observed)]).sum()), values_at(found.x)

    def scales(self, values: Values) -> tuple[Values, Tensor]:
        """Of each parameter's entries, and of the effects. One that changes nothing is infinite."""
        base, tree, curve = self._curves(values), self._tree, self._curve

        def scale(moved: Callable[[float], Tensor], most: float) -> float:
            size = 1.0
            for _ in range(3):  # each time with a nudge that suits it better
                change = (moved(1e-5 * size) - base).nan_to_num(1.0).square().mean().sqrt().item()
                size = min(1e-5 * size / change if change else 1e4 * size, most)
            return size if change else np.inf

        def of_parameter(axis: Tensor) -> Callable[[float], Tensor]:
            return lambda size: self._curves(tree.moved({CURVE: values}, size * axis)[CURVE])

        def of_effect(axis: Tensor) -> Callable[[float], Tensor]:
            return lambda size: self._curves(values, self._zeros + size * axis)

        limits = [np.inf if x.constraint == "free" else 1.0 for _, x in tree for _ in range(x.size)]
        sizes = base.new_tensor([*map(scale, map(of_parameter, tree.scales.diag()), limits)])
        parts = zip(curve.parameters, tree.changes(sizes).values(), strict=True)
        axes, stds = base.new_ones(len(curve.effects)).diag(), [x.std for x in curve.effects]
        of_effects = base.new_tensor([*map(scale, map(of_effect, axes), stds)])
        return {x.name: part.view_as(x.start) for x, part in parts}, of_effects

    def _curves(self, values: Values, effects: Tensor | None = None) -> Tensor:
        return self._flat(
            self._curve(values, self._zeros if effects is None else effects, self._points)
        )

    def _flat(self, cells: Tensor) -> Tensor:
        return (cells / self._spreads)[self._data.observed[0].seen]

    @torch.enable_grad()
    def _check(self) -> None:
        seen, effects = self._data.observed[0].seen, self._zeros.clone().requires_grad_()
        values = {name: x.clone().requires_grad_() for name, x in self._tree.start[CURVE].items()}
        with _blaming(self._curve):
            curves = self._curve(values, effects, self._points)
            if not (isinstance(curves, Tensor) and curves.requires_grad):
                raise ValueError("it must give a tensor that autograd can follow")
        if curves.shape != seen.shape:
            raise InputError(
                f"The curve has the shape {tuple(curves.shape)}, and the data have {len(seen)} "
                f"visits of {seen.shape[1]} features. Choose its features with --features."
            )
        self._refuse("is not a finite number", (seen & ~curves.isfinite()).any(1))
        leaves = [effects, *values.values()]
        own, *shared = torch.autograd.grad(curves[seen].sum(), leaves, materialize_grads=True)
        lost = ~own.isfinite().all(1)
        if lost.any() or not all(x.isfinite().all() for x in shared):
            self._refuse("has no finite slope", lost if lost.any() else ~lost)

    def _refuse(self, fault: str, faulty: Tensor) -> None:
        data = self._data
        if lost := faulty.nonzero()[:, 0].tolist():
            visits = (f"{data.names[data.subject[k]]} at {data.times[k]:g}" for k in lost)
            where = "" if faulty.all() else f" for {some(visits, 4)}"
            raise InputError(
                f"At its starting values the curve {fault}{where}. Look for a division by zero, "
                "or the logarithm of zero, as at the time 0; or start from other values."
            )


def _blaming(curve: Curve) -> AbstractContextManager[None]:
    return blaming(curve.function if isinstance(curve, Formula) else curve, "__call__")


def _scattered(parameter: Parameter, random: np.random.Generator) -> Tensor:
    """Its start, times a random factor. One that is free may also change its sign."""
    shape = parameter.start.shape
    signs = np.where(random.random(shape) < 0.2 * (parameter.constraint == "free"), -1, 1)
    return parameter.start * tensor(signs * random.lognormal(0, 1.5, shape))


def _points(times: Tensor, columns: Tensor) -> Points:
    return Points(times, columns, times, columns[:, :0], 0 * times)
