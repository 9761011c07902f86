"""A Weibull hazard, times the exponential of the covariates and of what the curves show."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchlong.data.events import EventColumns
from torchlong.model.blocks import Hazard
from torchlong.model.panel import FollowUp
from torchlong.model.parameters import Parameter
from torchlong.model.quantities import Quantity, Report
from torchlong.sampler.protocol import Values

_PRIOR_WIDTH = 2.5  # of a log hazard ratio per standard deviation: ratios of 1/150 to 150
_LEVEL_WIDTH = 10.0  # of the log hazard about the crude rate's
_HIGHEST = 60.0  # the log hazard beyond which nothing survives, and nothing should overflow


class WeibullHazard(Hazard):
    """The log hazard is linear in the log-time, the covariates and the markers, each centred.

    ``settings`` come from :func:`hazard_settings`.
    """

    def __init__(self, settings: dict[str, Any], like: Tensor) -> None:
        self.columns = EventColumns(*settings["columns"])
        self.reads_trend = settings.get("trend", False)
        self._terms, self._markers = settings["terms"], settings["markers"]
        self._origin, self._log_time = settings["origin"], settings["centres"][1]
        first = len(self._terms) + 2
        self._centres = like.new_tensor(settings["centres"][first:])
        self._spreads = settings["scales"][first:]
        _, of_time, of_terms, of_markers = (1 / like.new_tensor(settings["scales"])).tensor_split(
            [1, 2, first]
        )
        level, one = like.new_tensor(settings["level"]), like.new_ones(())
        self.parameters = [
            Parameter("log_hazard", level, prior_width=_LEVEL_WIDTH),
            Parameter("hazard_shape", one, scale=of_time[0], prior_width=_PRIOR_WIDTH),
            *(
                Parameter(name, 0 * scales, labels=labels, scale=scales, prior_width=_PRIOR_WIDTH)
                for name, scales, labels in (
                    ("log_hazard_ratio", of_terms, self._terms),
                    ("association", of_markers, self._markers),
                )
            ),
        ]

    @property
    def marker_spreads(self) -> dict[str, float]:
        return dict(zip(self._markers, self._spreads, strict=True))

    def log_rates(self, values: Values, times: Tensor, design: Tensor, markers: Tensor) -> Tensor:
        logs = ((times - self._origin).clamp(min=0).log() - self._log_time).clamp(min=np.log(1e-9))
        level = values["log_hazard"] + design @ values["log_hazard_ratio"]
        base = torch.addcmul(level[:, None], logs, values["hazard_shape"] - 1)
        base = torch.where(times < self._origin, -_HIGHEST, base)  # nobody is at risk before then
        return (base + (markers - self._centres) @ values["association"]).clamp(max=_HIGHEST)

    def report(self, values: Values) -> list[Quantity]:
        ratios = zip(self._ratios, values["log_hazard_ratio"], strict=True)
        return [
            Quantity("association", values["association"], self._markers),
            *(Quantity(name, values[name]) for name in ("log_hazard", "hazard_shape")),
            *(Quantity(name, value) for name, value in ratios),
        ]

    def restored(self, report: Report) -> Values:
        """Its values again, from what it reported."""
        report = report | {"log_hazard_ratio": [report[name] for name in self._ratios]}
        return {x.name: self._centres.new_tensor(report[x.name]) for x in self.parameters}

    def methods(self) -> list[str]:
        return [
            f"The event ({self.columns.status}) was modelled jointly, by a Weibull hazard from "
            f"each subject's first visit, proportional in the current {', '.join(self._markers)}"
            f"{' and the covariates' * bool(self._terms)}."
        ]

    @property
    def _ratios(self) -> list[str]:
        return [f"log_hazard_ratio[{term}]" for term in self._terms]


def hazard_settings(
    columns: EventColumns,
    follow_up: FollowUp,
    terms: dict[str, float],
    markers: dict[str, tuple[float, float]],
) -> dict[str, Any]:
    """From each term's standard deviation, and each marker's mean and standard deviation.

    ``centres`` and ``scales`` are of 1, the log-time, the terms and the markers. The time counts
    from ``origin``, and ``level`` is the crude log hazard.
    """
    origin, (times, weights) = min(0.0, follow_up.entry.min().item()), follow_up.nodes
    logs, shares = (x[weights > 0].cpu().numpy() for x in ((times - origin).log(), weights))
    middle = float(np.average(logs, weights=shares))
    spread = float(np.average((logs - middle) ** 2, weights=shares)) ** 0.5
    return {
        "columns": list(columns),
        "origin": origin,
        "centres": [0.0, middle, *(0.0 for _ in terms), *(x for x, _ in markers.values())],
        "scales": [1.0, spread, *terms.values(), *(x or 1.0 for _, x in markers.values())],
        "level": (follow_up.status.sum() / weights.sum()).log().item(),
        "terms": [*terms],
        "markers": [*markers],
        "trend": True,
    }
