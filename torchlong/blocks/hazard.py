"""For each cause, a baseline hazard times the exponential of the covariates and of the markers."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchlong.data.events import EventColumns, EventOptions, is_dropout
from torchlong.model.blocks import Association, Hazard
from torchlong.model.panel import FollowUp, Panel
from torchlong.model.parameters import Parameter, tensor
from torchlong.model.quantities import Quantity, Report
from torchlong.sampler.protocol import Values

_PRIOR_WIDTH = 2.5  # of a log hazard ratio per standard deviation: ratios of 1/150 to 150
_LEVEL_WIDTH = 10.0  # of the log hazard about the crude rate's
_HIGHEST = 60.0  # the log hazard beyond which nothing survives, and nothing should overflow
_EVENTS_PER_KNOT, _MOST_KNOTS = 25, 4  # between a spline's ends
_LAG = 1e-3  # in standard deviations of the times
_SLOPE_STD = 0.3  # a rough one, in the marker's per standard deviation of the times

_OF_VALUE, _OF_SLOPE, _SPLINE, _RATIO = (
    "association",
    "slope_association",
    "baseline_spline",
    "log_hazard_ratio",
)


class ProportionalHazards(Hazard):
    """The log hazard is linear in the log-time, the covariates and the markers, each centred.

    That baseline is Weibull's. With ``knots``, a natural cubic spline of the log-time is added.
    Competing risks give each parameter a leading axis. ``settings`` are :func:`hazard_settings`.
    """

    def __init__(self, settings: dict[str, Any], like: Tensor) -> None:
        self.columns = EventColumns(*settings["columns"])
        self.reads_trend, self.causes = settings.get("trend", False), settings.get("causes", [])
        self.start, self.lag = settings.get("start"), settings.get("lag")
        self.before_entry = like.new_tensor(settings.get("before_entry", [True])).bool()
        self._terms, self._markers = settings["terms"], settings["markers"]
        self._places = settings.get("places", slice(None))
        self._origin, self._log_time = settings["origin"], settings["centres"][1]
        self._knots, self._mixing = (
            like.new_tensor(settings.get(x, [])) for x in ("knots", "mixing")
        )
        first = len(self._terms) + 2
        self._centres, spreads = (
            like.new_tensor(settings[x][first:]) for x in ("centres", "scales")
        )
        self._spreads = {_OF_VALUE: spreads} if settings.get("values", True) else {}
        self._spreads |= {_OF_SLOPE: spreads * _SLOPE_STD * _LAG / self.lag} if self.lag else {}
        _, of_time, of_terms, _ = (1 / like.new_tensor(settings["scales"])).tensor_split(
            [1, 2, first]
        )
        level = like.new_tensor(settings["level"])
        scales = {_RATIO: of_terms} | {name: 1 / x for name, x in self._spreads.items()}
        scales |= {_SPLINE: torch.ones_like(self._knots[2:])} if len(self._knots) else {}
        labels = {_RATIO: self._terms, _OF_VALUE: self._markers, _OF_SLOPE: self._markers}
        causes = self.causes or None
        self.parameters = [
            Parameter("log_hazard", level, labels=causes, prior_width=_LEVEL_WIDTH),
            Parameter(
                "hazard_shape",
                1 + 0 * level,
                labels=causes,
                scale=of_time[0],
                prior_width=_PRIOR_WIDTH,
            ),
            *(
                Parameter(
                    k,
                    0 * level[..., None] * x,
                    labels=None if causes else labels.get(k),
                    scale=x,
                    prior_width=_PRIOR_WIDTH,
                )
                for k, x in scales.items()
            ),
        ]

    def log_rates(self, values: Values, times: Tensor, design: Tensor, markers: Tensor) -> Tensor:
        own = values if self.causes else {name: x[None] for name, x in values.items()}
        logs = ((times - self._origin).clamp(min=0).log() - self._log_time).clamp(min=np.log(1e-9))
        level = own["log_hazard"] + design[:, self._places] @ own[_RATIO].T
        total = torch.addcmul(level[:, None], logs[..., None], own["hazard_shape"] - 1)
        if _SPLINE in own:
            total = total + _cubics(logs, self._knots) @ self._mixing @ own[_SPLINE].T
        total = total.masked_fill((times < self._origin)[..., None], -_HIGHEST)  # nobody is at risk
        current, slopes = markers.tensor_split([len(self._centres)], -1)
        if _OF_VALUE in own:
            total = total + (current - self._centres) @ own[_OF_VALUE].T
        if _OF_SLOPE in own:
            total = total + slopes @ own[_OF_SLOPE].T
        return total.clamp(max=_HIGHEST)

    @property
    def associations(self) -> list[Association]:
        return [
            Association(self._row(name, cause, marker), cause, marker, name == _OF_SLOPE, std)
            for name, spreads in self._spreads.items()
            for cause in self.causes or [""]
            for marker, std in zip(self._markers, spreads.tolist(), strict=True)
        ]

    def report(self, values: Values) -> list[Quantity]:
        causes, found = self.causes or None, []
        for name in self._spreads:
            rows = [x.row for x in self.associations if x.of_slope == (name == _OF_SLOPE)]
            found.append(Quantity(name, values[name], rows=rows))
        found += [Quantity(name, values[name], causes) for name in ("log_hazard", "hazard_shape")]
        if _SPLINE in values:
            count = range(1, values[_SPLINE].shape[-1] + 1)
            rows = [f"{_SPLINE}{f'[{x}]' * bool(x)}[{k}]" for x in causes or [""] for k in count]
            found.append(Quantity(_SPLINE, values[_SPLINE], rows=rows))
        ratios = zip(self._ratios, values[_RATIO].flatten(), strict=True)
        return found + [Quantity(name, value) for name, value in ratios]

    def restored(self, report: Report) -> Values:
        report = report | {_RATIO: [report[name] for name in self._ratios]}
        return {
            x.name: x.start.new_tensor(report[x.name]).view_as(x.start) for x in self.parameters
        }

    def methods(self) -> list[str]:
        what = f"The event ({self.columns.status}) was modelled jointly, by a"
        if self.causes:
            what = (
                f"The competing risks ({', '.join(self.causes)}) were modelled jointly, each by a"
            )
        kind = (
            "hazard with a natural cubic spline of the log-time as its baseline"
            if len(self._knots)
            else "Weibull hazard"
        )
        read = " and ".join({_OF_VALUE: "value", _OF_SLOPE: "slope"}[x] for x in self._spreads)
        entry = "Subjects were at risk from their first visit."
        if self.start is not None:
            entry = (
                "For late entry, each subject's likelihood was conditional on being free of the "
                "event at their first visit, so the population is of those who were free of it at "
                f"the earliest entry ({self.start:.4g})."
            )
        terms = f" and in {', '.join(self._terms)}" * bool(self._terms)
        return [
            f"{what} {kind}, proportional in the current {read} of "
            f"{', '.join(self._markers)}{terms}.",
            entry,
        ]

    def _row(self, name: str, cause: str, marker: str) -> str:
        return (
            name
            + f"[{cause}]" * bool(cause)
            + f"[{marker}]" * (not cause or len(self._markers) > 1)
        )

    @property
    def _ratios(self) -> list[str]:
        return [
            f"{_RATIO}{f'[{x}]' * bool(x)}[{term}]"
            for x in self.causes or [""]
            for term in self._terms
        ]


def hazard_settings(
    options: EventOptions,
    causes: list[str],
    data: Panel,
    terms: dict[str, int],
    markers: dict[str, tuple[float, float]],
) -> dict[str, Any]:
    """From each term's place in the design, and each marker's mean and standard deviation.

    ``centres`` and ``scales`` are of 1, the log-time, the terms and the markers. The time counts
    from ``origin``, and ``level`` is the crude log hazard.
    """
    follow_up, places = data.follow_up, [*terms.values()]
    assert follow_up
    (first, last), (times, weights) = (x.item() for x in follow_up.entry.aminmax()), follow_up.nodes
    origin = min(0.0, first)
    logs, shares = (times - origin).log()[weights > 0], weights[weights > 0] / weights.sum()
    middle = (shares @ logs).item()
    spreads = (
        (shares @ (logs - middle) ** 2).sqrt(),
        *data.design[:, places].square().mean(0).sqrt(),
    )
    counts = tensor([(follow_up.status == k + 1).sum() for k in range(len(causes) or 1)])
    settings = {
        "columns": list(options.columns),
        "origin": origin,
        "centres": [0.0, middle, *(0.0 for _ in terms), *(x for x, _ in markers.values())],
        "scales": [1.0, *map(float, spreads), *(x or 1.0 for _, x in markers.values())],
        "level": (counts / weights.sum()).log().squeeze(0).tolist(),
        "terms": [*terms],
        "places": places,
        "markers": [*markers],
        "trend": True,
        "causes": causes,
        "values": options.association != "slope",
    }
    if options.association != "value":
        settings["lag"] = _LAG * data.times.std().item()
    if options.baseline == "spline":
        settings |= _spline(follow_up, origin, middle, logs - middle, shares)
    names = causes or [f"{options.columns.status} {options.columns.level}"]
    acts = [options.late_entry or not is_dropout(name) for name in names]
    if last > first and any(acts) and options.late_entry is not False:
        settings |= {"start": first, "before_entry": acts}
    return settings


def _spline(
    follow_up: FollowUp, origin: float, middle: float, logs: Tensor, shares: Tensor
) -> dict[str, Any]:
    """Knots at quantiles of the events. Over the time at risk, the terms are orthonormal, also to a
    line in the log-time.
    """
    events = (follow_up.exit[follow_up.status > 0] - origin).log() - middle
    count = min(_MOST_KNOTS, max(1, len(events) // _EVENTS_PER_KNOT))
    knots = events.quantile(tensor(np.linspace(0.05, 0.95, count + 2))).unique()
    if len(knots) < 3:  # the events tie, and show no more than Weibull's hazard does
        return {}
    triangle = torch.linalg.qr(shares.sqrt()[:, None] * _cubics(logs, knots)).R
    return {"knots": knots.tolist(), "mixing": torch.linalg.inv(triangle)[:, 2:].tolist()}


def _cubics(places: Tensor, knots: Tensor) -> Tensor:
    """``(..., knots)``: 1, the place, and the natural cubic splines' other truncated powers."""
    powers = (places[..., None] - knots).clamp(min=0) ** 3
    slopes = (powers[..., :-1] - powers[..., -1:]) / (knots[-1] - knots[:-1])
    line = torch.stack([torch.ones_like(places), places], -1)
    return torch.cat([line, slopes[..., :-1] - slopes[..., -1:]], -1)
