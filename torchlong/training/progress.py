"""The progress display of a fit, for terminals, logs and notebooks."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from typing import Any

from torchlong.sampler.convergence import Row

Report = Callable[[str, Row], None]

_FORMAT = "{desc}: {n} iterations [{elapsed}{postfix}]"  # the end is not known beforehand


@contextmanager
def progress_display(enabled: bool, done: int = 0) -> Iterator[Report]:
    """Gives the sampler's ``report``: a phase, and the record of an iteration if one was made."""
    if find_spec("ipywidgets"):
        from tqdm.auto import tqdm
    else:  # that would warn in a notebook, and then do the same
        from tqdm import tqdm

    live = sys.stderr.isatty() or "ipykernel" in sys.modules
    pace = dict[str, Any](mininterval=0.2 if live else 10, miniters=1, initial=done)
    with tqdm(desc="starting values", disable=not enabled, bar_format=_FORMAT, **pace) as bar:

        def report(phase: str, row: Row) -> None:
            if not enabled:
                return
            bar.set_description_str(phase, refresh=not row)
            if row:
                for name in [x for x in row["value"] if x.startswith("noise_")][:1]:
                    bar.set_postfix_str(f"{name} {row['value'][name]:.4g}", refresh=False)
                bar.update()

        yield report
