"""From a run's settings and constants to its model of factors, for new and saved fits alike."""

from collections.abc import Collection
from typing import Any

import torch
from torch.nn.functional import pad

from torchlong.blocks.clocks.onset import OnsetAndPace
from torchlong.blocks.clocks.plain import PlainTime
from torchlong.blocks.clocks.ruptures import Ruptures
from torchlong.blocks.curves.progress import InPieces, Progress, Steady, Still, Varying
from torchlong.blocks.mixture import LatentClasses
from torchlong.blocks.outcomes.departures import BEND_ALONG, Departures
from torchlong.blocks.visit_effects import FieldEffects
from torchlong.model.blocks import Clock, Effects, Outcome
from torchlong.model.model import CURVE, Channel, Model
from torchlong.model.panel import Panel
from torchlong.model.parameters import ValueTree, tensor
from torchlong.recipes.blueprint import hazard_in, terms_in
from torchlong.sampler.protocol import Values
from torchlong.shapes.effects import RecruitedEffects, SourceEffects
from torchlong.shapes.factors import AXES, FRAME, SPEEDS, TURN, Factors

KNOTS, ROUGHNESS = "speed_knots", "speed_roughness"
"""The constants of a population whose speed varies with the stage."""
ATLAS = "atlas"
"""The setting of a cohort that was seen once. Its model has no clock, and a velocity of zero."""
CLASS_FREEDOM = "class_freedom"
"""The constant of latent classes: how many parameters the momenta of a further one count as."""
_SHRINKAGE = 0.5  # the subjects that the prior of the correlations is worth
_SHIFT_WIDTH = 3.0  # of the prior of the progress that a visit covariate stands for, in usual ones


def time_unit(data: Panel) -> float:
    """The standard deviation of the times; or 1 if they all tie, as an atlas's may."""
    return data.times.std(correction=0).item() if data.times.unique().numel() > 1 else 1.0


def first_constants(data: Panel) -> Values:
    """Those that the times and the covariates give. They centre and scale the priors."""
    entries = data.first_times - data.first_times.mean()
    left = entries - data.design @ (torch.linalg.pinv(data.design) @ entries)
    return {
        "time_mean": data.times.mean(),
        "time_std": tensor(time_unit(data)),
        "offset_std": data.visits.offsets.std(correction=0),
        "term_spreads": data.design.square().mean(0).sqrt(),
        "visit_term_spreads": (data.visit_design - data.visit_design.mean(0))
        .square()
        .mean(0)
        .sqrt(),
        "entries": torch.stack([data.first_times.mean(), left.std()]),
    }


def factor_model(
    settings: dict[str, Any], constants: Values, outcome: Outcome, free: Collection[str] = FRAME
) -> Model:
    """On the device of the constants. ``free`` is as for :class:`.factors.Factors`."""
    pieces, classes = settings.get("pieces", 1), settings.get("classes", 1)
    mean, unit = constants["time_mean"], (std := constants["time_std"])
    # Where anatomy hides the stages, a far reference time would let the paces explain some anatomy.
    # So its prior is then only as wide as the times within a subject.
    is_own = settings["anatomy"] == "own"
    clock: Clock = OnsetAndPace(mean, constants["offset_std"] if is_own else std)
    progress: Progress = Steady(std)
    if is_atlas := settings.get(ATLAS, False):
        clock, progress, free = PlainTime(), Still(), {*free} - {SPEEDS, TURN}
        if isinstance(outcome, Departures):
            outcome = outcome.unchanging()
    elif pieces > 1:
        clock, progress = Ruptures(mean, std, constants["log_durations"]), InPieces(pieces)
        unit = torch.ones_like(std)
        if isinstance(outcome, Departures):  # along the velocity, a subject's bends are ruptures
            outcome = outcome.holding(BEND_ALONG)
    elif KNOTS in constants:
        progress = Varying(std, constants[KNOTS], constants[ROUGHNESS])
    curve = Factors(progress, unit, count := pieces * classes, settings["sources"], free)
    given = [*clock.effects, *curve.effects], terms_in(settings, constants["term_spreads"])
    # Who is fast in one piece is often fast in the next.
    options: dict[str, Any] = {"correlated": True, "shrinkage": _SHRINKAGE} if pieces > 1 else {}
    effects: Effects = SourceEffects(*given, **options)
    if is_own and not is_atlas:
        effects = RecruitedEffects(*given, constants["entries"], std, **options)
    shifts = None
    if len(spreads := constants["visit_term_spreads"]):
        fields = pad(std.new_ones(count).diag(), (0, settings["sources"]))
        shifts = FieldEffects(fields, (_SHIFT_WIDTH * unit / spreads)[:, None].repeat(1, count))
    channels = (Channel(curve, outcome, shifts),)
    return Model(LatentClasses(classes, std), effects, clock, channels, hazard_in(settings, std))


def values_for(model: Model, known: ValueTree) -> ValueTree:
    """Those of a model of factors: any that are ``known``, and otherwise their starts."""
    values = {
        block: {name: known.get(block, {}).get(name, x) for name, x in own.items()}
        for block, own in model.tree.start.items()
    }
    axes = model.tree.start[CURVE][AXES]
    values[CURVE][AXES] = axes.new_ones(axes.shape[-1]).diag().view_as(axes)
    return values
