"""The command line that repeats a fit."""

import shlex
from dataclasses import fields
from typing import Any

import numpy as np

from torchlong.catalogue import MODELS
from torchlong.data.covariates import stored
from torchlong.inference.results import Result
from torchlong.recipes.wording import needs_code, part_options
from torchlong.shapes.results import shapes_of

_OPTIONS = (
    *("anatomy", "scale_by", "cluster"),
    *("sources", "distance", "distance_width", "deformation_width", "align", "decimate", "backend"),
    *(
        "equation",
        "slopes",
        "classes",
        "source_law",
        "noise",
        "margin",
        "start_time",
        "seed",
        "iterations",
        "sampler",
    ),
    *("length_unit", "time_unit", "origin", "date_order", "decimal", "encoding", "sheet"),
)
_OPEN = ("pieces", "curve")  # unless the model's name settles them


def command(result: Result) -> str:
    """That which repeats the fit, or nothing if the fit needs Python or came from elsewhere."""
    settings, (subject, time, features) = result.settings, result.columns
    starts = {
        "control_points",
        "momenta",
        "modulation",
        "noise_std",
    } & result.record.fingerprint.keys()
    if needs_code(settings) or "imported_from" in settings or result.name not in MODELS or starts:
        return ""
    objects, given_by_user = settings.get("objects", ()), result.record.fingerprint
    options: list[tuple[str, Any]] = [("model", result.name), ("subject", subject), ("time", time)]
    if not any("=" in label for label in settings.get("label", ())):
        options.append(("features", ",".join(features)))
    elif result.parts:
        options.append(("features", ",".join(["VOLUMES", *result.of_scores.columns.features])))
    given = {name: settings.get(name) for name in _OPTIONS}
    if shapes := shapes_of(result):
        given["anatomy"] = None if shapes.anatomies else "sources"
    templates = np.ravel(settings.get("template", ""))
    given["template"] = ["TEMPLATE" if x == "given" else None for x in templates]
    given |= {
        x.name: settings.get(x.name)
        for x in fields(MODELS[result.name])
        if x.init and x.name in _OPEN
    }
    for name, value in given.items():
        if isinstance(value, list) and len(objects) > 1:
            options += [(name, f"{x}={own}") for x, own in zip(objects, value, strict=True) if own]
        elif name != "margin" or name in given_by_user:  # finding it is part of the start
            options.append((name, value[0] if isinstance(value, list) else value))
    options += [("range", f"{x}={a!r}:{b!r}") for x, (a, b) in settings.get("range", {}).items()]
    options += [("label", label) for label in settings.get("label", ())]
    options += [("levels", f"{k}={','.join(x)}") for k, x in settings.get("levels", {}).items()]
    covariates = (x.option for x in stored(settings))
    missing = ",".join(settings.get("missing", ()))
    options += [("covariates", ",".join(covariates)), ("missing", missing)]
    options.append(("mirror", ",".join(settings.get("mirror", ()))))
    options += [(name, word) for name, words in part_options(settings).items() for word in words]
    words = [
        f"--{name.replace('_', '-')}={value}" for name, value in options if value not in (None, "")
    ]
    words += ["--drop-incomplete"] * ("drop_incomplete" in settings)
    words += ["--serial=off"] * (given_by_user.get("serial") in ("off", "0"))
    if entry := given_by_user.get("late_entry"):
        words.append("--late-entry" if entry == "1" else "--no-late-entry")
    launch = (
        f"torchrun --nproc-per-node {settings['processes']} -m " if "processes" in settings else ""
    )
    lines = [f"{launch}torchlong fit DATA --out RUN"]
    for word in map(shlex.quote, words):
        lines[-1:] = (
            [f"{lines[-1]} {word}"] if len(lines[-1] + word) < 90 else [lines[-1], f"  {word}"]
        )
    return " \\\n".join(lines)
