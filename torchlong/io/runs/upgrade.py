"""Bring what earlier releases saved into the present format.

Each step goes by what is lacking, since a release may have saved a yet older run again.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import scipy
import torch
from torch import Tensor

from torchlong.data.covariates import coefficients, stored, terms_of
from torchlong.data.visit_covariates import VISIT_COVARIATES, effect_of
from torchlong.inference.panels import sorted_panel
from torchlong.inference.results import Data, Result
from torchlong.model.model import (
    CLOCK,
    CURVE,
    EFFECTS,
    HAZARD,
    MIXTURE,
    OUTCOME,
    VISIT_EFFECTS,
    Model,
)
from torchlong.model.parameters import ValueTree, path, tensor
from torchlong.model.quantities import Report
from torchlong.recipes.blueprint import Blueprint
from torchlong.recipes.geodesics import nominal_constants
from torchlong.sampler.protocol import Values
from torchlong.shapes.clock.blocks import LINK
from torchlong.shapes.clock.link import Link

_LATER_OPTIONS = {"shape": {"anatomy": "own"}, "linear": {"slopes": "same"}}


def upgrade_run(summary: dict[str, Any], tensors: Values) -> None:
    """In place. Each format lacks all that the later ones do, and:

    1. Own anatomies, the subjects' rates and suspect visits. Its shapes are the paper's model.
    2. What maps need.
    3. The clinical options, the estimates' covariance, doubts and notes.
    4. The visits' digests and the subjects' velocities, so its forecasts measure everyone anew.
    5. The names of levels, what its files stated, the event's value, and a trend in its hazards.
    6. The parameter tree and its constants, which follow from its parameters, tensors and data.
    7. Today's density of shapes. New subjects meet that, with the nearest variances.
    """
    settings = summary["settings"]
    if "template" in tensors:
        settings.setdefault("anatomy", "sources")
    if "anatomical_axes" in settings:
        settings.setdefault("frame", "RAS")
    summary |= {name: summary.get(name, []) for name in ("notes", "doubts")}
    _add_options(summary["fingerprint"], settings.get("anatomy") == "sources")


def upgraded_tree(
    blueprint: Blueprint, data: Data, individuals: pd.DataFrame, reported: Report, tensors: Values
) -> tuple[Values, ValueTree]:
    """The constants and the values of a run of numbers from before the parameter tree, format 7."""
    settings = blueprint.settings
    if data.visits.empty:
        constants = nominal_constants(reported, len(data.columns.features))
    else:
        terms = np.zeros((len(individuals), 0)) if data.design is None else data.design
        table = pd.DataFrame(terms, individuals["subject"].to_numpy(object)).sort_index()
        scores = blueprint.reader.scores(np.asarray(data.observed), data.censored)
        panel = sorted_panel(
            settings, table, data.visits, data.visit_design, (scores,), data.events
        )
        constants = blueprint.constants(panel)
    if "log_durations" in tensors:  # the priors of pieces were centred on the estimate
        constants |= {
            "knots": tensors["values"],
            "effect_stds": tensor(reported["covariance"]).diagonal().sqrt(),
        }
        constants |= {
            name: tensors[name] for name in ("log_durations", "margin") if name in tensors
        }
    model = blueprint.model(constants)
    values = model.tree.start | _path_values(model, reported, tensors)
    values |= {
        EFFECTS: _effect_values(model, settings, reported),
        OUTCOME: _noise_values(blueprint, model, reported),
    }
    if terms_by_visit := terms_of(stored(settings, VISIT_COVARIATES)):
        values[VISIT_EFFECTS] = {
            VISIT_EFFECTS: tensor([reported[effect_of(x)] for x in terms_by_visit])
        }
    if model.hazard:
        values[HAZARD] = model.hazard.restored(reported)
    return constants, values


def with_upgraded_covariance(result: Result, tensors: Values) -> Result:
    """Formats 4 to 6 hold it as one matrix, in scales and an order that were not saved.

    That of shapes alone is dropped, since nothing reads it.
    """
    if (matrix := tensors.get("covariance")) is None or result.has_shapes:
        return result
    if matrix.shape[0] == matrix.shape[1]:  # and otherwise it is a root already
        variances, axes = torch.linalg.eigh(matrix)
        matrix = (axes * variances.clamp(min=0).sqrt()).T
    scales = _old_scales(result, tensors)
    columns = matrix.split([x.numel() for x in scales.values()], 1)
    rows = {
        k: own.view(len(own), *x.shape) * x
        for (k, x), own in zip(scales.items(), columns, strict=True)
    }
    for block in (OUTCOME, HAZARD):
        if block in rows and (tree := result.model.tree.of(block)).size:
            rows |= tree.changes(rows[block])
    if "departures" in rows:
        own = [torch.cat([rows[name := path(EFFECTS, "coefficients")], rows["departures"]], 2)]
        rows[name] = torch.cat(own + ([rows["slopes"][:, None]] if "slopes" in rows else []), 1)
    if "offsets" in rows:
        rows |= _class_rows(rows, result.model.classes)
    sizes = {path(block, x.name): (len(matrix), x.size) for block, x in result.model.tree}
    return replace(result, covariance_root={k: rows[k].reshape(x) for k, x in sizes.items()})


def upgrade_checkpoint(content: dict[str, Any], version: int) -> None:
    """In place. The first version knew the paper's model of shapes alone.

    The chains of numbers had other variables before the third, and those of shapes before the
    fourth. They cannot go on.
    """
    fingerprint = content["fingerprint"]
    _add_options(fingerprint, version == 1)
    if version < (4 if fingerprint.get("model") == "shape" else 3):
        content["progress"] = None


def _add_options(fingerprint: dict[str, str], from_sources: bool) -> None:
    for name, usual in _LATER_OPTIONS.get(fingerprint.get("model", ""), {}).items():
        fingerprint.setdefault(name, "sources" if from_sources else usual)


def _path_values(model: Model, reported: Report, tensors: Values) -> ValueTree:
    """Of the clock, the curve and any classes."""
    if "log_durations" in tensors:
        return {
            CLOCK: {"log_durations": tensors["log_durations"]},
            CURVE: {"knot_values": tensors["values"]},
        }
    course = (
        tensors["course"]
        if "course" in tensors
        else torch.cat([tensors["position"], tensors["velocity"]])
    )
    position, velocity = tensors.get("class_courses", course).chunk(2, -1)
    curve = {
        "position": position,
        "velocity": velocity[..., : model.tree.start[CURVE]["velocity"].shape[-1]],
    }
    found = {
        CURVE: curve | ({"modulation": tensors["modulation"]} if "modulation" in tensors else {})
    }
    if model.clock.parameters:
        found[CLOCK] = {
            "reference_time": tensor(reported["reference_time"]) + tensors.get("class_delays", 0)
        }
    return found | ({MIXTURE: {"shares": tensors["class_shares"]}} if model.classes > 1 else {})


def _effect_values(model: Model, settings: dict[str, Any], reported: Report) -> Values:
    names = [effect.name for effect in model.effects.effects]
    found = {"coefficients": tensor(coefficients(reported, stored(settings), names))}
    if "covariance" in reported:
        return found | {"root": torch.linalg.cholesky(tensor(reported["covariance"]))}
    return found | {"std": tensor([reported[f"{name}_std"] for name in names[:2]])}


def _noise_values(blueprint: Blueprint, model: Model, reported: Report) -> Values:
    features, laws, found = blueprint.columns.features, blueprint.settings.get("laws"), {}
    for parameter in model.noise.parameters:
        group, _, name = parameter.name.partition(".")
        own = [k for k, x in enumerate(features) if not laws or laws[x]["law"] == group]
        own = own or [int(group.removeprefix("ordinal_")) - 1]
        if group.startswith("ordinal") and name == "gaps":
            levels = model.noise.levels[features[own[0]]][1:]
            value = np.diff([reported[f"threshold[{features[own[0]]}={x}]"] for x in levels])
        else:
            value = np.broadcast_to(np.array(reported[f"noise_{name}"], float), len(features))[own]
        found[parameter.name] = tensor(value)
    return found


def _old_scales(result: Result, tensors: Values) -> Values:
    """Of the covariance's coordinates, in their order. The noise's and a hazard's are as now."""
    scores, tree = result.of_scores, result.model.tree
    values, stds = scores.values, scores.model.effects.stds(scores.values[EFFECTS])
    found = Values()
    for x in scores.model.curve.parameters:
        value = tensors.get(x.name, values[CURVE][x.name])[..., : x.start.shape[-1]]
        found[path(CURVE, x.name)] = value.abs() + 1e-3 * (
            value.square().mean().sqrt() if value.any() else 1e3
        )
    if "course" in tensors:
        found = dict(zip(found, (stds + 1e-2 * tensors["course"].abs()).chunk(2), strict=True))
    course = torch.cat([x.flatten() for x in found.values()][:2])
    for x in scores.model.clock.parameters:
        found[path(CLOCK, x.name)] = torch.ones_like(x.start) if x.start.ndim else stds[0]
    spread, terms = tree.branches[EFFECTS][0], tensor(result.subject_design().std())[:, None]
    found |= {
        path(EFFECTS, spread.name): spread.scales,
        path(EFFECTS, "coefficients"): stds / terms,
    }
    found[OUTCOME] = stds.new_ones(tree.of(OUTCOME).size)
    if VISIT_EFFECTS in values:
        spreads = scores.kind.observed()[0].values.std(0)
        design = np.asarray(scores.data.visit_design)
        found[path(VISIT_EFFECTS, VISIT_EFFECTS)] = spreads / tensor(design.std(0))[:, None]
    if "link" in tensors:
        found[path(LINK, "link")] = (
            Link.prior(Link(*tensors["link"]).log_stage_departure.exp())[1] / 10
        )
        found["departures"] = (1 / terms).expand(-1, 2)
        if tensors["slopes"].any():
            found["slopes"] = torch.cat([stds, stds.new_ones(2)]) / result.times.std()
    if result.model.hazard:
        found[HAZARD] = stds.new_ones(tree.of(HAZARD).size)
    if (count := result.model.classes) > 1:
        offsets = _contrasts(count).T @ tensors["class_courses"][:, : len(course)]
        found |= {"offsets": course + offsets.abs(), "logits": stds.new_ones(count - 1)}
        found |= {"delays": stds[0].expand(count - 1)} if scores.model.clock.parameters else {}
    return found


def _class_rows(rows: Values, count: int) -> Values:
    """From changes of the classes' mean and of their contrasts, to those of each class."""
    contrasts, names = _contrasts(count), [path(CURVE, x) for x in ("position", "velocity")]
    parts = (contrasts @ rows["offsets"]).split([rows[name].shape[1] for name in names], 2)
    found = {name: rows[name][:, None] + part for name, part in zip(names, parts, strict=True)}
    logits = rows["logits"] @ contrasts.T
    found[path(MIXTURE, "shares")] = logits[:, 1:] - logits[:, :1]
    if "delays" in rows:
        name = path(CLOCK, "reference_time")
        found[name] = rows[name][:, None] + rows["delays"] @ contrasts.T
    return found


def _contrasts(count: int) -> Tensor:
    """``(count, count - 1)``: Helmert's."""
    return tensor(scipy.linalg.helmert(count).T)
