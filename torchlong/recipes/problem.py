"""Any model of numbers, bound to a cohort and ready for the sampler."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchlong.data.cohort import Cohort
from torchlong.data.covariates import Covariate
from torchlong.data.events import EventOptions
from torchlong.fitting.class_start import class_starts
from torchlong.fitting.density import Density, Start
from torchlong.fitting.many_features import ManyFeatureDensity
from torchlong.geometry.devices import CPU
from torchlong.model.model import HAZARD
from torchlong.model.parameters import prefixed
from torchlong.model.subjects import Subjects
from torchlong.recipes.options import NumberOptions
from torchlong.recipes.preparation import costlier, first_start, note_if_slow, settle, with_event
from torchlong.sampler.protocol import Latent, Values, fresh
from torchlong.workers import ALONE, Workers

_CONSTANT = "constant "
_LEEWAY = 4.0


class Problem:
    """The cohort is in its canonical order, and this process samples the subjects ``members``.

    One process finds the start, on the CPU. ``start`` holds all that was found: given that, the
    constructor makes the same problem again.

    Attributes
    ----------
    model, data
        On the CPU, of the whole cohort.
    starts
        That of the sampler; and any rivals, which may lead to a higher maximum.
    schedule
        The changes that it asks for to the fast sampler's settings.
    """

    def __init__(
        self,
        options: NumberOptions,
        cohort: Cohort,
        covariates: Sequence[Covariate] = (),
        seed: int = 0,
        start: Values | None = None,
        device: torch.device = CPU,
        workers: Workers = ALONE,
        members: Tensor | None = None,
    ) -> None:
        self.blueprint, self.data = settle(options, cohort, covariates)
        self.start = fresh(
            {k: x.cpu() for k, x in (start or workers.lead(lambda: self._search(seed))).items()}
        )
        self.constants = prefixed(self.start, _CONSTANT)
        self.blueprint = self.blueprint.with_settings(self.blueprint.family.settled(self.constants))
        self.model = self.blueprint.model(self.constants)
        note_if_slow(self.model, options.event is not None)
        self.starts = list[Start]()
        while own := prefixed(self.start, f"{len(self.starts)} "):
            self.starts.append(Start(self.model.tree.nested(own), own["rows"], own.get("classes")))
        if options._event:
            self._add_event(options._event, cohort, covariates)
        self._bind(device, workers, members)

    def estimate(self, latent: Latent, parameters: Values) -> Start:
        """On the CPU, with the subjects of all processes."""
        return _on(self.density.state(latent, parameters), CPU)

    def effects(self, start: Start) -> Tensor:
        values, rows, labels = start
        return self.model.coordinates(values, self.data.middles, labels).effects(rows)

    def _search(self, seed: int) -> Values:
        constants, first = first_start(self.blueprint, self.data)
        model = self.blueprint.model(constants)
        starts = class_starts(model, self.data, first, seed) if model.classes > 1 else [first]
        found = {_CONSTANT + name: x for name, x in constants.items()}
        for number, (values, rows, labels) in enumerate(starts):
            own = model.tree.flattened(values) | {"rows": rows}
            own |= {} if labels is None else {"classes": labels}
            found |= {f"{number} {name}": x for name, x in own.items()}
        return found

    def _add_event(
        self, event: EventOptions, cohort: Cohort, covariates: Sequence[Covariate]
    ) -> None:
        """The sampler takes no account of late entry. The climb to the maximum does."""
        values, rows, labels = self.starts[0]
        subjects = Subjects(self.model, values, self.data, labels)
        settings, self.data = with_event(
            event, cohort, covariates, subjects, rows, cohort.columns.features
        )
        self.blueprint = self.blueprint.with_settings(settings)
        self.model = self.blueprint.model(self.constants)
        hazard = {HAZARD: self.model.tree.start[HAZARD]}
        self.starts = [start._replace(values=start.values | hazard) for start in self.starts]

    def _bind(self, device: torch.device, workers: Workers, members: Tensor | None) -> None:
        model = self.blueprint.model({name: x.to(device) for name, x in self.constants.items()})
        first, has_rivals = _on(self.starts[0], device), len(self.starts) > 1
        self.schedule = self.blueprint.family.schedule
        if model.hazard or model.classes > 1 or model.by_feature:
            self.schedule = costlier(self.schedule)
        if model.classes > 1:
            self.schedule = self.schedule | {"review_every": 40}
        if model.by_feature:  # whose data are too sharp for a draw from the prior
            self.schedule = self.schedule | {"redraws": 0}
        if has_rivals:
            # The likelihood is then all but flat. Whole steps would wander over it without end,
            # and lose the small class that the start found.
            self.schedule = self.schedule | {"largest_step": 0.3, "patience": 10}
        kind = ManyFeatureDensity if model.by_feature else Density
        own = None if members is None else members.to(device)
        leeway = _LEEWAY if has_rivals else 1.0
        self.density = kind(model, first.values, self.data.to(device), workers, own, leeway=leeway)
        self.latent, self.parameters = self.density.variables(first)


def _on(start: Start, device: torch.device) -> Start:
    values, rows, labels = start
    moved = {block: {k: x.to(device) for k, x in own.items()} for block, own in values.items()}
    return Start(moved, rows.to(device), None if labels is None else labels.to(device))
