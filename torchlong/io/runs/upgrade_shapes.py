"""Bring a run of shapes from before format 8, when shapes had densities of their own, into it.

Its stored results stay, and so does the likelihood of its own subjects. New subjects meet today's
density, with the variances that come nearest to the stored ones.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchlong.blocks.outcomes.departures import NOISE, OWN_BEND, OWN_SLOPE, SLOPE_BY_BAND
from torchlong.data.covariates import coefficients, stored
from torchlong.geometry.curvature import whitening
from torchlong.inference.panels import as_panel
from torchlong.inference.results import CONSTANT, VALUE
from torchlong.kernels import GaussianKernel
from torchlong.model.model import CLOCK, EFFECTS, HAZARD, MIXTURE, OUTCOME
from torchlong.model.panel import Panel
from torchlong.model.parameters import prefixed, tensor
from torchlong.model.quantities import CLASS
from torchlong.sampler.protocol import Values
from torchlong.shapes.anatomy.law import AnatomyLaw, bands_of, plain_bands, stored_ruler
from torchlong.shapes.anatomy.measurement import Ruler
from torchlong.shapes.anatomy.subjects import Own, OwnAnatomies
from torchlong.shapes.blueprint import factor_model, first_constants, values_for
from torchlong.shapes.effects import RECRUITMENT
from torchlong.shapes.evidence import Departed, ExpandedDepartures, ExpandedDistances
from torchlong.shapes.results import LOCAL
from torchlong.shapes.saving import CLASS_PACES, restored_shapes
from torchlong.shapes.space import ShapeSpace
from torchlong.shapes.trajectory import stored_space

_NEGLIGIBLE = 1e-12  # the weight of a visit that was left out
_SLIGHT = 0.01  # the standard deviation of what those formats did not have, in units of the noise
_FREEDOM = 30.0
_RIDGE = 1e-3


def upgrade_shapes(common: dict[str, Any], tensors: Values) -> None:
    """In place. ``common`` holds the fields that every result has."""
    if any(name.startswith(VALUE) for name in tensors):
        return
    old = _OldRun(common, tensors)
    if LOCAL + "fitted_volumes" in tensors:
        tensors[LOCAL + "net_volumes"] = tensors[LOCAL + "fitted_volumes"]
    if old.settings["anatomy"] == "own":
        old.upgrade_anatomies()
    else:
        stds = tensor(np.ravel(old.reported["noise_std"]))
        old.write_model(ExpandedDistances(old.settings["objects"], stds), {})


class _OldRun:
    def __init__(self, common: dict[str, Any], tensors: Values) -> None:
        self.common, self.tensors, self.reported = common, tensors, common["parameters"]
        self.settings, data, table = (
            common["record"].settings,
            common["data"],
            common["individuals"],
        )
        terms = np.zeros((len(table), 0)) if data.design is None else data.design
        subject = pd.Index(table["subject"]).get_indexer(data.visits["subject"])
        times = data.visits["time"].to_numpy(float)
        self.order = torch.from_numpy(np.lexsort((times, subject)))
        self.data: Panel = as_panel(
            {}, pd.DataFrame(terms), subject[self.order], times[self.order], None
        )
        self.constants = first_constants(self.data)
        self.paces = tensors.get("class_log_paces", tensor([0.0]))
        self.labels = tensor(table[CLASS] - 1 if len(self.paces) > 1 else [0] * len(table)).long()

    def write_model(self, outcome: Any, known: dict[str, Values]) -> None:
        model, reported = factor_model(self.settings, self.constants, outcome), self.reported
        names = [effect.name for effect in model.effects.effects]
        effects = {
            "std": tensor([reported[f"{name}_std"] for name in names[:2]]),
            "coefficients": tensor(coefficients(reported, stored(self.settings), names)),
        }
        reference = tensor(reported["reference_time"]).expand_as(
            model.tree.start[CLOCK]["reference_time"]
        )
        known = known | {
            CLOCK: {"reference_time": reference},
            EFFECTS: effects | known.get(EFFECTS, {}),
        }
        if model.hazard:
            known[HAZARD] = model.hazard.restored(reported)
        values = model.tree.flattened(values_for(model, known))
        self.tensors |= {VALUE + name: x for name, x in values.items()}
        self.tensors |= {CONSTANT + name: x for name, x in self.constants.items()}
        record = replace(self.common["record"], constants=self.constants)
        self.common |= {"record": record, "covariance_root": None}

    def upgrade_anatomies(self) -> None:
        tensors, settings, data = self.tensors, self.settings, self.data
        space = ShapeSpace(**stored_space(tensors, settings))
        ruler = stored_ruler(tensors, space.parts, space.deformation.template, settings["align"])
        (bands, of_anatomy), spans = plain_bands(ruler), data.last_times - data.first_times
        ones = torch.ones_like(tensors["size_std"])
        anatomy = tensors["caution"] * of_anatomy @ tensors["anatomy_variance"]
        changes = tensors.get(
            "change_coefficients", ones.new_zeros(data.design.shape[1], len(anatomy))
        )
        given = tensors["size_std"], bands.axes, anatomy, changes
        law = AnatomyLaw(spans[spans > 0].median(), _FREEDOM * ones, ones[0], *given)
        seen = _seen(ruler, space)
        heading = torch.tensordot(seen, space.deformation.momenta)
        # The onsets rose with a subject's mean time, which lies so long after their entry.
        slope, origin = tensors["recruitment"]
        self.constants["entries"][0] = origin - (data.middles - data.first_times).mean()
        variances = self._variances(bands.of_noise, bands.objects, heading, law.span)
        known = {OUTCOME: variances, EFFECTS: {RECRUITMENT: slope}}
        settings["hidden_onset"] = tensors["hidden"].item()
        weights = tensors[LOCAL + "weights"]
        present = tensors[LOCAL + "radii"].isfinite()
        tensors |= {
            LOCAL + "suspects": weights == 0,
            LOCAL + "weights": present * weights.clamp(min=_NEGLIGIBLE)[:, None],
        }
        tensors |= {LOCAL + name: x for name, x in self._evidence()._asdict().items()}
        own = self._own(heading)
        if len(self.paces) > 1:
            known = self._with_classes(space, seen, known)
        for name in [*tensors]:
            if name.startswith("own_") or name in (
                LOCAL + x for x in ("digests", "dimensions", "constants", "contrasts")
            ):
                del tensors[name]
        tensors |= law.tensors() | {f"own_{name}": x for name, x in own._asdict().items()}
        self.write_model(
            ExpandedDepartures(bands_of(ruler, law), settings["objects"], variances), known
        )
        if len(self.paces) > 1:
            self._keep_fitted_shapes(space)

    def _variances(self, bands: Tensor, objects: Tensor, heading: Tensor, span: Tensor) -> Values:
        noise, change = (bands @ self.tensors[f"{x}_variance"] for x in ("noise", "change"))
        # All bands but the uniform one counted as the noisiest. That is noise along the velocity.
        worst = objects @ (noise[:, None] * objects).amax(0)
        working = torch.where(self.tensors["harmonics_bands"] == 0, noise, worst)
        excess = (heading**2 / noise @ objects + 1e-300) / (
            heading**2 / working @ objects + 1e-300
        ) - 1
        slight = torch.full_like(excess, _SLIGHT)
        return dict.fromkeys((OWN_BEND, "slope_along", "bend_along", "anatomy_along"), slight) | {
            NOISE: self.tensors["noise_variance"].sqrt(),
            OWN_SLOPE: torch.ones_like(excess),
            SLOPE_BY_BAND: (span * (change / noise).sqrt())[bands.argmax(0)].clamp(min=_SLIGHT),
            "noise_along": excess.clamp(min=0).sqrt().maximum(slight),
        }

    def _evidence(self) -> Departed:
        """Each visit held a share of a quadratic in its subject's mean and slope of factors."""
        old, data, back = prefixed(self.tensors, LOCAL), self.data, self.order.argsort()
        variances = tensor(np.ravel(self.reported["noise_std"])).square()
        heights = (
            old["heights"] / variances + old["dimensions"] * (2 * np.pi * variances).log()
        ).sum(1)
        # From the classes' progress and the sources to the old factors, for the mean and the slope.
        sources = torch.diag(variances.new_ones(old["values"].shape[1] - 1))
        to_old = torch.block_diag(*[self.paces.exp()[:, None], sources] * 2)
        weights, subject = 0.5 / variances[:, None], data.subject[back]
        own = torch.diag((-self.paces).exp())[self.labels[subject]] * old["values"][:, :1]
        mixing = self._padded(old["contrasts"]).mT[subject, None].expand(-1, len(variances), -1, -1)
        filled = self._padded(torch.ones_like(heights))[subject]
        gradients, nothing = -weights * old["gradients"] @ to_old.T, 0 * old["heights"]
        return Departed(
            torch.cat([own, old["values"][:, 1:]], 1),
            (heights + old["constants"]) / -2,
            gradients,
            to_old @ (weights[..., None] * old["hessians"]) @ to_old.T,
            nothing,
            0 * gradients,
            1 + nothing,
            mixing,
            (old["contrasts"][:, None, :, None] * filled[:, None, None]).expand_as(mixing),
            data.places[back],
            nothing,
            nothing,
            nothing,
        )

    def _own(self, heading: Tensor) -> Own:
        old, table, count = (
            prefixed(self.tensors, "own_"),
            self.common["individuals"],
            len(self.paces),
        )
        effects = tensor(table.filter(regex=r"^(time_shift|log_acceleration|source_\d+)$"))
        effects[:, 1] -= self.paces[self.labels]
        times, zeros = self._padded(tensor(self.common["data"].visits["time"])), effects.new_zeros
        weights, size = self._padded(self.tensors[LOCAL + "weights"]).mT, len(table)
        return Own(
            draws=effects[:, None],
            labels=self.labels[:, None],
            offsets=zeros(size, count + effects.shape[1] - 2),
            progress=zeros(size, count),
            remainders=old["remainders"],
            changes=old["changes"],
            centres=old["centres"],
            drifts=zeros(size, count, 1, 1),
            trends=zeros(size, len(heading)),
            bends=zeros(*times.shape, len(heading)),
            times=times,
            paces=effects[:, 1].exp(),
            own_times=times,
            weights=weights,
            scales=torch.ones_like(weights[..., 0]),
            jacobians=(heading[:, None] * self.paces.exp()).expand(size, -1, -1),
            headings=heading.expand(size, -1),
            slopes=old.get("slopes", zeros(size, 0)),
            unexplained=zeros(size, 0, old["remainders"].shape[1]),
            deviations=old.get("deviations", zeros(size, 0)),
        )

    def _with_classes(
        self, space: ShapeSpace, seen: Tensor, known: dict[str, Values]
    ) -> dict[str, Values]:
        """Each had a pace along the one velocity and a pattern beside it: now, its momenta."""
        tensors, (_, centres, momenta, _) = self.tensors, space.deformation
        white = whitening(GaussianKernel(space.deformation_width), centres)
        basis = torch.einsum("knd,nq->kqd", seen, white).flatten(1)
        normal = basis.T @ basis
        ridge = torch.diag(_RIDGE * normal.diagonal().mean().expand(len(normal)))
        weights = torch.linalg.solve(normal + ridge, basis.T @ tensors["class_patterns"].T).T
        patterns = white @ weights.unflatten(1, centres.shape)
        # A pattern is kept from turning the modulation, which is made orthogonal to the momenta.
        gram, sources = (
            GaussianKernel(space.deformation_width).matrix(centres, centres),
            tensors["modulation"],
        )
        pulls = (gram @ sources).flatten(1)
        patterns -= (
            patterns.flatten(1)
            @ pulls.T
            @ torch.linalg.pinv(pulls @ sources.flatten(1).T)
            @ sources.flatten(1)
        ).view_as(patterns)
        tensors["momenta"] = self.paces.exp()[:, None, None] * momenta + patterns
        shares = tensors["class_logits"].softmax(0)
        stds = tensor([self.reported[f"{x}_std"] for x in ("time_shift", "log_acceleration")])
        stds[1] = (stds[1] ** 2 - shares @ self.paces**2).clamp(min=(stds[1] / 4) ** 2).sqrt()
        self.constants[CLASS_PACES] = self.paces
        return known | {MIXTURE: {"shares": shares}, EFFECTS: known[EFFECTS] | {"std": stds}}

    def _keep_fitted_shapes(self, space: ShapeSpace) -> None:
        """A subject's own change held their class's pattern, which their curve now has."""
        result, data = restored_shapes(self.common, self.tensors), self.data
        anatomies = result.anatomies
        assert isinstance(anatomies, OwnAnatomies)
        factors = anatomies.factors(data.subject, data.times, None)
        count = len(self.paces)
        before = torch.column_stack([factors[:, :count] @ self.paces.exp(), factors[:, count:]])
        gaps = space.points(before) - result.shapes.points(factors)
        design = torch.stack(
            [torch.ones_like(data.times), data.times - anatomies.own.centres[data.subject]], 1
        )
        normal = data.total(design[:, :, None] * design[:, None])
        lines = torch.linalg.pinv(normal) @ data.total(
            design[:, :, None] * gaps.flatten(1)[:, None]
        )
        for name, line in zip(("own_remainders", "own_changes"), lines.unbind(1), strict=True):
            self.tensors[name] = self.tensors[name] + line.view_as(self.tensors[name]).float()

    def _padded(self, rows: Tensor) -> Tensor:
        """From the visits in the user's order, to ``(subjects, n, ...)``."""
        data = self.data
        found = rows.new_zeros(len(data), int(data.counts.max()), *rows.shape[1:])
        return found.index_put((data.subject, data.places), rows[self.order])


def _seen(ruler: Ruler, space: ShapeSpace) -> Tensor:
    """``(k, n, d)``: how each momentum moves each harmonic of the template."""
    (template, centres, _, _), layout, harmonics = space.deformation, ruler.layout, ruler.harmonics
    bumps = GaussianKernel(space.deformation_width).matrix(template, centres)[layout.vertex]
    analysis = tensor(harmonics.patterns.T * harmonics.weights)
    return torch.einsum("kr,rn,rd->knd", analysis, bumps, layout.directions(template))
