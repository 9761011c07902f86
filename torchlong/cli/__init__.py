"""The command line: thin calls into the Python interface.

The commands import what they need themselves, so that ``--help`` loads no torch.
"""

import atexit
import gc
import os
import signal
import sys
import warnings
from collections.abc import Callable
from typing import Any

from cyclopts import App, CycloptsError, Parameter

from torchlong.cli import commands, diagnostics, hypotheses, inference, maps, studies, views
from torchlong.errors import DisplayError, InputError

app = App(
    name="torchlong",
    help="Learn how things change over time from repeated observations of many subjects.",
    default_parameter=Parameter(negative=()),
    result_action="return_value",
    suppress_keyboard_interrupt=False,
)


def _add(parent: App, *members: Callable[..., None]) -> None:
    """The help lists the commands in this order."""
    for place, member in enumerate(members):
        parent.command(member, sort_key=place)


_add(
    app,
    commands.demo,
    commands.check,
    commands.prepare,
    commands.fit,
    inference.summary,
    maps.map_,
    views.report,
    views.view,
    views.export,
    inference.personalize,
    inference.predict,
    commands.simulate,
    diagnostics.doctor,
)
app.command(_analyze := App(name="analyze", help="A study's tables, and the papers' analyses."))
_add(
    _analyze,
    studies.rates,
    studies.power,
    studies.score,
    studies.patient,
    hypotheses.covariates,
    hypotheses.contrast,
    hypotheses.compare,
    inference.mean_curve,
    maps.labels,
    inference.disease_age,
    inference.event,
    inference.groups,
    inference.features,
    inference.ruptures,
    inference.phases,
)
app.command(_diagnose := App(name="diagnose", help="How far to trust a fit."))
_add(
    _diagnose,
    diagnostics.residuals,
    diagnostics.shrinkage,
    diagnostics.predictive_check,
    diagnostics.starts,
    diagnostics.sources,
    diagnostics.classes,
    diagnostics.holdout,
)


def main(arguments: list[str] | None = None) -> None:
    """Mistakes in the input end with status 2, and faults of the machine with status 1."""
    if arguments is None:  # the process is ours, and its libraries are mostly there to stay
        gc.set_threshold(100_000, 50, 100)
        atexit.register(gc.freeze)
        # Idle OpenMP threads spin for milliseconds. If another process needs one of their cores,
        # that makes a fit fifty times slower. It is read when torch is imported.
        if "OMP_WAIT_POLICY" not in os.environ:
            os.environ.setdefault("GOMP_SPINCOUNT", "500")
    with warnings.catch_warnings():
        warnings.showwarning = _show_warning
        try:
            app(arguments, exit_on_error=False)
        except CycloptsError:  # it has explained itself already
            sys.exit(2)
        except (InputError, DisplayError, OSError, MemoryError) as error:
            print(f"Error: {error}", file=sys.stderr)
            sys.exit(2 if isinstance(error, InputError) else 1)
        except KeyboardInterrupt:
            sys.exit(128 + signal.SIGINT)


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"Warning: {message}", file=sys.stderr)
